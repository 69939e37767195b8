"""Rank that the precision loses is reported, and rank that was never there is not."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsketch as js
from tests.precision.exact import one_warning

KEY, N, D = jax.random.key(0), 1000, 12
RNG = np.random.default_rng(0)
X = RNG.standard_t(3, (N, D)).astype(np.float32)
ONES, TIME = np.ones(N, np.float32), np.linspace(0, 1, N)
ROWS = js.RowSketch(np.arange(N), ONES, N)
SHARES = np.abs(X[:, 2:]) / np.abs(X[:, 2:]).sum(axis=1, keepdims=True)


def beside(*columns):
    """These columns, and ordinary ones up to D."""
    return np.column_stack([*columns, X[:, len(columns) :]]).astype(np.float32)


LOST = {
    "polynomial": np.vander(TIME, D).astype(np.float32),
    "timestamps": beside(ONES, 1.7e9 + 100 * TIME),
    "counts": beside(ONES, 1e7 + np.arange(N) % 4),
    "heavy row": X * np.float32(np.where(np.arange(N) == 1, 1e12, 1))[:, None],
}
REDUNDANT = {
    "dummies": (np.column_stack([ONES, np.eye(D - 1)[RNG.integers(0, D - 1, N)]]), D - 1),
    "rare dummy": (beside(ONES, np.eye(N, 1), 1 - np.eye(N, 1)), D - 1),
    "other units": (beside(X[:, 0], np.float32(1.8e9) * X[:, 0]), D - 1),
    "sum": (beside(X[:, 1:].sum(axis=1)), D - 1),
    "total of shares": (np.column_stack([ONES, SHARES, SHARES.sum(axis=1)]), D - 2),
    "product": (X[:, :3] @ X[:3], 3),
    "few rows": (X * (np.arange(N) < 5)[:, None], 5),
    "zeros": (0 * X, 0),
}
FACTORING = {
    "scores": js.leverage_scores,
    "generalized": lambda A: js.generalized_leverage_scores(A, A),
    "approximate": lambda A: js.approximate_leverage_scores(KEY, A),
    "uniform": lambda A: js.uniform_score_estimates(KEY, A, N - 1),
    "distortion": lambda A: js.distortion(ROWS, A),
    "variance": lambda A: js.bounds.bernstein_variance(A, ONES),
    "undersample": lambda A: js.undersample(KEY, A, ONES, alpha=1),
    "reweight": lambda A: js.reweight(A, 1.0),
    "halving": lambda A: js.repeated_halving(KEY, A, eps=0.9, delta=0.5),
    "refinement": lambda A: js.refinement_sampling(KEY, A, eps=0.9, delta=0.5),
    "lstsq": lambda A: js.lstsq(KEY, A, X[:, 0] + X[:, 1] ** 2),
    "lstsq, sketch": lambda A: js.lstsq(KEY, A, X[:, 0] + X[:, 1] ** 2, method="sketch"),
    "sketch_and_solve": lambda A: js.sketch_and_solve(ROWS, A, X[:, 0] + X[:, 1] ** 2),
    "conditions": lambda A: js.structural_conditions(ROWS, A, X[:, 0] ** 2, eps=0.5),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "scores")) for n in FACTORING]
)
def test_every_function_tells_lost_rank_from_redundancy(name):
    for A in (*LOST.values(), np.vander(TIME, D)):
        if name == "halving" and A is LOST["heavy row"]:
            continue  # Its last sample may miss that row, and then loses nothing.
        with one_warning("float32.*float64"):
            result = FACTORING[name](A)
        assert getattr(result, "imprecise", True)
    for A, _ in REDUNDANT.values():
        assert not getattr(FACTORING[name](np.float32(A)), "imprecise", False)


@pytest.mark.parametrize("name", REDUNDANT)
@pytest.mark.parametrize("ridge", [0, 1e-12, 1e-8])
def test_redundant_columns_keep_their_scores(name, ridge):
    A, rank = REDUNDANT[name]
    assert_allclose(js.leverage_scores(np.float32(A), ridge=ridge).sum(), rank, rtol=1e-3)


def test_under_a_trace_lost_rank_gives_the_direct_calls_scores_and_a_flag():
    traced = jax.jit(lambda A: js.leverage_scores(A, return_info=True))
    for A in LOST.values():
        with one_warning("float32.*float64"):
            direct = js.leverage_scores(A)
        scores, info = traced(A)
        assert info.imprecise and np.isfinite(scores).all()
        assert_allclose(scores, direct, rtol=0, atol=0 if js.native_kernels() else 0.1)
    for A, rank in REDUNDANT.values():
        scores, info = traced(np.float32(A))
        assert not info.imprecise and info.rank == rank
        assert_allclose(scores.sum(), rank, rtol=1e-3)


def test_directions_that_were_not_asked_for_do_not_count():
    assert_allclose(js.leverage_scores(LOST["polynomial"], rank=2).sum(), 2, rtol=1e-5)
    assert_allclose(js.leverage_scores(LOST["timestamps"], rtol=1e-3).sum(), D - 1, rtol=1e-5)


def test_a_sample_that_is_ill_conditioned_by_chance_is_no_fault_of_the_matrix():
    A = np.float32(np.column_stack([ONES, 1 + 1e-6 * X[:, 0]]))
    A[0, 1] = -30
    assert js.uniform_score_estimates(KEY, A, 2)[0] > 0.99


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_heavy_weight_is_right_or_reported(kind, dtype):
    A, eps = kind(np.column_stack([np.ones(4), np.arange(4)]).astype(dtype)), np.finfo(dtype).eps
    with jax.enable_x64(dtype == np.float64):
        scores = js.leverage_scores(A, weights=[1, 1 / eps, 1, 1])
        assert_allclose(scores, [1 / 6, 1, 1 / 6, 2 / 3], rtol=10 * eps**0.5)
        for heavy in (float(eps) ** -1.87, float(eps) ** -4):
            with one_warning("weights are too unequal"):
                js.leverage_scores(A, weights=[1, heavy, 1, 1])
