"""The generator of optimised norm-conserving Vanderbilt potentials, and its table of elements."""
