"""The errors that the layers share."""


class InputError(ValueError):
    """Refused input. The message names the cause and the way out."""


class NotConvergedError(RuntimeError):
    """An iteration used up its steps."""


class StalledError(RuntimeError):
    """An iteration makes no more headway."""
