"""The step response, or response from rest with the leader from v0, and its figures."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from control_rcorp.claims.free_response import WIDTH, FreeResponse, Signals
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.numerics.stacks import radius
from control_rcorp.support.types import Array

BAND = 0.02  # of an output's largest error
BARELY = 1e-3  # an output without a reference, and with this share of the errors, is not judged
SOFT_BAND = 0.8  # of the band; `StepInfo.soft_samples` counts errors from here up in part
ACCURACY, ROUGH_ACCURACY = 1e-4, 3e-3  # of the peaks and the overshoot, against time
HOPELESS = 30  # work that is unlikely to change a figure gets this many times less

Tolerance = tuple[float, ...] | None  # a band for each output, or one for all, in place of BAND


class StepInfo(NamedTuple):
    """Figures of a response."""

    samples: float  # until it has settled; infinite if it diverges, and NaN if it is too long
    soft_samples: float  # a little more, but continuous in the gains
    overshoot: float
    sync_error: float  # the largest difference between two agents' errors
    input_extremes: Array  # the largest u and the largest -u of each control, as two rows
    steady_extremes: Array  # the same once the errors have gone
    largest_errors: Array  # for each output
    is_step: bool
    inputs_grow: bool  # without bound, so that their peaks count only until it has settled
    horizon: float = np.inf  # the samples that the figures cover
    clipped_for: int = 0  # the samples for which it could be followed, if it meets its limits
    run_samples: tuple[float, ...] = ()  # under loss, those in which each run settles

    @classmethod
    def unsettled(cls, loop: ClosedLoop, value: float) -> "StepInfo":
        """Return the figures of a response that diverges (infinity) or is too long (NaN)."""
        peaks = np.full((2, loop.interconnection.controls.sum()), value)
        errors = np.full(loop.problem.p, value)
        return cls(value, value, value, value, peaks, peaks, errors, False, False)

    @property
    def peak_inputs(self) -> Array:
        """The largest size of each control."""
        return np.asarray(self.input_extremes.max(axis=0))


def judged_outputs(largest: Array, commanded: Array) -> Array:
    """Tell which outputs count, given their largest errors."""
    floor = BARELY * largest.max(axis=-1, keepdims=True)
    return np.asarray(largest > np.where(commanded, 0, floor))


def settling_band(largest: Array, commanded: Array, tolerance: Tolerance) -> Array:
    """Return the band in which each output's errors must end. It is infinite if none applies."""
    if tolerance is not None:
        return np.broadcast_to(tolerance, largest.shape)
    return np.where(judged_outputs(largest, commanded), BAND * largest, np.inf)


def extremes(signals: Array) -> Array:
    """Return the largest value and the largest negative of each row, both from 0 up."""
    return np.array([signals.max(axis=-1, initial=0), -signals.min(axis=-1, initial=0)])


def step_info(
    response: FreeResponse, tolerance: Tolerance, give_up: float, whole_step: Array | float
) -> StepInfo:
    """Return the figures of the linear loop, or NaN if it is outside the band after `give_up`."""
    loop = response.loop
    if not loop.interconnection.dense and give_up == np.inf:
        slowest = max(radius(node["state+", "state"]).max() for node in loop.nodes)
        if (1 - slowest) * response.longest < 1:  # it settles only if that pole is barely excited
            give_up = response.informed + response.longest / HOPELESS
    return figures(response, response.signals, tolerance, give_up, whole_step=whole_step)


def figures(
    response: FreeResponse,
    signals: Callable[[], Signals],
    tolerance: Tolerance,
    give_up: float = np.inf,
    sides: Array | float = np.inf,
    may_end: bool = False,
    whole_step: Array | float = 0,
) -> StepInfo:
    """Follow the signals until a bound on the rest shows that no figure can change.

    Where that takes too long, the peaks and the overshoot are given as their bounds. The bound is
    that of the linear `response`, so it counts only if it keeps u and -u within their `sides`.
    Signals that `may_end` before there is a bound are judged as they were seen.
    """
    record = _Record(response, tolerance, whole_step)
    check = WIDTH / 8
    enough = np.inf
    found = None
    for now, *values in signals():
        record.take(now, *values)
        if not record.largest.max() < 1e100:
            return StepInfo.unsettled(response.loop, np.inf)
        if (last := now[-1]) < check:
            continue
        check = 1.2 * last if last >= give_up else min(1.2 * last, give_up)
        if np.isnan((seen := record.so_far()).samples):
            if last >= give_up:
                break
        elif bounded := record.for_all_time(seen, sides):
            found, exact = bounded
            enough = min(enough, max(3 * last, response.longest / HOPELESS))
            if exact or last >= enough:
                break
    else:
        found = found or (record.as_seen() if may_end else None)
    if found is None:
        return StepInfo.unsettled(response.loop, np.nan)
    if response.inputs_grow:
        peaks = _input_extremes_until(signals(), found.samples)
        return found._replace(input_extremes=peaks, steady_extremes=peaks)
    return found


def overshoot_sides(first: Array, error_extremes: Array, is_step: bool) -> tuple[Array, Array]:
    """Return the sign of each error before it swings past zero, and each output's step.

    A step overshoots against its first error. Any other signal does against its largest.
    """
    highest, lowest = error_extremes
    side = first if is_step else np.where(highest > lowest, highest, -lowest)
    moves = np.abs(side) > 1e-9 * error_extremes.max(axis=(0, -2))[..., None, :]
    return np.sign(side) * moves, np.maximum(np.abs(side).max(axis=-2), 1e-300)


def overshoot_of(
    first: Array, error_extremes: Array, is_step: bool, judged: Array, least_step: Array | float = 0
) -> float:
    """Return the largest overshoot, as a share of its step. Errors are by agent and output."""
    sides, steps = overshoot_sides(first, error_extremes, is_step)
    beyond = np.where(sides > 0, error_extremes[1], error_extremes[0]) * np.abs(sides)
    return float((beyond.max(axis=-2) / np.maximum(steps, least_step))[judged].max(initial=0))


class _Record:
    """What a response has shown so far."""

    def __init__(
        self, response: FreeResponse, tolerance: Tolerance, whole_step: Array | float
    ) -> None:
        interconnection = response.loop.interconnection
        problem = response.loop.problem
        self.response = response
        self.tolerance = tolerance
        self.whole_step = whole_step
        self.spectrum = interconnection.spectrum
        self.is_step = interconnection.is_step
        self.commanded = interconnection.commanded
        self.first = np.zeros((len(problem), problem.p))
        self.error_extremes = np.zeros((2, *self.first.shape))
        low, high = self.spectrum.lasting_range(response.steady)
        self.steady = np.array([high, -low])
        self.input_extremes = np.zeros(self.steady.shape)
        self.sync_error = 0.0
        self.state = response.start
        self.sizes = np.abs(response.start)
        self.final_share = SOFT_BAND if response.rough else 1  # of the band
        self.times: list[Array] = []
        self.curves: list[Array] = []

    def take(self, now: Array, errors: Array, inputs: Array, state: Array) -> None:
        errors = errors.reshape(*self.first.shape, -1)
        if now[0] == 0:
            self.first = errors[..., 0]
        self.error_extremes = np.maximum(self.error_extremes, extremes(errors))
        self.input_extremes = np.maximum(self.input_extremes, extremes(inputs))
        self.largest = np.maximum(self.error_extremes.max(axis=(0, 1)), self.whole_step)
        highest = errors.max(axis=0)
        lowest = errors.min(axis=0)
        self.sync_error = max(self.sync_error, float((highest - lowest).max()))
        self.state, self.sizes = state, np.fmax(self.sizes, np.abs(state))
        self.times.append(now)
        self.curves.append(np.maximum(highest, -lowest))

    def for_all_time(self, seen: StepInfo, sides: Array | float) -> tuple[StepInfo, bool] | None:
        """Return the figures and whether they are exact, if no error can leave the band again."""
        response = self.response
        largest = self.largest
        accuracy = ROUGH_ACCURACY if response.rough else ACCURACY
        errors, swing = np.split(response.tail(self.state, self.sizes), [self.first.size])
        errors = errors.reshape(self.first.shape).max(axis=0)
        swing = swing + self.spectrum.decaying_size(response.steady, self.times[0][-1])
        band = self.final_share * settling_band(largest, self.commanded, self.tolerance)
        if not (errors <= np.where(band < np.inf, band, BARELY * largest.max())).all():
            return None
        reach = self.steady + swing
        peaks = np.maximum(self.input_extremes, self.steady)
        if response.inputs_grow:
            reach = peaks
        elif (reach > sides + accuracy * seen.peak_inputs).any():
            return None
        open_peaks = reach > peaks + accuracy * peaks.max(axis=0)
        found = seen._replace(input_extremes=np.where(open_peaks, reach, peaks))
        exact = not open_peaks.any()
        if response.rough:  # a search cares only for swings that are far outside the band
            return found, exact
        steps = overshoot_sides(self.first, self.error_extremes, self.is_step)[1]
        overshoot = float((errors / steps)[judged_outputs(largest, self.commanded)].max(initial=0))
        if overshoot > max(seen.overshoot, accuracy):
            found = found._replace(overshoot=overshoot)
            exact = False
        sync_error = 2 * float(errors.max()) if len(self.first) > 1 else 0
        if sync_error > max(seen.sync_error, 2 * accuracy * largest.max()):
            found = found._replace(sync_error=sync_error)
            exact = False
        return found, exact

    def as_seen(self) -> StepInfo | None:
        """Return the figures of signals that have ended, if they stayed settled for long enough."""
        found = self.so_far()
        end = self.times[0][-1]
        beat = 0 if self.is_step else self.spectrum.longest_beat
        return found._replace(horizon=end) if end >= 2 * found.samples + beat else None

    def so_far(self) -> StepInfo:
        """Return the figures as they stand, with NaN for the times while outside the band."""
        self.times, self.curves = [np.concatenate(self.times)], [np.hstack(self.curves)]
        judged = judged_outputs(self.largest, self.commanded)
        return StepInfo(
            *self._settling(),
            overshoot=overshoot_of(
                self.first, self.error_extremes, self.is_step, judged, self.whole_step
            ),
            sync_error=self.sync_error,
            input_extremes=self.input_extremes,
            steady_extremes=self.steady,
            largest_errors=self.largest,
            is_step=self.is_step,
            inputs_grow=self.response.inputs_grow,
        )

    def _settling(self) -> tuple[float, float]:
        """Return `samples` and `soft_samples`, or NaN if it ends outside the band."""
        times = self.times[0]
        band = settling_band(self.largest, self.commanded, self.tolerance)
        size = (self.curves[0] / band[:, None]).max(axis=0)
        if size[-1] > self.final_share:
            return np.nan, np.nan
        to_come = np.maximum.accumulate(size[::-1])[::-1]
        share = np.clip((to_come[:-1] - SOFT_BAND) / (1 - SOFT_BAND), 0, 1)
        return float(times[np.argmax(to_come <= 1)]), float(share @ np.diff(times))


def _input_extremes_until(signals: Signals, samples: float) -> Array:
    peaks = np.zeros(1)
    for now, _, inputs, _ in signals:
        peaks = np.maximum(peaks, extremes(inputs[:, now <= samples]))
        if now[-1] >= samples:
            break
    return peaks
