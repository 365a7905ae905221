"""Immutable results, their plots and exports."""
