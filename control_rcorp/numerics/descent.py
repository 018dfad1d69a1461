"""BFGS for functions with kinks, such as the spectral radius.

SciPy's line search asks for the strong Wolfe conditions and gives up at the first kink. Bisection
on the weak ones steps across kinks (Lewis and Overton).
"""

from collections.abc import Callable

import numpy as np

from control_rcorp.numerics.sqp import bfgs_update
from control_rcorp.support.types import Array


def descend(
    function: Callable[[Array], tuple[float, Array]], x: Array, evaluations: int
) -> list[tuple[float, Array]]:
    """Return the accepted points with their values, which only fall. `function` has a gradient."""
    value, slope = function(x)
    path = [(value, x)]
    H = np.eye(len(x)) * 0.1 / (np.linalg.norm(slope) + 1e-12)
    while evaluations > 0:
        direction = -H @ slope
        drop = slope @ direction
        if not drop < -1e-12:
            break
        short = 0.0
        long = np.inf
        step = 1.0
        for _ in range(25):
            evaluations -= 1
            new_value, new_slope = function(x + step * direction)
            if not new_value <= value + 1e-4 * step * drop:
                long = step
            elif new_slope @ direction < 0.9 * drop:
                short = step
            else:
                break
            step = (short + long) / 2 if long < np.inf else 2 * step
        else:
            if short:
                path.append((function(x + short * direction)[0], x + short * direction))
            break
        H = bfgs_update(H, step * direction, new_slope - slope)
        x = x + step * direction
        value = new_value
        slope = new_slope
        path.append((value, x))
    return path
