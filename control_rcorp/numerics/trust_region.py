"""A trust-region search for a rough function of a few variables, under constraints.

It is sequential linear programming on an exact l1 penalty, with a second-order correction.
SciPy's COBYLA works alike, but its steps differ between SciPy's versions, it cannot rank
constraints, and it cannot step back from a point where the function does not exist.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from control_rcorp.support.types import Array

# Returns for each point the objective and then the constraints, which hold at zero or below. It may
# give NaN. Points that do not depend on each other come together, so that workers can share them.
Function = Callable[[Sequence[Array]], Sequence[Array]]

LARGEST_RADIUS = 2  # longer steps cross a plateau sooner, and are rejected more often
SMALLEST_RADIUS = 0.2  # shorter steps polish the result, at a round of slopes each
PROBE = 0.35  # of the radius, for the finite differences; short ones stall on ripples
RETREATS, RETREAT = 2, 2.5  # steps to try before new slopes, and how much shorter each one is
GOOD, ACCEPTABLE = 0.5, 0.1  # shares of the predicted decrease that a step may reach
EXPANSION = 1.5  # the next radius over the length of a good step
CONTRACTION = 0.6  # the same after any other step
MOST_CONTRACTION = 3  # the radius falls by this factor at most
INSIDE = 0.004  # steps give up this much of each constraint, to land on its feasible side


class TrustRegion(NamedTuple):
    """The search, with its bounds and its penalties."""

    lower: Array
    upper: Array
    scale: Array  # how far each variable may move in a step of radius 1; zero holds it still
    penalties: Array  # what a unit of each constraint's excess costs
    radius: float = 1  # of the first step
    steps: int = 12  # more gain little, and cost their share of time
    tolerance: float = 0.004  # a step that promises less is not worth its evaluations

    def descend(self, function: Function, x: Array) -> Iterator[Array]:
        """Yield points of ever lower merit, from an x at which the function exists."""
        values = function([x])[0]
        radius = self.radius
        for _ in range(self.steps):
            slopes, tried = self._slopes(function, x, values, radius)
            now = self._merit(values)
            size = radius
            for _ in range(RETREATS):
                step = self._step(values, slopes, x, size)
                predicted = now - self._merit(values + slopes @ step)
                if predicted < self.tolerance:
                    break
                tried.append((x + step, found := function([x + step])[0]))
                if now - self._merit(found) < GOOD * predicted and np.isfinite(found).all():
                    # The second-order correction, for the error of a curved constraint.
                    step = self._step(found - slopes @ step, slopes, x, size / 2, step)
                    tried.append((x + step, function([x + step])[0]))
                lowest = min(self._merit(found) for _, found in tried[-2:])
                if now - lowest > ACCEPTABLE * predicted:
                    break
                size /= RETREAT
            x, values = min(tried, key=lambda pair: self._merit(pair[1]))
            if (gained := now - self._merit(values)) > 0:
                yield x
            stationary = size == radius and predicted < self.tolerance
            if gained < self.tolerance and (stationary or radius < SMALLEST_RADIUS):
                return
            if gained > max(GOOD * predicted, self.tolerance):
                radius = min(LARGEST_RADIUS, EXPANSION * size)
            else:
                radius = max(CONTRACTION * size, radius / MOST_CONTRACTION)

    def _merit(self, values: Array) -> float:
        """Return the objective values[0], plus a penalty for each later value above zero."""
        total = values[0] + self.penalties @ np.maximum(values[1:], 0)
        return float(total) if np.isfinite(total) else np.inf

    def _slopes(
        self, function: Function, x: Array, values: Array, radius: float
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        """Return the slopes of all values, and the points at which they were measured."""
        slopes = np.zeros((len(values), len(x)))
        measured = {}
        moves = np.diag(PROBE * radius * self.scale)
        for side in (-1, 1):  # the second is for the variables where the first gave nothing
            probes = np.clip(x + side * moves, self.lower, self.upper)
            steps = np.diag(probes - x)
            wanted = [k for k in np.flatnonzero(self.scale * steps) if k not in measured]
            for k, found in zip(wanted, function(list(probes[wanted])), strict=True):
                if np.isfinite(found).all():
                    slopes[:, k], measured[k] = (found - values) / steps[k], (probes[k], found)
        return slopes, [(x, values), *(measured[k] for k in sorted(measured))]

    def _step(
        self, values: Array, slopes: Array, x: Array, radius: float, centre: Array | float = 0
    ) -> Array:
        """Minimise the linear model of the merit, over the steps within `radius` of `centre`."""
        lower, upper = (
            np.clip(centre + side * radius * self.scale, self.lower - x, self.upper - x)
            for side in (-1, 1)
        )
        centre = np.clip(centre, lower, upper)
        # Each move is split by its sign and costs a little, so that a useless variable stays put.
        toll = self.tolerance / 4 / np.maximum(self.scale, 1e-9)
        # With no integer variable this is a linear program, at a third of the overhead of linprog.
        result = milp(
            np.concatenate([slopes[0] + toll, toll - slopes[0], self.penalties]),
            constraints=LinearConstraint(
                np.hstack([slopes[1:], -slopes[1:], -np.eye(len(self.penalties))]),
                ub=-values[1:] - slopes[1:] @ centre - INSIDE,
            ),
            bounds=Bounds(0, np.r_[upper - centre, centre - lower, np.inf * self.penalties]),
        )
        if result.x is None:
            return np.zeros(len(x))
        return centre + result.x[: len(x)] - result.x[len(x) : 2 * len(x)]
