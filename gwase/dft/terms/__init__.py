"""One file for each part of the ground-state energy, with its operator and its forces."""
