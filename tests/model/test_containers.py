"""Arguments as they come from pandas, MATLAB files, SymPy and single precision."""

import io

import control as ct
import numpy as np
import pandas as pd
import pytest
import scipy.io
import sympy
from numpy.testing import assert_allclose, assert_array_equal

import control_rcorp as rc

from cases import CONSTANT, alone

NAMES = ["van", "bus", "cab"]
WEIGHTS, PINS = np.array([[0, 0, 1], [2, 0, 0], [3, 4, 0]]), np.array([5, 0, 6])
TANKS = [
    rc.agent(pole, 0.1, 1, name=name) for pole, name in zip((0.7, 0.8, 0.9), NAMES, strict=True)
]
GRAPH = rc.Graph(WEIGHTS, PINS)
NETWORK = rc.Network(TANKS, GRAPH, CONSTANT)


def through_matlab(**values):
    file = io.BytesIO()
    scipy.io.savemat(file, values)
    return scipy.io.loadmat(file)


def cell(*entries):
    array = np.empty(len(entries), object)
    for k, entry in enumerate(entries):
        array[k] = np.array(entry)
    return array


@pytest.mark.parametrize("labels", [NAMES, [0, 1, 2], [7, 3, 5]])
def test_a_graph_is_matched_by_label(labels):
    table, pins = pd.DataFrame(WEIGHTS, labels, labels), pd.Series(PINS, labels)
    shuffled = table.iloc[:, [2, 0, 1]]
    for given in (shuffled, pd.read_csv(io.StringIO(shuffled.to_csv()), index_col=0)):
        graph = rc.Graph(given, pins.iloc[[1, 2, 0]])
        assert_array_equal(graph.adjacency, WEIGHTS)
        assert_array_equal(graph.pinning, PINS)


def test_labels_that_cannot_be_matched_are_refused():
    table = pd.DataFrame(WEIGHTS, NAMES, NAMES)
    with pytest.raises(rc.ModelError, match="tram"):
        rc.Graph(table, pd.Series(PINS, ["van", "tram", "bus"]))
    with pytest.raises(rc.ModelError, match="tram"):
        rc.Graph(table.rename(columns={"cab": "tram"}), PINS)
    with pytest.raises(rc.ModelError, match="Row 0 of the graph is labelled 'van'"):
        rc.Network(TANKS[::-1], rc.Graph(table, PINS), CONSTANT)
    assert_array_equal(rc.Graph(table, pd.Series(PINS)).pinning, PINS)


@pytest.mark.parametrize(
    "F",
    [
        pd.DataFrame([[10], [20], [30]]),
        pd.DataFrame({"place": [30, 10, 20]}, ["cab", "van", "bus"]),
        pd.DataFrame({"cab": [30], "van": [10], "bus": [20]}),
        pd.Series([30, 10, 20], [2, 0, 1]),
        {"cab": 30, "van": 10, 1: 20},
        through_matlab(F=cell(10, 20, 30))["F"],
        through_matlab(F=[10, 20, 30])["F"],
    ],
)
def test_references_are_read_as_their_values(F):
    assert_array_equal(np.ravel(NETWORK.replace(F=F).F), [10, 20, 30])


def test_a_square_table_of_references_is_not_read_as_its_labels():
    F = np.arange(9.0).reshape(3, 3)
    leader = CONSTANT + rc.Exosystem.sine(1, dt=True)
    assert_array_equal(np.vstack(NETWORK.replace(exosystem=leader, F=pd.DataFrame(F)).F), F)


def test_values_from_a_matlab_file_are_the_plain_values():
    wanted = rc.design(NETWORK, Q=2, R=3)
    file = through_matlab(
        Q=2,
        R=3,
        D=0,
        T=20.0,
        n=3,
        K=cell(*wanted.gains),
        E=cell(1, np.zeros((0, 0)), 2),
        G=cell(1, 1),
    )
    assert_array_equal(rc.design(NETWORK, Q=file["Q"], R=file["R"]).gains, wanted.gains)
    assert_array_equal(rc.Regulator(NETWORK, file["K"]).gains, wanted.gains)
    assert_array_equal(
        np.ravel(NETWORK.replace(E=file["E"], internal_model=file["G"]).E), [1, 0, 2]
    )
    assert rc.regulation_response(wanted, file["T"], initial_state=file["D"]).time.size == 21
    assert len(rc.Graph.ring(file["n"])) == 3
    square = rc.agent(np.eye(2) / 2, np.eye(2), np.eye(2), file["D"])
    assert rc.design(alone(square), R=file["R"]).is_stable


def test_a_sample_time_in_single_precision_is_the_one_that_was_meant():
    for dt in (np.float32(0.1), float(np.float32(0.1))):
        agents = [rc.agent(0.9, 1, 1, dt=dt), rc.agent(0.9, 1, 1, dt=0.1)]
        network = rc.Network(agents, rc.Graph.chain(2), CONSTANT)
        assert network.dt == 0.1
        ct.forced_response(rc.design(network).closed_loop(), np.arange(1000) * 0.1, 1)
    assert rc.Exosystem.ramp(dt=np.float32(0.1)).dt == 0.1


@pytest.mark.parametrize("seed", range(5))
def test_a_weight_in_single_precision_is_judged_by_that(seed):
    c = np.random.default_rng(seed).standard_normal((1, 4))
    network, single = alone(rc.plants.vehicle(dt=0.1)), c.astype(np.float32)
    wanted = rc.design_acyclic(network, Q=c.T @ c).gains[0]
    for Q in (single.T @ single, (single.T * np.float32(0.3)) @ (single / np.float32(0.3))):
        assert_allclose(rc.design_acyclic(network, Q=Q).gains[0], wanted, rtol=1e-2, atol=1e-3)
    with pytest.raises(rc.ModelError, match="semidefinite"):
        rc.design(network, Q=single.T @ single - np.eye(4, dtype=np.float32) / 1000)


def test_sympy_numbers_are_numbers_and_symbols_are_not():
    c, s = sympy.cos(sympy.Rational(1, 10)), sympy.sin(sympy.Rational(1, 10))
    for A0 in ([[c, s], [-s, c]], sympy.Matrix([[c, s], [-s, c]])):
        assert_allclose(rc.Exosystem(A0).A0, rc.Exosystem.sine(0.1, dt=True).A0)
    with pytest.raises(rc.ModelError, match="symbols"):
        rc.agent(sympy.Symbol("a"), 1, 1)


def test_a_name_works_wherever_an_index_does():
    by_name, by_index = (rc.design(NETWORK, R={key: 50}) for key in ("bus", 1))
    assert_array_equal(by_name.gains, by_index.gains)
    assert by_name.controller("cab").name == "controller_cab"
    assert NETWORK.local_system("bus").A[0, 0] == 0.8
    assert (
        by_name.closed_loop({"cab": TANKS[0]}).A[2, 2] == by_name.closed_loop({2: TANKS[0]}).A[2, 2]
    )
    assert rc.design(NETWORK, input_limit={"van": 4}).goals.input_limit[0] == 4
    with pytest.raises(rc.ModelError, match=r"'tram'.*van, bus, cab"):
        rc.design(NETWORK, R={"tram": 1})
    with pytest.raises(rc.ModelError, match="two keys"):
        rc.design(NETWORK, R={"bus": 1, 1: 2})


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_every_summary_prints_in_any_encoding(encoding, monkeypatch):
    network = alone(rc.agent(0.9, 1, 1, name="Gül 车"), rc.Exosystem.sine(0.3, dt=True))
    regulator, terminal = rc.design(network), io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr("sys.stdout", terminal)
    print(network, network.exosystem, regulator, rc.robustness_margin(regulator))
    print(rc.regulation_info(regulator), rc.monte_carlo(regulator, samples=3), flush=True)
    assert b"\\u8f66" in terminal.buffer.getvalue()
