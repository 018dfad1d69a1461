"""Observers for a tuned design: the mildest that keep its goals, or those that lose least."""

from collections.abc import Sequence

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.layout import Layout
from control_rcorp.loop.node import Observer
from control_rcorp.network.goals import Goals
from control_rcorp.numerics import stacks
from control_rcorp.support.types import Array
from control_rcorp.synthesis.observer.kalman import kalman_gains
from control_rcorp.synthesis.tuning.constraints import GRID_ROOM, Constraints
from control_rcorp.synthesis.tuning.search import LATE, PENALTIES

# Of sensor noise to input noise. A smaller one recovers more of the margins and passes more noise.
NOISE_RATIOS = 10.0 ** np.arange(12, -9, -2)
SLOWER = 0.5  # what it costs that an estimate settles later than the loop; a missed demand costs 1
TIE = 0.1  # a stronger filter must lose this much less, to be worth its noise
# The constraints keep some room on the margins, of which an observer may use half.
ROOM = 0.5 * np.log(GRID_ROOM) * np.isin(PENALTIES._fields, ("delay", "low_gain", "high_gain"))


def tuned_filters(
    loop: ClosedLoop, goals: Goals, sensors: Sequence[Array | None], alpha: float
) -> list[Array] | None:
    """Return each agent's L, for a loop of radius `alpha`, or None if no filter is stable."""
    layout = Layout.of(loop.problem, [None if S is None else len(S) for S in sensors])
    constraints, samples = (
        Constraints(layout, goals, 1.0, np.inf, on_each_graph=True),
        goals.settling_samples(loop.problem),
    )
    constraints.lossy = None  # only under a coupling does an observer change what a loss does
    gains = layout.stacked(loop.gains)
    sensed = [
        None if sensors[group.agents[0]] is None else np.array([sensors[i] for i in group.agents])
        for group in layout.groups
    ]
    best, least = None, np.inf
    for ratio in NOISE_RATIOS:
        for radius in (alpha**3, 1.0):
            observers = [
                Observer(kalman_gains(g.plant, g.plant.sensed(S), radius, ratio), S)
                for g, S in zip(layout.groups, sensed, strict=True)
            ]
            evaluation = constraints.evaluation(
                ClosedLoop(layout.observed(observers), gains), np.inf
            )
            if evaluation is None or not np.isfinite(evaluation.start.samples):
                continue
            misses = np.r_[evaluation.violations - ROOM, np.log(evaluation.start.samples / samples)]
            loss = (1 + np.r_[PENALTIES, LATE] * misses)[misses > 0].sum()
            errors = (
                o.error_matrix(g.plant) for o, g in zip(observers, layout.groups, strict=True)
            )
            loss += SLOWER * (max(stacks.radius(A).max() for A in errors) > alpha)
            if loss == 0 or loss < least - TIE:
                best, least = layout.by_agent([observer.L for observer in observers]), loss
            if loss == 0:
                return best
    return best
