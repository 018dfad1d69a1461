"""The problems of `stress.py` in which every printed claim is judged."""

import contextlib
import functools
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from stress_refusals import designed

import control_rcorp as rc

import _kit  # noqa: F401
import judge
import problems

X = rc.Exosystem


def judged(draw):
    """Turn a function from random numbers to a regulator, and any corners, into a problem."""

    @functools.wraps(draw)
    def run(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rc.RcorpWarning)  # each repeats a claim
            regulator, corners = draw(np.random.default_rng(seed))
            false, skipped = judge.verdicts(regulator, corners)
        if false:
            return f"FALSE (seed {seed}) {' | '.join(false)}"
        if not np.isfinite(rc.regulation_info(regulator).settling_time):
            if draw.__name__ == "redundant_actuators":
                return f"FALSE (seed {seed}) a lasting error, though one actuator has room"
            return "held, and says that it does not settle" + ", in part judged" * bool(skipped)
        return "too long to judge in full" if skipped else "held"

    return run


def calm_agent(rng, inputs=1):
    """Return a stable plant of one or two states, without a zero."""
    if rng.integers(2):
        return rc.agent(rng.uniform(0.2, 0.95), [rng.uniform(0.1, 1, inputs)], 1)
    a, b = rng.uniform(0.2, 0.9, 2)
    return rc.agent([[a, 0], [1 - b, b]], [rng.uniform(0.1, 1, inputs), [0] * inputs], [0, 1])


def any_agent(rng):
    if rng.integers(3):
        return calm_agent(rng)
    return problems.random_agent(rng, int(rng.integers(1, 3)), feedthrough=rng.random() < 0.3)


def network_of(rng, agent, leader=None, most=3, least=1):
    count = int(rng.integers(least, most + 1))
    graph = problems.random_graph(rng, count, int(rng.integers(1, count + 1)), rng.random() < 0.6)
    leader = leader or problems.leader(rng.choice(["constant", *problems.LEADERS]), True)
    return rc.Network([agent(rng) for _ in range(count)], graph, leader)


def goals_for(rng, network):
    """Return one or two goals, near what a design without them reaches."""
    info = rc.regulation_info(rc.design(network, Q=1, R=10))
    asked = {
        "settling_time": np.clip(np.nan_to_num(info.settling_time), 10, 500) * rng.uniform(1, 4),
        "input_limit": np.nan_to_num(np.concatenate(info.peak_inputs).max(), nan=1)
        * rng.uniform(1, 3),
        "delay_margin": int(rng.integers(1, 4)),
    }
    return {name: asked[name] for name in rng.choice(list(asked), rng.integers(1, 3), False)}


def some_design(rng, network, tuned=0.5, **options):
    if rng.random() < tuned:
        return designed(network, **goals_for(rng, network), **options)
    return designed(network, **rng.choice([{}, {"Q": 1, "R": 10}, {"fastest": True}]), **options)


def with_limits(rng, regulator, least=0.6):
    """Add uneven limits near the peaks of the start-up."""
    peaks = rc.regulation_info(regulator).peak_inputs
    peaks = [np.where(np.isfinite(u) & (u > 0), u, 1) for u in peaks]
    upper, lower = ({i: u * rng.uniform(least, 1.5) for i, u in enumerate(peaks)} for _ in "ul")
    return rc.add_limits(regulator, upper, {i: -u for i, u in lower.items()})


@judged
def beats(rng):
    """Two close sines start in opposite phase, so that the controls peak long after settling."""
    angle, gap = 10 ** rng.uniform(-1.3, 0), 10 ** rng.uniform(-3.3, -1.7)
    phase = np.pi + rng.normal(0, 0.3)
    leader = X.sine(angle, 1, dt=True) + X.sine(angle + gap, rng.uniform(0.7, 1.3), phase, dt=True)
    leader = leader + X.constant(rng.normal()) if rng.random() < 0.3 else leader
    regulator = some_design(rng, network_of(rng, calm_agent, leader, 2), 0.4)
    return with_limits(rng, regulator, 0.8) if rng.random() < 0.2 else regulator, None


@judged
def slow_modes(rng):
    """Add a slow swing or creep, barely driven, to a quick plant's output."""

    def agent(rng):
        quick, angle = calm_agent(rng), 10 ** rng.uniform(-3, -1.5) * rng.integers(2)
        decay = 10 ** rng.uniform(-3.7, -2.5)
        A = (1 - decay) * X.sine(angle, dt=True).A0 if angle else np.array([[1 - decay]])
        drive = max(angle, decay) * rng.choice([-1, 1]) * 10 ** rng.uniform(-2.5, -0.3)
        B = np.r_[quick.B[:, 0], drive * np.eye(len(A))[-1]]
        C = np.r_[quick.C[0], np.eye(len(A))[0]]
        return rc.agent(scipy.linalg.block_diag(quick.A, A), B, C)

    network = network_of(rng, agent, X.constant(), 2)
    if rng.integers(2):
        return designed(network, settling_time=10 ** rng.uniform(1.5, 2.5)), None
    # A gain that ignores the slow mode leaves it hidden.
    gains = [np.r_[np.zeros(s.nstates), 10 ** rng.uniform(-2.7, -1.7)] for s in network.agents]
    return rc.Regulator(network, gains), None


def failures(rng, graph):
    """Return one or two graphs with links or pins cut, on which the leader still reaches all."""
    weights, found = sp.csr_array(graph.adjacency).toarray(), []
    for _ in range(rng.integers(1, 3)):
        tree = np.tril(weights > 0).cumsum(axis=1) == 1  # each agent keeps its first earlier sender
        pins = graph.pinning * ((rng.random(len(weights)) < 0.3) | (np.arange(len(weights)) == 0))
        found.append(rc.Graph(weights * (tree | (rng.random(weights.shape) < 0.6)), pins))
    return found


@judged
def other_graphs(rng):
    """Goals with `also_on`, and sometimes observers."""
    network = network_of(rng, any_agent, most=4, least=2)
    regulator = some_design(rng, network, 1, also_on=failures(rng, network.graph))
    return rc.add_observers(regulator) if rng.random() < 0.4 else regulator, None


@judged
def uneven_loss(rng):
    """Each agent loses its own share, with gains that were made for that, or for no loss."""
    network = network_of(rng, any_agent)
    losses = rng.uniform(0.05, 0.8, len(network)) * (rng.random(len(network)) < 0.8)
    delay = int(rng.integers(2)) * (len(network) < 3)
    lossy = network.replace(links=rc.Links(delay, dict(enumerate(losses))))
    others = failures(rng, network.graph)[:1] if rng.random() < 0.3 else []
    if rng.random() < 0.6:
        return some_design(rng, lossy, 0.4, also_on=others), None
    gains = rc.design(network.replace(links=rc.Links(delay)), fastest=True).gains
    return rc.Regulator(lossy, [K * rng.uniform(0.8, 1.3) for K in gains], also_on=others), None


@judged
def redundant_actuators(rng):
    """One actuator can hold the reference alone. The others are weak, or push only one way."""

    def agent(rng):
        plant = calm_agent(rng, int(rng.integers(2, 4)))
        return rc.agent(plant.A, plant.B * rng.choice([-1, 1], plant.ninputs), plant.C)

    network, upper, lower = network_of(rng, agent, X.constant(), 2), {}, {}
    for i, system in enumerate(network.agents):
        alone, strong = 1 / system.dcgain().ravel(), rng.integers(system.ninputs)
        upper[i], lower[i] = abs(alone) * rng.uniform(0.02, 0.5, (2, len(alone))) * [[1], [-1]]
        (upper if rng.integers(2) else lower)[i] *= rng.integers(2, size=len(alone))
        upper[i][strong], lower[i][strong] = abs(alone[strong]) * rng.uniform(1.1, 3) * np.r_[1, -1]
    regulator = some_design(rng, network)
    regulator = rc.add_observers(regulator) if rng.random() < 0.3 else regulator
    return rc.add_limits(regulator, upper, lower), None


def edit(rng, data):
    """Change a saved design as its owner might."""
    agent = data["agents"][rng.integers(len(data["agents"]))]
    key, factor = rng.choice(["B", "gain", "goals", "links"]), 10 ** rng.uniform(-0.7, 0.5)
    if key == "goals":
        data["goals"] = {"settling_time": 50 * factor, "delay_margin": None}
    elif key == "links":
        data["links"] = {"delay": 0, "loss": rng.uniform(0.05, 0.6)}
    else:
        agent[key] = np.multiply(agent[key], factor).tolist()
    if rng.random() < 0.8:
        data["certificate"] = None


def through_a_file(rng, regulator, edited=False):
    with tempfile.TemporaryDirectory() as folder:
        rc.save(regulator, path := Path(folder, "design.json"))
        if edited:
            edit(rng, data := json.loads(path.read_text()))
            path.write_text(json.dumps(data))
        return rc.load(path)


OPERATIONS = (
    with_limits,
    lambda _, regulator: rc.add_observers(regulator),
    through_a_file,
    functools.partial(through_a_file, edited=True),
)


@judged
def chains(rng):
    """Two to five operations in any order. Each reads a regulator whose claims were printed."""
    network, corners = network_of(rng, any_agent), None
    if rng.random() < 0.2:
        corners = [[problems.with_input_gain(s, g) for g in (0.7, 1.5)] for s in network.agents]
        goals = goals_for(rng, network) if rng.integers(2) else {}
        regulator = designed(network, rc.design_robust, models=corners, **goals)
    else:
        others = failures(rng, network.graph)[:1] if rng.random() < 0.3 else []
        regulator = some_design(rng, network, 0.7, also_on=others)
    for operation in rng.choice(OPERATIONS, rng.integers(2, 6)):
        str(regulator)
        with contextlib.suppress(rc.RcorpError):  # a refusal leaves the regulator as it was
            regulator = operation(rng, regulator)
    return regulator, corners
