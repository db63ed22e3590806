"""The error that users are meant to read."""


class InputError(ValueError):
    """Bad input, settings or usage. The message names the cause and what to do about it."""
