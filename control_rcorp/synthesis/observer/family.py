"""Observers for a tuned design: Kalman filters as a family, and the goals that they should keep."""

from collections.abc import Sequence

import numpy as np

from control_rcorp.claims.scenarios import NOMINAL
from control_rcorp.errors import InfeasibleError, SizeError
from control_rcorp.goals.goal import SavedGoal
from control_rcorp.goals.provability import MaxRadius
from control_rcorp.goals.report import SLOWER
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.coordinates import OBSERVER
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.node import Observer
from control_rcorp.numerics.riccati import KalmanFilters
from control_rcorp.regulator import Regulator, assessment_of
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.tuning.family import GainFamily
from control_rcorp.synthesis.tuning.request import Request, total_noise
from control_rcorp.synthesis.tuning.task import LENIENT
from control_rcorp.synthesis.tuning.tuner import tune


class KalmanFamily(GainFamily):
    """Given gains, on Kalman filters with their process noise at the controls.

    The parameters are the ratio of that noise to the sensors', and the least rate of the filter
    over that of the loop. A higher ratio recovers more of the margins, and passes more noise.
    """

    shapes = np.log([[1.0, 3.0], [1.0, 1e-3]])
    strides = np.log([100, 3])
    lower = np.log([1e-12, 1e-3])
    upper = np.log([1e8, 30])
    ports = (OBSERVER,)

    def __init__(self, loop: ClosedLoop, sensors: Sequence[Array | None], radius: float) -> None:
        interconnection = Interconnection.of(
            loop.problem, [None if S is None else len(S) for S in sensors]
        )
        pairs = zip(interconnection.groups, interconnection.stacked_or_none(sensors), strict=True)
        super().__init__(
            interconnection, [(KalmanFilters(*g.plant[:4], g.plant.sensed(S)), S) for g, S in pairs]
        )
        self.gains = interconnection.stacked(loop.gains)
        self.radius = radius
        self.interconnection = self.loop(self.shapes[0]).interconnection

    def loop(self, point: Array) -> ClosedLoop:
        """Return the loop at a point."""
        ratio, rate = np.exp(point)
        observers = (
            Observer(filters.gains(filters.even_noise(1 / ratio), radius=self.radius**rate)[0], S)
            for filters, S in self.members
        )
        return ClosedLoop(self.interconnection.observed(observers), self.gains)

    def part(self, groups: Sequence[int]) -> None:
        """Return nothing: each trial has an interconnection of its own."""


def tuned_observers(
    regulator: Regulator, sensors: Sequence[Array | None], radius: float, workers: Workers
) -> list[Array] | None:
    """Return each agent's L, for the least noise that keeps the goals, or None if none is stable.

    Without a limit on the settling time or the load error, they should keep what the gains have.
    They should also keep the loop's `radius`, or a stable plant would be left unobserved.
    """
    assessment = assessment_of(regulator)
    loop = assessment.loop
    goals = assessment.goals
    measured = assessment.measurements
    family = KalmanFamily(loop, sensors, radius)
    settling = goals.settling
    plain = measured[NOMINAL].demand(settling.tolerance).samples
    if not np.isfinite(plain):
        return None
    goals = goals._replace(
        constraints=tuple(X for X in goals.constraints if not isinstance(X, SavedGoal))
    )
    speed_goal = goals.speed_goal
    if speed_goal.limit is None and (reached := speed_goal.value_in(measured[NOMINAL])):
        kept = speed_goal.changed(limit=SLOWER * reached)
        goals = goals._replace(constraints=(*goals.constraints, kept))
    noise = total_noise(family.interconnection, goals, max(plain, 1))
    setup = measured.setup._replace(clipping=None)
    request = Request(
        goals._replace(objective=noise),
        lambda _: family,
        workers,
        AttemptLog(),
        setup,
        conditions=(MaxRadius(radius).changed(give_way_price=LENIENT),),
        given=measured,
    )
    try:
        return [X.L for X in tune(loop.problem, request).loop.observers or ()]
    except (InfeasibleError, SizeError):
        return None
