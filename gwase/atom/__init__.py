"""The free, spherical atom: meshes, bases, Dirac's equation, and its self-consistent field."""
