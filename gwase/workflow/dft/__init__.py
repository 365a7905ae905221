"""The stages of the mean field."""
