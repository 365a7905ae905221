"""The Kohn-Sham ground state: the terms of the energy, eigensolvers, and self-consistency."""
