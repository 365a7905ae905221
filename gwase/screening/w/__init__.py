"""The screened interaction W: on the grid, near q = 0, and at any other q."""
