import control as ct
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import control_rcorp as rc
from control_rcorp.synthesis.tuning import second_stage

import independent
import problems
import rigs
from by_hand import settling
from cases import CONSTANT, alone, fleet, mixed, platoon

REAL = rigs.published()
MADE_UP = rigs.made_up()
STEP = rc.Exosystem.constant(5, dt=0.1)
z = ct.tf([1, 0], 1, True)


def cars(graph=problems.TRIAL_GRAPH, leader=STEP):
    return rc.Network(problems.vehicles(len(graph), leader.dt), graph, leader)


def usable(regulator, within, limit=np.inf, delay=1):
    """Check a design by plain simulation and eigenvalues, and return its settling time."""
    samples = int(2.5 * within / regulator.network.dt)
    time, overshoot, peaks = independent.step_info(regulator, samples)
    limits = limit if isinstance(limit, dict) else dict.fromkeys(range(len(peaks)), limit)
    assert all((peaks[i] <= bound).all() for i, bound in limits.items())
    assert overshoot <= 0.2 or len(regulator.network.exosystem.A0) > 1
    assert independent.stands(regulator, delay)
    assert independent.radius(regulator) <= regulator.radius_bound < 1
    assert time <= within * (1 + 1e-9)
    return time


@pytest.mark.parametrize("name", REAL or [pytest.param(None, marks=pytest.mark.skip("no rigs"))])
@pytest.mark.slow
def test_real_rigs_are_usable_and_quicker_than_plain_lqr(name):
    rig = REAL[name]
    usable(rc.design(rig.network(), input_limit=rig.limit), rig.lqr_settling, rig.limit)
    time = 2 * rig.lqr_settling
    regulator = rc.design(rig.network(), settling_time=time, input_limit=rig.limit)
    assert usable(regulator, time, rig.limit) >= 0.7 * time


@pytest.mark.slow
@pytest.mark.skipif(not REAL, reason="no rigs")
@pytest.mark.parametrize("change", [1e-13, 1e-11, 1e-9, 1e-7])
def test_rounding_does_not_cost_a_margin_that_can_be_kept(change):
    rig = REAL["lcl_inverter"]
    limit = np.multiply(rig.limit, 1 + change)
    usable(rc.design(rig.network(), input_limit=limit), rig.lqr_settling, limit)


@pytest.mark.slow
@pytest.mark.skipif(not REAL, reason="no rigs")
def test_keeping_a_limit_under_loss_leaves_the_loop_quick_under_loss():
    rig = REAL["crazyflie"]
    network = rig.network().replace(links=rc.Links(3 * rig.plant.dt, 0.2))
    response = rc.regulation_response(rc.design(network, input_limit=rig.limit), 200, seed=0)
    assert settling(response.errors) * rig.plant.dt < 50


@pytest.mark.slow
@pytest.mark.parametrize("name", MADE_UP)
def test_a_limit_is_used_up_and_a_later_time_is_gentler(name):
    rig = MADE_UP[name]
    quickest = rc.design(rig.network(), input_limit=rig.limit)
    time = 2 * rc.regulation_info(quickest).settling_time
    usable(quickest, time / 2, rig.limit)
    gentle = rc.design(rig.network(), settling_time=time)
    assert usable(gentle, time) >= 0.7 * time
    assert max(map(np.linalg.norm, gentle.gains)) < max(map(np.linalg.norm, quickest.gains))
    assert "Given up" not in str(quickest) + str(gentle)


@pytest.mark.slow
def test_agents_use_their_own_limits():
    limits = {0: 2.5, 2: 0.05}
    regulator = rc.design(cars(), input_limit=limits)
    info = rc.regulation_info(regulator)
    usable(regulator, info.settling_time, limits)
    assert info.peak_inputs[2] > 0.045
    assert info.peak_inputs[0] > 0.1
    # On a cycle the two searches can end in different local minima.
    own, least = (rc.design(cars(rc.Graph.chain(4)), input_limit=X) for X in (limits, 0.05))
    assert rc.regulation_info(own).settling_time < rc.regulation_info(least).settling_time
    assert_array_equal(np.ravel(regulator.goals.input_limit), [2.5, np.inf, 0.05, np.inf])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ramp", "sine"])
@pytest.mark.parametrize("graph", [problems.TRIAL_GRAPH, rc.Graph.chain(6)])
def test_moving_leaders(kind, graph):
    regulator = rc.design(platoon(graph, kind), settling_time=250, input_limit=3)
    assert usable(regulator, 250, 3) >= 0.7 * 250
    assert independent.amplification(regulator) <= regulator.amplification_bound <= 10


@pytest.mark.slow
def test_several_outputs_feedthrough_and_disturbances():
    network = mixed()[0]
    regulator = rc.design(network, settling_time=400, delay_margin=2)
    assert usable(regulator, 400, delay=2) >= 0.7 * 400
    assert independent.steady_error(regulator) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "limit"), [("constant", 1), ("ramp", 0.2)])
def test_a_large_cycle_is_tuned_agent_by_agent(kind, limit):
    graph = problems.random_graph(np.random.default_rng(0), 45, 15)
    regulator = rc.design(cars(graph, problems.leader(kind, 0.1)), input_limit=limit)
    assert {proof.kind for proof in regulator.certificate.proofs} == {"small_gain"}
    info = rc.regulation_info(regulator)
    samples = round(15 * info.settling_time)
    time, _, peaks = independent.step_info(regulator, samples)
    assert time == pytest.approx(info.settling_time)
    assert 0.9 * limit < np.max(peaks) <= limit
    assert max(independent.radius_with(regulator, *case) for case in [(0.7,), (1.4,), (1, 1)]) < 1


@pytest.mark.slow
def test_a_longer_delay_is_stood_with_every_shorter_one():
    regulator = rc.design(cars(), delay_margin=0.55)
    usable(regulator, rc.regulation_info(regulator).settling_time, delay=6)
    assert rc.regulation_info(regulator).delay_margin >= 0.6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constant", "ramp"])
def test_the_gain_does_not_follow_the_sample_rate(kind):
    slow, fast = (
        rc.design(cars(rc.Graph.chain(2), problems.leader(kind, dt)), settling_time=15).gains[0]
        for dt in (0.05, 0.001)
    )
    assert (np.abs(np.log(slow[0, :2] / fast[0, :2])) < np.log(2)).all()
    assert abs(slow - fast)[0, 2] < 0.1 * abs(slow).max()  # the gain on acceleration may be near 0


@pytest.mark.slow
@pytest.mark.parametrize("free", [False, True])
def test_units_do_not_matter(free, monkeypatch):
    # On a graph the free entries have many local minima, among which rounding alone can choose.
    graph = rc.Graph.chain(1) if free else problems.TRIAL_GRAPH
    if not free:
        monkeypatch.setattr(second_stage, "MOST_ENTRIES", 0)
    rig, rng = MADE_UP["robot"], np.random.default_rng(0)
    inputs, outputs = np.array([1e3, 1e-3]), np.array([1e-3, 1e2])
    A, B, C, D = independent.matrices(problems.in_other_units(rig.plant, rng, 1e8, 1))
    plant = rc.agent(A, B * inputs, outputs[:, None] * C, D, dt=rig.plant.dt)
    other = rigs.Rig(plant, rig.limit / inputs, rig.step * outputs)
    first, second = (rc.design(r.network(graph), input_limit=r.limit) for r in (rig, other))
    time = rc.regulation_info(first).settling_time
    assert usable(second, 1.05 * time, other.limit) > 0.95 * time


@pytest.mark.slow
def test_the_goals_combine_with_a_radius_and_weights():
    regulator = rc.design(cars(), settling_time=200, max_radius=0.995)
    assert regulator.radius_bound <= 0.995
    assert usable(regulator, 200) < 0.7 * 200
    assert "No slower gain" in str(regulator)

    network = MADE_UP["valve and pump"].network()
    shares = []
    for R in ([1, 100], [100, 1]):
        regulator = rc.design(network, settling_time=300, R=R, Q=1)
        usable(regulator, 300)
        shares.append(np.divide(*rc.regulation_info(regulator).peak_inputs[0]))
    assert shares[0] > 100 * shares[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "goals", "cause"),
    [
        (cars(), dict(settling_time=10, input_limit={1: 0.1}), r"control 0 of agent 1.*graph"),
        (cars(rc.Graph.chain(1)), dict(settling_time=3, delay_margin=0.5), r"delay margin of 0\.5"),
        (alone((z - 1.01) / (z - 0.5) / z), dict(settling_time=8), r"zero.*1\.01"),
        (cars(rc.Graph.ring(12)), dict(settling_time=5), "graph.*hear the leader"),
    ],
)
def test_an_impossible_goal_gives_the_best_time_and_its_cause(network, goals, cause):
    with pytest.raises(
        rc.InfeasibleError, match=rf"(?s)best settling time found is \d.*{cause}"
    ) as error:
        rc.design(network, **goals)
    best = float(str(error.value).split("found is ")[1].split()[0].replace(",", ""))
    usable(rc.design(network, **{**goals, "settling_time": 1.05 * best}), 1.05 * best)


def test_a_reference_that_takes_more_than_the_limit_to_hold():
    with pytest.raises(rc.InfeasibleError, match=r"agent 0 \(tank\) reaches 5, .* limit is 4"):
        rc.design(alone(rc.agent(0.5, 0.1, 1, name="tank")), input_limit=4)


@pytest.mark.slow
def test_a_margin_that_the_plant_rules_out_is_given_up_aloud():
    network = alone(rc.agent(2.5, 1, 1))
    regulator = rc.design(network, settling_time=60)
    assert not independent.stands(regulator)
    assert independent.step_info(regulator, 300)[0] <= 60
    assert "Given up" in str(regulator)
    assert "delay margin is 0 samples" in str(regulator)
    with pytest.raises(rc.InfeasibleError, match="delay"):
        rc.design(network, delay_margin=1)
    with pytest.warns(rc.RcorpWarning, match="DelayMargin"):
        rc.design_agent(network.agents[0], CONSTANT, 10, settling_time=60)


def test_controls_that_grow_are_pointed_out():
    network = alone(rc.agent(0.9, 0.1, 1), rc.Exosystem.ramp(0.01, dt=True))
    assert "grow without bound" in str(rc.design(network, input_limit=1))


@pytest.mark.parametrize(
    ("goals", "words"),
    [
        (dict(settling_time=0), "positive"),
        (dict(delay_margin=-1), "from 0 up"),
        (dict(input_limit=0), "positive"),
        (dict(input_limit=[1, 2, 3, 4]), "mapping"),
        (dict(input_limit=np.nan), "finite"),
        (dict(input_limit=np.inf), "no control"),
        (dict(settling_time=50, fastest=True), "fastest"),
    ],
)
def test_malformed_goals(goals, words):
    with pytest.raises(rc.ModelError, match=words):
        rc.design(cars(), **goals)


def test_a_start_up_that_is_empty_or_endless_is_refused():
    with pytest.raises(rc.ModelError, match="size of the change"):
        rc.design(cars(leader=rc.Exosystem.constant(0, dt=0.1)), settling_time=10)
    with pytest.raises(rc.SizeError, match="samples"):
        rc.design(cars(), settling_time=1e9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "goal", [{"delay_margin": 1e9}, {"delay_margin": 20}, {"input_limit": 1e-6}]
)
def test_a_large_network_stops_once_its_goal_needs_too_long_a_start_up(goal, monkeypatch):
    monkeypatch.setattr("control_rcorp.claims.free_response.MOST_WORK", 2e8)
    with pytest.raises(rc.SizeError, match=f"For {next(iter(goal))}.* samples"):
        rc.design(fleet(120, "constant"), **goal)


@pytest.mark.slow
def test_agents_that_are_tuned_alone_make_a_network_with_margins():
    network = cars(leader=rc.Exosystem.ramp(dt=0.1))
    peak, goals = (
        network.graph.peak_gain(),
        dict(settling_time=200, input_limit=2, delay_margin=0.2),
    )
    gains = [rc.design_agent(car, network.exosystem, peak, **goals).K for car in network.agents]
    assert independent.stands(rc.Regulator(network, gains), delay=2)
    first = rc.Regulator(alone(network.agents[0], network.exosystem), gains[:1])
    time, _, peaks = independent.step_info(first, 5000)
    assert 140 <= time <= 200
    assert peaks[0] <= 2


def test_the_bare_default_says_whether_it_stands_a_sample():
    verdicts = set()
    for goal in ({}, {"max_radius": 0.9995}):
        for graph in (problems.TRIAL_GRAPH, rc.Graph.chain(3)):
            regulator = rc.design(platoon(graph), **goal)
            stands = independent.radius_with(regulator, delay=1) < 1
            assert ("settling_time" not in str(regulator)) == stands
            verdicts.add(stands)
    assert verdicts == {True, False}


@pytest.mark.slow
def test_observers_keep_a_tuned_design_or_say_what_is_lost():
    verdicts = set()
    for name in ("motor speed", "tanks", "cart and pendulum"):
        rig = MADE_UP[name]
        time = 3 * rc.regulation_info(rc.design(rig.network(), input_limit=rig.limit)).settling_time
        regulator = rc.add_observers(rc.design(rig.network(), settling_time=time))
        assert independent.step_info(regulator, int(2 * time / rig.plant.dt))[0] <= time
        assert ("Lost with the observers" in str(regulator)) != independent.stands(regulator)
        verdicts.add(independent.stands(regulator))
    assert verdicts == {True, False}


@pytest.mark.slow
def test_an_observer_that_ignores_its_sensor_says_so():
    for plant, idle in ((rc.agent(0.5, 1, 1, dt=0.1), True), (rc.plants.vehicle(dt=0.1), False)):
        network = rc.Network([plant], rc.Graph.chain(1), rc.Exosystem.constant(dt=0.1))
        observed = rc.add_observers(rc.design(network, settling_time=20))
        assert (abs(observed.observer_gains[0]).max() < 1e-5) == idle
        assert ("ignores its sensor" in str(observed)) == idle
