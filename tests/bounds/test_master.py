"""The master bound, against its closed form and against matrix exponentials row by row."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special

import jaxsketch as js
from jaxsketch.bounds._moments import log_master, summands_of
from jaxsketch.criteria._criterion import log_bounds

RNG = np.random.default_rng(0)
A = RNG.standard_t(4, (60, 3)).astype(np.float32)
U = np.linalg.qr(np.float64(A))[0]
OUTER = U[:, :, None] * U[:, None]
SCORES = np.float32(np.square(U).sum(axis=1) ** 0.7)


def least_over_t(cumulant, eps):
    def log_bound(log_t, side):
        t = side * np.exp(log_t)
        return special.logsumexp(np.linalg.eigvalsh(cumulant(t))) - t * (1 + side * eps)

    found = (optimize.minimize_scalar(log_bound, bounds=(-2, 5), args=(s,)) for s in (-1, 1))
    return np.logaddexp(*(each.fun for each in found))


def of_draws(p, draws, fixed):
    def cumulant(t):
        summands = t * OUTER[~fixed] / (draws * p[~fixed, None, None])
        moment = np.tensordot(p[~fixed], linalg.expm(summands), 1) / p[~fixed].sum()
        return draws * linalg.logm(moment) + t * OUTER[fixed].sum(axis=0)

    return cumulant


def of_coins(q):
    q = q[:, None, None]

    def cumulant(t):
        values, vectors = np.linalg.eigh(t * OUTER / q)
        logs = np.logaddexp(np.log(np.maximum(1 - q[:, 0], 1e-300)), np.log(q[:, 0]) + values)
        return (vectors * logs[:, None] @ vectors.mT).sum(axis=0)

    return cumulant


def test_exact_scores_give_the_divergence_of_two_coins():
    k, eps = np.array([[200], [900]]), np.array([0.3, 0.8])
    tails = [
        -k * (special.rel_entr(x, 1 / 3) + special.rel_entr(1 - x, 2 / 3))
        for x in ((1 - eps) / 3, (1 + eps) / 3)
    ]
    for tail, log in zip(("lower", "upper", "both"), (*tails, np.logaddexp(*tails)), strict=True):
        assert_allclose(js.bounds.master(k, eps, A=A, tail=tail, log=True), np.log(3) + log, 1e-4)


@pytest.mark.parametrize("name", ["iid", "distinct", "hybrid", "bernoulli"])
def test_each_sampler_reports_the_trace_of_its_own_moments(name):
    nothing = np.zeros(60, bool)
    if name == "bernoulli":
        sampler = js.bernoulli(SCORES, 25)
        cumulant = of_coins(np.float64(sampler.chances))
    elif name == "hybrid":
        sampler = js.hybrid(SCORES, 40)
        fixed = np.asarray(sampler.fixed)
        assert fixed.any()
        cumulant = of_draws(np.float64(sampler.probabilities), int(sampler.draws), fixed)
    else:
        sampler = js.iid(SCORES, 200) if name == "iid" else js.uniform(60, 59, replace=False)
        cumulant = of_draws(np.float64(sampler.probabilities), sampler.k, nothing)
    eps = 3.0 if name == "distinct" else 0.7
    found, expected = js.criteria.embedding(A).bounds(sampler, eps), least_over_t(cumulant, eps)
    assert expected < -0.5
    assert expected - 1e-3 < np.log(found["master"]) < 0.99 * expected + 0.01
    assert found["master"] < found["chernoff"]


def test_it_is_inverted():
    k = js.bounds.sample_size(js.bounds.master, 0.5, 1e-6, A=A, scores=SCORES)
    before, at = js.bounds.master([k - 1, k], 0.5, A=A, scores=SCORES)
    assert at <= 1e-6 < before
    assert 0.499 < js.bounds.epsilon(js.bounds.master, k, 1e-6, A=A, scores=SCORES) <= 0.5


def test_limiting_cases():
    assert js.bounds.master(99, 0.5, A=0 * A) == 0
    assert js.bounds.master(999, 0.5, A=A, scores=np.arange(60.0)) == 1
    assert js.bounds.master(9, 1.5, A=A, tail="lower") == 0
    assert_allclose(js.bounds.master([0, np.inf, np.nan], 0.5, A=A), [1, 0, np.nan])
    with pytest.raises(ValueError, match="scores must be finite"):
        js.bounds.master(9, 0.5, A=A, scores=-SCORES)


def test_limiting_cases_under_a_trace():
    bound = jax.jit(lambda k, A, scores: js.bounds.master(k, 0.5, A=A, scores=scores))
    k = np.float32([0, 999, np.inf, np.nan, -1])
    assert_allclose(bound(k, A, SCORES)[np.array([0, 2, 3, 4])], [1, 0, np.nan, np.nan])
    assert_allclose(bound(k, A, 1e38 * SCORES), bound(k, A, SCORES), rtol=1e-3)
    assert bound(k, 0 * A, SCORES)[1] == 0
    assert bound(k, A, np.arange(60, dtype=np.float32))[1] == 1
    assert np.isnan([bound(k, A, -SCORES), bound(k, A, 0 * SCORES)]).all()
    assert np.isnan(bound(k, np.where(A.max() == A, np.nan, A), SCORES)).all()


def assert_barely_above(traced, direct):
    """Of logarithms, where the direct one is found in float64."""
    assert np.all(traced >= direct - 1e-6 * abs(direct))
    assert_allclose(traced, direct, rtol=1e-3, atol=1e-3)


SAMPLERS = {
    "iid": js.iid,
    "distinct": lambda scores, k: js.uniform(len(scores), k, replace=False),
    "hybrid": js.hybrid,
    "bernoulli": js.bernoulli,
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_traced_report_has_the_direct_ones_bounds(name):
    """With more rows than groups, some of them zero, in a batch whose members differ in rank."""
    rng, eps = np.random.default_rng(1), np.array([0.1, 0.5, 0.95, 3])
    full = rng.standard_t(6, (5000, 4)).astype(np.float32) * (np.arange(5000) % 9 > 0)[:, None]
    matrices = np.stack([full, full[:, [0, 1, 0, 1]]])
    criteria = [js.criteria.embedding(X, norm="plain") for X in matrices]
    samplers = [SAMPLERS[name](np.asarray(each.scores) ** 0.8, 1500) for each in criteria]

    def logs(criterion, sampler):
        return log_bounds(criterion, sampler, eps)[""]

    stacked = (jax.tree.map(lambda *x: np.stack(x), *each) for each in (criteria, samplers))
    traced = jax.jit(jax.vmap(logs))(*stacked)
    for place, direct in enumerate(map(logs, criteria, samplers)):
        assert direct.keys() == traced.keys() and direct["master"].min() < np.log(1e-12)
        assert_barely_above(traced["master"][place], direct["master"])


@pytest.mark.parametrize(
    "X, k, eps",
    [
        (np.tile(np.eye(2), (20_000, 1)), 1e8, 1e-3),  # Equal terms, whose rounding adds up.
        (np.eye(2), 2, 1.05),  # The best θ overflows float32.
        (A, 1e15, 0.5),
    ],
)
def test_float32_never_rounds_it_down(X, k, eps):
    criterion, sampler = js.criteria.embedding(np.float32(X)), js.uniform(len(X), 1)

    def log(U, chances):
        return log_master(summands_of(U, criterion.rank, chances), k, eps, eps)

    arguments = criterion.columns, np.float64(sampler.probabilities)
    traced, direct = jax.jit(log)(*arguments), log(*arguments)
    assert 1.001 * traced < direct * (1 - 2e-5 / eps) and direct <= traced < -20


def test_it_is_inverted_under_a_trace():
    def inverses(A, delta):
        known = {"A": A, "scores": SCORES, "tail": "upper"}
        k = js.bounds.sample_size(js.bounds.master, 0.5, delta, **known)
        return k, js.bounds.epsilon(js.bounds.master, 400, delta, **known)

    k, eps = inverses(A, 1e-12)
    for found in jax.jit(inverses)(A, 1e-12), jax.jit(partial(inverses, A))(1e-12):
        assert k <= found[0] <= k + 1
        assert_allclose(found[1], eps, rtol=1e-4)


def test_a_program_that_does_not_use_it_leaves_it_out():
    def chernoff(A):
        return js.criteria.embedding(A).bounds(js.uniform(60, 9), 0.5)["chernoff"]

    assert "_traced_log_master" in str(jax.make_jaxpr(chernoff)(A))
    assert "_traced_log_master" not in jax.jit(chernoff).lower(A).as_text()


def test_a_large_matrix_shows_it_on_request(monkeypatch):
    def shown(**options):
        return "master" in js.criteria.embedding(A, **options).bounds(js.uniform(60, 9), 0.5)

    assert shown() and not shown(master=False)
    monkeypatch.setattr("jaxsketch.criteria._master._MOST_ROWS", 59)
    assert shown(master=True) and not shown()
