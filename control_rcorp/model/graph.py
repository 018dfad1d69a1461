"""Who hears whom."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import breadth_first_order, connected_components

from control_rcorp.errors import ConditionError, ModelError, SizeError
from control_rcorp.numerics import perron, stacks
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, agent_list, counted, some_rows
from control_rcorp.support.frozen import freeze
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, Sparse

MOST_DENSE_AGENTS = 1000
MOST_AGENTS = 10_000_000


class Component(NamedTuple):
    """A strongly connected component. The closed loop's spectrum is the union of theirs."""

    agents: tuple[int, ...]
    M: Sparse  # the part of the graph's M among these agents
    root: float  # an upper bound on ρ(M)


class Graph(Tabulated):
    """A weighted directed graph of agents, some of which hear the leader.

    Parameters
    ----------
    adjacency : array_like or scipy.sparse array
        ``adjacency[i][j] > 0`` means that agent i hears agent j. Only the ratios between the
        weights that one agent hears matter.
    pinning : array_like
        ``pinning[i] > 0`` means that agent i hears the leader.

    Attributes
    ----------
    pinning : ndarray
        The pinning gains.

    Examples
    --------
    >>> graph = rc.Graph([[0, 1], [1, 0]], pinning=[1, 0])
    >>> len(graph), graph.is_acyclic
    (2, False)
    """

    pinning: Array
    _weights: Sparse
    _dense: bool
    _M: Sparse  # the weights, with each row divided by all that its agent hears
    _f: Array  # the leader's share of each row

    def __init__(self, adjacency: Any, pinning: ArrayLike) -> None:
        weights = _checked_weights(adjacency)
        gains = arguments.vector(pinning, "pinning (one gain for each agent)", weights.shape[0])
        if (gains < 0).any():
            raise ModelError(f"pinning[{gains.argmin()}] is {gains.min():g}. Gains must be ≥ 0.")
        if not gains.any():
            raise ModelError(
                "pinning is all zero, so nobody hears the leader. Pin at least one agent, for "
                "example with pinning[0] = 1."
            )
        heard = weights.sum(axis=1) + gains
        heard[heard == 0] = 1
        M = weights.copy()
        M.data /= np.repeat(heard, np.diff(M.indptr))
        dense = not sp.issparse(adjacency)
        self._set(_weights=weights, pinning=gains, _dense=dense, _M=M, _f=gains / heard)

    @classmethod
    def chain(cls, n: int) -> Graph:
        """Return n agents in a line: agent i hears i - 1, and agent 0 hears the leader."""
        return cls._line(n, closed=False)

    @classmethod
    def ring(cls, n: int) -> Graph:
        """Return a one-way ring: a chain of n agents in which agent 0 also hears the last."""
        return cls._line(n, closed=True)

    @classmethod
    def _line(cls, n: int, closed: bool) -> Graph:
        n = arguments.integer(n, "n, the number of agents,", 1)
        if n > MOST_AGENTS:
            raise SizeError(f"n is {n:,}, and the limit is {MOST_AGENTS:,} agents.")
        listeners = np.arange(0 if closed and n > 1 else 1, n)
        edges = (np.ones(len(listeners)), (listeners, (listeners - 1) % n))
        return cls._built(sp.csr_array(edges, shape=(n, n)), np.arange(n) == 0)

    @classmethod
    def _built(cls, weights: Sparse, pinning: Array) -> Graph:
        graph = cls(weights, pinning)
        graph._set(_dense=len(graph) <= MOST_DENSE_AGENTS)
        return graph

    @classmethod
    def from_networkx(
        cls, G: Any, leader: Hashable, nodelist: Sequence[Hashable] | None = None
    ) -> Graph:
        """Read a networkx graph, in which an edge j → i means that i hears j.

        Parameters
        ----------
        G : networkx.Graph
            An undirected edge is heard both ways. A missing weight is 1, a zero weight is no
            edge, and parallel edges add up.
        leader : hashable
            The node whose outgoing edges are the pinning gains. Edges into it are ignored.
        nodelist : sequence, optional
            The other nodes, in the order of the agents. By default, the order of ``G.nodes``.

        Returns
        -------
        Graph

        Examples
        --------
        >>> import networkx as nx
        >>> G = nx.DiGraph([("boss", "a"), ("a", "b")])
        >>> rc.Graph.from_networkx(G, "boss").adjacency
        array([[0., 0.],
               [1., 0.]])
        """
        if leader not in arguments.instance(G, nx.Graph, "G"):
            raise ModelError(f"The leader {leader!r} is not a node of G. Add it, with its edges.")
        if not isinstance(nodelist, Iterable | None):
            raise TypeError(f"nodelist must be a list of nodes, not {type(nodelist).__name__}.")
        nodes = [node for node in (G if nodelist is None else nodelist) if node not in {leader}]
        index = {node: k for k, node in enumerate([*nodes, leader])}
        if len(index) != len(nodes) + 1 or set(index) != set(G):
            odd = list(set(index) ^ set(G))[:5] or "a repeated node"
            raise ModelError(f"nodelist must list every node but the leader once; see {odd}.")
        weights = sp.dok_array((len(index), len(index)))
        for j, i, value in G.to_directed(as_view=True).edges(data="weight", default=1):
            weight = arguments.number(value, f"The weight of the edge {j!r} → {i!r}")
            if i != leader and weight:
                if weight < 0 or i == j:
                    fault = "a self-loop" if i == j else "negative"
                    raise ModelError(f"The edge {j!r} → {i!r} is {fault}. Remove it.")
                weights[index[i], index[j]] += weight
        table = weights.tocsr()
        if not table[:, [len(nodes)]].nnz:
            raise ModelError(
                f"No edge leaves the leader {leader!r}, so nobody hears it. An edge j → i must "
                "mean that i hears j; if yours mean the opposite, pass G.reverse()."
            )
        return cls._built(table[:-1, :-1], table[:-1, [len(nodes)]].toarray())

    def __len__(self) -> int:
        return len(self.pinning)

    @cached_property
    def adjacency(self) -> Any:
        """The weights, dense or sparse as given. Built graphs are sparse past 1,000 agents."""
        return freeze(self._weights.toarray() if self._dense else self._weights.copy())

    @property
    def is_acyclic(self) -> bool:
        """Whether no agent hears itself by way of others."""
        return len(self._components) == len(self)

    @guarded
    def peak_gain(self, max_amplification: float | None = 10) -> float:
        """Return the peak gain γ that every agent may have.

        This is all that `design_agent` needs to know about the network.

        Parameters
        ----------
        max_amplification : float or None, optional
            The largest gain from the reference to any agent's output, at any frequency.
            With None, only stability counts, and an acyclic graph allows an infinite γ.

        Returns
        -------
        float
            The largest γ with γρ(M) < 1 and (I - γM)⁻¹γf ≤ `max_amplification`.

        Examples
        --------
        >>> round(rc.Graph.chain(4).peak_gain(16), 6)
        2.0
        """
        allowed = checked_amplification(max_amplification)
        self._require_reached()
        return perron.largest_peak(perron.Resolvent(self._M), self._f, self._root, allowed)

    @cached_property
    @guarded
    def _components(self) -> tuple[Component, ...]:
        labels = connected_components(self._M, connection="strong")[1]
        alone = sp.csr_array((1, 1))
        components = []
        for agents in stacks.groups(labels.tolist()):
            M = self._M[agents][:, agents] if len(agents) > 1 else alone
            components.append(Component(tuple(agents), M, perron.perron(M)[0] if M.nnz else 0.0))
        return tuple(components)

    @cached_property
    def _root(self) -> float:
        """An upper bound on ρ(M)."""
        return max(component.root for component in self._components)

    def _amplification(self, peaks: Array) -> float | None:
        """Bound the amplification, given a bound on each agent's peak gain."""
        bound = perron.amplification(perron.Resolvent(self._M), self._f, peaks)
        return bound * (1 + 1e-12) if bound < np.inf else None

    def _unreached_message(self) -> str | None:
        """Explain why Condition 1 fails, if it does."""
        cut_off = _cut_off(self._weights, self.pinning)
        if not cut_off:
            return None
        remedy = "Pin one of them, or add an edge from an agent that it does reach."
        if not _cut_off(self._weights.T, self.pinning):
            remedy = (
                "The transpose of the adjacency matrix would work: adjacency[i][j] > 0 must mean "
                "that agent i hears agent j."
            )
        return f"The leader does not reach {agent_list(cut_off)}. {remedy}"

    def _require_reached(self) -> None:
        if message := self._unreached_message():
            raise ConditionError(message)

    def _heard_by(self, i: int) -> str:
        heard = self._weights.indices[self._weights.indptr[i] : self._weights.indptr[i + 1]]
        sources = ["leader"] * bool(self.pinning[i]) + [str(j) for j in heard[:6]]
        return ", ".join(sources + ["..."] * (len(heard) > 6)) or "nobody"

    def _table(self) -> Table:
        title = (
            f"Graph: {counted(len(self), 'agent')}, {counted(self._weights.nnz, 'edge')}, "
            f"{np.count_nonzero(self.pinning):,} pinned"
        )
        return Table(
            title, ["agent", "hears"], some_rows(len(self), lambda i: [i, self._heard_by(i)])
        )


def checked_amplification(max_amplification: Any) -> float:
    """Return the allowed amplification, which is infinite where there is no bound."""
    if max_amplification is None or (
        isinstance(max_amplification, float) and max_amplification == np.inf
    ):
        return np.inf
    allowed = arguments.number(max_amplification, "max_amplification")
    if allowed <= 1:
        raise ModelError(
            f"max_amplification is {allowed:g}, but tracking itself has gain 1. Give a number "
            "above 1, or None for no bound."
        )
    return allowed


def _checked_weights(adjacency: Any) -> Sparse:
    if isinstance(adjacency, nx.Graph):
        raise TypeError("adjacency is a networkx graph. Use Graph.from_networkx(G, leader).")
    if not sp.issparse(adjacency):
        adjacency = arguments.square(adjacency, "adjacency")
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1] or not adjacency.shape[0]:
        raise ModelError(
            f"adjacency has shape {adjacency.shape}. It must be square, with a row for each "
            "agent, and there must be at least one agent."
        )
    given = sp.csr_array(adjacency, copy=True)
    data = arguments.real_array(given.data, "The nonzero entries of adjacency")
    weights = sp.csr_array((data, given.indices, given.indptr), shape=given.shape)
    weights.sum_duplicates()
    weights.eliminate_zeros()
    rows, columns = weights.nonzero()
    loops, negative = rows == columns, weights.data < 0
    if loops.any() and not loops.all() and ((loops != negative).all() or (loops == negative).all()):
        raise ModelError(
            "adjacency looks like a Laplacian L: its diagonal and its other entries have opposite "
            "signs. Give the weights themselves, np.diag(np.diag(L)) - L."
        )
    for wrong, fault in ((loops, "Self-loops are not allowed"), (negative, "It is negative")):
        if wrong.any():
            k = wrong.argmax()
            raise ModelError(
                f"adjacency[{rows[k]}][{columns[k]}] is {weights.data[k]:g}. {fault}: the "
                "diagonal must be zero, and every weight at least zero."
            )
    return weights


def _cut_off(weights: Sparse, pinning: Array) -> list[int]:
    n = len(pinning)
    flow = sp.block_array([[weights.T, sp.csr_array((n, 1))], [sp.csr_array(pinning[None]), None]])
    reached = breadth_first_order(sp.csr_matrix(flow), n, return_predecessors=False)
    return np.setdiff1d(np.arange(n), reached).tolist()
