"""What the stages need from a ground state, and the built-in DFT."""
