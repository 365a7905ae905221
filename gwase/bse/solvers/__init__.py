"""The lowest excitons, and the recursions that give a spectrum."""
