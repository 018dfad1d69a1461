"""A planned move, with its summary and its picture."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from control_rcorp.errors import InfeasibleError, ModelError, NotApplicableError, SolverError
from control_rcorp.loop.closed_loop import loop_of
from control_rcorp.moves.limits import ROUNDING, Nearest, Synchrony
from control_rcorp.moves.problem import MoveProblem
from control_rcorp.moves.program import OVERHANG, Plan, Planner
from control_rcorp.network.conditions import refuse, structure_failures
from control_rcorp.plots import canvas
from control_rcorp.regulator import Regulator, require_stable
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, counted
from control_rcorp.support.guard import guarded, warn_of
from control_rcorp.support.types import Array, PerAgent

CHECKED_GAINS = 9  # evenly spread; a plan is made for the ends and the middle first
BINDS = 0.02  # a limit with less of its size to spare is said to bind
SETTLED = 0.01  # of the band, within which the errors are at the end of `Move.time`


class Panel(NamedTuple):
    """Some nominal signals of one kind, with their limits."""

    label: str
    agents: Array
    signals: Array
    limits: Array


class Move(Tabulated):
    """The result of `plan_move`.

    Attributes
    ----------
    time : ndarray
        Every sample from 0, through to the end of the settling.
    reference : ndarray
        What the leader sends at those times. Its shape is (p, T), or (p, q, T) where the message
        has derivatives. Afterwards the leader goes on sending the last column.
    duration : float
        The settling time, at the worst of the input gains.
    target : ndarray
        For each output.
    binding : tuple of str
        The signals that come within 2% of their limits.

    See Also
    --------
    plan_move, regulation_response
    """

    time: Array
    reference: Array
    duration: float
    target: Array
    binding: tuple[str, ...]
    _summary: Table
    _panels: tuple[Panel, ...]
    _names: tuple[str, ...]
    _time_label: str

    def __init__(
        self,
        move: MoveProblem,
        messages: Array,
        signals: Array,
        nearest: Sequence[Nearest],
        notes: Sequence[str],
    ) -> None:
        problem = move.problem
        settled = move.settling(signals)
        end = move.settling(signals, SETTLED)
        count = min(max(end, len(messages), int(OVERHANG * settled)) + 1, signals.shape[-1])
        sent = np.vstack([messages, np.tile(move.final, (count - len(messages), 1))]).T
        shape = (problem.p, count) if move.derivatives == 1 else (problem.p, -1, count)
        rows = [
            [X.name, f"{X.limit:.4g}", f"{X.value:.4g}", "binds" if X.spare < BINDS else ""]
            for X in nearest
        ]
        target = ", ".join(f"{value:.4g}" for value in move.target)
        title = f"Move: {counted(len(problem), 'agent')} to {target} in {problem.duration(settled)}"
        self._set(
            time=np.arange(count) * move.period,
            reference=sent.reshape(shape),
            duration=float(settled * move.period),
            target=move.target,
            binding=tuple(dict.fromkeys(X.name for X in nearest if X.spare < BINDS)),
            _summary=Table(title, ["signal", "limit", "reached", ""] if rows else (), rows, notes),
            _panels=tuple(_panels(move, signals[len(signals) // 2, :, :count])),
            _names=tuple(problem.lookup.names),
            _time_label=problem.time_label,
        )

    def plot(self, *, ax: canvas.Panels = None) -> ct.ControlPlot:
        """Draw the nominal outputs with the reference, and each kind of signal against its limits.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            One axes for each panel. With fewer, the panels from the top are drawn.

        Returns
        -------
        control.ControlPlot
        """
        axes = canvas.axes_for(ax, len(self._panels), (8, 1.8 * len(self._panels) + 0.6))
        plot = canvas.AgentPlot(axes, self._names)
        for panel, (label, agents, signals, limits) in zip(axes, self._panels, strict=False):
            for i, signal in zip(agents, signals, strict=True):
                if i in plot.shown:
                    panel.plot(self.time, signal, **plot.style(i))
            for limit in limits[np.abs(limits) < canvas.FAR_LIMIT * np.abs(signals).max()]:
                panel.axhline(limit, **canvas.LIMIT)
            panel.set_ylabel(canvas.plain(label))
        values = self.reference.reshape(len(self.target), -1, len(self.time))[:, 0]
        for panel, value in zip(axes, values, strict=False):
            reference = panel.plot(self.time, value, **canvas.REFERENCE)[0]
        axes[-1].set_xlabel(self._time_label)
        return plot.with_key([reference, Line2D([], [], **canvas.LIMIT)])

    def _table(self) -> Table:
        return self._summary


@guarded
def plan_move(
    regulator: Regulator,
    target: ArrayLike,
    *,
    start: ArrayLike | None = None,
    output_limits: PerAgent[Any] = None,
    state_limits: Mapping[int | str, Any] | None = None,
    sync_error: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    gain_error: float = 0.1,
) -> Move:
    """Return the quickest reference found that takes every agent to a target within all limits.

    The controllers do not change: the leader sends the plan in place of a step. So a loop can be
    stiff against loads, and still make a move of any size without saturating. The limits on the
    controls and on their rates are the regulator's, from `add_limits` or `input_limit`.

    A plan holds for the linear models, with the exosystem's disturbances from time 0, on links that
    bring every message after the declared delay. The anti-windup meets whatever else happens.

    Parameters
    ----------
    regulator : Regulator
        Under any law but `Following`.
    target : float or array_like
        The leader's final value, for all outputs or for each. A formation keeps its offsets.
    start : array_like, optional
        A response's `final_state`, to plan from the middle of another move. Pass it on to
        `regulation_response` as `initial_state`. By default all is at rest at zero.
    output_limits : float, tuple or mapping, optional
        A size, or a tuple (lower, upper), or either by agent. Each number may be one for each
        output.
    state_limits : mapping, optional
        The same for states, by their index in an agent or by their label.
    sync_error : float or array_like, optional
        The largest difference between two agents' errors, for all outputs or for each.
    tolerance : float or array_like, optional
        The band around the target in which the move has ended. By default it is 2% of the move.
    gain_error : float, optional
        The limits hold if the true input gain is off by up to this share. That is checked at every
        sample for nine gains.

    Returns
    -------
    Move

    Raises
    ------
    InfeasibleError
        If the limits cannot hold the target, or no plan was found. It names the limit.
    SizeError
        If the responses would have over 60 million values.

    See Also
    --------
    add_limits, regulation_response, Move

    Examples
    --------
    >>> car = rc.plants.vehicle(0.3, dt=0.1)
    >>> network = rc.Network([car], rc.Graph.chain(1), rc.Exosystem.constant(1, dt=0.1))
    >>> regulator = rc.design(network, input_limit=2.5)  # tuned for 1 m
    >>> move = rc.plan_move(regulator, 100, state_limits={1: 10})  # 100 m, at up to 10 m/s
    >>> response = rc.regulation_response(regulator, move.time, reference=move.reference)
    >>> round(move.duration), bool(response.states[0][1].max() <= 10)
    (13, True)
    """
    loop = loop_of(regulator)
    error = arguments.number(gain_error, "gain_error")
    if not 0 <= error < 1:
        raise ModelError(
            f"gain_error is {error:g}. Give a share from 0 up to below 1, such as 0.1."
        )
    if loop.interconnection.further_errors:
        raise NotApplicableError(
            f"plan_move needs agents that follow a reference, but under {regulator.network.law} "
            "each follows the one ahead. Use law=Relay() with offsets F, or drive the leader."
        )
    refuse(structure_failures(loop.problem))
    require_stable(regulator, "It can make no move.")
    move = MoveProblem(
        regulator, target, start, output_limits, state_limits, sync_error, tolerance, error
    )
    gains = np.unique(np.linspace(1 - error, 1 + error, CHECKED_GAINS))
    loops = move.driven_loops(gains)
    for is_last in (False, True):
        move.require_ends_within_limits()
        plan, notes = _planned(move)
        messages = plan.changes.reshape(len(move.final), -1).T + move.final
        signals = np.array([driven.simulate(messages, move.horizon) for driven in loops])
        nearest = [limit.nearest(signals) for limit in move.limits]
        is_within = all(X.spare >= -10 * ROUNDING for X in nearest)
        if is_within and (is_last or move.settling(signals) <= plan.duration):
            return Move(move, messages, signals, nearest, [*notes, *_scope(move, error)])
        move.use_gains(gains)
    raise SolverError(
        "The plan broke a limit when it was simulated: the loop is too ill-conditioned. Give the "
        "plant units that are nearer to 1."
    )


def _planned(move: MoveProblem) -> tuple[Plan, list[str]]:
    """Return the plan and its notes. The wish for no overshoot gives way to the limits."""
    if not (plan := Planner(move, may_overshoot=False).quickest()).cause:
        return plan, []
    if not (plan := Planner(move, may_overshoot=True).quickest()).cause:
        return plan, [
            "No plan without overshoot was found, so the outputs or the reference have some."
        ]
    name, bound = plan.cause
    raise InfeasibleError(
        f"No plan was found, however slow: {name} passes its limit of {bound:.4g}. The start, an "
        "offset or a disturbance may cause that before any reference can act. Widen that limit, or "
        "give a smaller gain_error."
    )


def _scope(move: MoveProblem, error: float) -> list[str]:
    """Say for which plants and links the plan holds, and warn if the network's are others."""
    problem = move.problem
    plants = "the nominal plants"
    if error:
        whose = (
            "which may differ between agents"
            if move.loop.interconnection.separable
            else "the same for all agents"
        )
        plants = f"input gains from {1 - error:g} to {1 + error:g}, {whose}"
    notes = [f"It holds for {plants}, on lossless links with just the declared delay."]
    if problem.reception.losses.any() or problem.reception.periods.max() > 1 or problem.others:
        notes.append(
            "These links lose or skip messages, or may fail, and a plan does not allow for that. "
            "Simulate it with regulation_response, and leave headroom in the limits."
        )
        warn_of(notes[1:])
    return notes


def _panels(move: MoveProblem, signals: Array) -> list[Panel]:
    """Sort the nominal signals by kind."""
    problem = move.problem
    everyone = np.arange(len(move.problem))

    def panel(label: str, agents: Array, rows: Array) -> Panel:
        limits = [X.sign * X.bounds[np.isin(X.signals, rows)] for X in move.limits]
        return Panel(label, agents, signals[rows], np.unique(np.concatenate([[], *limits])))

    owners = everyone.repeat(move.loop.interconnection.controls)
    p = problem.p
    panels = [panel(f"output {k}" if p > 1 else "output", everyone, move.y[k::p]) for k in range(p)]
    for label in dict.fromkeys(move.state_labels):
        chosen = move.state_labels == label
        panels.append(panel(label, move.state_agents[chosen], move.x[chosen]))
    panels.append(panel("control", owners, move.u))
    if move.rates.size:
        panels.append(panel("rate of control", owners, move.rates))
    for limit in move.limits:
        if isinstance(limit, Synchrony):
            values = signals[limit.signals]
            panels.append(
                Panel("lead on the last", everyone, values - values.min(axis=0), limit.bounds[:1])
            )
    return panels
