"""How large an agent's signals get in its own loop. These sizes serve as its units."""

import numpy as np

from control_rcorp.numerics import stacks
from control_rcorp.numerics.riccati import stein
from control_rcorp.support.types import Stack


def covariance(A: Stack, B: Stack) -> Stack:
    """Return that of the state under unit white noise. An unstable loop is damped first."""
    radius = stacks.radius(A)
    damped = A / stacks.each(np.where(radius < 1 - 1e-9, 1, 1.1 * radius))
    return stein(damped.mT, B @ B.mT)


def sizes(C: Stack, X: Stack) -> Stack:
    """Return the rms of each row of C s, where s has the covariance X, or 1 if it never moves."""
    variances = stacks.diagonal(C @ X @ C.mT)
    return np.sqrt(np.where(variances > 0, variances, 1))
