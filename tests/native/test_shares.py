"""Scores over their sum, whose last bits decide the alias table."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsketch._samplers import hybrid, pivotal
from jaxsketch._samplers.chances import inclusion_chances
from jaxsketch._samplers.probabilities import largest_ratio, or_uniform, shares_and_flag
from tests.native.support import in_jax, run

# Without their own `jit`, which would keep the first level that it traced.
shares, prepare = shares_and_flag.__wrapped__, hybrid._prepare.__wrapped__


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 33, 1100, 5000])
def test_shares_at_any_scale(path, n, dtype, x64):
    limits, scores = np.finfo(dtype), np.random.default_rng(n).uniform(0.5, 1, n).astype(dtype)
    scales = np.array([[1], [4 * limits.tiny], [2.0 ** (limits.maxexp - 1)]], dtype)
    found, usable = run(jax.vmap(shares), scales * scores)
    assert usable.all() and (found == found[0]).all()
    assert_allclose(found[0], scores / scores.sum(dtype=np.longdouble), rtol=8 * limits.eps)


def test_a_short_sum_goes_by_windows_of_32(level):
    # Of 40 terms, each window takes 20. A sum that has reached 2²⁴ drops every further 1.
    found, _ = run(shares, np.float32([2**24, *[1] * 39]))
    assert_allclose(1 / np.float64(found[0]), 1 + 20 / 2**24, rtol=0, atol=2**-24)


@pytest.mark.parametrize("place", [0, 20, 36])
def test_bad_scores_are_flagged_wherever_they_are(path, place):
    scores = np.ones((5, 37), np.float32)
    scores[:3, place], scores[3] = [np.nan, np.inf, -1e-30], 0
    found, usable = run(jax.vmap(shares), scores)
    assert_array_equal(usable, [False] * 4 + [True])
    assert np.isnan(found[:4]).all() and not np.isnan(found[4]).any()
    assert not run(lambda zeros: shares(zeros, strict=False)[0], scores[3]).any()


def test_hybrid_sets_apart_what_its_definition_does(level):
    def prepared(scores, thresholds, sizes):
        over_sizes = jax.vmap(lambda s, t, k: prepare(s, t, k, room=5), (None, None, 0))
        over_thresholds = jax.vmap(over_sizes, (None, 0, None))
        return jax.vmap(over_thresholds, (0, None, None))(scores, thresholds, sizes)

    scores = np.float32([[8, 0, 4, 2, 1, 0.5, 0.5], [0, 3, 0, 1, 0, 0, 0], [1] * 6 + [-1], [0] * 7])
    cases = scores, np.float32([0, 0.1, 0.25, 1, -1, np.nan]), np.int32([1, 2, 3, 4])
    found, expected = run(prepared, *cases), in_jax(prepared, *cases)
    jax.tree.map(assert_array_equal, found, expected)
    assert_array_equal(found[3][0, 1, 3], [0, 2, 3, -1, -1])


def test_chances_and_their_layout_are_those_of_the_definitions(level):
    def laid_out(scores, k):
        chances, _ = inclusion_chances.__wrapped__(scores, k)
        return chances, pivotal._lay_out.__wrapped__(chances, k, room=13)

    rng = np.random.default_rng(0)
    scores = [rng.pareto(0.5, (20, 12)), rng.integers(0, 3, (20, 12)), [[1] * 4 + [1e-9] * 8]]
    cases = np.float32(np.vstack([*scores, [np.nan] * 12])), np.int32([1, 4, 9, 12, 20])
    every = jax.vmap(jax.vmap(laid_out, (None, 0)), (0, None))
    jax.tree.map(assert_array_equal, run(every, *cases), in_jax(every, *cases))


def test_the_largest_ratio(path):
    scores = np.float32([[1, 0, 3], [1, 2, 3], [np.nan, 0, 3], [0, 0, 0]])
    found = run(jax.vmap(largest_ratio.__wrapped__, (0, None)), scores, np.float32([0.25, 0, 1]))
    assert_array_equal(found, [4, np.inf, np.nan, 0])


def test_only_zeros_become_uniform(path):
    scores = np.float32([[0, 0], [0, 2], [np.nan, 0]])
    assert_array_equal(run(jax.vmap(or_uniform.__wrapped__), scores), [[1, 1], *scores[1:]])
