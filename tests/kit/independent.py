"""Checks that share no code with the library: dense algebra and plain loops."""

import itertools
import math
from fractions import Fraction
from types import SimpleNamespace

import networkx as nx
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


def matrices(system):
    """Return A, B, C and D for the controls alone."""
    controls = [k for k, label in enumerate(system.input_labels) if not label.startswith("exo[")]
    return system.A, system.B[:, controls], system.C, system.D[:, controls]


def mixing(graph):
    """Return M and f."""
    weights = sp.csr_array(graph.adjacency).toarray()
    heard = weights.sum(axis=1) + graph.pinning
    return weights / heard[:, None], graph.pinning / heard


def local_matrices(regulator, i, agents=None):
    """Return the paper's A_f, B_f and C_f."""
    A, B, C, D = matrices((agents or regulator.network.agents)[i])
    (G1, G2), K = regulator.network.internal_models[i], regulator.gains[i]
    A_o = np.block([[A, np.zeros((len(A), len(G1)))], [G2 @ C, G1]])
    B_f = np.vstack([np.zeros((len(A), len(C))), -G2])
    C_o = np.hstack([C, np.zeros((len(C), len(G1)))])
    return A_o - np.vstack([B, G2 @ D]) @ K, B_f, C_o - D @ K


def loop_matrix(regulator, members, agents=None):
    """Return the closed-loop matrix of some agents, with each agent's states together."""
    parts = [local_matrices(regulator, i, agents) for i in members]
    A, B, C = (scipy.linalg.block_diag(*blocks) for blocks in zip(*parts, strict=True))
    M = mixing(regulator.network.graph)[0][np.ix_(members, members)]
    return A + B @ np.kron(M, np.eye(len(parts[0][2]))) @ C


def components(graph):
    G = nx.from_scipy_sparse_array(sp.csr_array(graph.adjacency), create_using=nx.DiGraph)
    return [sorted(members) for members in nx.strongly_connected_components(G)]


def radius(regulator, agents=None):
    return max(
        np.abs(np.linalg.eigvals(loop_matrix(regulator, members, agents))).max(initial=0)
        for members in components(regulator.network.graph)
    )


def transfers(regulator, i, points):
    """Return T_i at each point."""
    A, B, C = local_matrices(regulator, i)
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None] + 0j)


def amplification(regulator, frequencies=400):
    """Return the largest gain from the reference to one agent's output, on a grid."""
    M, f = mixing(regulator.network.graph)
    points = np.exp(1j * np.geomspace(1e-7, np.pi, frequencies))
    local = np.stack([transfers(regulator, i, points) for i in range(len(f))], axis=1)
    p, worst = local.shape[-1], 0.0
    for blocks in local:
        T = scipy.linalg.block_diag(*blocks)
        loop = np.eye(len(T)) - T @ np.kron(M, np.eye(p))
        gains = np.linalg.solve(loop, T @ np.kron(f[:, None], np.eye(p))).reshape(-1, p, p)
        worst = max(worst, np.linalg.norm(gains, 2, axis=(1, 2)).max())
    return worst


def step_by_step(regulator, steps, E, F, agents=None):
    """Run the paper's equations literally, and return e with shape (N, p, steps)."""
    network = regulator.network
    plants = [matrices(system) for system in agents or network.agents]
    weights, pins = sp.csr_array(network.graph.adjacency).toarray(), network.graph.pinning
    x = [np.zeros(len(A)) for A, *_ in plants]
    z = [np.zeros(len(G1)) for G1, _ in network.internal_models]
    v, errors = network.exosystem.v0, []
    for _ in range(steps):
        u = [-K @ np.r_[x[i], z[i]] for i, K in enumerate(regulator.gains)]
        e = np.array([C @ x[i] + D @ u[i] - F[i] @ v for i, (_, _, C, D) in enumerate(plants)])
        for i, ((A, B, _, _), (G1, G2)) in enumerate(
            zip(plants, network.internal_models, strict=True)
        ):
            virtual = (weights[i] @ (e[i] - e) + pins[i] * e[i]) / (weights[i].sum() + pins[i])
            x[i], z[i] = A @ x[i] + B @ u[i] + E[i] @ v, G1 @ z[i] + G2 @ virtual
        v = network.exosystem.A0 @ v
        errors.append(e)
    return np.stack(errors, axis=-1)


def steady_error(regulator, agents=None):
    """Return the error's steady gain from v, relative to the size of the outputs."""
    system = regulator.closed_loop(agents)
    S, U = scipy.linalg.schur(regulator.network.exosystem.A0, output="complex")
    X = np.zeros(system.B.shape, complex)
    for k, drive in enumerate((system.B @ U).T):
        X[:, k] = np.linalg.solve(S[k, k] * np.eye(len(X)) - system.A, drive - X @ S[:, k])
    X = (X @ U.conj().T).real
    count = sum(label.startswith("e_") for label in system.output_labels)
    C, D = system.C[:count], system.D[:count]
    return np.abs(C @ X + D).max() / (np.abs(C) @ np.abs(X) + np.abs(D)).max()


def destabilising_size(regulator, rng, start, tries=12):
    """Return the size of the smallest real perturbation found that destabilises the loop.

    It climbs the gradient of the dominant eigenvalue over errors of one norm, and bisects on it.
    """
    network, members = regulator.network, list(range(len(regulator.gains)))
    plants = [matrices(system) for system in network.agents]
    shapes = [(len(A) + len(C), len(A) + B.shape[1]) for A, B, C, _ in plants]
    ends = np.cumsum([K.shape[1] for K in regulator.gains])
    p = len(plants[0][2])
    W = np.eye(len(plants)) - mixing(network.graph)[0]
    A0 = loop_matrix(regulator, members)
    lefts, rights = [], []
    for i, K in enumerate(regulator.gains):
        own = np.eye(ends[-1])[ends[i] - K.shape[1] : ends[i]]
        n = len(plants[i][0])
        heard = [
            np.vstack([np.zeros((len(plants[j][0]), p)), W[j, i] * network.internal_models[j].G2])
            for j in members
        ]
        lefts.append(np.hstack([own[:n].T, np.vstack(heard)]))
        rights.append(np.vstack([own[:n], -K @ own]))

    def breaks(size):
        for _ in range(tries):
            slopes = [rng.standard_normal(shape) for shape in shapes]
            for _ in range(12):
                A = A0.copy()
                for slope, left, right in zip(slopes, lefts, rights, strict=True):
                    U, values, V = np.linalg.svd(slope, full_matrices=False)
                    A += size * left @ (U * (values > 1e-9 * values[0])) @ V @ right
                poles, w, v = scipy.linalg.eig(A, left=True)
                k = np.abs(poles).argmax()
                if abs(poles[k]) >= 1:
                    return True
                turn = np.conj(poles[k]) / (w[:, k].conj() @ v[:, k])
                slopes = [
                    (turn * np.outer(w[:, k].conj() @ left, right @ v[:, k])).real
                    for left, right in zip(lefts, rights, strict=True)
                ]
        return False

    safe, broken = start / 2, start
    while not breaks(broken):
        safe, broken = broken, broken * 2
    for _ in range(4):
        middle = np.sqrt(safe * broken)
        safe, broken = (safe, middle) if breaks(middle) else (middle, broken)
    return broken


def link_setting(network, name):
    """Return each receiver's declared "delay" or "loss"."""
    given = getattr(network.links, name, 0)
    by_agent = given if isinstance(given, dict) else dict.fromkeys(range(len(network)), given)
    return np.array([by_agent.get(i, by_agent.get(n, 0.0)) for i, n in enumerate(network.names)])


def waiting_controllers(regulator, p):
    """Yield each controller behind a line that holds its virtual error for the links' delay."""
    delays = link_setting(regulator.network, "delay") / regulator.network.dt
    for i, size in enumerate(p * np.ceil(delays - 1e-4).astype(int)):
        c = regulator.controller(i)
        if size:
            A = scipy.linalg.block_diag(c.A, np.eye(size, k=-p))
            A[: c.nstates, -p:] = c.B[:, -p:]
            B = scipy.linalg.block_diag(c.B[:, :-p], np.eye(size, p))
            c = SimpleNamespace(A=A, B=B, C=np.pad(c.C, ((0, 0), (0, size))), D=c.D)
        yield c


def broken_at_the_inputs(regulator, agents=None):
    """Return s⁺ = As + Bu + Ev, e = Cs + Du - Fv and the commands Ks + Nn, for the noise n.

    It joins `regulator.controller(i)` to the plants, so it takes observers and late messages too.
    """
    network, diagonal = regulator.network, scipy.linalg.block_diag
    plants = [matrices(system) for system in agents or network.agents]
    A, B, C, D = (diagonal(*X) for X in zip(*plants, strict=True))
    controllers = list(waiting_controllers(regulator, p := len(plants[0][2])))
    Ac, Cc = (diagonal(*(getattr(c, X) for c in controllers)) for X in "AC")
    Bm, Dm = (diagonal(*(getattr(c, X)[:, :-p] for c in controllers)) for X in "BD")
    heard = diagonal(*(c.B[:, -p:] for c in controllers))
    heard = heard @ np.kron(np.eye(len(network)) - mixing(network.graph)[0], np.eye(p))
    sensors = regulator.measured or [np.eye(len(plant[0])) for plant in plants]
    own = zip(sensors, plants, strict=True)
    pairs = [(X[2], X[3]) if S is None else (S, np.zeros((len(S), X[1].shape[1]))) for S, X in own]
    Cm, Du = (diagonal(*X) for X in zip(*pairs, strict=True))
    F, none = np.vstack(network.F), np.zeros((len(A), len(Ac)))
    return SimpleNamespace(
        A=np.block([[A, none], [Bm @ Cm + heard @ C, Ac]]),
        B=np.vstack([B, Bm @ Du + heard @ D]),
        E=np.vstack([*network.E, -heard @ F]),
        C=np.hstack([C, np.zeros((len(C), len(Ac)))]),
        D=D,
        F=F,
        K=np.hstack([Dm @ Cm, Cc]),
        N=Dm,
        heard=np.vstack([np.zeros((len(A), heard.shape[1])), heard]),
        noise=np.vstack([np.zeros((len(A), Bm.shape[1])), Bm]),
    )


def radius_by_blocks(A):
    """Take the diagonal blocks apart, since a chain of like poles makes eigenvalues sensitive."""
    count, block = connected_components(A != 0, connection="strong")
    return max(abs(np.linalg.eigvals(A[block == k][:, block == k])).max() for k in range(count))


def radius_with(regulator, gain=1.0, delay=0, agents=None):
    """Return the spectral radius with a factor and a delay in samples at every input."""
    loop = broken_at_the_inputs(regulator, agents)
    (n, m), B = loop.B.shape, gain * loop.B
    if not delay:
        return radius_by_blocks(loop.A + B @ loop.K)
    A = scipy.linalg.block_diag(loop.A, np.eye(m * delay, k=-m))
    A[n : n + m, :n], A[:n, -m:] = loop.K, B
    return np.abs(np.linalg.eigvals(A)).max()


def reference_gain(regulator, agents=None, frequencies=100):
    """Return `amplification` from the whole loop, so with observers and late messages too."""
    loop, count = broken_at_the_inputs(regulator, agents), len(regulator.gains)
    A, C, p = loop.A + loop.B @ loop.K, loop.C + loop.D @ loop.K, len(loop.C) // count
    B = loop.heard @ np.tile(np.eye(p), (count, 1))
    points = np.exp(1j * np.geomspace(1e-6, np.pi, frequencies))[:, None, None]
    gains = C @ np.linalg.solve(points * np.eye(len(A)) - A, B[None] + 0j)
    return np.linalg.norm(gains.reshape(-1, p, p), 2, axis=(1, 2)).max()


def delay_margin(regulator):
    """Return about the least delay that makes the loop swing. It need not be whole samples."""
    loop, angles = broken_at_the_inputs(regulator), np.geomspace(1e-4, np.pi, 4000)
    pencils = np.exp(1j * angles)[:, None, None] * np.eye(len(loop.A)) - loop.A
    loci = np.linalg.eigvals(loop.K @ np.linalg.solve(pencils, loop.B[None] + 0j))
    crossings = np.flatnonzero(np.diff((abs(loci) > 1).sum(axis=1)))
    at = loci[crossings, abs(abs(loci[crossings]) - 1).argmin(axis=1)]
    delays = np.angle(at) % (2 * np.pi) / angles[crossings]
    return delays.min(initial=1 if abs(loci[-1]).max() > 1 else np.inf)


def load_errors(regulator, load=1.0, at=None, longest=100_000):
    """Return the peak and the sum of |e| for each load, from a plain loop.

    `load` is one number, and `at` one column for all agents.
    """
    loop, agents = broken_at_the_inputs(regulator), regulator.network.agents
    A, C = loop.A + loop.B @ loop.K, loop.C + loop.D @ loop.K
    B, D, owners = loop.B, loop.D, np.repeat(range(len(agents)), list(map(len, regulator.gains)))
    if at is not None:
        B = np.zeros((len(A), len(agents)))
        B[: len(agents) * len(at)] = np.kron(np.eye(len(agents)), np.c_[at])
        D, owners = np.zeros((len(C), len(agents))), np.arange(len(agents))
    own = np.arange(len(C))[:, None] // (len(C) // len(agents)) == owners
    x, peaks, sums = 0 * B, 0, 0
    for _ in range(int(min(longest, 50 + 25 / (1 - radius_by_blocks(A))))):
        errors = abs(C @ x + D) * own
        x, peaks, sums = A @ x + B, np.maximum(peaks, errors), sums + errors
    return abs(load) * peaks.max(axis=0), abs(load) * sums.max(axis=0)


def control_noise(regulator, sensor_noise=1.0, on_values=False):
    """Return the rms of each control, with noise on every sensor or else on the values alone."""
    loop = broken_at_the_inputs(regulator)
    sensors = regulator.measured or [np.eye(s.nstates) for s in regulator.network.agents]
    p = loop.heard.shape[1] // len(sensors)
    shared = [np.eye(p) if S is None else np.zeros((p, len(S))) for S in sensors]
    B, D = loop.B @ loop.N + loop.noise + loop.heard @ scipy.linalg.block_diag(*shared), loop.N
    if on_values:
        B, D = loop.heard, 0 * D
    P = covariance(loop.A + loop.B @ loop.K, B)
    return sensor_noise * np.sqrt(abs(np.diag(loop.K @ P @ loop.K.T + D @ D.T)))


def covariance(A, B):
    """Return the sum of AᵏB(AᵏB)ᵀ, doubling the number of terms until the rest is nothing."""
    while abs(A).max() > 1e-12:
        B, A = np.linalg.qr(np.hstack([B, A @ B]).T, mode="r").T, A @ A
    return B @ B.T


def stands(regulator, delay=1):
    """Tell whether the loop stands input gains from 0.7 to 1.4, and each delay up to this."""
    return all(radius_with(regulator, gain) < 1 for gain in np.linspace(0.7, 1.4, 8)) and all(
        radius_with(regulator, delay=k + 1) < 1 for k in range(delay)
    )


def mean_square_radius(regulator, loss):
    """Return the radius of P → E[A P Aᵀ], summed over every pattern of arrivals.

    The loss is one number, or one for each receiver.
    """
    network, total = regulator.network, 0
    count, p = len(network), len(network.F[0])
    local = [network.local_system(i) for i in range(count)]
    ends = np.cumsum([0] + [system.nstates for system in local])
    C, own = np.zeros((count + 1, p, ends[-1])), np.zeros((ends[-1], ends[-1]))
    entries = np.zeros((count, ends[-1], p))
    for i, (system, K) in enumerate(zip(local, regulator.gains, strict=True)):
        states, G2 = slice(*ends[i : i + 2]), network.internal_models[i].G2
        C[i, :, states], entries[i, ends[i + 1] - len(G2) : ends[i + 1]] = (
            system.C - system.D @ K,
            G2,
        )
        own[states, states] = system.A - system.B @ K
    own -= np.einsum("inp,ipm->nm", entries, C[:count])
    weights = np.c_[sp.csr_array(network.graph.adjacency).toarray(), network.graph.pinning]
    links = np.nonzero(weights)
    loss = np.broadcast_to(loss, count)[links[0]]
    for pattern in itertools.product((0, 1), repeat=len(links[0])):
        arrived, A = np.zeros_like(weights), own.copy()
        arrived[links] = weights[links] * pattern
        for i in np.flatnonzero(arrived.any(axis=1)):
            A += entries[i] @ (C[i] - np.tensordot(arrived[i] / arrived[i].sum(), C, 1))
        total = total + np.prod(np.where(pattern, 1 - loss, loss)) * np.kron(A, A)
    return abs(np.linalg.eigvals(total)).max()


def signals(regulator, samples, agents=None):
    """Step the loop from rest, and return the errors (N, p, samples) and the controls."""
    loop, leader = broken_at_the_inputs(regulator, agents), regulator.network.exosystem
    A, v = loop.A + loop.B @ loop.K, leader.v0
    states, vs = np.zeros((samples, len(A))), np.zeros((samples, len(v)))
    for k in range(samples - 1):
        vs[k], v = v, leader.A0 @ v
        states[k + 1] = A @ states[k] + loop.E @ vs[k]
    vs[-1], u = v, loop.K @ states.T
    errors = loop.C @ states.T + loop.D @ u - loop.F @ vs.T
    return errors.reshape(len(regulator.gains), -1, samples), u


def step_info(regulator, samples, agents=None):
    """Return the settling time, a step's overshoot, and each agent's peak controls."""
    errors, u = signals(regulator, samples, agents)
    sizes = np.abs(errors).max(axis=0)
    outside = np.flatnonzero((sizes > 0.02 * sizes.max(axis=1, keepdims=True)).any(axis=0))
    settled = (outside[-1] + 1) * regulator.network.dt if outside[-1] + 1 < samples else np.inf
    first = errors[..., :1]
    beyond = (-np.sign(first) * errors).max(axis=(0, 2)) / (np.abs(first).max(axis=(0, 2)) + 1e-300)
    ends = np.cumsum([len(K) for K in regulator.gains])[:-1]
    return settled, max(beyond.max(), 0), np.split(np.abs(u).max(axis=1), ends)


def noise_gains(regulator):
    """Return the rms of every control under unit white noise on every measurement."""
    loop = broken_at_the_inputs(regulator)
    B = loop.B @ loop.N + loop.noise
    P = scipy.linalg.solve_discrete_lyapunov(loop.A + loop.B @ loop.K, B @ B.T)
    return np.sqrt(np.diag(loop.K @ P @ loop.K.T + loop.N @ loop.N.T))


def exact_response(system, z):
    """Evaluate a transfer matrix from its own coefficients, in fractions."""
    x, y = Fraction(z.real), Fraction(z.imag)

    def value(coefficients):
        a = b = 0
        for c in coefficients:
            a, b = a * x - b * y + Fraction(float(c)), a * y + b * x
        return complex(a, b)

    rows = zip(system.num, system.den, strict=True)
    return np.array([[value(n) / value(d) for n, d in zip(*row, strict=True)] for row in rows])


def response_error(given, model, lowest=0.0):
    """Return the largest relative error of a model's entry, from `lowest` to near Nyquist."""
    A, B, C, D = matrices(model)
    errors = []
    for z in np.exp(1j * np.r_[lowest, np.geomspace(max(lowest, 1e-6), 3, 12)]):
        wanted, found = exact_response(given, z), C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D
        errors.append(
            np.abs(found - wanted) / np.where(wanted == 0, np.abs(wanted).max(), np.abs(wanted))
        )
    return np.max(errors)


def radius_on_coefficients(regulator, given):
    """Return the radius of observers around the user's own transfer matrices, entry by entry."""
    plants = []
    for system in given:
        cells = list(np.ndindex(system.noutputs, system.ninputs))
        blocks = [_modal(system.num[i][j], system.den[i][j]) for i, j in cells]
        A, B, C, D = (scipy.linalg.block_diag(*X) for X in zip(*blocks, strict=True))
        rows, columns = (np.eye(max(k) + 1)[list(k)] for k in zip(*cells, strict=True))
        labels = ["u"] * system.ninputs
        plants.append(
            SimpleNamespace(
                A=A, B=B @ columns, C=rows.T @ C, D=rows.T @ D @ columns, input_labels=labels
            )
        )
    loop = broken_at_the_inputs(regulator, plants)
    radius = np.abs(np.linalg.eigvals(loop.A + loop.B @ loop.K)).max()
    return radius if radius < 1 else radius_in_long_integers(loop.A, loop.B, loop.K)


def radius_in_long_integers(A, B, K, bits=250, squarings=20):
    """Bound the radius of A + BK by the size of a high power. Huge gains defeat floats here."""
    if any(np.iscomplexobj(X) for X in (A, B, K)):
        A, B, K = (np.block([[X.real, -X.imag], [X.imag, X.real]]) for X in (A, B, K))
    A, B, K = (np.frompyfunc(int, 1, 1)(np.ldexp(X, bits)) for X in (A, B, K))
    power, exponent = A + (B @ K >> bits), -bits
    for _ in range(squarings):
        power = power @ power
        spare = max(abs(power).max().bit_length() - bits, 0)
        power, exponent = power >> spare, 2 * exponent + spare
    return 2.0 ** ((exponent + int(len(A) * abs(power).max()).bit_length()) / 2**squarings)


def _modal(num, den):
    """Realise a strictly proper entry as a chain of first-order sections, with complex states."""
    lags = np.trim_zeros(den, "b")
    rising = list(enumerate(map(Fraction, lags[::-1])))
    shifted = np.array([sum(math.comb(k, j) * c for k, c in rising) for j, _ in rising[::-1]])
    poles = np.r_[np.zeros(len(den) - len(lags)), 1 + np.roots(shifted.astype(float))]
    rest, weights = np.array(num) / den[0], []
    for pole in poles[::-1]:
        rest, last = np.polydiv(rest, [1, -pole]) if len(rest) > 1 else ([0], rest)
        weights.insert(0, last[-1])
    n = len(poles)
    return np.diag(poles) + np.eye(n, k=-1), np.eye(n, 1), np.array([weights]), np.zeros((1, 1))


def growth_under_switching(loops, x, samples):
    """Switch as harmfully as a greedy choice can, and return the late mean logarithmic growth."""
    growth = []
    for _ in range(samples):
        x = max((A @ x for A in loops), key=np.linalg.norm)
        growth.append(np.log(np.linalg.norm(x)))
        x /= np.linalg.norm(x)
    return np.mean(growth[samples // 2 :])
