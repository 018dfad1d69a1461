"""A linear block: equations between named signals.

`{"x+": {"x": A, "u": B}, "y": {"x": C}}` is x⁺ = Ax + Bu and y = Cx. A signal with an equation for
its next value is a state, and one with no equation is an input. Blocks connect by their names, so
feedback is one more equation. The matrices are those of one system, stacks for many of one shape,
or sparse ones for a whole network.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from control_rcorp.support.types import Array

Sum: TypeAlias = dict[str, Any]  # the matrix on each signal
Equations: TypeAlias = Mapping[str, Sum]
Names: TypeAlias = str | Sequence[str]


class Block:
    """`block[outputs, inputs]` is the matrix between signals, through all the equations."""

    def __init__(self, equations: Equations, sizes: Mapping[str, int] | None = None) -> None:
        """Take `sizes` for the signals that no matrix touches."""
        self.equations = dict(equations)
        self.sizes = dict(sizes or {})
        self.stack: tuple[int, ...] = ()
        self.is_sparse = False
        self._sources: dict[str, dict[str, None]] = {}
        self._terms: dict[tuple[str, str], Any] = {}
        for name, terms in equations.items():
            for source, X in terms.items():
                self.sizes[name.removesuffix("+")], self.sizes[source] = X.shape[-2:]
                self.stack = X.shape[:-2] or self.stack
                self.is_sparse |= not isinstance(X, np.ndarray)

    def __or__(self, other: "Block | Equations") -> "Block":
        """Connect two blocks. Two equations for one signal add up."""
        more, sizes = (other.equations, other.sizes) if isinstance(other, Block) else (other, {})
        added = {name: _added(self.equations.get(name, {}), more[name]) for name in more}
        return Block(self.equations | added, self.sizes | sizes)

    @property
    def states(self) -> list[str]:
        """The states, in the order of their equations."""
        return [name[:-1] for name in self.equations if name.endswith("+")]

    def sources(self, name: str) -> dict[str, None]:
        """Return the states and inputs on which a signal depends, as an ordered set."""
        if name not in self.equations:
            return {name: None}
        if name not in self._sources:
            self._sources[name] = {
                s: None for term in self.equations[name] for s in self.sources(term)
            }
        return self._sources[name]

    def terms(self, name: str) -> Sum:
        """Return a signal as a sum over states and inputs."""
        return {source: self._term(name, source) for source in self.sources(name)}

    def identity(self, name: str) -> Any:
        """Return the identity on a signal, as dense or as sparse as the block is."""
        size = self.sizes[name]
        return sp.eye_array(size, format="csr") if self.is_sparse else np.eye(size)

    def _term(self, name: str, source: str) -> Any:
        """Return the matrix from one of a signal's `sources`. Most are never asked for."""
        if name not in self.equations:
            return self.identity(name)
        if (name, source) not in self._terms:
            first, *rest = (
                X if term == source else X @ self._term(term, source)
                for term, X in self.equations[name].items()
                if source in self.sources(term)
            )
            self._terms[name, source] = sum(rest, first)
        return self._terms[name, source]

    def places(self, names: Names) -> dict[str, slice]:
        """Return the slice of each signal, if they are put end to end."""
        places = {}
        end = 0
        for name in [names] if isinstance(names, str) else names:
            places[name] = slice(end, end := end + self.sizes[name.removesuffix("+")])
        return places

    def __getitem__(self, key: tuple[Names, Names]) -> Any:
        row, column = key
        if isinstance(row, str) and isinstance(column, str) and column in self.sources(row):
            X = self._term(row, column)
            if X.shape[:-2] == self.stack:
                return X
        rows, columns = map(self.places, key)
        shape = tuple(max((s.stop for s in X.values()), default=0) for X in (rows, columns))
        pieces = [
            (rows[name], columns[source], self._term(name, source))
            for name in rows
            for source in self.sources(name)
            if source in columns
        ]
        if self.is_sparse:
            return _sparse(pieces, shape)
        joined = np.zeros((*self.stack, *shape))
        for down, across, X in pieces:
            joined[..., down, across] = X
        return joined

    def realised(self, states: Sequence[str], outputs: Iterable[str]) -> "Block":
        """Join these states into the one signal "state", and hide all but these outputs."""
        rows = {"state+": [f"{name}+" for name in states]} | {name: [name] for name in outputs}
        equations = {}
        for row, names in rows.items():
            used = dict.fromkeys(source for name in names for source in self.sources(name))
            equations[row] = {"state": self[names, states]}
            equations[row] |= {s: self[names, s] for s in used if s not in states}
        return Block(equations, self.sizes)

    def take(self, which: Array | int) -> "Block":
        """Return part of a stack."""
        equations = {
            name: {source: X[which] if X.ndim > 2 else X for source, X in terms.items()}
            for name, terms in self.equations.items()
        }
        return Block(equations, self.sizes)


def _added(first: Sum, second: Sum) -> Sum:
    return first | {name: first[name] + X if name in first else X for name, X in second.items()}


def _sparse(pieces: Sequence[tuple[slice, slice, Any]], shape: tuple[int, ...]) -> sp.csr_array:
    entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for row, column, X in pieces:
        X = sp.coo_array(X)
        entries.append((X.data, X.row + row.start, X.col + column.start))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=shape)
