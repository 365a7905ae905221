"""From transitions and excitons to the dielectric function."""
