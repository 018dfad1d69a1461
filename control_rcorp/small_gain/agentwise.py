"""The small-gain design of single agents: equal ones once, and like ones in stacks."""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np

from control_rcorp.model.problem import Problem, local_loop
from control_rcorp.numerics import stacks
from control_rcorp.small_gain import near_lqr, settings, tightening
from control_rcorp.small_gain.batches import Batch, batches
from control_rcorp.small_gain.game import Game
from control_rcorp.small_gain.goal import Goal
from control_rcorp.small_gain.settings import Trial
from control_rcorp.small_gain.tightening import Claim
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers

Attempt = Callable[[Array], Trial]  # of the indices of part of the stack


class Urge(Enum):
    """Why an attempt is made, which decides who takes part in it."""

    GOAL = "for agents that have not met the goal"
    SPEED = "for those too, and for all if the fastest gain is wanted"
    LAST_RESORT = "for agents that have no gain at all"


class Request(NamedTuple):
    """What one agent must achieve."""

    agent: int
    peak: float  # on the unit circle; it bounds the amplification
    loop_peak: float  # on the circle |z| = α; it bounds the rate of the agent's cycles
    weights: tuple[Array, Array] | None = None


class Solution(NamedTuple):
    """One agent's gain, with two claims that NumPy has checked in the user's units."""

    K: Array
    rate: Claim
    peak: Claim
    margin: float
    as_asked: bool  # it came from the first attempt, which for given weights is LQR itself


class _Task(NamedTuple):
    batch: Batch
    requests: list[Request]
    goal: Goal


def solve_agents(
    problem: Problem, requests: Sequence[Request], goal: Goal, workers: Workers
) -> dict[int, Solution | None]:
    """Design each agent alone.

    An agent that misses `goal.max_radius` gets its fastest gain, and one that cannot meet its
    peak at all gets None.
    """
    by_agent = {request.agent: request for request in requests}
    values = {
        r.agent: (r.peak, r.loop_peak, stacks.fingerprint(*r.weights or ())) for r in requests
    }
    parts = batches(problem, list(by_agent), values.get, lambda i: by_agent[i].weights is None)
    tasks = [_Task(part, [by_agent[twins[0]] for twins in part.agents], goal) for part in parts]
    results = workers.map(_solve, tasks, [len(part.agents) for part in parts], "Designing agents")
    return {
        i: solution
        for part, solutions in zip(parts, results, strict=True)
        for twins, solution in zip(part.agents, solutions, strict=True)
        for i in twins
    }


@guarded
def _solve(task: _Task) -> list[Solution | None]:
    batch, requests, goal = task
    game, loops = batch.game(), local_loop(*batch.plants, batch.model)
    peak, loop_peak = np.array([(r.peak, r.loop_peak) for r in requests]).T
    solutions: list[Solution | None] = [None] * len(requests)
    radii = np.full(len(requests), np.inf)

    attempts = _attempts(game, requests, goal, peak, loop_peak)
    for number, (wanted, attempt, urge) in enumerate(attempts):
        satisfied = radii <= goal.limit if urge is not Urge.LAST_RESORT else radii < np.inf
        which = np.flatnonzero(wanted & ((goal.fastest and urge is Urge.SPEED) | ~satisfied))
        if not which.size:
            continue
        trial = attempt(which)
        found = stacks.finite(trial.K)
        if not found.any():
            continue
        which, claim = which[found], trial.claim.take(found)
        K = game.take(which).user_gain(trial.K[found])
        claim = claim._replace(L=game.take(which).user_basis(claim.L))
        channel = loops.take(which).closed(K)
        top = tightening.lowest_peak(channel, claim, peak[which])
        ratio = 1.003 if urge is Urge.SPEED else 1.05 if goal.limit < 1 else 1.3
        growth = game.growth if game.modes else 0
        rate = tightening.best_rate(channel, claim, loop_peak[which], growth, ratio)
        margins = np.minimum(rate.margin(channel), top.margin(channel))
        for k in np.flatnonzero(
            (margins > 0) & (rate.alpha < np.minimum(radii[which], 1))
        ).tolist():
            solutions[which[k]] = Solution(
                K[k], rate.take(k), top.take(k), float(margins[k]), number == 0
            )
            radii[which[k]] = rate.alpha[k]
    return solutions


def _attempts(
    game: Game, requests: Sequence[Request], goal: Goal, peak: Array, loop_peak: Array
) -> Iterator[tuple[Array, Attempt, Urge]]:
    """Yield the ways to a gain, best first: for whom, how, and to what end."""
    free = game.without_stuck_modes()

    def at(
        gamma: Array, method: Callable[..., Trial], *more: Array, on: Game = free
    ) -> tuple[Array, Attempt]:
        return gamma > 1, lambda which: method(on.take(which), *(X[which] for X in (gamma, *more)))

    gammas = list(settings.peaks_to_try(game, peak, loop_peak))
    within_peak = [np.where(gamma <= peak, gamma, np.nan) for gamma in gammas]
    if requests[0].weights is not None:
        Q, R = (np.stack(X) for X in zip(*(r.weights or () for r in requests), strict=True))
        yield peak > 1, lambda k: near_lqr.plain(game.take(k), Q[k], R[k]), Urge.GOAL
        for gamma in reversed(within_peak):
            for blend in (True, False):
                method = partial(near_lqr.nearest, radius=goal.limit, blend=blend)
                yield *at(gamma, method, Q, R, on=game), Urge.GOAL
    if goal.limit == 1 and not goal.fastest:
        for gamma in within_peak:
            yield *at(gamma, settings.balanced), Urge.GOAL
    elif not goal.fastest:
        for gamma in gammas:
            # The game mirrors slow poles in its circle, so a circle of radius √α often does.
            for radius in (goal.limit**0.55, goal.limit):
                yield *at(gamma, partial(settings.gentle, radius=radius)), Urge.GOAL
    for gamma in gammas:
        yield *at(gamma, settings.fastest, peak), Urge.SPEED
    for on in (free._replace(sturdy=True), game):
        for gamma in within_peak:
            yield *at(gamma, settings.balanced, on=on), Urge.LAST_RESORT
