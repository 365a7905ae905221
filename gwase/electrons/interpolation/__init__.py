"""The bands between the points at which they were solved for."""
