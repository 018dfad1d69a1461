"""Tunes a platoon, and names the time gap that would make it string stable where none is."""

import numpy as np

from control_rcorp.claims.scenarios import NOMINAL
from control_rcorp.errors import InfeasibleError, ModelError, SizeError
from control_rcorp.goals.string_gain import StringGain
from control_rcorp.laws.following.equations import law_of
from control_rcorp.laws.following.family import PlatoonFamily
from control_rcorp.laws.following.string_stability import string_gain
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.bisection import bisect_scalar
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.synthesis.default import LawDesign
from control_rcorp.synthesis.tuning.request import Request
from control_rcorp.synthesis.tuning.tuner import Tuned, tune

SLOWED = np.log(0.7)  # on the bandwidth; a lower one doubles the spacing errors
LONGER, MOST_LONGER = 1.5, 16  # steps of the time gap, before the last one is bisected
MOST_TUNED = 500  # agents whose response is simulated in each trial, at a cost of their square


class PlatoonDesign(LawDesign):
    """A platoon is always tuned, for string stability."""

    method = "following"

    def tune(self, problem: Problem, request: Request) -> Tuned:
        """Return gains that meet the goals, with a note if string stability is lacking or slow."""
        asked = request.specification.asked
        if len(problem) > MOST_TUNED and any(goal.is_of_response for goal in asked):
            raise SizeError(
                f"This platoon has {len(problem):,} agents, and settling_time and input_limit are "
                f"for {MOST_TUNED} at most. Design without them and use add_limits, or tune a "
                "shorter platoon of the same plants and give its gains to Regulator."
            )
        request = request._replace(family=PlatoonFamily)
        tuned = tune(problem, request)
        if any(isinstance(goal, StringGain) for goal in asked) or _is_good(tuned, SLOWED):
            return tuned
        plain = tune(problem, request._replace(waived=(StringGain,), log=AttemptLog()))
        if _is_good(tuned, least := _bandwidth(plain) + SLOWED):
            return tuned
        stable = _is_good(tuned, -np.inf)
        note = f"No string-stable gain was found for time_gap={law_of(problem).time_gap:g}"
        note += " but a slow one, with large spacing errors." if stable else "."
        if (gap := _sufficient_gap(problem, request, least)) is None:
            note += " No longer time gap would do either."
        else:
            note += f" The same design finds one with time_gap={gap:.3g}."
        # Where none is stable, it is not worth a slow loop to come nearer to one.
        kept = tuned if stable else plain
        return kept._replace(notes=[note, *kept.notes])


def _bandwidth(tuned: Tuned) -> float:
    """Return log(bandwidth · time scale), or 0 for gains that were tuned entry by entry."""
    return 0.0 if tuned.point is None else float(tuned.point[0])


def _is_good(tuned: Tuned, bandwidth: float) -> bool:
    """Tell whether gains are string stable, and have at least this `_bandwidth`."""
    return tuned.checked[NOMINAL].once(string_gain).is_stable and _bandwidth(tuned) >= bandwidth


def _sufficient_gap(problem: Problem, request: Request, bandwidth: float) -> float | None:
    """Return a time gap of three digits at which the same design is string stable, and not slow."""
    law = law_of(problem)
    request = request._replace(log=AttemptLog(), explains=False)

    def rounded(gap: float) -> float:
        return float(f"{gap:.3g}")

    def does(gap: float) -> bool:
        try:
            tuned = tune(
                problem.under(type(law)(law, law.period, time_gap=rounded(gap))),
                request,
            )
        except (ModelError, InfeasibleError):
            return False
        return _is_good(tuned, bandwidth)

    short = max(law.time_gap, law.period / LONGER)
    for _ in range(MOST_LONGER):
        if does(LONGER * short):
            return rounded(bisect_scalar(does, LONGER * short, short, ratio=1.06))
        short *= LONGER
    return None
