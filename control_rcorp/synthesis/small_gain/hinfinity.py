"""H∞ state feedback for a stack of agents: one Riccati equation for each trial gain.

The control u minimises, and the neighbours' input w maximises, the cost

    |y|² + ε² effort(ξ, u) - γ²|w|²

on the system (A_o, B_o, B_f) / α. If the equation has a stabilising solution X ≻ 0 under which that
cost is concave in w, then T has a norm below γ wherever |z| ≥ α, and X proves it. The cases that
the constants name are in benchmarks/engine.py.
"""

from typing import NamedTuple

import numpy as np

from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.contraction import RIDGE, TINY, Channel, NormBound
from control_rcorp.numerics.fallback import first_success_each
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.rank import RANK_TOLERANCE
from control_rcorp.numerics.riccati import lqr_gain, riccati
from control_rcorp.numerics.stacks import each, from_diagonal
from control_rcorp.support.types import Array
from control_rcorp.synthesis.small_gain.plant import GeneralisedPlant

# The share of the rate and of γ - 1 that a proof keeps as its margin; 0.2 slows `published` 16%.
SLACK = 0.02
START = 1e-3  # of the LQR cost, where the recursion starts; at 1, `weights` is up to 5 times slower
# Steps up from control that is too cheap to solve. Without them, 25 of 60 `processes` fail.
DEARER = 30.0
MOST_STEPS = 4
BANDWIDTH = 0.3  # radians per sample, where inputs are compared; 0.03 slows `published` by 16%
ASKEW = 0.7  # keeps probes off real poles and zeros; at 0, `published` loses up to 15% of its rate
STATE_SHARE = 1e-2  # keeps X definite: `published` fails at 0, and has 8% larger gains at 1
# The lightest ε, relative to the plant's weakest direction at BANDWIDTH and at the modes.
CHEAP_FAST = 0.003  # lower is faster, at more effort: 0.1 slows `published` by 16%
CHEAP_SLOW = 0.03  # leaves headroom under γ for the steady input; `zeros` fails at 1
COSTLY = 2.0  # the heaviest ε, likewise: 0.2 gives `published` 7% larger gains
TRACKING_SHARE = 0.1  # of the headroom under γ, spent on conditioning; `zeros` fails at 0


class CandidateGain(NamedTuple):
    """Gains in natural units, NaN where there are none, and a bound that is yet to be checked."""

    K: Array
    bound: NormBound


class WeightedPlant(NamedTuple):
    """A stack of loops with the weight base + ε²W on [ξ; u], for ε from `cheap` to `costly`."""

    loops: LocalLoop
    basis: Array  # in which the Riccati equation is well conditioned
    base: Array
    W: Array
    cheap: Array
    costly: Array

    def take(self, which: Array) -> "WeightedPlant":
        """Return part of the stack."""
        return WeightedPlant(self.loops.take(which), *(X[which] for X in self[1:]))

    def solve(self, epsilon: Array, rate: Array, gamma: Array) -> CandidateGain:
        """Return gains for the bound (1 - rate, γ). An infinite γ makes this LQR with a rate."""
        A, B, Bf, C, D = self.loops
        basis = self.basis
        inverse = contraction.basis_inverse(basis)
        loops = LocalLoop(inverse @ A @ basis, inverse @ B, inverse @ Bf, C @ basis, D)
        both = stacks.block([[basis, None], [None, np.eye(B.shape[-1])]])
        W = both.mT @ (self.base + each(epsilon**2) * self.W) @ both
        K, U = _solve(loops, W, np.broadcast_to(START * np.eye(A.shape[-1]), A.shape), rate, gamma)
        L = stacks.inverse(U)

        # The recursion can also settle on a solution that does not bound the norm.
        A, Bf, C = loops.closed(K)
        N = contraction.contraction_matrix(Channel(U @ A @ L, U @ Bf, C @ L), 1 - rate, gamma)
        K[~stacks.finite(stacks.cholesky(np.eye(N.shape[-1]) - N.mT @ N))] = np.nan
        return CandidateGain(K @ inverse, NormBound(basis @ L, 1 - rate, gamma))


def _solve(
    loops: LocalLoop, W: Array, first: Array, rate: Array, gamma: Array
) -> tuple[Array, Array]:
    """Solve the H∞ Riccati equation from the cost `first`, for a gain and an inverse basis."""
    circle, shrink = contraction.inside(rate, gamma, SLACK)
    A = loops.A / each(circle)
    B = loops.B / each(circle)
    Bf = loops.Bf / each(circle * gamma * shrink)
    n, p = Bf.shape[-2:]
    output = np.concatenate([loops.C, loops.D], axis=-1)
    cost = output.mT @ output + W
    Q = cost[:, :n, :n]
    S = cost[:, :n, n:]
    R = cost[:, n:, n:]

    both = np.concatenate([B, Bf], axis=-1)
    R_both = stacks.block([[R, None], [None, -np.eye(p)]])
    S_both = np.concatenate([S, np.zeros_like(Bf)], axis=-1)
    X = riccati(A, both, Q, R_both, S_both, first, 1 - shrink)
    K = lqr_gain(A, both, R_both, S_both, X)[:, : B.shape[-1]]
    return K, stacks.cholesky(X) / each(np.sqrt(shrink))


def with_weights(plant: GeneralisedPlant, rate: Array, gamma: Array) -> WeightedPlant:
    """Weigh the effort in a way that does not depend on units, for about this rate or above."""
    G1, G2 = plant.model
    C = plant.loops.C
    order = plant.loops.A.shape[-1]
    # Points just outside each mode: first those at this rate, then those at BANDWIDTH.
    modes = np.array(plant.modes or [1.0], complex)
    near = modes * (1 + rate * (1 + ASKEW * 1j))[:, None]
    points = np.hstack([near, modes * (1 + rate)[:, None] * np.exp(1j * BANDWIDTH)])
    W, cheap, costly = _effort(plant.loops, order - len(G1), points, gamma)

    # LQR cannot break down as H∞ can, so its cost gives the basis. No weight sees z, so its
    # recursion starts from about what an ideal plant would pay.
    z = stacks.solve(each(points) * np.eye(len(G1)) - G1, G2 + 0j)
    z_costs = np.abs(z).max(axis=(1, 3)) ** -2 / (rate * (1 - gamma**-2))[:, None]
    ideal, U = C.mT @ C, np.full(plant.loops.A.shape, np.nan)  # keeps the first step regular
    ideal[:, order - len(G1) :, order - len(G1) :] += from_diagonal(z_costs)

    def settled(k: Array, factor: float) -> Array:
        cheap[k] *= factor
        light = each(cheap[k] ** 2) * W[k]
        start = light[:, :order, :order] + ideal[k]
        U[k] = _solve(plant.loops.take(k), light, start, rate[k], np.inf * gamma[k])[1]
        can_rise = (rate[k] > 0) & (DEARER * cheap[k] < CHEAP_SLOW * costly[k])
        return stacks.finite(U[k]) | ~can_rise

    # Beside a slow zero, the cheapest control spreads the costs over too many digits.
    first_success_each(settled, [1, *[DEARER] * MOST_STEPS], np.arange(len(W)))
    return WeightedPlant(plant.loops, stacks.inverse(U), np.zeros_like(W), W, cheap, costly)


def _effort(loops: LocalLoop, n: int, points: Array, gamma: Array) -> tuple[Array, Array, Array]:
    """Return a weight W over [ξ; u], and the least and the largest sensible ε in ε²W.

    Each input counts by its effect on the outputs, and each of the plant's n states by its typical
    size. Both are read off the plant's response at the points.
    """
    A, B, _, C, D = (X[:, None] for X in loops)
    x = stacks.solve(each(points) * np.eye(n) - A[..., :n, :n], B[..., :n, :] + 0j)
    y = C[..., :n] @ x + D
    near = slice(points.shape[1] // 2)
    far = slice(points.shape[1] // 2, None)

    effects = np.abs(y[:, far]).max(axis=1)
    effects = (effects / effects.max(axis=-1, keepdims=True)).max(axis=-2)
    effects = np.where(effects > RANK_TOLERANCE, effects, 1)
    x = x / effects[:, None, None, :]
    y = y / effects[:, None, None, :]
    weakest = stacks.singular_values(y)[..., -1]
    slow = weakest[:, near].min(axis=1)
    fast = weakest[:, far].min(axis=1)
    sizes = np.abs(x).max(axis=(1, 3))
    sizes = np.where(sizes > TINY, sizes, 1)  # no input reaches such a state
    z_weights = np.zeros((len(points), A.shape[-1] - n))
    W = from_diagonal(np.hstack([STATE_SHARE / sizes**2, z_weights, effects**2]))

    spare = np.sqrt(np.minimum(gamma**2 - 1, 1))  # what γ leaves for effort once y tracks w
    # Near a zero, tracking takes huge states and so allows only a tiny weight on them. That holds
    # along the tracking states alone, and a tiny weight on the others would drown in rounding.
    if (k := np.flatnonzero(slow < fast)).size:
        inverse = np.linalg.pinv(np.nan_to_num(y[k, near]), rcond=0)
        tracking = x[k, near] @ inverse / sizes[k, None, :, None]
        spread = (tracking @ tracking.conj().mT).real.sum(axis=1)
        floor = 1 / fast[k] ** 2 + RIDGE * np.abs(spread).max(axis=(1, 2), initial=0)
        bearable = stacks.symmetric(stacks.inverse(spread + each(floor) * np.eye(n)))
        scale = each(TRACKING_SHARE * spare[k] / slow[k]) / sizes[k, None]
        W[k, :n, :n] += scale * bearable * scale.mT
    return W, np.minimum(CHEAP_FAST * fast, CHEAP_SLOW * spare * slow), COSTLY * slow
