"""The options that both response functions take, read into a scenario, and its run."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.reading import read_sensor_sizes
from control_rcorp.model import timebase
from control_rcorp.model.graph import Graph, require_order, topology_of
from control_rcorp.model.links import reception_of
from control_rcorp.model.plant import Plant
from control_rcorp.model.topology import Topology
from control_rcorp.network.problem import Problem
from control_rcorp.runtime.channel_model import ChannelModel
from control_rcorp.runtime.nonlinear import IN_CHANGES, read_true_plants
from control_rcorp.runtime.plants import Signals
from control_rcorp.runtime.scenario import Load, Reference, Scenario, read_input_delay, read_noise
from control_rcorp.runtime.simulation import Simulator
from control_rcorp.runtime.stepping import ObjectSimulator
from control_rcorp.support import arguments
from control_rcorp.support.types import Advance, Array

MOST_VALUES = 500_000_000  # 4 GB of results
MOST_STATE_VALUES = 20_000_000  # past these, a response does not keep the plants' states
MOST_SAMPLES = 20_000_000
MOST_STEPS = 2_000_000  # of the running controllers, which take ten times as long
BLOCK_VALUES = 500_000  # states held at a time
NOISES = ("noise", "value_noise", "range_noise", "sensor_noise")  # in the order of their draws


class Options(NamedTuple):
    """As the user gave them. `regulation_response` describes each."""

    initial_state: Any = None
    agents: Any = None
    max_step: Any = None
    reference: Any = None
    noise: Any = None
    value_noise: Any = None
    sensor_noise: Any = None
    range_noise: Any = None
    quantization: Any = None
    load: Any = None
    input_delay: Any = None
    links: Any = None
    outages: Any = None
    graphs: Any = None
    seed: Any = None
    progress: Any = True


class Run(NamedTuple):
    """Signals with a column for each time point."""

    outputs: Array
    inputs: Array
    gaps: Array  # the errors, where they are not y less the reference
    states: Array  # of the plants, unless they are too many
    final_state: Array


class Experiment(NamedTuple):
    """What is simulated, and when it is looked at."""

    problem: Problem
    times: Array
    samples: Array
    scenario: Scenario
    plants: Sequence[Plant]  # the true ones

    @classmethod
    def read(
        cls, interconnection: Interconnection, timepts: Any, options: Options, message: Array
    ) -> "Experiment":
        """Validate the options. `message` is what the leader sends, as a matrix on v."""
        problem = interconnection.problem
        reference = options.reference
        steps = options.quantization
        signals = 3 * len(problem) * problem.p + interconnection.controls.sum()
        times, samples, recorded = _times(timepts, problem.dt, signals, reference is not None)
        seeds = arguments.seed_sequence(options.seed).spawn(2)
        for_noise, for_links = map(np.random.default_rng, seeds)
        links = problem.reception
        graphs = _read_graphs(problem, options.graphs)
        if jitter := options.links is not None:
            links = reception_of(options.links, problem.lookup, problem.dt)
        plants, nonlinear = read_true_plants(problem, options.agents, options.max_step)
        scenario = Scenario(
            ChannelModel(problem, links, for_links, options.outages, jitter, graphs),
            None if reference is None else Reference.read(problem, reference, recorded, message),
            read_noise(interconnection, **{name: getattr(options, name) for name in NOISES}),
            for_noise,
            read_input_delay(problem, options.input_delay),
            nonlinear,
            None if options.load is None else Load.read(problem, options.load, recorded),
            None if steps is None else read_sensor_sizes(interconnection, steps, "quantization"),
        )
        return cls(problem, times, samples, scenario, plants)

    @property
    def length(self) -> int:
        """The samples that are simulated."""
        return int(self.samples[-1] - self.samples[0] + 1)

    @property
    def kept_states(self) -> int:
        """How many of the plants' states the response keeps: all, or none."""
        order = sum(len(plant.A) for plant in self.problem.plants)
        return order if order * len(self.samples) <= MOST_STATE_VALUES else 0

    def references(self) -> Array:
        """Return each agent's, by output and time."""
        v = self.problem.leader.at_samples(self.samples)
        references = np.stack([agent.F for agent in self.problem.agents]) @ v
        if self.scenario.reference is not None:
            shift = self.scenario.reference.shift(self.samples, v)
            references += shift[:: len(shift) // self.problem.p]
        return np.asarray(references)

    def blocks(self, width: int) -> Iterator[tuple[Array, slice, Array]]:
        """Yield runs of successive samples, the place of the wanted ones, and their rows there.

        The last sample is a run of its own, so that the final state can be taken before it.
        """
        samples = self.samples
        length = max(8, BLOCK_VALUES // (width + 8))
        first, last = samples[[0, -1]]
        for start, end in pairwise([*range(first, last, length), last, last + 1]):
            wanted = slice(*np.searchsorted(samples, [start, end]))
            yield np.arange(start, end), wanted, samples[wanted] - start

    def stepped(
        self, simulator: Simulator | ObjectSimulator, state: Array, advance: Advance
    ) -> Run:
        """Run every agent's controller."""
        if self.length > MOST_STEPS + 1:
            raise SizeError(
                f"With limits, noise, loss or a reference a response may take {MOST_STEPS:,} "
                f"samples, not {self.length - 1:,}. Take a shorter time, and continue from "
                "final_state."
            )
        simulator.restart(state, int(self.samples[0]))
        interconnection = simulator.interconnection
        count = len(self.problem) * self.problem.p
        gaps = count * len(interconnection.further_errors)
        sizes = count, interconnection.controls.sum(), gaps, self.kept_states
        kept = Signals(*(np.empty((size, len(self.samples))) for size in sizes))
        for steps, wanted, rows in self.blocks(len(state)):
            if steps[0] == self.samples[-1]:
                state = simulator.state()
            for signal, values in zip(kept, simulator.run(len(steps)), strict=True):
                signal[:, wanted] = values[rows, : len(signal)].T
            advance(len(steps))
        kept.errors[:] += self.references().reshape(kept.errors.shape)
        return Run(*kept, state)

    def notes(self, run: Run) -> list[str]:
        """Say so if a nonlinear plant ran away."""
        if not self.scenario.nonlinear:
            return []
        lost = self.times[np.isnan(run.outputs).any(axis=0)]
        ran_away = "A nonlinear plant ran away or gave NaN, so all is NaN from time"
        return [f"{ran_away} {time:g}. {IN_CHANGES}" for time in lost[:1]]


def _read_graphs(problem: Problem, given: object) -> list[tuple[float, Topology]]:
    """Return each graph of a schedule, with its first sample."""
    form = "graphs must be a list of (time, Graph), with increasing times"
    if given is None:
        return []
    if not isinstance(given, Iterable) or isinstance(given, str):
        raise ModelError(f"{form}.")
    problem.law.require_switching()
    schedule = []
    last = -np.inf
    for k, entry in enumerate(given):
        if not (
            isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[1], Graph)
        ):
            raise ModelError(f"{form}, but entry {k} is {entry!r:.60}.")
        time = arguments.number(entry[0], f"The time of graphs[{k}]")
        if not time > last:
            raise ModelError(f"{form}, but entry {k} is at {time:g}, after one at {last:g}.")
        graph = entry[1]
        if len(graph) != len(problem):
            raise ModelError(f"graphs[{k}] has {len(graph)} agents. Give all {len(problem)}.")
        require_order(graph, problem.lookup.names)
        schedule.append(
            (float(timebase.whole_samples(last := time, problem.dt)), topology_of(graph))
        )
    return schedule


def _times(
    timepts: Any, dt: timebase.Timebase, signals: int, is_recording: bool
) -> tuple[Array, Array, Array]:
    """Return the times of the response, their samples, and the given times in samples."""
    times = arguments.vector(timepts, "timepts")
    period = timebase.period_of(dt)
    if len(times) == 1 and np.ndim(timepts) != 1:
        if arguments.number(timepts, "timepts") < period * (1 - 1e-6):
            raise ModelError(
                f"timepts is {times[0]:g}. As one number it is the final time, in the unit of dt, "
                f"and must be at least one sample ({period:g})."
            )
        count = np.floor(times[0] / period + 1e-6) + 1
        _require_size(count, count * signals)
        samples = np.arange(int(count))
        return samples * period, samples, samples
    dt = 1.0 if timebase.is_open(dt) and (times == np.round(times)).all() else dt
    precision = np.float32 if getattr(timepts, "dtype", None) == np.float32 else float
    given = (timebase.in_samples if is_recording else timebase.sample_numbers)(times, dt, precision)
    _require_size(given[-1] - given[0], len(times) * signals)
    if not (given % 1).any():
        return times, given.astype(np.int64), given.astype(np.int64)
    first = np.ceil(given[0])
    if first > (last := np.floor(given[-1])):
        raise ModelError(f"timepts span no sample of dt={period:g}. Check their unit against dt.")
    samples = np.unique(np.round(given).clip(first, last)).astype(np.int64)
    return samples * (times[-1] / given[-1]), samples, given


def _require_size(steps: float, values: float) -> None:
    if steps > MOST_SAMPLES or values > MOST_VALUES:
        raise SizeError(
            f"The response would take {steps:.3g} samples and hold {values:.3g} values; the limits "
            f"are {MOST_SAMPLES:.0e} and {MOST_VALUES:.0e}. Give a shorter or coarser array of "
            "timepts, and continue from final_state."
        )
