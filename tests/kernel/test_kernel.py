"""Nyström factors and ridge scores against the whole kernel matrix, in NumPy and float64."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from scipy.stats import chisquare

import jaxsketch as js
from jaxsketch.kernel._pivoting import pivoted_cholesky

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X = np.float32(RNG.standard_t(4, (400, 2)))
RANK, SCALE = 150, 0.25  # Two panels.
KERNEL = js.kernel.RBF(SCALE)


def gaussian(X, Y, scale=SCALE):
    return np.exp(-cdist(X, Y, "sqeuclidean") / (2 * scale**2))


def test_it_is_the_nystrom_approximation_on_its_landmarks():
    fit, K, new = js.kernel.nystrom(KEY, KERNEL, X, RANK), gaussian(X, X), X + np.float32(0.1)
    T, F = np.asarray(fit.indices), np.float64(fit.factor)
    assert fit.rank == len(set(T)) == RANK
    weights = np.linalg.solve(K[np.ix_(T, T)], K[T])
    assert_allclose(F @ F.T, K[:, T] @ weights, atol=1e-4)
    assert_allclose(fit.trace_error, np.trace(K - K[:, T] @ weights), rtol=1e-4)
    assert_allclose(fit.relative_error, fit.trace_error / 400, rtol=1e-6)
    assert_allclose(fit.transform(X), F, atol=1e-4)
    assert_allclose(fit.transform(new) @ F.T, gaussian(new, X[T]) @ weights, atol=1e-4)


@pytest.mark.parametrize("block", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_blocked_pivots_have_the_law_of_single_ones(block):
    points = np.float32([[1, 0, 0, 0], [2, 0.7, 0, 0], [1, 1, 1, 0], [1, 0.3, 0.4, 0.6]])
    law, keys = {}, jax.random.split(KEY, 10_000)
    for order in itertools.permutations(range(4), 3):
        left, law[order] = np.float64(points) @ np.float64(points).T, 1.0
        for i in order:
            law[order] *= left[i, i] / np.trace(left)
            left = left - np.outer(left[i], left[i]) / left[i, i]

    def pivots(key):
        return pivoted_cholesky(key, jnp.vdot, jnp.asarray(points), 3, 0.0, block)[1]

    drawn = np.asarray(jax.jit(lambda keys: jax.lax.map(pivots, keys))(keys))
    counts = [(drawn == order).all(axis=1).sum() for order in law]
    assert chisquare(counts, len(keys) * np.array(list(law.values()))).pvalue > 1e-4


def test_it_stops_at_the_first_landmark_that_meets_tol():
    fit = js.kernel.nystrom(KEY, KERNEL, X, RANK, tol=0.3)
    rank, F = int(fit.rank), np.asarray(fit.factor)
    assert fit.relative_error <= 0.3 < 1 - np.square(F[:, : rank - 1]).sum() / 400
    assert not F[:, rank:].any()
    assert not np.asarray(fit.transform(X))[:, rank:].any()
    assert (np.asarray(fit.indices)[rank:] == -1).all()


def test_duplicates_are_never_both_landmarks():
    repeated = np.tile(X[:8], (50, 1))
    fit = js.kernel.nystrom(KEY, KERNEL, repeated, RANK)
    assert sorted(np.asarray(fit.indices)[: int(fit.rank)] % 8) == list(range(8))
    assert_allclose(fit.factor @ fit.factor.T, gaussian(repeated, repeated), atol=1e-5)


def test_a_smooth_kernel_stops_at_rounding_with_a_right_answer():
    for key in jax.random.split(KEY, 10):
        fit = js.kernel.nystrom(key, js.kernel.RBF(5.0), X, RANK)
        assert fit.rank < 50
        assert_allclose(fit.factor @ fit.factor.T, gaussian(X, X, 5.0), atol=2e-4)


@pytest.mark.slow
def test_it_stops_at_the_rank_of_the_kernel(x64):
    fit = js.kernel.nystrom(KEY, js.kernel.Polynomial(2), np.float64(X[:20]), 30)
    assert fit.factor.shape == (20, 30)
    assert fit.rank == 6
    assert js.kernel.nystrom(KEY, js.kernel.Polynomial(2, 0.0), np.zeros((20, 2)), 30).rank == 0


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_kernels_against_bessel_functions(nu):
    s = np.sqrt(2 * nu) * np.linalg.norm((X[0] - X[1]) / [2, 3])
    expected = 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)
    assert_allclose(js.kernel.Matern([2, 3], nu)(X[0], X[1]), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_users_kernel_never_answers_with_old_data():
    scales, fits, few = {}, [], X[:6]

    def kernel(x, y):
        return jnp.exp(-jnp.square((x - y) / scales["now"]).sum() / 2)

    for scale in (0.25, 0.5):
        scales["now"] = np.full(2, scale, np.float32)
        fits.append(fit := js.kernel.nystrom(KEY, kernel, few, 6))
        assert_allclose(fit.factor @ fit.factor.T, gaussian(few, few, scale), atol=1e-5)
    scales["now"] *= 3
    for fit in fits:
        assert_allclose(fit.transform(few), fit.factor, atol=1e-5)


@pytest.mark.slow
def test_derivatives_to_second_order_with_the_landmarks_fixed(x64):
    points = np.float64(X[:12])

    def fitted(scale):
        def kernel(x, y):
            return jnp.exp(-jnp.square((x - y) / scale).sum() / 2)

        return js.kernel.nystrom(KEY, kernel, points, 8, tol=0.1)

    def ours(scale):
        fit = fitted(scale)
        return jnp.sin(fit.factor).sum() + fit.trace_error + fit.transform(points + 1).sum()

    def textbook(scale):
        def beside(Y):
            return jnp.exp(-cdist(Y, points[T], "sqeuclidean") / (2 * scale**2))

        whitening = jnp.linalg.inv(jnp.linalg.cholesky(beside(points[T]))).T
        F = beside(points) @ whitening
        return jnp.sin(F).sum() + 12 - (F**2).sum() + (beside(points + 1) @ whitening).sum()

    def orders(function):
        return jax.jit(lambda s: jax.jvp(jax.grad(function), (s,), (1.0,)))(1.5)

    T = np.asarray(fitted(1.5).indices)
    T = T[T >= 0]
    assert len(T) < 8
    assert_allclose(orders(ours), orders(textbook), rtol=1e-8)


def exact_ridge_scores(scale, ridge):
    return 1 - ridge * np.diag(np.linalg.inv(gaussian(X, X, scale) + ridge * np.eye(400)))


def ridge_scores(scale, ridge, **options):
    kernel = js.kernel.RBF(scale)
    return np.asarray(js.kernel.ridge_leverage_scores(KEY, kernel, X, ridge, rank=RANK, **options))


@pytest.mark.parametrize(("scale", "ridge"), [(2, 0.1), (0.7, 1), (0.4, 1)])
def test_ridge_scores_are_within_their_stated_error(scale, ridge):
    found, exact = ridge_scores(scale, ridge), exact_ridge_scores(scale, ridge)
    fit = js.kernel.nystrom(KEY, js.kernel.RBF(scale), X, RANK, tol=1e-4 * ridge / 400)
    assert np.abs(found - exact).sum() <= 2 * fit.trace_error / ridge + 1e-5 * exact.sum()
    if scale == 2:  # The landmarks then leave only rounding.
        assert_allclose(found, exact, rtol=0.01)


@pytest.mark.filterwarnings("ignore:Rank or digits")
def test_overestimates_hold_at_any_rank_and_are_close_at_a_high_one():
    for scale, ridge in itertools.product([0.05, 0.3, 2], [1e-4, 0.01, 10]):
        over = ridge_scores(scale, ridge, overestimate=True)
        assert (over >= exact_ridge_scores(scale, ridge) * (1 - 1e-6)).all()
    assert (ridge_scores(2, 1, overestimate=True) < 1.1 * exact_ridge_scores(2, 1)).all()


def test_too_few_landmarks_or_digits_are_reported():
    with pytest.warns(UserWarning, match="Raise rank"):
        ridge_scores(0.05, 0.01)
    with pytest.warns(UserWarning, match="float32"):
        ridge_scores(5, 1e-7)
    with pytest.warns(UserWarning, match="narrowed"):
        assert js.kernel.nystrom(KEY, KERNEL, np.float64(X) + 1e8, RANK).imprecise


def test_under_a_trace_too_few_landmarks_give_the_same_scores_and_a_flag():
    @jax.jit
    def traced(scale):
        kernel = js.kernel.RBF(scale)
        return js.kernel.ridge_leverage_scores(KEY, kernel, X, 0.1, rank=RANK, return_info=True)

    with pytest.warns(UserWarning, match="Raise rank"):
        direct = ridge_scores(0.05, 0.1)
    scores, info = traced(0.05)
    assert_allclose(scores, direct, rtol=1e-4)
    assert info.imprecise and info.rank == RANK and not traced(2.0)[1].imprecise


@pytest.mark.slow
def test_an_indefinite_kernel_is_reported():
    with pytest.warns(UserWarning, match="not positive semidefinite"):
        fit = js.kernel.nystrom(KEY, lambda x, y: 1.0 * (abs(x - y) < 1.5), np.arange(9.0), 9)
    assert fit.imprecise


def test_new_points_with_their_columns_in_another_order_are_refused():
    frame = pd.DataFrame(X, columns=["a", "b"])
    fit = js.kernel.nystrom(KEY, KERNEL, frame, RANK)
    assert_allclose(fit.transform(frame), fit.transform(X))
    with pytest.raises(ValueError, match="another order"):
        fit.transform(frame[["b", "a"]])


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="NaN or inf"):
        js.kernel.nystrom(KEY, KERNEL, np.where(np.eye(400, 2), np.nan, X), RANK)
    with pytest.raises(ValueError, match="one real number"):
        js.kernel.nystrom(KEY, lambda x, y: x * y, X, RANK)
    with pytest.raises(TypeError, match="function of two points"):
        js.kernel.nystrom(KEY, "rbf", X, RANK)
    with pytest.raises(ValueError, match="length_scale"):
        js.kernel.RBF(0)
    with pytest.raises(ValueError, match="single point"):
        js.kernel.nystrom(KEY, KERNEL, X, RANK).transform(X[0])
    with pytest.raises(ValueError, match="ridge must lie"):
        js.kernel.ridge_leverage_scores(KEY, KERNEL, X, 0)


@pytest.mark.parametrize("gap", [3e7, 1e9])
def test_distant_groups_that_float32_blurs_are_reported(gap):
    times = np.random.default_rng(0).uniform(0, 600, 60) + gap * (np.arange(60) % 2)
    with pytest.warns(UserWarning, match="Subtract an offset"):
        assert js.kernel.nystrom(KEY, js.kernel.RBF(10.0), times, 20).imprecise
    with pytest.warns(UserWarning, match="Subtract an offset"):
        js.kernel.ridge_leverage_scores(KEY, js.kernel.RBF(10.0), times, 1.0, overestimate=True)
    assert not js.kernel.nystrom(KEY, js.kernel.RBF(gap), times, 20).imprecise
