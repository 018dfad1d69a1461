"""What a simulation's plants meet beside their controllers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.timebase import period_of, whole_samples
from control_rcorp.network.problem import Problem
from control_rcorp.runtime.freshest import all_derivatives
from control_rcorp.runtime.nonlinear import NonlinearPlant
from control_rcorp.runtime.traffic import Traffic
from control_rcorp.support import arguments
from control_rcorp.support.types import Array

MOST_INPUT_DELAY = 2000  # samples


class Reference(NamedTuple):
    """A recorded message of the leader, which takes the place of the exosystem's."""

    samples: Array
    values: Array
    from_v: Array  # gives the exosystem's own

    @classmethod
    def read(cls, problem: Problem, given: object, samples: Array) -> "Reference":
        """Validate a signal at these samples, or at every sample between their ends."""
        values = np.atleast_2d(arguments.real_array(given, "reference"))
        every, predictor = samples[-1] - samples[0] + 1, problem.predictor
        if (
            values.ndim > 3
            or len(values) not in (1, problem.p)
            or values.shape[-1] not in (len(samples), every)
        ):
            raise ModelError(
                f"reference has shape {values.shape}, but it needs ({problem.p}, {len(samples)}): "
                "a row for each output, and a column for each time point. Any time derivatives go "
                "along an axis between the two."
            )
        if values.shape[-1] == every:
            samples = np.arange(samples[0], samples[-1] + 1)
        values = values.repeat(problem.p // len(values), axis=0)
        from_v = predictor.from_v if predictor else problem.common_reference()
        q = len(from_v) // problem.p
        if values.ndim == 2:
            values = _with_derivatives(values, samples, problem, from_v)
        values = all_derivatives(values, q, problem.law.follows, "reference")
        return cls(samples, values.reshape(-1, len(samples)), from_v)

    def shift(self, samples: Array, v: Array) -> Array:
        """Return how far it lies from the exosystem's message. Straight lines fill its gaps."""
        recorded = [np.interp(samples, self.samples, row) for row in self.values]
        return np.array(recorded) - self.from_v @ v


def _with_derivatives(values: Array, samples: Array, problem: Problem, from_v: Array) -> Array:
    """Add the derivatives: those of the exosystem, and central differences of the rest."""
    if len(from_v) == problem.p:
        return values[:, None]
    own = (from_v @ problem.leader.at_samples(samples)).reshape(problem.p, -1, len(samples))
    period = period_of(problem.dt if problem.following else problem.leader.dt)
    rests, times = [values - own[:, 0]], samples * period
    for _ in range(1, own.shape[1]):
        rests.append(np.gradient(rests[-1], times, axis=1) if len(times) > 1 else 0 * values)
    return own + np.stack(rests, axis=1)


class Scenario(NamedTuple):
    """The true links, and what else differs from the model."""

    traffic: Traffic
    reference: Reference | None = None
    noise: Array | None = None  # for each agent and measurement
    rng: np.random.Generator | None = None  # of the noise
    input_delay: int = 0
    range_noise: float = 0
    value_noise: Array | None = None  # for each agent and output
    nonlinear: Sequence[NonlinearPlant] = ()

    @property
    def is_linear_loop(self) -> bool:
        """Whether the closed loop's matrices describe it, as long as no limit is touched."""
        return (
            self.traffic.is_perfect
            and self.noise is None
            and self.value_noise is None
            and not (self.reference or self.input_delay or self.range_noise or self.nonlinear)
        )


def read_noise(loop: ClosedLoop, noise: object, name: str = "noise") -> Array | None:
    """Return the standard deviation on each measurement or value, or None if all are zero."""
    if noise is None:
        return None
    levels, problem = [], loop.problem
    for i, given in enumerate(problem.lookup.per_agent(noise, name)):
        count = loop.observers[i].L.shape[1] if loop.observers else len(problem.plants[i].A)
        count, kind = (count, "measurements") if name == "noise" else (problem.p, "outputs")
        level = arguments.vector(0 if given is None else given, f"{name} of agent {i}")
        if len(level) not in (1, count) or (level < 0).any():
            raise ModelError(
                f"{name} of agent {i} must be a standard deviation from 0 up: one number, or one "
                f"for each of its {kind} ({count}). To give each agent its own, use a mapping."
            )
        levels.append(np.broadcast_to(level, count))
    return np.concatenate(levels) if any(level.any() for level in levels) else None


def read_range_noise(problem: Problem, range_noise: object) -> float:
    """Return the standard deviation on each reading of a range sensor."""
    if range_noise is not None and not (problem.following and problem.following.senses):
        raise ModelError(
            "These agents have no range sensor. Leave range_noise out, or give the network "
            "law=Following(time_gap, range_noise=...)."
        )
    if (level := 0 if range_noise is None else arguments.number(range_noise, "range_noise")) < 0:
        raise ModelError(f"range_noise is {level:g}. Give a standard deviation from 0 up.")
    return level


def read_input_delay(problem: Problem, input_delay: object) -> int:
    """Return the delay in samples, rounded up."""
    delay = 0 if input_delay is None else arguments.number(input_delay, "input_delay")
    if delay < 0:
        raise ModelError(f"input_delay is {delay:g}. Give a time from 0 up, in the unit of dt.")
    if (samples := whole_samples(delay, problem.dt)) > MOST_INPUT_DELAY:
        raise SizeError(
            f"input_delay is {samples:.4g} samples, and the limit is {MOST_INPUT_DELAY:,}. Check "
            "its unit against dt."
        )
    return int(samples)
