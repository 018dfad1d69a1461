"""A tuned design of a large relay is cut into parts, which workers can take."""

import os
import pickle
import platform
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import control_rcorp as rc
from control_rcorp.claims.performance import Performance
from control_rcorp.loop import layout
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.network.conditions import solvable
from control_rcorp.network.goals import read_goals
from control_rcorp.support.workers import Parcel, Workers
from control_rcorp.synthesis.tuning import parts, tuner
from control_rcorp.synthesis.tuning.constraints import Constraints
from control_rcorp.synthesis.tuning.search import SHAPES

import by_hand
from cases import fleet

COUNT = 12
LIMITS = {i: 2 + i / 4 for i in range(COUNT)} | {4: 30}


@pytest.fixture(autouse=True)
def _small_parts(monkeypatch):
    monkeypatch.setattr(layout, "MOST_GROUP_ENTRIES", 32)
    monkeypatch.setattr(parts, "PART_STATES", 8)


def uneven(law=None):
    """Return two shapes in turn, on a late chain. One agent has ten times the others' step."""
    cars = (rc.plants.vehicle(0.2 + i / 30, dt=0.1) for i in range(COUNT))
    agents = [
        car if i % 2 else rc.agent(0.9, [[0.1, 0.05]], 1, dt=0.1) for i, car in enumerate(cars)
    ]
    F = [[[10 if i == 4 else 1]] for i in range(COUNT)]
    leader, links = rc.Exosystem.constant(dt=0.1), rc.Links(0.2)
    law = law or rc.Relay()
    return rc.Network(agents, rc.Graph.chain(COUNT), leader, F=F, law=law, links=links)


def split(network):
    problem, weights = solvable(network), [tuner.Weights()] * COUNT
    goals, whole = read_goals(problem, None, LIMITS, None), tuner.layout_of(problem, weights)
    part = parts.Part(tuner.families_of(whole, goals, weights), Constraints(whole, goals, 1, 10))
    return parts.Parts(part, Workers())


@pytest.mark.parametrize("feedforward", [False, True])
def test_the_parts_together_show_what_the_whole_does(feedforward):
    cut = split(uneven(rc.Relay(feedforward=feedforward)))
    assert len(cut.parts) == 4
    x = np.log(SHAPES[0]._replace(push=2, share=1.5, relief=1.1))
    slack = parts.Slack(np.linspace(0, 1, COUNT), np.arange(COUNT) % 3, np.zeros(1))
    with np.errstate(all="ignore"):
        _, (gains, joined) = cut.at([x - 0.1, x], slack, np.inf)
        expected, whole = cut.whole.at(x, slack, np.inf)
    for K, own in zip(gains, expected, strict=True):
        assert_array_equal(K, own)
    assert joined.start.overshoot > 0.01
    assert joined.start.samples == whole.start.samples
    for name in ("soft_samples", "overshoot", "peak_inputs", "steady_inputs", "squared_errors"):
        assert_allclose(getattr(joined.start, name), getattr(whole.start, name), 5e-3, 1e-12)
    assert_allclose(joined.usage, whole.usage, 5e-3)
    assert_allclose(joined.violations[:6], whole.violations[:6], atol=5e-3)
    loop = ClosedLoop(cut.whole.constraints.layout, gains)
    with np.errstate(all="ignore"):
        assert_allclose(cut.performance(loop).margins, Performance.of(loop).margins)
    assert np.isnan(next(cut.at([np.r_[-8, x[1:]]], slack, 50))[1].start.samples)


def test_agents_that_hear_each_other_stay_together():
    assert not split(uneven(rc.Relay(cohesion=0.2))).parts


@pytest.mark.slow
def test_workers_give_the_same_gains_and_those_keep_the_limits():
    with ProcessPoolExecutor(2) as pool:
        spread = rc.design(uneven(), input_limit=LIMITS, executor=pool)
    alone = rc.design(uneven(), input_limit=LIMITS)
    for K, expected in zip(spread.gains, alone.gains, strict=True):
        assert_array_equal(K, expected)
    free = rc.Regulator(spread.network, spread.gains)
    errors, inputs = by_hand.Rig(free).switch_on().run(200, lambda *_: [2])
    assert by_hand.settling(errors) == round(10 * rc.regulation_info(spread).settling_time)
    assert all(abs(inputs[i]).max() <= limit for i, limit in LIMITS.items())


@pytest.mark.slow
def test_workers_give_the_papers_law_the_same_gains_and_proofs():
    network = fleet(COUNT, "constant")
    with ProcessPoolExecutor(2) as pool:
        spread = rc.design(network, settling_time=100, executor=pool)
    alone = rc.design(network, settling_time=100)
    assert_array_equal(spread.gains, alone.gains)
    assert_array_equal(*([proof.P for proof in r.certificate.proofs] for r in (spread, alone)))


def test_a_process_opens_a_parcel_once():
    packed = pickle.dumps(Parcel([1, 2]))
    assert pickle.loads(packed).open() == [1, 2]
    assert pickle.loads(packed).open() is pickle.loads(packed).open()


PAGES = """
import resource, numpy as np
from control_rcorp.support.workers import _keeping_memory
def pages(_):
    first = resource.getrusage(0).ru_minflt
    for _ in range(50):
        np.ones(2**18)
    return resource.getrusage(0).ru_minflt - first
print(pages(0), _keeping_memory(pages, 0), pages(0))
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The setting is glibc's.")
def test_a_worker_that_trims_its_memory_does_so_only_between_our_tasks():
    env = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", PAGES], env=env)
    before, during, after = map(int, printed.split())
    assert 10 * during < min(before, after)
