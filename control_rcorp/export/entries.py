"""Reads parsed JSON, and says where it is not what it should be."""

import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.errors import ModelError
from control_rcorp.export.json_text import Steps
from control_rcorp.support import arguments
from control_rcorp.support.types import Array

Kind = TypeVar("Kind")

KINDS = {
    dict: "an object",
    list: "a list",
    str: "text",
    bool: "true or false",
    int: "a whole number",
}
WORDS = ("inf", "-inf")
MOST_DIMENSIONS = 3


class EntryError(ModelError):
    """A fault, with the steps that lead to it, from which its line can be found."""

    steps: Steps = ()


class JsonValue:
    """A value, and its place in the file."""

    __slots__ = ("steps", "value")

    def __init__(self, value: object, steps: Steps = ()) -> None:
        self.value = value
        self.steps = steps

    def __bool__(self) -> bool:
        return self.value is not None

    def __str__(self) -> str:
        if isinstance(self.value, list):
            return f"a list of {len(self.value)}"
        if isinstance(self.value, dict):
            return "an object"
        text = json.dumps(self.value)[:40]
        return f"the text {text}" if isinstance(self.value, str) else text

    @property
    def place(self) -> str:
        """Its name, such as ``agents[0].gain``."""
        steps = (f".{step}" if isinstance(step, str) else f"[{step}]" for step in self.steps)
        return "".join(steps).lstrip(".") or "The file"

    def fault(self, wanted: str, *further: str) -> EntryError:
        """Return the error for a value that is not as wanted, on the line of any `further` key."""
        error = EntryError(f"{self.place} must be {wanted}.")
        error.steps = (*self.steps, *further)
        return error

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Give this place to what the checks of a user's arguments refuse."""
        try:
            yield
        except EntryError:
            raise
        except ModelError as refusal:
            error = EntryError(str(refusal))
            error.steps = self.steps
            raise error from None

    def of_type(self, kind: type[Kind]) -> Kind:
        """Return the value if it has this type. JSON does not tell 1.0 from 1."""
        value = self.value
        if kind is int and type(value) is float and value.is_integer():
            value = int(value)
        if type(value) is not kind:
            raise self.fault(f"{KINDS[kind]}, but it is {self}")
        return value

    def fields(self, keys: str, optional: str = "") -> list["JsonValue"]:
        """Return the values of an object that has just these keys.

        It may lack the `optional` ones, which a later version of the format added. They are null.
        """
        given = self.of_type(dict)
        wanted = keys.split()
        if given.keys() ^ wanted:
            missing = [key for key in wanted if key not in given and key not in optional.split()]
            for key in (key for key in given if key not in wanted):
                meant = get_close_matches(key[:40], missing, 1) or missing
                hint = f", and with {meant[0]!r}" if meant else ""
                raise self.fault(f"an object without {key!r:.40}{hint}", key)
            for key in missing:
                raise self.fault(f"an object with {key!r}, which it lacks")
        return [JsonValue(given.get(key), (*self.steps, key)) for key in wanted]

    def items(self, length: int | None = None) -> list["JsonValue"]:
        """Return the values of a list."""
        values = self.of_type(list)
        if length not in (None, len(values)):
            raise self.fault(f"a list of {length}, but it is {self}")
        return [JsonValue(value, (*self.steps, k)) for k, value in enumerate(values)]

    def whole(self, least: int, most: int) -> int:
        """Return a whole number in a range."""
        if not least <= (value := self.of_type(int)) <= most:
            raise self.fault(f"from {least} to {most}, but it is {self}")
        return value

    def numbers(self) -> Array:
        """Return an array of any shape, which may hold infinities."""
        self._require_numbers(MOST_DIMENSIONS)
        try:
            return np.array(self.value, float)
        except ValueError:
            raise self.fault("numbers in rows of one length, but its rows differ") from None

    def _require_numbers(self, depth: int) -> None:
        if depth and isinstance(self.value, list):
            if not all(map(_is_number, self.value)):  # most are, and then need no JsonValue each
                for item in self.items():
                    item._require_numbers(depth - 1)
        elif not _is_number(self.value):
            raise self.fault(f"a number, but it is {self}. Write numbers bare, such as 0.5")

    def number(self) -> float:
        """Return one number, which may be infinite."""
        if (array := self.numbers()).ndim:
            raise self.fault(f"one number, but it is {self}")
        return float(array)

    def array(self, *shape: int | None) -> Array:
        """Return finite numbers of this shape, in which None is any length."""
        array = self.numbers()
        if array.shape == (0,) and len(shape) == 2:  # a list of no rows has no width
            array = array.reshape(0, shape[1] or 0)
        if array.ndim != len(shape) or any(
            size not in (None, found) for size, found in zip(shape, array.shape, strict=True)
        ):
            raise self.fault(f"of shape {shape}, not {array.shape}".replace("None", "any"))
        if not (np.abs(array) <= arguments.LARGEST_ENTRY).all():
            raise self.fault(f"finite, and at most {arguments.LARGEST_ENTRY:g} in size")
        return array


def _is_number(value: object) -> bool:
    if type(value) is float:
        return not math.isnan(value)
    return abs(value) <= sys.float_info.max if type(value) is int else value in WORDS


def plain_numbers(values: ArrayLike | None) -> object:
    """Return nested lists. JSON has no infinity, so that becomes a word."""
    if values is None:
        return None
    array = np.asarray(values, float)
    if np.isfinite(array).all():
        return array.tolist()
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()
