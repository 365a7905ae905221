"""The correlation self-energy Σ_c, with each treatment of the frequency."""
