"""The responses to unit loads near one set of gains, with their gradients."""

from functools import cached_property

import numpy as np

from control_rcorp.claims.load import UnitLoads
from control_rcorp.claims.local_model import HORIZON, LocalModel, time_bins
from control_rcorp.loop.tunable import Drive, TimeResponse
from control_rcorp.numerics import stacks
from control_rcorp.numerics.rows import Rows, joined
from control_rcorp.numerics.sparse import dense
from control_rcorp.support.types import Array

LONGEST = 20_000  # samples that are simulated for a load, unless the other goals need more


class LoadModel:
    """The rows of each load, in the order of `LoadResponse`."""

    def __init__(self, model: LocalModel, at: Array | None) -> None:
        near = model.near
        loads = UnitLoads(model.interconnection, at)
        self.loop = model.loop()
        self.output = loads.output
        columns, self.channels = loads.in_network()
        samples = near.origin.load_response(at).samples.max()
        self.horizon = int(min(HORIZON * samples + 16, max(LONGEST, near.horizon)))
        drives = (Drive.of_step(self.loop.plant.block, loads.port, X) for X in dense(columns).T)
        self.responses = [TimeResponse(self.loop, drive, self.horizon) for drive in drives]

    @classmethod
    def of(cls, model: LocalModel, at: Array | None) -> "LoadModel":
        """Return the one that all goals share at a point."""
        return model.once(("loads", stacks.fingerprint(at)), lambda: cls(model, at))

    @cached_property
    def _errors(self) -> list[Rows]:
        """The loaded agent's errors for each load, by output and sample."""
        places = self.channels[..., None] * self.horizon + np.arange(self.horizon)
        pairs = zip(self.responses, places, strict=True)
        return [response.rows(self.output).take(entries) for response, entries in pairs]

    def peaks(self) -> Rows:
        """Return for each load the largest errors of either sign, in each bin of time."""
        rows = joined([X.peaks(time_bins(self.horizon), both_signs=True) for X in self._errors])
        return rows._replace(values=rows.values.reshape(len(self.channels), -1))

    def sums(self) -> Rows:
        """Return the sum of |e| over all samples, by load and output. It needs an integrator."""
        rows = joined([self._sums(k) for k in range(len(self.channels))])
        return rows._replace(values=rows.values.reshape(self.channels.shape))

    @cached_property
    def _resolvent(self) -> Array:
        A = self.loop["state+", "state"]
        return stacks.inverse(np.eye(len(A)) - A)

    def _sums(self, k: int) -> Rows:
        """Past the horizon an error is taken to keep its sign, so its sum is -C (I - A)⁻² B."""
        loop = self.loop
        channels = self.channels[k]
        errors = self._errors[k].values
        response = self.responses[k]
        ports = response.drive.ports
        step = response.drive.from_v[:, 0]
        steady = self._resolvent @ (loop["state+", ports] @ step)
        to_total = -loop[self.output, "state"][channels] @ self._resolvent
        tails = to_total @ steady - errors.sum(axis=1)

        def gradients(which: Array) -> Array:
            signs = np.sign(tails[which, None])
            left = signs * to_total[which] @ self._resolvent @ loop["state+", "injection"]
            right = loop["signal", "state"] @ steady + loop["signal", ports] @ step
            weights = np.sign(errors[which]) - signs
            found = response.weighted_gradients(self.output, channels[which], weights)
            return found + loop.product_gradients(left, right[None])

        return Rows(np.abs(errors).sum(axis=1) + np.abs(tails), gradients)
