"""p-copy internal models, and the paper's Condition 3."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.model.exosystem import Exosystem, leader_of
from control_rcorp.model.leader import Leader
from control_rcorp.model.timebase import require_discrete
from control_rcorp.numerics.modes import Mode, long_blocks, modes_of
from control_rcorp.numerics.rank import unreachable_modes
from control_rcorp.numerics.scaling import in_natural_units
from control_rcorp.support import arguments
from control_rcorp.support.display import point
from control_rcorp.support.types import Array

CLOSE_MODES = 0.02
MATCHING_MODES = 1e-9
MOST_MODEL_STATES = 2000


class InternalModel(NamedTuple):
    """The controller's dynamics z⁺ = G1 z + G2 e_v.

    See Also
    --------
    internal_model
    """

    G1: Array
    G2: Array


def looking_ahead(K: Array, model: InternalModel, delay: int) -> Array:
    """Turn a gain on [x; z], or a stack, into one on [x; past outputs; z], for delayed links.

    z has taken in the errors up to `delay` samples ago. The new gain adds the agent's own outputs
    since then, so the agent's own loop keeps its poles.
    """
    n = K.shape[-1] - len(model.G1)
    on_model = K[..., n:]
    on_past = []
    for _ in range(delay):
        on_past.append(on_model @ model.G2)
        on_model = on_model @ model.G1
    return np.concatenate([K[..., :n], *on_past, on_model], axis=-1)


def internal_model(exosystem_or_A0: Exosystem | ArrayLike, p: int = 1) -> InternalModel:
    """Return p copies of the exosystem's minimal polynomial.

    Modes with a modulus under 0.98 die away quickly, and are left out. Each other mode is a real
    diagonal block, so it is exact. Repeated and close modes are chained, because side by side they
    would need large gains that nearly cancel.

    Parameters
    ----------
    exosystem_or_A0 : Exosystem or array_like
        A discrete exosystem, or its matrix.
    p : int, optional
        The number of outputs.

    Returns
    -------
    InternalModel
        The named pair ``(G1, G2)``.

    See Also
    --------
    Exosystem, Network

    Examples
    --------
    >>> rc.internal_model(rc.Exosystem.ramp(dt=0.1) + rc.Exosystem.constant()).G1
    array([[1., 1.],
           [0., 1.]])
    """
    exosystem = exosystem_or_A0
    if not isinstance(exosystem, Exosystem):
        exosystem = Exosystem(exosystem)
    require_discrete(exosystem.dt, "The exosystem")
    return model_of(leader_of(exosystem), arguments.integer(p, "p", 1))


def model_of(leader: Leader, p: int) -> InternalModel:
    """Build `internal_model` for a discrete leader."""
    values = [mode.value for mode in leader.lasting for _ in range(mode.power)]
    blocks = [[[z.real, z.imag], [-z.imag, z.real]] if z.imag else [[z.real]] for z in values]
    ends = np.cumsum([len(block) for block in blocks], dtype=int)
    G1 = scipy.linalg.block_diag(np.zeros((0, 0)), *blocks)
    if p * max(1, len(G1)) > MOST_MODEL_STATES:
        raise SizeError(
            f"An internal model may have {MOST_MODEL_STATES:,} states, and p = {p} copies of "
            f"order {len(G1)} are more. Use fewer modes or outputs."
        )
    G2 = np.zeros((len(G1), 1))
    for k, end in enumerate(ends):
        gap = abs(values[k + 1] - values[k]) if k + 1 < len(values) else np.inf
        if gap < CLOSE_MODES:
            G1[end - 1, end] = gap or 1
        else:
            G2[end - 1] = 1
    return InternalModel(np.kron(np.eye(p), G1) + 0.0, np.kron(np.eye(p), G2))


def read_internal_model(
    pair: object, leader: Leader, p: int, name: str
) -> tuple[InternalModel, tuple[Mode, ...]]:
    """Validate the shapes of a user's (G1, G2), and find its modes."""
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise ModelError(
            f"{name} must be one pair (G1, G2), or a mapping from agent index to such a pair."
        )
    G1 = arguments.square(pair[0], f"{name}: G1")
    G2 = arguments.matrix(pair[1], f"{name}: G2 (a column for each output)", len(G1), p)
    # The eigenvalues of a companion form are too sensitive to compare, but its entries are not.
    for modes in (leader.modes, leader.lasting, leader._replace(tracks_decaying=False).lasting):
        if _is_companion_of(G1, modes, p):
            return InternalModel(G1, G2), tuple(m._replace(multiplicity=p * m.power) for m in modes)
    remedy = "internal_model(exosystem, p) builds it in such a form."
    return InternalModel(G1, G2), modes_of(G1, f"G1 in {name}", remedy) if len(G1) else ()


def _is_companion_of(G1: Array, modes: Sequence[Mode], p: int) -> bool:
    """Tell whether G1 is p copies of one of the four companion forms of the modes' polynomial."""
    roots = [z for m in modes for z in {m.value, m.value.conjugate()} for _ in range(m.power)]
    if len(G1) != p * len(roots) or not roots:
        return False
    if min(np.prod([abs(z - w) or 1 for w in roots]) for z in roots) < 1e-6:
        return False  # rounding its entries moves such close modes too far
    top = scipy.linalg.companion(np.poly(roots).real)
    forms = (np.kron(np.eye(p), X) for X in (top, top.T, top[::-1, ::-1], top[::-1, ::-1].T))
    return any(np.abs(G1 - form).max() <= 1e-14 * np.abs(top).max() for form in forms)


def missing_modes(
    model: InternalModel, given_modes: Sequence[Mode], needed: Sequence[Mode]
) -> list[Mode]:
    """Return the modes for which a user's model lacks p long enough Jordan blocks."""
    p = model.G2.shape[1]

    def holds(held: Mode, length: int) -> bool:
        # A reachable pair has p blocks at most, so the counts alone settle most cases.
        return held.multiplicity - (p - 1) * held.power >= length or (
            held.multiplicity >= p * length and long_blocks(model.G1, held, length) >= p
        )

    return [
        mode
        for mode in needed
        if not any(
            abs(held.value - mode.value) <= MATCHING_MODES and holds(held, mode.power)
            for held in given_modes
        )
    ]


def model_faults(
    model: InternalModel, given_modes: Sequence[Mode], needed: Sequence[Mode]
) -> list[tuple[complex, str]]:
    """Return each mode at which a user's model breaks Condition 3, with the reason.

    Any basis will do, and so will extra modes: what counts is that the pair is reachable and has
    p long enough Jordan blocks at every lasting mode of the exosystem.
    """
    p = model.G2.shape[1]
    faults = []
    for mode in missing_modes(model, given_modes, needed):
        power = f" to the power {mode.power}" if mode.power > 1 else ""
        text = f"G1 lacks the mode {point(mode.value)}{power}, once for each output (p = {p})"
        if any(MATCHING_MODES < abs(held.value - mode.value) < 1e-3 for held in given_modes):
            text += "; it has one close to it, so its entries may need more digits"
        faults.append((mode.value, text))
    G1, G2, *_ = in_natural_units(*model, np.zeros((0, len(model.G1))), np.zeros((0, p)))
    for value in unreachable_modes(G1, G2)[:1]:
        faults.append((complex(value), f"(G1, G2) is not reachable at the mode {point(value)}"))
    return faults
