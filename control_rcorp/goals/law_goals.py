"""What a law adds to the goals of a design, and to the diagnosis of a refusal."""

from collections.abc import Iterator

import numpy as np

from control_rcorp.goals.goal import Goal
from control_rcorp.goals.noise import LossNoise
from control_rcorp.goals.response import SettlingTime
from control_rcorp.network.problem import Problem
from control_rcorp.support.types import Array

NOISE_SHARE = 1 / 3  # of a control's limit, that the rms of a known noise may take
TIMED_PRICE = 2  # of the requirements that go by the settling time, where they matter more


class LawGoals:
    """The additions of the default law. Another law has a subclass."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def hides_feedback(self) -> bool:
        """Whether the response to the leader could be good with next to no feedback."""
        return False

    def defaults(self, settling: SettlingTime) -> list[Goal]:
        """Return further default requirements. Each replaces the library's of its kind."""
        return []

    def noise_limits(self, sizes: Array) -> Iterator[Goal]:
        """Yield bounds on the noise that the law brings, given the size of each control."""
        topology = self.problem.topology
        losses = self.problem.losses
        if losses.any():
            # A message that is lost at random puts white noise on its share of a virtual error.
            shares = np.sqrt((topology.M**2).sum(axis=1) + topology.f**2)
            levels = shares * np.sqrt(losses * (1 - losses))
            yield LossNoise({"loss_noise": levels.repeat(self.problem.p)}, sizes, NOISE_SHARE)

    def easier(self) -> Iterator[tuple[Problem, str]]:
        """Yield the problem without each setting that may slow it, and what to say of that."""
        yield from ()

    def graph_as_cause(self, hops: float) -> str:
        """Say how the graph slows the network, with the remedy."""
        return (
            f"The graph: the leader's signal passes through {hops:.3g} agents on average to reach "
            "the farthest, and each adds its lag. Let more agents hear the leader, or have them "
            "pass its signal on by radio with law=Relay()."
        )
