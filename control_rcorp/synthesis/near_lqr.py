"""Gains from a user's Q and R: the LQR gain, or one as near to it as the peak allows."""

import numpy as np

from control_rcorp.numerics import contraction, riccati, stacks
from control_rcorp.numerics.stacks import each
from control_rcorp.support.types import Array
from control_rcorp.synthesis import tuning
from control_rcorp.synthesis.game import Effort, Game
from control_rcorp.synthesis.tightening import Claim
from control_rcorp.synthesis.tuning import Trial

DEARER = 10.0 ** np.arange(7)  # factors on R; the game raises the bandwidth, and these offset it
PEAK_SHARE = 0.9  # of the allowed excess over 1, on the way back towards the LQR gain


def _natural_weights(game: Game, Q: Array, R: Array) -> tuple[Array, Array]:
    states, inputs = game.states[..., None], game.inputs[..., None]
    return states * Q * states.mT, inputs * R * inputs.mT


def lqr_gain(game: Game, Q: Array, R: Array) -> Array:
    """Return the LQR gain in natural units, for weights in the user's."""
    return riccati.lqr(game.loops.A, game.loops.B, *_natural_weights(game, Q, R))[0]


def plain(game: Game, Q: Array, R: Array) -> Trial:
    """Return the LQR gain itself."""
    return _only_stable(game, lqr_gain(game, Q, R))


def _only_stable(game: Game, K: Array) -> Trial:
    A = game.loops.closed(K).A
    alpha = (1 + np.minimum(stacks.radius(A), 1)) / 2
    L = contraction.decay_basis(A, alpha, contraction.balancing_basis(A))
    return Trial(K, Claim(L, alpha, np.full(len(K), np.inf)))


def nearest(game: Game, gamma: Array, Q: Array, R: Array, radius: float, blend: bool) -> Trial:
    """Find gains that meet the peak, and keep the one that adds least to the LQR cost.

    With `blend`, go on from there in a straight line towards the LQR gain while the peak holds.
    """
    count = len(gamma)
    rate, _, effort = tuning.balanced_settings(game, gamma)
    if radius < 1:
        effort = game.effort(np.full(count, min(1 - radius, 0.03)), gamma)
    Q, R = _natural_weights(game, Q, R)
    copies = np.tile(np.arange(count), len(DEARER))
    many, dearer = game.take(copies), each(np.repeat(DEARER, count)) * R[copies]
    targets, X = _lqr_with_rate(many, Q[copies], dearer, rate[copies])
    curvature = dearer + many.loops.B.mT @ X @ many.loops.B
    trials = _towards(
        many, targets, X, curvature, effort.take(copies), rate[copies], gamma[copies], radius
    )

    # The extra cost of u = -Kξ, averaged over states of equal LQR cost.
    K0, states = targets[:count], stacks.inverse(X[:count] * (1 + 1e-9 * np.eye(X.shape[-1])))
    gap = trials.K - K0[copies]
    extra = stacks.diagonal(curvature[copies] @ gap @ states[copies] @ gap.mT).sum(axis=-1)
    extra = np.where(stacks.finite(trials.K), np.nan_to_num(extra, nan=1e300), np.inf)
    best = extra.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
    K, claim = trials.K[best], trials.claim.take(best)
    if not blend:
        return Trial(K, claim)

    def allowed(which: Array, distance: Array) -> Array:
        mixed = K0[which] + each(distance) * (K[which] - K0[which])
        channel = game.loops.take(which).closed(mixed).in_basis(claim.L[which])
        slowest = (1 + claim.alpha[which]) / 2 if radius == 1 else radius
        peak = 1 + PEAK_SHARE * (gamma[which] - 1)
        return (stacks.radius(channel.A) < slowest) & (contraction.peak_estimate(channel) < peak)

    start = np.where(stacks.finite(K), 1.0, np.nan)
    distance = stacks.bisect(allowed, start, np.full(count, 1e-3), 1.02)
    return _only_stable(game, K0 + each(distance) * (K - K0))


def _lqr_with_rate(game: Game, Q: Array, R: Array, rate: Array) -> tuple[Array, Array]:
    """Solve LQR. Where Q misses a mode on the unit circle, the rate moves that mode instead."""
    A, B, *_ = game.loops
    K, X = riccati.lqr(A, B, Q, R)
    blind = ~stacks.finite(K)
    if blind.any():
        alpha = each(1 - rate[blind])
        K[blind], X[blind] = riccati.lqr(A[blind] / alpha, B[blind] / alpha, Q[blind], R[blind])
    return K, X


def _towards(
    game: Game,
    K0: Array,
    X: Array,
    curvature: Array,
    effort: Effort,
    top: Array,
    gamma: Array,
    radius: float,
) -> Trial:
    """Play the game with the excess over the LQR cost, |u + K₀ξ|² in `curvature`, as its effort."""
    A, B, Bf, *_ = game.loops
    top, ones = np.minimum(top, (1 - stacks.radius(A - B @ K0)) / 2), np.ones(len(K0))
    rate = top * (1 - 1 / gamma) / 30 if radius == 1 else (1 - radius) * ones
    excess = stacks.block([[K0, np.eye(B.shape[-1])]])
    W = excess.mT @ curvature @ excess / each(stacks.norm(Bf.mT @ X @ Bf) + 1e-100)
    closeness = Effort(W, 1e-9 * ones, 1e3 * ones, effort.start)
    W, L = tuning.gentlest(game, closeness, rate, gamma, base=effort.times(effort.cheap))

    def feasible(which: Array, faster: Array) -> Array:
        K, _ = game.take(which).play(W[which], effort.start[which], faster, gamma[which])
        return stacks.finite(K)

    if radius == 1:
        # Closeness came first, at almost no rate. Now take the rate that it leaves free.
        rate = np.maximum(rate, stacks.bisect(feasible, rate, 2 * top, 1.3) / 2)
        L = game.play(W, effort.start, rate, gamma)[1]
    return tuning.finished(game, W, L, rate, gamma)
