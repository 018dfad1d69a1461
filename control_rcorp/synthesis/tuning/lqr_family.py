"""A family of LQR gains with a few parameters, which mean the same for every plant and sample time.

Each weight is measured against the plant's own response at the bandwidth that is asked for. A
weight of 1 on a signal makes it as dear as the control that moves it at that bandwidth.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from control_rcorp.goals.provability import DEFAULT_AMPLIFICATION
from control_rcorp.goals.response import InputLimit
from control_rcorp.goals.robustness import DelayMargin
from control_rcorp.goals.specification import Specification
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.node import Group
from control_rcorp.model.internal_models import InternalModel, looking_ahead
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.modes import Mode
from control_rcorp.numerics.riccati import lqr_gain, riccati
from control_rcorp.numerics.stacks import each, from_diagonal
from control_rcorp.support.display import agent_list
from control_rcorp.support.types import Array, Stack
from control_rcorp.synthesis.small_gain.plant import GeneralisedPlant
from control_rcorp.synthesis.specification import lqr_weights
from control_rcorp.synthesis.tuning.family import MOST_HEADROOM, WEIGHT_STRIDE, GainFamily

TURN = np.exp(1j * np.pi / 3)  # probes lie off both axes, where plants have their poles and zeros
FASTER = np.array([1, 3, 10, 100])  # a state's size is its largest at these times the bandwidth
MOST_LEVELS = 5  # of integration, in the weights on the internal model
MOST_CONTRAST = 1e10  # between the prices of two directions, for the digits of the Riccati equation


class Parameters(NamedTuple):
    """The settings that all agents share."""

    bandwidth: float  # radians per sample, at which the internal model takes up an error
    output_weight: float
    state_weight: float
    spread: float  # the bandwidth of a repeated mode's second integrator, relative to its first
    integral_gain: float = 1  # a factor on LQR's; above 1 it trades damping for less lag
    share: float = 1  # lets agents with headroom go faster
    lead: float = 1  # its log is the share of the delay by which the internal model looks ahead


FIRST = Parameters(bandwidth=0.1, output_weight=3, state_weight=0.03, spread=0.5)
# Each shape costs trials, and has plants that the others suit badly.
OUTPUT_WEIGHTS = (FIRST.output_weight, 1e4, 1e-2)
# Wider ranges cost the Riccati equations their digits, and longer strides the steps their aim.
LEAST_WEIGHT = 1e-4
LOWEST = Parameters(1e-9, LEAST_WEIGHT, LEAST_WEIGHT, spread=1e-6, integral_gain=0.3)
HIGHEST = Parameters(3, 1e6, 1e3, spread=2, integral_gain=4, share=300, lead=3)
OCTAVE = 0.7  # the stride of a bandwidth, and of the factor on one
STRIDES = Parameters(
    OCTAVE, WEIGHT_STRIDE, WEIGHT_STRIDE, spread=0.5, integral_gain=0.2, share=OCTAVE, lead=0.3
)
NARROW = 0.1  # on the spread, in a further shape for an internal model with several roots
EAGER_SHARE = 30  # a further shape, in which the agents with headroom all but repeat what they hear
SHARP_TURN = 0.3  # radians that the delay turns a mode by, from which `lead` repays its trials


class Weights(NamedTuple):
    """One agent's Q on its plant's states, and its R. Either may be missing."""

    Q: Array | None = None
    R: Array | None = None


def read_weights(problem: Problem, Q: object, R: object) -> tuple[list[Weights], list[str]]:
    """Return what tuning takes from a user's Q and R, with a note on what it leaves."""
    given = (problem.lookup.per_agent(X, name) for X, name in ((Q, "Q"), (R, "R")))
    weights = []
    replaced = []
    for i, (agent, Q_i, R_i) in enumerate(zip(problem.agents, *given, strict=True)):
        n = len(agent.regulated.A)
        both = lqr_weights(Q_i, R_i, agent, f"agent {i}")
        if both is None:
            weights.append(Weights())
            continue
        weights.append(
            Weights(None if Q_i is None else both[0][:n, :n], None if R_i is None else both[1])
        )
        if Q_i is not None and both[0][n:].any():
            replaced.append(i)
    note = f"The goals set the weights on the internal model of {agent_list(replaced)}, not Q."
    return weights, [note] if replaced else []


class LqrFamily(GainFamily):
    """LQR on each agent with its internal model."""

    lower = np.log(LOWEST)
    upper = np.log(HIGHEST)

    def __init__(
        self, weights: Sequence[Weights], goals: Specification, problem: Problem, free: bool = True
    ) -> None:
        """Take whether the second stage may leave the family. It would undo what Q and R say."""
        interconnection = Interconnection.of(problem, [(Q is None, R is None) for Q, R in weights])
        limit = goals.constraint(InputLimit)
        delay = goals.constraint(DelayMargin)
        members = []
        for group in interconnection.groups:
            given = zip(*(weights[i] for i in group.agents), strict=True)
            Q, R = (None if X[0] is None else np.stack(X) for X in given)
            controls = interconnection.among(group.agents, "u").reshape(len(group.agents), -1)
            limits = None if limit is None else limit.sizes[controls]
            members.append(LqrWeights(group, limits, Q, R))
        super().__init__(interconnection, members)
        weighted = any(X is not None for pair in weights for X in pair)
        if not free or (weighted and not problem.interaction):
            self.ports = ()
        self.delay = 1 if delay is None else delay.samples(problem)
        turns = self.delay * max(np.angle(member.modes).max() for member in members) > SHARP_TURN
        has_levels = any(member.has_levels for member in members)
        self.strides = np.array(STRIDES) * Parameters(1, 1, 1, has_levels, 1, share=0, lead=turns)
        # A ramp's H∞ norm is about 1 + spread, and the graph bounds that norm.
        spread = FIRST.spread * min(1, 4 * (problem.largest_peak(DEFAULT_AMPLIFICATION) - 1))
        growth = max([1, *(abs(mode.value) for mode in problem.leader.lasting)])
        first = FIRST._replace(
            bandwidth=max(FIRST.bandwidth, 3 * np.log(growth)),
            spread=max(spread, LOWEST.spread),
            lead=np.exp(0.5 * turns),
        )
        shapes = [first._replace(output_weight=weight) for weight in OUTPUT_WEIGHTS]
        if has_levels:  # only a small spread keeps a quick loop's norm low
            shapes.insert(0, first._replace(output_weight=100, spread=first.spread * NARROW))
        self.shapes = np.log(shapes)

    def with_headroom(self, headroom: Array) -> Self:
        """Let `share` vary, unless the agents have about the same headroom."""
        family = self
        if headroom.max() > 0.1:
            family = copy.copy(self)
            family.headroom = headroom / headroom.max()
            family.strides = self.strides.copy()
            family.shapes = self.shapes[:1].copy()
            family.shapes[:, Parameters._fields.index("share")] = np.log(EAGER_SHARE)
            family.strides[Parameters._fields.index("share")] = STRIDES.share
        return family

    def loop(self, point: Array) -> ClosedLoop:
        """Return the loop at a point. An agent that has no LQR gain alone gets zeros."""
        parameters = Parameters(*np.exp(point))
        gains = []
        for member, group in zip(self.members, self.interconnection.groups, strict=True):
            boost = parameters.share ** self.headroom[group.agents]
            gains.append(
                np.nan_to_num(member.gains(parameters, boost, self.delay), posinf=0, neginf=0)
            )
        return ClosedLoop(self.interconnection, gains)


class LqrWeights:
    """The weights of one group of agents, and the gains that they give."""

    def __init__(
        self, group: Group, limits: Array | None, Q: Stack | None, R: Stack | None
    ) -> None:
        """Take each agent's limits, with infinity for none, and any weights of the user's."""
        modes = group.problem.model_modes(group.agents[0])
        self.plant = GeneralisedPlant.of(group.regulated[:4], group.model, ())
        self.link_delay = group.delay
        self.n = n = group.regulated.A.shape[-1]
        A, B, _, C, D = self.plant.loops
        self.A = A[:, :n, :n]
        self.B = B[:, :n]
        self.C = C[..., :n]
        self.D = D
        self.modes = np.array([mode.value for mode in modes] or [1.0], complex)
        self.integrals = [integrals_of(group.model, mode.value, modes) for mode in modes]
        states = self.plant.states[:, :n, None]
        inputs = self.plant.inputs[..., None]
        self.steps = np.linalg.norm(group.F, axis=-1).max(axis=0)
        self.limits = (np.inf if limits is None else limits) / self.plant.inputs
        self.Q = None if Q is None else states * Q[:, :n, :n] * states.mT
        self.R = None if R is None else inputs * R * inputs.mT

    @property
    def has_levels(self) -> bool:
        """Whether the internal model has several roots, so that `Parameters.spread` matters."""
        return any(len(integrals) > 1 for integrals in self.integrals)

    def _responses(self, bandwidth: Array) -> tuple[Array, Array]:
        """Return x and y for unit inputs, by agent, mode, multiple of the bandwidth, and side."""
        offsets = np.minimum(bandwidth[:, None] * FASTER, 1.0)[..., None] * [TURN, TURN.conjugate()]
        points = self.modes[:, None, None] * np.exp(offsets[:, None])
        pencils = each(points.reshape(len(bandwidth), -1)) * np.eye(self.n) - self.A[:, None]
        x = stacks.solve(pencils, self.B[:, None] + 0j)
        y = self.C[:, None] @ x + self.D[:, None]
        return x.reshape(*points.shape, *x.shape[2:]), y.reshape(*points.shape, *y.shape[2:])

    def _input_weight(self, y: Array) -> Stack:
        if self.R is not None:
            return self.R
        effects = np.abs(y[:, :, 0]).max(axis=(1, 2))
        effects = (effects / effects.max(axis=-1, keepdims=True)).max(axis=-2)
        effects = np.where(effects > 1e-9, effects, 1)
        strength = np.where(np.isfinite(self.limits), self.limits * effects, 0)
        best = strength.max(axis=-1, keepdims=True)
        strength = np.where(strength > 0, strength / np.maximum(best, 1e-300), MOST_HEADROOM)
        return from_diagonal((effects / strength) ** 2)

    def _decoupling(self, R: Stack, y: Array) -> Stack:
        """Make a direction of the inputs as much dearer as it moves the outputs further.

        A direction that is strong and cheap would be used in passing, and one output's step would
        throw another far off. Outputs are compared by their references.
        """
        root = stacks.cholesky(R)
        G = y[:, :, 0] @ stacks.inverse(root)[:, None, None]
        moves = np.linalg.norm(G, axis=-1).max(axis=(1, 2))
        commanded = self.steps > 0
        commanded_step = (self.steps / moves)[:, commanded].min(
            axis=1, keepdims=True, initial=np.inf
        )
        units = np.where(commanded, self.steps, moves * (commanded_step if commanded.any() else 1))
        G = G / units[:, None, None, :, None]
        sizes, directions = np.linalg.eigh(np.nan_to_num((G.conj().mT @ G).real.sum(axis=(1, 2))))
        # Spare directions keep the proportions that R gave them.
        sizes = np.clip(sizes / sizes[:, [-len(self.steps)]], 1, MOST_CONTRAST)
        return root.mT @ directions @ (sizes[..., None] * directions.mT) @ root

    def sizes(self, bandwidth: float) -> tuple[Array, Array, Array]:
        """Return the sizes of the states, outputs and controls in a motion at this speed."""
        x, y = self._responses(np.full(len(self.C), bandwidth))
        inputs = stacks.diagonal(self._input_weight(y)) ** -0.5
        states, outputs = (
            np.abs(X[:, :, 0] * inputs[:, None, None, None]).max(axis=(1, 2, 4)) for X in (x, y)
        )
        return states * self.plant.states[:, : self.n], outputs, inputs * self.plant.inputs

    def gains(self, parameters: Parameters, boost: Array, delay: int) -> Stack:
        """Return the gains in the user's units, or NaN, for a delay of so many samples.

        `boost` multiplies each agent's bandwidth.
        """
        bandwidth = parameters.bandwidth * boost
        n = self.n
        x, y = self._responses(bandwidth)
        R = self._input_weight(y)
        if self.R is None and len(self.steps) > 1:
            R = self._decoupling(R, y)
        unit = stacks.inverse(stacks.cholesky(R))[:, None, None, None]
        x = x @ unit
        y = y[:, :, 0] @ unit[:, 0]
        # What a unit of control moves, at each mode. Its inverse is the price of a unit of output.
        reach = (y @ y.conj().mT).mean(axis=2)
        price = stacks.symmetric(stacks.inverse(reach.real.sum(axis=1)))

        output = np.concatenate([self.plant.loops.C, self.D], axis=-1)
        cost = parameters.output_weight * output.mT @ price @ output
        sizes = (np.abs(x) ** 2).sum(axis=-1).mean(axis=3).max(axis=(1, 2))
        weights = np.where(sizes > 1e-200, 1 / sizes / max(n, 1), 0)
        cost[:, :n, :n] += parameters.state_weight * from_diagonal(weights)
        if self.Q is not None:
            moved = x[:, :, 0]
            size = stacks.norm(moved.conj().mT @ self.Q[:, None, None] @ moved).max(axis=(1, 2))
            cost[:, :n, :n] += (
                each((1 + parameters.output_weight) / np.maximum(size, 1e-200)) * self.Q
            )
        order = self.plant.loops.A.shape[-1]
        for k, integrals in enumerate(self.integrals):
            weight = stacks.inverse(reach[:, k]) + parameters.output_weight * price
            for level, h in enumerate(integrals, 1):
                factor = bandwidth ** (2 * level) * parameters.spread ** (level * (level - 1))
                twice = 2 if self.modes[k].imag else 1  # a mode stands for its conjugate too
                cost[:, n:order, n:order] += twice * each(factor) * (h.conj().T @ weight @ h).real
        cost[:, order:, order:] += R
        K = _lqr(self.plant.loops, cost)
        whole, part = divmod(max(np.log(parameters.lead), 0) * delay, 1)
        G1 = self.plant.model.G1
        ahead = np.linalg.matrix_power(G1, int(whole)) @ ((1 - part) * np.eye(len(G1)) + part * G1)
        K[..., n:] = parameters.integral_gain * K[..., n:] @ ahead
        return looking_ahead(self.plant.user_gain(K), self.plant.model, self.link_delay)


def _lqr(loops: LocalLoop, cost: Stack) -> Stack:
    """Return the gain that is optimal for a weight over [ξ; u]."""
    A = loops.A
    B = loops.B
    n = loops.A.shape[-1]
    Q = cost[:, :n, :n]
    S = cost[:, :n, n:]
    R = cost[:, n:, n:]
    return lqr_gain(A, B, R, S, riccati(A, B, Q, R, S, np.zeros_like(A)))


def integrals_of(model: InternalModel, mode: complex, modes: tuple[Mode, ...]) -> list[Array]:
    """Return the rows h_l for which h_l z is the error over the l roots nearest to `mode`.

    They are the same signals in any basis of the model. Roots that are closer than the bandwidth
    act as one repeated root, so each level takes in the next nearest.
    """
    roots = [z for m in modes for z in {m.value, m.value.conjugate()} for _ in range(m.power)]
    G1, G2 = model
    rows = []
    p = G2.shape[1]
    wanted = np.eye(p, len(G1) + p, len(G1))
    for root in sorted(roots, key=lambda z: (abs(z - mode), z.imag))[:MOST_LEVELS]:
        pencil = np.hstack([G1 - root * np.eye(len(G1)), G2])
        rows.append(np.linalg.lstsq(pencil.T, wanted.T, rcond=None)[0].T)
        wanted = np.hstack([rows[-1], np.zeros((p, p))])
    return rows
