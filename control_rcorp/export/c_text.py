"""Writes an implementation as C. The statements are in Jinja2 templates, and the numbers here."""

import textwrap
from collections.abc import Container, Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

import jinja2
import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.numerics.block import Sum
from control_rcorp.runtime.anti_windup import (
    BLEND,
    LEAST_HEADROOM,
    ROUNDING,
    UNTOUCHED,
    GainSchedule,
)
from control_rcorp.runtime.implementation import Implementation
from control_rcorp.runtime.mailbox import AHEAD
from control_rcorp.support.arguments import LARGEST_ENTRY
from control_rcorp.support.types import Array

WIDTH = 96  # of a line, without the indentation of a function's body
MEANINGS = {
    "state": "the internal model, then any observer, then any past outputs or filters",
    "recovery": "what clipping has done to the plant",
    "last_control": "of the sample before",
    "last_wanted": "by the linear law, in the sample before",
    "limited": "this sample's control",
    "bound_action": "what bounds took from the control, and from the error",
    "fade": "the part of the control at the start that dies away",
    "measurement": "of this sample",
    "saturation_error": "what clipping changed in this sample's control",
    "held": "the control while an observer sees how the plant moves",
    "carry": "what rounding has left out of the state so far",
}


class Precision(NamedTuple):
    """A floating-point type of C."""

    name: str
    dtype: type[np.floating]
    suffix: str
    largest: float  # of a measurement or a message
    endless: float  # stands for no limit, and its square is still finite
    narrow: bool  # whether an integrator would stall without compensated sums

    @property
    def largest_derivative(self) -> float:
        """The largest usable time derivative in a message."""
        return self.endless * self.largest if self.narrow else self.largest

    @property
    def rounding(self) -> float:
        """The relative size under which a difference is taken for rounding."""
        return max(ROUNDING, 10 * float(np.finfo(self.dtype).eps))

    def literal(self, value: float) -> str:
        """Write a number so that the compiler reads back the nearest one of this type."""
        rounded = self.dtype(np.copysign(self.endless, value) if np.isinf(value) else value)
        if not np.isfinite(rounded):
            raise ModelError(
                f"This controller holds the number {value:.3g}, which a {self.name} cannot. Export "
                "it in double, or give the plant units that are nearer to 1."
            )
        if abs(rounded) < np.finfo(self.dtype).tiny:
            return "0"
        # The str of a NumPy number would follow the user's print options.
        return f"{float(np.format_float_scientific(rounded, unique=True))!r}{self.suffix}"

    def table(self, values: Array) -> str:
        """Write an initialiser, with a line for each matrix of a stack."""

        def braced(part: Array) -> str:
            entries = map(braced, part) if part.ndim > 1 else map(self.literal, part)
            return "{" + ", ".join(entries) + "}"

        if values.ndim == 1 and len(values) <= 2:
            return braced(values)
        rows = map(braced, values) if values.ndim > 1 else [braced(values)[1:-1]]
        return "{\n" + textwrap.indent(_wrapped(f"{row}," for row in rows), "    ") + "\n}"

    def sums(self, target: str, terms: Sum, local: Container[str], sign: str = "=") -> str:
        """Write a statement for each row of a sum, without its zeros.

        The `local` signals are variables of the function, and the others are in the state.
        """
        lines = []
        for row in range(next(iter(terms.values())).shape[0]):
            total = " ".join(
                self._product(factor, f"{signal if signal in local else f's->{signal}'}[{k}]")
                for signal, matrix in terms.items()
                for k, factor in enumerate(matrix[row])
                if factor
            )
            if total or sign == "=":
                total = "-" + total[2:] if total.startswith("-") else total[2:] or "0"
                lines.append(f"{target}[{row}] {sign} {total};")
        return _wrapped(lines)

    def _product(self, factor: float, variable: str) -> str:
        """Write one term with its sign. A tilde is a space at which no line may break."""
        scaled = variable if abs(factor) == 1 else f"{self.literal(abs(factor))}~*~{variable}"
        return f"{'-' if factor < 0 else '+'}~{scaled}"

    def compensated(self, terms: Sum) -> tuple[Array, Sum]:
        """Return which states are slow, and the update in which those have only their step.

        The C adds each such step by Kahan's sum, so that steps below the last digit still add up.
        """
        A = terms["state"].copy()
        slow = (np.diag(A) >= 0.5) & (np.diag(A) <= 2)  # where taking 1 away is exact
        A[slow, slow] = A[slow, slow].astype(self.dtype) - 1
        return slow, terms | {"state": A, "carry": np.diag(1.0 * slow)}


PRECISIONS = {
    "double": Precision("double", np.float64, "", LARGEST_ENTRY, 1e150, False),
    "float": Precision("float", np.float32, "f", 1e15, 1e19, True),
}


def c_files(
    unit: Implementation, name: str, real: Precision, about: Mapping[str, object]
) -> tuple[str, str]:
    """Return the header and the source. `about` fills in the header's first comment."""
    block = unit.block
    sizes = unit.block.sizes
    waits = unit.transfer.window > 1
    arrays = {signal: sizes[signal] for signal in unit.kept}
    updated = {signal: sizes[signal] for signal in block.states if sizes[signal]}
    if waits:
        arrays["held"] = sizes["u"]
    if real.narrow and sizes["state"]:
        arrays["carry"] = updated["carry"] = sizes["state"]
    primed = dict.fromkeys([*unit.priming(started=False), *unit.priming(started=True)])
    values = {
        **about,
        "unit": unit,
        "name": name,
        "block": block,
        "sizes": sizes,
        "transfer": unit.transfer,
        "waits": waits,  # whether a start from a measurement must hold the control for a while
        "arrays": {signal: max(size, 1) for signal, size in arrays.items()},  # C has no empty ones
        "updated": updated,
        # `control` has these in variables, and keeps them only if all goes well.
        "found": [
            signal
            for signal in unit.kept
            if signal not in (*block.states, "limited", "saturation_error")
        ],
        "primed": [signal for signal in primed if sizes[signal]],
        "slots": unit.delay + 1 + AHEAD,
        "tables": unit.limiter and _tables(unit.limiter.schedules[0][0]),
    }
    template = _template(real.name, unit.template)
    header, source = (
        template.render(values, base=f"export/templates/controller.{kind}.j2") for kind in "hc"
    )
    # A sum without rows leaves only its indentation.
    return header, "".join(X for X in source.splitlines(True) if X == "\n" or X.strip())


@cache
def _template(precision: str, source: str) -> jinja2.Template:
    """Compile a law's template. The values that it gets are never read as templates."""
    real = PRECISIONS[precision]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("control_rcorp", "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"literal": real.literal, "table": real.table}
    environment.globals |= {
        "real": real,
        "sums": real.sums,
        "compensated": real.compensated,
        "AHEAD": AHEAD,
        "LEAST_HEADROOM": LEAST_HEADROOM,
        "MEANINGS": MEANINGS,
        "BLEND": BLEND,
        "UNTOUCHED": UNTOUCHED,
        "ROUNDING": ROUNDING,
    }
    return environment.from_string(source)


def _wrapped(lines: Iterable[str]) -> str:
    """Join statements, and break the long ones."""
    wrapper = textwrap.TextWrapper(
        WIDTH, subsequent_indent=" " * 8, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(line).replace("~", " ") for line in lines)


def _tables(schedule: GainSchedule) -> dict[str, Any]:
    """Return the anti-windup of one agent. A plant without states gets one that stays at zero."""
    tables = {key: value[..., 0] for key, value in schedule._asdict().items()}
    rungs, controls, order = tables["gains"].shape
    shapes = {"gains": (rungs, controls, 1), "levels": (rungs, 1, 1), "rests": (1, controls)}
    tables["most_steps"] = schedule.most_steps
    return tables if order else tables | {key: np.zeros(shape) for key, shape in shapes.items()}
