"""The exceptions and the warning that users may catch."""


class InputError(ValueError):
    """A file, array or option cannot be used. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A fit ended, but should not be trusted as it stands. The message says what to change."""


class NothingToReadError(InputError):
    """A sound file that holds no measurement, or none of those asked for. It does not spoil a list of files."""
