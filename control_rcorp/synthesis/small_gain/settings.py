"""Picks the rate, the peak and the effort weight of the H∞ design, for a stack of agents.

The cases that the constants name are in benchmarks/engine.py.
"""

import numpy as np

from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.bisection import bisect
from control_rcorp.numerics.fallback import first_success_each
from control_rcorp.support.types import Array
from control_rcorp.synthesis.small_gain.hinfinity import (
    SLACK,
    CandidateGain,
    WeightedPlant,
    with_weights,
)
from control_rcorp.synthesis.small_gain.plant import GeneralisedPlant
from control_rcorp.synthesis.specification import FINELY, ROUGHLY, balanced_rate

MODEST_PEAK = 1.5  # at 5, `chain-default` is 21% faster and amplifies up to twice as much
LOWERINGS, LOWER_BY = 4, 3.0  # of γ - 1, a solve each; at 0, `published` amplifies up to 45% more
KEPT_RATE = 0.8  # of the best, as γ is lowered; at 0.4, `published` gains are 3 times larger
BACK_OFF = 2.0  # from the largest feasible effort weight; at 1, `published` amplifies 7% more
STAGE, STAGES = 100.0, 5  # one effort weight serves a stage of rates; `zeros` needs three stages
MOST_RATE = 0.999  # the equation divides by α, so α stays off 0
PROBE_RATE = 0.03  # the effort for a faster goal is still read here, near the leader's modes


def balanced(plant: GeneralisedPlant, gamma: Array) -> CandidateGain:
    """Balance speed against effort."""
    return with_least_effort(*balanced_settings(plant, gamma))


def low_gain(plant: GeneralisedPlant, gamma: Array, radius: float) -> CandidateGain:
    """Spend little effort on a given radius."""
    rate = np.where(radius * gamma > plant.growth, 1 - radius, np.nan)
    weighted = with_weights(plant, np.minimum(rate, PROBE_RATE), gamma)
    return with_least_effort(weighted, rate, gamma)


def fastest(plant: GeneralisedPlant, gamma: Array, peak: Array) -> CandidateGain:
    """Spend any effort on the radius."""
    weighted, rate = best_rate(plant, gamma, FINELY, peak)
    return weighted.solve(weighted.cheap, rate, gamma)


def best_rate(
    plant: GeneralisedPlant, gamma: Array, ratio: float, peak: Array | None = None
) -> tuple[WeightedPlant, Array]:
    """Return the plant with weights, and its best rate 1 - α under cheap control, or NaN.

    With `peak`, the gain must also stay under it on the unit circle.
    """
    top = np.minimum(1 - plant.growth / gamma, MOST_RATE)
    top = np.where(top > 0, top, np.nan)
    good = np.full(len(gamma), np.nan)
    weighted = with_weights(plant, top / STAGE, gamma)

    def feasible(which: Array, rate: Array) -> Array:
        part = weighted.take(which)
        K, bound = part.solve(part.cheap, rate, gamma[which])
        if peak is None:
            return stacks.finite(K)
        estimate = contraction.peak_estimate(part.loops.closed(K).in_basis(bound.L))
        under = estimate < 1 + (1 - SLACK) * (peak[which] - 1)
        return stacks.finite(K) & ((gamma <= peak)[which] | under)

    def bracketed(which: Array, step: int) -> Array:
        if step and step % 2 == 0:
            slower = with_weights(plant.take(which), top[which] / STAGE, gamma[which])
            for mine, theirs in zip(weighted[1:], slower[1:], strict=True):
                mine[which] = theirs
        rate = top[which] / np.sqrt(STAGE)
        passed = feasible(which, rate)
        good[which[passed]], top[which[~passed]] = rate[passed], rate[~passed]
        return passed

    # In half stages, since the upper half often passes.
    first_success_each(bracketed, range(2 * STAGES), np.flatnonzero(top > 0))
    return weighted, bisect(feasible, good, top, ratio)


def balanced_settings(plant: GeneralisedPlant, gamma: Array) -> tuple[WeightedPlant, Array, Array]:
    """Return the weights, a share of the best rate, and the lowest peak that costs little of it."""
    weighted, best = best_rate(plant, gamma, ROUGHLY)
    gamma = gamma.copy()
    waiting = np.flatnonzero(best > 0)
    for _ in range(LOWERINGS):
        lower = plant.growth + (gamma - plant.growth) / LOWER_BY
        waiting = waiting[(KEPT_RATE * best < 1 - plant.growth / lower)[waiting]]
        if not waiting.size:
            break
        part = weighted.take(waiting)
        K, _ = part.solve(part.cheap, KEPT_RATE * best[waiting], lower[waiting])
        waiting = waiting[stacks.finite(K)]
        gamma[waiting] = lower[waiting]
    return weighted, balanced_rate(best * np.sqrt(ROUGHLY)), gamma  # the middle of the bracket


def default_rate(plant: GeneralisedPlant) -> Array:
    """Return the rate that the default design aims at, where the graph is no limit."""
    return balanced_settings(plant, np.full(len(plant.states), MODEST_PEAK * plant.growth))[1]


def with_least_effort(weighted: WeightedPlant, rate: Array, gamma: Array) -> CandidateGain:
    """Return gains for the bound (1 - rate, γ), under a heavy weight on effort."""
    return weighted.solve(_heavy_weight(weighted, rate, gamma), rate, gamma)


def _heavy_weight(weighted: WeightedPlant, rate: Array, gamma: Array) -> Array:
    """Return an ε well inside the largest feasible one."""

    def feasible(which: Array, epsilon: Array) -> Array:
        return stacks.finite(weighted.take(which).solve(epsilon, rate[which], gamma[which]).K)

    cheap = np.where(rate > 0, weighted.cheap, np.nan)
    edge = bisect(feasible, cheap, np.maximum(weighted.costly, cheap), ROUGHLY)
    return np.maximum(edge / BACK_OFF, cheap)


def unit_free_lqr(plant: GeneralisedPlant) -> Array:
    """Return the LQR gain for the rate and the effort weight of a balanced design."""
    gains = np.full(plant.loops.B.mT.shape, np.nan)

    def found(which: Array, peak: float) -> Array:
        weighted, rate, gamma = balanced_settings(plant.take(which), np.full(len(which), peak))
        gains[which] = weighted.solve(_heavy_weight(weighted, rate, gamma), rate, np.inf * gamma).K
        return stacks.finite(gains[which])

    first_success_each(found, (MODEST_PEAK * plant.growth, np.inf), np.arange(len(gains)))
    return gains
