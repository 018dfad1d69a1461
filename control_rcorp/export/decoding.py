"""From the record of a file back to a regulator, through the same checks as a user's arguments."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.export.encoding import VERSION, Record
from control_rcorp.export.entries import JsonValue
from control_rcorp.export.goal_records import goal_from
from control_rcorp.goals.specification import Goals, read_goals
from control_rcorp.model.exosystem import Exosystem
from control_rcorp.model.graph import MOST_DENSE_AGENTS, Graph
from control_rcorp.model.interaction import Interaction, Shares
from control_rcorp.model.internal_models import InternalModel, model_of
from control_rcorp.model.law import Law, VirtualError
from control_rcorp.model.leader import Leader, Term
from control_rcorp.model.links import Links, Setting, reception_of
from control_rcorp.model.plant import Plant, SignalNames, distinct_names
from control_rcorp.model.timebase import Timebase, checked_timebase, discrete_timebase, period_of
from control_rcorp.network import sharing
from control_rcorp.network.conditions import refuse, structure_failures
from control_rcorp.network.limits import Limits
from control_rcorp.network.network import Network, problem_of
from control_rcorp.network.reading import Described, Shared, by_agent
from control_rcorp.numerics import stacks
from control_rcorp.numerics.modes import LASTING, Mode
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.proofs.proof import Proof
from control_rcorp.regulator import Regulator
from control_rcorp.support.agents import AgentLookup
from control_rcorp.support.attempts import Attempt
from control_rcorp.support.types import Array, Sparse

KEYS = (
    "format version method notes goals minimize subject_to exosystem graph also_on links law "
    "time_unit internal_models agents coupling certificate attempts"
)
# The keys that older versions lack, and what they then hold. Those further in are `optional`.
ADDED: Record = {
    "law": None,
    "coupling": None,
    "minimize": None,
    "subject_to": [],
    "time_unit": "s",
}
AGENT_KEYS = "name signals dt A B C D E H F internal_model gain observer limits input_limit"
MOST_DENSE_ROWS = 10 * MOST_DENSE_AGENTS  # a few edges must not ask for gigabytes of zeros
# The agents' loops may have this many entries, plus so many times their gains' squared widths.
FREE_ENTRIES = 2_000_000
MOST_GROWTH = 20


class _StoredAgent(NamedTuple):
    described: Described
    E: Array | None  # as an argument of the network
    F: Array | None
    model: JsonValue
    gain: Array
    observer: JsonValue
    limits: JsonValue
    input_limit: JsonValue


def regulator_from(record: Record) -> Regulator:
    """Build the regulator, whose constructor verifies the certificate."""
    if record.get("version") == 2 and "law" not in record:
        raise ModelError(
            'It says version 2, which is newer than its contents: it has no "law". Set "version" '
            "back to 1."
        )
    top = dict(zip(KEYS.split(), JsonValue(ADDED | record).fields(KEYS), strict=True))
    version = top["version"].whole(1, VERSION)
    with top["law"].blamed():
        law = _law(top["law"]) if top["law"] else None
    leader = _leader(top["exosystem"])
    agents = [_agent(entry, len(leader.A0)) for entry in top["agents"].items()]
    count = len(agents)
    if not agents:
        raise top["agents"].fault("a list of one or more agents")
    models = _models(top["internal_models"], leader, len(agents[0].described.plant.C))
    given_models = [models[a.model.whole(0, len(models) - 1)] for a in agents]
    with top["links"].blamed():
        links = _links(top["links"]) if top["links"] else None
    owners = [(f"agent {i}", agent.described.dt) for i, agent in enumerate(agents)]
    dt = discrete_timebase([*owners, ("the exosystem", leader.dt)])
    law = law and law.as_in_version(version, period_of(dt))
    _require_proportionate(agents, given_models, leader, links, law or VirtualError(), dt)
    described = tuple(agent.described for agent in agents)
    is_common = all(model is given_models[0] for model in given_models)
    network = Network(
        _shared(top["coupling"], described) if top["coupling"] else described,
        _graph(top["graph"], count),
        Exosystem(leader),
        internal_model=given_models[0] if is_common else by_agent(given_models),
        E=by_agent([agent.E for agent in agents]),
        F=by_agent([agent.F for agent in agents]),
        links=links,
        law=law,
        time_unit=top["time_unit"].of_type(str),
    )
    certificate = _certificate(top["certificate"], count) if top["certificate"] else None
    if certificate is not None:
        refuse(structure_failures(problem_of(network)))
    L, measured, D = _columns([agent.observer for agent in agents], "L measured D", optional="D")
    return Regulator(
        network,
        [agent.gain for agent in agents],
        observer_gains=[X.array(None, None) for X in L] or None,
        measured=[X.array(None, None) if X else None for X in measured] or None,
        innovation_gains=[X.array(None, None) for X in D] if any(D) else None,
        limits=_limits([agent.limits for agent in agents]),
        also_on=[_graph(graph, count) for graph in top["also_on"].items()],
        certificate=certificate,
        method=top["method"].of_type(str),
        goals=_goals(top["goals"], agents, network) if top["goals"] else None,
        minimize=goal_from(top["minimize"], count) if top["minimize"] else None,
        subject_to=[goal_from(goal, count) for goal in top["subject_to"].items()],
        notes=[note.of_type(str) for note in top["notes"].items()],
        attempts=[_attempt(attempt, count) for attempt in top["attempts"].items()],
    )


def _limits(entries: Sequence[JsonValue]) -> Limits | None:
    lower, upper, rate = _columns(entries, "lower upper rate", optional="rate")
    if not lower:
        return None
    limits = Limits(tuple(X.numbers() for X in lower), tuple(X.numbers() for X in upper))
    return limits.with_rate([np.ravel(X.numbers()) for X in rate] if any(rate) else None)


def _law(entry: JsonValue) -> Law:
    name = entry.of_type(dict).get("name")
    if not isinstance(name, str) or name not in Law.saved:
        raise entry.fault(f'a law, whose "name" is one of {", ".join(map(json.dumps, Law.saved))}')
    kind = Law.saved[name]
    settings: dict[str, object] = {}
    keys = " ".join(["name", *kind.settings])
    _, *entries = entry.fields(keys, optional="rate_noise min_speed max_speed")
    for (setting, annotation), value in zip(kind.settings.items(), entries, strict=True):
        if annotation is bool:
            settings[setting] = value.of_type(bool)
        elif value or annotation is float:
            settings[setting] = value.number()
    return kind(**settings)


def _require_proportionate(
    agents: Sequence[_StoredAgent],
    models: Sequence[InternalModel | None],
    leader: Leader,
    links: Links | None,
    law: Law,
    dt: Timebase,
) -> None:
    """Refuse a delay or a shared model that gives many agents states which no gain acts on.

    A few bytes can ask for those, and each agent's loop then takes the square of their number.
    """
    plants, _, names, _ = zip(*(agent.described for agent in agents), strict=True)
    p = len(plants[0].C)
    delays = law.of_values(
        reception_of(links, AgentLookup(distinct_names(list(names))[0]), dt)
    ).delays
    default = model_of(leader, p)
    pairs = zip(plants, models, strict=True)
    orders = p * delays + [len(plant.A) + len((G or default).G1) for plant, G in pairs]
    columns = np.array([agent.gain.shape[1] for agent in agents], float)
    if orders @ orders > FREE_ENTRIES + MOST_GROWTH * columns @ columns:
        i = int(np.argmax(orders - columns))
        raise SizeError(
            f"With its internal model and a delay of {delays[i]:.4g} samples, agent {i} has "
            f"{orders[i]:.4g} states, but its gain acts on {columns[i]:.0f}. Check the unit of "
            "the delay against dt. For other links or models, design again."
        )


def _timebase(entry: JsonValue) -> Timebase:
    with entry.blamed():
        return checked_timebase(
            entry.value if entry.value in (None, True) else entry.number(), entry.place
        )


def _square(entry: JsonValue) -> Array:
    order = len(entry.of_type(list))
    return entry.array(order, order)


def _leader(entry: JsonValue) -> Leader:
    dt, matrix, v0, summands, stated = entry.fields("dt A0 v0 terms modes")
    A0 = _square(matrix)
    terms = []
    modes = []
    for size, F in (term.fields("order F") for term in summands.items()):
        order = size.whole(1, len(A0))
        terms.append(Term(order, F.array(None, order) if F else None))
    if not terms or sum(term.order for term in terms) != len(A0):
        raise summands.fault("a list whose orders add up to that of A0")
    for value, power, multiplicity in (
        m.fields("value power multiplicity") for m in stated.items()
    ):
        count = multiplicity.whole(1, len(A0))
        modes.append(Mode(complex(*value.array(2)), power.whole(1, count), count))
    if not _are_modes(modes, A0):
        raise stated.fault("the modes of A0")
    return Leader(A0, tuple(terms), v0.array(len(A0)), _timebase(dt), tuple(modes))


def _are_modes(modes: Sequence[Mode], A0: Array) -> bool:
    """Compare means, since rounding splits a repeated eigenvalue but keeps the mean."""
    roots = [(z, mode.multiplicity) for mode in modes for z in {mode.value, mode.value.conjugate()}]
    if sum(count for _, count in roots) != len(A0) or any(mode.value.imag < 0 for mode in modes):
        return False
    values, counts = map(np.array, zip(*roots, strict=True))
    found = stacks.eigenvalues(A0)
    pairing = linear_sum_assignment(np.abs(values.repeat(counts)[:, None] - found))[1]
    means = np.add.reduceat(found[pairing], np.cumsum(counts) - counts) / counts
    return bool((np.abs(means - values) <= LASTING * np.maximum(1, np.abs(values))).all())


def _agent(entry: JsonValue, n0: int) -> _StoredAgent:
    name, signals, dt, A, B, C, D, E, H, F, model, gain, *rest = entry.fields(AGENT_KEYS, "signals")
    n = len(A.of_type(list))
    direct = D.array(None, None)
    p, m = direct.shape
    if not direct.size:
        raise D.fault("a matrix with a row for each output and a column for each control")
    if name and "." in name.of_type(str):
        raise name.fault("text without a dot, which python-control reserves")
    matrices = A.array(n, n), B.array(n, m), C.array(p, n), direct
    if H:  # the plant had exo inputs of its own
        plant = Plant(*matrices, E.array(n, n0), H.array(p, n0))
    else:
        plant = Plant(*matrices, np.zeros((n, 0)), np.zeros((p, 0)))
    labels = SignalNames()
    if signals:
        lists = signals.fields("outputs controls states", optional="states")
        labels = SignalNames(*map(_labels, lists, (p, m, n)))
    described = Described(plant, _timebase(dt), name.of_type(str) if name else None, labels)
    disturbance = E.array(n, n0) if E and not H else None
    reference = F.array(None, n0) if F else None
    return _StoredAgent(described, disturbance, reference, model, gain.array(m, None), *rest)


def _labels(entry: JsonValue, count: int) -> tuple[str, ...] | None:
    return tuple(label.of_type(str) for label in entry.items(count)) if entry else None


def _models(entry: JsonValue, leader: Leader, p: int) -> list[InternalModel | None]:
    """Return the stored models, with None for one that this version builds by itself."""
    models = []
    built = stacks.fingerprint(*model_of(leader, p))
    for G1, G2, default in (model.fields("G1 G2 default") for model in entry.items()):
        model = InternalModel(_square(G1), G2.array(len(G1.of_type(list)), p))
        same = default.of_type(bool) and stacks.fingerprint(*model) == built
        models.append(None if same else model)
    return models


def _columns(entries: Sequence[JsonValue], keys: str, optional: str) -> list[Sequence[JsonValue]]:
    """Return each key's values, for something that every agent has. If none has, they are empty."""
    if not any(entries):
        return [()] * len(keys.split())
    return list(zip(*(entry.fields(keys, optional) for entry in entries), strict=True))


def _sparse(entry: JsonValue, shape: tuple[int, int], form: str) -> Sparse:
    table = entry.array(None, 3)
    ends = table[:, :2].clip(0, np.subtract(shape, 1)).astype(int)
    if (ends != table[:, :2]).any() or len(np.unique(ends, axis=0)) < len(ends):
        raise entry.fault(f"distinct {form}")
    return sp.csr_array((table[:, 2], tuple(ends.T)), shape=shape)


def _shared(entry: JsonValue, agents: tuple[Described, ...]) -> Shared:
    *lists, A, B, C, D = entry.fields("states controls A B C D")
    plants = [agent.plant for agent in agents]
    places = []
    sizes = np.transpose([plant.B.shape for plant in plants])
    n, m = sizes.sum(axis=1).tolist()
    p = sum(len(plant.C) for plant in plants)
    if n > sharing.MOST_STATES:
        raise entry.fault(f"null, since a shared plant has {sharing.MOST_STATES:,} states at most")
    for given, counts, end in zip(lists, sizes, (n, m + plants[0].E.shape[1]), strict=True):
        indices = [np.array(_indices(X, end), int) for X in given.items(len(agents))]
        if (
            list(map(len, indices)) != counts.tolist()
            or len(set(np.concatenate(indices))) < counts.sum()
        ):
            raise given.fault("distinct indices, and as many for each agent as its plant has")
        places.append(tuple(indices))
    interaction = Interaction(
        *(
            _sparse(X, shape, f"[row, column, entry] within the shape {shape}")
            for X, shape in zip((A, B, C, D), ((n, n), (n, m), (p, n), (p, m)), strict=True)
        )
    )
    if interaction.between(plants).diagonal().any():
        raise entry.fault("without entries in the diagonal blocks, which the agents hold")
    return Shared(agents, interaction, Shares(*places))


def _graph(entry: JsonValue, count: int) -> Graph:
    pinning, edges, sparse = entry.fields("pinning edges sparse")
    form = f"[receiver, sender, weight], with agents from 0 to {count - 1}"
    weights = _sparse(edges, (count, count), form)
    dense = not sparse.of_type(bool) and count <= MOST_DENSE_ROWS
    with entry.blamed():
        return Graph(weights.toarray() if dense else weights, pinning.array(count))


def _links(entry: JsonValue) -> Links:
    def setting(given: JsonValue) -> Setting:
        if not isinstance(given.value, list):
            return given.number()
        pairs = (pair.items(2) for pair in given.items())
        return {
            key.value if isinstance(key.value, str) else key.of_type(int): value.number()
            for key, value in pairs
        }

    delay, loss, period = entry.fields("delay loss period", optional="period")
    return Links(setting(delay), setting(loss), setting(period) if period else None)


def _goals(entry: JsonValue, agents: Sequence[_StoredAgent], network: Network) -> Goals:
    entries = entry.fields("settling_time delay_margin")
    time, delay = (X.number() if X else None for X in entries)
    for field, asked in zip(entries, [(time, None, None), (None, None, delay)], strict=True):
        with field.blamed():
            read_goals(problem_of(network), *asked)
    limits = [agent.input_limit for agent in agents]
    return Goals(time, tuple(limit.numbers() for limit in limits) if any(limits) else None, delay)


def _indices(entry: JsonValue, count: int) -> tuple[int, ...]:
    return tuple(index.whole(0, count - 1) for index in entry.items())


def _attempt(entry: JsonValue, count: int) -> Attempt:
    method, agents, succeeded, outcome = entry.fields("method agents succeeded outcome")
    return Attempt(
        method.of_type(str), _indices(agents, count), succeeded.of_type(bool), outcome.of_type(str)
    )


def _certificate(entry: JsonValue, count: int) -> Certificate:
    bound, *lists = entry.fields("amplification proofs peak_proofs")
    proofs, peak_proofs = ([_proof(proof, count) for proof in X.items()] for X in lists)
    return Certificate(proofs, peak_proofs, bound.number() if bound else None)


def _proof(entry: JsonValue, count: int) -> Proof:
    def matrix(given: JsonValue) -> Array:
        array = given.numbers()
        return array.reshape(0, 0) if array.shape == (0,) else array

    kind, agents, radius, margin, peak, P, extra = entry.fields(
        "kind agents radius margin peak P extra"
    )
    return Proof(
        kind.of_type(str),
        _indices(agents, count),
        tuple(map(matrix, P.items())),
        radius.number(),
        margin.number(),
        peak.number() if peak else None,
        tuple((name.of_type(str), matrix(X)) for name, X in (x.items(2) for x in extra.items())),
    )
