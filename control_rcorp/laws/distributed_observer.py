"""The distributed observer: each agent estimates the leader by consensus, and regulates to that.

    η̂ = η + g (Σ M_ij η_j + f_i η_0 - η)        η⁺ = Φ η̂        e_v = value - η̂₀

η is the leader's reference with its derivatives, and Φ moves it on by a sample. The estimation
errors evolve by ((1 - g) I + g M) ⊗ Φ, whatever the plants do, so the network is a cascade of
single loops.
"""

from collections.abc import Sequence
from functools import cached_property
from types import MappingProxyType

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from control_rcorp.claims.claim import Claim
from control_rcorp.errors import ConditionError, ModelError
from control_rcorp.laws.estimating import (
    AnyLossTest,
    Estimating,
    EstimatingAssessment,
    EstimatingGoals,
    EstimatingImplementation,
    EstimatingReceiver,
    EstimatingStart,
    EstimatingWiring,
    numbers,
    predictor_of,
)
from control_rcorp.model.law import VirtualError
from control_rcorp.model.leader import Leader
from control_rcorp.model.links import LinkParameters
from control_rcorp.model.prediction import Predictor
from control_rcorp.model.topology import LEADER, Topology
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Equations
from control_rcorp.runtime.exchange import Exchange
from control_rcorp.support import arguments
from control_rcorp.support.display import radius_text
from control_rcorp.support.types import Array

MOST_AGENTS = 500  # on a cycle, of which every pole is worked out; a larger one gives its slowest
C_TEMPLATE = """{% extends "laws/templates/estimating.c.j2" %}
{% block message %}
    copy(message, s->estimate, ESTIMATE);
{% endblock %}
{% block exchange %}

/* Move the estimate towards the mean of those that arrived, and compare the own value with it. */
static void compare({{ name }}_state *s, const real *local, real *error)
{
    real difference[ESTIMATE];
    int i;
    mean_difference(s, s->estimate, difference);
    for (i = 0; i < ESTIMATE; i++)
        s->fresh[i] = s->estimate[i] - {{ unit.gain | literal }} * difference[i];
    for (i = 0; i < OUTPUTS; i++) error[i] = local[i] - s->fresh[i * DERIVATIVES];
}
{% endblock %}
{% block is_value %}is_sound(value){% endblock %}
{% block compared %}s->estimate{% endblock %}
"""


def _gain_of(problem: Problem) -> float:
    assert isinstance(problem.law, DistributedObserver)
    return problem.law.gain


class ObserverWiring(EstimatingWiring):
    """The estimates are states of the loop."""

    is_lasting = True

    @property
    def sizes(self) -> Array:
        """The entries of each estimate."""
        return np.full(len(self.problem), len(self.predictor.step))

    @cached_property
    def protocol(self) -> Equations:
        """The estimates, before and after each sample's messages."""
        problem = self.problem
        step = self.predictor.step
        graph = problem.topology.graph
        gain = _gain_of(problem)
        entries = np.eye(len(step))
        graph.require_virtual_errors()
        agents = sp.eye_array(len(problem))
        mixed = sp.kron((1 - gain) * agents + gain * graph.M, sp.csr_array(entries))
        return {
            "protocol+": {"fresh": sp.kron(agents, step)},
            "fresh": {"protocol": mixed, "leader": gain * np.kron(graph.f[:, None], entries)},
        }

    def poles(self) -> Array:
        """Return those of the estimation errors."""
        gain = _gain_of(self.problem)
        mixing = []
        for agents, M, root, _ in self.problem.topology.graph.components:
            mixing += [root] if len(agents) > MOST_AGENTS else [*stacks.eigenvalues(M.toarray())]
        modes = [
            z
            for m in self.problem.leader.modes
            for z in {m.value, m.value.conjugate()}
            for _ in range(m.power)
        ]
        return np.outer(1 - gain + gain * np.array(mixing), modes).ravel().repeat(self.problem.p)


class ObserverImplementation(EstimatingImplementation):
    """The mailbox holds the estimates of all whom the agent hears."""

    template = C_TEMPLATE

    @property
    def gain(self) -> float:
        """The gain of the consensus."""
        return _gain_of(self.problem)

    @property
    def value_size(self) -> int:
        """The numbers in an estimate."""
        return len(self.predictor.step)


class ObserverReceiver(EstimatingReceiver):
    """Only the estimates of the present sample count."""

    implementation: ObserverImplementation

    def message(self, signals: Array, sent: Array, waiting: bool) -> Array:
        """Return the estimate."""
        return np.asarray(signals[self.places["estimate"]])

    def receive(self, place: int, message: ArrayLike, sample: int | None) -> bool:
        """Take an estimate. A malformed one from another agent is ignored."""
        from_leader = self.implementation.heard[place] == LEADER
        estimate = self.of_leader(message) if from_leader else numbers(message).ravel()
        return len(estimate) == len(self.predictor.step) and super().receive(
            place, estimate, sample
        )

    def error(self, signals: Array, local: Array) -> Array:
        """Correct the estimate, and return the agent's value less the reference in it."""
        estimate = self.estimate(signals, local)
        gain = self.implementation.gain
        fresh = signals[self.places["fresh"]] = estimate - gain * self.mailbox.error(estimate)
        return np.asarray(local - fresh[:: self.predictor.order])

    def advance(self, signals: Array, local: Array, waiting: bool) -> None:
        """Go on to the next sample."""
        super().advance(signals, signals[self.places["estimate"]], waiting)


class ObserverExchange(Exchange):
    """Every agent's `ObserverReceiver` at once."""

    def notes(self) -> list[str]:
        """Say so if most messages come too late."""
        remedy = (
            "DistributedObserver takes each only in the sample that it was sent in. Use Relay()."
        )
        return self.channels.notes(remedy)

    def restart(self, protocol_state: Array, sample: int) -> None:
        """Continue from the estimates."""
        self.estimates = protocol_state.reshape(len(self.problem), -1)

    def protocol_state(self, sample: int) -> Array:
        """Return the estimates."""
        return self.estimates.ravel()

    def differences(self, sample: int, local: Array, messages: Array, leader: Array) -> Array:
        """Correct the estimates, and return each value less the reference in its agent's."""
        predictor = predictor_of(self.problem)
        estimates = self.estimates
        disagreement = self.channels.differences(sample, estimates, estimates, leader)
        fresh = estimates - _gain_of(self.problem) * disagreement
        self.estimates = fresh @ predictor.step.T
        return np.asarray(local - fresh[:, :: predictor.order])


class ObserverAssessment(EstimatingAssessment):
    """An estimate is always a mean of others, so a lost message only slows the consensus."""

    on_any_links = "No lost message can make an agent's loop unstable. A late one counts as lost."
    on_tracking = " Errors go to zero as long as each link keeps delivering a share of them."

    def _of_loss(self) -> list[Claim]:
        # An estimate that is left behind by a growing leader may never catch up.
        return super()._of_loss() if self.loop.problem.leader.growth <= 1 else []


class DistributedObserver(Estimating, VirtualError, saved_as="distributed_observer"):
    """The standard law of the literature: agents reach consensus on the leader, and follow that.

    Each agent keeps an estimate of the leader's reference and its time derivatives. At every sample
    it moves that towards the weighted mean of those that it hears, and regulates its output to the
    result with its internal model. The plants take no part in the consensus, so each agent is
    designed alone. The leader's message is that of `Relay`, and an agent's is its estimate.

    A message counts only in the sample that it was sent in. Links may lose messages, but a delay or
    a period is refused.

    Parameters
    ----------
    gain : float, optional
        Above 0, and up to 1: the share of the way to that mean by which an estimate moves. A lower
        one converges more slowly, and averages more of the noise on the messages away.

    Attributes
    ----------
    gain : float
        As given.

    See Also
    --------
    Relay : Takes the freshest estimate in place of a mean. It is quicker, and takes any links.

    Notes
    -----
    The estimates converge with the spectral radius ``1 - gain · (1 - ρ)``, times that of the
    exosystem, where ρ is the spectral radius of the graph's normalised adjacency matrix. No gain
    of an agent moves those poles. `Regulator.radius_bound` and the summary include them.

    References
    ----------
    Y. Su, H. Cai and J. Huang, "The Cooperative Output Regulation by the Distributed Observer
    Approach", International Journal of Network Dynamics and Intelligence 1(1), 2022.

    Examples
    --------
    >>> tanks, leader = [rc.agent(0.9, 0.1, 1)] * 4, rc.Exosystem.constant()
    >>> network = rc.Network(tanks, rc.Graph.ring(4), leader, law=rc.DistributedObserver())
    >>> response = rc.regulation_response(rc.design(network, input_limit=3), 200)
    >>> bool(abs(response.errors[..., -1]).max() < 1e-6)
    True
    """

    gain: float
    title = "distributed observer"
    settings = MappingProxyType({"gain": float})
    parts = (
        ObserverWiring,
        EstimatingStart,
        ObserverImplementation,
        ObserverReceiver,
        ObserverExchange,
        AnyLossTest,
        EstimatingGoals,
        ObserverAssessment,
    )

    def __init__(self, gain: float = 1) -> None:
        if not 0 < (share := arguments.number(gain, "gain")) <= 1:
            raise ModelError(f"gain is {share:g}. Give a share above 0 and up to 1, such as 0.5.")
        self._set(gain=share)

    def further_states(self, predictor: Predictor | None, reception: LinkParameters) -> int:
        """Return the entries of an estimate."""
        assert predictor is not None
        return len(predictor.step)

    def fixed_radius(self, graph: Topology, leader: Leader) -> float:
        """Return the spectral radius of the estimation errors."""
        return (1 - self.gain * (1 - graph.root)) * leader.growth

    def require_network(
        self, graph: Topology, names: Sequence[str], leader: Leader, separate: bool
    ) -> None:
        """Refuse a leader that outgrows the consensus."""
        if not graph.unreached and (radius := self.fixed_radius(graph, leader)) >= 1:
            raise ConditionError(
                f"The estimates of {self!r} do not converge on this graph: their spectral radius "
                f"is {radius_text(radius)}. Raise gain, let more agents hear the leader, or use "
                "Relay()."
            )

    def require_links(self, reception: LinkParameters, leader: Leader | None) -> None:
        """Refuse a period. For a design, also refuse a delay, and loss if the leader grows."""
        fault = "a period" if reception.periods.max() > 1 else ""
        if leader is not None and reception.delays.any():
            fault = "a delay"
        elif leader is not None and reception.losses.any() and leader.growth > 1:
            fault = "a loss, and the leader grows exponentially"
        if fault:
            raise ModelError(
                f"These links have {fault}, but DistributedObserver averages the estimates of one "
                "sample, and needs them in that sample. Use law=Relay(), which takes any links."
            )
