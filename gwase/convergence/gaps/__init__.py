"""The search for the basis and the grid that converge the gap."""
