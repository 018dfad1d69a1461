"""Reads the gains and sensors that a user gives for a problem."""

from collections.abc import Sized
from typing import cast

import numpy as np

from control_rcorp.errors import ConditionError, ModelError
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.node import Observer
from control_rcorp.model.internal_models import looking_ahead
from control_rcorp.model.plant import Plant
from control_rcorp.network.network import Network, sized_for
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import rank, stacks
from control_rcorp.numerics.scaling import in_natural_units
from control_rcorp.support import arguments
from control_rcorp.support.agents import read_each
from control_rcorp.support.display import point
from control_rcorp.support.types import Array


def read_gains(problem: Problem, gains: object, sign: object = -1) -> list[Array]:
    """Return each agent's K, for u = -K [x; past outputs; z]."""
    factor = -arguments.number(sign, "sign")
    if abs(factor) != 1:
        raise ModelError(f"sign is {sign}. Give -1 for u = -K[x; z], or +1 for u = +K[x; z].")
    checked = []
    for i, K in enumerate(_gain_of_each(problem, gains)):
        agent = problem.agents[i]
        n = len(agent.regulated.A)
        model = len(agent.model.G1)
        name = f"gains[{i}], which acts on {n} plant and {model} internal-model states,"
        if agent.past and arguments.real_array(K, name).size == agent.controls * agent.order:
            K = arguments.matrix(K, name, agent.controls, agent.order)
        else:
            K = arguments.matrix(K, name, agent.controls, n + model)
            K = looking_ahead(K, agent.model, agent.delay)
        checked.append(K * factor)
    return checked


def _gain_of_each(problem: Problem, gains: object) -> list[object]:
    listed = isinstance(gains, list | tuple) or (isinstance(gains, np.ndarray) and gains.ndim > 0)
    alone = len(problem) == 1 and listed and len(cast(Sized, gains)) > 1
    return problem.lookup.one_each([gains] if alone else gains, "gains")


def network_for_gains(network: Network, gains: object) -> Network:
    """Return the network that these gains are for; see `sized_for`."""

    def orders(problem: Problem) -> list[float | None]:
        pairs = zip(_gain_of_each(problem, gains), problem.agents, strict=True)
        return [arguments.real_array(K, "A gain").size / agent.controls for K, agent in pairs]

    return network if gains is None else sized_for(network, orders)


def read_sensors(plant: Plant, i: int, measured: object) -> Array | None:
    """Return the matrix of what agent i senses, or None for its output."""
    if isinstance(measured, str | None):
        if measured in (None, "outputs"):
            return None
        raise ModelError(
            f'measured is {measured!r:.60}. Give "outputs", or a matrix with a row for each sensor '
            "and a column for each state."
        )
    name = f"measured of agent {i}, with a column for each state,"
    sensors = arguments.matrix(measured, name, columns=len(plant.A))
    if not len(sensors):
        raise ModelError(f"measured is empty for agent {i}. Give it at least one sensor.")
    return sensors


def dual_system(plant: Plant, sensors: Array | None) -> tuple[Array, Array, Array, Array]:
    """Return the system for which a state feedback is an observer of this plant."""
    C = plant.sensed(sensors)
    D = plant.D if sensors is None else np.zeros((len(C), plant.B.shape[1]))
    return plant.A.T, C.T, plant.B.T, D.T


def read_measured(problem: Problem, measured: object) -> list[Array | None]:
    """Return each agent's sensors, for observers that are to be designed."""
    given = problem.lookup.per_agent(measured, "measured")
    unseen = []
    sensors = list(map(read_sensors, problem.plants, range(len(problem)), given))
    duals = list(map(dual_system, problem.plants, sensors))
    for alike in stacks.groups(B.shape + C.shape for _, B, C, _ in duals):
        A, B, *_ = in_natural_units(*map(np.array, zip(*(duals[i] for i in alike), strict=True)))
        unseen += [(alike[k], mode) for k, mode in rank.unstabilizable_modes(A, B).items()]
    for i, mode in sorted(unseen, key=lambda hidden: hidden[0]):
        raise ConditionError(
            f"The state of agent {i} is not detectable: its sensors do not see the mode at "
            f"{point(mode)}, which does not decay. Add a sensor for it with measured={{{i}: C}}."
        )
    return sensors


def read_sensor_sizes(
    interconnection: Interconnection, option: object, name: str, port: str = "noise"
) -> Array:
    """Return a size for each measurement, or for each output at the port `value_noise`."""
    kind = "outputs" if port == "value_noise" else "measurements"
    counts = interconnection.by_agent(
        [g.node.sizes[port]] * len(g.agents) for g in interconnection.groups
    )
    what = "a step" if name == "quantization" else "a standard deviation"

    def read(i: int, given: object, count: int) -> Array:
        size = arguments.vector(0 if given is None else given, f"{name} of agent {i}")
        if len(size) not in (1, count) or (size < 0).any():
            raise ModelError(
                f"{name} of agent {i} must be {what} from 0 up: one number, or one for each of "
                f"its {kind} ({count}). To give each agent its own, use a mapping."
            )
        return np.broadcast_to(size, count)

    by_agent = interconnection.problem.lookup.per_agent(option, name)
    return np.concatenate(read_each(read, by_agent, counts))


def has_feedthrough(problem: Problem, i: int) -> bool:
    """Tell whether agent i's output must wait for a control, its own or through a coupling."""
    coupling = problem.interaction
    return bool(problem.plants[i].D.any() or (coupling and coupling.D.count_nonzero()))


def read_observers(
    problem: Problem, gains: object, measured: object, innovation_gains: object
) -> list[Observer] | None:
    """Return each agent's observer, or None for state feedback."""
    if gains is None:
        if measured is not None or innovation_gains is not None:
            name = "innovation_gains" if measured is None else "measured"
            raise ModelError(f"{name} needs observer_gains. add_observers designs them.")
        return None
    gains_of = problem.lookup.one_each(gains, "observer_gains")
    measured_of = problem.lookup.one_each(measured, "measured")
    direct_of = problem.lookup.one_each(innovation_gains, "innovation_gains")
    observers = []
    for i, plant in enumerate(problem.plants):
        sensors = read_sensors(plant, i, measured_of[i])
        shape = (len(plant.A), problem.p if sensors is None else len(sensors))
        L = arguments.matrix(gains_of[i], f"observer_gains[{i}]", *shape)
        direct = None
        if innovation_gains is not None:
            name = f"innovation_gains[{i}]"
            direct = arguments.matrix(direct_of[i], name, plant.B.shape[1], shape[1])
            if direct.any() and sensors is None and has_feedthrough(problem, i):
                raise ModelError(
                    f"{name} is not zero, but the output has feedthrough, so it is not known "
                    "before the control. Give zeros."
                )
        observers.append(Observer(L, sensors, direct))
    return observers
