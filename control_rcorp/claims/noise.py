"""How much of the sensors' noise reaches the controls."""

import numpy as np
import scipy.linalg

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.plant import Plant
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Block
from control_rcorp.numerics.modes import LASTING
from control_rcorp.numerics.riccati import stein
from control_rcorp.numerics.sparse import dense
from control_rcorp.numerics.squaring import for_squaring
from control_rcorp.support.types import Array

PROBES = 8  # random impulses, from which a large network's neighbours' share is estimated
MOST_WORK = 4e9  # multiplications for that estimate


def _variances(block: Block, port: str, levels: Array) -> Array:
    """Return the variance of each control of a loop, or of a stack, under white noise at a port."""
    A, B, U, D = (dense(block[row, name]) for row in ("state+", "u") for name in ("state", port))
    A, V, W = for_squaring(np.array(A, ndmin=3))
    B = W @ B * levels
    U = U @ V
    return stacks.diagonal(U @ stein(A.mT, B @ B.mT) @ U.mT) + ((D * levels) ** 2).sum(axis=-1)


def control_variances(
    loop: ClosedLoop, port: str, levels: Array, samples: float | None = None
) -> Array:
    """Return the variance of each control under white noise at a port, with these rms `levels`.

    In a large network the noise of an agent's own sensors is still exact. What its neighbours add
    is estimated over the `samples` in which the loop settles, and left out without them.
    """
    interconnection = loop.interconnection
    if interconnection.is_solved_whole:
        return _variances(loop.system, port, levels).ravel()
    places = interconnection.places(node.sizes[port] for node in loop.nodes)
    pairs = zip(loop.nodes, places, strict=True)
    isolated = (_variances(node, port, levels[entries][:, None]) for node, entries in pairs)
    variances = np.concatenate(interconnection.by_agent(isolated))
    if samples is None:
        return variances
    system = loop.system
    unconnected = loop.unconnected
    A = system["state+", "state"]
    B = system["state+", port]
    U = system["u", "state"]
    impulses = levels[:, None] * np.random.default_rng(0).choice([-1.0, 1.0], (len(levels), PROBES))
    together = B @ impulses
    alone = unconnected["state+", port] @ impulses
    for _ in range(int(np.fmin(samples + 1, MOST_WORK / (2 * PROBES * A.size + 1e5)))):
        variances += ((U @ together) ** 2 - (unconnected["u", "state"] @ alone) ** 2).mean(axis=1)
        together = A @ together
        alone = unconnected["state+", "state"] @ alone
    others = (system["u", port] ** 2 - unconnected["u", port] ** 2) @ levels**2
    return np.maximum(variances + others, 0)


def noise_gains(loop: ClosedLoop, samples: float, port: str, levels: Array | None = None) -> Array:
    """Return the rms of each control, by default under noise of rms 1."""
    levels = np.ones(loop.system.sizes[port]) if levels is None else levels
    return np.sqrt(control_variances(loop, port, levels, samples))


def least_noise(plant: Plant, noise: Array, sizes: Array) -> float:
    """Return the least Σ variance / size² of the controls, over all controllers that stabilise.

    Each output has white `noise` of that rms. This is the LQG cost of the unstable part, with no
    weight on its state and no process noise. Its Riccati equations are Stein equations in X⁻¹.
    """
    A, scales = scipy.linalg.matrix_balance(plant.A)
    B = np.linalg.solve(scales, plant.B) * sizes
    C = plant.C @ scales / noise[:, None]
    T, U, count = scipy.linalg.schur(A, sort=lambda re, im: abs(re + 1j * im) > 1 + LASTING)
    if count == 0:
        return 0
    x = slice(count)
    rest = slice(count, None)
    split = scipy.linalg.solve_sylvester(T[x, x], -T[rest, rest], T[x, rest])
    A = T[x, x]
    B = np.hstack([np.eye(count), split]) @ U.T @ B
    C = C @ U[:, x]
    back = np.linalg.inv(A)
    X = stacks.inverse(stein(back.T[None], back @ B @ B.T @ back.T))[0]
    Y = stacks.inverse(stein(back[None], back.T @ C.T @ C @ back))[0]
    # The cost of the estimation error, which has the covariance A⁻¹ Y A⁻ᵀ after a measurement.
    return float(np.trace((A.T @ X @ A - X) @ back @ Y @ back.T))
