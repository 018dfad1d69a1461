"""Proofs that a system is stable, decays at a rate, and has a small gain.

Each proof is a basis L in which the system is a contraction:

    ‖[L⁻¹AL / α,  L⁻¹B / (αγ);  CL,  0]‖₂ < 1.

Then ρ(A) < α, and C(zI - A)⁻¹B has a norm below γ wherever |z| ≥ α. The Lyapunov matrix is
P = LLᵀ. Checking with L in place of P halves the digits lost to its conditioning. The cases
that the constants name are in benchmarks/engine.py.
"""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg
import slycot
from slycot.exceptions import SlycotError, SlycotWarning

from control_rcorp.numerics import stacks
from control_rcorp.numerics.fallback import first_success_each
from control_rcorp.numerics.riccati import riccati, stein
from control_rcorp.numerics.stacks import each
from control_rcorp.support.types import Array

EPS = float(np.finfo(float).eps)
TINY = 1e-100  # stands in for a zero gain, and can still be squared
MOST_ENTRIES = 2_000_000  # of the matrices zI - A that are in memory at once
ESTIMATE_TOLERANCE = 1e-8  # SLICOT's; far below any margin that a proof is given
RIDGE = 1e-13  # above rounding, so that a nearly singular matrix has a factor and an inverse
# Weight on states that w barely moves: at 1 test_certify's slow loops fail, at 1e-12 `given` does.
REACH_RIDGE = 1e-5
# Spare gain spent on conditioning; under 0.4 is safe in theory. `given` fails at 0 and at 30.
PAD = 0.3


class Channel(NamedTuple):
    """A stack of systems x⁺ = Ax + Bw, y = Cx."""

    A: Array
    B: Array
    C: Array

    def take(self, which: Array | int) -> "Channel":
        """Return some of the systems."""
        return Channel(*(X[which] for X in self))

    def in_basis(self, L: Array) -> "Channel":
        """Return the systems in the states L⁻¹x."""
        L_inverse = basis_inverse(L)
        return Channel(L_inverse @ self.A @ L, L_inverse @ self.B, self.C @ L)

    def response(self, z: Array) -> Array:
        """Return one system's transfer matrix at each point, or NaN on a pole."""
        pieces = np.array_split(z, min(len(z), 1 + self.A.size * len(z) // MOST_ENTRIES))
        pencils = (each(piece) * np.eye(len(self.A)) - self.A for piece in pieces)
        return np.concatenate([self.C @ stacks.solve(X, self.B + 0j) for X in pencils])


class NormBound(NamedTuple):
    """A stack of bases L, each meant to prove that T has a norm below γ for |z| ≥ α."""

    L: Array
    alpha: Array
    gamma: Array

    def take(self, which: Array | int) -> "NormBound":
        """Return part of the stack."""
        return NormBound(*(X[which] for X in self))

    def put(self, which: Array, other: "NormBound") -> None:
        """Overwrite part of the stack."""
        for mine, theirs in zip(self, other, strict=True):
            mine[which] = theirs

    def copy(self) -> "NormBound":
        """Return bounds that can be overwritten without touching these."""
        return NormBound(*(np.array(X, float) for X in self))

    def margin(self, channel: Channel) -> Array:
        """Check the bounds in NumPy. Only a positive margin is a proof."""
        return margin(channel, *self)


def basis_inverse(L: Array) -> Array:
    """Invert a basis, with pivots that do not depend on the units of the states."""
    size = np.linalg.norm(L, axis=-1)
    return stacks.inverse(L / size[..., None]) / size[..., None, :]


def basis_of(X: Array) -> Array:
    """Return the basis in which the quadratic form X becomes I."""
    return stacks.inverse(stacks.cholesky(X))


def rounding(A: Array, L: Array) -> Array:
    """Estimate the rounding error in the norm of L⁻¹AL."""
    spread = np.abs(basis_inverse(L)) @ (np.abs(A) + np.eye(A.shape[-1])) @ np.abs(L)
    return 4 * EPS * np.linalg.matrix_norm(spread)


def contraction_matrix(channel: Channel, alpha: Array, gamma: Array) -> Array:
    """Return the matrix whose norm must be below 1. An infinite γ tests the rate alone."""
    A, B, C = channel
    C = np.where(each(np.isinf(gamma)), 0, C)
    return stacks.block([[A / each(alpha), B / each(alpha * gamma)], [C, None]])


def margin(channel: Channel, L: Array, alpha: Array, gamma: Array) -> Array:
    """Return how far below 1 the norm is, beyond rounding. Only a positive margin is a proof."""
    size = stacks.norm(contraction_matrix(channel.in_basis(L), alpha, gamma))
    return np.nan_to_num(1 - size - rounding(channel.A, L) / alpha, nan=-np.inf)


def balancing_basis(A: Array) -> Array:
    """Return diagonal bases that even out the rows and columns of a stack."""
    scales = np.ones(A.shape[:-1])
    if A.shape[-1]:
        for k in np.flatnonzero(stacks.finite(A)):
            # LAPACK stops early on a matrix near I unless the diagonal is taken out.
            scales[k] = scipy.linalg.lapack.dgebal(A[k] - np.diag(np.diag(A[k])), scale=1)[3]
    return stacks.from_diagonal(scales)


def decay_basis(A: Array, alpha: Array, L: Array) -> Array:
    """Look for a basis in which ‖A‖ < α, starting from L. A second pass corrects its rounding."""
    return _stein_basis(A, alpha, _stein_basis(A, alpha, L, RIDGE), 0)


def _stein_basis(A: Array, alpha: Array, L: Array, ridge: float) -> Array:
    identity = np.eye(A.shape[-1])
    X = stein(basis_inverse(L) @ A @ L / each(alpha), identity)
    return L @ basis_of(X + ridge * X * identity)


def peak_estimate(channel: Channel) -> Array:
    """Return SLICOT's value of each H∞ norm. It is an estimate, not a proof."""
    n = channel.A.shape[-1]
    m = channel.B.shape[-1]
    p = channel.C.shape[-2]
    peaks = np.full(len(channel.A), np.nan if n else 0.0)
    usable = stacks.finite(channel.A) & stacks.finite(channel.B) & stacks.finite(channel.C)
    identity = np.eye(n)
    D = np.zeros((p, m))
    with warnings.catch_warnings(action="ignore", category=SlycotWarning):
        for k in np.flatnonzero(usable & (n > 0)):
            A, B, C = (X[k].copy() for X in channel)
            with suppress(SlycotError):
                peaks[k] = slycot.ab13dd(
                    "D", "I", "N", "Z", n, m, p, A, identity, B, C, D, ESTIMATE_TOLERANCE
                )[0]
    return peaks


def rough_guide(channel: Channel, L: Array | None = None) -> NormBound:
    """Return a guide for `bounded_real`, NaN where A is not stable. L may hint at the units.

    Its circle lies halfway to the slowest pole and its γ is an estimate there. In its basis w
    moves all states about equally, so that one state weight suits slow and fast modes alike.
    """
    balanced = balancing_basis(channel.A)
    L = balanced if L is None else np.where(each(stacks.finite(L)), L, balanced)
    radius = stacks.radius(channel.in_basis(L).A)
    alpha = np.where(radius < 1, (1 + radius) / 2, np.nan)
    L = _stein_basis(channel.A, alpha, L, RIDGE)
    A, B, C = channel.in_basis(L)
    A = A / each(alpha)
    B = B / each(alpha)
    gamma = np.maximum(peak_estimate(Channel(A, B, C)), TINY)
    ridge = REACH_RIDGE * (np.linalg.matrix_norm(B) + TINY) ** 2
    gramian = stein(A.mT, B @ B.mT + each(ridge) * np.eye(A.shape[-1]))
    return NormBound(L @ stacks.cholesky(gramian).mT / each(gamma), alpha, gamma)


def inside(rate: Array, gamma: Array, slack: float) -> tuple[Array, Array]:
    """Return a circle inside 1 - rate and a factor on γ, which take `slack` of rate and γ - 1."""
    return 1 - rate * (1 + slack * (1 - rate)), 1 - slack * (1 - 1 / gamma)


def bounded_real(
    channel: Channel, guide: NormBound, alpha: Array, gamma: Array, circle: Array, level: Array
) -> NormBound:
    """Build the bound (α, γ) from a stricter guess: that ‖T‖ ≤ level < γ on |z| = circle < α.

    The bounded-real Riccati equation is solved between the two. The smaller circle gives the
    bound its margin along the states, and the lower level along w and y. Check it with `margin`.

    The guide need not be true, but ‖[A / α, B / (αγ)]‖ ≤ 1 should hold for its own α, γ and basis.
    That bounds how far w moves the states, and so how much weight on them the level allows.
    """
    rate_only = np.isinf(gamma)
    spare = np.where(rate_only, 1, np.sqrt(level / gamma))
    A, B, C = channel.in_basis(guide.L)
    # Without a weight on every state, the solution is singular along those that y does not see.
    # Each is weighted by its decay in one step, so that fast ones get more than slow ones.
    pad = np.where(rate_only, 1, PAD * (1 - spare) * (gamma / guide.gamma) ** 2)
    Q = np.where(each(rate_only), 0, C.mT @ C) + each(pad) * (np.eye(A.shape[-1]) - A.mT @ A)
    A = A / each(circle)
    B = B / each(circle * gamma * spare)
    X = riccati(A, B, Q, -np.eye(B.shape[-1]), np.zeros_like(B), np.zeros_like(A), 1 - spare)
    return NormBound(guide.L @ basis_of(X) * each(np.sqrt(spare)), alpha, gamma)


def safe_depth(guide: NormBound, peak: Array, level: Array) -> Array:
    """Return how far inside the unit circle ‖T‖ stays under `level`, if it is `peak` on it.

    By Hadamard's three circles, log ‖T‖ lies below its chord to the guide's circle. The depth
    stops halfway there, where the guide still bounds the states.
    """
    rise = np.log(level / peak)
    share = rise / np.maximum(np.log(guide.gamma / peak), 2 * np.abs(rise))
    return -np.expm1(share * np.log(guide.alpha))


def first_peak(
    channel: Channel, guide: NormBound, peak: Array, gammas: Iterable[Array]
) -> NormBound:
    """Prove the first of `gammas` that can be proved on the unit circle, or give γ = NaN.

    `peak` is an estimate, and values of γ below it are passed over.
    """
    ones = np.ones(len(peak))
    best = NormBound(guide.L.copy(), ones, np.nan * ones)

    def proved(which: Array, gamma: Array) -> Array:
        if (k := which[peak[which] < gamma[which]]).size:
            part = channel.take(k)
            near = guide.take(k)
            level = np.sqrt(peak * gamma)[k]
            circle = 1 - safe_depth(near, peak[k], level)
            trial = bounded_real(part, near, ones[k], gamma[k], circle, level)
            holds = trial.margin(part) > 0
            best.put(k[holds], trial.take(holds))
        return ~np.isnan(best.gamma[which])

    first_success_each(proved, gammas, np.arange(len(peak)))
    return best


def peak_bound(channel: Channel, excesses: Sequence[float] = (0.005, 0.1, 1, 10)) -> Array:
    """Return a proved bound on each H∞ norm, or infinity. `excesses` are tried in turn."""
    guide = rough_guide(channel)
    peak = np.maximum(peak_estimate(channel.in_basis(guide.L)), TINY)
    gamma = first_peak(channel, guide, peak, (peak * (1 + excess) for excess in excesses)).gamma
    return np.where(np.isnan(gamma), np.inf, gamma)
