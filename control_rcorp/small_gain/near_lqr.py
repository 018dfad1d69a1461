"""Gains from a user's Q and R: the LQR gain, or one as near to it as the peak allows."""

import numpy as np

from control_rcorp.numerics import contraction, riccati, stacks
from control_rcorp.numerics.stacks import each
from control_rcorp.small_gain import settings
from control_rcorp.small_gain.game import Effort, Game
from control_rcorp.small_gain.settings import Trial
from control_rcorp.small_gain.tightening import Claim
from control_rcorp.support.types import Array

# Factors on R. The game raises the bandwidth, which a dearer control offsets.
DEARER = 10.0 ** np.array([0, 1, 2, 3, 4, 5, 6, -1, -2, -3])
PEAK_SHARE = 0.9  # of the allowed excess over 1, on the way back towards the LQR gain
CLOSEST, BLEND_RATIO = 1e-3, 1.05  # how far back that way goes, and how finely it is searched
LIGHTEST, HEAVIEST = 1e-9, 1e3  # the range searched for the weight on closeness
CRAWL = 30  # closeness is bought at this fraction of the rate that the peak allows
CRAWL_CAP, LEAST_CRAWL = 10, 1e-7  # but above rounding, up to this fraction of the top rate
RATE_RATIO = 1.3  # time against knowing the rate that closeness leaves free
RIDGE = 1e-9  # above rounding, so that a singular LQR cost has a factor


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

    With `blend`, each first moves in a straight line towards the LQR gain while the peak holds.
    """
    count = len(gamma)
    rate, _, effort = settings.balanced_settings(game, gamma)
    if radius < 1:
        effort = game.effort(np.full(count, min(1 - radius, settings.PROBE_RATE)), gamma)
    Q, R = _natural_weights(game, Q, R)
    copies = np.tile(np.arange(count), len(DEARER))
    many, dearer = game.take(copies), each(np.repeat(DEARER, count)) * R[copies]
    targets, X = _lqr_with_rate(many, Q[copies], dearer, rate[copies])
    curvature = dearer + many.loops.B.mT @ X @ many.loops.B
    played = _towards(
        many, targets, X, curvature, effort.take(copies), rate[copies], gamma[copies], radius
    ).K

    # The candidates are those games' gains, and the LQR gains of the other R themselves.
    owners = np.tile(copies, 2)
    K0, loops, K = targets[owners], game.loops.take(owners), np.concatenate([played, targets])
    bases = np.tile(contraction.basis_of(X * (1 + RIDGE * np.eye(X.shape[-1]))), (2, 1, 1))
    ones = np.ones(len(K))
    slowest = 1 - (1 - stacks.radius(loops.closed(K).A)) / 2 if radius == 1 else radius * ones
    peak = 1 + PEAK_SHARE * (gamma[owners] - 1)

    def allowed(which: Array, distance: Array) -> Array:
        mixed = K0[which] + each(distance) * (K[which] - K0[which])
        channel = loops.take(which).closed(mixed).in_basis(bases[which])
        passed = stacks.radius(channel.A) < np.minimum(slowest[which], 1)
        passed[passed] = contraction.peak_estimate(channel.take(passed)) < peak[which[passed]]
        return passed

    distance = np.where(allowed(np.arange(len(K)), ones), 1.0, np.nan)
    if blend:
        distance = stacks.bisect(allowed, distance, CLOSEST * ones, BLEND_RATIO)
    distance[: len(played)] = np.fmin(distance[: len(played)], 1)  # a game's gain meets γ
    gap = each(distance) * (K - K0)

    # To second order, the extra cost of u = -Kξ over states of equal LQR cost.
    extra = stacks.diagonal(curvature[owners] @ gap @ bases[owners] @ bases[owners].mT @ gap.mT)
    rates = 1 - stacks.radius(loops.closed(K0 + gap).A)
    own_rates = 1 - stacks.radius(loops.closed(K0).A)
    # That order misses a pole that creeps up to the circle, so slowness counts separately.
    score = extra.sum(axis=-1) * np.maximum(1, own_rates / rates)
    best = np.nan_to_num(score, nan=np.inf).reshape(-1, count).argmin(axis=0)
    return _only_stable(game, (K0 + gap)[best * count + np.arange(count)])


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
    crawl = np.maximum(top * (1 - 1 / gamma) / CRAWL, np.minimum(top / CRAWL_CAP, LEAST_CRAWL))
    rate = crawl if radius == 1 else (1 - radius) * ones
    excess = stacks.block([[K0, np.eye(B.shape[-1])]])
    W = excess.mT @ curvature @ excess / each(stacks.norm(Bf.mT @ X @ Bf) + contraction.TINY)
    closeness = Effort(W, LIGHTEST * ones, HEAVIEST * ones, effort.start)
    W = settings.gentlest(game, closeness, rate, gamma, base=effort.times(effort.cheap))

    def feasible(which: Array, faster: Array) -> Array:
        K, _ = game.take(which).play(W[which], effort.start[which], faster, gamma[which])
        return stacks.finite(K)

    if radius == 1:
        # Closeness came first, at almost no rate. Now take the rate that it leaves free.
        rate = np.maximum(rate, stacks.bisect(feasible, rate, 2 * top, RATE_RATIO) / 2)
    return settings.finished(game, W, effort.start, rate, gamma)
