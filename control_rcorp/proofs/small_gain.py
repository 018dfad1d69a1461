"""The bounded-real inequality of one agent, and the small-gain test that joins such agents."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.topology import Component
from control_rcorp.numerics import contraction
from control_rcorp.numerics.contraction import Channel
from control_rcorp.proofs.proof import (
    Kind,
    Proof,
    bases,
    blocks,
    factored,
    of_one_shape,
    shaped,
    single,
)
from control_rcorp.support.types import Array


class SmallGainProof(Kind):
    """N diag(P, I) Nᵀ ≺ diag(P, I), with N = [A_f/α, B_f/(αγ); C_f, 0]."""

    __slots__ = ()
    NAME = "small_gain"

    @classmethod
    def of(cls, i: int, L: Array, alpha: float, gamma: float, margin: float) -> Self:
        """Record the proof with P = LLᵀ."""
        P, extra = factored([L])
        return cls(cls.NAME, (i,), P, float(alpha), float(margin), float(gamma), extra)

    @staticmethod
    def terms(proof: Proof, p: int) -> tuple[float, Array]:
        """Return γ, and the units of the outputs in which it holds."""
        return proof.peak or np.nan, np.ones(p)

    @classmethod
    def hold(cls, proofs: Sequence[Proof], loop: ClosedLoop) -> bool:
        """Check each inequality as a contraction, in the basis L."""
        if not single(proofs):
            return False
        for alike in of_one_shape(proofs, loop):
            A, Bf, C = loop.stacked_state_feedback([proof.agents[0] for proof in alike])
            terms = [cls.terms(proof, loop.problem.p) for proof in alike]
            gamma, units = (np.array(X) for X in zip(*terms, strict=True))
            channel = Channel(A, Bf * units[:, None], C / units[..., None])
            L = bases([blocks(proof, [A.shape[-1]])[0] for proof in alike])
            alpha = np.array([proof.radius for proof in alike])
            if not ((gamma > 0) & (contraction.margin(channel, L, alpha, gamma) > 0)).all():
                return False
        return True

    @classmethod
    def settle(cls, proofs: Sequence[Proof], component: Component) -> bool:
        """Apply the small-gain test."""
        return peaks_settle({proof.agents[0]: proof.peak for proof in proofs}, component)


class ScaledSmallGainProof(SmallGainProof):
    """The same for B_f U and U⁻¹C_f. Its γ is no peak in the user's units, so `peak` is None."""

    __slots__ = ()
    NAME = "scaled_small_gain"

    @classmethod
    def in_units(cls, proof: Proof, units: Array) -> Self:
        """Restate a small-gain proof of `Problem.with_output_units` for the user's problem."""
        extra = (("output_units", units), ("gamma", np.array(proof.peak)), *proof.extra)
        return cls(cls.NAME, proof.agents, proof.P, proof.radius, proof.margin, None, extra)

    @staticmethod
    def terms(proof: Proof, p: int) -> tuple[float, Array]:
        """Return γ, and the units of the outputs in which it holds."""
        extra = dict(proof.extra)
        gamma = float(shaped(extra.get("gamma"))) if proof.peak is None else np.nan
        return gamma, shaped(extra.get("output_units"), p)

    @classmethod
    def settle(cls, proofs: Sequence[Proof], component: Component) -> bool:
        """Apply the small-gain test, which needs agents that share their units."""
        extras = {proof.agents[0]: dict(proof.extra) for proof in proofs}
        units = {extra["output_units"].tobytes() for extra in extras.values()}
        peaks = {i: float(extra["gamma"]) for i, extra in extras.items()}
        return len(units) == 1 and peaks_settle(peaks, component)


def peaks_settle(peaks: Mapping[int, float | None], component: Component) -> bool:
    """Tell whether every agent of a component has a peak γ with γρ(M) < 1."""
    own = (peaks.get(i) for i in component.agents)
    return all(g is not None and (not component.is_cycle or g * component.root < 1) for g in own)
