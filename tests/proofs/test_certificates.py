"""Every checker accepts a proof that is only just true, and refuses one that is only just false.

Each edge is found here from the documented inequality, in dense algebra.
"""

import functools
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg

import control_rcorp as rc

import independent
import problems
from cases import CONSTANT, EXAMPLE_6, alone, mixed, platoon

HAIR = 1e-7


def uneven():
    units = np.array([[1e-5], [1e5]])
    plants = [independent.matrices(system) for system in problems.random_network(4, 4).agents]
    plants = [rc.agent(A, B[:, :2], units * C[:2], units * D[:2, :2]) for A, B, C, D in plants]
    return rc.design(rc.Network(plants[:3], mixed()[0].graph, CONSTANT))


def robust_together():
    corners = [rc.agent(0, 0, 0, gain) for gain in (0.95, 1.05)]
    slow = [rc.agent([[0, 1], [0, 0]], [0, gain], [1, 0]) for gain in (0.95, 1.05)]
    network = rc.Network([corners[0], slow[0]], rc.Graph.ring(2), CONSTANT)
    return rc.design_robust(network, [corners, slow], max_radius=0.88)


def proved_by_hand():
    # The search ends where poles coalesce, and its P would cost a dense oracle its digits.
    network, gains = (example := rc.paper.example_2()).network, example.regulator.gains
    A, alpha = (
        independent.loop_matrix(example.regulator, (0, 1)),
        (1 + independent.radius(example.regulator)) / 2,
    )
    P = scipy.linalg.solve_discrete_lyapunov(A / alpha, np.eye(len(A)))
    proof = rc.Proof("lyapunov", (0, 1), ((P + P.T) / 2,), alpha, 1e-9, None)
    return rc.Regulator(network, gains, certificate=rc.Certificate([proof]))


DESIGNS = {
    "small_gain": lambda: rc.design(mixed()[0]),
    "scaled_small_gain": uneven,
    "structured": lambda: rc.design_global(EXAMPLE_6),
    "acyclic": lambda: rc.design_acyclic(EXAMPLE_6.replace(graph=rc.Graph.chain(4))),
    "lyapunov": proved_by_hand,
    "observer": lambda: rc.add_observers(rc.design(EXAMPLE_6)),
    "robust": lambda: rc.design_robust(EXAMPLE_6, {0: [rc.agent(1, 2, 1)]}),
    "robust together": robust_together,
    "two methods": lambda: rc.design(EXAMPLE_6, max_radius=0.75),
}


@functools.cache
def designed(name):
    return DESIGNS[name]()


def edited(certificate, k, **changes):
    proofs = list(certificate.proofs)
    proofs[k] = proofs[k]._replace(**changes)
    return rc.Certificate(proofs)


def with_extra(proof, **changes):
    return tuple({**dict(proof.extra), **changes}.items())


def is_positive(S):
    size = np.sqrt(np.abs(np.diag(S)))
    return size.all() and np.linalg.eigvalsh(S / size / size[:, None])[0] > 0


def edge(holds, good, bad):
    assert holds(good)
    assert not holds(bad)
    for _ in range(60):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good


def documented(regulator, proof, alpha):
    """Evaluate a proof's inequality as the docstring of Certificate states it."""
    extra, P, i = dict(proof.extra), scipy.linalg.block_diag(*proof.P), proof.agents[0]
    A, Bf, C = independent.local_matrices(regulator, i)
    identity = np.eye(len(C))
    if "small_gain" in proof.kind and proof.peak != np.inf:
        units, gamma = extra.get("output_units", np.ones(len(C))), extra.get("gamma", proof.peak)
        N = np.block(
            [[A / alpha, Bf * units / (alpha * gamma)], [C / units[:, None], 0 * identity]]
        )
        P = scipy.linalg.block_diag(P, identity)
        return is_positive(P - N @ P @ N.T)
    if proof.kind == "local":
        Omega = A @ P @ A.T - alpha**2 * P + extra["r"] * Bf @ (identity + C @ P @ C.T) @ Bf.T
        return is_positive(-np.block([[Omega, A @ P @ C.T], [C @ P @ A.T, -identity]]))
    if proof.kind == "robust":
        n, verdicts = len(extra["corners"][0]) - len(C), []
        for X, P in zip(extra["corners"], proof.P, strict=True):
            corner = rc.agent(X[:n, :n], X[:n, n:], X[n:, :n], X[n:, n:])
            A, Bf, C = independent.local_matrices(regulator, i, {i: corner})
            H, G = scipy.linalg.block_diag(Bf.T / alpha, identity), extra["G"]
            S = scipy.linalg.block_diag(P, 0 * identity) + H.T @ extra["Pi"] @ H
            XW = np.vstack([A @ G / alpha, C @ G])
            verdicts += [is_positive(np.block([[S, XW], [XW.T, G + G.T - P]])), is_positive(P)]
        return all(verdicts)
    A = independent.loop_matrix(regulator, proof.agents)
    if proof.kind == "observer":
        plant = regulator.network.agents[i]
        A = plant.A - regulator.observer_gains[i] @ plant.C
    return is_positive(alpha**2 * P - A @ P @ A.T)


def assert_sharp_in_the_radius(certificate, regulator):
    for k, proof in enumerate(certificate.proofs):
        least = edge(functools.partial(documented, regulator, proof), proof.radius, 1e-9)
        assert edited(certificate, k, radius=min(1, least + HAIR)).verify(regulator)
        assert not edited(certificate, k, radius=least - HAIR).verify(regulator)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_proofs_are_true_as_documented_and_checked_to_the_edge(name):
    regulator = designed(name)
    kinds = {proof.kind for proof in regulator.certificate.proofs}
    assert name in kinds or name in ("acyclic", "robust together", "two methods")
    assert regulator.certificate.verify(regulator) is True
    assert_sharp_in_the_radius(regulator.certificate, regulator)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_certificate_must_cover_the_loop_and_belong_to_it(name):
    regulator = designed(name)
    certificate, first = regulator.certificate, regulator.certificate.proofs[0]
    for k in range(len(certificate.proofs) * (len(certificate.proofs) > 1)):
        assert not rc.Certificate(certificate.proofs[:k] + certificate.proofs[k + 1 :]).verify(
            regulator
        )
    assert not certificate.verify(rc.Regulator(regulator.network, [-K for K in regulator.gains]))
    assert not certificate.verify(rc.design(alone(rc.agent(0.5, 1, 1))))
    assert not certificate.verify(rc.design(platoon(kind="sine")))
    for changes in (
        {"P": tuple(-P for P in first.P)},
        {"P": tuple(np.nan * P for P in first.P)},
        {"P": tuple(np.eye(9) for _ in first.P)},
        {"P": ()},
        {"kind": "hope"},
        {"agents": (99,)},
        {"radius": 1.5},
    ):
        assert not edited(certificate, 0, **changes).verify(regulator)


@pytest.mark.slow
def test_the_proof_of_a_search_is_true_in_exact_arithmetic():
    regulator = rc.design(rc.paper.example_2().network)
    (proof,), exact = regulator.certificate.proofs, np.vectorize(Fraction, otypes=[object])
    A, P = exact(independent.loop_matrix(regulator, proof.agents)), exact(proof.P[0])
    assert proof.kind == "lyapunov"
    for S in (P, Fraction(proof.radius) ** 2 * P - A @ P @ A.T):
        while len(S):
            assert S[0, 0] > 0
            S = S[1:, 1:] - np.outer(S[1:, 0], S[0, 1:]) / S[0, 0]


def test_a_proof_needs_no_stored_factor_and_cannot_hide_behind_one():
    regulator = designed("small_gain")
    certificate, P = regulator.certificate, regulator.certificate.proofs[0].P[0]
    assert rc.Certificate([rc.Proof(*p[:6]) for p in certificate.proofs]).verify(regulator)
    assert not edited(certificate, 0, P=(np.eye(len(P)),)).verify(regulator)


@pytest.mark.parametrize("name", ["small_gain", "scaled_small_gain"])
def test_a_peak_is_checked_to_the_edge_of_what_the_graph_allows(name):
    regulator = designed(name)
    certificate, proof = regulator.certificate, regulator.certificate.proofs[0]
    root = np.abs(np.linalg.eigvals(independent.mixing(regulator.network.graph)[0])).max()

    def claiming(gamma):
        if name == "small_gain":
            return edited(certificate, 0, peak=gamma, radius=1.0)
        return edited(certificate, 0, radius=1.0, extra=with_extra(proof, gamma=np.array(gamma)))

    least = edge(lambda g: documented(regulator, claiming(g).proofs[0], 1), 1 / root, 0.5)
    for gamma, true in ((least, 1), (1 / root, -1)):
        assert claiming(gamma * (1 + true * 1e-6)).verify(regulator)
        assert not claiming(gamma * (1 - true * 1e-6)).verify(regulator)


def test_rescaled_outputs_claim_no_peak_and_share_their_units():
    regulator = designed("scaled_small_gain")
    proof = regulator.certificate.proofs[0]
    assert {proof.peak for proof in regulator.certificate.proofs} == {None}
    assert not edited(regulator.certificate, 0, peak=1.5).verify(regulator)
    other = with_extra(proof, output_units=dict(proof.extra)["output_units"] * [1, 1 + 1e-12])
    assert not edited(regulator.certificate, 0, extra=other).verify(regulator)


@pytest.mark.parametrize("name", ["small_gain", "robust"])
def test_the_amplification_is_checked(name):
    regulator = designed(name)
    certificate = regulator.certificate
    for factor in (1 + HAIR, 1 - HAIR):
        bound = certificate.amplification * factor
        claim = rc.Certificate(certificate.proofs, certificate.peak_proofs, bound)
        assert claim.verify(regulator) == (factor > 1)


@pytest.mark.slow
def test_a_whole_networks_amplification_is_checked_to_the_edge():
    regulator = rc.design(platoon(), settling_time=150)
    proofs, (first, *others) = regulator.certificate.proofs, regulator.certificate.peak_proofs
    assert first.kind == "amplification"
    reached = independent.amplification(regulator, 2000)
    assert reached < regulator.amplification_bound < 1.03 * reached
    f, parts = independent.mixing(regulator.network.graph)[1], range(4)
    A, P = independent.loop_matrix(regulator, parts), scipy.linalg.block_diag(first.P[0], 1)
    B = np.vstack([f[i] * independent.local_matrices(regulator, i)[1] for i in parts])
    C = np.eye(1, len(A))

    def holds(gamma):
        N = np.block([[A, B / gamma], [C, 0]])
        return is_positive(P - N @ P @ N.T)

    least = edge(holds, float(dict(first.extra)["gamma"]), 0.5)
    for factor in (1 + 1e-3, 1 - 1e-3):
        claim = first._replace(extra=with_extra(first, gamma=np.array(least * factor)))
        assert rc.Certificate(proofs, [claim, *others], 10).verify(regulator) == (factor > 1)
    assert not rc.Certificate(proofs, others, 10).verify(regulator)
    assert not rc.Certificate(proofs, [first, *others], reached).verify(regulator)


def test_proofs_of_single_agents_do_not_cover_a_cycle():
    regulator = designed("acyclic")
    on_ring = rc.Regulator(regulator.network.replace(graph=rc.Graph.ring(4)), regulator.gains)
    assert not regulator.certificate.verify(on_ring)


@pytest.mark.parametrize("name", ["small_gain", "scaled_small_gain", "observer", "robust"])
def test_a_proof_of_one_agent_cannot_claim_two(name):
    regulator = designed(name)
    certificate = regulator.certificate
    proof = next(proof for proof in certificate.proofs if proof.kind == name)
    joint = proof._replace(agents=(proof.agents[0], (proof.agents[0] + 1) % len(regulator.gains)))
    assert not rc.Certificate([*certificate.proofs, joint]).verify(regulator)


def test_observers_need_their_own_proofs():
    base = rc.design(alone(rc.agent(0.5, 1, 1)), max_radius=0.25)
    regulator = rc.add_observers(base, QN=1e-6, RN=1)
    assert 0.49 < np.abs(regulator.closed_loop().poles()).max() <= regulator.radius_bound
    assert not base.certificate.verify(regulator)
    assert not regulator.certificate.verify(base)


def test_the_multipliers_are_checked_together_to_the_edge():
    regulator = designed("robust together")
    certificate = regulator.certificate
    M = independent.mixing(regulator.network.graph)[0]
    Pis = [dict(proof.extra)["Pi"] for proof in certificate.proofs]

    def coupled(extra):
        Js = [np.vstack([np.eye(2)[i], M.T[i]]) for i in range(2)]
        raised = [Pis[0] + extra * np.eye(2), Pis[1]]
        return is_positive(-sum(J.T @ Pi @ J for J, Pi in zip(Js, raised, strict=True)))

    # A larger Π only helps the agent's own inequality.
    most = edge(coupled, 0, 10 * np.abs(Pis).max())
    for factor in (1 - 1e-4, 1 + 1e-4):
        extra = with_extra(certificate.proofs[0], Pi=Pis[0] + factor * most * np.eye(2))
        assert edited(certificate, 0, extra=extra).verify(regulator) == (factor < 1)


def test_a_robust_proof_has_the_peak_and_the_corners_that_it_says():
    regulator = designed("robust")
    certificate, proof = regulator.certificate, regulator.certificate.proofs[0]
    assert not edited(certificate, 0, peak=proof.peak * (1 - HAIR)).verify(regulator)
    wider = with_extra(proof, corners=dict(proof.extra)["corners"] * [[[1]], [[-1]]])
    assert not edited(certificate, 0, extra=wider).verify(regulator)
    for gain in (2, 50):
        network = EXAMPLE_6.replace(agents=[rc.agent(1, gain, 1), *EXAMPLE_6.agents[1:]])
        assert certificate.verify(rc.Regulator(network, regulator.gains)) == (gain == 2)


def test_theorem_3_is_checked_to_the_edge_of_each_inequality():
    regulator = rc.paper.example_6().regulator
    certificate = rc.gain_sets(regulator).certificates["local_lmi"]
    assert_sharp_in_the_radius(certificate, regulator)
    proof = certificate.proofs[0]
    lower = with_extra(proof, r=np.array(dict(proof.extra)["r"] * (1 - HAIR)))
    assert not edited(certificate, 0, extra=lower).verify(regulator)

    # Both singular values of this graph are 1/2, so C P Cᵀ has no room but the tolerance.
    network = rc.Network(EXAMPLE_6.agents[:2], rc.Graph([[0, 1], [1, 0]], [1, 1]), CONSTANT)
    regulator = rc.design_local(network)
    certificate = rc.gain_sets(regulator).certificates["local_lmi"]
    P = certificate.proofs[0].P[0]
    for size, true in ((1 - 2e-6, False), (1, True), (1 + 2e-6, False)):
        scaled = edited(certificate, 0, P=(P * size / 2 / P[0, 0],))
        assert documented(regulator, scaled.proofs[0], 1)
        assert scaled.verify(regulator) == true


@pytest.mark.parametrize("number", [2, 3, 4, 6])
def test_the_certificates_of_the_gain_sets_verify(number):
    regulator = getattr(rc.paper, f"example_{number}")().regulator
    certificates = rc.gain_sets(regulator).certificates
    assert certificates
    assert all(certificate.verify(regulator) for certificate in certificates.values())


def test_agents_that_are_stable_alone_certify_no_network():
    network, regulator = rc.paper.example_4()
    certificate = rc.gain_sets(regulator).certificates["locally_stable"]
    assert "alone" in str(certificate)
    assert not rc.Certificate(certificate.proofs).verify(regulator)
    with pytest.raises(rc.ModelError, match="does not prove"):
        rc.Regulator(network, regulator.gains, certificate=certificate)


def test_a_large_structured_proof_is_checked_to_the_edge():
    regulator = rc.design_global(problems.benchmark_ring(140), max_radius=1)
    (proof,) = regulator.certificate.proofs
    L = scipy.linalg.block_diag(*map(np.linalg.cholesky, proof.P))
    least = np.linalg.norm(
        np.linalg.solve(L, independent.loop_matrix(regulator, proof.agents) @ L), 2
    )
    for step in (HAIR, -HAIR):
        assert edited(regulator.certificate, 0, radius=least + step).verify(regulator) == (step > 0)
