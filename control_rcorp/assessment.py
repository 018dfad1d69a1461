"""All that is claimed of a regulator, measured on the regulator itself when it is first asked for.

No claim is ever copied from one regulator to another, or read from a file.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce

import numpy as np

from control_rcorp.claims import loss
from control_rcorp.claims.claim import Claim, literal
from control_rcorp.claims.loss import Stability
from control_rcorp.claims.margins import StabilityMargins, is_stable_with_delay
from control_rcorp.claims.noise import noise_gains
from control_rcorp.claims.performance import Clipping, Performance
from control_rcorp.claims.scenarios import Measurements
from control_rcorp.claims.tracking import MOST_SUMMARY_STATES, slowness_notes
from control_rcorp.errors import ConditionError, SizeError, SolverError
from control_rcorp.goals.report import GoalReport
from control_rcorp.goals.specification import Specification
from control_rcorp.loop.closed_loop import STABLE_RADIUS, ClosedLoop
from control_rcorp.model.timebase import period_of
from control_rcorp.network.conditions import structure_failures
from control_rcorp.proofs.bounded_real import ObserverProof
from control_rcorp.proofs.certificate import Certificate, needs_observer_proofs, proves
from control_rcorp.proofs.robust import RobustProof
from control_rcorp.proofs.structured import StructuredProof
from control_rcorp.runtime.limiter import Limiter
from control_rcorp.support.display import Table, agent_list, counted, radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array

MANY_HOPS = 10  # from here on, even tuned gains take several times as long as one agent's
NOISIER = 2  # times the noise in the controls, from which the summary warns of the observers
IDLE = 1e-5  # an observer that takes in less than this share of an innovation runs as a bare model

Scope = tuple[str, tuple[int, ...], str]  # the plants, graphs and links of a claim


class Assessment:
    """The measurements of one regulator, and the claims that they support.

    Those on the links and the graph are of the default law. Another law has its own subclass.
    """

    amplified = "Amplification"  # the subject of that claim

    def __init__(
        self, measurements: Measurements, certificate: Certificate | None, goals: Specification
    ) -> None:
        self.measurements = measurements
        self.certificate = certificate
        self.goals = goals
        self.loop = measurements.loop
        clipping = measurements.setup.clipping
        self.problem = self.loop.problem
        self._clipping = clipping
        self.limits = clipping.limits if clipping else None
        self.graphs = tuple(range(self.problem.graph_numbers[-1] + 1))
        self.lossless = self.problem.lossless_scope

    @cached_property
    def radius(self) -> float:
        """The spectral radius."""
        return self.loop.radius()

    @property
    def is_stable(self) -> bool:
        """Whether the nominal loop is stable, from the certificate if there is one."""
        return self.certificate is not None or self.radius < STABLE_RADIUS

    @cached_property
    def _radii(self) -> list[float]:
        """The spectral radius on each topology."""
        return [self.radius, *(loop.radius() for loop in self.loop.on_each_graph()[1:])]

    @cached_property
    @guarded
    def stable_graphs(self) -> tuple[int, ...]:
        """The graphs on which the running controllers are known to be stable.

        `Certificate.verify` takes each graph with its own weights, which theirs may not be.
        """
        numbers = self.problem.graph_numbers
        loops = self.loop.on_each_graph()
        if self.certificate is not None:
            verified = [numbers.index(number) == k for k, number in enumerate(numbers)]
            pairs = zip(verified, loops, strict=True)
            stable = [known or proves(self.certificate, loop) for known, loop in pairs]
        elif "_radii" in vars(self):
            stable = [radius < STABLE_RADIUS for radius in self._radii]
        else:
            return ()
        failed = {number for number, holds in zip(numbers, stable, strict=True) if not holds}
        return () if 0 in failed else tuple(k for k in self.graphs if k not in failed)

    @property
    def limiter(self) -> Limiter | None:
        """The anti-windup of all agents, which is designed for the nominal plants."""
        return self._clipping.limiter if self._clipping else None

    @property
    def has_ranges_only(self) -> bool:
        """Whether controls within their ranges are those of the linear loop."""
        return self._clipping is None or self._clipping.has_ranges_only

    @cached_property
    def performances(self) -> list[Performance]:
        """What the nominal loop does on each topology, from rest."""
        measurements = self.measurements
        setup = self.measurements.setup
        if setup.initial_state is not None:
            measurements = Measurements(self.loop, setup._replace(initial_state=None))
        return [measurements[scenario] for scenario in measurements.of_graphs]

    @property
    def margins(self) -> StabilityMargins:
        """The margins that hold on every graph."""
        return reduce(
            StabilityMargins.within, (performance.margins for performance in self.performances)
        )

    @property
    def string_gain(self) -> float | None:
        """How much a disturbance grows from agent to agent, under a law that has such a figure."""
        return None

    def of_law(self) -> list[Claim]:
        """Return the claims of figures that only the law has."""
        return []

    def of_sensors(self, noise_gain: Callable[[str, Array], Sequence[Array]]) -> list[Claim]:
        """Return the claims on the law's further sensors, given the rms under noise at a port."""
        return []

    def of_loss_margin(self, measure: Callable[[], float | None]) -> list[Claim]:
        """Say how much loss the loop is stable under, if it has any."""
        if not self.problem.losses.any() or (margin := measure()) is None:
            return []
        wording = (
            f"It stays stable with {margin:.1%} lost on every link alike{{scope}}, but each loss "
            "slows it."
        )
        return [Claim("loss_margin", margin, "computed", wording, graphs=self.graphs)]

    @cached_property
    def load_peaks(self) -> Array:
        """For each control, its agent's largest error after a unit load there, on any graph."""
        if any(performance.stable is False for performance in self.performances[1:]):
            return np.full(self.loop.interconnection.controls.sum(), np.inf)
        return np.asarray(np.max([X.load_response().peaks for X in self.performances], axis=0))

    def _of_load(self) -> Iterator[Claim]:
        """Give the peak error after a unit load, so that poor disturbance rejection is noticed."""
        interconnection = self.loop.interconnection
        if not self.is_stable or structure_failures(self.problem):
            return
        peaks = self.load_peaks
        wording = f"A unit step of load gives a peak error of {peaks.max():.3g}{{scope}}"
        if len(peaks) > 1:
            wording += (
                f", if it is added to {literal(interconnection.control_name(int(peaks.argmax())))}"
            )
        if self.performances[0].widest_partition.has_large_cycle:
            wording += ". On a cycle this large, that is with each agent's neighbours held still"
        scope = ("nominal", self.graphs, self.lossless)
        yield Claim("load_gain", float(peaks.max()), "simulated", f"{wording}.", *scope)

    @cached_property
    def under_loss(self) -> Stability:
        """What is known of the loop in mean square."""
        found = loss.stability(self.loop)
        if found is not Stability.STABLE or self.certificate or not self.problem.losses.any():
            return found
        try:  # the components that lose nothing are judged by their poles
            stable = all(loop.radius() < STABLE_RADIUS for loop in self.loop.on_each_graph())
        except (SizeError, SolverError):
            return Stability.UNPROVED
        return found if stable else Stability.UNSTABLE

    @cached_property
    def _report(self) -> GoalReport | None:
        if not self.goals or structure_failures(self.problem):
            return None
        return GoalReport(self.goals, self.measurements)

    @cached_property
    @guarded
    def goal_table(self) -> Table | None:
        """Each goal's limit and value."""
        return None if self._report is None else self._report.table()

    @cached_property
    @guarded
    def _goals_under_loss(self) -> list[tuple[Claim, bool]]:
        if self._report is None or self.under_loss is Stability.UNSTABLE:
            return []
        return list(self._report.under_loss())

    def warnings(self) -> list[str]:
        """Return the claims that a script must not miss."""
        missed = [claim for claim, is_missed in self._goals_under_loss if is_missed]
        unproved = [claim for claim in self._of_loss() if claim.basis == "unknown"]
        return list(map(str, [*self._of_slowness, *unproved, *missed]))

    def sign_hint(self) -> str:
        """Say so if the gains would be stable with the other sign."""
        other = ClosedLoop(self.loop.interconnection, [-K for K in self.loop.stacked_gains])
        try:
            helps = other.radius() < STABLE_RADIUS
        except (SizeError, SolverError):
            helps = False
        if not helps:
            return ""
        return (
            "The other sign is stable: gains for u = +K[x; z], like the paper's, need sign=+1, "
            "and those of ct.dlqr and ct.place need sign=-1."
        )

    @guarded
    def claims(self) -> tuple[Claim, ...]:
        """Return every claim, in the order of the summary."""
        certificate = self.certificate
        stability = list(self._computed() if certificate is None else self._proved(certificate))
        return (
            *stability,
            *self.of_law(),
            *self._of_loss(),
            *self._of_limits(),
            *self._of_slowness,
            *self._of_design,
            *(self._of_load() if stability[0].basis != "unknown" else ()),
            *self._advice(),
        )

    def is_in_summary(self, claim: Claim) -> bool:
        """Tell whether an engineer acts on a claim."""
        if claim.quantity == "stability_on_any_links":
            reception = self.problem.reception
            return bool(reception.delays.any() or reception.losses.any() or self.graphs[1:])
        return claim.quantity not in ("amplification", "plants")

    def restated(self) -> list[str]:
        """Return the claims that a design's `notes` repeat."""
        proved = () if self.certificate is None else self._proved(self.certificate)
        robust = [claim for claim in proved if (claim.quantity, claim.plants) == ("radius", "hull")]
        claims = (*robust, *self.of_law(), *self._of_goals, *self._of_observers())
        return list(map(str, claims))

    def _proved(self, certificate: Certificate) -> Iterator[Claim]:
        dt = self.problem.dt
        radius = max(certificate.radius, self.problem.fixed_radius)
        robust = all(proof.kind == RobustProof.NAME for proof in certificate.proofs)
        scope = ("hull" if robust else "nominal", self.stable_graphs, self._proved_links)
        slowest = self.problem.time_text(-period_of(dt) / np.log(max(radius, 1e-300)))
        wording = (
            f"Stable: the spectral radius is at most {radius_text(radius, bound=True)}{{scope}}, "
            f"so no time constant is above {slowest}."
        )
        yield Claim("radius", radius, "proved", wording, *scope)
        yield from self._of_switching(certificate)
        yield from self._of_amplification(certificate.amplification, scope)
        if others := tuple(k for k in self.graphs if k not in self.stable_graphs):
            wording = (
                "Stability is not proved{scope} for running controllers, which keep the weights of "
                "the network's own graph. Design again to cover them."
            )
            yield Claim("radius", None, "unknown", wording, graphs=others)

    def _of_switching(self, certificate: Certificate) -> Iterator[Claim]:
        problem = self.problem
        if not problem.others or problem.predictor or self.stable_graphs != self.graphs:
            return
        if StructuredProof.cover_switching(certificate.proofs, problem):
            wording = "Errors go to zero{scope}, under any switching among the graphs."
            yield Claim("switching", True, "proved", wording, "nominal", self.graphs, self.lossless)
        else:
            wording = (
                "Each graph is covered while it lasts. Quick switching among them is not: for "
                "that, call design_global with also_on, on links with one delay."
            )
            yield Claim("switching", None, "unknown", wording)

    @property
    def _proved_links(self) -> str:
        """The `Claim.links` of what a certificate proves."""
        return self.lossless

    def _of_amplification(self, peak: float | None, scope: Scope) -> list[Claim]:
        if peak is None:
            return [
                Claim("amplification", None, "unknown", "No bound on the amplification was proved.")
            ]
        wording = f"{self.amplified} is at most {radius_text(peak, bound=True)}{{scope}}."
        return [Claim("amplification", peak, "proved", wording, *scope)]

    def _computed(self) -> Iterator[Claim]:
        order = sum(agent.order for agent in self.problem.agents)
        if order > MOST_SUMMARY_STATES and "radius" not in self.__dict__:
            wording = "Stability is not checked yet: ask for .spectral_radius."
            yield Claim("radius", None, "unknown", wording)
            return
        try:
            radii = zip(self.problem.graph_numbers, self._radii, strict=True)
            found = f"the spectral radius is {radius_text(self.radius)}{{scope}}."
        except (ConditionError, SizeError, SolverError) as error:
            yield Claim("radius", None, "unknown", f"Stability is unknown. {error}")
            return
        verdict = f"Stable: {found}"
        if not self.is_stable:
            verdict = f"The loop is unstable: {found} {self.sign_hint()}".rstrip()
        yield Claim("radius", self.radius, "computed", verdict, links=self.lossless)
        for k, radius in list(dict(sorted(radii)).items())[1:]:
            verdict = "Stable" if radius < STABLE_RADIUS else "Unstable"
            wording = f"{verdict}{{scope}}: the spectral radius is {radius_text(radius)}."
            yield Claim("radius", radius, "computed", wording, graphs=(k,), links=self.lossless)
        if self.is_stable and (failures := structure_failures(self.problem)):
            wording = (
                "It does not regulate robustly: a disturbance or a wrong model can leave a lasting "
                f"error. {failures[0].message}"
            )
            yield Claim("regulation", False, "proved", wording)

    def _of_loss(self) -> list[Claim]:
        if not (most := self.problem.losses.max()):
            return []
        even = self.problem.losses.min() == most
        share = f"{100 * most:.3g}%" if even else "the declared shares"
        verdict = {
            Stability.STABLE: "proved stable in mean square{scope}. So it is at 3/4, 1/2 and 1/4 "
            "of that loss on every link; a loss that is lower on only some links is not covered.",
            Stability.UNSTABLE: "unstable in mean square.",
            Stability.UNPROVED: "not proved stable in mean square: its cycles are too large for "
            "the exact test. Check it with regulation_response, or design for a longer "
            "settling_time.",
        }[self.under_loss]
        wording = f"With {share} of the messages lost, the nominal loop is {verdict}"
        known = self.under_loss is not Stability.UNPROVED
        stable = self.under_loss is Stability.STABLE if known else None
        basis = "proved" if known else "unknown"
        return [Claim("mean_square_stability", stable, basis, wording, graphs=self.graphs)]

    def _advice(self) -> list[Claim]:
        if self.certificate is None or (hops := self.problem.topology.hops()) <= MANY_HOPS:
            return []
        wording = (
            f"The graph slows it: the reference passes through {hops:.3g} agents on average to "
            "reach the farthest. If the agents have a radio, law=Relay() avoids that."
        )
        return [Claim("hops", hops, "computed", wording)]

    def _of_limits(self) -> list[Claim]:
        if not (limits := self.limits and self.limits.if_finite()):
            return []
        kept = "their limits and their rate limits" if limits.rate else "their limits"
        wording = (
            f"Controls are clipped to {kept}, with anti-windup. Only the linear loop is proved."
        )
        if self.problem.interaction:
            wording += " The anti-windup knows only each agent's own block."
        return [Claim("limits", limits, "proved", wording)]

    @cached_property
    @guarded
    def _of_slowness(self) -> list[Claim]:
        bounds = np.zeros(len(self.problem))
        for proof in self.certificate.proofs if self.certificate else ():
            for i in proof.agents:
                bounds[i] = max(bounds[i], proof.radius)
        return [
            Claim("regulation", False, "computed", t) for t in slowness_notes(self.loop, bounds)
        ]

    @cached_property
    def _of_design(self) -> list[Claim]:
        claims = [*self._of_goals, *self._of_observers()]
        if self.certificate is None or self.goals:
            return claims
        # Without goals, a design can be one that no digital controller could run.
        if is_stable := is_stable_with_delay(self.loop):
            return claims
        wording = (
            f"It {'may' if is_stable is None else 'would'} not be stable with one sample of delay "
            "at its inputs. For a real plant, give design a settling_time or an input_limit."
        )
        basis = "unknown" if is_stable is None else "computed"
        return [*claims, Claim("delay_margin", None if is_stable is None else 0.0, basis, wording)]

    @cached_property
    @guarded
    def _of_goals(self) -> list[Claim]:
        if self._report is None:
            return []
        plain = None
        if self._has_added_observers:
            loop = self.loop.without_observers()
            setup = self.measurements.setup
            setup = setup._replace(clipping=self.limits and Clipping(loop, self.limits))
            plain = GoalReport(self.goals, Measurements(loop, setup))
        return [*self._report.claims(plain), *(claim for claim, _ in self._goals_under_loss)]

    @property
    def _has_added_observers(self) -> bool:
        """Whether it has observers, which were not tuned together with its gains."""
        return any(
            group.observer and group.observer.direct is None
            for group in self.loop.interconnection.groups
        )

    @cached_property
    @guarded
    def _of_added_noise(self) -> list[Claim]:
        """Compare the noise in the controls with that under state feedback."""
        samples = self.performances[0].load_response().samples.max()
        loops = self.loop.without_observers(), self.loop
        before, after = (float(noise_gains(loop, samples, "sensor_noise").max()) for loop in loops)
        if not np.isfinite([before, after]).all():
            return []
        wording = (
            f"Sensor noise of rms 1 gives the controls up to {after:.3g} rms with the observers, "
            f"and {before:.3g} with a sensor on every state."
        )
        if after > NOISIER * before > 0:
            wording += (
                f" Warning: the observers raise the noise {after / before:.3g} times. To bound it, "
                "give design the sensors as measured, and goals.ControlNoise."
            )
        return [Claim("observer_noise", (before, after), "computed", wording, links=self.lossless)]

    def _of_observers(self) -> Iterator[Claim]:
        if not (observers := self.loop.observers):
            return
        if self.certificate is not None:
            wording = "With observers, these bounds hold for the nominal plants only."
            if not needs_observer_proofs(self.loop):
                wording += (
                    " Each takes its neighbours' effect for a disturbance, which the proof "
                    "includes."
                )
            yield Claim("plants", "nominal", "proved", wording)
        if not self._has_added_observers:
            return
        if self.certificate is not None:
            yield from self._of_added_noise
            proofs = self.certificate.proofs
            alpha = max(proof.radius for proof in proofs if proof.kind != ObserverProof.NAME)
            unsure = (proof.agents[0] for proof in proofs if proof.radius > alpha)
            plants = self.problem.plants
            if slower := tuple(i for i in unsure if observers[i].radius(plants[i]) > alpha):
                wording = (
                    f"The observers of {agent_list(slower)} are slower than the radius of "
                    f"{radius_text(alpha, bound=True)} that the gains have."
                )
                yield Claim("slow_observers", slower, "computed", wording)
        pairs = zip(self.problem.plants, observers, strict=True)
        shares = [np.abs(plant.sensed(X.sensors) @ X.L).max(initial=0) for plant, X in pairs]
        if self.goals and (idle := sum(share < IDLE for share in shares)):
            wording = (
                f"In {counted(idle, 'agent')} the observer all but ignores its sensor, and runs "
                "the model. A disturbance is then met through the error alone. Give poles for a "
                "stronger observer."
            )
            yield Claim("idle_observers", idle, "computed", wording)
