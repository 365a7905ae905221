"""What the ground state finds out for itself: its grid, any orbital order, any magnetism."""
