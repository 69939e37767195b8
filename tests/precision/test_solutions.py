"""`error_estimate`, `converged` and `imprecise` as claims, against exact answers."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.stats import binomtest

import jaxsketch as js
from tests.precision.exact import exact_lstsq, one_warning, relative_error, with_warnings

KEY, N = jax.random.key(0), 28
ALL_ROWS = js.RowSketch(np.arange(N), np.ones(N), N)
T = np.arange(N) % 4
QUADRATIC = np.vander(T, 3, increasing=True).astype(np.float32)
DUMMIES = np.tile(np.float32([[1, 1, 0]] * 3 + [[1, 0, 1]] * 4), (4, 1))
TARGETS = np.tile(np.float32([-1, 0, 5, 9, -9, -7, 6]), 4)

SOLVERS = {
    "direct": lambda A, b, **options: js.lstsq(KEY, A, b, **options),
    "sketch": lambda A, b, **options: js.lstsq(KEY, A, b, method="sketch", **options),
    "sketched": lambda A, b, **options: js.sketch_and_solve(ALL_ROWS, A, b, **options),
    "labels": lambda A, b, **options: js.solve_from_labels(ALL_ROWS, A, b, **options),
}
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@every_solver
def test_the_estimate_follows_the_error(solve):
    """It is a root mean square with room to spare: three times it is beyond six deviations."""
    rng, ratios = np.random.default_rng(0), []
    for _ in range(100):
        left, right = (np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (N, 3))
        A = (
            left
            * np.geomspace(1, 10 ** -rng.uniform(0, 5), 3)
            @ right
            * 10 ** rng.uniform(-2, 2, 3)
        )
        b = A @ rng.normal(size=3) + 10 ** rng.uniform(-7, 1) * rng.normal(size=N)
        ridge = rng.choice([0, 2 ** rng.integers(-30, 30).astype(float)])
        solution, warned = with_warnings(solve, np.float32(A), np.float32(b), ridge=ridge)
        error = relative_error(solution.x, exact_lstsq(A, b, ridge))
        assert error <= 3 * solution.error_estimate and warned == bool(solution.imprecise)
        assert error < 0.1 or not solution.converged
        assert error < 0.01 or warned
        ratios.append(float(solution.error_estimate) / error)
    assert np.median(ratios) < 100  # Typically 20 to 30: these roundings partly cancel.


@every_solver
@pytest.mark.parametrize("ridge", [1e-30, 1e-13, 1e-10, 1e-7, 1e-4, 1e-1, 1e12])
@pytest.mark.parametrize("units", [1, [1, 1024, 1 / 64]])
def test_a_tiny_ridge_beside_redundant_columns(solve, ridge, units):
    A = DUMMIES * np.float32(units)
    solution = solve(A, TARGETS, ridge=ridge)
    assert solution.converged and solution.error_estimate < 1e-4
    assert relative_error(solution.x, exact_lstsq(A, TARGETS, ridge)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("ridge", [1e-10, 0.5])
def test_so_is_its_gradient_in_b(ridge):
    slope = jax.grad(lambda b: js.lstsq(KEY, DUMMIES, b, ridge=ridge).x[0])(TARGETS)
    assert_allclose(slope, [exact_lstsq(DUMMIES, row, ridge)[0] for row in np.eye(N)], rtol=1e-4)


@every_solver
def test_a_solution_of_zero_is_not_imprecise(solve):
    for b in (np.float32([-0.1, 0.3, -0.3, 0.1])[T], np.zeros(N, np.float32)):
        solution = solve(QUADRATIC, b)
        assert solution.converged and np.abs(solution.x).max() < 1e-6


@every_solver
@pytest.mark.parametrize(
    "b",
    [
        1.7e9 + 10.0 * T,
        (1_700_000_000 + 10 * T).astype(np.int32),
        (1 + 1e-9 * T).tolist(),
        1e-60 * T,
    ],
    ids=["float64", "int32", "list", "tiny"],
)
def test_a_narrowed_b(solve, b):
    with one_warning("(b|labels) was narrowed to float32.*jax_enable_x64"):
        solution = solve(QUADRATIC, b)
    assert solution.imprecise and not solution.converged


def test_a_b_that_was_narrowed_out_of_sight_sets_the_flag():
    solve = jax.jit(SOLVERS["direct"])
    for b in (1.7e9 + 10.0 * T, 1.7e9 + 100.0 * T):
        solution = solve(QUADRATIC, b)
        assert solution.imprecise and not solution.converged and "float64" in repr(solution)
    assert not solve(QUADRATIC, 1e3 + T).imprecise


def test_in_64_bit_mode_b_is_narrowed_to_a_float32_matrix(x64):
    b = np.column_stack([T, 1 + 1e-9 * T])
    with one_warning("b was narrowed to float32.*float64 data throughout"):
        js.lstsq(KEY, QUADRATIC, jax.numpy.asarray(b))
    assert jax.jit(SOLVERS["direct"])(QUADRATIC, b).imprecise
    with one_warning("b was narrowed to float64"):
        js.lstsq(KEY, QUADRATIC.astype(float), 1_700_000_000_000_000_000 + 10 * T)


@every_solver
def test_lost_rank_leaves_no_digit(solve):
    A = QUADRATIC.copy()
    A[1] *= 1e9
    with one_warning("lost in float32.*error_estimate"):
        solution = solve(A, TARGETS)
    assert not solution.converged and solution.error_estimate > 1


@pytest.mark.parametrize(
    "dtype, offset, kind",
    [
        (np.float32, 4e6, np.asarray),
        (np.float32, 1.6e7, np.asarray),
        (np.float32, 4e6, scipy.sparse.csr_array),
        (np.float64, 2e15, np.asarray),
    ],
)
def test_a_large_offset_in_b_leaves_the_residual(dtype, offset, kind):
    A = np.column_stack([np.ones(200), np.arange(200) / 200]).astype(dtype)
    signs = (-1.0) ** np.arange(200)
    S = js.RowSketch(np.arange(0, 200, 17), np.full(12, 4.0), 200)
    U = np.linalg.qr(A.astype(float))[0]
    residual = signs - U @ (U.T @ signs)
    rows = np.asarray(S.indices)
    cross_term = np.square(16 * U[rows].T @ residual[rows]).sum() / (residual @ residual)
    with jax.enable_x64(dtype == np.float64):
        found = js.structural_conditions(S, kind(A), (offset + signs).astype(dtype), eps=0.1)
        assert_allclose(found.residual_norm, np.linalg.norm(residual), rtol=1e-5)
        assert_allclose(found.cross_term, cross_term, rtol=1e-3)
        for b in (A @ np.array([0.3, -7.1], dtype), np.full(200, offset + 1, dtype)):
            assert js.structural_conditions(S, kind(A), b, eps=0.1).residual_norm == 0


def test_and_so_the_failure_rate():
    A = np.column_stack([np.ones(200), np.arange(200) / 200]).astype(np.float32)
    b = np.float32(4e6 + (-1.0) ** np.arange(200))
    report = js.verify_regression(KEY, A, b, js.uniform(200, 10), eps=0.1, trials=2000)
    # The same draws with no offset pose the same problem.
    centred = js.verify_regression(KEY, A, b - b[0] + 1, js.uniform(200, 10), eps=0.1, trials=2000)
    assert abs(int(report.failures) - int(centred.failures)) <= 2
    assert binomtest(int(report.failures), 2000, 0.659).pvalue > 1e-6


@pytest.mark.slow
def test_a_residual_that_jit_narrowed_away_sets_the_flag():
    judge = jax.jit(lambda b: js.structural_conditions(ALL_ROWS, QUADRATIC, b, eps=0.1))
    assert judge(1.7e9 + (-1.0) ** T).imprecise and not judge(4e6 + (-1.0) ** T).imprecise


def test_a_ridge_near_rounding_leaves_a_wide_solve_and_its_scores_alone():
    problems = np.random.default_rng(0).standard_normal((20, 3, 7), np.float32)
    A, b, ridges = problems[..., :6], problems[..., 6], np.float32(np.logspace(-15, -9, 25))

    def solved(A, b, ridge):
        return js.lstsq(jax.random.key(0), A, b, ridge=ridge)

    found = jax.jit(jax.vmap(jax.vmap(solved, (0, 0, None)), (None, None, 0)))(A, b, ridges)
    shortest = (np.linalg.pinv(np.float64(A)) @ b[..., None])[..., 0]
    errors = np.linalg.norm(found.x - shortest, axis=2) / np.linalg.norm(shortest, axis=1)
    assert errors.max() < 1e-5 and not found.imprecise.any()
