"""One agent's controller, sample by sample."""

from __future__ import annotations  # keeps ArrayLike short in help()

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.errors import ModelError
from control_rcorp.model.topology import LEADER
from control_rcorp.numerics.block import Block
from control_rcorp.runtime.implementation import Implementation
from control_rcorp.runtime.mailbox import MISSING, Receiver
from control_rcorp.support import arguments
from control_rcorp.support.agents import AgentLookup
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array


class RunningController:
    """The controller of one agent, as `Regulator.start` returns it. It is the one mutable object.

    Once a sample, call `control`, send your `message`, call `receive` for each message that has
    come, and then `update`. Your own *value* is your output, less your offset in a formation. The
    leader sends the reference. A call that raises leaves the controller as it was.

    See Also
    --------
    Regulator.start, regulation_response, export_c

    Examples
    --------
    >>> network = rc.Network([rc.agent(0.5, 1, 1)], rc.Graph.chain(1), rc.Exosystem.constant(3))
    >>> controller, x = rc.design(network).start(0), np.zeros(1)
    >>> for _ in range(300):
    ...     u = controller.control(x)
    ...     _ = controller.receive("leader", 3)
    ...     controller.update(x)
    ...     x = 0.5 * x + u
    >>> x.round(6)
    array([3.])
    """

    _implementation: Implementation

    def __init__(
        self,
        implementation: Implementation,
        lookup: AgentLookup,
        i: int,
        measurement: ArrayLike | None,
        control: ArrayLike | None,
        sample: int,
    ) -> None:
        self._implementation = implementation
        self._lookup = lookup
        self._name = lookup.names[i]
        block = implementation.block
        transfer = implementation.transfer
        started = measurement is not None
        self._slots = {sender: slot for slot, sender in enumerate(implementation.heard)}
        first = arguments.integer(sample, "sample", 0)
        self._sizes = block.sizes
        # All signals stand in one vector, with the states first.
        names = [*implementation.kept, *implementation.transient]
        kind = implementation.problem.law.part(Receiver)
        self._receiver = kind(implementation, names, first, started)
        self._places = block.places(names)
        updates = [f"{name}+" for name in block.states]
        self._wanted, self._local, self._message, self._update = (
            block[rows, names] for rows in ("u", "local", implementation.sent, updates)
        )
        limiter = implementation.limiter
        self._limit = None if limiter is None else limiter.connected(block, names)
        priming = implementation.priming(started)
        changes = Block({f"{name}+": priming.get(name, {}) for name in block.states}, block.sizes)
        self._priming = changes[updates, names] if priming else None
        self._signals = np.zeros(self._wanted.shape[1])
        self._controlled = False
        self._held = np.zeros(block.sizes["u"])
        self._waiting = 0
        self._ignored = 0
        if control is not None:
            if measurement is None:
                raise ModelError("To continue a control, start needs the measurement too.")
            self._held = arguments.vector(control, "control", len(self._held))
        if measurement is not None:
            self._held = implementation.within_limits(self._held)
            self._signals = self._with("measurement", measurement)
            for name, X in transfer.on_control.items():
                self._signals[self._places[name]] = X @ self._held
            for name in self._places.keys() & {"last_control", "last_wanted"}:
                self._signals[self._places[name]] = self._held
            self._take_in(self._signals, 0)
            self._waiting = transfer.window * (transfer.window > 1)

    @property
    def sample(self) -> int:
        """The number of the current sample, with which to stamp your own value."""
        return self._receiver.mailbox.sample

    @property
    def ignored(self) -> int:
        """How many messages were malformed, not finite, too old, too far ahead, or repeats."""
        return self._ignored

    @property
    def senders(self) -> tuple[int | str, ...]:
        """Whom this agent hears on any of its graphs: agents by index, and ``"leader"``."""
        return tuple("leader" if j == LEADER else j for j in self._implementation.heard)

    @guarded
    def control(self, measurement: ArrayLike, ahead: ArrayLike | None = None) -> Array:
        """Return the control for this sample, within its limits.

        Parameters
        ----------
        measurement : array_like or "missing"
            The plant's state, or what its observer senses. If you call again in the same sample,
            the last measurement counts. If it is ``"missing"``, an observer runs on its model.
        ahead : array_like or "missing", optional
            What a range sensor reads under `Following`, with a row for each output: the sender's
            value less this agent's own, and the rate of that. Take any standstill distance off.
            If it is ``"missing"``, the agent goes on from the radio and its own motion.

        Returns
        -------
        ndarray

        Raises
        ------
        ModelError
            If a reading is not finite. Call again, and say that it is missing.
        """
        if isinstance(measurement, str) and measurement == MISSING:
            measurement = self.predicted()
        signals = self._with("measurement", measurement)
        self._receiver.read_sensor(signals, ahead)
        if primes := self._priming is not None and not self._waiting:
            signals[: len(self._update)] += self._priming @ signals
        self._receiver.prepare(signals)
        if self._waiting:
            u = self._held.copy()
        elif self._limit is None:
            u = self._wanted.dot(signals)
            _require_finite(u)
        else:
            u = self._limit(signals)
            _require_finite(signals[self._places["saturation_error"]])  # clipping hides an overflow
        self._signals = signals
        self._controlled = True
        self._priming = None if primes else self._priming
        return u

    def predicted(self) -> Array:
        """Return what the agent's observer expects to measure at this sample.

        Where one sensor gives the measurement and the output, this stands in for a missing output.

        Returns
        -------
        ndarray
        """
        if "predicted_measurement" not in (block := self._implementation.block).equations:
            raise ModelError(
                "To go on without a measurement, an agent needs an observer whose sensors have no "
                "feedthrough. Give design the sensors as measured, or call add_observers."
            )
        if self._waiting:  # it has no estimate yet
            return np.array(self._signals[self._places["measurement"]])
        return np.asarray(block["predicted_measurement", list(self._places)] @ self._signals)

    @guarded
    def message(self, output: ArrayLike) -> Array:
        """Return what this agent sends at this sample. It changes nothing.

        Parameters
        ----------
        output : array_like
            The agent's own value at this sample.

        Returns
        -------
        ndarray
            Floats of a fixed number, to pass to the others' `receive` with this agent's `sample`.
            Under the default law they are the value.
        """
        signals = self._with("output", output)
        if self._implementation.message_needs_control and not self._controlled:
            raise ModelError("This message needs the sample's measurement, so call control first.")
        return self._receiver.message(signals, self._message @ signals, bool(self._waiting))

    @guarded
    def receive(self, sender: int | str, value: ArrayLike, sample: int | None = None) -> bool:
        """Take a message. Messages may come in any order.

        Parameters
        ----------
        sender : int or str
            An agent that this one hears, or ``"leader"``.
        value : array_like
            The sender's `message`. The leader's is the reference, and under `Relay` and
            `DistributedObserver` that with its time derivatives, as `Exosystem.derivatives` gives
            them. Under `Following` it is the leader's value
            with one to three derivatives.
        sample : int, optional
            When it was sent, by default now. Numbers that differ by 2³² are the same.

        Returns
        -------
        bool
            False if the message was ignored; see `ignored`.

        Raises
        ------
        ModelError
            If this agent does not hear the sender, or the value has the wrong length. Under `Relay`
            and `Following` only the leader's can have that fault; an agent's is ignored.
        """
        place = self._place_of(sender)
        kept = self._receiver.receive(place, value, sample)
        self._ignored += not kept
        return kept

    def restarted(self, sender: int | str) -> None:
        """Say that a sender has begun a new count, under `Relay` or `Following`.

        By default, a stamp that lateness can explain is taken for late. After this call the
        sender's count is matched to this agent's, from its next 17 messages or so.

        Parameters
        ----------
        sender : int or str
            An agent that this one hears, or ``"leader"``.
        """
        self._receiver.restarted(self._place_of(sender))

    def _place_of(self, sender: int | str) -> int:
        of_leader = isinstance(sender, str) and sender == "leader"
        place = self._slots.get(LEADER if of_leader else self._lookup.index(sender, "sender"))
        if place is None:
            raise ModelError(
                f"{self._name!r:.60} does not hear {sender!r:.60}. Pass on only the messages of "
                f"its .senders: {str(self.senders)[:100]}."
            )
        return place

    @guarded
    def update(self, output: ArrayLike, applied: ArrayLike | None = None) -> None:
        """End the sample: compare the values that are due, and advance the controller.

        Parameters
        ----------
        output : array_like
            The agent's own value at this sample.
        applied : array_like, optional
            The control that the plant really got, if a safety filter, a slew limiter or an operator
            changed it. The anti-windup and the observer use it, so the controller takes over again
            without windup. It needs `add_limits`, with limits that may be infinite.

        Raises
        ------
        ModelError
            If it is not finite, or if `control` has not run in this sample.
        """
        signals = self._with("output", output)
        if not self._controlled:
            raise ModelError("update ends a sample, so call control with a measurement first.")
        if applied is not None:
            self._take_applied(signals, applied)
        local = self._local.dot(signals)
        if not self._waiting:
            signals[self._places["error"]] = self._receiver.error(signals, local)
            signals[: len(self._update)] = self._update.dot(signals)
        elif k := self._implementation.transfer.window - self._waiting:
            self._take_in(signals, k)  # the start has taken in the first measurement
        _require_finite(signals)
        self._signals = signals
        self._controlled = False
        self._receiver.advance(signals, local, bool(self._waiting))
        self._waiting = max(self._waiting - 1, 0)

    def _take_applied(self, signals: Array, applied: ArrayLike) -> None:
        if self._limit is None:
            raise ModelError(
                "applied needs the anti-windup, and this regulator has no limits. Start the "
                "controller from add_limits(regulator, upper), where upper may be np.inf."
            )
        control = arguments.vector(applied, "applied", len(self._held))
        if not self._waiting:
            signals[self._places["limited"]] = control
            signals[self._places["saturation_error"]] = control - self._wanted.dot(signals)

    def _with(self, name: str, value: ArrayLike) -> Array:
        """Return a copy of the signals with one of the user's."""
        signals = self._signals.copy()
        signals[self._places[name]] = arguments.vector(value, name, self._sizes[name])
        return signals

    def _take_in(self, signals: Array, k: int) -> None:
        """Add what measurement k of a start contributes to the states."""
        for name, X in self._implementation.transfer.on_measurements.items():
            signals[self._places[name]] += X[k] @ signals[self._places["measurement"]]

    def __repr__(self) -> str:
        return (
            f"RunningController: {self._name!a}, at sample {self.sample}, with {self.ignored} "
            "ignored messages"
        )


def _require_finite(signals: Array) -> None:
    if np.count_nonzero(np.isfinite(signals)) < len(signals):
        raise ModelError(
            "The controller would overflow: the plant has been lost, or a value is far off. Start "
            "it again from a measurement."
        )


def implementation_of(controller: RunningController) -> Implementation:
    """Return what a user's controller runs."""
    return controller._implementation
