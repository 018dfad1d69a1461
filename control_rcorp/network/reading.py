"""Reads the arguments of a Network, and checks them against each other."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.model import timebase
from control_rcorp.model.interaction import Interaction, Shares
from control_rcorp.model.internal_models import InternalModel, model_of, read_internal_model
from control_rcorp.model.law import Law
from control_rcorp.model.leader import Leader
from control_rcorp.model.links import LinkParameters, Links, reception_of
from control_rcorp.model.plant import Plant, SignalNames, distinct_names, given_name, read_plant
from control_rcorp.model.systems import is_system, sample_time
from control_rcorp.model.topology import Topology
from control_rcorp.network.problem import Agent, Problem
from control_rcorp.numerics.modes import Mode
from control_rcorp.support import arguments
from control_rcorp.support.agents import AgentLookup, read_each
from control_rcorp.support.containers import is_cell
from control_rcorp.support.display import counted
from control_rcorp.support.frozen import freeze
from control_rcorp.support.types import Array

LONGEST_PERIOD = 100_000  # samples; the wait for a message is simulated one sample at a time
MOST_PAST_OUTPUTS = 200  # of one agent: the samples of its delay, times its outputs

Entry = TypeVar("Entry")
Matrices = tuple[Array | None, ...] | dict[int, Array] | None


class Described(NamedTuple):
    """A user's system, as arrays."""

    plant: Plant
    dt: timebase.Timebase
    name: str | None
    signals: SignalNames = SignalNames()


class Shared(NamedTuple):
    """A user's whole plant, split. It stands in for a list of agents."""

    blocks: tuple[Described, ...]
    interaction: Interaction | None
    shares: Shares


class Given(NamedTuple):
    """Copies of a Network's arguments. What was left out stays so, to follow a later change."""

    agents: tuple[Described, ...]
    internal_model: InternalModel | dict[int, InternalModel] | None
    E: Matrices
    F: Matrices


def read_problem(
    agents: object,
    topology: Topology,
    leader: Leader,
    internal_model: object,
    E: object,
    F: object,
    links: Links | None,
    law: Law,
    time_unit: str,
) -> tuple[Problem, Given]:
    """Return the problem, and the arguments from which it can be built again."""
    n0 = len(leader.A0)
    agents, interaction, shares = agents if isinstance(agents, Shared) else (agents, None, None)
    systems = _systems(agents, len(topology.f))
    described = read_each(_described, systems)
    names, tags = distinct_names([agent.name for agent in described])
    lookup = AgentLookup(names)
    periods = [(f"agent {i}", agent.dt) for i, agent in enumerate(described)]
    dt = timebase.discrete_timebase([*periods, ("the exosystem", leader.dt)])
    p = _common_outputs(described)
    law = law.sampled(timebase.period_of(dt))
    law.require_network(topology, names, leader, not interaction)
    Es = _disturbances(lookup.one_each(E, "E"), systems, described, n0)
    if is_cell(internal_model):  # it is the one pair (G1, G2), and not an entry for each agent
        internal_model = tuple(np.asarray(internal_model).flat)
    pairs = lookup.per_agent(internal_model, "internal_model")
    models = read_each(partial(_model, leader, p), pairs)
    Fs = _references(lookup.one_each(F, "F"), p, n0)
    common = leader.reference(p).copy() if any(F_i is None for F_i in Fs) else np.zeros((p, n0))

    reception = _reception(links, lookup, dt, p, law, leader)
    waits, losses, *_ = values = law.of_values(reception)
    gaps = np.maximum(losses, 1 - 1 / topology.largest_heard(np.append(values.periods[:-1], 1)))

    checked, zeros = [], cache(np.zeros)  # agents share these arrays, which are frozen
    for i, ((given_plant, *_), E_i, F_i) in enumerate(zip(described, Es, Fs, strict=True)):
        plant = given_plant.or_disturbed_by(
            zeros((len(given_plant.A), n0)), zeros((p, n0)), f"Agent {i}"
        )
        law.require_suitable(plant, f"Agent {i}")
        model, modes, given_modes = models[i]
        plant = plant if E_i is None else plant._replace(E=E_i)
        delay = int(waits[i])
        checked.append(
            Agent(
                plant=plant,
                model=model,
                F=common if F_i is None else F_i.repeat(p // len(F_i), axis=0),
                modes=modes,
                given_modes=given_modes,
                disturbed=E_i is not None or given_plant.E.shape[1] > 0,
                name=names[i],
                tag=tags[i],
                signals=described[i].signals,
                delay=delay,
                loss=float(gaps[i]),
                regulated=(regulated := law.regulated(plant)),
                design_plant=regulated.delayed(delay),
            )
        )
    problem = Problem(
        checked,
        topology=law.topology(topology),
        leader=leader,
        dt=dt,
        law=law,
        reception=reception,
        time_unit=time_unit,
        interaction=interaction or None,
        shares=shares,
    )
    if set(problem.untracked) & set(leader.lasting):  # a user's model may omit slow transients
        problem = problem.changed(leader=leader._replace(tracks_decaying=False))
    _ = problem.predictor  # a leader without derivatives is refused now
    given_models = [None if agent.given_modes is None else agent.model for agent in checked]
    kept = by_agent(given_models) if isinstance(internal_model, Mapping) else given_models[0]
    return problem, Given(tuple(described), kept, _in_form_of(E, Es), _in_form_of(F, Fs))


def _reception(
    links: Links | None,
    lookup: AgentLookup,
    dt: timebase.Timebase,
    p: int,
    law: Law,
    leader: Leader,
) -> LinkParameters:
    reception = reception_of(links, lookup, dt)
    require_links(reception, law, leader)
    if reception.recording is not None:
        raise ModelError(
            "Recorded links are for regulation_response. Design for Links(delay=, loss=), with a "
            "delay that most messages keep to, and the share of the others as loss."
        )
    if (longest := reception.delays.max()) * p > MOST_PAST_OUTPUTS:
        raise SizeError(
            f"The delay is {longest:.4g} samples, and with {counted(p, 'output')} the limit is "
            f"{MOST_PAST_OUTPUTS // p}. Check its unit against dt, or sample more slowly."
        )
    return reception


def require_links(reception: LinkParameters, law: Law, leader: Leader | None = None) -> None:
    """Refuse links that the law cannot work with, or whose period is too long."""
    law.require_links(reception, leader)
    if (longest := reception.periods.max()) > LONGEST_PERIOD:
        raise SizeError(
            f"The period is {longest:.4g} samples, and the limit is {LONGEST_PERIOD:,}. Check its "
            "unit against dt, or sample more slowly."
        )


def _systems(agents: object, count: int) -> list[object]:
    if is_system(agents):
        agents = [agents]
    if not isinstance(agents, Iterable):
        raise TypeError(f"agents must be a list of systems, not {type(agents).__name__}.")
    given = list(agents)
    if len(given) != count:
        raise ModelError(
            f"agents lists {counted(len(given), 'system')}, but the graph has "
            f"{counted(count, 'agent')}. Give one for each node; the leader is not a node."
        )
    return given


def _described(i: int, system: object) -> Described:
    if isinstance(system, Described):
        return system
    plant = read_plant(system, f"Agent {i}")
    return Described(plant, sample_time(system), given_name(system), SignalNames.of(system))


def _common_outputs(agents: Sequence[Described]) -> int:
    p = len(agents[0].plant.C)
    orders: dict[frozenset[str], tuple[int, tuple[str, ...]]] = {}
    for i, (plant, _, _, (outputs, *_)) in enumerate(agents):
        first, order = orders.setdefault(frozenset(outputs or ()), (i, outputs or ()))
        if order != (outputs or ()):
            raise ModelError(
                f"Agent {first} has the outputs {list(order)!s:.150}, and agent {i} has them in "
                "another order. Outputs are compared by their place, so give them one order."
            )
        if len(plant.C) != p:
            raise ModelError(
                f"Agent {i} has {counted(len(plant.C), 'output')} and agent 0 has {p}. "
                "All agents track one reference, so keep only the regulated outputs."
            )
    return p


def _disturbances(
    E: Sequence[object], systems: Sequence[object], agents: Sequence[Described], n0: int
) -> list[Array | None]:
    result: list[Array | None] = []
    for i, entry in enumerate(E):
        plant = agents[i].plant
        E_i = None if entry is None else arguments.matrix(entry, f"E[{i}]", len(plant.A), n0)
        # An E that replace() brings to the agents of before is meant to overrule theirs.
        if E_i is not None and plant.E.shape[1] and not isinstance(systems[i], Described):
            raise ModelError(f"Agent {i} has both exo inputs and E[{i}]. Set E[{i}] to None.")
        result.append(E_i)
    return result


def _references(F: Sequence[object], p: int, n0: int) -> list[Array | None]:
    result: list[Array | None] = []
    for i, entry in enumerate(F):
        name = f"F[{i}], with a column for each entry of v,"
        F_i = None if entry is None else arguments.matrix(entry, name, columns=n0)
        if F_i is not None and len(F_i) not in (1, p):
            raise ModelError(f"F[{i}] has {len(F_i)} rows. Give one for each output ({p}).")
        result.append(F_i)
    return result


def _model(
    leader: Leader, p: int, i: int, pair: object
) -> tuple[InternalModel, tuple[complex, ...], tuple[Mode, ...] | None]:
    """Return agent i's `Agent.model`, `Agent.modes` and `Agent.given_modes`."""
    if pair is None:
        return model_of(leader, p), tuple(mode.value for mode in leader.lasting), None
    model, modes = read_internal_model(pair, leader, p, f"internal_model of agent {i}")
    return model, tuple(mode.value for mode in modes if not mode.fades), modes


def by_agent(entries: Sequence[Entry | None]) -> dict[int, Entry] | None:
    """Return the entries that are not None as a mapping from agent index, if there are any."""
    return {i: freeze(entry) for i, entry in enumerate(entries) if entry is not None} or None


def _in_form_of(option: object, entries: Sequence[Array | None]) -> Matrices:
    """Keep a list as one, so that it is refused for another number of agents."""
    return by_agent(entries) if isinstance(option, Mapping | None) else tuple(entries)
