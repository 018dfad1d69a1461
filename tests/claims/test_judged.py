"""The judge of the stress benchmark can fail, and what it once found stays mended."""

import numpy as np
import pytest

import control_rcorp as rc
from control_rcorp.claims import step_response
from control_rcorp.goals.report import GoalReport

import judge
from cases import CONSTANT, alone

TANK = rc.agent(0.9, 0.1, 1)
BOTH_PINNED = rc.Graph([[0, 1], [1, 0]], [1, 1])


def false_claims(regulator, claims=None):
    false, skipped = judge.verdicts(regulator, claims=claims)
    assert not skipped
    return [text.split(":")[0] for text in false]


@pytest.mark.slow
def test_the_judge_notices_each_figure_that_is_too_good():
    network = rc.Network([TANK] * 2, BOTH_PINNED, CONSTANT, links=rc.Links(1, {0: 0.2}))
    regulator = rc.design(network, settling_time=60, also_on=[rc.Graph.chain(2)])
    assert false_claims(regulator) == []
    said = {c.quantity: c for c in (*regulator.claims, *rc.regulation_info(regulator).claims)}
    delay, (low, high) = said["margins"].value
    for quantity, change in (
        ("radius", dict(value=0.5)),
        ("amplification", dict(value=0.99)),
        ("settling_time", dict(value=said["settling_time"].value - 2)),
        ("settling_time", dict(links="declared")),
        ("lossy_settling_time", dict(value=said["lossy_settling_time"].value / 2)),
        ("margins", dict(value=(delay + 1, (low, high)))),
        ("margins", dict(value=(delay, (low, 1.01 * high)))),
        ("mean_square_stability", dict(value=False)),
        ("radius", dict(quantity="something_new")),
    ):
        claim = said[quantity]._replace(**change)
        assert false_claims(regulator, [claim]) == [claim.quantity]


@pytest.mark.slow
def test_the_judge_notices_a_start_up_that_is_cut_short(monkeypatch):
    monkeypatch.setattr(step_response._Record, "for_all_time", lambda own, seen, _: (seen, True))
    leader = rc.Exosystem.sine(0.5, 1, dt=True) + rc.Exosystem.sine(0.501, 1, np.pi, dt=True)
    assert false_claims(rc.design(alone(TANK, leader), settling_time=60)) == ["peaks"]


def test_the_judge_notices_a_goal_that_is_missed_in_silence(monkeypatch):
    claims = GoalReport.claims
    monkeypatch.setattr(GoalReport, "claims", lambda *given: [next(claims(*given))])
    tuned = rc.design(alone(TANK), settling_time=10)
    assert false_claims(tuned) == []
    assert false_claims(rc.add_limits(tuned, 1.05)) == ["goals"]


@pytest.mark.slow
def test_the_judge_notices_a_miss_under_loss_that_is_none():
    network = alone(TANK, links=rc.Links(loss=0.3))
    claim = rc.Claim("missed_under_loss", ("limit",), "simulated", "It passes its limit.")
    gains = [[1, 0.3]]
    tight, wide = (
        rc.Regulator(network, gains, subject_to=[rc.goals.InputLimit(limit)]) for limit in (1.2, 50)
    )
    assert false_claims(tight, [claim]) == []
    assert false_claims(wide, [claim]) == ["missed_under_loss"]


@pytest.mark.slow
def test_the_judge_knows_the_goals_that_are_classes():
    network, goals = rc.Network([TANK] * 2, rc.Graph.chain(2), CONSTANT), rc.goals
    for kept, missed, key in (
        (goals.SettlingTime(500), goals.SettlingTime(5), "settling"),
        (goals.Overshoot(0.9), goals.Overshoot(0.01), "overshoot"),
        (goals.Margins(10), goals.Margins(85), "Margins"),
        (goals.SyncError(5), goals.SyncError(0.01), "SyncError"),
        (goals.DelayMargin(1), goals.DelayMargin(30), "delay"),
    ):
        good, bad = (rc.Regulator(network, [[2, 0.4]] * 2, subject_to=[X]) for X in (kept, missed))
        (claim,) = (c for c in bad.claims if c.quantity == "given_up")
        assert key in claim.value
        assert false_claims(bad, [claim]) == []
        assert false_claims(good, [claim._replace(value=(key,))]) == ["given_up"]


@pytest.mark.parametrize("unstable", [True, False])
@pytest.mark.slow
def test_another_graph_on_which_it_does_not_settle(unstable):
    network = rc.Network([rc.agent(0, 1, 1)] * 2, rc.Graph(np.zeros((2, 2)), [1, 1]), CONSTANT)
    if unstable:
        regulator = rc.Regulator(network, [[0, 0.8]] * 2, also_on=[BOTH_PINNED])
    else:
        network = network.replace(agents=[rc.agent(1.05, 1, 1), rc.agent(0, 1, 1)])
        regulator = rc.add_limits(rc.design(network, also_on=[BOTH_PINNED]), {1: 0.5})
    text = str(rc.regulation_info(regulator))
    assert ("never settles" if unstable else "not seen to settle") + " on also_on[0]" in text
    assert ("Delay margin" in text) != unstable
    assert false_claims(regulator) == []


def test_a_loose_proof_does_not_make_a_deadbeat_observer_slow():
    plant = rc.agent([[0.744, 0], [0.299, 0.701]], [[0.924, -0.874, -0.926], [0, 0, 0]], [0, 1])
    regulator = rc.design(alone(plant), fastest=True)
    quick, slow = rc.add_observers(regulator), rc.add_observers(regulator, poles=[0.5, 0.6])
    assert quick.radius_bound > regulator.radius_bound
    assert "slow" not in str(quick).lower()
    assert "observers of agent 0 are slower" in str(slow)
    assert "Slow observers" in str(slow)


@pytest.mark.slow
def test_a_time_under_loss_is_judged_before_growing_controls_reach_their_limit():
    network = alone(TANK, rc.Exosystem.ramp(1, dt=True), links=rc.Links(loss=0.5))
    with pytest.warns(rc.RcorpWarning, match="misses settling_time"):
        regulator = rc.design(network, settling_time=100, input_limit=400)
    (claim,) = (X for X in regulator.claims if X.quantity == "lossy_settling_time")
    assert false_claims(regulator, [claim]) == []
    assert false_claims(regulator, [claim._replace(value=claim.value / 2)]) == [claim.quantity]
