"""From the linear law's controls to those that the actuators get.

    wanted -> anti-windup, within the ranges -> the law's bounds on the motion -> the rate limit

Whatever these change is the `saturation_error`, which the anti-windup later makes good. A law may
also tell its own controller of its bounds, as `bound_action`, so that it never wants more.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.node import Group, closed
from control_rcorp.model.timebase import period_of
from control_rcorp.network.limits import Limits
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Block, Equations
from control_rcorp.runtime.anti_windup import GainSchedule, recovery_equations
from control_rcorp.support.types import Array, Stack

Limit = Callable[[Array], Array]  # from all signals to the controls


class MotionBounds:
    """Bounds on the controls of a group that depend on how its plants move. By default none.

    They are worked out from the signal `outlook`, which `equations` give.
    """

    is_active = False

    def __init__(self, group: Group, lower: Array, upper: Array) -> None:
        """Take the ranges of the controls, by agent."""
        self.equations: Equations = {}

    def ranges(self, outlook: Array) -> tuple[Array, Array]:
        """Return the least and the most controls. Every array has a row for each agent."""
        raise NotImplementedError

    def action(self, excess: Array, is_bound: Array, outlook: Array) -> Array:
        """Return the `bound_action`, given by how much the wanted controls pass those."""
        raise NotImplementedError


def limit_equations(group: Group, limits: Limits) -> Equations:
    """Return what limits add to the controllers of a group."""
    equations = {**recovery_equations(group), **motion_bounds(group, limits).equations}
    identity = np.eye(group.plant.B.shape[-1])
    equations["last_control+"] = {"limited": identity}
    if limits.rate:
        equations["last_wanted+"] = {"u": identity}
    return equations


def limit_states(limits: Limits | None) -> tuple[str, ...]:
    """Return the states among those equations."""
    if limits is None:
        return ()
    states = "recovery", "last_control"
    return (*states, "last_wanted") if limits.rate else states


def motion_bounds(group: Group, limits: Limits) -> MotionBounds:
    """Return the law's bounds."""
    ranges = (np.array([side[i] for i in group.agents]) for side in limits)
    return group.problem.law.part(MotionBounds)(group, *ranges)


class Limiter:
    """The limits of some groups, whose signals stand in the order of the agents."""

    def __init__(
        self,
        groups: Sequence[Group],
        nodes: Sequence[Block],
        limits: Limits,
        places: Callable[[list[int]], list[Array]],
    ) -> None:
        """`places` gives where each group has a signal, from its size in each."""
        self.limits = limits
        agents = np.sort(np.concatenate([g.agents for g in groups]))
        x, u = (places([group.plant.B.shape[axis] for group in groups]) for axis in (-2, -1))
        self.lower, self.upper = (np.concatenate([side[i] for i in agents]) for side in limits)
        self.steps = np.full(len(self.lower), np.inf)
        if limits.rate:
            period = period_of(groups[0].problem.dt)
            self.steps = period * np.concatenate([limits.rate[i] for i in agents])
        schedules = [
            GainSchedule.of(group, node, self.lower[at], self.upper[at], self.steps[at])
            for group, node, at in zip(groups, nodes, u, strict=True)
        ]
        # A step costs as much for each stack as for a thousand agents, so like groups are joined.
        self.schedules = [
            (
                GainSchedule(*map(_joined, zip(*(schedules[k] for k in alike), strict=True))),
                _joined([x[k].T for k in alike]),
                _joined([u[k].T for k in alike]),
            )
            for alike in stacks.groups(group.plant.B.shape[-2:] for group in groups)
        ]
        bounds = [motion_bounds(group, limits) for group in groups]
        outlooks, actions = (
            places([Block(X.equations).sizes.get(name, 0) for X in bounds])
            for name in ("outlook", "bound_action")
        )
        self.bounds = [X for X in zip(bounds, u, outlooks, actions, strict=True) if X[0].is_active]

    @property
    def inputs(self) -> tuple[str, ...]:
        """The signals that it puts in."""
        told = ["bound_action"] if any(actions.size for *_, actions in self.bounds) else []
        return ("limited", "saturation_error", *told)

    @classmethod
    def of_network(cls, loop: ClosedLoop, limits: Limits) -> "Limiter":
        """Return that of all agents."""
        return cls(loop.interconnection.groups, loop.nodes, limits, loop.interconnection.places)

    @classmethod
    def of_agent(cls, group: Group, K: Stack, limits: Limits) -> "Limiter":
        """Return that of a group's only agent."""
        return cls([group], [closed(group.node, K)], limits, lambda n: [np.arange(n[0])[None]])

    def connected(self, block: Block, names: Sequence[str]) -> Limit:
        """Return the function that gives the controls, and puts in its `inputs`."""
        outlook = block["outlook", names] if self.bounds else None
        return partial(self._limited, block.places(names), block["u", names], outlook)

    def _limited(
        self, places: dict[str, slice], law: Array, outlook: Array | None, signals: Array
    ) -> Array:
        if outlook is None:
            wanted = law.dot(signals)
        else:
            wanted, ranges = self._bounded(places, law, outlook @ signals, signals)
        u = wanted
        recovery = signals[places["recovery"]]
        # Counting is several times quicker than any() and all() for a single agent.
        if np.count_nonzero(recovery) or np.count_nonzero((u < self.lower) | (u > self.upper)):
            u = self._recovering(places, signals, wanted)
        if outlook is not None:
            u = u.clip(*ranges)
        if self.limits.rate:
            last = signals[places["last_control"]]
            u = u.clip(last - self.steps, last + self.steps).clip(self.lower, self.upper)
        signals[places["limited"]] = u
        signals[places["saturation_error"]] = u - wanted
        return np.asarray(u)

    def _recovering(self, places: dict[str, slice], signals: Array, wanted: Array) -> Array:
        """Return the controls that the anti-windup makes of the wanted ones."""
        recovery = signals[places["recovery"]]
        last = signals[places["last_control"]]
        change = wanted - signals[places["last_wanted"]] if self.limits.rate else None
        u = np.empty_like(wanted)
        for schedule, states, at in self.schedules:
            given = wanted.take(at), recovery.take(states), last.take(at)
            u[at] = schedule.control(*given, None if change is None else change.take(at))
        return u

    def _bounded(
        self, places: dict[str, slice], law: Array, outlook: Array, signals: Array
    ) -> tuple[Array, Array]:
        """Return what the law wants once it is told of its bounds, and those bounds."""
        action = signals[places.get("bound_action", slice(0))]
        action[:] = 0
        wanted = law @ signals
        ranges = np.array([self.lower, self.upper])
        # What a start has yet to let into the control counts, since the error has it already.
        whole = wanted - (signals[places["fade"]] if "fade" in places else 0)
        for bounds, at, entries, actions in self.bounds:
            ranges[:, at] = low, high = bounds.ranges(outlook[entries])
            if actions.size:
                excess = wanted[at] - wanted[at].clip(low, high)
                is_bound = (excess != 0) | (whole[at] < low) | (whole[at] > high)
                action[actions] = bounds.action(excess, is_bound, outlook[entries])
                wanted[at] -= excess
        return wanted, ranges


def _joined(parts: Sequence[Array]) -> Array:
    return np.ascontiguousarray(np.concatenate(parts, axis=-1))
