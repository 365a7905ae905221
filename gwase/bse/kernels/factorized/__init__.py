"""The direct kernel of a fine grid, from pair densities at a few points of the cell."""
