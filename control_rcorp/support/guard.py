"""Keeps NumPy's warnings and exceptions from reaching the user, and issues our own."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

import numpy as np

from control_rcorp.errors import RcorpWarning, SolverError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def guarded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let NaN and overflow pass silently: they mark failed trials, which later checks reject."""
    quiet = np.errstate(all="ignore")(function)

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return quiet(*args, **kwargs)
        except np.linalg.LinAlgError as error:
            raise SolverError(
                f"Linear algebra broke down ({error}). Look for entries of extreme size in the "
                "models and gains, and rescale them."
            ) from error

    return wrapper


def warn_of(messages: Iterable[str]) -> None:
    """Issue our warning for each message, at the line of the user's own code."""
    frame = inspect.currentframe()
    level = 1
    inside = ("control_rcorp.", "numpy.")  # `guarded` passes through NumPy's errstate
    while frame is not None and frame.f_globals.get("__name__", "").startswith(inside):
        frame = frame.f_back
        level = level + 1
    for message in messages:
        warnings.warn(message, RcorpWarning, stacklevel=level)
