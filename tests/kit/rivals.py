"""The paper's global LMI exactly as printed, to compare the library with."""

import numpy as np
import picos
import scipy.linalg
import scipy.sparse as sp


def agent_by_agent(network):
    """Return the augmented pair with each agent's states together, and the agents' sizes."""
    system = network.augmented_system()
    local = [network.local_system(i) for i in range(len(network))]
    order = [system.state_index[label] for s in local for label in s.state_labels]
    return system.A[np.ix_(order, order)], system.B[order], [s.B.shape for s in local]


def printed_in_picos(network, alpha=1.0, **options):
    """Return the gains for u = -K[x; z], or None if CVXOPT finds none that work."""
    A, B, sizes = agent_by_agent(network)
    Qs = [picos.SymmetricVariable(f"Q{i}", n) for i, (n, _) in enumerate(sizes)]
    Ys = [picos.RealVariable(f"Y{i}", (m, n)) for i, (n, m) in enumerate(sizes)]

    def diagonal(blocks):
        return picos.block(
            [
                [X if X is row else np.zeros((row.shape[0], X.shape[1])) for X in blocks]
                for row in blocks
            ]
        )

    Q = diagonal(Qs)
    X = picos.Constant(A / alpha) * Q + picos.Constant(B / alpha) * diagonal(Ys)
    problem = picos.Problem()
    problem.add_constraint(picos.block([[Q, X], [X.T, Q]]) >> np.eye(2 * len(A)))
    try:
        problem.solve(solver="cvxopt", max_iterations=100, **options)
    except (picos.SolutionFailure, ArithmeticError, ValueError):
        return None
    return checked(A, B, [Q.np2d for Q in Qs], [Y.np2d for Y in Ys], alpha)


def printed_in_cvxpy(network):
    """Do the same with sparse data in CVXPY, where Clarabel decomposes the inequality."""
    import cvxpy as cp

    A, B, sizes = agent_by_agent(network)
    Qs = [cp.Variable((n, n), symmetric=True) for n, _ in sizes]
    Ys = [cp.Variable((m, n)) for n, m in sizes]

    def diagonal(blocks):
        pattern = sp.block_diag([np.ones(X.shape) for X in blocks], format="csc").tocoo()
        places = pattern.row + pattern.col * pattern.shape[0]
        spread = sp.csc_array(
            (pattern.data, (places, np.arange(len(places)))), (np.prod(pattern.shape), len(places))
        )
        entries = cp.hstack([cp.vec(X, order="F") for X in blocks])
        return cp.reshape(spread @ entries, pattern.shape, order="F")

    Q = diagonal(Qs)
    X = sp.csc_array(A) @ Q + sp.csc_array(B) @ diagonal(Ys)
    inequality = cp.bmat([[Q, X], [X.T, Q]]) >> sp.eye_array(2 * len(A))
    cp.Problem(cp.Minimize(0), [inequality]).solve(solver="CLARABEL")
    return checked(A, B, [Q.value for Q in Qs], [Y.value for Y in Ys], 1.0)


def checked(A, B, Qs, Ys, alpha):
    gains = [-Y @ np.linalg.inv(Q) for Q, Y in zip(Qs, Ys, strict=True)]
    radius = np.abs(np.linalg.eigvals(A - B @ scipy.linalg.block_diag(*gains))).max()
    return gains if radius < alpha else None
