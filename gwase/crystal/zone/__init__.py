"""The Brillouin zone: sets of k-points with their weights, their cells and their stars."""
