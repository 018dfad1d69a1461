import json
import os
import re
import stat
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import control_rcorp as rc
from control_rcorp.export import storage

import problems
from cases import CONSTANT, EXAMPLE_6, RUNNING, alone, platoon, running

SAMPLE = Path(__file__).with_name("version_1.json")
PAIR = rc.Network(
    [rc.agent(p, 1, 1) for p in (0.5, 1.1)], rc.Graph([[0, 1], [1, 0]], [2, 2]), CONSTANT
)
DESIGNS = {
    **{name: lambda name=name: running(name) for name in RUNNING},
    "global": lambda: rc.design_global(EXAMPLE_6),
    "local": lambda: rc.design_local(PAIR),
    "search": lambda: rc.design_search(PAIR, seed=0),
    "robust": lambda: rc.design_robust(PAIR, [[rc.agent(0.5, 1.3, 1)], []]),
    "robust alone": lambda: rc.design_robust(alone(rc.agent(0.5, 1, 1)), [[rc.agent(0.5, 2, 1)]]),
    "acyclic": lambda: rc.design_acyclic(platoon(rc.Graph.chain(3))),
    "tuned": lambda: rc.design(PAIR, settling_time=60, input_limit={0: 4}, delay_margin=1),
    "the paper's": lambda: rc.paper.example_6().regulator,
    "no model": lambda: rc.Regulator(alone(rc.agent(2, 1, 1), rc.Exosystem(0.5)), [[1.5]]),
    "slow sines": lambda: rc.Regulator(
        alone(
            rc.agent(0.5, 1, 1, dt=1e-4), rc.Exosystem.ramp(dt=1e-4) + rc.Exosystem.sine(1, dt=1e-4)
        ),
        [np.arange(5)],
    ),
    "sparse": lambda: rc.design(
        platoon(rc.Graph.chain(1001), "constant").replace(agents=problems.vehicles(1) * 1001)
    ),
}


def facts(regulator):
    """Return all that can be read of a regulator, as text that keeps every bit."""
    network, certificate, leader = (
        regulator.network,
        regulator.certificate,
        regulator.network.exosystem,
    )
    adjacency = network.graph.adjacency
    parts = [
        [(p.A, p.B, p.C, p.D, p.dt, p.name, p.input_labels) for p in network.agents[:20]],
        (network.E, network.F, network.names, network.dt, network.internal_models, network.links),
        (leader.A0, leader.F, leader.v0, leader.dt, leader, network.graph.pinning, type(adjacency)),
        [graph.adjacency @ np.arange(len(graph)) for graph in (network.graph, *regulator.also_on)],
        (
            regulator.gains,
            regulator.observer_gains,
            regulator.innovation_gains,
            regulator.measured,
            regulator.limits,
        ),
        (regulator.method, regulator.goals, regulator.notes, regulator.attempts),
        certificate and [tuple(p) for p in certificate.proofs[:20] + certificate.peak_proofs[:20]],
        regulator.amplification_bound,
    ]

    def plain(part):
        if isinstance(part, np.ndarray):
            return part.shape, part.astype(float).tolist()
        if isinstance(part, float) or type(part) is int:
            return float(part)
        return list(map(plain, part)) if isinstance(part, list | tuple) else part

    return repr(plain(parts))


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_comes_back_exactly(name, tmp_path):
    regulator = DESIGNS[name]()
    rc.save(regulator, tmp_path / "a.json")
    loaded = rc.load(str(tmp_path / "a.json"))
    assert facts(loaded) == facts(regulator)
    rc.save(loaded, tmp_path / "b.json")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)


def test_what_was_left_out_still_follows_a_change(tmp_path):
    rc.save(rc.design(PAIR), tmp_path / "a.json")
    network = rc.load(tmp_path / "a.json").network.replace(exosystem=rc.Exosystem.ramp(3, dt=True))
    assert network.F[1].tolist() == [[3, 0]]
    assert len(network.internal_models[0].G1) == 2


def test_the_sample_of_version_1_opens():
    regulator = rc.load(SAMPLE)
    network = regulator.network
    assert network.names == ("tank é", 'the "second"', "agent2")
    assert (network.links.delay, network.links.loss) == ({"tank é": 0.5}, 0.1)
    assert [F.tolist() for F in network.F] == [[[2]], [[3]], [[2]]]
    assert [E.tolist() for E in network.E] == [[[-0.02]], [[0], [0.01]], [[0]]]
    assert np.ravel(regulator.limits).tolist() == [0, -5, -5, 5, 5, np.inf]
    assert regulator.goals.settling_time == 150
    assert regulator.measured[1].tolist() == [[1, 0]]
    assert regulator.also_on[0].is_acyclic
    assert regulator.certificate.verify(regulator)
    stored = json.loads(SAMPLE.read_text())["agents"]
    assert [K.tolist() for K in regulator.gains] == [agent["gain"] for agent in stored]
    assert abs(rc.regulation_response(regulator, 900, seed=0).errors[..., -1]).max() < 1e-6


def test_the_samples_of_version_2_open():
    regulator = rc.load(SAMPLE.with_name("version_2.json"))
    network, links = regulator.network, regulator.network.links
    assert network.law == rc.Relay(0.25, True)
    assert (links.delay, links.loss, links.period) == (0.5, 0.1, {"leader": 1})
    assert network.plant.A.tolist() == [[0.9, 0.04, 0], [0.03, 0.8, 0.1], [0, 0, 0.7]]
    assert network.plant.B.tolist() == [[0.1, 0], [0, 0], [0.02, 0.3]]
    assert np.ravel(regulator.limits).tolist() == [-20, -20, 20, 20]
    assert regulator.certificate.verify(regulator)
    assert abs(rc.regulation_response(regulator, 300, seed=0).errors[..., -1]).max() < 1e-6
    following = rc.load(SAMPLE.with_name("version_2_following.json"))
    assert following.network.law == rc.Following(0.6, 0.1)
    assert following.certificate.verify(following)
    assert rc.regulation_info(following).string_gain < 1.001


@pytest.mark.parametrize("name", ["version_2.json", "version_2_following.json"])
def test_version_2_is_written_back_with_only_the_keys_of_version_3_added(name, tmp_path):
    """A change that fails this needs a new version, and a migration."""
    rc.save(rc.load(SAMPLE.with_name(name)), tmp_path / name)
    written, kept = (json.loads(p.read_text()) for p in (tmp_path / name, SAMPLE.with_name(name)))
    assert kept["version"] == 2
    for agent in kept["agents"]:
        agent["observer"] = agent["observer"] and agent["observer"] | {"D": None}
        agent["limits"] = agent["limits"] and agent["limits"] | {"rate": None}
        agent["signals"] = agent["signals"] and agent["signals"] | {"states": None}
    if noise := kept["law"].get("range_noise"):
        kept["law"] |= {"rate_noise": noise, "min_speed": None, "max_speed": None}
    assert written == kept | {"version": 3, "minimize": None, "subject_to": [], "time_unit": "s"}


@pytest.mark.parametrize(
    ("name", "outputs", "peak"),
    [
        ("version_3.json", [1.0050943563663075, 1.0144889531676853], 1.4810927053389293),
        ("version_3_following.json", [0.9742743351028328], 1.245649147031245),
    ],
)
def test_version_3_runs_as_it_did_and_is_written_back_whole(name, outputs, peak, tmp_path):
    """A change that fails this needs a new version, and a migration."""
    regulator = rc.load(SAMPLE.with_name(name))
    response = rc.regulation_response(regulator, 3)
    assert response.outputs[:, 0, -1] == pytest.approx(outputs, rel=1e-8)
    assert np.max(response.inputs) == pytest.approx(peak, rel=1e-8)
    rc.save(regulator, tmp_path / name)
    written, kept = (json.loads(p.read_text()) for p in (tmp_path / name, SAMPLE.with_name(name)))
    assert written == kept


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_an_editor_may_save_it_again(encoding, tmp_path):
    text = json.dumps(json.loads(SAMPLE.read_text()), indent=2, ensure_ascii=False, sort_keys=True)
    (tmp_path / "a.json").write_text("\n" + text, encoding, newline="\r\n")
    assert facts(rc.load(tmp_path / "a.json")) == facts(rc.load(SAMPLE))


def edited(tmp_path, *changes):
    record = json.loads(SAMPLE.read_text())
    for *keys, last, value in changes:
        place = record
        for key in keys:
            place = place[key]
        place[last] = value
    (tmp_path / "a.json").write_text(json.dumps(record))
    return tmp_path / "a.json"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("agents", 2, "gain", 0, 0, 50), "does not prove"),
        (("agents", 2, "A", [[1.5]]), "does not prove"),
        (("agents", 2, "observer", "L", [[9]]), "does not prove"),
        (("certificate", "proofs", 0, "radius", 0.1), "does not prove"),
        (("certificate", "amplification", 1.0), "does not prove"),
        (("also_on", 0, "edges", [[0, 2, 1e6], [1, 0, 1], [2, 1, 1]]), "does not prove"),
        (("exosystem", "A0", [[0.99]]), "modes of A0"),
        (("version", 4), "newer"),
        (("version", "1"), "whole number"),
        (("format", "other"), "not a saved design"),
        (("agents", 1, "B", [[1]]), r"agents\[1\].B must be of shape"),
        (("agents", 1, "gain", 0, 0, "1"), "numbers"),
        (("agents", 1, "gain", 0, 0, float("nan")), "numbers"),
        (("agents", 1, "limit", 3), "without 'limit'"),
        (("graph", "edges", [[0, 3, 1]]), "from 0 to 2"),
    ],
)
def test_an_edit_that_breaks_it_is_named(change, cause, tmp_path):
    with pytest.raises(rc.ModelError, match=cause):
        rc.load(edited(tmp_path, change))


def test_edited_gains_open_without_the_certificate(tmp_path):
    regulator = rc.load(edited(tmp_path, ("agents", 2, "gain", 0, 0, 50), ("certificate", None)))
    assert not regulator.is_stable


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\x80\x04pickle", "not JSON"),
        (b"[" * 200_000, "nested"),
        (b'{"a": 1, "a": 2}', "twice"),
        (b'{"a": ' + b"9" * 9000 + b"}", "not valid JSON"),
        (b'{"a": "\xff"}', "not valid JSON"),
        (b"[1]", "not a saved design"),
        (SAMPLE.read_bytes()[:2000], "cut short"),
    ],
    ids=range(8),
)
def test_another_file_is_refused(content, cause, tmp_path):
    (tmp_path / "a.json").write_bytes(content)
    with pytest.raises(rc.ModelError, match=cause):
        rc.load(tmp_path / "a.json")


def test_what_is_no_file_or_too_large_is_refused(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="Cannot read"):
        rc.load(tmp_path / "none.json")
    with pytest.raises(rc.ModelError, match="Cannot write"):
        rc.save(running("mixed"), tmp_path / "none" / "a.json")
    for call in (rc.load, lambda path: rc.save(running("mixed"), path)):
        with pytest.raises(rc.ModelError, match="folder"):
            call(tmp_path)
    monkeypatch.setattr(storage, "MOST_BYTES", 1000)
    for call in (lambda: rc.load(SAMPLE), lambda: rc.save(running("mixed"), tmp_path / "a.json")):
        with pytest.raises(rc.SizeError, match="limit"):
            call()
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(rc.ModelError, match="No space"):
        rc.save(running("mixed"), tmp_path / "a.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def places(value, path=()):
    keys = (
        value
        if isinstance(value, dict)
        else range(min(len(value), 3))
        if isinstance(value, list)
        else ()
    )
    return [path] * bool(path) + [own for key in keys for own in places(value[key], (*path, key))]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_fuzzed_file_is_refused_or_true(seed, tmp_path):
    rng, spots, opened = np.random.default_rng(seed), places(json.loads(SAMPLE.read_text())), 0
    junk = [
        None,
        True,
        -1,
        0,
        3,
        0.5,
        1e308,
        10**400,
        "inf",
        "x",
        [],
        [[]],
        {},
        [[1, 2]],
        [[1.0]],
        [None],
    ]
    for _ in range(250):
        path = edited(tmp_path, (*spots[rng.integers(len(spots))], junk[rng.integers(len(junk))]))
        if rng.random() < 0.2:
            data = bytearray(SAMPLE.read_bytes())
            data[rng.integers(len(data))] = rng.integers(256)
            path.write_bytes(data)
        try:
            regulator = rc.load(path)
        except rc.ModelError:
            continue
        opened += 1
        assert "Regulator" in repr(regulator)
        if regulator.certificate:
            assert abs(regulator.closed_loop().poles()).max() <= regulator.radius_bound
    assert 0 < opened < 125


def chain(count, **options):
    return rc.Network([rc.agent(0.5, 1, 1)] * count, rc.Graph.chain(count), CONSTANT, **options)


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "a.json"
    rc.save(rc.design(chain(2), settling_time=30), path)
    return path.read_text()


def test_whole_numbers_may_have_a_point(tmp_path):
    rc.save(running("mixed, late, observers, limits"), tmp_path / "late.json")
    for path in (SAMPLE, tmp_path / "late.json"):
        record = json.loads(path.read_text(), parse_int=float)
        (tmp_path / "a.json").write_text(json.dumps(record))
        assert facts(rc.load(tmp_path / "a.json")) == facts(rc.load(path))
    for version, cause in ((4.0, "newer"), (1.5, "whole number, but it is 1.5")):
        with pytest.raises(rc.ModelError, match=cause):
            rc.load(edited(tmp_path, ("version", version)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"settling_time": 30.0', '"settling_time": "30"', 'a number, but it is the text "30"'),
        ('"settling_time": 30.0', '"settling_time": -3', "is -3"),
        ('"delay_margin": null', '"delay_margin": 1e90', r"delay_margin is 1e\+90"),
        ("{", "// mine\n{", "'// mine'. JSON has no comments"),
        ('"gain":', '# mine\n"gain":', "no comments"),
        ('"gain":', '"gains":', "without 'gains', and with 'gain'"),
        ('"gain":', "'gain':", "double quotes"),
        ('"gain":', '"A": 1, "gain":', "'A' comes twice"),
        ('"B": [[1.0]]', '"B": [[1.0, null]]', r"B\[0\]\[1\] must be a number, but it is null"),
        ('"B": [[1.0]]', '"B": [[1.0], [1, 2]]', "rows differ"),
        ('"sparse": false', '"sparse": False', "true, false and null"),
        ('"sparse": false', '"sparse": 0', "true or false, but it is 0"),
        ('"links": null', '"links": {"delay": 0, "loss": 5}', "loss is 5"),
        ('"agents": [1]', '"agents": [7]', "from 0 to 1, but it is 7"),
    ],
)
def test_a_slip_is_named_with_its_line(old, new, cause, encoding, text, tmp_path):
    line = text[: text.index(old)].count("\n") + 1
    (tmp_path / "a.json").write_text(text.replace(old, new, 1), encoding, newline="\r\n")
    with pytest.raises(rc.ModelError, match=rf"line {line}\b") as caught:
        rc.load(tmp_path / "a.json")
    assert re.search(cause, str(caught.value))


@pytest.mark.parametrize(("entry", "key"), [("observer", "D"), ("limits", "rate")])
def test_a_key_that_only_one_agent_lacks_is_named(entry, key, tmp_path):
    record = json.loads(SAMPLE.with_name("version_3.json").read_text())
    del record["agents"][1][entry][key]
    (tmp_path / "a.json").write_text(json.dumps(record))
    with pytest.raises(rc.ModelError, match=rf"line 1\. agents\[1\].{entry}.{key} must be"):
        rc.load(tmp_path / "a.json")


def test_an_endless_delay_margin_is_refused_in_a_design_too():
    with pytest.raises(rc.ModelError, match="Check its unit"):
        rc.design(PAIR, delay_margin=1e90)


@contextmanager
def memory_under(most):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most
    finally:
        tracemalloc.stop()


def test_memory_is_in_step_with_the_file():
    with memory_under(5e6):
        rc.load(SAMPLE)


@pytest.mark.parametrize(
    "change",
    [
        {"links": {"delay": 200, "loss": 0}},
        {"links": {"delay": [[i, 150] for i in range(200)], "loss": 0}, "certificate": None},
        {"links": {"delay": 1e9, "loss": 0}},
        {"internal_models": [{"G1": np.eye(150).tolist(), "G2": [[1]] * 150, "default": False}]},
    ],
    ids=range(4),
)
def test_a_small_edit_cannot_ask_for_a_huge_loop(change, tmp_path):
    path, network = tmp_path / "a.json", chain(200)
    rc.save(rc.design(network), path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with memory_under(1e7), pytest.raises(rc.SizeError, match="its gain acts on 2"):
        rc.load(path)


def test_a_long_delay_that_was_saved_opens(tmp_path):
    network = chain(60, links=rc.Links(200))
    rc.save(rc.Regulator(network, [[0, 1e-4]] * 60), tmp_path / "a.json")
    assert rc.load(tmp_path / "a.json").gains[0].shape == (1, 202)


@pytest.mark.parametrize("dt", [np.float32(0.1), np.float16(0.5), np.int64(2), np.True_])
def test_any_sample_time_is_saved(dt, tmp_path):
    regulator = rc.design(alone(scipy.signal.dlti([1], [1, -0.5], dt=dt)))
    rc.save(regulator, tmp_path / "a.json")
    assert facts(rc.load(tmp_path / "a.json")) == facts(regulator)


def test_no_print_option_reaches_the_file(tmp_path):
    def saved():
        system = scipy.signal.dlti([1], [1, -0.5], dt=np.float32(1 / 3))
        rc.save(rc.design(alone(system), settling_time=30, input_limit=5), tmp_path / "a.json")
        return (tmp_path / "a.json").read_text()

    with np.printoptions(legacy="1.13", precision=2):
        odd = saved()
    assert odd == saved()


@pytest.mark.skipif(os.name != "posix", reason="modes are those of POSIX")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, None])
def test_the_draft_is_never_more_open_than_the_file(mode, tmp_path, monkeypatch):
    path, seen = tmp_path / "a.json", []
    if mode:
        path.touch()
        path.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda file: seen.append(stat.S_IMODE(os.stat(file).st_mode)))
    umask = os.umask(0o022)
    try:
        rc.save(running("mixed"), path)
    finally:
        os.umask(umask)
    assert stat.S_IMODE(path.stat().st_mode) == (mode or 0o644)
    assert not seen[0] & ~(mode or 0o644)
