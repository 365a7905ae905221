"""Structures in the files of other codes, with what those say about magnetism and charge."""
