"""The record that every kind of proof fills in, and what their checkers share."""

import sys
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.topology import Component
from control_rcorp.numerics import contraction, stacks
from control_rcorp.support.types import Array, Stack


class Proof(NamedTuple):
    """Matrices that bound the spectral radius of some agents' part of the closed loop.

    Attributes
    ----------
    kind : str
        Which inequality the matrices satisfy; see `Certificate`.
    agents : tuple of int
        The agents that it covers.
    P : tuple of ndarray
        The Lyapunov matrices, in the user's units.
    radius : float
        The bound α.
    margin : float
        By how much the inequality held in NumPy, relative to P. It is positive.
    peak : float or None
        The γ of a small-gain inequality.
    extra : tuple of (str, ndarray)
        Further matrices, by name. ``"L[k]"`` is a factor of ``P[k]``: the inequality is checked
        for the exact product L Lᵀ, of which P is the rounded value.

    See Also
    --------
    Certificate
    """

    kind: str
    agents: tuple[int, ...]
    P: tuple[Array, ...]
    radius: float
    margin: float
    peak: float | None = None
    extra: tuple[tuple[str, Array], ...] = ()


class Kind(Proof):
    """One kind of proof. Its checker takes many at once, so that stacks keep it quick."""

    __slots__ = ()
    NAME: ClassVar[str]
    JOINS_AGENTS = False  # whether one proof may cover several agents
    HAS_PEAK = False  # whether its `peak` may bound an agent's H∞ norm

    @classmethod
    def of(
        cls,
        agents: Sequence[int],
        factors: Sequence[Array],
        radius: float,
        margin: float,
        peak: float | None = None,
    ) -> Self:
        """Record a proof whose Lyapunov matrices are known by their factors."""
        P = tuple(L @ L.T for L in factors)
        extra = tuple((sys.intern(f"L[{k}]"), L) for k, L in enumerate(factors))
        return cls(cls.NAME, tuple(agents), P, float(radius), float(margin), peak, extra)

    @classmethod
    def hold(cls, proofs: Sequence[Proof], loop: ClosedLoop) -> bool:
        """Tell whether each proof's inequality holds for the loop's plants and gains."""
        raise NotImplementedError

    @classmethod
    def settle(cls, proofs: Sequence[Proof], component: Component) -> bool:
        """Tell whether proofs that hold, and touch this component, bound all of its poles."""
        return any(set(component.agents) <= set(proof.agents) for proof in proofs)


def shaped(matrix: object, *shape: int) -> Array:
    """Return a stored matrix, or NaN where it is missing or fits another network."""
    fits = isinstance(matrix, np.ndarray) and matrix.shape == shape and matrix.dtype.kind in "if"
    return np.asarray(matrix, float) if fits else np.full(shape, np.nan)


def stored(proof: Proof, name: str, *shape: int) -> Array:
    """Return a matrix of a proof's `extra`, as `shaped` does."""
    return shaped(dict(proof.extra).get(name), *shape)


def blocks(proof: Proof, orders: Sequence[int]) -> tuple[list[Array], list[Array]]:
    """Return a proof's P and their stored factors, or NaN unless they have these orders."""
    given = proof.P if len(proof.P) == len(orders) else [None] * len(orders)
    extra = dict(proof.extra)
    Ps = [shaped(P, n, n) for P, n in zip(given, orders, strict=True)]
    return Ps, [shaped(extra.get(f"L[{k}]"), n, n) for k, n in enumerate(orders)]


def bases(P: Stack, L: Stack) -> Stack:
    """Return a factor of each P: the stored one where it gives P to rounding, or a fresh one."""
    size = np.sqrt(stacks.diagonal(P))[..., None]
    rounding = 4 * P.shape[-1] * contraction.EPS * size * size.mT
    stale = ~(np.abs(L @ L.mT - P) <= rounding).all(axis=(1, 2))
    symmetric = np.where(np.abs(P - P.mT) <= rounding, P, np.nan)
    L[stale] = stacks.cholesky(symmetric[stale]).mT
    return L


def bases_of(proof: Proof, orders: Sequence[int]) -> list[Array]:
    """Return the `bases` of one proof, whose P should have these orders."""
    return stacks.in_stacks(bases, *blocks(proof, orders))
