"""Pair densities M(G), the kernel that all stages share."""
