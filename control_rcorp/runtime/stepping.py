"""Controllers that are objects, one for each agent, around the true plants."""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from control_rcorp.errors import ControllerError, ModelError
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.runtime.plants import PlantSimulator, Ports, slices
from control_rcorp.runtime.running import RunningController, implementation_of
from control_rcorp.runtime.scenario import Scenario
from control_rcorp.support.types import Array

Starter = Callable[[int, Array], RunningController]  # from an agent and its first measurement


class Message(NamedTuple):
    """What a controller of your own finds in its inbox.

    Attributes
    ----------
    sender : int or str
        An agent's index, or ``"leader"``.
    value : object
        A copy of what it sent.
    sample : int
        When it was sent.
    weight : float
        The link's entry in the adjacency matrix, or the pinning gain.

    See Also
    --------
    network_response
    """

    sender: int | str
    value: Any
    sample: int
    weight: float


class ObjectSimulator(PlantSimulator):
    """Each controller is a `RunningController`, or has the methods `send` and `control`.

    A running controller acts on messages of earlier samples, so it controls first, and its message
    may tell of that control. Any other sends first, and controls with all that has come.
    """

    def __init__(
        self,
        interconnection: Interconnection,
        scenario: Scenario,
        controllers: Sequence[Any] | Starter,
        leader_message: Array,
    ) -> None:
        blocks = [group.surroundings for group in interconnection.groups]
        agents = [(block, block.states) for block in blocks]
        super().__init__(
            interconnection, scenario, agents, Ports(outputs=("measurement", "output"))
        )
        self.leader_message = leader_message
        count = len(interconnection.problem)
        self.starter = controllers if callable(controllers) else None
        self.controllers: list[Any] = [None] * count if callable(controllers) else list(controllers)
        kinds = [X is None or isinstance(X, RunningController) for X in self.controllers]
        self.running, self.others = (np.flatnonzero(np.equal(kinds, k)).tolist() for k in (1, 0))
        self.sensors = [
            name for name in interconnection.problem.law.inputs if name in self.block.equations
        ]
        self.read = self.block[["measurement", *self.sensors], self.names]
        self.observe = self.block[["output", "e", *interconnection.further_errors], self.names]
        sensed = interconnection.places(block.sizes["noise"] for block in blocks)
        self.measured = slices(map(len, interconnection.by_agent(sensed)))
        self.controls = slices(interconnection.controls.tolist())
        channels = scenario.channels
        self.links = list(
            zip(channels.shares.indices.tolist(), channels.receivers.tolist(), strict=True)
        )
        self.on_the_way: dict[int, list[tuple[int, Message]]] = defaultdict(list)
        self.sent = np.zeros(count, int)

    def restart(self, of_plants: Array, sample: int) -> None:
        """Begin from the plants' states."""
        self.signals[self.plant_places] = of_plants
        self.sample = sample
        for i in () if self.starter else self.running:
            count = self.controllers[i].sample
            if count != sample:
                raise ModelError(
                    f"Controller {i} is at sample {count}, and the response begins at {sample}. "
                    f"Start it anew, with regulator.start({i}, sample={sample})."
                )

    def state(self) -> Array:
        """Return the plants' states. The controllers keep their own."""
        return np.asarray(self.signals[self.plant_places])

    def _step(self, leader: Array, load: Array | None) -> tuple[Array, Array]:
        problem = self.interconnection.problem
        by_agent = -1, len(problem), problem.p
        u = np.zeros(self.queue.shape[1])
        readings = self.read @ self.signals
        outbox: list[Any] = [None] * len(problem) + [leader.reshape(problem.p, -1)]
        if self.running:
            self._call(self.running, self._control_running, u, readings)
            self._drive(u, load)
            after = self.read @ self.signals
            if (after != readings).any():  # by feedthrough, which an observer must be told of
                self._call(self.running, self._control_running, u.copy(), after)
            values = (self.observe @ self.signals).reshape(by_agent)[0]
            self._call(self.running, self._send_running, outbox, values)
        self._call(self.others, self._send_other, outbox, readings)
        inboxes = self._exchange(outbox)
        if self.others:
            self._call(self.others, self._control_other, u, readings, inboxes)
            if not np.isfinite(u).all():
                self._call(self.others, self._require_finite, u)
            self._drive(u, load)
        outputs = (self.observe @ self.signals).reshape(by_agent)
        self._call(self.running, self._update_running, inboxes, outputs[0])
        return outputs[1:], u

    def _call(self, agents: list[int], phase: Callable[..., None], *arguments: object) -> None:
        """Take some agents through one phase of the sample, and name the one that fails."""
        for i in agents:
            try:
                phase(i, *arguments)
            except Exception as error:
                name = self.interconnection.problem.agents[i].name
                raise ControllerError(
                    f"The controller of agent {i} ({name:.60}) failed at sample {self.sample}. "
                    f"{type(error).__name__}: {error}"
                ) from error

    def _control_running(self, i: int, u: Array, readings: Array) -> None:
        measurement = readings[self.measured[i]]
        ahead = None
        if self.sensors:
            further = readings[self.block.sizes["measurement"] :]
            ahead = further.reshape(len(self.controllers), self.interconnection.problem.p, -1)[i]
        if self.starter and self.controllers[i] is None:
            self.controllers[i] = self.starter(i, measurement)
        u[self.controls[i]] = self.controllers[i].control(measurement, ahead)

    def _send_running(self, i: int, outbox: list[Any], values: Array) -> None:
        outbox[i] = self.controllers[i].message(values[i])

    def _update_running(self, i: int, inboxes: list[list[Message]], values: Array) -> None:
        controller = self.controllers[i]
        for sender, value, sample, _ in inboxes[i]:
            if sender == "leader":
                predictor = implementation_of(controller).problem.predictor
                value = value[:, : predictor.order] if predictor else value[:, 0]
            controller.receive(sender, value, sample)
        controller.update(values[i])

    def _send_other(self, i: int, outbox: list[Any], readings: Array) -> None:
        outbox[i] = _copied(self.controllers[i].send(readings[self.measured[i]].copy()))

    def _control_other(
        self, i: int, u: Array, readings: Array, inboxes: list[list[Message]]
    ) -> None:
        control = np.asarray(self.controllers[i].control(readings[self.measured[i]], inboxes[i]))
        entries = u[self.controls[i]]
        if control.dtype.kind not in "biuf" or control.size != entries.size:
            raise ModelError(
                f"control returned {control!r:.80}, but it must return the plant's "
                f"{entries.size} real controls."
            )
        entries[:] = control.ravel()

    def _require_finite(self, i: int, u: Array) -> None:
        control = u[self.controls[i]]
        if not np.isfinite(control).all():
            raise ModelError(f"control returned {control}, which is not finite.")

    def _exchange(self, outbox: list[Any]) -> list[list[Message]]:
        """Put this sample's messages on their way, and return those that arrive, by agent."""
        channels = self.scenario.channels
        now = self.sample
        count = len(self.controllers)
        links, times = (self.exchange if self.running else channels).transits(now)
        weights = channels.weights(now)[links].tolist()
        for link, time, weight in zip(links.tolist(), times.tolist(), weights, strict=True):
            j, i = self.links[link]
            if outbox[j] is not None:
                message = Message("leader" if j == count else j, _copied(outbox[j]), now, weight)
                self.on_the_way[now + time].append((i, message))
        self.sent += channels.speaking(now) & [value is not None for value in outbox[:count]]
        inboxes: list[list[Message]] = [[] for _ in range(count)]
        for i, message in self.on_the_way.pop(now, ()):
            inboxes[i].append(message)
        return inboxes


def _copied(value: Any) -> Any:
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.copy()
    return copy.deepcopy(value)
