"""The slack inequality, which holds on the polytope that an agent's vertex models span.

With X = A_f G / α and W = C_f G, each vertex c has

    [diag(P_c, 0) + HᵀΠH,  [X; W];  *,  G + Gᵀ - P_c] ≻ 0,    P_c ≻ 0,    H = diag(B_fᵀ/α, I).

This is affine in the plant and in P_c, so it holds between the vertices too. Agent by agent,
Π = τ · diag(-I, γ²I), which bounds the H∞ norm by γ. In the global form Π is free, and
Σ J_iᵀ Π_i J_i ≺ 0 ties the agents together, where J_i stacks block row i of I and of Mᵀ ⊗ I.

Multiplying by [I, -N] on both sides, with N = [A_f / α; C_f], removes G and leaves the bounded-real
inequality. It also removes [N; I][F, 0] and its transpose, so these may be added for any F. That is
affine only for a given gain, where it matters: with G alone, a loop that is slow in samples needs
nearly the same P at every vertex.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.internal_models import InternalModel
from control_rcorp.model.plant import Plant
from control_rcorp.model.topology import Component, for_outputs
from control_rcorp.network.problem import local_loop
from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.sparse import block_diagonal, is_positive_definite
from control_rcorp.proofs.bounded_real import peaks_settle
from control_rcorp.proofs.proof import Kind, Proof, shaped, stored
from control_rcorp.support.types import Array, Stack


class Polytope(NamedTuple):
    """An agent's vertex models as a stack of [A B; C D], of which the first is the nominal."""

    vertices: Stack
    model: InternalModel

    @classmethod
    def of(cls, plants: Sequence[Plant], model: InternalModel) -> "Polytope":
        """Stack the plants."""
        return cls(np.stack([stacks.block([plant[:2], plant[2:4]]) for plant in plants]), model)

    def loops(self) -> LocalLoop:
        """Return the stack of the vertices, each joined to the internal model."""
        X = self.vertices
        n = X.shape[1] - self.model.G2.shape[1]
        return local_loop(X[:, :n, :n], X[:, :n, n:], X[:, n:, :n], X[:, n:, n:], self.model)


class RobustProof(Kind):
    """One agent's inequalities, with a P for each vertex."""

    __slots__ = ()
    NAME = "robust"
    HAS_PEAK = True

    @classmethod
    def find(
        cls,
        i: int,
        polytope: Polytope,
        K: Array,
        Ps: Stack,
        extra: Mapping[str, Array],
        alpha: float,
        peak: float | None,
    ) -> Self | None:
        """Return the proof with these matrices in the user's units, if it is one."""
        proof = cls(cls.NAME, (i,), tuple(Ps), alpha, np.nan, peak, tuple(extra.items()))
        margin = _margin(proof, polytope.loops(), K)
        return proof._replace(margin=margin) if margin > 0 else None

    @classmethod
    def hold(cls, proofs: Sequence[Proof], loop: ClosedLoop) -> bool:
        """Check every stored vertex. A plant that is none of them takes the first one's place."""
        for proof in proofs:
            (i,) = proof.agents
            agent = loop.problem.agents[i]
            nominal = Polytope.of([agent.design_plant], agent.model).vertices
            vertices = stored(proof, "corners", len(proof.P), *nominal.shape[1:])
            if not (vertices == nominal).all(axis=(1, 2)).any():
                vertices = np.concatenate([nominal, vertices[1:]])
            loops = Polytope(vertices, agent.model).loops()
            if not (proof.P and _margin(proof, loops, loop.gains[i]) > 0):
                return False
        return True

    @classmethod
    def settle(cls, proofs: Sequence[Proof], component: Component) -> bool:
        """Apply the small-gain test, or else the inequality that ties the multipliers together."""
        if peaks_settle({proof.agents[0]: proof.peak for proof in proofs}, component):
            return True
        Pis = {p.agents[0]: dict(p.extra)["Pi"] for p in proofs if p.peak != np.inf}
        if set(Pis) != set(component.agents):
            return False
        ordered = [stacks.symmetric(Pis[i]) for i in component.agents]
        p = len(ordered[0]) // 2
        M = for_outputs(component.M, p)
        sent, cross, received = (
            block_diagonal([Pi[a : a + p, b : b + p] for Pi in ordered])
            for a, b in ((0, 0), (p, 0), (p, p))
        )
        total = sent + M @ cross + (M @ cross).T + M @ received @ M.T
        sizes = (abs(sent) + 2 * M @ abs(cross) + M @ abs(received) @ M.T).diagonal()
        return is_positive_definite(-total - sp.diags_array(1e-13 * sizes))


def storage(Q: Array, Pi: Array, Bf: Array, alpha: float) -> Array:
    """Return diag(Q, 0) + HᵀΠH."""
    n, p = Bf.shape[-2:]
    H = stacks.block([[Bf.mT / alpha, None], [None, np.eye(p)]])
    S = H.mT @ Pi @ H
    S[..., :n, :n] += Q
    return S


def slack_inequality(
    loop: LocalLoop, alpha: float, G: Array, Y: Array, P: Array, Pi: Array, F: Array | None = None
) -> Array:
    """Return the matrix that must be positive definite, for the gain K = -Y G⁻¹. F needs Y = 0."""
    XW = np.concatenate([(loop.A @ G + loop.B @ Y) / alpha, loop.C @ G + loop.D @ Y], axis=-2)
    S = storage(P, Pi, loop.Bf, alpha)
    if F is not None:
        NF = np.concatenate([loop.A / alpha, loop.C], axis=-2) @ F
        S = S + NF + NF.mT
        XW = XW + F.mT
    return stacks.block([[S, XW], [XW.mT, G + G.mT - P]])


def peak_multiplier(gamma: float, p: int) -> Array:
    """Return diag(-I, γ²I)."""
    return np.diag(np.repeat([-1, gamma**2], p))


def _bounds_peak(Pi: Array, peak: float) -> bool:
    wanted = -Pi[0, 0] * peak_multiplier(peak, len(Pi) // 2)
    return peak > 0 > Pi[0, 0] and np.allclose(Pi, wanted, rtol=1e-14, atol=0)


def _margin(proof: Proof, loops: LocalLoop, K: Array) -> float:
    """Return the least eigenvalue at any vertex, for a unit diagonal and beyond rounding."""
    n, outputs = loops.Bf.shape[-2:]
    p = 0 if proof.peak == np.inf else outputs
    alpha = proof.radius
    P = stacks.symmetric(np.array([shaped(P, n, n) for P in proof.P]))
    G = stored(proof, "G", n, n)
    Pi = stacks.symmetric(stored(proof, "Pi", 2 * p, 2 * p))
    F = stored(proof, "F", n, n + p) if "F" in dict(proof.extra) else np.zeros((n, n + p))
    if p and proof.peak is not None and not _bounds_peak(Pi, proof.peak):
        return -np.inf

    L = stacks.cholesky(P[0]).T  # any basis gives the same inequality, and this one suits it
    inverse = contraction.basis_inverse(L)
    right = stacks.block([[inverse.T, None], [None, np.eye(p)]])
    spread = np.linalg.matrix_norm(abs(inverse) @ (abs(G) + abs(P)) @ abs(inverse).T)
    spread += np.linalg.norm(abs(inverse) @ abs(F) @ abs(right))
    rounding = contraction.rounding(loops.closed(K).A, L) / alpha + contraction.EPS * spread

    closed = loops.transformed(K, L, np.zeros((len(K), 0)), np.ones(p))
    G = inverse @ G @ inverse.T
    P = stacks.symmetric(inverse @ P @ inverse.T)
    matrix = slack_inequality(closed, alpha, G, np.zeros((0, n)), P, Pi, inverse @ F @ right)
    return float(np.min(np.minimum(stacks.definiteness(matrix), stacks.definiteness(P)) - rounding))
