"""Why a stable loop may still not track its leader, in words for a summary or a warning."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from numbers import Real
from typing import TypeVar, cast

import numpy as np

from control_rcorp.errors import InfeasibleError, SizeError, SolverError
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.leader import ROUNDED
from control_rcorp.network import slowness
from control_rcorp.network.conditions import growth_message
from control_rcorp.network.network import Network, problem_of
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.contraction import EPS
from control_rcorp.support.display import point, radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array

MOST_SUMMARY_STATES = 600  # past this, nothing computes the network's poles unasked
ABSURD = 1e8  # samples in a time constant: over a day at 1 kHz
SUSPECT = 1e6  # from here on, a loop is warned of if its cause looks like rounding
ROUNDING = 1e-5  # a zero or a stuck mode as near as this may be meant to be exact

Design = TypeVar("Design", bound=Callable[..., object])


def leader_notes(problem: Problem, radius: float = 1 - ROUNDED) -> list[str]:
    """Say what is amiss with the leader, and name a mode without a model that outlasts `radius`."""
    if problem.leader.looks_continuous:
        return [growth_message(problem.leader)]
    if len(problem.untracked) == len(problem.leader.modes) and problem.untracked[0].fades:
        return [
            "Every mode of the exosystem decays, so nothing is tracked. If A0 is continuous, build "
            "it with dt=0 and call .sample(dt)."
        ]
    return [
        f"The exosystem's mode {point(mode.value)} has no internal model, so it is not tracked: "
        f"the error fades only as {radius_text(abs(mode.value))}^k. To track it, use a model that "
        "has it."
        for mode in problem.untracked[:1]
        if abs(mode.value) > radius
    ]


def rounding_notes(problem: Problem) -> list[str]:
    """Name a tracked mode that decays, but only as a rounded sine does."""
    return [
        f"The exosystem's mode {point(mode.value)} slowly decays, and is tracked as given. If it "
        "should last, give A0 to full precision."
        for mode in problem.leader.lasting
        if mode.decays and abs(mode.value) > 1 - ROUNDED
    ][:1]


def slowness_notes(loop: ClosedLoop, bounds: Array) -> list[str]:
    """Say why a stable loop is too slow to mean anything, given a radius bound for each agent."""
    suspects = np.flatnonzero(1 - bounds <= 1 / SUSPECT)
    bound = bounds.max()
    if not suspects.size:
        return []
    # A bound may be loose, so the poles decide: the agents' own, and the network's if it is small.
    problem = loop.problem
    radii = np.array(
        [stacks.radius(channel.A) for channel in loop.state_feedback(suspects.tolist())]
    )
    radius = max(radii.max(), problem.topology.root)
    slow = suspects[1 - radii < 1 / SUSPECT]
    is_small = sum(agent.order for agent in problem.agents) <= MOST_SUMMARY_STATES
    if is_small or not loop.interconnection.is_agentwise:
        with contextlib.suppress(SizeError, SolverError):
            radius = loop.radius()
    samples = 1 / max(1 - min(radius, bound), EPS)
    causes = slowness.causes(
        problem, slow.tolist(), slowness.NEAR if samples > ABSURD else ROUNDING
    )
    if samples < (SUSPECT if causes else ABSURD):
        return []
    cause = " ".join(causes) or "Look at your weights and goals, and at how fast you sample."
    return [f"It is too slow to track: its time constant is {samples:.1e} samples. {cause}"]


@contextlib.contextmanager
def explained(problem: Problem) -> Iterator[None]:
    """Put what the problem itself shows of the cause in front of a design's failure."""
    try:
        yield
    except (InfeasibleError, SolverError) as error:
        error.args = ("\n".join([*slowness.causes(problem), str(error)]),)
        raise


def explaining(design: Design) -> Design:
    """Make a method that takes a network `guarded`, and let its failures be `explained`."""

    @functools.wraps(design)
    def wrapper(network: Network, *args: object, **kwargs: object) -> object:
        problem = problem_of(network)
        wanted = kwargs.get("max_radius")
        if isinstance(wanted, Real) and 0 < float(wanted) < problem.fixed_radius:
            raise InfeasibleError(
                f"No gain can give max_radius={wanted:.10g}: under {problem.law!r} the messages "
                f"alone have a spectral radius of {problem.fixed_radius:.10g} on this graph. "
                "Relax it, or let more agents hear the leader."
            )
        with explained(problem):
            return design(network, *args, **kwargs)

    return cast(Design, guarded(wrapper))
