"""Sequential quadratic programming on an exact penalty, for many rows and many variables.

    minimise  cost · x + Σ price_g · max(0, the largest row of group g)

This is Han and Powell's method, with damped BFGS and a second-order correction (Nocedal and
Wright, "Numerical Optimization", chapter 18). Each subproblem is solved in its dual, over the rows
near zero alone. SciPy's SLSQP needs every row's gradient, costs the cube of the variables, and
cannot step back from a point where the rows do not exist.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import nnls

from control_rcorp.numerics.rows import Rows
from control_rcorp.support.types import Array

INSIDE = 0.01  # steps aim this far inside each row, so that they land on its good side
NEAR = 0.4  # rows within this of zero enter a subproblem
MOST_ROWS = 100  # in a subproblem, which costs their cube
FIRST_INVERSE_HESSIAN = 0.2  # for variables in which a step of 1 changes everything
LONGEST_STEP = 0.5  # in any variable
SUFFICIENT_DECREASE = 0.1  # the share of the predicted decrease that a step must reach
BACKTRACKS = 6
BACKTRACKING = 0.35
DAMPING = 0.2  # Powell's least share of the expected curvature
LEAST_WEIGHT = 0.5  # of a group in the merit function, however small its multiplier
SLACK_CURVATURE = 1e-3  # of each group's slack, which makes the dual a least-squares problem
FLATTEST = 100  # the most that an entry of the inverse Hessian may grow to
PLATEAU_RETRIES = 3  # times that it may grow tenfold, where a step promises too little
STATIONARY = 1e-3  # a predicted decrease that is not worth a step


class Step(NamedTuple):
    """The solution of a subproblem."""

    direction: Array
    multipliers: Array  # of the chosen rows
    lagrangian_slope: Array  # the direction is minus the inverse Hessian times this


class Program(NamedTuple):
    """`function` gives the rows at a point, or None where they do not exist."""

    function: Callable[[Array], Rows | None]
    cost: Array
    groups: Array  # of each row, in increasing order
    prices: Array  # of each group

    def violations(self, values: Array) -> Array:
        """Return how far each group passes zero."""
        starts = np.searchsorted(self.groups, np.arange(len(self.prices)))
        return np.maximum(np.maximum.reduceat(values, starts), 0)

    def iterates(self, x: Array, rows: Rows) -> Iterator[tuple[Array, Rows]]:
        """Yield points with their rows, from a first one, until no step helps."""
        H = FIRST_INVERSE_HESSIAN * np.eye(len(x))
        weights = np.zeros(len(self.prices))
        chosen = self._near(rows.values)
        J = rows.gradients(chosen)
        retries = PLATEAU_RETRIES
        while np.isfinite(J).all():
            try:
                step = self._step(H, J, rows.values[chosen], chosen)
                totals = np.bincount(self.groups[chosen], step.multipliers, len(weights))
                weights = np.maximum(1.5 * totals + LEAST_WEIGHT, (weights + totals) / 2)
                weights = np.minimum(weights, self.prices)
                merit = partial(self._merit, weights)
                linear = np.full(len(rows.values), -np.inf)
                linear[chosen] = rows.values[chosen] + J @ step.direction
                predicted = merit(0 * x, rows.values) - merit(step.direction, linear)
                if 0 <= predicted < STATIONARY and retries:  # a plateau looks like a minimum
                    H = 10 * H
                    retries = retries - 1
                    continue
                found = self._line_search(x, rows, H, J, chosen, step, merit, predicted)
            except (np.linalg.LinAlgError, RuntimeError):  # rounding has spoilt the Hessian
                return
            if found is None:
                return
            step, length, chosen, new_rows = found
            x = x + length * step.direction
            rows = new_rows
            yield x, rows
            active = step.multipliers > 0
            next_chosen = np.union1d(self._near(rows.values), chosen[active])
            J = rows.gradients(next_chosen)
            slope = step.multipliers[active] @ J[np.searchsorted(next_chosen, chosen[active])]
            H = _updated(H, step, length, self.cost + slope - step.lagrangian_slope)
            chosen = next_chosen

    def _near(self, values: Array) -> Array:
        """Return the rows that a step may bring to zero, or to the top of their group."""
        depths = self.violations(values)[self.groups] - values
        order = np.argsort(depths, kind="stable")[:MOST_ROWS]
        return np.sort(order[: max(1, np.count_nonzero(depths < NEAR))])

    def _step(self, H: Array, J: Array, values: Array, chosen: Array) -> Step:
        """Solve the subproblem's dual, in which each group's multipliers add up to its price.

        A further row for each group, which is always zero, takes the part that is not needed.
        """
        present, groups = np.unique(self.groups[chosen], return_inverse=True)
        groups = np.concatenate([groups, np.arange(len(present))])
        count = len(chosen)
        JH = J @ H
        gram = (groups[:, None] == groups) / SLACK_CURVATURE
        gram[:count, :count] += JH @ J.T
        gram[np.diag_indices_from(gram)] *= 1 + 1e-10
        linear = self.prices[present][groups] / SLACK_CURVATURE
        linear[:count] += values + INSIDE - JH @ self.cost
        root = scipy.linalg.cholesky(gram, check_finite=False)
        target = scipy.linalg.solve_triangular(root, linear, "T", check_finite=False)
        multipliers = nnls(root, target, maxiter=30 * len(target))[0][:count]
        slope = self.cost + multipliers @ J
        return Step(-H @ slope, multipliers, slope)

    def _merit(self, weights: Array, move: Array, values: Array) -> float:
        return float(self.cost @ move + weights @ self.violations(values + INSIDE))

    def _line_search(
        self,
        x: Array,
        rows: Rows,
        H: Array,
        J: Array,
        chosen: Array,
        step: Step,
        merit: Callable[[Array, Array], float],
        predicted: float,
    ) -> tuple[Step, float, Array, Rows] | None:
        """Return the step, the share of it that is taken, the rows it knew, and the new rows."""
        if not predicted > STATIONARY:
            return None
        now = merit(0 * x, rows.values)
        length = min(1, LONGEST_STEP / np.abs(step.direction).max())
        for attempt in range(BACKTRACKS):
            move = length * step.direction
            wanted = now - SUFFICIENT_DECREASE * length * predicted
            found = self.function(x + move)
            if found and merit(move, found.values) <= wanted:
                return step, length, chosen, found
            if found and attempt == 0:
                # The second-order correction, for curved rows and rows that were left out.
                more = np.setdiff1d(self._near(found.values), chosen, assume_unique=True)
                known = np.concatenate([chosen, more])
                slopes = np.vstack([J, rows.gradients(more)]) if more.size else J
                if np.isfinite(slopes).all():
                    second = self._step(H, slopes, found.values[known] - slopes @ move, known)
                    move = length * second.direction
                    found = self.function(x + move)
                    if found and merit(move, found.values) <= wanted:
                        return second, length, known, found
            length *= BACKTRACKING
        return None


def _updated(H: Array, step: Step, length: float, change: Array) -> Array:
    """Return the inverse Hessian, given the change of the Lagrangian's slope over a step."""
    move = length * step.direction
    expected = -length * step.lagrangian_slope
    wanted = move @ expected
    found = move @ change
    if found < DAMPING * wanted:
        share = (1 - DAMPING) * wanted / (wanted - found)
        change = share * change + (1 - share) * expected
    H = bfgs_update(H, move, change)
    if H.diagonal().max() > FLATTEST:  # damped updates can grow without end, and drown the rest
        H = np.linalg.solve(np.eye(len(H)) + 2 * H / FLATTEST, H)
    return (H + H.T) / 2


def bfgs_update(H: Array, move: Array, change: Array) -> Array:
    """Return the inverse Hessian that maps a change of the gradient to its move."""
    mapped = H @ change
    curvature = move @ change
    along = (1 + change @ mapped / curvature) * move - mapped
    return H + (np.outer(along, move) - np.outer(move, mapped)) / curvature
