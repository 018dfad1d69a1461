"""Gain, delay and disk margins, for the same change at every input of the network.

Let the plants get κu in place of u, and let λ be a characteristic locus: an eigenvalue of the
response from an error at the inputs to the controls. A pole reaches the unit circle exactly where
κ = 1 + 1/λ. A real κ is a phase crossover, which sets a gain margin. A κ of modulus 1 is a gain
crossover, which sets a delay margin.

That is exact, and it serves every agent on no cycle and every small component. In a large one each
agent must keep its H∞ norm under 1/ρ(M) as κ changes, which suffices by the small-gain theorem.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from control_rcorp.loop.closed_loop import STABLE_RADIUS, ClosedLoop
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.model.topology import Component
from control_rcorp.network.problem import Agent
from control_rcorp.numerics import stacks
from control_rcorp.numerics.bisection import bisect_scalar
from control_rcorp.numerics.block import Block
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.frequency import Modal, followed, largest_gain, loci
from control_rcorp.numerics.sparse import dense
from control_rcorp.support.types import Array, Stack

WIDEST_GAIN = 1000.0  # margins past this factor, either way, are not looked for
LONGEST_DELAY = 1e9  # samples
CHUNK_ENTRIES = 25_000  # of the responses that are held at a time, for each decade
ROUNDS, PARTS = 3, 8  # of refinement, each of which splits some steps of the grid into parts
MOST_SPLITS = 32  # in one round, for each system
LONG_STEP = 0.35  # in log κ; a longer one may hide two crossovers, or show a false one
LONGEST_DETOUR = 2  # of a locus between two points of the grid, over the straight line
CAUTION = 2e-4  # the share by which margins are cut, for what is left of the grid's error
PHASES = 8  # points on the way from the nominal loop to a margin, at each frequency
LEAST_SHARE = 1e-12  # of an isolated agent's margin, that is looked for on a cycle
PEAK_RESERVE = 0.05  # of an allowed H∞ norm's excess over 1, for peaks between the frequencies


class Detail(NamedTuple):
    """The resolution of an analysis."""

    density: int  # frequencies to a decade
    states: int  # a component with more states or controls is judged agent by agent
    controls: int
    rounds: int  # of refinement, at long steps and at the crossovers that set the margins


ROUGH = Detail(density=12, states=160, controls=24, rounds=0)
FINE = Detail(density=36, states=400, controls=48, rounds=ROUNDS)
LARGEST = FINE._replace(states=800, controls=160)  # the most that are judged together at all


class StabilityMargins(NamedTuple):
    """The loop is stable for factors from `low` to `high`, and for delays under `delay` samples."""

    low: float = 1 / WIDEST_GAIN
    high: float = WIDEST_GAIN
    delay: float = LONGEST_DELAY

    def within(self, other: "StabilityMargins") -> "StabilityMargins":
        """Return what both allow."""
        return StabilityMargins(
            max(self.low, other.low), min(self.high, other.high), min(self.delay, other.delay)
        )


NONE = StabilityMargins(1.0, 1.0, 0.0)
UNBOUNDED = np.array(np.inf)  # the H∞ norm that is allowed on no large cycle


def is_small(agents: Sequence[Agent], detail: Detail) -> bool:
    """Tell whether these agents are few enough to be judged as one system."""
    states = sum(m.order for m in agents)
    controls = sum(m.controls for m in agents)
    return states <= detail.states and controls <= detail.controls


class Subsystems:
    """A stack of components, or of single agents, from an error at the inputs to the m controls.

    An agent also has the mean of its neighbours as a last input, and its message as a last output.
    The transfer function between those is T. On a large cycle, its H∞ norm must stay `allowed`.

    A `gain`, and a `delay` in samples, change every input. A `part` goes only some of the way.
    """

    def __init__(
        self, system: Modal, D: Array | float, m: int, allowed: Array, detail: Detail
    ) -> None:
        self.system = system
        self.D = D
        self.m = m
        self.allowed = allowed
        self.detail = detail
        self.on_large_cycle = np.isfinite(allowed).any()

    @classmethod
    def of_agents(cls, node: Block, which: Array, allowed: Array, detail: Detail) -> "Subsystems":
        """Return some agents of a closed node."""
        A, B, C, D = (
            node[rows, columns][which]
            for rows in ("state+", ("u", "message"))
            for columns in ("state", ("du", "heard"))
        )
        return cls(Modal(A, B, C), D[:, None], node.sizes["u"], allowed, detail)

    def poles(self, gain: float = 1, delay: int = 0) -> Array:
        """Return the poles without neighbours, with a delay of one sample or none."""
        A = self.system.A
        B = self.system.B[..., : self.m]
        U = self.system.C[:, : self.m]
        if delay:
            return stacks.eigenvalues(stacks.block([[A - B @ U, gain * B], [U, None]]))
        return stacks.eigenvalues(A + (gain - 1) * B @ U)

    def margins(self) -> StabilityMargins:
        """Return the margins without neighbours, from the loci. The systems must be stable."""
        system = self.system
        m = self.m
        angles, response = system.on_grid(self.detail.density)
        angles, values = _refined(
            angles,
            loci(response[..., :m, :m]),
            lambda points: loci(system.at(points)[..., :m, :m]),
            _locus_steps,
            self.detail.rounds,
        )
        return _read_loci(angles, *followed(values))

    def disk_margin(self, density: int) -> float:
        """Return the least balanced disk margin of stable systems, as a phase in degrees.

        With S the sensitivity at one control, that is 2 atan(1 / (2 max|S - ½|)): Seiler, Packard
        and Gahinet, "An Introduction to Disk Margins", IEEE Control Systems 40(5), 2020.
        """
        returned = stacks.diagonal(self.system.on_grid(density)[1])[..., : self.m]
        return float(np.degrees(2 * np.arctan(0.5 / np.abs(returned + 0.5).max())))

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """The angles and the responses that `transfer` uses."""
        angles, response = self.system.on_grid(self.detail.density)
        return angles, response + self.D

    def take(self, which: list[int]) -> "Subsystems":
        """Return some agents on their present grids, only for `transfer` and `breaches`."""
        some = copy.copy(self)
        angles, response = self._grid
        some._grid = (angles[which], response[which])
        some.allowed = self.allowed[which]
        return some

    def transfer(self, gain: float = 1, delay: float = 0, part: float = 1) -> Stack:
        """Return T over frequency."""
        m = self.m
        angles, response = self._grid
        error = _input_error(angles, gain, delay, part)
        (uu, uw), (yu, yw) = (np.split(X, [m], axis=-1) for X in np.split(response, [m], axis=-2))
        if not error.any():
            return yw
        if m == 1:
            return yw + yu * (error / (1 - error * uu)) * uw
        return yw + yu @ stacks.solve(np.eye(m) - error * uu, error * uw)

    def transfer_on(self, radius: float) -> Stack:
        """Return T on a smaller circle."""
        return self.system.at(radius * np.exp(1j * self._grid[0]))[..., self.m :, self.m :]

    def refine(self, gain: float = 1, delay: float = 0, part: float = 1) -> None:
        """Make the grid follow the poles of that `transfer`.

        A change can move a pole next to the unit circle, where T then has a narrow peak. The
        return difference passes near zero there, so its logarithm takes long steps.
        """
        m = self.m

        def steps(angles: Array, response: Array) -> Array:
            difference = np.eye(m) - _input_error(angles, gain, delay, part) * response[..., :m, :m]
            sizes = difference[..., 0, 0] if m == 1 else np.linalg.det(difference)
            return _log_size(sizes[:, 1:] / sizes[:, :-1])

        self._grid = _refined(*self._grid, lambda z: self.system.at(z) + self.D, steps, 2 * ROUNDS)

    def breaches(self, T: Stack, units: Array) -> list[int]:
        """Return the agent whose H∞ norm is furthest past what is allowed, if any is."""
        peaks = largest_gain(in_units(T, units)).max(axis=1)
        taken = (peaks - 1) / (self.allowed - 1)  # of the headroom above 1
        return [] if taken.max() <= 1 - PEAK_RESERVE else [int(np.argmax(taken))]


def _input_error(angles: Array, gain: float, delay: float, part: float) -> Stack:
    """Return κ - 1. A delay's lag counts up to one whole turn."""
    lag = np.exp(-1j * part * np.minimum(angles * delay, 2 * np.pi)) if delay else 1
    return stacks.each(gain**part * lag - 1)


class Partition(NamedTuple):
    """Which agents are judged together, and the H∞ norm that each of the others may have."""

    together: list[Component]
    loop_peaks: Array  # by agent: NaN if it is judged with others, and infinite on no cycle

    @classmethod
    def of(cls, interconnection: Interconnection, detail: Detail) -> "Partition":
        """Take together the cycles that are small enough, and those that must be."""
        agents = interconnection.problem.agents
        together = []
        loop_peaks = np.full(len(agents), np.inf)
        for cycle in (component for component in interconnection.components if component.is_cycle):
            if cycle.is_agentwise and not is_small([agents[i] for i in cycle.agents], detail):
                loop_peaks[list(cycle.agents)] = cycle.loop_peak
            else:
                together.append(cycle)
                loop_peaks[list(cycle.agents)] = np.nan
        return cls(together, loop_peaks)

    @property
    def has_large_cycle(self) -> bool:
        """Whether some agents are judged by their H∞ norms."""
        return bool(np.isfinite(self.loop_peaks).any())

    def subsystems(self, loop: ClosedLoop, detail: Detail) -> Iterator[Subsystems]:
        """Yield stacks of the components, and then of the other agents. Equal agents come once."""
        systems = [input_loop(loop, component) for component in self.together]
        for alike in stacks.grouped(systems, lambda system: system.B.shape):
            m = len(alike[0].C)
            size = max(1, 200 // m**2)  # this bounds the memory
            for first in range(0, len(alike), size):
                system = Modal(*stacks.stack(alike[first : first + size]))
                yield Subsystems(system, 0, m, UNBOUNDED, detail)
        for group, node in zip(loop.interconnection.groups, loop.nodes, strict=True):
            allowed = self.loop_peaks[group.agents]
            signals = sum(group.plant.D.shape[1:])
            size = max(1, CHUNK_ENTRIES // detail.density // signals**2)
            for which in filter(np.any, (np.isinf(allowed), np.isfinite(allowed))):
                chosen = _distinct(node, np.flatnonzero(which), allowed)
                for chunk in np.split(chosen, range(size, len(chosen), size)):
                    yield Subsystems.of_agents(node, chunk, allowed[chunk], detail)


def input_loop(loop: ClosedLoop, component: Component) -> Channel:
    """Return a component, from an error at its inputs to its controls."""
    x, u = (loop.interconnection.among(component.agents, name) for name in ("state", "u"))
    B = loop.system["state+", "du"][x][:, u]
    U = loop.system["u", "state"][u][:, x]
    return Channel(*map(dense, (loop.part(component.agents), B, U)))


def _distinct(node: Block, which: Array, keys: Array) -> Array:
    """Return one index for each set of equal agents among `which`."""
    matrices = node[("state+", "u", "message"), ("state", "du", "heard")][which]
    rows = np.hstack([keys[which, None], matrices.reshape(len(which), -1)])
    return which[[twins[0] for twins in stacks.groups(map(bytes, rows))]]


def _refined(
    angles: Array,
    values: Array,
    values_at: Callable[[Array], Array],
    step_lengths: Callable[[Array, Array], Array],
    rounds: int,
) -> tuple[Array, Array]:
    """Return each system's grid and its values, with more points in the steps that are too long."""
    rows = np.arange(len(angles))[:, None]
    for _ in range(rounds):
        lengths = step_lengths(angles, values)
        if not (count := min(MOST_SPLITS, (lengths > LONG_STEP).sum(axis=1).max())):
            break
        steps = np.argsort(-lengths, axis=1)[:, :count]
        more = np.linspace(angles[rows, steps], angles[rows, steps + 1], PARTS + 1, axis=-1)
        more = more[..., 1:-1].reshape(len(angles), -1)
        angles = np.hstack([angles, more])
        values = np.hstack([values, values_at(np.exp(1j * more))])
        order = np.argsort(angles, axis=1)
        angles = angles[rows, order]
        values = values[rows, order]
    return angles, values


def _read_loci(angles: Array, here: Array, there: Array) -> StabilityMargins:
    """Return the margins. The loci are `here` at the start of each step, and `there` at its end."""

    def crossovers(before: Array, after: Array) -> tuple[Array, Array]:
        """Return κ and its angle, wherever a measure of λ changes sign."""
        where = np.nonzero((before > 0) != (after > 0))
        system, step, _ = where
        share = before[where] / (before[where] - after[where])
        start = angles[system, step]
        end = angles[system, step + 1]
        value = here[where] + share * (there[where] - here[where])
        return 1 + 1 / value, start + share * (end - start)

    gains = crossovers(here.imag, there.imag)[0].real
    at_gain_crossovers, wc = crossovers(here.real + 0.5, there.real + 0.5)
    delays = -np.angle(at_gain_crossovers) % (2 * np.pi) / wc
    at_nyquist = there[:, -1].ravel()
    ends = np.append(here[:, 0], at_nyquist)  # at 0 and π, loci start on the real axis
    gains = np.append(gains, 1 + 1 / ends[np.abs(ends.imag) <= 1e-6 * np.abs(ends)].real)
    # A loop gain above 1 at π tolerates no delay. How far above it is guides a search.
    delays = np.append(delays, np.abs(1 + 1 / at_nyquist[at_nyquist.real < -0.5]))
    return StabilityMargins(
        float(gains[gains < 1].max(initial=1 / WIDEST_GAIN)),
        float(gains[gains > 1].min(initial=WIDEST_GAIN)),
        float(np.nanmin(delays, initial=LONGEST_DELAY)),
    )


def _distance(factors: Array, angles: Array, found: StabilityMargins) -> Array:
    """Return the distance in log κ to the nearest gain or lag that the margins call stable."""
    sizes = np.log(np.abs(factors))
    phases = np.angle(factors)
    past_gains = sizes - sizes.clip(np.log(found.low), np.log(found.high))
    lags = -phases % (2 * np.pi)
    past_lags = np.maximum(lags - angles[..., None] * found.delay, 0)
    return np.asarray(np.sqrt(np.minimum(past_gains**2 + phases**2, sizes**2 + past_lags**2)))


def _locus_steps(angles: Array, values: Array) -> Array:
    """Return the length of each step in log κ. Those that may set a margin count as longest."""
    ends = followed(values)
    found = _read_loci(angles, *ends)
    here, there = (1 + 1 / X for X in ends)
    lengths = _log_size(there / here)
    # Where two loci nearly meet they bend, and may be paired wrongly. So the crossover on the
    # straight line does not show how near a step comes.
    detours = _distance(here, angles[:, :-1], found) + _distance(there, angles[:, 1:], found)
    nearness = np.nan_to_num(LONGEST_DETOUR * lengths / detours).max(axis=-1)
    # The grid follows the poles of λ. But κ turns quickly beside the open loop's poles and zeros.
    sizes = np.abs(here), np.abs(there)
    matters = (np.maximum(*sizes) > found.low) & (np.minimum(*sizes) < found.high)
    lengths = np.nan_to_num(np.where(matters, lengths, 0), posinf=np.pi).max(axis=-1)
    return np.where(nearness > 1, nearness + lengths.max(), lengths)


def _log_size(ratios: Array) -> Array:
    """Return |log| of complex numbers, several times sooner than NumPy's complex logarithm."""
    return np.asarray(np.sqrt(np.log(np.abs(ratios)) ** 2 + np.angle(ratios) ** 2))


def _largest_share(agents: Subsystems, units: Array, gain: float = 1, delay: float = 0) -> float:
    """Return the share of a change up to which all keep their H∞ norms, to a part in 300."""

    def breaches(some: Subsystems, share: float, refine: bool = False) -> list[int]:
        for part in np.arange(PHASES, 0, -1) / PHASES:
            change = gain**share, delay * share, part
            if refine:
                some.refine(*change)
            if worst := some.breaches(some.transfer(*change), units):
                return worst
        return []

    def holds(some: Subsystems, share: float) -> bool:
        return not breaches(some, share)

    share = 1.0
    # Refinement is slow. Where it finds a breach, it leaves a grid on which that shows without it.
    while share > LEAST_SHARE and (
        worst := breaches(agents, share) or breaches(agents, share, refine=True)
    ):
        share = bisect_scalar(partial(holds, agents.take(worst)), LEAST_SHARE, share, ratio=1.003)
    return share


def _small_gain_margins(
    agents: Subsystems, units: Array, known: StabilityMargins
) -> StabilityMargins:
    """Narrow `known` until every agent keeps its H∞ norm throughout."""
    if agents.breaches(agents.transfer(), units):
        return NONE
    low, high, delay = known
    return StabilityMargins(
        low ** _largest_share(agents, units, gain=low),
        high ** _largest_share(agents, units, gain=high),
        delay * _largest_share(agents, units, delay=delay),
    )


def in_units(T: Stack, units: Array) -> Stack:
    """Return a response between outputs, with those measured in `units`."""
    return T * (units / units[:, None])


def even_units(loop: ClosedLoop) -> Array:
    """Return units for the outputs that balance T: as much passes from one to another as back."""
    p = loop.problem.p
    units = np.ones(p)
    sizes = np.zeros((p, p))
    if p == 1:
        return units
    for node in loop.nodes:
        first = np.arange(min(16, *node.stack))
        T = Subsystems.of_agents(node, first, UNBOUNDED, ROUGH).transfer()
        sizes = np.fmax(sizes, np.abs(T).max(axis=(0, 1)))
    # A one-way link can be scaled down without end, so every entry gets a trace of its mirror.
    sizes = sizes + 1e-6 / np.maximum(sizes.T, 1) + 1e-12
    for _ in range(30):
        scaled = in_units(sizes, units) * (1 - np.eye(p))
        units *= (scaled.sum(axis=1) / scaled.sum(axis=0)) ** 0.25
    return units / np.exp(np.log(units).mean())


def margins(loop: ClosedLoop) -> tuple[StabilityMargins, bool | None]:
    """Return the margins, and whether the loop is stable, or None where that is not known."""
    partition = Partition.of(loop.interconnection, FINE)
    found = StabilityMargins()
    for component in partition.together:
        if not is_small([loop.problem.agents[i] for i in component.agents], LARGEST):
            return NONE, None
    units = even_units(loop) if partition.has_large_cycle else np.ones(1)
    for stack in partition.subsystems(loop, FINE):
        if not stack.system.radius.max() < STABLE_RADIUS:
            return NONE, None if stack.on_large_cycle else False
        found = found.within(stack.margins())
        if stack.on_large_cycle:
            found = _small_gain_margins(stack, units, found)
    low, high, delay = found
    share = 1 - CAUTION
    cautious = StabilityMargins(min(1, low / share), max(1, high * share), delay * share)
    return cautious, True if found != NONE else None


def is_stable_with_delay(loop: ClosedLoop) -> bool | None:
    """Tell whether a stable loop tolerates one sample of delay, or None where that is not known."""
    partition = Partition.of(loop.interconnection, FINE)
    sure = True
    units = even_units(loop) if partition.has_large_cycle else np.ones(1)
    for stack in partition.subsystems(loop, ROUGH):
        if not np.abs(stack.poles(delay=1)).max() < STABLE_RADIUS:
            return None if stack.on_large_cycle else False
        if stack.on_large_cycle and sure:
            stack.refine(delay=1)
            sure = not stack.breaches(stack.transfer(delay=1), units)
    return sure or None


def peak_headroom(allowed: Array | float) -> Array:
    """Return by how much the square of an H∞ norm may pass 1 on a grid."""
    return np.asarray((1 + (allowed - 1) * (1 - 2 * PEAK_RESERVE)) ** 2 - 1)


def peak_scale(T: Stack, headroom: Array) -> Array:
    """Return the unit in which ‖T‖² - 1 - headroom passes zero at a slope that a search can follow.

    The norm itself is flat at 1 until it is too late, so it is measured against the size of I - T.
    """
    p = T.shape[-1]
    return (np.abs(np.eye(p) - T) ** 2).sum(axis=(-2, -1)) / p + headroom


def peak_excess(T: Stack, allowed: Array | float, units: Array) -> float:
    """Return a number that is above zero exactly where an H∞ norm is past what is allowed."""
    T = in_units(T, units)
    headroom = peak_headroom(allowed)[..., None]
    excesses = (largest_gain(T) ** 2 - 1 - headroom) / peak_scale(T, headroom)
    return float(np.arcsinh(excesses.max()))
