"""The bare Coulomb kernel, and its averages over the cells of a q-grid."""
