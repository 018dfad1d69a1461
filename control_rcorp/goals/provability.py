"""What the certificate needs of tuned gains. The tuner adds these, and the proofs check them."""

from itertools import starmap
from typing import Self

import numpy as np

from control_rcorp.claims import loss, margins
from control_rcorp.claims.local_model import UNCHANGED, LocalModel, frequency_peaks
from control_rcorp.claims.loss_bound import mean_loop
from control_rcorp.claims.margins import Subsystems
from control_rcorp.claims.performance import Performance
from control_rcorp.claims.scenarios import NOMINAL, DesignScenario
from control_rcorp.goals.goal import Figure
from control_rcorp.goals.robustness import peak_rows
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.tunable import Variation, pinning
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.frequency import Modal, largest_gain
from control_rcorp.numerics.rows import Rows, joined
from control_rcorp.support.display import radius_text
from control_rcorp.support.types import Array

RATE_ROOM = 1.1  # on the rate of max_radius, which a certificate cannot prove in full
DEFAULT_AMPLIFICATION = 10


class Condition(Figure):
    """A requirement with an excess and no value of its own. Its limit has the level zero."""

    limit = 1.0
    is_checked = False


def _radius_to_aim_at(max_radius: float) -> float:
    return max(1 - RATE_ROOM * (1 - max_radius), max_radius / 2)


class MaxRadius(Condition):
    """A bound on the spectral radius."""

    radius: float
    title = "max_radius"

    def __init__(self, radius: float) -> None:
        self._set(radius=radius)

    def excess(self, performance: Performance, level: float) -> float:
        """Compare the rates."""
        return float(np.log(RATE_ROOM * (1 - self.radius) / (1 - performance.radius))) - level

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Compare the rates of the smooth spectral radius."""
        wanted = np.log(_radius_to_aim_at(self.radius))
        return model.log_radius(wanted, self).times(-1 / wanted, 1 - level)

    def shortfall(self, performance: Performance) -> str:
        """Give the radius."""
        return f"its spectral radius is {radius_text(performance.radius)}, too near max_radius"

    def as_cause(self, performance: Performance) -> str:
        """Name the bound."""
        return f"The bound max_radius={self.radius:.10g}. Relax it."


class SmallGain(Condition):
    """A bound on each agent's H∞ norm, for a proof that looks at one agent at a time.

    It holds on the circle of `radius`, and at each of the input `gains`.
    """

    allowed: Array  # for each agent, and infinite on no cycle
    radius: float
    gains: tuple[float, ...]
    at_vertices: bool
    title = "The agents' H-infinity norms"

    def __init__(
        self,
        allowed: Array,
        radius: float,
        gains: tuple[float, ...] = (1,),
        at_vertices: bool = False,
    ) -> None:
        circle = _radius_to_aim_at(radius)
        self._set(allowed=allowed, radius=circle, gains=gains, at_vertices=at_vertices)

    def applies_in(self, scenario: DesignScenario) -> bool:
        """Take the nominal agents, and their vertices if the proof is for those."""
        return scenario == NOMINAL or (self.at_vertices and scenario.vertex is not None)

    def _units(self, performance: Performance) -> Array:
        return np.ones(performance.problem.p) if self.at_vertices else performance.output_units

    def excess(self, performance: Performance, level: float) -> float:
        """Return the largest `peak_excess`."""
        worst = -np.inf
        units = self._units(performance)
        for agents in performance.single_agents(self.allowed):
            if not agents.on_large_cycle:
                continue
            if agents.system.radius.max() >= 1:
                return np.inf
            responses = list(map(agents.transfer, self.gains))
            if self.radius < 1:
                responses.append(agents.transfer_on(self.radius))
            worst = max(worst, *(margins.peak_excess(T, agents.allowed, units) for T in responses))
        return worst - level

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Bound the norms at every frequency."""
        units = self._units(model.origin)
        rows = [peak_rows(model, self.allowed, units, Variation(gain)) for gain in self.gains]
        if self.radius < 1:
            rows.append(peak_rows(model, self.allowed, units, UNCHANGED, self.radius))
        return joined(rows).times(1, -level)

    def shortfall(self, performance: Performance) -> str:
        """Describe the miss."""
        return "an agent's H-infinity norm is too high for a proof"

    def as_cause(self, performance: Performance) -> str:
        """Name the proof."""
        if self.at_vertices:
            return (
                "The proof on the polytope, for which each agent needs a low H-infinity norm at "
                "every vertex. Narrow the models, pin more agents, or relax max_radius."
            )
        return (
            "The small-gain proof, for which each agent needs a low H-infinity norm. Let more "
            "agents hear the leader."
        )


class Amplification(Condition):
    """A bound on the network's H∞ norm, from the reference to any agent's output."""

    bound: float
    on_grid: float  # a little lower, for peaks between the frequencies
    agent_peak: float  # the H∞ norm of each agent that keeps to the bound
    title = "max_amplification"
    give_way_price = 3
    is_nominal = True

    def __init__(self, bound: float, agent_peak: float) -> None:
        on_grid = np.sqrt(1 + margins.peak_headroom(bound))
        self._set(bound=bound, on_grid=on_grid, agent_peak=agent_peak)

    def _units(self, performance: Performance) -> Array:
        """Return balanced units for the default bound, and the user's for a tighter one."""
        if self.bound < DEFAULT_AMPLIFICATION:
            return np.ones(performance.problem.p)
        return performance.output_units

    @staticmethod
    def _as_a_whole(problem: Problem) -> bool:
        """Tell whether the certificate can prove the network's H∞ norm directly."""
        return margins.is_small(problem.agents, margins.ROUGH) and not problem.others

    def excess(self, performance: Performance, level: float) -> float:
        """Compare the network's gain with the bound, or each agent's with its share of it."""
        loop = performance.loop
        problem = performance.problem
        units = self._units(performance)
        if not (self._as_a_whole(problem) and problem.topology.M.nnz):
            peaks = performance.partition.loop_peaks
            agents = performance.single_agents(np.where(np.isnan(peaks), self.agent_peak, peaks))
            responses = map(Subsystems.transfer, agents)
            return max(margins.peak_excess(T, self.agent_peak, units) for T in responses) - level
        A, C = (loop.system[name, "state"][None] for name in ("state+", "message"))
        B = loop.unconnected["state+", "heard"] @ pinning(problem)
        system = Modal(A, B[None], C, like=performance.subsystems[0].system)
        G = system.on_grid(margins.ROUGH.density)[1].reshape(-1, problem.p, problem.p)
        return float(np.log(largest_gain(margins.in_units(G, units)).max() / self.on_grid)) - level

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Bound the same at every frequency."""
        units = self._units(model.origin)
        count = len(model.problem)
        if not self._as_a_whole(model.problem):
            return peak_rows(model, np.full(count, self.agent_peak), units, UNCHANGED)
        outputs = np.arange(len(model.interconnection.F)).reshape(count, -1)
        response = model.frequency("message", "reference")
        gains = response.gains(outputs, outputs % len(units), units, np.diag(units))
        return frequency_peaks(gains).times(1 / self.on_grid).excess()

    def as_cause(self, performance: Performance) -> str:
        """Name the bound."""
        return f"The bound max_amplification={self.bound:.10g}. Raise it."


class MeanSquareStability(Condition):
    """Stability at the loss of the links, with a margin."""

    MOST_VARIANCE_GAIN = 0.5  # stability ends at 1, and here lost messages double the variance
    ROUNDS = 5  # of the power iteration, whose bound is then close enough to steer by
    NOISE_PRICE = 3  # the proof for a large cycle overestimates the noise by about this factor
    tests: list[loss.LossTest]
    title = "Stability under loss"

    def __init__(self, interconnection: Interconnection) -> None:
        self._set(tests=loss.loss_tests(interconnection, (1, 0.5)))

    def applies_in(self, scenario: DesignScenario) -> bool:
        """Take the nominal plants and their vertices. The tests cover every graph."""
        return not (scenario.graph or scenario.is_of_links)

    def for_part(self, whole: Interconnection, agents: Array) -> Self | None:
        """Return None, since agents that exchange outputs are not independent."""
        return None

    def excess(self, performance: Performance, level: float) -> float:
        """Return the log of the variance gain over its bound, or a stand-in on a large cycle."""
        channels = loss.Channels.of(performance.loop)
        gains = [test.variance_gain(channels, self.ROUNDS) for test in self.tests]
        worst = float(np.log(np.fmax(np.max(gains), 1e-9) / self.MOST_VARIANCE_GAIN))
        large = (agents for test in self.tests for agents in test.on_large_cycles(channels))
        return max([worst, *starmap(self._peak_excess, large)]) - level

    def _peak_excess(self, channel: Channel, arrival: Array, peaks: Array) -> float:
        """Predict the test of `loss_bound`, from the mean loop's H∞ norm with the noise on top."""
        mean = Modal(*mean_loop(channel, stacks.each(arrival)))
        if not mean.radius.max() < 1:
            return np.inf
        angles, T = mean.on_grid(margins.ROUGH.density)
        gain = largest_gain(T) ** 2
        distance = largest_gain(np.eye(T.shape[-1]) - T) ** 2
        noise = self.NOISE_PRICE * (1 - arrival) / arrival * np.trapezoid(gain, angles) / np.pi
        headroom = 0.8 * (peaks[:, None] ** 2 - 1)
        ratios = (gain + noise[:, None] * distance - 1 - headroom) / (distance + headroom)
        return float(np.arcsinh(ratios.max()))

    def shortfall(self, performance: Performance) -> str:
        """Describe the miss."""
        return "it is not stable under the loss of messages"

    def as_cause(self, performance: Performance) -> str:
        """Name the loss."""
        return (
            "The loss of messages, under which it must be stable. Let each agent hear more others."
        )
