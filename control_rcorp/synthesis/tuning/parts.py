"""Designs and evaluates the gains at one point of a search, part by part.

Agents that hear only news of the leader do not act on each other. A large network of them is cut
into parts, which workers can take. The parts are the same without workers, and so are the gains.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from control_rcorp.claims.start_up import StartUp, side_by_side
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.layout import Layout
from control_rcorp.numerics import stacks
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, Stack
from control_rcorp.support.workers import MOST_PARCELS, Parcel, Workers
from control_rcorp.synthesis.tuning.constraints import Constraints, Evaluation, Violations
from control_rcorp.synthesis.tuning.family import Family, Parameters, small_gain_design

PART_STATES = 6000  # at least; more parts suit more workers, and each adds a cost to every trial

Outcome = tuple[list[Stack], Evaluation]


class Point(NamedTuple):
    """What a trial asks for."""

    x: Array  # the logarithms of the `Parameters`, or of the small-gain design's rate alone
    boost: Array  # on each agent's pace
    ease: Array  # on each output's weight
    give_up: float  # the sample after which a start-up is too slow to matter


class Part(NamedTuple):
    """A network with the family of each of its groups."""

    families: Sequence[Family]
    constraints: Constraints

    def at(self, point: Point) -> Outcome | None:
        """Return the gains and what they do, or None unless they are stable."""
        (x, boost, ease, give_up), own = point, self.constraints
        if len(x) == 1:
            gains = small_gain_design(own.layout, np.exp(x[0]), own.peak)
        else:
            pairs, at = zip(self.families, own.layout.groups, strict=True), Parameters(*np.exp(x))
            gains = [family.gains(at, boost[g.agents], ease, own.delay) for family, g in pairs]
        found = gains and own.evaluation(ClosedLoop(own.layout, gains), give_up)
        return (gains, found) if gains and found else None


class Parts:
    """A whole network, with its parts if it has several."""

    def __init__(self, whole: Part, workers: Workers) -> None:
        self.whole, self.workers = whole, Workers(workers.executor)
        layout, self.agents, self.parts = whole.constraints.layout, [], []
        for own in _shares(layout) if whole.constraints.separable else ():
            groups, families = [layout.groups[k] for k in own], [whole.families[k] for k in own]
            self.agents.append(np.concatenate([group.agents for group in groups]))
            self.parts.append(Parcel(Part(families, whole.constraints.of_part(groups))))
        self.controls = layout.among(np.concatenate(self.agents), "u") if self.parts else None

    def at(self, point: Point) -> Outcome | None:
        """Return `Part.at` of the whole network."""
        if self.controls is None:
            return self.whole.at(point)
        constraints = self.whole.constraints
        point = point._replace(give_up=min(point.give_up, constraints.longest))
        points = (point._replace(boost=point.boost[agents]) for agents in self.agents)
        tasks = list(zip(self.parts, points, strict=True))
        found = list(filter(None, self.workers.map(_at, tasks, [1] * len(tasks), "")))
        if len(found) < len(tasks):
            return None
        starts, violations, _, rates = zip(*(own for _, own in found), strict=True)
        if np.isfinite(slowest := np.max([start.samples for start in starts])):
            start = side_by_side(starts, self.controls)
        else:
            start = StartUp.unsettled(constraints.layout, slowest)
        evaluation = constraints.judged(reduce(Violations.worst, violations), min(rates), start)
        return [K for gains, _ in found for K in gains], evaluation


def _shares(layout: Layout) -> list[list[int]]:
    """Return the groups of each part, or none for a small network. Their number is a power of 2."""
    sizes = np.array([layout.orders[group.agents].sum() for group in layout.groups])
    count = 2 ** int(np.log2(np.clip(sizes.sum() / PART_STATES, 1, MOST_PARCELS)))
    shares = stacks.groups((np.cumsum(sizes) - sizes / 2) * count // sizes.sum())
    return shares if len(shares) > 1 else []


@guarded
def _at(task: tuple[Parcel[Part], Point]) -> Outcome | None:
    return task[0].open().at(task[1])
