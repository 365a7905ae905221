"""Norm-conserving potentials of every format behind one type."""
