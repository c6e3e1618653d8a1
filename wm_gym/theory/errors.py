"""Why a figure can't be computed."""


class AssumptionError(ValueError):
    """A result does not exist, because one of its assumptions fails. The message says which."""


class TooLargeError(ValueError):
    """A chain is past the size that exact analysis takes on."""
