"""The stages, from the mean field to the spectrum."""
