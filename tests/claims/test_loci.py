import numpy as np
import pytest
import scipy.linalg

from control_rcorp.claims import margins
from control_rcorp.numerics.frequency import Modal


def detuned_loop(seed):
    """Return A, B and a stabilising gain that is far from LQR, so that its loci wander."""
    rng = np.random.default_rng(seed)
    m = rng.integers(1, 5)
    n = m + rng.integers(1, 6)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.9, 1.6) / radius(A)
    B = rng.normal(size=(n, m))
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(n), np.eye(m) * 10 ** rng.uniform(-1, 3))
    K = np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)
    return A, B, K * (1 + 0.4 * rng.normal(size=K.shape))


def radius(A):
    return np.abs(np.linalg.eigvals(A)).max()


@pytest.mark.parametrize("seed", [1337, 2178, 2957])
def test_a_crossover_that_a_straight_step_misplaces_still_sets_the_margin(seed):
    A, B, K = detuned_loop(seed)
    system = Modal((A - B @ K)[None], B[None], -K[None])
    low, high, _ = margins.Subsystems(system, 0, len(K), margins.UNBOUNDED, margins.FINE).margins()
    inside = np.geomspace(low * (1 + margins.CAUTION), high * (1 - margins.CAUTION), 25)
    assert all(radius(A - gain * B @ K) < 1 for gain in inside)
    assert low < 0.002 or radius(A - 0.995 * low * B @ K) > 1
    assert radius(A - 1.005 * high * B @ K) > 1
