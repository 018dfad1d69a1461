"""The communication graph."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import networkx as nx
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.model.topology import Topology
from control_rcorp.support import arguments
from control_rcorp.support.containers import is_counting, labels_of, order_for
from control_rcorp.support.display import Table, Tabulated, counted, some_rows
from control_rcorp.support.frozen import freeze
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, Sparse

MOST_DENSE_AGENTS = 1000
MOST_AGENTS = 10_000_000


class Graph(Tabulated):
    """A weighted directed graph of agents, some of which may hear a leader.

    Parameters
    ----------
    adjacency : array_like or scipy.sparse array
        ``adjacency[i][j] > 0`` means that agent i hears agent j. Only the ratios between the
        weights that one agent hears matter.
    pinning : array_like, optional
        ``pinning[i] > 0`` means that agent i hears the leader. Without it there is no leader, as in
        a consensus problem. With pandas, the rows of `adjacency` are the agents in order. Its
        columns and `pinning` are matched to them by label.

    Attributes
    ----------
    pinning : ndarray
        The pinning gains.

    See Also
    --------
    Network, graph_plot

    Examples
    --------
    >>> graph = rc.Graph([[0, 1], [1, 0]], pinning=[1, 0])
    >>> len(graph), graph.is_acyclic
    (2, False)
    """

    pinning: Array
    _topology: Topology
    _dense: bool
    _labels: tuple[str, ...]

    def __init__(self, adjacency: ArrayLike | Sparse, pinning: ArrayLike | None = None) -> None:
        weights = _checked_weights(adjacency)
        labels = _labels(adjacency)
        given = np.zeros(weights.shape[0]) if pinning is None else pinning
        gains = arguments.vector(given, "pinning (one gain for each agent)", weights.shape[0])
        of_pinning = labels_of(pinning)
        rows = labels or list(map(str, range(len(gains))))
        gains = gains[order_for(of_pinning, rows, "pinning and adjacency") or slice(None)]
        if (gains < 0).any():
            raise ModelError(f"pinning[{gains.argmin()}] is {gains.min():g}. Gains must be ≥ 0.")
        if pinning is not None and not gains.any():
            raise ModelError(
                "pinning is all zero, so nobody hears the leader. Pin at least one agent, for "
                "example with pinning[0] = 1, or leave pinning out for a graph without a leader."
            )
        topology = Topology(weights, gains)
        dense = not sp.issparse(adjacency)
        self._set(pinning=gains, _topology=topology, _dense=dense, _labels=tuple(labels or ()))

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
    def _built(cls, weights: Sparse, pinning: Array | None) -> Graph:
        return cls(weights.toarray() if weights.shape[0] <= MOST_DENSE_AGENTS else weights, pinning)

    @classmethod
    def from_networkx(
        cls, G: nx.Graph, leader: Hashable = None, nodelist: Sequence[Hashable] | None = None
    ) -> Graph:
        """Read a networkx graph, in which an edge j → i means that i hears j.

        Parameters
        ----------
        G : networkx.Graph
            An undirected edge is heard both ways. A missing weight is 1, a zero weight is no
            edge, and parallel edges add up.
        leader : hashable, optional
            The node whose outgoing edges are the pinning gains. Edges into it are ignored. By
            default there is no leader.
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
        if leader not in arguments.instance(G, nx.Graph, "G") and leader is not None:
            raise ModelError(f"The leader {leader!r} is not a node of G. Add it, with its edges.")
        if not isinstance(nodelist, Iterable | None):
            raise TypeError(f"nodelist must be a list of nodes, not {type(nodelist).__name__}.")
        try:
            nodes = [node for node in (G if nodelist is None else nodelist) if node not in {leader}]
            index = {node: k for k, node in enumerate([*nodes, leader])}
        except TypeError:
            raise TypeError(
                "nodelist holds something that cannot be a node, such as a list. Give a flat list "
                "of the nodes of G."
            ) from None
        if len(index) != len(nodes) + 1 or set(index) != {*G, leader}:
            odd = list(set(index) ^ {*G, leader})[:5] or "a repeated node"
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
        pinning = None if leader is None else table[:-1, [len(nodes)]].toarray()
        if pinning is not None and not pinning.any():
            raise ModelError(
                f"No edge leaves the leader {leader!r}, so nobody hears it. An edge j → i must "
                "mean that i hears j; if yours mean the opposite, pass G.reverse()."
            )
        return cls._built(table[:-1, :-1], pinning)

    def __len__(self) -> int:
        return len(self.pinning)

    @cached_property
    def adjacency(self) -> Array | Sparse:
        """The weights, dense or sparse as given. Built graphs are sparse past 1,000 agents."""
        return self._shown(self._topology.weights)

    @cached_property
    def laplacian(self) -> Array | Sparse:
        """L, the row sums of `adjacency` on the diagonal less `adjacency`. It has no pinning."""
        weights = self._topology.weights
        return self._shown(sp.csr_array(sp.diags_array(weights.sum(axis=1)) - weights))

    @cached_property
    def normalized_adjacency(self) -> Array | Sparse:
        """`adjacency` with each row divided by its sum and its pinning gain: the paper's 𝓕𝓐."""
        return self._shown(self._topology.M)

    def _shown(self, X: Sparse) -> Array | Sparse:
        return freeze(X.toarray() if self._dense else X.copy())

    @property
    def is_acyclic(self) -> bool:
        """Whether no agent hears itself by way of others."""
        return len(self._topology.components) == len(self)

    @guarded
    def peak_gain(self, max_amplification: float | None = 10) -> float:
        """Return the H∞ norm γ, or peak gain, that every agent's closed loop may have.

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
        return self._topology.largest_peak(checked_amplification(max_amplification))

    def _table(self) -> Table:
        title = (
            f"Graph: {counted(len(self), 'agent')}, {counted(self._topology.weights.nnz, 'edge')}, "
            + (f"{np.count_nonzero(self.pinning):,} pinned" if self.pinning.any() else "no leader")
        )
        return Table(
            title,
            ["agent", "hears"],
            some_rows(len(self), lambda i: [i, self._topology.heard_by(i)]),
        )


def topology_of(graph: Graph) -> Topology:
    """Return what the library knows of a user's graph."""
    return arguments.instance(graph, Graph, "graph")._topology


def is_sparse(graph: Graph) -> bool:
    """Tell whether a graph shows its adjacency as a sparse array."""
    return not graph._dense


def require_order(graph: Graph, names: Sequence[str]) -> None:
    """Refuse a graph whose labels are the agents' names in another order."""
    labels = [label.replace(".", "_") for label in graph._labels]
    if labels != list(names) and sorted(labels) == sorted(names):
        k = next(k for k, label in enumerate(labels) if label != names[k])
        raise ModelError(
            f"Row {k} of the graph is labelled {labels[k]!r:.60}, but agent {k} is named "
            f"{names[k]!r:.60}. List the agents in the order of the rows, or reorder the table "
            "with .loc[names, names]."
        )


def _labels(adjacency: object) -> list[str] | None:
    rows = labels_of(adjacency)
    columns = labels_of(adjacency, "columns")
    unnamed = (
        rows is not None and columns is not None and is_counting(rows) and set(rows) != set(columns)
    )
    return columns if unnamed else rows


def checked_amplification(max_amplification: object) -> float:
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


def _checked_weights(adjacency: ArrayLike | Sparse) -> Sparse:
    if isinstance(adjacency, nx.Graph):
        raise TypeError("adjacency is a networkx graph. Use Graph.from_networkx(G, leader).")
    table: Sparse = (
        adjacency if sp.issparse(adjacency) else arguments.square(adjacency, "adjacency")
    )
    if table.ndim != 2 or table.shape[0] != table.shape[1] or not table.shape[0]:
        raise ModelError(
            f"adjacency has shape {table.shape}. It must be square, with a row for each "
            "agent, and there must be at least one agent."
        )
    given = sp.csr_array(table, copy=True)
    data = arguments.real_array(given.data, "The nonzero entries of adjacency")
    weights = sp.csr_array((data, given.indices, given.indptr), shape=given.shape)
    weights.sum_duplicates()
    weights.eliminate_zeros()
    rows, columns = weights.nonzero()
    loops = rows == columns
    negative = weights.data < 0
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
