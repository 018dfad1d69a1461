"""The weights of an average over those messages that arrive, as random numbers.

A message with the share w arrives with probability q, and then gets the weight w/s, where s sums
the shares that arrived. Since 1/s = ∫ exp(-ts) dt and 1/s² = ∫ t exp(-ts) dt, its moments are
integrals of products over independent messages, with no sum over their 2ⁿ outcomes.
"""

from functools import lru_cache

import numpy as np

from control_rcorp.support.types import Array

STEP = 0.25  # in log t, at which the trapezoid rule is exact to rounding


def _terms(shares: Array, loss: float) -> tuple[Array, Array, Array]:
    """Return t, E exp(-ts) dt, and each message's factor on that."""
    t = np.exp(np.arange(-37, np.log(45 / max(shares.min(), 1e-150)), STEP))[:, None]
    came = (1 - loss) * np.exp(-t * shares)
    each = np.maximum(loss + came, 1e-300)
    return t, STEP * t * each.prod(axis=1, keepdims=True), shares * came / each


@lru_cache(maxsize=1024)
def mean_weights(shares: tuple[float, ...], loss: float) -> Array:
    """Return the mean of each weight. Their sum is the probability that anything arrives."""
    _, measure, factors = _terms(np.array(shares), loss)
    return np.asarray((measure * factors).sum(axis=0))


def weight_covariance(shares: Array, loss: float) -> Array:
    """Return the covariance of the weights."""
    t, measure, factors = _terms(shares, loss)
    mean = mean_weights(tuple(shares), loss)
    second = (t * measure * factors).T @ factors
    np.fill_diagonal(second, (t * measure * factors * shares).sum(axis=0))
    return np.asarray(second - np.outer(mean, mean))
