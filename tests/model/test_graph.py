import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import control_rcorp as rc

import independent
import problems
from cases import platoon


@pytest.mark.parametrize("form", [np.array, sp.coo_matrix, sp.csr_array])
@pytest.mark.parametrize(
    ("adjacency", "pinning", "words"),
    [
        ([[1, -1], [-1, 1]], [1, 0], "Laplacian"),
        ([[0, 0], [-1, 1]], [1, 0], "Laplacian"),
        ([[0, 0], [1, 2]], [1, 0], r"adjacency\[1\]\[1\].*Self-loops"),
        ([[0, 0], [-1, 0]], [1, 0], r"adjacency\[1\]\[0\].*negative"),
        ([[0, 0], [np.nan, 0]], [1, 0], "finite"),
        ([[0, 0], [1, 0]], [1, 0, 0], "pinning.*3 entries"),
        ([[0, 0], [1, 0]], [1, -1], r"pinning\[1\]"),
        ([[0, 0], [1, 0]], [0, 0], "nobody hears the leader"),
        ([[0, 0, 1], [1, 0, 0]], [1, 0], "square"),
        (np.zeros((0, 0)), [], "at least one agent"),
    ],
)
def test_malformed_graphs_name_the_entry(form, adjacency, pinning, words):
    with pytest.raises(rc.ModelError, match=words):
        rc.Graph(form(np.array(adjacency)), pinning)


def test_a_transposed_graph_lists_who_is_cut_off():
    network = platoon(rc.Graph(rc.Graph.chain(3).adjacency.T, [1, 0, 0]))
    assert not rc.check_conditions(network).ok
    wrapped = rc.Regulator(network, [np.zeros(5)] * 3)
    for call in (lambda: rc.design(network), network.virtual_errors, wrapped.closed_loop):
        with pytest.raises(rc.ConditionError, match=r"agents 1, 2.*transpose"):
            call()


def test_networkx_order_weights_and_direction():
    G = nx.DiGraph([("L", "b"), ("b", "a", {"weight": 2}), ("a", "c"), ("c", "b", {"weight": 0})])
    graph = rc.Graph.from_networkx(G, "L", ["a", "b", "c"])
    assert_array_equal(graph.adjacency, [[0, 2, 0], [0, 0, 0], [1, 0, 0]])
    assert_array_equal(graph.pinning, [0, 1, 0])
    assert_array_equal(rc.Graph.from_networkx(nx.path_graph(3), 0).adjacency, [[0, 1], [1, 0]])
    with pytest.raises(rc.ModelError, match="'c'"):
        rc.Graph.from_networkx(G, "L", ["a", "b"])


def test_chains_and_rings():
    assert_array_equal(rc.Graph.ring(3).adjacency, [[0, 0, 1], [1, 0, 0], [0, 1, 0]])
    assert_array_equal(rc.Graph.ring(1).adjacency, [[0]])
    assert rc.Graph.chain(10_000).peak_gain(10) == pytest.approx(10**1e-4, rel=1e-10)
    assert rc.Graph.ring(5000).peak_gain(None) == pytest.approx(2 ** (1 / 5000), rel=1e-9)
    assert rc.Graph.chain(3).peak_gain(None) == np.inf


@pytest.mark.parametrize(("count", "pins"), [(5, 1), (40, 4), (900, 1), (900, 90)])
def test_peak_gain_uses_up_the_amplification(count, pins):
    graph = problems.random_graph(np.random.default_rng(count), count, pins)
    gamma, (M, f) = graph.peak_gain(4), independent.mixing(graph)
    assert np.linalg.solve(np.eye(count) - gamma * M, gamma * f).max() == pytest.approx(4, 1e-5)
    root = np.abs(np.linalg.eigvals(M)).max()
    assert 1 - 1e-4 * (1 - root) < graph.peak_gain(None) * root < 1
