"""Σ - V_xc between the points of the grid."""
