"""The linear loop from rest, with its leader from v0, as one system without inputs."""

from collections.abc import Generator, Iterator
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from control_rcorp.claims.tail import AgentwiseBound, dense_bound
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.numerics.squaring import for_squaring
from control_rcorp.numerics.stacks import block
from control_rcorp.support.types import Array

GONE = 1e-10  # of its own largest size; a state so small is rounding
WIDTH = 256  # samples at a time; a rough response has as many for each doubling of time
MOST_BLOCK_VALUES = 2_000_000
MOST_SAMPLES = 20_000_000
MOST_WORK = 3e10  # multiplications, or about half a minute
STEP_WORK = 5000  # what Python spends on one sparse step, in multiplications
DENSE_SPEED = 20  # multiplications in a dense product that take the time of a sparse one

# Sample numbers, the errors and the controls there, and the `FreeResponse`'s state at the last.
Signal: TypeAlias = tuple[Array, Array, Array, Array]
Signals: TypeAlias = Iterator[Signal]


class FreeResponse:
    """s⁺ = As from `start`, with the errors Es and the controls Us.

    The state is the loop's distance from its steady state, then the decaying and the lasting
    part of v. So a ramp costs the errors no digits, however far it has run. Exact figures of a
    dense loop take that distance in the basis of `for_squaring`.
    """

    def __init__(
        self, loop: ClosedLoop, rough: bool = False, initial_state: Array | None = None
    ) -> None:
        """Take the plants' states at the start, if they are not at rest."""
        self.loop = loop
        self.rough = rough
        self.leader = loop.problem.leader
        interconnection = loop.interconnection
        system = loop.system
        self.X = loop.steady_state()
        lasting = interconnection.lasting.projection
        A0 = self.leader.A0
        fading = self.fading = np.eye(len(lasting)) - lasting
        (A, B), (C, D), (U, N) = (
            (system[rows, "state"], system[rows, "v"]) for rows in ("state+", "e", "u")
        )
        join = block if interconnection.dense else lambda rows: sp.block_array(rows, format="csr")
        self.steady = U @ self.X + N @ lasting  # the steady controls, from v
        self.inputs_grow = interconnection.spectrum.grows(
            self.steady, abs(U) @ abs(self.X) + abs(N @ lasting)
        )
        self._to_basis = (np.eye if interconnection.dense else sp.eye_array)(len(self.X))
        if interconnection.dense and not rough:
            (A,), (V,), (self._to_basis,) = for_squaring(A[None])
            B = self._to_basis @ B
            C = C @ V
            U = U @ V
        self.A = join([[A, B @ fading, None], [None, A0 @ fading, None], [None, None, A0]])
        self.E = join([[C, D @ fading, 0 * (D @ fading)]])
        self.U = join([[U, N @ fading, self.steady]])
        self.start = self.state(interconnection.first_state(initial_state, len(self.X)), 0)
        self.longest = most_samples(interconnection)
        self.wiring = wiring = interconnection.wiring
        self.informed = 0 if wiring.is_lasting else wiring.transient  # until all hear the leader
        self._agentwise = None if interconnection.dense else AgentwiseBound(loop, rough)

    def state(self, of_loop: Array, sample: int) -> Array:
        """Return s, given the closed loop's state at this sample."""
        v = self.leader.at_samples(np.array([sample]))[:, 0]
        return np.concatenate([self._to_basis @ (of_loop - self.X @ v), self.fading @ v, v])

    def tail(self, state: Array, largest: Array) -> Array:
        """Bound the errors, and the controls less their steady part, from this state on.

        `largest` holds the largest size that each entry of the state has had. NaN gives NaN.
        """
        n = len(self.X)
        transient = slice(len(self.X) + len(self.fading))
        left = np.abs(state[transient])
        largest = largest[transient]
        count = self.E.shape[0] + self.U.shape[0]
        if np.isnan(state).any() or (left <= GONE * largest).all():
            return np.full(count, 0 * state.sum())
        if self._agentwise is None:
            C = np.vstack([self.E, self.U])[:, transient]
            return dense_bound(self.A[transient, transient], C, state[transient])
        if self.wiring.is_lasting:  # no agent's norms bound the protocol, so it is followed to rest
            resting = self.rough and (left <= GONE**0.5 * largest).all()
            return np.full(count, 0 if resting else np.inf)
        faded = left[n:].max() <= GONE * np.abs(self.leader.v0).max()
        return self._agentwise(state[:n]) + (0 if faded or self.rough else np.inf)

    def signals(self) -> Signals:
        """Yield the signals of the linear loop."""
        start = self.start
        if self.informed >= self.longest:
            return
        if self.informed:
            start = yield from self._until_informed()
        for now, states in self._blocks(start):
            yield now + self.informed, self.E @ states, self.U @ states, states[:, -1]

    def _until_informed(self) -> Generator[Signal, None, Array]:
        """Yield the signals until all have heard of the leader, and return the state then."""
        connected = self.loop.connected
        state = self.start
        n = len(self.X)
        end = self.informed
        width = max(1, MOST_BLOCK_VALUES // 4 // len(state))
        for first in range(0, end, width):
            now = np.arange(first, min(first + width, end))
            ports, missing = self.wiring.missing(connected.sizes, now)
            drive, to_errors, to_controls = (
                connected[name, ports] for name in ("state+", "e", "u")
            )
            states = np.empty((len(now), len(state)))
            for row, lack in zip(states, (self._to_basis @ (drive @ missing)).T, strict=True):
                row[:], state = state, self.A @ state
                state[:n] -= lack
            errors = self.E @ states.T - to_errors @ missing
            inputs = self.U @ states.T
            yield now, errors, inputs - to_controls @ missing, np.nan * state
        return state

    def _blocks(self, start: Array) -> Iterator[tuple[Array, Array]]:
        """Yield sample numbers and the states there. Rough ones thin out as time goes on."""
        order = len(start)
        rough = self.rough
        if sp.issparse(self.A):
            state = start
            width = int(np.clip(MOST_BLOCK_VALUES // order, 8, WIDTH / 4))
            for first in range(0, self.longest, width):
                states = np.empty((width, order))
                for row in states:
                    row[:], state = state, self.A @ state
                yield np.arange(first, first + width), np.ascontiguousarray(states.T)
            return
        states = start[:, None]
        power = self.A
        widest = 2 * WIDTH if rough else MOST_BLOCK_VALUES // order
        span = 1
        while span < WIDTH // 2:
            states = np.hstack([states, power @ states])
            span = 2 * span
            power = power @ power
        yield (times := np.arange(span)), states
        while span < MOST_SAMPLES and (rough or 2 * span <= widest):
            if len(times) >= widest:
                times = times[::2]
                states = states[:, ::2]
            later = power @ states
            yield times + span, later
            times = np.r_[times, times + span]
            states = np.hstack([states, later])
            span = 2 * span
            power = power @ power
        if rough:
            return
        for first in range(span, self.longest, span):
            states = power @ states
            yield times + first, states


def most_samples(interconnection: Interconnection) -> int:
    """Return how long a response of this network may be."""
    orders = interconnection.orders
    problem = interconnection.problem
    filled = [agent.order for agent in problem.agents]  # the protocol is sparse
    sparse = orders @ filled + problem.topology.M.nnz * orders.mean() + STEP_WORK
    work = 1 + orders.sum() ** 2 / DENSE_SPEED if interconnection.dense else sparse
    return int(min(MOST_SAMPLES, MOST_WORK / work))
