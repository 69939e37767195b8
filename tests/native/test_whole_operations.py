"""Whitening, scores, solves and their gradients, on batches whose members differ in kind."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsketch._linalg.whitening import orthonormal_basis, whiten
from jaxsketch._scores.exact import _tall_scores
from jaxsketch._solvers.direct import solve_directly
from tests.native.support import in_jax, normal, run

CONDITION = 300
INVALID, ZERO, REPEATED = 0, 4, 3  # A NaN comes first, so that it would spoil what follows it.


def shapes(path):
    """Rows and columns on either side of a vector, a tile, a panel and a run."""
    if path is None:
        return [(50, 5, np.float32)]
    sizes = [(7, 3), (97, 9), (200, 17), (1700, 50)]
    return [(n, d, dtype) for n, d in sizes for dtype in (np.float32, np.float64)]


def batch(n, d, dtype):
    """Invalid, ordinary, ill conditioned, with a repeated column, zero, and in extreme units."""
    A = normal(6, n, d, dtype=np.float64)
    left, _, right = np.linalg.svd(A[2], full_matrices=False)
    A[2] = left * np.geomspace(1, 1 / CONDITION, d) @ right
    A[INVALID, n // 2, 0], A[REPEATED, :, 0], A[ZERO] = np.nan, 2 * A[REPEATED, :, -1], 0
    A[5] *= 2.0 ** (np.finfo(dtype).maxexp * 0.6 // 1)
    return A.astype(dtype)


def allowed(dtype):
    return 32 * CONDITION * np.finfo(dtype).eps


def assert_near(got, expected, tolerance):
    assert_allclose(got, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def stacked(A, weights, ridge):
    rows = np.float64(A) * np.float64(weights)[:, None]
    return np.vstack([rows, np.sqrt(np.float64(ridge)) * np.eye(A.shape[1])])


def scores_of(A, weights=None, ridge=None):
    return _tall_scores.__wrapped__(A, weights, ridge, None, None, ridge is not None)


def test_a_whitening_factors_the_matrix_and_finds_its_null_space(path, x64):
    for n, d, dtype in shapes(path):
        A = batch(n, d, dtype)
        found = jax.device_get(run(jax.vmap(whiten), A))
        assert_array_equal(found.valid, np.arange(6) != INVALID)
        assert_array_equal(found.rank[1:], [d, d, d - 1, 0, d])
        assert not found.imprecise[1:].any()
        assert np.isnan(found.transform[INVALID]).all()
        for i in range(1, 6):
            scaled = np.float64(A[i]) * found.column_scale[i]
            U, kept = scaled @ found.transform[i], np.arange(d) < found.rank[i]
            assert_allclose(U.T @ U, np.diag(kept), atol=allowed(dtype))
            assert_allclose(U @ found.factor[i], scaled, atol=allowed(dtype))
            assert_allclose(scaled @ found.null_space[i], 0, atol=allowed(dtype))
            assert_array_equal(found.null_space[i].any(axis=0), ~kept)
        true = np.linalg.cond(A[2] / np.linalg.norm(A[2], axis=0))
        assert true / 2 < found.condition[2] < 1.01 * true


def test_the_basis_is_orthonormal_to_rounding(path, x64):
    for n, d, dtype in shapes(path):
        A = batch(n, d, dtype)
        bases, white = run(jax.vmap(orthonormal_basis), A)
        assert np.isnan(bases[INVALID]).all()
        for U, own, rank in zip(np.float64(bases[1:]), A[1:], white.rank[1:], strict=True):
            identity = np.diag(np.arange(d) < rank)
            assert_allclose(U.T @ U, identity, rtol=0, atol=16 * np.finfo(dtype).eps)
            assert_near(U @ (U.T @ own), own, allowed(dtype))


@pytest.mark.parametrize("ridge", [0, 0.25])
def test_scores_are_those_of_the_pseudoinverse(path, x64, ridge):
    for n, d, dtype in shapes(path):
        A, roots = batch(n, d, dtype), (np.arange(n) % 4 / 2).astype(dtype)
        found = run(jax.vmap(scores_of, (0, None, None)), A, roots**2, dtype(ridge))
        assert np.isnan(found.values[INVALID]).all()
        assert_array_equal(found.imprecise, np.arange(6) == INVALID)
        for values, own in zip(found.values[1:], A[1:], strict=True):
            rows = stacked(own, roots, ridge)
            expected = (rows * np.linalg.pinv(rows, 1e-9).T).sum(axis=1)[:n]
            assert_allclose(values, expected, rtol=0, atol=allowed(dtype))


@pytest.mark.parametrize("ridge", [0, 0.01])
def test_a_solve_on_chosen_rows_is_the_shortest_solution(path, x64, ridge):
    for n, d, dtype in shapes(path):
        A, B = batch(n, d, dtype), normal(n, 2, dtype=dtype)
        indices = np.int32(np.r_[np.arange(n)[::-1], 0, 0])
        weights = 1 + np.abs(normal(n + 2, dtype=dtype))
        solve = partial(solve_directly, B=B, ridge=dtype(ridge), indices=indices, weights=weights)
        found = jax.device_get(run(jax.vmap(solve), A))
        assert np.isnan(found.x[INVALID]).all()
        assert_array_equal(found.valid, np.arange(6) != INVALID)
        assert_array_equal(found.converged, found.valid)
        targets = np.vstack([weights[:, None] * np.float64(B[indices]), np.zeros((d, 2))])
        for i in range(1, 6):
            rows = stacked(A[i][indices], weights, ridge)
            x = np.linalg.pinv(rows, 1e-9) @ targets
            assert_near(found.x[i], x, 8 * allowed(dtype))
            residual = np.linalg.norm((rows @ x - targets)[:-d])
            assert_allclose(found.residual_norm[i], residual, rtol=allowed(dtype))


def test_rows_that_are_not_read_may_hold_anything(level):
    A, B, indices = normal(40, 3), normal(40, 1), np.int32(np.arange(0, 40, 2))
    expected = np.linalg.lstsq(np.float64(A[::2]), np.float64(B[::2]))[0]
    A[1::2], B[1::2] = np.nan, np.inf
    solve = jax.vmap(lambda indices: solve_directly(A, B, None, indices=indices))
    found = run(solve, np.stack([indices + 2, indices, indices - 2]))
    assert_array_equal(found.valid, [False, True, False])
    assert_near(found.x[1], expected, 1e-5)


def score_loss(A, weights, ridge):
    return scores_of(A, weights, ridge).values @ np.cos(np.arange(len(A)))


def solve_loss(A, B, ridge):
    found = solve_directly(A, B, ridge)
    return (found.x * np.cos(np.arange(found.x.size)).reshape(-1, 2)).sum() + found.residual_norm


@pytest.mark.parametrize("loss", [score_loss, solve_loss])
@pytest.mark.parametrize(("n", "d", "ridge"), [(11, 3, 0.0), (130, 19, 0.0), (130, 19, 0.01)])
def test_gradients_match_finite_differences_that_keep_the_rank(level, x64, loss, n, d, ridge):
    A = batch(n, d, np.float64)[: REPEATED + 1]
    other = 1 + np.abs(normal(n)) if loss is score_loss else normal(n, 2)
    arguments = A, np.float64(other), np.float64(ridge)
    # Mixing the rows and the columns keeps the rank, and turns both the column and the row space.
    rows, columns = np.float64(normal(n, n)) / n, np.float64(normal(d, d)) / CONDITION
    changes = rows @ A + A @ columns, np.sin(np.arange(other.size)).reshape(other.shape), 1e-4
    in_batch = partial(jax.vmap, in_axes=(0, None, None))
    gradients = run(in_batch(jax.grad(loss, (0, 1, 2))), *arguments)
    values, step = jax.jit(in_batch(loss)), 1e-6
    assert all(np.isnan(gradient[INVALID]).all() for gradient in gradients)

    def moved(place, t):
        mixed = (np.eye(n) + t * rows) @ A @ (np.eye(d) + t * columns)
        changed = arguments[place] + t * changes[place] if place else mixed
        return values(*arguments[:place], changed, *arguments[place + 1 :])

    # At a ridge of 0 the derivative in it is one-sided, so the definition is the judge of that.
    for place in range(3 if ridge else 2):
        expected = (moved(place, step) - moved(place, -step)) / (2 * step)
        got = (gradients[place] * changes[place]).reshape(len(A), -1).sum(axis=1)
        assert_allclose(got[1:], expected[1:], rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("loss", [score_loss, solve_loss])
def test_the_kernels_gradients_are_the_definitions(kernels, x64, loss):
    A = batch(20, 4, np.float64)[[1, 2, REPEATED, REPEATED]]
    other = np.float64(1 + np.abs(normal(20)) if loss is score_loss else normal(20, 2))
    gradient = jax.vmap(jax.grad(loss, (0, 1, 2)), (0, None, 0))
    arguments = A, other, np.array([0, 0.1, 0, 1e-6])
    text = jax.jit(gradient).lower(*arguments).as_text()
    assert "_pullback" in text
    assert "stablehlo.while" not in text
    pairs = zip(run(gradient, *arguments), in_jax(gradient, *arguments), strict=True)
    for got, expected in pairs:
        for member in range(len(A)):
            assert_near(got[member], expected[member], 1e-7)


def test_the_kernels_claims_are_the_definitions(kernels):
    t = np.linspace(0, 1, 100)
    steep, offset = np.vander(t, 4) * [1e-5, 0, 0, 0] + np.vander(t, 4)[:, [1, 1, 2, 3]], t + 1e7
    A = np.float32([*batch(100, 4, np.float32), steep, np.c_[offset, t**0, t**2, t**3]])
    B = np.float32([normal(100, 1), 1e6 + t[:, None]])
    for ridge in np.float32([0, 1e-8]):
        solve = partial(solve_directly, ridge=ridge)
        both = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))
        got, expected = run(both, A, B), in_jax(both, A, B)
        for field in ("rank", "valid", "converged", "imprecise"):
            assert_array_equal(getattr(got, field), getattr(expected, field), field)
        assert set(got.imprecise[0, 1:].tolist()) == {False, True}
        assert_allclose(got.error_estimate[:, :6], expected.error_estimate[:, :6], rtol=0.01)


def test_a_result_does_not_depend_on_the_batch_or_the_threads(level):
    A, B = normal(5, 30_000, 20), normal(30_000, 1)

    def everything(A):
        return scores_of(A).values, solve_directly(A, B, None).x

    for together, alone in zip(run(jax.vmap(everything), A), run(everything, A[3]), strict=True):
        assert_array_equal(together[3], alone)
