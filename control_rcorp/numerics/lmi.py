"""Linear matrix inequalities, stated once for every solver.

An inequality is an ordinary NumPy function of its variables. Calling it on a stack that holds a
basis of each variable yields its coefficients, and calling it on a solution checks that solution.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from control_rcorp.support.types import Array, Sparse


class Variable(NamedTuple):
    """The matrix Σ x[indices[k]] · basis[k]."""

    indices: Array
    basis: Array

    def at(self, x: Array) -> Array:
        """Return the value at a solution."""
        return np.einsum("k,kij->ij", x[self.indices], self.basis)


@cache
def triangle(order: int) -> tuple[Array, Array]:
    """Return the lower triangle by rows, which is Clarabel's upper triangle by columns."""
    return np.tril_indices(order)


class SemidefiniteProgram:
    """Minimise a sum of scalar variables, subject to F₀ + Σ x_k F_k ⪰ 0 for each inequality."""

    def __init__(self) -> None:
        self.size = 0
        self.orders: list[int] = []
        self.minimized: list[int] = []
        self.least_margin = 1.0
        self._constants: list[Array] = []
        self._entries: list[tuple[Array, Array, Array]] = []
        self._rows = 0

    def _variable(self, basis: Array) -> Variable:
        self.size += len(basis)
        return Variable(np.arange(self.size - len(basis), self.size), basis)

    def matrix(self, rows: int, columns: int) -> Variable:
        """Add a free matrix."""
        return self._variable(np.eye(rows * columns).reshape(rows * columns, rows, columns))

    def symmetric(self, order: int) -> Variable:
        """Add a symmetric matrix."""
        i, j = triangle(order)
        basis = np.zeros((len(i), order, order))
        k = np.arange(len(i))
        basis[k, i, j] = basis[k, j, i] = 1
        return self._variable(basis)

    def minimize(self, scalar: Variable) -> None:
        """Add a 1 by 1 variable to the objective."""
        self.minimized.extend(scalar.indices)

    def require(
        self, expression: Callable[..., Array], *variables: Variable, margin: float = 1.0
    ) -> None:
        """Ask for expression(*variables) ⪰ margin · I.

        The margin I suits homogeneous inequalities. With a tiny one, solvers call the Lyapunov
        inequality of an unstable matrix feasible.
        """
        indices = np.concatenate([variable.indices for variable in variables])
        points, first = [], 1  # entry 0 of each stack is the origin
        for _, basis in variables:
            points.append(np.zeros((1 + len(indices), *basis.shape[1:])))
            points[-1][first : first + len(basis)] = basis
            first += len(basis)
        values = expression(*points)
        i, j = triangle(values.shape[-1])
        if not i.size:
            return
        coefficients = values[1:, i, j] - values[0, i, j]
        columns, rows = np.nonzero(coefficients)
        self._entries.append((coefficients[columns, rows], rows + self._rows, indices[columns]))
        self._constants.append(values[0, i, j] - margin * (i == j))
        self.least_margin = min(self.least_margin, max(margin, 0))
        self.orders.append(values.shape[-1])
        self._rows += len(i)

    def data(self) -> tuple[Sparse, Array]:
        """Return F and f, where Fx + f lists the triangles of all the inequalities."""
        values, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        F = sp.csr_matrix((values, (rows, columns)), shape=(self._rows, self.size))
        return F, np.concatenate(self._constants)
