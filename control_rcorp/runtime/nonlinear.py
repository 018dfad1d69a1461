"""Nonlinear true plants. A simulation runs the linear models, and adds what those leave out."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import control as ct
import numpy as np
import scipy.integrate

from control_rcorp.errors import ModelError
from control_rcorp.model import timebase
from control_rcorp.model.continuous import speed_matrix
from control_rcorp.model.plant import Plant, SignalNames, exo_places
from control_rcorp.model.systems import is_nonlinear, is_system
from control_rcorp.network.problem import Problem
from control_rcorp.network.sharing import places_of
from control_rcorp.numerics.scaling import natural_units
from control_rcorp.numerics.stacks import radius
from control_rcorp.support import arguments
from control_rcorp.support.guard import warn_of
from control_rcorp.support.types import Array

TOLERANCE = 1e-9  # of the integration over one sample, relative to the states
RESOLUTION = 32  # steps in a sample, at least, unless the user asks for others
MOST_STEPS = 5000  # in one sample, beyond those of the resolution
FINEST = 1e5  # steps in a sample that a user may ask for
FAR = 100  # times the typical size of a signal
GLANCE = 100  # samples of the leader, from which that size is taken
OFF_REST = 0.5  # of the reference; a plant that leaves zero by more is warned of
DIFFERENCE = 1e-5  # the relative step of a central difference
IN_CHANGES = "A true plant's signals must be changes from the operating point, as its model's are."


class Point(NamedTuple):
    """The whole network at one sample."""

    sample: int
    x: Array
    u: Array
    v: Array


class NonlinearPlant(NamedTuple):
    """A system, the linear model that it replaces, and the network's places of its signals."""

    system: ct.NonlinearIOSystem
    model: Plant
    outputs: Array
    controls: Array
    states: Array
    inputs: Array  # the system's own places of its controls, and then of any exo inputs
    period: float
    max_step: float
    typical: Array  # the size of each state when the leader's signal is followed
    owner: str

    def _at(self, point: Point) -> tuple[float, Array, Array, Array, Array]:
        """Return the time, its state and controls, its inputs, and the part of v that they have."""
        x = point.x[self.states]
        u = point.u[self.controls]
        v = point.v
        inputs = np.zeros(len(self.inputs))
        covered = v * (len(self.inputs) > len(u))
        inputs[self.inputs] = np.concatenate([u, v])[: len(inputs)]
        return point.sample * self.period, x, u, inputs, covered

    def _output(self, time: float, x: Array, inputs: Array) -> Array:
        y = self.system.output(time, x.copy(), inputs.copy())
        return _sized(y, len(self.outputs), "output")

    def _dynamics(self, time: float, x: Array, inputs: Array) -> Array:
        return _sized(self.system.dynamics(time, x.copy(), inputs.copy()), len(x), "update")

    def output_misfit(self, point: Point) -> Array:
        """Return the true output less the model's."""
        time, x, u, inputs, v = self._at(point)
        _, _, C, D, _, H = self.model
        return np.asarray(self._output(time, x, inputs) - (C @ x + D @ u + H @ v))

    def output_rate(self, point: Point) -> Array:
        """Return y' just after a sample. A discrete plant has that of its linearisation there."""
        time, x, _, inputs, v = self._at(point)
        drift = self.model.E @ (point.v - v)  # in a sample, from the disturbances that it lacks
        if self.system.dt == 0:
            speed = self._dynamics(time, x, inputs)
            speed = speed + speed_matrix(self.model.A, self.period) @ drift
        else:
            A = self._jacobian(lambda state: self._dynamics(time, state, inputs), x)
            change = self._dynamics(time, x, inputs) + drift - x
            # At a stop, such as a car's that cannot reverse, the linearisation has the mode 0.
            is_smooth = (np.linalg.eigvals(np.nan_to_num(A)).real > DIFFERENCE).all()
            speed = speed_matrix(A if is_smooth else self.model.A, self.period) @ change
        C = self._jacobian(lambda state: self._output(time, state, inputs), x)
        return np.asarray(C @ speed)

    def _jacobian(self, function: Callable[[Array], Array], x: Array) -> Array:
        steps = np.diag(DIFFERENCE * (np.abs(x) + self.typical / FAR))
        columns = [(function(x + step) - function(x - step)) / (2 * step.sum()) for step in steps]
        return np.transpose(columns)

    def state_misfit(self, point: Point) -> Array:
        """Return the same for the next state, with u and v held. It is NaN if that runs away."""
        start, x, u, inputs, v = self._at(point)
        A, B, _, _, E, _ = self.model
        linear = A @ x + B @ u + E @ v
        if self.system.dt != 0 or not x.size:
            return np.asarray(self._dynamics(start, x, inputs) - linear)
        # Rounding about an operating point is noise, which a state near zero must not chase.
        sizes = np.maximum(np.abs(x), np.abs(linear)) + self.typical / FAR
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.integrate.ODEintWarning)  # the report has it
            (_, end), report = scipy.integrate.odeint(
                lambda state, time: self._dynamics(start + time, state, inputs),
                *(x, [0, self.period]),
                full_output=True,
                rtol=TOLERANCE,
                atol=TOLERANCE * sizes,
                tcrit=[self.period],
                hmax=self.max_step,
                mxstep=MOST_STEPS + int(self.period / self.max_step),
            )
        if report["tcur"][0] >= self.period * (1 - TOLERANCE):
            return np.asarray(end - linear)
        if report["nst"][0] >= MOST_STEPS and (np.abs(end) < FAR * (sizes + self.typical)).all():
            raise ModelError(
                f"{self.owner} could not be integrated at time {start:g}: its equations switch "
                "without end, as dry friction does at rest. Smooth each jump, such as sign(v) to "
                "tanh(v / 1e-4), or give a discrete plant."
            )
        return np.nan * x

    def notes(self, reference: float) -> list[str]:
        """Say so if it is not at rest at zero, by far for a reference of this size."""
        x, u = (np.zeros(np.max(at, initial=-1) + 1) for at in (self.states, self.controls))
        rest = Point(0, x, u, np.zeros(self.model.E.shape[1]))
        time, x, _, inputs, _ = self._at(rest)
        output = self.output_misfit(rest)
        if not np.abs(output).max() <= OFF_REST * reference:
            return [f"{self.owner} has the output {output} at a state of zero. {IN_CHANGES}"]
        drift = self._dynamics(time, x, inputs) * (self.period if self.system.dt == 0 else 1)
        if not drift.any():
            return []
        if radius(self.model.A) < 1:
            x = np.linalg.solve(np.eye(len(x)) - self.model.A, drift)
        else:
            x = sum(np.linalg.matrix_power(self.model.A, k) for k in range(GLANCE)) @ drift
        if np.abs(self.model.C @ x).max() <= OFF_REST * reference:
            return []
        return [f"{self.owner} is not at rest at zero. {IN_CHANGES} A load can be given as load=."]


def _sized(values: Array, size: int, function: str) -> Array:
    values = np.ravel(values)
    if values.size != size:
        raise ModelError(
            f"The {function} function of a true plant returned {values.size} values, and its model "
            f"has {size}. Give it the states and the outputs of the model."
        )
    return values


def read_true_plants(
    problem: Problem, agents: object, max_step: object = None
) -> tuple[Sequence[Plant], list[NonlinearPlant]]:
    """Read an `agents` argument. The nominal models stand in for the nonlinear plants."""
    step = _read_max_step(max_step, timebase.period_of(problem.dt))
    if agents is None or (is_system(agents) and not is_nonlinear(agents)):
        return problem.true_plants(agents), []
    if is_nonlinear(agents) and problem.shares:
        return problem.plants, [_read_whole(problem, agents, step)]
    given = problem.lookup.one_each([agents] if is_nonlinear(agents) else agents, "agents")
    sizes = np.transpose([(problem.p, *plant.B.shape[::-1]) for plant in problem.plants])
    places = [np.split(np.arange(counts.sum()), np.cumsum(counts)[:-1]) for counts in sizes]
    nonlinear = []
    for i, system in enumerate(given):
        if inspect.isroutine(system):
            raise TypeError(f"True plant {i} is a function. Make it a system, with control.nlsys.")
        if is_nonlinear(system):
            nonlinear.append(_read_agent(problem, i, system, [X[i] for X in places], step))
    linear = [None if is_nonlinear(system) else system for system in given]
    return problem.true_plants(linear), nonlinear


def _read_max_step(max_step: object, period: float) -> float:
    step = period / RESOLUTION if max_step is None else arguments.number(max_step, "max_step")
    if not step >= period / FINEST:
        raise ModelError(
            f"max_step is {step:g}. Give a time of at least {period / FINEST:g}, in the unit of "
            "dt, that is shorter than the briefest event in the plant."
        )
    return step


def _read_agent(
    problem: Problem, i: int, system: ct.NonlinearIOSystem, places: list[Array], max_step: float
) -> NonlinearPlant:
    owner = f"True plant {i}"
    agent = problem.agents[i]
    exo = exo_places(list(system.input_labels), owner)
    _require_fit(problem, system, owner, agent.plant, exo)
    found = agent.signals.places_in(SignalNames.of(system), owner)
    order = [np.argsort(np.arange(len(X))[at]) for X, at in zip(places, found, strict=True)]
    places = [X[at] for X, at in zip(places, order, strict=True)]
    return _plant(problem, system, owner, agent.plant.reordered(*order), places, exo, max_step)


def _read_whole(problem: Problem, system: ct.NonlinearIOSystem, max_step: float) -> NonlinearPlant:
    owner = "The true plant"
    model = problem.whole_plant
    shares = problem.shares
    assert shares is not None
    exo = exo_places(list(system.input_labels), owner)
    count = system.ninputs or 0
    if not exo and count > model.B.shape[1]:
        exo = np.setdiff1d(range(count), np.concatenate(shares.controls)).tolist()
    _require_fit(problem, system, owner, model, exo)
    outputs, (states, controls) = places_of(system, shares, owner, problem.signals)
    if not outputs.size:
        outputs = np.arange(len(model.C))
    order = [np.argsort(X) for X in (outputs, np.concatenate(controls), np.concatenate(states))]
    if not exo_places(list(system.input_labels), owner):
        exo = np.setdiff1d(range(count), np.concatenate(controls)).tolist()
    return _plant(problem, system, owner, model.reordered(*order), order, exo, max_step)


def _require_fit(
    problem: Problem, system: ct.NonlinearIOSystem, owner: str, model: Plant, exo: list[int]
) -> None:
    n, m = model.B.shape
    p = len(model.C)
    n0 = len(problem.leader.A0)
    if system.dt is None:
        raise ModelError(f"{owner} has dt=None. Give dt=0 if it is continuous, or its sample time.")
    if system.dt != 0:
        timebase.discrete_timebase([("the network", problem.dt), (owner.lower(), system.dt)])
    outputs = p if system.noutputs is None else system.noutputs
    sizes = system.nstates, (system.ninputs or 0) - len(exo), outputs
    if sizes != (n, m, p) or len(exo) not in (0, n0):
        raise ModelError(
            f"{owner} has (states, controls, outputs) = {sizes} and {len(exo)} exo inputs, but its "
            f"model has {(n, m, p)}, and v has {n0}. Give nlsys its states=, inputs= and outputs=. "
            "For further dynamics, connect regulator.nonlinear_controller(i) with ct.interconnect."
        )


def _plant(
    problem: Problem,
    system: ct.NonlinearIOSystem,
    owner: str,
    model: Plant,
    places: list[Array],
    exo: list[int],
    max_step: float,
) -> NonlinearPlant:
    """Take the model and the places of the outputs, controls and states in the system's order."""
    inputs = np.array([*np.setdiff1d(range(system.ninputs), exo), *exo], int)
    v = problem.leader.at_samples(np.arange(GLANCE))
    reference = np.abs(problem.common_reference() @ v).max() or 1
    typical = reference * natural_units(*model[:4])[0]
    period = timebase.period_of(problem.dt)
    y, u, x = places
    plant = NonlinearPlant(system, model, y, u, x, inputs, period, max_step, typical, owner)
    warn_of(plant.notes(reference))
    return plant
