"""A regulator as dictionaries, lists and arrays, in the current version of the format."""

from collections.abc import Iterator, Mapping

import scipy.sparse as sp

from control_rcorp.errors import ModelError
from control_rcorp.export.entries import plain_numbers
from control_rcorp.export.goal_records import goal_record
from control_rcorp.loop.closed_loop import loop_of
from control_rcorp.model.exosystem import Exosystem, leader_of
from control_rcorp.model.graph import Graph, is_sparse, topology_of
from control_rcorp.model.law import Law
from control_rcorp.model.links import Links
from control_rcorp.model.timebase import checked_timebase
from control_rcorp.network.network import given_of
from control_rcorp.network.problem import Agent, Problem
from control_rcorp.numerics import stacks
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.proofs.proof import Proof
from control_rcorp.regulator import Regulator, assessment_of
from control_rcorp.support import arguments
from control_rcorp.support.types import Sparse

FORMAT = "control_rcorp.regulator"
VERSION = 3

Record = dict[str, object]


def record_of(regulator: Regulator) -> Record:
    """Return all that a regulator is made of."""
    network = regulator.network
    problem = loop_of(regulator).problem
    goals = regulator.goals
    if network.law is not None and type(network.law) not in Law.saved.values():
        raise ModelError(
            f"A file cannot name the law {network.law!r}, which is not one of the library's. Keep "
            "regulator.gains, and give them to Regulator with the same network."
        )
    alike = stacks.groups(
        (agent.given_modes is None, stacks.fingerprint(*agent.model)) for agent in problem.agents
    )
    return {
        "format": FORMAT,
        "version": VERSION,
        "method": regulator.method,
        "notes": regulator.notes,
        "goals": goals
        and {"settling_time": goals.settling_time, "delay_margin": goals.delay_margin},
        "minimize": regulator.minimize and goal_record(regulator.minimize, regulator),
        "subject_to": [goal_record(goal, regulator) for goal in regulator.subject_to],
        "exosystem": _exosystem(arguments.instance(network.exosystem, Exosystem, "exosystem")),
        "graph": _graph(network.graph),
        "also_on": list(map(_graph, regulator.also_on)),
        "links": network.links and _links(network.links),
        "law": network.law and _law(network.law),
        "time_unit": network.time_unit,
        "internal_models": [_internal_model(problem.agents[twins[0]]) for twins in alike],
        "agents": list(_agents(regulator, stacks.spread(alike, range(len(alike))))),
        "coupling": _coupling(problem),
        "certificate": regulator.certificate and _certificate(regulator.certificate),
        "attempts": [
            {
                "method": str(method),
                "agents": list(map(int, agents)),
                "succeeded": bool(succeeded),
                "outcome": str(outcome),
            }
            for method, agents, succeeded, outcome in regulator.attempts
        ],
    }


def _exosystem(exosystem: Exosystem) -> Record:
    leader = leader_of(exosystem)
    return {
        "dt": leader.dt,
        "A0": leader.A0,
        "v0": leader.v0,
        "terms": [term._asdict() for term in leader.terms],
        "modes": [
            {"value": [value.real, value.imag], "power": int(power), "multiplicity": int(count)}
            for value, power, count in leader.modes
        ],
    }


def _internal_model(agent: Agent) -> Record:
    return agent.model._asdict() | {"default": agent.given_modes is None}


def _graph(graph: Graph) -> Record:
    edges = _entries(topology_of(graph).weights)
    return {"pinning": graph.pinning, "edges": edges, "sparse": is_sparse(graph)}


def _coupling(problem: Problem) -> Record | None:
    if problem.shares is None:
        return None
    states, controls = ([places.tolist() for places in X] for X in problem.shares)
    parts = problem.interaction or [sp.csr_array((1, 1))] * 4
    A, B, C, D = map(_entries, parts)
    return {"states": states, "controls": controls, "A": A, "B": B, "C": C, "D": D}


def _entries(X: Sparse) -> list[tuple[int, int, float]]:
    X = sp.coo_array(X)
    return list(zip(X.row.tolist(), X.col.tolist(), X.data.tolist(), strict=True))


def _law(law: Law) -> Record:
    (name,) = (name for name, kind in Law.saved.items() if kind is type(law))
    return {"name": name} | {setting: getattr(law, setting) for setting in law.settings}


def _links(links: Links) -> Record:
    settings = {"delay": links.delay, "loss": links.loss, "period": links.period}
    return {name: list(X.items()) if isinstance(X, dict) else X for name, X in settings.items()}


def _agents(regulator: Regulator, models: Mapping[int, int]) -> Iterator[Record]:
    """Yield each agent's record, given the index of its internal model."""
    loop = loop_of(regulator)
    given = given_of(regulator.network)
    references = loop.problem.lookup.one_each(given.F, "F")
    limits = assessment_of(regulator).limits
    input_limit = regulator.goals and regulator.goals.input_limit
    for i, agent in enumerate(loop.problem.agents):
        A, B, C, D, E, H = agent.plant
        as_given, dt, name, signals = given.agents[i]
        observer = loop.observers and loop.observers[i]
        rate = limits and limits.rate and limits.rate[i]
        yield {
            "name": name,
            "signals": signals._asdict() if any(signals) else None,
            "dt": checked_timebase(dt),
            "A": A,
            "B": B,
            "C": C,
            "D": D,
            "E": E if agent.disturbed else None,
            "H": H if as_given.E.shape[1] else None,
            "F": references[i],
            "internal_model": models[i],
            "gain": regulator.gains[i],
            "observer": observer and dict(zip(("L", "measured", "D"), observer, strict=True)),
            "limits": limits and {"lower": limits.lower[i], "upper": limits.upper[i], "rate": rate},
            "input_limit": input_limit and input_limit[i],
        }


def _certificate(certificate: Certificate) -> Record:
    return {
        "amplification": plain_numbers(certificate.amplification),
        "proofs": list(map(_proof, certificate.proofs)),
        "peak_proofs": list(map(_proof, certificate.peak_proofs)),
    }


def _proof(proof: Proof) -> Record:
    return {
        "kind": proof.kind,
        "agents": list(map(int, proof.agents)),
        "radius": plain_numbers(proof.radius),
        "margin": plain_numbers(proof.margin),
        "peak": plain_numbers(proof.peak),
        "P": proof.P,
        "extra": proof.extra,
    }
