"""The leader: the source of the reference and of the disturbances."""

from __future__ import annotations  # keeps ArrayLike short in help()

import cmath

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.model import timebase
from control_rcorp.model.leader import Leader, Term
from control_rcorp.model.prediction import Predictor
from control_rcorp.model.timebase import Timebase
from control_rcorp.numerics.modes import Mode, merged, modes_of
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, counted, point
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array

MOST_OUTPUTS = 2000


class Exosystem(Tabulated):
    """The signal generator v⁺ = A0 v, with the reference F v.

    Adding two exosystems adds their references and stacks their states.

    Parameters
    ----------
    A0 : array_like
        A square matrix.
    F : array_like, optional
        A row for each output, or one row that serves them all. By default the reference of
        agents with p outputs is the first p entries of v.
    v0 : array_like, optional
        The state at time 0; ones by default.
    dt : float or True, optional
        The sample time. With 0 the exosystem is continuous, dv/dt = A0 v, and must be sampled.

    Attributes
    ----------
    A0, v0 : ndarray
        As given.
    F : ndarray or None
        None where the reference depends on the agents' number of outputs.
    dt : float or True
        As given.

    See Also
    --------
    Network, internal_model

    Examples
    --------
    >>> leader = rc.Exosystem.ramp(slope=20, dt=0.5) + rc.Exosystem.constant(3)
    >>> leader.F @ leader.trajectory([0, 0.5, 1])
    array([[ 3., 13., 23.]])
    """

    A0: Array
    F: Array | None
    v0: Array
    dt: Timebase
    _leader: Leader
    _outputs: int  # the most rows that an F of its terms has, or 1
    _messages: dict[int, Array]  # by the number of outputs, since a leader asks every sample

    @guarded
    def __init__(
        self,
        A0: ArrayLike | Leader,
        F: ArrayLike | None = None,
        v0: ArrayLike | None = None,
        *,
        dt: Timebase = True,
    ) -> None:
        leader = A0 if isinstance(A0, Leader) else _read_leader(A0, F, v0, dt)
        rows = [len(term.F) for term in leader.terms if term.F is not None]
        if 0 in rows or len(set(rows) - {1}) > 1:
            raise ModelError(
                f"The references have {' and '.join(map(str, rows))} entries. Give each one "
                "entry for every output, or one for all."
            )
        outputs = max(rows, default=1)
        self._set(
            A0=leader.A0,
            F=leader.reference(outputs) if len(rows) == len(leader.terms) else None,
            v0=leader.v0,
            dt=leader.dt,
            _leader=leader,
            _outputs=outputs,
            _messages={},
        )

    @classmethod
    def _stated(cls, A0: ArrayLike, F: Array, v0: ArrayLike, dt: Timebase, mode: Mode) -> Exosystem:
        A0 = np.array(A0, float)
        v0 = np.array(v0, float)
        return cls(Leader(A0, (Term(len(A0), F),), v0, dt, (mode,)))

    @classmethod
    def constant(cls, value: ArrayLike = 1, *, dt: Timebase = True) -> Exosystem:
        """Return the reference `value`, a scalar or one entry per output, with v = [1]."""
        dt = timebase.checked_timebase(dt)
        mode = 0.0 if dt == 0 else 1.0
        return cls._stated([[mode]], _columns(value=value), [1], dt, Mode(complex(mode)))

    @classmethod
    def ramp(cls, slope: ArrayLike = 1, offset: ArrayLike = 0, *, dt: Timebase) -> Exosystem:
        """Return the reference slope · t + offset, with v = [t, 1].

        Each value is a scalar or has one entry per output. With ``dt=True``, t counts samples.
        """
        dt = timebase.checked_timebase(dt)
        mode, step = (0.0, 1.0) if dt == 0 else (1.0, timebase.period_of(dt))
        F = _columns(slope=slope, offset=offset)
        return cls._stated([[mode, step], [0, mode]], F, [0, 1], dt, Mode(complex(mode), 2, 2))

    @classmethod
    def sine(
        cls, omega: float, amplitude: ArrayLike = 1, phase: ArrayLike = 0, *, dt: Timebase
    ) -> Exosystem:
        """Return the reference amplitude · sin(ωt + φ), with v = [sin(ωt + φ), cos(ωt + φ)].

        `omega` is in radians per unit of `dt`. The amplitude and the phase are scalars or have
        one entry per output; v has the phase of the first output.
        """
        dt = timebase.checked_timebase(dt)
        omega = arguments.number(omega, "omega")
        sizes, phases = _columns(amplitude=amplitude, phase=phase).T
        shifts = phases - phases[0]
        F = sizes[:, None] * np.column_stack([np.cos(shifts), np.sin(shifts)])
        A0 = [[0, omega], [-omega, 0]]
        mode = Mode(complex(0, abs(omega)))
        if period := timebase.period_of(dt):
            cos = np.cos(omega * period)
            sin = np.sin(omega * period)
            A0 = [[cos, sin], [-sin, cos]]
            mode = _sampled(mode, period)
        return cls._stated(A0, F, [np.sin(phases[0]), np.cos(phases[0])], dt, mode)

    def __add__(self, other: Exosystem) -> Exosystem:
        if not isinstance(other, Exosystem):
            return NotImplemented
        leader = Leader(
            scipy.linalg.block_diag(self.A0, other.A0),
            self._leader.terms + other._leader.terms,
            np.concatenate([self.v0, other.v0]),
            timebase.common_timebase([("one exosystem", self.dt), ("the other", other.dt)]),
            merged([*self._leader.modes, *other._leader.modes]),
        )
        return Exosystem(leader)

    def __radd__(self, other: int) -> Exosystem:
        # The built-in sum() starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @guarded
    def sample(self, dt: float) -> Exosystem:
        """Return the discrete exosystem that agrees with this continuous one every `dt`."""
        if self.dt != 0:
            raise ModelError(f"The exosystem is discrete already (dt={self.dt}). Use it as it is.")
        period = arguments.number(dt, "dt")
        if period <= 0:
            raise ModelError(f"dt is {period:g}. Give a positive sample time.")
        A0 = arguments.real_array(scipy.linalg.expm(self.A0 * period), "The sampled A0")
        modes = merged([_sampled(mode, period) for mode in self._leader.modes])
        return Exosystem(self._leader._replace(A0=A0, dt=period, modes=modes))

    @guarded
    def trajectory(self, timepts: ArrayLike) -> Array:
        """Return v at the given times.

        Parameters
        ----------
        timepts : array_like
            Increasing multiples of `dt`. For `control.forced_response` give every sample, as
            in ``np.arange(n) * dt``: it fills gaps with straight lines. With ``dt=True``,
            equally spaced times are successive samples, as they are there.

        Returns
        -------
        ndarray
            A row for each entry of v and a column for each time.
        """
        times = arguments.vector(timepts, "timepts")
        if np.ndim(timepts) == 0:
            raise ModelError("timepts must be an array of times, such as np.arange(n) * dt.")
        if self.dt == 0:
            return np.asarray(scipy.linalg.expm(times[:, None, None] * self.A0) @ self.v0).T
        return self._leader.at_samples(timebase.sample_numbers(times, self.dt))

    @guarded
    def derivatives(self, t: float, outputs: int | None = None) -> Array:
        """Return the leader's message under `Relay`: the reference and its time derivatives.

        Parameters
        ----------
        t : float
            The time, a multiple of `dt`.
        outputs : int, optional
            The agents' number of outputs, p. By default it is the number of rows of `F`, or 1.

        Returns
        -------
        ndarray
            Shape (p, q). q is the order of the minimal polynomial: 1 for a constant, 2 for a ramp
            or a sine, and 3 for a constant with a sine. Modes that only disturb count too.

        Raises
        ------
        ModelError
            If a mode is zero or negative, so that the signals have no derivatives.

        Examples
        --------
        >>> rc.Exosystem.ramp(20, 3, dt=0.1).derivatives(1.5).round(9)
        array([[33., 20.]])
        """
        p = self._outputs if outputs is None else arguments.integer(outputs, "outputs", 1)
        if p > MOST_OUTPUTS:
            raise SizeError(f"outputs is {p:,}, and the limit is {MOST_OUTPUTS:,}.")
        v = self.trajectory([arguments.number(t, "t")])[:, 0]
        if p not in self._messages:
            self._messages[p] = Predictor.of(self._leader, self._leader.reference(p)).from_v
        return (self._messages[p] @ v).reshape(p, -1)

    def _table(self) -> Table:
        rows = [[point(mode.value), mode.power] for mode in self._leader.modes]
        title = f"Exosystem: {counted(len(self.A0), 'state')}, dt={self.dt}"
        return Table(title, ["mode", "power"], rows)


def leader_of(exosystem: Exosystem) -> Leader:
    """Return what the library knows of a user's exosystem."""
    return arguments.instance(exosystem, Exosystem, "exosystem")._leader


def _read_leader(A0: ArrayLike, F: ArrayLike | None, v0: ArrayLike | None, dt: Timebase) -> Leader:
    A0 = arguments.square(A0, "A0")
    n = len(A0)
    if n == 0:
        raise ModelError("A0 is empty. For a zero reference, use Exosystem.constant(0).")
    F = None if F is None else arguments.matrix(F, "F", columns=n)
    v0 = np.ones(n) if v0 is None else arguments.vector(v0, "v0", n)
    dt = timebase.checked_timebase(dt)
    remedy = "A sum of Exosystem.constant, .ramp and .sine states its modes exactly."
    return Leader(A0, (Term(n, F),), v0, dt, modes_of(A0, "A0", remedy, discrete=dt != 0))


def _columns(**values: ArrayLike) -> Array:
    columns = [arguments.vector(value, name) for name, value in values.items()]
    lengths = {len(column) for column in columns}
    if 0 in lengths or len(lengths - {1}) > 1:
        raise ModelError(f"{' and '.join(values)} must be a scalar or have one entry per output.")
    return np.column_stack(np.broadcast_arrays(*columns))


def _sampled(mode: Mode, period: float) -> Mode:
    if mode.value.imag * period >= np.pi * (1 - 1e-12):
        raise ModelError(
            f"A sine of {mode.value.imag:g} rad per time unit is at or above the Nyquist "
            f"frequency π/dt = {np.pi / period:g}, so aliasing would make it a slower one. "
            "Sample faster, or check that omega is in radians and dt is right."
        )
    return mode._replace(value=cmath.exp(mode.value * period))
