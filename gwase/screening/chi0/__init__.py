"""The independent-particle polarizability χ, as a sum over transitions."""
