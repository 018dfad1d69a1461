"""The small-gain design: agent by agent, on any graph. See docs/small-gain.md for the proof."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from control_rcorp.errors import InfeasibleError, ModelError
from control_rcorp.model.conditions import require_conditions
from control_rcorp.model.exosystem import Exosystem
from control_rcorp.model.graph import Graph, checked_amplification
from control_rcorp.model.network import Network
from control_rcorp.numerics import perron
from control_rcorp.proofs.certificate import Certificate, Proof
from control_rcorp.regulator import Regulator
from control_rcorp.small_gain.agentwise import Request, Solution, solve_agents
from control_rcorp.small_gain.goal import Goal, lqr_weights
from control_rcorp.small_gain.tightening import Claim
from control_rcorp.support import arguments
from control_rcorp.support.display import agent_list, radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers

Solutions = Mapping[int, Solution | None]


class AgentDesign(NamedTuple):
    """One agent's controller: z⁺ = G1 z + G2 e_v and u = -K [x; z]."""

    K: Array
    G1: Array
    G2: Array


@guarded
def design_small_gain(
    network: Network,
    *,
    max_radius: float | None = None,
    fastest: bool = False,
    Q: Any = None,
    R: Any = None,
    max_amplification: float | None = 10,
    executor: Executor | None = None,
    progress: bool = True,
) -> Regulator:
    """Design each agent alone, so that its peak gain is under ``graph.peak_gain()``.

    This is the first method that `design` tries, and it takes the same arguments. Unlike
    `design`, it raises where it cannot meet both `max_radius` and `max_amplification`.

    Parameters
    ----------
    network : Network
        The problem.
    max_radius, fastest, Q, R, max_amplification, executor, progress : optional
        As in `design`.

    Returns
    -------
    Regulator

    Raises
    ------
    InfeasibleError
        If an agent finds no gain. The message gives the best radius that was reached.

    Examples
    --------
    >>> network = rc.paper.example_6().network
    >>> rc.design_small_gain(network, max_radius=0.9).radius_bound <= 0.9
    True
    """
    goal, workers = Goal.checked(max_radius, fastest), Workers.checked(executor, progress)
    allowed = checked_amplification(max_amplification)
    requests = requests_of(network, goal, Q, R, allowed)
    solutions = solve_agents(network, requests, goal, workers)
    if missing(solutions, goal):
        raise InfeasibleError(
            f"The small-gain design found no gain for {goal} with max_amplification={allowed:g}: "
            f"{shortfall(solutions, goal)}. Relax either, pin more agents, or call design, which "
            "goes on to stronger methods."
        )
    return regulator_of(network, requests, solutions)


@guarded
def design_agent(
    agent: Any,
    exosystem: Exosystem,
    peak_gain: float,
    *,
    max_radius: float | None = None,
    fastest: bool = False,
    Q: Any = None,
    R: Any = None,
    internal_model: Any = None,
) -> AgentDesign:
    """Design one agent from its own model and one number from the graph.

    A network is stable if each of its agents was designed for ``graph.peak_gain()``, so an agent
    can be swapped without touching the others. By default the gain is the one that `design`
    gives it.

    Parameters
    ----------
    agent : StateSpace or TransferFunction
        The plant.
    exosystem : Exosystem
        The leader.
    peak_gain : float
        From `Graph.peak_gain`. It must be above 1.
    max_radius, fastest, Q, R : optional
        As in `design`.
    internal_model : (G1, G2), optional
        Your own model.

    Returns
    -------
    AgentDesign
        The named triple ``(K, G1, G2)``.

    Examples
    --------
    >>> peak = rc.Graph.ring(5).peak_gain()
    >>> K, G1, G2 = rc.design_agent(rc.agent(0.9, 0.1, 1), rc.Exosystem.constant(), peak)
    >>> K.shape
    (1, 2)
    """
    goal = Goal.checked(max_radius, fastest)
    unbounded = isinstance(peak_gain, float) and peak_gain == np.inf
    peak = np.inf if unbounded else arguments.number(peak_gain, "peak_gain")
    if peak <= 1:
        raise ModelError(
            f"peak_gain is {peak:g}, but tracking itself has gain 1. Take it from "
            "graph.peak_gain()."
        )
    network = Network([agent], Graph.chain(1), exosystem, internal_model=internal_model)
    request = requests_of(network, goal, Q, R, np.inf)[0]._replace(peak=peak, loop_peak=peak)
    solutions = solve_agents(network, [request], goal, Workers())
    if solutions[0] is None or missing(solutions, goal):
        raise InfeasibleError(
            f"The small-gain design found no gain for {goal} with peak_gain={peak:.8g}: "
            f"{shortfall(solutions, goal)}. Relax either; more pins give a larger peak_gain."
        )
    return AgentDesign(solutions[0].K.copy(), *(G.copy() for G in network.internal_models[0]))


def requests_of(network: Network, goal: Goal, Q: Any, R: Any, allowed: float) -> list[Request]:
    """Check the network and the weights, and say what each agent must achieve."""
    require_conditions(network)
    if goal.fastest and not (Q is None and R is None):
        raise ModelError("fastest=True spends any effort, so it takes no Q or R. Use max_radius.")
    count, peak = len(network), network.graph.peak_gain(allowed)
    Qs, Rs = arguments.per_agent(Q, "Q", count), arguments.per_agent(R, "R", count)
    requests = {}
    for component in network.graph._components:
        for i in component.agents:
            m = network._plants[i].B.shape[1]
            weights = lqr_weights(Qs[i], Rs[i], network._order(i), m, f"agent {i}")
            requests[i] = Request(i, peak, perron.loop_peak(component.root), weights)
    return [requests[i] for i in range(count)]


def missing(solutions: Solutions, goal: Goal) -> list[int]:
    """Return the agents that miss the goal."""
    return sorted(i for i, s in solutions.items() if s is None or s.rate.alpha > goal.limit)


def shortfall(solutions: Solutions, goal: Goal) -> str:
    """Say who stands in the way, and how far the method got."""
    agents = f"{agent_list(missing(solutions, goal))} stood in the way"
    radii = [float(s.rate.alpha) for s in solutions.values() if s is not None]
    if len(radii) < len(solutions):
        return f"{agents}, and no radius below 1 was reached"
    return f"{agents}, and the best radius reached was {radius_text(max(radii))}"


def proof_of(i: int, claim: Claim, margin: float) -> Proof:
    """Record a checked claim."""
    P = claim.L @ claim.L.T
    return Proof("small_gain", (i,), (P,), float(claim.alpha), margin, float(claim.gamma))


def regulator_of(
    network: Network, requests: Sequence[Request], solutions: Solutions, notes: Sequence[str] = ()
) -> Regulator:
    """Put a solution for every agent together."""
    solved = [(i, s) for i, s in sorted(solutions.items()) if s is not None]
    if moved := [i for i, s in solved if requests[i].weights and not s.as_asked]:
        note = (
            f"The LQR gain of Q and R is too peaked or too slow for {agent_list(moved)}, so "
            "another took its place. peak_plot shows the peaks."
        )
        notes = [*notes, note]
    peaks = np.array([s.peak.gamma for _, s in solved])
    certificate = Certificate(
        [proof_of(i, s.rate, s.margin) for i, s in solved],
        [proof_of(i, s.peak, s.margin) for i, s in solved],
        network.graph._amplification(peaks),
    )
    return Regulator._designed(network, [s.K for _, s in solved], "small_gain", certificate, notes)
