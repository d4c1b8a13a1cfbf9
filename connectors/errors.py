"""The error that means "fix what you gave me"."""


class InputError(ValueError):
    """Bad usage, config or input. The message names the cause and the cure; commands exit 2."""


class Doubt(str):
    """A note to the user which says that the numbers may be wrong."""
