"""The interface to semidefinite solvers: Clarabel, and everything that PICOS can call."""

import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from control_rcorp.errors import InfeasibleError, ModelError, SizeError, SolverError
from control_rcorp.numerics.lmi import SemidefiniteProgram, triangle
from control_rcorp.support.types import Advance, Array, Sparse

MOST_ITERATIONS = 100  # ends a stalled solve; fewer would cut slow ones short
STEP_ERROR = 1e-9  # of a Newton step; Clarabel stops at 1e-8, and its own 1e-13 takes a fifth more
SMALL_RESIDUAL = 0.03  # of the margin that the inequalities are given
MOST_BYTES = 2e9  # for one LMI, so that it fits in the memory of a small machine
BYTES_PER_ENTRY = 64  # of a cone's dense block in Clarabel's linear system, with its copies
PICOS_SOLVERS = ("cvxopt", "mosek", "mskfsn", "qics", "smcp")

_picos_lock = threading.Lock()  # CVXOPT keeps its options in a global


class Solver(NamedTuple):
    """A solver by name, with a function to call at each of its iterations."""

    name: str = "clarabel"
    advance: Advance | None = None
    most_bytes: float = MOST_BYTES

    @classmethod
    def checked(cls, solver: object) -> "Solver":
        """Validate a user's `solver`."""
        name = "clarabel" if solver is None else solver.lower() if isinstance(solver, str) else ""
        if name != "clarabel":
            import picos  # slow to import, and seldom needed

            known = ["clarabel", *(s for s in picos.available_solvers() if s in PICOS_SOLVERS)]
            if name not in known:
                raise ModelError(
                    f"solver is {solver!r:.40}, but the semidefinite solvers installed here are "
                    f"{', '.join(known)}."
                )
        return cls(name)

    def require_room(self, orders: Sequence[int]) -> None:
        """Refuse inequalities of these orders if they would not fit in memory.

        This must come first, because a failed allocation in Clarabel kills the interpreter.
        """
        rows = np.array([order * (order + 1) / 2 for order in orders])
        needed = BYTES_PER_ENTRY * (rows**2).sum()
        if self.name != "clarabel":
            needed = max(needed, 24 * rows.sum() ** 2)  # their linear systems are dense
        if needed > self.most_bytes:
            other = "" if self.name == "clarabel" else ", or solver='clarabel', which is sparse"
            raise SizeError(
                f"The LMI would need at least {needed / 1e9:.2g} GB, and the limit is "
                f"{self.most_bytes / 1e9:.2g} GB. Its largest block has order {max(orders)}: that "
                "grows with an agent's states and with its number of out-neighbours. Use design "
                f"or design_small_gain, which work agent by agent{other}."
            )

    def solve(self, program: SemidefiniteProgram) -> Array:
        """Return the solver's last point, which the caller must check whatever its status."""
        self.require_room(program.orders)
        if not program.orders:
            return np.zeros(program.size)
        F, f = program.data()
        if not (np.isfinite(F.data).all() and np.isfinite(f).all()):
            raise self.failure("its data overflowed")
        cost = np.zeros(program.size)
        cost[program.minimized] = 1
        try:
            back_end = self._clarabel if self.name == "clarabel" else self._picos
            status, point = back_end(F, f, cost, program)
            x = np.array([] if point is None else point, float).ravel()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a Rust panic is not an Exception
            raise self.failure(f"{type(error).__name__}: {error}") from error
        if status in ("PrimalInfeasible", "AlmostPrimalInfeasible", "infeasible"):
            raise InfeasibleError("the LMI is infeasible")
        if x.shape != cost.shape or not np.isfinite(x).all():
            raise self.failure(f"it stopped with the status {status} and no usable point")
        return x

    def failure(self, cause: str = "its answer failed the check in NumPy") -> SolverError:
        """Return the error for a breakdown."""
        return SolverError(
            f"The solver {self.name} broke down: {cause}. That says nothing about feasibility. "
            "Try another solver, or design, which usually needs none."
        )

    def _clarabel(
        self, F: Sparse, f: Array, cost: Array, program: SemidefiniteProgram
    ) -> tuple[str, ArrayLike | None]:
        orders = program.orders
        # Without a cost any feasible point will do, and margins absorb a small residual.
        residual = 0 if cost.any() else SMALL_RESIDUAL * program.least_margin
        diagonal = np.concatenate([np.equal(*triangle(n)) for n in orders])
        scale = np.where(diagonal, 1, np.sqrt(2))
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_iter = MOST_ITERATIONS
        # The inequalities arrive decomposed, so that their memory is known beforehand.
        settings.chordal_decomposition_enable = False
        settings.equilibrate_enable = False  # the callers scale better than it does
        settings.max_threads = 1
        settings.iterative_refinement_reltol = settings.iterative_refinement_abstol = STEP_ERROR
        cones = [clarabel.PSDTriangleConeT(n) for n in orders]
        A = sp.csc_matrix(sp.diags(-scale) @ F)
        no_quadratic = sp.csc_matrix((len(cost), len(cost)))
        solver = clarabel.DefaultSolver(no_quadratic, cost, A, scale * f, cones, settings)
        with _deferred_interrupt() as interrupted:

            def should_stop(info: clarabel.DefaultInfo) -> bool:
                if self.advance is not None:
                    self.advance(1)
                # In Clarabel's embedding the residual is about κ, and κ² is μ times κ/τ.
                return bool(interrupted or info.mu * info.ktratio < residual**2)

            solver.set_termination_callback(should_stop)
            solution = solver.solve()
        return str(solution.status), solution.x

    def _picos(
        self, F: Sparse, f: Array, cost: Array, program: SemidefiniteProgram
    ) -> tuple[str, ArrayLike | None]:
        import picos

        used = np.unique(F.indices)  # CVXOPT refuses a variable that appears nowhere
        problem = picos.Problem()
        x = picos.RealVariable("x", len(used))
        first = 0
        for n in program.orders:
            i, j = triangle(n)
            rows = np.zeros((n, n), int)
            rows[i, j] = rows[j, i] = first + np.arange(len(i))
            linear = picos.Constant(sp.csr_matrix(F[rows.ravel()][:, used]))
            entries = linear * x + picos.Constant(f[rows.ravel()])
            problem.add_constraint(entries.reshaped((n, n)) >> 0)
            first += len(i)
        if cost.any():
            problem.set_objective("min", picos.Constant(cost[used]) | x)
        with _picos_lock, warnings.catch_warnings(action="ignore"):
            # With primals=None a failure comes back as a status, which tells infeasibility apart.
            solution = problem.solve(
                solver=self.name, primals=None, duals=None, max_iterations=MOST_ITERATIONS
            )
        if self.advance is not None:
            self.advance(1)
        if x.value is None:
            return solution.problemStatus, None
        point = np.zeros(len(cost))
        point[used] = x.np2d.ravel()
        return solution.problemStatus, point


@contextmanager
def _deferred_interrupt() -> Iterator[list[int]]:
    """Turn Ctrl-C into a flag for a while: Clarabel would swallow the exception."""
    caught: list[int] = []
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield caught
        return
    signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield caught
    finally:
        signal.signal(signal.SIGINT, handler)
    if caught:
        handler(caught[0], None)
