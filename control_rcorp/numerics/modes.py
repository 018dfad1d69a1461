"""The roots of a matrix's minimal polynomial.

Rounding splits a Jordan block of size k into k eigenvalues that are about eps^(1/k) apart, so
distance alone cannot tell a repeated root from close ones. A cluster counts as one root only if
its part of the Schur form, less its mean, is nilpotent to working precision.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.cluster.hierarchy import linkage, to_tree
from scipy.sparse.csgraph import connected_components

from control_rcorp.errors import ModelError
from control_rcorp.numerics.contraction import EPS, balancing_basis
from control_rcorp.support.display import point
from control_rcorp.support.types import Array

ROUNDING = 1e-13  # a relative change of the matrix this small is rounding
DOUBTFUL = 1e-11  # and one this small may be
WIDEST = 2e-3  # a block that is split further could as well be slow sines
LOOSEST = 1e-7  # the largest uncertainty of a mode that is still worth modelling
LASTING = 1e-6  # a mode this near the unit circle is on it: a sine in single precision is
FADING = 0.98  # a mode under this modulus is gone in 200 samples; a sine to two digits is above it
SAME_MODE = 1e-11  # modes this close are merged, so that one mode is not modelled twice


class Mode(NamedTuple):
    """A root with imaginary part ≥ 0. It represents its conjugate too."""

    value: complex
    power: int = 1  # in the minimal polynomial
    multiplicity: int = 1  # in the characteristic polynomial

    @property
    def decays(self) -> bool:
        """Whether the mode dies out in discrete time."""
        return abs(self.value) < 1 - LASTING

    @property
    def fades(self) -> bool:
        """Whether it dies out so quickly that it needs no internal model."""
        return abs(self.value) < FADING


def merged(modes: list[Mode]) -> tuple[Mode, ...]:
    """Return the modes of a block-diagonal matrix, given those of its blocks."""
    kept: list[Mode] = []
    for mode in modes:
        for k, (value, power, multiplicity) in enumerate(kept):
            if abs(value - mode.value) <= SAME_MODE * max(1, abs(value)):
                kept[k] = Mode(value, max(power, mode.power), multiplicity + mode.multiplicity)
                break
        else:
            kept.append(mode)
    return tuple(sorted(kept, key=lambda mode: (np.angle(mode.value), abs(mode.value))))


def modes_of(A: Array, name: str, remedy: str, discrete: bool = True) -> tuple[Mode, ...]:
    """Return the modes of a real matrix, or raise where rounding leaves them in doubt."""
    count, labels = connected_components(A != 0, directed=False)
    blocks = (A[np.ix_(labels == label, labels == label)] for label in range(count))
    return merged(
        [mode for block in blocks for mode in _block_modes(block, name, remedy, discrete)]
    )


def long_blocks(A: Array, mode: Mode, length: int) -> int:
    """Count the Jordan blocks at one of A's modes that have at least this length."""
    T, size = _balanced_schur(A)
    count = mode.multiplicity
    nearest = np.argsort(np.abs(np.diag(T) - mode.value))[:count]
    N = _cluster_block(T, nearest, mode.value)[0] / size
    powers = (np.linalg.matrix_power(N, k) for k in (length - 1, length))
    before, after = (np.linalg.matrix_rank(X, tol=DOUBTFUL) for X in powers)
    return int(before - after)


def _block_modes(A: Array, name: str, remedy: str, discrete: bool) -> list[Mode]:
    if len(A) == 1:
        return [Mode(complex(A[0, 0]))]
    # The eigenvalues of a chain of 1 by 1 and 2 by 2 blocks are read off, so they are exact.
    exact = np.bincount(connected_components(A != 0, connection="strong")[1]).max() <= 2
    T, size = _balanced_schur(A)
    values = np.diag(T)
    distances = np.abs(values[:, None] - values)[np.triu_indices(len(T), 1)]
    clusters = [to_tree(linkage(distances, "single"))]
    modes = []
    while clusters:
        cluster = clusters.pop()
        count = cluster.count
        members = np.sort(cluster.pre_order())
        centre = complex(values[members].mean())
        split = float(np.abs(values[members] - centre).max())
        N, condition = _cluster_block(T, members, centre)
        change, power = _nilpotency(N / size)
        if change > DOUBTFUL:
            clusters += [cluster.left, cluster.right]
            continue
        error = 4 * EPS * size / (1 if exact else max(condition, 1e-300))
        decays = (
            abs(centre) + split + error < 1 - LASTING
            if discrete
            else centre.real + split + error < 0
        )
        unit = max(1, abs(centre)) if discrete else size
        if not decays and (change > ROUNDING or split > WIDEST * unit or error > LOOSEST * unit):
            raise ModelError(
                f"The modes of {name} are ambiguous: rounding hides whether its eigenvalues near "
                f"{point(centre)} are one repeated mode or several close ones. Give it in "
                f"block-diagonal (real Jordan) form. {remedy}"
            )
        if abs(centre.imag) <= max(split, error, SAME_MODE * abs(centre)):
            modes.append(Mode(complex(centre.real), power, count))
        elif centre.imag > 0:
            modes.append(Mode(centre, power, count))
    return modes


def _cluster_block(T: Array, members: Array, centre: complex) -> tuple[Array, float]:
    """Return the Schur block of some eigenvalues less their centre, and 1 / its condition."""
    count = len(members)
    chosen = np.isin(np.arange(len(T)), members)
    ordered, *_, condition, _, _ = scipy.linalg.lapack.ztrsen(
        chosen, T, np.eye(len(T)), job="E", wantq=0, lwork=len(T) ** 2
    )
    return ordered[:count, :count] - centre * np.eye(count), condition


def _balanced_schur(A: Array) -> tuple[Array, float]:
    """Return the Schur form and its norm, scaled so that no entry owes its size to the units."""
    links = (A != 0) & ~np.eye(len(A), dtype=bool)
    count, labels = connected_components(links, connection="strong")
    inner = labels[:, None] == labels
    scales = np.diag(balancing_basis((A * inner)[None])[0])
    A = A * scales / scales[:, None]
    # Balancing cannot size one-way links, so bring the strongest of each near 1.
    strength = np.zeros((count, count))
    np.maximum.at(strength, (labels[:, None], labels), np.abs(A) * ~inner)
    sizes = np.ones(count)
    for _ in range(count):
        fed = (strength * sizes).max(axis=1)
        sizes = np.where(fed > 0, fed, 1)
    scales = np.exp2(np.round(np.log2(sizes)))[labels]
    T = scipy.linalg.schur(A * scales / scales[:, None], output="complex")[0]
    return T, float(np.linalg.norm(T, 2)) or 1.0


def _nilpotency(N: Array) -> tuple[float, int]:
    """Return about the smallest change that makes N nilpotent, and the power that then vanishes."""
    size = len(N)
    norms = [1.0]
    product = np.eye(size)
    best = (np.inf, size)
    for power in range(1, size + 1):
        product = product @ N
        sensitivity = float(np.dot(norms, norms[::-1]))
        norms.append(float(np.linalg.norm(product, 2)))
        if norms[-1] < 1e-250 and power > 8:
            break  # underflow, not nilpotency
        best = min(best, (norms[-1] / sensitivity, power))
        if best[0] <= ROUNDING:
            break
    return best
