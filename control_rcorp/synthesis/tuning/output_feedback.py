"""Any family of state-feedback gains, on Kalman filters that use the present measurement.

The process noise enters at the controls, as a load does. Its size against the sensors' noise is the
one further parameter. At 1, a load moves each sensor of the state-feedback loop by about that
sensor's noise. The filter is then the dual of an LQR gain, and about as quick.
"""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.coordinates import OBSERVER, OUTPUT_FEEDBACK
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.node import Group, Observer
from control_rcorp.loop.reading import has_feedthrough
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Block
from control_rcorp.numerics.riccati import MODERATE_RATIO, KalmanFilters
from control_rcorp.support.types import Array, Stack
from control_rcorp.synthesis.tuning.family import WEIGHT_STRIDE, GainFamily

# Of the variances. A quick filter recovers the margins of LQR, and a slow one passes less noise.
RECOVERING_RATIO = 1e8
LOWEST_RATIO = 1e-6
HIGHEST_RATIO = 1e14
DOUBLINGS = 24  # of time, over which a load's effect is looked at


class OutputFeedbackFamily(GainFamily):
    """Its `members` are each group's sensors, and whether they are read before the control."""

    def __init__(self, gains: GainFamily, sensors: Sequence[Array | None]) -> None:
        problem = gains.interconnection.problem
        self.sensors = sensors
        kinds = [
            has_feedthrough(problem, i) if S is None else S.shape for i, S in enumerate(sensors)
        ]
        self.plain = Interconnection.of(problem, kinds)
        present = [kinds[group.agents[0]] is not True for group in self.plain.groups]
        self.members = list(zip(self.plain.stacked_or_none(sensors), present, strict=True))
        self._take(gains)
        self.interconnection = self.loop(self.shapes[0]).interconnection

    def _take(self, gains: GainFamily) -> None:
        self.gains = gains
        self.prefers_first_shape = gains.prefers_first_shape
        self.shapes = np.insert(gains.shapes, len(gains.lower), np.log(MODERATE_RATIO), axis=1)
        self.shapes = np.vstack([self.shapes, np.append(gains.shapes[0], np.log(RECOVERING_RATIO))])
        self.lower = np.append(gains.lower, np.log(LOWEST_RATIO))
        self.upper = np.append(gains.upper, np.log(HIGHEST_RATIO))
        self.strides = np.append(gains.strides, WEIGHT_STRIDE)
        self.ports = (OUTPUT_FEEDBACK, OBSERVER) if gains.ports else (OBSERVER,)

    def with_headroom(self, headroom: Array) -> Self:
        """Leave that to the family of the gains."""
        gains = self.gains.with_headroom(headroom)
        if gains is self.gains:
            return self
        family = copy.copy(self)
        family._take(gains)
        return family

    def part(self, groups: Sequence[int]) -> None:
        """Return nothing: its groups need not be those of the gains."""

    def loop(self, point: Array) -> ClosedLoop:
        """Return the loop at a point."""
        loop = ClosedLoop(self.plain, self.plain.stacked(self.gains.loop(point[:-1]).gains))
        parts = zip(self.plain.groups, loop.nodes, self.members, strict=True)
        observers = [_observer(g, node, S, now, np.exp(point[-1])) for g, node, (S, now) in parts]
        return ClosedLoop(self.plain.observed(observers), loop.stacked_gains)


def _observer(
    group: Group, node: Block, sensors: Stack | None, is_current: bool, ratio: float
) -> Observer:
    """Return the observers of a group, given its nodes under state feedback."""
    plant = group.plant
    C = group.plant.sensed(sensors)
    filters = KalmanFilters(*plant[:4], C)
    A = node["state+", "state"]
    B = node["state+", "du"] * filters.inputs[:, None]
    sensed = C @ node["plant", "state"]
    moved = np.zeros(C.shape[:-1])
    response = B
    for _ in range(DOUBLINGS):
        moved = np.fmax(moved, np.abs(sensed @ response).max(axis=-1, initial=0))
        response = response + A @ response
        A = A @ A
    # A sensor that no load moves, or that has no stable loop to go by, has its natural size.
    shares = moved / filters.readings
    noise = np.where((shares > 1e-12) & (shares < 1e12), moved, filters.readings)
    L, M = np.nan_to_num(filters.gains(stacks.from_diagonal(noise**2 / ratio)), posinf=0, neginf=0)
    # The control acts on the estimate x̂ + M (m - m̂), as it does on a measured state.
    return Observer(L, sensors, -node["u", "noise"] @ M * is_current)
