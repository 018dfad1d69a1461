"""The start-up: everything at rest, the leader from v0, and the figures that describe it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from control_rcorp.claims.motion import WIDTH, Motion, Signals
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.layout import Layout
from control_rcorp.network.limits import Limits
from control_rcorp.numerics.stacks import radius
from control_rcorp.support.types import Array

BAND = 0.02  # of an output's largest error
BARELY = 1e-3  # an output without a reference, and with this share of the errors, is not judged
SOFT_BAND = 0.8  # of the band; `StartUp.soft_samples` counts errors from here up in part
ACCURACY, ROUGH_ACCURACY = 1e-4, 3e-3  # of the peaks and the overshoot, against time
HOPELESS = 30  # work that is unlikely to change a figure gets this many times less


class Envelope(NamedTuple):
    """The largest errors of each output, over the agents."""

    times: Array
    sizes: Array  # by output and time
    steps: Array  # against which the overshoot counts
    beyond: Array  # how far the errors pass zero, to the other side

    def settling(self, largest: Array, judged: Array, band: float) -> tuple[float, float]:
        """Return `samples` and `soft_samples`, or NaN if it ends outside the band."""
        size = (self.sizes[judged] / largest[judged, None]).max(0, initial=0)
        if size[-1] > band:
            return np.nan, np.nan
        to_come = np.maximum.accumulate(size[::-1])[::-1] / BAND
        share = np.clip((to_come[:-1] - SOFT_BAND) / (1 - SOFT_BAND), 0, 1)
        return float(self.times[np.argmax(to_come <= 1)]), float(share @ np.diff(self.times))

    def overshoot(self, judged: Array) -> float:
        """Return the largest overshoot, as a share of its step."""
        return float((self.beyond / self.steps)[judged].max(initial=0))


class StartUp(NamedTuple):
    """Figures of a start-up."""

    samples: float  # until it has settled; infinite if it diverges, and NaN if it is too long
    soft_samples: float  # a little more, but continuous in the gains
    overshoot: float
    peak_inputs: Array
    steady_inputs: Array  # the largest size of each control once the errors have gone
    squared_errors: Array  # for each judged output over time and agents, with its largest as 1
    largest_errors: Array  # for each output
    commanded: Array  # whether each output has a reference that is not zero
    is_step: bool
    inputs_grow: bool  # without bound, so that their peaks count only until it has settled
    horizon: float = np.inf  # the samples that the figures cover
    envelope: Envelope | None = None  # of a rough one; an exact one may be millions of samples long

    @classmethod
    def unsettled(cls, layout: Layout, value: float) -> "StartUp":
        """Return the figures of a start-up that diverges (infinity) or is too long (NaN)."""
        peaks, errors = np.full(layout.controls.sum(), value), np.full(layout.problem.p, value)
        return cls(value, value, value, peaks, peaks, errors, errors, errors > 0, False, False)

    def slower(self, other: "StartUp") -> "StartUp":
        """Return the later settling and the larger controls, with the other figures as they are."""
        return self._replace(
            samples=float(np.maximum(self.samples, other.samples)),
            soft_samples=float(np.maximum(self.soft_samples, other.soft_samples)),
            peak_inputs=np.maximum(self.peak_inputs, other.peak_inputs),
            steady_inputs=np.maximum(self.steady_inputs, other.steady_inputs),
            inputs_grow=self.inputs_grow or other.inputs_grow,
        )


def side_by_side(parts: Sequence[StartUp], owners: Array) -> StartUp:
    """Join the rough start-ups of the parts of a network, given the agent of each control."""
    order = np.argsort(owners, kind="stable")
    envelopes = [part.envelope for part in parts if part.envelope]
    times = np.unique(np.concatenate([own.times for own in envelopes]))
    sizes = [[np.interp(times, own.times, row, right=0) for row in own.sizes] for own in envelopes]
    steps, beyond = np.max([(own.steps, own.beyond) for own in envelopes], axis=0)
    envelope = Envelope(times, np.max(sizes, axis=0), steps, beyond)
    largest = np.max([part.largest_errors for part in parts], axis=0)
    judged = _judged(largest, commanded := np.any([part.commanded for part in parts], axis=0))
    squares = sum(part.squared_errors * part.largest_errors**2 for part in parts)
    return StartUp(
        *envelope.settling(largest, judged, np.inf),
        overshoot=envelope.overshoot(judged),
        peak_inputs=np.concatenate([part.peak_inputs for part in parts])[order],
        steady_inputs=np.concatenate([part.steady_inputs for part in parts])[order],
        squared_errors=np.where(judged, squares / largest**2, 0),
        largest_errors=largest,
        commanded=commanded,
        is_step=all(part.is_step for part in parts),
        inputs_grow=any(part.inputs_grow for part in parts),
    )


def _judged(largest: Array, commanded: Array) -> Array:
    return np.asarray(largest > np.where(commanded, 0, BARELY * largest.max()))


def start_up(loop: ClosedLoop, *, rough: bool = False, give_up: float = np.inf) -> StartUp:
    """Return the figures of the linear loop, or NaN if it is outside the band after `give_up`."""
    motion = Motion(loop, rough)
    if not loop.layout.dense and give_up == np.inf:
        slowest = max(radius(node["state+", "state"]).max() for node in loop.nodes)
        if (1 - slowest) * motion.longest < 1:  # it settles only if that pole is barely moved
            give_up = motion.informed + motion.longest / HOPELESS
    return figures(loop, motion, motion.signals, give_up)


def figures(
    loop: ClosedLoop,
    motion: Motion,
    signals: Callable[[], Signals],
    give_up: float = np.inf,
    limits: Limits | None = None,
    may_end: bool = False,
) -> StartUp:
    """Follow the signals until a bound on the rest shows that no figure can change.

    Where that takes too long, the peaks and the overshoot are given as their bounds. The bound is
    that of the linear loop, so with `limits` it counts only if it keeps within them. Signals that
    `may_end` before there is a bound are judged as they were seen.
    """
    record, check, enough, found = _Record(loop, motion), WIDTH / 8, np.inf, None
    for now, *values in signals():
        record.take(now, *values)
        if not record.largest.max() < 1e100:
            return StartUp.unsettled(loop.layout, np.inf)
        if now[-1] < check:
            continue
        check = 1.2 * now[-1] if now[-1] >= give_up else min(1.2 * now[-1], give_up)
        if np.isnan((seen := record.so_far()).samples):
            if now[-1] >= give_up:
                break
        elif bounded := record.for_all_time(seen, limits):
            (found, exact), enough = (
                bounded,
                min(enough, max(3 * now[-1], motion.longest / HOPELESS)),
            )
            if exact or now[-1] >= enough:
                break
    else:
        found = found or (record.as_seen() if may_end else None)
    if found is None:
        return StartUp.unsettled(loop.layout, np.nan)
    if motion.inputs_grow:
        peaks = _peak_inputs_until(signals(), found.samples)
        return found._replace(peak_inputs=peaks, steady_inputs=peaks)
    return found


class _Record:
    """What a start-up has shown so far."""

    def __init__(self, loop: ClosedLoop, motion: Motion) -> None:
        problem, self.motion, self.spectrum = loop.problem, motion, loop.layout.spectrum
        shape = (len(problem), problem.p)
        # n samples of a signal from n states show all that it ever does.
        references = loop.layout.F @ problem.leader.at_samples(np.arange(len(motion.fading) + 1))
        self.is_step = bool(np.abs(np.diff(references)).max() <= 1e-12 * np.abs(references).max())
        self.commanded = np.abs(references).reshape(*shape, -1).max(axis=(0, 2)) > 0
        self.first = np.zeros(shape)
        self.low, self.high = self.spectrum.lasting_range(motion.steady)
        self.highest, self.lowest = np.zeros((2, *shape))
        self.squares, self.peaks = np.zeros(problem.p), np.zeros(len(motion.steady))
        self.state, self.sizes = motion.start, np.abs(motion.start)
        self.band = BAND * (SOFT_BAND if motion.rough else 1)
        self.times: list[Array] = []
        self.curves: list[Array] = []

    def take(self, now: Array, errors: Array, inputs: Array, state: Array) -> None:
        errors = errors.reshape(*self.first.shape, -1)
        self.first = errors[..., 0] if now[0] == 0 else self.first
        self.highest = np.maximum(self.highest, errors.max(axis=-1))
        self.lowest = np.minimum(self.lowest, errors.min(axis=-1))
        self.largest = np.maximum(self.highest, -self.lowest).max(axis=0)
        self.judged = _judged(self.largest, self.commanded)
        self.squares += (errors**2).sum(axis=(0, 2)) * (now[1] - now[0] if len(now) > 1 else 1)
        self.peaks = np.maximum(self.peaks, np.abs(inputs).max(axis=1))
        self.state, self.sizes = state, np.fmax(self.sizes, np.abs(state))
        self.times.append(now)
        self.curves.append(np.abs(errors).max(axis=0))

    def for_all_time(self, seen: StartUp, limits: Limits | None) -> tuple[StartUp, bool] | None:
        """Return the figures and whether they are exact, if no error can leave the band again."""
        motion, accuracy = self.motion, ROUGH_ACCURACY if self.motion.rough else ACCURACY
        errors, swing = np.split(motion.tail(self.state, self.sizes), [self.first.size])
        errors = errors.reshape(self.first.shape).max(axis=0)
        swing = swing + self.spectrum.decaying_size(motion.steady, self.times[0][-1])
        band = np.where(self.judged, self.band * self.largest, BARELY * self.largest.max())
        if not (errors <= band).all():
            return None
        if limits is not None and not motion.inputs_grow:
            lower, upper = map(np.concatenate, limits)
            past = np.maximum(self.high - upper, lower - self.low) + swing
            if not (past <= accuracy * self.peaks).all():
                return None
        steady = seen.steady_inputs
        peaks, later = np.maximum(self.peaks, steady), errors / self._steps()[1]
        open_peaks = (steady + swing > (1 + accuracy) * peaks) & (not motion.inputs_grow)
        # A search cares only for an overshoot that is far outside the band.
        overshoot = later[self.judged].max(initial=0) * (not motion.rough)
        open_overshoot = overshoot > max(seen.overshoot, accuracy)
        found = seen._replace(
            peak_inputs=np.where(open_peaks, steady + swing, peaks),
            overshoot=float(overshoot) if open_overshoot else seen.overshoot,
        )
        return found, not (open_peaks.any() or open_overshoot)

    def as_seen(self) -> StartUp | None:
        """Return the figures of signals that have ended, if they stayed settled for long enough."""
        found, end = self.so_far(), self.times[0][-1]
        beat = self.spectrum.longest_beat * (not self.is_step)
        return found._replace(horizon=end) if end >= 2 * found.samples + beat else None

    def _steps(self) -> tuple[Array, Array]:
        # A step overshoots against its first error. Any other signal does against its largest.
        widest = np.where(self.highest > -self.lowest, self.highest, self.lowest)
        side = self.first if self.is_step else widest
        return side, np.maximum(np.abs(side).max(axis=0), 1e-300)

    def so_far(self) -> StartUp:
        """Return the figures as they stand, with NaN for the times while outside the band."""
        self.times, self.curves = [np.concatenate(self.times)], [np.hstack(self.curves)]
        side, steps = self._steps()
        beyond = np.where(side > 0, -self.lowest, self.highest) * (abs(side) > 1e-9 * self.largest)
        envelope = Envelope(self.times[0], self.curves[0], steps, beyond.max(axis=0))
        return StartUp(
            *envelope.settling(self.largest, self.judged, self.band),
            overshoot=envelope.overshoot(self.judged),
            peak_inputs=self.peaks,
            steady_inputs=np.maximum(self.high, -self.low),
            squared_errors=np.where(self.judged, self.squares / self.largest**2, 0),
            largest_errors=self.largest,
            commanded=self.commanded,
            is_step=self.is_step,
            inputs_grow=self.motion.inputs_grow,
            envelope=envelope if self.motion.rough else None,
        )


def _peak_inputs_until(signals: Signals, samples: float) -> Array:
    peaks = np.zeros(1)
    for now, _, inputs, _ in signals:
        peaks = np.maximum(peaks, np.abs(inputs[:, now <= samples]).max(axis=1, initial=0))
        if now[-1] >= samples:
            break
    return peaks
