"""One agent under its controller: the block from which every closed loop is assembled.

Controllers and nodes may hold the matrices of one agent, or stacks for agents of one shape.
"""

from typing import NamedTuple

import numpy as np

from control_rcorp.model.internal_models import InternalModel
from control_rcorp.model.plant import Plant, delay_line
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.stacks import block
from control_rcorp.support.types import Array


class Observer(NamedTuple):
    """x̂⁺ = Ax̂ + Bu + L(m - m̂), where m = sensors · x, or the agent's output without sensors."""

    L: Array
    sensors: Array | None

    def error_matrix(self, plant: Plant) -> Array:
        """Return the A - LC under which the estimation error evolves."""
        return plant.A - self.L @ plant.sensed(self.sensors)


class Controller(NamedTuple):
    """c⁺ = Ac + Bm + G e_v and u = Cc + Dm, with m the measurement.

    c = [z; x̂; past outputs]. The past outputs are those of the model, so they need no sensor.
    """

    A: Array
    B: Array
    G: Array
    C: Array
    D: Array
    sensors: Array | None  # as in Observer

    @classmethod
    def of(
        cls, nominal: Plant, model: InternalModel, K: Array, observer: Observer | None
    ) -> "Controller":
        """Build the paper's control law, on the state or on its estimate."""
        (G1, G2), n = model, nominal.A.shape[-1]
        nz, p = G2.shape[-2:]
        past, estimated = K.shape[-1] - n - nz, n * (observer is not None)
        L, sensors = observer or (np.zeros((*K.shape[:-2], 0, n)), np.eye(n))
        # Each signal is a matrix over [z; x̂; past outputs; m].
        ends = np.cumsum([nz, estimated, past])
        z, estimate, h, sensed = np.split(np.eye(ends[-1] + L.shape[-1]), ends)
        x = sensed if observer is None else estimate
        u = -K @ np.vstack([x, h, z])
        y = nominal.C @ x + nominal.D @ u
        correction = L @ (sensed - (y if sensors is None else sensors @ x))
        following = block(
            [
                [G1 @ z + np.zeros((*K.shape[:-2], 1, 1))],
                [(nominal.A @ x + nominal.B @ u)[..., :estimated, :] + correction],
                [np.eye(past, p) @ y + np.eye(past, k=-p) @ h],
            ]
        )
        G = np.zeros((*K.shape[:-2], ends[-1], p))
        G[..., :nz, :] = G2
        (A, B), (C, D) = (np.split(X, ends[-1:], axis=-1) for X in (following, u))
        return cls(A, B, G, C, D, sensors)

    def actuation(self, nominal: Plant, observer: Observer | None, past: int) -> Array:
        """Return the part of c⁺ that comes from the control, as a matrix on u."""
        (n, m), p = nominal.B.shape[-2:], nominal.C.shape[-2]
        rows = [np.eye(past, p) @ nominal.D]
        if observer is not None:
            sensed = observer.L @ nominal.D if observer.sensors is None else 0
            rows.insert(0, nominal.B - sensed)
        nz = self.A.shape[-1] - past - n * (observer is not None)
        return np.concatenate([np.zeros((*self.A.shape[:-2], nz, m)), *rows], axis=-2)

    def behind(self, delay: int) -> "Controller":
        """Return it with the virtual errors that are still on their way, as further states."""
        if not delay:
            return self
        (*stack, order, p), sensed = self.G.shape, self.B.shape[-1]
        shift, entry, end, _ = delay_line(p, delay)
        return self._replace(
            A=block([[self.A, self.G @ end], [None, shift]]),
            B=block([[self.B], [np.zeros((len(shift), sensed))]]),
            G=block([[np.zeros((*stack, order, p))], [entry]]),
            C=block([[self.C, np.zeros((self.C.shape[-2], len(shift)))]]),
        )


class Node(NamedTuple):
    """s⁺ = As + Bf w + [d; 0] + By o, y = Cs + o and u = Us, with s = [x; c].

    w is the average of what the agent hears, and d and o disturb its state and its output.
    """

    A: Array
    Bf: Array
    By: Array
    C: Array
    U: Array

    @classmethod
    def of(cls, plant: Plant, controller: Controller) -> "Node":
        """Close a controller around a plant, which need not be the one that it was built for."""
        (*stack, n, m), p, sensors = plant.B.shape, plant.C.shape[-2], controller.sensors
        order = n + controller.A.shape[-1]
        U, A = np.zeros((*stack, m, order)), np.zeros((*stack, order, order))
        Bf, By = np.zeros((2, *stack, order, p))
        U[..., n:], A[..., :n, :n], A[..., n:, n:] = controller.C, plant.A, controller.A
        Bf[..., n:, :], By[..., n:, :] = -controller.G, controller.G
        if sensors is None:
            By[..., n:, :] += controller.B
        else:
            U[..., :n], A[..., n:, :n] = controller.D @ sensors, controller.B @ sensors
        C = plant.D @ U
        C[..., :n] += plant.C
        A[..., :n, :] += plant.B @ U
        return cls(A + By @ C, Bf, By, C, U)

    @property
    def channel(self) -> Channel:
        """The agent's T, from w to y."""
        return Channel(self.A, self.Bf, self.C)

    def drive(self, plant: Plant, F: Array) -> Array:
        """Return how v drives the state while the agent hears zero errors."""
        B = self.By @ plant.H + self.Bf @ F
        B[..., : plant.A.shape[-1], :] += plant.E
        return B

    def actuation(self, plant: Plant) -> Array:
        """Return how an error at the plant's input drives the state. It adds D of itself to y."""
        B = self.By @ plant.D
        B[..., : plant.A.shape[-1], :] += plant.B
        return B
