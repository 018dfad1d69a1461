"""A network as the library sees it: checked arrays, agent by agent."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import control as ct
import numpy as np
import scipy.sparse as sp

from control_rcorp.errors import ModelError, NotApplicableError
from control_rcorp.model import timebase
from control_rcorp.model.interaction import Interaction, SharedPlant, Shares, whole_plant
from control_rcorp.model.internal_models import InternalModel, missing_modes
from control_rcorp.model.law import Law, require_rules
from control_rcorp.model.leader import Leader
from control_rcorp.model.links import LinkParameters
from control_rcorp.model.plant import Plant, SignalNames, labels, read_plant, state_space
from control_rcorp.model.prediction import Predictor
from control_rcorp.model.systems import has_states, is_system, sample_time, sampled
from control_rcorp.model.topology import Topology, for_outputs
from control_rcorp.network.sharing import split_plant
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Block
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.modes import Mode
from control_rcorp.numerics.sparse import block_diagonal
from control_rcorp.support.agents import AgentLookup
from control_rcorp.support.display import counted
from control_rcorp.support.frozen import Frozen
from control_rcorp.support.types import Array, Sparse


class Agent(NamedTuple):
    """One agent: its plant, its internal model and its reference.

    The law says which plant is `regulated`. An agent that compares values of `delay` samples ago
    behaves exactly like one on perfect links whose output is that late. Designs and proofs see that
    `design_plant`, and the controller keeps its further states, the past outputs.
    """

    plant: Plant
    model: InternalModel
    F: Array
    modes: tuple[complex, ...]  # of its internal model, without those that fade quickly
    given_modes: tuple[Mode, ...] | None  # all of them, if the user gave the model
    disturbed: bool  # whether it shows exo inputs
    name: str
    tag: str  # its name in signal labels
    signals: SignalNames
    delay: int  # the samples for which it waits before it compares values
    loss: float  # the share of those values that may be missing
    regulated: Plant
    design_plant: Plant

    @property
    def past(self) -> int:
        """The number of past outputs that its controller keeps."""
        return self.delay * len(self.F)

    @property
    def order(self) -> int:
        """The number of states that its gain acts on: [x; past outputs; z]."""
        return len(self.design_plant.A) + len(self.model.G1)

    @property
    def lasting(self) -> tuple[complex, ...]:
        """The modes of its internal model that do not decay at all."""
        return tuple(value for value in self.modes if not Mode(value).decays)

    @property
    def controls(self) -> int:
        """The number of entries in u."""
        return int(self.plant.B.shape[1])

    def loop(self) -> LocalLoop:
        """Return its design plant, joined to its internal model."""
        return local_loop(*self.design_plant[:4], self.model)

    def labels(self, signal: str) -> list[str]:
        """Return the labels of one of its signals, such as ``"u"``."""
        sizes = {"x": len(self.regulated.A), "u": self.controls, "z": len(self.model.G1)}
        sizes |= {"past": self.past, "late": self.past}
        return labels(f"{signal}_{self.tag}", sizes.get(signal, len(self.F)))


class Problem(Frozen):
    """The agents on their topology, behind their leader. Each has p outputs."""

    agents: tuple[Agent, ...]
    topology: Topology
    leader: Leader
    dt: timebase.Timebase
    p: int
    _fields: dict[str, Any]
    law: Law
    reception: LinkParameters  # the declared links
    others: tuple[Topology, ...] = ()  # what is left after failures; the gains must serve these too
    graph_numbers: tuple[int, ...] = (0,)  # of each topology, where k is also_on[k - 1]
    time_unit: str
    shares: Shares | None  # if the user gave one whole plant
    interaction: Interaction | None  # if its parts act on each other
    reference: Array | None = None  # the `common_reference` of a larger problem that holds this one

    def __init__(self, agents: Iterable[Agent], **fields: Any) -> None:
        self._set(agents=tuple(agents), _fields=fields, **fields)
        self._set(p=len(self.agents[0].F))

    def __len__(self) -> int:
        return len(self.agents)

    @cached_property
    def plants(self) -> tuple[Plant, ...]:
        """The nominal plants."""
        return tuple(agent.plant for agent in self.agents)

    @cached_property
    def design_plants(self) -> tuple[Plant, ...]:
        """The plants with their outputs as late as their messages."""
        return tuple(agent.design_plant for agent in self.agents)

    @cached_property
    def losses(self) -> Array:
        """The share of its messages that each agent may lose."""
        return np.array([agent.loss for agent in self.agents])

    @property
    def skips_values(self) -> bool:
        """Whether some agent's value is transmitted less often than it is sampled."""
        periods = np.append(self.law.of_values(self.reception).periods[:-1], 1)
        return bool(periods.max() > 1 and self.known_graph.largest_heard(periods).max() > 1)

    @cached_property
    def known_graph(self) -> Topology:
        """Every link that the controllers know, with its weight in the first graph that has it."""
        return reduce(Topology.with_links_of, (topology.graph for topology in self.topologies))

    @cached_property
    def union(self) -> Topology:
        """Every edge of any of its topologies."""
        return reduce(Topology.with_links_of, self.topologies)

    @cached_property
    def heard_periods(self) -> Array:
        """For each agent, the most samples between two messages of one that it hears."""
        return self.known_graph.largest_heard(self.reception.periods)

    @property
    def lossless_scope(self) -> str:
        """The `Claim.links` of a figure that takes every message to arrive."""
        return "lossless" if self.reception.losses.any() or self.skips_values else "declared"

    def law_block(self, plants: Plant, i: int) -> Block:
        """Return the law's controller for a stack of plants that are like agent i."""
        given = plants, self.agents[i].model, self.agents[i].delay
        block = self.law.block(*given) | self.law.feedforward_block(*given, self.predictor)
        require_rules(self.law, block, self.agents[i].order, self.p)
        return block

    @cached_property
    def has_filters(self) -> bool:
        """Whether the controllers have states that are no part of the plant that a design sees."""
        block = self.law_block(Plant(*(X[None] for X in self.plants[0])), 0)
        return not {"z", "past", *block.sources("regulated")}.issuperset(block.states)

    def refuse_filters(
        self, caller: str = "This method", alternative: str = "design, or design_acyclic for poles"
    ) -> None:
        """Raise if the controllers have such states, which `caller` would leave out."""
        if self.has_filters:
            raise NotApplicableError(
                f"{caller} has no meaning under {self.law!r}, where each agent has a single loop "
                f"with filters of its own. Use {alternative}."
            )

    @property
    def fixed_radius(self) -> float:
        """A bound on the moduli of the protocol's poles, on every graph."""
        return max(self.law.fixed_radius(X.graph, self.leader) for X in self.topologies)

    @property
    def leader_message(self) -> Array:
        """What the leader sends, as a matrix on v."""
        return self.common_reference() if self.predictor is None else self.predictor.from_v

    def refuse_coupled(self, caller: str, alternative: str) -> None:
        """Raise if plants act on each other, which `caller` could not take into account."""
        if self.interaction:
            raise NotApplicableError(
                f"{caller} looks at one agent at a time, so it cannot cover the coupling between "
                f"these plants. Use {alternative}."
            )

    def pair(self) -> tuple[Sparse, ...]:
        """Return the paper's A, B, C and D, with the states [x; past outputs; z] of each agent."""
        A, B, Bf, C, D = map(block_diagonal, zip(*(m.loop() for m in self.agents), strict=True))
        if self.interaction:
            dA, dB, dC, dD = self.interaction
            if (dC.count_nonzero() or dD.count_nonzero()) and any(m.delay for m in self.agents):
                raise NotApplicableError(
                    "The paper's pair (A, B) cannot cover both a coupling through C or D and a "
                    "delay: an agent's past outputs are then not those that it sends. Use design."
                )
            x = block_diagonal([np.eye(m.order, len(m.plant.A)) for m in self.agents])
            A = A + x @ dA @ x.T - Bf @ dC @ x.T
            B = B + x @ dB - Bf @ dD
            C = C + dC @ x.T
            D = D + dD
        self.topology.require_virtual_errors()
        heard = Bf @ for_outputs(self.topology.M, self.p)
        return A + heard @ C, B + heard @ D, C, D

    @property
    def whole_plant(self) -> Plant:
        """All the nominal plants as one."""
        return whole_plant(self.plants, self.interaction)

    def under(self, law: Law) -> "Problem":
        """Return the problem under a law of the same kind, with other settings."""
        law = law.sampled(timebase.period_of(self.dt))
        agents = []
        for agent in self.agents:
            law.require_suitable(agent.plant, agent.name)
            seen = law.regulated(agent.plant)
            agents.append(agent._replace(regulated=seen, design_plant=seen.delayed(agent.delay)))
        return self.changed(agents, law=law)

    def undelayed(self) -> "Problem":
        """Return the problem without communication delays."""
        agents = (m._replace(delay=0, design_plant=m.regulated) for m in self.agents)
        return self.changed(agents=agents)

    def changed(self, agents: Iterable[Agent] | None = None, **changes: Any) -> "Problem":
        """Return the problem with other agents or fields."""
        return Problem(agents or self.agents, **self._fields | changes)

    def on_only(self, topology: Topology) -> "Problem":
        """Return the problem on one topology, and on no other."""
        return self.changed(topology=topology, others=(), graph_numbers=(0,))

    @property
    def topologies(self) -> tuple[Topology, ...]:
        """Its own topology, and then the others."""
        return (self.topology, *self.others)

    def loop_peaks(self) -> Array:
        """Return each agent's small-gain bound on its H∞ norm, over every topology."""
        return np.min([topology.loop_peaks() for topology in self.topologies], axis=0)

    def largest_peak(self, amplification: float) -> float:
        """Return the H∞ norm that every agent may have on every topology."""
        return min(topology.largest_peak(amplification) for topology in self.topologies)

    def amplification(self, peaks: Array) -> float | None:
        """Bound the network's H∞ norm on every topology, given each agent's."""
        bound = max(topology.amplification(peaks) or np.inf for topology in self.topologies)
        return bound if bound < np.inf else None

    @cached_property
    def lookup(self) -> AgentLookup:
        """Reads arguments that pick agents."""
        return AgentLookup([agent.name for agent in self.agents])

    @cached_property
    def untracked(self) -> tuple[Mode, ...]:
        """The leader's decaying modes that some agent has no model of, the slowest first."""
        decaying = [mode for mode in self.leader.modes if mode.decays]
        lacking = set()
        for agent in {id(agent.model): agent for agent in self.agents}.values():
            if agent.given_modes is None:
                lacking |= {mode for mode in decaying if mode.fades}
            else:
                lacking |= set(missing_modes(agent.model, agent.given_modes, decaying))
        return tuple(sorted(lacking, key=lambda mode: -abs(mode.value)))

    def common_reference(self) -> Array:
        """Return the F of the leader's own value. An agent's F less this is its offset."""
        if self.reference is not None:
            return self.reference
        try:
            return self.leader.reference(self.p)
        except ModelError:  # every agent has an F of its own, and the exosystem has none for them
            return self.agents[int(np.argmax(self.topology.f > 0))].F

    @cached_property
    def predictor(self) -> Predictor | None:
        """How an estimate of the sender is propagated, under a law that keeps one."""
        timing = self.reception.delays, self.heard_periods
        return self.law.predictor(self.leader, self.common_reference(), *timing)

    def labels(self, *signals: str) -> list[str]:
        """Return every agent's labels, for one signal after another."""
        return [label for signal in signals for m in self.agents for label in m.labels(signal)]

    def agent_name(self, i: int) -> str:
        """Write an agent's index, and its name if it has one of its own."""
        name = self.agents[i].name
        return f"agent {i}" if name == f"agent{i}" else f"agent {i} ({name})"

    def duration(self, samples: float) -> str:
        """Write a number of samples as a time, in the unit of dt."""
        count = counted(round(samples), "sample") if np.isfinite(samples) else f"{samples} samples"
        if timebase.is_open(self.dt):
            return count
        return f"{self.time_text(samples * timebase.period_of(self.dt))} ({count})"

    @property
    def time_word(self) -> str:
        """The unit of dt."""
        return "sample" if timebase.is_open(self.dt) else self.time_unit

    @property
    def time_label(self) -> str:
        """What an axis of time is called."""
        return "sample" if timebase.is_open(self.dt) else f"time ({self.time_unit})"

    def time_text(self, time: float) -> str:
        """Write a time with its unit."""
        plural = "s" if timebase.is_open(self.dt) and time != 1 else ""
        return f"{time:.4g} {self.time_word}{plural}"

    def model_modes(self, i: int) -> tuple[Mode, ...]:
        """Return the lasting modes of agent i's internal model, with their powers."""
        given = self.agents[i].given_modes
        return self.leader.lasting if given is None else tuple(m for m in given if not m.fades)

    def has_integrator(self, i: int) -> bool:
        """Tell whether agent i's internal model rejects a constant."""
        return any(mode.value == 1 for mode in self.model_modes(i))

    def alone(self, agents: Iterable[int], arrivals: Array | None = None) -> "Problem":
        """Return some agents as a problem of their own, in which each hears only the leader.

        `arrivals` are the samples at which each agent of this problem gets its first message.
        """
        chosen = list(agents)
        delays, losses, periods, _ = self.reception
        delays = delays if arrivals is None else arrivals
        return self.changed(
            [self.agents[i] for i in chosen],
            topology=Topology(sp.csr_array((len(chosen),) * 2), np.ones(len(chosen))),
            reception=LinkParameters(delays[chosen], losses[chosen], periods[[*chosen, -1]]),
            reference=self.common_reference(),
            others=(),
            graph_numbers=(0,),
            interaction=None,
            shares=None,
        )

    def with_output_units(self, units: Array) -> "Problem":
        """Return the design problem with its outputs in `units`. States and gains stay the same."""
        rows = units[:, None]
        agents = []
        models = {id(m.model): m.model._replace(G2=m.model.G2 * units) for m in self.agents}
        for agent in self.agents:
            _, _, C, D, _, H = agent.design_plant
            plant = agent.design_plant._replace(C=C / rows, D=D / rows, H=H / rows)
            model = models[id(agent.model)]
            agents.append(agent._replace(design_plant=plant, model=model, F=agent.F / rows))
        return self.changed(agents)

    def as_systems(self, plants: Sequence[Plant]) -> tuple[ct.StateSpace, ...]:
        """Return a plant for each agent as a python-control system."""
        return tuple(
            plant.system(self.dt, agent.name, agent.disturbed)
            for plant, agent in zip(plants, self.agents, strict=True)
        )

    def as_whole(self, plants: Sequence[Plant], interaction: Interaction | None) -> ct.StateSpace:
        """Return them as one system, with its signals in the order of the user's whole plant."""
        whole = whole_plant(plants, interaction)
        B, D, exo = whole.all_inputs(any(agent.disturbed for agent in self.agents))
        states = self.labels("x")
        inputs = self.labels("u") + exo
        x = np.arange(len(states))
        u = np.arange(len(inputs))
        if self.shares:
            x, controls = map(np.concatenate, self.shares)
            x = np.argsort(x)
            u = np.argsort(np.r_[controls, np.setdiff1d(u, controls)[: len(exo)]])
        return state_space(
            whole.A[x][:, x],
            B[x][:, u],
            whole.C[:, x],
            D[:, u],
            self.dt,
            inputs=[inputs[k] for k in u],
            outputs=self.labels("y"),
            states=[states[k] for k in x],
            name="plant",
        )

    def true_plants(self, agents: object) -> Sequence[Plant]:
        """Read an `agents` argument, in which None stands for a nominal plant."""
        if agents is None:
            return self.plants
        if is_system(agents) and self.shares and len(self) > 1:
            agents = sampled(agents, self.dt)
            blocks, interaction = split_plant(agents, self.shares, "The true plant", self.signals)
            checked = map(self._fitted, range(len(self)), blocks, [agents] * len(self))
            return SharedPlant.of(checked, interaction)
        if is_system(agents):
            agents = [agents]
        return [
            self.plants[i] if system is None else self.variant(i, system, f"True plant {i}")
            for i, system in enumerate(self.lookup.one_each(agents, "agents"))
        ]

    def variant(self, i: int, system: ct.StateSpace, owner: str) -> Plant:
        """Read a true plant of agent i, or a vertex of its polytope."""
        system = sampled(system, self.dt)
        plant = self._fitted(i, read_plant(system, owner), system, owner)
        return plant.reordered(*self.agents[i].signals.places_in(SignalNames.of(system), owner))

    @property
    def signals(self) -> SignalNames:
        """The names of all the agents' signals, one agent's after another's."""
        by_kind = zip(*(agent.signals for agent in self.agents), strict=True)
        return SignalNames(*(sum(names, ()) if all(names) else None for names in by_kind))

    def _fitted(self, i: int, plant: Plant, system: object, owner: str = "The true plant") -> Plant:
        nominal = self.plants[i]
        if not has_states(system):
            raise ModelError(
                f"{owner} is a TransferFunction, so its states may not be those that the gain "
                f"acts on. Give a StateSpace in the basis of network.agents[{i}]."
            )
        timebase.discrete_timebase([("the network", self.dt), (owner.lower(), sample_time(system))])
        self.law.require_suitable(plant, owner)
        sizes = (*plant.B.shape, len(plant.C))
        wanted = (*nominal.B.shape, self.p)
        if sizes != wanted:
            raise ModelError(
                f"{owner} has (states, controls, outputs) = {sizes}, but agent {i} has {wanted}. "
                "They must agree. For a plant with further dynamics, connect "
                "regulator.controller(i) to it with ct.interconnect. Disturbance inputs count as "
                "controls unless they are labelled exo[k]."
            )
        return plant.or_disturbed_by(nominal.E, nominal.H, owner)


def local_loop(A: Array, B: Array, C: Array, D: Array, model: InternalModel) -> LocalLoop:
    """Join a plant, or a stack of plants, to an internal model."""
    G1, G2 = model
    stack = A.shape[:-2]
    n = A.shape[-1]
    nz, p = G2.shape[-2:]
    return LocalLoop(
        A=stacks.block([[A, None], [G2 @ C, G1]]),
        B=np.concatenate([B, G2 @ D], axis=-2),
        Bf=stacks.block([[np.zeros((*stack, n, p))], [-G2]]),
        C=np.concatenate([C, np.zeros((*stack, p, nz))], axis=-1),
        D=D,
    )
