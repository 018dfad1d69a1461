"""Slows a design down until it is stable under the loss of its links."""

from collections.abc import Callable

from control_rcorp.claims.loss import Stability, stability
from control_rcorp.errors import InfeasibleError, SolverError
from control_rcorp.goals.provability import DEFAULT_AMPLIFICATION
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.network.problem import Problem
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.synthesis.specification import RateSpecification, Result

MOST_ATTEMPTS = 8  # time against the heaviest loss that can be tolerated
SLOWER = 0.6  # on the rate, from one attempt to the next: attempts against needless slowness
FLATTER = 0.5  # the same on the amplification's excess over 1


def stable_under_loss(
    problem: Problem,
    solve: Callable[[RateSpecification, float], Result],
    spec: RateSpecification,
    allowed: float,
    log: AttemptLog,
) -> Result:
    """Return `solve(spec, allowed)`, or a slower and flatter design if the loss needs one.

    A slower loop passes less of the noise that losses make. A flatter one tolerates the lower mean
    gain.
    """
    result = solve(spec, allowed)
    if not problem.losses.any():
        return result
    best = result
    rank = Stability.UNSTABLE
    everyone = range(len(problem))
    rate = 1.0
    for attempt in range(MOST_ATTEMPTS):
        found = stability(ClosedLoop.of(problem, result.gains))
        radius = result.certificate.radius
        outcome = f"with a radius of {radius:.6g}, it is {found.name.lower()} in mean square"
        log.add("loss", everyone, found is Stability.STABLE, outcome)
        if found.value < rank.value:
            best = result
            rank = found
            if attempt:
                note = "The gains were lowered, for stability under the loss of messages."
                best = result._replace(notes=[*result.notes, note])
        if found is Stability.STABLE:
            break
        allowed = 1 + FLATTER * (min(allowed, DEFAULT_AMPLIFICATION) - 1)
        rate = SLOWER * min(rate, 1 - radius)  # a design may be quicker than it was asked to be
        try:
            result = solve(RateSpecification(min(spec.limit, 1 - rate)), allowed)
        except (InfeasibleError, SolverError):
            break
    return best
