"""The one warning that the package gives."""

import inspect
import warnings


class DataWarning(UserWarning):
    """A call ran, but may not mean what was intended. The message gives the cause and the remedy.

    It is given for time stamps that skip or repeat, for channel names that disagree, and for
    digits that float32 cannot hold.

    Example:
        >>> import eivjax as eiv, warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", eiv.DataWarning)  # or "ignore"
    """


def warn(message: str) -> None:
    """Give a `DataWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("eivjax.", "jax.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)
