"""The one fault that does not spoil a list of files."""

from ndmd_fast.errors import InputError


class NothingToReadError(InputError):
    """A sound file that holds no measurement, or none of those asked for."""
