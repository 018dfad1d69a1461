"""The entries of the gains as variables, in which a step of 1 changes the loop by about its size.

A gain is K + L Δ W, with a block of Δ for each agent. W whitens the signals that the gain acts on,
over the response from rest and over a step at each control. L whitens the controls by what such a
step does to the errors and the controls. Without that scaling an optimiser hardly moves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.node import Group, Observer, realisation
from control_rcorp.model.internal_models import looking_ahead
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Block
from control_rcorp.numerics.scaling import natural_units
from control_rcorp.numerics.sparse import dense, shifted_solve
from control_rcorp.support.types import Array, Stack

RIDGE = 1e-6  # on a correlation matrix, for directions that nothing moves


class GainPort(NamedTuple):
    """Gains, by the signals that they act on and the one that they add to."""

    sources: tuple[str, ...]
    target: str


FEEDBACK = GainPort(("feedback",), "u")
OBSERVER = GainPort(("innovation",), "correction")
OUTPUT_FEEDBACK = GainPort(("feedback", "innovation"), "u")  # K, and the observer's direct gain


class Excitation(NamedTuple):
    """What a response does, from which the variables take their scales."""

    samples: float
    errors: Array  # the size of each
    controls: Array
    signals: dict[str, Array]  # what the gains act on, with a column for each of some samples


class Coordinates:
    """The variables about one loop."""

    def __init__(
        self, origin: ClosedLoop, ports: Sequence[GainPort], seen: Excitation | None = None
    ) -> None:
        """Without a response that was `seen`, the loop may be unstable."""
        self.origin = origin
        self.ports = ports
        scalings = [_scaling(origin, port, seen) for port in ports]
        L, W, self.free = (scipy.linalg.block_diag(*X) for X in zip(*scalings, strict=True))
        self.entries = np.nonzero(self.free)
        nodes = origin.interconnection.nodes
        self._block = Block({}, nodes.sizes)
        for port, (port_L, port_W, _) in zip(ports, scalings, strict=True):
            signal = {name: W[:, at] for name, at in nodes.places(port.sources).items()}
            self._block |= {port.target: {"injection": L[: len(port_L)]}, "signal": signal}
            L = L[len(port_L) :]
            W = W[:, port_W.shape[1] :]
        # These equations open a loop at Δ, which closes it by `injection` = -Δ `signal`.
        self.wiring = self._block.equations

    def __len__(self) -> int:
        return len(self.entries[0])

    def change(self, x: Array) -> Array:
        """Return Δ."""
        change = np.zeros(self.free.shape)
        change[self.entries] = x
        return change

    def loop(self, x: Array) -> ClosedLoop:
        """Return the loop at a point."""
        interconnection = self.origin.interconnection
        change = self.change(x)

        def changes(target: str, source: str) -> list[Stack]:
            """Return each group's diagonal blocks of L Δ W, between these two signals."""
            whole = self._block[target, "injection"] @ change @ self._block["signal", source]
            places = zip(*map(interconnection.node_places, (target, source)), strict=True)
            return [whole[rows[..., None], columns[:, None]] for rows, columns in places]

        gains = list(map(np.add, self.origin.stacked_gains, changes("u", "feedback")))
        if OBSERVER not in self.ports:
            return ClosedLoop(interconnection, gains)
        observers = [
            Observer(L - dL, sensors, None if D is None else D + dD)
            for (L, sensors, D), dL, dD in zip(
                filter(None, (group.observer for group in interconnection.groups)),
                changes("correction", "innovation"),
                changes("u", "innovation"),
                strict=True,
            )
        ]
        return ClosedLoop(interconnection.observed(observers), gains)


def _scaling(loop: ClosedLoop, port: GainPort, seen: Excitation | None) -> list[Array]:
    """Return a port's L and W, and which entries of its Δ are free."""
    interconnection = loop.interconnection
    targets = loop.interconnection.indices(port.target)
    errors, signals = _step_responses(loop, port, seen)
    blocks = [_whitening(errors[..., k].reshape(-1, len(k)).T, len(errors)).T for k in targets]
    L = scipy.linalg.block_diag(*blocks)
    if port == OUTPUT_FEEDBACK:
        # An observer knows of a step in u, so only a load gives an innovation.
        signals = np.vstack([signals, _step_responses(loop, port._replace(target="du"), seen)[1]])
    signals = (signals @ L).swapaxes(0, 1)
    samples = signals.reshape(len(signals), -1) / np.sqrt(signals.shape[1])
    if seen is not None:
        response = np.vstack([seen.signals[name] for name in port.sources])
        samples = np.hstack([samples, response / np.sqrt(response.shape[1])])
    places = interconnection.nodes.places(port.sources)
    tuned = [_tuned_signals(group, port) for group in interconnection.groups]
    rows = []
    for i, number in enumerate(loop.group_numbers):
        E = tuned[number]
        sources = np.concatenate(
            [interconnection.indices(name)[i] + place.start for name, place in places.items()]
        )
        rows.append(np.zeros((len(E), len(samples))))
        rows[-1][:, sources] = _whitening(E @ samples[sources], 1) @ E
    free = (np.ones((len(k), len(W)), bool) for k, W in zip(targets, rows, strict=True))
    return [L, np.vstack(rows), scipy.linalg.block_diag(*free)]


def _tuned_signals(group: Group, port: GainPort) -> Array:
    """Return the part of a port's sources that is tuned.

    The past outputs count only as they bring the internal model up to date. On their own they all
    but repeat the state, and an optimiser would give them large gains that cancel.
    """
    sizes = group.node.sizes
    if port == OBSERVER:
        return np.eye(sizes["innovation"])
    present = np.eye(sizes["feedback"] - group.delay * group.problem.p)
    feedback = looking_ahead(present, group.model, group.delay)
    if port == FEEDBACK:
        return feedback
    is_current = group.observer is not None and group.observer.is_current
    innovation = np.eye(sizes["innovation"] * is_current, sizes["innovation"])
    return np.asarray(scipy.linalg.block_diag(feedback, innovation))


def _step_responses(loop: ClosedLoop, port: GainPort, seen: Excitation | None) -> list[Array]:
    """Return the scaled errors and controls, and the port's sources, after a step at each target.

    They are taken at samples that double, so that fast and slow modes count alike.
    """
    size = loop.connected.sizes[port.target]
    block = loop.connected | loop.interconnection.converted({port.target: {"step": np.eye(size)}})
    A, B, C, D = map(dense, realisation(block, ("e", "u", *port.sources), "step"))
    if seen is None:
        radius = float(stacks.radius(A))
        A = A if radius < 1 else A / (1.1 * radius)
        samples = 4 / np.clip(abs(1 - radius), 1e-6, 0.25)
        units = np.r_[
            np.ones(len(loop.interconnection.F)), natural_units(*loop.problem.whole_plant[:4])[1]
        ]
    else:
        samples = seen.samples
        units = np.r_[seen.errors, seen.controls]
    # A load at a sine of the internal model shows the states that a step leaves alone.
    sines = [mode.value for mode in loop.problem.leader.lasting if mode.value.imag]
    steady = [C @ shifted_solve(z, A, B + 0j) + D for z in sines]
    responses = [D, *np.real(steady), *np.imag(steady)]
    states = B
    for _ in range(int(np.log2(samples + 1)) + 2):
        responses.append(C @ states + D)
        states = states + A @ states
        A = A @ A
    scaled, signals = np.split(np.array(responses), [len(units)], axis=1)
    return [scaled / units[:, None], signals]


def _whitening(samples: Array, count: int) -> Array:
    """Return the W for which W S Sᵀ Wᵀ is `count` times the identity."""
    covariance = np.nan_to_num(samples @ samples.T) / count
    sizes = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    correlation = covariance / sizes / sizes[:, None]
    np.fill_diagonal(correlation, 1 + RIDGE)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(correlation)) / sizes)
