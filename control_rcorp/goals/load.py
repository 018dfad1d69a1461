"""Goals on the error that a load causes."""

from __future__ import annotations  # keeps ArrayLike short in help()

import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.claims.load_model import LoadModel
from control_rcorp.claims.local_model import LocalModel
from control_rcorp.claims.performance import Performance
from control_rcorp.errors import ModelError
from control_rcorp.goals.goal import TINY, Figure, argument_text
from control_rcorp.loop.closed_loop import STABLE_RADIUS
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.model.plant import Plant
from control_rcorp.network.limits import each_control
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.rows import Rows
from control_rcorp.support import arguments
from control_rcorp.support.types import Array, PerAgent


class LoadError(Figure):
    """The largest error that a step of load causes in the agent that it acts on.

    The load is added to one control of one agent, with everything at rest. The value is the worst
    over the agents, their controls and their outputs. No limit clips the controls.

    Parameters
    ----------
    limit : float, optional
        In the outputs' units, times the unit of dt for the integral.
    load : float, array_like or mapping
        The size of the step: one number, one for each control, or either by agent. An agent that a
        mapping leaves out has no load.
    measure : {"peak", "integral"}, optional
        The largest size of the error, or the integral of its size over time (IAE). The integral
        needs a constant in the exosystem, since only then does the error go to zero.
    at : array_like or mapping, optional
        For a load that enters elsewhere: its column in the discrete state equation, as in
        x⁺ = Ax + Bu + at · load. An agent that a mapping leaves out has no load.

    Attributes
    ----------
    limit, load, measure, at
        As given.

    See Also
    --------
    ControlNoise, Margins

    Notes
    -----
    Where cycles join over 800 states or 160 controls, it is the error of each agent's own loop,
    with its neighbours held still.

    Examples
    --------
    >>> network = rc.Network([rc.agent(0, 1, 1)], rc.Graph.chain(1), rc.Exosystem.constant())
    >>> regulator = rc.Regulator(network, [[0, 0.16]])
    >>> round(rc.goals.LoadError(load=2).evaluate(regulator), 6)
    2.0
    >>> round(rc.goals.LoadError(load=2, measure="integral").evaluate(regulator), 6)
    12.5
    """

    load: PerAgent[ArrayLike]
    at: PerAgent[ArrayLike]
    measure: str
    sizes: Array  # of each load of a `LoadResponse`, once it is spread over a problem
    columns: Array | None  # `at`, of all agents end to end
    _is_integral: bool
    is_of_loads = True
    noun = "load error"

    def __init__(
        self,
        limit: float | None = None,
        *,
        load: PerAgent[ArrayLike],
        measure: str = "peak",
        at: PerAgent[ArrayLike] = None,
    ) -> None:
        super().__init__(limit)
        if self.limit is not None and self.limit <= 0:
            raise ModelError(
                f"LoadError is {self.limit:g}. Give a positive size: feedback acts only once a "
                "load has caused an error."
            )
        if arguments.instance(measure, str, "measure") not in ("peak", "integral"):
            raise ModelError(f'measure is {measure!r:.60}. Give "peak" or "integral".')
        self._set(load=copy.deepcopy(load), at=copy.deepcopy(at), measure=measure)
        self._set(_is_integral=measure == "integral")

    def for_problem(self, problem: Problem) -> Self:
        """Give each agent its loads."""
        given = problem.lookup.per_agent(self.load, "load"), problem.lookup.per_agent(self.at, "at")
        read: dict[tuple[object, ...], tuple[Array, Array]] = {}  # most agents share one load
        loads = []
        for i, (plant, load, at) in enumerate(zip(problem.plants, *given, strict=True)):
            if (key := (id(load), id(at), plant.B.shape)) not in read:
                read[key] = self._of_agent(i, plant, load, at)
            loads.append(read[key])
            if self._is_integral and read[key][0].any() and not problem.has_integrator(i):
                raise ModelError(
                    f"Agent {i} has no integrator, so a load leaves an error for good, and its "
                    'integral is infinite. Add Exosystem.constant(0) to the leader, or use "peak".'
                )
        sizes, columns = map(np.concatenate, zip(*loads, strict=True))
        if not sizes.any():
            raise ModelError("LoadError has no load on any agent. Give a size that is not zero.")
        return self.changed(sizes=sizes, columns=None if self.at is None else columns)

    def _of_agent(self, i: int, plant: Plant, load: object, at: object) -> tuple[Array, Array]:
        """Return the size of each of an agent's loads, and its column."""
        name = f"load of agent {i}"
        n, m = plant.B.shape
        load = arguments.vector(0 if load is None else load, name)
        column = np.zeros(n)
        if self.at is None:
            return np.abs(each_control(load, name, m)), column
        if at is not None:
            column = arguments.vector(at, f"at of agent {i}, with an entry for each state,", n)
        return np.abs(arguments.vector(load, f"With at, the {name}", 1)) * column.any(), column

    def for_part(self, whole: Interconnection, agents: Array) -> Self:
        """Keep the loads of these agents."""
        columns = None if self.columns is None else self.columns[whole.among(agents, "dx")]
        sizes = self.sizes[whole.among(agents, "u") if columns is None else agents]
        return self.changed(sizes=sizes, columns=columns, load=None, at=None)

    def value_in(self, performance: Performance) -> float:
        """Return the worst error."""
        if performance.stable is False:
            return np.inf
        response = performance.load_response(self.columns)
        of_unit = response.sums * performance.period if self._is_integral else response.peaks
        return float((self.sizes * of_unit).max(initial=0, where=self.sizes > 0))

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Bound the error of each load."""
        loads = LoadModel.of(model, self.columns)
        of_unit = loads.sums().times(model.origin.period) if self._is_integral else loads.peaks()
        return of_unit.times(self.sizes[:, None]).over(self.value_at(level)).excess()

    @property
    def title(self) -> str:
        """Its name in tables and errors."""
        return "LoadError, integral" if self._is_integral else "LoadError"

    def as_cause(self, performance: Performance) -> str:
        """Name the bound."""
        return f"The limit of {self.limit:.4g} on the error under a load. Relax it."

    def __str__(self) -> str:
        limit = "" if self.limit is None else f"{self.limit:g}, "
        measure = ", measure='integral'" if self._is_integral else ""
        return f"LoadError({limit}load={argument_text(self.load)}{measure})"


class MeanLoadError(Figure):
    """The sum of |e| after a load, as a geometric mean over the controls, which needs no units."""

    title = "Mean load error"
    is_of_loads = True

    def value_in(self, performance: Performance) -> float:
        """Return the mean."""
        sums = performance.load_response().sums
        return float(np.exp(np.log(sums[sums > TINY]).mean()))

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Return its logarithm less the level, as one row."""
        sums = LoadModel.of(model, None).sums()
        loads, outputs = sums.values.shape
        worst = sums.values.argmax(axis=1) + outputs * np.arange(loads)
        moved = model.origin.load_response().sums > TINY
        return sums.take(worst[moved]).log().mean().less(level)


class SlowestMode(Figure):
    """The time constant of the slowest mode, in samples.

    A step of load hardly shows the modes that an internal model has for a ramp or a sine. A search
    would leave those all but undamped.
    """

    title = "Slowest time constant in samples"

    def value_in(self, performance: Performance) -> float:
        """Return the time constant, from one sample up."""
        return float(-1 / np.log(np.clip(performance.radius, 1 / np.e, STABLE_RADIUS)))

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Return its logarithm less the level, from a smooth radius that is exact at the origin."""
        samples = self.value_in(model.origin)
        rate = model.loop().growth(16 * samples).times(-samples)
        rate = rate.mapped(rate.values.clip(1e-9), 1)
        offset = model.near.once(self, lambda: np.log(samples * rate.values[0]))
        return rate.log().times(-1, offset).less(level)
