"""The self-consistent field."""
