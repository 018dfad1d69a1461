"""What a simulation's plants meet beside their controllers."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import perm

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.reading import read_sensor_sizes
from control_rcorp.model.timebase import period_of, whole_samples
from control_rcorp.network.problem import Problem
from control_rcorp.runtime.channel_model import ChannelModel
from control_rcorp.runtime.nonlinear import NonlinearPlant
from control_rcorp.support import arguments
from control_rcorp.support.types import Array

MOST_INPUT_DELAY = 2000  # samples
MOST_DERIVATIVES = 5  # that fill a gap; a polynomial of higher degree would lose its digits


class Reference(NamedTuple):
    """A recorded message of the leader, which takes the place of the exosystem's."""

    samples: Array  # of the recording; they need not be whole
    values: Array  # by output, derivative and time
    given: int  # how many of those derivatives were recorded
    period: float
    from_v: Array  # gives the exosystem's message

    @classmethod
    def read(cls, problem: Problem, given: object, samples: Array, from_v: Array) -> "Reference":
        """Validate a signal at these samples, or at every sample between their ends."""
        values = arguments.real_array(given, "reference")
        values = np.atleast_2d(values if values.ndim else np.full(len(samples), values))
        if (
            values.ndim > 3
            or len(values) not in (1, problem.p)
            or values.shape[-1] not in (len(samples), samples[-1] - samples[0] + 1)
        ):
            raise ModelError(
                f"reference has shape {values.shape}, but it needs ({problem.p}, {len(samples)}): "
                "a row for each output, and a column for each time point. Any time derivatives go "
                "along an axis between the two."
            )
        if values.shape[-1] != len(samples):
            samples = samples[0] + np.arange(values.shape[-1])
        values = values.repeat(problem.p // len(values), axis=0)
        count = 1 if values.ndim == 2 else min(values.shape[1], MOST_DERIVATIVES)
        if values.ndim == 2:
            values = _with_derivatives(values, samples, problem, from_v)
        message = problem.law.leader_message(values, len(from_v) // problem.p, "reference")
        filled = np.zeros((problem.p, max(len(from_v) // problem.p, count), len(samples)))
        filled[:, :count] = values[:, :count]
        filled[:, : message.shape[1]] = message
        return cls(samples, filled, count, period_of(problem.dt), from_v)

    def shift(self, samples: Array, v: Array) -> Array:
        """Return how far it lies from the exosystem's message."""
        rows = self.values.reshape(-1, len(self.samples))
        recorded = np.array([np.interp(samples, self.samples, row) for row in rows])
        recorded = recorded.reshape(*self.values.shape[:2], -1)
        between = ~np.isin(samples, self.samples)
        if self.given > 1 and between.any():
            recorded[:, : self.given, between] = self._hermite(samples[between])
        message = recorded[:, : len(self.from_v) // len(recorded)]
        return np.asarray(message.reshape(len(self.from_v), -1) - self.from_v @ v)

    def _hermite(self, samples: Array) -> Array:
        """Return the polynomials that have the recorded derivatives at both ends of each gap."""
        orders = np.arange(self.given)[:, None]
        powers = np.arange(2 * self.given)

        def basis(shares: Array) -> Array:
            """Return the derivatives of each power, by time, derivative and power."""
            return np.asarray(perm(powers, orders) * shares ** np.maximum(powers - orders, 0))

        before = (np.searchsorted(self.samples, samples) - 1).clip(0, len(self.samples) - 2)
        start = self.samples[before]
        length = np.diff(self.samples)[before]
        scales = (length * self.period) ** orders
        first, last = (self.values[:, : self.given, k] * scales for k in (before, before + 1))
        origin = first * (orders == 0)  # taken off, so that a large value costs no digits
        ends = np.concatenate([first - origin, last - origin], axis=1)
        coefficients = np.linalg.solve(np.vstack([basis(np.zeros(1)), basis(np.ones(1))]), ends)
        inside = basis(((samples - start) / length)[:, None, None])
        return np.asarray((np.einsum("tdk,pkt->pdt", inside, coefficients) + origin) / scales)


def _with_derivatives(values: Array, samples: Array, problem: Problem, from_v: Array) -> Array:
    """Add the derivatives: those of the exosystem, and central differences of the rest."""
    if len(from_v) == problem.p:
        return values[:, None]
    near = np.unique(np.r_[np.floor(samples), np.ceil(samples)]).astype(np.int64)
    rows = from_v @ problem.leader.at_samples(near)
    of_leader = np.reshape(
        [np.interp(samples, near, X) for X in rows], (problem.p, -1, len(samples))
    )
    rests = [values - of_leader[:, 0]]
    times = (samples - samples[0]) * period_of(problem.dt)
    for _ in range(1, of_leader.shape[1]):
        rests.append(np.gradient(rests[-1], times, axis=1) if len(times) > 1 else 0 * values)
    return np.asarray(of_leader + np.stack(rests, axis=1))


class Load(NamedTuple):
    """Signals that are added to the controls."""

    samples: Array
    values: Array  # a row for each distinct signal
    rows: Array  # that of each control

    @classmethod
    def read(cls, problem: Problem, given: object, samples: Array) -> "Load":
        """Validate each agent's constants, or its signals at these samples."""
        signals: list[Array] = []
        known: dict[tuple[int, int], Array] = {}  # most agents share one signal
        rows = []
        for i, load in enumerate(problem.lookup.per_agent(given, "load")):
            key = (id(load), problem.agents[i].controls)
            if key not in known:
                values = _load_of(0 if load is None else load, i, key[1], len(samples))
                known[key] = len(signals) + np.arange(len(values))
                signals += list(values)
            rows.append(known[key])
        return cls(samples, np.array(signals), np.concatenate(rows))

    def at(self, samples: Array) -> Array:
        """Return a row for each of these samples. Straight lines fill the gaps of a coarse grid."""
        return np.array([np.interp(samples, self.samples, X) for X in self.values])[self.rows].T


def _load_of(given: object, i: int, controls: int, count: int) -> Array:
    values = arguments.real_array(given, f"load of agent {i}")
    shape = (controls, 1) if values.shape == (controls,) else np.atleast_2d(values).shape
    if len(shape) > 2 or shape[0] not in (1, controls) or shape[1] not in (1, count):
        raise ModelError(
            f"load of agent {i} has shape {values.shape}. Give a constant, one for each control, "
            f"or the shape ({controls}, {count}): a row for each control, and a column for each "
            "time point. To give each agent its own, use a mapping."
        )
    return np.broadcast_to(values.reshape(shape), (controls, count))


class Scenario(NamedTuple):
    """The true links, and what else differs from the model."""

    channels: ChannelModel
    reference: Reference | None = None
    noise: Mapping[str, Array] = {}  # the standard deviation at each entry of some ports
    rng: np.random.Generator | None = None  # of the noise
    input_delay: int = 0
    nonlinear: Sequence[NonlinearPlant] = ()
    load: Load | None = None
    quantization: Array | None = None  # the step of each sensor, or 0 for none

    @property
    def is_plain(self) -> bool:
        """Whether nothing but the links and the limits can make it differ from the linear loop."""
        others = (self.reference, self.noise, self.input_delay, self.nonlinear, self.load)
        return self.quantization is None and not any(others)


def read_noise(interconnection: Interconnection, **options: object) -> dict[str, Array]:
    """Return the standard deviations at each port that has any."""
    levels = {}
    for port, option in options.items():
        if port == "range_noise":
            levels[port] = np.tile(_range_noise(interconnection, option), len(interconnection.F))
        elif option is not None:
            levels[port] = read_sensor_sizes(interconnection, option, port, port)
    return {port: level for port, level in levels.items() if level.any()}


def _range_noise(interconnection: Interconnection, range_noise: object) -> Array:
    """Return the standard deviations on a range sensor's distance and rate."""
    if range_noise is not None and "range_noise" not in interconnection.groups[0].node.sizes:
        raise ModelError(
            "These agents have no range sensor. Leave range_noise out, or give the network "
            "law=Following(time_gap, range_noise=...)."
        )
    levels = arguments.vector(0 if range_noise is None else range_noise, "range_noise")
    if len(levels) not in (1, 2) or levels.min() < 0:
        raise ModelError(
            f"range_noise is {range_noise!r:.60}. Give a standard deviation from 0 up, or one for "
            "the distance and one for its rate."
        )
    return np.broadcast_to(levels, 2)


def read_input_delay(problem: Problem, input_delay: object) -> int:
    """Return the delay in samples, rounded up."""
    delay = 0 if input_delay is None else arguments.number(input_delay, "input_delay")
    if delay < 0:
        raise ModelError(f"input_delay is {delay:g}. Give a time from 0 up, in the unit of dt.")
    samples = whole_samples(delay, problem.dt)
    if samples > MOST_INPUT_DELAY:
        raise SizeError(
            f"input_delay is {samples:.4g} samples, and the limit is {MOST_INPUT_DELAY:,}. Check "
            "its unit against dt."
        )
    return int(samples)
