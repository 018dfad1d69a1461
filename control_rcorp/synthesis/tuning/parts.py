"""Designs and evaluates the gains at one point of a search, part by part.

Agents that hear only news of the leader do not act on each other. A large network of them is cut
into parts, which workers can take. The parts are the same without workers, and so are the gains.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from control_rcorp.claims.margins import Margins, margins
from control_rcorp.claims.performance import Performance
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


class Slack(NamedTuple):
    """The exponents of `share` and `relief` for each agent, and of `balance` for each output."""

    spare: Array
    light: Array
    early: Array

    def among(self, agents: Array) -> "Slack":
        """Return the slack of some agents."""
        return Slack(self.spare[agents], self.light[agents], self.early)


class Part(NamedTuple):
    """A network with the family of each of its groups."""

    families: Sequence[Family]
    constraints: Constraints

    def at(self, x: Array, slack: Slack, give_up: float) -> Outcome | None:
        """Return the gains and what they do until the sample `give_up`, or None if unstable.

        x holds the logarithms of the `Parameters`, or of the small-gain design's rate alone.
        """
        own = self.constraints
        if len(x) == 1:
            gains = small_gain_design(own.layout, np.exp(x[0]), own.peak)
        else:
            pairs, at = zip(self.families, own.layout.groups, strict=True), Parameters(*np.exp(x))
            boost, ease = at.share**slack.spare * at.relief**slack.light, at.balance**slack.early
            gains = [family.gains(at, boost[g.agents], ease, own.delay) for family, g in pairs]
        found = gains and own.evaluation(ClosedLoop(own.layout, gains), give_up)
        return (gains, found) if gains and found else None


class Parts:
    """A whole network, with its parts if it has several."""

    def __init__(self, whole: Part, workers: Workers) -> None:
        self.whole, self.workers = whole, Workers(workers.executor)
        layout, self.agents, self.parts = whole.constraints.layout, [], []
        for own in _shares(layout):
            groups = [layout.groups[k] for k in own]
            if constraints := whole.constraints.of_part(groups):
                self.agents.append(np.concatenate([group.agents for group in groups]))
                self.parts.append(Parcel(Part([whole.families[k] for k in own], constraints)))

    def at(self, points: Sequence[Array], slack: Slack, give_up: float) -> Iterator[Outcome | None]:
        """Yield `Part.at` of the whole network at each point."""
        if not self.parts:
            return (self.whole.at(x, slack, give_up) for x in points)
        give_up, count = min(give_up, self.whole.constraints.longest), len(self.parts)
        pairs = list(zip(self.parts, map(slack.among, self.agents), strict=True))
        tasks = [(part, x, own, give_up) for x in points for part, own in pairs]
        found = self.workers.map(_at, tasks, [1] * len(tasks), "")
        return (self._joined(found[k : k + count]) for k in range(0, len(found), count))

    def performance(self, loop: ClosedLoop) -> Performance:
        """Measure the whole loop in full. Only its margins are found part by part."""
        if not self.parts:
            return self.whole.constraints.performance(loop)
        gains = iter(loop.stacked_gains)
        tasks = [(part, [next(gains) for _ in part.open().families]) for part in self.parts]
        found, stable = zip(*self.workers.map(_margins, tasks, [1] * len(tasks), ""), strict=True)
        return Performance.of(loop, (reduce(Margins.within, found), False not in stable))

    def _joined(self, outcomes: Sequence[Outcome | None]) -> Outcome | None:
        constraints, found = self.whole.constraints, list(filter(None, outcomes))
        if len(found) < len(outcomes):
            return None
        starts, violations, _, rates = zip(*(own for _, own in found), strict=True)
        if np.isfinite(slowest := np.max([start.samples for start in starts])):
            agents = np.concatenate(self.agents)
            start = side_by_side(starts, agents.repeat(constraints.layout.controls[agents]))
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
def _at(task: tuple[Parcel[Part], Array, Slack, float]) -> Outcome | None:
    return task[0].open().at(*task[1:])


@guarded
def _margins(task: tuple[Parcel[Part], list[Stack]]) -> tuple[Margins, bool | None]:
    return margins(ClosedLoop(task[0].open().constraints.layout, task[1]))
