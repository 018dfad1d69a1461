"""Searches the family's parameters for the quickest start-up, or for the gentlest gain.

Both are one method: a walk along the pace finds a start, and a trust-region search improves it.
The variables are the parameters' logarithms. A point with one variable stands for the small-gain
design at that rate. benchmarks/tuning.py measures the constants.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from control_rcorp.loop.layout import Layout
from control_rcorp.network.goals import EARLIEST
from control_rcorp.numerics.trust_region import TrustRegion, merit
from control_rcorp.support.types import Advance, Array, Stack
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.tuning.constraints import AMPLE, Constraints, Evaluation, Violations
from control_rcorp.synthesis.tuning.family import Family, Parameters
from control_rcorp.synthesis.tuning.parts import Part, Parts, Slack

# The loop's shapes to start from. Each costs trials, and has plants that the others suit badly.
SHAPES = (
    Parameters(pace=0.1, stiffness=3, damping=0.03, spread=0.5),
    Parameters(pace=0.1, stiffness=1e4, damping=0.03, spread=0.5),
    Parameters(pace=0.1, stiffness=1e-2, damping=0.03, spread=0.5),
)
# With several roots in the internal model, only a small spread keeps a quick loop's peak low.
NARROW = Parameters(pace=0.1, stiffness=100, damping=0.03, spread=0.07)
SCOUTING = 2  # steps from each start before the best is picked; more pick better, and cost trials
HEAD_START = 0.15  # for the first shape; the others lie on plateaus, and then improve less
LENIENT = 3  # the highest penalty in the search for speed; higher ones stall on curved constraints
BINDS = -0.1  # a constraint with less room than this is taken to bind
ROOM = 0.3  # in a start's margins, for `share` to use; spent on pace alone, they trap the search
MARGINS = np.isin(Violations._fields, ("delay", "low_gain", "high_gain"))
FIRST_RATE = 2  # over our time; a small-gain design at a lower rate is too slow to be worth a try
PROMISING = 1.5  # times our time; from a slower small-gain design, a search does not catch up
# Wider ranges cost the Riccati equations their digits, and longer strides the steps their aim.
LOWEST = Parameters(pace=1e-9, stiffness=1e-4, damping=1e-4, spread=1e-6, push=0.3)
HIGHEST = Parameters(3, 1e6, 1e3, spread=2, push=4, share=12, relief=12, balance=1e4, lead=3)
STRIDES = Parameters(0.7, 2, 2, 0.5, push=0.2, share=0.4, relief=0.4, balance=1.5, lead=0.3)
VALLEY = np.log(Parameters(pace=0.6, stiffness=1, damping=1, spread=1, push=1.65))
ON_PLANT = np.isin(Parameters._fields, ("stiffness", "damping"))
SOFTER = 0.01  # on those weights, so that a walk's last two steps come near their lowest
SHARP_TURN = 0.3  # radians that the delay turns a mode by, from which `lead` repays its trials
MOST_SPARE = 10  # an agent with more of its limit to spare would hurry past its margins
TIME_CONSTANTS = 4  # in a settling time
PATIENCE = 6  # times the last good start-up; a longer one tells little, and is slow to simulate
# What a unit of each violation costs, against a factor of e in time. The user's goals come first.
PENALTIES = Violations(
    radius=100,
    limit=100,
    delay=30,
    low_gain=20,
    high_gain=20,
    overshoot=10,
    amplification=4,
    loss=100,
)
_LENIENT = np.minimum(PENALTIES, LENIENT)
LATE, EARLY = 30, 3  # the same for missing the settling time, either way
ERROR_WEIGHT = 0.3  # of the start-up's rms error against the effort; from 0.75 up, gains run away
# A gentle gain keeps this much of each margin in hand, for observers, if that takes little effort.
RESERVE, RESERVE_PRICE = 0.4, 0.6
EXTRA_EFFORT = 1.5  # over the gentlest gain, for a moving leader; at 2.2 it follows no more closely


class Trial(NamedTuple):
    """A point of the search."""

    x: Array
    gains: list[Stack]
    evaluation: Evaluation

    @property
    def time(self) -> float:
        """The samples until it settles, in the form that is continuous in the gains."""
        return self.evaluation.start.soft_samples

    def faster(self, change: float) -> Array:
        """Return its point, with the log of the pace changed."""
        return np.r_[self.x[0] + change, self.x[1:]]


class Search:
    """One design's search. It remembers its trials, and which constraints have been eased."""

    def __init__(
        self,
        families: Sequence[Family],
        constraints: Constraints,
        workers: Workers,
        advance: Advance,
    ) -> None:
        self.families, self.constraints, self.advance = families, constraints, advance
        self.workers, self.parts = workers, Parts(Part(families, constraints), workers)
        self.allowance = np.zeros(len(PENALTIES))  # by how much each violation may pass zero
        self.trials: dict[bytes, Trial | None] = {}
        self.give_up, self.ran_out = np.inf, False  # whether the last trial took longer than that
        problem = constraints.layout.problem
        self.slack = Slack(np.zeros(len(problem)), np.zeros(len(problem)), np.zeros(problem.p))
        turn = constraints.delay * max(np.angle(family.modes).max() for family in families)
        self.looks_ahead = turn > SHARP_TURN

    def trial(self, x: Array) -> Trial | None:
        """Design and evaluate the gains at x. Return None unless their start-up settles."""
        return self._trials_at([x])[0]

    def _trials_at(self, points: Sequence[Array]) -> list[Trial | None]:
        new = [x for x in points if x.tobytes() not in self.trials]
        for x, found in zip(new, self.parts.at(new, self.slack, self.give_up), strict=True):
            samples = found[1].start.samples if found else np.inf
            self.ran_out = bool(np.isnan(samples))
            self.trials[x.tobytes()] = Trial(x, *found) if found and np.isfinite(samples) else None
            self.advance(1)
        return [self.trials[x.tobytes()] for x in points]

    def excess(self, trial: Trial) -> Array:
        """Return the violations, less what has been allowed."""
        return np.maximum(np.array(trial.evaluation.violations) - self.allowance, AMPLE)

    def passes(self, trial: Trial) -> bool:
        """Tell whether a trial meets everything but a settling time."""
        return bool((self.excess(trial) <= 0).all())

    def start(self, pace: float) -> Trial | None:
        """Return a first loop that is stable, and that passes if slowing down can make it."""
        trial = next(filter(None, (self._walk(shape, pace) for shape in SHAPES)), None)
        if trial is not None:
            self._find_slack(trial)
        return trial

    def quickest(self, trial: Trial, enough: float = 0) -> Trial:
        """Shorten the start-up as far as the constraints allow, or to `enough` samples."""

        def done(found: Trial) -> bool:
            return self.passes(found) and found.time <= enough

        if done(first := self._hasten(trial, done)):
            return first
        if not self.constraints.layout.dense:
            # In a large network, other starts are worth their time only if this one ends badly.
            first = self.refined(first, done)
            natural = first.evaluation.start.is_step or first.evaluation.violations.limit > BINDS
            if done(first) or (natural and not enough and self.passes(first)):
                return first

        # The settling time jumps whenever a swing leaves the band, so it has many local minima.
        starts, self.give_up = [first], PATIENCE * max(first.time, 20)
        has_levels = any(family.has_levels for family in self.families)
        for shape in (*SHAPES[1:], *[NARROW] * has_levels):
            if other := self._walk(shape, shape.pace):
                starts.append(self._hasten(other, done))
        starts[1:] = sorted(starts[1:], key=self._merit)
        # Trials of a network are dear, and behind a step its shapes differ less than one agent's.
        alone = len(self.constraints.layout.problem) == 1
        starts = starts if alone or has_levels else starts[:2]
        scouts = [self._descend(self._slowness, _LENIENT, t, done, steps=SCOUTING) for t in starts]
        merits = [self._merit(scout) - HEAD_START * (scout is scouts[0]) for scout in scouts]
        for k in np.argsort(merits)[: 1 + has_levels + 2 * alone]:
            best = self.refined(scouts[k], done)
            if done(best) or (self.passes(best) and not has_levels and self._is_held(best)):
                break

        # The small-gain design has shapes that LQR lacks. It would ignore a user's Q and R.
        if done(best) or any(f.Q is not None or f.R is not None for f in self.families):
            return best
        self.give_up = PATIENCE * max(best.time, 20)
        if rival := self.trial(np.log([min(FIRST_RATE / max(best.time, 1), 0.5)])):
            rival = self._hasten(rival, done)
            if self._merit(rival) < self._merit(best) + np.log(PROMISING):
                self.refined(rival, done)
        return self._best(self._slowness, np.array(PENALTIES))

    def refined(self, trial: Trial, done: Callable[[Trial], bool]) -> Trial:
        """Search near a trial for a quicker one, and return the best so far."""
        trial = self._descend(self._slowness, _LENIENT, trial, done, radius=0.7)
        if not self.passes(trial):  # the full penalties bring it back inside
            trial = self._descend(self._slowness, np.array(PENALTIES), trial, done, radius=0.5)
        return trial if done(trial) else self._best(self._slowness, np.array(PENALTIES))

    def _is_held(self, trial: Trial) -> bool:
        """Tell whether a constraint stops the search here. If none does, a ripple has."""
        return bool(self.excess(trial).max() > BINDS)

    def _hasten(self, trial: Trial, done: Callable[[Trial], bool]) -> Trial:
        """Raise the pace while that pays: a start errs on the slow side."""
        while not done(trial) and trial.x[0] + STRIDES.pace < np.log(HIGHEST.pace):
            faster = self.trial(trial.faster(STRIDES.pace))
            if faster is None or self._merit(faster) >= self._merit(trial):
                break
            shares = len(trial.x) > 1 and self.slack.spare.any() and not done(faster)
            if shares and self.excess(faster)[MARGINS].max() > -ROOM:
                break
            trial = faster
        return trial

    def gentlest(self, trial: Trial, samples: float, goal: float) -> Trial:
        """Lower the gains as far as a start-up of so many samples allows, within a `goal`."""
        hops = self.constraints.layout.problem.topology.hops()
        sizes = [family.sizes(min(TIME_CONSTANTS * hops / samples, 1)) for family in self.families]
        earliest, penalties = EARLIEST * max(1.1 * samples, 1.04 * goal), [*PENALTIES, LATE, EARLY]

        def effort(found: Trial) -> float:
            """Return the log of the gain on the plants' states, which passes noise on."""
            gains = [
                np.linalg.norm(K[..., : x.shape[-1]] * x[:, None] / u[..., None], axis=(1, 2))
                for K, (x, u) in zip(found.gains, sizes, strict=True)
            ]
            return float(np.log1p(np.concatenate(gains)).mean())

        def values(found: Trial, effort_weight: float, error_weight: float) -> Array:
            start, own = found.evaluation.start, found.evaluation.violations
            error = np.log(start.squared_errors @ start.largest_errors**2) / 2
            used = np.clip(1 + np.array([own.delay, own.low_gain, own.high_gain]) / RESERVE, 0, 1)
            cost = (
                effort_weight * effort(found) + error_weight * error + RESERVE_PRICE * used @ used
            )
            timing = np.log([found.time / samples, earliest / max(start.samples, 1)])
            return np.r_[cost, self.excess(found), timing]

        def gentle(found: Trial) -> Array:
            return values(found, 1, ERROR_WEIGHT)

        # Times scale with the pace, so one change of it covers most of the way.
        self.give_up = PATIENCE * max(samples, trial.time, 20)
        slower = self.trial(trial.faster(np.log(min(1, 1.05 * trial.time / samples))))
        trial = min(trial, slower or trial, key=lambda t: merit(gentle(t), np.array(penalties)))
        trial = self._descend(gentle, np.array(penalties), trial)
        # Trading pace for push keeps the time, along a valley too narrow for the search to follow.
        traded, lenient = trial, np.minimum(penalties, LENIENT)
        while len(traded.x) > 1 and (traded.x + VALLEY <= np.log(HIGHEST)).all():
            further = self.trial(traded.x + VALLEY)
            if not further or merit(gentle(further), lenient) >= merit(gentle(traded), lenient):
                break
            traded = further
        if traded is not trial:
            self._descend(gentle, np.array(penalties), traded)
        trial = self._best(gentle, np.array(penalties))
        if trial.evaluation.start.is_step:
            return trial
        # The gentlest gain follows a moving leader sluggishly. A little more effort mends that.
        budget = effort(trial) + np.log(EXTRA_EFFORT)

        def close(found: Trial) -> Array:
            return np.r_[values(found, 0, 1), effort(found) - budget]

        self._descend(close, np.array([*penalties, EARLY]), trial)
        return self._best(close, np.array([*penalties, EARLY]))

    def _slowness(self, trial: Trial) -> Array:
        # A trace of the slowest pole keeps the search from neglecting a mode that is not excited.
        return np.r_[np.log(trial.time) - 0.02 * np.log(trial.evaluation.rate), self.excess(trial)]

    def _merit(self, trial: Trial | None) -> float:
        return np.inf if trial is None else merit(self._slowness(trial), _LENIENT)

    def _walk(self, shape: Parameters, pace: float) -> Trial | None:
        """Return the best loop on the way from this shape and pace to a loop that passes."""
        # A ramp's peak gain is about 1 + spread, and the graph bounds that peak.
        peak = min(self.constraints.peak, self.constraints.layout.problem.loop_peaks().min())
        spread, lead = shape.spread * min(1, 4 * (peak - 1)), np.exp(0.5 * self.looks_ahead)
        x = np.log(shape._replace(pace=pace, spread=spread, lead=lead))
        best, worse, self.ran_out = None, 0, False
        while (x >= np.log(LOWEST)).all() and worse < 3 and not self.ran_out:
            trial = self.trial(x)
            if self._merit(trial) < self._merit(best):
                best, worse = trial, 0
            elif best is not None:
                worse += 1
            if trial is not None and self.passes(trial):
                break
            x = np.minimum(x + _retreat(trial), np.log(HIGHEST))
            asked = self.constraints.goals.delay_margin is not None
            if asked and worse and trial and trial.evaluation.violations.delay > 0:
                # A lower pace has not helped, so it is the feedback on the plant that is too stiff.
                x[ON_PLANT] = np.maximum(x + np.log(SOFTER), np.log(LOWEST))[ON_PLANT]
        return best

    def _descend(
        self,
        values: Callable[[Trial], Array],
        penalties: Array,
        trial: Trial,
        done: Callable[[Trial], bool] = lambda _: False,
        **settings: Any,
    ) -> Trial:
        """Lower values[0] to a local minimum, with the other values at zero or below."""

        def function(points: Sequence[Array]) -> list[Array]:
            missing = np.full(len(penalties) + 1, np.nan)
            return [values(found) if found else missing for found in self._trials_at(points)]

        spare, light, early = self.slack
        strides = STRIDES._replace(  # a parameter that would do nothing is held still
            spread=STRIDES.spread * any(family.has_levels for family in self.families),
            share=STRIDES.share * spare.any(),
            relief=STRIDES.relief * (np.abs(light - spare).max() > 0.1),
            balance=STRIDES.balance * (early.min() < -0.03),
            lead=STRIDES.lead * self.looks_ahead,
        )
        lower, upper, scale = np.array([np.log(LOWEST), np.log(HIGHEST), strides])[
            :, : len(trial.x)
        ]
        region = TrustRegion(lower, upper, scale, penalties, **settings)
        self.give_up = PATIENCE * max(trial.time, 20)
        for x in () if done(trial) else region.descend(function, trial.x):
            trial = self.trial(x) or trial
            self.give_up = PATIENCE * max(trial.time, 20)
            if done(trial):
                break
        return trial

    def _best(self, values: Callable[[Trial], Array], penalties: Array) -> Trial:
        """Return the best of all trials. A constraint that is missed by a hair counts as missed."""

        def rank(trial: Trial) -> float:
            objective, *misses = values(trial)
            return objective + penalties @ (np.maximum(misses, 0) + np.greater(misses, 0))

        return min(filter(None, self.trials.values()), key=rank)

    def _find_slack(self, trial: Trial) -> None:
        """Note which agents have limit to spare, and which outputs settle early."""
        layout, start = self.constraints.layout, trial.evaluation.start
        # A strong agent that hurries can hand a weak one too sharp a signal. It may be better to
        # share the pace out as if like agents had like limits.
        tightest = self.constraints.limits.copy()
        for own in layout.places(layout.controls[group.agents[0]] for group in layout.groups):
            tightest[own] = tightest[own].min(axis=0)
        squares, early = start.squared_errors, self.slack.early
        if (commanded := start.commanded & (squares > 0)).any():
            early = np.log(np.where(commanded, squares / squares[commanded].max(), 1))
        light = _spare(start.peak_inputs / tightest, layout)
        self.slack = Slack(_spare(trial.evaluation.usage, layout), light, early)


def _spare(usage: Array, layout: Layout) -> Array:
    """Return the log of how much less each agent uses than the busiest, unless they are alike."""
    most = np.maximum.reduceat(usage, np.cumsum(layout.controls) - layout.controls)
    spare = -np.log(np.maximum(most / most.max(), 1 / MOST_SPARE)) if most.any() else most
    return spare * (spare.max() > 0.1)


def _retreat(trial: Trial | None) -> Array:
    """Return a step towards a safer loop. A peak that the shape causes stays at any pace."""
    pace, peaked = STRIDES.pace, True
    if trial is not None:
        misses = trial.evaluation.violations
        peaked = max(misses.amplification, misses.low_gain, misses.overshoot, misses.loss) > 0
        hasty = max(misses.limit, misses.high_gain, misses.delay, misses.loss) > 0
        # Whole strides make searches under different limits pass through the same points.
        strides = max(1, round(misses.limit / 3 / STRIDES.pace))
        pace = strides * STRIDES.pace if hasty or not peaked else 0.3
    return np.array(Parameters(-pace, 0.7 * peaked, 0, -0.4 * peaked, 0, 0, 0, 0, 0))
