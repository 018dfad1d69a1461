"""Arrays of values whose gradients are worked out only for the entries that an optimiser asks for.

A gradient has an entry for each variable, and a last one for the *level*: the logarithm of the
limit that the values are compared with.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from control_rcorp.support.types import Array

Factor = Array | float


class Rows(NamedTuple):
    """`gradients(which)` has a row for each of these indices into the flattened `values`."""

    values: Array
    gradients: Callable[[Array], Array]

    def mapped(self, values: Array, derivative: Factor, level_slope: Factor = 0) -> "Rows":
        """Return a function of each value, given its derivatives by that value and by the level."""

        def gradients(which: Array) -> Array:
            found = self._entries(derivative, which)[:, None] * self.gradients(which)
            found[:, -1] += self._entries(level_slope, which)
            return found

        return Rows(values, gradients)

    def _entries(self, X: Factor, which: Array) -> Array:
        if np.ndim(X) == 0:
            return np.full(len(which), X)
        return np.broadcast_to(X, self.values.shape).flat[which]

    def times(self, factor: Factor, offset: Factor = 0) -> "Rows":
        """Return factor · values + offset."""
        values = self.values * factor
        values += offset
        return self.mapped(values, factor)

    def over(self, limit: Factor, elasticity: Factor = 1) -> "Rows":
        """Return the values over a limit, whose logarithm grows by `elasticity` with the level."""
        ratios = self.values / limit
        return self.mapped(ratios, 1 / limit, -elasticity * ratios)

    def excess(self) -> "Rows":
        """Return how far ratios pass 1: the logarithm above it, and the difference below."""
        above = np.maximum(self.values, 1)
        return self.mapped(np.log(above) + np.minimum(self.values, 1) - 1, 1 / above)

    def log(self) -> "Rows":
        """Return the logarithms."""
        return self.mapped(np.log(self.values), 1 / self.values)

    def less(self, level: float) -> "Rows":
        """Return the values less the level."""
        return self.mapped(self.values - level, 1, -1)

    def mean(self) -> "Rows":
        """Return the mean of all the values, as one row."""
        every = np.arange(self.values.size)
        return Rows(np.array([self.values.mean()]), lambda _: self.gradients(every).mean(0)[None])

    def plus(self, other: "Rows") -> "Rows":
        """Return the sum with rows of the same shape."""
        return Rows(self.values + other.values, lambda k: self.gradients(k) + other.gradients(k))

    def take(self, indices: Array) -> "Rows":
        """Return the entries at an array of flat indices."""
        return Rows(self.values.take(indices), lambda which: self.gradients(indices.take(which)))

    def peaks(self, edges: Array, both_signs: bool = False) -> "Rows":
        """Return the largest value in each bin of the last axis, and perhaps the largest negative.

        `edges` holds the first index of each bin. The result has the axes (sign, series, bin).
        """
        series = self.values.reshape(-1, self.values.shape[-1])
        ends = np.append(edges[1:], series.shape[1])
        largest = [np.maximum.reduceat(series, edges, axis=1)]
        if both_signs:
            largest.append(-np.minimum.reduceat(series, edges, axis=1))
        values = np.array(largest)

        def gradients(which: Array) -> Array:
            negated, rows, bins = np.unravel_index(which, values.shape)
            places = rows * series.shape[1] + edges[bins]
            for k, (row, first, end) in enumerate(zip(rows, edges[bins], ends[bins], strict=True)):
                in_bin = series[row, first:end]
                places[k] += in_bin.argmin() if negated[k] else in_bin.argmax()
            return (1 - 2 * negated[:, None]) * self.gradients(places)

        return Rows(values, gradients)


def joined(parts: Sequence[Rows]) -> Rows:
    """Return the rows of all parts, flattened and end to end."""
    starts = np.cumsum([0, *(part.values.size for part in parts)])

    def gradients(which: Array) -> Array:
        owners = np.searchsorted(starts, which, side="right") - 1
        found = [parts[k].gradients(which[owners == k] - starts[k]) for k in sorted(set(owners))]
        return np.concatenate(found)[np.argsort(np.argsort(owners, kind="stable"))]

    return Rows(np.concatenate([part.values.ravel() for part in parts]), gradients)
