"""Agents, graph and exosystem together: the problem that a design solves."""

from __future__ import annotations  # keeps ArrayLike short in help()

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce
from itertools import chain
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.errors import ConditionError, ModelError, SizeError
from control_rcorp.model import timebase
from control_rcorp.model.exosystem import Exosystem, leader_of
from control_rcorp.model.graph import Graph, require_order, topology_of
from control_rcorp.model.interaction import Shares
from control_rcorp.model.internal_models import InternalModel, model_of
from control_rcorp.model.law import Law, VirtualError
from control_rcorp.model.leader import Leader
from control_rcorp.model.links import Links
from control_rcorp.model.plant import SignalNames, delay_lines, state_space
from control_rcorp.model.systems import sample_time
from control_rcorp.model.topology import Topology, for_outputs
from control_rcorp.network.problem import Problem
from control_rcorp.network.reading import Described, Given, Shared, read_problem
from control_rcorp.network.sharing import places_of, read_shares, split_plant
from control_rcorp.numerics.sparse import dense
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, counted, listed, point, some_rows
from control_rcorp.support.frozen import freeze
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, OneEach, PerAgent

MOST_DENSE_STATES = 5000


class Network(Tabulated):
    """Agents on a graph that must all follow one exosystem.

    Agent i has the error e_i = y_i - F_i v. It knows only its virtual error e_vi, the weighted
    mean of e_i - e_j over the agents j that it hears, with e_j = 0 for the leader.

    Parameters
    ----------
    agents : sequence of StateSpace or TransferFunction
        Discrete plants with the same number of outputs. See `agent`. They must not act on each
        other; for plants that do, see `Network.from_plant`.
    graph : Graph
        Who hears whom.
    exosystem : Exosystem, optional
        The leader. A graph without pinning needs none. Such a network is for `network_response`,
        and designs refuse it.
    internal_model : (G1, G2) or mapping, optional
        Your own model, for all agents or by agent. By default, `internal_model`'s.
    E : list of array_like, optional
        A disturbance matrix, or None, for each agent that has no ``exo`` inputs.
    F : list of array_like, optional
        A reference matrix, or None, for each agent, in place of the exosystem's F.
    links : Links, optional
        The delay and the loss of messages that a design must work with. By default there are none.
    law : Relay, DistributedObserver or Following, optional
        What agents tell each other, and what each does with it. None is the distributed internal
        model of Gül and Sarsılmaz.
    time_unit : str, optional
        What summaries and plots call the unit of dt. It changes no number.

    Attributes
    ----------
    graph : Graph
        As given.
    exosystem : Exosystem or None
        As given.
    links : Links or None
        As given.
    law : Relay, DistributedObserver, Following or None
        As given.
    internal_models : tuple of InternalModel
        Each agent's (G1, G2).
    E, F : tuple of ndarray
        Each agent's disturbance and reference matrix, however they were given. The E of an
        agent without disturbances is zero. `agents` carry E too, as their ``exo`` inputs.
    names : tuple of str
        Each agent's name, made distinct. A name serves wherever an index does.
    dt : float or True
        The common sample time.
    time_unit : str
        As given.

    See Also
    --------
    agent, Graph, Exosystem, Links, Relay, check_conditions, design

    Examples
    --------
    >>> tanks = [rc.agent(pole, 0.1, 1) for pole in (0.8, 0.9)]
    >>> rc.Network(tanks, rc.Graph.chain(2), rc.Exosystem.constant())
    Network: 2 agents, 1 output
      agent  name    states  controls  disturbances  model states  hears
      0      agent0  1       1         0             1             leader
      1      agent1  1       1         0             1             0
    Exosystem modes: 1
    Law: distributed internal model
    """

    graph: Graph
    exosystem: Exosystem | None
    links: Links | None
    law: Law | None
    internal_models: tuple[InternalModel, ...]
    names: tuple[str, ...]
    dt: timebase.Timebase
    time_unit: str
    E: tuple[Array, ...]
    F: tuple[Array, ...]
    _problem: Problem
    _given: Given

    @guarded
    def __init__(
        self,
        agents: Iterable[ct.LTI],
        graph: Graph,
        exosystem: Exosystem | None = None,
        *,
        internal_model: PerAgent[tuple[ArrayLike, ArrayLike]] = None,
        E: OneEach[ArrayLike] = None,
        F: OneEach[ArrayLike] = None,
        links: Links | None = None,
        law: Law | None = None,
        time_unit: str = "s",
    ) -> None:
        topology = topology_of(graph)
        leader = _leader_on(graph, exosystem)
        if not isinstance(law, Law | None):
            raise TypeError(f"law must be None or a law such as Relay(), not {law!r:.60}.")
        if not re.fullmatch(r"[^\W\d_]{1,20}", arguments.instance(time_unit, str, "time_unit")):
            raise ModelError(f'time_unit is {time_unit!r:.60}. Give a word, such as "ms" or "h".')
        problem, given = read_problem(
            agents, topology, leader, internal_model, E, F, links, law or VirtualError(), time_unit
        )
        require_order(graph, problem.lookup.names)
        self._set(
            graph=graph,
            exosystem=exosystem,
            links=links,
            law=law,
            internal_models=tuple(agent.model for agent in problem.agents),
            names=tuple(problem.lookup.names),
            dt=problem.dt,
            time_unit=time_unit,
            E=tuple(plant.E for plant in problem.plants),
            F=tuple(agent.F for agent in problem.agents),
            _problem=problem,
            _given=given,
        )

    @classmethod
    @guarded
    def from_plant(
        cls,
        plant: ct.StateSpace,
        graph: Graph,
        exosystem: Exosystem | None = None,
        *,
        states: int | OneEach[int | Sequence[int | str]] = None,
        controls: int | OneEach[int | Sequence[int | str]] = None,
        names: Sequence[str] | None = None,
        **options: Any,
    ) -> Network:
        """Share one plant among the agents, where its parts act on each other.

        Each controller still sees only its own states and its messages. Every design, proof and
        simulation includes the coupling, or refuses. `agents` are the diagonal blocks.

        Parameters
        ----------
        plant : StateSpace
            The whole discrete system. Its outputs are shared equally, in the agents' order. Inputs
            that are no controls are the exosystem's state v.
        graph : Graph
            Who hears whom. It need not follow the physical links.
        exosystem : Exosystem, optional
            The leader.
        states, controls : int or list, optional
            For each agent a count of consecutive ones, or a list of indices or signal names. By
            default they are shared equally, apart from inputs labelled ``exo[k]``; where the plant
            does not bear that out, you are asked. The summary shows the result. The states of a
            dead time from `agent` are not counted: they go with their control.
        names : list of str, optional
            The agents' names.
        **options
            As for `Network`.

        Returns
        -------
        Network

        Examples
        --------
        >>> rooms = rc.agent([[0.8, 0.1], [0.1, 0.7]], 0.1 * np.eye(2), np.eye(2))
        >>> network = rc.Network.from_plant(rooms, rc.Graph.chain(2), rc.Exosystem.constant())
        >>> rc.design(network).is_stable
        True
        """
        count = len(topology_of(graph).f)
        n0 = len(_leader_on(graph, exosystem).A0)
        given = [None] * count if names is None else arguments.instances(names, str, "names")
        if len(given) != count:
            raise ModelError(
                f"names has {len(given)} entries. Give one for each of {count} agents."
            )
        chosen = [name and name.replace(".", "_") for name in given]
        shares = read_shares(plant, chosen, n0, states, controls)
        return cls(_shared(plant, shares, chosen), graph, exosystem, **options)

    def __len__(self) -> int:
        return len(self._problem)

    def __getstate__(self) -> dict[str, object]:
        # A StateSpace cannot be pickled.
        return {name: X for name, X in vars(self).items() if name not in ("agents", "plant")}

    @cached_property
    def agents(self) -> tuple[ct.StateSpace, ...]:
        """The nominal plants as `control.StateSpace`, in the basis that the gains use."""
        return tuple(map(_frozen, self._problem.as_systems(self._problem.plants)))

    @cached_property
    def plant(self) -> ct.StateSpace:
        """The whole nominal system, with any coupling. After `from_plant` it keeps your order."""
        problem = self._problem
        require_dense(sum(len(block.A) for block in problem.plants), "states", "plant", "agents")
        return _frozen(problem.as_whole(problem.plants, problem.interaction))

    def replace(self, **changes: Any) -> Network:
        """Return the same network with some arguments of the constructor changed.

        What was left out stays left out. So the default internal model and reference follow a
        new exosystem, while an `internal_model`, `E` or `F` that you gave is kept. Pass None to
        go back to the default.

        Parameters
        ----------
        **changes
            Any arguments of `Network`, by name.
            After `from_plant`, a `plant` of the same shape takes the place of `agents`.

        Returns
        -------
        Network

        Examples
        --------
        >>> agents = [rc.agent(1, 1, 1)] * 3
        >>> network = rc.Network(agents, rc.Graph.chain(3), rc.Exosystem.constant())
        >>> network.replace(graph=rc.Graph.ring(3)).graph.is_acyclic
        False
        """
        kept = {"graph": self.graph, "exosystem": self.exosystem, **self._given._asdict()}
        kept |= {"links": self.links, "law": self.law, "time_unit": self.time_unit}
        if shares := self._problem.shares:
            if "agents" in changes:
                raise ModelError(
                    "This network shares one plant, so new agents would lose its coupling. Give "
                    "plant=, or build a new Network."
                )
            blocks = self._given.agents
            graph = changes.get("graph")
            if isinstance(graph, Graph) and len(graph) != len(blocks):
                raise ModelError(
                    f"The plant is shared among {len(blocks)} agents, but graph has {len(graph)}. "
                    "Share it anew with Network.from_plant."
                )
            kept["agents"] = Shared(blocks, self._problem.interaction, shares)
            if "plant" in changes:
                names = [block.name for block in blocks]
                signals = self._problem.signals
                kept["agents"] = _shared(changes.pop("plant"), shares, names, signals)
        if unknown := sorted(set(changes) - set(kept)):
            known = ", ".join(kept).replace("agents", "plant" if shares else "agents")
            raise TypeError(f"A Network has no argument {unknown[0]}. It has {known}.")
        return Network(**{**kept, **changes})

    def virtual_errors(self) -> ct.StateSpace:
        """Return the system from every e_i to every e_vi. It is static unless links have a delay.

        Its signals are ``e_<name>[k]`` and ``ev_<name>[k]``, to match `Regulator.controller`.
        """
        problem = self._problem
        problem.refuse_filters("virtual_errors", "regulator.closed_loop(), or regulator.start(i)")
        size = len(self) * problem.p + sum(agent.past for agent in problem.agents)
        require_dense(size, "signals", "virtual_errors", "graph.adjacency for the same weights")
        problem.topology.require_virtual_errors()
        A, B, C, D = delay_lines(problem.p, (agent.delay for agent in problem.agents))
        M = for_outputs(problem.topology.M, problem.p)
        return state_space(
            A,
            B - B @ M,
            C,
            D - D @ M,
            self.dt,
            inputs=problem.labels("e"),
            outputs=problem.labels("ev"),
            states=problem.labels("late"),
            name="virtual_errors",
        )

    def local_system(self, i: int | str) -> ct.StateSpace:
        """Return agent i with its internal model: (A_o, B_o, C_o, D), with states [x_i; z_i].

        Where its links have a delay, its output is that late, and its past outputs follow x_i.
        """
        agent = self._problem.agents[self._problem.lookup.index(i)]
        A, B, _, C, D = agent.loop()
        return state_space(
            A,
            B,
            C,
            D,
            self.dt,
            inputs=agent.labels("u"),
            outputs=agent.labels("e"),
            states=agent.labels("x") + agent.labels("past") + agent.labels("z"),
            name=f"local_{agent.tag}",
        )

    def augmented_system(self) -> ct.StateSpace:
        """Return the paper's pair (A, B), from every u_i to every e_i, with states [x; z]."""
        problem = self._problem
        states = [label for m in problem.agents for label in m.labels("x") + m.labels("past")]
        states += problem.labels("z")
        require_dense(len(states), "states", "augmented_system", "local_system(i)")
        of_model = [np.arange(m.order) >= len(m.design_plant.A) for m in problem.agents]
        order = np.argsort(np.concatenate(of_model), kind="stable")
        A, B, C, D = map(dense, problem.pair())
        return state_space(
            A[order][:, order],
            B[order],
            C[:, order],
            D,
            self.dt,
            inputs=problem.labels("u"),
            outputs=problem.labels("e"),
            states=states,
            name="augmented",
        )

    def _table(self) -> Table:
        problem = self._problem

        def row(i: int) -> list[object]:
            agent = problem.agents[i]
            sizes = (*agent.plant.B.shape, agent.disturbed * len(problem.leader.A0))
            return [i, agent.name, *sizes, len(agent.model.G1), problem.topology.graph.heard_by(i)]

        modes = [
            point(mode.value) + (f" (power {mode.power})" if mode.power > 1 else "")
            for mode in problem.leader.modes
        ]
        notes = ["No leader" if self.exosystem is None else f"Exosystem modes: {', '.join(modes)}"]
        if problem.interaction:
            notes.append("The plants act on each other.")
        if self.links is not None:
            delay, loss, period = (X.max() for X in problem.reception[:3])
            links = f"a delay of up to {problem.duration(delay)}, and a loss of up to {loss:.3g}"
            if period > 1:
                links += f", with a message every {problem.duration(period)}"
            notes.append(f"Links: {links}")
        notes.append(f"Law: {problem.law.title}" + (f", {self.law!r}" if self.law else ""))
        sampling = (
            ""
            if timebase.is_open(self.dt)
            else f", sampled every {problem.time_text(timebase.period_of(self.dt))}"
        )
        return Table(
            f"Network: {counted(len(self), 'agent')}, {counted(problem.p, 'output')}{sampling}",
            ["agent", "name", "states", "controls", "disturbances", "model states", "hears"],
            some_rows(len(self), row),
            notes,
            self._signal_table(),
        )

    def _signal_table(self) -> Table | None:
        """Name each agent's signals, if they were shared out or have labels."""
        problem = self._problem
        shares = self._problem.shares
        if shares is None and not any(agent.signals.controls for agent in problem.agents):
            return None

        def row(i: int) -> list[object]:
            n, m = problem.plants[i].B.shape
            outputs = range(problem.p)
            states = range(n)
            controls = range(m)
            places: list[Iterable[int]] = [outputs, controls, states]
            if shares:
                places = [np.add(outputs, i * problem.p), shares.controls[i], shares.states[i]]
            kinds = zip("yux", problem.agents[i].signals, places, strict=True)
            return [i, *(listed(X or [f"{s}[{k}]" for k in at], 6) for s, X, at in kinds)]

        return Table("Signals", ["agent", *SignalNames._fields], some_rows(len(self), row))


def _frozen(system: ct.StateSpace) -> ct.StateSpace:
    freeze((system.A, system.B, system.C, system.D))
    return system


def _shared(
    plant: ct.StateSpace,
    shares: Shares,
    names: Sequence[str | None],
    signals: SignalNames = SignalNames(),  # noqa: B008
) -> Shared:
    """Split a plant. It may have the `signals` of an earlier one in another order."""
    blocks, interaction = split_plant(plant, shares, "plant", signals)
    outputs, places = places_of(plant, shares, "plant", signals)
    by_agent = zip(np.split(outputs, len(blocks)), places.controls, places.states, strict=True)
    labelled = [SignalNames.of(plant, of_agent) for of_agent in by_agent]
    described = map(Described, blocks, [sample_time(plant)] * len(blocks), names, labelled)
    return Shared(tuple(described), interaction, shares)


def _leader_on(graph: Graph, exosystem: Exosystem | None) -> Leader:
    """Return the leader. A constant of zero that nobody hears stands for none."""
    if exosystem is None and graph.pinning.any():
        raise ModelError(
            "The graph pins agents to a leader, but there is no exosystem. Give one, such as "
            "Exosystem.constant(1), or leave the graph's pinning out."
        )
    return leader_of(Exosystem.constant(0) if exosystem is None else exosystem)


def problem_of(network: Network) -> Problem:
    """Return what the library knows of a user's network."""
    return arguments.instance(network, Network, "network")._problem


def with_graphs(problem: Problem, also_on: object) -> tuple[tuple[Graph, ...], Problem]:
    """Check the further graphs that a user names, and return them with the problem on them all."""
    if isinstance(also_on, Graph):
        also_on = [also_on]
    graphs = arguments.instances(() if also_on is None else also_on, Graph, "also_on")
    further = list(map(topology_of, graphs))
    names = problem.lookup.names
    for k, graph in enumerate(graphs):
        if len(graph) != len(problem):
            raise ModelError(
                f"also_on[{k}] has {counted(len(graph), 'agent')}, and the network has "
                f"{len(problem)}. Keep every agent, and remove only the links that fail."
            )
        require_order(graph, names)
        problem.law.require_network(further[k], names, problem.leader, True)
        if message := further[k].unreached_message():
            raise ConditionError(f"On also_on[{k}] no gain can regulate. {message}")
    if not graphs:
        return graphs, problem
    nominal = problem.topology.graph
    known = reduce(Topology.with_links_of, further, nominal)
    by_graph = [problem.law.further_topologies(nominal, known, graph) for graph in further]
    numbers = [k for k, topologies in enumerate(by_graph, 1) for _ in topologies]
    problem = problem.changed(others=tuple(chain(*by_graph)), graph_numbers=(0, *numbers))
    if any(topology.M.nnz for topology in problem.topologies):
        problem.refuse_coupled(
            "also_on", "law=Relay() without cohesion, which is stable on any graph"
        )
    return graphs, problem


def given_of(network: Network) -> Given:
    """Return the arguments from which a network was built, as arrays."""
    return network._given


def sized_for(network: Network, orders: Callable[[Problem], Sequence[float | None]]) -> Network:
    """Return the network, without models of decaying modes where the user's arrays have none.

    `orders` says for each agent how many states of [x; z] those arrays are for, or None.
    """
    problem = problem_of(network)
    leader = _leader_on(network.graph, network.exosystem)
    if (brief := leader._replace(tracks_decaying=False)).lasting == leader.lasting:
        return network
    model = model_of(brief, problem.p)
    agents = list(enumerate(problem.agents))
    given_models = {i: agent.model for i, agent in agents if agent.given_modes is not None}
    sizes = orders(problem)
    short = {
        i: model
        for i, m in agents
        if sizes[i] == len(m.regulated.A) + len(model.G1) and i not in given_models
    }
    return network.replace(internal_model=given_models | short) if short else network


def require_dense(size: int, what: str, caller: str, alternative: str) -> None:
    """Refuse a dense system that is too large."""
    if size > MOST_DENSE_STATES:
        raise SizeError(
            f"{caller} would be a dense system with {size:,} {what}, and the limit is "
            f"{MOST_DENSE_STATES:,}. Use {alternative}."
        )
