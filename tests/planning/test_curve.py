"""Failure curves, trial by trial and against the exact multinomial answer."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxsketch as js
from tests.lowering import float64_work
from tests.planning.references import assert_binomial, extremes

KEY = jax.random.key(0)
REPEATED = np.tile(np.eye(4, 5, dtype=np.float32), (10, 1))
SIZES, EPS = [64, 3, 16, 1200, 16, 33], np.array([0.05, 0.5, 1.0])


def curve_of(A=REPEATED, scores=None, sizes=SIZES, eps=EPS, trials=4000, key=KEY):
    return js.failure_curve(key, A, scores, sizes, eps=eps, trials=trials, batch_size=32)


@pytest.mark.parametrize("chances", [None, [1, 2, 2, 3]])
def test_rates_match_the_exact_answer_ties_included(chances):
    curve = curve_of(scores=None if chances is None else np.tile(chances, 10))
    k = np.array(SIZES)[:, None]
    exact = js.bounds.multinomial_failure(k, EPS, rank=4, chances=chances)
    assert_binomial(curve.failures, curve.trials, exact)
    L = 4 if chances is None else 8
    assert np.all(
        (exact <= curve.bounds["master"]) & (curve.bounds["master"] <= curve.bounds["chernoff"])
    )
    for name in ("bernstein", "chernoff"):
        np.testing.assert_allclose(
            curve.bounds[name], getattr(js.bounds, name)(k, EPS, rank=4, L=L), 1e-3, 1e-30
        )
    rows = curve.to_frame()[["k", "eps"]].to_numpy().tolist()
    assert rows == [[size, eps] for size in SIZES for eps in EPS]


@pytest.mark.parametrize(("d", "eps"), [(5, EPS), (13, 0.9)], ids=["side by side", "one by one"])
def test_each_size_judges_the_first_rows_of_the_same_draws(d, eps):
    rng = np.random.default_rng(0)
    A, scores = rng.standard_normal((40, d), np.float32), rng.uniform(1, 2, 40)
    sampler = js.iid(scores, max(SIZES))
    drawn = jax.jit(jax.vmap(lambda i: sampler.draw(jax.random.fold_in(KEY, i)).indices))
    indices = np.asarray(drawn(np.arange(100)))
    distortions = np.array([abs(extremes(A, scores, indices[:, :k]) - 1).max(1) for k in SIZES])
    # With fewer rows than columns the distortion can be exactly 1, which is a tie.
    expected = np.greater.outer(distortions, eps + 1e-9).sum(axis=1)
    np.testing.assert_array_equal(curve_of(A, scores, eps=eps, trials=100).failures, expected)


def test_new_data_and_eps_compile_nothing(compilations):
    key = jax.random.key(1)
    curve_of(trials=100)
    compilations.clear()
    curve_of(2 * REPEATED, eps=EPS / 2, trials=200, key=key)
    assert compilations == []


ROW_METHODS = {
    "bernoulli": js.bernoulli,
    "distinct": partial(js.uniform, replace=False),
    "hybrid": lambda scores, k: js.hybrid(scores, k, threshold=0.05),
    "pivotal": js.pivotal,
    "volume": js.volume,
}


@pytest.mark.parametrize("name", ROW_METHODS)
def test_more_sizes_compile_nothing_and_count_as_each_does_alone(name, compilations):
    A = np.random.default_rng(0).standard_t(2, (500, 3)).astype(np.float32)
    criterion, method = js.criteria.embedding(A), ROW_METHODS[name]
    curve = partial(js.failure_curve, KEY, criterion, None, eps=EPS, trials=200, method=method)
    curve([*range(4, 13), 40])
    compilations.clear()
    failures = curve(range(13, 41, 3)).failures
    assert compilations == []
    subject = {"distinct": len(A), "volume": criterion._matrix}.get(name, criterion.scores)
    alone = js.verify(KEY, criterion, method(subject, 16), eps=EPS, trials=200).failures
    assert 0 < alone[1] < 200
    np.testing.assert_array_equal(failures[1], alone)


def test_a_matrix_of_zeros_never_fails():
    assert not curve_of(0 * REPEATED, trials=100).failures.any()


def test_under_jit_the_counts_are_the_same_and_nan_never_succeeds():
    traced = jax.jit(lambda A, eps: curve_of(A, eps=eps, trials=100))
    np.testing.assert_array_equal(traced(REPEATED, EPS).failures, curve_of(trials=100).failures)
    broken = traced(REPEATED * np.nan, EPS)
    assert (broken.failures == 100).all() and (broken.invalid == 100).all()


def test_float32_trials_stay_in_float32():
    assert not float64_work(lambda A: curve_of(A, trials=100).failures, REPEATED)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"sizes": []}, ValueError, "sizes must be a non-empty sequence"),
        ({"sizes": 100}, ValueError, "sizes must be a non-empty sequence"),
        ({"sizes": [10, 0]}, ValueError, "each entry of sizes must be at least 1"),
        ({"sizes": [10.5]}, TypeError, "each entry of sizes must be a whole number"),
        ({"scores": np.ones(39)}, ValueError, r"scores must have shape \(40,\)"),
        ({"scores": -np.ones(40)}, ValueError, "scores must be finite and non-negative"),
        ({"eps": 0}, ValueError, "eps must lie in"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        curve_of(**change)
