"""A regulator in an engineer's figures: settling time, peak controls, margins and noise."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from control_rcorp.assessment import Assessment
from control_rcorp.claims.claim import Claim
from control_rcorp.claims.free_response import most_samples
from control_rcorp.claims.loss import LossTest
from control_rcorp.claims.margins import CAUTION, StabilityMargins
from control_rcorp.claims.noise import noise_gains
from control_rcorp.claims.performance import Performance
from control_rcorp.claims.phase import phase_margins
from control_rcorp.goals.report import horizon_claims
from control_rcorp.loop.closed_loop import loop_of
from control_rcorp.model.timebase import period_of
from control_rcorp.network.conditions import refuse, structure_failures
from control_rcorp.regulator import Regulator, assessment_of
from control_rcorp.support.display import Table, Tabulated, counted, some_rows
from control_rcorp.support.frozen import freeze
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array


class RegulationInfo(Tabulated):
    """The result of `regulation_info`. Times are in the unit of dt.

    Attributes
    ----------
    settling_time : float
        When the response has settled: every error then stays within 2% of the largest error that
        its output showed in any agent. It is infinite for an unstable loop, and NaN where the
        response is too long to simulate. Under `Following` an error is here y less the reference
        and less the gaps that it ends with, so the time is that of the whole platoon.
    overshoot : float
        How far an output passes a step, as a share of it: 0.2 is 20%. Behind a moving leader, how
        far an error swings past zero, as a share of its output's largest error.
    peak_inputs : tuple of ndarray
        For each agent, the largest size of each control over all time. Where a control must grow
        without bound, as on a ramp that a tank follows, it counts until the settling time.
    delay_margin : float
        The delay at every input up to which the network is stable, in whole samples.
    gain_margin : (float, float)
        The factors on every input between which the network is stable. The search stops at 0.001
        and 1,000.

    See Also
    --------
    regulation_info

    Notes
    -----
    The first three figures are for the network's own graph, and the summary gives the time and the
    peak on each of `also_on`. Every margin and every gain is the worst on any of those graphs.
    """

    settling_time: float
    overshoot: float
    peak_inputs: tuple[Array, ...]
    delay_margin: float
    gain_margin: tuple[float, float]
    _assessment: Assessment

    def __init__(self, assessment: Assessment) -> None:
        nominal = assessment.performances[0]
        low, high, delay = assessment.margins
        start = nominal.start
        period = nominal.period
        self._set(
            settling_time=start.samples * period,
            overshoot=start.overshoot,
            delay_margin=int(delay) * period,
            gain_margin=(low, high),
            _assessment=assessment,
        )
        self._set(peak_inputs=self._by_agent(start.peak_inputs))

    def _by_agent(self, values: Array | float) -> tuple[Array, ...]:
        """Return a value for each control, or one for all, as a new array for each agent."""
        interconnection = self._assessment.loop.interconnection
        values = np.full(interconnection.controls.sum(), values, float)
        return freeze(tuple(interconnection.controls_by_agent(values)))

    @cached_property
    @guarded
    def phase_margins(self) -> tuple[Array, ...]:
        """For each agent, the phase margin in degrees at each control, with all other loops closed.

        It is the least lag or lead that makes the nominal loop unstable. It is infinite where there
        is no gain crossover, and 0 in an unstable network. Where cycles join over 800
        states or 160 controls it is NaN.
        """
        if self._is_unstable:
            return self._by_agent(0)
        loops = self._assessment.loop.on_each_graph()
        return self._by_agent(np.min(list(map(phase_margins, loops)), axis=0))

    @property
    def _is_unstable(self) -> bool:
        return any(performance.stable is False for performance in self._assessment.performances)

    @cached_property
    def noise_gain(self) -> tuple[Array, ...]:
        """The rms of each agent's controls when every measurement has white noise of rms 1.

        The measurement is the state, or what an observer senses. The values that agents compare
        are taken as exact, even where the same sensor gives them.
        """
        return self._noise_gain("noise")

    @cached_property
    def value_noise_gain(self) -> tuple[Array, ...]:
        """The same for noise on the values that agents compare and send, and on nothing else."""
        return self._noise_gain("value_noise")

    @cached_property
    def sensor_noise_gain(self) -> tuple[Array, ...]:
        """`noise_gain`, except that an observer of the output shares its noise with the value."""
        return self._noise_gain("sensor_noise")

    @cached_property
    def load_gain(self) -> tuple[Array, ...]:
        """For each agent and control, its peak error after a unit step of load at that control.

        It is `goals.LoadError` for ``load=1``.
        """
        return self._by_agent(np.inf if self._is_unstable else self._assessment.load_peaks)

    @guarded
    def _noise_gain(self, port: str, levels: Array | None = None) -> tuple[Array, ...]:
        performances = self._assessment.performances
        if any(map(_diverges, performances)):
            return self._by_agent(np.inf)
        gains = [noise_gains(X.loop, X.start.samples, port, levels) for X in performances]
        return self._by_agent(np.max(gains, axis=0))

    @property
    def string_gain(self) -> float | None:
        """The largest growth of a disturbance from sender to follower, under `Following`.

        It is over all frequencies and links, at the declared delay. Up to 1 is string stable, and
        the summary allows 1.001. The leader is taken to move as its follower would. With a
        `period`, it is that for messages at their oldest. Under the other laws it is None.
        """
        return self._assessment.string_gain

    @cached_property
    @guarded
    def loss_margin(self) -> float | None:
        """The share that every link alike may lose, with the loop stable in mean square.

        It is exact to 0.002, and None where cycles join over 200 states. Under a law with an
        estimate of the leader it is 1, or None if a cohesion is too high for that to be proved.
        """
        loop = self._assessment.loop
        if self._is_unstable:
            return 0.0
        found = list(map(loop.problem.law.part(LossTest).margin, loop.on_each_graph()))
        return None if None in found else min(margin for margin in found if margin is not None)

    @property
    def claims(self) -> tuple[Claim, ...]:
        """What the summary says, as `Claim` objects."""
        return tuple(self._claims())

    def _claims(self) -> Iterator[Claim]:
        assessment = self._assessment
        nominal = assessment.performances[0]
        if nominal.stable is False or _diverges(nominal):
            wording = "The loop is unstable: it never settles, and has no margins."
            yield Claim("settling_time", np.inf, "computed", wording)
            return
        yield from self._of_response(nominal)
        yield from map(self._of_other_graph, assessment.graphs[1:])
        if self._is_unstable:
            return
        yield self._of_margins()
        yield from assessment.of_law()
        yield from assessment.of_sensors(self._noise_gain)
        yield from assessment.of_loss_margin(lambda: self.loss_margin)

    def _of_response(self, nominal: Performance) -> Iterator[Claim]:
        start = nominal.start
        problem = nominal.problem
        limits = self._assessment.limits
        if known := np.isfinite(start.samples):
            overshoot = f", and overshoots by {start.overshoot:.1%}" if start.is_step else ""
            wording = (
                f"The response settles in {problem.duration(start.samples)}{{scope}}{overshoot}."
            )
        elif start.clipped_for:
            wording = (
                f"Within its limits the response has not settled after {start.clipped_for:,} "
                "samples: the reference may need more than they give, or an unstable plant was "
                "lost."
            )
        else:
            longest = most_samples(nominal.interconnection)
            wording = f"The response is too long to simulate: the limit is {longest:,} samples."
        basis = "simulated" if known else "unknown"
        yield Claim(
            "settling_time", self.settling_time, basis, wording, links=problem.lossless_scope
        )
        yield from horizon_claims(start, problem)
        if start.inputs_grow:
            wording = "Some controls keep growing after that."
            if limits:
                wording += " The error returns for good once one meets its limit."
            yield Claim("bounded_inputs", False, "computed", wording)
        if start.clipped_for and known:
            wording = "That response keeps to the limits. The margins are those without them."
            yield Claim("limits", limits, "simulated", wording)

    def _of_other_graph(self, k: int) -> Claim:
        problem = self._assessment.problem
        pairs = zip(self._assessment.performances, problem.graph_numbers, strict=True)
        starts = [performance.start for performance, number in pairs if number == k]
        samples = np.max([start.samples for start in starts])
        basis = "simulated"
        if np.isinf(samples):
            wording = "It never settles{scope}."
        elif np.isnan(samples):
            wording = "It was not seen to settle{scope}."
            basis = "unknown"
        else:
            wording = f"It settles in {problem.duration(samples)}{{scope}}, and its controls reach"
            wording += f" {np.max([start.peak_inputs for start in starts]):.3g} there."
        time = samples * period_of(problem.dt)
        return Claim(
            "settling_time", time, basis, wording, graphs=(k,), links=problem.lossless_scope
        )

    def _of_margins(self) -> Claim:
        assessment = self._assessment
        basis = "unknown"
        if all(performance.stable for performance in assessment.performances):
            text = _margins_text(assessment.margins, assessment.problem.duration)
            wording = f"{text}{{scope}}."
            basis = "computed"
        elif assessment.loop.interconnection.is_agentwise:
            wording = (
                "No margin is sure: on a cycle this large, each agent's H-infinity norm must be "
                "lower."
            )
        else:
            wording = "No margin is known: too many plants act on each other to judge together."
        margins = self.delay_margin, self.gain_margin
        return Claim(
            "margins", margins, basis, wording, "nominal", assessment.graphs, assessment.lossless
        )

    def _table(self) -> Table:
        problem = self._assessment.problem
        names = problem.lookup.names

        def row(i: int) -> list[object]:
            columns = (
                self.peak_inputs,
                self.phase_margins,
                self.load_gain,
                self.sensor_noise_gain,
                self.value_noise_gain,
            )
            sizes = (column[i] for column in columns)
            return [i, names[i], *(" ".join(f"{x:.3g}" for x in X) for X in sizes)]

        header = [
            "agent",
            "name",
            "peak control without loss" if problem.reception.losses.any() else "peak control",
            "phase margin (deg)",
            "load gain",
            "sensor noise gain",
            "value noise gain",
        ]
        title = f"Regulation: {counted(len(names), 'agent')}"
        return Table(title, header, some_rows(len(names), row), list(map(str, self.claims)))


def _diverges(performance: Performance) -> bool:
    """Tell whether the linear response grows without bound."""
    return bool(np.isinf(performance.start.samples) and not performance.start.clipped_for)


def _margins_text(margins: StabilityMargins, duration: Callable[[float], str]) -> str:
    """Write the margins. One that lies past the end of the search is given as that."""
    low, high, delay = margins
    ends = StabilityMargins()
    near_end = 1 - 2 * CAUTION
    longest = "any" if delay > near_end * ends.delay else duration(int(delay))
    lowest = f"below {ends.low:g}" if near_end * low < ends.low else f"{low:.3g}"
    highest = f"above {ends.high:,.0f}" if high > near_end * ends.high else f"{high:.3g}"
    return f"Delay margin: {longest}. Gain margin: {lowest} to {highest}"


@guarded
def regulation_info(regulator: Regulator) -> RegulationInfo:
    """Report how soon a regulator settles, how hard it drives the plants, and its margins.

    The response from rest is what ``regulation_response(regulator, T)`` shows if no message is
    lost: everything at rest, the leader from its `v0`, and the controls within any limits. The
    margins are exact unless cycles join over 400 states or 48 controls. They are then lower bounds,
    found agent by agent. Plants that act on each other get exact ones up to 800 states and 160
    controls, and none past that.

    Parameters
    ----------
    regulator : Regulator
        Any gains, with or without observers.

    Returns
    -------
    RegulationInfo

    Raises
    ------
    ConditionError
        If the graph or an internal model rules tracking out.

    See Also
    --------
    design, regulation_response, robustness_margin

    Examples
    --------
    >>> network = rc.Network([rc.agent(0, 1, 1)], rc.Graph.chain(1), rc.Exosystem.constant(2))
    >>> info = rc.regulation_info(rc.Regulator(network, [[0, 0.16]]))
    >>> info.settling_time, info.delay_margin, info.peak_inputs[0].round(6)
    (19.0, 8.0, array([2.]))
    """
    refuse(structure_failures(loop_of(regulator).problem))
    return RegulationInfo(assessment_of(regulator))
