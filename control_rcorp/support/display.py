"""Text for people: tables for terminals and notebooks, and phrases for messages."""

import html
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

import numpy as np

from control_rcorp.support.frozen import Frozen

MOST_ROWS = 12


class Table(NamedTuple):
    """A title, rows under a header, and lines of notes."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    notes: Sequence[str] = ()
    appended: "Table | None" = None  # a further table, below all that

    def text(self) -> str:
        """Lay the table out in aligned columns."""
        cells = [[_one_line(cell) for cell in row] for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        lines += map(_one_line, self.notes)
        if self.appended:
            lines.append(self.appended.text())
        return "\n".join([_one_line(self.title), *lines])

    def html(self) -> str:
        """Lay the table out as HTML. The classes keep MathJax away from users' names."""

        def tagged(tag: str, cells: Iterable[object]) -> str:
            return "".join(
                f'<{tag} style="text-align:left">{html.escape(str(cell))}</{tag}>' for cell in cells
            )

        rows = [tagged("th", self.header), *(tagged("td", row) for row in self.rows)]
        body = "".join(f"<tr>{row}</tr>" for row in rows if row)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(self.title)}</b>'
            f"<table>{body}</table>{tagged('p', self.notes)}</div>"
            f"{self.appended.html() if self.appended else ''}"
        )


class Tabulated(Frozen):
    """An immutable object that shows itself as a table."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        # A terminal that lacks a letter of a user's name must still print the rest.
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return self._table().text().encode(encoding, "backslashreplace").decode(encoding)

    def _repr_html_(self) -> str:
        return self._table().html()


def _one_line(cell: object) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in str(cell))


def shown_rows(count: int) -> list[int | None]:
    """Return every index of a short table, or the first and last ones with None between them."""
    if count <= MOST_ROWS:
        return [*range(count)]
    return [*range(MOST_ROWS // 2), None, count - 2, count - 1]


def some_rows(count: int, row: Callable[[int], Sequence[object]]) -> list[Sequence[object]]:
    """Return the `shown_rows`, with dots in place of the others."""
    return [["..."] * len(row(0)) if i is None else row(i) for i in shown_rows(count)]


def counted(count: int, noun: str) -> str:
    """Write '1 agent' or '3 agents'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def agent_list(indices: Iterable[int]) -> str:
    """Write 'agent 3' or 'agents 1, 2', cut short where the list is long."""
    names = [str(index) for index in indices]
    more = f" and {len(names) - MOST_ROWS:,} more" if len(names) > MOST_ROWS else ""
    return f"agent{'' if len(names) == 1 else 's'} {', '.join(names[:MOST_ROWS])}{more}"


def point(z: complex) -> str:
    """Write a point of the plane, and its conjugate with it."""
    if abs(z.imag) <= 1e-9 * abs(z):
        return f"{z.real:.8g}"
    return f"{z.real:.6g} ± {abs(z.imag):.6g}j"


def radius_text(radius: float, *, bound: bool = False) -> str:
    """Write a spectral radius with enough digits to tell it from 1. A bound is rounded up."""
    digits = next((d for d in range(4, 15) if abs(1 - radius) >= 10.0 ** (2 - d)), 4)
    if bound:
        radius = float(Context(digits, ROUND_CEILING).create_decimal(repr(float(radius))))
    return f"{radius:.{digits}g}"


def one_number(option: object) -> float | None:
    """Return the number that an option has for every agent and entry, if there is one."""
    try:
        given = option.values() if isinstance(option, Mapping) else [option]
        numbers = np.unique(np.concatenate([np.ravel(np.asarray(X, float)) for X in given]))
    except (TypeError, ValueError):  # the check of that option says what is wrong
        return None
    return float(numbers[0]) if len(numbers) == 1 and option is not None else None


def listed(names: Sequence[str], most: int) -> str:
    """Join the first of some names, with dots for any others."""
    return ", ".join([*names[:most], "..."] if len(names) > most else names)
