"""A quick version of experiments/audit.py."""

import jax
import numpy as np
import pytest
from scipy import stats

from experiments import audit
from jaxtrunc.privacy.noise import randomness
from tests.compiling import FULL_EFFORT


@pytest.mark.slow
def test_the_mean_reveals_most_of_its_mu_and_no_more():
    epsilon, mu, claimed = audit.audit(audit.CASES["mean"], 12_000)
    assert 0.6 * claimed < mu <= claimed
    assert 0 < epsilon <= 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "summary, pure",
        "histogram",
        "histogram, person",
        "histogram, group",
        "categorical, pure",
        "hostile loss",
        "person",
        "group",
        "weight",
        "event",
        "condition",
        "count, condition",
    ],
)
def test_other_queries_and_units_reveal_something_and_no_more_than_is_claimed(name):
    epsilon, mu, claimed = audit.audit(audit.CASES[name], 4_000)
    assert mu > 0.1 and not mu > claimed and epsilon <= audit.CASES[name].options["epsilon"]


@pytest.mark.slow
@pytest.mark.parametrize("name", audit.IN_GROUPS)
def test_so_does_a_person_in_several_groups(name, monkeypatch):
    # Each of these eager fits draws on the host, which takes most of its time unless optimised.
    optimised = jax.jit(randomness._next_batch, compiler_options=FULL_EFFORT)
    monkeypatch.setattr(randomness, "_next_batch", optimised)
    epsilon, mu, claimed = audit.audit_groups(audit.IN_GROUPS[name], 4_000)
    assert mu > 0.1 and not mu > claimed and epsilon <= audit.IN_GROUPS[name].options["epsilon"]


@pytest.mark.slow
@jax.debug_key_reuse(False)  # The checker traces every call.
def test_so_does_a_line_of_a_file_that_is_read_with_no_flags():
    epsilon, mu, claimed = audit.audit_file(audit.FILE, 600)
    assert 0.1 < mu <= claimed and epsilon <= audit.FILE.options["epsilon"]


def test_a_lone_row_is_shown_as_often_as_was_set_aside():
    low, high, epsilon = audit.audit_threshold(20_000, 1.0, 0.1)
    assert low < 0.01 < high < 0.02 and epsilon == 0


def test_the_bound_is_just_below_a_known_shift(rng):
    low, high = rng.standard_normal((2, 50_000)) + np.array([[0], [0.5]])
    bound = audit.lower_bound(low, high, lambda t, f: stats.norm.ppf(t) - stats.norm.ppf(f))
    assert 0.42 < bound < 0.5
