import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import control_rcorp as rc

from cases import CONSTANT, alone, mixed

PAIR = rc.Graph.chain(2)


@pytest.mark.parametrize(
    ("B", "C", "D"),
    [([0, 1], [1, 0], None), ([[0], [1]], [[1, 0]], 0), ((0, 1), np.int8([1, 0]), [0])],
)
def test_flat_lists_and_integers_give_the_same_agent(B, C, D):
    system = rc.agent([[1, 1], [0, 1]], B, C, D, dt=np.float32(0.5))
    assert_array_equal(
        np.block([[system.A, system.B], [system.C, system.D]]), [[1, 1, 0], [0, 1, 1], [1, 0, 0]]
    )
    assert system.dt == 0.5


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_numpy_matrices_are_taken():
    assert_array_equal(rc.agent(np.matrix("1 1; 0 1"), np.matrix("0; 1"), [1, 0]).B, [[0], [1]])


@pytest.mark.parametrize(
    ("entry", "words"), [(np.nan, "finite"), (np.inf, "finite"), (1j, "complex")]
)
def test_bad_entries_are_named(entry, words):
    with pytest.raises(rc.ModelError, match=words):
        rc.agent(1, entry, 1)


def test_nan_inside_a_system_is_refused():
    with pytest.raises(rc.ModelError, match="Agent 0: A"):
        alone(ct.ss(np.nan, 1, 1, 0, True))


def test_a_continuous_plant_is_named():
    with pytest.raises(rc.ModelError, match=r"Agent 1 is continuous.*\.sample\(dt\)"):
        rc.Network([rc.agent(1, 1, 1), ct.ss(-1, 1, 1, 0)], PAIR, CONSTANT)


@pytest.mark.parametrize("periods", [(0.1, 0.05), (1e-9, 2e-9), (1, 2)])
def test_two_periods_are_both_named(periods):
    with pytest.raises(rc.ModelError, match=f"agent 0 has dt={periods[0]}.*agent 1.*{periods[1]}"):
        rc.Network([rc.agent(1, 1, 1, dt=dt) for dt in periods], PAIR, CONSTANT)


@pytest.mark.parametrize("periods", [(True, 0.1), (0.1, True), (None, 0.1), (True, 1)])
def test_open_periods_yield_to_a_number(periods):
    dt = rc.Network([rc.agent(1, 1, 1, dt=dt) for dt in periods], PAIR, CONSTANT).dt
    assert dt is not True
    assert dt == (1 if periods[1] == 1 and periods[1] is not True else 0.1)


def test_only_exo_labels_are_disturbances():
    named_v = ct.ss(0.5, [[1, 2]], 1, 0, True, inputs=["v[0]", "v[1]"])
    exo_first = ct.ss(0.5, [[3, 1]], 1, [[4, 0]], True, inputs=["exo[0]", "force"])
    network = rc.Network([named_v, exo_first], PAIR, CONSTANT)
    assert [system.input_labels for system in network.agents] == [
        ["u[0]", "u[1]"],
        ["u[0]", "exo[0]"],
    ]
    assert_array_equal(network.agents[1].D, [[0, 4]])
    assert abs(rc.regulation_response(rc.design(network), 600).errors[..., -1]).max() < 1e-9


def test_disturbances_must_match_the_exosystem():
    with pytest.raises(rc.ModelError, match=r"1 exo input.*2 states"):
        alone(rc.agent(1, 1, 1, E=1), rc.Exosystem.ramp(dt=True))
    with pytest.raises(rc.ModelError, match="both"):
        alone(rc.agent(1, 1, 1, E=1), E=[1])


@pytest.mark.parametrize("names", [("car", "car"), ("a.b", "a_b"), (None, None), ("a b", "a-b")])
def test_labels_stay_distinct(names):
    network = rc.Network([rc.agent(1, 1, 1, name=name) for name in names], PAIR, CONSTANT)
    loop = rc.design(network).closed_loop()
    assert (len(set(loop.output_labels)), len(set(loop.state_labels))) == (6, 4)


@pytest.mark.parametrize("gain", [1, 1e-15])
def test_transfer_functions_keep_their_response(gain):
    z = ct.tf([1, 0], 1, 0.1)
    single = gain * (z + 0.5) / (z - 1) / (z - 0.3)
    double = ct.tf([[[gain], [1]], [[0], [2]]], [[[1, -0.5], [1, -0.2]], [[1], [1, -1]]], 0.1)
    for system in (single, double):
        assert_allclose(alone(system).agents[0](2j)[..., None].ravel()[0], np.ravel(system(2j))[0])
    with pytest.raises(rc.ModelError, match="proper"):
        alone(z)


def test_objects_copy_freeze_and_pickle():
    system = rc.agent(0.5, 1, 1)
    network = alone(system)
    system.A[0, 0] = 9
    assert network.agents[0].A[0, 0] == 0.5

    regulator = rc.add_observers(rc.design(mixed()[0]))
    assert regulator.network.agents
    twin = pickle.loads(pickle.dumps(regulator))
    assert_array_equal(twin.closed_loop().A, regulator.closed_loop().A)
    for array in (twin.gains[0], twin.network.exosystem.A0, twin.certificate.proofs[0].P[0]):
        with pytest.raises(ValueError, match="read-only"):
            array[0, 0] = 1
    with pytest.raises(AttributeError):
        twin.gains = ()


def test_ready_made_plants_have_their_physics():
    car = rc.plants.vehicle(0.5, 2, dt=0.1, disturbance=[-1])
    end = ct.forced_response(car, np.arange(101) * 0.1, np.ones((2, 101))).states[:, -1]
    assert_allclose(end[1:], [2 * (10 - 0.5) - 10, 2], atol=1e-6)
    assert_allclose(rc.plants.inverter(load=10, resistance=1, dt=1e-4).dcgain(), 10 / 11)
    assert_allclose(sorted(rc.plants.planar_robot(2, 1, dt=1).poles().real)[0], np.exp(-0.5))
    assert abs(rc.plants.quadruple_tank(0.7, dt=5).zeros()).max() < 1
    assert abs(rc.plants.quadruple_tank(0.3, dt=5).zeros()).max() > 1
