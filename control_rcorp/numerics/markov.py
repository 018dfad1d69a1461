"""The Markov parameters of a system, over a long horizon."""

from collections.abc import Sequence

import numpy as np

from control_rcorp.support.types import Array


def markov_parameters(powers: Sequence[Array], B: Array, C: Array, count: int) -> Array:
    """Return C Aᵏ B by output, input and k below `count`, given A, A², A⁴ and so on.

    B takes the short steps and C the long ones, so one product gives them all. Stacks broadcast.
    """
    outputs = C.shape[-2]
    inputs = B.shape[-1]
    doublings = int(count - 1).bit_length()
    short = doublings // 2
    for power in powers[:short]:
        B = np.concatenate([B, power @ B], axis=-1)
    for power in powers[short:doublings]:
        C = np.concatenate([C, C @ power], axis=-2)
    long_steps = 1 + (count - 1) // 2**short
    products = C[..., : outputs * long_steps, :] @ B
    stack = products.shape[:-2]
    products = products.reshape(*stack, long_steps, outputs, -1, inputs)
    return np.moveaxis(products, (-4, -2), (-2, -1)).reshape(*stack, outputs, inputs, -1)[
        ..., :count
    ]
