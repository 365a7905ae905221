"""The stages of excitons and spectra."""
