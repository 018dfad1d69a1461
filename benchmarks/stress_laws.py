"""The problems of `stress.py` under `Relay` and `Following`, and on plants that act on each other.

Each is judged from the plants as they were given, by stepping its running controllers.
"""

import contextlib
import warnings
from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components
from stress_refusals import UNDER_LOSS

import control_rcorp as rc

import _kit  # noqa: F401
import by_hand
import independent
import platoons
from judge import PEAKS
from stress_claims import any_agent, network_of, some_design, through_a_file, with_limits

LONGEST = 1500  # samples of a plain loop


def problem(draw, tuned):
    """Turn a function that yields the false claims, or None for one it skips, into a problem."""

    def run(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rc.RcorpWarning)  # each repeats a claim
            found = list(draw(np.random.default_rng([seed, tuned]), tuned))
        if false := list(filter(None, found)):
            return f"FALSE (seed {seed}) {' | '.join(false)}"
        return "too long to judge in full" if found else "held"

    return run


def relay_and_links(rng):
    law = rc.Relay(rng.choice([0, rng.uniform(0.1, 0.6)]), bool(rng.random() < 0.3))
    return law, rc.Links(int(rng.choice([0, 0, 1, 2])), rng.choice([0, 0, 0, 0.1, 0.4]))


def altered(rng, regulator):
    """Perhaps add observers or limits, and go through a file."""
    with contextlib.suppress(rc.InfeasibleError):
        regulator = rc.add_observers(regulator) if rng.random() < 0.25 else regulator
    regulator = with_limits(rng, regulator, 0.8) if rng.random() < 0.25 else regulator
    return through_a_file(rng, regulator) if rng.random() < 0.4 else regulator


def stepped(regulator, plant, samples, rng=None):
    """Return the errors and controls of a start-up around a whole plant, given as A, B, C and D.

    With random numbers, messages are lost as the links declare.
    """
    network, (A, B, C, D) = regulator.network, plant
    count, leader, delay = len(network), network.exosystem, network.links.delay
    controllers = [regulator.start(i) for i in range(count)]
    ends = np.cumsum([system.nstates for system in network.agents])[:-1]
    x, v, air, errors, inputs = np.zeros(len(A)), leader.v0, {}, [], []
    for k in range(samples):
        sensed = np.zeros((count, 1)) if regulator.measured else np.split(x, ends)
        u = np.concatenate([c.control(m) for c, m in zip(controllers, sensed, strict=True)])
        y, reference = C @ x + D @ u, leader.F @ v
        for controller, own in zip(controllers, y, strict=True) if regulator.measured else ():
            controller.control(own)  # the observer's control did not depend on it
        air[k] = {i: c.message(y[i]) for i, c in enumerate(controllers)}
        air[k]["leader"] = leader.derivatives(k) if network.law else reference
        for controller, own in zip(controllers, y, strict=True):
            for j in controller.senders * (k >= delay):
                if rng is None or rng.random() >= network.links.loss:
                    controller.receive(j, air[k - delay][j], k - delay)
            controller.update(own)
        x, v = A @ x + B @ u, leader.A0 @ v
        errors.append(y - reference)
        inputs.append(u)
    return np.transpose(errors)[:, None], np.transpose(inputs)


def plain_radius(regulator, plant, gain=1.0, delay=0):
    """Return the radius of state feedback on the whole plant, on links without delay."""
    network, (A, B, C, D) = regulator.network, plant
    G1, G2 = (scipy.linalg.block_diag(*X) for X in zip(*network.internal_models, strict=True))
    share = network.law.cohesion if network.law else 1
    G2 = G2 @ (np.eye(len(C)) - share * independent.mixing(network.graph)[0])
    parts = [
        np.split(K, [s.nstates], 1) for K, s in zip(regulator.gains, network.agents, strict=True)
    ]
    K = gain * np.hstack([scipy.linalg.block_diag(*X) for X in zip(*parts, strict=True)])
    A, B = np.block([[A, np.zeros((len(A), len(G1)))], [G2 @ C, G1]]), np.r_[B, G2 @ D]
    (n, m), loop = B.shape, A - B @ K
    if delay:
        loop = np.eye(n + delay * m, k=-m)
        loop[: n + m] = 0
        loop[:n, :n], loop[:n, -m:], loop[n : n + m, :n] = A, B, -K
    # Like poles in series are ill-conditioned together, so each diagonal block goes alone.
    count, labels = connected_components(loop != 0, connection="strong")
    blocks = (loop[np.ix_(labels == k, labels == k)] for k in range(count))
    return max(abs(np.linalg.eigvals(X)).max() for X in blocks)


def false_claims(rng, regulator, plant):
    info, goals = rc.regulation_info(regulator), regulator.goals
    if not (regulator.measured or regulator.network.links.delay):
        radius, bound = plain_radius(regulator, plant), regulator.radius_bound
        if not radius <= bound + 1e-3 * (1 - bound) < 1:
            yield f"radius {radius} over {bound}"
        cases = [(gain, 0) for gain in np.geomspace(*info.gain_margin, 8)]
        cases += [(1, k) for k in range(1, int(min(info.delay_margin, 5)) + 1)]
        yield from (f"margin {c}" for c in cases if plain_radius(regulator, plant, *c) >= 1 + 1e-9)
    if not (samples := 3 * info.settling_time + 50) < LONGEST:
        yield None
        return
    errors, inputs = stepped(regulator, plant, int(samples))
    grows = any(claim.quantity == "bounded_inputs" for claim in info.claims)
    if grows and "once one meets its limit" in str(info):
        lower, upper = (np.concatenate(X)[:, None] for X in regulator.limits)
        met = ((inputs == lower) | (inputs == upper)).any(axis=0)
        later = np.flatnonzero(met & (np.arange(len(met)) > info.settling_time))
        errors = errors[..., : later.min(initial=len(met))]
    if (true := by_hand.settling(errors)) != info.settling_time:
        yield f"settles in {true}, not {info.settling_time}"
    if grows:
        inputs = inputs[:, : int(info.settling_time) + 1]
    peaks = np.concatenate(info.peak_inputs)
    if (abs(inputs).max(axis=1) > peaks * (1 + PEAKS) + 1e-9 * peaks.max()).any():
        yield f"peaks {abs(inputs).max(axis=1)} over {peaks}"
    stands = any(claim.quantity in UNDER_LOSS and claim.value for claim in info.claims)
    if stands and regulator.network.links.loss and not regulator.limits:
        yield from tracking_despite_loss(rng, regulator, plant, samples)
    admitted = any(claim.quantity in ("given_up", "lost") for claim in regulator.claims)
    if goals and not admitted and true > (goals.settling_time or np.inf):
        yield f"settles in {true}, past its goal"


def tracking_despite_loss(rng, regulator, plant, samples):
    """Errors must die away. Loss may slow that by any factor, so a slow run is not judged."""
    errors = abs(stepped(regulator, plant, int(2 * samples), rng)[0]).max(axis=(0, 1))
    first, last = errors[: len(errors) // 2].max(), errors[-len(errors) // 6 :].max()
    if not last < 0.02 * first:
        yield None if last < first else f"errors grow under loss, from {first} to {last}"


def matrices(agents):
    return [scipy.linalg.block_diag(*(getattr(s, X) for s in agents)) for X in "ABCD"]


def relayed(rng, tuned):
    network, (law, links) = network_of(rng, any_agent, most=4), relay_and_links(rng)
    regulator = altered(rng, some_design(rng, network.replace(law=law, links=links), tuned))
    yield from false_claims(rng, regulator, matrices(network.agents))


def coupled(rng, tuned):
    """Fill the blocks off the diagonal of some of A, B, C and D, in mixed units."""
    apart, (law, links) = network_of(rng, any_agent, least=2), relay_and_links(rng)
    strength, plant = 10 ** rng.uniform(-2, -0.3), matrices(apart.agents)
    through = rng.random(4) < [0.8, 0.3, 0.3, 0.15]
    A, B, C, D = (
        X + on * strength * (X == 0) * rng.normal(size=X.shape) / 2
        for X, on in zip(plant, through, strict=True)
    )
    units = 10 ** rng.uniform(-2, 2, (len(A), 1))
    plant = units * A / units.T, units * B, C / units.T, D
    network = rc.Network.from_plant(
        *(rc.agent(*plant), apart.graph, apart.exosystem),
        states=[system.nstates for system in apart.agents],
        controls=[system.ninputs for system in apart.agents],
        law=law if rng.integers(2) else None,
        links=links,
    )
    yield from false_claims(rng, altered(rng, some_design(rng, network, tuned)), plant)


def following(rng, tuned):
    """Lags in series, perhaps behind integrators, each agent with its own."""
    dt, count, integrators = 0.1, int(rng.integers(2, 4)), int(rng.integers(3))

    def agent():
        poles = np.r_[np.zeros(integrators), -rng.uniform(0.5, 5, rng.integers(1, 3))]
        A, ends = np.diag(poles) + np.eye(len(poles), k=1), np.eye(len(poles))
        return rc.agent(A, rng.uniform(0.5, 5) * ends[-1], ends[0], dt=0).sample(dt)

    law = rc.Following(rng.uniform(0.2, 1.5), rng.choice([None, 0.1]))
    links, leader = rc.Links(dt * rng.integers(4)), rc.Exosystem.constant(dt=dt)
    agents = [agent() for _ in range(count)]
    network = rc.Network(agents, rc.Graph.chain(count), leader, law=law, links=links)
    regulator = altered(rng, some_design(rng, network, tuned))
    gain = (info := rc.regulation_info(regulator)).string_gain
    if (swept := platoons.swept_gain(regulator, np.geomspace(1e-3, 1, 60))) > gain * 1.001:
        yield f"string gain {swept} over {gain}"

    times = np.arange(300) * dt
    motion = 0.1 * np.array([[1 - np.cos(times), np.sin(times), np.cos(times), -np.sin(times)]])
    errors = platoons.stepped(regulator, motion)[0]
    simulated = rc.regulation_response(regulator, times, reference=motion).errors
    if not np.allclose(errors, simulated, atol=1e-7 * (1 + abs(errors).max())):
        yield f"its simulation is off by {abs(errors - simulated).max()}"

    # The loop is a cascade, so whatever is lost, all come to rest behind a leader that stands.
    if rng.random() < 0.3 and not regulator.limits:
        if not (samples := 6 * info.settling_time / dt + 100) < LONGEST:
            yield None
            return
        step = np.zeros((1, 4, int(samples)))
        step[0, 0] = 1
        transit = partial(lossy, rng, links.delay / dt)
        errors, *_ = platoons.stepped(regulator, step, transit=transit)
        if not abs(errors[..., -1]).max() < 0.02 * abs(errors).max():
            yield f"a gap stays off by {abs(errors[..., -1]).max()} under loss"


def lossy(rng, delay, *_):
    """Return the delays of a message's copies: none, one or two."""
    return rng.integers(0, round(delay) + 1, rng.choice([0, 1, 1, 2]))
