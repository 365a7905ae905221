"""Finished parts of a calculation ("pieces") on disk, and the keys that they are kept under."""
