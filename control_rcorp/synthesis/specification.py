"""What a user asks of a design, what the default asks in their place, and what comes back."""

from typing import NamedTuple

import numpy as np

from control_rcorp.claims.scenarios import Measurements
from control_rcorp.errors import ModelError
from control_rcorp.network.network import Network, sized_for
from control_rcorp.network.problem import Agent, Problem
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.support import arguments
from control_rcorp.support.containers import aligned
from control_rcorp.support.types import Array

RATE_SHARE = 1 / 3  # of the best rate: speed against the fragility of the fastest gain
TOP_RATE = 0.1  # speed in samples against gains that grow quickly past this rate
# The factor within which a bisection ends. At 1.05, H∞ designs are no faster, save 2% of their
# gain, and prove 6% more rate. The cases are in benchmarks/engine.py.
ROUGHLY = 1.4
FINELY = 1.002  # the same for the fastest gain, which loses up to 5% of its rate at 1.1


class RateSpecification(NamedTuple):
    """A bound on the spectral radius, the smallest one, or with neither a balance."""

    max_radius: float | None = None
    fastest: bool = False

    @classmethod
    def checked(cls, max_radius: object, fastest: object = False) -> "RateSpecification":
        """Validate a user's `max_radius` and `fastest`."""
        radius = None if max_radius is None else arguments.number(max_radius, "max_radius")
        if radius is not None and not 0 < radius <= 1:
            raise ModelError(
                f"max_radius is {radius:g}, but it must be above 0 and at most 1. For a time "
                "constant tau, use exp(-dt / tau)."
            )
        return cls(radius, arguments.flag(fastest, "fastest"))

    def require_no_fastest(self) -> None:
        """Refuse `fastest` beside goals."""
        if self.fastest:
            raise ModelError(
                "fastest=True spends any effort and all margin, so it takes no settling_time, "
                "input_limit, other goal or measured. input_limit alone gives the quickest gain "
                "within it."
            )

    @property
    def limit(self) -> float:
        """The radius that a result must not exceed."""
        return self.max_radius or 1.0

    def __str__(self) -> str:
        return "a stable loop" if self.limit == 1 else f"max_radius={self.limit:.10g}"


class Result(NamedTuple):
    """Gains with their proofs, not yet joined to the user's network."""

    gains: list[Array]
    method: str
    certificate: Certificate
    notes: list[str]
    checked: Measurements | None = None  # what a tuner's final check has measured


def balanced_rate(best: Array | float, share: float = RATE_SHARE) -> Array:
    """Return the rate 1 - α to aim at, given the best that can be certified."""
    return np.minimum(share * np.asarray(best), TOP_RATE)


def lqr_weights(Q: object, R: object, agent: Agent, owner: str) -> tuple[Array, Array] | None:
    """Validate one agent's weights. If only one is given, the other is I.

    A Q on the plant's states alone keeps that order, and `lqr.natural_weights` completes it.
    """
    if Q is None and R is None:
        return None
    n = len(agent.regulated.A)
    order = agent.order - agent.past
    name = f"Q of {owner}, which weighs its plant's {n} states or those and the internal model's,"
    given = arguments.real_array(aligned(1 if Q is None else Q, name), name)
    if given.shape in ((1,), (1, 1)):
        given = given.reshape(())
    elif n and given.shape in ((n,), (1, n), (n, 1), (n, n)):
        order = n
    elif agent.past and given.shape in ((agent.order,), (agent.order,) * 2):
        order = agent.order
    Q = arguments.weight(given, name, order, definite=False)
    for axis in (0, 1) if order < agent.order else ():
        Q = np.insert(Q, [n] * agent.past, 0, axis)  # past outputs cost nothing more
    return Q, arguments.weight(
        1 if R is None else R, f"R of {owner}", agent.controls, definite=True
    )


def weights_by_agent(problem: Problem, Q: object, R: object) -> dict[int, tuple[Array, Array]]:
    """Return the checked weights of those agents that have any."""
    given = zip(problem.lookup.per_agent(Q, "Q"), problem.lookup.per_agent(R, "R"), strict=True)
    return {
        i: weights
        for i, (Q_i, R_i) in enumerate(given)
        if (weights := lqr_weights(Q_i, R_i, problem.agents[i], f"agent {i}"))
    }


def network_for_weights(network: Network, Q: object, poles: object = None) -> Network:
    """Return the network that this Q or these poles are for; see `sized_for`."""

    def order(agent: Agent, Q: object, poles: object) -> int | None:
        if poles is not None:
            return arguments.complex_array(poles, "poles").size
        size = 1 if Q is None else max(arguments.real_array(Q, "Q").shape, default=1)
        return None if size in (1, len(agent.regulated.A)) else size  # those fit any model

    def orders(problem: Problem) -> list[int | None]:
        given = problem.lookup.per_agent(Q, "Q"), problem.lookup.per_agent(poles, "poles")
        return list(map(order, problem.agents, *given))

    return sized_for(network, orders)
