"""The quickest reference within some limits, as a sequence of linear programs.

For a duration N the reference is a B-spline, and every signal is linear in its coefficients c:

    minimise s    subject to    signal(c, k) <= limit + s · headroom    for every sample k

The duration can be kept if s is negative. Few of those inequalities bind, so the program starts
without them and takes in those that its solution breaks. Bisection then finds the least N.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.interpolate import BSpline
from scipy.optimize import linprog

from control_rcorp.claims.step_response import BAND
from control_rcorp.errors import SolverError
from control_rcorp.moves.limits import MARGIN, ROUNDING, Band, Worst, both_sides
from control_rcorp.moves.problem import DIED, KNOTS, MoveProblem
from control_rcorp.support.types import Array

DEGREE = 3  # a drive's current then changes steadily between knots
CROWDING = 0.6  # of the knots towards both ends, where a long move speeds up and slows down
OVERHANG = 1.25  # the reference takes so many durations, since the last 2% may be slow
REACH = 100  # times the errors of a plain step; to turn a move round, a reference must go on far
TAIL_BINS = 12  # after the reference has ended; each bin and each knot gives a row in a round
PRECISION = 0.01  # of the duration
MOST_ROUNDS = 200
PROGRESS = 0.9  # a doubled duration that leaves more of the excess than this does not help
MOST_STALLS = 4  # such doublings; the excess is only a lower bound, so it can seem to stall


class Plan(NamedTuple):
    """The outcome for one duration."""

    duration: int
    changes: Array  # the messages less the final one, by output, derivative and sample
    excess: float  # s, or a lower bound on it if that is positive
    cause: tuple[str, float] | None = None  # the signal that is in the way, and its limit


class Planner:
    """Plans a move for any duration, and starts each from the last one's active constraints."""

    def __init__(self, move: MoveProblem, may_overshoot: bool) -> None:
        """Unless they `may_overshoot`, outputs and references do so by 2% at most."""
        step = move.step
        target = move.target
        errors = move.errors(step)
        first = errors[0, ..., 0]
        ends = np.vstack([first, -target * move.from_rest, 0 * target])
        distances = np.abs(ends).max(axis=0)
        units = np.maximum(np.abs(errors).max(axis=(0, 1, 3)), distances)
        # The least and the most of each reference, less its target.
        span = np.outer([-REACH, REACH], units)
        overshoots = []
        if not may_overshoot:
            ends = np.vstack([ends, -BAND * distances, BAND * distances])
            span = np.array([ends.min(axis=0), ends.max(axis=0)])
            past = BAND * np.abs(first).max(axis=0)
            lower = np.where(first > past, target - past, -np.inf).ravel()
            upper = np.where(first < -past, target + past, np.inf).ravel()
            overshoots = both_sides(move.error_name, move.values, lower, upper)
        self.move = move
        self.limits = [*move.limits, *overshoots, *move.bands]
        self.units = np.where(units > 0, units, 1)  # of each output's reference
        self.span = span / self.units
        alive = 0
        for limit in self.limits:
            limit.fit(step)
            signals = step[:, limit.signals]
            is_alive = np.abs(signals - signals[..., -1:]) > DIED * limit.sizes[:, None]
            alive = np.flatnonzero(is_alive.any(axis=(0, 1))).max(initial=alive)
        self.tail = min(alive + len(move.start), move.horizon)  # in which a response dies away
        # A column for each row: its limit, its time over the duration, and the entries of `Worst`.
        self.seeds = np.zeros((1 + len(Worst._fields), 0))

    def quickest(self) -> Plan:
        """Return the shortest plan found, or else the least bad."""
        guess = max(self.move.settling(self.move.step), 1)
        short = 0
        plan = self.plan(guess)
        stalls = 0
        while plan.cause:
            longer = self.plan(2 * plan.duration)
            stalls += bool(longer.cause and longer.excess >= PROGRESS * plan.excess)
            short = plan.duration
            plan = longer
            if stalls > MOST_STALLS:
                return plan
        while plan.duration - short > max(1, PRECISION * plan.duration):
            if (tried := self.plan((short + plan.duration + 1) // 2)).cause:
                short = tried.duration
            else:
                plan = tried
        return self.plan(plan.duration, plan)

    def plan(self, duration: int, known: Plan | None = None) -> Plan:
        """Solve for one duration. Given a `known` plan, find the smoothest one in its place."""
        move = self.move
        length = int(np.ceil(OVERHANG * duration))
        knots, basis = _splines(length, move.derivatives, move.period)
        step, impulses = move.responses(count := length + self.tail)
        size = scipy.fft.next_fast_len(count + length, real=True)
        spectra = scipy.fft.rfft(impulses, size)
        bins = np.unique(
            np.r_[knots[:-1], duration, np.geomspace(length, count, TAIL_BINS)[:-1]].astype(int)
        )
        rows = self.seeds.copy()
        rows[1] = np.minimum(np.round(rows[1] * duration), count - 1)
        matrix, right = self._inequalities(rows, step, impulses, basis)
        for _ in range(MOST_ROUNDS):
            solved = self._solved(matrix, right, basis.shape[-1], smooth=known is not None)
            coefficients, excess, multipliers = solved
            changes = np.einsum("dkj,pj->pdk", basis, coefficients * self.units[:, None])
            if excess > -2 * MARGIN * (1 - ROUNDING):
                self._keep(rows[:, multipliers > 0], duration)
                limit, _, plus, minus = rows[:4, multipliers.argmax()].astype(int)
                cause = self.limits[limit].described(max(plus, minus) % move.size)
                return known or Plan(duration, changes, excess, cause)
            message = scipy.fft.rfft(changes.reshape(-1, length), size)
            added = scipy.fft.irfft(np.einsum("gscf,cf->gsf", spectra, message), size)
            if not (broken := self._broken(step + added[..., :count], bins, duration)).size:
                self._keep(rows[:, multipliers > 0], duration)
                return Plan(duration, changes, excess)
            more, more_right = self._inequalities(broken, step, impulses, basis)
            rows = np.hstack([rows, broken])
            matrix = np.vstack([matrix, more])
            right = np.r_[right, more_right]
        raise SolverError(
            "The linear programs of this move do not converge. Give wider limits, or the plant "
            "units that are nearer to 1."
        )

    def _keep(self, rows: Array, duration: int) -> None:
        """Keep the active rows for the next duration, with some of the older ones."""
        rows[1] /= duration
        self.seeds = np.hstack([rows, self.seeds])[:, : 3 * KNOTS * len(self.units)]

    def _broken(self, signals: Array, bins: Array, duration: int) -> Array:
        """Return the worst row of each limit in each bin of time, if it is broken."""
        rows = []
        for number, limit in enumerate(self.limits):
            worst = np.array(limit.worst(signals))
            excess = worst[0]
            if isinstance(limit, Band):
                excess[:duration] = 0
            peaks = np.maximum.reduceat(excess, bins)
            at_peak = np.flatnonzero(excess == peaks.repeat(np.diff(bins, append=len(excess))))
            samples = at_peak[np.searchsorted(at_peak, bins[peaks > ROUNDING])]
            rows.append(np.vstack([np.full_like(samples, number), samples, worst[1:, samples]]))
        return np.hstack(rows)

    def _inequalities(
        self, rows: Array, step: Array, impulses: Array, basis: Array
    ) -> tuple[Array, Array]:
        """Return the matrix on the coefficients and on s, and the right side."""
        samples, *pair = rows[1:4].astype(int)
        bound, headroom, sizes = rows[4:].copy()
        derivatives, length, count = basis.shape
        units = self.units
        lags = samples[:, None] - np.arange(length)
        effects = np.zeros((len(samples), impulses.shape[2], length))
        for sign, signals in zip((1, -1), pair, strict=True):
            at = np.flatnonzero(signals >= 0)
            gains, signals = np.divmod(signals[at], self.move.size)
            taken = impulses[gains[:, None], signals[:, None], :, lags[at].clip(0)]
            effects[at] += sign * taken.mT * (lags[at, None] >= 0)
            bound[at] -= sign * step[gains, signals, samples[at]]
        effects = effects.reshape(len(samples), len(units), derivatives * length)
        matrix = effects @ basis.reshape(-1, count) * units[:, None]
        matrix = np.c_[matrix.reshape(len(samples), len(units) * count), -headroom]
        return matrix / sizes[:, None], bound / sizes

    def _solved(
        self, matrix: Array, right: Array, count: int, smooth: bool
    ) -> tuple[Array, float, Array]:
        """Return the coefficients by output, s, and each row's Lagrange multiplier.

        A `smooth` solution has the least sum of the coefficients' second differences.
        """
        move = self.move
        outputs = len(self.units)
        size = matrix.shape[1]
        bounds = np.repeat(self.span.T[:, None], count, axis=1)
        if move.derivatives > 1:  # they are zero at the end, and at a start from rest
            bounds[:, -DEGREE:] = 0
            if move.from_rest:
                bounds[:, :DEGREE] = -(move.target / self.units)[:, None, None]
        least = -1.0
        bends = np.zeros((0, size))
        if smooth:  # two more zeros let the reference run smoothly into the target
            differences = np.kron(np.eye(outputs), np.diff(np.eye(count + 2, count), 2, axis=0))
            least = -2 * MARGIN
            bends = np.pad(differences, [(0, 0), (0, 1)])
        # Each bend is the difference of two further variables, which are not negative.
        identity = np.eye(len(bends))
        further = 2 * len(bends)
        result = linprog(
            np.r_[np.zeros(size - 1), 1, np.full(further, MARGIN / count)],
            np.pad(matrix, [(0, 0), (0, further)]),
            right,
            np.hstack([bends, identity, -identity]),
            np.zeros(len(bends)),
            np.vstack([*bounds, [least, np.inf], np.full((further, 2), [0, np.inf])]),
            method="highs-ds",
            options={"presolve": False, "primal_feasibility_tolerance": ROUNDING / 10},
        )
        if result.status:  # a limit without headroom cannot be kept
            return np.zeros((outputs, count)), np.inf, np.maximum(-right, 0) * (matrix[:, -1] == 0)
        solution = result.x[:size]
        return solution[:-1].reshape(outputs, count), solution[-1], -result.ineqlin.marginals


def _splines(length: int, derivatives: int, period: float) -> tuple[Array, Array]:
    """Return the knots in samples, and the basis by derivative, sample and coefficient."""
    if derivatives == 1 and length <= KNOTS:
        return np.arange(length + 1), np.eye(length)[None]
    even = np.linspace(0, 1, KNOTS + 1)
    knots = np.unique(np.round(length * (even - CROWDING * np.sin(2 * np.pi * even) / (2 * np.pi))))
    splines = BSpline(np.pad(knots, DEGREE, "edge"), np.eye(len(knots) + DEGREE - 1), DEGREE)
    return knots, np.array([splines(np.arange(length), k) / period**k for k in range(derivatives)])
