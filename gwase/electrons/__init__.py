"""Orbitals, energies and occupations, as the many-body stages see them."""
