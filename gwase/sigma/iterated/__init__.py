"""What self-consistent GW adds to the self-energy. docs/self-consistency.md has the method."""
