"""The search for the patches that converge the lowest excitons."""
