"""What the laws share under which each agent keeps an estimate of the one that it follows.

The estimate is a value with its time derivatives. A block reads it as `estimate` before a sample's
messages have come, and the virtual error has it as `fresh` after them.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from control_rcorp.assessment import Assessment
from control_rcorp.claims.claim import Claim
from control_rcorp.claims.loss import Channels, LossTest, Stability
from control_rcorp.errors import ModelError
from control_rcorp.goals.goal import Goal
from control_rcorp.goals.law_goals import LawGoals
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.wiring import Wiring
from control_rcorp.model.law import Law
from control_rcorp.model.leader import Leader
from control_rcorp.model.links import LinkParameters
from control_rcorp.model.plant import Plant
from control_rcorp.model.prediction import Predictor, derivatives_of
from control_rcorp.model.topology import Component, Topology, for_outputs
from control_rcorp.network.conditions import structure_failures
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.block import Equations
from control_rcorp.numerics.francis import solve_regulator_equations
from control_rcorp.runtime.bumpless import Start
from control_rcorp.runtime.implementation import Implementation
from control_rcorp.runtime.mailbox import Receiver
from control_rcorp.support.display import counted
from control_rcorp.support.types import Array, Stack


def predictor_of(problem: Problem) -> Predictor:
    """Return how an estimate moves on."""
    assert problem.predictor is not None
    return problem.predictor


class EstimatingWiring(Wiring):
    """An agent compares its value with its estimate, and with those of any others."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.predictor = predictor_of(problem)

    @cached_property
    def heard(self) -> Equations:
        """What every agent compares its value with."""
        topology = self.problem.topology
        estimated = sp.kron(sp.diags_array(topology.f), self.predictor.value)
        return {"heard": {"message": for_outputs(topology.M, self.problem.p), "fresh": estimated}}


class EstimatingStart(Start):
    """Until a message has come, an agent takes its own motion for the estimate."""

    held = ("estimate",)

    def inputs(self, step: Array, value: Array) -> dict[str, Array]:
        """Add the estimate."""
        predictor = predictor_of(self.problem)
        estimate = derivatives_of(value, step, predictor.period, predictor.order)
        return {"heard": value, "estimate": estimate}

    def alignment(self, holding: Array) -> dict[str, Array]:
        """Move the estimate to the agent's first value, and keep the control as it is."""
        moved = predictor_of(self.problem).value.T
        if "estimate" not in self.law.sources("u"):
            return {"estimate": moved}
        return {"state": -holding @ self.law["u", "estimate"] @ moved, "estimate": moved}


class EstimatingImplementation(Implementation):
    """The estimate is a state, which moves on from the `fresh` one of each sample."""

    transient = (*Implementation.transient, "fresh")

    @property
    def predictor(self) -> Predictor:
        """How it moves on."""
        return predictor_of(self.problem)

    def further_equations(self) -> Equations:
        """Return that step."""
        return {"estimate+": {"fresh": self.predictor.step}}

    def largest_estimates(self, largest: float, bound: float) -> Array:
        """Return the size up to which C takes each derivative, given that of a value."""
        order = self.predictor.order
        speed = max(1 / self.predictor.unit, 1)
        sizes = np.minimum(largest * speed ** np.arange(order, dtype=float), bound)
        if (np.abs(self.predictor.from_v).max(axis=1).reshape(-1, order) > sizes).any():
            raise ModelError(
                f"The leader's {order - 1} derivatives are too large for this precision. Export in "
                "double, or describe the problem in a shorter unit of time."
            )
        return np.asarray(sizes)


class EstimatingReceiver(Receiver):
    """What a running controller does with its estimate, however that is corrected."""

    def __init__(
        self, implementation: Implementation, names: list[str], sample: int, started: bool
    ) -> None:
        super().__init__(implementation, names, sample, started)
        self.predictor = predictor_of(implementation.problem)
        self.aligned = not started

    def estimate(self, signals: Array, local: Array) -> Array:
        """Return the estimate. After a start, it is first moved to the agent's value."""
        estimate = signals[self.places["estimate"]]
        if not self.aligned:
            gap = local - estimate[:: self.predictor.order]
            for name, X in self.implementation.transfer.alignment.items():
                signals[self.places[name]] += X @ gap
        return np.asarray(estimate)

    def advance(self, signals: Array, local: Array, waiting: bool) -> None:
        """Go on to the next sample."""
        self.aligned |= not waiting
        super().advance(signals, local, waiting)

    def of_leader(self, message: object) -> Array:
        """Return the leader's message as a flat estimate, or NaN if it holds no numbers."""
        problem = self.implementation.problem
        q = self.predictor.order
        given = numbers(message)
        p = problem.p
        terms = problem.leader.terms
        if given.ndim == 0 and np.isnan(given):
            return np.full(p * q, np.nan)
        if given.ndim < 2:
            given = given.reshape(p if given.size % p == 0 < given.size else 1, -1)
        one_for_all = all(term.F is not None and len(term.F) == 1 for term in terms)
        if given.ndim > 2 or len(given) not in (p, 1 if one_for_all else p):
            raise ModelError(f"The leader's message has shape {given.shape}, but {self.form(p, q)}")
        given = problem.law.leader_message(given, q, "The leader's message")
        return np.asarray(given.repeat(p // len(given), axis=0).ravel())

    def form(self, p: int, q: int) -> str:
        """Say what the leader's message must be."""
        return (
            f"it needs ({p}, {q}): a row for each output, with the reference and its time "
            f"derivatives. exosystem.derivatives(t, {p}) gives it."
        )


def numbers(message: object) -> Array:
    """Return a message as floats of any shape and size, or NaN if it is something else."""
    try:
        array = np.asarray(message)
    except ValueError:
        return np.array(np.nan)
    usable = array.dtype.kind in "iuf" and not np.ma.is_masked(message)
    return array.astype(float) if usable else np.array(np.nan)


class AnyLossTest(LossTest):
    """The estimate fills in for a missing value. The weights then stay within M, under any pattern.

    So the small-gain theorem covers every loss at once.
    """

    checks_smaller_losses = False

    def _arrival_probabilities(self) -> Array:
        return np.ones(len(self.problem))

    def _take(self, component: Component) -> None:
        if component.is_agentwise:
            self.peaks[list(component.agents)] = component.loop_peak
        elif component.M.nnz:  # that theorem cannot cover plants that act on each other
            self.is_complete = False

    @classmethod
    def margin(cls, loop: ClosedLoop) -> float | None:
        """Return 1, or None where that is not proved."""
        test = cls(loop.interconnection, np.ones(len(loop.problem)))
        return 1.0 if test.stability(Channels.of(loop)) is Stability.STABLE else None


class EstimatingGoals(LawGoals):
    """A lost message leaves the estimate as it was, and so brings no noise."""

    def noise_limits(self, sizes: Array) -> Iterator[Goal]:
        """Yield none."""
        yield from ()

    def graph_as_cause(self, hops: float) -> str:
        """Say how the graph slows the network."""
        return "The graph, which the leader's signal must cross. Let more agents hear the leader."


class EstimatingAssessment(Assessment):
    """The estimates do not depend on the plants, so the links cannot make a loop unstable."""

    amplified = "Amplification of the estimate, by feedback,"
    on_any_links = ""  # the wording of that claim
    on_tracking = ""  # what it adds if the internal models fit

    @property
    def _proved_links(self) -> str:
        return "declared"

    def _of_loss(self) -> list[Claim]:
        if not self.stable_graphs:
            return []
        wording = self.on_any_links
        if not (structure_failures(self.loop.problem) or self._of_slowness):
            wording += self.on_tracking
        return [Claim("stability_on_any_links", True, "proved", wording, graphs=self.stable_graphs)]

    def of_loss_margin(self, measure: Callable[[], float | None]) -> list[Claim]:
        """Return nothing: the claim on any links says more."""
        return []

    def _advice(self) -> list[Claim]:
        return []


class Estimating(Law):
    """The base of those laws. By default each agent has a single loop, behind its estimate."""

    inputs: tuple[str, ...] = ("estimate",)

    def topology(self, graph: Topology) -> Topology:
        """Return single loops: to each agent, its estimate is the leader."""
        return Topology(sp.csr_array(graph.M.shape), np.ones(len(graph.f)), graph)

    def of_values(self, reception: LinkParameters) -> LinkParameters:
        """Return perfect links, since no agent waits for another's value."""
        return reception.prompt()

    def predictor(self, leader: Leader, F: Array, delays: Array, periods: Array) -> Predictor:
        """Return that of the exosystem."""
        return Predictor.of(leader, F)

    def leader_message(self, given: Array, order: int, name: str) -> Array:
        """Refuse a message that lacks some derivatives."""
        if (count := given.shape[1]) < order:
            last = order - 1
            missing = f"derivative {count}" if count == last else f"derivatives {count} to {last}"
            raise ModelError(
                f"{name} has {counted(count, 'column')} for each output, but this exosystem needs "
                f"{order}: the reference and {counted(last, 'time derivative')}. It lacks "
                f"{missing}, where the first is the speed. exosystem.derivatives(t) gives them all."
            )
        return given[:, :order]


def regulator_equations(plant: Plant, predictor: Predictor) -> tuple[Stack, Stack]:
    """Solve XΦ = AX + BU and CX + DU = η₀."""
    scales = np.tile(predictor.unit ** np.arange(predictor.order), plant.C.shape[-2])
    step = predictor.step * scales[:, None] / scales
    X, U = solve_regulator_equations(*plant[:4], step, np.zeros(1), predictor.value)
    return X * scales, U * scales


class Flooding(Estimating):
    """A message is used as soon as it comes, however late or seldom that is."""

    def require_links(self, reception: LinkParameters, leader: Leader | None) -> None:
        """Take any links."""

    def early_delay(self, reception: LinkParameters) -> int:
        """Return the longest declared delay."""
        return int(reception.delays.max())

    def further_topologies(
        self, graph: Topology, known: Topology, further: Topology
    ) -> list[Topology]:
        """Return the weights of the links that are left. The estimate takes those of the others."""
        weights = self.topology(graph).weights_on(further)
        return [Topology(weights, 1 - weights.sum(axis=1), further)]
