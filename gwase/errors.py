"""The errors that a user can cause and cure."""


class GwaseError(Exception):
    """A fault in the input or the settings. The message names the cause and the cure."""


class ConvergenceError(GwaseError):
    """An iteration did not reach its tolerance."""
