"""A graph as the designs see it: averaging weights, cycles, and their small-gain bounds."""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.sparse.csgraph import breadth_first_order, connected_components

from control_rcorp.errors import ConditionError
from control_rcorp.numerics import perron, stacks
from control_rcorp.numerics.sparse import block_diagonal
from control_rcorp.support.display import agent_list, listed
from control_rcorp.support.frozen import Frozen
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, Sparse

LEADER = -1  # its number as a sender


class Component(NamedTuple):
    """A strongly connected component. The closed loop's spectrum is the union of theirs."""

    agents: tuple[int, ...]
    M: Sparse  # the part of the graph's M among these agents
    root: float  # an upper bound on ρ(M)
    is_agentwise: bool = True  # whether only messages join them, so that each can be judged alone

    @property
    def is_cycle(self) -> bool:
        """Whether its agents hear themselves by way of others."""
        return len(self.agents) > 1

    @property
    def loop_peak(self) -> float:
        """The small-gain bound: the H∞ norm under which its agents are stable together."""
        return perron.loop_peak(self.root)


def joined(components: Sequence[Component]) -> tuple[list[int], Sparse]:
    """Return the components' agents, and their M without the edges between components."""
    agents = [i for component in components for i in component.agents]
    return agents, sp.csr_array(sp.block_diag([component.M for component in components]))


class Topology(Frozen):
    """Agent i hears the average Σ M_ij y_j + f_i r of its neighbours and the reference.

    A law may weigh them otherwise than the user's `graph`, on which its messages travel.
    """

    weights: Sparse
    pinning: Array
    M: Sparse
    f: Array
    _graph: "Topology | None"

    def __init__(self, weights: Sparse, pinning: Array, graph: "Topology | None" = None) -> None:
        heard = weights.sum(axis=1) + pinning
        heard[heard == 0] = 1
        M = weights.copy()
        M.data /= np.repeat(heard, np.diff(M.indptr))
        self._set(weights=weights, pinning=pinning, M=M, f=pinning / heard, _graph=graph)

    @property
    def graph(self) -> "Topology":
        """Who hears whom."""
        return self._graph or self

    @cached_property
    @guarded
    def components(self) -> tuple[Component, ...]:
        """The strongly connected components."""
        labels = connected_components(self.M, connection="strong")[1]
        alone = sp.csr_array((1, 1))
        components = []
        for agents in stacks.groups(labels.tolist()):
            M = self.among(agents) if len(agents) > 1 else alone
            components.append(Component(tuple(agents), M, perron.perron(M)[0] if M.nnz else 0.0))
        return tuple(components)

    @cached_property
    def root(self) -> float:
        """An upper bound on ρ(M)."""
        return max(component.root for component in self.components)

    def among(self, agents: Sequence[int]) -> Sparse:
        """Return the part of M among some agents."""
        return self.M[list(agents)][:, list(agents)]

    def within(self, components: Sequence[Component]) -> Sparse:
        """Return this M on the edges that `joined` keeps of another graph's components."""
        agents, edges = joined(components)
        return _without_zeros(self.among(agents) * (edges != 0))

    def loop_peaks(self) -> Array:
        """Return each agent's `Component.loop_peak`."""
        peaks = np.empty(len(self.f))
        for component in self.components:
            peaks[list(component.agents)] = component.loop_peak
        return peaks

    def hops(self) -> float:
        """Return the most edges that the leader's signal crosses on average, to reach an agent."""
        return float(perron.Resolvent(self.M).solve(1.0, np.ones(len(self.f))).max())

    def largest_peak(self, allowed: float) -> float:
        """Return the largest γ with γρ(M) < 1 that keeps `amplification` within `allowed`."""
        self.require_reached()
        top = min(allowed, perron.loop_peak(self.root))
        if np.isinf(allowed) or top <= 1:
            return top
        resolvent = perron.Resolvent(self.M)

        @cache
        def excess(log_step: float) -> float:
            reached = self._amplification(resolvent, 1 + np.exp(log_step))
            return 1 - 2 / (1 + (reached - 1) / (allowed - 1))

        low = np.log(1e-14)
        high = np.log(top - 1)
        if excess(high) <= 0:
            return top
        if low < high - 2 and excess(high - 2) < 0:  # as on most graphs with cycles
            low = high - 2
        if low >= high or excess(low) >= 0:
            return 1.0
        return float(1 + np.exp(brentq(excess, low, high, xtol=1e-9, disp=False) - 3e-9))

    def amplification(self, peaks: Array) -> float | None:
        """Bound the H∞ norm from the reference to any output, given a bound on each agent's."""
        if not np.isfinite(peaks).all():
            return None
        bound = self._amplification(perron.Resolvent(self.M), peaks)
        return bound * (1 + 1e-12) if bound < np.inf else None

    def _amplification(self, resolvent: perron.Resolvent, peaks: Array | float) -> float:
        """Return the largest entry of (I - ΓM)⁻¹Γf, or infinity where ρ(ΓM) ≥ 1."""
        x = resolvent.solve(peaks, peaks * self.f)
        return float(x.max()) if (np.isfinite(x) & (x > 0)).all() else np.inf

    def unreached_message(self) -> str | None:
        """Explain why Condition 1 fails, if it does."""
        if self._graph:
            return self._graph.unreached_message()
        if not self.pinning.any():
            return (
                "The graph has no leader, so it has no spanning tree rooted at one (Condition 1). "
                "Give it pinning, or simulate a protocol of your own with network_response."
            )
        cut_off = self.unreached
        if not cut_off:
            return None
        remedy = "Pin one of them, or add an edge from an agent that it does reach."
        if not _cut_off(self.weights.T, self.pinning):
            remedy = (
                "The transpose of the adjacency matrix would work: adjacency[i][j] > 0 must mean "
                "that agent i hears agent j."
            )
        return f"The leader does not reach {agent_list(cut_off)}. {remedy}"

    def require_reached(self) -> None:
        """Raise unless a spanning tree is rooted at the leader."""
        if message := self.unreached_message():
            raise ConditionError(message)

    def require_virtual_errors(self) -> None:
        """Raise if an agent hears nobody, and so has no virtual error."""
        if not self.graph._everyone_hears:
            self.require_reached()

    @cached_property
    def _everyone_hears(self) -> bool:
        return bool(self.pinning.any() and (np.diff(self.M.indptr) + self.pinning).all())

    @property
    def unreached(self) -> list[int]:
        """The agents to which no path leads from the leader."""
        return _cut_off(self.weights, self.pinning)

    def senders(self, i: int) -> tuple[Array, Array]:
        """Return whom agent i hears, the leader first, and their shares of its average."""
        row = slice(*self.M.indptr[i : i + 2])
        heard = np.r_[LEADER, self.M.indices[row]]
        shares = np.r_[self.f[i], self.M.data[row]]
        return heard[shares > 0], shares[shares > 0]

    def largest_heard(self, values: Array) -> Array:
        """Return for each agent the largest of its senders' values, which end with the leader's.

        Values are from 1 up.
        """
        largest = np.where(self.pinning > 0, values[-1], 1.0)
        links = self.weights.tocoo()
        np.maximum.at(largest, links.row, values[links.col])
        return largest

    def with_links_of(self, other: "Topology") -> "Topology":
        """Return this graph with the further links that another has."""
        further = other.weights - other.weights_on(self)
        pinning = np.where(self.pinning > 0, self.pinning, other.pinning)
        if not further.count_nonzero() and (pinning == self.pinning).all():
            return self
        return Topology(_without_zeros(self.weights + further), pinning)

    def weights_on(self, other: "Topology") -> Sparse:
        """Return these weights, on only those links between agents that another graph has."""
        return _without_zeros(self.weights * (other.weights != 0))

    def heard_by(self, i: int) -> str:
        """List whom agent i hears, for a table."""
        names = ["leader" if j == LEADER else str(j) for j in self.senders(i)[0]]
        return listed(names, 7 if self.pinning[i] else 6) or "nobody"


def _without_zeros(weights: Sparse) -> Sparse:
    weights = sp.csr_array(weights)
    weights.eliminate_zeros()
    return weights


def _cut_off(weights: Sparse, pinning: Array) -> list[int]:
    n = len(pinning)
    flow = sp.block_array([[weights.T, sp.csr_array((n, 1))], [sp.csr_array(pinning[None]), None]])
    reached = breadth_first_order(sp.csr_matrix(flow), n, return_predecessors=False)
    return np.setdiff1d(np.arange(n), reached).tolist()


def for_outputs(M: Sparse, p: int) -> Sparse:
    """Return M ⊗ I, for agents with p outputs."""
    return M if p == 1 else sp.csr_array(sp.kron(M, sp.eye_array(p), format="csr"))


def networked(systems: Iterable[tuple[Array, Array, Array]], M: Sparse) -> Sparse:
    """Return diag(A) + diag(Bf) (M ⊗ I) diag(C), for each agent's (A, Bf, C).

    That is the state matrix of agents that hear each other. (B, Bf, D) gives their input matrix.
    """
    A, Bf, C = zip(*systems, strict=True)
    return block_diagonal(A) + block_diagonal(Bf) @ for_outputs(M, len(C[0])) @ block_diagonal(C)
