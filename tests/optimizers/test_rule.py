"""`auto`'s rule on scalars alone: each bound by what it does, and the order in the manual."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

from polyax._auto import rule
from polyax._auto.constants import CONSTANTS
from polyax._auto.history import History
from polyax._auto.measurements import Bearings, LeafSums, Measurements


def situation(wanted=1e-3, last_rate=1e-3, cosines=(0.0,), age=100, **changes):
    """One in which the Polyak step size is `wanted`, and the unit is 1."""
    cosines = jnp.array(cosines)
    ones = jnp.ones_like(cosines)
    history = History.blank(jnp.float32)._replace(
        age=jnp.int32(age), mean_excess=jnp.float32(wanted / 2), norm=jnp.float32(1)
    )
    leaves = LeafSums(ones, cosines, ones)
    usual = rule.Situation(
        last_rate=jnp.float32(last_rate),
        has_moved=jnp.array(True),
        history=history,
        is_silent=jnp.array(False),
        measured=Measurements(1.0, jnp.float32(1), leaves, cosines.max(), cosines, True, True),
        bearings=Bearings(jnp.float32(1), jnp.float32(0), jnp.array(False)),
        leaf_factors=ones,
        density=jnp.float32(1),
        num_steps=None,
        steps_left=None,
        scale=jnp.float32(1),
        max_rate=None,
    )
    return usual._replace(**changes)


def rate(**options):
    return pytest.approx(float(rule.decide(situation(**options), CONSTANTS).rate), rel=1e-5)


def test_the_rate_falls_at_once_and_rises_over_a_tenth_of_the_run():
    against = {"cosines": (-0.1,)}
    assert rate(wanted=9e-4, **against) == 9e-4
    assert rate(wanted=1e-6, **against) == 1e-3 * np.exp(-0.15)  # the floor
    assert rate(wanted=2e-3) == 1e-3 * 2**0.1
    assert rate(wanted=0.1, age=5) == 3e-3
    assert rate(wanted=0.0) == 1e-3


def test_only_a_steady_gradient_lifts_the_ceiling_and_only_for_its_own_leaf():
    high = {"wanted": 9.0, "last_rate": 0.15, "age": 5}
    assert rate(**high) == 0.2
    assert rate(cosines=(1.0,), **high) == 0.45
    decision = rule.decide(situation(cosines=(1.0, 0.0), **high), CONSTANTS)
    np.testing.assert_allclose(decision.leaf_shares * decision.rate, [0.45, 0.2], rtol=1e-6)
    assert rate(wanted=9.0, last_rate=1.0) == 0.5


def test_the_floor_rises_by_an_amount_and_max_rate_overrules_it():
    agreeing = {"wanted": 1e-9, "last_rate": 0.01, "cosines": (0.1,)}
    assert rate(**agreeing) == 0.011
    assert rule.decide(situation(**agreeing), CONSTANTS).at_floor
    assert rate(max_rate=0.01, scale=jnp.float32(2), **agreeing) == 0.005


def test_only_under_sparse_gradients_does_the_floor_rise_without_agreement():
    undecided = {"wanted": 1e-9, "last_rate": 0.01, "cosines": (-1e-3,)}
    assert rate(density=jnp.float32(0.1), **undecided) == 0.011
    assert rate(**undecided) == 0.01 * np.exp(-0.15)


def test_a_silent_loss_doubles_the_rate_no_further_than_the_floor_would():
    silent = {"wanted": 0.0, "age": 1, "is_silent": jnp.array(True), "last_rate": 0.01}
    assert rate(cosines=(1.0,), **silent) == 0.02
    assert rate(cosines=(0.1,), **silent) == 0.011


@given(st.floats(-30, 30), st.floats(-12, 3), st.floats(-1, 1), st.integers(1, 10**6))
def test_no_situation_more_than_triples_the_rate(wanted, last, cosine, age):
    now = situation(10.0**wanted, 10.0**last, (cosine,), age)
    decision = rule.decide(now, CONSTANTS)
    assert 0 < decision.rate <= 3.0001 * 10.0**last
    assert 0 < decision.leaf_shares[0] <= 1


def test_the_history_is_that_of_a_transcription_in_numpy():
    rng = np.random.default_rng(0)
    losses = 5 + np.exp(-np.arange(40) / 9) + 0.02 * rng.standard_normal(40)
    history = History.blank(jnp.float32)
    for loss in losses:
        history = history.after(jnp.float32(loss), jnp.float32(2), CONSTANTS)
    recent = losses[0]
    for n, loss in enumerate(losses, 1):
        recent += 8 / (n + 7) * (loss - recent)
    noise = np.average(np.abs(np.diff(losses)), weights=0.9 ** np.arange(39)[::-1])
    gap = 9 * np.sqrt(40 / 100) * (losses.mean() - recent + 6 * noise / np.sqrt(40))
    assert history.gap(jnp.int32(61), CONSTANTS) == pytest.approx(gap, rel=1e-4)


def test_the_manual_lists_the_bounds_in_their_order():
    page = (ROOT / "docs" / "auto.md").read_text()
    listed = re.findall(r"^\d\. `(\w+)`", page, re.MULTILINE)
    assert listed == [bound.__name__ for bound in rule.BOUNDS]
