"""Rank tests that do not depend on units."""

import numpy as np
import slycot

from control_rcorp.numerics import stacks
from control_rcorp.numerics.scaling import in_natural_units, natural_units
from control_rcorp.support.types import Array

RANK_TOLERANCE = 1e-11  # a relative size below this is taken for rounding
EXACT = 1e-13  # fast sampling brings true poles and zeros almost this close to cancelling
ON_CIRCLE = 1e-9  # a mode this near the unit circle counts as not stable
MOST_PENCIL_ENTRIES = 1_000_000  # that are tested at a time, which limits the memory


def loses_rank(A: Array, B: Array, C: Array, D: Array, z: complex) -> Array:
    """Tell for a stack in natural units where [A - zI, B; C, D] lacks full row rank."""
    return zero_distance(A, B, C, D, z) <= RANK_TOLERANCE


def zero_distance(A: Array, B: Array, C: Array, D: Array, z: complex) -> Array:
    """Estimate how far z is from a zero, for a stack in natural units.

    With M = [A - zI, B; C, D] and E the sizes of its entries, 1 / ρ(E |M⁺|) bounds the smallest
    relative change of the entries that makes M lose rank.
    """
    if C.shape[-2] > B.shape[-1]:
        return np.zeros(len(A))
    shift = (z if z.imag else z.real) * np.eye(A.shape[-1])
    M = stacks.block([[A - shift, B], [C, D]])
    E = np.abs(stacks.block([[np.abs(A) + np.abs(shift), B], [C, D]]))
    rows = np.maximum(E.max(axis=-1, keepdims=True), 1e-300)
    Q, R = np.linalg.qr((M / rows).conj().mT)
    right_inverse = Q @ stacks.inverse(R).conj().mT
    # QR's own rounding is not entrywise, so every entry gets a floor.
    sensitivity = stacks.radius((E / rows + 1e-4) @ np.abs(right_inverse))
    return np.nan_to_num(1 / sensitivity)


def unreachable_bases(A: Array, B: Array, tolerance: float = RANK_TOLERANCE) -> list[Array]:
    """Return orthonormal bases of the uncontrollable states, for a stack in natural units."""
    count, n, m = B.shape
    if n == 0:
        return [np.zeros((0, 0))] * count
    # Taking the mean eigenvalue out keeps fast sampling, where A is near I, from hiding links.
    centred = A - stacks.each(stacks.diagonal(A).mean(axis=1)) * np.eye(n)
    centred /= np.maximum(np.linalg.norm(centred, axis=(1, 2), keepdims=True), 1e-3)
    inputs = B / np.maximum(np.linalg.norm(B, axis=1, keepdims=True), 1e-300)
    staircases = (
        slycot.ab01nd(n, m, *pair, jobz="I", tol=tolerance)
        for pair in zip(centred, inputs, strict=True)
    )
    return [staircase[5][:, staircase[2] :] for staircase in staircases]


def unreachable_modes(A: Array, B: Array) -> Array:
    """Return the eigenvalues that no input moves, for one pair in natural units."""
    (Z,) = unreachable_bases(A[None], B[None])
    return np.linalg.eigvals(Z.T @ A @ Z).astype(complex)


def misses_circle_mode(A: Array, Q: Array) -> bool:
    """Tell whether A has a mode on the unit circle that is unobservable from the weight Q."""
    nothing = np.zeros((0, len(A)))
    moduli = np.abs(unreachable_modes(*in_natural_units(A.T, Q, nothing, nothing)[:2]))
    return bool(((moduli >= 1 - ON_CIRCLE) & (moduli < 1 + 1e-4)).any())  # a Jordan block splits


def minimal_part(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array]:
    """Drop the uncontrollable and the unobservable states. Without any, nothing changes."""
    # The entries of a transfer matrix share their poles, but each has rounded them differently.
    tolerance = EXACT if D.size == 1 else RANK_TOLERANCE
    for _ in range(2):  # the system, then its dual
        sizes = natural_units(A, B, C, D)[0][:, None]
        scaled = A * sizes.T / sizes
        (hidden,) = unreachable_bases(scaled[None], (B / sizes)[None], tolerance)
        if hidden.size:
            kept = np.linalg.svd(hidden)[0][:, hidden.shape[1] :]
            A = kept.T @ scaled @ kept
            B = kept.T @ (B / sizes)
            C = C * sizes.T @ kept
        A, B, C, D = A.T, C.T, B.T, D.T
    return A, B, C


def unstabilizable_modes(A: Array, B: Array) -> dict[int, complex]:
    """Return a mode that neither decays nor can be moved, for each system of a stack that has one.

    The staircase can miss a mode at the end of a long chain, and the PBH test one in a Jordan
    block, so both are asked.
    """
    poles = stacks.eigenvalues(A)
    owners, which = np.nonzero((np.abs(poles) >= 1 - ON_CIRCLE) & (poles.imag >= 0))
    found: dict[int, complex] = {}
    doubtful = np.unique(owners)
    for k, Z in zip(doubtful.tolist(), unreachable_bases(A[doubtful], B[doubtful]), strict=True):
        for z in np.linalg.eigvals(Z.T @ A[k] @ Z) if Z.size else ():
            if abs(z) >= 1 - ON_CIRCLE:
                found.setdefault(k, complex(z))
    size = max(1, MOST_PENCIL_ENTRIES // max(1, A[0].size))
    suspects = poles[owners, which]
    for first in range(0, len(owners), size):
        chunk = slice(first, first + size)
        k = owners[chunk]
        z = suspects[chunk]
        values = np.linalg.svdvals(
            stacks.block([[A[k] - stacks.each(z) * np.eye(len(A[0])), B[k]]])
        )
        for j in np.flatnonzero(values[:, -1] < 1e-14 * values[:, 0]):
            found.setdefault(int(k[j]), complex(z[j]))
    return dict(sorted(found.items()))


def fixed_modes(A: Array, B: Array, pattern: Array) -> list[complex]:
    """Return the modes that do not decay, and that stay under every gain of this pattern.

    A mode that one such gain moves is moved by almost all (Davison), so two random ones decide.
    """
    rng = np.random.default_rng(0)
    modes = stacks.eigenvalues(A)
    modes = np.unique(modes[(np.abs(modes) >= 1 - ON_CIRCLE) & (modes.imag >= 0)].round(13))
    nothing = np.zeros((1, len(A), 0))
    for _ in range(2):
        closed = A - B @ (pattern * rng.standard_normal(pattern.shape))
        near = np.abs(np.linalg.eigvals(closed) - modes[:, None]).min(axis=1) < 1e-4  # saves time
        pair = closed[None], nothing, nothing.mT, nothing[:, :0]
        modes = np.array([z for z in modes[near] if loses_rank(*pair, complex(z))[0]], complex)
    return sorted(modes.tolist(), key=abs, reverse=True)
