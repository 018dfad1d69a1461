"""The paper's Conditions 1 to 5."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from control_rcorp.errors import ConditionError, SizeError
from control_rcorp.model.internal_models import model_faults
from control_rcorp.model.leader import Leader
from control_rcorp.model.plant import Plant
from control_rcorp.network.network import Network, problem_of
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import rank, stacks
from control_rcorp.numerics.modes import Mode
from control_rcorp.numerics.scaling import in_natural_units
from control_rcorp.numerics.sparse import block_diagonal, dense
from control_rcorp.support.display import MOST_ROWS, Table, Tabulated, agent_list, counted, point
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Stack

STATEMENTS = (
    "a spanning tree is rooted at the leader",
    "no exosystem mode decays",
    "each agent has a p-copy internal model",
    "no agent has a zero on a mode",
    "each agent is stabilisable",
)
WHOLE_PLANT_STATEMENTS = (
    *STATEMENTS[:3],
    "the whole plant has no zero on a mode",
    "no fixed mode is unstable",
)

MOST_WHOLE_STATES = 800  # every step of a design is dense
GENERIC_POINTS = (0.37 + 1.21j, -0.83 + 0.59j)  # generic points, for the normal rank


class Finding(NamedTuple):
    """A condition, the agent and the mode that it concerns (or None), and what to do."""

    condition: int
    agent: int | None
    mode: complex | None
    message: str


class ConditionReport(Tabulated):
    """What `check_conditions` found.

    Attributes
    ----------
    failures : tuple
        What makes regulation impossible. Each has ``.condition``, ``.agent``, ``.mode`` and
        ``.message``.
    notes : tuple
        Decaying exosystem modes, in the same form. They break Condition 2 and do no harm.

    See Also
    --------
    check_conditions
    """

    failures: tuple[Finding, ...]
    notes: tuple[Finding, ...]
    _statements: tuple[str, ...]

    def __init__(
        self, failures: Sequence[Finding], notes: Sequence[Finding], coupled: bool = False
    ) -> None:
        self._set(failures=tuple(failures), notes=tuple(notes))
        self._set(_statements=WHOLE_PLANT_STATEMENTS if coupled else STATEMENTS)

    @property
    def ok(self) -> bool:
        """Whether nothing stands in the way of regulation."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def _table(self) -> Table:
        verdicts = {note.condition: "note" for note in self.notes}
        verdicts |= {failure.condition: "FAILS" for failure in self.failures}
        return Table(
            f"Conditions: {'ok' if self.ok else 'NOT MET'}",
            ["condition", "statement", "verdict"],
            [[k, text, verdicts.get(k, "holds")] for k, text in enumerate(self._statements, 1)],
            _lines(self.failures) + _lines(self.notes),
        )


@guarded
def check_conditions(network: Network) -> ConditionReport:
    """Check the five conditions under which the paper solves the problem.

    Every design does this first, and raises `ConditionError` with the same messages. The
    verdicts do not depend on units. Where plants act on each other, Conditions 4 and 5 are those of
    the whole plant, and 5 also names a mode that no block-diagonal gain can move.

    Parameters
    ----------
    network : Network
        The problem.

    Returns
    -------
    ConditionReport
        It prints as a table, with the agent, the mode and the remedy for each failure.

    See Also
    --------
    Network, design

    Examples
    --------
    >>> rc.check_conditions(rc.paper.example_1().network).ok
    True
    """
    problem = problem_of(network)
    failures = structure_failures(problem)
    if problem.interaction:
        failures += _whole_plant_failures(problem, failures)
    else:
        failures += plant_failures(problem, list(enumerate(problem.plants)))
    leader = problem.leader
    # No agent's peak gain is below the leader's growth, and a cycle allows 1 / ρ(M).
    if leader.looks_continuous and leader.growth * problem.topology.root >= 1:
        failures.append(Finding(2, None, None, growth_message(leader)))
    notes = [
        Finding(2, None, m.value, _decay_message(problem, m)) for m in leader.modes if m.decays
    ]
    failures.sort(key=lambda f: (f.condition, f.agent or 0))
    return ConditionReport(failures, notes, bool(problem.interaction))


def _decay_message(problem: Problem, mode: Mode) -> str:
    fact = f"The exosystem's mode {point(mode.value)} decays (modulus {abs(mode.value):.10g})."
    if mode in problem.untracked:
        return f"{fact} It has no internal model, and its part of the error fades with it."
    return f"{fact} It is tracked as given. If it should last, give A0 to full precision."


def growth_message(leader: Leader) -> str:
    """Say that the leader grows, and why it may not be meant to."""
    return (
        f"The leader grows by a factor of {leader.growth:.4g} at every sample, and its matrix may "
        "be continuous. If so, build it with Exosystem(A0, dt=0).sample(dt)."
    )


def regulable(network: Network) -> Problem:
    """Return a user's network as a problem, or raise unless the conditions hold."""
    refuse(check_conditions(network).failures)
    return problem_of(network)


def separately_regulable(network: Network) -> Problem:
    """Return the `regulable` problem, or raise if its plants are coupled."""
    problem_of(network).refuse_coupled("This method", "design or design_global")
    return regulable(network)


def solvable(network: Network) -> Problem:
    """Return the `separately_regulable` problem, or raise if its law has filters."""
    problem_of(network).refuse_filters()
    return separately_regulable(network)


def refuse(failures: Sequence[Finding], preface: str = "") -> None:
    """Raise if there are failures."""
    if failures:
        raise ConditionError(preface + "\n".join(_lines(failures)))


def structure_failures(problem: Problem) -> list[Finding]:
    """Check Conditions 1 and 3, under which a stable loop regulates (Theorem 1)."""
    message = problem.topology.unreached_message()
    failures = [Finding(1, None, None, message)] if message else []
    for agents in stacks.groups(id(agent.model) for agent in problem.agents):
        first = problem.agents[agents[0]]
        if first.given_modes is not None:
            remedy = "Leave internal_model out, or build it with internal_model(exosystem, p)."
            failures += [
                Finding(3, i, mode, f"In the internal model of agent {i}, {fault}. {remedy}")
                for mode, fault in model_faults(
                    first.model, first.given_modes, problem.leader.lasting
                )
                for i in agents
            ]
    return failures


def plant_failures(problem: Problem, plants: Sequence[tuple[int, Plant]]) -> list[Finding]:
    """Check Conditions 4 and 5 on plants, each paired with the index of its agent."""
    failures = []
    keys = ((plant.B.shape, id(problem.agents[i].model)) for i, plant in plants)
    for group in stacks.groups(keys, stacks.MOST_CHECKED):
        agents = [plants[k][0] for k in group]
        A, B, C, D = in_natural_units(*stacks.stack([plants[k][1] for k in group])[:4])
        for mode in problem.agents[agents[0]].lasting:
            for k in np.flatnonzero(rank.loses_rank(A, B, C, D, mode)):
                message = _zero_message(f"agent {agents[k]}", mode, A[[k]], B[[k]], C[[k]], D[[k]])
                failures.append(Finding(4, agents[k], mode, message))
        for member, pole in rank.unstabilizable_modes(A, B).items():
            message = (
                f"The model of agent {agents[member]} is not stabilisable: no control moves its "
                f"mode at {point(pole)}. Add an actuator, or move that state into the exosystem if "
                "it models a disturbance."
            )
            failures.append(Finding(5, agents[member], pole, message))
    return failures


def _whole_plant_failures(problem: Problem, known: Sequence[Finding]) -> list[Finding]:
    """Check Conditions 4 and 5 on the whole plant, and look for decentralised fixed modes."""
    if (order := sum(agent.order for agent in problem.agents)) > MOST_WHOLE_STATES:
        raise SizeError(
            f"With its internal models this coupled plant has {order:,} states, and the limit for "
            f"conditions and designs is {MOST_WHOLE_STATES:,}. Reduce its model. Regulator and "
            "regulation_response still take gains of your own."
        )
    A, B, C, D = (X[None] for X in in_natural_units(*problem.whole_plant[:4]))
    failures = [
        Finding(4, None, mode, _zero_message("the whole plant", mode, A, B, C, D))
        for mode in dict.fromkeys(mode for agent in problem.agents for mode in agent.lasting)
        if rank.loses_rank(A, B, C, D, mode)[0]
    ]
    if failures or known:  # each would show as a fixed mode too
        return failures
    A, B, C, D = map(dense, problem.undelayed().pair())
    A, B, *_ = in_natural_units(A, B, C, D)
    structure = block_diagonal([np.ones((m.controls, m.order - m.past)) for m in problem.agents])
    for mode in rank.fixed_modes(A, B, structure.toarray())[:1]:
        message = (
            f"No block-diagonal gain can move the mode at {point(mode)}: it is a fixed mode. "
            "Either no control reaches it, or no agent whose control does can see it. Add an "
            "actuator, share the states out otherwise, or let that agent hear one that sees it."
        )
        failures.append(Finding(5, None, complex(mode), message))
    return failures


def _zero_message(owner: str, mode: complex, A: Stack, B: Stack, C: Stack, D: Stack) -> str:
    p, m = D.shape[1:]
    if p > m:
        return (
            f"With {p} outputs and {counted(m, 'control input')}, {owner} cannot track: it "
            "needs at least as many inputs as outputs. Add an input or regulate fewer outputs."
        )
    if all(rank.loses_rank(A, B, C, D, z)[0] for z in GENERIC_POINTS):
        return (
            f"The outputs of {owner} are dependent: its inputs cannot move them separately at "
            "any frequency, as if it had a zero everywhere. Look for an output or an input that is "
            "zero or repeats another, and regulate fewer outputs or add an input."
        )
    return (
        f"There is a transmission zero of {owner} at z = {point(mode)}, on the mode "
        f"{point(mode)} that it must track, so no input can hold that signal. Change its outputs "
        "or inputs, or take the mode out of the exosystem. A model with redundant states, as "
        "converting a transfer matrix can leave, shows such zeros too."
    )


def _lines(findings: Sequence[Finding]) -> list[str]:
    lines = list(dict.fromkeys(f"Condition {f.condition}: {f.message}" for f in findings))
    if len(lines) <= MOST_ROWS:
        return lines
    agents = sorted({f.agent for f in findings if f.agent is not None})
    return [*lines[:MOST_ROWS], f"In all, {len(lines):,} findings concern {agent_list(agents)}."]
