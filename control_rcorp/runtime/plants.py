"""The true plants of a simulation, with their actuators, sensors, noise and links."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.numerics.block import Block
from control_rcorp.runtime.exchange import Exchange
from control_rcorp.runtime.nonlinear import Point
from control_rcorp.runtime.scenario import Scenario
from control_rcorp.support.types import Array


class Signals(NamedTuple):
    """With a row for each sample."""

    errors: Array  # y less the reference
    inputs: Array
    gaps: Array  # what users know as the errors; see `Law.error`
    states: Array  # of the plants


class Ports(NamedTuple):
    """The signals that the controllers add to a simulator's block."""

    states: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()


def slices(sizes: Iterable[int]) -> list[slice]:
    """Return where pieces of these sizes stand, if they are put end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class PlantSimulator:
    """All signals stand in one vector, with the states first. A subclass has the controllers."""

    def __init__(
        self,
        interconnection: Interconnection,
        scenario: Scenario,
        agents: Sequence[tuple[Block, list[str]]],
        ports: Ports,
    ) -> None:
        """Take each group's block with its states."""
        self.interconnection = interconnection
        self.scenario = scenario
        problem = interconnection.problem
        groups = interconnection.groups
        self.exchange = problem.law.part(Exchange)(problem, scenario.channels)
        self.leader_message = problem.leader_message  # as a matrix on v
        outputs = ["plant", "y", "applied", *ports.outputs]
        noisy = list(scenario.noise)
        if scenario.quantization is not None:
            outputs = [*outputs, "measurement"]
            noisy = [*noisy, *_Rounding.PORTS]
        further = [*outputs, *problem.law.outputs, *problem.law.runtime_outputs]
        blocks = [
            block.realised(states, [s for s in further if s == "plant" or s in block.equations])
            for block, states in agents
        ]
        block = interconnection.joined(blocks) | interconnection.converted(self.exchange.equations)
        inputs = [*ports.inputs, *self.exchange.inputs]
        if scenario.nonlinear:
            sizes = {"dx": block.sizes["plant"], "dy": block.sizes["y"]}
            misfits = {s: {f"true_{s}": sp.eye_array(n)} for s, n in sizes.items()}
            block |= interconnection.converted(misfits)
            inputs += [*self.exchange.misfits, "true_dx", "true_dy"]
        states = ["state", *ports.states]
        inputs = [s for s in inputs if s in block.sizes]
        self.block = block
        self.names = [*states, "v", "driven", *inputs, *dict.fromkeys(noisy)]
        self.places = block.places(self.names)
        self.plant_order = block.sizes["plant"]
        self.update = block[[f"{name}+" for name in states], self.names]
        self.plant_places = self._plant_places(blocks)
        self.exchange.connect(block, self.names)
        # Noise is drawn group after group, which a seed must go on meaning.
        sensors = interconnection.places(part.sizes["noise"] for part in blocks)
        self.draws = np.argsort(np.concatenate(sensors, axis=None))
        self.samples_output_first = any(group.samples_output_first for group in groups)
        self.rounding = None
        if scenario.quantization is not None:
            self.rounding = _Rounding(interconnection, block, self.names, scenario.quantization)
        self.sample = 0
        self.signals = np.zeros(self.update.shape[1])
        self.queue = np.zeros((scenario.input_delay, interconnection.controls.sum()))
        self._noise: dict[str, Array] = {}

    def _plant_places(self, blocks: Sequence[Block]) -> Array:
        """Return where the plants' states stand. They come first among each agent's."""
        places = self.interconnection.places(block.sizes["state"] for block in blocks)
        of_plants = (at[:, : X.sizes["plant"]] for at, X in zip(places, blocks, strict=True))
        return np.concatenate(self.interconnection.by_agent(of_plants))

    def run(self, count: int) -> Signals:
        """Take some samples."""
        problem = self.interconnection.problem
        scenario = self.scenario
        samples = self.sample + np.arange(count)
        sent = self.leader_message
        v = problem.leader.at_samples(samples)
        shift = np.zeros((len(sent), count))
        if scenario.reference is not None:
            shift = scenario.reference.shift(samples, v)
        messages = sent @ v + shift
        kinds = 1 + len(self.interconnection.further_errors)
        errors = np.empty((count, kinds, len(problem), problem.p))
        inputs = np.empty((count, self.queue.shape[1]))
        states = np.empty((count, len(self.plant_places)))
        loads = scenario.load.at(samples) if scenario.load else [None] * count
        for k in range(count):
            states[k] = self.signals[self.plant_places]
            self._sense(v[:, k], messages[:, k])
            errors[k], inputs[k] = self._step(messages[:, k], loads[k])
            self._advance(inputs[k])
        errors[:, 0] -= shift[:: len(sent) // problem.p].T[:, None]
        by_kind = errors.reshape(count, kinds, -1)
        return Signals(by_kind[:, 0], inputs, by_kind[:, -1], states)

    def _step(self, leader: Array, load: Array | None) -> tuple[Array, Array]:
        """Let the controllers `_drive` the plants and talk. Return the errors and the controls."""
        raise NotImplementedError

    def _sense(self, v: Array, leader: Array) -> None:
        """Begin a sample: the sensors read before the controls change."""
        signals = self.signals
        rng = self.scenario.rng
        signals[self.places["v"]] = v
        self.exchange.sense(signals, leader)
        if self.scenario.nonlinear:
            self._add_output_misfits(is_driven=False)
        for port, levels in self.scenario.noise.items():
            assert rng is not None
            normal = rng.standard_normal(len(levels))
            self._noise[port] = levels * (normal[self.draws] if port == "noise" else normal)
            signals[self.places[port]] = self._noise[port]
        if self.rounding:
            self.rounding.apply(signals, self._noise)

    def _drive(self, u: Array, load: Array | None) -> None:
        """Give the plants their controls. With feedthrough, the outputs are known only now."""
        driven = self.queue[self.sample % len(self.queue)] if self.queue.size else u
        self.signals[self.places["driven"]] = driven if load is None else driven + load
        if self.scenario.nonlinear:
            self._add_output_misfits(is_driven=True)
        if self.rounding:
            self.rounding.apply(self.signals, self._noise)

    def _advance(self, u: Array) -> None:
        """End a sample."""
        if self.scenario.nonlinear and (point := self._point()):
            dx = self.signals[self.places["true_dx"]]
            for plant in self.scenario.nonlinear:
                dx[plant.states] = plant.state_misfit(point)
        if self.queue.size:
            self.queue[self.sample % len(self.queue)] = u
        self.signals[: self.update.shape[0]] = self.update @ self.signals
        self.sample += 1

    def _point(self) -> Point | None:
        """Return where the nonlinear plants are, or None once one has run away."""
        if not np.isfinite(self.signals).all():
            return None
        u = self.signals[self.places["driven"]]
        v = self.signals[self.places["v"]]
        return Point(self.sample, self.signals[self.plant_places], u, v)

    def _add_output_misfits(self, is_driven: bool) -> None:
        """Put in what the linear models leave out of the outputs."""
        point = self._point()
        if point is None:
            return
        if not (is_driven and self.samples_output_first):
            dy = self.signals[self.places["true_dy"]]
            for plant in self.scenario.nonlinear:
                dy[plant.outputs] = plant.output_misfit(point)
        self.exchange.add_misfits(self.signals, self.scenario.nonlinear, point, is_driven)


class _Rounding:
    """The sensors' quantization, whose errors enter at the ports of the noise."""

    PORTS = ("noise", "value_noise", "sensor_noise")

    def __init__(
        self, interconnection: Interconnection, block: Block, names: list[str], steps: Array
    ) -> None:
        self.places = block.places(names)
        self.steps = steps
        self.measurement = block["measurement", names]
        self.y = block["y", names]
        groups = interconnection.groups
        p = interconnection.problem.p
        # Picks, for each value, the sensor that also gives it.
        self.shared = interconnection.diagonal(
            [np.eye(p, g.node.sizes["noise"]) * (g.sensors is None) for g in groups]
        )

    def apply(self, signals: Array, noise: dict[str, Array]) -> None:
        """Add the errors to this sample's noise."""
        on_measurement, on_value, on_both = (signals[self.places[port]] for port in self.PORTS)
        on_measurement[:] = noise.get("noise", 0)
        on_value[:] = noise.get("value_noise", 0)
        values = self.y @ signals + on_value + self.shared @ on_both
        on_value += _rounding_error(values, self.shared @ self.steps)
        on_measurement += _rounding_error(self.measurement @ signals, self.steps)


def _rounding_error(readings: Array, steps: Array) -> Array:
    counts = np.round(readings / np.where(steps > 0, steps, 1))
    return np.where(steps > 0, steps * counts - readings, 0)
