"""Sparse simulation, at any size."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence
from functools import partial
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.analysis.experiment import Experiment, Options, Run
from control_rcorp.analysis.response import RegulationResponse
from control_rcorp.errors import ModelError
from control_rcorp.loop.closed_loop import ClosedLoop, loop_of
from control_rcorp.model.graph import Graph
from control_rcorp.model.links import Links, reception_of
from control_rcorp.network.limits import Limits
from control_rcorp.network.network import Network
from control_rcorp.network.reading import require_links
from control_rcorp.numerics.sparse import dense
from control_rcorp.regulator import Regulator, assessment_of
from control_rcorp.runtime.exchange import Exchange
from control_rcorp.runtime.limiter import limit_states
from control_rcorp.runtime.plants import slices
from control_rcorp.runtime.simulation import Simulator
from control_rcorp.runtime.stepping import ObjectSimulator
from control_rcorp.support import arguments
from control_rcorp.support.guard import guarded, warn_of
from control_rcorp.support.types import Advance, Array, PerAgent
from control_rcorp.support.workers import progress_bar


@guarded
def regulation_response(
    regulator: Regulator,
    timepts: ArrayLike,
    *,
    initial_state: ArrayLike | None = None,
    bumpless: bool = False,
    agents: Sequence[ct.NonlinearIOSystem] | None = None,
    max_step: float | None = None,
    reference: ArrayLike | None = None,
    noise: PerAgent[ArrayLike] = None,
    value_noise: PerAgent[ArrayLike] = None,
    sensor_noise: PerAgent[ArrayLike] = None,
    range_noise: ArrayLike | None = None,
    quantization: PerAgent[ArrayLike] = None,
    load: PerAgent[ArrayLike] = None,
    input_delay: float | None = None,
    links: Links | None = None,
    outages: Sequence[tuple[int | str, int | str, float, float | None]] | None = None,
    graphs: Sequence[tuple[float, Graph]] | None = None,
    seed: int | np.random.Generator | None = None,
    progress: bool = True,
) -> RegulationResponse:
    """Simulate the closed loop under its exosystem, at a cost that follows agents and edges.

    The result is that of stepping the agents' running controllers by hand: with the regulator's
    limits, and with messages as late and as unreliable as the network's links say.

    Parameters
    ----------
    regulator : Regulator
        The gains.
    timepts : float or array_like
        A final time, or increasing multiples of the sample time. Every sample in between is
        simulated, so a coarse grid saves memory and loses no accuracy. With ``dt=True``, times
        count samples. With a `reference` they may be any times: that recording is resampled, and
        the response is given at the samples nearest to them.
    initial_state : array_like, optional
        The state at the first time, ordered as in `Regulator.closed_loop`, or one number for all
        of it. If only the plants' states are given, the controllers start at zero.
    bumpless : bool, optional
        Start each controller from its first measurement, as `Regulator.start` does, for plants that
        are already moving. `initial_state` and `final_state` are then those of the plants alone.
    agents : sequence of StateSpace or NonlinearIOSystem, optional
        True plants, continuous or discrete, as in `Regulator.closed_loop`. A nonlinear one has the
        states, controls and outputs of its model, and may have ``exo`` inputs.
    max_step : float, optional
        The longest step in the integration of a continuous nonlinear plant, by default dt / 32. An
        event that is briefer, such as a pulse, may be missed.
    reference : array_like, optional
        A signal in place of the exosystem's reference, with a row for each output and a column for
        each time. The offsets of a formation and the disturbances stay. Straight lines fill its
        gaps, and laws that need its time derivatives take central differences. Shape (p, q, T)
        gives those derivatives, and the gaps are then filled to fit them. One number is a step.
    noise : float, array_like or mapping, optional
        The standard deviation of white noise on the state, or on what an observer senses: one
        number, one for each measurement, or either by agent. It does not reach the values that
        agents compare.
    value_noise : float, array_like or mapping, optional
        The same on the values that agents compare and send.
    sensor_noise : float, array_like or mapping, optional
        As `noise`, but where an observer senses the output, the agent's value has the same noise,
        since one sensor gives both. This is the noise of `goals.ControlNoise`.
    range_noise : float or (float, float), optional
        The same on a range sensor under `Following`: on both readings, or on the distance and on
        its rate. By default there is none, whatever the design was told.
    quantization : float, array_like or mapping, optional
        The step of each sensor, in the form of `noise`. Each reading, with its noise, is rounded to
        the nearest multiple. Where an observer senses the output, so is the agent's value.
    load : float, array_like or mapping, optional
        What is added to an agent's controls, after their limits and any `input_delay`: a constant,
        one for each control, or a row for each control with a column for each time. Give a mapping
        to load only some agents. The response's `inputs` do not include it.
    input_delay : float, optional
        A delay at every plant's input, rounded up to whole samples.
    links : Links, optional
        The true links, by default the network's. A message takes from one sample up to their delay,
        each as likely, and it is ignored if that is more than the network allows for.
        Under `Relay` and `Following` no message is too late. There the network's own links take
        their whole delay, which is the slowest case, so pass them here for jitter.
    outages : list of (sender, receiver, from, until), optional
        Links that lose every message of a time span. The sender may be ``"leader"``, and `until`
        may be None.
    graphs : list of (time, Graph), optional
        A switching graph. Each holds from its time until the next, with its own weights, and the
        network's holds before the first. Running controllers keep one weight for each link.
    seed : int or numpy.random.Generator, optional
        Makes the noise and the links repeatable.
    progress : bool, optional
        False turns the progress bar off.

    Returns
    -------
    RegulationResponse

    Warns
    -----
    RcorpWarning
        If most messages come too late, or a nonlinear plant runs away.

    See Also
    --------
    network_response, regulation_info, add_limits, Links, Regulator.start

    Examples
    --------
    >>> response = rc.regulation_response(rc.paper.example_6().regulator, 500)
    >>> response.errors.shape, bool(abs(response.errors[..., -1]).max() < 1e-6)
    ((4, 1, 501), True)
    """
    options = Options(
        *(initial_state, agents, max_step, reference, noise, value_noise, sensor_noise),
        *(range_noise, quantization, load, input_delay, links, outages, graphs, seed, progress),
    )
    loop = loop_of(regulator)
    problem = loop.problem
    problem.topology.require_virtual_errors()
    if links is not None:
        require_links(reception_of(links, problem.lookup, problem.dt), problem.law)
    experiment = Experiment.read(loop.interconnection, timepts, options, problem.leader_message)
    scenario = experiment.scenario
    loop = loop.around(experiment.plants)
    run = None
    exchange = problem.law.part(Exchange)(problem, scenario.channels)
    with progress_bar("Simulating", experiment.length, arguments.flag(progress, "progress")) as bar:
        if arguments.flag(bumpless, "bumpless"):
            start = partial(regulator.start, sample=int(experiment.samples[0]))
            objects = ObjectSimulator(loop.interconnection, scenario, start, problem.leader_message)
            run = experiment.stepped(objects, plant_states(initial_state, objects.plant_order), bar)
        else:
            state = read_state(initial_state, regulator, scenario.input_delay, exchange.memory_size)
            is_plain = scenario.is_plain and exchange.is_linear
            if is_plain and assessment_of(regulator).has_ranges_only:
                run = _linear(loop, regulator.limits, state, experiment, bar)
        is_linear = run is not None and not bumpless
        if run is None:
            simulator = Simulator(loop, assessment_of(regulator).limiter, scenario)
            run = experiment.stepped(simulator, state, bar)
    first, last = experiment.samples[[0, -1]]
    periods = scenario.channels.periods
    return response_of(
        *(regulator.network, regulator, experiment, run, exchange.notes()),
        messages=last // periods - (first - 1) // periods,
        nominal=agents is None,
        linear=is_linear,
    )


def response_of(
    network: Network,
    regulator: Regulator | None,
    experiment: Experiment,
    run: Run,
    notes: list[str],
    **more: Any,
) -> RegulationResponse:
    """Return a run as users get it, and warn of its notes."""
    problem = experiment.problem
    references = experiment.references()
    outputs = run.outputs.reshape(references.shape)
    if not experiment.scenario.channels.has_leader:
        references += (outputs - references).mean(axis=0)
    states, inputs = map(slices, zip(*(plant.B.shape for plant in problem.plants), strict=True))
    notes = [*notes, *experiment.notes(run)]
    warn_of(notes)
    return RegulationResponse(
        *(regulator, experiment.times, experiment.samples, outputs, references),
        inputs=[run.inputs[rows] for rows in inputs],
        final_state=run.final_state,
        notes=notes,
        errors=run.gaps.reshape(references.shape) if run.gaps.size else None,
        network=network,
        states=None if len(run.states) < states[-1].stop else [run.states[rows] for rows in states],
        **more,
    )


def _linear(
    loop: ClosedLoop, limits: Limits | None, state: Array, experiment: Experiment, advance: Advance
) -> Run | None:
    """Run the closed loop's matrices, or return None as soon as a limit matters."""
    system, order = loop.augmented
    leader = loop.problem.leader
    samples = experiment.samples
    if state[len(order) :].any():
        return None
    A = system["state+", "state"]
    B = dense(system["state+", "v"])
    names = ["y", "u", *loop.interconnection.further_errors]
    watch = system[names, ["state", "v"]]
    U = system["u", ["state", "v"]]
    state = state[np.argsort(order)]
    of_plants = order[: experiment.kept_states]
    ranges = [np.concatenate(side)[:, None] for side in limits or ()]
    watched, states = (np.empty((X.shape[0], len(samples))) for X in (watch, of_plants))
    for steps, wanted, rows in experiment.blocks(len(order)):
        v = leader.at_samples(steps)
        history = v.T @ B.T
        for row in history:  # each row holds the drive until the state takes its place
            ahead = A @ state
            ahead += row
            state, row[:] = ahead, state
        signals = np.empty((watch.shape[1], len(steps)))
        signals[: len(order)] = history.T
        signals[len(order) :] = v
        if ranges and not ((u := U @ signals) == u.clip(*ranges)).all():
            advance(int(samples[0] - steps[0]))
            return None
        if len(rows) < len(steps):
            signals = signals.take(rows, axis=1)
        watched[:, wanted], states[:, wanted] = watch @ signals, signals[of_plants]
        advance(len(steps))
    outputs, inputs, gaps = np.split(watched, np.cumsum([system.sizes["y"], system.sizes["u"]]))
    return Run(outputs, inputs, gaps, states, history[-1, order])


def plant_states(given: ArrayLike | None, order: int) -> Array:
    """Read an `initial_state` that is of the plants alone."""
    values = arguments.real_array(0 if given is None else given, "initial_state")
    state = values.ravel()
    if len(state) != order and values.ndim:
        raise ModelError(
            f"initial_state has {len(state)} entries. Give the plants' {order} states, one "
            "agent's after another's: the controllers have their own."
        )
    return np.broadcast_to(state, order)


def read_state(
    given: ArrayLike | None,
    regulator: Regulator,
    input_delay: int,
    memory: int,
    name: str = "initial_state",
) -> Array:
    """Return what `Simulator.restart` takes."""
    interconnection = loop_of(regulator).interconnection
    order = interconnection.order
    plant_order = sum(len(p.A) for p in interconnection.problem.plants)
    state = arguments.vector(0 if given is None else given, name)
    if given is None or (len(state) == 1 and np.ndim(given) != 1):
        return np.full(order, state[0])
    full = order + plant_order + input_delay * interconnection.controls.sum() + memory
    if limits := assessment_of(regulator).limits:
        full += interconnection.controls.sum() * (len(limit_states(limits)) - 1)
    if len(state) == full and (limits or input_delay or memory):
        return state
    if len(state) not in (order, plant_order):
        raise ModelError(
            f"{name} has {len(state)} entries. Give {order} for the whole closed loop, or "
            f"{plant_order} for the plants alone."
        )
    return state if len(state) == order else interconnection.initial_state(state)
