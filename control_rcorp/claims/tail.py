"""Bounds on all that a stable loop will ever do from a state, so that a simulation may stop.

A signal that dies away never passes √(2 ‖y‖₂ ‖Δy‖₂), where Δy is its change in a sample. That is
exact for one slow pole, however slow. Both norms come from Lyapunov equations. In a large network
they are found agent by agent, and joined by the small-gain argument.
"""

from functools import cached_property

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.numerics import perron, stacks
from control_rcorp.numerics.block import Block
from control_rcorp.numerics.contraction import Channel, peak_estimate
from control_rcorp.numerics.riccati import stein
from control_rcorp.support.types import Array, Stack

SIGNALS = ("message", "y", "u")  # of an agent, which are bounded


def _norms(A: Stack, C: Stack, states: Array) -> Array:
    """Return ‖y‖₂ of each row of y = C s, from each of some states of each system."""
    count, starts, n = states.shape
    flat = states.reshape(count * starts, n, 1)
    X = stein(A.mT.repeat(starts, axis=0), flat @ flat.mT).reshape(count, starts, n, n)
    return np.sqrt(np.abs(((C[:, None] @ X) * C[:, None]).sum(axis=-1)))


def _largest(size: Array, change: Array) -> Array:
    return np.nan_to_num(np.minimum(size, np.sqrt(2 * size * change)), nan=np.inf)


def dense_bound(A: Array, C: Array, state: Array) -> Array:
    """Bound each row of C s over all time, for s⁺ = A s."""
    return _largest(*_norms(A[None], C[None], np.array([[state, A @ state - state]]))[0])


class AgentwiseBound:
    """The same for the errors and the controls of a large loop.

    A `rough` one leaves out what the agents still hear, and is only an estimate.
    """

    def __init__(self, loop: ClosedLoop, rough: bool) -> None:
        self.loop = loop
        self.rough = rough

    @cached_property
    def _peaks(self) -> Array:
        """Each agent's H∞ norm from what it hears to its message, its error and its controls."""

        def peaks(node: Block) -> Array:
            A = node["state+", "state"]
            B = node["state+", "heard"]
            found = []
            known: dict[object, float] = {}
            # Agents may be equal, and a message is often the output itself.
            for C in (node[name, "state"] for name in SIGNALS):
                prints = list(map(stacks.fingerprint, A, B, C))
                new = {key: k for k, key in enumerate(prints) if key not in known}
                channels = Channel(A, B, C).take(np.array([*new.values()], int))
                known |= dict(zip(new, peak_estimate(channels), strict=True))
                found.append([known[key] for key in prints])
            return np.transpose(found)

        return np.transpose(self.loop.interconnection.by_agent(map(peaks, self.loop.nodes)))

    @cached_property
    def _growth(self) -> Array:
        """The most that each agent hears, if none would send over 1 when it heard nothing."""
        M = self.loop.problem.topology.M
        peaks = self._peaks[0]
        sent = perron.Resolvent(M).solve(peaks, np.ones(len(peaks)))
        bounded = (sent > 0).all() and not self.loop.interconnection.interaction
        return M @ sent if bounded else np.full(len(peaks), np.inf)

    def __call__(self, state: Array) -> Array:
        """Return the bounds, or infinity where the agents' H∞ norms are too high to give any."""
        loop = self.loop
        interconnection = self.loop.interconnection
        p = self.loop.problem.p
        both = np.array([state, loop.system["state+", "state"] @ state - state])
        # ‖y‖₂ and ‖Δy‖₂ of each signal, if the agents heard nothing.
        sent, errors = np.empty((2, 2, len(loop.problem), p))
        controls = np.empty((2, interconnection.controls.sum()))
        places = (interconnection.places(n.sizes[s] for n in loop.nodes) for s in ("state", "u"))
        for group, node, x, u in zip(interconnection.groups, loop.nodes, *places, strict=True):
            norms = _norms(
                node["state+", "state"], node[SIGNALS, "state"], both[:, x].swapaxes(0, 1)
            )
            parts = np.split(norms.swapaxes(0, 1), [p, 2 * p], axis=-1)
            sent[:, group.agents], errors[:, group.agents], controls[:, u] = parts
        if not self.rough and (loop.problem.topology.M.nnz or interconnection.interaction):
            _, to_error, to_control = self._peaks
            heard = np.outer(np.linalg.norm(sent, axis=-1).max(axis=1), self._growth)
            errors += (to_error * heard)[..., None]
            controls += (to_control * heard).repeat(interconnection.controls, axis=1)
        return _largest(*np.hstack([errors.reshape(2, -1), controls]))
