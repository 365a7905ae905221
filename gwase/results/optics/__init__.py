"""The results of the BSE."""
