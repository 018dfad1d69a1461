"""From the cheap method to the stronger ones, each only where the last one failed."""

from dataclasses import replace

import numpy as np

from control_rcorp.errors import InfeasibleError, SizeError, SolverError
from control_rcorp.model.topology import Component
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.fallback import FAILURES
from control_rcorp.numerics.scaling import in_natural_units
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.bounded_real import ScaledSmallGainProof, SmallGainProof
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.proofs.proof import Proof
from control_rcorp.support.display import agent_list
from control_rcorp.support.types import Advance, Array
from control_rcorp.support.workers import progress_bar
from control_rcorp.synthesis import search
from control_rcorp.synthesis.paper import global_design
from control_rcorp.synthesis.paper.cycles import FALLBACK_BYTES, Cycles
from control_rcorp.synthesis.small_gain.design import SmallGainDesign
from control_rcorp.synthesis.small_gain.plant import agent_stacks
from control_rcorp.synthesis.specification import Result
from control_rcorp.synthesis.tuning.stabilisation import SMALL

UNEVEN = 100  # outputs whose sizes differ this much are evened out if the small-gain design fails
STRONGER = {  # each method's name in a message, and what to say where it is too large
    "global": ("The global LMI", "too large to try unasked; design_global allows more"),
    "search": ("The search", f"not tried, because it takes {SMALL} states at most"),
}


def solve_any_units(design: SmallGainDesign, allowed: float) -> Result:
    """Solve in the user's units, and in even ones if theirs are too far apart for that."""
    notes = _try_small_gain(design, allowed)
    if not design.missing(range(len(design.problem))):
        return design.result(notes)
    # A peak gain in very uneven units asks for almost perfect decoupling of the outputs.
    units = _output_sizes(design.problem)
    if not units.max() >= UNEVEN * units.min():
        return _completed(design, notes)
    note = f"The outputs' units are far apart, so they were divided by {units} for the design."
    design.log.add("output units", range(len(design.problem)), True, note)
    design = replace(design, problem=design.problem.with_output_units(units))
    even = _completed(design, _try_small_gain(design, allowed))
    proofs = [
        ScaledSmallGainProof.in_units(p, units) if isinstance(p, SmallGainProof) else p
        for p in even.certificate.proofs
    ]
    return even._replace(certificate=Certificate(proofs), notes=[note, *even.notes])


def _output_sizes(problem: Problem) -> Array:
    """Return how far the inputs move each output, as a geometric mean over the agents."""
    logs = []
    for stack in agent_stacks(problem, dict.fromkeys(range(len(problem)), ())):
        _, _, C, D = in_natural_units(*stack.plants)
        logs.append(np.log(np.abs(np.concatenate([C, D], axis=-1)).max(axis=-1)))
    return np.exp(np.concatenate(logs).mean(axis=0))


def _try_small_gain(design: SmallGainDesign, allowed: float) -> list[str]:
    """Try with the bound on amplification and then without, and say where it was given up."""
    problem = design.problem
    spec = design.spec
    everyone = range(len(design.problem))
    peak = problem.largest_peak(allowed)
    loop_peaks = problem.loop_peaks()
    notes = []
    design.solve(everyone, peak, loop_peaks)
    if relaxed := [i for i in design.missing(everyone) if peak < loop_peaks[i]]:
        design.solve(relaxed, loop_peaks, loop_peaks)
        agents = agent_list(relaxed)
        notes.append(f"max_amplification={allowed:g} was given up for {agents}, to get {spec}.")
    return notes


def _completed(design: SmallGainDesign, notes: list[str]) -> Result:
    """Give the stronger methods each component that the small-gain design has left."""
    problem = design.problem
    spec = design.spec
    everyone = range(len(design.problem))
    if not design.missing(everyone):
        return design.result(notes)
    if problem.others:
        raise InfeasibleError(
            f"No gain was found for {spec} that also serves every graph of also_on: "
            f"{design.shortfall(everyone)}. Only the small-gain design covers several "
            "graphs. Relax the goal, or let more agents hear the leader in each."
        )

    gains: dict[int, Array] = {}
    proofs: list[Proof] = []
    methods = set()
    with progress_bar("Stronger methods", None, design.workers.progress) as advance:
        for component in problem.topology.components:
            members = component.agents
            if design.missing(members):
                method, found, more = _escalate(design, component, advance)
                unused = ", which takes no Q or R" if design.weights else ""
                notes.append(f"For {agent_list(members)}, the method is {method}{unused}.")
            else:
                method = "small_gain"
                found = [design.gains[i].K for i in members]
                more = [design.proof(i, design.gains[i].rate) for i in members]
            gains.update(zip(members, found, strict=True))
            proofs += more
            methods.add(method)
    method = "+".join(name for name in ("small_gain", "global", "search") if name in methods)
    return Result([gains[i] for i in everyone], method, Certificate(proofs), notes[:6])


def _escalate(
    design: SmallGainDesign, component: Component, advance: Advance
) -> tuple[str, list[Array], list[Proof]]:
    """Try the global LMI and then the search on one component, or say why each failed."""
    problem = design.problem
    spec = design.spec
    agents = component.agents
    history = [f"The small-gain design: {design.shortfall(agents)}"]
    broken = False

    def run(method: str) -> tuple[list[Array], list[Proof]]:
        if method == "global":
            solver = Solver(advance=advance, most_bytes=FALLBACK_BYTES)
            point = global_design.solve_cycles(Cycles(problem, [component], solver), spec)
            return point.gains, point.proofs
        search.require_small(problem, [component])
        rng = np.random.default_rng(0)
        gains, proof = search.search_component(problem, component, rng, advance, spec.limit)
        return gains, [proof]

    for method, (title, too_large) in STRONGER.items():
        try:
            gains, proofs = run(method)
        except (SizeError, *FAILURES) as error:
            outcome = too_large if isinstance(error, SizeError) else str(error).rstrip(".")
            design.log.add(method, agents, False, outcome)
            history.append(f"{title}: {outcome}")
            broken |= isinstance(error, SolverError)
        else:
            design.log.add(method, agents, True, f"it found gains for {spec}")
            return method, gains, proofs
    raise (SolverError if broken else InfeasibleError)(
        f"No method found a gain for {spec} on the component of {agent_list(agents)}.\n"
        + "".join(f"- {line}.\n" for line in history)
        + ("Relax max_radius. " if spec.limit < 1 else "")
        + "What limits the rate is usually a zero of an agent near the exosystem's "
        "modes (see its .zeros()), a slow mode that the controls barely move, or too few pins."
    )
