"""Agents, graph and exosystem together: the problem that a design solves."""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
import scipy.sparse as sp

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.model import reading, timebase
from control_rcorp.model.exosystem import Exosystem
from control_rcorp.model.graph import Graph
from control_rcorp.model.internal_models import InternalModel
from control_rcorp.model.plant import (
    Plant,
    distinct_names,
    given_name,
    labels,
    read_plant,
    state_space,
)
from control_rcorp.numerics import stacks
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.modes import Mode
from control_rcorp.numerics.sparse import block_diagonal, per_output
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, counted, point, some_rows
from control_rcorp.support.frozen import freeze
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, Sparse

MOST_DENSE_STATES = 5000

_SINGLE = Graph.chain(1)
_PER_AGENT = (
    *("internal_models", "names", "_plants", "_disturbances"),
    *("_references", "_own_modes", "_tags"),
)


class Network(Tabulated):
    """Agents on a graph that must all follow one exosystem.

    Agent i has the error e_i = y_i - F_i v. It knows only its virtual error e_vi, the weighted
    mean of e_i - e_j over the agents j that it hears, with e_j = 0 for the leader.

    Parameters
    ----------
    agents : sequence of StateSpace or TransferFunction
        Discrete plants with the same number of outputs. See `agent`.
    graph : Graph
        Who hears whom.
    exosystem : Exosystem
        The leader.
    internal_model : (G1, G2) or mapping, optional
        Your own model, for all agents or by agent index. By default, `internal_model`'s.
    E : list of array_like, optional
        A disturbance matrix, or None, for each agent that has no ``exo`` inputs.
    F : list of array_like, optional
        A reference matrix, or None, for each agent, in place of the exosystem's F.

    Attributes
    ----------
    graph : Graph
        As given.
    exosystem : Exosystem
        As given.
    internal_models : tuple of InternalModel
        Each agent's (G1, G2).
    names : tuple of str
        Each agent's name, made distinct.
    dt : float or True
        The common sample time.

    Examples
    --------
    >>> tanks = [rc.agent(pole, 0.1, 1) for pole in (0.8, 0.9)]
    >>> rc.Network(tanks, rc.Graph.chain(2), rc.Exosystem.constant())
    Network: 2 agents, 1 output, dt=True
      agent  name    states  controls  disturbances  model states  hears
      0      agent0  1       1         0             1             leader
      1      agent1  1       1         0             1             0
    Exosystem modes: 1
    """

    graph: Graph
    exosystem: Exosystem
    internal_models: tuple[InternalModel, ...]
    names: tuple[str, ...]
    dt: timebase.Timebase
    _p: int
    _plants: tuple[Plant, ...]
    _disturbances: tuple[int, ...]  # how many exo inputs each agent shows
    _references: tuple[Array, ...]
    _own_modes: tuple[tuple[Mode, ...] | None, ...]  # of the models that the user gave
    _tags: tuple[str, ...]

    @guarded
    def __init__(
        self,
        agents: Iterable[Any],
        graph: Graph,
        exosystem: Exosystem,
        *,
        internal_model: Any = None,
        E: Any = None,
        F: Any = None,
    ) -> None:
        count = len(arguments.instance(graph, Graph, "graph"))
        n0 = len(arguments.instance(exosystem, Exosystem, "exosystem").A0)
        systems = reading.systems(agents, count)
        plants = [read_plant(system, f"Agent {i}") for i, system in enumerate(systems)]
        periods = [(f"agent {i}", system.dt) for i, system in enumerate(systems)]
        dt = reading.discrete_timebase([*periods, ("the exosystem", exosystem.dt)])
        p = len(plants[0].C)
        disturbances = []
        for i, given in enumerate(arguments.one_each(E, "E", count)):
            if len(plants[i].C) != p:
                raise ModelError(
                    f"Agent {i} has {counted(len(plants[i].C), 'output')} and agent 0 has {p}. "
                    "All agents track one reference, so keep only the regulated outputs."
                )
            if given is not None and plants[i].E.shape[1]:
                raise ModelError(f"Agent {i} has both exo inputs and E[{i}]. Set E[{i}] to None.")
            disturbances.append(n0 if given is not None or plants[i].E.shape[1] else 0)
            shape = (len(plants[i].A), n0)
            E_i = np.zeros(shape) if given is None else arguments.matrix(given, f"E[{i}]", *shape)
            plants[i] = reading.disturbed(plants[i], E_i, np.zeros((p, n0)), f"Agent {i}")
        names, tags = distinct_names([given_name(system) for system in systems])
        models, own_modes = reading.models(internal_model, exosystem, p, count)
        self._set(graph=graph, exosystem=exosystem, dt=dt, names=names, internal_models=models)
        self._set(_p=p, _plants=tuple(plants), _disturbances=tuple(disturbances), _tags=tags)
        self._set(_references=reading.references(F, exosystem, p, count), _own_modes=own_modes)

    def __len__(self) -> int:
        return len(self._plants)

    def __getstate__(self) -> dict[str, Any]:
        # A StateSpace cannot be pickled.
        return {name: value for name, value in self.__dict__.items() if name != "agents"}

    @cached_property
    def agents(self) -> tuple[ct.StateSpace, ...]:
        """The nominal plants as `control.StateSpace`, in the basis that the gains use."""
        systems = self._as_agents(self._plants)
        for system in systems:
            freeze((system.A, system.B, system.C, system.D))
        return systems

    def virtual_errors(self) -> ct.StateSpace:
        """Return the static system from every e_i to every e_vi.

        Its signals are ``e_<name>[k]`` and ``ev_<name>[k]``, to match `Regulator.controller`.
        """
        size = len(self) * self._p
        require_dense(size, "signals", "virtual_errors", "graph.adjacency for the same weights")
        return state_space(
            np.zeros((0, 0)),
            np.zeros((0, size)),
            np.zeros((size, 0)),
            self._W().toarray(),
            self.dt,
            inputs=self._labels("e"),
            outputs=self._labels("ev"),
            name="virtual_errors",
        )

    def local_system(self, i: int) -> ct.StateSpace:
        """Return agent i with its internal model: (A_o, B_o, C_o, D), with states [x_i; z_i]."""
        i = arguments.agent_index(i, len(self))
        A, B, _, C, D = self._loop(i)
        return state_space(
            *(A, B, C, D, self.dt),
            inputs=self._labels("u", [i]),
            outputs=self._labels("e", [i]),
            states=self._labels("x", [i]) + self._labels("z", [i]),
            name=f"local_{self._tags[i]}",
        )

    def augmented_system(self) -> ct.StateSpace:
        """Return the paper's pair (A, B), from every u_i to every e_i, with states [x; z]."""
        states = self._labels("x") + self._labels("z")
        require_dense(len(states), "states", "augmented_system", "local_system(i)")
        A, B, C, D = (block_diagonal([plant[k] for plant in self._plants]) for k in range(4))
        G1, G2 = (block_diagonal(part) for part in zip(*self.internal_models, strict=True))
        heard = G2 @ self._W()
        return state_space(
            stacks.block([[A.toarray(), None], [(heard @ C).toarray(), G1.toarray()]]),
            np.vstack([B.toarray(), (heard @ D).toarray()]),
            np.hstack([C.toarray(), np.zeros((C.shape[0], G1.shape[0]))]),
            D.toarray(),
            self.dt,
            inputs=self._labels("u"),
            outputs=self._labels("e"),
            states=states,
            name="augmented",
        )

    def _W(self) -> Sparse:
        """Return the paper's W, which maps e to e_v."""
        self._require_virtual_errors()
        return per_output(sp.eye_array(len(self), format="csr") - self.graph._M, self._p)

    def _require_virtual_errors(self) -> None:
        if not (np.diff(self.graph._M.indptr) + self.graph.pinning).all():
            self.graph._require_reached()  # an agent that hears nobody has no virtual error

    def _loop(self, i: int, plant: Plant | None = None) -> LocalLoop:
        return local_loop(*(plant or self._plants[i])[:4], self.internal_models[i])

    def _order(self, i: int) -> int:
        """Return the number of states in [x_i; z_i]."""
        return len(self._plants[i].A) + len(self.internal_models[i].G1)

    def _alone(self, i: int) -> "Network":
        """Return agent i as a network of one, which is all that a worker needs."""
        alone = object.__new__(Network)
        alone._set(graph=_SINGLE, exosystem=self.exosystem, dt=self.dt, _p=self._p)
        for name in _PER_AGENT:
            alone._set(**{name: (getattr(self, name)[i],)})
        return alone

    def _with_output_units(self, units: Array) -> "Network":
        """Return the network with its outputs in `units`. States and gains stay the same."""
        twin, rows = copy.copy(self), units[:, None]
        models = {id(model): model._replace(G2=model.G2 * units) for model in self.internal_models}
        twin._set(
            _plants=tuple(
                P._replace(C=P.C / rows, D=P.D / rows, H=P.H / rows) for P in self._plants
            ),
            _references=tuple(F / rows for F in self._references),
            internal_models=tuple(models[id(model)] for model in self.internal_models),
        )
        return twin

    def _lasting_modes(self, i: int) -> tuple[complex, ...]:
        """Return the modes of agent i's internal model that do not decay."""
        own = self._own_modes[i]
        return tuple(
            m.value for m in (self.exosystem._modes if own is None else own) if not m.decays
        )

    def _labels(self, signal: str, agents: Iterable[int] | None = None) -> list[str]:
        def size(i: int) -> int:
            n, m = self._plants[i].B.shape
            sizes = {"x": n, "xhat": n, "u": m, "z": len(self.internal_models[i].G1)}
            return sizes.get(signal, self._p)

        chosen = range(len(self)) if agents is None else agents
        return [label for i in chosen for label in labels(f"{signal}_{self._tags[i]}", size(i))]

    def _as_agents(self, plants: Sequence[Plant]) -> tuple[ct.StateSpace, ...]:
        return tuple(
            plant.system(self.dt, name, count > 0)
            for plant, name, count in zip(plants, self.names, self._disturbances, strict=True)
        )

    def _true_plants(self, agents: Any) -> Sequence[Plant]:
        """Read an `agents` argument, in which None stands for a nominal plant."""
        if agents is None:
            return self._plants
        if isinstance(agents, ct.InputOutputSystem):
            agents = [agents]
        return [
            self._plants[i] if system is None else self._variant(i, system, f"True plant {i}")
            for i, system in enumerate(arguments.one_each(agents, "agents", len(self)))
        ]

    def _variant(self, i: int, system: Any, owner: str) -> Plant:
        """Read a true plant or a corner of agent i."""
        if isinstance(system, ct.TransferFunction):
            raise ModelError(
                f"{owner} is a TransferFunction, so its states may not be those that the gain "
                f"acts on. Give a StateSpace in the basis of network.agents[{i}]."
            )
        plant, nominal = read_plant(system, owner), self._plants[i]
        reading.discrete_timebase([("the network", self.dt), (owner.lower(), system.dt)])
        sizes, wanted = (*plant.B.shape, len(plant.C)), (*nominal.B.shape, self._p)
        if sizes != wanted:
            raise ModelError(
                f"{owner} has (states, controls, outputs) = {sizes}, but agent {i} has {wanted}. "
                "They must agree. For a plant with further dynamics, connect "
                "regulator.controller(i) to it with ct.interconnect. Disturbance inputs count as "
                "controls unless they are labelled exo[k]."
            )
        return reading.disturbed(plant, nominal.E, nominal.H, owner)

    def _table(self) -> Table:
        def row(i: int) -> list[object]:
            sizes = (*self._plants[i].B.shape, self._disturbances[i])
            model = len(self.internal_models[i].G1)
            return [i, self.names[i], *sizes, model, self.graph._heard_by(i)]

        modes = [
            point(mode.value) + (f" (power {mode.power})" if mode.power > 1 else "")
            for mode in self.exosystem._modes
        ]
        return Table(
            f"Network: {counted(len(self), 'agent')}, {counted(self._p, 'output')}, dt={self.dt}",
            ["agent", "name", "states", "controls", "disturbances", "model states", "hears"],
            some_rows(len(self), row),
            [f"Exosystem modes: {', '.join(modes)}"],
        )


def local_loop(A: Array, B: Array, C: Array, D: Array, model: InternalModel) -> LocalLoop:
    """Join a plant, or a stack of plants, to an internal model."""
    G1, G2 = model
    stack, n, p = A.shape[:-2], A.shape[-1], G2.shape[1]
    return LocalLoop(
        A=stacks.block([[A, None], [G2 @ C, G1]]),
        B=np.concatenate([B, G2 @ D], axis=-2),
        Bf=stacks.block([[np.zeros((*stack, n, p))], [-G2]]),
        C=np.concatenate([C, np.zeros((*stack, p, len(G1)))], axis=-1),
        D=D,
    )


def require_dense(size: int, what: str, caller: str, alternative: str) -> None:
    """Refuse a dense system that is too large."""
    if size > MOST_DENSE_STATES:
        raise SizeError(
            f"{caller} would be a dense system with {size:,} {what}, and the limit is "
            f"{MOST_DENSE_STATES:,}. Use {alternative}."
        )
