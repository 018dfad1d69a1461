"""Keeps NumPy's warnings and exceptions from reaching the user."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from control_rcorp.errors import SolverError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def guarded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let NaN and overflow pass silently: they mark failed trials, which later checks reject."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            with np.errstate(all="ignore"):
                return function(*args, **kwargs)
        except np.linalg.LinAlgError as error:
            raise SolverError(
                f"Linear algebra broke down ({error}). Look for entries of extreme size in the "
                "models and gains, and rescale them."
            ) from error

    return wrapper
