"""The ways to treat the frequency dependence of W."""

from enum import StrEnum


class Scheme(StrEnum):
    """A plasmon-pole model, the full frequency dependence, or the static COHSEX."""

    HYBERTSEN_LOUIE = "hybertsen-louie"
    GODBY_NEEDS = "godby-needs"
    CONTOUR_DEFORMATION = "contour-deformation"
    COHSEX = "cohsex"
