"""Communicators, task distribution and the memory budget."""
