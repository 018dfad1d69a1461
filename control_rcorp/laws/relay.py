"""The relay: every agent follows the leader's own news, which is passed on by radio.

    η⁺ = Φ · (the freshest of η and what has come)
    e_v = value - c Σ M_ij value_j - (1 - c Σ M_ij) η₀

The news does not depend on the plants, so the loop is a cascade. A design sees the paper's problem
on the weights c M, in which every agent is pinned.
"""

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.laws.law import regulator_equations
from control_rcorp.laws.virtual_error import VirtualError
from control_rcorp.model.internal_models import InternalModel
from control_rcorp.model.news import Predictor
from control_rcorp.model.plant import Plant
from control_rcorp.model.topology import Topology
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Equations
from control_rcorp.support import arguments
from control_rcorp.support.display import Table


class Relay(VirtualError):
    """The law under which agents pass the leader's news on, so that each acts as if it heard it.

    An agent keeps the freshest news that has reached it: the leader's reference with its time
    derivatives. It brings that up to the present, follows it, and sends it on, one hop a sample.
    So the network is about as quick as one of its plants. It needs a radio, and outputs that share
    an origin.

    Without `cohesion`, no delay, loss or change of graph can make the loop unstable. The errors go
    to zero if news keeps reaching every agent, by any path.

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
    Network, Links, Exosystem.derivatives, RunningController

    Notes
    -----
    This is a distributed observer of the leader, which takes the freshest estimate in place of an
    average. So it has no gain, and is exact once the first news has come.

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
    predicts = True

    def __init__(self, cohesion: float = 0, feedforward: bool = False) -> None:
        share = arguments.number(cohesion, "cohesion")
        if not 0 <= share < 1:
            raise ModelError(
                f"cohesion is {share:g}. Give a share from 0 to below 1, such as 0.25. At 1 the "
                "news would count for nothing; that is the paper's law, law=None."
            )
        self._set(cohesion=share, feedforward=arguments.flag(feedforward, "feedforward"))

    @property
    def compares(self) -> bool:
        """Whether agents send their own values beside the news."""
        return self.cohesion > 0

    def topology(self, graph: Topology) -> Topology:
        """Return the weights c M, with the rest on the news."""
        weights = self.cohesion * graph.M
        weights.eliminate_zeros()
        return Topology(weights, 1 - weights.sum(axis=1), graph)

    def feedforward_block(
        self, plant: Plant, model: InternalModel, delay: int, predictor: Predictor
    ) -> Equations:
        """Return u = -K [x - Xη; z] + Uη, with the past outputs less the reference as it was."""
        if not self.feedforward:
            return {}
        X, U = regulator_equations(plant, predictor)
        back = np.linalg.inv(predictor.step)
        past = [predictor.value @ np.linalg.matrix_power(back, k + 1) for k in range(delay)]
        wished = stacks.block([[X], *([Y] for Y in past), [np.zeros((len(model.G1), len(back)))]])
        return {"feedback": {"news": -wished}, "feedforward": {"news": U}}

    def _table(self) -> Table:
        return Table(f"Relay(cohesion={self.cohesion:g}, feedforward={self.feedforward})")
