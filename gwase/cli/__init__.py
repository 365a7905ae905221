"""The gwase command."""
