"""The relay: a distributed observer by flooding. Every agent follows the leader's own message.

    η⁺ = Φ · (the freshest of η and what has come)
    e_v = value - c Σ M_ij value_j - (1 - c Σ M_ij) η₀

The estimate η does not depend on the plants, so the loop is a cascade. A design sees the paper's
problem on the weights c M, in which every agent is pinned.
"""

from collections.abc import Iterator
from functools import cached_property
from types import MappingProxyType

import numpy as np
import scipy.sparse as sp

from control_rcorp.claims.claim import Claim
from control_rcorp.claims.loss import Stability
from control_rcorp.errors import ModelError
from control_rcorp.goals.response import InputLimit
from control_rcorp.laws.estimating import (
    AnyLossTest,
    EstimatingAssessment,
    EstimatingGoals,
    EstimatingStart,
    Flooding,
    regulator_equations,
)
from control_rcorp.laws.flooding.exchange import FloodingExchange
from control_rcorp.laws.flooding.receiver import FloodingImplementation, FloodingReceiver
from control_rcorp.laws.flooding.routes import Routes
from control_rcorp.model.internal_models import InternalModel
from control_rcorp.model.law import VirtualError
from control_rcorp.model.links import LinkParameters
from control_rcorp.model.plant import Plant
from control_rcorp.model.prediction import Predictor
from control_rcorp.model.topology import Topology
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Equations
from control_rcorp.support import arguments
from control_rcorp.support.types import Array, Sparse


def _law_of(problem: Problem) -> "Relay":
    assert isinstance(problem.law, Relay)
    return problem.law


class CohesiveImplementation(FloodingImplementation):
    """With cohesion, an agent sends its value too."""

    sends_value = True


class CohesiveExchange(FloodingExchange):
    """With cohesion, the values that come in time count beside the estimate."""

    def notes(self) -> list[str]:
        """Say so if most of those values come too late."""
        return self.channels.notes()

    @cached_property
    def _shares(self) -> Array:
        """The weight of each link's value. The leader's is in the estimate."""
        weights = sp.hstack([self.problem.topology.M, sp.csr_array((self.count, 1))], "csr")
        return np.asarray(weights[self.channels.receivers, self.channels.shares.indices])

    @cached_property
    def _weights(self) -> Sparse:
        """The weights of one sample's virtual errors, with an entry for each link."""
        return self.channels.shares.copy()

    def _compared(self, reference: Array, messages: Array, links: Array, times: Array) -> Array:
        weights = self._weights
        timely = self.channels.in_time(links, times)
        weights.data[:] = 0
        weights.data[timely] = self._shares[timely]
        heard = weights @ np.vstack([messages, messages[:1]])
        return np.asarray(heard + (1 - weights.sum(axis=1))[:, None] * reference)


class RelayGoals(EstimatingGoals):
    """What feedforward and cohesion mean for a design."""

    @property
    def hides_feedback(self) -> bool:
        """Whether there is feedforward."""
        return _law_of(self.problem).feedforward

    def easier(self) -> Iterator[tuple[Problem, str]]:
        """Yield the problem without feedforward."""
        if (law := _law_of(self.problem)).feedforward:
            text = "The feedforward, which kicks at the start. Use feedforward=False."
            yield self.problem.changed(law=Relay(law.cohesion)), text

    def graph_as_cause(self, hops: float) -> str:
        """Name the cohesion too."""
        cause = super().graph_as_cause(hops)
        return f"{cause[:-1]}, or lower cohesion." if _law_of(self.problem).cohesion else cause


class RelayAssessment(EstimatingAssessment):
    """Without cohesion, each agent's loop is driven by its estimate alone."""

    on_any_links = "No late or lost message, and no link that comes or goes, can make it unstable."
    on_tracking = " Errors go to zero as long as the leader's messages keep reaching every agent."

    def _of_loss(self) -> list[Claim]:
        if self.under_loss is Stability.STABLE:
            return super()._of_loss()
        cause = "its peaks are too high for its cohesion. Lower that"
        if not self.loop.interconnection.is_agentwise:
            cause = "that proof cannot cover a coupling. Leave cohesion out"
        wording = (
            f"With values missing it is not proved stable, since {cause}, or check it with "
            "regulation_response."
        )
        return [Claim("stability_on_any_links", None, "unknown", wording)]

    def _advice(self) -> list[Claim]:
        limited = self.goals.constraint(InputLimit) and self._of_goals
        kicks = _law_of(self.loop.problem).feedforward
        if not (limited and kicks and self.performances[0].start.is_step):
            return []
        wording = (
            "Feedforward kicks at a step, so input_limit keeps the gains low. For set-points, try "
            "feedforward=False."
        )
        return [Claim("feedforward", True, "computed", wording)]


class CohesiveAssessment(RelayAssessment):
    """With cohesion, the claims depend on the neighbours' values."""

    on_any_links = "No pattern of missing messages can make it unstable{scope}."
    on_tracking = ""

    @property
    def _proved_links(self) -> str:
        return self.lossless

    def _of_loss(self) -> list[Claim]:
        return super()._of_loss() if self.loop.problem.losses.any() else []


class Relay(Flooding, VirtualError, saved_as="relay"):
    """The law under which agents pass the leader's message on, so that each acts as if it heard it.

    An agent keeps the freshest message that has reached it: the leader's reference with its time
    derivatives. It brings that up to the present, follows it, and sends it on, one hop a sample.
    So the network is about as quick as one of its plants. It needs a radio, and outputs that share
    an origin.

    Without `cohesion`, no delay, loss or change of graph can make the loop unstable. The errors go
    to zero if such messages keep reaching every agent, by any path.

    Parameters
    ----------
    cohesion : float, optional
        From 0 to below 1: the share of an agent's virtual error that comes from its neighbours'
        own values. With it, agents give way to one that is pushed aside, and settle more slowly.
    feedforward : bool, optional
        Adds the control that the leader's motion needs, from the regulator equations. That is far
        better behind a leader that manoeuvres, and it kicks at a step.

    Attributes
    ----------
    cohesion : float
        As given.
    feedforward : bool
        As given.

    See Also
    --------
    DistributedObserver, Network, Links, Exosystem.derivatives, RunningController

    Notes
    -----
    This is a distributed observer of the leader, which takes the freshest estimate in place of an
    average. So it has no gain, and is exact once the first message has come.

    References
    ----------
    Y. Su, H. Cai and J. Huang, "The Cooperative Output Regulation by the Distributed Observer
    Approach", International Journal of Network Dynamics and Intelligence 1(1), 2022.

    Examples
    --------
    >>> tanks = [rc.agent(0.9, 0.1, 1)] * 20
    >>> network = rc.Network(tanks, rc.Graph.ring(20), rc.Exosystem.constant(), law=rc.Relay())
    >>> rc.regulation_info(rc.design(network, input_limit=3)).settling_time < 35
    True
    """

    cohesion: float
    feedforward: bool
    title = "relay (distributed observer by flooding)"
    settings = MappingProxyType({"cohesion": float, "feedforward": bool})

    def __init__(self, cohesion: float = 0, feedforward: bool = False) -> None:
        share = arguments.number(cohesion, "cohesion")
        if not 0 <= share < 1:
            raise ModelError(
                f"cohesion is {share:g}. Give a share from 0 to below 1, such as 0.25. At 1 the "
                "leader would count for nothing; that is the default law, law=None."
            )
        self._set(cohesion=share, feedforward=arguments.flag(feedforward, "feedforward"))

    @property
    def parts(self) -> tuple[type, ...]:  # type: ignore[override]
        """Its subclasses of the classes in later layers, of which cohesion changes three."""
        shared = Routes, EstimatingStart, FloodingReceiver, AnyLossTest, RelayGoals
        if self.cohesion:
            return *shared, CohesiveImplementation, CohesiveExchange, CohesiveAssessment
        return *shared, FloodingImplementation, FloodingExchange, RelayAssessment

    @property
    def delivered(self) -> tuple[str, ...]:  # type: ignore[override]
        """The virtual error, and for feedforward the estimate."""
        return ("error", "estimate") if self.feedforward else ("error",)

    def of_values(self, reception: LinkParameters) -> LinkParameters:
        """Return the links themselves, if there is cohesion."""
        return reception if self.cohesion else reception.prompt()

    def topology(self, graph: Topology) -> Topology:
        """Return the weights c M, with the rest on the estimate."""
        weights = self.cohesion * graph.M
        weights.eliminate_zeros()
        return Topology(weights, 1 - weights.sum(axis=1), graph)

    @property
    def control_text(self) -> str:  # type: ignore[override]
        """How summaries write the control."""
        return "u = feedforward - K [x; z]" if self.feedforward else super().control_text

    def feedforward_block(
        self, plant: Plant, model: InternalModel, delay: int, predictor: Predictor | None
    ) -> Equations:
        """Return u = -K [x - Xη; z] + Uη, with the past outputs less the reference as it was."""
        if not (self.feedforward and predictor):
            return {}
        X, U = regulator_equations(plant, predictor)
        back = np.linalg.inv(predictor.step)
        past = [predictor.value @ np.linalg.matrix_power(back, k + 1) for k in range(delay)]
        wanted = stacks.block([[X], *([Y] for Y in past), [np.zeros((len(model.G1), len(back)))]])
        return {"feedback": {"estimate": -wanted}, "feedforward": {"estimate": U}}
