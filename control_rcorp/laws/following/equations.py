"""Following: output regulation with the one ahead as the exosystem.

    e = y + h y' - η₀        z⁺ = G1 z + G2 e        u = -K [x - Πη; z] + Γη

η is the sender's value with three derivatives, brought forward as a chain of integrators. Π and Γ
solve the regulator equations for that chain. Nothing goes back to the sender, so the network is a
cascade of single loops.
"""

from collections.abc import Sequence
from functools import cached_property
from math import factorial
from types import MappingProxyType

import numpy as np
import scipy.linalg

from control_rcorp.errors import ModelError, NotApplicableError
from control_rcorp.laws.estimating import Flooding, regulator_equations
from control_rcorp.model.continuous import speed_matrix
from control_rcorp.model.internal_models import InternalModel
from control_rcorp.model.law import Law, servo
from control_rcorp.model.leader import Leader
from control_rcorp.model.links import LinkParameters
from control_rcorp.model.plant import Plant
from control_rcorp.model.prediction import Predictor, derivatives_of, require_smooth
from control_rcorp.model.topology import Topology
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.block import Block, Equations
from control_rcorp.numerics.riccati import lqr_gain, riccati, stein
from control_rcorp.support.display import counted
from control_rcorp.support.types import Array, Stack

ORDER = 4  # the value and three derivatives; one fewer gives cars ten times the spacing error
# The samples in the time scale, where the time gap is shorter; quicker filters only pass noise.
LEAST_SAMPLES = 5
MISSED = 5  # messages in a row that are an outage: a false alarm against a late one
JERK = 4.0  # of the sender, in sensor noises over the time scale cubed: noise against a quick stop
DEAD_ZONE = 3  # standard deviations of a sensed acceleration: a calm cruise against a late stop
RATE_TIME = 2  # time scales, over which the noise on a rate adds up to that on a distance
FALLBACK = ("fallback", "sensed")  # the block's outputs that `sensor_fallback` takes
STAND_INS = ("predicted_ahead", "radio_correction")  # for a missing reading of the range
MOST_DEGREE = 6  # the largest relative degree that is looked for
# A derivative with a smaller share of one sample's step response is below the relative degree.
FIRST_TERM = 0.1


class CruiseControl(Flooding):
    """The law at one sample time, from which its matrices follow."""

    time_gap: float
    range_noise: float | None
    rate_noise: float | None
    min_speed: float | None
    max_speed: float | None
    period: float
    time_scale: float  # of its filters, and of the default design
    senses: bool  # whether agents have a range sensor
    MOST_SAMPLES = 10_000  # in a time gap; past this the regulator equations lose their digits

    title = "cooperative adaptive cruise control"
    control_text = "u = feedforward - K [x - the wanted x; z]"
    settings = MappingProxyType(
        {"time_gap": float}
        | dict.fromkeys(["range_noise", "rate_noise", "min_speed", "max_speed"], float | None)
    )
    inputs = ("estimate", "ahead", "sensor_fallback")
    nonlinear_inputs = ("sensor_fallback",)
    outputs = ("report", "true_value", "spaced", "position", "speed")
    runtime_outputs = (
        "range_innovation",
        "unmodelled",
        "true_rate",
        "ahead",
        *FALLBACK,
        *STAND_INS,
    )
    sent = "report"
    error = "gap"
    regulated_output = "spaced"
    primed = MappingProxyType({"bias": "unmodelled"})
    # Braking that was missed must be made up at once, and no control may leave its limit for that.
    recovery_gain = 1
    folds_controls = False

    def __init__(self, law: Law, period: float, **changes: float) -> None:
        """Take the settings of the `law` that users know."""
        self._set(**{name: getattr(law, name) for name in self.settings} | changes)
        if (time_gap := self.time_gap) > self.MOST_SAMPLES * period:
            raise ModelError(
                f"time_gap is {time_gap / period:.4g} samples, and the limit is "
                f"{self.MOST_SAMPLES:,}. Check its unit against dt, or sample more slowly."
            )
        self._set(
            period=period,
            time_scale=max(time_gap, LEAST_SAMPLES * period),
            senses=self.range_noise is not None,
            bounds_motion=(self.min_speed, self.max_speed) != (None, None),
        )

    @property
    def rate_share(self) -> float:
        """The noise on the rate that filter and design assume, over that on the distance."""
        if self.rate_noise is not None and self.range_noise:
            return self.rate_noise / self.range_noise
        return 1 / (RATE_TIME * self.time_scale)

    def require_suitable(self, plant: Plant, owner: str) -> None:
        """Refuse a plant whose output has no rate."""
        if plant.D.any() and (self.time_gap or self.senses):
            raise ModelError(
                f"{owner} has feedthrough (D is not zero), so its output jumps with the control "
                "and has no rate. A time gap and a range sensor need one: a relative degree of at "
                "least 1. Add the actuator's lag to the model, or use Following() without either."
            )
        rate = plant.C @ speed_matrix(plant.A, self.period, owner)
        if self.bounds_motion:
            samples = LEAST_SAMPLES, round(self.time_scale / self.period)
            speeds = np.array(
                [rate @ np.linalg.matrix_power(plant.A, k) @ plant.B for k in samples]
            )
            if speeds.size != len(samples) or not speeds.min() > 0:
                raise ModelError(
                    f"min_speed and max_speed need one control that drives one output forwards, "
                    f"which {owner} lacks. Leave them out, or change the sign of the control."
                )

    def require_network(
        self, graph: Topology, names: Sequence[str], leader: Leader, separate: bool
    ) -> None:
        """Refuse coupled plants, and a graph in which an agent does not hear just one sender."""
        if not separate:
            raise ModelError(
                "Following is for plants that do not act on each other, since each reports its "
                "motion from its own model alone. Use law=None, or law=Relay()."
            )
        counts = np.diff(graph.M.indptr) + (graph.f > 0)
        for i in [*np.flatnonzero(counts != 1), *graph.unreached][:1]:
            fault = graph.heard_by(i) + (" and never the leader" if counts[i] == 1 else "")
            raise ModelError(
                f"Following needs a chain or a tree, but agent {i} ({names[i]:.60}) hears {fault}. "
                "Let each agent hear just the one ahead of it, or use law=Relay()."
            )

    def require_switching(self) -> None:
        """Refuse it, since the graph also says who is ahead of whom."""
        raise NotApplicableError(
            "graphs has no meaning under Following, where the graph says who drives behind whom. "
            "To cut a radio link, give outages."
        )

    def require_affine_loop(self, caller: str, alternative: str) -> None:
        """Refuse a range sensor, whose rate is not affine in the plant."""
        if self.senses:
            raise NotApplicableError(
                f"With a range sensor, {caller} has no meaning under Following. Use {alternative}."
            )

    def of_values(self, reception: LinkParameters) -> LinkParameters:
        """Return links without a wait. An agent's motion comes only as often as it is sent."""
        return reception.prompt()._replace(periods=reception.periods)

    def further_states(self, predictor: Predictor | None, reception: LinkParameters) -> Array:
        """Return about as many as its filters and its messages have."""
        assert predictor is not None
        return np.asarray(len(predictor.step) * (reception.delays.astype(int) + 3))

    def leader_message(self, given: Array, order: int, name: str) -> Array:
        """Take the derivatives past the rate as zero, where they are not given."""
        if not 2 <= (count := given.shape[1]) <= order:
            raise ModelError(
                f"{name} has {counted(count, 'column')} for each output, but Following needs two "
                "to four: the value and its rate, and if they are known the next two derivatives."
            )
        return np.concatenate([given, *[0 * given[:, :1]] * (order - count)], axis=1)

    def predictor(self, leader: Leader, F: Array, delays: Array, periods: Array) -> Predictor:
        """Return the chain of integrators. An old jerk is dropped, and then the acceleration."""
        require_smooth(leader)
        missed = MISSED * periods
        outage = delays + missed
        stale = delays + np.minimum(missed, round(self.time_scale / self.period))
        return self._chain(len(F))._replace(
            from_v=derivatives_of(F, leader.A0, self.period, ORDER),
            lifetimes=np.column_stack([np.full((len(delays), 2), np.inf), outage, stale]),
        )

    @staticmethod
    def outages(predictor: Predictor) -> Array:
        """Return for each agent the age of a message past which its sender counts as silent."""
        assert predictor.lifetimes is not None
        return predictor.lifetimes[:, 2]

    @property
    def forgetting(self) -> float:
        """The share of its reliance on a range sensor that an agent keeps when messages return."""
        return float(np.exp(-self.period / self.time_scale))

    def reliance(self, before: Array | float, ages: Array | int, outages: Array) -> Array:
        """Return how far agents rely on their range sensors alone."""
        return np.where(np.greater(ages, outages), 1, self.forgetting * before)

    @property
    def delivered(self) -> tuple[str, ...]:  # type: ignore[override]
        """The estimate and the agent's value. A range sensor replaces the virtual error."""
        return ("estimate", "message") if self.senses else ("error", "estimate", "message")

    def clipping(self, plant: Plant) -> Equations:
        """Tell the others how the plant really moves."""
        n, m = plant.B.shape[-2:]
        return {"actual": {"recovery": np.eye(n)}, "commanded": {"saturation_error": np.eye(m)}}

    def sensors(self, true_plant: Plant) -> Equations:
        """Return the true y + h y' as `spaced`, and what a range sensor reads.

        That is the sender's `position` and `speed`, which come as `heard` and `heard_speed`, less
        the agent's. A speed is read before the control changes, so it has the last `thrust`.
        A misfit is what a nonlinear plant adds to the rate that its model gives.
        """
        C = true_plant.C
        W, drift, direct = self.output_rate(true_plant)
        identity = np.eye(p := C.shape[-2])
        forced = {"applied": direct, "dx": W}
        equations = {
            "true_value": {"y": identity, "offset": -identity},
            "true_rate": {"plant": drift, **forced, "rate_misfit": identity},
            "spaced": {"true_value": identity, "true_rate": self.time_gap * identity},
        }
        if not self.senses:
            return equations
        distance, rate = _entries(p, 2)
        return equations | {
            "thrust+": forced,
            "position": {"plant": C, "dy": identity, "offset": -identity},
            "speed": {"plant": drift, "thrust": identity, "speed_misfit": identity},
            "ahead": {
                "heard": distance,
                "position": -distance,
                "heard_speed": rate,
                "speed": -rate,
                "range_noise": np.eye(2 * p),
            },
        }

    def _chain(self, p: int) -> Predictor:
        step = np.kron(np.eye(p), _integrators(self.period))
        return Predictor(np.zeros(0), step, ORDER, self.time_scale, self.period)

    def output_rate(self, plant: Plant) -> tuple[Stack, Stack, Stack]:
        """Return y' as a matrix on x⁺ - x, and then as matrices on x and on u."""
        A, B, C, *_ = plant
        W = C @ speed_matrix(A, self.period)
        return W, W @ (A - np.eye(A.shape[-1])), W @ B

    def regulated(self, plant: Plant) -> Plant:
        """Return the plant with the output y + h y'."""
        A, B, C, D, E, H = plant
        W, drift, direct = self.output_rate(plant._replace(C=self.time_gap * C))
        return Plant(A, B, C + drift, D + direct, E, H + W @ E)

    def derivatives(self, plant: Plant, count: int) -> tuple[list[Stack], Array]:
        """Return y', y'' and so on as matrices on x⁺ - x, and each output's relative degree.

        A degree that is past `count` is given as `count`.
        """
        A, B, C, *_ = plant
        W = speed_matrix(A, self.period)
        n = A.shape[-1]
        rows = [C @ W]
        step = self.period * W @ (A - np.eye(n))
        while len(rows) < max(count, min(n, MOST_DEGREE)):
            rows.append(rows[-1] @ step)
        # The terms of Taylor's series for the motion in one sample, with each control as a whole.
        terms = np.abs([X @ B / factorial(k) for k, X in enumerate(rows, 1)])
        terms = (terms / terms.max(axis=(0, -2), keepdims=True, initial=1e-300)).max(axis=-1)
        degrees = (terms >= FIRST_TERM * terms.max(axis=0)).argmax(axis=0) + 1
        return [X / self.period**k for k, X in enumerate(rows[:count])], np.minimum(degrees, count)

    def block(self, plant: Plant, model: InternalModel, delay: int) -> Block:
        """Return the controller. Beside `message`, which is the value, it gives the `report`.

        `actual` and `commanded` are the state and the control with what clipping has done.
        """
        p, n = plant.C.shape[-2:]
        m = plant.B.shape[-1]
        regulated = self.regulated(plant)
        chain = self._chain(p)
        on_x = np.eye(n)
        on_output = np.eye(p)
        Pi, Gamma = regulator_equations(regulated, chain)
        block = servo(regulated, model, 0) | self._motion(plant, model)
        block |= {
            "regulated": {"x": on_x},
            "actual": {"x": on_x},
            "commanded": {"u": np.eye(m)},
            "local": {"rate": self.time_gap * on_output},
            "message": {"output": on_output},
            "feedback": {"sender": -np.eye(n + len(model.G1), n) @ Pi},
            "feedforward": {"sender": Gamma},
        }
        if self.senses:
            return block | self._ranging(plant, model)
        return block | {"local": {"value": on_output}, "sender": {"estimate": np.eye(ORDER * p)}}

    def _motion(self, plant: Plant, model: InternalModel) -> Equations:
        """Return the agent's own `rate`, and its `report`.

        A disturbance or a wrong model would bias derivatives that come from the model alone, and
        with them the gap. So an observer with the internal model's modes follows what the model
        leaves out of each. Its state is `bias`, less the part that the present x gives.
        """
        A, B, *_ = plant
        G1, G2 = model
        p = plant.C.shape[-2]
        rows, degrees = self.derivatives(plant, ORDER - 1)
        # Past the relative degree, a derivative would need the next control.
        W = np.concatenate([X * (degrees > k)[..., None] for k, X in enumerate(rows)], axis=-2)
        # An LQR gain without a state weight mirrors the model's poles in a circle of this radius.
        radius = np.exp(-self.period / self.time_scale / 2)
        copies = np.eye(ORDER - 1)
        scaled = (G1[None] / radius, G2[None] / radius)
        R = np.eye(p)
        S = 0 * G2[None]
        (F,) = lqr_gain(*scaled, R, S, riccati(*scaled, 0 * G1, R, S, np.eye(len(G1))[None]))
        loop = np.kron(copies, G1 - G2 @ F)
        entry = np.kron(copies, G2) @ W
        F = np.kron(copies, F)
        increment = A - np.eye(A.shape[-1])
        rate = W[:, :p]
        value, *higher = _entries(p, ORDER)
        return {
            "unmodelled": {"bias": np.eye(len(loop)), "x": entry},
            "bias+": {"unmodelled": loop, "x": -entry @ A, "u": -entry @ B},
            "rate": {"x": rate @ increment, "u": rate @ B, "unmodelled": F[:p]},
            "derivatives": {
                "actual": W @ increment,
                "commanded": W @ B,
                "bias_of_derivatives": np.eye(len(F)),
            },
            "bias_of_derivatives": {"unmodelled": F},
            "report": {"output": value, "derivatives": np.hstack(higher)},
        }

    @cached_property
    def _range_filter(self) -> tuple[Array, float]:
        """The Kalman gain on one distance and its rate, and the noise left on the acceleration."""
        unit, share = self.time_scale, self.rate_share  # of time, for the Riccati equation's digits
        step, jerk = np.hsplit(_integrators(self.period / unit)[:3], [3])
        C = np.eye(2, 3) / [[1], [share * unit]]
        identity = np.eye(2)
        P = scipy.linalg.solve_discrete_are(step.T, C.T, JERK**2 * jerk @ jerk.T, identity)
        L = P @ C.T @ np.linalg.inv(C @ P @ C.T + identity)
        covariance = stein((step - L @ C @ step).T[None], L @ L.T)
        noise = np.sqrt(covariance[0, 2, 2]) / unit**2 * (self.range_noise or 0)
        return L / np.outer([1, unit, unit**2], [1, share]), noise

    @property
    def range_restart(self) -> Array:
        """The change of the range filter's next state by which it takes an innovation whole."""
        return _integrators(self.period)[:3, :3] @ (np.eye(3, 2) - self._range_filter[0])

    @property
    def dead_zone(self) -> float:
        """The size under which a sensed acceleration is more likely noise."""
        return DEAD_ZONE * self._range_filter[1]

    def sensor_fallback(self, reliance: Array | float, fallback: Array, sensed: Array) -> Array:
        """Return what an agent adds to the `sender`, as far as it relies on its sensor alone.

        It takes rows of the block's `fallback` and `sensed` acceleration. A small one is shrunk
        towards zero, or its noise would shake every agent behind.
        """
        squares = sensed**2
        added = fallback.copy()
        added[..., 2::ORDER] += sensed * squares / np.maximum(squares + self.dead_zone**2, 1e-300)
        return np.asarray(reliance * added)

    def _ranging(self, plant: Plant, model: InternalModel) -> Equations:
        """Return the `sender`'s value and rate from the range sensor's `ahead`, by a Kalman filter.

        Its state `range` is the distance, its rate, and the sender's acceleration. A sensor reads
        before the control changes, so the agent's own rate has the effect of the `last_input`.
        """
        A, B, C, *_ = plant
        _, drift, direct = self.output_rate(plant)
        identity = np.eye(p := C.shape[-2])
        read_distance, read_rate = _entries(p, 2)
        distance, rate, acceleration = _entries(p, 3)
        sent_value, sent_rate, *_ = _entries(p, ORDER)
        read = np.kron(identity, np.eye(2, 3))
        higher = np.diag([0.0, 0, 1, 1] * p)
        motion = distance @ C + rate @ drift
        filtered = np.eye(3 * p)
        gain = np.kron(identity, self._range_filter[0])
        return {
            "range_innovation": {"ahead": np.eye(2 * p), "range": -read},
            "predicted_ahead": {"range": read},
            "radio_correction": {"rate_correction": read_rate},
            "rate_correction": {
                "estimate": sent_rate.T,
                "range": -rate.T,
                "actual": -drift,
                "last_input": -identity,
            },
            "filtered": {"range": filtered, "range_innovation": gain},
            "ranged": {"filtered": filtered, "actual": motion, "last_input": rate},
            "sender": {
                "ranged": sent_value @ distance.T + sent_rate @ rate.T,
                "estimate": higher,
                "sensor_fallback": np.eye(ORDER * p),
            },
            # Without the radio, the lag of a filtered rate would make disturbances grow.
            "fallback": {
                "estimate": -higher,
                "ahead": sent_rate @ read_rate.T,
                "filtered": -sent_rate @ rate.T,
            },
            "sensed": {"filtered": acceleration.T},
            "range+": {
                "ranged": np.kron(identity, _integrators(self.period)[:3, :3]),
                "actual": -motion @ A,
                "commanded": -motion @ B - rate @ direct,
            },
            "last_input+": {"commanded": direct},
            "local": {"ahead": -read_distance.T, "x": C, "actual": -C},
            "z+": {"local": model.G2, "error": -model.G2},  # in place of the virtual error
        }


def _integrators(period: float) -> Array:
    """Return the step of a value and its derivatives, of which the last is constant."""
    return np.sum([np.eye(ORDER, k=k) * period**k / factorial(k) for k in range(ORDER)], axis=0)


def _entries(p: int, size: int) -> list[Array]:
    """Return the columns of each entry, in a signal with `size` entries for each of p outputs."""
    return [np.eye(p * size)[:, k::size] for k in range(size)]


def law_of(problem: Problem) -> CruiseControl:
    """Return the law of a platoon."""
    assert isinstance(problem.law, CruiseControl)
    return problem.law
