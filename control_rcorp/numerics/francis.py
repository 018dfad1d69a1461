"""The regulator equations of Francis, one mode of the exosystem at a time."""

import numpy as np
import scipy.linalg

from control_rcorp.numerics import stacks
from control_rcorp.numerics.scaling import in_natural_units, natural_units
from control_rcorp.support.types import Array, Stack


def solve_regulator_equations(
    A: Stack, B: Stack, C: Stack, D: Stack, A0: Array, E: Stack | float, F: Array
) -> tuple[Stack, Stack]:
    """Solve X A0 = A X + B U + E and C X + D U = F, or come as near as least squares can.

    E may be 0. Redundant controls get the solution of least norm, in natural units.
    """
    states, inputs = natural_units(A, B, C, D)
    A, B, C, D = in_natural_units(A, B, C, D)
    count, n, m = B.shape
    S, V = scipy.linalg.schur(A0, output="complex")
    drive = np.broadcast_to(E / states[..., None], (count, n, len(S))) @ V
    wanted = F @ V
    solution = np.zeros((count, n + m, len(S)), complex)
    for k, mode in enumerate(np.diag(S)):
        pencil = stacks.block([[A - mode * np.eye(n), B], [C, D]])
        known = stacks.block([[solution[:, :n] @ S[:, [k]] - drive[..., [k]]], [wanted[:, [k]]]])
        rows = np.abs(pencil).max(axis=-1, keepdims=True, initial=1e-300)
        solution[..., [k]] = np.linalg.pinv(pencil / rows) @ (known / rows)
    solution = np.concatenate([states, inputs], axis=-1)[..., None] * (solution @ V.conj().T).real
    return solution[:, :n], solution[:, n:]
