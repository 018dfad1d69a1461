"""Agents: python-control systems outside, plain arrays inside."""

from __future__ import annotations  # keeps ArrayLike short in help()

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.model import systems
from control_rcorp.model.timebase import Timebase, checked_timebase, period_of
from control_rcorp.numerics import stacks
from control_rcorp.numerics.sparse import block_diagonal, dense
from control_rcorp.support import arguments
from control_rcorp.support.display import counted
from control_rcorp.support.types import Array, Matrix

GENERIC = re.compile(r"[uyx](_\w+)?\[\d+\]")
EXO_LABEL = re.compile(r"exo(?:\[(\d+)\])?")
DELAY_LABEL = re.compile(r"u(\d+)_delay\[\d+\]")  # of a state in a control's delay line


class Plant(NamedTuple):
    """x⁺ = Ax + Bu + Ev and y = Cx + Du + Hv. Unlike a StateSpace, it can be pickled."""

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array
    H: Array

    def system(
        self, dt: Timebase, name: str | None, disturbed: bool, states: list[str] | None = None
    ) -> ct.StateSpace:
        """Return the plant as an agent, with `exo` inputs if it is `disturbed`."""
        B, D, exo = self.all_inputs(disturbed)
        inputs = labels("u", self.B.shape[1]) + exo
        return state_space(
            self.A, B, self.C, D, dt, inputs=inputs, name=name, states=states or None
        )

    def all_inputs(self, disturbed: bool) -> tuple[Array, Array, list[str]]:
        """Return B and D with v as further inputs if it is `disturbed`, and the labels of those."""
        _, B, _, D, E, H = self
        if not disturbed:
            return B, D, []
        return np.hstack([B, E]), np.hstack([D, H]), labels("exo", E.shape[1])

    def reordered(self, y: Array | slice, u: Array | slice, x: Array | slice) -> Plant:
        """Return the plant with the outputs, controls and states that stand at these places."""
        A, B, C, D, E, H = self
        return Plant(A[x][:, x], B[x][:, u], C[y][:, x], D[y][:, u], E[x], H[y])

    def sensed(self, sensors: Array | None) -> Array:
        """Return the matrix on the state that an observer senses: C, unless it has `sensors`."""
        return self.C if sensors is None else sensors

    def delayed(self, samples: int) -> Plant:
        """Return the plant with an output delay. Its past outputs are appended to its state."""
        if not samples:
            return self
        A, B, C, D, E, H = self
        shift, entry, end, _ = delay_line(len(C), samples)
        return Plant(
            A=stacks.block([[A, None], [entry @ C, shift]]),
            B=np.vstack([B, entry @ D]),
            C=np.hstack([np.zeros_like(C), end]),
            D=np.zeros_like(D),
            E=np.vstack([E, entry @ H]),
            H=np.zeros_like(H),
        )

    def with_dead_time(self, samples: list[int]) -> Plant:
        """Return the plant with a delay at each control. The delay states come last."""
        if not any(samples):
            return self
        shift, entry, end, direct = delay_lines(1, samples)
        return self._replace(
            A=stacks.block([[self.A, self.B @ end], [None, shift]]),
            B=np.vstack([self.B @ direct, entry]),
            C=np.hstack([self.C, self.D @ end]),
            D=self.D @ direct,
            E=np.pad(self.E, ((0, len(shift)), (0, 0))),
        )

    def or_disturbed_by(self, E: Array, H: Array, owner: str) -> Plant:
        """Give E and H to a plant that has no exo inputs of its own."""
        if not self.E.shape[1]:
            return self._replace(E=E, H=H)
        if self.E.shape[1] != E.shape[1]:
            raise ModelError(
                f"{owner} has {counted(self.E.shape[1], 'exo input')}, but the exosystem has "
                f"{counted(E.shape[1], 'state')}. E needs a column for each; fill in zeros."
            )
        return self


def delay_line(p: int, samples: int) -> tuple[Array, ...]:
    """Return the A, B, C and D that delay p signals by so many samples."""
    n = p * samples
    return np.eye(n, k=-p), np.eye(n, p), np.eye(p, n, n - p), np.eye(p, k=n)


def delay_lines(p: int, samples: Iterable[int]) -> list[Array]:
    """Return the same for several lines side by side."""
    lines = [delay_line(p, count) for count in samples]
    return [block_diagonal(blocks).toarray() for blocks in zip(*lines, strict=True)]


def labels(base: str, count: int) -> list[str]:
    """Return base[0], base[1] and so on."""
    return [f"{base}[{k}]" for k in range(count)]


def state_space(
    A: Matrix, B: Matrix, C: Matrix, D: Matrix, dt: Timebase, **names: str | list[str] | None
) -> ct.StateSpace:
    """Build a StateSpace that keeps every state, whatever python-control's defaults say."""
    return ct.StateSpace(*map(dense, (A, B, C, D)), dt, remove_useless_states=False, **names)


def agent(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    D: ArrayLike | None = None,
    *,
    E: ArrayLike | None = None,
    dt: Timebase = True,
    name: str | None = None,
    delay: ArrayLike = 0,
) -> ct.StateSpace:
    """Build the agent x⁺ = Ax + Bu + Ev, y = Cx + Du.

    Any discrete `control.StateSpace`, `control.TransferFunction` or `scipy.signal.dlti` is an
    agent too. Its inputs labelled ``exo[k]`` are driven by entry k of the exosystem's state, and
    the rest are controls.

    Parameters
    ----------
    A, B, C, D : array_like
        The plant. Flat lists and scalars serve where the shape is clear. D is zero by default.
    E : array_like, optional
        How the exosystem's state v disturbs the plant, with a column for each entry of v.
    dt : float or True, optional
        The sample time. With 0 the matrices are continuous: call ``.sample(dt)`` on the result.
    name : str, optional
        The name in reports, plots and signal labels. Dots become underscores, because
        python-control reserves them.
    delay : float or array_like, optional
        Dead time at the controls, in the unit of dt: one number, or one for each control. It is
        rounded to the nearest whole sample, and each sample is a further state after those of A.
        The matrices must be discrete.

    Returns
    -------
    control.StateSpace
        Its inputs are ``u[k]``, then ``exo[k]``.

    See Also
    --------
    Network, plants

    Examples
    --------
    >>> rc.agent(0.9, 0.1, 1, E=0.05, name="tank").input_labels
    ['u[0]', 'exo[0]']
    """
    A = arguments.square(A, "A")
    n = len(A)
    if n == 0:
        D = arguments.matrix(D, "D")
        B = np.zeros((0, D.shape[1]))
        C = np.zeros((len(D), 0))
    B = arguments.matrix(B, "B", rows=n)
    C = arguments.matrix(C, "C", columns=n)
    p = len(C)
    m = B.shape[1]
    if not (p and m):
        raise ModelError("An agent needs at least one input and one output; B or C is empty.")
    D = arguments.real_array(0 if D is None else D, "D")
    D = np.zeros((p, m)) if D.size == 1 and not D.any() else arguments.matrix(D, "D", p, m)
    E = np.zeros((n, 0)) if E is None else arguments.matrix(E, "E", rows=n)
    if name is not None:
        name = arguments.instance(name, str, "name").replace(".", "_")
    plant = Plant(A, B, C, D, E, np.zeros((p, E.shape[1])))
    dt = checked_timebase(dt)
    samples = _dead_time(delay, m, dt)
    lines = [state for j, count in enumerate(samples) for state in labels(f"u{j}_delay", count)]
    return plant.with_dead_time(samples).system(dt, name, True, labels("x", n) + lines)


def _dead_time(delay: object, controls: int, dt: Timebase) -> list[int]:
    """Return each control's dead time, in samples."""
    times = arguments.vector(delay, "delay")
    if len(times) not in (1, controls) or times.min() < 0:
        raise ModelError(
            "delay must be a time from 0 up, in the unit of dt: one number, or one for each "
            f"control ({controls})."
        )
    if dt == 0 and times.any():
        raise ModelError(
            "A dead time is a whole number of samples, so a continuous model cannot hold it. "
            "Sample first: d = ct.ss(A, B, C, D).sample(dt), and then "
            "agent(d.A, d.B, d.C, d.D, dt=dt, delay=...)."
        )
    samples = np.floor(np.broadcast_to(times, controls) / (period_of(dt) or 1) + 0.5 + 1e-9)
    if samples.sum() > systems.MOST_REALISED_STATES:
        raise SizeError(
            f"delay would add {samples.sum():.4g} states, one for each sample, and the limit is "
            f"{systems.MOST_REALISED_STATES:,}. Check its unit against dt, or sample more slowly."
        )
    return [int(count) for count in samples]


def read_plant(system: ct.LTI, owner: str) -> Plant:
    """Copy a system's matrices. E and H have no columns if it has no `exo` inputs."""
    A, B, C, D = systems.matrices(system, owner)
    names = labels("u", D.shape[1]) if systems.is_scipy(system) else system.input_labels
    if len(names) != D.shape[1]:
        raise ModelError(f"{owner} has inputs with the same label. Give each its own.")
    exo = exo_places(names, owner)
    controls = [k for k in range(len(names)) if k not in exo]
    if not controls or not len(D):
        raise ModelError(f"{owner} needs at least one control input and one output.")
    return Plant(A, B[:, controls], C, D[:, controls], B[:, exo], D[:, exo])


def exo_places(names: list[str], owner: str) -> list[int]:
    """Return the place of exo[0], exo[1] and so on among the names of inputs."""
    matches = map(EXO_LABEL.fullmatch, names)
    driven = sorted((int(match[1] or 0), k) for k, match in enumerate(matches) if match)
    if [entry for entry, _ in driven] != list(range(len(driven))):
        raise ModelError(
            f"{owner} has the inputs {names}. Label one exo[k] for every entry of the "
            "exosystem's state, counting from 0; unused ones get a column of zeros."
        )
    return [k for _, k in driven]


class SignalNames(NamedTuple):
    """What a user calls a plant's signals. None stands for python-control's own labels."""

    outputs: tuple[str, ...] | None = None
    controls: tuple[str, ...] | None = None
    states: tuple[str, ...] | None = None

    @classmethod
    def of(cls, system: ct.InputOutputSystem, places: Sequence[Iterable[int]] = ()) -> SignalNames:
        """Return the names of all these signals of a system, or of those at some places."""
        if systems.is_scipy(system) or len(system.output_labels) != (system.noutputs or 0):
            return cls()
        states = system.state_labels if isinstance(system, ct.NonlinearIOSystem) else []
        lists = [system.output_labels, system.input_labels, states]
        if len(states) != (system.nstates or 0):  # some are alike
            lists[-1] = labels("x", system.nstates or 0)
        if places:
            lists = [[X[k] for k in chosen] for X, chosen in zip(lists, places, strict=True)]
        else:
            lists[1] = [name for name in lists[1] if not EXO_LABEL.fullmatch(name)]
        return cls(*(None if all(map(GENERIC.fullmatch, X)) else tuple(X) for X in lists))

    def places_in(self, other: SignalNames, owner: str) -> list[Array | slice]:
        """Return where each of these signals stands among another plant's, going by the labels."""
        return [
            _places_of(wanted or (), given or (), f"{owner} has the {kind}")
            for kind, wanted, given in zip(self._fields, self, other, strict=True)
        ]


def _places_of(wanted: tuple[str, ...], given: tuple[str, ...], subject: str) -> Array | slice:
    if len(set(wanted)) == len(wanted) and sorted(wanted) == sorted(given) != []:
        return np.array([given.index(name) for name in wanted])
    for name, in_its_place in zip(wanted, given, strict=False):
        if name != in_its_place and name in given and not GENERIC.fullmatch(name):
            raise ModelError(
                f"{subject} {list(given)!s:.150}, and its model has {list(wanted)!s:.150}. "
                f"{name!r:.60} stands elsewhere, and the others cannot be matched. Give it the "
                "same labels, or the same order."
            )
    return slice(None)


def given_name(system: ct.LTI) -> str | None:
    """Return the name that a user gave, without what python-control adds to it."""
    name = re.sub(
        r"(\$(sampled|converted|copy|linearized|indexed))+$", "", str(getattr(system, "name", ""))
    )
    return None if not name or re.fullmatch(r"sys\[\d*\].*", name) else name


def distinct_names(given: list[str | None]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return each agent's name, and a tag for its signal labels. Only repeats get a number."""
    names = [f"agent{i}" if name is None else name for i, name in enumerate(given)]
    tags = _numbered([re.sub(r"\W", "_", name) for name in names])
    if len(set(tags)) < len(tags):
        tags = [f"{tag}_{i}" for i, tag in enumerate(tags)]
    return tuple(_numbered(names)), tuple(tags)


def _numbered(names: list[str]) -> list[str]:
    repeats = Counter(names)
    return [f"{name}_{i}" if repeats[name] > 1 else name for i, name in enumerate(names)]
