"""Natural units for the states and inputs of a system."""

import numpy as np

from control_rcorp.numerics import stacks
from control_rcorp.support.types import Array


def natural_units(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
    """Return a size for each state and each input of a stack of systems.

    An input's size moves the outputs by about 1, and a state's size is how far those inputs move
    it. Both follow a change of the user's units exactly, so the rescaled system does not depend
    on them. Sums of absolute values along paths keep cancellation out of it.
    """
    identity = np.eye(A.shape[-1])
    links = np.abs(A) * (1 - identity)
    links = links / stacks.each(np.maximum(1, 2 * stacks.radius(links)))
    paths = identity + links
    for _ in range(max(3, A.shape[-1].bit_length())):
        links = links @ links
        paths = paths + paths @ links
    reach = paths @ np.abs(B)

    inputs = _reciprocal((np.abs(C) @ reach + np.abs(D)).max(axis=-2, initial=0))
    states = (reach * inputs[..., None, :]).max(axis=-1, initial=0)
    # An input that no output sees is measured against the states that already have a size.
    seen = (_reciprocal(states)[..., None] * reach).max(axis=-2, initial=0)
    inputs = np.where(inputs > 0, inputs, _reciprocal(np.where(seen > 0, seen, 1)))
    states = (reach * inputs[..., None, :]).max(axis=-1, initial=0)
    # A state that no input reaches is measured by what it moves.
    watchers = np.abs(C).max(axis=-2, initial=0) + _reciprocal(states)
    influence = (watchers[..., None, :] @ paths)[..., 0, :]
    return np.where(states > 0, states, _reciprocal(np.where(influence > 0, influence, 1))), inputs


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 1e-150)


def in_natural_units(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """Return the system with its states and inputs in natural units."""
    states, inputs = natural_units(A, B, C, D)
    rows = states[..., None]
    columns = states[..., None, :]
    by_input = inputs[..., None, :]
    return A * (columns / rows), B * by_input / rows, C * columns, D * by_input
