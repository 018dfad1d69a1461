"""Finds a block-diagonal gain for plants that act on each other, by descent on the whole loop.

No test of one agent covers a coupling, so every entry of the gain is tuned at once. LQR on each
diagonal block gives the starts. BFGS then lowers a smooth stand-in for what was asked, and of all
the gains on its way, the one that does best by the goals themselves is kept. The search is local.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_rcorp.claims import loss, margins
from control_rcorp.claims.motion import Motion
from control_rcorp.claims.performance import Performance, busiest_control, limits_of
from control_rcorp.claims.start_up import start_up
from control_rcorp.errors import InfeasibleError, SizeError, SolverError
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.layout import Layout
from control_rcorp.network.goals import EARLIEST, GAIN_MARGIN, MOST_OVERSHOOT, Goals
from control_rcorp.numerics import stacks
from control_rcorp.numerics.descent import descend
from control_rcorp.numerics.sparse import dense
from control_rcorp.proofs.bounded_real import CoupledProof
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.display import agent_list, radius_text
from control_rcorp.support.types import Advance, Array
from control_rcorp.synthesis.coupled.objectives import (
    IN_HAND,
    Coordinates,
    Figures,
    OpenLoop,
    StartUpCost,
    Variation,
)
from control_rcorp.synthesis.specification import RateSpecification, balanced_rate, weights_by_agent
from control_rcorp.synthesis.tuning.constraints import GRID_ROOM, RATE_ROOM
from control_rcorp.synthesis.tuning.search import SHAPES
from control_rcorp.synthesis.tuning.tuner import (
    LEISURE,
    NO_SLOWER_GAIN,
    Tuned,
    Weights,
    families_of,
)

PACES = 0.5 / 3.0 ** np.arange(12)  # of the starts, in radians a sample
# Each stage of a descent: the even power of an error in the band, and the price of a constraint.
STAGES = ((2, 10), (4, 30), (4, 100), (8, 300), (8, 1000))
MOST_EVALUATIONS, WORK = 150, 4e8  # in a stage; in a large plant, WORK over the order cubed
LEAST_EVALUATIONS = 12
VALUE_WORK = 20  # of each state at each sample of a start-up, in the unit of WORK
# A start is too slow to help past this many times the settling time. If slowing down has stopped
# mending anything, it is so past this many times the quickest start, or a delay's swing.
TOO_SLOW, SWING = 20, 4
STARTS = 3  # that are descended from in a small plant: time against a poor local minimum
SMALL = 100  # states
SPAN, RADIUS_SPAN = 2.5, 16  # the horizons of a start-up and of a radius, in settling times
MOST_VALUES = 2e6  # of the states in a start-up
LEAST_DECAY = 0.3  # in a settling time, that every variation must keep; it keeps margins in hand
# The same for the loop itself, with its price. Else a mode that this start-up misses is left slow.
DECAY, DECAY_PRICE = 2, 0.3
GENTLE = 1e-4  # the weight on the states where only a radius is asked for
EFFORT = 0.1  # the price of the log of a gentle gain's size
CHECKED = 8  # of the best gains that get the full check, before the search counts as failed

Objective = Callable[[Coordinates, Array], tuple[float, Array]]  # its value and gradient at a gain


class RankedGain(NamedTuple):
    """A gain with its rank, in which an earlier field counts before all later ones."""

    rank: tuple[float, float, float, float]  # missed goals, missed margins, and two of merit
    K: Array
    figures: Figures


class Descent:
    """The search for one problem."""

    def __init__(
        self, layout: Layout, spec: RateSpecification, log: AttemptLog, advance: Advance
    ) -> None:
        self.loop, self.layout, self.spec = OpenLoop(layout), layout, spec
        self.log, self.advance, order = log, advance, len(self.loop.A)
        self.tries = STARTS if order <= SMALL else 1

    def starts(self, goals: Goals, weights: Sequence[Weights]) -> Iterator[list[Array]]:
        """Yield the LQR gains of the diagonal blocks, pace by pace, or zero for lack of one."""
        layout, ease = self.layout, np.ones(self.layout.problem.p)
        families = families_of(layout, goals, weights)
        for pace in PACES:
            own = (
                [f.gains(shape._replace(pace=pace), np.ones(len(f.A)), ease, 0) for f in families]
                for shape in SHAPES[: self.tries]
            )
            yield [np.nan_to_num(dense(layout.diagonal(gains))) for gains in own]

    def radius(self, K: Array) -> float:
        """Return the spectral radius."""
        return float(stacks.radius(self.loop.A - self.loop.B @ K @ self.loop.F))

    def minimise(self, K: Array, function: Objective, horizon: int = 0) -> Array:
        """Return the gain at which a descent from K ends. Each value simulates a `horizon`."""
        near, order = Coordinates(self.loop, K), len(self.loop.A)
        work = max(order**3, VALUE_WORK * order * horizon)
        evaluations = int(np.clip(WORK / work, LEAST_EVALUATIONS, MOST_EVALUATIONS))

        def scaled(x: Array) -> tuple[float, Array]:
            self.advance(1)
            value, gradient = function(near, near.gain(x))
            slope = near.slope(gradient)
            return (
                (value, slope)
                if np.isfinite(value) and np.isfinite(slope).all()
                else (np.inf, 0 * x)
            )

        return near.gain(descend(scaled, np.zeros(near.free.sum()), evaluations)[-1][1])

    def quickened(self, starts: Sequence[Array], enough: float) -> Array:
        """Return the gain of the smallest radius found, or the first whose radius is `enough`."""
        found = sorted(starts, key=self.radius)[: self.tries]
        for K in chain(found[:], self._scattered(found)):
            for stage in range(2 * len(STAGES)):
                if (radius := self.radius(K)) < enough:
                    return K
                # A longer horizon is nearer to the radius itself, and has more local minima.
                horizon = 4 * 2 ** (stage / 2) / np.clip(abs(1 - radius), 1e-6, 0.25)

                def growth(near: Coordinates, K: Array, h: float = horizon) -> tuple[float, Array]:
                    value, gradient, _ = near.growth(K, Variation(), h, -np.inf)
                    return h * value, h * gradient

                found.append(K := self.minimise(K, growth))
        best = min(found, key=self.radius)
        if not (radius := self.radius(best)) < self.spec.limit:
            raise InfeasibleError(
                f"No block-diagonal gain was found for {self.spec}: the best radius reached was "
                f"{radius_text(radius)}. The search is local, so that is no proof. It helps if "
                "each agent has the control that moves its output most, and hears the leader."
            )
        return best

    def _scattered(self, found: Sequence[Array]) -> Iterator[Array]:
        """Yield random gains until one that was `found` is stable.

        A coupling can turn the sign of an agent's steady effect, and no descent from the block's
        own gain passes through zero to the other sign.
        """
        near, random = Coordinates(self.loop, 0 * found[0]), np.random.default_rng(0)
        for _ in range(self.tries**2):
            if min(map(self.radius, found)) < 1 - 1e-6:
                return
            points = random.normal(size=(len(PACES), near.free.sum())) * np.sqrt(PACES)[:, None]
            yield min(map(near.gain, points[: 2 * self.tries]), key=self.radius)

    def by_cost(
        self, spec: RateSpecification, Q: object, R: object, weights: Sequence[Weights]
    ) -> Array:
        """Return a gain without goals: the fastest, or that of least LQR cost within a radius."""
        problem = self.layout.problem
        starts = [K for own in self.starts(Goals(), weights) for K in own]
        given, radius = weights_by_agent(problem, Q, R), spec.limit
        wanted = 1 - RATE_ROOM * (1 - radius) if spec.max_radius or given else 0.7
        K = self.quickened(starts, 0 if spec.fastest else wanted)
        if spec.fastest:
            return K
        if spec.max_radius is None and not given:
            radius = 1 - float(balanced_rate(1 - self.radius(K)))
        # Without the user's weights, each signal counts by its size in a loop that works.
        near = Coordinates(self.loop, K)
        weight, price = np.diag(1 / (near.F**2).sum(axis=1)), np.diag(1 / near.controls**2)
        if not given:
            weight *= GENTLE
            K = max((K, *(K for K in starts if self.radius(K) < radius)), key=self.radius)
        for i, (Q_i, R_i) in given.items():
            (u, f), size = self.loop.places[i], len(Q_i)
            rest = np.diag(weight[f, f])[size:] * np.trace(
                Q_i @ np.linalg.inv(weight[f, f][:size, :size])
            )
            own = scipy.linalg.block_diag(Q_i, np.diag(rest / size))
            # A mode without weight would be left on the unit circle.
            least = GENTLE * np.diag(R_i) @ near.controls[u] ** 2 * (np.diag(own) == 0)
            weight[f, f], price[u, u] = own + least * weight[f, f], R_i
        radius = max(radius, self.radius(K) + 0.01 * (1 - self.radius(K)))
        for _ in range(2):
            K = self.minimise(K, lambda near, K: near.cost(K, weight, price, radius))
        return K


class GoalDescent:
    """The search for an engineer's goals."""

    def __init__(self, descent: Descent, goals: Goals) -> None:
        self.descent, self.goals, layout = descent, goals, descent.layout
        self.problem, self.limits = layout.problem, limits_of(layout, goals)
        self.samples, self.found = goals.settling_samples(self.problem), list[RankedGain]()
        delay, (low, high) = goals.delay_samples(self.problem), GAIN_MARGIN
        if (order := len(descent.loop.A) + delay * len(self.limits)) > margins.COUPLED.states * 1.5:
            raise SizeError(
                f"With delay_margin this coupled loop has {order:,} states, which is too many to "
                "tune. Check its unit against dt, or sample more slowly."
            )
        delays = [Variation(delay=d) for d in sorted({delay, (delay + 1) // 2} - {0})]
        self.firm = [Variation(), *delays * (goals.delay_margin is not None)]
        self.usual = [Variation(low / GRID_ROOM), Variation(high * GRID_ROOM)]
        self.usual += delays * (goals.delay_margin is None)
        self.overshoots = False  # whether the bound on the overshoot has been given up
        self.longest = int(MOST_VALUES / len(descent.loop.A))
        self.wait = layout.routes.arrivals.max() if layout.routes else 0
        self.beat = layout.spectrum.longest_beat
        if max(self.wait, np.nan_to_num(self.samples, posinf=0)) > self.longest:
            raise SizeError(
                f"For {goals}, the start-up would take more than the {self.longest:,} samples that "
                "are simulated for a coupled plant of this size. Ask for a quicker loop, sample "
                "more slowly, or give max_radius in place of the goals."
            )

    def run(self, weights: Sequence[Weights]) -> Tuned:
        """Return the best gain that passes the full check, or raise with the best found."""
        gentle = self.goals.settling_time is not None or self.goals.input_limit is None
        enough = self._enough
        for K in self._starts(weights):
            if not self._has(enough):
                self._descend(K, STAGES, enough)
            if TOO_SLOW * self.samples < self._best().figures.samples:
                break  # a worse start would take even longer
        if (best := self._best()).rank[1] or best.rank[0] or best.figures.samples > self.samples:
            self._give_way(best)
            self._descend(best.K, STAGES[1:], enough)
        if gentle and self._has(self.samples):
            if self.goals.settling_time is None:
                self.samples = LEISURE * self._best().figures.samples
            self._descend(self._best().K, STAGES[2:], deadline=0.9 * self.samples)
        return self._checked()

    @property
    def _enough(self) -> float:
        return self.samples if self.samples < np.inf else 0

    def _best(self) -> RankedGain:
        return min(self.found, key=lambda found: found.rank)

    def _has(self, samples: float) -> bool:
        best = self._best()
        return not any(best.rank[:2]) and best.figures.samples <= samples

    def _starts(self, weights: Sequence[Weights]) -> list[Array]:
        """Return the best stable gains. The pace falls until one meets every bound.

        It falls on while a `settling_time` is met, since a descent stays near its start.
        """
        descent, tried, merits = self.descent, [], list[tuple[float, Array]]()
        for own in descent.starts(self.goals, weights):
            tried += own
            earlier, in_time = self.found, bool(self.found) and self._has(self.samples)
            self.found = [] if in_time else earlier[:]
            new = [(self._first_look(K), K) for K in own if descent.radius(K) < 1 - 1e-9]
            if in_time and not (self.found and self._has(self.samples)):
                self.found = earlier
                break
            merits = new if in_time else merits + new
            if self.found and self._has(np.inf) and not self._has(self._enough):
                break
            if new and not in_time and self._too_slow(self.found[len(earlier) :], earlier):
                break
        # Its radius is far cheaper to descend on than a start-up that is much too long.
        if not (
            self.found and min(f.figures.samples for f in self.found) < TOO_SLOW * self.samples
        ):
            K = descent.quickened(tried, 1 - 1 / min(self.longest, self.samples + 2))
            merits = [(self._first_look(K), K)]
        chosen = [K for _, K in sorted(merits, key=lambda pair: pair[0])[: descent.tries]]
        self._require_reach(chosen[0])
        return chosen

    def _too_slow(self, latest: Sequence[RankedGain], earlier: Sequence[RankedGain]) -> bool:
        """Tell whether starts that are slower than the latest would only cost time."""
        if not (latest and earlier):
            return False
        now, before = (min(own.figures.samples for own in X) for X in (latest, earlier))
        misses, old_misses = (min(sum(own.rank[:2]) for own in X) for X in (latest, earlier))
        quickest = max(before, SWING * self.goals.delay_samples(self.problem))
        stuck = misses >= IN_HAND * old_misses and now > TOO_SLOW * quickest
        return stuck or (before < np.inf and now > TOO_SLOW * self.samples)

    def _require_reach(self, K: Array) -> None:
        """Refuse limits that could not even hold the steady state, which no gain changes."""
        layout = self.descent.layout
        motion = Motion(self._closed(K))
        low, high = layout.spectrum.lasting_range(motion.steady)
        steady, square = np.maximum(high, -low), len(self.limits) == len(layout.F)
        if square and not motion.inputs_grow and (steady > self.limits).any():
            raise InfeasibleError(
                "No gain has a settling time within input_limit, because of an actuator: just to "
                f"follow the leader, {busiest_control(layout, self.limits, steady)}. Raise the "
                "limit, or ask for a smaller change."
            )

    def _first_look(self, K: Array) -> float:
        return self._objective(K, STAGES[0], None)[0](Coordinates(self.descent.loop, K), K)[0]

    def _descend(
        self,
        K: Array,
        stages: Sequence[tuple[int, int]],
        enough: float = 0,
        deadline: float | None = None,
    ) -> None:
        if deadline is not None:  # from here on, gains are ranked by their size
            self.found, self.sizes = [], Coordinates(self.descent.loop, K)
        for stage in stages:
            K = self.descent.minimise(K, *self._objective(K, stage, deadline))
            if self._has(enough):
                break
        time = self.problem.duration(self._best().figures.samples)
        aim = "quickest start-up" if deadline is None else "gentlest gain"
        self.descent.log.add(
            aim, range(len(self.problem)), self._has(self.samples), f"it settles in {time}"
        )

    def _objective(
        self, K: Array, stage: tuple[int, int], deadline: float | None
    ) -> tuple[Objective, int]:
        """Return the function of one stage, and a horizon that suits the gain it starts from."""
        (power, price), loop, time = stage, self.descent.loop, 32 + self.wait + (deadline or 0)
        while True:
            horizon = int(min(SPAN * time + self.beat, self.longest))
            if (first := StartUpCost(loop, self.limits, horizon).run(K)).samples < np.inf:
                time = max(first.samples, deadline or 0, 4)
                break
            if horizon == self.longest or not np.isfinite(first.usage):
                break
            time *= 4
        cost = StartUpCost(loop, self.limits, int(min(SPAN * time + self.beat, self.longest)))
        prices, limit = (price, 4 * price * (not self.overshoots)), self.descent.spec.limit

        def function(near: Coordinates, K: Array) -> tuple[float, Array]:
            figures, unstable = cost.run(K), []
            value, gradient = cost.value(first.largest, power, prices, deadline)
            for variation in (*self.firm, *self.usual):
                wanted = -LEAST_DECAY / time
                if variation == Variation():
                    wanted = min(wanted, RATE_ROOM * np.log(limit))
                bounds = {wanted: price / 10}
                bounds |= {-DECAY / time: DECAY_PRICE} if variation == Variation() else {}
                growth, slope, stable = near.growth(K, variation, RADIUS_SPAN * time, min(bounds))
                for bound, weight in bounds.items():
                    excess = max(growth - bound, 0) * time
                    value += weight * np.log1p(excess**2)
                    gradient += weight * time * 2 * excess / (1 + excess**2) * slope
                stable &= variation != Variation() or limit == 1 or growth < np.log(limit)
                unstable += [variation] * (not stable)
            merit = figures.samples
            if deadline is not None:
                size = self.sizes.controls[:, None], np.linalg.norm(self.sizes.F, axis=1)
                merit = ((K / size[0] * size[1]) ** 2).sum()
                value += EFFORT * np.log(merit) / 2
                gradient += EFFORT * K * (size[1] / size[0]) ** 2 / merit
            late = deadline is not None and figures.samples > self.samples
            firm = max(figures.usage - 1, 0) + late + np.isinf(figures.samples)
            firm += sum(variation in self.firm for variation in unstable)
            usual = max(figures.overshoot - MOST_OVERSHOOT, 0) * (not self.overshoots)
            usual += sum(variation in self.usual for variation in unstable)
            if np.isfinite(value):
                self.found.append(RankedGain((firm, usual, merit, value), K, figures))
            return value, gradient

        return function, len(cost.times)

    def _give_way(self, best: RankedGain) -> None:
        """Give up those of the usual margins that the best gain misses."""
        near = Coordinates(self.descent.loop, best.K)
        kept = [own for own in self.usual if near.growth(best.K, own, 1, 0)[2]]
        if kept != self.usual or best.figures.overshoot > MOST_OVERSHOOT:
            self.usual, self.overshoots = kept, best.figures.overshoot > MOST_OVERSHOOT
            self.found = [best._replace(rank=(best.rank[0], 0, *best.rank[2:]))]

    def _closed(self, K: Array) -> ClosedLoop:
        return ClosedLoop(
            self.descent.layout, self.descent.layout.stacked(self.descent.loop.blocks(K))
        )

    def _checked(self) -> Tuned:
        """Return the first of the best gains that keeps its goals for all time, and its loss.

        A descent sees whole samples of delay, and half a sample can be worse than one.
        """
        usable, delays = [], any(own.delay for own in self.usual) and self.descent.tries > 1
        ranked = sorted(self.found, key=lambda found: found.rank)
        good = [own for own in ranked if not own.rank[0] and own.figures.samples <= self.samples]
        # Neighbours in rank fail alike, so the checks reach ever further down.
        for k in np.unique(np.geomspace(1, len(good), CHECKED).astype(int) - 1) if good else ():
            loop = self._closed(good[k].K)
            if delays or self.goals.delay_margin is not None or self.problem.skips_values:
                performance = Performance.of(loop)
            else:
                start = start_up(loop)
                performance = Performance(
                    loop.layout, start, margins.Margins(), True, start.peak_inputs
                )
            missed = {"settling", "limit", *["delay"] * (self.goals.delay_margin is not None)}
            missed &= set(performance.misses(self.goals))
            samples = performance.start.samples
            if (
                np.isfinite(samples)
                and not missed
                and loss.stability(loop) is not loss.Stability.UNSTABLE
            ):
                early = self.goals.settling_time is not None and samples < EARLIEST * self.samples
                usable.append(Tuned(loop, [NO_SLOWER_GAIN] * early, ""))
                if not (delays and "delay" in performance.misses(self.goals)):
                    return usable[-1]
        if usable:
            return usable[0]
        figures = ranked[0].figures
        found = f"The best settling time found is {self.problem.duration(figures.samples)}"
        found = found if figures.samples < np.inf else "The nearest gain was not seen to settle"
        found += f", with a control at {figures.usage:.3g} times its limit" * (figures.usage > 1)
        cause = " Quick gains do not stand the loss of these links." * bool(
            good and self.problem.losses.any()
        )
        relay = "" if self.problem.law.predicts else ", if need be by law=Relay()"
        raise InfeasibleError(
            f"No block-diagonal gain was found for {self.goals}. {found}.{cause} Relax the goals, "
            f"or let more agents hear the leader{relay}."
        )


def coupled_certificate(loop: ClosedLoop, max_radius: float) -> Certificate:
    """Prove the loop stable as it runs, with a full Lyapunov matrix for each component."""
    proofs = []
    for agents in (component.agents for component in loop.layout.components):
        if (proof := CoupledProof.find(agents, dense(loop.part(agents)), max_radius)) is None:
            raise SolverError(
                f"The loop of {agent_list(agents)} could not be proved stable: it is too "
                "ill-conditioned. Ask for a slower design, or sample more slowly."
            )
        proofs.append(proof)
    return Certificate(proofs)
