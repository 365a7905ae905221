"""Space groups, magnetic groups, and how their operations act."""
