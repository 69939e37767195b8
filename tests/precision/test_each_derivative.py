"""Every public function, differentiated in each float argument alone, against finite differences.

A rule can be right when all arguments move together, and crash or give 0 when only one does.
"""

import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsketch as js
from tests.public_functions import ON_THE_HOST

N, D, K = 12, 2, 6
RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(2, N, D))
B, W, SCORES = RNG.normal(size=N), RNG.uniform(0.95, 1.15, N), RNG.uniform(0.5, 1.5, N)
TRIALS, LEARNING = {"eps": 0.5, "trials": 4}, {"optimizer": optax.sgd(0.05), "steps": 2}


class Case(NamedTuple):
    """`call(**arguments)` returns floats. Those named in `constant` must have derivative 0."""

    call: object
    arguments: dict
    constant: tuple


def case(call, constant="", **arguments):
    return Case(call, arguments, tuple(arguments if constant == "all" else constant.split()))


def keyed(function, *fields, **options):
    def call(**arguments):
        result = function(jax.random.key(0), **arguments, **options)
        return [getattr(result, field) for field in fields] or result

    return call


def rows(weights):
    return js.RowSketch(np.arange(N), weights, N)


def drawn(sampler):
    return js.draw(jax.random.key(0), sampler)


def oblivious(sampler):
    return case(lambda X: (S := drawn(sampler(N, K))).T @ (S @ X), X=A)


def by_scores(sampler, field):
    return {
        sampler.__name__: case(lambda scores: getattr(sampler(scores, K), field), scores=SCORES),
        f"{sampler.__name__}/draw": case(
            lambda scores, X: drawn(sampler(scores, K)) @ X, "scores", scores=SCORES, X=A
        ),
    }


def sketched(weights, A, b, ridge):
    solution = js.sketch_and_solve(rows(weights), A, b, ridge=ridge)
    return solution.x, solution.sketched_residual_norm


def conditions(weights, A, b, eps):
    found = js.structural_conditions(rows(weights), A, b, eps=eps)
    return [leaf for leaf in jax.tree.leaves(found) if leaf.dtype != bool]


def mean_square(X):
    return lambda S: jnp.square(S @ X).mean()


def fitted_params(params, data):
    def loss(x, row):
        return (x @ row - 1) ** 2

    key, sampler = jax.random.key(0), js.uniform(N, K)
    return js.learn.fit_params(key, loss, params, sampler, data, **LEARNING).params


def judged(criterion, **arguments):
    def rate(**given):
        return js.verify(jax.random.key(0), criterion(**given), js.uniform(N, K), **TRIALS).rate

    return case(rate, "all", **arguments)


def bound(formula, **arguments):
    return case(lambda **given: formula(**given, log=True), k=3000.0, **arguments)


bounds, matrices = js.bounds, js.matrices
EMBEDDING = {"eps": 0.3, "rank": 3.0, "L": 5.0}
SOLVED = {"A": A, "b": B, "ridge": 0.3}
CASES = {
    "leverage_scores": case(js.leverage_scores, A=A, weights=W, ridge=0.3),
    "leverage_scores/rank": case(
        lambda **given: js.leverage_scores(**given, rank=1), A=A, weights=W, ridge=0.3
    ),
    "leverage_scores/rtol": case(js.leverage_scores, "rtol", A=A, rtol=1e-3),
    "coherence": case(js.coherence, A=A),
    "generalized_leverage_scores": case(js.generalized_leverage_scores, A=A, B=Y),
    "approximate_leverage_scores": case(
        keyed(js.approximate_leverage_scores), "all", A=A, delta=0.1
    ),
    "probed_leverage_scores": case(
        keyed(js.probed_leverage_scores, "scores", probes=16), "all", A=A, weights=W
    ),
    "uniform_score_estimates": case(keyed(js.uniform_score_estimates, m=K), "all", A=A),
    "RowSketch": case(lambda weights, X: rows(weights).merged() @ X, weights=W, X=A),
    **by_scores(js.iid, "probabilities"),
    **by_scores(js.hybrid, "probabilities"),
    **by_scores(js.bernoulli, "chances"),
    **by_scores(js.pivotal, "chances"),
    **{f.__name__: oblivious(f) for f in (js.uniform, js.gaussian, js.rademacher, js.srtt)},
    "volume": case(lambda A, X: drawn(js.volume(A, K)) @ X, "A", A=A, X=Y),
    "tensor.sampler": case(
        lambda A, X: (
            drawn(js.tensor.sampler(js.tensor.KhatriRao([A, A]), K)) @ js.tensor.KhatriRao([X, Y])
        ),
        "A",
        A=A,
        X=Y,
    ),
    "hybrid/threshold": case(
        lambda threshold: drawn(js.hybrid(SCORES, K, threshold=threshold)) @ A,
        "all",
        threshold=0.11,
    ),
    "sparse_sign": oblivious(lambda n, k: js.sparse_sign(n, k, nonzeros=2)),
    "draw": case(lambda X: drawn(js.uniform(N, K)) @ X, X=A),
    # Its chances are held fixed, so move A within its column space, which leaves them as they are.
    "sketch": case(lambda mixing: js.sketch(jax.random.key(0), A @ mixing, K), mixing=Y[:D]),
    "distortion": case(lambda weights, A: js.distortion(rows(weights), A), weights=W, A=A),
    "distortion/dense": case(js.distortion, S=Y.T, A=A),
    "repeated_halving": case(
        keyed(js.repeated_halving, "weights", "estimates", eps=0.9, delta=0.5), "all", A=A
    ),
    "refinement_sampling": case(
        keyed(js.refinement_sampling, "weights", "estimates", eps=0.9, delta=0.5), "all", A=A
    ),
    "undersample": case(keyed(js.undersample), "all", A=A, estimates=W, alpha=0.5, delta=0.1),
    "reweight": case(
        lambda **given: js.reweight(**given).diagonal, "all", A=A, limits=W / 4, rtol=1e-3
    ),
    "sketch_and_solve": case(sketched, weights=W, **SOLVED),
    "lstsq": case(keyed(js.lstsq, "x", "residual_norm"), **SOLVED),
    "lstsq/sketch": case(keyed(js.lstsq, "x", "residual_norm", method="sketch"), **SOLVED),
    "lstsq/wide": case(keyed(js.lstsq, "x"), A=A.T / 2, b=Y[:D], ridge=0.01),
    "structural_conditions": case(conditions, weights=W, A=A, b=B, eps=0.5),
    "misestimation": case(js.misestimation, probabilities=W, scores=SCORES),
    "approximate_product": case(
        lambda weights, X, Y: js.approximate_product(rows(weights), X, Y), weights=W, X=A, Y=Y
    ),
    "product_probabilities": case(js.product_probabilities, X=A, Y=Y),
    "product_variance": case(
        lambda X, Y, scores: js.product_variance(X, Y, js.iid(scores, K)), X=A, Y=Y, scores=SCORES
    ),
    # Its derivative in the scores is right only in the mean, which its own tests check.
    "expectation": case(
        lambda X: js.expectation(jax.random.key(0), mean_square(X), js.iid(SCORES, K), trials=4),
        X=A,
    ),
    "monte_carlo": case(
        lambda X: keyed(js.monte_carlo, "mean", trials=4)(
            statistic=lambda key: mean_square(X)(js.draw(key, js.uniform(N, K)))
        ),
        X=A,
    ),
    "verify": judged(lambda A: A, A=A),
    "criteria.embedding": judged(lambda A: js.criteria.embedding(A, norm="plain"), A=A),
    "criteria.condition_number": judged(js.criteria.condition_number, A=A),
    "criteria.regression": judged(js.criteria.regression, A=A, b=B),
    "criteria.product": judged(js.criteria.product, X=A, Y=Y),
    "criteria.norms": judged(js.criteria.norms, X=A),
    "verify_embedding": case(
        lambda A: keyed(js.verify_embedding, "rate", **TRIALS)(A=A, sampler=js.uniform(N, K)),
        "all",
        A=A,
    ),
    "verify_regression": case(
        lambda A, b: keyed(js.verify_regression, "rate", **TRIALS)(
            A=A, b=b, sampler=js.uniform(N, K)
        ),
        "all",
        A=A,
        b=B,
    ),
    "failure_curve": case(
        keyed(js.failure_curve, "rate", sizes=[K], **TRIALS), "all", A=A, scores=SCORES
    ),
    "kernel.nystrom": case(
        lambda X, scale: keyed(js.kernel.nystrom, "factor", "trace_error", rank=4)(
            kernel=js.kernel.Matern(scale), X=X
        ),
        X=A,
        scale=1.5,
    ),
    "kernel.ridge_leverage_scores": case(
        keyed(js.kernel.ridge_leverage_scores, kernel=js.kernel.RBF(), rank=8), X=A, ridge=0.3
    ),
    "learn.minibatch": case(
        lambda data: js.learn.minibatch(jax.random.key(0), js.uniform(N, K), data)[0], data=A
    ),
    "learn.fit_params": case(fitted_params, params=B[:D], data=A),
    # What follows the first step has a derivative that is right only in the mean.
    "learn.fit_scores": case(
        lambda X: keyed(js.learn.fit_scores, "losses", k=K, trials=4, **LEARNING | {"steps": 1})(
            loss=mean_square(X), scores=SCORES
        ),
        X=A,
    ),
    "bounds.bernstein": bound(bounds.bernstein, **EMBEDDING, variance=3.0),
    "bounds.chernoff": bound(bounds.chernoff, **EMBEDDING),
    "bounds.simplified_chernoff": bound(bounds.simplified_chernoff, **EMBEDDING),
    "bounds.gaussian": bound(bounds.gaussian, eps=0.3, rank=3.0),
    "bounds.rademacher": bound(bounds.rademacher, eps=0.6, rank=3.0),
    "bounds.regression": bound(bounds.regression, **EMBEDDING),
    "bounds.sc1": bound(bounds.sc1, rank=3.0, L=5.0),
    "bounds.sc2": bound(bounds.sc2, **EMBEDDING),
    "bounds.matrix_bernstein": bound(
        bounds.matrix_bernstein, eps=0.3, dimension=3.0, norm=2.0, variance=1.5
    ),
    "bounds.matrix_chernoff": bound(
        bounds.matrix_chernoff, eps=0.3, dimension=3.0, norm=9.0, mu_min=1.0, mu_max=2.0
    ),
    "bounds.bernstein_variance": case(bounds.bernstein_variance, A=A, scores=SCORES),
    "bounds.master": case(
        lambda **given: bounds.master(200, log=True, **given), "all", eps=0.5, A=A, scores=SCORES
    ),
    "bounds.sample_size": case(
        lambda **given: bounds.sample_size(bounds.chernoff, **given), "all", delta=0.1, **EMBEDDING
    ),
    "bounds.regression_sample_size": case(
        bounds.regression_sample_size, "all", delta=0.1, **EMBEDDING
    ),
    "bounds.epsilon": case(
        lambda **given: bounds.epsilon(bounds.chernoff, **given),
        k=3000.0,
        delta=0.1,
        rank=3.0,
        L=5.0,
    ),
    "bounds.solution_error": case(bounds.solution_error, eps=0.3, residual_norm=2.0, sigma_min=0.5),
    "bounds.relative_solution_error": case(
        bounds.relative_solution_error, eps=0.3, condition=2.0, gamma=0.5
    ),
    "bounds.product_error": case(bounds.product_error, k=30.0, x_norm=2.0, y_norm=3.0, beta=0.5),
    "matrices.faint_direction": case(
        lambda alpha: matrices.faint_direction(N, D, alpha), alpha=0.3
    ),
    "matrices.heavy_tailed": case(keyed(matrices.heavy_tailed, n=N, d=D), df=3.0),
    "matrices.with_coherence": case(
        lambda coherence: matrices.with_coherence(N, D, coherence), coherence=0.6
    ),
    "matrices.with_condition_number": case(
        keyed(matrices.with_condition_number, n=N, d=D), condition=9.0
    ),
    "matrices.with_leverage_scores": case(
        lambda scores: matrices.with_leverage_scores(D * scores / scores.sum(), D), scores=SCORES
    ),
}
NO_FLOAT_ARGUMENT = {
    "matrices.identity_above_zeros",
    "matrices.polynomial_design",
    "matrices.repeated_rows",
}


def test_the_table_covers_every_public_array_function():
    public = {
        f"{module.__name__}.{name}".removeprefix("jaxsketch.")
        for module in (js, js.bounds, js.learn, js.matrices, js.criteria, js.kernel, js.tensor)
        for name in module.__all__
        if inspect.isfunction(getattr(module, name))
    }
    assert not public - {name.partition("/")[0] for name in CASES} - ON_THE_HOST - NO_FLOAT_ARGUMENT


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CASES)
def test_each_argument_alone_in_both_modes(x64, name):
    call, arguments, constant = CASES[name]
    arguments = {label: np.asarray(value) for label, value in arguments.items()}
    speeds = {
        label: np.cos(1 + np.arange(x.size)).reshape(x.shape) for label, x in arguments.items()
    }

    @jax.jit
    def value(arguments):
        result = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(call(**arguments))])
        return result @ np.sin(1 + np.arange(result.size) ** 2)

    def along(label, arguments):
        return lambda t: value(arguments | {label: arguments[label] * (1 + t * speeds[label])})

    @jax.jit
    def slopes(arguments):
        return {
            label: (jax.jvp(f := along(label, arguments), (0.0,), (1.0,))[1], jax.grad(f)(0.0))
            for label in arguments
        }

    for label, both in slopes(arguments).items():
        if label in constant:
            assert both == (0, 0), label
            continue
        # Central differences at this step are good to about 1e-10.
        expected = (along(label, arguments)(1e-5) - along(label, arguments)(-1e-5)) / 2e-5
        assert np.isfinite(expected), label
        assert_allclose(both, expected, rtol=1e-6, atol=1e-8, err_msg=label)


@pytest.mark.slow
@pytest.mark.parametrize("label", ["b", "ridge"])
def test_a_solve_has_second_derivatives_in_one_argument(x64, label):
    def loss(solve, t):
        b, ridge = (t * B, 0.3) if label == "b" else (B, t)
        return solve(b, ridge)[0] ** 2

    def ours(b, ridge):
        return js.lstsq(jax.random.key(0), A, b, ridge=ridge).x

    def textbook(b, ridge):
        return jnp.linalg.solve(A.T @ A + ridge * np.eye(D), A.T @ b)

    def orders(solve, t):
        slope = jax.grad(lambda t: loss(solve, t))
        return slope(t), jax.grad(slope)(t), jax.jacfwd(slope)(t)

    compiled = jax.jit(orders, static_argnums=0)
    assert_allclose(compiled(ours, 0.7), compiled(textbook, 0.7), rtol=1e-10)


def test_the_gradient_of_a_solve_in_b_alone():
    line = np.float32([[1, 0], [1, 1], [1, 2], [1, 5]])
    slope = jax.grad(lambda b: js.lstsq(jax.random.key(0), line, b).x[0])(np.float32(B[:4]))
    assert_allclose(slope, np.array([15, 11, 7, -5]) / 28, rtol=1e-5)
