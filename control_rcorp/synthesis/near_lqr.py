"""Gains from a user's Q and R: the LQR gain, or the nearest one that the peak allows."""

import numpy as np

from control_rcorp.numerics import contraction, riccati, stacks
from control_rcorp.numerics.stacks import each
from control_rcorp.support.types import Array
from control_rcorp.synthesis import tuning
from control_rcorp.synthesis.game import Effort, Game
from control_rcorp.synthesis.tightening import Claim
from control_rcorp.synthesis.tuning import Trial


def _natural_weights(game: Game, Q: Array, R: Array) -> tuple[Array, Array]:
    states, inputs = game.states[..., None], game.inputs[..., None]
    return states * Q * states.mT, inputs * R * inputs.mT


def lqr_gain(game: Game, Q: Array, R: Array) -> Array:
    """Return the LQR gain in natural units, for weights in the user's."""
    return riccati.lqr(game.loops.A, game.loops.B, *_natural_weights(game, Q, R))[0]


def plain(game: Game, Q: Array, R: Array) -> Trial:
    """Return the LQR gain itself, with a basis that shows only that it is stable."""
    K = lqr_gain(game, Q, R)
    A = game.loops.closed(K).A
    alpha = (1 + np.minimum(stacks.radius(A), 1)) / 2
    L = contraction.decay_basis(A, alpha, contraction.balancing_basis(A))
    return Trial(K, Claim(L, alpha, np.full(len(K), np.inf)))


def nearest(game: Game, Q: Array, R: Array, gamma: Array, radius: float) -> Trial:
    """Play the game with the excess over the LQR cost as its effort.

    That excess is |u + K₀ξ|² in the weight R + BᵀXB, so the gain tends to the LQR gain K₀ as the
    peak allows more of it.
    """
    A, B, Bf, *_ = game.loops
    Q, R = _natural_weights(game, Q, R)
    rate, _, effort = tuning.balanced_settings(game, gamma)
    K0, X = riccati.lqr(A, B, Q, R)
    blind = ~stacks.finite(K0)  # Q misses a mode on the unit circle, so a rate must move it
    if blind.any():
        alpha = each(1 - rate[blind])
        K0[blind], X[blind] = riccati.lqr(A[blind] / alpha, B[blind] / alpha, Q[blind], R[blind])
    rate = np.minimum(rate, (1 - stacks.radius(A - B @ K0)) / 2)
    if radius < 1:
        rate = np.full(len(rate), 1 - radius)
        effort = game.effort(np.minimum(rate, 0.03), gamma)

    excess = stacks.block([[K0, np.eye(B.shape[-1])]])
    W = excess.mT @ (R + B.mT @ X @ B) @ excess / each(stacks.norm(Bf.mT @ X @ Bf) + 1e-100)
    ones = np.ones(len(rate))
    closeness = Effort(W, 1e-9 * ones, 1e3 * ones, effort.start)
    W, L = tuning.gentlest(game, closeness, rate, gamma, base=effort.times(effort.cheap))
    return tuning.finished(game, W, L, rate, gamma)
