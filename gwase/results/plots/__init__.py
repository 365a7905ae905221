"""The figures of the results."""
