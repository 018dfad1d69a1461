"""The paper's structured Lyapunov inequality: A P Aᵀ ≺ α²P, with a block of P for each agent."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse as sp

from control_rcorp.errors import NotApplicableError
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.topology import Component, joined, networked
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.sparse import block_diagonal, norm_below, norm_bound
from control_rcorp.proofs.bounded_real import LyapunovProof
from control_rcorp.proofs.proof import Kind, Proof, bases_of
from control_rcorp.support.types import Array, Sparse

MARGIN_SHARE = 1e-3  # of the way from the norm to its limit, by which the stated radius exceeds it


class StructuredProof(Kind):
    """In the basis diag(L_i), the closed loop of the proof's agents has a norm below α."""

    __slots__ = ()
    NAME = "structured"
    JOINS_AGENTS = True

    @classmethod
    def find(
        cls,
        components: Sequence[Component],
        channels: Sequence[Channel],
        factors: Sequence[Array],
        limit: float = 1.0,
        graphs: Sequence[Sparse] = (),
    ) -> list[Proof] | None:
        """Return a proof for each component, if these factors give an α within `limit`.

        The channels and the factors are in the order of `joined`. So are any `graphs`, each of
        which takes the place of the components' M.
        """
        loops = [_in_basis(channels, factors, M) for M in graphs or [joined(components)[1]]]
        return cls._if_contracting(loops, [c.agents for c in components], factors, limit)

    @classmethod
    def find_all(
        cls, problem: Problem, gains: Sequence[Array], factors: Sequence[Array], limit: float = 1.0
    ) -> list[Proof] | None:
        """Do `find` for a whole problem, given a gain and a factor for each agent."""
        if problem.interaction:
            loop = _pair_in_basis(problem, gains, factors)
            return cls._if_contracting([loop], [range(len(problem))], factors, limit)
        components = problem.union.components
        agents = [i for component in components for i in component.agents]
        channels = [problem.agents[i].loop().closed(gains[i]) for i in agents]
        graphs = [topology.within(components) for topology in problem.topologies]
        return cls.find(components, channels, [factors[i] for i in agents], limit, graphs)

    @classmethod
    def _if_contracting(
        cls,
        loops: Sequence[tuple[Sparse, float]],
        parts: Sequence[Sequence[int]],
        factors: Sequence[Array],
        limit: float,
    ) -> list[Proof] | None:
        """Return a proof for each part, if every loop has a norm within `limit` beyond rounding."""
        size = np.max([norm_bound(A, limit) + rounding for A, rounding in loops])
        if not size < limit:
            return None
        radius = size + MARGIN_SHARE * (limit - size)
        remaining = iter(factors)
        margin = 1 - size / radius
        return [cls.of(part, [next(remaining) for _ in part], radius, margin) for part in parts]

    @classmethod
    def cover_switching(cls, proofs: Sequence[Proof], problem: Problem) -> bool:
        """Tell whether proofs that hold on each graph also hold under any switching among them.

        On every graph the loop is block triangular in the components of their union, so a common
        Lyapunov matrix for each of those is enough. Agents that wait for different times would
        compare values from different graphs.
        """
        joint = [set(proof.agents) for proof in proofs if proof.kind == cls.NAME]
        cycles = (component for component in problem.union.components if component.is_cycle)
        is_covered = all(any(agents >= set(c.agents) for agents in joint) for c in cycles)
        return is_covered and len({agent.delay for agent in problem.agents}) == 1

    @classmethod
    def find_alone(cls, i: int, A: Array) -> Self | None:
        """Look for the proof of an agent on no cycle, whose P has only one block."""
        proof = LyapunovProof.find([i], A)
        return None if proof is None else cls(cls.NAME, *proof[1:])

    @classmethod
    def hold(cls, proofs: Sequence[Proof], loop: ClosedLoop) -> bool:
        """Check each inequality as a contraction, in sparse form where it joins agents."""
        if (problem := loop.problem).interaction:
            return all(_holds_for_pair(proof, problem, loop.gains) for proof in proofs)
        for proof in (proof for proof in proofs if len(proof.agents) > 1):
            channels = loop.state_feedback(proof.agents)
            factors = bases_of(proof, [len(channel.A) for channel in channels])
            A, rounding = _in_basis(channels, factors, problem.topology.among(proof.agents))
            if not norm_below(A, proof.radius - rounding):
                return False
        return LyapunovProof.hold([proof for proof in proofs if len(proof.agents) == 1], loop)


def _holds_for_pair(proof: Proof, problem: Problem, gains: Sequence[Array]) -> bool:
    if proof.agents != tuple(range(len(problem))):
        return False
    factors = bases_of(proof, [agent.order for agent in problem.agents])
    try:
        A, rounding = _pair_in_basis(problem, gains, factors)
    except NotApplicableError:
        return False
    return norm_below(A, proof.radius - rounding)


def _pair_in_basis(
    problem: Problem, gains: Sequence[Array], factors: Sequence[Array]
) -> tuple[Sparse, float]:
    """Return `_in_basis` for all the agents of a coupled plant."""
    A, B, *_ = problem.pair()
    closed = (A - B @ block_diagonal(gains)).toarray()
    L = block_diagonal(factors).toarray()
    moved = contraction.basis_inverse(L) @ closed @ L
    return sp.csr_array(moved), float(contraction.rounding(closed, L))


def _in_basis(
    channels: Sequence[Channel], factors: Sequence[Array], M: Sparse
) -> tuple[Sparse, float]:
    """Return the closed loop in the basis diag(factors), and the rounding in its norm."""
    roundings = stacks.in_stacks(contraction.rounding, [channel.A for channel in channels], factors)
    moved = stacks.in_stacks(Channel.in_basis, channels, factors)
    return networked(moved, M), float(np.max(roundings))
