"""How the agents of a platoon are joined: by the reports of those ahead, and by range sensors."""

from collections.abc import Container
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from control_rcorp.laws.flooding.routes import Routes
from control_rcorp.laws.following.equations import law_of
from control_rcorp.loop.wiring import Wiring
from control_rcorp.numerics.block import Equations, Sum
from control_rcorp.support.types import Array


class Chain(Routes):
    """The slots hold the `report` of the one agent ahead, in place of the leader's message."""

    is_lasting = True

    @cached_property
    def protocol(self) -> Equations:
        """The slots, from the reports and from the `leader`'s message."""
        return self._lines(self._of_sender("report", self.identity))

    def _of_sender(self, signal: str, of_leader: Array) -> Sum:
        return self._from_senders(signal, np.arange(len(self.problem)), of_leader)

    def missing(self, signals: Container[str], samples: Array) -> tuple[list[str], Array]:
        """Return nothing: the slots are always a part of the loop."""
        return Wiring.missing(self, signals, samples)

    @cached_property
    def heard(self) -> Equations:
        """The sender's value, from its message or from a range sensor."""
        return {**super().heard, **self.sensing}

    @cached_property
    def sensing(self) -> Equations:
        """What needs no radio: each `gap`'s error, and what a range sensor sees of the sender."""
        order = self.predictor.order
        value = self.identity[::order]
        rate = self.identity[1::order]
        gap = {name: -X for name, X in self._of_sender("true_value", value).items()}
        gap["spaced"] = sp.eye_array(len(self.problem) * len(value), format="csr")
        equations = {"gap": gap}
        if law_of(self.problem).senses:
            equations["heard"] = self._of_sender("position", value)
            equations["heard_speed"] = self._of_sender("speed", rate)
        return equations
