"""Bounds on a car's control: to stop behind the car ahead, and to keep its speed in a range.

Each comes from the car's own model, as the constant control that would just meet it:

    needed = min over t of (the sender's travel + the distance - the car's if it coasted) / step(t)

where step(t) is the travel under a unit control. The sender goes on at its present speed and
deceleration until it stands. As `needed` falls from 0 to the planned braking, the upper limit falls
from full throttle to that braking, so the car settles on it and keeps the rest in reserve.

A car with a range sensor can meet any gap, and a linear law would accelerate hard into it. So
while a bound is active, the law takes that bound for its control and holds its internal model. When
a car cuts in, the range filter restarts from the reading, or it would take the jump for motion.
"""

import numpy as np

from control_rcorp.laws.following.equations import LEAST_SAMPLES, ORDER, law_of
from control_rcorp.loop.node import Group
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Sum
from control_rcorp.runtime.limiter import MotionBounds
from control_rcorp.support.types import Array, Stack

# Samples ahead. So coarse a grid misses the least control by under 2%.
HORIZONS = np.unique(np.round(2 * 1.3 ** np.arange(44))).astype(int)
UNBOUNDED = 1.2  # a car's travel grows by more from one of those to the next, however late
EARLY = 0.2  # of its acceleration, that a car has reached on average while its engine still lags
NOISES = 3  # standard deviations of the range sensor, which are added to the least distance
DISTANCE, SENDER_SPEED, SENDER_ACCELERATION, SPEED, LATER_SPEED, ERROR = range(6)
INNOVATION = [6, 7]
TRAVEL = 8
ACTIONS = 4


class CruiseBounds(MotionBounds):
    """For cars: agents whose one control drives their one output forwards without bound.

    The `outlook` is the distance, the sender's speed and acceleration, the car's speed now and
    after the `look_ahead`, its spacing error, the range filter's innovation, and its travel by each
    of `HORIZONS`, all if it coasted.
    """

    equations: dict[str, Sum]
    PLANNED = 0.55  # of the brakes; the rest is for a wrong model, a slope and noise
    HARDER = 1.3  # than its sender, a car plans to brake, which leaves a platoon to its linear law
    MATCHED = 0.85  # of the brakes, up to which that holds
    CUT_IN = 5  # least distances; a reading so much nearer than expected is of another car

    def __init__(self, group: Group, lower: Array, upper: Array) -> None:
        super().__init__(group, lower, upper)
        self.law = law = law_of(group.problem)
        A, B, C, *_ = group.plant
        if not (law.senses or law.bounds_motion):
            return
        self.equations = {  # every group of a network has the same signals
            "outlook": {"actual": np.zeros((0, A.shape[-1]))},
            "u": {"bound_action": np.zeros((B.shape[-1], 0))},
        }
        if (B.shape[-1], C.shape[-2]) != (1, 1):
            return
        self.lower = lower[:, 0]
        self.upper = upper[:, 0]
        self.times = HORIZONS * law.period
        held = stacks.block([[A, B], [0 * B.mT, np.ones((1, 1))]])  # x and a constant control
        with np.errstate(all="ignore"):  # an unstable plant is no car
            powers = np.stack([np.linalg.matrix_power(held, k) for k in HORIZONS], axis=1)
            travels = (C[:, None] @ powers[..., :-1, :])[:, :, 0]
        steps = travels[..., -1]
        is_car = (steps > 0).all(axis=1) & (UNBOUNDED * steps[:, -2] < steps[:, -1])
        is_car &= np.isfinite(travels).all(axis=(1, 2))
        self.stops = is_car & law.senses & (-np.inf < self.lower) & (self.lower < 0)
        self.is_active = bool(law.bounds_motion or self.stops.any())
        if not self.is_active:
            return
        self.steps = np.where(is_car[:, None], steps, self.times)
        self.braking = np.where(self.stops, self.lower, -1)
        self.throttle = np.where(self.upper < np.inf, self.upper, -self.braking)
        mean_accelerations = np.gradient(self.steps, self.times, axis=1) / self.times
        self.acceleration = mean_accelerations.max(axis=1)  # under a unit control
        agents = np.arange(len(A))
        lagging = (mean_accelerations < EARLY * self.acceleration[:, None]).argmin(axis=1)
        # A distance that the brakes make up before they have taken hold is not worth a full stop.
        self.least_distance = -self.braking * self.steps[agents, lagging]
        self.least_distance += NOISES * (law.range_noise or 0)
        later = np.searchsorted(HORIZONS, np.maximum(2 * HORIZONS[lagging], LEAST_SAMPLES))
        later = np.minimum(later, np.searchsorted(self.times, law.time_scale * (1 + 1e-9)) - 1)
        self.look_ahead = self.times[later]  # for the bounds on the speed
        now = np.dstack(law.output_rate(group.plant)[1:])
        coasted = np.where(stacks.each(is_car), travels[..., :-1] - C, 0)
        self._set_outlook(now, now @ powers[agents, later], coasted)
        if law.senses:
            actions = np.eye(ACTIONS)
            self.equations |= {
                "u": {"bound_action": -actions[[0]]},
                "z+": {"bound_action": -group.model.G2 @ actions[[1]]},
                "range+": {"bound_action": law.range_restart @ actions[2:]},
            }

    def _set_outlook(self, now: Stack, later: Stack, travels: Stack) -> None:
        """Take the two speeds as matrices on [x; u], and the travel as one on x."""
        law = self.law
        n = travels.shape[-1]
        rows = np.eye(TRAVEL + len(HORIZONS))
        self.speed_step = later[:, 0, -1]  # under a unit control
        of_car = rows[:, [SPEED, LATER_SPEED]]
        on_speed, on_acceleration, _ = np.eye(ORDER - 1)
        gained = stacks.each(self.look_ahead) * np.outer(rows[LATER_SPEED], on_acceleration)
        outlook = {
            "actual": of_car @ np.hstack([now, later])[..., :n] + rows[:, TRAVEL:] @ travels,
            "bias_of_derivatives": np.outer(of_car.sum(axis=1), on_speed) + gained,
        }
        if law.senses:
            outlook["actual"] += rows[:, [SENDER_SPEED]] @ now[..., :n]
            outlook["last_input"] = rows[:, [SENDER_SPEED]] + rows[:, [SPEED]]
            outlook["ahead"] = rows[:, [DISTANCE, SENDER_SPEED]]
            outlook["sender"] = rows[:, [SENDER_ACCELERATION]] @ np.eye(1, ORDER, 2)
            outlook["local"] = rows[:, [ERROR]]
            outlook["range_innovation"] = rows[:, INNOVATION]
        self.equations["outlook"] = outlook

    def ranges(self, outlook: Array) -> tuple[Array, Array]:
        """Return the least and the most control. To stop comes before the least speed."""
        law = self.law
        low = self.lower
        high = self.upper
        if law.min_speed is not None:
            low = np.maximum(low, (law.min_speed - outlook[:, LATER_SPEED]) / self.speed_step)
        if law.max_speed is not None:
            high = np.minimum(high, (law.max_speed - outlook[:, LATER_SPEED]) / self.speed_step)
        if self.stops.any():
            most = np.minimum(self._to_stop(outlook), self._not_to_creep(outlook))
            high = np.where(self.stops, np.minimum(high, most), high)
        high = np.maximum(high, self.lower)
        return np.minimum(low, high)[:, None], high[:, None]

    def action(self, excess: Array, is_bound: Array, outlook: Array) -> Array:
        """Return what the control and the internal model lose, and any jump of the range."""
        innovation = outlook[:, INNOVATION]
        is_cut_in = self.stops & (innovation[:, 0] < -self.CUT_IN * self.least_distance)
        return np.hstack([excess, is_bound * outlook[:, [ERROR]], is_cut_in[:, None] * innovation])

    def _to_stop(self, outlook: Array) -> Array:
        """Return the largest controls from which the car can still stop."""
        distance, speed, acceleration, car_speed = outlook[:, :LATER_SPEED].T[..., None]
        speed = np.maximum(speed, 0)
        slowing = np.maximum(-acceleration, 0)
        moving = np.minimum(self.times, speed / np.maximum(slowing, 1e-300))
        travel = moving * (speed - slowing * moving / 2)
        clearance = (
            np.maximum(distance, self.least_distance[:, None]) + travel - outlook[:, TRAVEL:]
        )
        needed = (clearance / self.steps).min(axis=1)
        planned = np.maximum(
            -self.HARDER * slowing[:, 0] / self.acceleration,
            self.MATCHED * self.braking,
        )
        planned = np.minimum(planned, self.PLANNED * self.braking)
        most = self.throttle + (planned - self.throttle) * needed / planned
        return np.where((car_speed[:, 0] > 0) & (needed < 0), most, np.inf)

    def _not_to_creep(self, outlook: Array) -> Array:
        """Return the largest controls that leave the `look_ahead` to close the distance.

        Under `least_distance`, `_to_stop` alone would let a car creep on.
        """
        time = self.look_ahead
        slack = self.least_distance / 2
        later = np.maximum(outlook[:, SENDER_SPEED] + time * outlook[:, SENDER_ACCELERATION], 0)
        closing = np.maximum(outlook[:, DISTANCE] + slack, -slack) / time
        return np.asarray((later + closing - outlook[:, LATER_SPEED]) / self.speed_step)
