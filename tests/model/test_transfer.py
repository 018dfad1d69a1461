"""Transfer matrices, judged against their own coefficients."""

import control as ct
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import control_rcorp as rc
from control_rcorp.numerics.rational import Polynomial
from control_rcorp.numerics.realisation import TransferMatrix

import independent
import problems
from cases import CONSTANT, alone
from problems import sampled_lags

GAINS = [[5, 4], [4, 3]]
LAGS = sampled_lags(GAINS, [[(8, 18), (17, 33)], [(38, 7), (39, 15)]], 0.01)
WOOD_BERRY = [[12.8, -18.9], [6.6, -19.4]], [[[16.7], [21]], [[10.9], [14.4]]]


def observed_pair(system, **goals):
    network = rc.Network([system] * 2, rc.Graph.ring(2), rc.Exosystem.constant(dt=system.dt))
    return rc.add_observers(rc.design(network, **goals))


def test_lags_at_fast_sampling_stay_the_plant_that_was_given():
    regulator = observed_pair(LAGS)
    assert regulator.network.agents[0].nstates == 8
    assert_allclose(regulator.network.agents[0].dcgain(), GAINS, rtol=1e-6)
    assert independent.radius_on_coefficients(regulator, [LAGS] * 2) <= regulator.radius_bound


def test_close_lags_in_one_column_stay_apart():
    system = sampled_lags([[1, 0.1], [1, 2]], [[[100], [5]], [[110], [7]]], 0.01)
    assert_allclose(alone(system).agents[0].dcgain(), [[1, 0.1], [1, 2]], rtol=1e-9)


@pytest.mark.parametrize("seed", range(25))
def test_random_processes_keep_their_response(seed):
    system = problems.random_process(np.random.default_rng(seed))
    assert independent.response_error(system, alone(system).agents[0]) < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_a_slow_zero_at_fast_sampling_is_designed_around(seed):
    system = problems.coupled_process(seed)
    regulator = observed_pair(system)
    assert regulator.method == "small_gain"
    assert independent.radius_on_coefficients(regulator, [system] * 2) < 1


@pytest.mark.slow
def test_a_stable_loop_with_huge_gains_is_not_reported_as_unstable():
    rng = np.random.default_rng(1001)
    system = problems.random_process(rng) if rng.integers(2) else problems.coupled_process(1001)
    regulator = observed_pair(system)
    assert abs(regulator.gains[0]).max() > 1e7
    assert independent.radius_on_coefficients(regulator, [system] * 2) < 1
    info = rc.regulation_info(regulator)
    assert info.settling_time == pytest.approx(independent.step_info(regulator, 3000)[0])
    peaks = independent.load_errors(regulator, longest=30_000)[0]
    assert_allclose(np.concatenate(info.load_gain), peaks, rtol=0.01)
    assert np.isfinite(info.noise_gain).all()


@pytest.mark.slow
@pytest.mark.parametrize("goals", [{}, {"settling_time": 400}])
def test_the_wood_and_berry_column_is_regulated_through_observers(goals):
    delays = np.array([[1, 3], [7, 3]])
    column = sampled_lags(*WOOD_BERRY, 1.0, delays)
    regulator = observed_pair(column, **goals)
    # The column as its difference equations, with no state-space model.
    gains, poles = np.array(WOOD_BERRY[0]), np.exp(-1 / np.array(WOOD_BERRY[1])[..., 0])
    controller = regulator.controller(0)
    states, parts, past = (
        np.zeros((2, controller.nstates)),
        np.zeros((2, 2, 2)),
        np.zeros((8, 2, 2)),
    )
    for _ in range(3000):
        y = parts.sum(axis=2)
        past = np.concatenate([[states @ controller.C.T], past[:-1]])
        virtual = y - [(1 + y[1]) / 2, y[0]]
        states = states @ controller.A.T + np.hstack([y, virtual]) @ controller.B.T
        parts = poles * parts + gains * (1 - poles) * past[delays, :, [0, 1]].transpose(2, 0, 1)
    assert_allclose(y, 1, atol=1e-6)


@pytest.mark.parametrize(("wall", "damping"), [(0, 0), (0, 0.1), (1, 0), (1, 0.1)])
def test_shared_poles_leave_no_spare_states(wall, damping):
    plant = problems.three_masses(wall, damping, 0.1)
    regulator = observed_pair(ct.tf(plant))
    assert regulator.network.agents[0].nstates == 6
    assert independent.radius_with(regulator, agents=[plant] * 2) < 1


@pytest.mark.parametrize("dt", [1, 0.1])
def test_common_factors_of_a_sum_are_cancelled(dt):
    double, lagging = (ct.tf(1, den).sample(dt) for den in ([1, 0, 0], [10, 1, 0]))
    for system, order in ((double + 2 * double, 2), (double + lagging, 3)):
        model = rc.design(alone(system)).network.agents[0]
        assert model.nstates == order
        assert independent.response_error(system, model, lowest=0.01) < 1e-4


def test_one_integrator_behind_two_dead_times_is_one_state():
    system = ct.tf(
        [[[1], [0.1]], [[2], [0.3]]], [[[1, -1, 0], [1, -0.9]], [[1, -1, 0, 0, 0], [1, -1]]], 1
    )
    assert independent.response_error(system, observed_pair(system).network.agents[0], 1e-3) < 1e-6


def test_an_unstable_pole_beside_a_zero_is_kept():
    system = ct.tf([1, -1.5 - 1e-9], np.poly([1.5, 0.5]), 1)
    assert alone(system).agents[0].nstates == 2


def test_a_sound_conversion_keeps_the_states_of_python_control():
    system = ct.tf(1, [8, 6, 1]).sample(0.5)
    assert_allclose(alone(system).agents[0].A, ct.tf2ss(system, method="scipy").A)


def test_a_model_that_does_not_match_is_refused(monkeypatch):
    realised = TransferMatrix.realised
    monkeypatch.setattr(
        TransferMatrix, "realised", lambda G: (M := realised(G))._replace(B=1.001 * M.B)
    )
    with pytest.raises(rc.ModelError, match=r"off by 0\.001.*StateSpace"):
        alone(LAGS)


def test_a_dead_time_past_the_limit_is_refused():
    with pytest.raises(rc.SizeError, match="dead time"):
        alone(ct.tf(1, np.r_[1, -0.5, np.zeros(5000)], 1))


def test_the_systems_of_scipy_are_agents():
    given = scipy.signal.dlti([1, 0.5], [1, -1.2, 0.52], dt=0.1)
    wanted = ct.tf(given.num, given.den, 0.1)
    for system in (given, given.to_ss(), given.to_zpk()):
        network = rc.Network(system, rc.Graph.chain(1), CONSTANT)
        assert network.dt == 0.1
        assert independent.response_error(wanted, network.agents[0]) < 1e-12
    slow = scipy.signal.dlti([], 1 - 1e-4 * np.arange(1, 6), 120e-20, dt=1)
    assert_allclose(alone(slow).agents[0].dcgain(), 1, rtol=1e-9)
    assert rc.design(alone(given.to_ss())).closed_loop([given.to_ss()]).nstates == 3
    with pytest.raises(rc.ModelError, match="continuous"):
        alone(scipy.signal.lti(1, [1, 1]))


@pytest.mark.parametrize(
    "roots",
    [
        [0.5 + 1e-17j],
        [0.5 - 1e-17j],
        [0.5 + 1e-17j, 0.5 + 1e-17j, -0.2 - 1e-16j, 1e-17j],
        [0.5 + 1e-17j, 0.5 - 3e-17j],
        [0.3 + 0.4j, 0.3 + 0.4j, 0.3 - 0.4j + 1e-16, 0.3 - 0.4j, 0.3 + 1e-17j],
        *(0.8 * np.exp(2j * np.pi * np.arange(n) / n) for n in (2, 3, 4, 7, 12)),
        np.complex64(0.8) * np.exp(2j * np.pi * np.arange(3, dtype=np.complex64) / 3),
    ],
)
def test_roots_are_real_or_paired_to_within_rounding(roots):
    z, lags = np.exp(1j * np.linspace(0, 3, 7)), np.linspace(-0.7, 0.65, len(roots))
    for zeros, poles in (([], roots), (roots, lags)):
        model = alone(scipy.signal.ZerosPolesGain(zeros, poles, 1, dt=1)).agents[0]
        wanted = (z[:, None] - zeros).prod(axis=1) / (z[:, None] - poles).prod(axis=1)
        assert model.nstates == len(roots)
        assert_allclose(model(z), wanted, 1e-5 if np.array(roots).itemsize == 8 else 1e-10)


@pytest.mark.parametrize(
    "poles", [[0.5 + 1e-6j], [0.5 - 0.1j], [0.1j, 0.1j, -0.1j], [0.5 + 0.1j, 0.5001 - 0.1j]]
)
def test_a_complex_pole_needs_its_conjugate(poles):
    with pytest.raises(rc.ModelError, match="conjugate"):
        alone(scipy.signal.ZerosPolesGain([], poles, 1, dt=1))


def test_a_root_at_one_half_comes_once():
    for others in np.random.default_rng(0).uniform(-1, 1, (50, 2)):
        roots = np.sort([0.5, *others])
        assert_allclose(np.sort(Polynomial.with_roots(roots).roots), roots, atol=1e-9)
