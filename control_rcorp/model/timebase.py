"""Sample times and time points."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import DTypeLike

from control_rcorp.errors import ModelError
from control_rcorp.support import arguments
from control_rcorp.support.types import Array

Timebase = float | bool | None  # as in python-control: 0 is continuous, True and None are open
MOST_DRIFT = 0.01  # of a sample


def checked_timebase(dt: object, name: str = "dt") -> Timebase:
    """Return a float, True or None."""
    if dt is None:
        return None
    if isinstance(dt, bool | np.bool_):
        return True if dt else 0.0
    period = arguments.number(dt, name)
    if period < 0:
        raise ModelError(f"{name} is {period}. Give a positive sample time.")
    return period


def is_open(dt: Timebase) -> bool:
    """Tell whether the period is left open. This cannot use ==, because True == 1."""
    return dt is True or dt is None


def period_of(dt: Timebase) -> float:
    """Return the time between samples, which is 1 where it is left open."""
    return 1.0 if dt is None else float(dt)


def whole_samples(times: Array | float, dt: Timebase) -> Array:
    """Round times up to samples. 0.3 at dt = 0.1 is three, although the quotient is a hair more."""
    return np.ceil(np.asarray(times) / period_of(dt) * (1 - 1e-6))


def common_timebase(owners: Iterable[tuple[str, Timebase]]) -> Timebase:
    """Combine the time bases of named things, or name two that clash."""
    source = ""
    common = None
    for owner, dt in owners:
        if dt is None or (dt is True and common):
            continue
        if common is None or (common is True and dt):
            source = owner
            common = dt
        elif abs(dt - common) > 1e-5 * dt:  # python-control would also join 10 ns and 20 ns
            raise ModelError(
                f"The sample times differ: {source} has dt={common} and {owner} has dt={dt}. "
                "Give them one dt: sample continuous models with .sample(dt), and pass dt=0 to "
                "every part of a continuous exosystem."
            )
        elif dt != common and len(repr(dt)) < len(repr(common)):
            common = dt  # 0.1 was meant, and 0.10000000149 has been through single precision
    return common


def require_discrete(dt: Timebase, owner: str) -> None:
    """Refuse a continuous model."""
    if dt == 0:
        raise ModelError(
            f"{owner} is continuous (dt=0, which is the default of ct.ss and ct.tf). Discretise "
            "it with .sample(dt), or pass dt if its matrices are discrete already."
        )


def discrete_timebase(owners: list[tuple[str, Timebase]]) -> Timebase:
    """Return the common time base of named things, which must all be discrete."""
    for owner, dt in owners:
        require_discrete(dt, owner.capitalize())
    checked = [(owner, checked_timebase(dt, f"dt of {owner}")) for owner, dt in owners]
    return common_timebase(checked) or True


def in_samples(times: Array, dt: Timebase, precision: DTypeLike = float) -> Array:
    """Return time points in samples. One that is on a sample, to its `precision`, is whole.

    With an open period, equally spaced points are successive samples, as in
    `control.forced_response`. Any others are sample numbers.
    """
    if not times.size or times[0] < 0 or (np.diff(times) <= 0).any():
        raise ModelError("timepts must be increasing times, from 0 or later.")
    period = period_of(dt)
    if is_open(dt) and len(times) > 1 and np.ptp(np.diff(times)) <= 1e-3 * (times[1] - times[0]):
        period = (times[-1] - times[0]) / (len(times) - 1)
    counts = times / period
    if counts[-1] > 2**53:
        raise ModelError(f"timepts reaches {counts[-1]:.3g} samples. Check its unit against dt.")
    # A sample time that has been through single precision drifts from the grid in proportion.
    rounding = 2 * np.finfo(precision).eps * counts + np.minimum(2e-7 * counts, MOST_DRIFT)
    is_on_grid = (np.abs(counts - np.round(counts)) <= 1e-4 + rounding).all()
    return np.round(counts) if is_on_grid and np.diff(np.round(counts)).all() else counts


def sample_numbers(times: Array, dt: Timebase, precision: DTypeLike = float) -> Array:
    """Return the sample that each time point falls on."""
    if ((counts := in_samples(times, dt, precision)) % 1).any():
        raise ModelError(
            f"timepts must be multiples of the sample time dt={period_of(dt):g}. "
            f"Use np.arange(n) * {period_of(dt):g}."
        )
    return counts.astype(np.int64)
