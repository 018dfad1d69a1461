"""One agent under its controller: the block from which every closed loop is assembled.

Controllers and nodes may hold the matrices of one agent, or stacks for agents of one shape.
"""

from typing import NamedTuple

import numpy as np

from control_rcorp.model.internal_models import InternalModel
from control_rcorp.model.plant import Plant
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.stacks import block
from control_rcorp.support.types import Array


class Observer(NamedTuple):
    """x̂⁺ = Ax̂ + Bu + L(m - m̂), where m = sensors · x, or the agent's output without sensors."""

    L: Array
    sensors: Array | None

    def error_matrix(self, plant: Plant) -> Array:
        """Return the A - LC under which the estimation error evolves."""
        return plant.A - self.L @ (plant.C if self.sensors is None else self.sensors)


class Controller(NamedTuple):
    """c⁺ = Ac + Bm + G e_v and u = Cc + Dm, with m the measurement and c = [z; x̂]."""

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
        (G1, G2), (n, m) = model, nominal.B.shape[-2:]
        K1, K2 = K[..., :n], K[..., n:]

        def zeros(rows: int, columns: int) -> Array:
            return np.zeros((*K.shape[:-2], rows, columns))

        nz, p = G2.shape[-2:]
        if observer is None:
            return cls(G1, zeros(nz, n), G2, -K2, -K1, np.eye(n))
        L, sensors = observer
        B = nominal.B - L @ nominal.D if sensors is None else nominal.B
        return cls(
            A=block([[G1, None], [-B @ K2, observer.error_matrix(nominal) - B @ K1]]),
            B=block([[zeros(nz, L.shape[-1])], [L]]),
            G=block([[G2], [zeros(n, p)]]),
            C=-block([[K2, K1]]),
            D=zeros(m, L.shape[-1]),
            sensors=sensors,
        )


class Node(NamedTuple):
    """s⁺ = As + Bf w + [d; 0] + By o, y = Cs + o and u = Us, with s = [x; z; x̂].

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
