"""A network, its gains, and what is claimed of them."""

from __future__ import annotations  # keeps ArrayLike short in help()

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import control as ct
from numpy.typing import ArrayLike

from control_rcorp.assessment import Assessment
from control_rcorp.claims.claim import RESTATED, Claim
from control_rcorp.claims.loss import Stability
from control_rcorp.claims.performance import Clipping, Setup
from control_rcorp.claims.scenarios import Measured, Measurements
from control_rcorp.claims.tracking import leader_notes, rounding_notes
from control_rcorp.errors import ConditionError, FalseCertificateError, InfeasibleError, SolverError
from control_rcorp.goals.goal import Goal
from control_rcorp.goals.specification import NO_GOALS, Goals, Specification, checked_goals
from control_rcorp.loop.closed_loop import STABLE_RADIUS, ClosedLoop
from control_rcorp.loop.gain_table import gain_table
from control_rcorp.loop.node import Observer
from control_rcorp.loop.reading import network_for_gains, read_gains, read_observers
from control_rcorp.loop.systems import (
    agent_loop_system,
    closed_loop_system,
    communication_system,
    open_loop_system,
    steady_state,
)
from control_rcorp.model.graph import Graph
from control_rcorp.model.plant import Plant
from control_rcorp.network.conditions import refuse, structure_failures
from control_rcorp.network.limits import Limits, checked_limits, read_limits
from control_rcorp.network.network import Network, problem_of, with_graphs
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.runtime.implementation import Implementation
from control_rcorp.runtime.running import RunningController
from control_rcorp.runtime.systems import ControllerSystem
from control_rcorp.support import arguments
from control_rcorp.support.attempts import Attempt
from control_rcorp.support.display import Table, counted, radius_text
from control_rcorp.support.guard import guarded, warn_of
from control_rcorp.support.types import Array, OneEach


class Regulator(Measured):
    """The gains of a network's law, such as z_i⁺ = G1 z_i + G2 e_vi and u_i = -K_i [x_i; z_i].

    Every design returns one. Build one yourself to study your own gains, stabilising or not.

    Parameters
    ----------
    network : Network
        The problem.
    gains : sequence of array_like
        Each agent's K_i, with a row for each control and a column for each state of [x_i; z_i].
    sign : {-1, +1}, optional
        Use +1 for gains meant as u = +K[x; z], as in the paper.
    observer_gains, measured : sequence of array_like, optional
        Each agent's L and sensor matrix, as `add_observers` leaves them.
    innovation_gains : sequence of array_like, optional
        Each agent's D in u = -K [x̂; z] - D (m - m̂), as ``design(measured=...)`` leaves them.
    limits : named tuple, optional
        As `add_limits` leaves them.
    also_on : list of Graph, optional
        Further graphs, on which the certificate must hold too.
    certificate : Certificate, optional
        It must verify for these gains.
    method, goals, minimize, subject_to, notes, attempts : optional
        How the gains came about. With these, a regulator can be rebuilt from its attributes.

    Attributes
    ----------
    network : Network
        As given. If the gains leave out the model of a slowly decaying mode, so does this.
    gains : tuple of ndarray
        Always for u = -K[x; z]. On links with a delay, columns for the agent's past outputs, the
        latest first, stand between those of x and z. If you leave them out, they are filled in so
        that each agent's own loop keeps its poles.
    observer_gains : tuple of ndarray or None
        Each agent's L, or None without observers.
    measured : tuple or None
        Each agent's sensor matrix, or None where it senses its output. Without observers this is
        None.
    innovation_gains : tuple of ndarray or None
        Each agent's gain D on its present measurement, in u = -K [x̂; z] - D (m - m̂). Only
        ``design(measured=...)`` gives one. Without it, this is None.
    method : str
        ``"small_gain"``, ``"global"``, ``"local"``, ``"acyclic"``, ``"search"``, ``"robust"``,
        ``"tuned"``, ``"following"``, ``"coupled"`` or ``"user"``. A ``+`` joins several.
    goals : named tuple or None
        The ``.settling_time``, ``.input_limit`` and ``.delay_margin`` that it was tuned for.
    minimize : Goal or None
        As given to the design.
    subject_to : tuple of Goal
        Likewise. It does not repeat the three short forms in `goals`.
    limits : named tuple or None
        ``.lower`` and ``.upper``, each with an array for every agent, and ``.rate`` likewise or
        None. It is None if no limit is finite.
    also_on : tuple of Graph
        The further graphs that it is certified on. Its running controllers take their links too.
    certificate : Certificate or None
        The matrices that prove the linear loop stable. None for your own gains.
    attempts : tuple
        What the design tried, in order. Each has ``.method``, ``.agents``, ``.succeeded`` and
        ``.outcome``. The logger ``"control_rcorp"`` gets the same, at the level INFO.

    See Also
    --------
    design, regulation_info, regulation_response, add_limits, save

    Examples
    --------
    >>> network = rc.Network([rc.agent(0, 1, 1)], rc.Graph.chain(1), rc.Exosystem.constant())
    >>> regulator = rc.Regulator(network, [[0, 0.16]])
    >>> round(regulator.spectral_radius, 6)
    0.8
    >>> regulator.closed_loop().output_labels
    ['e_agent0[0]', 'y_agent0[0]', 'u_agent0[0]']
    """

    network: Network
    gains: tuple[Array, ...]
    observer_gains: tuple[Array, ...] | None
    measured: tuple[Array | None, ...] | None
    innovation_gains: tuple[Array, ...] | None
    method: str
    certificate: Certificate | None
    goals: Goals | None
    minimize: Goal | None
    subject_to: tuple[Goal, ...]
    limits: Limits | None
    also_on: tuple[Graph, ...]
    attempts: tuple[Attempt, ...]
    _limits: Limits | None  # also where all are infinite, since the anti-windup then still runs
    _measurements: Measurements
    _assessment: Assessment
    _notes: tuple[str, ...]
    _is_designed = False  # so that its notes begin with its claims

    def __init__(
        self,
        network: Network,
        gains: Sequence[ArrayLike],
        *,
        sign: int = -1,
        observer_gains: OneEach[ArrayLike] = None,
        measured: OneEach[ArrayLike] = None,
        innovation_gains: OneEach[ArrayLike] = None,
        limits: Limits | None = None,
        also_on: Sequence[Graph] = (),
        certificate: Certificate | None = None,
        method: str = "user",
        goals: Goals | None = None,
        minimize: Goal | None = None,
        subject_to: Sequence[Goal] = (),
        notes: Sequence[str] = (),
        attempts: Sequence[Attempt] = (),
    ) -> None:
        given = network
        network = network_for_gains(network, gains)
        graphs, problem = with_graphs(problem_of(network), also_on)
        if not network.graph.pinning.any():
            problem.topology.require_reached()
        observers = read_observers(problem, observer_gains, measured, innovation_gains)
        checked = tuple(read_gains(problem, gains, sign))
        loop = ClosedLoop.of(problem, checked, observers)
        if certificate is not None:
            arguments.instance(certificate, Certificate, "certificate")
        arguments.instance(method, str, "method")
        if goals is not None:
            goals = checked_goals(problem, goals)
        if limits is not None:
            limits = checked_limits(problem, limits)
        elif problem.law.bounds_motion:
            limits = read_limits(problem, None, None)
        specification = Specification.read(problem, goals, minimize, subject_to)
        for goal in specification.asked:
            goal.require_fit(loop.interconnection)
        setup = Setup(
            initial_state=specification.initial_state,
            clipping=limits and Clipping(loop, limits),
            regulator=partial(bare_regulator, network, graphs),
        )
        measurements = Measurements(loop, setup)
        self._set(
            network=network,
            gains=checked,
            **observer_arguments(observers),
            method=method,
            certificate=certificate,
            goals=goals,
            minimize=specification.minimize,
            subject_to=specification.subject_to,
            limits=limits and limits.if_finite(),
            also_on=graphs,
            attempts=arguments.instances(attempts, Attempt, "attempts"),
            _loop=loop,
            _limits=limits,
            _notes=arguments.instances(notes, str, "notes"),
            _measurements=measurements,
            _assessment=problem.law.part(Assessment)(measurements, certificate, specification),
        )
        if certificate is not None and (certificate.alone or not certificate.verify(self)):
            raise FalseCertificateError(
                "The certificate does not prove these gains stable on this network. Leave it "
                "out, or design again."
            )
        if network is not given:
            warn_of(leader_notes(problem))

    @property
    def claims(self) -> tuple[Claim, ...]:
        """All that is known of this very regulator, as `Claim` objects. The summary has some."""
        return self._assessment.claims()

    @property
    def notes(self) -> tuple[str, ...]:
        """What the design reached, gave up or changed. After `load`, the text that was saved."""
        return (*(self._assessment.restated() if self._is_designed else ()), *self._notes)

    @property
    def spectral_radius(self) -> float:
        """The largest modulus of a nominal closed-loop pole, on the network's own graph.

        It raises `SizeError` where cycles join over 3,000 states, or where rounding would decide
        the answer. `radius_bound` has no such limit.
        """
        return self._assessment.radius

    @property
    def is_stable(self) -> bool:
        """Whether the nominal closed loop is stable, from the certificate if there is one."""
        return self._assessment.is_stable

    @property
    def radius_bound(self) -> float | None:
        """The certified upper bound on the spectral radius, or None without a certificate."""
        if self.certificate is None:
            return None
        return max(self.certificate.radius, self._loop.problem.fixed_radius)

    @property
    def amplification_bound(self) -> float | None:
        """The certified H∞ norm from a common reference to any agent's output, or None."""
        return None if self.certificate is None else self.certificate.amplification

    @guarded
    def closed_loop(self, agents: Sequence[ct.StateSpace] | None = None) -> ct.StateSpace:
        """Return the whole closed loop.

        On long chains, rounding ruins the ``poles()`` of this dense system. Use
        `spectral_radius` or `pole_plot`, which work on one component at a time.

        Parameters
        ----------
        agents : sequence of StateSpace, optional
            True plants in place of the nominal ones, in the same basis. One without ``exo``
            inputs keeps the nominal E. A mapping from agent index replaces only some. After
            `Network.from_plant`, a list keeps the coupling, and one whole system brings its own.

        Returns
        -------
        control.StateSpace
            Its input is v. Its outputs are every e_i, then every y_i, then every u_i. Its states
            are every x_i, then every z_i, then agent by agent any estimates and, on links with a
            delay, its past outputs and the virtual errors on their way. Under `Relay` and
            `Following` the estimates come last, with the declared delay on every hop. It is the
            linear loop: it knows no limits and no period, and loses no message.
        """
        return closed_loop_system(self._loop.around(self._loop.problem.true_plants(agents)))

    def controller(self, i: int | str) -> ct.StateSpace:
        """Return agent i's linear controller. `nonlinear_controller` has its limits too.

        Parameters
        ----------
        i : int or str
            The agent.

        Returns
        -------
        control.StateSpace
            From ``x_<name>`` and ``ev_<name>`` to ``u_<name>``. With an observer it takes
            ``y_<name>`` in place of the state, or ``m_<name>`` if the agent has other sensors.
            With feedforward it also takes ``news_<name>``: the leader's derivatives, row by row.
            Under `Following` it also gives ``message_<name>``, and takes ``value_<name>`` and
            ``news_<name>``: the messages up to the last sample, brought up to this one. With a
            range sensor, ``ahead_<name>`` takes the place of ``ev_<name>``.

        See Also
        --------
        communication : Gives every input but the agent's own sensors.
        """
        return ControllerSystem(self._loop, self._loop.problem.lookup.index(i), None).linear()

    @guarded
    def nonlinear_controller(self, i: int | str) -> ct.NonlinearIOSystem:
        """Return agent i's controller as it really runs, with its limits and its anti-windup.

        Parameters
        ----------
        i : int or str
            The agent.

        Returns
        -------
        control.NonlinearIOSystem
            It is discrete, and has the inputs and outputs of `controller`. It takes every message
            to arrive; for lost ones, use `start`.

        See Also
        --------
        communication, regulation_response
        """
        i = self._loop.problem.lookup.index(i)
        return ControllerSystem(self._loop, i, self._limits).nonlinear()

    def communication(self) -> ct.StateSpace:
        """Return what lies between the agents, to connect with their plants and controllers.

        Returns
        -------
        control.StateSpace
            From the leader's state ``v`` and every ``y_<name>`` and ``message_<name>`` to all else
            that the controllers take, apart from their own sensors. Each message is as late as the
            links declare, and none is lost.

        See Also
        --------
        controller, nonlinear_controller, Network.virtual_errors
        """
        return communication_system(self._loop.interconnection)

    @guarded
    def agent_loop(self, i: int | str) -> ct.StateSpace:
        """Return agent i's closed loop, from the mean of what it hears to its output.

        It is the complementary sensitivity T_i. The network is stable if every H∞ norm of a T_i,
        times the spectral radius of ``graph.normalized_adjacency``, is below 1.

        Parameters
        ----------
        i : int or str
            The agent.

        Returns
        -------
        control.StateSpace
            It includes any observer and the declared delay, but no feedforward. Under a law with
            an estimate of the leader, what the agent hears includes that estimate.

        See Also
        --------
        peak_plot, open_loop
        """
        return agent_loop_system(self._loop, self._loop.problem.lookup.index(i))

    @guarded
    def open_loop(self, i: int | str) -> ct.StateSpace:
        """Return the network's loop, cut at agent i's controls, for Bode and Nyquist plots.

        All the other loops stay closed. The sign is for negative feedback, so
        ``ct.feedback(open_loop)`` closes it again. If it has several poles at 1, give
        ``ct.nyquist_plot`` an ``indent_radius`` such as 0.01: any nearer, rounding dominates.

        Parameters
        ----------
        i : int or str
            The agent.

        Returns
        -------
        control.StateSpace
            It has the states of `closed_loop`. Past 400 of those, it keeps only those of the agents
            on a cycle with this one, which give the same response.

        See Also
        --------
        regulation_info : Its ``phase_margins`` are more reliable than ``ct.margin`` on large loops.
        """
        return open_loop_system(self._loop, self._loop.problem.lookup.index(i))

    @guarded
    def start(
        self,
        i: int | str,
        measurement: ArrayLike | None = None,
        *,
        control: ArrayLike | None = None,
        sample: int = 0,
    ) -> RunningController:
        """Return a running controller for agent i, with its limits and its mailbox.

        Parameters
        ----------
        i : int or str
            The agent.
        measurement : array_like, optional
            The plant's state now, or what its observer senses. With it the controller takes over
            without a bump. Without it, its states are zero. An observer that must first see how
            fast the plant moves holds the control meanwhile: for two samples behind a ramp.
        control : array_like, optional
            The control to continue. By default it is zero.
        sample : int, optional
            The number of the current sample, which all agents must agree on.

        Returns
        -------
        RunningController

        See Also
        --------
        add_limits, regulation_response, export_c
        """
        lookup = self._loop.problem.lookup
        i = lookup.index(i)
        implementation = self._loop.problem.law.part(Implementation)(self._loop, self._limits, i)
        return RunningController(implementation, lookup, i, measurement, control, sample)

    @guarded
    def steady_state(self, agents: Sequence[ct.StateSpace] | None = None) -> Array:
        """Solve the regulator equations.

        Parameters
        ----------
        agents : sequence of StateSpace, optional
            True plants, as in `closed_loop`.

        Returns
        -------
        ndarray
            The X for which the closed loop's state tends to X v. Modes of the
            exosystem that get no internal model are left out.
        """
        refuse(structure_failures(self._loop.problem))
        loop = self._loop.around(self._loop.problem.true_plants(agents))
        if agents is None:
            require_stable(self, "It has no steady state.")
        elif (radius := loop.radius()) >= STABLE_RADIUS:
            raise ConditionError(
                f"With these plants the loop is unstable (spectral radius {radius_text(radius)}), "
                "so it has no steady state. design_robust can take them as its models."
            )
        return steady_state(loop)

    def _as_designed(self, vertices: Sequence[Sequence[Plant]]) -> Regulator:
        self._set(_is_designed=True)
        self._measurements.setup = self._measurements.setup._replace(vertices=vertices)
        return self

    def _table(self) -> Table:
        problem = self._loop.problem
        of_leader = leader_notes(problem, min(self.radius_bound or 0.99, 0.99))
        title = f"Regulator: {counted(len(self.gains), 'agent')}, {problem.law.title}"
        header, rows, convention = gain_table(self._loop)
        return Table(
            f"{title}, method {self.method}" + (", with observers" if self._loop.observers else ""),
            header,
            rows,
            [
                convention,
                *map(str, filter(self._assessment.is_in_summary, self.claims)),
                *remarks_of(self),
                *of_leader,
                *rounding_notes(problem),
            ],
            self._assessment.goal_table,
        )


def bare_regulator(network: Network, also_on: Sequence[Graph], loop: ClosedLoop) -> Regulator:
    """Return the gains and observers of a loop with nothing else, as a user's goal gets them."""
    return Regulator(network, loop.gains, also_on=also_on, **observer_arguments(loop.observers))


def observer_arguments(observers: Sequence[Observer] | None) -> dict[str, Any]:
    """Return observers as `Regulator` takes them."""
    gains, sensors, direct = zip(*observers, strict=True) if observers else [None] * 3
    if direct and direct[0] is None:
        direct = None
    return {"observer_gains": gains, "measured": sensors, "innovation_gains": direct}


def designed(
    network: Network,
    gains: Sequence[Array],
    method: str,
    certificate: Certificate | None,
    notes: Sequence[str] = (),
    checked: Measurements | None = None,
    *,
    attempts: Sequence[Attempt] = (),
    goals: Specification = NO_GOALS,
    vertices: Sequence[Sequence[Plant]] = (),
    **more: Any,
) -> Regulator:
    """Return a design's result. The constructor verifies it, so a failure there is ours.

    `checked` is what the design's last check measured of these gains. `vertices` lists the plants
    at each vertex of a polytope at which the goals were asked for.
    """
    try:
        regulator = Regulator(
            network,
            gains,
            **more,
            **(observer_arguments(checked.loop.observers) if checked else {}),
            certificate=certificate,
            method=method,
            limits=goals.limits,
            goals=goals.goals,
            minimize=goals.minimize,
            subject_to=goals.subject_to,
            notes=notes,
            attempts=attempts,
        )
    except FalseCertificateError:
        raise SolverError(
            f"The gains of the method {method} failed their last check in NumPy: the problem is "
            "too ill-conditioned. Ask for a slower design, or try another method."
        ) from None
    assessment = regulator._as_designed(vertices)._assessment
    if checked is not None:
        assessment.measurements.adopt(checked)
    if assessment.under_loss is Stability.UNSTABLE:
        raise InfeasibleError(
            f"The gains of the method {method} are unstable in mean square at the loss of these "
            "links. Call design with a settling_time or an input_limit, which finds a gain that is "
            "low enough, or let each agent hear more others."
        )
    warn_of([*leader_notes(problem_of(network)), *assessment.warnings()])
    return regulator


def derived(regulator: Regulator, **changes: Any) -> Regulator:
    """Return the regulator with some arguments of its constructor changed, and no old claim."""
    names = set(inspect.signature(Regulator).parameters) - {"sign", "notes"}
    kept = {name: getattr(regulator, name) for name in names}
    kept |= {"notes": remarks_of(regulator), "limits": regulator._limits}
    return Regulator(**kept | changes)._as_designed(regulator._measurements.setup.vertices)


def remarks_of(regulator: Regulator) -> list[str]:
    """Return the notes that tell how a regulator came about, and claim nothing of it."""
    return [note for note in regulator._notes if not RESTATED.match(note)]


def assessment_of(regulator: Regulator) -> Assessment:
    """Return the measurements of a regulator."""
    return regulator._assessment


def require_stable(regulator: Regulator, consequence: str) -> None:
    """Raise unless the nominal loop is stable."""
    if not regulator.is_stable:
        remedy = regulator._assessment.sign_hint() or "Get stabilising gains from design."
        raise ConditionError(
            f"The loop is unstable (spectral radius {radius_text(regulator.spectral_radius)}). "
            f"{consequence} {remedy}"
        )
