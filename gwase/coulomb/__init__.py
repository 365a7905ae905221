"""The bare Coulomb interaction of a crystal or a layer, and its singularity at q = 0."""
