import numpy as np
import pytest

import invariants


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
@pytest.mark.parametrize("family", invariants.FAMILIES)
@pytest.mark.parametrize("faults_of", invariants.PROPERTIES, ids=lambda f: f.__name__)
def test_a_property_holds_under_every_law(faults_of, family, seed):
    assert list(faults_of(family, np.random.default_rng(seed))) == []


@pytest.mark.slow
@pytest.mark.parametrize(("family", "seed"), [("coupled", 41), ("paper", 42)])
def test_on_a_further_graph_a_goal_holds_at_each_delay_or_is_given_up(family, seed):
    assert list(invariants.claims_by_hand(family, np.random.default_rng(seed))) == []
