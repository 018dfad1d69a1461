"""Finds what limits the bandwidth of every design: zeros, uncontrollable modes, the graph."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_rcorp.model.leader import ROUNDED
from control_rcorp.network.conditions import growth_message
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import rank, stacks
from control_rcorp.numerics.scaling import in_natural_units
from control_rcorp.support.display import point, radius_text
from control_rcorp.support.types import Array

MOST_PLANTS = 500  # that are looked at
NEAR = 1e-4  # a zero or an uncontrollable mode this close means 10,000 samples or more to settle


class Zero(NamedTuple):
    """A transmission zero of an agent, and its distance from the nearest mode that it tracks."""

    distance: float
    agent: int
    value: complex


def zeros(problem: Problem, agents: Sequence[int] | None = None) -> list[Zero]:
    """Return the transmission zeros of the square plants. Spare inputs avoid them."""
    found = []
    for i, (A, B, C, D) in _distinct(problem, agents):
        modes = np.array(problem.agents[i].modes)
        if B.shape[1] == problem.p and modes.size:
            pencil = stacks.block([[A, B], [C, D]])
            values = scipy.linalg.eigvals(pencil, np.diag(np.arange(len(pencil)) < len(A)) * 1.0)
            upper = values[np.isfinite(values) & (values.imag >= 0)]
            found += [Zero(np.abs(z - modes).min(), i, z) for z in upper]
    return sorted(found, key=lambda zero: zero.distance)


def _distinct(
    problem: Problem, agents: Sequence[int] | None
) -> Iterator[tuple[int, tuple[Array, ...]]]:
    chosen = range(len(problem)) if agents is None else agents
    if problem.interaction:  # a block's own zeros and modes are not the plant's
        return
    families = stacks.grouped(chosen, lambda i: stacks.fingerprint(*problem.plants[i][:4]))
    for i, *_ in families[:MOST_PLANTS]:
        yield i, in_natural_units(*problem.plants[i][:4])


def causes(problem: Problem, agents: Sequence[int] | None = None, near: float = NEAR) -> list[str]:
    """Return a sentence for each cause that is found, among these agents or all."""
    lines = [growth_message(problem.leader)] if problem.leader.growth > 1 + ROUNDED else []
    gaps = []
    uncontrollable = []
    for i, (A, B, C, D) in _distinct(problem, agents):
        stack = A[None], B[None], C[None], D[None]
        gaps += [(rank.zero_distance(*stack, z)[0], i, z) for z in problem.agents[i].modes]
        uncontrollable += [(1 - abs(z), i, z) for z in rank.unreachable_modes(A, B)]
    gap, i, z = min(uncontrollable, key=lambda entry: entry[0], default=(1, 0, 0))
    if gap < near:
        lines.append(
            f"No control moves the mode {point(z)} of agent {i}, which is {gap:.1g} inside the "
            "unit circle. Remove that state, or move it into the exosystem."
        )
    gap, i, z = min(gaps, key=lambda entry: entry[0], default=(1, 0, 0))
    of_agent = zeros(problem, [i])
    # At fast sampling every plant is near to losing rank, so a true zero is asked for if it can be.
    if gaps and problem.agents[i].controls == problem.p:
        gap = of_agent[0].distance if of_agent else 1
    if gap < near:
        lines.append(
            f"There is a zero of agent {i} within {gap:.1g} of the mode {point(z)} that it must "
            "track. If only rounding or a numerical linearisation keeps them apart, it cannot "
            "track: remove a state that its output does not see, or change the output."
        )
    if 1 - problem.topology.root < near:
        lines.append(
            f"Each round of averaging leaves {radius_text(problem.topology.root)} of an error in "
            "the graph. Let more agents hear the leader."
        )
    return lines
