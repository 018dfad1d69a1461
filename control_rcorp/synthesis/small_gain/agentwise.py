"""The small-gain design of a stack of agents: the ways to a gain, and the order of trying them.

The cases that the constants name are in benchmarks/engine.py.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from control_rcorp.network.problem import local_loop
from control_rcorp.numerics import stacks
from control_rcorp.numerics.contraction import NormBound
from control_rcorp.numerics.fallback import first_success_each
from control_rcorp.numerics.modes import Mode
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.synthesis.small_gain import lqr, settings, tightening
from control_rcorp.synthesis.small_gain.hinfinity import CandidateGain
from control_rcorp.synthesis.small_gain.plant import AgentStack, GeneralisedPlant
from control_rcorp.synthesis.specification import FINELY, ROUGHLY, RateSpecification

# Factors on peak - 1. A ramp's peak on the unit circle has about half the excess of that at α.
# Without them, `chains` lose up to 44% of the rate; without 2.5, stress.py's fastest lose up to 6%.
PEAK_FACTORS = (1.8, 2.5)
LOOP_SHARE = 1e-3  # of the highest γ - 1; without it, `chains` lose up to 25% or more
HIGHEST_PEAK = 1e3  # higher is ill-conditioned; at 10, `chains` lose up to 46% of the rate
# Of the asked rate, tried first. At 1, `chain-radius` has gains up to 270 times larger.
MIRROR = 0.55

MET = "met the goal"

History = list[tuple[str, str]]  # the name and the outcome of each strategy that an agent tried


class Strategy(NamedTuple):
    """One way to a gain for a stack of agents."""

    name: str
    plant: GeneralisedPlant
    method: Callable[..., CandidateGain]  # of the plant, γ and `more`
    gamma: Array  # NaN for agents that skip it
    more: tuple[Array, ...] = ()
    ratio: float = tightening.RATIO  # the factor within which the gain's rate is then proved

    def run(self, which: Array) -> CandidateGain:
        """Find gains for part of the stack."""
        return self.method(self.plant.take(which), *(X[which] for X in (self.gamma, *self.more)))


class CertifiedGain(NamedTuple):
    """One agent's gain, with two bounds that NumPy has checked in the user's units."""

    K: Array
    rate: NormBound
    peak: NormBound
    margin: float
    as_asked: bool  # it is the LQR gain of the user's weights


@guarded
def design_stack(
    spec: RateSpecification, stack: AgentStack
) -> list[tuple[CertifiedGain | None, History]]:
    """Design each agent alone. The options are its two peaks, and then its Q and R if it has any.

    `peak` holds on the unit circle and bounds the amplification. `loop_peak` holds on |z| = α and
    bounds the rate of the agent's cycles. An agent that misses `spec.max_radius` gets its fastest
    gain, and one that cannot meet its peak gets none.
    """
    plant = stack.generalised_plant()
    loops = local_loop(*stack.plants, stack.model)
    peak, loop_peak = stack.options[:2]
    growth = plant.growth if any(not Mode(value).decays for value in plant.modes) else 0
    best: list[CertifiedGain | None] = [None] * len(peak)
    tried: list[History] = [[] for _ in peak]
    radii = np.full(len(peak), np.inf)

    def keep_better(ks: Array, K: Array, bound: NormBound, strategy: Strategy) -> Array:
        part = plant.take(ks)
        ratio = strategy.ratio
        as_asked = strategy.method is lqr.plain
        K = part.user_gain(K)
        bound = bound._replace(L=part.user_basis(bound.L))
        rate, top, margins = tightening.certify(
            loops.take(ks).closed(K), peak[ks], loop_peak[ks], bound, growth=growth, ratio=ratio
        )
        proved = (margins > 0) & (rate.alpha < 1)
        better = proved & (rate.alpha < radii[ks])
        for j in np.flatnonzero(better).tolist():
            best[ks[j]] = CertifiedGain(
                K[j], rate.take(j), top.take(j), float(margins[j]), as_asked
            )
        radii[ks[better]] = rate.alpha[better]
        failures = [~proved, ~better, rate.alpha > spec.limit]
        return np.select(failures, ["no proof", "no faster", "too slow"], MET)

    def met(waiting: Array, strategy: Strategy) -> Array:
        if (which := waiting[strategy.gamma[waiting] > 1]).size:
            K, bound = strategy.run(which)
            outcomes = np.full(len(which), "no gain", object)
            if (found := stacks.finite(K)).any():
                outcomes[found] = keep_better(which[found], K[found], bound.take(found), strategy)
            for k, gamma, outcome in zip(which, strategy.gamma[which], outcomes, strict=True):
                tried[k].append(_entry(strategy.name, float(gamma), outcome))
        return (radii[waiting] <= spec.limit) & (not spec.fastest)

    ordered = strategies(plant, spec, peak, loop_peak, stack.options[2:])
    first_success_each(met, ordered, np.arange(len(peak)))
    return list(zip(best, tried, strict=True))


def strategies(
    plant: GeneralisedPlant,
    spec: RateSpecification,
    peak: Array,
    loop_peak: Array,
    weights: tuple[Array, ...],
) -> Iterator[Strategy]:
    """Yield the strategies, best first. `weights` holds the stacks of Q and R, or nothing."""
    gammas = _peaks_to_try(plant, peak, loop_peak)
    within_peak = [np.where(gamma <= peak, gamma, np.nan) for gamma in gammas]
    if weights:
        yield Strategy("LQR", plant, lqr.plain, np.where(peak > 1, np.inf, np.nan), weights)
        near = partial(lqr.nearest, radius=spec.limit)
        highest = np.minimum(peak, HIGHEST_PEAK * plant.growth)
        yield Strategy("gain near LQR", plant, near, highest, (*weights, loop_peak))

    free = plant.without_fixed_modes()
    if spec.limit == 1 and not spec.fastest:
        for gamma in within_peak:
            yield Strategy(
                "balanced H-infinity synthesis", free, settings.balanced, gamma, ratio=ROUGHLY
            )
        return
    if not spec.fastest:
        # The H∞ gain mirrors slow poles in its circle, so about half the rate often does.
        half = partial(settings.low_gain, radius=spec.limit**MIRROR)
        full = partial(settings.low_gain, radius=spec.limit)
        for gamma in gammas:
            yield Strategy("low-gain H-infinity synthesis at half the rate", free, half, gamma)
            yield Strategy("low-gain H-infinity synthesis", free, full, gamma)
    for gamma in gammas:
        yield Strategy(
            "fastest H-infinity synthesis", free, settings.fastest, gamma, (peak,), FINELY
        )


def _peaks_to_try(plant: GeneralisedPlant, peak: Array, loop_peak: Array) -> list[Array]:
    """Return values of γ for the H∞ design, lowest first, with NaN where there is nothing new.

    It bounds T on the circle |z| = α, where only `loop_peak` is needed. A γ above `peak`
    is therefore worth a try: T may still be under `peak` on the unit circle.
    """
    top = np.minimum(loop_peak, HIGHEST_PEAK * plant.growth)
    modest = np.minimum(peak, settings.MODEST_PEAK * plant.growth)
    above_peak = [1 + (peak - 1) * factor for factor in PEAK_FACTORS]
    steps = [modest, peak, *above_peak, 1 + (top - 1) * LOOP_SHARE, top]
    gammas = np.sort(np.minimum(np.maximum(steps, modest), top), axis=0)
    new = np.diff(gammas, axis=0, prepend=0) > 0
    return list(np.where(new, gammas, np.nan)[new.any(axis=1)])


@lru_cache(maxsize=1024)
def _entry(name: str, gamma: float, outcome: str) -> tuple[str, str]:
    """Return one item of a `History`. Agents that fared alike share it."""
    if gamma == np.inf:
        return name, outcome
    decimals = 2 - math.floor(math.log10(gamma - 1))  # three digits of the excess over 1
    return f"{name}, peak {round(gamma, decimals):.15g}", outcome
