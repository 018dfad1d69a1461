"""Turns trial gains into checked ones, with the best rate and peak that can be proved."""

from typing import NamedTuple

import numpy as np

from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.support.types import Array

ROOM = 0.02  # of the distance to the limit, left between an estimate and its proof


class Claim(NamedTuple):
    """A stack of bases L, each meant to prove that T has a norm below γ for |z| ≥ α."""

    L: Array
    alpha: Array
    gamma: Array

    def take(self, which: Array | int) -> "Claim":
        """Return part of the stack."""
        return Claim(*(X[which] for X in self))

    def put(self, which: Array, other: "Claim") -> None:
        """Overwrite part of the stack."""
        for mine, theirs in zip(self, other, strict=True):
            mine[which] = theirs

    def margin(self, channel: Channel) -> Array:
        """Check the claims in NumPy. Only a positive margin is a proof."""
        return contraction.margin(channel, *self)


def lowest_peak(channel: Channel, known: Claim, allowed: Array) -> Claim:
    """Prove the peak on the unit circle. It is NaN where that is not within `allowed`."""
    holds = (known.gamma <= allowed) & (known.margin(channel) > 0)
    best = Claim(known.L.copy(), np.ones(len(holds)), np.where(holds, known.gamma, np.nan))
    estimate = np.maximum(contraction.peak_estimate(channel.in_basis(known.L)), 1e-3)
    limit = np.fmin(np.minimum(allowed, 2 * estimate), best.gamma)
    waiting = np.flatnonzero(estimate < limit)
    # A slightly smaller circle gives the proof a margin along the slowest modes. The peak grows
    # as the circle shrinks, at a pace that is known only where the claim holds.
    depth = (1 - known.alpha) * np.where(holds, 1, 1 - estimate / limit)
    for room, share in ((ROOM, 0.2), (0.5, 0.2), (0.8, 1e-3)):
        if not waiting.size:
            break
        part, low = channel.take(waiting), estimate[waiting]
        gamma, alpha = low + room * (limit[waiting] - low), np.ones(len(waiting))
        inner = np.sqrt(low * gamma)
        pad = 0.3 * (1 - low / inner) * _state_share(part, known.take(waiting), gamma)
        circle = 1 - share * room * depth[waiting]
        L = contraction.gain_basis(part, known.L[waiting], circle, inner, pad)
        trial = Claim(L * stacks.each(np.sqrt(inner / gamma)), alpha, gamma)
        proved = trial.margin(part) > 0
        best.put(waiting[proved], trial.take(proved))
        waiting = waiting[~proved]
    return best


def _state_share(channel: Channel, known: Claim, gamma: Array) -> Array:
    """Return a state weight, in the known basis, under which w moves the states by at most γ."""
    gap = 1 - known.alpha
    B_size = np.linalg.norm(channel.in_basis(known.L).B, axis=(-2, -1)) + 1e-100
    return np.maximum((gamma * gap / B_size) ** 2, gap * (gamma / known.gamma) ** 2)


def best_rate(channel: Channel, known: Claim, gamma: Array, growth: float, ratio: float) -> Claim:
    """Prove the smallest α, to within `ratio` in 1 - α, at which the peak stays under `gamma`."""
    holds = (known.gamma <= gamma) & (known.margin(channel) > 0)
    best = Claim(known.L.copy(), np.where(holds, known.alpha, np.nan), known.gamma.copy())
    floor = np.maximum(stacks.radius(channel.in_basis(known.L).A), growth / gamma)

    def proved(which: Array, rate: Array) -> Array:
        part, alpha, bound = channel.take(which), 1 - rate, gamma[which]
        room = min(ROOM, ratio - 1) / 4
        shrink = 1 - room * (1 - 1 / bound)
        share = np.where(np.isinf(bound), 1, _state_share(part, known.take(which), bound))
        circle, pad = 1 - rate * (1 + room * alpha), room * (1 - 1 / bound) * share
        L = contraction.gain_basis(part, known.L[which], circle, bound * shrink, pad)
        trial = Claim(L * stacks.each(np.sqrt(shrink)), alpha, bound)
        passed = trial.margin(part) > 0
        best.put(which[passed], trial.take(passed))
        return passed

    top = (1 - floor) * (1 - np.minimum(ROOM, ratio - 1))
    good = np.where(holds, 1 - known.alpha, 1e-3 * top)
    # Outside cycles the bound can sit right next to the agent's own poles.
    alone = np.flatnonzero(np.isinf(gamma) & (top > good))
    reached = alone[proved(alone, top[alone])] if alone.size else alone
    good[reached] = top[reached]
    stacks.bisect(proved, np.where(top > good, good, np.nan), top, ratio)
    return best
