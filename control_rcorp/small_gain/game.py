"""H∞ state feedback for a stack of agents: one Riccati equation for each trial gain.

The agent picks u and its neighbours pick w, in a game with the running cost

    |y|² + effort(ξ, u) - γ²|w|²,

on the system (A_o, B_o, B_f) / α. If the game has a value X, then T has a norm below γ wherever
|z| ≥ α, and X proves it.
"""

from typing import NamedTuple

import numpy as np

from control_rcorp.model.internal_models import InternalModel
from control_rcorp.model.problem import local_loop
from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.rank import unreachable_basis
from control_rcorp.numerics.riccati import lqr_gain, riccati
from control_rcorp.numerics.scaling import natural_units
from control_rcorp.numerics.stacks import each, from_diagonal
from control_rcorp.support.types import Array

SLACK = 0.02  # the game is played this much inside (α, γ), which gives the proof its margin
STURDY_SLACK = 0.5
BANDWIDTH = 0.3  # radians per sample, at which inputs are compared
STATE_SHARE = 1e-2  # of the effort; it keeps X definite
RETRIES, RIDGE = 2, 1e-7
CHEAP = 0.03  # the lightest effort weight, relative to the weakest direction of the plant


class Effort(NamedTuple):
    """A unit-free effort weight over [ξ; u], with the range of factors ε that makes sense."""

    W: Array
    cheap: Array
    costly: Array
    start: Array  # of the Riccati recursion

    def take(self, which: Array) -> "Effort":
        """Return part of the stack."""
        return Effort(*(X[which] for X in self))

    def times(self, epsilon: Array) -> Array:
        """Return the weight ε²W."""
        return each(epsilon**2) * self.W


class Game(NamedTuple):
    """A stack of agents with one shape and one internal model, in natural units."""

    loops: LocalLoop
    states: Array  # the natural units, in the user's
    inputs: Array
    model: InternalModel
    modes: tuple[complex, ...]
    sturdy: bool = False  # trades speed for a better conditioned proof with a wider margin

    @classmethod
    def of(
        cls,
        A: Array,
        B: Array,
        C: Array,
        D: Array,
        model: InternalModel,
        modes: tuple[complex, ...],
    ) -> "Game":
        """Set the game up for a stack of plants."""
        states, inputs = natural_units(A, B, C, D)
        states = np.hstack([states, np.ones((len(A), len(model.G1)))])
        loops = local_loop(A, B, C, D, model).in_basis(from_diagonal(states), from_diagonal(inputs))
        return cls(loops, states, inputs, model, modes)

    @property
    def growth(self) -> float:
        """The largest mode. T = I there, so a peak γ allows no α below growth / γ."""
        return max([1.0, *map(abs, self.modes)])

    def take(self, which: Array) -> "Game":
        """Return part of the stack."""
        return Game(self.loops.take(which), self.states[which], self.inputs[which], *self[3:])

    def without_stuck_modes(self) -> "Game":
        """Move the plant's modes that no input reaches to 0, which leaves T as it is.

        No gain can speed them up, so a slow one must not set the pace of all the others.
        """
        A, n = self.loops.A.copy(), self.loops.A.shape[-1] - len(self.model.G1)
        for plant, B in zip(A[:, :n, :n], self.loops.B[:, :n], strict=True):
            Z = unreachable_basis(plant, B)
            if Z.size:
                plant -= plant @ Z @ Z.T
        return self._replace(loops=self.loops._replace(A=A))

    def user_gain(self, K: Array) -> Array:
        """Convert gains to the user's units."""
        return self.inputs[..., None] * K / self.states[..., None, :]

    def user_basis(self, L: Array) -> Array:
        """Convert bases to the user's units."""
        return self.states[..., None] * L

    def effort(self, rate: Array, gamma: Array) -> Effort:
        """Weigh each input by its effect on the outputs, and each state by its usual size.

        Both are read off the plant's response just outside the modes, at this rate and faster.
        """
        n = self.loops.A.shape[-1] - len(self.model.G1)
        A, B, _, C, D = (X[:, None] for X in self.loops)
        modes = np.array(self.modes or [1.0], complex)
        near = modes * (1 + rate * (1 + 0.7j))[:, None]
        far = modes * (1 + rate)[:, None] * np.exp(1j * BANDWIDTH)
        probes = np.hstack([near, far])
        x = stacks.solve(each(probes) * np.eye(n) - A[..., :n, :n], B[..., :n, :] + 0j)
        y = C[..., :n] @ x + D

        effects = np.abs(y[:, len(modes) :]).max(axis=1)
        effects = (effects / effects.max(axis=-1, keepdims=True)).max(axis=-2)
        effects = np.where(effects > 1e-12, effects, 1)
        weakest = stacks.singular_values(y / effects[:, None, None, :])[..., -1]
        slow, fast = weakest[:, : len(modes)].min(axis=1), weakest[:, len(modes) :].min(axis=1)
        sizes = np.maximum(np.abs(x / effects[:, None, None, :]).max(axis=(1, 3)), 1e-100)
        sizes = np.where(sizes > 1e-100, sizes, 10)  # no input reaches such a state
        z_weights = np.zeros((len(rate), len(self.model.G1)))
        W = from_diagonal(np.hstack([STATE_SHARE / sizes**2, z_weights, effects**2]))

        # No weight sees z, so the recursion starts from about what an ideal plant would pay.
        G1, G2 = self.model
        z = stacks.solve(each(probes) * np.eye(len(G1)) - G1, G2 + 0j)
        z_sizes = np.abs(z).max(axis=(1, 3))
        z_costs = (1e-2 / (rate * (1 - gamma**-2)))[:, None] / z_sizes**2
        start = from_diagonal(np.hstack([np.zeros_like(sizes), z_costs]))
        spare = np.sqrt(np.minimum(gamma**2 - 1, 1))
        # Cheap control must reach past BANDWIDTH, and leave room under γ for the steady input.
        cheap = CHEAP * np.minimum(fast if self.sturdy else fast / 10, spare * slow)
        if not self.sturdy:
            return Effort(W, cheap, 2 * slow, start)

        # Near a zero, tracking takes huge states and so allows only a tiny weight on them. That
        # holds along the tracking states alone: all other directions can bear much more.
        moves = x[:, : len(modes)] / effects[:, None, None, :]
        gains = y[:, : len(modes)] / effects[:, None, None, :]
        tracking = moves @ np.linalg.pinv(np.nan_to_num(gains), rcond=0) / sizes[:, None, :, None]
        spread = (tracking @ tracking.conj().mT).real.sum(axis=1)
        floor = 1 / fast**2 + 1e-14 * np.abs(spread).max(axis=(1, 2), initial=0)
        bearable = stacks.symmetric(stacks.inverse(spread + each(floor) * np.eye(n)))
        W[:, :n, :n] += (
            each((0.1 * spare / cheap) ** 2) * bearable / sizes[:, None] / sizes[..., None]
        )
        return Effort(W, cheap, 2 * cheap, start)

    def play(self, W: Array, start: Array, rate: Array, gamma: Array) -> tuple[Array, Array]:
        """Return a gain, and a basis that proves (1 - rate, γ) for it. The gain is NaN if none."""
        if not self.sturdy:
            return _play(self.loops, W, start, rate, gamma, SLACK, RETRIES)
        # LQR cannot break down as a game can, and its basis is close enough to start from.
        # A start that weighs the states keeps the first step regular when control is nearly free.
        n, C = start.shape[-1], self.loops.C
        start = start + W[:, :n, :n] + C.mT @ C
        _, L = _play(self.loops, W, start, rate, np.inf * gamma, STURDY_SLACK, RETRIES)
        return self.polish(W, L, rate, gamma)

    def polish(self, W: Array, L: Array, rate: Array, gamma: Array) -> tuple[Array, Array]:
        """Play again in the basis L of a first answer, where rounding matters least."""
        slack = STURDY_SLACK if self.sturdy else SLACK
        return _replay(self.loops, W, L, rate, gamma, slack, RETRIES)


def _replay(
    loops: LocalLoop, W: Array, L: Array, rate: Array, gamma: Array, slack: float, retries: int
) -> tuple[Array, Array]:
    both = stacks.block([[L, None], [None, np.eye(loops.B.shape[-1])]])
    start = np.broadcast_to(np.eye(L.shape[-1]), L.shape)
    K, step = _play(loops.in_basis(L), both.mT @ W @ both, start, rate, gamma, slack, retries)
    return K @ contraction.basis_inverse(L), L @ step


def _play(
    loops: LocalLoop, W: Array, start: Array, rate: Array, gamma: Array, slack: float, retries: int
) -> tuple[Array, Array]:
    """Solve the game with the effort weight W. An infinite γ makes it LQR with a rate."""
    alpha = 1 - rate * (1 + slack * (1 - rate))
    shrink = 1 - slack * (1 - 1 / gamma)
    A, B, Bf = loops.A / each(alpha), loops.B / each(alpha), loops.Bf / each(alpha * gamma * shrink)
    n, p = Bf.shape[-2:]
    output = np.concatenate([loops.C, loops.D], axis=-1)
    cost = output.mT @ output + W
    Q, S, R = cost[:, :n, :n], cost[:, :n, n:], cost[:, n:, n:]

    both = np.concatenate([B, Bf], axis=-1)
    R_both = stacks.block([[R, None], [None, -np.eye(p)]])
    S_both = np.concatenate([S, np.zeros_like(Bf)], axis=-1)
    X = riccati(A, both, Q, R_both, S_both, start)
    K = lqr_gain(A, both, R_both, S_both, X)[:, : B.shape[-1]]

    L = contraction.basis_of(X) * each(np.sqrt(shrink))
    N = contraction.contraction_matrix(loops.closed(K).in_basis(L), 1 - rate, gamma)
    proved = stacks.finite(stacks.cholesky(np.eye(n + p) - N.mT @ N)) & stacks.finite(L)
    K[~proved] = np.nan

    # Rounding swamps the small eigenvalues of an ill-conditioned X, but its large ones still
    # point to a basis in which the small ones can be found.
    doubtful = np.flatnonzero(~proved & stacks.finite(X))
    if retries and doubtful.size:
        rough = contraction.basis_of(X[doubtful] * (1 + RIDGE * np.eye(n)))
        k, rough = doubtful[stacks.finite(rough)], rough[stacks.finite(rough)]
        if k.size:
            K[k], L[k] = _replay(loops.take(k), W[k], rough, rate[k], gamma[k], slack, retries - 1)
    return K, L
