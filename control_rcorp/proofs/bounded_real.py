"""The kinds of proof that are one inequality, of the bounded real lemma, for different systems.

    N diag(P, I) Nᵀ ≺ diag(P, I),    N = [A/α, B/(αγ); C, 0].

An infinite γ leaves Lyapunov's A P Aᵀ ≺ α²P.
"""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.topology import Component, networked
from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.sparse import block_diagonal, dense
from control_rcorp.proofs.proof import Kind, Proof, bases, blocks, stored
from control_rcorp.support.types import Array, Stack

MOST_STATES = 1000  # of the network whose amplification is proved, since P is full
# Shares of the way from the radius to its limit. Clustered poles make P ill-conditioned near
# their radius, so each is tried in turn.
RADIUS_SHARES = (0.003, 0.03, 0.2, 0.6, 0.95)


class LyapunovProof(Kind):
    """A is the closed loop of the proof's agents, with their states one agent after another."""

    __slots__ = ()
    NAME = "lyapunov"
    JOINS_AGENTS = True
    SUBJECT, REMARK = "loop", ""  # for the error where none is found

    @staticmethod
    def parts_of(loop: ClosedLoop) -> list[tuple[int, ...]]:
        """Return the agents of each proof that a loop needs."""
        return [component.agents for component in loop.interconnection.components]

    @classmethod
    def find(cls, agents: Sequence[int], A: Array, limit: float = 1.0) -> Self | None:
        """Look for a P, for an α near ρ(A) and within `limit`."""
        A = A[None]
        channel, gamma = _autonomous(A)
        radius = float(stacks.radius(A)[0])
        start = contraction.balancing_basis(A)
        for share in RADIUS_SHARES if radius < limit else ():
            alpha = np.array([radius + share * (limit - radius)])
            L = contraction.decay_basis(A, alpha - 0.2 * (alpha - radius), start)
            if (margin := contraction.margin(channel, L, alpha, gamma)[0]) > 0:
                return cls.of(agents, list(L), alpha[0], margin)
        return None

    @staticmethod
    def matrices(subsets: Sequence[Sequence[int]], loop: ClosedLoop) -> list[Array]:
        """Return the A of the inequality for each subset of the agents."""
        channels = iter(loop.state_feedback(i for agents in subsets for i in agents))
        return [
            networked(
                [next(channels) for _ in agents], loop.problem.topology.among(agents)
            ).toarray()
            if len(agents) > 1
            else next(channels).A
            for agents in subsets
        ]

    @staticmethod
    def order(agents: Sequence[int], loop: ClosedLoop) -> int:
        """Return the order of P."""
        return sum(loop.problem.agents[i].order for i in agents)

    @classmethod
    def hold(cls, proofs: Sequence[Proof], loop: ClosedLoop) -> bool:
        """Check each inequality as a contraction, in the basis L."""
        for proof in (proof for proof in proofs if len(proof.agents) > 1):
            order = cls.order(proof.agents, loop)
            if [np.shape(P) for P in proof.P] != [(order, order)]:
                return False  # before a false proof costs the memory of a dense loop
        matrices = cls.matrices([proof.agents for proof in proofs], loop)
        return all(
            _contract(
                [proofs[k] for k in alike], *_autonomous(np.stack([matrices[k] for k in alike]))
            )
            for alike in stacks.groups(map(len, matrices))
        )


class ObserverProof(LyapunovProof):
    """A is the A - LC of one agent's estimation error."""

    __slots__ = ()
    NAME = "observer"
    JOINS_AGENTS = False
    SUBJECT = "observer"

    @staticmethod
    def parts_of(loop: ClosedLoop) -> list[tuple[int, ...]]:
        """Return the single agents."""
        return [(i,) for i in range(len(loop.problem))]

    @staticmethod
    def matrices(subsets: Sequence[Sequence[int]], loop: ClosedLoop) -> list[Array]:
        """Return the A of the inequality for each single agent."""
        assert loop.observers is not None
        return [loop.observers[i].error_matrix(loop.problem.plants[i]) for (i,) in subsets]


class CascadeProof(LyapunovProof):
    """A is one agent's whole loop, with the law's filters. It proves an agent that is on no cycle.

    An observer's error evolves alone, and so do messages on their way. Both are left out.
    """

    __slots__ = ()
    NAME = "cascade"
    JOINS_AGENTS = False
    REMARK = ", with the law's filters, which no gain moves"

    @staticmethod
    def matrices(subsets: Sequence[Sequence[int]], loop: ClosedLoop) -> list[Array]:
        """Return the A of the inequality for each single agent."""
        nodes = loop.without_observers().nodes
        each = loop.interconnection.by_agent(node["state+", "state"] for node in nodes)
        return [each[i] for (i,) in subsets]


class CoupledProof(LyapunovProof):
    """A is the closed loop of the proof's agents as it runs, with coupling and any observers."""

    __slots__ = ()
    NAME = "coupled"

    @staticmethod
    def matrices(subsets: Sequence[Sequence[int]], loop: ClosedLoop) -> list[Array]:
        """Return the A of the inequality for each subset of the agents."""
        return [dense(loop.part(agents)) for agents in subsets]

    @staticmethod
    def order(agents: Sequence[int], loop: ClosedLoop) -> int:
        """Return the order of P."""
        return len(loop.interconnection.among(agents, "state"))


class SmallGainProof(Kind):
    """The system is one agent's (A_f, B_f, C_f), and γ bounds its H∞ norm."""

    __slots__ = ()
    NAME = "small_gain"
    HAS_PEAK = True

    @staticmethod
    def terms(proof: Proof, p: int) -> tuple[float, Array]:
        """Return γ, and the units of the outputs in which it holds."""
        return proof.peak or np.nan, np.ones(p)

    @classmethod
    def hold(cls, proofs: Sequence[Proof], loop: ClosedLoop) -> bool:
        """Check each inequality as a contraction, in the basis L."""
        for alike in stacks.grouped(proofs, lambda proof: loop.group_numbers[proof.agents[0]]):
            A, Bf, C = loop.stacked_state_feedback([proof.agents[0] for proof in alike])
            terms = [cls.terms(proof, loop.problem.p) for proof in alike]
            gamma, units = map(np.array, zip(*terms, strict=True))
            if not _contract(alike, Channel(A, Bf * units[:, None], C / units[..., None]), gamma):
                return False
        return True

    @classmethod
    def settle(cls, proofs: Sequence[Proof], component: Component) -> bool:
        """Apply the small-gain test."""
        return peaks_settle({proof.agents[0]: proof.peak for proof in proofs}, component)


class ScaledSmallGainProof(SmallGainProof):
    """The same for B_f U and U⁻¹C_f. Its γ is no peak in the user's units, so `peak` is None."""

    __slots__ = ()
    NAME = "scaled_small_gain"
    HAS_PEAK = False

    @classmethod
    def in_units(cls, proof: Proof, units: Array) -> Self:
        """Restate a small-gain proof of `Problem.with_output_units` for the user's problem."""
        extra = (("output_units", units), ("gamma", np.array(proof.peak)), *proof.extra)
        return cls(cls.NAME, proof.agents, proof.P, proof.radius, proof.margin, None, extra)

    @staticmethod
    def terms(proof: Proof, p: int) -> tuple[float, Array]:
        """Return γ, and the units of the outputs in which it holds."""
        return float(stored(proof, "gamma")), stored(proof, "output_units", p)

    @classmethod
    def settle(cls, proofs: Sequence[Proof], component: Component) -> bool:
        """Apply the small-gain test, which needs agents that share their units."""
        units = {dict(proof.extra)["output_units"].tobytes() for proof in proofs}
        peaks = {proof.agents[0]: float(stored(proof, "gamma")) for proof in proofs}
        return len(units) == 1 and peaks_settle(peaks, component)


class AmplificationProof(Kind):
    """The system is the whole closed loop, from the reference to one agent's output."""

    __slots__ = ()
    NAME = "amplification"

    @classmethod
    def with_gain(cls, i: int, L: Array, gamma: float, margin: float) -> Self:
        """Record the proof with P = LLᵀ. Its γ is no peak of the agent alone."""
        proof = cls.of([i], [L], 1, margin)
        return proof._replace(extra=(("gamma", np.array(gamma)), *proof.extra))

    @staticmethod
    def channels(loop: ClosedLoop) -> Channel:
        """Return the loop from the reference to each agent's output, as a stack."""
        topology = loop.problem.topology
        count = len(loop.gains)
        of_agents = loop.state_feedback(range(count))
        A = networked(of_agents, topology.M).toarray()
        _, Bfs, Cs = zip(*of_agents, strict=True)
        B = np.vstack([share * Bf for share, Bf in zip(topology.f, Bfs, strict=True)])
        C = block_diagonal(Cs).toarray().reshape(count, loop.problem.p, len(A))
        return Channel(np.broadcast_to(A, (count, *A.shape)), np.stack([B] * count), C)

    @classmethod
    def hold(cls, proofs: Sequence[Proof], loop: ClosedLoop) -> bool:
        """Check each inequality as a contraction, in the basis L."""
        order = sum(agent.order for agent in loop.problem.agents)
        if order > MOST_STATES:
            return False
        channel = cls.channels(loop).take(np.array([proof.agents[0] for proof in proofs]))
        return _contract(proofs, channel, np.array([stored(proof, "gamma") for proof in proofs]))

    @classmethod
    def settle(cls, proofs: Sequence[Proof], component: Component) -> bool:
        """Return True, since the A of any such proof is the whole closed loop."""
        return True


def peaks_settle(peaks: Mapping[int, float | None], component: Component) -> bool:
    """Tell whether every agent of a component has a peak γ with γρ(M) < 1."""
    of_members = (peaks.get(i) for i in component.agents)
    return all(
        g is not None and (not component.is_cycle or g * component.root < 1) for g in of_members
    )


def _contract(proofs: Sequence[Proof], channel: Channel, gamma: Array) -> bool:
    """Check each proof's inequality for its system of a stack, as a contraction in the basis L."""
    Ps, Ls = zip(*(blocks(proof, [channel.A.shape[-1]]) for proof in proofs), strict=True)
    L = bases(np.array(Ps)[:, 0], np.array(Ls)[:, 0])
    alpha = np.array([p.radius for p in proofs])
    return bool(((gamma > 0) & (contraction.margin(channel, L, alpha, gamma) > 0)).all())


def _autonomous(A: Stack) -> tuple[Channel, Array]:
    """Return the systems x⁺ = Ax, and the γ that tests their rate alone."""
    nothing = np.zeros((*A.shape[:-1], 0))
    return Channel(A, nothing, nothing.mT), np.full(len(A), np.inf)
