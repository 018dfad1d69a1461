"""Simulation of any controllers, which need not be ours."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.analysis.experiment import Experiment, Options
from control_rcorp.analysis.response import RegulationResponse
from control_rcorp.analysis.simulation import plant_states, response_of
from control_rcorp.errors import ModelError
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.node import Observer
from control_rcorp.loop.reading import read_sensors
from control_rcorp.model.links import reception_of
from control_rcorp.model.prediction import Predictor, is_smooth
from control_rcorp.network.network import Network, problem_of
from control_rcorp.network.problem import Problem
from control_rcorp.network.reading import require_links
from control_rcorp.runtime.running import RunningController, implementation_of
from control_rcorp.runtime.stepping import ObjectSimulator
from control_rcorp.support import arguments
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, PerAgent
from control_rcorp.support.workers import progress_bar


@guarded
def network_response(
    network: Network,
    controllers: Sequence[Any],
    timepts: ArrayLike,
    *,
    measured: PerAgent[ArrayLike | str] = None,
    **options: Any,
) -> RegulationResponse:
    """Simulate any controllers, one for each agent, on a network's plants and links.

    A controller is one from `Regulator.start`, or any object with two methods. In each sample,
    ``send(x)`` returns its message, which may be of any type, or None to send nothing. When all
    have sent, ``control(x, inbox)`` returns its control. The inbox is a list with a `Message` for
    each that has arrived in this sample. The leader sends ``exosystem.derivatives(t)``.

    Parameters
    ----------
    network : Network
        The plants, the graph and the links. It need not have a leader.
    controllers : sequence
        One for each agent. They are called, so any state of theirs moves on.
    timepts : float or array_like
        As in `regulation_response`.
    measured : "outputs", array_like or mapping, optional
        What x is: the agent's output, or this matrix times its state. By default it is the state.
        An output with feedthrough is read with the previous control. A controller from
        `Regulator.start` gets what its design says.
    **options
        Those of `regulation_response`, apart from `bumpless`. `initial_state` is that of the
        plants alone.

    Returns
    -------
    RegulationResponse
        Without a leader, its errors are from the mean of the outputs.

    Raises
    ------
    ControllerError
        If a controller raises, or returns no usable control. It names the agent and the sample.

    See Also
    --------
    regulation_response, Message

    Examples
    --------
    The consensus protocol x⁺ = x - 0.4 L x, where L is the graph's Laplacian:

    >>> class Consensus:
    ...     def send(self, x):
    ...         return x
    ...
    ...     def control(self, x, inbox):
    ...         return 0.4 * sum(message.weight * (message.value - x) for message in inbox)
    >>> network = rc.Network([rc.agent(1, 1, 1)] * 3, rc.Graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]]))
    >>> controllers = [Consensus() for _ in range(3)]
    >>> response = rc.network_response(network, controllers, 50, initial_state=[20, 10, 60])
    >>> response.outputs[:, 0, -1].round(6)
    array([30., 30., 30.])
    """
    problem = problem_of(network)
    for name in sorted(options.keys() - set(Options._fields)):
        raise TypeError(f"network_response has no option {name}. It has {Options._fields}.")
    given = Options(**options)
    controllers = problem.lookup.one_each(controllers, "controllers")
    sensing = zip(controllers, problem.lookup.per_agent(measured, "measured"), strict=True)
    observers = [_observer_of(problem, i, *pair) for i, pair in enumerate(sensing)]
    interconnection = Interconnection.with_observers(problem, observers)
    has_running = any(isinstance(controller, RunningController) for controller in controllers)
    if has_running and given.links is not None:
        require_links(reception_of(given.links, problem.lookup, problem.dt), problem.law)
    message = _leader_message(problem)
    experiment = Experiment.read(interconnection, timepts, given, message)
    around = interconnection.around(experiment.plants)
    simulator = ObjectSimulator(around, experiment.scenario, controllers, message)
    state = plant_states(given.initial_state, simulator.plant_order)
    shown = arguments.flag(given.progress, "progress")
    with progress_bar("Simulating", experiment.length, shown) as bar:
        run = experiment.stepped(simulator, state, bar)
    notes = simulator.exchange.notes() if has_running else []
    more = {"messages": simulator.sent, "nominal": given.agents is None, "linear": False}
    return response_of(network, None, experiment, run, notes, **more)


def _observer_of(problem: Problem, i: int, controller: Any, measured: object) -> Observer | None:
    """Check a controller, and return an observer that has its sensors, or None for the state."""
    if isinstance(controller, RunningController):
        implementation = implementation_of(controller)
        if implementation.agent != i:
            raise ModelError(
                f"controllers[{i}] was started for agent {implementation.agent}. Give "
                "regulator.start(i) for each agent i, in order."
            )
        if [X.shape for X in implementation.problem.plants[i][:3]] != [
            X.shape for X in problem.plants[i][:3]
        ]:
            raise ModelError(
                f"controllers[{i}] was designed for a plant of another shape. Give the network "
                "that its regulator has, or one with the same numbers of signals."
            )
        return implementation.observer
    has_methods = all(callable(getattr(controller, name, None)) for name in ("send", "control"))
    if isinstance(controller, type) or not has_methods:
        raise TypeError(
            f"controllers[{i}] is {controller!r:.60}. Give an object with the methods send(x) and "
            f"control(x, inbox), or regulator.start({i})."
        )
    if measured is None:
        return None
    sensors = read_sensors(plant := problem.plants[i], i, measured)
    return Observer(np.zeros(plant.sensed(sensors).T.shape), sensors)


def _leader_message(problem: Problem) -> Array:
    """Return what the leader sends, as a matrix on v: with its derivatives, if it has any."""
    if problem.predictor is None and is_smooth(problem.leader):
        return Predictor.of(problem.leader, problem.common_reference()).from_v
    return problem.leader_message
