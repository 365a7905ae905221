"""Cell, symmetry, k-grids, plane waves and the Coulomb kernel."""
