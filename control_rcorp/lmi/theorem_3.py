"""The paper's Theorem 3: inequalities on single agents that make the network stable.

For r ≥ 1 the first one fails along any lasting mode of the internal model (docs/theory.md), so
few graphs qualify.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_rcorp.errors import SizeError
from control_rcorp.lmi.frames import Frame
from control_rcorp.model.graph import Graph
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.lmi import Program, Variable
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.solvers import Solver
from control_rcorp.numerics.stacks import block
from control_rcorp.support.types import Array

MOST_AGENTS = 3000  # for the dense singular values of M
STRICT = 1e-6  # the margin of the strict inequalities, in a frame where P is about I
TOLERANCE = 1e-6  # on the bounds of C P Cᵀ, which coincide on some graphs


class Bounds(NamedTuple):
    """σ_min and σ_max of M, and an r ≥ σ_max³ / σ_min. All are zero for a graph without edges."""

    low: float
    high: float
    r: float

    @classmethod
    def of(cls, graph: Graph) -> "Bounds":
        """Return the bounds with the smallest r, or with a lower bound on it that is past 1."""
        M = graph._M
        if not M.nnz:
            return cls(0.0, 0.0, 0.0)
        if len(graph) > 200:
            squares = M * M
            least = max(squares.sum(axis=0).max(), squares.sum(axis=1).max())
            if least >= 1:
                return cls(np.nan, np.nan, least)
        if len(graph) > MOST_AGENTS:
            raise SizeError(
                f"The local LMI needs every singular value of the graph, which is limited to "
                f"{MOST_AGENTS:,} agents. Use design_small_gain, which needs none."
            )
        values = scipy.linalg.svdvals(M.toarray())
        low = values[values > 1e-12 * values[0]][-1]  # the smallest that is not zero
        return cls(float(low), float(values[0]), float(values[0] ** 3 / low))

    @property
    def hopeless(self) -> bool:
        """Whether r ≥ 1, to rounding."""
        return self.r >= 1 - 1e-12


def _for_gain(channel: Channel, r: float, alpha: float, P: Array) -> Array:
    A, Bf, C = channel
    return first_inequality(A @ P @ A.T, A @ P, P, Bf, C, r, alpha)


def first_inequality(
    APA: Array, AP: Array, P: Array, Bf: Array, C: Array, r: float, alpha: float
) -> Array:
    """Return minus the theorem's matrix, given A_f P A_fᵀ and A_f P, for the radius α."""
    identity = np.eye(len(C))
    Omega = APA - alpha**2 * P + r * Bf @ (identity + C @ P @ C.T) @ Bf.T
    return -block([[Omega, AP @ C.T], [C @ AP.mT, -identity]])


def sized(frame: Frame, loop: LocalLoop, bounds: Bounds) -> Frame:
    """Scale a frame so that P = I about meets the bounds on C P Cᵀ."""
    size = np.linalg.norm(loop.closed(frame.K).C @ frame.L, 2) if frame.L.size else 0
    return frame._replace(L=frame.L * np.sqrt(bounds.high or 0.1) / (size or 1))


def require_bounds(program: Program, P: Variable, C: Array, bounds: Bounds) -> None:
    """Ask for P ≻ 0 and σ_min I ⪯ C P Cᵀ ⪯ σ_max I."""
    program.require(lambda P: P, P, margin=STRICT)
    if bounds.high:
        slack = 0.1 * TOLERANCE
        program.require(lambda P: C @ P @ C.T, P, margin=bounds.low * (1 - slack))
        program.require(lambda P: -C @ P @ C.T, P, margin=-bounds.high * (1 + slack))


def checked_margin(loop: LocalLoop, frame: Frame, bounds: Bounds, alpha: float) -> float:
    """Return the margin of Theorem 3 for P = LLᵀ. It is not positive where the theorem fails."""
    channel = loop.closed(frame.K).in_basis(frame.L)
    matrix = _for_gain(channel, bounds.r, alpha, np.eye(len(frame.L)))
    if not np.isfinite(matrix).all():
        return -np.inf
    sizes = np.linalg.eigvalsh(channel.C @ channel.C.T)
    low, high = bounds.low * (1 - TOLERANCE), bounds.high * (1 + TOLERANCE)
    within = not bounds.high or low <= sizes[0] <= sizes[-1] <= high
    return float(np.linalg.eigvalsh(matrix)[0]) if within else -np.inf


def fit(loop: LocalLoop, guesses: Sequence[Frame], bounds: Bounds, solver: Solver) -> Frame:
    """Find the theorem's P for the gain in the frames, or raise `InfeasibleError`."""
    if checked_margin(loop, guesses[0], bounds, 1) > 0:
        return guesses[0]
    solver.require_room([sum(loop.C.shape)])
    frame = sized(guesses[-1], loop, bounds)
    for _ in range(4):  # an answer that is too rough to pass still makes a better frame
        channel, program = loop.closed(frame.K).in_basis(frame.L), Program()
        P = program.symmetric(len(frame.L))
        program.require(partial(_for_gain, channel, bounds.r, 1), P, margin=STRICT)
        require_bounds(program, P, channel.C, bounds)
        sizes, directions = np.linalg.eigh(P.at(solver.solve(program)))
        frame = frame._replace(L=frame.L @ directions * np.sqrt(np.maximum(abs(sizes), STRICT)))
        if checked_margin(loop, frame, bounds, 1) > 0:
            return frame
    raise solver.failure()
