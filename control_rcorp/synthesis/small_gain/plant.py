"""Agents as the Riccati designs see them: in stacks of one shape, and in natural units."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from control_rcorp.model.internal_models import InternalModel
from control_rcorp.network.problem import Problem, local_loop
from control_rcorp.numerics import stacks
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.rank import unreachable_bases
from control_rcorp.numerics.scaling import natural_units
from control_rcorp.numerics.stacks import from_diagonal
from control_rcorp.support.types import Array, Value
from control_rcorp.support.workers import Workers

MOST_AGENTS = 512  # in a stack: enough to hide NumPy's overhead, and few enough to share out
MOST_ENTRIES = 40_000  # of the stacked A matrices, so that a stack takes about a second at most


class GeneralisedPlant(NamedTuple):
    """A stack of agents with one shape and one internal model, in natural units."""

    loops: LocalLoop
    states: Array  # the natural units, in the user's
    inputs: Array
    model: InternalModel
    modes: tuple[complex, ...]

    @classmethod
    def of(
        cls, plants: Sequence[Array], model: InternalModel, modes: tuple[complex, ...]
    ) -> "GeneralisedPlant":
        """Join a stack of plants (A, B, C, D) to their internal model."""
        A, B, C, D = plants
        states, inputs = natural_units(A, B, C, D)
        states = np.hstack([states, np.ones((len(A), len(model.G1)))])
        loops = local_loop(A, B, C, D, model).in_basis(from_diagonal(states), from_diagonal(inputs))
        return cls(loops, states, inputs, model, modes)

    @property
    def growth(self) -> float:
        """The largest mode. T = I there, so a peak γ allows no α below growth / γ."""
        return max([1.0, *map(abs, self.modes)])

    def take(self, which: Array) -> "GeneralisedPlant":
        """Return part of the stack."""
        return GeneralisedPlant(
            self.loops.take(which), self.states[which], self.inputs[which], *self[3:]
        )

    def without_fixed_modes(self) -> "GeneralisedPlant":
        """Move the plant's uncontrollable modes to 0, which leaves T as it is.

        No gain can speed them up, so a slow one must not set the rate of all the others.
        """
        A = self.loops.A.copy()
        n = self.loops.A.shape[-1] - len(self.model.G1)
        plants = A[:, :n, :n]
        for plant, Z in zip(plants, unreachable_bases(plants, self.loops.B[:, :n]), strict=True):
            if Z.size:
                plant -= plant @ Z @ Z.T
        return self._replace(loops=self.loops._replace(A=A))

    def user_gain(self, K: Array) -> Array:
        """Convert gains to the user's units."""
        return self.inputs[..., None] * K / self.states[..., None, :]

    def user_basis(self, L: Array) -> Array:
        """Convert bases to the user's units."""
        return self.states[..., None] * L


class AgentStack(NamedTuple):
    """A chunk of work. It does not depend on the executor, so neither do the gains."""

    agents: list[list[int]]  # for each plant of the stack, the agents that share it
    plants: tuple[Array, Array, Array, Array]
    model: InternalModel
    modes: tuple[complex, ...]
    options: tuple[Array, ...]  # stacked like the plants

    def generalised_plant(self) -> GeneralisedPlant:
        """Return the stack in natural units."""
        return GeneralisedPlant.of(self.plants, self.model, self.modes)


def agent_stacks(problem: Problem, options: Mapping[int, Sequence[Array]]) -> list[AgentStack]:
    """Sort the agents that are keys of `options`. Equal plants with equal options count once."""
    agents = list(options)
    plants = problem.design_plants
    data = {i: (*plants[i][:4], *options[i]) for i in agents}

    def shape(i: int) -> Hashable:
        return *(X.shape for X in data[i]), stacks.fingerprint(*problem.agents[i].model)

    parts = []
    for like in stacks.grouped(agents, shape):
        distinct = stacks.grouped(like, lambda i: stacks.fingerprint(*data[i]))
        agent = problem.agents[like[0]]
        size = max(1, min(MOST_AGENTS, MOST_ENTRIES // max(1, agent.order**2)))
        for first in range(0, len(distinct), size):
            chunk = distinct[first : first + size]
            A, B, C, D, *further = map(
                np.array, zip(*(data[twins[0]] for twins in chunk), strict=True)
            )
            parts.append(AgentStack(chunk, (A, B, C, D), agent.model, agent.modes, tuple(further)))
    return parts


def design_by_stack(
    design: Callable[[AgentStack], Iterable[Value]],
    problem: Problem,
    options: Mapping[int, Sequence[Array]],
    workers: Workers,
) -> dict[int, Value]:
    """Return each agent's result from `design`, which gives one for each plant of a stack."""
    parts = agent_stacks(problem, options)
    results = workers.map(design, parts, [len(part.agents) for part in parts], "Designing agents")
    return stacks.spread((twins for part in parts for twins in part.agents), chain(*results))
