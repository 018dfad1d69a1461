"""A family of LQR gains with a few parameters, which mean the same for every plant and sample time.

Each weight is measured against the plant's own response at the pace that is asked for. A weight of
1 on a signal makes it as dear as the control that it takes to move it at that pace.
"""

from typing import NamedTuple

import numpy as np

from control_rcorp.loop.layout import Layout
from control_rcorp.loop.node import Group
from control_rcorp.model.internal_models import InternalModel, looking_ahead
from control_rcorp.numerics import stacks
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.modes import Mode
from control_rcorp.numerics.riccati import lqr_gain, riccati
from control_rcorp.numerics.stacks import each, from_diagonal
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.types import Array, Stack
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.small_gain.design import SmallGainDesign
from control_rcorp.synthesis.small_gain.plant import GeneralisedPlant
from control_rcorp.synthesis.specification import RateSpecification

TURN = np.exp(1j * np.pi / 3)  # probes lie off both axes, where plants have their poles and zeros
FASTER = np.array([1, 3, 10, 100])  # a state's size is its largest at these multiples of the pace
MOST_LEVELS = 5  # of integration, in the weights on the internal model
MOST_CONTRAST = 1e10  # between the prices of two directions, for the digits of the Riccati equation
SPARE = 10  # a control without a limit counts as this many times stronger than those with one


class Parameters(NamedTuple):
    """The settings that all agents share."""

    pace: float  # radians per sample, at which the internal model takes up an error
    stiffness: float  # the weight on the outputs
    damping: float  # the weight on the plant's states
    spread: float  # the pace of a repeated mode's second integrator, relative to its first
    push: float = 1  # on the internal model's gain; above 1 it trades damping for less lag
    share: float = 1  # lets agents with limit to spare go faster
    relief: float = 1  # lets agents with small controls go faster, whatever their limits
    balance: float = 1  # eases off the outputs that settle early
    lead: float = 1  # its log is the share of the delay by which the internal model looks ahead


class Family:
    """The gains of one group of agents."""

    def __init__(
        self, group: Group, modes: tuple[Mode, ...], limits: Array, Q: Stack | None, R: Stack | None
    ) -> None:
        """Take each agent's limits, with infinity for none, and any weights of the user's."""
        self.plant = GeneralisedPlant.of(group.regulated[:4], group.model, ())
        self.link_delay = group.delay
        self.n = n = group.regulated.A.shape[-1]
        A, B, _, C, D = self.plant.loops
        self.A, self.B, self.C, self.D = A[:, :n, :n], B[:, :n], C[..., :n], D
        self.modes = np.array([mode.value for mode in modes] or [1.0], complex)
        self.integrals = [integrals_of(group.model, mode.value, modes) for mode in modes]
        states, inputs = self.plant.states[:, :n, None], self.plant.inputs[..., None]
        self.steps = np.linalg.norm(group.F, axis=-1).max(axis=0)
        self.limits = limits / self.plant.inputs
        self.Q = None if Q is None else states * Q[:, :n, :n] * states.mT
        self.R = None if R is None else inputs * R * inputs.mT

    @property
    def has_levels(self) -> bool:
        """Whether the internal model has several roots, so that `Parameters.spread` matters."""
        return any(len(integrals) > 1 for integrals in self.integrals)

    def _responses(self, pace: Array) -> tuple[Array, Array]:
        """Return x and y for unit inputs, by agent, mode, multiple of the pace, and side."""
        offsets = np.minimum(pace[:, None] * FASTER, 1.0)[..., None] * [TURN, TURN.conjugate()]
        points = self.modes[:, None, None] * np.exp(offsets[:, None])
        pencils = each(points.reshape(len(pace), -1)) * np.eye(self.n) - self.A[:, None]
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
        strength = np.where(strength > 0, strength / np.maximum(best, 1e-300), SPARE)
        return from_diagonal((effects / strength) ** 2)

    def _decoupling(self, R: Stack, y: Array) -> Stack:
        """Make a direction of the inputs as much dearer as it moves the outputs further.

        A direction that is strong and cheap would be used in passing, and one output's step would
        throw another far off. Outputs are compared by their references.
        """
        root = stacks.cholesky(R)
        G = y[:, :, 0] @ stacks.inverse(root)[:, None, None]
        moves, commanded = np.linalg.norm(G, axis=-1).max(axis=(1, 2)), self.steps > 0
        usual = (self.steps / moves)[:, commanded].min(axis=1, keepdims=True, initial=np.inf)
        units = np.where(commanded, self.steps, moves * (usual if commanded.any() else 1))
        G = G / units[:, None, None, :, None]
        sizes, directions = np.linalg.eigh(np.nan_to_num((G.conj().mT @ G).real.sum(axis=(1, 2))))
        # Spare directions keep the proportions that R gave them.
        sizes = np.clip(sizes / sizes[:, [-len(self.steps)]], 1, MOST_CONTRAST)
        return root.mT @ directions @ (sizes[..., None] * directions.mT) @ root

    def sizes(self, pace: float) -> tuple[Array, Array]:
        """Return the sizes of the plants' states and controls, in one motion at this pace."""
        x, y = self._responses(np.full(len(self.C), pace))
        inputs = stacks.diagonal(self._input_weight(y)) ** -0.5
        states = np.abs(x[:, :, 0] * inputs[:, None, None, None]).max(axis=(1, 2, 4))
        return states * self.plant.states[:, : self.n], inputs * self.plant.inputs

    def gains(self, parameters: Parameters, boost: Array, ease: Array, delay: int) -> Stack:
        """Return the gains in the user's units, or NaN, for a delay of so many samples.

        `boost` multiplies each agent's pace, and `ease` each output where it is weighed.
        """
        pace, n = parameters.pace * boost, self.n
        x, y = self._responses(pace)
        R = self._input_weight(y)
        if self.R is None and len(self.steps) > 1:
            R = self._decoupling(R, y)
        unit = stacks.inverse(stacks.cholesky(R))[:, None, None, None]
        x, y = x @ unit, y[:, :, 0] @ unit[:, 0]
        # What a unit of control moves, at each mode. Its inverse is the price of a unit of output.
        reach = (y @ y.conj().mT).mean(axis=2)
        price = stacks.symmetric(stacks.inverse(reach.real.sum(axis=1)))

        output = ease[:, None] * np.concatenate([self.plant.loops.C, self.D], axis=-1)
        cost = parameters.stiffness * output.mT @ price @ output
        sizes = (np.abs(x) ** 2).sum(axis=-1).mean(axis=3).max(axis=(1, 2))
        weights = np.where(sizes > 1e-200, 1 / sizes / max(n, 1), 0)
        cost[:, :n, :n] += parameters.damping * from_diagonal(weights)
        if self.Q is not None:
            moved = x[:, :, 0]
            size = stacks.norm(moved.conj().mT @ self.Q[:, None, None] @ moved).max(axis=(1, 2))
            cost[:, :n, :n] += each((1 + parameters.stiffness) / np.maximum(size, 1e-200)) * self.Q
        order = self.plant.loops.A.shape[-1]
        for k, integrals in enumerate(self.integrals):
            weight = (
                ease[:, None] * (stacks.inverse(reach[:, k]) + parameters.stiffness * price) * ease
            )
            for level, h in enumerate(integrals, 1):
                factor = pace ** (2 * level) * parameters.spread ** (level * (level - 1))
                twice = 2 if self.modes[k].imag else 1  # a mode stands for its conjugate too
                cost[:, n:order, n:order] += twice * each(factor) * (h.conj().T @ weight @ h).real
        cost[:, order:, order:] += R
        K = _lqr(self.plant.loops, cost)
        whole, part = divmod(max(np.log(parameters.lead), 0) * delay, 1)
        G1 = self.plant.model.G1
        ahead = np.linalg.matrix_power(G1, int(whole)) @ ((1 - part) * np.eye(len(G1)) + part * G1)
        K[..., n:] = parameters.push * K[..., n:] @ ahead
        return looking_ahead(self.plant.user_gain(K), self.plant.model, self.link_delay)


def small_gain_design(layout: Layout, rate: float, peak: float) -> list[Stack] | None:
    """Return the gains that `design` gives for max_radius = exp(-rate), or the nearest to them."""
    problem, spec = layout.problem, RateSpecification(float(np.exp(-rate)))
    design = SmallGainDesign(problem, spec, None, None, Workers(), AttemptLog())
    design.solve(range(len(problem)), peak, problem.loop_peaks())
    if len(design.gains) < len(problem):
        return None
    return [np.stack([design.gains[i].K for i in group.agents]) for group in layout.groups]


def _lqr(loops: LocalLoop, cost: Stack) -> Stack:
    """Return the gain that is optimal for a weight over [ξ; u]."""
    A, B, n = loops.A, loops.B, loops.A.shape[-1]
    Q, S, R = cost[:, :n, :n], cost[:, :n, n:], cost[:, n:, n:]
    return lqr_gain(A, B, R, S, riccati(A, B, Q, R, S, np.zeros_like(A)))


def integrals_of(model: InternalModel, mode: complex, modes: tuple[Mode, ...]) -> list[Array]:
    """Return the rows h_l for which h_l z is the error over the l roots nearest to `mode`.

    They are the same signals in any basis of the model. Roots that are closer than the pace act
    as one repeated root, so each level takes in the next nearest.
    """
    roots = [z for m in modes for z in {m.value, m.value.conjugate()} for _ in range(m.power)]
    (G1, G2), rows = model, []
    p = G2.shape[1]
    wanted = np.eye(p, len(G1) + p, len(G1))
    for root in sorted(roots, key=lambda z: (abs(z - mode), z.imag))[:MOST_LEVELS]:
        pencil = np.hstack([G1 - root * np.eye(len(G1)), G2])
        rows.append(np.linalg.lstsq(pencil.T, wanted.T, rcond=None)[0].T)
        wanted = np.hstack([rows[-1], np.zeros((p, p))])
    return rows
