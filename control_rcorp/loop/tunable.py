"""A loop as a function of its gains: responses and poles, each with its gradient.

A change dΔ of the gains changes any map from w to z by -(injection → z) dΔ (w → signal), with the
loop closed. Every gradient here is that one formula, in time, in frequency, or for a pole.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.signal
from scipy.sparse.csgraph import connected_components

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.coordinates import Coordinates
from control_rcorp.model.plant import delay_line
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import contraction, gradients, stacks
from control_rcorp.numerics.block import Block, Equations, Names
from control_rcorp.numerics.frequency import Modal, largest_gain
from control_rcorp.numerics.markov import markov_parameters
from control_rcorp.numerics.riccati import stein
from control_rcorp.numerics.rows import Rows, joined
from control_rcorp.numerics.sparse import dense
from control_rcorp.support.cache import cached_method
from control_rcorp.support.types import Array, Stack

DENSITY = 20  # frequencies to a decade


class Variation(NamedTuple):
    """A change of a loop."""

    gain: float = 1  # at every input
    delay: int = 0  # at every input, in samples
    isolated: bool = False  # whether the agents hear nothing


def pinning(problem: Problem) -> Array:
    """Return the matrix from the reference to the mean that each agent hears."""
    return np.kron(problem.topology.f[:, None], np.eye(problem.p))


def varied_block(loop: ClosedLoop, variation: Variation, more: Equations) -> Block:
    """Return a loop with dense matrices. Its `error` is what must go to zero."""
    interconnection = loop.interconnection
    equations = [more, {"error": {"e": np.eye(len(loop.lag)), "v": -loop.lag}}]
    if not variation.isolated:
        equations += [interconnection.heard, {"heard": {"reference": pinning(loop.problem)}}]
        if interconnection.wiring.is_lasting:
            equations.append(interconnection.protocol)
    if variation.gain != 1 or variation.delay:
        m = interconnection.controls.sum()
        shift, entry, end, direct = delay_line(m, variation.delay)
        applied = {"queue": variation.gain * end, "u": variation.gain * direct - np.eye(m)}
        equations.append({"queue+": {"queue": shift, "u": entry}, "du": applied})
    block = loop.unconnected
    for added in equations:
        block = block | interconnection.converted(added)
    return block


class TunablePlant:
    """A variation of a loop, open from `injection` to `signal`. It serves any Δ."""

    def __init__(self, loop: ClosedLoop, coordinates: Coordinates, variation: Variation) -> None:
        self.coordinates = coordinates
        self.block = varied_block(loop, variation, coordinates.wiring)
        states = self.block.states
        self._states: dict[Names, Names] = {"state": states, "state+": [f"{s}+" for s in states]}

    @cached_method
    def __getitem__(self, key: tuple[Names, Names]) -> Array:
        rows, columns = (self._states.get(names, names) for names in key)
        return dense(self.block[rows, columns])

    @cached_property
    def cycles(self) -> list[Array]:
        """Stacks of the states of each feedback cycle through Δ. No gain moves another pole."""
        B = self["state+", "injection"] != 0
        F = self["signal", "state"] != 0
        tuned = 1.0 * B @ self.coordinates.free @ F > 0
        labels = connected_components(tuned | (self["state+", "state"] != 0), connection="strong")
        cycles = [x for x in stacks.groups(labels[1].tolist()) if tuned[np.ix_(x, x)].any()]
        return [np.array(alike) for alike in stacks.grouped(cycles, len)]

    @cached_property
    def scales(self) -> Array:
        """The units of the states that balance the loop."""
        return np.diag(contraction.balancing_basis(self["state+", "state"][None])[0])

    @cached_method
    def frequency_response(
        self, output: Names, source: Names, radius: float
    ) -> tuple[Array, list[Array]]:
        """Return angles, and the four responses from [injection; source] to [signal; output]."""
        rows = ("signal", output)
        columns = ("injection", source)
        B = np.hstack([self["state+", name] for name in columns])
        C = np.vstack([self[name, "state"] for name in rows])
        system = Modal(self["state+", "state"][None], B[None], C[None])
        angles = system.angles(DENSITY)
        G = system.at(radius * np.exp(1j * angles))[0]
        G += np.block([[self[row, column] for column in columns] for row in rows])
        m, n = self.coordinates.free.shape
        parts = (X for half in np.split(G, [n], axis=1) for X in np.split(half, [m], axis=2))
        return angles[0], list(map(np.ascontiguousarray, parts))


def _with_level(gradients: Array) -> Array:
    """Add the last entry that `Rows` have, for the level, on which no response depends."""
    return np.column_stack([gradients, np.zeros(len(gradients))])


class TunableLoop:
    """The plant under one Δ. `loop[output, input]` is a matrix of the closed loop."""

    def __init__(self, plant: TunablePlant, change: Array) -> None:
        self.plant = plant
        self.change = change
        self.entries = plant.coordinates.entries
        self._gain = change
        if (direct := plant["signal", "injection"]).any():
            self._gain = stacks.solve(np.eye(len(change)) + change @ direct, change)

    @cached_method
    def __getitem__(self, key: tuple[Names, Names]) -> Array:
        plant = self.plant
        output, source = key
        return plant[key] - plant[output, "injection"] @ (self._gain @ plant["signal", source])

    def gradients(self, in_change: Stack) -> Array:
        """Return the gradients of `Rows`, given a stack of those in Δ."""
        rows, columns = self.entries
        return _with_level(in_change[:, rows, columns])

    def product_gradients(self, left: Array, right: Array) -> Array:
        """Return the gradients of values that each change by -Re(left · dΔ · right)."""
        rows, columns = self.entries
        return _with_level(-(left[:, rows] * right[:, columns]).real)

    def damping(self) -> Rows:
        """Return `stacks.instability` of every pole that a gain can move."""
        return joined([self._damping(states) for states in self.plant.cycles])

    def _damping(self, states: Array) -> Rows:
        A = self["state+", "state"][states[..., None], states[:, None]]
        values = np.sort(stacks.instability(stacks.eigenvalues(A)), axis=-1)

        def gradients(which: Array) -> Array:
            cycles, ranks = np.unravel_index(which, values.shape)
            poles, V = np.linalg.eig(A)
            order = np.argsort(stacks.instability(poles), axis=-1)[cycles, ranks]
            pole = poles[cycles, order] + 0j
            x = states[cycles]
            left = stacks.inverse(V)[cycles, order]
            right = V[cycles, :, order]
            value = values.take(which)
            gap = np.abs(1 - pole)
            slope = (pole.conj() / np.abs(pole) + value * (1 - pole).conj() / gap) / gap
            B = self["state+", "injection"][x]
            F = self["signal", "state"].T[x]
            return self.product_gradients(
                slope[:, None] * (left[:, None] @ B)[:, 0], (right[:, None] @ F)[:, 0]
            )

        return Rows(values, gradients)

    def growth(self, horizon: float) -> Rows:
        """Return `gradients.growth` of the cycles, a little over the log of their radius."""
        cycles = [x for alike in self.plant.cycles for x in alike]
        x = np.concatenate(cycles)
        labels = np.repeat(range(len(cycles)), list(map(len, cycles)))
        scales = self.plant.scales[x]
        factors = (labels == labels[:, None]) * scales / scales[:, None]
        value, slope = gradients.growth(self["state+", "state"][np.ix_(x, x)] * factors, horizon)

        def slopes(_: Array) -> Array:
            B = self["state+", "injection"][x]
            F = self["signal", "state"][:, x]
            return self.gradients(-(B.T @ (slope() * factors) @ F.T)[None])

        return Rows(np.array([value]), slopes)

    def variances(self, output: str, levels: Mapping[str, Array], weights: Array) -> Rows:
        """Return weighted sums of an output's variances, under white noise of these rms by port.

        `weights` has a row for each sum. The gradient is that of an H₂ norm, from two Gramians.
        """
        names = ("state+", output, "signal")
        rms = np.concatenate([*levels.values()])
        A, C, F = (self[name, "state"] for name in names)
        B, D, G = (self[name, tuple(levels)] * rms for name in names)
        X = stein(A.T[None], B @ B.T)[0]

        def gradients(which: Array) -> Array:
            W = weights[which, :, None]
            with_signal = X @ F.T
            P = stein(np.broadcast_to(A, (len(which), *A.shape)), C.T @ (W * C))
            later = self["state+", "injection"].T @ P @ (A @ with_signal + B @ G.T)
            now = self[output, "injection"].T @ (W * (C @ with_signal + D @ G.T))
            return self.gradients(-2 * (later + now))

        return Rows(weights @ (((C @ X) * C).sum(axis=1) + (D**2).sum(axis=1)), gradients)


class FrequencyResponse:
    """The response G of a `TunableLoop` between two signals, on a circle."""

    def __init__(self, loop: TunableLoop, output: Names, source: Names, radius: float = 1) -> None:
        self.loop = loop
        change = loop.change
        self.angles, parts = loop.plant.frequency_response(output, source, radius)
        self._around, self._to_signal, to_output, direct = parts
        self._sensitivity = stacks.inverse(np.eye(len(change)) + change @ self._around)
        self._left, self._driven = to_output @ self._sensitivity, change @ self._to_signal
        self.G = direct - self._left @ self._driven

    def _gradients(self, at: Array, left: Stack, directions: Stack) -> Array:
        """Return those of some values, each at its angle and for its direction of the input.

        `left` is the response of each value to the injection.
        """
        injected = self._sensitivity[at] @ (self._driven[at] @ directions)
        signal = self._to_signal[at] @ directions - self._around[at] @ injected
        return self.loop.product_gradients(left[:, 0], signal[..., 0])

    def between(self, outputs: Array, inputs: Array) -> Stack:
        """Return G by channel and angle, given a row of its outputs and inputs for each channel."""
        return self.G[:, outputs[..., None], inputs[:, None]].swapaxes(0, 1)

    def gains(
        self,
        outputs: Array,
        inputs: Array,
        units: Array | float = 1,
        directions: Stack | None = None,
        shift: float = 0,
    ) -> Rows:
        """Return the 2-norm of (G · directions + shift) / units, for the G `between` those."""
        rows = np.ones(outputs.shape[1]) / units
        G = self.between(outputs, inputs)
        G = rows[:, None] * (G if directions is None else G @ directions) + shift
        values = largest_gain(G)

        def gradients(which: Array) -> Array:
            channels, at = np.unravel_index(which, values.shape)
            U, _, V = np.linalg.svd(G[channels, at])
            v = V[:, 0, :, None].conj()
            if directions is not None:
                v = (
                    np.broadcast_to(directions, values.shape + directions.shape[-2:])[channels, at]
                    @ v
                )
            spread = np.zeros((len(which), self.G.shape[-1], 1), complex)
            spread[np.arange(len(which))[:, None], inputs[channels]] = v
            left = (rows * U[:, None, :, 0].conj()) @ self._left[at[:, None], outputs[channels]]
            return self._gradients(at, left, spread)

        return Rows(values, gradients)

    def loci(self, cycles: Array, function: Callable[[Array], tuple[Array, Array]]) -> Rows:
        """Return a real function of the eigenvalues of G, sorted at each angle, by rank and angle.

        `cycles` numbers the cycle of each entry. `function` also gives the w for which it changes
        by Re(w dλ).
        """
        G = self.G * (cycles == cycles[:, None])
        values = np.sort(function(stacks.eigenvalues(G).T + 0j)[0], axis=0)

        def gradients(which: Array) -> Array:
            ranks, at = np.unravel_index(which, values.shape)
            eigenvalues = np.zeros(G.shape[:2], complex)
            V = np.zeros(G.shape, complex)
            angles = np.unique(at)
            eigenvalues[angles], V[angles] = np.linalg.eig(G[angles])
            found, slopes = function(eigenvalues.T)
            order = np.argsort(found, axis=0)[ranks, at]
            each = np.arange(len(at))
            left = stacks.inverse(V[at])[each, order, None] @ self._left[at]
            return self._gradients(at, slopes[order, at, None, None] * left, V[at, :, order, None])

        return Rows(values, gradients)


def _order(block: Block) -> int:
    return sum(block.sizes[name] for name in block.states)


class Drive(NamedTuple):
    """The input of a loop and its initial state: the leader, and its messages once they come."""

    ports: tuple[str, ...]
    from_v: Array
    missing: Array  # what the ports lack in each of the first samples
    A0: Array
    start: Array  # the loop's state, and then v

    @classmethod
    def of(cls, loop: ClosedLoop, block: Block, initial_state: Array | None) -> "Drive":
        """Return the drive of a `varied_block`."""
        wiring = loop.interconnection.wiring
        leader = loop.problem.leader
        ports, lacking = wiring.missing(block.sizes, np.arange(wiring.transient))
        from_v = np.vstack([np.eye(len(leader.A0)), *(dense(wiring.steady[s]["v"]) for s in ports)])
        missing = np.pad(lacking, ((len(leader.A0), 0), (0, 0))).T
        state = loop.interconnection.first_state(initial_state, _order(block))
        return cls(("v", *ports), from_v, missing, leader.A0, np.append(state, leader.v0))

    @classmethod
    def of_step(cls, block: Block, port: str, sizes: Array) -> "Drive":
        """Return a step at a port of a `varied_block`, with the leader and all else at rest."""
        start = np.append(np.zeros(_order(block)), 1)
        return cls((port,), sizes[:, None], np.zeros((0, len(sizes))), np.eye(1), start)


class TimeResponse:
    """The response of a loop over a horizon. `loop` need only give the matrices, by name."""

    def __init__(self, loop: TunableLoop | Block, drive: Drive, horizon: int) -> None:
        self.loop = loop
        self.drive = drive
        A = dense(loop["state+", "state"])
        B = dense(loop["state+", drive.ports])
        whole = stacks.block([[A, B @ drive.from_v], [None, drive.A0]])
        self.powers = gradients.squarings(whole, horizon)
        first = []
        state = drive.start
        for lacking in drive.missing @ B.T:
            first.append(state)
            state = whole @ state
            state[: len(A)] -= lacking
        later = gradients.orbit(state[None], [P.T for P in self.powers], horizon - len(first))
        self.states = np.vstack([*first, later[:, 0]])

    def samples(self, name: str) -> Array:
        """Return a signal, with a column for each sample."""
        C, D = (dense(self.loop[name, source]) for source in ("state", self.drive.ports))
        values = np.hstack([C, D @ self.drive.from_v]) @ self.states.T
        missing = self.drive.missing
        values[:, : len(missing)] -= D @ missing.T
        return values

    @cached_property
    def _signal(self) -> Array:
        return np.ascontiguousarray(self.samples("signal").T)

    def rows(self, name: str) -> Rows:
        """Return the same with gradients, each the convolution of an impulse response."""
        values = self.samples(name)
        loop = self.loop
        assert isinstance(loop, TunableLoop)

        def slopes(which: Array) -> Array:
            channels, times = np.unravel_index(which, values.shape)
            distinct, channels = np.unique(channels, return_inverse=True)
            backwards = self._reversed_impulses(name, distinct, times.max() + 1)
            pairs = zip(channels.tolist(), (times + 1).tolist(), strict=True)
            products = [backwards[k, :, -count:] @ self._signal[:count] for k, count in pairs]
            return -loop.gradients(np.array(products))

        return Rows(values, slopes)

    def weighted_gradients(self, name: str, channels: Array, weights: Array) -> Array:
        """Return the gradient of each channel's sum over the horizon, with a weight by sample."""
        assert isinstance(self.loop, TunableLoop)
        count = weights.shape[1]
        backwards = self._reversed_impulses(name, channels, count)
        effects = scipy.signal.fftconvolve(weights[:, None], backwards, axes=-1)[..., count - 1 :]
        return -self.loop.gradients(effects @ self._signal)

    def _reversed_impulses(self, name: str, channels: Array, count: int) -> Array:
        """Return the injection's impulse response by channel and input, reversed in time."""
        B = self.loop["state+", "injection"]
        C = self.loop[name, "state"][channels]
        n = len(B)
        impulses = markov_parameters([P[:n, :n] for P in self.powers], B, C, count)
        direct = self.loop[name, "injection"][channels, :, None]
        return np.concatenate([impulses[..., ::-1][..., 1:], direct], axis=-1)
