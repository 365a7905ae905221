"""The cell, its symmetry and its k-grids, and states and fields in plane waves."""
