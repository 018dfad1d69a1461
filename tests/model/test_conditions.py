import control as ct
import numpy as np
import pytest
import scipy.linalg

import control_rcorp as rc

import independent
import problems
from cases import CONSTANT, alone, platoon

z = ct.tf([1, 0], 1, True)
RAMP = rc.Exosystem.ramp(dt=True)


def failed(network):
    return [(f.condition, f.agent) for f in rc.check_conditions(network).failures]


def variants(system):
    """Yield the plant in a dense basis and in odd units."""
    rng, system = np.random.default_rng(0), ct.ss(system)
    yield system
    for _ in range(10):
        T = np.linalg.qr(rng.standard_normal(system.A.shape))[0]
        yield problems.in_other_units(system, rng)
        yield problems.in_other_units(ct.similarity_transform(system, T), rng)


def test_a_zero_on_a_mode_is_found_in_any_units():
    for system in variants((z - 1) / (z - 0.5) / (z - 0.2) / z):
        assert failed(alone(system)) == [(4, 0)]
    notch = (z**2 - 2 * np.cos(0.3) * z + 1) / z**3
    with pytest.raises(rc.ConditionError, match=r"zero of agent 0 at z = 0\.955336 ± 0\.29552j"):
        rc.design(alone(notch, rc.Exosystem.sine(0.3, dt=True)))


@pytest.mark.parametrize("stuck", [[[1.2]], [[-1]], [[-1, 1], [0, -1]]])
def test_a_stuck_mode_is_found_in_any_units(stuck):
    k = len(stuck)
    A = np.block(
        [[np.array([[0.5, 1], [0, 0.3]]), np.ones((2, k))], [np.zeros((k, 2)), np.array(stuck)]]
    )
    for system in variants(rc.agent(A, np.eye(2 + k)[1], np.ones(2 + k))):
        assert failed(alone(system)) == [(5, 0)]


def test_healthy_plants_pass_in_any_units():
    close_zero = (z - 1 + 1e-7) / (z - 0.5) / z
    for system in [*variants(close_zero), *variants(rc.plants.vehicle(dt=0.01))]:
        assert failed(alone(system)) == []
    assert rc.check_conditions(platoon(dt=1e-6)).ok


def test_too_few_inputs():
    with pytest.raises(rc.ConditionError, match="at least as many inputs as outputs"):
        rc.design(alone(rc.agent(0.5 * np.eye(2), [1, 1], np.eye(2))))


@pytest.mark.skipif(not problems.plant_records(), reason="the published plants are absent")
def test_the_published_plant_with_a_zero_at_one():
    network = problems.trial_network(problems.published_plant("davison_wang_dt"), "constant")
    with pytest.raises(rc.ConditionError, match="zero of agent 0 at z = 1,"):
        rc.design_global(network)


def test_a_decaying_mode_is_only_a_note():
    network = alone(rc.agent(1, 1, 1), rc.Exosystem(np.diag([1, 0.5]), [1, 1]))
    report = rc.check_conditions(network)
    assert report.ok
    assert [note.condition for note in report.notes] == [2]
    assert len(network.internal_models[0].G1) == 1


@pytest.mark.parametrize(
    ("model", "good"),
    [
        (([[0, 1], [-1, 2]], [0, 1]), True),
        ((np.eye(3) + np.eye(3, k=1), [0, 0, 1]), True),
        ((1, 1), False),
        (([[1, 1], [0, 1]], [1, 0]), False),
        (([[1, 1], [0, 0.999]], [0, 1]), False),
        ((np.eye(2), [1, 1]), False),
    ],
)
def test_a_users_internal_model_is_checked(model, good):
    network = alone(rc.agent(0.5, 1, 1), RAMP, internal_model=model)
    assert set(failed(network)) == (set() if good else {(3, 0)})
    if good:
        assert independent.steady_error(rc.design(network)) < 1e-9


def test_every_output_needs_its_copy():
    system = rc.agent(np.eye(2), np.eye(2), np.eye(2))
    assert failed(alone(system, CONSTANT, internal_model=(1, [1, 1]))) == [(3, 0)]


def test_a_companion_form_is_recognised_although_its_eigenvalues_scatter():
    G1 = scipy.linalg.companion(np.polymul([1, -2, 1], [1, -2 * np.cos(0.02), 1]))
    leader = RAMP + rc.Exosystem.sine(0.02, dt=True)
    network = alone(rc.agent(0.5, 1, 1), leader, internal_model=(G1, [1, 0, 0, 0]))
    assert failed(network) == []
    assert independent.steady_error(rc.design(network)) < 1e-6  # the form itself costs digits


def test_a_fast_sampled_transfer_function_keeps_its_states():
    assert alone(ct.tf([1, 2], [0.3, 1, 0, 0]).sample(1e-4)).agents[0].nstates == 3


def test_common_factors_of_a_transfer_function_are_not_zeros():
    g = 0.1 / (z - 1)
    for system in (g / (1 + g), g + g):
        network = alone(system)
        assert failed(network) == []
        assert network.agents[0].nstates == 1
        assert network.agents[0](2j) == pytest.approx(system(2j))
