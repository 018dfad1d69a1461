"""Meets a specification with an LMI that can be solved for one radius α at a time."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from control_rcorp.errors import InfeasibleError, SolverError
from control_rcorp.numerics.bisection import bisect_scalar
from control_rcorp.numerics.fallback import FAILURES, first_success
from control_rcorp.proofs.proof import Proof
from control_rcorp.support.display import radius_text
from control_rcorp.support.types import Array
from control_rcorp.synthesis.paper.transforms import FeedbackTransform
from control_rcorp.synthesis.specification import (
    FINELY,
    RATE_SHARE,
    TOP_RATE,
    RateSpecification,
    balanced_rate,
)

FAR = 4  # a rate this many times the best so far gets fresh transforms, for accuracy
RATIO = 1.2  # within which the best rate is found, if only a share of it is taken
SLOWEST = 1 - 1e-8  # stands in for α = 1 where the proof is of α itself


class FeasiblePoint(NamedTuple):
    """A solution that NumPy has checked. Its transforms hold the gains."""

    transforms: list[FeedbackTransform]
    proofs: list[Proof]

    @property
    def radius(self) -> float:
        """The certified radius."""
        return max(proof.radius for proof in self.proofs)

    @property
    def gains(self) -> list[Array]:
        """The gains, in the user's units."""
        return [transform.K for transform in self.transforms]


# Solves for one α, or raises one of `FAILURES`.
Solve = Callable[[float, list[FeedbackTransform]], FeasiblePoint]
# Gives the transforms to try for an α, the best scaled last.
Starts = Callable[[float], Iterable[list[FeedbackTransform]]]


def meet(
    spec: RateSpecification,
    solve: Solve,
    starts: Starts,
    share: float = RATE_SHARE,
    with_low_gain: Solve | None = None,
) -> FeasiblePoint:
    """Return a point that meets the specification, or without one `share` of the best rate.

    `with_low_gain` takes the place of `solve` where the radius is settled, so that the gain can be
    small.
    """
    with_low_gain = with_low_gain or solve
    failures: list[Exception] = []  # those that bear on the radius that was asked for
    if spec.max_radius is not None and not spec.fastest:
        try:
            first = with_low_gain if spec.limit < 1 else solve
            return first_success(partial(first, spec.limit), starts(spec.limit))
        except FAILURES as error:
            if spec.limit == 1:
                raise
            failures.append(error)

    best = first_success(partial(solve, 1.0), starts(1.0))
    precise = spec.fastest or spec.max_radius is not None
    enough = 1.0 if spec.fastest else 1 - spec.limit if precise else TOP_RATE / share

    def feasible(rate: float) -> bool:
        nonlocal best
        reached = 1 - best.radius
        if reached >= min(rate, enough):
            return True
        # Each solution is the transform of the next, which keeps the solver accurate at the edge.
        options = starts(1 - rate) if rate >= FAR * reached else [best.transforms]
        try:
            best = first_success(partial(solve, 1 - rate), options)
        except FAILURES as error:
            if isinstance(error, SolverError) or 1 - rate >= spec.limit:
                failures.append(error)
            return False
        return True

    bisect_scalar(feasible, 1 - best.radius, 1.0, ratio=FINELY if precise else RATIO)
    if best.radius > spec.limit:
        if failures and all(isinstance(error, SolverError) for error in failures):
            raise failures[-1]
        raise InfeasibleError(f"the best radius that it certifies is {radius_text(best.radius)}")
    if precise:
        return best
    alpha = 1 - float(balanced_rate(1 - best.radius, share))
    try:
        return first_success(partial(with_low_gain, alpha), [*starts(alpha), best.transforms])
    except FAILURES:
        return best
