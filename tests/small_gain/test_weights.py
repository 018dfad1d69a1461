import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_rcorp as rc

import independent
import problems
from cases import alone, platoon

CAR = rc.plants.vehicle(dt=0.1)


def rate(system, K):
    return 1 - np.abs(np.linalg.eigvals(system.A - system.B @ K)).max()


def plant_rate(Q, R):
    return rate(CAR, ct.dlqr(CAR.A, CAR.B, np.diag(Q), R)[0])


@pytest.mark.parametrize("graph", [rc.Graph.ring(30), rc.Graph.chain(50)])
@pytest.mark.parametrize("kind", ["ramp", "sine"])
@pytest.mark.parametrize("R", [1, 1e4])
def test_a_gain_near_lqr_is_about_as_quick_as_the_peak_allows(graph, kind, R):
    network = rc.Network([CAR] * len(graph), graph, problems.leader(kind, 0.1))
    local = network.local_system(0)
    lqr = ct.dlqr(local.A, local.B, np.eye(local.nstates), R)[0]
    fastest = rc.design_small_gain(network, fastest=True).gains[0]
    near = rc.design_small_gain(network, Q=1, R=R)
    assert "gain near LQR" in near.attempts[-1].outcome
    assert rate(local, near.gains[0]) > min(rate(local, lqr), rate(local, fastest)) / 3
    T = independent.transfers(near, 0, np.exp(1j * np.geomspace(1e-6, np.pi, 2000)))
    assert np.abs(T).max() <= graph.peak_gain()


@pytest.mark.parametrize("kind", problems.LEADERS)
@pytest.mark.parametrize(("Q", "R"), [([1, 1, 1], 1), ([1, 0, 0], 1e4)])
def test_the_internal_model_keeps_pace_with_the_plant(kind, Q, R):
    regulator = rc.design_acyclic(alone(CAR, problems.leader(kind, 0.1)), Q=Q, R=R)
    assert 0.5 < (1 - independent.radius(regulator)) / plant_rate(Q, R) < 1.5


def test_every_design_takes_a_weight_on_the_plant_alone():
    network, Q = platoon(rc.Graph.chain(1), "constant"), np.diag([4.0, 1, 0])
    wanted = rc.design_acyclic(network, Q=np.diag(Q)).gains[0]
    for K in (
        rc.design(network, Q=Q).gains[0],
        rc.design_small_gain(network, Q=Q).gains[0],
        rc.design_agent(network.agents[0], network.exosystem, 10, Q=Q).K,
        rc.design_robust(network, [[]], Q=Q).gains[0],
    ):
        assert_allclose(K, wanted, rtol=1e-8)
    assert "not Q" not in str(rc.design(network, Q=Q, settling_time=20))


def test_a_weight_on_the_plant_does_not_depend_on_units():
    units, leader = np.array([1e3, 1, 1e-2]), problems.leader("ramp", 0.1)
    other = ct.similarity_transform(CAR, np.diag(units))
    first = rc.design_acyclic(alone(CAR, leader), Q=np.ones(3)).gains[0]
    second = rc.design_acyclic(alone(other, leader), Q=units**-2).gains[0]
    assert_allclose(second * np.r_[units, 1, 1], first, rtol=1e-5)


@pytest.mark.parametrize("method", [rc.design, rc.design_acyclic])
def test_agents_may_differ_in_what_they_weigh(method):
    Q = {0: [1, 1, 1], 1: [1, 1, 1, 1], 2: [0, 1, 0], 3: [0, 0, 0]}
    assert independent.radius(method(platoon(rc.Graph.chain(5), "constant"), Q=Q)) < 0.99


@pytest.mark.parametrize("Q", [3, [3], [[3]]])
def test_one_number_weighs_the_model_too_where_the_plant_has_one_state(Q):
    network = alone(rc.agent(0.9, 1, 1))
    local = network.local_system(0)
    wanted = ct.dlqr(local.A, local.B, 3 * np.eye(2), 1)[0]
    assert_allclose(rc.design_acyclic(network, Q=Q).gains[0], wanted, rtol=1e-8)


def test_a_weight_of_another_order_names_both():
    with pytest.raises(rc.ModelError, match=r"3 states.*order 5"):
        rc.design(platoon(), Q=np.eye(4))
