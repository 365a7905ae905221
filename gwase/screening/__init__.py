"""The polarizability and the inverse dielectric matrix."""
