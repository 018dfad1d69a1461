"""The step response where the loop is not linear: with saturation, a slow radio or packet loss."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from control_rcorp.claims.free_response import FreeResponse, Signals, most_samples
from control_rcorp.claims.step_response import (
    ACCURACY,
    StepInfo,
    Tolerance,
    extremes,
    figures,
    judged_outputs,
    overshoot_of,
    settling_band,
)
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.topology import Topology
from control_rcorp.network.limits import Limits
from control_rcorp.runtime.channel_model import ChannelModel
from control_rcorp.runtime.limiter import Limiter
from control_rcorp.runtime.scenario import Scenario
from control_rcorp.runtime.simulation import Simulator
from control_rcorp.support.types import Array

MOST_RUNS, MOST_STATES = 101, 2000  # of all runs together: a sure median against time
MOST_STEPS, MOST_LOSSY_STEPS = 200_000, 60_000  # which take some ten seconds
WIDTH = 64  # samples at a time
PATIENCE = 50  # a saturated response is followed this many times as long as the linear one


def sides_of(limits: Limits) -> Array:
    """Return the most of u and of -u for each control, as two rows."""
    return np.array([np.concatenate(limits.upper), -np.concatenate(limits.lower)]) + 0.0


def _blocks(
    loop: ClosedLoop, simulator: Simulator, initial_state: Array | None, steps: int, runs: int = 1
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield sample numbers, and the errors and the controls there, of so many runs of a loop."""
    if initial_state is not None:
        simulator.restart(simulator.interconnection.initial_state(np.tile(initial_state, runs)))
    while simulator.sample < steps:
        now = simulator.sample + np.arange(WIDTH)
        errors, inputs, *_ = simulator.run(WIDTH)
        lag = loop.lag @ loop.problem.leader.at_samples(now)
        yield now, errors.T - np.tile(lag, (runs, 1)), inputs.T


def lossless_response(
    loop: ClosedLoop,
    limiter: Limiter | None,
    linear: StepInfo,
    initial_state: Array | None,
    tolerance: Tolerance,
) -> StepInfo:
    """Measure a `linear` response again, within any limits and with the radio's period."""
    interconnection = loop.interconnection
    sides = sides_of(limiter.limits) if limiter else np.inf
    patience = PATIENCE if limiter else PATIENCE / 10  # a slow radio changes far less
    longest = patience * (linear.samples + WIDTH) + interconnection.spectrum.longest_beat
    longest = int(min(longest, most_samples(interconnection) / 10, MOST_STEPS))
    peaks = 0 * linear.input_extremes
    response = FreeResponse(loop, initial_state=initial_state)

    def signals() -> Signals:
        channels = ChannelModel.declared(loop.problem, np.random.default_rng(0), lossy=False)
        simulator = Simulator(loop, limiter, Scenario(channels))
        most = np.zeros(1)
        for now, errors, inputs in _blocks(loop, simulator, initial_state, longest):
            np.fmax(peaks, extremes(inputs), out=peaks)
            is_linear = simulator.sample >= response.informed and not loop.problem.skips_values
            if limiter:  # only once the anti-windup rests is the loop the linear one again
                recovery = np.abs(simulator.signals[simulator.places["recovery"]])
                most = np.fmax(most, recovery)
                is_linear &= bool((recovery <= ACCURACY**2 * most).all())
            state = simulator.signals[simulator.places["state"]]
            if interconnection.wiring.is_lasting:
                state = np.append(state, simulator.exchange.protocol_state(simulator.sample))
            state = response.state(state, simulator.sample) * (1 if is_linear else np.nan)
            yield now, errors, inputs, state

    found = figures(response, signals, tolerance, sides=sides, may_end=True)
    if np.isfinite(found.samples):
        peaks = found.input_extremes
    return found._replace(input_extremes=np.minimum(peaks, np.abs(sides)), clipped_for=longest)


def lossy_response(
    loop: ClosedLoop,
    limiter: Limiter | None,
    lossless: StepInfo,
    initial_state: Array | None,
    tolerance: Tolerance,
) -> StepInfo:
    """Return the figures of many runs that lose messages, or NaN if they are too long.

    The settling time is that of the median run, and each other figure is the worst of any. The
    runs go on for twice as long as the median one takes. They are seeded, so the same regulator
    always gets the same figures.
    """
    problem = loop.problem
    too_long = StepInfo.unsettled(loop, np.nan)
    runs = int(np.clip(MOST_STATES // loop.interconnection.orders.sum(), 1, MOST_RUNS))
    if not 2 * lossless.samples <= MOST_LOSSY_STEPS:
        return too_long
    simulator = _side_by_side(loop, limiter, runs)
    commanded = loop.interconnection.commanded
    error_extremes = np.zeros(1)
    input_extremes = np.zeros(1)
    sync_error = 0.0
    samples = np.zeros(runs)
    for now, errors, inputs in _blocks(loop, simulator, initial_state, MOST_LOSSY_STEPS, runs):
        errors = errors.reshape(runs, -1, problem.p, WIDTH)
        if now[0] == 0:
            first = errors[..., 0]
        error_extremes = np.fmax(error_extremes, extremes(errors))
        sync_error = max(sync_error, float(np.ptp(errors, axis=1).max()))
        counted = now <= lossless.samples if lossless.inputs_grow else slice(None)
        peaks = extremes(inputs[:, counted]).reshape(2, runs, -1).max(axis=1)
        input_extremes = np.fmax(input_extremes, peaks)
        # An error that is the largest so far is outside the band, so earlier ones do not matter.
        largest = error_extremes.max(axis=(0, 2))
        band = settling_band(largest, commanded, tolerance)
        outside = ~(np.abs(errors).max(axis=1) <= band[..., None]).all(axis=1)
        after = simulator.sample - np.argmax(outside[:, ::-1], axis=1)
        samples = np.where(outside.any(axis=1), after, samples)
        if simulator.sample >= 2 * max(np.median(samples), lossless.samples):
            samples = np.where(samples < 0.9 * simulator.sample, samples, np.inf)
            median = float(np.quantile(samples, 0.5, method="higher"))
            judged = judged_outputs(largest, commanded)
            return lossless._replace(
                samples=median,
                soft_samples=median,
                overshoot=overshoot_of(first, error_extremes, lossless.is_step, judged),
                sync_error=sync_error,
                input_extremes=input_extremes,
                run_samples=tuple(samples.tolist()),
            )
    return too_long


def _side_by_side(loop: ClosedLoop, limiter: Limiter | None, runs: int) -> Simulator:
    """Return a simulator of so many copies of the network, behind one leader."""
    problem = loop.problem
    graph = loop.problem.topology.graph
    weights = sp.csr_array(sp.block_diag([graph.weights] * runs))
    copies = problem.changed(
        problem.agents * runs,
        topology=problem.law.topology(Topology(weights, np.tile(graph.pinning, runs))),
        others=(),
        graph_numbers=(0,),
        reception=problem.reception.repeated(runs),
        interaction=problem.interaction and problem.interaction.repeated(runs),
    )
    many = ClosedLoop.of(copies, loop.gains * runs, loop.observers and loop.observers * runs)
    limiter = limiter and Limiter.of_network(many, limiter.limits.repeated(runs))
    return Simulator(
        many, limiter, Scenario(ChannelModel.declared(copies, np.random.default_rng(0)))
    )
