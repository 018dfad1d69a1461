"""Figures that were once wrong or unsaid, checked by stepping the running controllers."""

import re
import warnings

import control as ct
import numpy as np
import pytest

import control_rcorp as rc

from by_hand import Rig

DT = 0.1


def cars(count):
    return [rc.plants.vehicle(0.2 + 0.1 * i, dt=DT) for i in range(count)]


def unclipped(regulator):
    return Rig(rc.Regulator(regulator.network, regulator.gains)).switch_on()


def row(regulator, title):
    """Return the cells of a goal in the summary's table."""
    rows = (re.split(r"\s{2,}", line.strip()) for line in str(regulator).splitlines())
    (found,) = (cells[1:] for cells in rows if cells[0] == title)
    return found


@pytest.mark.slow
def test_a_tiny_ripple_does_not_hide_the_overshoot_of_a_step():
    leader = rc.Exosystem.constant(5, dt=DT) + rc.Exosystem.sine(0.2, 0.01, dt=DT)
    network = rc.Network(cars(4), rc.Graph.ring(4), leader, law=rc.Relay())
    regulator = rc.design(network, settling_time=10)
    overshoot = unclipped(regulator).run(600)[0].max() / 5
    _, value, status, *_ = row(regulator, "Overshoot (default)")
    assert float(value.rstrip("%")) / 100 == pytest.approx(overshoot, abs=0.005)
    assert (status == "gave way") == (overshoot > 0.2)


@pytest.mark.slow
def test_an_input_limit_holds_under_the_declared_loss_or_a_warning_gives_the_peak():
    leader, links = rc.Exosystem.constant(5, dt=DT), rc.Links(delay=0.3, loss=0.2)
    network = rc.Network(cars(4), rc.Graph.chain(4), leader, links=links)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rc.RcorpWarning)
        regulator = rc.design(network, input_limit=2.5)
    said = [re.search(r"lossy links.* reaches -?([\d.]+\d)", str(X.message)) for X in caught]
    promised = max([2.5, *(float(found[1]) for found in said if found)])
    rng = np.random.default_rng(1)

    def transit(*_):
        return [3] * (rng.random() >= 0.2)

    peaks = [np.abs(unclipped(regulator).run(400, transit)[1]).max() for _ in range(9)]
    assert np.median(peaks) <= promised  # that is the worst of some runs, and no bound
    assert promised / 2 < max(peaks) < 1.25 * promised
    assert np.abs(unclipped(regulator).run(400, lambda *_: [3])[1]).max() <= 2.5


@pytest.mark.slow
def test_an_input_limit_holds_when_messages_come_early():
    leader = rc.Exosystem.ramp(1, -3, dt=DT)
    network = rc.Network(cars(3), rc.Graph.chain(3), leader, law=rc.Relay(), links=rc.Links(1.0))
    regulator = rc.design(network, input_limit=2.5)
    runs = [unclipped(regulator).run(700, lambda *_, k=k: [k]) for k in range(11)]
    peaks = [np.abs(inputs).max() for _, inputs in runs]
    assert 2 < max(peaks) <= 2.5
    assert max(abs(errors[..., -1]).max() for errors, _ in runs) < 0.01


@pytest.mark.slow
def test_the_skew_under_a_load_is_shown_and_can_be_bounded():
    def axis(inertia):
        A = np.diag([1, 0.165 / inertia], 1) - np.diag([0, 0.005 / inertia, 500])
        return rc.agent(A, [0, 0, 500], [1, 0, 0], E=[0, -8 / inertia, 0], dt=0).sample(0.002)

    pinned, leader = rc.Graph(np.zeros((2, 2)), [1, 1]), rc.Exosystem.constant(10, dt=0.002)
    network = rc.Network([axis(0.05), axis(0.1)], pinned, leader, law=rc.Relay())
    free = rc.design(network, input_limit=210)
    bounded = rc.design(network, input_limit=210, subject_to=[rc.goals.SyncError(0.05)])
    (apart, _), (together, inputs) = (unclipped(X).run(1000) for X in (free, bounded))
    skew = np.ptp(apart, axis=0).max()
    assert float(row(free, "SyncError")[0]) == pytest.approx(skew, rel=1e-3)
    assert np.ptp(together, axis=0).max() <= 0.05 < skew
    assert np.abs(inputs).max() <= 210
    assert abs(together[..., -1]).max() < 0.01


def test_a_stable_plant_of_thirty_states_can_follow():
    A = np.diag(np.ones(29), -1) - np.diag(np.linspace(1, 5, 30))
    plant = ct.ss(A, np.eye(30, 1), np.ones(30), 0).sample(DT)
    leader = rc.Exosystem.constant(dt=DT)
    regulator = rc.design(rc.Network([plant] * 2, rc.Graph.chain(2), leader, law=rc.Following(1)))
    loop = regulator.closed_loop()
    assert abs(loop.poles()).max() <= regulator.radius_bound < 1
    state = np.zeros(loop.nstates)
    for _ in range(20_000):
        state = loop.A @ state + loop.B[:, 0]
    assert (loop.C @ state + loop.D[:, 0])[2:4] == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_refusal_gives_the_bound_on_the_amplification_that_was_asked_for():
    network = rc.Network([rc.agent(1, 0.1, 1)], rc.Graph.chain(1), rc.Exosystem.ramp(1, dt=True))
    with pytest.raises(rc.InfeasibleError, match=r"The bound max_amplification=1\.2\. Raise"):
        rc.design(network, settling_time=3, max_amplification=1.2)
