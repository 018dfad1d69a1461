"""Goals on the noise in the controls."""

from __future__ import annotations  # keeps ArrayLike short in help()

import copy
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.claims.local_model import LocalModel
from control_rcorp.claims.noise import control_variances, least_noise
from control_rcorp.claims.performance import Performance
from control_rcorp.claims.scenarios import Measured
from control_rcorp.errors import InfeasibleError, ModelError
from control_rcorp.goals.goal import Figure, argument_text
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.reading import read_sensor_sizes
from control_rcorp.model.plant import Plant
from control_rcorp.network.limits import each_control
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.rows import Rows
from control_rcorp.support import arguments
from control_rcorp.support.display import agent_list, point
from control_rcorp.support.types import Array, PerAgent


class NoiseShare(Figure):
    """The largest rms of a control over its `size`, under white noise at some ports."""

    levels: Mapping[str, Array]  # the rms at each entry of each port
    sizes: Array  # of the controls
    title = "Noise over the input limit"
    claim_key = None
    give_way_price = 3.0
    is_checked = False
    is_nominal = True

    def __init__(self, levels: Mapping[str, Array], sizes: Array, limit: float | None) -> None:
        self._set(levels=levels, sizes=sizes, limit=limit)

    def for_part(self, whole: Interconnection, agents: Array) -> Self:
        """Keep the entries of these agents."""
        levels = {port: X[whole.among(agents, port)] for port, X in self.levels.items()}
        return self.changed(levels=levels, sizes=self.sizes[whole.among(agents, "u")])

    def _levels(self, performance: Performance) -> Mapping[str, Array]:
        return self.levels

    def usage(self, performance: Performance) -> Array:
        """Return each control's rms over its size. A search takes many agents one by one."""
        loop = performance.loop
        interconnection = performance.interconnection
        samples = None
        if not (interconnection.is_solved_whole or performance.rough or interconnection.separable):
            samples = performance.load_response().samples.max()
        levels = self._levels(performance).items()
        variances = sum(control_variances(loop, port, rms, samples) for port, rms in levels)
        return np.sqrt(variances / self.sizes**2)

    def value_in(self, performance: Performance) -> float:
        """Return the largest share."""
        return float(self.usage(performance).max())

    def _squared_rows(self, model: LocalModel, weights: Array) -> Rows:
        """Return weighted sums of the squared shares, with their gradients."""
        return model.loop().variances("u", self._levels(model.origin), weights / self.sizes**2)

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Bound each control's variance."""
        squares = self._squared_rows(model, np.eye(len(self.sizes)))
        return squares.over(np.exp(2 * level), 2).excess().times(0.5)

    def value_text(self, value: float, problem: object) -> str:
        """Write a share."""
        return f"{value:.1%}"


class TotalNoise(NoiseShare):
    """The rms over all the controls of that share, so that every agent gains from less."""

    title = "Noise in the controls"

    def value_in(self, performance: Performance) -> float:
        """Return the rms of the shares."""
        return float(np.sqrt(np.mean(self.usage(performance) ** 2)))

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Return its logarithm less the level, as one row."""
        mean = self._squared_rows(model, np.full((1, len(self.sizes)), 1 / len(self.sizes)))
        return mean.log().times(0.5).less(level)


class LossNoise(NoiseShare):
    """The same for the noise that lost messages put on the virtual errors.

    Its `levels` are for errors of size 1, and grow with the largest errors of the response.
    """

    title = "Noise of lost messages"

    def _levels(self, performance: Performance) -> Mapping[str, Array]:
        errors = np.tile(performance.demand().largest_errors, len(performance.problem))
        return {port: X * errors for port, X in self.levels.items()}


class ControlNoise(NoiseShare):
    """The largest rms of a control, when each sensor has white noise.

    With ``design(measured=...)`` or observers, the sensors are what the observers sense. Without,
    there is one for each state. The value is `sensor_noise` times the ``sensor_noise_gain`` of
    `regulation_info`.

    Parameters
    ----------
    limit : float, array_like or mapping, optional
        In the controls' units: one number, one for each control, or either by agent. An agent that
        a mapping leaves out has no limit. If the limits differ, summaries give the largest share
        of a limit that a control takes.
    sensor_noise : float, array_like or mapping
        The rms of the noise in each sample: one number, one for each sensor, or either by agent.
        An encoder with steps of q has q / √12.

    Attributes
    ----------
    limit, sensor_noise
        As given.

    See Also
    --------
    LoadError

    Notes
    -----
    In a network of over 400 states, the noise that comes by way of neighbours is estimated.

    Examples
    --------
    >>> network = rc.Network([rc.agent(0, 1, 1)], rc.Graph.chain(1), rc.Exosystem.constant())
    >>> regulator = rc.Regulator(network, [[0.5, 0.16]])
    >>> round(rc.goals.ControlNoise(sensor_noise=0.1).evaluate(regulator), 4)
    0.0567
    """

    sensor_noise: PerAgent[ArrayLike]
    is_share = False  # whether, spread over a problem, it has the limit 1 and the limits as `sizes`
    title = claim_key = "ControlNoise"  # type: ignore[assignment]
    give_way_price = Figure.give_way_price
    is_checked = True
    is_nominal = False

    def __init__(
        self, limit: PerAgent[ArrayLike] = None, *, sensor_noise: PerAgent[ArrayLike]
    ) -> None:
        if limit is not None and not isinstance(limit, Mapping):
            bounds = arguments.bounds(limit, "The limit of ControlNoise")
            _require_positive(bounds)
            limit = float(bounds[0]) if len(bounds) == 1 else bounds
        self._set(limit=copy.deepcopy(limit), sensor_noise=copy.deepcopy(sensor_noise))

    def evaluate(self, regulator: Measured) -> float:
        """Return the largest rms of a control, for any regulator.

        Parameters
        ----------
        regulator : Regulator
            With or without observers.

        Returns
        -------
        float
            The worst over its graphs and vertices. It is infinite for an unstable loop.
        """
        return Figure.evaluate(self.changed(limit=None), regulator)

    def limits_by_agent(self, problem: Problem) -> list[Array]:
        """Return the limit of each control, which may be infinite."""
        given = problem.lookup.per_agent(self.limit, "The limit of ControlNoise")
        return [
            each_control(limit, f"The limit of ControlNoise for agent {i}", agent.controls)
            for i, (agent, limit) in enumerate(zip(problem.agents, given, strict=True))
        ]

    def for_problem(self, problem: Problem) -> Self:
        """Give each control its limit."""
        if self.limit is None or (isinstance(self.limit, float) and self.limit < np.inf):
            return self.changed(sizes=np.ones(sum(agent.controls for agent in problem.agents)))
        _require_positive(sizes := np.concatenate(self.limits_by_agent(problem)))
        if np.isinf(sizes).all():
            raise ModelError("ControlNoise bounds no control. Give a finite rms, or leave it out.")
        return self.changed(limit=1.0, sizes=sizes, is_share=True)

    def levels_in(self, interconnection: Interconnection) -> Array:
        """Return the rms of each sensor."""
        return read_sensor_sizes(interconnection, self.sensor_noise, "sensor_noise", "sensor_noise")

    def require_fit(self, interconnection: Interconnection) -> None:
        """Refuse a noise that is not one for each sensor, or none at all."""
        if not self.levels_in(interconnection).any():
            raise ModelError(
                "ControlNoise has no sensor_noise. Give the rms of the sensors' noise."
            )

    def for_part(self, whole: Interconnection, agents: Array) -> Self:
        """Keep the sensors and the controls of these agents."""
        levels = self.levels_in(whole)
        sensors = whole.indices("sensor_noise")
        noise = dict(enumerate(levels[sensors[i]] for i in agents))
        return self.changed(sensor_noise=noise, sizes=self.sizes[whole.among(agents, "u")])

    def _levels(self, performance: Performance) -> Mapping[str, Array]:
        return {"sensor_noise": self.levels_in(performance.interconnection)}

    def value_in(self, performance: Performance) -> float:
        """Return the largest rms, or the largest share."""
        return np.inf if performance.stable is False else super().value_in(performance)

    def total(self, interconnection: Interconnection) -> TotalNoise:
        """Return the objective of the least noise in all the controls."""
        return TotalNoise({"sensor_noise": self.levels_in(interconnection)}, self.sizes, None)

    def value_text(self, value: float, problem: object) -> str:
        """Write an rms, or a share."""
        return f"{value:.1%}" if self.is_share else f"{value:.4g}"

    def shortfall(self, performance: Performance) -> str:
        """Name the noisiest control."""
        k = int(np.argmax(shares := self.usage(performance)))
        rms, limit = (X * self.sizes[k] for X in (shares[k], self.limit or 0))
        control = performance.interconnection.control_name(k)
        return f"the noise in {control} is {rms:.3g} rms, and ControlNoise allows {limit:.3g}"

    def as_cause(self, performance: Performance) -> str:
        """Name the noise."""
        return "The limit of ControlNoise. Raise it, or use sensors with less noise."

    def require_reachable(self, performance: Performance) -> None:
        """Refuse limits under the noise that it takes just to hold an unstable plant."""
        interconnection = performance.interconnection
        limits = (self.limit or np.inf) * self.sizes
        levels = self.levels_in(interconnection)
        for agents, plant in _with_noisy_outputs_alone(interconnection):
            noise = levels[interconnection.among(agents, "noise")]
            sizes = limits[interconnection.among(agents, "u")]
            if noise.min() == 0 or np.isinf(sizes).any():
                continue
            if (share := np.sqrt(least_noise(plant, noise, sizes) / len(sizes))) > 1:
                mode = max(np.linalg.eigvals(plant.A), key=abs)
                raise InfeasibleError(
                    f"No controller can keep ControlNoise: {agent_list(agents)} must be held "
                    f"against an unstable mode at {point(mode)}. With this sensor_noise, that "
                    f"alone takes {share:.3g} times the limit or more. Raise the limit, or use "
                    "sensors with less noise."
                )

    def __str__(self) -> str:
        limit = "" if self.limit is None else f"{argument_text(self.limit)}, "
        return f"ControlNoise({limit}sensor_noise={argument_text(self.sensor_noise)})"


def _require_positive(limits: Array) -> None:
    if not (limits.size and limits.min() > 0):
        raise ModelError(
            f"ControlNoise is {limits.min(initial=0):g}. Give a positive rms, in the controls' "
            "units: any feedback passes some noise."
        )


def _with_noisy_outputs_alone(
    interconnection: Interconnection,
) -> Iterator[tuple[list[int], Plant]]:
    """Yield each unstable plant of which only noisy outputs are measured, with its agents."""
    problem = interconnection.problem
    groups = [g for g in interconnection.groups if g.sensors is None and not problem.has_filters]
    if not interconnection.interaction:
        unstable = (i for g in groups for i in g.agents[stacks.radius(g.plant.A) > 1])
        yield from (([i], problem.plants[i]) for i in unstable)
    elif groups == interconnection.groups:
        yield list(range(len(problem))), problem.whole_plant
