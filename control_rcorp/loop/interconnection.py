"""A network without its gains: agents in stacks, so that no work is per agent, and their wiring."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from control_rcorp.errors import ModelError
from control_rcorp.loop.node import ALGEBRAIC_LOOP, Group, Observer
from control_rcorp.loop.steady_state import LastingPart, Spectrum
from control_rcorp.loop.wiring import Wiring
from control_rcorp.model.interaction import SharedPlant
from control_rcorp.model.plant import Plant
from control_rcorp.model.topology import Component
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Block, Equations
from control_rcorp.numerics.sparse import dense
from control_rcorp.support.types import Array, Stack

MOST_DENSE_STATES = 400  # up to here, powers of a dense matrix beat sparse steps
MOST_GROUP_ENTRIES = 20_000  # of a group's A matrices; more take memory, and are shared out worse


class Interconnection:
    """The agents' groups. Signals of the whole network run agent by agent, in the user's order."""

    def __init__(self, problem: Problem, groups: Sequence[Group]) -> None:
        self.problem = problem
        self.groups = list(groups)
        self.plants = plants = self.groups[0].plants or problem.plants  # the true ones
        self.interaction = (plants if isinstance(plants, SharedPlant) else problem).interaction
        self.orders = np.array([agent.order for agent in problem.agents])
        self.orders += problem.law.further_states(problem.predictor, problem.reception)
        self.dense = self.orders.sum() <= MOST_DENSE_STATES
        self.controls = np.array([agent.controls for agent in problem.agents])
        self._indices: dict[str, list[Array]] = {}
        self._variations: dict[Hashable, Interconnection] = {}

    @classmethod
    def of(cls, problem: Problem, kinds: Sequence[object] | None = None) -> "Interconnection":
        """Sort the agents by shape, and also by their `kinds`."""
        models = {id(agent.model): agent.model for agent in problem.agents}
        prints = {key: stacks.fingerprint(*model) for key, model in models.items()}
        keys = (
            (agent.plant.B.shape, agent.delay, prints[id(agent.model)], kinds[i] if kinds else None)
            for i, agent in enumerate(problem.agents)
        )
        groups = []
        for alike in stacks.groups(keys):
            size = max(1, MOST_GROUP_ENTRIES // max(1, problem.agents[alike[0]].order ** 2))
            groups += [
                Group(problem, members) for members in np.array_split(alike, -(-len(alike) // size))
            ]
        return cls(problem, groups)

    @classmethod
    def with_observers(
        cls, problem: Problem, observers: Sequence[Observer | None]
    ) -> "Interconnection":
        """Sort the agents also by their observers. An entry may be None, and the list empty."""
        kinds = [X and (X.L.shape, X.sensors is None, X.is_current) for X in observers]
        plain = cls.of(problem, kinds)
        if not any(observers):
            return plain
        fields = zip(*(X or (None, None, None) for X in observers), strict=True)
        by_group = map(Observer, *map(plain.stacked_or_none, fields))
        return plain.observed(None if X.L is None else X for X in by_group)

    def observed(self, observers: Iterable[Observer | None]) -> "Interconnection":
        """Return the interconnection with a stack of observers, or none, for each group."""
        pairs = zip(self.groups, observers, strict=True)
        other = Interconnection(
            self.problem, [Group(g.problem, g.agents, X, g.plants) for g, X in pairs]
        )
        # A search tries many observers, and none of these depends on them.
        for name in vars(self).keys() & {"wiring", "lasting", "spectrum", "F", "components"}:
            vars(other)[name] = vars(self)[name]
        return other

    def around(self, plants: Sequence[Plant]) -> "Interconnection":
        """Return the same controllers around true plants."""
        groups = [Group(g.problem, g.agents, g.observer, plants) for g in self.groups]
        return Interconnection(self.problem, groups)

    def varied(self, key: Hashable, make: Callable[[], "Interconnection"]) -> "Interconnection":
        """Return a variation of this interconnection, which is made only once for each key."""
        if key not in self._variations:
            self._variations[key] = make()
        return self._variations[key]

    def with_input_gain(self, factor: float) -> "Interconnection":
        """Return the same controllers around plants that get a multiple of their controls."""

        def make() -> Interconnection:
            groups = [Group(g.problem, g.agents, g.observer, g.plants, factor) for g in self.groups]
            return Interconnection(self.problem, groups)

        return self.varied(factor, make)

    @property
    def separable(self) -> bool:
        """Whether each agent's loop is driven by the leader alone, on the only graph."""
        problem = self.problem
        return not (
            problem.topology.M.nnz or self.interaction or self.wiring.is_lasting or problem.others
        )

    def part(self, groups: Sequence[Group]) -> "Interconnection":
        """Return some groups of a `separable` interconnection as a network of their own."""
        agents = np.concatenate([group.agents for group in groups])
        problem = self.problem.alone(agents, self.wiring.arrivals)
        places = np.split(np.arange(len(agents)), np.cumsum([len(g.agents) for g in groups])[:-1])
        return Interconnection(problem, [Group(problem, members) for members in places])

    @cached_property
    def on_other_graphs(self) -> list["Interconnection"]:
        """The interconnection on each further graph."""
        return [Interconnection(self.problem.on_only(X), self.groups) for X in self.problem.others]

    @cached_property
    def components(self) -> tuple[Component, ...]:
        """The agents that reach each other both ways, by messages or through their plants."""
        topology = self.problem.topology
        if not self.interaction:
            return topology.components
        physical = self.interaction.between(self.problem.plants)
        labels = connected_components(topology.M + physical, connection="strong")[1]
        by_messages = {component.agents: component for component in topology.components}
        return tuple(
            Component(tuple(members), topology.among(members), np.inf, is_agentwise=False)
            if physical[members][:, members].count_nonzero()
            else by_messages[tuple(members)]
            for members in stacks.groups(labels.tolist())
        )

    @cached_property
    def is_agentwise(self) -> bool:
        """Whether every component can be judged agent by agent."""
        return all(component.is_agentwise for component in self.components)

    @property
    def is_solved_whole(self) -> bool:
        """Whether signals are solved for in the whole loop, and not estimated agent by agent."""
        return self.dense or bool(self.interaction)

    def among(self, agents: Iterable[int], signal: str) -> Array:
        """Return where some agents' entries of a signal stand."""
        indices = self.indices(signal)
        return np.concatenate([indices[i] for i in agents])

    @cached_property
    def lasting(self) -> LastingPart:
        """The part of the leader that is tracked."""
        return LastingPart.of(self.problem.leader)

    @cached_property
    def spectrum(self) -> Spectrum:
        """That part as a sum over its modes."""
        return Spectrum.of(self.problem.leader)

    @cached_property
    def F(self) -> Array:
        """All the references, from v."""
        return np.vstack([agent.F for agent in self.problem.agents])

    @cached_property
    def _references(self) -> Array:
        """By agent, output and sample. With n states, the first n samples determine the rest."""
        leader = self.problem.leader
        references = self.F @ leader.at_samples(np.arange(len(leader.A0) + 1))
        return references.reshape(len(self.problem), self.problem.p, -1)

    @cached_property
    def is_step(self) -> bool:
        """Whether every reference is constant."""
        sizes = np.abs(self._references)
        changes = np.abs(np.diff(self._references))
        return bool(changes.max() <= 1e-12 * sizes.max())

    @cached_property
    def has_step(self) -> bool:
        """Whether a reference jumps at the start, and has a constant part."""
        constant = self.F @ self.spectrum.amplitudes[:, self.spectrum.roots == 1].real.sum(axis=1)
        jumps = np.minimum(np.abs(constant), np.abs(self._references[..., 0].ravel()))
        return self.is_step or bool(jumps.max() > 1e-9 * np.abs(self._references).max())

    @cached_property
    def commanded(self) -> Array:
        """Whether each output has a reference that is not zero."""
        return np.asarray(np.abs(self._references).max(axis=(0, 2)) > 0)

    @property
    def offsets(self) -> Array:
        """Each reference less the leader's, from v."""
        return np.asarray(self.F - np.tile(self.problem.common_reference(), (len(self.problem), 1)))

    def stacked(self, values: Sequence[Array]) -> list[Stack]:
        """Put an array for each agent into a stack for each group."""
        return [np.array([values[i] for i in group.agents]) for group in self.groups]

    def stacked_or_none(self, values: Sequence[Array | None]) -> list[Any]:
        """Return the `stacked` arrays, with None for a group whose agents all have None."""
        return [X if X.ndim > 1 else None for X in self.stacked(values)]  # type: ignore[arg-type]

    def by_agent(self, parts: Iterable[Iterable[Any]]) -> list[Any]:
        """Take a stack for each group apart, into the order of the agents."""
        entries = [entry for part in parts for entry in part]
        order = np.argsort(np.concatenate([group.agents for group in self.groups]))
        return [entries[k] for k in order]

    def controls_by_agent(self, values: Array) -> list[Array]:
        """Split a value for each control into an array for each agent."""
        return np.split(values, np.cumsum(self.controls)[:-1])

    def control_name(self, k: int) -> str:
        """Name the k-th control of the network by its agent."""
        ends = np.cumsum(self.controls)
        i = int(np.searchsorted(ends, k, side="right"))
        return f"control {k - ends[i] + self.controls[i]} of {self.problem.agent_name(i)}"

    def places(self, sizes: Iterable[int]) -> list[Array]:
        """Return where each group's entries of a signal stand, given its size in each group."""
        pairs = list(zip(self.groups, sizes, strict=True))
        each = np.zeros_like(self.controls)
        for group, size in pairs:
            each[group.agents] = size
        starts = np.cumsum(each) - each
        return [starts[group.agents, None] + np.arange(size) for group, size in pairs]

    def node_places(self, signal: str) -> list[Array]:
        """Return the `places` of a signal of the nodes."""
        return self.places(group.node.sizes[signal] for group in self.groups)

    def indices(self, signal: str) -> list[Array]:
        """Return where each agent's entries of a signal of the nodes stand."""
        if signal not in self._indices:
            self._indices[signal] = self.by_agent(self.node_places(signal))
        return self._indices[signal]

    def matrix(self, X: Any) -> Any:
        """Return a matrix as dense or as sparse as this network's are."""
        return dense(X) if self.dense else sp.csr_array(X)

    def diagonal(self, parts: Sequence[Stack]) -> Any:
        """Join a stack for each group along a diagonal."""
        rows, columns = (self.places(X.shape[axis] for X in parts) for axis in (-2, -1))
        shape = (sum(r.size for r in rows), sum(c.size for c in columns))
        entries = []
        for X, row, column in zip(parts, rows, columns, strict=True):
            X = np.broadcast_to(X, (len(row), *X.shape[-2:]))
            k, i, j = np.nonzero(X)
            entries.append((X[k, i, j], row[k, i], column[k, j]))
        values, i, j = map(np.concatenate, zip(*entries, strict=True))
        if not self.dense:
            return sp.csr_array((values, (i, j)), shape=shape)
        joined = np.zeros(shape)
        joined[i, j] = values
        return joined

    def joined(self, blocks: Sequence[Block]) -> Block:
        """Join a block for each group into one, in which v drives the plants and the offsets."""
        equations = {
            name: {
                source: self.diagonal([block[name, source] for block in blocks])
                for source in dict.fromkeys(s for block in blocks for s in block.sources(name))
            }
            for name in blocks[0].equations
        }
        plants = [self.plants[i] for i in range(len(self.problem))]
        E = np.concatenate([plant.E for plant in plants])
        H = np.concatenate([plant.H for plant in plants])
        wiring = {
            "dx": {"v": E, "state_load": sp.eye_array(len(E))},
            "dy": {"v": H},
            "offset": {"v": self.offsets},
            "e": {"v": -self.F, "y": sp.eye_array(len(self.F))},
        }
        if self.interaction:
            A, B, C, D = self.interaction
            wiring["dx"] |= {"plant": A, "applied": B}
            wiring["dy"]["plant"] = C
            if not any(group.samples_output_first for group in self.groups):
                wiring["dy"]["applied"] = D
            elif abs(D).sum():
                raise ModelError(ALGEBRAIC_LOOP)
        return Block(equations) | self.converted(wiring)

    @cached_property
    def nodes(self) -> Block:
        """All the nodes, before any hears another."""
        whole = self.joined([group.node for group in self.groups])
        outputs = ["state+", "y", "e", "local", "message", *self.groups[0].further_ports]
        return Block({name: whole.terms(name) for name in outputs}, whole.sizes)

    def converted(self, equations: Equations) -> Equations:
        """Return equations with each matrix as `matrix` gives it."""
        return {
            name: {s: self.matrix(X) for s, X in sums.items()} for name, sums in equations.items()
        }

    @cached_property
    def wiring(self) -> Wiring:
        """The law's wiring."""
        return self.problem.law.part(Wiring)(self.problem)

    @cached_property
    def heard(self) -> Equations:
        """What every agent hears, if all messages come in time."""
        self.problem.topology.require_virtual_errors()
        return self.converted({**self.wiring.heard, "leader": {"v": self.problem.leader_message}})

    @cached_property
    def protocol(self) -> Equations:
        """The law's messages on their way, and its estimates, as the state `protocol`."""
        return self.converted(self.wiring.protocol)

    @cached_property
    def steady_protocol(self) -> Equations:
        """The equations that replace the `protocol` once its transient is over."""
        return self.protocol if self.wiring.is_lasting else self.converted(self.wiring.steady)

    @property
    def further_errors(self) -> list[str]:
        """The signal that users know as the errors, unless it is y less the reference."""
        return [] if self.problem.law.error == "e" else [self.problem.law.error]

    @property
    def order(self) -> int:
        """The number of states in `Regulator.closed_loop`."""
        return len(self.state_order) + int(self.wiring.sizes.sum())

    def initial_state(self, of_plants: Array) -> Array:
        """Return the state, in the order that users see, with the controllers at their start."""
        state = np.concatenate([of_plants, np.zeros(self.order - len(of_plants))])
        places = self.state_order
        priming = self.diagonal([group.priming for group in self.groups])
        state[: len(places)] += (priming @ state[np.argsort(places)])[places]
        return state

    def first_state(self, of_plants: Array | None, size: int) -> Array:
        """Return `initial_state` in the order of blocks with `size` states. None is rest."""
        state = np.zeros(size)
        places = self.state_order
        if of_plants is not None:
            state[places] = self.initial_state(of_plants)[: len(places)]
        return state

    @cached_property
    def state_order(self) -> Array:
        """The indices that sort the states into the order that users see: [x; z; the rest]."""
        places = self.node_places("state")
        ranks = np.full(sum(map(np.size, places)), 2)
        for group, entries in zip(self.groups, places, strict=True):
            sizes = group.node.sizes
            ranks[entries[:, : sizes["plant"] + sizes["z"]]] = 1
            ranks[entries[:, : sizes["plant"]]] = 0
        return np.argsort(ranks, kind="stable")
