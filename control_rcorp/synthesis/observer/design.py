"""Output feedback: each agent estimates its own state."""

from __future__ import annotations  # keeps ArrayLike short in help()

from numpy.typing import ArrayLike

from control_rcorp.errors import InfeasibleError, ModelError
from control_rcorp.loop.closed_loop import ClosedLoop, loop_of
from control_rcorp.loop.node import Observer
from control_rcorp.loop.reading import read_measured
from control_rcorp.model.plant import Plant
from control_rcorp.numerics import stacks
from control_rcorp.numerics.placement import read_poles
from control_rcorp.proofs.bounded_real import ObserverProof
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.proofs.proof import Proof
from control_rcorp.regulator import Regulator, assessment_of, derived, remarks_of
from control_rcorp.support import arguments
from control_rcorp.support.display import radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, PerAgent
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.observer.family import tuned_observers
from control_rcorp.synthesis.observer.kalman import ObserverRequest, design_observer
from control_rcorp.synthesis.tuning.certification import certificate_of

SLOW = "Slow observers were chosen because"


@guarded
def add_observers(
    regulator: Regulator,
    *,
    measured: PerAgent[ArrayLike] = None,
    QN: PerAgent[ArrayLike] = None,
    RN: PerAgent[ArrayLike] = None,
    poles: PerAgent[ArrayLike] = None,
    progress: bool = True,
) -> Regulator:
    """Apply the same gains to estimated states.

    Agent i runs x̂⁺ = Ax̂ + Bu + L(m - m̂) on its own measurement m. The nominal poles are those
    of `regulator` and of each A - LC. Disturbances bias the estimate, and the internal model
    removes their effect. Robustness is not inherited, so check it again.

    Where plants act on each other, an observer knows only its own diagonal block. The poles then do
    not separate, so the whole loop is proved again.

    A design with goals gets the least noisy observers found that keep its goals and margins.
    If none does, it gets those that lose least, and its summary says what was lost. The gains were
    not tuned for an observer, so ``design(measured=...)`` rejects loads better, with less noise.

    Parameters
    ----------
    regulator : Regulator
        State-feedback gains.
    measured : array_like or mapping, optional
        The matrix of what an agent senses, m = measured · x, for all agents or by agent.
        By default an agent senses its own output y.
    QN, RN : array_like or mapping, optional
        Covariances of the noise on the state and on m, as for `control.dlqe` with G = I. If one
        is missing it is I. With neither, the noise enters at the controls, at the level that
        keeps the agent's peak gain lowest when its input gain is off by 10%.
    poles : array_like or mapping, optional
        A pole of A - LC for each state of the plant, in place of QN and RN. Quick poles reject
        disturbances sooner, and pass more noise.
    progress : bool, optional
        False turns the progress bar off.

    Returns
    -------
    Regulator

    Raises
    ------
    ConditionError
        If an agent's sensors miss a mode that does not decay.
    InfeasibleError
        If the observers make a coupled loop unstable.

    See Also
    --------
    design, add_limits, regulation_info

    References
    ----------
    The python-control documentation of ``control.dlqe``, for the stationary Kalman filter.

    Examples
    --------
    >>> regulator = rc.add_observers(rc.design(rc.paper.example_6().network))
    >>> regulator.controller(1).input_labels
    ['y_agent1[0]', 'ev_agent1[0]']
    """
    loop = loop_of(regulator)
    problem = loop.problem
    workers = Workers.checked(None, progress)
    count = len(problem)
    given = (problem.lookup.per_agent(*X) for X in ((QN, "QN"), (RN, "RN"), (poles, "poles")))
    options = zip(read_measured(problem, measured), *given, strict=True)
    requests = [_request(problem.plants[i], i, *option) for i, option in enumerate(options)]
    families = stacks.groups(
        stacks.fingerprint(
            *problem.agents[i].loop(), *problem.plants[i][:4], regulator.gains[i], *requests[i]
        )
        for i in range(count)
    )
    kept = [] if regulator.certificate is None else list(regulator.certificate.proofs)
    kept = [proof for proof in kept if proof.kind != ObserverProof.NAME]
    alpha = max((proof.radius for proof in kept), default=0.99)

    tuned = None
    is_free = QN is None and RN is None and any(w.poles is None for w in requests)
    # Under a coupling only the whole loop can rank the filters.
    if is_free and (assessment_of(regulator).goals or problem.interaction):
        tuned = tuned_observers(regulator, [sensors for sensors, *_ in requests], alpha, workers)

    def design_one(twins: list[int]) -> tuple[Observer, Proof]:
        i = twins[0]
        return design_observer(loop, i, alpha, requests[i], None if tuned is None else tuned[i])

    results = workers.map(design_one, families, list(map(len, families)), "Designing observers")
    by_agent = stacks.spread(families, results)
    certificate = regulator.certificate
    notes = [note for note in remarks_of(regulator) if not note.startswith(SLOW)]
    if certificate is not None and problem.interaction:
        certificate = _with_coupling(
            ClosedLoop.of(problem, loop.gains, [by_agent[i][0] for i in range(count)])
        )
    elif certificate is not None:
        if any(by_agent[i][0].radius(problem.plants[i]) > alpha for i, *_ in families):
            if QN is not None or RN is not None:
                cause = "QN and RN ask for that"
            elif poles is not None:
                cause = "poles ask for that"
            else:
                cause = "quicker ones cost margin" if tuned else "no quicker one could be proved"
            notes.append(f"{SLOW} {cause}.")
        proofs = kept + [by_agent[i][1]._replace(agents=(i,)) for i in range(count)]
        certificate = Certificate(proofs, certificate.peak_proofs, certificate.amplification)
    gains, sensors, _ = zip(*(by_agent[i][0] for i in range(count)), strict=True)
    observers = {"observer_gains": gains, "measured": sensors, "innovation_gains": None}
    return derived(regulator, certificate=certificate, notes=notes, **observers)


def _with_coupling(loop: ClosedLoop) -> Certificate:
    """Prove the whole loop again: the separation principle does not hold under a coupling."""
    radius = loop.radius()
    if radius >= 1:
        raise InfeasibleError(
            f"With observers this coupled loop is unstable (radius {radius_text(radius)}), "
            "since each takes its neighbours' effect for a disturbance. Sense more states with "
            "measured, try other poles or QN and RN, or design for a longer settling_time."
        )
    return certificate_of(loop, 1.0)


def _request(
    plant: Plant, i: int, sensors: Array | None, QN: object, RN: object, poles: object
) -> ObserverRequest:
    count, n = plant.sensed(sensors).shape
    if QN is None and RN is None:
        need = f"the observer of agent {i} needs {n}, one for each state of its plant"
        return ObserverRequest(sensors, poles=None if poles is None else read_poles(poles, n, need))
    if poles is not None:
        raise ModelError(f"Both poles and QN or RN are given for agent {i}. Give one or the other.")
    return ObserverRequest(
        sensors,
        arguments.weight(1 if QN is None else QN, f"QN of agent {i}", n, definite=False),
        arguments.weight(1 if RN is None else RN, f"RN of agent {i}", count, definite=True),
    )
