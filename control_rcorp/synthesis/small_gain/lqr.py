"""Gains from a user's Q and R: the LQR gain, or a quick one near it that keeps the peak.

A low peak, a quick slowest pole and nearness pull against each other. So H∞ gains near LQR
are found at several rates. Of those that are almost as quick as the quickest, or as LQR, the
nearest wins. `near` and `plant-weights` in benchmarks/engine.py measure the constants.
"""

import numpy as np

from control_rcorp.numerics import contraction, riccati, stacks
from control_rcorp.numerics.bisection import bisect
from control_rcorp.numerics.contraction import Channel, NormBound
from control_rcorp.numerics.fallback import first_success_each
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.modes import LASTING
from control_rcorp.numerics.stacks import each
from control_rcorp.support.types import Array
from control_rcorp.synthesis.small_gain import settings, tightening
from control_rcorp.synthesis.small_gain.hinfinity import CandidateGain, WeightedPlant
from control_rcorp.synthesis.small_gain.plant import AgentStack, GeneralisedPlant
from control_rcorp.synthesis.specification import ROUGHLY, balanced_rate

# Factors on R, since H∞ raises the bandwidth. With 1 alone, the gain is 3.5 times further from LQR.
DEARER = 10.0 ** np.arange(4)
RATE_SHARES = (0.9, 0.4, 0.1)  # of the rate that both LQR and the peak allow, at a solve each
PATIENCE = 2.0  # the slowdown that may buy nearness; 3 is 22% nearer and up to 5.5 times too slow
ACYCLIC_PATIENCE = 1.5  # off a cycle H∞ leaves more speed unused: 2 is 3.4 times too slow
PEAK_SHARE = 0.9  # of γ - 1, used on the way back to LQR; the rest is left for the proof
CLOSEST = 1e-3  # the share of that way at which it ends
CLOSENESS = (1e-9, 1e3)  # the range in which the weight on nearness is sought
RIDGE = 1e-9  # above rounding, so that a singular LQR cost has a factor
MODEL_SHARE = 0.5  # of the plant's slowest rate; LQR mirrors the model's poles, which doubles it
# A shift that gives LQR a solution where Q misses a plant's mode. It leaves that mode at twice the
# shift from the unit circle, where it still counts as lasting.
SHIFT = LASTING / 10


def lqr_gain(plant: GeneralisedPlant, Q: Array, R: Array) -> Array:
    """Return the LQR gain in natural units, for weights in the user's."""
    return riccati.lqr(plant.loops.A, plant.loops.B, *natural_weights(plant, Q, R))[0]


def stabilising_gains(stack: AgentStack) -> Array:
    """Return LQR gains in the user's units. A mode that Q misses gets a balanced design's rate."""
    plant = stack.generalised_plant()
    Q, R = natural_weights(plant, *stack.options)
    return plant.user_gain(_lqr_with_rate(plant.loops, Q, R, settings.default_rate(plant))[0])


def plain(plant: GeneralisedPlant, gamma: Array, Q: Array, R: Array) -> CandidateGain:
    """Return the LQR gain itself, for an infinite γ."""
    K = lqr_gain(plant, Q, R)
    A = plant.loops.closed(K).A
    alpha = (1 + np.minimum(stacks.radius(A), 1)) / 2
    L = contraction.decay_basis(A, alpha, contraction.balancing_basis(A))
    return CandidateGain(K, NormBound(L, alpha, gamma))


def nearest(
    plant: GeneralisedPlant, gamma: Array, Q: Array, R: Array, loop_peak: Array, radius: float
) -> CandidateGain:
    """Return the nearest of the quick gains that are proved to keep the peak γ and the radius."""
    count = len(gamma)
    weighted, best = settings.best_rate(plant, gamma, ROUGHLY)
    Q, R = natural_weights(plant, Q, R)

    owners = np.tile(np.arange(count), len(DEARER) * len(RATE_SHARES))
    shares, dearer = (X.ravel().repeat(count) for X in np.meshgrid(RATE_SHARES, DEARER))
    many = weighted.take(owners)
    R = each(dearer) * R[owners]
    targets, X = _lqr_with_rate(many.loops, Q[owners], R, balanced_rate(best)[owners])
    target_rates = 1 - stacks.radius(many.loops.closed(targets).A)
    rates = np.maximum(shares * np.minimum(best[owners], target_rates), 1 - radius)
    K, bound = _solve_near(many, targets, X, R, rates, gamma[owners])
    closer = _towards(many.loops, CandidateGain(K, bound), targets, radius)

    # The H∞ gain itself stays in the running, since the way back rests on estimates of the peak.
    twice = np.tile(np.arange(len(K)), 2)
    K = np.concatenate([closer, K])
    bound = bound.take(twice)
    owners = owners[twice]
    channel = plant.loops.take(owners).closed(K)
    # `owners` also points at the first `count` targets, which have the user's own R.
    speeds = np.minimum(target_rates[owners], 1 - stacks.radius(channel.A)).reshape(-1, count)
    patience = np.where(np.isfinite(loop_peak), PATIENCE, ACYCLIC_PATIENCE)
    too_slow = np.maximum(np.fmax.reduce(speeds) / speeds, patience)
    distance = _distance(K, targets[owners], X[owners], R[owners]).reshape(-1, count)
    ranking = np.lexsort((distance, too_slow), axis=0) * count + np.arange(count)
    chosen = _first_proved(channel, bound, ranking, gamma, loop_peak, radius)
    return CandidateGain(K[chosen], bound.take(chosen))


def _lqr_with_rate(loops: LocalLoop, Q: Array, R: Array, rate: Array) -> tuple[Array, Array]:
    """Solve LQR. Where Q misses a mode on the unit circle, the rate moves that mode instead."""
    A, B, *_ = loops
    K, X = riccati.lqr(A, B, Q, R)
    blind = ~stacks.finite(K)
    if blind.any():
        alpha = each(1 - rate[blind])
        K[blind], X[blind] = riccati.lqr(A[blind] / alpha, B[blind] / alpha, Q[blind], R[blind])
    return K, X


def _solve_near(
    weighted: WeightedPlant, K0: Array, X: Array, R: Array, rate: Array, gamma: Array
) -> CandidateGain:
    """Solve with an effort that is the excess over the LQR cost: |u + K₀ξ|² in R + BᵀXB."""
    _, B, Bf, *_ = weighted.loops
    excess = stacks.block([[K0, np.eye(B.shape[-1])]])
    W = excess.mT @ (R + B.mT @ X @ B) @ excess
    W /= each(stacks.norm(Bf.mT @ X @ Bf) + contraction.TINY)
    lightest, heaviest = np.outer(CLOSENESS, np.ones(len(K0)))
    base = each(weighted.cheap**2) * weighted.W
    near = weighted._replace(base=base, W=W, cheap=lightest, costly=heaviest)
    return settings.with_least_effort(near, rate, gamma)


def _towards(loops: LocalLoop, start: CandidateGain, K0: Array, radius: float) -> Array:
    """Move gains in a straight line towards K₀, while the estimated peak and the radius hold."""
    K, bound = start
    peak = 1 + PEAK_SHARE * (bound.gamma - 1)

    def allowed(which: Array, distance: Array) -> Array:
        mixed = K0[which] + each(distance) * (K - K0)[which]
        channel = loops.take(which).closed(mixed).in_basis(bound.L[which])
        passed = stacks.radius(channel.A) < radius
        passed[passed] = contraction.peak_estimate(channel.take(passed)) < peak[which[passed]]
        return passed

    whole = np.where(stacks.finite(K), 1.0, np.nan)
    return K0 + each(bisect(allowed, whole, CLOSEST * whole, tightening.RATIO)) * (K - K0)


def _distance(K: Array, K0: Array, X: Array, R: Array) -> Array:
    """Return the relative change of the control, over states of equal LQR cost X."""
    U = stacks.cholesky(R)
    L = contraction.basis_of(X * (1 + RIDGE * np.eye(X.shape[-1])))
    change, size = (np.linalg.norm(U @ gain @ L, axis=(1, 2)) for gain in (K - K0, K0))
    return change / size


def _first_proved(
    channel: Channel, hints: NormBound, ranking: Array, peak: Array, loop_peak: Array, radius: float
) -> Array:
    """Return the first candidate in each column of `ranking` that is certified, or else its top."""
    chosen = ranking[0].copy()

    def proved(which: Array, row: Array) -> Array:
        picks = row[which]
        rate, _, margin = tightening.certify(
            channel.take(picks), peak[which], loop_peak[which], hints.take(picks)
        )
        passed = (margin > 0) & (rate.alpha <= radius)
        chosen[which[passed]] = picks[passed]
        return passed

    usable = stacks.finite(channel.A)[ranking]
    first_success_each(proved, ranking[usable.any(axis=1)], np.flatnonzero(usable.any(axis=0)))
    return chosen


def natural_weights(plant: GeneralisedPlant, Q: Array, R: Array) -> tuple[Array, Array]:
    """Return the weights on [x; z] and u. Q may be on the plant's states x alone."""
    n = Q.shape[-1]
    states = plant.states[:, :n, None]
    inputs = plant.inputs[..., None]
    Q = states * Q * states.mT
    R = inputs * R * inputs.mT
    return (Q if n == plant.states.shape[-1] else _completed(plant, Q, R)), R


def _completed(plant: GeneralisedPlant, Q: Array, R: Array) -> Array:
    """Return a weight on [x; z] under which the internal model is as quick as the plant's LQR.

    LQR on (A, B) / α moves the modes that Q misses from the unit circle to α². It is plain LQR
    with (1/α² - 1)X added to Q, so that addition has the right size in any units, for any modes.
    """
    free = plant.without_fixed_modes()
    n = Q.shape[-1]
    A, B, *_ = free.loops
    rate = np.fmin(
        MODEL_SHARE * _slowest_rate(A[:, :n, :n], B[:, :n], Q, R), settings.default_rate(free)
    )
    alpha = each(1 - rate)
    padded = np.zeros_like(A)
    padded[:, :n, :n] = Q
    X = riccati.lqr(A / alpha, B / alpha, padded, R)[1]
    return padded + (alpha**-2 - 1) * X


def _slowest_rate(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Return the rate of the plant's slowest pole under LQR, among the modes that Q can see."""
    X = riccati.lqr(A / (1 - SHIFT), B / (1 - SHIFT), Q, R)[1]
    K = riccati.lqr_gain(A, B, R, np.zeros_like(B), X)
    rates = 1 - np.abs(np.linalg.eigvals(np.nan_to_num(A - B @ K)))
    return np.where(rates > LASTING, rates, 1).min(axis=-1)
