"""Stacks of discrete Riccati and Stein equations, solved by doubling.

Doubling takes only products and linear solves. So it runs on a whole stack at once, accepts the
indefinite weights of H∞ problems, and is all but blind to the units of the states.
"""

import numpy as np

from control_rcorp.numerics import stacks
from control_rcorp.numerics.rank import misses_circle_mode
from control_rcorp.numerics.scaling import natural_units
from control_rcorp.support.types import Array, Stack

MOST_DOUBLINGS = 44  # a horizon of 2⁴⁴ samples
# The relative error that may be left in X, which is about the square of what is left of A.
EXACT = 1e-16
ROUGH = 1e-4
SLACK_SHARE = 0.02  # of a caller's slack, which that error may take


def riccati(
    A: Array, B: Array, Q: Array, R: Array, S: Array, start: Array, slack: Array | float = 0
) -> Array:
    """Solve X = Q + AᵀXA - (AᵀXB + S)(R + BᵀXB)⁻¹(AᵀXB + S)ᵀ for the stabilising X ⪰ 0.

    The recursion starts from `start`, which must be positive on the unstable modes that Q does
    not see. The result is NaN where it does not settle. A caller who checks it, and has a
    relative `slack` for that, gets a rougher one sooner.
    """
    n = A.shape[-1]
    cross = A.mT @ start @ B + S
    solved = stacks.solve(R + B.mT @ start @ B, np.concatenate([cross.mT, B.mT], axis=-1))
    H = stacks.symmetric(Q + A.mT @ start @ A - cross @ solved[..., :n] - start)
    G = stacks.symmetric(B @ solved[..., n:])
    A = A - B @ solved[..., :n]

    X = np.full(A.shape, np.nan)
    active = np.arange(len(A))
    floor = -1.001 * stacks.diagonal(start)
    identity = np.eye(n)
    error = np.fmin(np.fmax(SLACK_SHARE * slack * np.ones(len(A)), EXACT), ROUGH)
    rising = not start.any() and (stacks.diagonal(R) < 0).all()
    for _ in range(MOST_DOUBLINGS):
        floor = np.maximum((1 - ROUGH) * stacks.diagonal(H), 0) if rising else floor
        W = stacks.inverse(identity + G @ H)
        WA = W @ A
        H = H + A.mT @ (H @ WA)
        G = G + A @ (W @ G) @ A.mT
        A = A @ WA
        remainder = np.einsum("kij,kij->k", A, A)
        # The H∞ problem has no solution over this horizon if a cost is negative, or if one falls
        # although the disturbance is the only input.
        alive = (stacks.diagonal(H) >= floor).all(axis=1) & (remainder < 1e200)
        running = alive & (remainder > error[active])
        if not running.all():
            settled = alive & ~running
            X[active[settled]] = H[settled]
            active, A, G, H, floor = (part[running] for part in (active, A, G, H, floor))
        if not active.size:
            break
    return stacks.symmetric(X) + start


def stein(A: Array, Q: Array) -> Array:
    """Solve X = Q + AᵀXA. The result is NaN where A is not stable."""
    X = np.full(A.shape, np.nan)
    active = np.arange(len(A))
    H = np.broadcast_to(Q, A.shape)
    for _ in range(MOST_DOUBLINGS):
        H = H + A.mT @ H @ A
        A = A @ A
        remainder = np.abs(A).max(axis=(1, 2), initial=0)
        X[active[remainder <= 1e-9]] = H[remainder <= 1e-9]
        running = (remainder > 1e-9) & (remainder < 1e100)
        active = active[running]
        A = A[running]
        H = H[running]
        if not active.size:
            break
    return stacks.symmetric(X)


def lqr_gain(A: Array, B: Array, R: Array, S: Array, X: Array) -> Array:
    """Return the K of u = -Kx that is optimal for the cost to go X."""
    return stacks.solve(R + B.mT @ X @ B, B.mT @ X @ A + S.mT)


def lqr(A: Array, B: Array, Q: Array, R: Array, definite: bool = False) -> tuple[Array, Array]:
    """Return the LQR gain and cost of a stack in natural units, or NaN where there is none.

    A Q that is known to be `definite` sees every mode, which saves a test of each system.
    """
    S = np.zeros_like(B)
    authority = np.maximum(stacks.norm(B @ stacks.solve(R, B.mT)), 1e-100)
    X = Q + stacks.each(1e-12 / authority) * np.eye(A.shape[-1])
    for _ in range(2):  # the second pass corrects the first one's rounding
        X = riccati(A, B, Q, R, S, X)
    K = lqr_gain(A, B, R, S, X)
    K[~(stacks.radius(A - B @ K) < 1 - 1e-9)] = np.nan
    if not definite:  # a mode on the unit circle that Q does not see creeps inside it by rounding
        K[np.fromiter(map(misses_circle_mode, np.nan_to_num(A), Q), bool)] = np.nan
    return K, X


STATE_NOISE = 1e-8  # relative to the input noise; it moves the modes that no input reaches
MODERATE_RATIO = 100  # for `even_noise`, where nothing speaks for a quicker or a slower filter


class KalmanFilters:
    """Steady-state Kalman filters for a stack of plants.

    By default the process noise enters at the inputs, with their natural units as its rms.
    """

    def __init__(self, A: Stack, B: Stack, C: Stack, D: Stack, sensed: Stack) -> None:
        """Take the plants, and the matrices from their states to what is measured."""
        states, inputs = natural_units(A, B, C, D)
        self.rows = states[..., None]
        columns = states[:, None]
        self.readings = np.abs(sensed * columns).max(axis=-1, initial=0)  # a size for each sensor
        self.readings[self.readings == 0] = 1
        self.A, self.C = A * columns / self.rows, sensed * columns / self.readings[..., None]
        self.inputs, self.B = inputs, B * inputs[:, None] / self.rows

    def gains(self, RN: Stack, QN: Stack | None = None, radius: float = 1) -> tuple[Stack, Stack]:
        """Return the predictor's gain L and the filter's gain M, or NaN. At radius 1, L = AM.

        `RN` and `QN` are the covariances on the measurement and the state. The poles of A - LC lie
        within `radius`.
        """
        readings = self.readings[:, None]
        A = self.A / radius
        C = self.C / radius
        R = RN / readings / readings.mT
        Q = self.B @ self.B.mT + STATE_NOISE * np.eye(A.shape[-1])
        if QN is not None:
            Q = QN / self.rows / self.rows.mT
        L, P = lqr(A.mT, C.mT, Q, R, definite=QN is None)
        M = stacks.solve(R + C @ P @ C.mT, C @ P)
        return self.rows * L.mT / readings, self.rows * M.mT / readings

    def even_noise(self, ratio: Array | float) -> Stack:
        """Return the RN of sensors whose noise in natural units is `ratio` times the inputs'."""
        return stacks.each(ratio * np.ones(len(self.A))) * stacks.from_diagonal(self.readings**2)
