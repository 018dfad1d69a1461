"""Following: output regulation with the one ahead as the exosystem.

    e = y + h y' - η₀        z⁺ = G1 z + G2 e        u = -K [x - Πη; z] + Γη

η is the sender's value with three derivatives, brought forward as a chain of integrators. Π and Γ
solve the regulator equations for that chain. Nothing goes back to the sender, so the network is a
cascade of single loops.
"""

from functools import cached_property
from math import factorial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from control_rcorp.errors import ModelError
from control_rcorp.laws.law import Law, regulator_equations, servo
from control_rcorp.model.continuous import speed_matrix
from control_rcorp.model.internal_models import InternalModel
from control_rcorp.model.leader import Leader
from control_rcorp.model.links import Reception
from control_rcorp.model.news import Predictor, derivatives_of, require_smooth
from control_rcorp.model.plant import Plant
from control_rcorp.model.topology import Topology
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Block, Equations
from control_rcorp.numerics.riccati import lqr_gain, riccati, stein
from control_rcorp.support import arguments
from control_rcorp.support.display import Table
from control_rcorp.support.types import Array, Stack

ORDER = 4  # the value and three derivatives; one fewer gives cars ten times the spacing error
# The samples in the time scale, where the time gap is shorter; quicker filters only pass noise.
LEAST_SAMPLES = 5
MISSED = 5  # messages in a row that are a silence: a false alarm against a late one
JERK = 4.0  # of the sender, in sensor noises over the time scale cubed: noise against a quick stop
DOUBT = 3  # standard deviations of a sensed acceleration: a calm cruise against a late stop
ALONE = ("fallback", "sensed")  # the block's outputs that `SampledFollowing.relief` takes
MOST_DEGREE = 6  # that is looked for
# A derivative that gives less of a sample's motion is taken not to feel the control.
FIRST_TERM = 0.1


class Following(Law):
    """The law of a platoon: each agent keeps a time gap to the one agent that it hears.

    Agent i keeps y + time_gap · y' at its sender's value. A car is then a standstill distance plus
    ``time_gap`` times its speed behind. Each agent sends its value with three derivatives, which it
    works out from its own model, so a follower acts before a gap has changed.

    The graph must be a chain or a tree. `design` looks for a gain under which no wobble grows from
    sender to follower, and `regulation_info` gives that factor as ``string_gain``.

    Parameters
    ----------
    time_gap : float, optional
        In the unit of dt. With 0 the distance is constant, which is seldom string stable.
    range_noise : float, optional
        The standard deviation of a range sensor, on the distance and on its rate. With a sensor,
        agents need no common origin, and go on when the radio fails. None means radio only.

    Attributes
    ----------
    time_gap : float
        As given.
    range_noise : float or None
        As given.

    See Also
    --------
    Network, Relay, RunningController, regulation_info

    Notes
    -----
    A small spacing error is no proof of safety. Nothing here checks for a collision.

    References
    ----------
    J. Ploeg, B. T. M. Scheepers, E. van Nunen, N. van de Wouw and H. Nijmeijer, "Design and
    Experimental Evaluation of Cooperative Adaptive Cruise Control", IEEE ITSC, 2011, for the time
    gap and string stability.

    Examples
    --------
    >>> cars = [rc.plants.vehicle(lag, dt=0.1) for lag in (0.3, 0.7, 0.2)]
    >>> law, leader = rc.Following(time_gap=0.5, range_noise=0.1), rc.Exosystem.constant(dt=0.1)
    >>> network = rc.Network(cars, rc.Graph.chain(3), leader, law=law)
    >>> round(rc.regulation_info(rc.design(network)).string_gain, 3)
    1.0
    """

    time_gap: float
    range_noise: float | None
    predicts = follows = True

    def __init__(self, time_gap: float = 0, range_noise: float | None = None) -> None:
        gap = arguments.number(time_gap, "time_gap")
        if gap < 0:
            raise ModelError(f"time_gap is {gap:g}. Give a time from 0 up, in the unit of dt.")
        noise = None if range_noise is None else arguments.number(range_noise, "range_noise")
        if noise is not None and noise < 0:
            raise ModelError(
                f"range_noise is {noise:g}. Give the sensor's standard deviation, from 0 up, or "
                "None if the agents have no range sensor."
            )
        self._set(time_gap=gap, range_noise=noise)

    @property
    def compares(self) -> bool:
        """Say no: an agent uses the freshest message, and waits for none."""
        return False

    def sampled(self, period: float) -> "SampledFollowing":
        """Return the law as it runs at this sample time."""
        return SampledFollowing(self.time_gap, self.range_noise, period)

    def _table(self) -> Table:
        return Table(f"Following(time_gap={self.time_gap:g}, range_noise={self.range_noise})")


class SampledFollowing(Following):
    """The same with its sample time, from which its matrices follow."""

    period: float
    time_scale: float  # of its filters, and of the default design
    senses: bool  # whether agents have a range sensor
    MOST_SAMPLES = 10_000  # in a time gap; past this the regulator equations lose their digits

    def __init__(self, time_gap: float, range_noise: float | None, period: float) -> None:
        if time_gap > self.MOST_SAMPLES * period:
            raise ModelError(
                f"time_gap is {time_gap / period:.4g} samples, and the limit is "
                f"{self.MOST_SAMPLES:,}. Check its unit against dt, or sample more slowly."
            )
        self._set(time_gap=time_gap, range_noise=range_noise, senses=range_noise is not None)
        self._set(period=period, time_scale=max(time_gap, LEAST_SAMPLES * period))

    def require_suitable(self, plant: Plant, owner: str) -> None:
        """Refuse a plant whose output has no rate."""
        if plant.D.any() and (self.time_gap or self.senses):
            raise ModelError(
                f"{owner} has feedthrough (D is not zero), so its output jumps with the control "
                "and has no rate. A time gap and a range sensor need one: a relative degree of at "
                "least 1. Add the actuator's lag to the model, or use Following() without either."
            )
        speed_matrix(plant.A, self.period, owner)

    def topology(self, graph: Topology) -> Topology:
        """Return single loops: to each agent, the one ahead is the leader."""
        return Topology(sp.csr_array(graph.M.shape), np.ones(len(graph.f)), graph)

    def predictor(self, leader: Leader, F: Array, reception: Reception) -> Predictor:
        """Return the chain of integrators. An old jerk is dropped, and then the acceleration."""
        require_smooth(leader)
        delay, missed = reception.delays.max(), MISSED * reception.periods.max()
        silence, stale = delay + missed, delay + min(missed, round(self.time_scale / self.period))
        return self._chain(len(F))._replace(
            from_v=derivatives_of(F, leader.A0, self.period, ORDER),
            lifetimes=np.array([np.inf, np.inf, silence, stale]),
            silence=silence,
            forgetting=np.exp(-self.period / self.time_scale),
        )

    def _chain(self, p: int) -> Predictor:
        step = sum(np.eye(ORDER, k=k) * self.period**k / factorial(k) for k in range(ORDER))
        return Predictor(np.zeros(0), np.kron(np.eye(p), step), ORDER, self.time_scale)

    def regulated(self, plant: Plant) -> Plant:
        """Return the plant with the output y + h y'."""
        A, B, C, D, E, H = plant
        W = self.time_gap * C @ speed_matrix(A, self.period)
        return Plant(A, B, C + W @ (A - np.eye(A.shape[-1])), D + W @ B, E, H + W @ E)

    def derivatives(self, plant: Plant, count: int) -> tuple[list[Stack], Array]:
        """Return y', y'' and so on as matrices on x⁺ - x, and each output's relative degree.

        A degree that is past `count` is given as `count`.
        """
        W = speed_matrix(plant.A, self.period)
        rows, step = [plant.C @ W], self.period * W @ (plant.A - np.eye(plant.A.shape[-1]))
        while len(rows) < max(count, min(plant.A.shape[-1], MOST_DEGREE)):
            rows.append(rows[-1] @ step)
        # The terms of Taylor's series for the motion in one sample, with each control as a whole.
        terms = np.abs([X @ plant.B / factorial(k) for k, X in enumerate(rows, 1)])
        terms = (terms / terms.max(axis=(0, -2), keepdims=True, initial=1e-300)).max(axis=-1)
        degrees = (terms >= FIRST_TERM * terms.max(axis=0)).argmax(axis=0) + 1
        return [X / self.period**k for k, X in enumerate(rows[:count])], np.minimum(degrees, count)

    def block(self, plant: Plant, model: InternalModel, delay: int) -> Block:
        """Return the controller. Beside `message`, which is the value, it gives the `report`.

        `actual` and `commanded` are the state and the control with what clipping has done.
        """
        (p, n), m = plant.C.shape[-2:], plant.B.shape[-1]
        regulated, chain, identity = self.regulated(plant), self._chain(p), np.eye(p)
        Pi, Gamma = regulator_equations(regulated, chain)
        block = servo(regulated, model, 0) | self._motion(plant, model)
        block |= {
            "regulated": {"x": np.eye(n)},
            "actual": {"x": np.eye(n)},
            "commanded": {"u": np.eye(m)},
            "own": {"rate": self.time_gap * identity},
            "message": {"output": identity},
            "feedback": {"sender": -stacks.block([[Pi], [np.zeros((len(model.G1), ORDER * p))]])},
            "feedforward": {"sender": Gamma},
        }
        if not self.senses:
            return block | {"own": {"value": identity}, "sender": {"news": np.eye(ORDER * p)}}
        return block | self._ranging(plant, model, chain)

    def _motion(self, plant: Plant, model: InternalModel) -> Equations:
        """Return the agent's own `rate`, and its `report`.

        A disturbance or a wrong model would bias derivatives that come from the model alone, and
        with them the gap. So an observer with the internal model's modes follows what the model
        leaves out of each. Its state is `bias`, less the part that the present x gives.
        """
        (A, B, *_), (G1, G2), p = plant, model, plant.C.shape[-2]
        rows, degrees = self.derivatives(plant, ORDER - 1)
        # Past the relative degree, a derivative would need the next control.
        W = np.concatenate([X * (degrees > k)[..., None] for k, X in enumerate(rows)], axis=-2)
        shrunk, copies = np.exp(self.period / self.time_scale / 2), np.eye(ORDER - 1)
        given = (shrunk * G1[None], shrunk * G2[None], 0 * G1, np.eye(p), 0 * G2[None])
        F = lqr_gain(*given[:2], *given[3:], riccati(*given, np.eye(len(G1))[None]))[0]
        loop, entry, F = np.kron(copies, G1 - G2 @ F), np.kron(copies, G2) @ W, np.kron(copies, F)
        increment, places = A - np.eye(A.shape[-1]), np.eye(ORDER * p)
        higher = np.hstack([places[:, k::ORDER] for k in range(1, ORDER)])
        return {
            "unmodelled": {"bias": np.eye(len(loop)), "x": entry},
            "bias+": {"unmodelled": loop, "x": -entry @ A, "u": -entry @ B},
            "rate": {"x": W[:, :p] @ increment, "u": W[:, :p] @ B, "unmodelled": F[:p]},
            "derivatives": {"actual": W @ increment, "commanded": W @ B, "unmodelled": F},
            "report": {"output": places[:, ::ORDER], "derivatives": higher},
        }

    @cached_property
    def _range_filter(self) -> tuple[Array, float]:
        """The Kalman gain on one distance and its rate, and the noise left on the acceleration."""
        chain, sensed = self._chain(1).step, np.eye(2, 3)
        step, jerk = chain[:3, :3], chain[:3, [3]] * JERK / self.time_scale**3
        scale = self.time_scale ** np.arange(3.0)[:, None]  # for the Riccati equation's digits
        given = (step * scale / scale.T).T, (sensed / scale.T).T, (scale * jerk) @ (scale * jerk).T
        P = scipy.linalg.solve_discrete_are(*given, np.eye(2)) / scale / scale.T
        L = P @ sensed.T @ np.linalg.inv(sensed @ P @ sensed.T + np.eye(2))
        spread = stein(
            ((step - L @ sensed @ step) * scale / scale.T).T[None], scale * L @ (scale * L).T
        )
        return L, float(np.sqrt(spread[0, 2, 2]) / scale[2, 0]) * (self.range_noise or 0)

    @property
    def doubtful(self) -> float:
        """The size under which a sensed acceleration is more likely noise."""
        return DOUBT * self._range_filter[1]

    def relief(self, reliance: Array | float, fallback: Array, sensed: Array) -> Array:
        """Return what an agent adds to the `sender`, as far as it relies on its sensor alone.

        It takes rows of the block's `fallback` and `sensed` acceleration. A small one is shrunk
        towards zero, or its noise would shake every agent behind.
        """
        squares, relief = sensed**2, fallback.copy()
        relief[..., 2::ORDER] += sensed * squares / np.maximum(squares + self.doubtful**2, 1e-300)
        return np.asarray(reliance * relief)

    def _ranging(self, plant: Plant, model: InternalModel, chain: Predictor) -> Equations:
        """Return the `sender`'s value and rate from the range sensor's `ahead`, by a Kalman filter.

        Its state `range` is the distance, its rate, and the sender's acceleration. A sensor reads
        before the control changes, so the agent's own rate has the `push` of the last one.
        """
        (A, B, C, *_), p = plant, plant.C.shape[-2]
        W = C @ speed_matrix(A, self.period)

        def each(X: Array | list[list[int]]) -> Array:
            return np.kron(np.eye(p), X)

        value, rate, step = each(np.eye(3, 1)), each(np.eye(3, 1, -1)), each(chain.step[:3, :3])
        own, higher = value @ C + rate @ W @ (A - np.eye(A.shape[-1])), each(np.diag([0, 0, 1, 1]))
        sensed_rate = each(np.outer([0, 1, 0, 0], [0, 1]))
        return {
            "surprise": {"ahead": np.eye(2 * p), "range": -each(np.eye(2, 3))},
            "filtered": {"range": np.eye(3 * p), "surprise": each(self._range_filter[0])},
            "ranged": {"filtered": np.eye(3 * p), "actual": own, "push": rate},
            "sender": {
                "ranged": each(np.eye(ORDER, 3) * [1, 1, 0]),
                "news": higher,
                "relief": np.eye(ORDER * p),
            },
            # Without the radio, the lag of a filtered rate would make wobbles grow.
            "fallback": {
                "news": -higher,
                "ahead": sensed_rate,
                "filtered": -sensed_rate @ each(np.eye(2, 3)),
            },
            "sensed": {"filtered": each([[0, 0, 1]])},
            "range+": {"ranged": step, "actual": -own @ A, "commanded": -own @ B - rate @ W @ B},
            "push+": {"commanded": W @ B},
            "own": {"ahead": -each([[1, 0]]), "x": C, "actual": -C},
            "z+": {"own": model.G2, "error": -model.G2},  # the sensor says it all
        }
