"""Crystallographic information files: the one crystal that a file describes, or an error."""
