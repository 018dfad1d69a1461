"""The small-gain design of one agent, from its own model and one number."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.claims.performance import Setup
from control_rcorp.claims.tracking import explained, leader_notes, slowness_notes
from control_rcorp.errors import InfeasibleError, ModelError, SolverError
from control_rcorp.goals.goal import Goal
from control_rcorp.goals.specification import Specification, read_goals
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.exosystem import Exosystem
from control_rcorp.model.graph import Graph
from control_rcorp.model.links import Links
from control_rcorp.network.conditions import solvable
from control_rcorp.network.network import Network, problem_of
from control_rcorp.regulator import bare_regulator
from control_rcorp.support import arguments
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.guard import guarded, warn_of
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.small_gain.design import SmallGainDesign
from control_rcorp.synthesis.specification import RateSpecification, network_for_weights
from control_rcorp.synthesis.tuning.certification import agent_proofs
from control_rcorp.synthesis.tuning.lqr_family import LqrFamily, read_weights
from control_rcorp.synthesis.tuning.request import Request
from control_rcorp.synthesis.tuning.tuner import tune


class AgentDesign(NamedTuple):
    """One agent's controller: z⁺ = G1 z + G2 e_v and u = -K [x; z].

    See Also
    --------
    design_agent
    """

    K: Array
    G1: Array
    G2: Array


@guarded
def design_agent(
    agent: ct.LTI,
    exosystem: Exosystem,
    peak_gain: float,
    *,
    minimize: Goal | None = None,
    subject_to: Sequence[Goal] = (),
    settling_time: float | None = None,
    input_limit: ArrayLike | None = None,
    delay_margin: float | None = None,
    max_radius: float | None = None,
    fastest: bool = False,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    internal_model: tuple[ArrayLike, ArrayLike] | None = None,
    delay: float = 0,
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
    minimize, subject_to, settling_time, input_limit, delay_margin : optional
        As in `design`, for the response of this agent when it hears the leader directly. In a
        network, the agents before it add their lags. It keeps its peak gain throughout the margins,
        so a network of such agents has them too. Any that the plant rules out get a warning.
    max_radius, fastest, Q, R : optional
        As in `design`.
    internal_model : (G1, G2), optional
        Your own model.
    delay : float, optional
        The delay of its links. K then acts on [x; past outputs; z], as in `Regulator`.

    Returns
    -------
    AgentDesign
        The named triple ``(K, G1, G2)``.

    See Also
    --------
    design_small_gain, Graph.peak_gain

    References
    ----------
    K. M. Gül and S. B. Sarsılmaz, "Robust Cooperative Output Regulation of Discrete-Time
    Heterogeneous Multi-Agent Systems", Theorem 1, by which a stable loop regulates.

    A. A. Stoorvogel, "The Discrete Time H∞ Control Problem with Measurement Feedback", SIAM J.
    Control Optim. 30(1), 182-202, 1992, for H∞ design by Riccati equations.

    Examples
    --------
    >>> peak = rc.Graph.ring(5).peak_gain()
    >>> K, G1, G2 = rc.design_agent(rc.agent(0.9, 0.1, 1), rc.Exosystem.constant(), peak)
    >>> K.shape
    (1, 2)
    """
    spec = RateSpecification.checked(max_radius, fastest)
    unbounded = isinstance(peak_gain, float) and peak_gain == np.inf
    peak = np.inf if unbounded else arguments.number(peak_gain, "peak_gain")
    if peak <= 1:
        raise ModelError(
            f"peak_gain is {peak:g}, but tracking itself has gain 1. Take it from "
            "graph.peak_gain()."
        )
    network = Network(
        [agent], Graph.chain(1), exosystem, internal_model=internal_model, links=Links(delay)
    )
    network = network_for_weights(network, Q)
    problem = solvable(network)
    short_forms = read_goals(problem, settling_time, input_limit, delay_margin)
    goals = Specification.read(problem, short_forms, minimize, subject_to)
    with explained(problem):
        if not goals:
            K = _plain(SmallGainDesign(problem, spec, Q, R, Workers(), AttemptLog()), peak)
        else:
            K = _tuned(network, peak, spec, Q, R, goals)
    warn_of(leader_notes(problem) + slowness_notes(ClosedLoop.of(problem, [K.copy()]), np.ones(1)))
    return AgentDesign(K.copy(), *(G.copy() for G in network.internal_models[0]))


def _plain(design: SmallGainDesign, peak: float) -> Array:
    design.solve([0], peak, peak)
    if design.missing([0]):
        raise InfeasibleError(
            f"The small-gain design found no gain for {design.spec} with peak_gain={peak:.8g}: "
            f"{design.shortfall([0])}. Relax either; more pins give a larger peak_gain."
        )
    return design.gains[0].K


def _tuned(
    network: Network,
    peak: float,
    spec: RateSpecification,
    Q: object,
    R: object,
    goals: Specification,
) -> Array:
    spec.require_no_fastest()
    problem = problem_of(network)
    family = partial(LqrFamily, read_weights(problem, Q, R)[0], goals)
    setup = Setup(loop_peak=peak, regulator=partial(bare_regulator, network, ()))
    tuned = tune(problem, Request(goals, family, Workers(), AttemptLog(), setup, spec.limit))
    loop = tuned.loop
    given_up = ", ".join(tuned.given_up)
    rates, _ = agent_proofs(loop, peak, np.array([peak]), np.ones(problem.p), Workers())
    if not rates or rates[0].radius > spec.limit:
        raise SolverError(
            f"The tuned gain could not be proved to keep peak_gain={peak:.8g}. Ask for less, or "
            "pin more agents, which allows a higher peak."
        )
    if given_up:  # the result has no summary to say it in
        warn_of([f"No gain was found that has all the usual margins, so it misses on {given_up}."])
    return loop.gains[0]
