"""Properties that hold under every law and for coupled plants. Each yields what it finds wrong."""

from typing import NamedTuple

import control as ct
import numpy as np
import scipy.linalg

import control_rcorp as rc

import by_hand
import platoons

FAMILIES = ("paper", "relay", "cohesion", "observer", "following", "coupled")
DT, COUNT, ORDER, SAMPLES = 0.1, 3, 2, 150
WEB = np.array([[0, 0, 1], [1, 0, 0.5], [0.7, 1, 0]])


class Case(NamedTuple):
    """Continuous plants of two states each, joined into one, with all that a network needs."""

    family: str
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    adjacency: np.ndarray
    pinning: np.ndarray
    delay: int = 0  # samples
    second: float = 1  # in the unit of time
    step: float = 2  # also the unit of the range sensor's noise

    @classmethod
    def drawn(cls, family, rng):
        """Draw pairs of lags. Coupled ones leak into each other."""
        slow, fast = rng.uniform(0.3, 1, COUNT), rng.uniform(2, 4, COUNT)
        A = scipy.linalg.block_diag(*([[-a, 1], [0, -b]] for a, b in zip(slow, fast, strict=True)))
        A[::ORDER, ::ORDER] += (family == "coupled") * 0.1 * (1 - np.eye(COUNT))
        B = np.kron(np.diag(rng.uniform(1, 3, COUNT)), [[0], [1]])
        adjacency = np.eye(COUNT, k=-1) if family == "following" else WEB
        delay = 0 if family == "observer" else int(rng.integers(1, 3))
        return cls(family, A, B, np.kron(np.eye(COUNT), [1, 0]), adjacency, np.eye(COUNT)[0], delay)

    @property
    def dt(self):
        return DT * self.second

    @property
    def continuous(self):
        return ct.ss(self.A / self.second, self.B / self.second, self.C, 0)

    def blocks(self, whole):
        states = np.arange(COUNT * ORDER).reshape(COUNT, -1)
        return [
            ct.ss(whole.A[np.ix_(x, x)], whole.B[x, [i]][:, None], whole.C[[i], x], 0, whole.dt)
            for i, x in enumerate(states)
        ]

    def network(self, **changes):
        law = {
            "relay": rc.Relay(),
            "cohesion": rc.Relay(0.4),
            "observer": rc.DistributedObserver(0.8),
            "following": rc.Following(0.8 * self.second, 0.01 * self.step),
            "coupled": rc.Relay(),
        }.get(self.family)
        options = {"law": law, "links": rc.Links(self.delay * self.dt)} | changes
        graph, plant = rc.Graph(self.adjacency, self.pinning), self.continuous.sample(self.dt)
        leader = rc.Exosystem.constant(self.step, dt=self.dt)
        if self.family == "coupled":
            return rc.Network.from_plant(plant, graph, leader, states=ORDER, controls=1, **options)
        return rc.Network(self.blocks(plant), graph, leader, **options)

    def in_basis(self, T):
        return self._replace(
            A=T @ self.A @ np.linalg.inv(T), B=T @ self.B, C=self.C @ np.linalg.inv(T)
        )

    def in_order(self, order):
        P = np.eye(COUNT)[order]
        moved = self.in_basis(np.kron(P, np.eye(ORDER)))
        graph = {"adjacency": P @ self.adjacency @ P.T, "pinning": P @ self.pinning}
        return moved._replace(B=moved.B @ P.T, C=P @ moved.C, **graph)


def _errors(regulator, **options):
    """Return those of a step, during which the leader's radio is silent for a while."""
    dt, first = regulator.network.dt, int(regulator.network.graph.pinning.argmax())
    outage = ("leader", first, 4 * dt, 25 * dt)
    return rc.regulation_response(regulator, SAMPLES * dt, outages=[outage], **options).errors


def _figures(regulator):
    info, dt = rc.regulation_info(regulator), regulator.network.dt
    margins = [info.delay_margin / dt, *info.gain_margin, np.min(info.phase_margins)]
    return np.array([info.settling_time / dt, *margins, info.string_gain or 0])


def _differs(found, expected, share):
    return not np.abs(found - expected).max() <= share * np.abs(expected).max()


def units_basis_and_order(family, rng):
    """Check a design in other units and another order, and its gains in another basis."""
    case = Case.drawn(family, rng)
    first, order = rc.design(case.network()), rng.permutation(COUNT)
    second, metre, volts = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-3, 3), rng.uniform(1, 99, 3)
    other = case._replace(second=second, step=case.step * metre, B=case.B * volts, C=case.C * metre)
    other = other.in_basis(np.diag(10 ** rng.uniform(-2, 2, COUNT * ORDER))).in_order(order)
    redesigned = rc.design(other.network())
    if _differs(_errors(redesigned) / metre, _errors(first)[order], 0.02):
        yield "units or the order change the response"

    bases = [np.linalg.qr(rng.normal(size=(ORDER, ORDER)))[0] * [1, 3] for _ in range(COUNT)]
    gains = [
        np.hstack([K[:, :ORDER] @ np.linalg.inv(T), K[:, ORDER:]])
        for K, T in zip(first.gains, bases, strict=True)
    ]
    turned = rc.Regulator(case.in_basis(scipy.linalg.block_diag(*bases)).network(), gains)
    if _differs(_errors(turned), _errors(first), 1e-7):
        yield "the basis changes the response"
    figures = [_figures(X) for X in (turned, rc.Regulator(first.network, first.gains))]
    if not np.allclose(*figures, rtol=0.02):
        yield f"the basis changes the figures: {figures}"


def settings_of_others(family, rng):
    """Nobody hears the last agent of a chain, so its links and its limits reach no other."""
    case = Case.drawn(family, rng)._replace(adjacency=np.eye(COUNT, k=-1), delay=0)
    case = case._replace(A=np.tril(case.A, 1))
    gains, last = rc.design(case.network()).gains, COUNT - 1
    settings = {"loss": 0.5, "delay": 7 * DT, "period": 12 * DT}
    takes = {"paper": ("loss", "delay"), "observer": ("loss",)}.get(family, settings)
    links = rc.Links(**{name: {last: settings[name]} for name in takes})
    plain, other = (rc.Regulator(case.network(links=X), gains) for X in (None, links))
    plain, other = rc.add_limits(plain, 3), rc.add_limits(other, {0: 3, 1: 3, last: 0.1})
    if _differs(_errors(other, seed=0)[:last], _errors(plain)[:last], 1e-9):
        yield "the last agent's settings reach the others"


def _nonlinear(system, **labels):
    A, B, C = system.A, system.B, system.C
    sizes = {"states": len(A), "inputs": B.shape[1], "outputs": len(C), "dt": system.dt} | labels
    return ct.nlsys(lambda t, x, u, p: A @ x + B @ u, lambda t, x, u, p: C @ x, **sizes)


def forms_of_a_plant(family, rng):
    """Give a true plant as discrete or continuous, and as linear or an nlsys."""
    case = Case.drawn(family, rng)
    regulator, gains = rc.design(case.network()), rng.uniform(0.9, 1.1, (3, 1, 1))
    true = case._replace(A=gains[0] * case.A, B=gains[1] * case.B, C=gains[2] * case.C).continuous
    responses = {}
    for name, whole in {"discrete": true.sample(DT), "continuous": true}.items():
        linear = whole if family == "coupled" else case.blocks(whole)
        nonlinear = _nonlinear(whole) if family == "coupled" else list(map(_nonlinear, linear))
        for form, agents in {"StateSpace": linear, "nlsys": nonlinear}.items():
            responses[f"{name} {form}"] = rc.regulation_response(regulator, 1.5, agents=agents)
    expected = responses["discrete StateSpace"].errors
    yield from (
        f"a {form} differs" for form, X in responses.items() if _differs(X.errors, expected, 1e-6)
    )


def _stepped(regulator, case, graph, delay):
    """Return the errors and controls of running controllers, with only the links of one graph."""
    if case.family == "following":
        step = np.zeros((1, 2, 2 * SAMPLES))
        step[0, 0] = case.step
        errors, _, inputs = platoons.stepped(regulator, step, transit=lambda *_: [delay])
        return errors, inputs
    plant, controllers = case.continuous.sample(DT), [regulator.start(i) for i in range(COUNT)]
    x, sent, errors, inputs = np.zeros(COUNT * ORDER), [], [], []
    for k in range(2 * SAMPLES):
        states, y = np.split(x, COUNT), plant.C @ x
        u = np.concatenate([c.control(s) for c, s in zip(controllers, states, strict=True)])
        sent.append({i: c.message(y[i]) for i, c in enumerate(controllers)} | {"leader": case.step})
        for i, controller in enumerate(controllers):
            heard = ["leader"] * bool(graph.pinning[i]) + np.flatnonzero(
                graph.adjacency[i]
            ).tolist()
            for j in heard * (k >= delay):
                controller.receive(j, sent[k - delay][j], k - delay)
            controller.update(y[i])
        x = plant.A @ x + plant.B @ u
        errors.append(y - case.step)
        inputs.append(u)
    return np.transpose(errors)[:, None], np.transpose(inputs)


def claims_by_hand(family, rng):
    """Check the goals on each graph, which may have a new link, and at each delay.

    On a further graph a goal may be missed, if the summary says so.
    """
    case = Case.drawn(family, rng)
    backup = rc.Graph([[0, 0, 0], [0, 0, 3], [2, 0, 0]], [1, 0, rng.integers(2)])
    further = [] if family == "following" else [backup]
    limit, time = rng.uniform(6, 12), 15
    network = case.network()
    regulator = rc.design(network, settling_time=time, input_limit=limit, also_on=further)
    unlimited = rc.add_limits(regulator, np.inf)
    for number, graph in enumerate([network.graph, *further]):
        misses = [X for X in regulator.claims if X.quantity == "given_up" and number in X.graphs]
        admitted = {name for claim in misses for name in claim.value} if number else ()
        for delay in range(case.delay + 1):
            errors, inputs = _stepped(unlimited, case, graph, delay)
            if (peak := np.abs(inputs).max()) > limit and "limit" not in admitted:
                yield f"on graph {number} with delay {delay}, a control of {peak} passes {limit}"
            samples = by_hand.settling(errors)
            if samples * DT > time + 1e-9 and "settling" not in admitted:
                yield f"on graph {number} with delay {delay}, it settles in {samples} samples"


PROPERTIES = (units_basis_and_order, settings_of_others, forms_of_a_plant, claims_by_hand)
