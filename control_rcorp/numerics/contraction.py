"""Proofs that a system is stable, decays at a rate, and has a small gain.

Each proof is a basis L in which the system is a contraction:

    ‖[L⁻¹AL / α,  L⁻¹B / (αγ);  CL,  0]‖₂ < 1.

Then ρ(A) < α, and C(zI - A)⁻¹B has a norm below γ wherever |z| ≥ α. The Lyapunov matrix is
P = LLᵀ. Checking with L in place of P halves the digits lost to its conditioning.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import slycot

from control_rcorp.numerics import stacks
from control_rcorp.numerics.riccati import riccati, stein
from control_rcorp.numerics.stacks import each
from control_rcorp.support.types import Array

EPS = float(np.finfo(float).eps)


class Channel(NamedTuple):
    """A stack of systems x⁺ = Ax + Bw, y = Cx."""

    A: Array
    B: Array
    C: Array

    @classmethod
    def stack(cls, channels: Sequence["Channel"]) -> "Channel":
        """Stack systems of one shape."""
        return cls(*(np.stack(parts) for parts in zip(*channels, strict=True)))

    def take(self, which: Array) -> "Channel":
        """Return some of the systems."""
        return Channel(*(X[which] for X in self))

    def in_basis(self, L: Array) -> "Channel":
        """Return the systems in the states L⁻¹x."""
        L_inverse = basis_inverse(L)
        return Channel(L_inverse @ self.A @ L, L_inverse @ self.B, self.C @ L)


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
    return np.asarray(4 * EPS * np.linalg.norm(spread, axis=(-2, -1)))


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
    """Look for a basis in which ‖A‖ < α, starting from L. The second pass mends the first."""
    identity = np.eye(A.shape[-1])
    for ridge in (1e-13, 0):
        X = stein(basis_inverse(L) @ A @ L / each(alpha), identity)
        L = L @ basis_of(X + ridge * X * identity)
    return L


def gain_basis(channel: Channel, L: Array, alpha: Array, gamma: Array, pad: Array) -> Array:
    """Look for a proof of (α, γ) by the bounded-real Riccati equation.

    L is a basis that roughly fits. There, `pad` is the extra state weight that gives the proof
    its margin; it must be small enough to leave the gain under γ.
    """
    A, B, C = channel.in_basis(L)
    A, B, C = A / each(alpha), B / each(alpha * gamma), np.where(each(np.isinf(gamma)), 0, C)
    Q = C.mT @ C + each(pad) * np.eye(A.shape[-1])
    return L @ basis_of(riccati(A, B, Q, -np.eye(B.shape[-1]), np.zeros_like(B), np.zeros_like(A)))


def peak_estimate(channel: Channel) -> Array:
    """Return SLICOT's value of each peak gain on the unit circle. It is a guess, not a proof."""
    n, m, p = channel.A.shape[-1], channel.B.shape[-1], channel.C.shape[-2]
    peaks = np.full(len(channel.A), np.nan if n else 0.0)
    usable = stacks.finite(channel.A) & stacks.finite(channel.B) & stacks.finite(channel.C)
    identity, D = np.eye(n), np.zeros((p, m))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", slycot.exceptions.SlycotWarning)
        for k in np.flatnonzero(usable & (n > 0)):
            A, B, C = (X[k].copy() for X in channel)
            try:
                peaks[k] = slycot.ab13dd("D", "I", "N", "Z", n, m, p, A, identity, B, C, D, 1e-8)[0]
            except slycot.exceptions.SlycotError:
                continue
    return peaks


def peak_bound(channel: Channel, rooms: Sequence[float] = (0.005, 0.1, 1, 10)) -> Array:
    """Return a proved bound on each peak gain, or infinity. `rooms` are the excesses to try."""
    ones = np.ones(len(channel.A))
    gap = 1 - stacks.radius(channel.A)
    L = decay_basis(channel.A, 1 - gap / 2, balancing_basis(channel.A))
    moved = channel.in_basis(L)
    # The peak on a slightly smaller circle leaves the proof a margin along the slowest modes.
    bounds, reach = np.full(len(ones), np.inf), stacks.norm(moved.B) / gap * 2 + 1e-100
    for room in rooms:
        which = np.flatnonzero(np.isinf(bounds))
        if not which.size:
            break
        part, (A, B, C) = channel.take(which), moved.take(which)
        alpha = 1 - gap[which] * min(room, 1) / 4
        peak = np.maximum(peak_estimate(Channel(A / each(alpha), B / each(alpha), C)), 1e-100)
        inner, gamma = peak * (1 + room / 2), peak * (1 + room)
        pad = 0.1 * min(room, 1) * (peak / reach[which]) ** 2
        basis = gain_basis(part, L[which], alpha, inner, pad) * each(np.sqrt(inner / gamma))
        bounds[which] = np.where(margin(part, basis, ones[which], gamma) > 0, gamma, np.inf)
    return bounds
