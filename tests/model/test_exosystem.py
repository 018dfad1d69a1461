import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import control_rcorp as rc

Exo = rc.Exosystem


def test_stated_signals_add_up():
    t = 2 + np.arange(50) * 0.1
    leader = sum([Exo.constant([1, 2]), Exo.ramp(3, 4, dt=0.1), Exo.sine(5, 6, [0.5, 2], dt=0.1)])
    wanted = [[1], [2]] + 3 * t + 4 + 6 * np.sin(5 * t + [[0.5], [2]])
    assert_allclose(leader.F @ leader.trajectory(t), wanted)
    assert len(rc.internal_model(leader, 2).G1) == 2 * 4


def test_a_continuous_exosystem_samples_exactly():
    leader = Exo.ramp(2, dt=0) + Exo([[0, 3], [-3, 0]], [1, 0], [0, 1], dt=0)
    t = np.arange(20) * 0.25
    for version in (leader, leader.sample(0.25)):
        assert_allclose(version.F @ version.trajectory(t), [2 * t + np.sin(3 * t)], atol=1e-12)
    with pytest.raises(rc.ModelError, match=r"\.sample\(dt\)"):
        rc.internal_model(leader)


def test_aliasing_is_named():
    for build in (lambda: Exo.sine(10 * np.pi, dt=0.1), lambda: Exo.sine(40, dt=0).sample(0.1)):
        with pytest.raises(rc.ModelError, match="aliasing"):
            build()


@pytest.mark.parametrize("timepts", [[0, 0.15], [0, 0.1, 0.1], [0.2, 0.1], [-0.1, 0], [0, 1e-6], 5])
def test_times_off_the_grid_are_refused(timepts):
    with pytest.raises(rc.ModelError, match="timepts"):
        Exo.ramp(dt=0.1).trajectory(timepts)


def test_slow_sines_keep_exact_modes():
    omegas = np.array([0.001, 0.004, 0.01])
    leader = Exo.constant() + sum(Exo.sine(omega, dt=True) for omega in omegas)
    for source in (leader, leader.A0):
        angles = np.sort(np.angle(np.linalg.eigvals(rc.internal_model(source).G1)))
        assert_allclose(angles, np.r_[-omegas[::-1], 0, omegas], rtol=0, atol=1e-14)


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("mode", [1, -1])
def test_jordan_blocks_in_another_basis(size, mode):
    J = scipy.linalg.block_diag(mode * np.eye(size) + np.eye(size, k=1), mode, 0.5)
    T = np.eye(size + 2) + 0.3 * np.random.default_rng(size).standard_normal(J.shape)
    units = np.logspace(-4, 4, len(J))[:, None]
    G1, _ = rc.internal_model(units * (T @ J @ np.linalg.inv(T)) / units.T)
    assert_allclose(np.poly(G1), np.poly([mode] * size), atol=1e-10)


def test_ambiguous_modes_are_said_to_be():
    roots = np.exp(1j * np.array([0, 1e-3, -1e-3, 2e-3, -2e-3, 3e-3, -3e-3]))
    with pytest.raises(rc.ModelError, match="ambiguous"):
        rc.internal_model(scipy.linalg.companion(np.poly(roots).real))
