"""The search that converges the lowest excitons on patches: fine grids near the band edges."""
