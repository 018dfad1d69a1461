"""An agent with its internal model, as matrices."""

from typing import NamedTuple

from control_rcorp.numerics.contraction import Channel, basis_inverse
from control_rcorp.support.types import Array


class LocalLoop(NamedTuple):
    """ξ⁺ = Aξ + Bu + Bf w and y = Cξ + Du, for one agent or a stack of them.

    These are the paper's A_o, B_o, B_f, C_o and D, with ξ = [x; z]. The input w is the weighted
    average of its neighbours' outputs and the reference.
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

    def in_basis(self, L: Array, inputs: Array) -> "LocalLoop":
        """Return the loop in the new states and inputs of ξ = Lξ' and u = inputs · u'."""
        A, B, Bf, C, D = self
        inverse = basis_inverse(L)
        return LocalLoop(inverse @ A @ L, inverse @ (B @ inputs), inverse @ Bf, C @ L, D @ inputs)

    def transformed(self, K: Array, L: Array, inputs: Array, units: Array) -> "LocalLoop":
        """Return the loop for ξ = Lξ' and u = -Kξ + inputs · u', with y and w in `units`.

        Empty units drop y and w.
        """
        A, _, C = self.closed(K)
        A, B, Bf, C, D = self._replace(A=A, C=C).in_basis(L, inputs)
        p = units.shape[-1]
        rows = units[..., None]
        return LocalLoop(A, B, Bf[..., :p] * rows.mT, C[..., :p, :] / rows, D[..., :p, :] / rows)
