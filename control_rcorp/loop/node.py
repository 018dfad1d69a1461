"""The blocks that make up one agent's loop, for a stack of agents of one shape."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.model.plant import Plant, delay_line
from control_rcorp.network.problem import Problem, local_loop
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Block, Equations, Names
from control_rcorp.numerics.contraction import Channel
from control_rcorp.support.types import Array, Matrix, Stack

Plants = Sequence[Plant] | dict[int, Plant]  # by agent
PORTS = ("plant", "y", "applied", "measurement", "local", "message")  # of a node
ALGEBRAIC_LOOP = (
    "A control uses the present output, but this plant has feedthrough, so each would need the "
    "other first. Put the feedthrough into the nominal model and design again, or give the plant a "
    "sample of dead time."
)


class Observer(NamedTuple):
    """x̂⁺ = Ax̂ + Bu + L(m - m̂), where m = sensors · x, or the agent's output without sensors.

    A predictor has no `direct` gain. With one, the control also gets -direct · (m - m̂), so it uses
    the present measurement, as a current estimator does (Franklin, Powell and Workman, "Digital
    Control of Dynamic Systems", chapter 8).
    """

    L: Array
    sensors: Array | None
    direct: Array | None = None

    def radius(self, plant: Plant) -> float:
        """Return the spectral radius of the estimate's error."""
        return float(stacks.radius(self.error_matrix(plant)))

    @property
    def is_current(self) -> bool:
        """Whether the present measurement reaches the control."""
        return self.direct is not None and bool(self.direct.any())

    def error_matrix(self, plant: Plant) -> Array:
        """Return the A - LC under which the estimation error evolves."""
        return plant.A - self.L @ plant.sensed(self.sensors)


class Group:
    """Agents of one shape, with one internal model and one delay. Its blocks have no gain yet."""

    def __init__(
        self,
        problem: Problem,
        agents: Sequence[int] | Array,
        observer: Observer | None = None,
        true_plants: Plants | None = None,
        input_gain: float = 1,
    ) -> None:
        """Take a stack of observers, and true plants in place of the nominal ones."""
        self.problem = problem
        self.agents = np.array(agents)
        self.observer = observer
        self.model = problem.agents[agents[0]].model
        self.delay = problem.agents[agents[0]].delay
        self.plants = true_plants
        self.input_gain = input_gain

    def _stacked(self, plants: Plants) -> Plant:
        stacked: Plant = stacks.stack([plants[i] for i in self.agents.tolist()])
        return stacked

    @cached_property
    def plant(self) -> Plant:
        """The nominal plants, which the controllers know."""
        return self._stacked(self.problem.plants)

    @cached_property
    def true_plant(self) -> Plant:
        """The plants that the controllers act on."""
        return self.plant if self.plants is None else self._stacked(self.plants)

    @property
    def regulated(self) -> Plant:
        """The plants that a design sees, without the delay."""
        return self._stacked({i: self.problem.agents[i].regulated for i in self.agents})

    @cached_property
    def F(self) -> Stack:
        """The references."""
        return np.array([self.problem.agents[i].F for i in self.agents])

    @property
    def sensors(self) -> Array | None:
        """The matrix from the state to the measurement, or None where that is the output."""
        return np.eye(self.plant.A.shape[-1]) if self.observer is None else self.observer.sensors

    @cached_property
    def law(self) -> Block:
        """The block of the problem's law."""
        return self.problem.law_block(self.plant, self.agents[0])

    @cached_property
    def controller(self) -> Block:
        """The law with its observer. `seen` is the measurement, less what clipping has done."""
        B = self.plant.B
        D = self.plant.D
        identity = np.eye(self.plant.A.shape[-1])
        if self.observer is None:
            return self.law | {"x": {"seen": identity}}
        L, sensors, direct = self.observer
        on_u = B - L @ D if sensors is None else B
        estimate = {"xhat": self.observer.error_matrix(self.plant), "u": on_u, "seen": L}
        block = self.law | {"x": {"xhat": identity}, "xhat+": estimate}
        if direct is None:
            return block
        # With feedthrough, even a term of zero on the measurement would close an algebraic loop.
        present = {"seen": -direct} if self.observer.is_current else {}
        return block | {"feedforward": {"xhat": direct @ self.plant.sensed(sensors), **present}}

    @property
    def states(self) -> list[str]:
        """The controller's states, in the order that users see."""
        return sorted(self.controller.states, key=lambda name: (name != "z", name != "xhat"))

    @property
    def commands(self) -> tuple[str, ...]:
        """The outputs from which the gain makes the control."""
        return tuple(
            name for name in ("feedback", "feedforward") if name in self.controller.equations
        )

    @property
    def unclipped(self) -> Equations:
        """What the controller sees where nothing is clipped."""
        measurement, output = (np.eye(self.controller.sizes[name]) for name in ("seen", "local"))
        return {"seen": {"measurement": measurement}, "value": {"output": output}}

    @cached_property
    def surroundings(self) -> Block:
        """The true plant with its sensors, and the virtual errors that are on their way.

        `driven` is what the actuators are told, and `difference` the newest virtual error. `du`,
        `dx` and `dy` disturb the plant's input, state and output. `noise` is on the measurement,
        `value_noise` on the value, and `sensor_noise` on both where they are one sensor's.
        """
        A, B, C, D, *_ = self.true_plant
        if self.samples_output_first and D.any():
            raise ModelError(ALGEBRAIC_LOOP)
        feedthrough = {} if self.samples_output_first else {"applied": D}
        n, m = B.shape[-2:]
        p = self.problem.p
        I_u = np.eye(m)
        I_y = np.eye(p)
        shift, entry, end, direct = delay_line(p, self.delay)
        sensed = {"y": I_y} if self.sensors is None else {"plant": self.sensors}
        noise = np.eye(self.controller.sizes["seen"])
        shared = np.eye(p, len(noise)) * (self.sensors is None)
        plain = Block(
            {
                "applied": {"driven": self.input_gain * I_u, "du": I_u},
                "plant+": {"plant": A, "applied": B, "dx": np.eye(n)},
                "y": {"plant": C, **feedthrough, "dy": I_y},
                "output": {"y": I_y, "offset": -I_y, "value_noise": I_y, "sensor_noise": shared},
                "measurement": sensed | {"noise": noise, "sensor_noise": noise},
                "late+": {"late": shift, "difference": entry},
                "error": {"late": end, "difference": direct},
            }
        )
        return plain | self.problem.law.sensors(self.true_plant)

    @property
    def samples_output_first(self) -> bool:
        """Whether the control needs the present output, which then cannot depend on it."""
        return self.observer is not None and self.observer.is_current and self.sensors is None

    @property
    def node_states(self) -> list[str]:
        """The states of an agent's whole loop."""
        return ["plant", *self.states, *self.surroundings.states[1:]]

    def linear_loop(self, controller: Block) -> Block:
        """Join a controller to its surroundings, where no limit binds and no message is lost."""
        I_y = np.eye(self.problem.p)
        wiring = {
            "driven": {"u": np.eye(self.plant.B.shape[-1])},
            "difference": {"local": I_y, "heard": -I_y, "loss_noise": I_y},
        }
        return self.surroundings | controller | wiring

    @cached_property
    def node(self) -> Block:
        """The agent's linear loop, open at `u` and at `heard`, the mean of the messages."""
        loop = self.linear_loop(self.controller | self.unclipped) | self._observer_ports
        return loop.realised(self.node_states, PORTS + self.further_ports)

    @property
    def _observer_ports(self) -> Equations:
        """The `innovation` that L acts on, and a `correction` that stands for a change of L."""
        if self.observer is None:
            return {}
        sensors = self.observer.sensors
        n, count = self.observer.L.shape[-2:]
        innovation = {"seen": np.eye(count), "xhat": -self.plant.sensed(sensors)}
        if sensors is None:
            innovation["u"] = -self.plant.D
        return {"innovation": innovation, "xhat+": {"correction": np.eye(n)}}

    @property
    def further_ports(self) -> tuple[str, ...]:
        """The outputs on which gains act, and those that the law's wiring reads."""
        tuned = self.commands if self.observer is None else (*self.commands, "innovation")
        given = self.law.equations | self.surroundings.equations
        return *tuned, *(name for name in self.problem.law.outputs if name in given)

    @property
    def priming(self) -> Stack:
        """The change of the node's state, as a matrix on it, that starts the law's filters.

        A filter that starts at zero would else take the plant's first state for a jump.
        """
        states = self.node_states
        change = np.zeros((len(self.agents), *[self.node.sizes["state"]] * 2))
        for state, signal in self.problem.law.primed.items():
            loop = self.linear_loop(self.controller | self.unclipped)
            change[:, loop.places(states)[state]] = -loop[signal, states]
        return change

    def state_feedback(self, K: Stack) -> Channel:
        """Return the paper's (A_f, B_f, C_f), which proofs check, from the block that runs.

        Observers are left out, since their errors evolve alone. The delay is moved from the
        virtual error to the agent's output, which changes the gain of no cycle.
        """
        if self.problem.has_filters:  # only designs read this; `CascadeProof` checks the whole node
            return local_loop(*self.regulated[:4], self.model).closed(K)
        A, B, C, D, *_ = self.plant
        identity = np.eye(self.problem.p)
        loop = closed(self.law, K) | {
            "x+": {"x": A, "u": B},
            "output": {"x": C, "u": D},
            "value": {"output": identity},
            "error": {"compared": identity, "heard": -identity},
        }
        states = ["x", *sorted(self.law.states, key=lambda name: (name == "z", name == "past"))]
        following = [f"{name}+" for name in states]
        local, sent, modelled = (loop[name, states] for name in ("local", "message", "modelled"))
        # A law that sends other than it compares closes other cycles, so nothing is proved of it.
        alike = np.isclose([local, sent], modelled, rtol=1e-12, atol=0).all(axis=(0, 2, 3))
        A = np.where(np.reshape(alike, (-1, 1, 1)), loop[following, states], np.nan)
        return Channel(A, loop[following, "heard"], loop["compared", states])


def closed(block: Block, K: Array) -> Block:
    """Close a block by its gain."""
    control = {"feedback": -K}
    if "feedforward" in block.equations:
        control["feedforward"] = block.identity("feedforward")
    return block | {"u": control}


def realisation(block: Block, outputs: Names, inputs: Names) -> list[Matrix]:
    """Return the A, B, C and D between some signals of a block whose states are joined."""
    return [block[rows, columns] for rows in ("state+", outputs) for columns in ("state", inputs)]


def channel(node: Block) -> Channel:
    """Return T, from what the agents of a closed node hear to what they send."""
    return Channel(node["state+", "state"], node["state+", "heard"], node["message", "state"])
