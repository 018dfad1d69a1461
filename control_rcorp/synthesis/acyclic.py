"""The paper's Corollary 2: without cycles, stable agents make a stable network."""

from __future__ import annotations  # keeps ArrayLike short in help()

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.claims.tracking import explaining
from control_rcorp.errors import InfeasibleError, ModelError, NotApplicableError, SolverError
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.internal_models import looking_ahead
from control_rcorp.network.conditions import separately_regulable
from control_rcorp.network.network import Network, problem_of
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.placement import place, read_poles
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.proofs.proof import Proof
from control_rcorp.proofs.structured import StructuredProof
from control_rcorp.regulator import Regulator, designed
from control_rcorp.support.display import agent_list
from control_rcorp.support.types import Array, PerAgent
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.small_gain import lqr, settings
from control_rcorp.synthesis.small_gain.plant import (
    AgentStack,
    design_by_stack,
)
from control_rcorp.synthesis.specification import lqr_weights, network_for_weights
from control_rcorp.synthesis.tuning.certification import certificate_of


@explaining
def design_acyclic(
    network: Network,
    *,
    Q: PerAgent[ArrayLike] = None,
    R: PerAgent[ArrayLike] = None,
    poles: PerAgent[ArrayLike] = None,
    progress: bool = True,
) -> Regulator:
    """Stabilise each agent's `Network.local_system` by LQR or pole placement (Corollary 2).

    This does not bound amplification: a long chain can be stable and still magnify the reference
    enormously. `design` takes Q and R too, and bounds it.

    Parameters
    ----------
    network : Network
        A problem whose graph has no cycle.
    Q, R : array_like or mapping, optional
        Weights on [x_i; z_i] and u_i as for `control.dlqr`: a matrix, its diagonal or a multiple
        of I. If one is missing it is I. With neither, the weights do not depend on units. Q may
        weigh x_i alone, and then z_i gets a weight under which it is as quick as the plant.
    poles : array_like or mapping, optional
        A closed-loop pole for each state of [x_i; z_i], in place of Q and R.
    progress : bool, optional
        False turns the progress bar off.

    Returns
    -------
    Regulator

    See Also
    --------
    design, Network.local_system

    References
    ----------
    K. M. Gül and S. B. Sarsılmaz, "Robust Cooperative Output Regulation of Discrete-Time
    Heterogeneous Multi-Agent Systems", Corollary 2.

    Examples
    --------
    >>> network = rc.Network([rc.agent(1, 1, 1)] * 3, rc.Graph.chain(3), rc.Exosystem.constant())
    >>> round(rc.design_acyclic(network, poles=[0.5, 0.6]).spectral_radius, 6)
    0.6
    """
    workers = Workers.checked(None, progress)
    network = network_for_weights(network, Q, poles)
    # Off a cycle a delay moves no pole, if each agent makes up for it with its past outputs.
    agents = problem_of(network).agents
    problem = separately_regulable(network).undelayed()
    for component in problem.topology.components:
        if component.is_cycle:
            raise NotApplicableError(
                f"design_acyclic needs a graph without cycles, but {agent_list(component.agents)} "
                "lie on one, where stable agents can make an unstable network. Use design, which "
                "takes Q and R too."
            )
    given = (
        problem.lookup.per_agent(X, name) for X, name in ((Q, "Q"), (R, "R"), (poles, "poles"))
    )
    options = {
        i: (np.array(agents[i].delay), *_options(problem, i, *of_agent))
        for i, of_agent in enumerate(zip(*given, strict=True))
    }

    def proved(twins: list[int], K: Array) -> tuple[Array, Proof]:
        agent = agents[twins[0]]
        K = looking_ahead(K, agent.model, agent.delay)
        proof = StructuredProof.find_alone(twins[0], agent.loop().closed(K).A)
        if proof is None:
            raise SolverError(
                f"The gain of {agent_list(twins)} could not be proved stable: its poles are too "
                "sensitive to rounding. Ask for slower ones, or use design."
            )
        return K, proof

    results = design_by_stack(
        lambda stack: list(map(proved, stack.agents, _gains(stack))), problem, options, workers
    )
    proofs = [proof._replace(agents=(i,)) for i, (_, proof) in results.items()]
    gains = [results[i][0] for i in options]
    certificate = Certificate(proofs)
    if problem.has_filters:
        certificate = certificate_of(ClosedLoop.of(problem, gains), 1.0)
    return designed(network, gains, "acyclic", certificate)


def _options(problem: Problem, i: int, Q: object, R: object, poles: object) -> tuple[Array, ...]:
    """Return (), (poles,) or (Q, R)."""
    n = len(problem.agents[i].regulated.A)
    order = problem.agents[i].order
    weights = lqr_weights(Q, R, problem.agents[i], f"agent {i}")
    if poles is None:
        return weights or ()
    if weights is not None:
        raise ModelError(f"Both poles and Q or R are given for agent {i}. Give one or the other.")
    parts = f"{n} for its plant and {order - n} for its internal model"
    return (read_poles(poles, order, f"agent {i} needs {order}: {parts}"),)


def _gains(stack: AgentStack) -> Array:
    """Return the gains in the user's units. The options are the delays, and then `_options`."""
    plant = stack.generalised_plant()
    agents = [twins[0] for twins in stack.agents]
    _, *options = stack.options
    if len(options) == 1:
        pairs = zip(agents, plant.loops.A, plant.loops.B, options[0], strict=True)
        gains = [place(f"agent {i}", A, B, np.real_if_close(poles)) for i, A, B, poles in pairs]
        return plant.user_gain(np.stack(gains))
    if options:
        K = lqr.lqr_gain(plant, *options)
        for k in np.flatnonzero(~stacks.finite(K)):
            raise ModelError(
                f"LQR has no stabilising solution for agent {agents[k]}: Q gives no weight, or "
                "next to none, to a mode on the unit circle. Weigh the internal model's states "
                "too, which are the last rows and columns of Q, or leave those out."
            )
        return plant.user_gain(K)
    K = settings.unit_free_lqr(plant)
    for k in np.flatnonzero(~stacks.finite(K)):
        raise InfeasibleError(
            f"LQR found no gain for agent {agents[k]}, which is close to having a zero on a mode "
            "or to being unstabilisable. Try your own Q and R, or poles."
        )
    return plant.user_gain(K)
