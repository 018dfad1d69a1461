"""An agent with its internal model, as matrices."""

from typing import NamedTuple

from control_rcorp.numerics.contraction import Channel, basis_inverse
from control_rcorp.support.types import Array


class LocalLoop(NamedTuple):
    """ξ⁺ = Aξ + Bu + Bf w and y = Cξ + Du, for one agent or a stack of them.

    These are the paper's A_o, B_o, B_f, C_o and D, with ξ = [x; z]. The input w is the average
    of what the agent hears.
    """

    A: Array
    B: Array
    Bf: Array
    C: Array
    D: Array

    def take(self, which: Array | int) -> "LocalLoop":
        """Return part of a stack."""
        return LocalLoop(*(X[which] for X in self))

    def closed(self, K: Array) -> Channel:
        """Return the paper's (A_f, B_f, C_f), for u = -Kξ."""
        return Channel(self.A - self.B @ K, self.Bf, self.C - self.D @ K)

    def with_feedback(self, K: Array) -> "LocalLoop":
        """Return the loop whose input is u + Kξ."""
        A, _, C = self.closed(K)
        return self._replace(A=A, C=C)

    def in_basis(self, L: Array, inputs: Array | None = None) -> "LocalLoop":
        """Return the loop in the new states and inputs of ξ = Lξ' and u = inputs · u'."""
        L_inverse = basis_inverse(L)
        B, D = (self.B, self.D) if inputs is None else (self.B @ inputs, self.D @ inputs)
        return LocalLoop(L_inverse @ self.A @ L, L_inverse @ B, L_inverse @ self.Bf, self.C @ L, D)

    def with_output_units(self, units: Array) -> "LocalLoop":
        """Return the loop with y and w measured in `units`."""
        rows = units[..., None]
        return self._replace(Bf=self.Bf * rows.mT, C=self.C / rows, D=self.D / rows)
