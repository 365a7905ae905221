"""The graph of stages, the search for an accuracy, and the plan."""
