"""The matrices of a user's linear system, in whichever form it comes."""

import warnings
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
import scipy.signal
from slycot.exceptions import SlycotError

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.model.timebase import Timebase, is_open
from control_rcorp.numerics.rank import minimal_part
from control_rcorp.numerics.rational import Polynomial, RationalFunction, real_and_paired
from control_rcorp.numerics.realisation import TOLERANCE, Realisation, TransferMatrix
from control_rcorp.support import arguments
from control_rcorp.support.guard import guarded

MOST_REALISED_STATES = 2000
# python-control's own model is kept if its response is this close. For one input and output that
# model holds the very coefficients, and only evaluating it loses digits.
FAITHFUL = {"siso": 1e-7, "mimo": 1e-10}


def is_scipy(system: object) -> bool:
    """Tell whether this is a system of scipy.signal."""
    return isinstance(system, scipy.signal.lti | scipy.signal.dlti)


def is_system(system: object) -> bool:
    """Tell whether this is one system, and not a list of them."""
    return isinstance(system, ct.InputOutputSystem) or is_scipy(system)


def is_nonlinear(system: object) -> bool:
    """Tell whether this is a system of python-control with functions in place of matrices."""
    return isinstance(system, ct.NonlinearIOSystem) and not isinstance(system, ct.StateSpace)


def has_states(system: object) -> bool:
    """Tell whether a system comes with states of its own, as a transfer function does not."""
    return hasattr(system, "A")


def sample_time(system: Any) -> Any:
    """Return a system's dt as python-control would write it."""
    return 0 if system.dt is None and is_scipy(system) else system.dt


@guarded
def matrices(system: Any, owner: str) -> Realisation:
    """Return a copy of a system's A, B, C and D, or a model with its response."""
    if not (isinstance(system, ct.StateSpace | ct.TransferFunction) or is_scipy(system)):
        raise TypeError(
            f"{owner} must be a StateSpace or a TransferFunction, not {type(system).__name__}. "
            "Build one with control_rcorp.agent(A, B, C), or linearise a nonlinear plant."
        )
    if has_states(system):
        return Realisation(
            *(arguments.real_array(getattr(system, X), f"{owner}: {X}") for X in "ABCD")
        )
    given = TransferMatrix(_entries(system, owner))
    ours = given.realised()
    # Gains that users have kept act on the states of python-control's model.
    theirs = None if is_scipy(system) else _converted(system)
    if (
        theirs
        and len(theirs.A) <= len(ours.A)
        and given.mismatch(theirs) <= FAITHFUL["siso" if system.issiso() else "mimo"]
    ):
        return theirs
    if not (error := given.mismatch(ours)) <= TOLERANCE:
        raise ModelError(
            f"No state-space model was found for {owner.lower()}: its polynomials are too "
            f"sensitive to rounding, and the nearest model's response is off by {error:.2g} of its "
            "size. Give a StateSpace: convert the continuous model first, and sample that."
        )
    return ours


def _entries(system: Any, owner: str) -> list[list[RationalFunction]]:
    def read(coefficients: object) -> Polynomial:
        return Polynomial(arguments.real_array(coefficients, f"{owner}: a polynomial").ravel())

    pairs: Sequence[Sequence[tuple[Polynomial, Polynomial]]]
    if not is_scipy(system):
        rows = zip(system.num, system.den, strict=True)
        pairs = [[(read(a), read(b)) for a, b in zip(*row, strict=True)] for row in rows]
    elif hasattr(system, "num"):
        pairs = [[(read(row), read(system.den))] for row in np.atleast_2d(system.num)]
    else:
        gain = arguments.number(system.gain, f"{owner}: the gain")
        pairs = [[(_factors(system.zeros, owner, gain), _factors(system.poles, owner, 1))]]
    if (
        order := sum(max(den.degree for _, den in column) for column in zip(*pairs, strict=True))
    ) > MOST_REALISED_STATES:
        raise SizeError(
            f"{owner} would have {order:,} states or more, and the limit for a transfer function "
            f"is {MOST_REALISED_STATES:,}. Each sample of dead time is one, so sample more slowly."
        )
    if any(den.degree < 0 for row in pairs for _, den in row):
        raise ModelError(f"{owner} has a denominator of zero. Mend it.")
    entries = [[RationalFunction(*pair) for pair in row] for row in pairs]
    if not all(entry.is_proper for row in entries for entry in row):
        raise ModelError(
            f"{owner} has a numerator of higher degree than its denominator, so it is not "
            "causal. Give a proper transfer function."
        )
    return entries


def _factors(roots: object, owner: str, gain: float) -> Polynomial:
    values = arguments.complex_array(roots, f"{owner}: a zero or pole").ravel().astype(complex)
    single = np.asarray(roots).dtype == np.complex64
    paired = real_and_paired(values, 1e-6 if single else 1e-9)
    if paired is None:
        raise ModelError(f"{owner} has a complex zero or pole without its conjugate. Add that.")
    return Polynomial.with_roots(paired, gain)


def _converted(system: ct.TransferFunction) -> Realisation | None:
    """Return python-control's model. It merges poles within 1e-5, so it may be another plant."""
    # SLICOT drops states by a tolerance that depends on the gain, so each entry gets gain 1.
    sizes = np.array([[np.abs(entry).max() for entry in row] for row in system.num], float)
    sizes /= [[abs(entry[0]) for entry in row] for row in system.den]
    inputs = np.where(sizes.any(axis=0), sizes.max(axis=0), 1)
    outputs = np.where(sizes.any(axis=1), (sizes / inputs).max(axis=1), 1)
    numerators = [
        [entry / (outputs[i] * inputs[j]) for j, entry in enumerate(row)]
        for i, row in enumerate(system.num)
    ]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            unit = ct.TransferFunction(numerators, system.den, system.dt)
            unit = ct.tf2ss(unit, method="scipy" if system.issiso() else "slycot")
    except (ValueError, SlycotError):
        return None
    # python-control's arithmetic leaves common factors, which would pass for zeros.
    A, B, C = minimal_part(unit.A, unit.B, unit.C, unit.D)
    rows = outputs[:, None]
    return Realisation(np.array(A), B * inputs, rows * C, rows * unit.D * inputs)


def sampled(system: Any, dt: Timebase) -> Any:
    """Return a continuous StateSpace under a zero-order hold, and any other system as it is."""
    if not (is_system(system) and has_states(system)) or sample_time(system) != 0 or is_open(dt):
        return system
    for name in "ABCD":
        arguments.real_array(getattr(system, name), f"A true plant's {name}")
    return system.to_discrete(dt) if is_scipy(system) else system.sample(dt)
