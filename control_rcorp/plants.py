"""Ready-made agents, built from physical parameters and sampled with a zero-order hold.

Each takes `disturbance`, the row that turns the exosystem's state v into the plant's physical
disturbance. With it the agent gets ``exo`` inputs.

Examples
--------
>>> rc.plants.vehicle(lag=0.4, dt=0.1, disturbance=[0, -0.5]).input_labels
['u[0]', 'exo[0]', 'exo[1]']
"""

from __future__ import annotations  # keeps ArrayLike short in help()

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.errors import ModelError
from control_rcorp.model.plant import agent
from control_rcorp.support import arguments
from control_rcorp.support.guard import guarded

__all__ = ["inverter", "planar_robot", "quadruple_tank", "vehicle"]


def vehicle(
    lag: float = 0.3,
    gain: float = 1.0,
    *,
    dt: float,
    disturbance: ArrayLike | None = None,
    name: str | None = None,
) -> ct.StateSpace:
    """Return a vehicle, from commanded acceleration to position.

    Parameters
    ----------
    lag : float, optional
        The engine's time constant in s.
    gain : float, optional
        The acceleration reached for each one commanded. A load lowers it.
    dt : float
        The sample time in s.
    disturbance : array_like, optional
        The row that maps v to an outside acceleration in m/s², such as a slope's.
    name : str, optional
        As in `agent`.

    Returns
    -------
    control.StateSpace
        Its states are the position, the speed and the engine's acceleration.
    """
    lag, gain = _positive(lag=lag, gain=gain)
    A = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -1 / lag]])
    return _sampled(A, [0, 0, gain / lag], [1, 0, 0], [[0], [1], [0]], disturbance, dt, name)


def planar_robot(
    mass: float = 1.0,
    drag: float = 0.5,
    *,
    dt: float,
    disturbance: ArrayLike | None = None,
    name: str | None = None,
) -> ct.StateSpace:
    """Return a point mass in the plane, from two forces to its position.

    Parameters
    ----------
    mass, drag : float, optional
        In kg and N s/m.
    dt : float
        The sample time in s.
    disturbance : array_like, optional
        The two rows that map v to an outside force in N, such as the wind's.
    name : str, optional
        As in `agent`.

    Returns
    -------
    control.StateSpace
        Its states are the two positions, then the two speeds.
    """
    (mass,) = _positive(mass=mass)
    drag = arguments.number(drag, "drag")
    A, B, C = (
        np.kron(np.array(X), np.eye(2))
        for X in ([[0, 1], [0, -drag / mass]], [[0], [1 / mass]], [1, 0])
    )
    return _sampled(A, B, C, B, disturbance, dt, name)


def inverter(
    inductance: float = 2e-3,
    capacitance: float = 20e-6,
    load: float = 20.0,
    resistance: float = 0.1,
    *,
    dt: float,
    disturbance: ArrayLike | None = None,
    name: str | None = None,
) -> ct.StateSpace:
    """Return a single-phase inverter with an LC filter, from bridge voltage to load voltage.

    Parameters
    ----------
    inductance, capacitance : float, optional
        Of the filter, in H and F.
    load, resistance : float, optional
        Of the load and of the inductor, in Ω.
    dt : float
        The sample time in s.
    disturbance : array_like, optional
        The row that maps v to a further load current in A, such as a rectifier's harmonics.
    name : str, optional
        As in `agent`.

    Returns
    -------
    control.StateSpace
        Its states are the inductor's current and the capacitor's voltage.
    """
    L, C, R = _positive(inductance=inductance, capacitance=capacitance, load=load)
    A = [[-arguments.number(resistance, "resistance") / L, -1 / L], [1 / C, -1 / (R * C)]]
    return _sampled(A, [1 / L, 0], [0, 1], [[0.0], [-1 / C]], disturbance, dt, name)


def quadruple_tank(
    split: float = 0.65,
    gain: float = 1.0,
    *,
    area: float = 30.0,
    outlet: float = 0.065,
    flow: float = 10.0,
    dt: float,
    disturbance: ArrayLike | None = None,
    name: str | None = None,
) -> ct.StateSpace:
    """Return four equal tanks around a steady flow, from two pump voltages to the lower levels.

    Each pump feeds one lower tank, and the upper tank that drains into the other. Levels follow
    Torricelli's law and are in cm.

    Parameters
    ----------
    split : float, optional
        The share of each pump's flow that goes straight to its lower tank. Below 0.5 the plant
        is non-minimum phase, and at 0.5 it has a zero at z = 1.
    gain : float, optional
        The pumps' strength, relative to 3.3 cm³/s for each volt.
    area, outlet : float, optional
        The cross-sections of a tank and of its outlet, in cm².
    flow : float, optional
        Each pump's steady flow in cm³/s.
    dt : float
        The sample time in s.
    disturbance : array_like, optional
        The two rows that map v to further flows into the lower tanks, in cm³/s.
    name : str, optional
        As in `agent`.

    Returns
    -------
    control.StateSpace
        Its states are the changes of the two lower levels, then of the two upper ones.
    """
    split, gain, area, outlet, flow = _positive(
        split=split, gain=gain, area=area, outlet=outlet, flow=flow
    )
    if split >= 1:
        raise ModelError(f"split is {split:g}, but it is a share between 0 and 1.")
    lower, upper = (981 * outlet / area * outlet / flow / share for share in (1, 1 - split))
    A = np.kron([[-lower, upper], [0, -upper]], np.eye(2))
    B = 3.3 * gain / area * np.array([[split, 0], [0, split], [0, 1 - split], [1 - split, 0]])
    return _sampled(A, B, np.eye(2, 4), np.eye(4, 2) / area, disturbance, dt, name)


def _positive(**values: object) -> list[float]:
    numbers = []
    for name, value in values.items():
        number = arguments.number(value, name)
        if number < 1e-50:
            raise ModelError(f"{name} is {number:g}, but it must be positive.")
        numbers.append(number)
    return numbers


@guarded
def _sampled(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    entry: ArrayLike,
    disturbance: ArrayLike | None,
    dt: float,
    name: str | None,
) -> ct.StateSpace:
    (dt,) = _positive(dt=dt)
    entry = np.asarray(entry)
    E = None
    if disturbance is not None:
        E = entry @ arguments.matrix(disturbance, "disturbance", entry.shape[1])
    continuous = agent(A, B, C, E=E, dt=0, name=name)
    return continuous.sample(dt, name=None if name is None else continuous.name)
