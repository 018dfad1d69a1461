"""Linear algebra on stacks of small matrices, whose first axis counts independent problems.

One NumPy call then serves hundreds of agents. A problem that fails gives NaN and never raises,
so it cannot disturb its neighbours in the stack.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from control_rcorp.support.types import Array, Value

MOST_CHECKED = 1000  # problems in a stack that is only checked; a taller one just takes memory


def each(values: Array | float) -> Array:
    """Shape one number per problem so that it multiplies a stack."""
    return np.asarray(values)[..., None, None]


def diagonal(X: Array) -> Array:
    """Return the diagonal of every matrix."""
    return X.diagonal(axis1=-2, axis2=-1)


def from_diagonal(entries: Array) -> Array:
    """Return the diagonal matrices with these entries."""
    return entries[..., None] * np.eye(entries.shape[-1])


def symmetric(X: Array) -> Array:
    """Return the symmetric part."""
    return (X + X.mT) / 2


def finite(X: Array) -> Array:
    """Tell which matrices have only finite entries."""
    return np.asarray(np.isfinite(X).all(axis=(-2, -1)))


def block(rows: Sequence[Sequence[Array | None]]) -> Array:
    """Join blocks like `numpy.block`, with None for zeros and single matrices shared by all."""
    given = [(i, j, X) for i, row in enumerate(rows) for j, X in enumerate(row) if X is not None]
    heights = [0] * len(rows)
    widths = [0] * len(rows[0])
    for i, j, X in given:
        heights[i], widths[j] = X.shape[-2:]
    tops = [0, *accumulate(heights)]
    lefts = [0, *accumulate(widths)]
    stack = max((X.shape[:-2] for _, _, X in given), key=len)
    joined = np.zeros((*stack, tops[-1], lefts[-1]), np.result_type(*(X for _, _, X in given)))
    for i, j, X in given:
        joined[..., tops[i] : tops[i + 1], lefts[j] : lefts[j + 1]] = X
    return joined


def solve(A: Array, B: Array) -> Array:
    """Return A⁻¹B, or NaN where A is singular."""
    try:
        return np.linalg.solve(A, B)
    except np.linalg.LinAlgError:
        B = np.broadcast_to(B, (*A.shape[:-2], *B.shape[-2:]))
        if A.ndim == 2:
            return np.full(B.shape, np.nan)
        return np.stack([solve(a, b) for a, b in zip(A, B, strict=True)])


def inverse(A: Array) -> Array:
    """Return A⁻¹, or NaN where A is singular."""
    return solve(A, np.eye(A.shape[-1]))


def cholesky(X: Array) -> Array:
    """Return the upper triangular U with X = UᵀU, with NaN where X is not positive definite."""
    U = np.zeros_like(X)
    for j in range(X.shape[-1]):
        row = X[..., j, j:] - (U[..., None, :j, j] @ U[..., :j, j:])[..., 0, :]
        U[..., j, j:] = row / np.sqrt(row[..., :1])
    return U


def _of_finite(function: Callable[[Array], Array], X: Array) -> Array:
    usable = finite(X)
    if usable.all():
        return function(X)
    return np.where(usable[..., None], function(np.where(each(usable), X, 0)), np.nan)


def singular_values(X: Array) -> Array:
    """Return the singular values, largest first."""
    return _of_finite(np.linalg.svdvals, X)


def norm(X: Array) -> Array:
    """Return the 2-norm."""
    # The Gram matrix keeps the digits of the largest singular value, at half the cost.
    size = np.abs(X).max(axis=(-2, -1), initial=1e-300)
    X = X / each(size)
    gram = X.conj().mT @ X if X.shape[-1] <= X.shape[-2] else X @ X.conj().mT
    return size * np.sqrt(_of_finite(np.linalg.eigvalsh, gram).max(axis=-1, initial=0))


def definiteness(X: Array) -> Array:
    """Return the smallest eigenvalue of symmetric matrices that are scaled to a unit diagonal."""
    size = np.sqrt(diagonal(X))[..., None]
    return _of_finite(np.linalg.eigvalsh, X / size / size.mT).min(axis=-1, initial=1.0)


def eigenvalues(A: Array) -> Array:
    """Return the eigenvalues."""
    return _of_finite(np.linalg.eigvals, A)


def radius(A: Array) -> Array:
    """Return the spectral radius."""
    return np.abs(eigenvalues(A)).max(axis=-1, initial=0.0)


def instability(poles: Array) -> Array:
    """Return (|z| - 1) / |z - 1|: about minus the damping ratio, at any speed of the pole."""
    return (np.abs(poles) - 1) / np.maximum(np.abs(poles - 1), 1e-300)


def groups(keys: Iterable[Hashable], most: int | None = None) -> list[list[int]]:
    """Return the positions of equal keys, in order of first appearance, and at `most` together."""
    positions: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    if most is None:
        return list(positions.values())
    return [
        members[k : k + most]
        for members in positions.values()
        for k in range(0, len(members), most)
    ]


def grouped(
    items: Sequence[Value], key: Callable[[Value], Hashable], most: int | None = None
) -> list[list[Value]]:
    """Return the items themselves, in the `groups` of their keys."""
    return [[items[k] for k in group] for group in groups(map(key, items), most)]


def spread(families: Iterable[Iterable[int]], values: Iterable[Value]) -> dict[int, Value]:
    """Give each agent the value that was found once for its family of equal agents."""
    return {i: value for twins, value in zip(families, values, strict=True) for i in twins}


def stack(items: Sequence[Any]) -> Any:
    """Stack arrays of one shape, or named tuples of such arrays field by field."""
    if isinstance(items[0], tuple):
        return type(items[0])(*map(np.array, zip(*items, strict=True)))
    return np.array(items)


def in_stacks(function: Callable[..., Value], *arguments: Sequence[Any]) -> list[Value]:
    """Return `map(function, *arguments)`, with one call for each `stack` of equal shapes."""

    def shape(X: Any) -> Hashable:
        return tuple(part.shape for part in X) if isinstance(X, tuple) else X.shape

    results: dict[int, Value] = {}
    for alike in groups(zip(*(map(shape, column) for column in arguments), strict=True)):
        found: Any = function(*(stack([column[k] for k in alike]) for column in arguments))
        unstacked: Any = map(type(found), *found) if isinstance(found, tuple) else found
        results.update(zip(alike, unstacked, strict=True))
    return [results[k] for k in range(len(results))]


def fingerprint(*arrays: Array | None) -> Hashable:
    """Return a key that is equal exactly for equal arrays."""
    return tuple(None if X is None else (X.shape, X.tobytes()) for X in arrays)
