import numpy as np
import pytest

import control_rcorp as rc

import rigs
from by_hand import settling
from cases import alone, platoon, running


def integrators(order, dt=0.05):
    return rc.agent(np.eye(order, k=1), np.eye(order)[-1], np.eye(order)[0], dt=0).sample(dt)


def test_a_limit_that_is_not_touched_changes_nothing():
    regulator = running("mixed")
    free, limited = (
        rc.regulation_response(r, 200) for r in (regulator, rc.add_limits(regulator, 1e6))
    )
    assert (free.errors == limited.errors).all()
    assert (free.final_state == limited.final_state).all()
    stepped = rc.regulation_response(rc.add_limits(regulator, 1e6), 200, outages=[(0, 1, 900, 901)])
    np.testing.assert_allclose(stepped.errors, free.errors, atol=1e-10)


@pytest.mark.parametrize(("name", "allowed"), [("cacc_vehicle", 1.5), ("crazyflie", 3)])
def test_a_rig_recovers_from_a_step_30_times_too_large(name, allowed):
    rig = rigs.published().get(name) or pytest.skip("the collection of rigs is absent")
    tuned = rc.design(rig.network(), input_limit=rig.limit)
    assert np.array_equal(tuned.limits.upper, [rig.limit] * 4)
    assert np.array_equal(tuned.limits.lower, -np.array(tuned.limits.upper))
    free = rigs.larger_step(tuned, 30)
    time = rc.regulation_info(free).settling_time
    response = rc.regulation_response(rc.add_limits(free, rig.limit), 4 * time)
    assert settling(response.errors) * rig.plant.dt <= allowed * time
    assert abs(response.errors).max() <= 1.5 * 30 * max(rig.step)
    assert np.abs(response.inputs).max() == max(rig.limit)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("lower", [-1, -0.3])
def test_chains_of_integrators_come_near_to_the_quickest_move(order, lower):
    step = [30, 300, 1000, 3000][order - 1]
    network = rc.Network(
        [integrators(order)] * 2, rc.Graph.chain(2), rc.Exosystem.constant(step, dt=0.05)
    )
    response = rc.regulation_response(rc.add_limits(rc.design(network, Q=1, R=1), 1, lower), 300)
    quickest = (4 ** (order - 1) * np.prod(range(1, order + 1)) / order * step / -lower) ** (
        1 / order
    )
    # Uneven pushes first throw four integrators far off, as docs/hardware.md says.
    assert settling(response.errors) * 0.05 < (5 if (order, lower) == (4, -0.3) else 2.5) * quickest
    assert lower <= np.min(response.inputs) <= np.max(response.inputs) == 1


@pytest.mark.parametrize("observers", [False, True])
def test_vehicles_at_rest_catch_the_leader(observers):
    regulator = rc.design(platoon().replace(exosystem=rc.Exosystem.ramp(20, dt=0.1)))
    regulator = rc.add_limits(rc.add_observers(regulator) if observers else regulator, 2.5)
    response = rc.regulation_response(regulator, 400)
    assert abs(response.errors[..., -1]).max() < 1e-3
    assert np.abs(response.inputs).max() == 2.5
    info = rc.regulation_info(regulator)
    assert info.settling_time == pytest.approx(0.1 * settling(response.errors))
    assert np.max(info.peak_inputs) == 2.5


@pytest.mark.parametrize("upper", [2, np.inf])
def test_a_heater_rests_at_its_limits_and_does_not_wind_up(upper):
    regulator = rc.add_limits(rc.design(alone(rc.agent(0.98, 0.02, 1))), upper, 0)
    reference = np.repeat([5.0, -3, 1], 1000)
    response = rc.regulation_response(regulator, 2999, reference=reference)
    (u,), y = response.inputs[0], response.outputs[0, 0]
    assert u[100:1000] == pytest.approx(min(upper, 5), rel=0.01)
    assert (u[1020:2000] == 0).all()
    assert abs(y[2100:] - 1).max() < 0.02


def test_a_reference_past_the_limit_is_reported():
    info = rc.regulation_info(rc.add_limits(rc.design(alone(rc.agent(0.5, 0.5, 1))), 0.8))
    assert np.isnan(info.settling_time)
    assert info.peak_inputs[0] == 0.8
    assert "more than they give" in repr(info)


def test_limits_survive_observers_and_can_be_taken_off():
    limited = rc.add_limits(rc.design(platoon()), {"agent1": 2}, {1: -3, 2: 0})
    assert "linear loop" in repr(limited)
    assert np.ravel(rc.add_observers(limited).limits).tolist() == [
        *(-np.inf, -3, 0, -np.inf),
        *(np.inf, 2, np.inf, np.inf),
    ]
    assert limited.certificate.verify(limited)
    assert rc.add_limits(limited, np.inf).limits is None


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ((0,), "above"),
        ((-1,), "above"),
        ((1, 2), "above"),
        (([1, 2],), "mapping"),
        ((np.nan,), "finite"),
    ],
)
def test_bad_limits_are_refused(limits, cause):
    with pytest.raises(rc.ModelError, match=cause):
        rc.add_limits(running("platoon"), *limits)
