"""The searches for converged settings, each with its estimate of the error that remains."""
