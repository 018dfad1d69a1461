"""One agent under its controller: the block from which every closed loop is assembled."""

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
        (G1, G2), (n, m) = model, nominal.B.shape
        K1, K2 = K[:, :n], K[:, n:]
        if observer is None:
            return cls(G1, np.zeros((len(G1), n)), G2, -K2, -K1, np.eye(n))
        L, sensors = observer
        A = observer.error_matrix(nominal)
        B = nominal.B - L @ nominal.D if sensors is None else nominal.B
        return cls(
            A=block([[G1, None], [-B @ K2, A - B @ K1]]),
            B=np.vstack([np.zeros((len(G1), L.shape[1])), L]),
            G=np.vstack([G2, np.zeros((n, G2.shape[1]))]),
            C=-np.hstack([K2, K1]),
            D=np.zeros((m, L.shape[1])),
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
        (n, m), p, sensors = plant.B.shape, len(plant.C), controller.sensors
        order = n + len(controller.A)
        U, A = np.zeros((m, order)), np.zeros((order, order))
        Bf, By = np.zeros((order, p)), np.zeros((order, p))
        U[:, n:], A[:n, :n], A[n:, n:] = controller.C, plant.A, controller.A
        Bf[n:], By[n:] = -controller.G, controller.G
        if sensors is None:
            By[n:] += controller.B
        else:
            U[:, :n], A[n:, :n] = controller.D @ sensors, controller.B @ sensors
        C = plant.D @ U
        C[:, :n] += plant.C
        A[:n] += plant.B @ U
        return cls(A + By @ C, Bf, By, C, U)

    @property
    def channel(self) -> Channel:
        """The agent's T, from w to y."""
        return Channel(self.A, self.Bf, self.C)

    def drive(self, plant: Plant, F: Array) -> Array:
        """Return how v drives the state while the agent hears zero errors."""
        B = self.By @ plant.H + self.Bf @ F
        B[: len(plant.A)] += plant.E
        return B
