import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsketch as js
from jaxsketch._native import loading
from jaxsketch._samplers.bernoulli import _poisson_thresholds
from jaxsketch._samplers.chances import OVERFLOW_CHANCE, kept_rows, slots_for
from tests.samplers.support import (
    KEY,
    SCORES,
    TRIALS,
    K,
    N,
    as_integers,
    assert_binomial,
    draw_many,
    reference_chances,
    row_counts,
    subset_codes,
)

# Enough rows for the Poisson route: one certain, one likely, two fairly likely, and many rare.
TALL = np.float32(np.r_[0, np.full(100, 0.05), 100, 7, 5, 2, np.full(100, 0.03), 0])


@pytest.mark.parametrize(
    "scores",
    [SCORES, np.ones(N), 4.0 ** -np.arange(N), np.r_[1e30, 1e30, np.full(8, 1e-30)]],
    ids=["mixed", "equal", "geometric", "beyond the range of float32"],
)
def test_chances_are_capped_and_sum_to_k(scores):
    chances = js.bernoulli(scores, K).chances
    np.testing.assert_allclose(chances, reference_chances(scores, K), rtol=1e-6)


def test_rounding_leaves_faint_rows_their_chance():
    chances = js.bernoulli(np.r_[np.full(K, 0.1), np.full(N - K, 1e-12)], K).chances
    np.testing.assert_allclose(chances[K:], 1e-11, rtol=1e-6)


def test_chances_are_differentiable():
    jacobian = jax.jit(jax.jacrev(lambda scores: js.bernoulli(scores, K).chances))
    nudged = [reference_chances(SCORES + 1e-6 * step, K) for step in np.eye(N)]
    expected = (np.array(nudged) - reference_chances(SCORES, K)).T / 1e-6
    np.testing.assert_allclose(jacobian(SCORES), expected, atol=1e-5)
    # With too few rows every chance is 0 or 1.
    np.testing.assert_array_equal(jacobian(SCORES * (SCORES > 2)), 0)


def test_rows_are_independent():
    q = reference_chances(SCORES, K)
    members = (np.arange(2**N)[:, None] >> np.arange(N)) & 1
    counts = np.bincount(subset_codes(draw_many(js.bernoulli(SCORES, K))), minlength=2**N)
    assert_binomial(counts, TRIALS, np.where(members, q, 1 - q).prod(axis=1))


def test_the_poisson_route_keeps_rows_independently():
    sampler, q = js.bernoulli(TALL, K), reference_chances(TALL, K)
    assert sampler._darts is not None
    S = draw_many(sampler)
    indices, weights = np.asarray(S.indices), np.asarray(S.weights)
    used = weights > 0
    assert not np.any(S.overflow)
    assert (np.diff(indices)[used[:, 1:]] > 0).all()
    np.testing.assert_allclose(weights[used], q[indices[used]] ** -0.5, rtol=1e-6)
    assert_binomial(row_counts(S), TRIALS, q)
    sizes = np.ones(1)
    for chance in q:
        sizes = np.convolve(sizes, [1 - chance, chance])
    assert_binomial(np.bincount(used.sum(axis=1), minlength=len(sizes)), TRIALS, sizes)


def test_the_poisson_route_with_nothing_left_to_chance():
    S = draw_many(js.bernoulli(TALL * (TALL > 4), K))
    np.testing.assert_array_equal(row_counts(S), TRIALS * (TALL > 4))


def test_running_out_of_darts_is_an_overflow():
    sampler = js.bernoulli(TALL, K)
    always_more = jax.tree.map(np.zeros_like, sampler._darts.count_thresholds)
    darts = dataclasses.replace(sampler._darts, count_thresholds=always_more)
    S = draw_many(dataclasses.replace(sampler, _darts=darts))
    assert np.all(S.overflow) and np.isnan(S.weights).all()


def test_the_work_of_a_draw_does_not_grow_with_n(monkeypatch):
    monkeypatch.setattr(loading, "native_kernels", lambda: None)  # XLA cannot count a kernel's.

    def operations(n):
        sampler = jax.eval_shape(lambda scores: js.bernoulli(scores, K), np.ones(n, np.float32))
        return jax.jit(type(sampler).draw).lower(sampler, KEY).cost_analysis()["flops"]

    assert operations(1_000_000) < 1.1 * operations(1000)


def test_poisson_counts_are_right_in_both_tails():
    thresholds, counts = jax.jit(_poisson_thresholds, static_argnums=1), np.arange(110_001)
    for mean in np.float32([0, 1e-9, 0.7, 25, 100_000.5]):
        below = as_integers(thresholds(mean, 110_000))
        for found, expected in [(below, stats.poisson.cdf), (2**64 - below, stats.poisson.sf)]:
            found = found.astype(float) / 2**64
            np.testing.assert_allclose(found, expected(counts, float(mean)), rtol=1e-4, atol=1e-18)


@pytest.mark.parametrize("mean", [1, 4, 200, 10**6])
def test_buffers_rarely_overflow_and_waste_little(mean):
    slots = slots_for(mean)
    assert stats.poisson.sf(slots, mean) < OVERFLOW_CHANCE
    assert slots < mean + 7.5 * mean**0.5 + 20


def test_a_full_buffer_is_flagged_only_when_rows_are_lost():
    chances, compact = np.full(N, 0.25, np.float32), jax.jit(kept_rows, static_argnums=2)
    full = compact(SCORES > 1, chances, 4)
    np.testing.assert_array_equal(full.indices, [0, 3, 5, 9])
    np.testing.assert_array_equal(full.weights, 2)
    assert not full.overflow
    assert compact(SCORES > 0.5, chances, 4).overflow
    np.testing.assert_array_equal(compact(SCORES < 0, chances, 4).weights, 0)


def test_exponent():
    exact, q = SCORES / 10, reference_chances(SCORES, K)
    assert js.bernoulli(SCORES, K).exponent(exact) == pytest.approx(q[2] / exact[2])
    few = SCORES * (SCORES > 1)
    assert js.bernoulli(few, K).exponent(few / 10) == np.inf
    assert js.bernoulli(few, K).exponent(exact) == 0
