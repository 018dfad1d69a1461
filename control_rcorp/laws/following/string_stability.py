"""The string gain: by how much a disturbance grows from a sender to its follower.

A sender that moves as y = Y(z) w also reports R(z) w, and a range sensor sees S(z) w. The
follower answers with F(z) [R; S] w, so the link's gain is ‖F [R; S] Y⁻¹‖. It depends on both
models. The leader has none, and is taken to move as its follower would.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from control_rcorp.goals.string_gain import STABLE_GAIN
from control_rcorp.laws.estimating import predictor_of
from control_rcorp.laws.following.wiring import Chain
from control_rcorp.loop.closed_loop import STABLE_RADIUS, ClosedLoop
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.frequency import Modal, largest_gain
from control_rcorp.support.types import Array

DENSITY = 60  # frequencies to a decade
PEAKS, ROUNDS, PARTS = 4, 3, 8  # a link's highest peaks are refined so often, on so many steps
PORTS = ("estimate", "heard", "heard_speed")  # at which a sender acts on its follower
CHUNK = 64  # links at a time, which bounds the memory


class LinkGain(NamedTuple):
    """The largest gain, and where it is."""

    value: float
    follower: int
    angle: float  # radians a sample

    @property
    def is_stable(self) -> bool:
        """Whether no disturbance grows, to the tolerance of `StringGain`."""
        return self.value <= STABLE_GAIN


class LinkResponses:
    """A stack of links whose followers are of one group, and whose senders are too."""

    def __init__(self, loop: ClosedLoop, followers: Array, senders: Array) -> None:
        self.followers = followers
        self.problem = loop.problem
        self.follower = _response(loop, followers, ["y"])
        self.sender = _response(loop, senders, ["report", "y", "speed"])

    def gains(self, angles: Array) -> Array:
        """Return the links' gains at a row of angles for each, or at the same for all."""
        angles = np.broadcast_to(angles, (len(self.followers), angles.shape[-1]))
        return np.nan_to_num(
            largest_gain(self.follower(angles) @ self.directions(angles)), nan=np.inf
        )

    def directions(self, angles: Array) -> Array:
        """Return [R; S] Y⁻¹: what each follower gets when its sender's output moves by 1."""
        predictor = predictor_of(self.problem)
        p = self.problem.p
        z = np.exp(1j * angles)
        ahead = self.sender(angles)
        size = len(predictor.step)
        # The sender is moved by the value of the agent ahead of it.
        moved = ahead @ np.vstack([predictor.value.T, np.eye(ahead.shape[-1] - size, p)])
        report, y, speed = np.split(moved, [size, size + p], axis=-2)
        delays = _oldest(self.problem)[self.followers]
        late = np.array([np.linalg.matrix_power(predictor.step, int(d)) for d in delays])
        fresh = late[:, None] @ report * stacks.each(z ** -delays[:, None])
        heard = y if speed.size else predictor.value @ fresh
        held = predictor.step @ fresh / stacks.each(z)
        return np.asarray(np.concatenate([held, heard, speed], axis=-2) @ stacks.inverse(y))

    def peak(self, angles: Array) -> LinkGain:
        """Return the largest gain, from a grid that is refined around its peaks."""
        gains = self.gains(angles)
        width = np.log(angles[1] / angles[0])
        padded = np.pad(gains, [(0, 0), (1, 1)])
        is_peak = gains >= np.maximum(padded[:, 2:], padded[:, :-2])
        peaks = angles[np.argsort(-gains * is_peak)[:, :PEAKS, None]]
        for _ in range(ROUNDS):
            near = np.minimum(peaks * np.exp(np.linspace(-width, width, PARTS + 1)), np.pi)
            gains = self.gains(near.reshape(len(near), -1)).reshape(near.shape)
            peaks = np.take_along_axis(near, gains.argmax(axis=-1, keepdims=True), -1)
            width *= 2 / PARTS
        best = np.unravel_index(gains.argmax(), gains.shape)
        return LinkGain(
            max(float(gains[best]), 1.0), int(self.followers[best[0]]), float(near[best])
        )


def _oldest(problem: Problem) -> Array:
    """Return the age of each agent's estimate just before the next message comes."""
    return np.asarray(problem.reception.delays + problem.heard_periods - 1)


def _response(loop: ClosedLoop, agents: Array, outputs: list[str]) -> Callable[[Array], Array]:
    """Return the frequency response of some agents of one group, among the signals they have."""
    k = loop.group_numbers[agents[0]]
    node = loop.nodes[k].take(np.searchsorted(loop.interconnection.groups[k].agents, agents))
    rows, ports = ([name for name in names if name in node.sizes] for names in (outputs, PORTS))
    modal = Modal(node["state+", "state"], node["state+", ports], node[rows, "state"])
    D = node[rows, ports][:, None]
    return lambda angles: modal.at(np.exp(1j * angles)) + D


def senders_of(loop: ClosedLoop) -> Array:
    """Return each agent's sender. One that follows the leader stands in for it."""
    assert isinstance(loop.interconnection.wiring, Chain)
    senders = loop.interconnection.wiring.tree[1]
    agents = np.arange(len(loop.problem))
    return np.where(senders == len(agents), agents, senders)


def distinct_links(loop: ClosedLoop) -> list[LinkResponses]:
    """Return stacks of the links on every graph. Equal pairs of agents come once."""
    problem = loop.problem
    kinds = loop.interconnection.by_agent(
        map(bytes, node[("state+", "report", "y"), ("state", "estimate", "heard")])
        for node in loop.nodes
    )
    pairs = [pair for each in loop.on_each_graph() for pair in enumerate(senders_of(each).tolist())]
    oldest = _oldest(problem)
    distinct = {(kinds[i], kinds[j], oldest[i]): (i, j) for i, j in pairs[::-1]}
    groups = loop.group_numbers
    alike = stacks.grouped(
        sorted(distinct.values()), lambda ij: tuple(groups[k] for k in ij), CHUNK
    )
    return [LinkResponses(loop, *np.transpose(links)) for links in alike]


def angles_for(loop: ClosedLoop, density: int = DENSITY) -> Array:
    """Return a grid from far below the slowest pole up to half the sample rate."""
    slowest = min(np.abs(1 - stacks.eigenvalues(n["state+", "state"])).min() for n in loop.nodes)
    lowest = np.clip(slowest / 100, 1e-9, 1e-2)
    return np.geomspace(lowest, np.pi, int(density * np.log10(np.pi / lowest)))


def string_gain(loop: ClosedLoop) -> LinkGain:
    """Return the largest gain of any link, which is infinite if an agent is unstable."""
    radii = loop.interconnection.by_agent(
        stacks.radius(node["state+", "state"]) for node in loop.nodes
    )
    for i in np.flatnonzero(~np.less(radii, STABLE_RADIUS)):
        return LinkGain(np.inf, int(i), 0.0)
    angles = angles_for(loop)
    return max((links.peak(angles) for links in distinct_links(loop)), key=lambda gain: gain.value)
