"""The errors and warnings that refield raises on purpose."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path


class RefieldError(Exception):
    """Base of all errors that carry a message meant for the user.

    Examples
    --------
    >>> import refield as rf
    >>> issubclass(rf.InputError, rf.RefieldError)
    True
    """


class InputError(RefieldError, ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy.

    Examples
    --------
    >>> import refield as rf
    >>> try:
    ...     rf.set_threads(0)
    ... except rf.InputError as error:
    ...     print(error)
    The number of threads must be at least 1, not 0.
    """


class RefieldWarning(UserWarning):
    """A result was produced, but it rests on something that the user should check.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> import refield as rf
    >>> with warnings.catch_warnings(action="error", category=rf.RefieldWarning):
    ...     mask = rf.operators.Mask(np.ones(4))  # Any such warning would raise here.
    """


def warn(message: str) -> None:
    """Issue a `RefieldWarning`, attributed to the first caller outside the package."""
    package = str(Path(__file__).parents[1])
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RefieldWarning, stacklevel=level)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or all of them."""
    names = sorted(choices)
    close = difflib.get_close_matches(word, names, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(names)}."
