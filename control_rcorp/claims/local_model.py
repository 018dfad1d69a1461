"""A loop near one set of gains, from which goals take their rows for the optimiser."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from control_rcorp.claims.performance import Performance
from control_rcorp.claims.scenarios import DesignScenario
from control_rcorp.claims.step_response import Tolerance, judged_outputs, settling_band
from control_rcorp.loop.coordinates import Coordinates, Excitation, GainPort
from control_rcorp.loop.tunable import (
    Drive,
    FrequencyResponse,
    TimeResponse,
    TunableLoop,
    TunablePlant,
    Variation,
    varied_block,
)
from control_rcorp.numerics.block import Names
from control_rcorp.numerics.rows import Rows
from control_rcorp.numerics.scaling import natural_units
from control_rcorp.support.cache import cached_method
from control_rcorp.support.types import Array, Value

HORIZON = 4  # settling times that are simulated; a bound on the decay covers the rest
MOST_BEAT = 20_000  # samples of a slow sine that are added to those
BIN_RATIO = 1.25  # between the ends of a bin of time: rows against swings that hide each other
NEAR_SETTLING = np.linspace(0.8, 1, 6)  # further ends, where the errors meet their band
FREQUENCIES_IN_A_BIN = 5
UNCHANGED = Variation()


def horizon_of(performance: Performance, samples: float) -> int:
    """Return the samples to simulate, for a loop that settles in so many."""
    interconnection = performance.interconnection
    horizon = HORIZON * samples + 16 + interconnection.wiring.transient
    if not interconnection.is_step and (interconnection.controls > interconnection.problem.p).any():
        # The gains then decide how the controls share a steady motion.
        horizon += min(interconnection.spectrum.longest_beat, MOST_BEAT)
    return int(horizon)


def time_bins(horizon: int) -> Array:
    """Return the first sample of each bin. They grow with time."""
    edges = BIN_RATIO ** np.arange(np.log(horizon) / np.log(BIN_RATIO))
    return np.unique(np.r_[0, edges].astype(int))


def coordinates_about(
    origin: Performance, ports: Sequence[GainPort], samples: float, loaded: bool = False
) -> Coordinates:
    """Return variables that are scaled by a loop's response to the leader, or else to loads."""
    loop = origin.loop
    interconnection = origin.interconnection
    horizon = horizon_of(origin, samples)
    block = varied_block(loop, UNCHANGED, {})
    natural = np.concatenate(
        interconnection.by_agent(natural_units(*g.plant[:4])[1] for g in interconnection.groups)
    )
    if loaded:
        drive = Drive.of_step(block, "du", natural)
    else:
        drive = Drive.of(loop, block, origin.setup.initial_state)
    sources = dict.fromkeys(name for port in ports for name in port.sources)
    response = TimeResponse(block.realised(block.states, ["error", "u", *sources]), drive, horizon)
    errors, controls = (np.abs(response.samples(name)).max(axis=1) for name in ("error", "u"))
    errors = errors.reshape(-1, loop.problem.p).max(axis=0)
    judged = judged_outputs(errors, interconnection.commanded | loaded)
    errors = np.where(judged, errors, errors.max())
    # A control that this response hardly needs is measured against the others.
    controls = np.maximum(controls, (controls / natural).max() * natural / 100)
    times = np.unique(np.geomspace(1, horizon - 1, 64).astype(int))
    seen = {name: response.samples(name)[:, times] for name in sources}
    excitation = Excitation(samples, np.tile(errors, len(loop.problem)), controls, seen)
    return Coordinates(loop, ports, excitation)


class Memo:
    """A cache of values by key."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return what `make` gave when this key first came."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]


class Neighbourhood(Memo):
    """All of a scenario that stays fixed while the optimiser moves about one origin."""

    def __init__(
        self,
        coordinates: Coordinates,
        scenario: DesignScenario,
        origin: Performance,
        samples: float,
        sharpness: float = 1,
    ) -> None:
        """Take the samples in which the loop settles, which set the horizon.

        The higher the `sharpness`, the more closely smoothed rows follow their goal.
        """
        super().__init__()
        self.coordinates = coordinates
        self.scenario = scenario
        self.samples = samples
        self.origin = origin
        self.sharpness = sharpness
        self.horizon = horizon_of(self.origin, samples)
        self.edges = np.union1d(time_bins(self.horizon), (samples * NEAR_SETTLING).astype(int))
        self.measured = 0  # how many loops were measured for lack of a gradient

    @cached_method
    def plant(self, variation: Variation) -> TunablePlant:
        """Return a variation of the loop."""
        return TunablePlant(self.origin.loop, self.coordinates, variation)

    @cached_property
    def drive(self) -> Drive:
        """The loop's input and initial state."""
        return Drive.of(
            self.origin.loop, self.plant(UNCHANGED).block, self.origin.setup.initial_state
        )


class LocalModel(Memo):
    """The loop at one point of a `Neighbourhood`."""

    def __init__(self, near: Neighbourhood, x: Array) -> None:
        super().__init__()
        self.near = near
        self.x = x
        self.origin = near.origin
        self.interconnection, self.problem = self.origin.interconnection, self.origin.problem
        self._change = near.coordinates.change(x)

    def loop(self, variation: Variation = UNCHANGED) -> TunableLoop:
        """Return a variation of the loop."""
        return self.once(variation, lambda: TunableLoop(self.near.plant(variation), self._change))

    def signal(self, name: str, gain: float = 1) -> Rows:
        """Return a signal of the response by entry and sample, at a true input gain."""
        return self.once((name, gain), lambda: self._response(gain).rows(name))

    @cached_method
    def _response(self, gain: float) -> TimeResponse:
        return TimeResponse(self.loop(Variation(gain)), self.near.drive, self.near.horizon)

    def _largest_errors(self, gain: float) -> tuple[Array, Array]:
        """Return the size of every error, and the largest of each output."""
        sizes = np.abs(self.signal("error", gain).values)
        return sizes, sizes.reshape(-1, self.problem.p, sizes.shape[1]).max(axis=(0, 2))

    def over_largest(self, rows: Rows, gain: float = 1) -> Rows:
        """Divide rows of the errors by the largest error of their output.

        An error that is larger than at the origin counts as it was there. An optimiser would else
        widen its band by a swing to the wrong side.
        """
        sizes, largest = self._largest_errors(gain)
        cap = self.near.once(("largest", gain), lambda: largest)
        outputs = np.broadcast_to(np.arange(len(sizes))[:, None] % len(largest), rows.values.shape)
        units = np.maximum(np.minimum(largest, cap), 1e-300)[outputs]
        shares = rows.times(1 / units)
        if not (shrunk := largest < cap).any():
            return shares
        places = np.array([np.argmax(sizes == size) for size in largest])
        peaks = self.signal("error", gain).take(places[outputs])
        slopes = -shares.values / peaks.values * shrunk[outputs]
        return shares.plus(peaks.mapped(0 * slopes, np.nan_to_num(slopes)))

    def bands(self, tolerance: Tolerance, gain: float = 1) -> Array:
        """Return the band of each error, as a share of the largest unless it has a `tolerance`."""

        def at_origin() -> Array:
            _, largest = self._largest_errors(gain)
            band = settling_band(largest, self.interconnection.commanded, tolerance)
            return np.tile(band if tolerance else band / largest, len(self.problem))[:, None]

        return self.near.once(("bands", tolerance, gain), at_origin)

    def frequency(
        self, output: Names, source: Names, variation: Variation = UNCHANGED, radius: float = 1
    ) -> FrequencyResponse:
        """Return a frequency response, on a circle of this radius."""
        return FrequencyResponse(self.loop(variation), output, source, radius)

    def log_radius(self, wanted: float, use: Hashable) -> Rows:
        """Return a smooth log of the spectral radius. It is exact at an origin near `wanted`.

        Each `use` keeps the correction that it got at the origin.
        """
        growth = self.once("growth", lambda: self.loop().growth(16 * self.near.samples))
        exact = np.log(max(self.origin.radius, 1e-300))
        # Poles that no gain moves are not in the growth, and cannot raise it.
        # The whole offset of a much quicker origin would hide a pole that has become too slow.
        share = wanted / min(exact, wanted)
        offset = self.near.once(use, lambda: share * min(exact - growth.values[0], 0))
        return growth.times(1, offset)

    @cached_property
    def performance(self) -> Performance:
        """The rough figures, for goals that have no formula for their gradient."""
        near = self.near
        setup = self.origin.setup
        near.measured += 1
        return Performance(near.scenario.loop(near.coordinates.loop(self.x), setup), setup)


def frequency_peaks(rows: Rows) -> Rows:
    """Return the largest value in each bin of frequency."""
    return rows.peaks(np.arange(0, rows.values.shape[-1], FREQUENCIES_IN_A_BIN))
