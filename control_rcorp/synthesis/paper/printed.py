"""The paper's LMIs as it prints them, as PICOS problems that a user extends and solves.

Theorem 2, with Q = [diag(Q_1i)  diag(Q_oi); diag(Q_oiᵀ)  diag(Q_2i)], Y = [diag(Y_1i)  diag(Y_2i)]:

    [-Q,  AQ + BY;  QAᵀ + YᵀBᵀ,  -Q] ≺ 0,    K_i = [Y_1i  Y_2i] [Q_1i  Q_oi; Q_oiᵀ  Q_2i]⁻¹.

Corollary 1, with P ≻ 0 and K = Y P⁻¹, for each agent:

    [Θ  Y; Yᵀ  P] ⪰ 0,    [Ω,  (A_o P + B_o Y) C_oᵀ;  *,  -I] ≺ 0,

    σ_min I ⪯ C_o P C_oᵀ ⪯ σ_max I,

    Ω = A_o P A_oᵀ + B_o Y A_oᵀ + A_o Yᵀ B_oᵀ + B_o Θ B_oᵀ - P + r B_f B_fᵀ + r B_f C_o P C_oᵀ B_fᵀ,
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from control_rcorp.errors import InfeasibleError, ModelError, SizeError, UnsolvedError
from control_rcorp.model.graph import Graph
from control_rcorp.model.topology import Component
from control_rcorp.network.conditions import regulable, solvable
from control_rcorp.network.network import Network, problem_of, with_graphs
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.fallback import FAILURES
from control_rcorp.numerics.solvers import MOST_ITERATIONS, Solver
from control_rcorp.numerics.sparse import block_diagonal
from control_rcorp.proofs.bounded_real import MOST_STATES
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.proofs.local import TOLERANCE
from control_rcorp.proofs.structured import StructuredProof
from control_rcorp.regulator import Regulator, designed
from control_rcorp.support.display import Table, Tabulated, counted
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, PerAgent, Sparse
from control_rcorp.synthesis.paper.global_design import solve_components
from control_rcorp.synthesis.paper.local_design import STRICT, local_bounds
from control_rcorp.synthesis.specification import RateSpecification

if TYPE_CHECKING:
    import picos  # slow to import, and seldom needed

# A solver misses a constraint by less than this share of the largest value, and the optimum too.
RELATIVE_ERROR = 1e-4
MOST_SPREAD = 1e5  # of the eigenvalues of Q, in the basis of a known solution
# PICOS's defaults are a million iterations, and digits that no solver reaches on these LMIs.
SOLVER_OPTIONS = {
    "max_iterations": MOST_ITERATIONS,
    "rel_ipm_opt_tol": RELATIVE_ERROR,
    "abs_ipm_opt_tol": TOLERANCE,
    "rel_prim_fsb_tol": TOLERANCE,
    "rel_dual_fsb_tol": TOLERANCE,
}


class PrintedLMI(Tabulated):
    """A problem whose solution gives the gains -Y P⁻¹, for a structured Lyapunov matrix P."""

    network: Network
    problem: "picos.Problem"
    Y: tuple["picos.RealVariable", ...]
    A: Array
    B: Array
    also_on: tuple[Graph, ...] = ()
    _method: str
    _lyapunov: tuple["picos.SymmetricVariable", ...]
    _limit: float
    _stated: Problem  # on all its graphs

    def __init__(
        self, network: Network, stated: Problem, constraints: Sequence["picos.Constraint"]
    ) -> None:
        from control_rcorp.synthesis.paper.picos_problem import RecordingProblem

        A, B = (X.toarray() for X in stated.pair()[:2])
        problem = RecordingProblem(**SOLVER_OPTIONS)
        if np.linalg.matrix_rank(B / np.abs(B).max(axis=0).clip(1e-300)) == B.shape[1]:
            problem.options.cvxopt_kktsolver = "qr"  # the most accurate, if every variable matters
        for constraint in constraints:
            problem.add_constraint(constraint)
        self._set(network=network, problem=problem, A=A, B=B, _stated=stated)

    @guarded
    def regulator(self) -> Regulator:
        """Return the checked gains -Y Q⁻¹ or -Y P⁻¹, after ``problem.solve()``.

        Raises
        ------
        ModelError
            If the problem is not solved yet, or has gained a constraint since.
        InfeasibleError
            If the variables' values prove nothing.
        """
        variables = self.problem.variables.values()
        if not all(variable.valued for variable in variables):
            raise ModelError("The LMI has no solution yet. Call lmi.problem.solve() first.")
        Ps: list[Array] = [P.np2d for P in self._lyapunov]
        gains = [-stacks.solve(P, Y.np2d.T).T for P, Y in zip(Ps, self.Y, strict=True)]
        factors = [stacks.cholesky(P).T for P in Ps]
        proofs = StructuredProof.find_all(self._stated, gains, factors, self._limit)
        if proofs is None:
            raise InfeasibleError(
                "The variables' values fail the Lyapunov inequality in NumPy, so they prove "
                f"nothing. The LMI is infeasible, or badly scaled: design_{self._method} solves "
                "it in better coordinates."
            )
        # The variables keep the values of an earlier solve, also after a later one has failed.
        if self.problem.has_new_constraints():
            raise UnsolvedError(
                "The LMI is not solved yet with the constraints that were added. Call "
                "lmi.problem.solve() again; if that fails, relax them."
            )
        largest = np.max([np.abs(variable.np2d).max() for variable in variables], initial=1)
        if not (
            np.isfinite(largest)
            and self.problem.check_current_value_feasibility(RELATIVE_ERROR * float(largest))[0]
        ):
            raise InfeasibleError(
                "The variables' values break the LMI's constraints, so they prove nothing. Solve "
                "again; if that fails, relax the constraints."
            )
        return designed(
            self.network, gains, self._method, Certificate(proofs), also_on=self.also_on
        )

    def _table(self) -> Table:
        rows = [
            ["variables", sum(variable.dim for variable in self.problem.variables.values())],
            ["constraints", len(self.problem.constraints)],
            ["status", self.problem.status],
        ]
        return Table(f"{type(self).__name__}: {counted(len(self.network), 'agent')}", rows=rows)


def _require_printable(problem: Problem, method: str) -> None:
    """Refuse a problem that PICOS could not hold."""
    orders = [agent.order for agent in problem.agents]
    if sum(orders) > MOST_STATES:
        raise SizeError(
            f"The network has {sum(orders):,} states, and a printed LMI takes {MOST_STATES:,}. "
            f"Use design_{method}, which solves an equivalent sparse form."
        )
    if 0 in orders:
        raise ModelError(
            f"Agent {orders.index(0)} has no states and no internal model, so it has no gain to "
            "solve for. Give the exosystem a mode that lasts."
        )


class GlobalLMI(PrintedLMI):
    """The result of `global_lmi`.

    Attributes
    ----------
    problem : picos.Problem
        Add your own constraints and objective to it, and solve it.
    Q, Y : tuple of PICOS variables
        Each agent's blocks, on the states [x_i; z_i]. The paper's gain is Y Q⁻¹, for u = +K[x; z].
    A, B : ndarray
        The paper's pair on the network's own graph, agent by agent, as diag(Q) and diag(Y) are.
    network, max_radius, also_on
        As given.

    See Also
    --------
    global_lmi
    """

    Q: tuple["picos.SymmetricVariable", ...]
    max_radius: float

    def __init__(
        self, network: Network, max_radius: float = 1, also_on: Sequence[Graph] | None = None
    ) -> None:
        import picos

        problem_of(network).refuse_filters()
        spec = RateSpecification.checked(max_radius)
        graphs, problem = with_graphs(regulable(network), also_on)
        _require_printable(problem, "global")
        agents = list(enumerate(problem.agents))
        Qs = [picos.SymmetricVariable(f"Q{i}", agent.order) for i, agent in agents]
        Ys = [picos.RealVariable(f"Y{i}", (agent.controls, agent.order)) for i, agent in agents]

        # A congruence changes no solution, and in this one a known solution is a multiple of I.
        known = _known_factors(problem, spec)
        factors = known or [np.eye(agent.order) for _, agent in agents]
        inverses = [contraction.basis_inverse(L) for L in factors]
        Ts = list(map(picos.Constant, inverses))
        scaled = [T * Q * T.T for T, Q in zip(Ts, Qs, strict=True)]
        Q = _diagonal(scaled)
        Y = _diagonal([Y * T.T for T, Y in zip(Ts, Ys, strict=True)])
        L = block_diagonal(factors)
        T = block_diagonal(inverses)
        # Any multiple of a solution is one too, so ≺ 0 is the same as ⪯ -I.
        margin = _constant(block_diagonal([X @ X.T for X in inverses] * 2))
        constraints = []
        for topology in problem.topologies:
            A, B, *_ = problem.on_only(topology).pair()
            closed = (_constant(T @ A @ L) * Q + _constant(T @ B) * Y) / spec.limit
            constraints.append(picos.block([[-Q, closed], [closed.T, -Q]]) << -margin)
        if known:
            least = picos.RealVariable("least_eigenvalue")
            for block in scaled:
                floor = least * picos.I(block.shape[0])
                constraints += [block >> floor, block / MOST_SPREAD << floor]
        super().__init__(network, problem, constraints)
        self._set(Q=tuple(Qs), Y=tuple(Ys), max_radius=spec.limit, also_on=graphs)
        self._set(_method="global", _lyapunov=self.Q, _limit=spec.limit)


def _known_factors(problem: Problem, spec: RateSpecification) -> list[Array] | None:
    """Return factors L_i of some solution Q_i = L_i L_iᵀ ⪰ I, or None if none was found."""
    spec = spec if spec.limit < 1 else RateSpecification()
    solver = Solver.checked(None)
    everyone = Component(tuple(range(len(problem))), problem.union.M, problem.union.root)
    try:
        point = solve_components(problem, [everyone], solver, spec)
    except (*FAILURES, SizeError):
        return None
    factors = [transform.L for transform in point.transforms]
    least = min(np.linalg.norm(L, -2) for L in factors)
    return [L / least for L in factors]


@guarded
def global_lmi(
    network: Network, *, max_radius: float = 1, also_on: Sequence[Graph] | None = None
) -> GlobalLMI:
    """Return Theorem 2 as the paper prints it, as a PICOS problem to read and to extend.

    Its variables are in your coordinates, and it is dense, so it suits some tens of states. The
    inequality is homogeneous and has the margin I, so let your own constraints scale with Q and Y.

    The first constraints are the inequality on each graph, in a basis that scales it well. Two more
    for each agent keep Q within a factor of 100,000 of a multiple of the Q of `design_global`.
    Without them an objective such as the least gain need not have a minimum, and solvers stall.

    Parameters
    ----------
    network : Network
        The problem.
    max_radius : float, optional
        A bound on the spectral radius, by which AQ + BY is divided. The paper has 1.
    also_on : list of Graph, optional
        Further graphs for the same Q and Y, as in `design_global`.

    Returns
    -------
    GlobalLMI

    See Also
    --------
    design_global, local_lmi

    References
    ----------
    K. M. Gül and S. B. Sarsılmaz, "Robust Cooperative Output Regulation of Discrete-Time
    Heterogeneous Multi-Agent Systems", Lemma 6 and Theorem 2.

    Examples
    --------
    >>> lmi = rc.global_lmi(rc.paper.example_6().network, max_radius=0.9)
    >>> solution = lmi.problem.solve(solver="cvxopt")
    >>> lmi.regulator().radius_bound <= 0.9
    True
    """
    return GlobalLMI(network, max_radius, also_on)


def _constant(X: Sparse) -> "picos.AffineExpression":
    import picos

    return picos.Constant(sp.csr_matrix(X))


def _diagonal(parts: Sequence["picos.AffineExpression"]) -> "picos.AffineExpression":
    import picos

    tops, lefts = np.cumsum([(0, 0), *(X.shape for X in parts)], axis=0).T
    left, right = (sp.eye_array(ends[-1], format="csr") for ends in (tops, lefts))
    return picos.sum(
        [
            _constant(left[:, tops[k] : tops[k + 1]])
            * X
            * _constant(right[lefts[k] : lefts[k + 1]])
            for k, X in enumerate(parts)
        ]
    )


class LocalLMI(PrintedLMI):
    """The result of `local_lmi`.

    Attributes
    ----------
    problem : picos.Problem
        Every agent's inequalities. Add your own constraints and objective, and solve it.
    P, Y, Theta : tuple of PICOS variables
        Each agent's, on the states [x_i; z_i]. The paper's gain is Y P⁻¹, for u = +K[x; z].
    A, B : ndarray
        The paper's pair, agent by agent, as diag(P) and diag(Y) are.
    network : Network
        As given.
    r : tuple of float
        Each agent's r.

    See Also
    --------
    local_lmi
    """

    P: tuple["picos.SymmetricVariable", ...]
    Theta: tuple["picos.SymmetricVariable", ...]
    r: tuple[float, ...]

    def __init__(self, network: Network, r: PerAgent[float] = None) -> None:
        import picos

        problem = solvable(network)
        _require_printable(problem, "local")
        bounds = local_bounds(problem, r)
        variables = []
        constraints = []
        for i, (agent, (sigma_min, sigma_max, r_i)) in enumerate(
            zip(problem.agents, bounds, strict=True)
        ):
            names = (f"{name}{i}" for name in ("Ao", "Bo", "Bf", "Co"))
            A, B, Bf, C = map(picos.Constant, names, agent.loop()[:4])
            n = agent.order
            m = agent.controls
            p = problem.p
            P = picos.SymmetricVariable(f"P{i}", n)
            Y = picos.RealVariable(f"Y{i}", (m, n))
            Theta = picos.SymmetricVariable(f"Theta{i}", m)

            Omega = A * P * A.T + B * Y * A.T + A * Y.T * B.T + B * Theta * B.T - P
            Omega += r_i * Bf * Bf.T + r_i * Bf * C * P * C.T * Bf.T
            off_diagonal = (A * P + B * Y) * C.T
            constraints += [
                P >> STRICT * picos.I(n),
                picos.block([[Theta, Y], [Y.T, P]]) >> 0,
                picos.block([[Omega, off_diagonal], [off_diagonal.T, -picos.I(p)]])
                << -STRICT * picos.I(n + p),
            ]
            if sigma_max:  # a graph without edges has no singular values
                slack = TOLERANCE / 10  # a solver needs some where the two bounds coincide
                constraints += [
                    C * P * C.T >> sigma_min * (1 - slack) * picos.I(p),
                    C * P * C.T << sigma_max * (1 + slack) * picos.I(p),
                ]
            variables.append((P, Y, Theta))
        super().__init__(network, problem, constraints)
        Ps, Ys, Thetas = zip(*variables, strict=True)
        self._set(P=Ps, Y=Ys, Theta=Thetas, r=tuple(bound.r for bound in bounds))
        self._set(_method="local", _lyapunov=Ps, _limit=1.0)


@guarded
def local_lmi(network: Network, *, r: PerAgent[float] = None) -> LocalLMI:
    """Return Corollary 1 as the paper prints it, as a PICOS problem to read and to extend.

    It is in your coordinates, and its strict inequalities have the margin 1e-6. `design_local`
    solves an equivalent form that does not depend on units, and asks for some speed too.

    Parameters
    ----------
    network : Network
        The problem.
    r : float or mapping, optional
        As in `design_local`.

    Returns
    -------
    LocalLMI

    Raises
    ------
    InfeasibleError
        If D ≠ 0 or r ≥ 1, where the corollary cannot give a gain.

    See Also
    --------
    design_local, global_lmi

    References
    ----------
    K. M. Gül and S. B. Sarsılmaz, "Robust Cooperative Output Regulation of Discrete-Time
    Heterogeneous Multi-Agent Systems", Corollary 1.

    Examples
    --------
    >>> lmi = rc.local_lmi(rc.paper.example_6().network, r=0.92)
    >>> solution = lmi.problem.solve(solver="cvxopt")
    >>> lmi.regulator().is_stable
    True
    """
    return LocalLMI(network, r)
