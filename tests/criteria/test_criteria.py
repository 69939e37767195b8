"""Each criterion's bounds against their formulas, its edge cases, and users' own criteria."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsketch as js
from tests.criteria.pairs import CRITERIA, MANY, A, B, LargestEntry, N, U

KEY, SCORES = jax.random.key(0), np.square(U).sum(axis=1)
TWO_ROWS = {"sampler": js.uniform(2, 4), "trials": 300}


def chernoff(m, below, above, rank):
    return rank * sum((np.exp(e) / (1 + e) ** (1 + e)) ** m for e in (-below, above))


def test_plain_norms_have_chernoffs_tails_at_their_own_distances():
    criterion, k, eps = js.criteria.embedding(A, norm="plain"), 900, 0.3
    m = k / (N * SCORES.max())
    found = criterion.bounds(js.uniform(N, k), eps)
    assert_allclose(found["chernoff"], chernoff(m, 2 * eps - eps**2, 2 * eps + eps**2, 3), 1e-4)
    assert_allclose(found["bernstein"], js.bounds.bernstein(k, 0.51, rank=3, L=k / m), 1e-4)
    upper = 3 * (np.exp(5.25) / 6.25**6.25) ** (m / 30)
    assert_allclose(criterion.bounds(js.uniform(N, 30), 1.5)["chernoff"], upper, 1e-4)


def test_the_condition_number_has_the_bounds_of_an_embedding():
    sampler = js.gaussian(N, 400)
    expected = js.bounds.gaussian(400, 0.5, rank=3)
    assert_allclose(
        js.criteria.condition_number(A).bounds(sampler, 0.5)["gaussian"], expected, 1e-4
    )
    with pytest.raises(ValueError, match=r"eps must lie in \(0, 1\)"):
        js.verify(KEY, js.criteria.condition_number(A), sampler, eps=1, trials=1)


def test_a_product_has_markovs_bound_on_its_exact_variance():
    terms = np.square(A).sum(axis=1) * np.square(MANY).sum(axis=1)
    variance = (N * terms.sum() - np.square(A.T @ MANY).sum()) / 500
    expected = variance / (0.2**2 * np.square(A).sum() * np.square(MANY).sum())
    criterion = js.criteria.product(1e25 * A, 1e-25 * MANY)
    assert_allclose(criterion.bounds(js.uniform(N, 500), 0.2)["markov"], expected, 1e-4)
    assert criterion.bounds(js.gaussian(N, 500), 0.2) == {}


def test_norms_add_the_bounds_of_their_vectors_and_ignore_a_zero_one():
    X = np.column_stack([MANY[:, :8] * 10.0 ** np.arange(-20, 20, 5), np.zeros(N)])
    shares = np.square(MANY[:, :8]) / np.square(MANY[:, :8]).sum(axis=0)
    expected = chernoff(2000 / (N * shares.max(axis=0)), 0.5, 0.5, 1).sum()
    criterion = js.criteria.norms(X)
    assert_allclose(criterion.bounds(js.uniform(N, 2000), 0.5)["chernoff"], expected, 1e-3)
    assert criterion.error(criterion.columns.T @ criterion.columns) < 1e-5


@pytest.mark.parametrize(
    ("build", "tie"),
    [
        (lambda: js.criteria.embedding(np.eye(2), norm="plain"), 1 - 0.5**0.5),
        (lambda: js.criteria.condition_number(np.eye(2)), 0.5),
        (lambda: js.criteria.product([1, 1], [1, -1]), 0.5),
        (lambda: js.criteria.norms(np.eye(2)), 0.5),
        (lambda: LargestEntry(np.eye(2), np.eye(2)), 0.5),
    ],
)
def test_a_tie_is_a_success(build, tie):
    """Four draws of two rows split 3 to 1 with chance 1/2, and 4 to 0 with chance 1/8."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(300))
    imbalance = abs(np.asarray(jax.vmap(TWO_ROWS["sampler"].draw)(keys).indices).sum(axis=1) - 2)
    report = js.verify(KEY, build(), eps=[tie - 1e-3, tie], **TWO_ROWS)
    assert report.failures.tolist() == [(imbalance > 0).sum(), (imbalance > 1).sum()]


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        js.criteria.norms,
        lambda X: js.criteria.product(X, B),
        lambda X: LargestEntry(X / 8, (X.T @ X) @ np.eye(9) / 64),
    ],
)
def test_a_sparse_matrix_is_judged_as_the_dense_one(build):
    X = np.where(abs(MANY) > 1, MANY, 0)
    dense, sparse = (
        js.failure_curve(KEY, build(M), None, [20, 900], eps=[0.1, 0.9], trials=50)
        for M in (X, scipy.sparse.csr_array(X))
    )
    assert 0 < dense.failures.sum() < 200
    np.testing.assert_array_equal(sparse.failures, dense.failures)
    assert_allclose(
        list(sparse.bounds.values()), [dense.bounds[n] for n in sparse.bounds], rtol=1e-3
    )


@pytest.mark.parametrize("name", ["plain", "regression", "norms"])
def test_error_gives_what_numpy_finds(name):
    criterion = CRITERIA[name].build()
    S = np.random.default_rng(0).normal(size=(20, N)) / 20**0.5
    rows = S @ criterion.columns
    assert_allclose(criterion.error(rows.T @ rows), CRITERIA[name].error(S), rtol=1e-4)


def test_a_users_criterion_keeps_its_errors_and_bounds_and_nan_fails():
    class Root(js.Criterion):
        def error(self, G):
            return jnp.sqrt(G[0, 0] - 0.75)

        def bounds(self, sampler, eps):
            return {"mine": 1 / (sampler.shape[0] * eps)}

    report = js.verify(KEY, Root(np.eye(2)), eps=2, values=True, **TWO_ROWS)
    assert 0 < report.failures == report.invalid == np.isnan(report.values["error"]).sum()
    curve = js.failure_curve(KEY, Root(np.eye(2)), None, [4, 8], eps=[0.2, 2], trials=10)
    assert_allclose(curve.bounds["mine"], [[1, 1 / 8], [5 / 8, 1 / 16]])


class Boolean(js.Criterion):
    def error(self, G):
        return G[0, 0] > 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Boolean(np.eye(2)), "must return one real number"),
        (lambda: js.Criterion(np.eye(2)), r"no error\(self, G\) method"),
        (lambda: LargestEntry(np.full((2, 2), np.nan), 0.0), "criterion.columns contains NaN"),
        (lambda: js.criteria.embedding, "criterion must be a matrix or a js.Criterion"),
        (lambda: js.criteria.embedding(A, norm=2), 'norm must be "squared" or "plain"'),
        (lambda: js.criteria.product([1, np.nan], [1, 1]), "X or Y contains NaN"),
        (lambda: js.criteria.norms([1, np.inf]), "X contains NaN"),
        (lambda: js.criteria.norms(np.ones(3)), "sampler is for 2 rows"),
    ],
)
def test_bad_criteria_are_named(build, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        js.verify(KEY, build(), eps=0.5, **TWO_ROWS)


@pytest.mark.parametrize("method", [js.uniform(2, 2), js.hybrid.__name__, lambda k: k])
def test_what_is_no_method_is_named(method):
    with pytest.raises(TypeError, match="method must be a sampler's constructor"):
        js.failure_curve(KEY, np.eye(2), None, [1], eps=0.5, trials=1, method=method)


def test_a_method_whose_law_depends_on_k_is_not_taken_for_nested():
    def method(scores, k):
        return js.iid([1, k - 4], k)  # At k = 4, the second row is never drawn.

    curve = js.failure_curve(KEY, np.eye(2), None, [5, 4], eps=0.99, trials=300, method=method)
    assert curve.failures[0] < 100 and curve.failures[1] == 300


def test_a_regressions_error_in_closed_form():
    """For G = [[a, c], [c, 1]] it is c²/a², so a sketch that loses the column has no finite one."""
    criterion = js.criteria.regression([[1], [1]], [1, -1])

    def error(entries):
        a, c = entries
        return criterion.error(jnp.array([[a, c], [c, 1]]))

    assert criterion.error([[2, 1], [1, 1]]) == pytest.approx(0.25)
    assert_allclose(jax.grad(error)(jnp.array([2.0, 1])), [-0.25, 0.5], rtol=1e-6)
    hessian = jax.hessian(error)(jnp.array([2.0, 1]))
    assert_allclose(hessian, [[0.375, -0.5], [-0.5, 0.5]], rtol=1e-6)
    assert error((0, 0)) == np.inf and np.isnan(error((1, np.nan)))
