"""Figures that come from powers of the loop's matrix, where those powers cancel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_rcorp as rc

import independent


@pytest.mark.parametrize("graph", [rc.Graph.chain(6), rc.Graph.ring(3)])
@pytest.mark.parametrize("law", [None, rc.Relay()])
def test_figures_do_not_depend_on_a_nearly_singular_basis(graph, law):
    A = np.array([[0.999, 0.001, 0], [0, 0.998, 0.002], [0, 0, 0.997]])
    B, C = np.array([[0], [0], [0.003]]), np.array([[1.0, 0, 0]])
    left, right = (np.linalg.qr(X).Q for X in np.random.default_rng(0).normal(size=(2, 3, 3)))
    T = left @ np.diag([1, 1e-3, 1e-6]) @ right
    inverse = np.linalg.inv(T)

    def regulator(agent, K):
        network = rc.Network([agent] * len(graph), graph, rc.Exosystem.constant(), law=law)
        return rc.Regulator(network, [K] * len(graph))

    plain = regulator(rc.agent(A, B, C), [[0.5, 0.2, 0.1, 1e-4]])
    K = np.c_[plain.gains[0][:, :3] @ T, 1e-4]
    info = rc.regulation_info(regulator(rc.agent(inverse @ A @ T, inverse @ B, C @ T), K))
    expected = rc.regulation_info(plain)
    assert info.settling_time == pytest.approx(expected.settling_time, rel=0.01)
    assert_allclose(np.concatenate(info.load_gain), independent.load_errors(plain)[0], rtol=0.01)
    assert_allclose(info.value_noise_gain, expected.value_noise_gain, rtol=0.01)
