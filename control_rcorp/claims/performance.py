"""What one loop does. Each figure is measured when it is first asked for.

A search takes *rough* figures, on coarse grids. The final check and the summary take exact ones.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from control_rcorp.claims import margins
from control_rcorp.claims.free_response import FreeResponse
from control_rcorp.claims.load import LoadResponse, load_response
from control_rcorp.claims.margins import Partition, StabilityMargins, Subsystems
from control_rcorp.claims.simulated import lossless_response, lossy_response, sides_of
from control_rcorp.claims.step_response import (
    StepInfo,
    Tolerance,
    step_info,
)
from control_rcorp.loop.closed_loop import STABLE_RADIUS, ClosedLoop, Regulating
from control_rcorp.model.plant import Plant
from control_rcorp.model.timebase import period_of
from control_rcorp.network.limits import Limits
from control_rcorp.numerics import stacks
from control_rcorp.runtime.limiter import Limiter, motion_bounds
from control_rcorp.support.cache import cached_method
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, Value

DISK_DENSITY = 72  # frequencies to a decade, at which a disk margin is good to 0.02 degrees


class Clipping:
    """Limits on the controls, with the anti-windup that is designed for the nominal loop."""

    def __init__(self, nominal: ClosedLoop, limits: Limits) -> None:
        self.nominal = nominal
        self.limits = limits

    @cached_property
    @guarded
    def limiter(self) -> Limiter:
        """The anti-windup of all agents."""
        return Limiter.of_network(self.nominal, self.limits)

    @cached_property
    def has_ranges_only(self) -> bool:
        """Whether controls within their ranges are those of the linear loop."""
        groups = self.nominal.interconnection.groups
        return not (
            self.limits.rate or any(motion_bounds(g, self.limits).is_active for g in groups)
        )


class Setup(NamedTuple):
    """How a loop is measured."""

    rough: bool = False
    give_up: float = np.inf  # the samples after which a rough response counts as not settled
    initial_state: Array | None = None  # of the plants, if they do not start from rest
    vertices: Sequence[Sequence[Plant]] = ()  # the true plants at each vertex of a polytope
    loop_peak: float | None = None  # the H∞ norm allowed to agents that will join another graph
    clipping: Clipping | None = None
    whole_step: Array | float = 0  # each output's, if the loop is only a part of the network
    regulator: Callable[[ClosedLoop], Regulating] | None = None  # makes what a user's goal takes


class Performance:
    """The figures of a loop, on its declared links without loss unless it is `lossy`."""

    _demands: dict[Tolerance, StepInfo]

    def __init__(
        self, loop: ClosedLoop, setup: Setup, lossless: "Performance | None" = None
    ) -> None:
        """Take the `lossless` performance of the same loop, to measure it under loss."""
        self.loop = loop
        self.interconnection = loop.interconnection
        self.problem = loop.problem
        self.setup = setup
        self.rough = setup.rough
        self.lossless = lossless
        self.period = period_of(self.problem.dt)
        self._demands = {}
        self._load_responses: dict[Hashable, LoadResponse] = {}

    def adopt(self, other: "Performance") -> None:
        """Take over the unclipped responses that were measured of the same loop."""
        self._demands |= other._demands

    @cached_property
    def partition(self) -> Partition:
        """Which agents a search judges together, and the H∞ norm that the others may have."""
        if self.setup.loop_peak is not None:
            return Partition([], np.full(len(self.problem), self.setup.loop_peak))
        return Partition.of(self.interconnection, margins.ROUGH)

    @cached_property
    def widest_partition(self) -> Partition:
        """The same, but exact figures take as many agents together as they can."""
        return self.partition if self.rough else Partition.of(self.interconnection, margins.LARGEST)

    @cached_property
    def subsystems(self) -> list[Subsystems]:
        """The components and single agents of the `partition`, in stacks."""
        return list(self.partition.subsystems(self.loop, margins.ROUGH))

    def single_agents(self, allowed: Array) -> Iterable[Subsystems]:
        """Return every agent by itself, with the H∞ norm that it is `allowed`."""
        if np.array_equal(allowed, self.partition.loop_peaks):
            return self.subsystems
        return Partition([], allowed).subsystems(self.loop, margins.ROUGH)

    @cached_property
    def radius(self) -> float:
        """The spectral radius, apart from what cycles that are too large add to it."""
        if not all(np.isfinite(node["state+", "state"]).all() for node in self.loop.nodes):
            return np.inf
        return max(float(stack.system.radius.max()) for stack in self.subsystems)

    @cached_property
    def output_units(self) -> Array:
        """The units of the outputs in which the agents' H∞ norms are taken."""
        if self.setup.loop_peak is not None:
            return np.ones(self.problem.p)
        return margins.even_units(self.loop)

    def peak_excess(self, gain: float = 1, delay: float = 0, part: float = 1) -> float:
        """Return `margins.peak_excess` on large cycles, under a change of every input."""
        excesses = (
            margins.peak_excess(stack.transfer(gain, delay, part), stack.allowed, self.output_units)
            for stack in self.subsystems
            if stack.on_large_cycle
        )
        return max(excesses, default=-np.inf)

    def instability(self, gain: float = 1, delay: int = 0) -> float:
        """Return the largest `stacks.instability` of a pole, with a gain or a sample of delay."""
        return max(float(stacks.instability(X.poles(gain, delay)).max()) for X in self.subsystems)

    @cached_property
    def stable(self) -> bool | None:
        """Whether the loop is stable, or None where that is not known."""
        if not self.rough:
            return self._exact_margins[1] if self.lossless is None else self.lossless.stable
        if not self.radius < STABLE_RADIUS:
            return False
        return self.peak_excess() <= 0 or None

    @cached_property
    @guarded
    def _exact_margins(self) -> tuple[StabilityMargins, bool | None]:
        return margins.margins(self.loop)

    @cached_property
    def margins(self) -> StabilityMargins:
        """The gain and delay margins. Rough ones leave out what large cycles take from them."""
        if not self.rough:
            return self._exact_margins[0]
        return reduce(StabilityMargins.within, map(Subsystems.margins, self.subsystems))

    @cached_property
    @guarded
    def disk_margin(self) -> float:
        """The least over the controls, in degrees. On too large a cycle, of each agent alone."""
        if self.stable is False:
            return 0
        if self.rough:
            return min(stack.disk_margin(margins.ROUGH.density) for stack in self.subsystems)
        widest = self.widest_partition.subsystems(self.loop, margins.ROUGH)
        return min(stack.disk_margin(DISK_DENSITY) for stack in widest)

    @cached_method
    @guarded
    def once(self, measure: Callable[[ClosedLoop], Value]) -> Value:
        """Return a further figure of the loop, which is measured only once."""
        return measure(self.loop)

    @guarded
    def load_response(self, at: Array | None = None) -> LoadResponse:
        """Return the figures of unit loads at the controls, or `at` a column of the states."""
        known = self._load_responses
        key = stacks.fingerprint(at)
        if key not in known:
            known[key] = load_response(self.loop, self.widest_partition, at, self.rough)
        return known[key]

    @cached_property
    def regulator(self) -> Regulating:
        """The loop as a `Regulator`, for a user's goal."""
        assert self.setup.regulator is not None
        return self.setup.regulator(self.loop)

    @property
    def start(self) -> StepInfo:
        """The response from rest, within any limits."""
        return self.response()

    @guarded
    def response(self, tolerance: Tolerance = None) -> StepInfo:
        """Return the response within any limits."""
        linear = self.demand(tolerance)
        clipping = self.setup.clipping
        if clipping is None or not np.isfinite(linear.samples):
            return linear
        if clipping.has_ranges_only and (linear.input_extremes <= sides_of(clipping.limits)).all():
            return linear
        return self._clipped(tolerance, clipping.limiter)

    @cached_method
    def _clipped(self, tolerance: Tolerance, limiter: Limiter) -> StepInfo:
        loop = self.loop
        start = self.setup.initial_state
        if self.lossless is None:
            return lossless_response(loop, limiter, self.demand(tolerance), start, tolerance)
        return lossy_response(loop, limiter, self.lossless.response(tolerance), start, tolerance)

    @guarded
    def demand(self, tolerance: Tolerance = None) -> StepInfo:
        """Return the response without limits."""
        if tolerance not in self._demands:
            self._demands[tolerance] = self._unclipped(tolerance)
        return self._demands[tolerance]

    def _unclipped(self, tolerance: Tolerance) -> StepInfo:
        loop = self.loop
        setup = self.setup
        start = self.setup.initial_state
        if self.lossless is not None:
            return lossy_response(loop, None, self.lossless.demand(tolerance), start, tolerance)
        if self.stable is False:
            return StepInfo.unsettled(loop, np.inf)
        response = FreeResponse(loop, self.rough, start)
        linear = step_info(response, tolerance, setup.give_up, setup.whole_step)
        if self.rough or not (self.problem.skips_values and np.isfinite(linear.samples)):
            return linear
        return lossless_response(loop, None, linear, start, tolerance)
