"""The one error that users are expected to handle."""


class InputError(ValueError):
    """An input or option is wrong. The message names the cause, the place and the remedy."""
