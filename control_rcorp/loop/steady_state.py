"""The steady state behind the leader, and the range of the steady controls over all time.

The peaks of sines with incommensurate frequencies come arbitrarily close, so their ranges add.
Harmonics keep their phases, and are scanned over their common period.
"""

from fractions import Fraction
from math import lcm
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_rcorp.model.leader import Leader
from control_rcorp.numerics.modes import LASTING
from control_rcorp.numerics.sparse import shifted_solve
from control_rcorp.support.types import Array, Sparse

MOST_CYCLES = 64  # in a common period; past this, adding the ranges errs by under a part in 800
MOST_PERIOD = 4096  # samples; a longer period is as good as continuous
SCAN = 256  # points to a cycle, which miss a peak by under a part in 10,000
ROUNDING = 1e-7  # a growing part of a control that cancels this well is not there


class Spectrum(NamedTuple):
    """The tracked part of v, as the real part of Σ amplitude · root^k, and what grows."""

    roots: Array
    amplitudes: Array  # with a column for each root
    growing: Array  # with a column for each direction in which v grows
    periodic: list[tuple[Array, Array]]  # lasting roots with a common period, and their powers

    @classmethod
    def of(cls, leader: Leader) -> "Spectrum":
        """Split the leader's motion from v0."""
        roots = []
        amplitudes = []
        growing = [np.zeros(len(leader.A0))]
        for mode in leader.lasting:
            V, _, W = LastingPart.of(leader, mode.value)
            part = V @ W @ leader.v0 * (2 if mode.value.imag else 1)
            if abs(mode.value) > 1 + LASTING:
                growing.append(part)
            else:
                roots.append(mode.value)
                amplitudes.append(part)
            for _ in range(1, mode.power):
                part = leader.A0 @ part - mode.value * part
                growing.append(part)
        values = np.array(roots, complex)
        columns = np.reshape(amplitudes, (-1, len(leader.A0))).T
        return cls(values, columns, np.transpose(growing), _periodic(values))

    @property
    def longest_beat(self) -> float:
        """The samples in the longest period of a mode, or of the beat between two."""
        gaps = np.diff(np.unique(np.r_[0, np.angle(self.roots)]))
        return float(2 * np.pi / gaps.min(initial=np.inf))

    def grows(self, gain: Array, uncancelled: Array) -> bool:
        """Tell whether a row of `gain` · v grows. `uncancelled` holds the sizes of its terms."""
        floor = ROUNDING * uncancelled @ np.abs(self.growing)
        return bool((np.abs(gain @ self.growing) > floor).any())

    def lasting_range(self, gain: Array) -> tuple[Array, Array]:
        """Return the least and the most that the modes which never decay give to `gain` · v."""
        amplitudes = gain @ self.amplitudes
        low, high = np.zeros((2, len(gain)))
        for which, powers in self.periodic:
            pieces = np.array_split(powers, 1 + powers.shape[1] // SCAN, axis=1)
            ends = [(X.min(1), X.max(1)) for X in ((amplitudes[:, which] @ P).real for P in pieces)]
            low = low + np.min(ends, axis=(0, 1))
            high = high + np.max(ends, axis=(0, 1))
        scanned = [k for which, _ in self.periodic for k in which]
        single = np.setdiff1d(np.flatnonzero(np.abs(self.roots) >= 1 - LASTING), scanned)
        size = np.abs(amplitudes[:, single]).sum(axis=1)
        return low - size, high + size

    def decaying_size(self, gain: Array, sample: int) -> Array:
        """Bound what the other tracked modes add, from this sample on."""
        moduli = np.abs(self.roots)
        return np.abs(gain @ self.amplitudes) @ np.where(moduli < 1 - LASTING, moduli**sample, 0)


def _periodic(roots: Array) -> list[tuple[Array, Array]]:
    """Return the roots that repeat after whole samples, and then each family of harmonics."""
    angles = np.angle(roots)
    waiting = [k for k in np.argsort(angles) if abs(roots[k]) >= 1 - LASTING]
    which, period = _commensurate(angles, waiting, 2 * np.pi, MOST_PERIOD)
    families = [(which, np.arange(period))]
    while waiting := [k for k in waiting if k not in which]:
        which, cycles = _commensurate(angles, waiting, base := angles[waiting[0]], MOST_CYCLES)
        points = round(SCAN * cycles * angles[which].max() / base)
        if len(which) > 1:
            families.append((which, np.linspace(0, 2 * np.pi * cycles / base, points)))
    return [(which, np.exp(1j * np.outer(angles[which], times))) for which, times in families]


def _commensurate(angles: Array, among: list[int], base: float, most: int) -> tuple[Array, int]:
    """Return those angles that share a period with `base`, and its cycles in that period."""
    which: list[int] = []
    cycles = 1
    for k in among:
        ratio = Fraction(angles[k] / base).limit_denominator(most)
        longer = lcm(cycles, ratio.denominator)
        if (
            abs(ratio * base - angles[k]) <= 1e-12 * angles[k]
            and longer * max(1, float(ratio)) <= most
        ):
            which = [*which, k]
            cycles = longer
    return np.array(which, int), cycles


class LastingPart(NamedTuple):
    """A0 without the modes that are not tracked, as V S W with a triangular S."""

    V: Array
    S: Array
    W: Array

    @classmethod
    def of(cls, leader: Leader, only: complex | None = None) -> "LastingPart":
        """Split the leader's matrix. With `only`, keep one eigenvalue, without its conjugate."""
        roots = {z: mode for mode in leader.modes for z in (mode.value.conjugate(), mode.value)}

        def lasts(value: complex) -> bool:
            root = min(roots, key=lambda z: abs(z - value))
            return roots[root] in leader.lasting if only is None else root == only

        T, U, k = scipy.linalg.schur(leader.A0, output="complex", sort=lasts)
        W = U.conj().T[:k]
        if 0 < k < len(T):
            W = W + scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:]) @ U.conj().T[k:]
        return cls(U[:, :k], T[:k, :k], W)

    @property
    def projection(self) -> Array:
        """The matrix that keeps the lasting part of v."""
        return (self.V @ self.W).real

    def steady_state(self, A: Array | Sparse, B: Array) -> Array:
        """Solve X A0 = A X + B on the lasting modes."""
        B = B @ self.V
        X = np.zeros(B.shape, complex)
        for k, mode in enumerate(np.diag(self.S)):
            X[:, [k]] = shifted_solve(mode, A, B[:, [k]] - X @ self.S[:, [k]])
        return (X @ self.W).real
