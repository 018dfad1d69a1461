"""A test of single agents that makes a large cycle stable in mean square.

With probability q something arrives, and the agent runs on a mean w of outputs. Otherwise its
internal model runs free. Suppose that V = sᵀPs has E V⁺ - V + |y|² < γ²|w|² for every w. The square
of a mean is at most the mean of the squares, so the agents' V, weighted by the left Perron vector
of the mean weights, sum to a Lyapunov function wherever γ²ρ < 1.
"""

import numpy as np

from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.riccati import riccati, stein
from control_rcorp.support.types import Array, Stack

ROUNDS = 12
SPARE = 1.1  # on the cost of the noise, so that the rounds end before they have converged


def mean_loop(channel: Channel, q: Stack) -> Channel:
    """Return the mean dynamics of agents that receive something with the probability q."""
    A, Bf, C = channel
    return Channel(A + (1 - q) * Bf @ C, q * Bf, C)


def agents_dissipate(channel: Channel, reception: Array, peaks: Array) -> bool:
    """Tell whether each agent of a stack has such a P."""
    q = stacks.each(reception)
    mean = mean_loop(channel, q)
    L = contraction.decay_basis(mean.A, np.ones(len(q)), contraction.balancing_basis(mean.A))
    A, B, C = mean.in_basis(L)
    noise = (1 - q) / q
    gamma = stacks.each(peaks)
    p = C.shape[-2]
    # The strict inequality may cost a twentieth of the headroom above 1.
    ridge = 0.05 * (gamma**2 - 1) * np.eye(A.shape[-1])
    to_state = Channel(A, B, np.broadcast_to(np.eye(A.shape[-1]), A.shape))
    ridge = ridge / stacks.each(contraction.peak_estimate(to_state) ** 2)
    allowed = (1 + 0.98 * (gamma**2 - 1)) * np.eye(p)
    P = stein(A, C.mT @ C)
    for _ in range(ROUNDS):
        # The noise costs (y - w)ᵀ W (y - w), where W depends on P itself.
        W = SPARE * noise * B.mT @ P @ B
        P = riccati(A, B, C.mT @ (np.eye(p) + W) @ C + ridge, W - allowed, -C.mT @ W, 0 * P)
        if not np.isfinite(P).all():
            return False
        waiting = ~(_margin(Channel(A, B, C), P, noise, gamma) > 0)
        if not waiting.any():
            return True
        A, B, C, P, noise, gamma, ridge, allowed = (
            X[waiting] for X in (A, B, C, P, noise, gamma, ridge, allowed)
        )
    return False


def _margin(mean: Channel, P: Stack, noise: Stack, gamma: Stack) -> Array:
    """Check the inequality, in the basis that makes P the identity."""
    A, B, C = mean.in_basis(stacks.inverse(stacks.cholesky(P)))
    following = np.concatenate([A, B / gamma], axis=-1)
    difference = np.sqrt(noise) * np.concatenate([-B @ C, B / gamma], axis=-1)
    output = np.concatenate([C, np.zeros((*C.shape[:-1], B.shape[-1]))], axis=-1)
    return 1 - 1e-13 - stacks.norm(np.concatenate([following, difference, output], axis=-2))
