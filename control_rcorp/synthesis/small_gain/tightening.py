"""Certifies given gains: proves the best rate and the lowest peak that they have.

The cases that the constants name are in benchmarks/engine.py.
"""

from typing import NamedTuple

import numpy as np

from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.bisection import bisect
from control_rcorp.numerics.contraction import Channel, NormBound
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.synthesis.small_gain.hinfinity import SLACK

# Shares of the way from the estimated peak to its limit, tried in turn. The first alone fails in
# `given`, and the second alone loosens the amplification of `published` 1.8 times.
PEAK_SHARES = (SLACK, 0.5)
MOST_EXCESS = 2.0  # that limit is at most this many estimates, so that it is finite
LEAST_PEAK = 1e-3  # keeps the margin of a loop with no output above rounding
MARGIN_SHARE = 0.25  # of the rate's slack; test_certify's slow loops fail at 0.001
RATIO = 1.05  # the factor within which a rate is proved by default


class Certified(NamedTuple):
    """What was proved for a stack of closed loops."""

    rate: NormBound  # α is NaN where no rate was proved
    peak: NormBound  # on the unit circle; γ is NaN where no allowed peak was proved
    margin: Array  # the smaller of the two, and positive exactly where both bounds hold


@guarded
def certify(
    channel: Channel,
    peak: Array,
    loop_peak: Array,
    known: NormBound | None = None,
    *,
    growth: float = 0.0,
    ratio: float = RATIO,
) -> Certified:
    """Prove the lowest peak within `peak`, and the smallest α that keeps ‖T‖ under `loop_peak`.

    Both bounds may be infinite, and the rate 1 - α is found to within the factor `ratio`. Two
    hints save work. `known` is a bound in the channel's units, which is checked before it is
    believed. `growth` is the modulus of a point where T = I, such as a mode of the leader.
    """
    if known is None:
        guide = contraction.rough_guide(channel)
        holds = np.zeros(len(peak), bool)
    else:
        guide = known.copy()
        holds = (known.alpha < 1) & np.isfinite(known.gamma) & (known.margin(channel) > 0)
        if (k := np.flatnonzero(~holds)).size:
            guide.put(k, contraction.rough_guide(channel.take(k), known.L[k]))
    moved = channel.in_basis(guide.L)
    estimate = np.maximum(contraction.peak_estimate(moved), LEAST_PEAK)
    floor = np.maximum(stacks.radius(moved.A), growth / loop_peak)

    gives_peak = holds & (guide.gamma <= peak)
    top = _lowest_peak(channel, guide, estimate, np.where(gives_peak, guide.gamma, peak))
    kept = gives_peak & np.isnan(top.gamma)
    top.L[kept], top.gamma[kept] = guide.L[kept], guide.gamma[kept]
    holds &= guide.gamma <= loop_peak
    rate = _best_rate(channel, guide, holds, estimate, loop_peak, floor, ratio)
    return Certified(rate, top, np.minimum(rate.margin(channel), top.margin(channel)))


@guarded
def certify_peak(channel: Channel, wanted: float) -> NormBound:
    """Prove the lowest peak alone, with more care where it is close to a `wanted` bound."""
    guide = contraction.rough_guide(channel)
    estimate = np.maximum(contraction.peak_estimate(channel.in_basis(guide.L)), LEAST_PEAK)
    allowed = np.where(estimate < wanted, wanted, np.inf)
    return _lowest_peak(channel, guide, estimate, allowed)


def _lowest_peak(channel: Channel, guide: NormBound, estimate: Array, allowed: Array) -> NormBound:
    limit = np.minimum(allowed, MOST_EXCESS * estimate)
    gammas = (estimate + share * (limit - estimate) for share in PEAK_SHARES)
    return contraction.first_peak(channel, guide, estimate, gammas)


def _best_rate(
    channel: Channel,
    guide: NormBound,
    holds: Array,
    estimate: Array,
    gamma: Array,
    floor: Array,
    ratio: float,
) -> NormBound:
    best = guide._replace(alpha=np.where(holds, guide.alpha, np.nan)).copy()
    slack = min(SLACK, ratio - 1)  # keeps the proof off the poles

    def proved(which: Array, rate: Array) -> Array:
        part = channel.take(which)
        bound = gamma[which]
        circle, shrink = contraction.inside(rate, bound, MARGIN_SHARE * slack)
        trial = contraction.bounded_real(
            part, guide.take(which), 1 - rate, bound, circle, shrink * bound
        )
        passed = trial.margin(part) > 0
        best.put(which[passed], trial.take(passed))
        return passed

    top = (1 - floor) * (1 - slack)
    # Where nothing holds yet, start so far below a safe rate that the bisection must try one.
    safe = contraction.safe_depth(guide, estimate, np.minimum(gamma, MOST_EXCESS * estimate))
    good = np.where(holds, 1 - guide.alpha, np.minimum(safe / 2, top) / ratio**2)
    # Outside cycles the bound can sit right next to the agent's own poles.
    alone = np.flatnonzero(np.isinf(gamma) & (top > good))
    reached = alone[proved(alone, top[alone])] if alone.size else alone
    good[reached] = top[reached]
    bisect(proved, np.where((good > 0) & (top > good), good, np.nan), top, ratio)
    return best
