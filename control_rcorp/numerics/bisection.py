"""Finds where a test stops holding, for one problem or for a stack of them at once."""

from collections.abc import Callable

import numpy as np

from control_rcorp.support.types import Array

SCOUTS = 9  # problems of a tall stack that are solved first, to give the others a first guess
TALL = 8 * SCOUTS  # in a shorter stack, the scouts' extra rounds cost more than they save

StackedTest = Callable[[Array, Array], Array]  # (indices, a value for each) -> which of them pass


def bisect_scalar(
    holds: Callable[[float], bool],
    good: float,
    bad: float,
    *,
    width: float = 0.0,
    ratio: float = 1.0,
) -> float:
    """Move `good` towards `bad` while the test holds. Neither end is tested.

    Give `width` to halve their difference until it is that small, or `ratio` to halve their
    logarithms' until they are within that factor.
    """
    span = (bad - good) / width if width else np.log(bad / good) / np.log(ratio)
    for _ in range(int(_halvings(span))):
        middle = float((good + bad) / 2 if width else np.sqrt(good * bad))
        if holds(middle):
            good = middle
        else:
            bad = middle
    return float(good)


def _halvings(span: Array | float) -> Array:
    """Count the halvings that bring a span within 1."""
    return np.ceil(np.log2(np.fmax(np.abs(span), 1)))


def bisect(holds: StackedTest, good: Array, bad: Array, ratio: float) -> Array:
    """Move each positive `good` towards its `bad` until they are within `ratio`.

    Problems whose `good` is NaN are left alone. Each problem has its own logarithmic grid, so the
    others change only the order of its tests.
    """
    span = np.nan_to_num(np.log(bad / good), posinf=0, neginf=0)
    cells = 2 ** _halvings(span / np.log(ratio))
    low = np.zeros(len(span))
    high = cells.copy()

    def search(k: Array, probe: Array, stride: float) -> None:
        """Step away from the first probes by strides that double, but never past the middle."""
        while k.size:
            probe = np.clip(probe, low[k] + 1, high[k] - 1)
            passed = holds(k, good[k] * np.exp(span[k] * probe / cells[k]))
            low[k[passed]], high[k[~passed]] = probe[passed], probe[~passed]
            middle = (low[k] + high[k]) // 2
            stride = 2 * stride
            on = high[k] - low[k] > 1
            probe = np.clip(middle, probe - stride, probe + stride)
            k = k[on]
            probe = probe[on]

    k = np.flatnonzero(cells > 1)
    if len(k) < TALL:
        search(k, cells[k] / 2, np.inf)
    else:
        scouts = k[np.linspace(0, len(k) - 1, SCOUTS).astype(int)]
        search(scouts, cells[scouts] / 2, np.inf)
        # Similar problems end at about the same distance from one of their two ends.
        reached = ((low + 0.5) / cells * span)[scouts]
        origin = min(0 * span, span, key=lambda end: np.std(reached - end[scouts]))
        guess = origin + np.median(reached - origin[scouts])
        k = np.setdiff1d(k, scouts)
        search(k, np.round(cells[k] * guess[k] / span[k]), 0.5)
    return good * np.exp(span * low / cells)
