"""The base of every control law, and the default one. See docs/adding-a-law.md.

The library's other laws are in `laws/`, which nothing imports. So that they can change what later
layers do, each such layer has a class for the default law, and asks a law for its `part` in place
of that class.
"""

from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from types import MappingProxyType
from typing import Any, ClassVar, TypeVar

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.model.internal_models import InternalModel
from control_rcorp.model.leader import Leader
from control_rcorp.model.links import LinkParameters
from control_rcorp.model.plant import Plant
from control_rcorp.model.prediction import Predictor
from control_rcorp.model.topology import Topology
from control_rcorp.numerics.block import Block, Equations
from control_rcorp.support.display import Table, Tabulated
from control_rcorp.support.types import Array

Part = TypeVar("Part")
INPUTS = ("x", "value", "output", "u", "error")  # of every law's block


class Law(Tabulated):
    """What agents tell each other, and what each does with it."""

    parts: ClassVar[tuple[type, ...]] = ()  # its subclasses of the classes in later layers
    saved: ClassVar[dict[str, type["Law"]]] = {}  # the laws that a file can name
    settings: ClassVar[Mapping[str, Any]] = MappingProxyType({})  # the type of each argument

    title = "a law of your own"  # as summaries name it
    control_text = "u = -K [x; z]"

    # Its signals, beyond those that every law has.
    inputs: tuple[str, ...] = ()  # of its block
    nonlinear_inputs: tuple[str, ...] = ()  # those of them that the linear loop leaves at zero
    outputs: tuple[str, ...] = ()  # of its block or its sensors, which its wiring reads
    runtime_outputs: tuple[str, ...] = ()  # of its block, which only running controllers read
    sent = "message"  # the signal that is transmitted
    delivered: tuple[str, ...] = ("error",)  # what `Regulator.communication` gives a controller
    error = "e"  # what users know as the errors, over the whole network
    regulated_output = "y"  # an agent's share of that
    primed: Mapping[str, str] = MappingProxyType({})  # states whose start zeroes a given signal

    # The highest anti-windup gain, relative to that of the agent's loop. Near 1 it would undo each
    # saturation at the loop's bandwidth, and that lag keeps a poorly damped loop oscillating.
    recovery_gain = 0.25
    folds_controls = True  # see `GainSchedule._folded`
    bounds_motion = False  # whether its `MotionBounds` act even where no control has a limit

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        if saved_as is not None:
            Law.saved[saved_as] = cls

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def part(self, kind: type[Part]) -> type[Part]:
        """Return this law's subclass of a class, or else that class."""
        return next((part for part in self.parts if issubclass(part, kind)), kind)

    def sampled(self, period: float) -> "Law":
        """Return the law as it runs at this sample time."""
        return self

    def as_in_version(self, version: int, period: float) -> "Law":
        """Return the law that these settings stood for, in a file of that version."""
        return self

    def require_suitable(self, plant: Plant, owner: str) -> None:
        """Refuse a plant that cannot run this law."""

    def require_network(
        self, graph: Topology, names: Sequence[str], leader: Leader, separate: bool
    ) -> None:
        """Refuse a graph or a leader that does not suit it, or plants that are not `separate`."""

    def require_links(self, reception: LinkParameters, leader: Leader | None) -> None:
        """Refuse links that it cannot work with. Only a design's links come with the `leader`."""
        if reception.periods.max() > 1:
            raise ModelError(
                "These links have a period, but this law needs a message for every sample: it "
                "cannot predict. Use Network(..., law=Relay()), or sample only as often as the "
                "radio sends."
            )

    def require_switching(self) -> None:
        """Refuse a graph that changes during a simulation, if that has no meaning."""

    def require_affine_loop(self, caller: str, alternative: str) -> None:
        """Refuse a method that needs the loop to be affine in a plant's matrices, if it is not."""

    def block(self, plant: Plant, model: InternalModel, delay: int) -> Block:
        """Return the controller without its gain, for a stack of nominal plants.

        Its inputs are any of:
            x         the plant's state, or an observer's estimate of it
            value     the agent's output less its offset, and less what clipping has done
            output    the same as it really is
            u         the control, as if it were never clipped
            error     `local` less the mean of the messages, both `delay` samples old

        Its outputs are:
            message   what it sends
            local     what it compares with the messages that it gets
            compared  `local` of `delay` samples ago, by the model
            feedback  what the gain acts on: the states of the design plant, and then z
        """
        raise NotImplementedError

    def regulated(self, plant: Plant) -> Plant:
        """Return the plant that a design sees if messages come at once. Its output is `local`."""
        return plant

    def feedforward_block(
        self, plant: Plant, model: InternalModel, delay: int, predictor: Predictor | None
    ) -> Equations:
        """Return what the law adds to `feedback`, and to the control as `feedforward`."""
        return {}

    def sensors(self, true_plant: Plant) -> Equations:
        """Return what further sensors read, from the signals of `Group.surroundings`."""
        return {}

    def clipping(self, plant: Plant) -> Equations:
        """Return what the law is told of the anti-windup's `recovery` and `saturation_error`."""
        return {}

    def topology(self, graph: Topology) -> Topology:
        """Return the weights of the virtual errors, which are the graph that a design sees."""
        return graph

    def further_topologies(
        self, graph: Topology, known: Topology, further: Topology
    ) -> list[Topology]:
        """Return the weights that gains for `graph` must serve on a `further` one.

        Those are its own, and those of running controllers, which weigh as in the `known` graph.
        """
        running = Topology(known.weights_on(further), known.pinning * (further.pinning > 0))
        is_same = abs(running.M - further.M).max() < 1e-12
        return list(map(self.topology, [further] if is_same else [further, running]))

    def of_values(self, reception: LinkParameters) -> LinkParameters:
        """Return the link parameters that apply to the agents' values in the virtual errors."""
        return reception

    def early_delay(self, reception: LinkParameters) -> int:
        """Return the samples by which a message that is used as soon as it comes can be early."""
        return 0

    def predictor(
        self, leader: Leader, F: Array, delays: Array, periods: Array
    ) -> Predictor | None:
        """Return how an estimate of the sender is propagated, given the leader's reference F v.

        `delays` and `periods` are those of the messages that each agent gets, in samples.
        """
        return None

    def leader_message(self, given: Array, order: int, name: str) -> Array:
        """Return the `order` derivatives that agents use, of those in axis 1 of what was given."""
        return given[:, :order]

    def further_states(self, predictor: Predictor | None, reception: LinkParameters) -> Array | int:
        """Estimate each agent's closed-loop states beyond those that its gain acts on."""
        return 0

    def fixed_radius(self, graph: Topology, leader: Leader) -> float:
        """Bound the moduli of the protocol's poles, which no gain moves."""
        return 0

    def _table(self) -> Table:
        values = {name: getattr(self, name) for name in self.settings}
        values = {name: X for name, X in values.items() if X is not None}
        texts = (
            f"{name}={X:g}" if type(X) is float else f"{name}={X}" for name, X in values.items()
        )
        return Table(type(self).__name__ + (f"({', '.join(texts)})" if values else ""))


class VirtualError(Law):
    """The distributed internal model of Gül and Sarsılmaz, which ``law=None`` stands for.

    It is z⁺ = G1 z + G2 e_v and u = -K [x; z]. An agent sends its value, and its virtual error e_v
    is that value less the mean of those that it hears. A design sees the plant itself.
    """

    title = "distributed internal model"

    def block(self, plant: Plant, model: InternalModel, delay: int) -> Block:
        """Return the internal model, with the value as its message."""
        p, n = plant.C.shape[-2:]
        return servo(plant, model, delay) | {
            "regulated": {"x": np.eye(n)},
            "local": {"value": np.eye(p)},
            "message": {"output": np.eye(p)},
        }


def servo(regulated: Plant, model: InternalModel, delay: int) -> Block:
    """Return the internal model, the past outputs, and the `feedback` on them.

    The law gives it the state of the `regulated` plant, as a signal of that name. The past outputs
    come from the model, so they need no sensor.
    """
    p, n = regulated.C.shape[-2:]
    past = delay * regulated.C.shape[-2]
    on_plant, on_past, on_model = np.split(np.eye(n + past + len(model.G1)), [n, n + past], axis=1)
    return Block(
        {
            "z+": {"z": model.G1, "error": model.G2},
            "modelled": {"regulated": regulated.C, "u": regulated.D},
            "past+": {"past": np.eye(past, k=-p), "modelled": np.eye(past, p)},
            "compared": {"past": np.eye(p, past, past - p)} if delay else {"local": np.eye(p)},
            "feedback": {"regulated": on_plant, "past": on_past, "z": on_model},
        }
    )


def require_rules(law: Law, block: Block, order: int, outputs: int) -> None:
    """Refuse a block that breaks a rule, given the order of the design plant with its model."""
    for rule in _broken_rules(law, block, order, outputs):
        raise ModelError(f"The law {type(law).__name__} breaks a rule of the interface: {rule}.")


def _broken_rules(law: Law, block: Block, order: int, outputs: int) -> Iterator[str]:
    sizes = {"message": outputs, "local": outputs, "compared": outputs, "feedback": order}
    for name, size in sizes.items():
        if name not in block.equations:
            yield f"its block must give the signal {name!r}"
        if block.sizes[name] != size:
            yield f"{name!r} must have {size} entries, to fit `regulated`, not {block.sizes[name]}"
    try:
        TopologicalSorter(block.equations).prepare()
    except CycleError as error:
        yield f"no signal may depend on itself within a sample, as in {' -> '.join(error.args[1])}"
    read = {source for name in block.equations for source in block.sources(name)}
    inputs = (*INPUTS, *law.inputs)
    for name in sorted(read - {*inputs, *block.states}):
        yield f"its block may read only states and the inputs {inputs}, not {name!r}"
    for name in sorted({"feedback", "feedforward"} & set(block.equations)):
        for source in sorted(set(block.sources(name)) & set(INPUTS[1:])):
            yield f"the control comes first in a sample, so {name!r} may not read {source!r}"
    for name in ("local", "message"):
        if "error" in block.sources(name):
            yield f"messages are sent before any is compared, so {name!r} may not read 'error'"
