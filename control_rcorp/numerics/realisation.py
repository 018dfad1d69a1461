"""From a transfer matrix to a state-space model with the same response.

Each entry is realised exactly. A state is then dropped only if the rounding of the coefficients
could have made it, and only if the response stays the same without it.
"""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import slycot
from scipy.ndimage import maximum_filter1d
from slycot.exceptions import SlycotError

from control_rcorp.numerics import stacks
from control_rcorp.numerics.contraction import EPS, Channel
from control_rcorp.numerics.rational import RationalFunction
from control_rcorp.support.types import Array

TOLERANCE = 1e-4  # of an entry's response, at every frequency
ARITHMETIC = 1e-6  # of the largest entry; it gives a size to an entry that is zero
ROUNDINGS = 30  # coefficients from a conversion are off by up to this many of their last digit
# The entries of a high-order matrix share poles that each has rounded differently, so no one model
# fits them all. There an entry under this share of the largest is judged against that share.
SMALL_ENTRY = 1e-3
BESIDE = 1e-5  # nearer than this to a pole on the circle, the last digit of A decides the response
# How far outside the poles a model is looked at. From afar close poles merge, and from near by the
# rounding of the coefficients hides them.
DISTANCES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
ANGLES = np.r_[0, np.geomspace(1e-7, np.pi, 90)]  # at which a model is compared with its entries


class Realisation(NamedTuple):
    """x⁺ = Ax + Bu and y = Cx + Du."""

    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, z: Array) -> Array:
        """Return the transfer matrix at each point, or NaN on a pole."""
        return Channel(*self[:3]).response(z) + self.D


class TransferMatrix:
    """A row of entries for each output."""

    def __init__(self, entries: Sequence[Sequence[RationalFunction]]) -> None:
        self.entries = [entry for row in entries for entry in row]
        self.shape = len(entries), len(entries[0])
        self.poles = np.concatenate([entry.poles for entry in self.entries])
        self.high_order = any(entry.den.degree > 2 for entry in self.entries)
        self.circle = np.exp(1j * np.unique(np.r_[ANGLES, np.abs(np.angle(self.poles))]))
        self.values = self._each(lambda entry: entry(self.circle))
        typical = np.median(np.nan_to_num(np.abs(self.values)), axis=0)
        self.inputs = np.where(typical.any(axis=0), typical.max(axis=0), 1)
        outputs = np.where(typical.any(axis=1), (typical / self.inputs).max(axis=1), 1)
        self.outputs = outputs[:, None]

    def _each(self, function: Callable[[RationalFunction], Array]) -> Array:
        return np.stack(list(map(function, self.entries)), axis=-1).reshape(-1, *self.shape)

    def mismatch(self, model: Realisation) -> float:
        """Return the largest relative error of a model's entry on the unit circle."""
        units = self.outputs * self.inputs
        sizes = np.abs(self.values)
        reliable = self._reliable()
        # The neighbouring frequencies give a size to a zero on the circle.
        largest = maximum_filter1d(np.where(reliable, (sizes / units).max(axis=(1, 2)), 0), 3)
        sizes += (SMALL_ENTRY if self.high_order else ARITHMETIC) * units * stacks.each(largest)
        errors = np.nan_to_num(np.abs(model.response(self.circle) - self.values), nan=np.inf)
        floor = ROUNDINGS * self._each(lambda entry: entry.rounding(self.circle)[0])
        return float((errors / sizes)[(errors > floor) & stacks.each(reliable)].max(initial=0))

    def _reliable(self) -> Array:
        """Tell at which frequencies the coefficients determine the response: not beside a pole."""
        reliable = np.ones(len(self.circle), bool)
        for entry in (entry for entry in self.entries if entry.is_marginal):
            sure = ROUNDINGS * EPS * entry.den.size < TOLERANCE * np.abs(entry.den(self.circle))
            reliable &= sure & (np.abs(self.circle[:, None] - entry.poles).min(axis=1) > BESIDE)
        return reliable

    def realised(self) -> Realisation:
        """Return a model without spare states if one matches, or else the exact one."""
        exact = self._exact()
        smaller = self._reduced(exact) if self._may_have_spare_states() else ()
        return next((model for model in smaller if self.mismatch(model) <= TOLERANCE), exact)

    def _may_have_spare_states(self) -> bool:
        """Tell whether a pole is also its entry's zero, or another entry's pole.

        Simple lags that happen to be equal do no harm, and are left exact.
        """
        entries = [entry for entry in self.entries if entry.poles.size]
        for entry in entries:
            harmless = not (self.high_order or entry.is_marginal or np.abs(entry.poles).max() > 1)
            others = [] if harmless else [e.den for e in entries if e is not entry]
            if any(entry.den.shares_a_root(other, ROUNDINGS) for other in [entry.num, *others]):
                return True
        return False

    def _exact(self) -> Realisation:
        """Give each input a line of past values, and each denominator a block that taps it."""
        p, m = self.shape
        cells = [(*divmod(k, m), entry) for k, entry in enumerate(self.entries)]
        depths = [max(entry.delay for entry in self.entries[j::m]) for j in range(m)]
        blocks = {(j, e.delay, e.den.exact): e.den.degree for _, j, e in cells}
        *starts, n = itertools.accumulate([*depths, *blocks.values()], initial=0)
        taps = [[n + j, *range(starts[j], starts[j] + depths[j])] for j in range(m)]
        firsts = dict(zip(blocks, starts[m:], strict=True))
        S = np.zeros((n + p, n + m))
        for line in taps:
            S[line[1:], line[:-1]] = 1
        for i, j, entry in cells:
            direct, rest = entry.num.divided_by(entry.den)
            S[n + i, taps[j][entry.delay - direct.degree : entry.delay + 1]] = direct.about(0)
            if order := entry.den.degree:
                first = firsts[j, entry.delay, entry.den.exact]
                centre = entry.den.best_centre(self.circle)
                states = slice(first, first + order)
                den = entry.den.about(centre)[1:]
                # With this step between them, the states are all of one size.
                step = 2 ** np.round(
                    np.log2((np.abs(den) ** (1 / np.arange(1, order + 1))).max() or 1)
                )
                powers = step ** np.arange(1, order + 1)
                companion = np.vstack([-den / powers, np.eye(order - 1, order)])
                S[states, states] = centre * np.eye(order) + step * companion
                S[first, taps[j][entry.delay]] = step
                S[n + i, states] = (
                    np.r_[np.zeros(order - rest.degree - 1), rest.about(centre)] / powers
                )
        return Realisation(S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:])

    def _reduced(self, exact: Realisation) -> Iterator[Realisation]:
        """Yield balanced truncations that keep every state that is real, the clearest first."""
        views = []
        for distance in DISTANCES:
            radius = np.abs(self.poles).max(initial=1) + distance
            model, weights = self._balanced(exact, radius)
            views.append((model, weights / self._noise(radius)))
        n = max(int((weights > ROUNDINGS).sum()) for _, weights in views)
        views.sort(key=lambda view: -view[1][:n].min(initial=np.inf))
        for (A, B, C, D), _ in views:
            if len(exact.A) > n <= len(A):
                yield Realisation(A[:n, :n], B[:n], C[:, :n], D)

    def _noise(self, radius: float) -> float:
        """Return how far the coefficients' last digits can move the response on this circle."""
        noise = self._each(lambda entry: entry.rounding(radius * self.circle).sum(axis=0))
        return float((noise / self.outputs / self.inputs).max())

    def _balanced(self, model: Realisation, radius: float) -> tuple[Realisation, Array]:
        """Sort the states by their Hankel singular values, as seen from a circle of this radius."""
        n, m = model.B.shape
        p = len(model.C)
        scaled = (model.A / radius, model.B / self.inputs / radius, model.C / self.outputs)
        try:
            with warnings.catch_warnings(action="ignore"):  # that it kept fewer than n states
                _, A, B, C, weights = slycot.ab09ad("D", "B", "S", n, m, p, *scaled, nr=n)
        except SlycotError:
            return model, np.zeros(n)
        return Realisation(radius * A, radius * B * self.inputs, self.outputs * C, model.D), weights
