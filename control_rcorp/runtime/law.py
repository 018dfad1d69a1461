"""The control law of a running agent, as data. Python, the simulation and C all run this table.

Once a sample, with each name on the left a sum of matrices times signals:

    wanted = ...                         the linear control law, which knows no limit
    u = clip(wanted - ladder(recovery))
    cut = u - wanted
    own = value - hidden                 its value as if nothing had ever been cut
    error = own - mean of those heard    both from `delay` samples ago
    state, recovery, fade = ...          for the next sample

`state` is [z; estimate; past outputs]. `recovery` is a copy of the plant that only the cut drives.
Taking it out of all that the controller sees is the anti-windup. `fade` is the part of the control
at a takeover that the internal model could not hold.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from control_rcorp.loop.node import Controller
from control_rcorp.model.plant import Plant
from control_rcorp.numerics.sparse import stacked_diagonal
from control_rcorp.support.types import Array, Sparse

Sum: TypeAlias = dict[str, Array | Sparse]  # the matrix on each signal


class Law(NamedTuple):
    """The linear parts of the law, for one agent, a stack of them, or a whole network."""

    wanted: Sum
    hidden: Sum
    following: dict[str, Sum]  # by the signal that it carries to the next sample

    @classmethod
    def of(cls, plant: Plant, controller: Controller, limited: bool) -> "Law":
        """Return the law of a controller for this nominal plant."""
        A, B, G, C, D, sensors = controller
        wanted: Sum = {"state": C, "measurement": D}
        state: Sum = {"state": A, "measurement": B, "error": G}
        if not limited:
            return cls(wanted, {}, {"state": state})
        sensed = plant.sensed(sensors)
        wanted["recovery"], state["recovery"] = -D @ sensed, -B @ sensed
        state["cut"] = -B @ plant.D if sensors is None else np.zeros_like(C.mT)
        return cls(
            wanted,
            {"recovery": plant.C, "cut": plant.D},
            {"state": state, "recovery": {"recovery": plant.A, "cut": plant.B}},
        )

    def with_fade(self, actuation: Array, rate: float) -> "Law":
        """Add a part of the control that dies away. `actuation` says how the state learns of it."""
        identity = np.eye(actuation.shape[-1])
        state = self.following["state"] | {"fade": actuation}
        following = self.following | {"state": state, "fade": {"fade": rate * identity}}
        return Law(self.wanted | {"fade": identity}, self.hidden, following)

    @classmethod
    def joined(cls, laws: Sequence["Law"], dense: bool) -> "Law":
        """Return one law for the agents of several stacks, with their signals end to end."""

        def join(sums: Sequence[Sum]) -> Sum:
            parts = {name: [terms[name] for terms in sums] for name in sums[0]}
            # The first term stays even if it is zero, to give the sum its size.
            return {
                name: stacked_diagonal(stack, dense)
                for k, (name, stack) in enumerate(parts.items())
                if k == 0 or any(X.any() for X in stack)
            }

        return cls(
            join([law.wanted for law in laws]),
            join([law.hidden for law in laws]),
            {name: join([law.following[name] for law in laws]) for name in laws[0].following},
        )

    def at_rest(self) -> dict[str, Array]:
        """Return zero for each signal that lasts from one sample to the next."""
        return {name: np.zeros(terms[name].shape[-1]) for name, terms in self.following.items()}
