"""The paper's Theorem 3: inequalities on single agents that make the network stable.

For r ≥ 1 the first one fails along any lasting mode of the internal model (docs/theory.md), so
few graphs qualify.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from control_rcorp.errors import SizeError
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.topology import Component, Topology
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.stacks import block
from control_rcorp.proofs.proof import Kind, Proof, bases_of, stored
from control_rcorp.proofs.structured import StructuredProof
from control_rcorp.support.types import Array

MOST_AGENTS = 3000  # for the dense singular values of M
TOLERANCE = 1e-6  # on the bounds of C P Cᵀ, which coincide on some graphs


class Bounds(NamedTuple):
    """σ_min and σ_max of M, and an r ≥ σ_max³ / σ_min. All are zero for a graph without edges."""

    low: float
    high: float
    r: float

    @classmethod
    def of(cls, topology: Topology) -> "Bounds":
        """Return the bounds with the smallest r, or with a lower bound on it that is past 1."""
        M = topology.M
        if not M.nnz:
            return cls(0.0, 0.0, 0.0)
        if len(topology.f) > 200:
            squares = M * M
            least = max(squares.sum(axis=0).max(), squares.sum(axis=1).max())
            if least >= 1:
                return cls(np.nan, np.nan, least)
        if len(topology.f) > MOST_AGENTS:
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

    def allows(self, r: float) -> bool:
        """Tell whether r is at least this one, to rounding."""
        return r >= self.r * (1 - 1e-12)


class LocalProof(Kind):
    """The two inequalities of Theorem 3, for one agent."""

    __slots__ = ()
    NAME = "local"

    @classmethod
    def find(cls, i: int, channel: Channel, L: Array, bounds: Bounds, alpha: float) -> Self | None:
        """Return the proof with P = LLᵀ, if it is one."""
        A, Bf, C = channel.in_basis(L)
        matrix = first_inequality(A @ A.T, A, np.eye(len(L)), Bf, C, bounds.r, alpha)
        if not np.isfinite(matrix).all():
            return None
        sizes = np.linalg.eigvalsh(C @ C.T)
        margin = np.linalg.eigvalsh(matrix)[0]
        low = bounds.low * (1 - TOLERANCE)
        high = bounds.high * (1 + TOLERANCE)
        if not margin > 0 or (bounds.high and not low <= sizes[0] <= sizes[-1] <= high):
            return None
        proof = cls.of([i], [L], alpha, margin)
        return proof._replace(extra=(*proof.extra, ("r", np.array(bounds.r))))

    @classmethod
    def hold(cls, proofs: Sequence[Proof], loop: ClosedLoop) -> bool:
        """Check the theorem, which needs a proof for every agent, and then its conclusion."""
        agents = range(len(loop.gains))
        factors = []
        ordered = sorted(proofs, key=lambda proof: proof.agents)
        if len(agents) > MOST_AGENTS or [p.agents for p in ordered] != [(i,) for i in agents]:
            return False
        least = Bounds.of(loop.problem.topology)
        for i, proof, channel in zip(agents, ordered, loop.state_feedback(agents), strict=True):
            r = float(stored(proof, "r"))
            factors += bases_of(proof, [len(channel.A)])
            found = cls.find(i, channel, factors[i], least._replace(r=r), proof.radius)
            if found is None or not least.allows(r):
                return False
        # The bounds had a tolerance, which the theorem does not have.
        whole = StructuredProof.of(agents, factors, max(p.radius for p in proofs), 0)
        return StructuredProof.hold([whole], loop)

    @classmethod
    def settle(cls, proofs: Sequence[Proof], component: Component) -> bool:
        """Return True, since proofs of this kind hold only if every agent has one."""
        return True


def first_inequality(
    APA: Array, AP: Array, P: Array, Bf: Array, C: Array, r: float, alpha: float
) -> Array:
    """Return minus the theorem's matrix, given A_f P A_fᵀ and A_f P, for the radius α."""
    identity = np.eye(len(C))
    Omega = APA - alpha**2 * P + r * Bf @ (identity + C @ P @ C.T) @ Bf.T
    return -block([[Omega, AP @ C.T], [C @ AP.mT, -identity]])
