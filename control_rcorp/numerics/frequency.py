"""Frequency responses of stacks of stable systems, on grids that follow their poles."""

import itertools
from functools import cache, cached_property

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from control_rcorp.numerics import contraction, stacks
from control_rcorp.support.types import Array, Stack

# A repeated pole, such as a delay's, splits into large terms that cancel, or fail to. A system with
# such terms, or with a wrong response at z = 1, is put into triangular form instead.
LARGEST_TERM = 1e6
LARGEST_ERROR = 1e-7


class Modal:
    """The systems C (zI - A)⁻¹ B, diagonalised so that each frequency costs one product.

    Output k has the unit of input k, so the response between them is of about size 1.
    """

    def __init__(self, A: Stack, B: Stack, C: Stack, like: "Modal | None" = None) -> None:
        """Diagonalise A, or reuse the eigenvectors of the systems `like` if their A is the same."""
        if like is None or not np.array_equal(like.A, A):
            # Fast sampling puts A next to I, where the digits of its eigenvectors would be lost.
            shifted, V = np.linalg.eig(A - np.eye(A.shape[-1]))
            V = V.astype(complex)
            self.decomposition: tuple[Array, ...] = shifted, V, contraction.basis_inverse(V)
        else:
            self.decomposition = like.decomposition
        shifted, V, inverse = self.decomposition
        self.poles = shifted + 1 + 0j
        self.A: Stack = A
        self.B = B
        self.C = C
        self.left = C @ V
        self.right = inverse @ B
        self._grids: dict[int, tuple[Array, Array]] = {}
        pairs = min(B.shape[-1], C.shape[-2])
        residues = self.left[:, :pairs] * self.right.mT[:, :pairs]
        terms = np.abs(residues) / np.abs(1 - np.abs(self.poles))[:, None]
        summed = (residues / -shifted[:, None]).sum(axis=-1)
        states = stacks.solve(np.eye(A.shape[-1]) - A, B[..., :pairs])
        solved = stacks.diagonal(C[:, :pairs] @ states)
        sound = (abs(summed - solved) <= LARGEST_ERROR * np.maximum(1, abs(solved))).all(axis=1)
        sound &= terms.max(axis=(1, 2), initial=0) < LARGEST_TERM
        self.defective = np.flatnonzero(~sound)

    @property
    def radius(self) -> Array:
        """The spectral radii."""
        return np.abs(self.poles).max(axis=-1, initial=0)

    def on_grid(self, density: int) -> tuple[Array, Array]:
        """Return angles that suit the systems, and the responses there. They are kept."""
        if density not in self._grids:
            angles = self.angles(density)
            self._grids[density] = angles, self.at(np.exp(1j * angles))
        return self._grids[density]

    def angles(self, density: int) -> Array:
        """Return a grid from 0 to π for each system, with `density` points to a decade.

        Near a lightly damped pole, each step is the same share of the distance to that pole.
        """
        gaps = np.abs(1 - np.abs(self.poles))
        centres = np.abs(np.angle(self.poles))
        lowest = max(np.abs(1 - self.poles).min(initial=1) / 30, 1e-12)
        decades = np.log10(np.pi / lowest)
        count = int(density * decades) + 1
        common = np.pi * 10 ** (decades * (np.arange(count + 1) / count - 1))
        fixed, around = _patterns(density)
        shared = np.tile(np.concatenate([fixed, common]), (len(gaps), 1))
        damping = np.where(self.poles.imag >= 0, gaps / np.maximum(centres, 1e-300), np.inf)
        sharpest = np.argsort(damping, axis=1)[:, : (damping < 0.3).sum(axis=1).max()]
        if not sharpest.size:
            return np.sort(shared, axis=1)
        centres, gaps = (X[np.arange(len(X))[:, None], sharpest, None] for X in (centres, gaps))
        near_poles = (centres + gaps * around).reshape(len(gaps), -1)
        angles = np.sort(np.hstack([shared, np.clip(near_poles, 0, np.pi)]), axis=1)
        # Similar agents have similar poles, whose points would crowd each other.
        middles = (angles[:, 1:] + angles[:, :-1]) / 2
        nearest = np.hypot(middles[:, None] - centres, gaps).min(axis=1)
        scale = np.maximum(np.minimum(nearest, np.clip(middles, 10 * lowest, 1.5)), 1e-15)
        return _evened(angles, np.minimum(np.diff(angles) / scale * density / np.log(10), 1))

    def at(self, points: Array) -> Array:
        """Return each system's response at its own points: (systems, points, outputs, inputs)."""
        count, outputs, n = self.left.shape
        inputs = self.right.shape[-1]
        weights = 1 / (points[..., None] - self.poles[:, None])
        if min(inputs, outputs) > points.shape[-1] / 4:  # the residues would take far more memory
            response = self.left[:, None] @ (weights[..., None] * self.right[:, None])
        else:
            residues = self.left.mT[..., None] * self.right[:, :, None]
            response = weights @ residues.reshape(count, n, outputs * inputs)
            response = response.reshape(*points.shape, outputs, inputs)
        if self.defective.size:
            response[self.defective] = self._by_substitution(points[self.defective] - 1)
        return response

    @cached_property
    def _triangular(self) -> tuple[Stack, Stack, Stack]:
        """Return the Schur form of each defective A - I, with its B and C."""
        A, B, C = (X[self.defective] for X in (self.A, self.B, self.C))
        A, B, C = contraction.Channel(A, B, C).in_basis(contraction.balancing_basis(A))
        forms = (
            scipy.linalg.schur(X, "complex", check_finite=False) for X in A - np.eye(A.shape[-1])
        )
        T, U = map(np.stack, zip(*forms, strict=True))
        return T, U.conj().mT @ B, C @ U

    def _by_substitution(self, shifted: Array) -> Array:
        T, B, C = self._triangular
        count, n, inputs = B.shape
        states = np.empty((count, n, shifted.shape[1] * inputs), complex)
        for k in reversed(range(n)):
            drive = (T[:, k, None, k + 1 :] @ states[:, k + 1 :]).reshape(count, -1, inputs)
            gaps = shifted - T[:, k, k, None]
            states[:, k] = ((drive + B[:, k, None]) / gaps[..., None]).reshape(count, -1)
        return (C @ states).reshape(count, -1, shifted.shape[1], inputs).swapaxes(1, 2)


@cache
def _patterns(density: int) -> tuple[Array, Array]:
    """Return angles for every grid, and offsets from a pole in units of its gap to the circle."""
    around = np.tan(np.linspace(-np.pi / 2, np.pi / 2, density + 3)[1:-1])
    tail = np.geomspace(around[-1], 100 * around[-1], density // 3 + 1)[1:]
    # Near π a logarithmic grid is too coarse for a pole of moderate damping.
    fixed = np.r_[0, np.linspace(1, np.pi, density // 2, endpoint=False)]
    return fixed, np.r_[-tail, around, tail]


def _evened(angles: Array, lengths: Array) -> Array:
    """Return grids with steps of length 1 at most, given the `lengths` of the present steps."""
    ends = np.cumsum(np.hstack([np.zeros((len(lengths), 1)), lengths]), axis=1)
    rows = 2 * np.arange(len(ends))[:, None]  # keeps the rows apart in one interpolation
    wanted = np.linspace(0, 1, int(ends[:, -1].max()) + 2)
    return np.interp(rows + wanted, (rows + ends / ends[:, -1:]).ravel(), angles.ravel())


def largest_gain(G: Array) -> Array:
    """Return the 2-norm of every matrix of a response."""
    if min(G.shape[-2:]) == 1:
        return np.sqrt((G.real**2 + G.imag**2).sum(axis=(-2, -1)))
    return stacks.norm(G)


def loci(G: Array) -> Array:
    """Return the characteristic loci: the eigenvalues of a response at each point."""
    return G[..., 0] if G.shape[-1] == 1 else stacks.eigenvalues(G).astype(complex)


def followed(values: Array) -> tuple[Array, Array]:
    """Return `loci` at each point but the last, and where each has gone at the next."""
    here = values[:, :-1]
    there = values[:, 1:]
    size = values.shape[-1]
    if size == 1:
        return here, there
    distances = np.nan_to_num(np.abs(here[..., None] - there[..., None, :]) ** 2)
    if size <= 4:  # few enough to try every pairing at once
        pairings = np.array(list(itertools.permutations(range(size))))
        best = pairings[distances[..., np.arange(size), pairings].sum(axis=-1).argmin(axis=-1)]
    else:
        best = np.array([[linear_sum_assignment(d)[1] for d in row] for row in distances])
    return here, np.take_along_axis(there, best, -1)
