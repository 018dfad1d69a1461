"""Slows a design down until it stands the loss of its links."""

from collections.abc import Callable

from control_rcorp.errors import InfeasibleError, SolverError
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.loss import Standing, standing
from control_rcorp.model.problem import Problem
from control_rcorp.small_gain.goal import Goal
from control_rcorp.support.trail import Trail
from control_rcorp.synthesis.engines.agentwise import Result

MOST_ATTEMPTS = 8
SLOWER = 0.6  # on the rate, from one attempt to the next
FLATTER = 0.5  # on the amplification's excess over 1
FIRST_AMPLIFICATION = 10


def standing_loss(
    problem: Problem,
    solve: Callable[[Goal, float], Result],
    goal: Goal,
    allowed: float,
    trail: Trail,
) -> Result:
    """Return `solve(goal, allowed)`, or a slower and flatter design if the loss needs one.

    A slower loop passes less of the noise that losses make. A flatter one stands the lower mean
    gain.
    """
    result = solve(goal, allowed)
    if not problem.losses.any():
        return result
    best, rank, everyone = result, Standing.UNSTABLE, range(len(problem))
    for attempt in range(MOST_ATTEMPTS):
        found, radius = standing(ClosedLoop(problem, result.gains)), result.certificate.radius
        outcome = f"with a radius of {radius:.6g}, it is {found.name.lower()} in mean square"
        trail.add("loss", everyone, found is Standing.STABLE, outcome)
        if found.value < rank.value:
            note = "The design was made gentler, to stand the loss of messages."
            best, rank = result._replace(notes=result.notes + [note] * bool(attempt)), found
        if found is Standing.STABLE:
            break
        allowed = 1 + FLATTER * (min(allowed, FIRST_AMPLIFICATION) - 1)
        try:
            result = solve(Goal(min(goal.limit, 1 - SLOWER * (1 - radius))), allowed)
        except (InfeasibleError, SolverError):
            break
    return best
