"""An exosystem as the designs see it: its matrices, with its modes worked out."""

from typing import NamedTuple

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.model.timebase import Timebase
from control_rcorp.numerics.modes import FADING, Mode
from control_rcorp.support.display import counted
from control_rcorp.support.types import Array

ROUNDED = 1e-3  # a sine typed to three digits is this near the unit circle


class Term(NamedTuple):
    """One summand of an exosystem."""

    order: int
    F: Array | None  # None takes the first entries of its state


class Leader(NamedTuple):
    """v⁺ = A0 v. Its builders state the modes exactly, which A0 alone cannot."""

    A0: Array
    terms: tuple[Term, ...]
    v0: Array
    dt: Timebase
    modes: tuple[Mode, ...]
    tracks_decaying: bool = True  # whether modes that decay slowly are among the lasting

    @property
    def lasting(self) -> tuple[Mode, ...]:
        """The modes that need an internal model."""
        return tuple(m for m in self.modes if not (m.fades if self.tracks_decaying else m.decays))

    @property
    def growth(self) -> float:
        """The largest modulus of a mode."""
        return max(abs(mode.value) for mode in self.modes)

    @property
    def looks_continuous(self) -> bool:
        """Whether it oscillates and grows here, but would not grow as dv/dt = A0 v."""
        values = np.array([mode.value for mode in self.modes])
        swings = (np.abs(values[values.imag > 0]) > 1 / FADING).any()
        return bool(swings and values.real.max() <= 1e-9 * self.growth)

    def at_samples(self, samples: Array) -> Array:
        """Return v, with a column for each of these increasing sample numbers."""
        v = np.repeat(self.v0[:, None], len(samples), axis=1)
        power = self.A0
        for bit in range(int(samples[-1]).bit_length()):
            odd = (samples >> bit) % 2 == 1
            v[:, odd] = power @ v[:, odd]
            power = power @ power
        if not np.isfinite(v).all():
            raise ModelError("The exosystem's state overflows within timepts. Shorten them.")
        return v

    def reference(self, p: int) -> Array:
        """Return F for agents with p outputs."""
        for order, F in self.terms:
            if F is None and order < p:
                raise ModelError(
                    f"The agents have {p} outputs, but the exosystem has no F and only "
                    f"{counted(order, 'state')}. Give F, with a row for each output."
                )
            if F is not None and len(F) not in (1, p):
                raise ModelError(
                    f"The reference has {len(F)} entries, but the agents have "
                    f"{counted(p, 'output')}. Give one entry for every output, or one for all."
                )
        return np.hstack(
            [np.eye(p, n) if F is None else np.broadcast_to(F, (p, n)) for n, F in self.terms]
        )
