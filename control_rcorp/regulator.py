"""Gains on a network, and the python-control systems that they make."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.errors import ConditionError, ModelError, SizeError, SolverError
from control_rcorp.loop import assembly, spectrum
from control_rcorp.loop.node import Controller, Node, Observer
from control_rcorp.loop.steady_state import steady_state
from control_rcorp.model.conditions import refuse, structure_failures
from control_rcorp.model.network import Network, require_dense
from control_rcorp.model.plant import Plant, labels, state_space
from control_rcorp.model.timebase import is_open, period_of
from control_rcorp.numerics.contraction import Channel
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, counted, point, radius_text, some_rows
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array

STABLE_RADIUS = 1 - 1e-12  # a computed radius above this may be a pole on the unit circle
MOST_SUMMARY_STATES = 600  # past this, printing does not compute eigenvalues


class Regulator(Tabulated):
    """The control law z_i⁺ = G1 z_i + G2 e_vi, u_i = -K_i [x_i; z_i] on a network.

    Every design returns one. Build one yourself to study your own gains, stabilising or not.

    Parameters
    ----------
    network : Network
        The problem.
    gains : sequence of array_like
        Each agent's K_i, with a row for each control and a column for each state of [x_i; z_i].
    sign : {-1, +1}, optional
        Use +1 for gains meant as u = +K[x; z], as in the paper.

    Attributes
    ----------
    network : Network
        As given.
    gains : tuple of ndarray
        Always for u = -K[x; z].
    method : str
        ``"small_gain"``, ``"global"``, ``"local"``, ``"acyclic"``, ``"search"``, ``"robust"`` or
        ``"user"``. Where `design` needed several, they are joined by ``+``.
    certificate : Certificate or None
        The matrices that prove stability. None for your own gains.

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
    method: str
    certificate: Certificate | None
    _observers: tuple[Observer, ...] | None
    _notes: tuple[str, ...]

    def __init__(self, network: Network, gains: Sequence[ArrayLike], *, sign: int = -1) -> None:
        arguments.instance(network, Network, "network")
        if arguments.number(sign, "sign") not in (-1, 1):
            raise ModelError(f"sign is {sign}. Give -1 for u = -K[x; z], or +1 for u = +K[x; z].")
        checked = []
        if len(network) == 1 and isinstance(gains, list | tuple | np.ndarray) and len(gains) > 1:
            gains = [gains]
        for i, K in enumerate(arguments.one_each(gains, "gains", len(network))):
            (n, m), model = network._plants[i].B.shape, len(network.internal_models[i].G1)
            name = f"gains[{i}], which acts on {n} plant and {model} internal-model states,"
            checked.append(arguments.matrix(K, name, m, n + model) * (1 if sign == -1 else -1))
        self._set(network=network, gains=tuple(checked), method="user", certificate=None)
        self._set(_observers=None, _notes=())

    @classmethod
    def _designed(
        cls,
        network: Network,
        gains: Sequence[Array],
        method: str,
        certificate: Certificate | None,
        notes: Sequence[str] = (),
        observers: tuple[Observer, ...] | None = None,
    ) -> Regulator:
        regulator = object.__new__(cls)
        regulator._set(network=network, gains=tuple(np.array(K) for K in gains), method=method)
        regulator._set(certificate=certificate, _notes=tuple(notes), _observers=observers)
        return regulator

    @cached_property
    def spectral_radius(self) -> float:
        """The largest modulus of a nominal closed-loop pole.

        It raises `SizeError` where cycles join over 3,000 states, or where rounding would decide
        the answer. `radius_bound` has no such limit.
        """
        return self._radius(self.network._plants)

    @property
    def is_stable(self) -> bool:
        """Whether the nominal closed loop is stable, from the certificate if there is one."""
        return self.certificate is not None or self.spectral_radius < STABLE_RADIUS

    @property
    def radius_bound(self) -> float | None:
        """The certified upper bound on the spectral radius, or None without a certificate."""
        return None if self.certificate is None else self.certificate.radius

    @property
    def amplification_bound(self) -> float | None:
        """The certified peak gain from a common reference to any agent's output, or None."""
        return None if self.certificate is None else self.certificate.amplification

    @property
    def observer_gains(self) -> tuple[Array, ...] | None:
        """Each agent's L after `add_observers`, or else None."""
        return None if self._observers is None else tuple(L for L, _ in self._observers)

    @guarded
    def closed_loop(self, agents: Sequence[ct.StateSpace] | None = None) -> ct.StateSpace:
        """Return the whole closed loop.

        On long chains, rounding ruins the ``poles()`` of this dense system. Use
        `spectral_radius` or `pole_plot`, which work on one component at a time.

        Parameters
        ----------
        agents : sequence of StateSpace, optional
            True plants in place of the nominal ones, in the same basis. One without ``exo``
            inputs keeps the nominal E. A mapping from agent index replaces only some.

        Returns
        -------
        control.StateSpace
            Its input is v. Its outputs are every e_i, then every y_i, then every u_i. Its states
            are every x_i, then every z_i, then any estimates.
        """
        network = self.network
        states = network._labels("x") + network._labels("z")
        states += network._labels("xhat") if self._observers else []
        require_dense(len(states), "states", "closed_loop", "regulation_response, which is sparse")
        A, B, C, H, F, U = self._sparse_loop(agents)
        return state_space(
            A.toarray(),
            B,
            np.vstack([C.toarray(), C.toarray(), U.toarray()]),
            np.vstack([H - F, H, np.zeros((U.shape[0], B.shape[1]))]),
            network.dt,
            inputs=labels("v", B.shape[1]),
            outputs=[label for signal in "eyu" for label in network._labels(signal)],
            states=states,
            name="closed_loop",
        )

    def controller(self, i: int) -> ct.StateSpace:
        """Return agent i's controller.

        Parameters
        ----------
        i : int
            The agent.

        Returns
        -------
        control.StateSpace
            From ``x_<name>`` and ``ev_<name>`` to ``u_<name>``. With an observer it takes
            ``y_<name>`` in place of the state, or ``m_<name>`` if the agent has other sensors.
        """
        network = self.network
        i = arguments.agent_index(i, len(network))
        A, B, G, C, D, sensors = self._controllers[i]
        sensed = "x" if self._observers is None else "y" if sensors is None else "m"
        estimates = network._labels("xhat", [i]) if self._observers else []
        return state_space(
            *(A, np.hstack([B, G]), C, np.hstack([D, np.zeros((len(D), network._p))]), network.dt),
            inputs=labels(f"{sensed}_{network._tags[i]}", B.shape[1]) + network._labels("ev", [i]),
            outputs=network._labels("u", [i]),
            states=network._labels("z", [i]) + estimates,
            name=f"controller_{network._tags[i]}",
        )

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
            The X for which the closed loop's state tends to X v. Decaying modes of the
            exosystem are left out.
        """
        refuse(structure_failures(self.network))
        plants = self.network._true_plants(agents)
        if agents is None:
            self._require_stable("It has no steady state.")
        elif (radius := self._radius(plants)) >= STABLE_RADIUS:
            raise ConditionError(
                f"With these plants the loop is unstable (spectral radius {radius_text(radius)}), "
                "so it has no steady state. design_robust can take them as corners."
            )
        return steady_state(self.network, plants, self._nodes(plants))

    @cached_property
    def _controllers(self) -> tuple[Controller, ...]:
        plants, models = self.network._plants, self.network.internal_models
        observers = self._observers or [None] * len(plants)
        return tuple(map(Controller.of, plants, models, self.gains, observers))

    def _nodes(self, plants: Sequence[Plant] | None = None) -> list[Node]:
        return list(map(Node.of, plants or self.network._plants, self._controllers))

    def _channels(self, plants: Sequence[Plant] | None = None) -> list[Channel]:
        return [node.channel for node in self._nodes(plants)]

    def _sparse_loop(self, agents: Any) -> assembly.SparseLoop:
        plants = self.network._true_plants(agents)
        return assembly.assemble(self.network, plants, self._nodes(plants))

    @guarded
    def _radius(self, plants: Sequence[Plant]) -> float:
        self.network._require_virtual_errors()
        return spectrum.radius(self.network.graph._components, self._channels(plants))

    def _require_stable(self, consequence: str) -> None:
        if not self.is_stable:
            raise ConditionError(
                f"The loop is unstable (spectral radius {radius_text(self.spectral_radius)}). "
                f"{consequence} {self._sign_hint() or 'Get stabilising gains from design.'}"
            )

    def _sign_hint(self) -> str:
        try:
            helps = Regulator(self.network, self.gains, sign=+1).is_stable
        except (SizeError, SolverError):
            helps = False
        hint = (
            "The other sign is stable: gains for u = +K[x; z], like the paper's, need sign=+1, "
            "and those of ct.dlqr and ct.place need sign=-1."
        )
        return hint if helps else ""

    def _verdict(self) -> list[str]:
        if self.certificate is not None:
            radius, peak = self.certificate.radius, self.certificate.amplification
            unit = " samples" if is_open(self.network.dt) else ""
            slowest = -period_of(self.network.dt) / np.log(max(radius, 1e-300))
            return [
                f"Stable: the spectral radius is at most {radius_text(radius, bound=True)}, a time "
                f"constant of {slowest:.3g}{unit}.",
                "Amplification is not bounded."
                if peak is None
                else f"Amplification is at most {radius_text(peak, bound=True)}.",
            ]
        order = sum(K.shape[1] for K in self.gains)
        if order > MOST_SUMMARY_STATES and "spectral_radius" not in self.__dict__:
            return ["Stability is not checked yet: ask for .spectral_radius."]
        try:
            found = f"the spectral radius is {radius_text(self.spectral_radius)}."
        except (ConditionError, SizeError, SolverError) as error:
            return [f"Stability is unknown. {error}"]
        if not self.is_stable:
            return [f"The loop is unstable: {found} {self._sign_hint()}".rstrip()]
        faults = [f"It does not regulate. {f.message}" for f in structure_failures(self.network)]
        return [f"Stable: {found}", *faults[:1]]

    def _slow_mode_notes(self) -> list[str]:
        if all(mode.decays for mode in self.network.exosystem._modes):
            return [
                "Every mode of the exosystem decays, so nothing is tracked. If A0 is continuous, "
                "build it with dt=0 and call .sample(dt). If it is rounded, give it to full "
                "precision."
            ]
        return [
            f"The exosystem's mode {point(mode.value)} decays and has no internal model, so the "
            f"error fades only as {radius_text(abs(mode.value))}^k. If it should last, give A0 "
            "to full precision."
            for mode in self.network.exosystem._modes
            if mode.decays and abs(mode.value) > (self.radius_bound or 0.99)
        ][:1]

    def _table(self) -> Table:
        def row(i: int) -> list[object]:
            K = self.gains[i]
            rows = "; ".join(" ".join(f"{entry:.3g}" for entry in line) for line in K)
            short = f"{K.shape[0]} by {K.shape[1]}, entries up to {np.abs(K).max(initial=0):.3g}"
            return [i, self.network.names[i], f"[{rows}]" if K.size <= 8 else short]

        title = f"Regulator: {counted(len(self.gains), 'agent')}, method {self.method}"
        return Table(
            title + (", with observers" if self._observers else ""),
            ["agent", "name", "K"],
            some_rows(len(self.gains), row),
            [*self._verdict(), *self._notes, *self._slow_mode_notes()],
        )
