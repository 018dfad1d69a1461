"""A platoon's running controllers, one at a time and all at once.

An agent sends its motion, and not the estimate that it holds. In an outage of the radio, a
range sensor takes over.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.errors import ModelError
from control_rcorp.laws.estimating import EstimatingStart
from control_rcorp.laws.flooding.exchange import NONE, FloodingExchange
from control_rcorp.laws.flooding.receiver import FloodingImplementation, FloodingReceiver
from control_rcorp.laws.following.equations import FALLBACK, CruiseControl, law_of
from control_rcorp.laws.following.wiring import Chain
from control_rcorp.numerics.block import Block, Equations
from control_rcorp.runtime.bumpless import Motions
from control_rcorp.runtime.mailbox import MISSING
from control_rcorp.runtime.nonlinear import NonlinearPlant, Point
from control_rcorp.support import arguments
from control_rcorp.support.types import Array


class PlatoonStart(EstimatingStart):
    """A platoon cruises, whatever its internal model is."""

    def references(self) -> tuple[Array, Array]:
        """Return a ramp."""
        identity = np.eye(self.problem.p)
        return np.kron(identity, [[1, 1], [0, 1]]), np.kron(identity, [[1, 0]])

    def inputs(self, step: Array, value: Array) -> dict[str, Array]:
        """Add the speed that a range sensor sees."""
        speed = value @ (step - np.eye(len(step))) / law_of(self.problem).period
        return super().inputs(step, value) | {"heard_speed": speed}

    def evidence(self) -> tuple[Motions, int]:
        """Fit the cruising speed to two measurements, and not to the control."""
        return self.motions._replace(control=0 * self.motions.control), 2

    def priming(self) -> tuple[Equations, Equations]:
        """Start the estimate of the bias at zero."""
        bias = self.group.controller.places(self.group.states)["bias"]
        return {"state": {"unmodelled": -np.eye(self.controller.sizes["state"])[:, bias]}}, {}


class RangingStart(PlatoonStart):
    """With a range sensor, the filter starts at its first reading."""

    @cached_property
    def _expected(self) -> Array:
        """The reading that the range filter expects, from the controller's state."""
        return np.asarray(-self.group.controller["range_innovation", self.group.states][0])

    def control_on_state(self) -> Array:
        """Take the first reading to be the one that is expected."""
        return np.asarray(super().control_on_state() + self.law["u", "ahead"] @ self._expected)

    def alignment(self, holding: Array) -> dict[str, Array]:
        """Return none, since the sensor needs no common origin."""
        return {}

    def priming(self) -> tuple[Equations, Equations]:
        """Let what the first reading adds to the control fade in.

        The internal model would keep a wrong gap, or one noisy reading, for far too long.
        """
        gains = {"state": self._expected.T, "fade": -self.control_on_state() @ self._expected.T}
        return super().priming()[0], {state: {"range_innovation": X} for state, X in gains.items()}

    def fade_rate(self, is_needed: bool) -> float | None:
        """Return that of the first reading."""
        return float(np.sqrt(law_of(self.problem).forgetting))


class PlatoonImplementation(FloodingImplementation):
    """What an agent needs to follow the one ahead."""

    template = '{% extends "laws/templates/following.c.j2" %}'

    @property
    def law(self) -> CruiseControl:
        """The law."""
        return law_of(self.problem)

    @property
    def outage(self) -> Array:
        """The age of a message past which the sender counts as silent."""
        return np.asarray(self.law.outages(self.predictor)[self.agent])

    @property
    def first_age(self) -> int:
        """The age of the estimate at a start, from which an outage is counted."""
        return self.link_delay + 1

    @property
    def kept(self) -> list[str]:
        """The signals that a controller holds."""
        return [*super().kept, "ahead", "sensor_fallback"] if self.law.senses else super().kept


class PlatoonReceiver(FloodingReceiver):
    """An agent sends its `report`, which is always fresh."""

    def message(self, signals: Array, sent: Array, waiting: bool) -> Array:
        """Return the report. While an observer waits, the agent cannot say how it moves."""
        return np.append(0 * sent, -1) if waiting else np.append(sent, 0)

    def form(self, p: int, q: int) -> str:
        """Say what the leader's message must be."""
        return (
            f"it needs ({p}, 2) to ({p}, {q}): a row for each output, with the leader's value and "
            "its time derivatives."
        )


class RangingReceiver(PlatoonReceiver):
    """It also takes a range sensor's readings."""

    implementation: PlatoonImplementation
    reliance = 0.0  # on that sensor alone

    def read_sensor(self, signals: Array, ahead: ArrayLike | None) -> None:
        """Put in the reading."""
        if ahead is None:
            raise ModelError(
                "This agent has a range sensor, so control needs ahead=[[distance, rate]]. If a "
                'reading is missing, say so with ahead="missing".'
            )
        if isinstance(ahead, str) and ahead == MISSING:
            block = self.implementation.block
            names = list(self.places)
            by_radio = (1 - self.reliance) * block["radio_correction", names]
            signals[self.places["ahead"]] = (block["predicted_ahead", names] + by_radio) @ signals
        else:
            outputs = self.implementation.problem.p
            signals[self.places["ahead"]] = arguments.matrix(ahead, "ahead", outputs, 2).ravel()

    @cached_property
    def _fallback(self) -> list[Array]:
        return [self.implementation.block[name, list(self.places)] for name in FALLBACK]

    def prepare(self, signals: Array) -> None:
        """Let the sensor stand in for the radio, as far as the agent relies on it."""
        law = self.implementation.law
        given = (X @ signals for X in self._fallback)
        signals[self.places["sensor_fallback"]] = law.sensor_fallback(self.reliance, *given)

    def advance(self, signals: Array, local: Array, waiting: bool) -> None:
        """Go on to the next sample."""
        super().advance(signals, local, waiting)
        law = self.implementation.law
        self.reliance = float(law.reliance(self.reliance, self.age, self.implementation.outage))


class PlatoonExchange(FloodingExchange):
    """Every agent's `PlatoonReceiver` at once."""

    routes: Chain
    inputs = ("estimate", "leader", "sensor_fallback")
    misfits = ("rate_misfit", "speed_misfit")

    @property
    def equations(self) -> Equations:
        """The gaps, and the range sensors."""
        return self.routes.sensing

    def connect(self, block: Block, names: list[str]) -> None:
        """Keep what the sensors' fallback reads."""
        super().connect(block, names)
        self.fallback = [block[name, names] for name in FALLBACK if name in block.equations]
        ports = zip(self.misfits, ("true_rate", "speed"), strict=True)
        self.rates = {port: block[rate, names] for port, rate in ports if port in self.places}

    def sense(self, signals: Array, leader: Array) -> None:
        """Put in the leader's motion."""
        signals[self.places["leader"]] = leader

    def add_misfits(
        self, signals: Array, plants: Sequence[NonlinearPlant], point: Point, is_driven: bool
    ) -> None:
        """Put in the true rate of y. A range sensor reads it while the last control still acts."""
        if (port := "rate_misfit" if is_driven else "speed_misfit") in self.rates:
            misfit = signals[self.places[port]]
            modelled = self.rates[port] @ signals - misfit
            for plant in plants:
                misfit[plant.outputs] = plant.output_rate(point) - modelled[plant.outputs]

    def _first_stamps(self) -> tuple[Array, Array]:
        return self.routes.delays, -1 - self.routes.delays  # an outage is counted from the start

    def restart(self, protocol_state: Array, sample: int) -> None:
        """Continue from the slots of the linear loop, with a radio that works."""
        super().restart(protocol_state, sample)
        self.reliance = np.zeros(self.count)

    @property
    def memory_size(self) -> int:
        """The entries of `memory`."""
        return 2 * self.count

    def memory(self, sample: int) -> Array:
        """Return how much older each estimate is than in the linear loop, and each reliance."""
        return np.r_[sample - self.first - self.stamps - self.routes.delays - 1, self.reliance]

    def resume(self, memory: Array) -> None:
        """Take up the `memory` of an earlier run, just after `restart`."""
        late, self.reliance = np.split(memory, 2)
        self.stamps = self.stamps - late.clip(-self.routes.delays, -NONE / 2).astype(int)
        before = self.estimates  # `protocol_state` repeats it where no message is on its way
        for wait in range(self.routes.delays.max()):
            same = np.isclose(self.due[wait], before, rtol=1e-12, atol=0).all(axis=1)
            self.due_stamps[wait, same], before = NONE, self.due[wait] @ self.step.T

    def deliver(self, signals: Array) -> None:
        """Put in the estimates, and what the range sensors add."""
        super().deliver(signals)
        if self.fallback:
            given = ((X @ signals).reshape(self.count, -1) for X in self.fallback)
            added = law_of(self.problem).sensor_fallback(self.reliance[:, None], *given)
            signals[self.places["sensor_fallback"]] = added.ravel()

    def _sent(self, now: int, messages: Array) -> tuple[Array, Array]:
        return messages, np.full(self.count, now)

    def differences(self, sample: int, local: Array, messages: Array, leader: Array) -> Array:
        """Send and receive for one sample, and note any outage."""
        differences = super().differences(sample, local, messages, leader)
        ages = sample - self.first + 1 - self.stamps
        law = law_of(self.problem)
        self.reliance = law.reliance(self.reliance, ages, law.outages(self.predictor))
        return differences
