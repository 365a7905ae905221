"""The transitions that excitons are made of: their bands, levels and symmetry."""
