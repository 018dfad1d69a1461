"""Judges each claim of a regulator and of its `regulation_info`, by plain loops and eigenvalues.

A claim is tried on the plants, graphs and links that it names. One of a kind that has no judge
here is false.
"""

import functools
import itertools
import re
from types import SimpleNamespace

import numpy as np
import scipy.linalg

import control_rcorp as rc

import by_hand
import independent
import problems

LONGEST, LONGEST_BY_HAND = 100_000, 12_000  # samples of a plain loop, and of running controllers
LONGEST_DELAY = 60  # samples; each adds a state for every control
PEAKS = 2e-4  # the manual gives peaks to 0.01% and margins to 0.02%
SHARES = (1, 0.75, 0.5, 0.25)  # of the declared loss, as the claim lists them
OBSERVERS = ("observer_gains", "innovation_gains", "measured")


class TooLongError(Exception):
    """A claim covers more samples than a plain loop can afford."""


def verdicts(regulator, corners=None, claims=None):
    """Return the claims that are false, and those that are too long to judge, as text."""
    judge, false, skipped = Judge(regulator, corners), [], []
    if claims is None:
        claims = [*regulator.claims, *judge.info.claims]
        said = [c for c in regulator.claims if c.quantity == "settling_time"]
        # To name no goal as given up is to say that it is kept.
        claims += [c._replace(quantity="goals", value=regulator.goals) for c in said]
        claims += [rc.Claim(name, judge.info, "computed", name) for name in ("peaks", "noise")]
    for claim in claims:
        check = getattr(judge, f"of_{claim.quantity}", None)
        try:
            known = claim.plants in ("nominal", "corners", "hull")
            if not (check and known and claim.links in ("declared", "lossless") and check(claim)):
                false.append(f"{claim.quantity}: {claim}")
        except TooLongError:
            skipped.append(claim.quantity)
    return false, skipped


def overshoot(errors, is_step=True):
    """Return how far an error swings past zero: from its first value, or else from its largest."""
    places = abs(errors).argmax(axis=2, keepdims=True) * (not is_step)
    first = np.take_along_axis(errors, places, axis=2)
    beyond = (-np.sign(first) * errors).max(axis=(0, 2)) / (abs(first).max(axis=(0, 2)) + 1e-300)
    return max(beyond.max(), 0)


def disk_margin(regulator):
    """Return the least disk margin in degrees, from a sweep of each control's sensitivity."""
    loop, angles = independent.broken_at_the_inputs(regulator), np.geomspace(1e-5, np.pi, 3000)
    pencils = np.exp(1j * angles)[:, None, None] * np.eye(len(loop.A)) - loop.A - loop.B @ loop.K
    T = np.einsum("in,kni->ki", loop.K, np.linalg.solve(pencils, loop.B[None] + 0j))
    return np.degrees(2 * np.arctan(0.5 / abs(T + 0.5).max()))


class Judge:
    """`corners` lists each agent's corner models, as `design_robust` took them."""

    def __init__(self, regulator, corners):
        network, self.corners = regulator.network, corners
        self.regulator, self.info = regulator, rc.regulation_info(regulator)
        self.dt, self.step_info = float(network.dt), functools.cache(self._step_info)
        parts = {name: getattr(regulator, name) for name in (*OBSERVERS, "limits")}
        self.on = [regulator] + [
            rc.Regulator(network.replace(graph=graph), regulator.gains, **parts)
            for graph in regulator.also_on
        ]
        self.losses = independent.link_setting(network, "loss")
        horizons = [c.value for c in self.info.claims if c.quantity == "horizon"]
        self.horizon = round(horizons[0] / self.dt) if horizons else np.inf

    def scenarios(self, claim):
        """Return the plants that a claim covers. None stands for the nominal ones."""
        if claim.plants == "nominal":
            return [None]
        if claim.plants == "corners":
            return [None, *zip(*self.corners, strict=True)]
        rng = np.random.default_rng(0)
        inside = [[problems.inside_hull(own, rng) for own in self.corners] for _ in range(10)]
        return [None, *itertools.product(*self.corners), *inside]

    def _step_info(self, graph, corner=None):
        """Step until the slowest pole has died away and the slowest beat has come round."""
        regulator = self.on[graph]
        agents = None if corner is None else [own[corner] for own in self.corners]
        if (radius := independent.radius_with(regulator, agents=agents)) >= 1:
            return SimpleNamespace(samples=np.inf, stable=False, grows=False, clipped=False)
        modes = np.linalg.eigvals(regulator.network.exosystem.A0)
        gaps = abs(np.angle(modes[:, None] / modes))
        beat = 2 * np.pi / gaps[gaps > 1e-6].min(initial=np.inf)
        needed = int(100 + 20 / (1 - radius) + 3 * beat)
        errors, u = independent.signals(regulator, min(needed, LONGEST), agents)
        samples, demand = by_hand.settling(errors), u
        if 2 * samples > LONGEST:
            raise TooLongError
        half = abs(u[:, u.shape[1] // 2 :]).max(axis=1)
        quarter = abs(u[:, u.shape[1] // 4 : u.shape[1] // 2]).max(axis=1)
        grows = bool(((half > 1.5 * quarter) & (half > 1e-6 * abs(u).max())).any())
        demand, clipped = u[:, : samples + 1] if grows else u, False
        if regulator.limits:
            lower, upper = (np.concatenate(X)[:, None] for X in regulator.limits)
            clipped = bool(((demand < lower) | (demand > upper)).any())
        if clipped:
            needed = self._followed(samples, beat)
            errors, u = by_hand.Rig(regulator, agents).switch_on().run(needed)
            samples, u = by_hand.settling(errors), np.vstack(u)
        return SimpleNamespace(
            samples=samples,
            stable=True,
            overshoot=overshoot(errors) if self.is_step else None,
            swing=overshoot(errors, self.is_step),
            spread=np.ptp(errors, axis=0).max(),
            peaks=abs(u[:, : int(min(samples, LONGEST)) + 1] if grows else u).max(axis=1),
            demand=np.array([demand.max(axis=1), -demand.min(axis=1)]),
            grows=grows,
            clipped=clipped,
            whole=needed <= LONGEST and not clipped,
        )

    def _followed(self, linear, beat):
        """Return the samples for which running controllers are stepped within their limits."""
        said = [c for c in (*self.regulator.claims, *self.info.claims) if "settl" in c.quantity]
        times = [c.value / self.dt for c in said if np.isfinite(c.value)]
        times += [
            int(found[1].replace(",", "")) / 3
            for c in said
            if (found := re.search(r"not settled after ([\d,]+)", str(c)))
        ]
        if (needed := 2 * max(linear, *times, 50) + beat) > LONGEST_BY_HAND:
            raise TooLongError
        return int(min(needed, self.horizon))

    @property
    def is_step(self):
        A0 = self.regulator.network.exosystem.A0
        return np.array_equal(A0, np.eye(len(A0)))

    @property
    def has_step(self):
        """Tell whether a reference starts away from zero, and has a constant part."""
        network = self.regulator.network
        A0, v0, F = network.exosystem.A0, network.exosystem.v0, np.vstack(network.F)
        T, Z, k = scipy.linalg.schur(A0, sort=lambda x, y: np.hypot(x - 1, y) < 1e-6)
        own, rest = np.split(Z.T @ v0, [k])
        if own.size and rest.size:
            own = own + scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:]) @ rest
        jumps = np.minimum(abs(F @ Z[:, :k] @ own), abs(F @ v0))
        return self.is_step or jumps.max() > 1e-9 * abs(F).max() * abs(v0).max()

    def start_ups(self, graph, plants):
        corners = range(len(self.corners[0])) if plants != "nominal" else ()
        return [self.step_info(graph, corner) for corner in (None, *corners)]

    def of_radius(self, claim):
        if claim.basis == "unknown":
            return claim.value is None
        radius = max(
            independent.radius_with(self.on[k], agents=agents)
            for k in claim.graphs
            for agents in self.scenarios(claim)
        )
        if claim.basis == "proved":
            return radius <= claim.value + 1e-3 * (1 - claim.value) < 1
        return abs(radius - claim.value) < 1e-4 and ("unstable" in str(claim).lower()) == (
            radius >= 1
        )

    def of_amplification(self, claim):
        return claim.value is None or all(
            independent.reference_gain(self.on[k], agents) <= claim.value * (1 + 1e-6)
            for k in claim.graphs
            for agents in self.scenarios(claim)
        )

    def of_regulation(self, claim):
        slow = independent.radius_with(self.regulator) > 1 - 1e-5
        return claim.value is False and (slow or independent.steady_error(self.regulator) > 1e-7)

    def of_mean_square_stability(self, claim):
        if claim.basis == "unknown":
            return claim.value is None
        shares = SHARES if claim.value else SHARES[:1] if "less" not in str(claim) else (*SHARES, 0)
        radius = max(
            independent.mean_square_radius(self.on[k], share * self.losses)
            for k in claim.graphs
            for share in shares
        )
        return claim.value == (radius < 1)

    def of_loss_margin(self, claim):
        return all(
            independent.mean_square_radius(self.on[k], share * claim.value) < 1
            for k in claim.graphs
            for share in (1, 0.5)
        )

    def of_limits(self, claim):
        lower, upper = (np.concatenate(X)[:, None] for X in claim.value)
        u = np.vstack(by_hand.Rig(self.regulator).switch_on().run(40)[1])
        return bool(((lower <= u) & (u <= upper)).all())

    def of_delay_margin(self, claim):
        return claim.value is None or independent.radius_with(self.regulator, delay=1) >= 1 - 1e-9

    def of_margins(self, claim):
        delay, (low, high) = min(round(claim.value[0] / self.dt), LONGEST_DELAY), claim.value[1]
        cases = [(gain, 0) for gain in np.geomspace(low, high, 12)]
        cases += [(1, k) for k in {*range(min(delay, 4)), delay // 2, delay}]
        return claim.basis == "unknown" or all(
            independent.radius_with(self.on[k], *case) < 1 for k in claim.graphs for case in cases
        )

    def of_settling_time(self, claim):
        if claim.links == "declared" and self.losses.any() and claim.value < np.inf:
            return False  # it was measured without loss
        if claim.basis == "unknown" and "not settled" not in str(claim):
            return bool(np.isnan(claim.value))
        runs = [run for k in claim.graphs for run in self.start_ups(k, claim.plants)]
        samples = max(run.samples for run in runs)
        if found := re.search(r"not settled after ([\d,]+)", str(claim)):
            outgrown = self.regulator.limits and any(run.grows for run in runs)
            return outgrown or samples > int(found[1].replace(",", "")) / 2
        if found := re.search(r"controls reach (\S+) there", str(claim)):
            peak = runs[0].peaks.max() if runs[0].stable else np.inf
            if peak > float(found[1]) * 1.006:  # it is printed to three digits
                return False
        return samples == claim.value / self.dt or abs(samples - claim.value / self.dt) < 1.001

    def of_horizon(self, claim):
        plants = "corners" if self.corners else "nominal"
        runs = self.start_ups(0, plants)
        return any(run.clipped for run in runs) and runs[0].samples * self.dt <= claim.value

    def of_bounded_inputs(self, claim):
        return claim.value is False and self.step_info(0).grows

    def of_peaks(self, claim):
        """Judge the table's peak controls, and the overshoot."""
        if not np.isfinite(claim.value.settling_time):
            return True
        run, peaks = self.step_info(0), np.concatenate(claim.value.peak_inputs)
        if not run.stable:
            return False
        slack = 1e-9 * run.peaks.max()
        good = (run.peaks <= peaks * (1 + PEAKS) + slack).all()
        good &= not run.whole or (peaks <= 1.01 * run.peaks + slack).all()
        over = 0 if run.overshoot is None else claim.value.overshoot - run.overshoot
        return good and over > -PEAKS and (not run.whole or over < 1e-3)

    def of_noise(self, claim):
        """Judge the table's noise gains."""
        if any(independent.radius_with(X) >= 1 for X in self.on):
            return np.isinf(np.concatenate(claim.value.sensor_noise_gain)).all()
        info = claim.value
        for said, on_values in ((info.sensor_noise_gain, False), (info.value_noise_gain, True)):
            true = np.max([independent.control_noise(X, on_values=on_values) for X in self.on], 0)
            if not np.allclose(np.concatenate(said), true, rtol=2e-3, atol=1e-6 * true.max()):
                return False
        return True

    def of_load_gain(self, claim):
        if any(independent.radius_with(self.on[k]) >= 1 for k in claim.graphs):
            return np.isinf(claim.value)
        peaks = np.max([independent.load_errors(self.on[k])[0] for k in claim.graphs], axis=0)
        said = np.concatenate(self.info.load_gain)
        return claim.value == said.max() and np.allclose(said, peaks, 1e-3, 1e-9 * peaks.max())

    def of_observer_noise(self, claim):
        plain = rc.Regulator(self.regulator.network, self.regulator.gains)
        true = [independent.control_noise(X).max() for X in (plain, self.regulator)]
        warns = "Warning" in str(claim)
        return np.allclose(claim.value, true, rtol=2e-3) and warns == (true[1] > 2 * true[0] > 0)

    def excess(self, graph):
        """Return for each demand whether it is surely missed (1), surely kept (-1), or neither."""
        regulator = self.on[graph]
        (said,) = (c for c in self.regulator.claims if c.quantity == "settling_time")
        plants = said.plants if graph == 0 else "nominal"
        runs = self.start_ups(graph, plants)
        if not all(run.stable for run in runs):
            return None

        def side(ratio):
            return int(ratio > 1 + PEAKS) - int(ratio < 1 - 10 * PEAKS)

        def gains(end):
            def stands(factor):
                factors = np.linspace(1, factor, 12)
                return all(independent.radius_with(regulator, gain) < 1 for gain in factors)

            return 1 if not stands(end) else -stands(end**1.01)

        delay = int(np.ceil(self.limit_of(rc.goals.DelayMargin, self.dt) / self.dt - 1e-4))
        scenarios = self.scenarios(
            said._replace(plants=plants if self.asked(rc.goals.DelayMargin) else "nominal")
        )
        radius = max(
            independent.radius_with(regulator, delay=k, agents=agents)
            for k in range(delay + 1)
            for agents in scenarios
        )
        spare = len(scenarios) == 1 and independent.delay_margin(regulator) > 1.02 * delay
        time = self.limit_of(rc.goals.SettlingTime, np.inf)
        late = max(run.samples for run in runs) * self.dt / time
        swings = runs if self.asked(rc.goals.Overshoot) else runs[:1]
        found = {
            "settling": 1 if late > 1 + 1e-9 else -int(time < np.inf),
            "delay": 1 if radius >= 1 else -int(spare and radius < 1 - 1e-4),
            "low_gain": gains(0.7),
            "high_gain": gains(1.4),
        }
        found |= {key: side(ratio) for key, ratio in self.ratios(runs, swings).items()}
        if not ((self.has_step and not self.on_loads) or self.asked(rc.goals.Overshoot)):
            found["overshoot"] = -1  # there is no such default
        if phase := self.limit_of(rc.goals.Margins, 0):
            found["Margins"] = side(phase / disk_margin(regulator))
        for goal in self.asked(rc.goals.LoadError):
            peaks, sums = independent.load_errors(regulator, goal.load, goal.at)
            errors = peaks if goal.measure == "peak" else sums * self.dt
            found[goal.title] = max(found.get(goal.title, -1), side(errors.max() / goal.limit))
        for goal in self.asked(rc.goals.ControlNoise):
            noise = independent.control_noise(regulator, goal.sensor_noise)
            found[goal.title] = side(noise.max() / goal.limit)
        for goal in self.asked(rc.goals.StringGain):
            gain = rc.regulation_info(regulator).string_gain
            found[goal.title] = side(gain / max(goal.limit, 1.001))
        for goal in self.regulator.subject_to:
            if isinstance(goal, rc.goals.Custom) or type(goal).__name__ not in rc.goals.__all__:
                over = goal.evaluate(self.regulator) - goal.limit
                found[goal.title] = int(np.sign(-over if goal.more_is_better else over))
        return found

    @property
    def on_loads(self):
        """Tell whether loads are asked about, and the response to the leader is not."""
        kinds = {type(X).__name__ for X in (self.regulator.minimize, *self.asked(rc.goals.Goal))}
        responses = {"SettlingTime", "Overshoot", "InputLimit", "SyncError"}
        return "LoadError" in kinds and not kinds & responses

    def asked(self, kind):
        """Return the constraints of a kind, with the short form written out."""
        short = self.regulator.goals.in_full() if self.regulator.goals else []
        return [goal for goal in (*short, *self.regulator.subject_to) if isinstance(goal, kind)]

    def limit_of(self, kind, default):
        """Return the tightest limit that was asked for."""
        limits = [goal.limit for goal in self.asked(kind)]
        return (max if kind.more_is_better else min)(limits, default=default)

    def ratios(self, runs, swings):
        """Return the worst figures of some runs, each over its limit."""
        shares = [0]
        for goal in self.asked(rc.goals.InputLimit):
            plain = rc.Regulator(self.regulator.network, self.regulator.gains)
            lower, upper = map(np.concatenate, rc.add_limits(plain, goal.upper, goal.lower).limits)
            room = np.maximum([upper, -lower], 1e-9 * runs[0].demand.max() + 1e-300)
            shares += [(run.demand / room).max() for run in runs]
        most = max(self.limit_of(rc.goals.Overshoot, 0.2), 1e-4)
        return {
            "limit": max(shares),
            "overshoot": max(run.swing for run in swings) / most,
            "SyncError": max(run.spread for run in runs)
            / self.limit_of(rc.goals.SyncError, np.inf),
        }

    def of_goals(self, claim):
        """Each demand is kept, unless it is named as missed or its figure is unknown."""
        for k in range(len(self.on)):
            said = [c for c in self.regulator.claims if c.graphs == (k,)]
            named = {name for c in said if c.quantity in ("given_up", "lost") for name in c.value}
            if any(c.quantity == "settling_time" and np.isnan(c.value) for c in said):
                named |= {"settling", "overshoot"}
            excess = self.excess(k)
            if excess is None:
                if not named or "hold" in str(claim):
                    return False
            elif any(side > 0 and name not in named for name, side in excess.items()):
                return False
        return claim.value == self.regulator.goals

    def of_given_up(self, claim):
        excess = self.excess(*claim.graphs)
        return excess is None or all(excess[name] >= 0 for name in claim.value)

    of_lost = of_given_up

    def of_lossy_settling_time(self, claim):
        """Of up to 30 runs by hand, some must end on either side of a median."""
        if claim.basis == "unknown":
            return bool(np.isnan(claim.value))
        median, early, late = claim.value / self.dt, 0, 0
        if 15 * median > LONGEST_BY_HAND:
            raise TooLongError
        transit, regulator = self.lossy_transit(), self.regulator
        if self.step_info(0).grows:  # another claim says that the controls outgrow their limits
            regulator = rc.add_limits(regulator, np.inf)
        for _ in range(30):
            errors = by_hand.Rig(regulator).switch_on().run(int(2 * median) + 10, transit)[0]
            samples = by_hand.settling(errors)
            early, late = early + (samples <= 1.05 * median + 1), late + (samples >= 0.95 * median)
            if min(early, late) >= 3:
                return True
        return False

    def lossy_transit(self):
        rng = np.random.default_rng(1)
        return lambda _, receiver, __: [0] if rng.random() >= self.losses[receiver] else []

    def of_missed_under_loss(self, claim):
        """Ask that a run by hand comes within a tenth, since the claim is of the worst of many."""
        lossless, transit, runs = self.step_info(0), self.lossy_transit(), []
        if not 30 * lossless.samples <= LONGEST_BY_HAND:
            raise TooLongError
        parts = {name: getattr(self.regulator, name) for name in OBSERVERS}
        free = rc.Regulator(self.regulator.network, self.regulator.gains, **parts)
        samples = int(2 * lossless.samples) + 10
        for _ in range(min(100, 2 * LONGEST_BY_HAND // samples)):
            errors, u = by_hand.Rig(free).switch_on().run(samples, transit)
            demand = np.array([np.vstack(u).max(axis=1), -np.vstack(u).min(axis=1)])
            if self.regulator.limits and set(claim.value) != {"limit"}:
                errors, _ = by_hand.Rig(self.regulator).switch_on().run(samples, transit)
            swing, spread = overshoot(errors, self.is_step), np.ptp(errors, axis=0).max()
            runs.append(SimpleNamespace(demand=demand, swing=swing, spread=spread))
            if all(self.ratios(runs, runs)[name] > 0.9 for name in claim.value):
                return True
        return False

    def of_switching(self, claim):
        """Switch as harmfully as a greedy choice can."""
        if claim.basis == "unknown":
            return claim.value is None
        loops = [self.on[k].closed_loop().A for k in claim.graphs]
        return independent.growth_under_switching(loops, np.ones(len(loops[0])), 4000) < 0

    def of_hops(self, claim):
        M = independent.mixing(self.regulator.network.graph)[0]
        return np.isclose(np.linalg.inv(np.eye(len(M)) - M).sum(axis=1).max(), claim.value)

    def of_plants(self, claim):
        bounds = [c for c in self.regulator.claims if c.quantity in ("radius", "amplification")]
        return all(c.plants == claim.value for c in bounds)

    def observers(self):
        """Yield each agent's A, L and sensor matrix."""
        regulator = self.regulator
        parts = regulator.network.agents, regulator.observer_gains, regulator.measured
        for system, L, S in zip(*parts, strict=True):
            yield system.A, L, system.C if S is None else S

    def of_slow_observers(self, claim):
        """Their error's poles lie between the radius of the gains and the certified one."""
        plain = rc.Regulator(self.regulator.network, self.regulator.gains)
        radii = [abs(np.linalg.eigvals(A - L @ S)).max() for A, L, S in self.observers()]
        least = independent.radius_with(plain)
        return all(least - 1e-6 <= radii[i] <= self.regulator.radius_bound for i in claim.value)

    def of_idle_observers(self, claim):
        return sum(abs(S @ L).max() < 1e-5 for _, L, S in self.observers()) == claim.value
