"""Writes an implementation as C. The templates hold what all share, and its block the rest."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping
from importlib import resources
from string import Template
from typing import NamedTuple

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.numerics.block import Sum
from control_rcorp.runtime.anti_windup import LEAST_ROOM, ROUNDING
from control_rcorp.runtime.freshest import FAR_BACK, OLDEST, PATIENCE, Relaying
from control_rcorp.runtime.implementation import Implementation
from control_rcorp.runtime.mailbox import AHEAD
from control_rcorp.support.arguments import LARGEST_ENTRY
from control_rcorp.support.types import Array

WIDTH = 100
MEANINGS = {
    "state": "the internal model, then any estimate, then any past outputs or filters",
    "recovery": "what clipping has done to the plant",
    "fade": "the part of the control at the start that dies away",
    "measurement": "of this sample",
    "cut": "what clipping changed in this sample's control",
    "held": "the control while an observer sees how the plant moves",
    "news": "of the leader or the one ahead, for this sample",
    "ahead": "the range sensor's reading of this sample",
    "relief": "what the sensor adds to the news in this sample",
    "carry": "what rounding has left out of the state so far",
}
WIDTH_CHECK = """
#include <float.h>
#if DBL_MANT_DIG < 53
#error "double has fewer than 64 bits on this target. Export again with precision='float'."
#endif
"""

NEWS_NOTE = """ *
 * The leader's message has {name}_DERIVATIVES numbers for each output in turn: the reference, and
 * then its time derivatives. An agent's has {name}_MESSAGE.
"""
PLATOON_NOTE = """ *
 * The leader's message has {name}_DERIVATIVES numbers for each output in turn: its value, and then
 * its time derivatives, with zero for those that are not known. An agent's has {name}_MESSAGE.
"""
RANGE_NOTE = """ *
 * `ahead` has two numbers for each output in turn: the sender's value less this agent's own, and
 * the rate of that. Take any standstill distance off.
"""
CLOCK = """
/* How one sender's sample numbers compare with this agent's. */
typedef struct {{
    uint32_t offset, latest, suspect, suspected_at;
    int32_t usual_lag, least;
    int heard, streak;
}} {name}_clock;
"""


class Precision(NamedTuple):
    """A floating-point type of C."""

    name: str
    dtype: type[np.floating]
    suffix: str
    largest: float  # of a measurement or a message
    endless: float  # stands for no limit, and its square is still finite
    narrow: bool  # whether an integrator would stall without compensated sums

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
        return "{\n" + _block(f"{row}," for row in rows) + "\n}"

    def sums(self, target: str, terms: Sum, names: Mapping[str, str], sign: str = "=") -> list[str]:
        """Write a statement for each row of a sum, without its zeros."""
        lines = []
        for row in range(next(iter(terms.values())).shape[0]):
            products = [
                ("- " if factor < 0 else "+ ")
                + f"{self.literal(abs(factor))} * " * bool(abs(factor) != 1)
                + f"{names.get(signal, f's->{signal}')}[{k}]"
                for signal, matrix in terms.items()
                for k, factor in enumerate(matrix[row])
                if factor
            ]
            if products or sign == "=":
                # A line may break only between products.
                total = " ".join(product.replace(" ", "~") for product in products) or "0"
                lines.append(f"{target}[{row}] {sign} {re.sub('^[+]~|(?<=^-)~', '', total)};")
        return lines


PRECISIONS = {
    "double": Precision("double", np.float64, "", LARGEST_ENTRY, 1e150, False),
    "float": Precision("float", np.float32, "f", 1e15, 1e19, True),
}


def c_files(
    implementation: Implementation, name: str, real: Precision, about: Mapping[str, object]
) -> tuple[str, str]:
    """Return the header and the source. `about` fills in the header's first comment."""
    block = implementation.block
    sizes = {signal: block.sizes[signal] for signal in implementation.kept}
    waits = implementation.transfer.window > 1
    sizes |= {"held": block.sizes["u"]} if waits else {}
    sizes |= {"carry": sizes["state"]} if real.narrow else {}
    fields = [
        f"{name}_real {signal}[{max(size, 1)}]; /* {MEANINGS[signal]} */"
        for signal, size in sizes.items()
    ]
    clear = [f"copy(s->{signal}, 0, {max(size, 1)});" for signal, size in sizes.items()]
    statements = {
        "fields": fields + ["int waiting; /* samples for which it is still held */"] * waits,
        "clear": clear + ["s->waiting = 0;"] * waits,
        **_start(implementation, name, real),
        **_law(implementation, name, real),
        "next_news": [],
        "align": [],
        "check_ahead": [],
        "prepare": [],
        "keep_prepared": [],
    }
    if relay := implementation.relay:
        for key, lines in _news_statements(implementation, relay, name, real).items():
            statements[key] = statements[key] + lines
    if relay and relay.follows:
        for key, lines in _platoon_statements(implementation, relay, name, real).items():
            statements[key] = statements[key] + lines
    values = {
        **about,
        **{key: _block(lines) for key, lines in statements.items()},
        "name": name,
        "real": real.name,
        "width_check": "" if real.narrow else WIDTH_CHECK,
        "largest": real.literal(real.largest),
        "measurements": block.sizes["measurement"],
        "controls": block.sizes["u"],
        "outputs": block.sizes["output"],
        "message_size": block.sizes["message"],
        "delay": implementation.delay,
        "ahead": AHEAD,
        "slots": implementation.delay + 1 + AHEAD,
        "senders": len(implementation.heard),
        "values": len(implementation.senders),
        "sender_table": "{" + _block([", ".join(map(str, implementation.heard))]).strip() + "}",
        "weights": real.table(implementation.weights),
        "limits": _limits(implementation, real),
        "result": "limited" if implementation.schedule else "wanted",
    }
    values |= _exchange(relay, real, values)
    values["ahead_argument"] = f"\n    const {name}_real *ahead," * bool(implementation.ranging)
    values["news_note"] = f"{values['news_note']}{RANGE_NOTE * bool(implementation.ranging)}"
    return _filled("controller.h.in", values), _filled("controller.c.in", values)


def _filled(template: str, values: Mapping[str, object]) -> str:
    text = resources.files(__package__).joinpath("templates", template).read_text("ascii")
    # A statement that is left out leaves no empty line.
    text = re.sub(r"^\$(\w+)\n", lambda line: line[0] * bool(values[line[1]]), text, flags=re.M)
    return Template(text).substitute(values)


def _block(lines: Iterable[str]) -> str:
    """Indent statements, and break the long ones."""
    wrapper = textwrap.TextWrapper(
        WIDTH, " " * 4, " " * 12, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(line).replace("~", " ") for line in lines)


def _nested(head: str, body: Iterable[str]) -> list[str]:
    return [f"{head} {{", *(f"    {line}" for line in body), "}"]


def _start(implementation: Implementation, name: str, real: Precision) -> dict[str, list[str]]:
    transfer, local = implementation.transfer, {"measurement": "measurement", "held": "held"}
    lines = ["for (j = 0; j < CONTROLS; j++) held[j] = clip(held[j], j);"] * bool(
        implementation.schedule
    )
    for signal, X in transfer.on_measurements.items():
        lines += real.sums(
            f"s->{signal}", {"measurement": X[0], "held": transfer.on_control[signal]}, local
        )
    if transfer.window == 1:
        return {"take_over": lines, "hold": [], "wait": []}
    hold = ["copy(s->measurement, measurement, MEASUREMENTS);", "copy(u, s->held, CONTROLS);"]
    wait = []
    for k in range(1, transfer.window):
        body = [
            line
            for signal, X in transfer.on_measurements.items()
            for line in real.sums(f"s->{signal}", {"measurement": X[k]}, {}, "+=")
        ]
        wait += _nested(f"if (s->waiting == {transfer.window - k})", body)
    if implementation.relay:
        wait += [
            "copy(s->values[s->now][0], own, OUTPUTS); /* its own motion, as before any news */"
        ]
    done = f"return {name}_OK;"
    return {
        "take_over": [*lines, "copy(s->held, held, CONTROLS);", f"s->waiting = {transfer.window};"],
        "hold": _nested("if (s->waiting)", [*hold, "s->controlled = 1;", done]),
        "wait": _nested("if (s->waiting)", [*wait, "s->waiting--;", "next_sample(s, own);", done]),
    }


def _at_control(implementation: Implementation) -> dict[str, str]:
    """Return the signals that `control` has as its own, and keeps only if all goes well."""
    local = ["measurement", "ahead", "relief"]
    primed = [*implementation.priming(started=False), *implementation.priming(started=True)]
    return {signal: signal for signal in local + primed}


def _law(implementation: Implementation, name: str, real: Precision) -> dict[str, list[str]]:
    block, refusal = implementation.block, f"return {name}_BAD_VALUE;"
    local, relay = {"error": "error", "output": "output"}, implementation.relay
    value = "message" if relay is None else "(message + NEWS + 1)"
    lasting = {signal: block.sizes[signal] for signal in block.states if block.sizes[signal]}
    advance = []
    for signal in lasting:
        if signal == "state" and real.narrow:
            advance += _compensated(block.terms("state+"), real, local)
        else:
            advance += real.sums(f"next_{signal}", block.terms(f"{signal}+"), local)
    lasting |= {"carry": lasting["state"]} if real.narrow and "state" in lasting else {}
    advance += [
        f"if (!is_finite(next_{signal}, {size})) {refusal}" for signal, size in lasting.items()
    ]
    advance += [f"copy(s->{signal}, next_{signal}, {size});" for signal, size in lasting.items()]
    limit = [
        "real limited[CONTROLS];",
        "limit(wanted, s->recovery, limited);",
        f"if (!is_finite(limited, CONTROLS)) {refusal}",
        "for (int i = 0; i < CONTROLS; i++) s->cut[i] = limited[i] - wanted[i];",
    ]
    sent = real.sums(value, block.terms("message"), local) * (relay is None or relay.compares)
    if relay and relay.follows:
        sent = [*real.sums("message", block.terms("report"), local), "message[NEWS] = 0;"]
        unknown = _nested("if (s->waiting)", ["copy(message, 0, NEWS);", "message[NEWS] = -1;"])
        sent += unknown * (implementation.transfer.window > 1)
    elif relay:
        sent += ["copy(message, s->news, NEWS);", "message[NEWS] = (real)s->news_age;"]
    return {
        "wanted": real.sums("wanted", block.terms("u"), _at_control(implementation)),
        "limit": limit * bool(implementation.schedule),
        "following": [f"real next_{signal}[{size}];" for signal, size in lasting.items()],
        "own": real.sums("own", block.terms("own"), local),
        "message": [f"if (!s->controlled) return {name}_OUT_OF_TURN;"]
        * implementation.message_needs_control
        + sent,
        "advance": advance,
    }


def _exchange(
    relay: Relaying | None, real: Precision, values: Mapping[str, object]
) -> dict[str, object]:
    """Return the parts that take messages in: values alone, or news too."""
    if relay is None:
        empty = dict.fromkeys(("news_note", "news_sizes", "clock"), "")
        return {**empty, "take": "keep", "exchange": _filled("values.c.in", values)}
    name, q, lifetimes = values["name"], relay.predictor.order, relay.predictor.lifetimes
    speeds = max(1 / relay.predictor.unit, 1) ** np.arange(q, dtype=float)
    largest = np.minimum(
        real.largest * speeds, real.endless * real.largest if real.narrow else real.largest
    )
    if (np.abs(relay.predictor.from_v).max(axis=1).reshape(-1, q) > largest).any():
        raise ModelError(
            f"The leader's {q - 1} derivatives are too large for a {real.name}. Export in double, "
            "or describe the problem in a shorter unit of time."
        )
    news = {
        "largest_news": real.table(largest),
        "timeless": int(relay.timeless),
        "far_back": FAR_BACK,
        "patience_of_clocks": PATIENCE + relay.delay,
        "oldest": f"{OLDEST}L",
        "step": real.table(relay.predictor.step[:q, :q].T),
        "expire": _block(
            [
                f"if (age > {min(life, OLDEST):.0f}L) for (int i = {k}; i < NEWS; i += {q}) "
                "news[i] = 0;"
                for k, life in enumerate(() if lifetimes is None else lifetimes)
                if life < np.inf
            ]
            or ["(void)news;", "(void)age;"]
        ),
    }
    return {
        "take": "take_news",
        "exchange": _filled("news.c.in", {**values, **news}),
        "message_size": relay.message_size,
        "news_note": (PLATOON_NOTE if relay.follows else NEWS_NOTE).format(name=name),
        "news_sizes": f"    {name}_DERIVATIVES = {q},\n",
        "clock": CLOCK.format(name=name),
    }


def _news_statements(
    implementation: Implementation, relay: Relaying, name: str, real: Precision
) -> dict[str, list[str]]:
    """Return what the functions do beside their work on values."""
    size, waits = len(relay.predictor.step), implementation.transfer.window > 1
    align = [
        "real gap[OUTPUTS];",
        "for (int i = 0; i < OUTPUTS; i++) gap[i] = own[i] - s->news[i * DERIVATIVES];",
    ]
    for signal, X in implementation.transfer.alignment.items():
        align += real.sums(f"s->{signal}", {"gap": X}, {"gap": "gap"}, "+=")
    return {
        "fields": [
            f"{name}_real fresh[{size}]; /* fresher news that has come in this sample */",
            "int32_t news_age, fresh_age; /* in samples, or -1 for none */",
            "int has_fresh;",
            "int aligned; /* whether the news of a start has been matched to the own value */",
            f"{name}_clock clocks[{len(relay.senders)}];",
        ],
        "clear": [
            "copy(s->fresh, 0, NEWS);",
            f"s->news_age = s->fresh_age = {relay.first_age};",
            "s->has_fresh = 0;",
            "s->aligned = !measurement;",
            *_nested(
                "for (j = 0; j < SENDERS; j++)",
                [
                    f"{name}_clock *c = &s->clocks[j];",
                    "c->offset = c->latest = c->suspect = c->suspected_at = 0;",
                    "c->usual_lag = c->least = 0;",
                    "c->heard = c->streak = 0;",
                ],
            ),
        ],
        "align": _nested("if (!s->aligned)", [*align * (len(align) > 2), "s->aligned = 1;"]),
        "next_news": [
            *["if (!s->aligned) s->fresh_age = s->news_age; /* waiting, it uses none */"] * waits,
            "s->fresh_age += s->fresh_age >= 0 && s->fresh_age < OLDEST;",
            "s->news_age = s->fresh_age;",
            "s->has_fresh = 0;",
        ],
    }


def _platoon_statements(
    implementation: Implementation, relay: Relaying, name: str, real: Precision
) -> dict[str, list[str]]:
    """Return what the functions do under `Following`, beside their work on news."""
    block, local, law = implementation.block, _at_control(implementation), implementation.ranging
    statements: dict[str, list[str]] = defaultdict(
        list, next_news=["expire(s->news, s->news_age);"]
    )
    if primed := {signal: block.sizes[signal] for signal in block.states if signal in local}:
        statements["fields"] += ["int priming; /* until the first control: 1, or 2 if measured */"]
        statements["clear"] += ["s->priming = measurement ? 2 : 1;"]
        statements["keep_prepared"] += ["s->priming = 0;"]
    for signal, size in primed.items():
        statements["prepare"] += [
            f"real {signal}[{size}];",
            f"copy({signal}, s->{signal}, {size});",
        ]
        statements["keep_prepared"] += [f"copy(s->{signal}, {signal}, {size});"]
    given = {signal: signal for signal in local if signal not in primed}
    for case, started in enumerate((False, True), 1):
        changes = implementation.priming(started).items()
        if lines := [line for s, terms in changes for line in real.sums(s, terms, given, "+=")]:
            statements["prepare"] += _nested(f"if (s->priming == {case})", lines)
    if law is None:
        return statements
    silence, kept = int(min(relay.predictor.silence, OLDEST)), relay.predictor.forgetting
    statements["fields"] += [f"{name}_real reliance; /* on the range sensor alone */"]
    statements["clear"] += ["s->reliance = 0;"]
    statements["next_news"] += [
        f"s->reliance = s->news_age > {silence}L ? 1 : {real.literal(kept)} * s->reliance;"
    ]
    statements["check_ahead"] += [f"if (!is_usable(ahead, 2 * OUTPUTS)) return {name}_BAD_VALUE;"]
    shrink = [
        "const real square = sensed[i] * sensed[i];",
        f"const real both = square + {real.literal(law.doubtful**2)};",
        "if (both > 0) relief[i * DERIVATIVES + 2] += sensed[i] * (square / both);",
    ]
    statements["prepare"] += [
        "/* In a silence the sensor stands in for the news. A small acceleration may be noise. */",
        "real relief[NEWS], sensed[OUTPUTS];",
        *real.sums("relief", block.terms("fallback"), local),
        *real.sums("sensed", block.terms("sensed"), local),
        *_nested("for (int i = 0; i < OUTPUTS; i++)", shrink),
        "for (int i = 0; i < NEWS; i++) relief[i] *= s->reliance;",
    ]
    statements["keep_prepared"] += [
        "copy(s->ahead, ahead, 2 * OUTPUTS);",
        "copy(s->relief, relief, NEWS);",
    ]
    return statements


def _compensated(terms: Sum, real: Precision, names: Mapping[str, str]) -> list[str]:
    """Advance the state by Kahan's sums, so that steps below its last digit still add up."""
    A = terms["state"].copy()
    slow = (np.diag(A) >= 0.5) & (np.diag(A) <= 2)  # where taking 1 away is exact
    A[slow, slow] = A[slow, slow].astype(real.dtype) - 1
    steps = terms | {"state": A, "carry": np.diag(1.0 * slow)}
    lines = real.sums("next_state", steps, names)
    lines.append(
        "/* A slow state so far has only its step. Add it, and keep what is rounded off. */"
    )
    for k in range(len(A)):
        new, old, carry = f"next_state[{k}]", f"s->state[{k}]", f"next_carry[{k}]"
        added = [f"{carry} = {new};", f"{new} += {old};", f"{carry} -= {new} - {old};"]
        lines += added if slow[k] else [f"{carry} = 0;"]
    return lines


def _limits(implementation: Implementation, real: Precision) -> str:
    if implementation.schedule is None:
        return ""
    tables = {key: value[..., 0] for key, value in implementation.schedule._asdict().items()}
    rungs, controls, order = tables["gains"].shape
    if not order:  # C has no empty arrays
        shapes = {"gains": (rungs, controls, 1), "levels": (rungs, 1, 1), "rests": (1, controls)}
        tables |= {key: np.zeros(shape) for key, shape in shapes.items()}
    tables["least_room"] = LEAST_ROOM * tables["units"]
    sizes = {
        "shares": int(tables.pop("shares")),
        "rungs": rungs,
        "order": max(order, 1),
        "most_steps": implementation.schedule.most_steps,
        "noise": real.literal(max(ROUNDING, 10 * float(np.finfo(real.dtype).eps)) ** 2),
    }
    return "\n" + _filled("limits.c.in", sizes | {key: real.table(X) for key, X in tables.items()})
