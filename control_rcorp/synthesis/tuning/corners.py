"""Judges a trial loop on its nominal plants and on their corner models, and keeps the worst."""

from collections.abc import Iterator, Sequence

import numpy as np

from control_rcorp.claims import margins
from control_rcorp.claims.margins import Partition
from control_rcorp.claims.performance import Performance
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.layout import Layout
from control_rcorp.loop.node import Group
from control_rcorp.model.plant import Plant
from control_rcorp.network.goals import Goals
from control_rcorp.network.problem import Problem
from control_rcorp.support.types import Array, Stack
from control_rcorp.synthesis.small_gain.settings import MODEST_PEAK
from control_rcorp.synthesis.tuning.constraints import (
    AMPLE,
    Constraints,
    Evaluation,
    Violations,
    peak_excess,
)

# After each failed proof: retunings against speed. The cases are in benchmarks/robustness.py.
WEAKER = 0.7  # the factor on the weakest input gain, which `wide` vehicles need
LOWER = 0.6  # the factor on a peak's excess over 1, which `wide` tanks need
QUICKER = 1.5  # the factor on the rate of max_radius


def scenarios(problem: Problem, corners: Sequence[Sequence[Plant]]) -> list[list[Plant]]:
    """Return the plants with every agent at its k-th corner, or nominal if it has no such one."""
    pairs = list(zip(problem.plants, corners, strict=True))
    count = max(map(len, corners))
    return [[own[k] if k < len(own) else plant for plant, own in pairs] for k in range(count)]


class CornerConstraints(Constraints):
    """Holds the user's goals in every scenario, and the default margins on the nominal plants.

    Agents may be at different corners, so each must also keep its own peak at each of them. Like
    the radius, that is for the certificate and cannot give way, so the two share a violation.
    """

    def __init__(
        self, layouts: Sequence[Layout], goals: Goals, max_radius: float, amplification: float
    ) -> None:
        """Take the nominal layout first, and then one for each scenario, all sorted alike."""
        super().__init__(layouts[0], goals, max_radius, amplification)
        self.others = [Constraints(layout, goals, max_radius, np.inf) for layout in layouts[1:]]
        self.corner_peaks = self.layout.problem.topology.loop_peaks()
        self.input_gains = [1.0]  # factors at which the corners must keep those peaks
        relax = f", and relax max_radius={max_radius:.10g}" * (max_radius < 1)
        self.radius_cause = (
            "The proof on the hull, for which each agent needs a low peak gain at every corner. "
            f"Narrow the corners or let more agents hear the leader{relax}."
        )

    def evaluation(self, loop: ClosedLoop, give_up: float) -> Evaluation | None:
        """Return the worst of each figure, or None if any scenario could not be proved stable."""
        worst = super().evaluation(loop, give_up)
        for constraints in self.others:
            if worst is None or not np.isfinite(worst.start.samples):
                return worst
            if (
                own := constraints.evaluation(
                    ClosedLoop(constraints.layout, loop.stacked_gains), give_up
                )
            ) is None:
                return None
            delay = own.violations.delay if self.goals.delay_margin is not None else AMPLE
            radius, limit, *_, loss = own.violations
            firm = Violations(radius=radius, limit=limit, delay=delay, loss=loss)
            worst = Evaluation(
                worst.start.slower(own.start),
                worst.violations.worst(firm),
                np.maximum(worst.usage, own.usage),
                min(worst.rate, own.rate),
            )
        if worst is None or np.isinf(self.corner_peaks).all():
            return worst
        units = np.ones(self.layout.problem.p)
        peak = max(
            peak_excess(T, allowed, units)
            for T, allowed in self._transfers(loop.stacked_gains)
            if np.isfinite(allowed).all()
        )
        # As an amplification, it also tells the search that a lower pace alone will not help.
        peaked = Violations(radius=peak, amplification=peak)
        return worst._replace(violations=worst.violations.worst(peaked))

    def of_part(self, groups: Sequence[Group]) -> None:
        """Return nothing: a part would need its corners too."""

    def performance(self, loop: ClosedLoop) -> Performance:
        """Measure every scenario in full, and return the worst of what the goals bound."""
        worst = super().performance(loop)
        for constraints in self.others:
            own = constraints.performance(ClosedLoop(constraints.layout, loop.stacked_gains))
            worst = worst.with_corner(own, self.goals)
        return worst

    def tighten(self) -> None:
        """Ask for lower peaks, under weaker inputs too, and for more room under max_radius.

        The proof needs the corners to behave alike, as they do under strong feedback on the plant.
        """
        self.input_gains.append(WEAKER * self.input_gains[-1])
        self.corner_peaks = 1 + LOWER * (np.minimum(self.corner_peaks, MODEST_PEAK) - 1)
        for constraints in (self, *self.others):
            constraints.max_radius **= QUICKER

    def _transfers(self, gains: Sequence[Stack]) -> Iterator[tuple[Stack, Array]]:
        """Yield stacks of T over frequency, for every agent and corner, with the allowed peaks."""
        partition = Partition([], self.corner_peaks)
        for constraints in (self, *self.others):
            for alone, allowed in partition.alone(
                ClosedLoop(constraints.layout, gains), margins.ROUGH
            ):
                yield from ((alone.transfer(factor), allowed) for factor in self.input_gains)
