"""Picks the rate, the peak and the effort weight of the game, for a stack of agents."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from control_rcorp.numerics import contraction, stacks
from control_rcorp.small_gain.game import Effort, Game
from control_rcorp.small_gain.goal import balanced_rate
from control_rcorp.small_gain.tightening import Claim
from control_rcorp.support.types import Array

MODEST_PEAK = 1.5  # a higher one buys little speed and costs robustness
BACK_OFF = 2.0  # from the largest feasible effort weight
ROUGHLY = 1.4  # the factor within which the default knows the best rate
STAGE, STAGES = 100.0, 5  # rates are searched downwards, a factor of STAGE at a time


class Trial(NamedTuple):
    """Gains in natural units, NaN where there are none, with what the game claims for them."""

    K: Array
    claim: Claim


def best_rate(
    game: Game, gamma: Array, ratio: float, peak: Array | None = None
) -> tuple[Array, Effort]:
    """Return the best rate 1 - α under cheap control, or NaN, and the effort weight behind it.

    With `peak`, the gain must also stay under it on the unit circle.
    """
    top = np.minimum(1 - game.growth / gamma, 0.999)
    top, good = np.where(top > 0, top, np.nan), np.full(len(gamma), np.nan)
    effort = game.effort(top / STAGE, gamma)

    def feasible(which: Array, rate: Array) -> Array:
        part, weight = game.take(which), effort.take(which)
        K, L = part.play(weight.times(weight.cheap), weight.start, rate, gamma[which])
        if peak is None:
            return stacks.finite(K)
        estimate = contraction.peak_estimate(part.loops.closed(K).in_basis(L))
        return stacks.finite(K) & ((gamma <= peak)[which] | (estimate < 0.98 * peak[which] + 0.02))

    waiting = np.flatnonzero(top > 0)
    for _ in range(STAGES):
        if not waiting.size:
            break
        passed = feasible(waiting, top[waiting] / STAGE)
        good[waiting[passed]] = top[waiting[passed]] / STAGE
        waiting = waiting[~passed]
        top[waiting] /= STAGE
        if waiting.size:
            slower = game.take(waiting).effort(top[waiting] / STAGE, gamma[waiting])
            for mine, theirs in zip(effort, slower, strict=True):
                mine[waiting] = theirs
    return stacks.bisect(feasible, good, top, ratio), effort


def gentlest(
    game: Game, effort: Effort, rate: Array, gamma: Array, base: Array | None = None
) -> tuple[Array, Array]:
    """Return the weight base + ε²W with ε well inside the largest feasible one, and its basis."""
    base = np.zeros_like(effort.W) if base is None else base

    def weight(which: Array, epsilon: Array) -> Array:
        return np.asarray(base[which] + effort.take(which).times(epsilon))

    def feasible(which: Array, epsilon: Array) -> Array:
        K, L = game.take(which).play(
            weight(which, epsilon), effort.start[which], rate[which], gamma[which]
        )
        passed = stacks.finite(K)
        bases[which[passed]] = L[passed]
        return passed

    bases = np.full(effort.start.shape, np.nan)
    cheap = np.where(rate > 0, effort.cheap, np.nan)
    edge = stacks.bisect(feasible, cheap, np.maximum(effort.costly, cheap), 1.5)
    untried = np.flatnonzero((rate > 0) & ~stacks.finite(bases))
    if untried.size:
        feasible(untried, cheap[untried])
    return weight(np.arange(len(rate)), np.maximum(edge / BACK_OFF, cheap)), bases


def finished(game: Game, W: Array, L: Array, rate: Array, gamma: Array) -> Trial:
    """Play the chosen game once more, starting from the basis of a nearby one."""
    K, L = game.polish(W, L, rate, gamma)
    return Trial(K, Claim(L, 1 - rate, gamma))


def balanced_settings(game: Game, gamma: Array) -> tuple[Array, Array, Effort]:
    """Return a share of the best rate, and the lowest peak that costs almost none of it."""
    best, effort = best_rate(game, gamma, ROUGHLY)
    gamma, waiting = gamma.copy(), np.flatnonzero(best > 0)
    for _ in range(4):
        lower = game.growth + (gamma - game.growth) / 3
        waiting = waiting[(0.8 * best < 1 - game.growth / lower)[waiting]]
        if not waiting.size:
            break
        weight = effort.take(waiting)
        K, _ = game.take(waiting).play(
            weight.times(weight.cheap), weight.start, 0.8 * best[waiting], lower[waiting]
        )
        waiting = waiting[stacks.finite(K)]
        gamma[waiting] = lower[waiting]
    return balanced_rate(best * np.sqrt(ROUGHLY)), gamma, effort  # the middle of the bracket


def balanced(game: Game, gamma: Array) -> Trial:
    """Balance speed against effort."""
    rate, gamma, effort = balanced_settings(game, gamma)
    return finished(game, *gentlest(game, effort, rate, gamma), rate, gamma)


def gentle(game: Game, gamma: Array, radius: float) -> Trial:
    """Spend little effort on a given radius."""
    rate = np.where(radius * gamma > game.growth, 1 - radius, np.nan)
    effort = game.effort(np.minimum(rate, 0.03), gamma)
    return finished(game, *gentlest(game, effort, rate, gamma), rate, gamma)


def fastest(game: Game, gamma: Array, peak: Array) -> Trial:
    """Spend any effort on the radius."""
    rate, effort = best_rate(game, gamma, 1.005, peak)
    W = effort.times(effort.cheap)
    return finished(game, W, game.play(W, effort.start, rate, gamma)[1], rate, gamma)


def unit_free_lqr(game: Game) -> Array:
    """Return the LQR gain for the rate and the effort weight of a balanced design."""
    ones = np.ones(len(game.states))
    gains = np.full(game.loops.B.mT.shape, np.nan)
    for gamma in (MODEST_PEAK * game.growth * ones, np.inf * ones):
        if not stacks.finite(gains).all():
            rate, lowest, effort = balanced_settings(game, gamma)
            W, L = gentlest(game, effort, rate, lowest)
            K = game.polish(W, L, rate, np.inf * ones)[0]
            gains = np.where(stacks.each(stacks.finite(gains)), gains, K)
    return gains


def modest(game: Game, peak: Array) -> Array:
    """Return the peak to try first."""
    return np.minimum(peak, MODEST_PEAK * game.growth)


def peaks_to_try(game: Game, peak: Array, loop_peak: Array) -> Iterator[Array]:
    """Yield values of γ for the game, lowest first, with NaN where there is nothing new.

    The game bounds T on the circle |z| = α, where only `loop_peak` is needed. A γ above `peak`
    is therefore worth a try: T may still be under `peak` on the unit circle.
    """
    top = np.minimum(loop_peak, 1e3 * game.growth)
    # For a ramp, the excess over 1 on the unit circle is about half of that in the game.
    steps = [modest(game, peak), *(1 + (peak - 1) * factor for factor in (1, 1.4, 1.8, 2.5))]
    steps += [1 + (top - 1) * share for share in (1e-3, 1e-2, 1)]
    last = np.zeros(len(peak))
    for gamma in np.sort(np.minimum(steps, top), axis=0):
        new = (gamma > last) & (gamma >= steps[0])
        last = gamma
        if new.any():
            yield np.where(new, gamma, np.nan)
