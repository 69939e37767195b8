"""Every public array function, as a function of one matrix that returns floats."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsketch as js
from tests.criteria.pairs import LargestEntry

KEY = jax.random.key(0)
N, D, K = 600, 3, 24
MATRICES = np.random.default_rng(0).standard_t(5, (2, N, D)).astype(np.float32)
ROWS = js.RowSketch(np.arange(K) * 7, np.linspace(4, 6, K, dtype=np.float32), N)


def scores(A):
    return jnp.square(A).sum(axis=1)


def target(A):
    return jnp.sin(A[:, 0] + A[:, 1])


def tolerance(A):
    return 0.5 + jnp.tanh(A[0, 0]) / 10


def square(S, A):
    return jnp.square(S @ A).mean()


def applied(sampler):
    def there_and_back(A):
        S = js.draw(KEY, sampler(A))
        return S.T @ (S @ A)

    return there_and_back


def summary(report):
    return jnp.hstack([report.rate, *report.interval, *report.bounds.values()])


def judged(criterion):
    return lambda A: summary(js.verify(KEY, criterion(A), js.uniform(N, K), **TRIALS))


def bound(formula, **options):
    return lambda A: formula(2000, tolerance(A), **options, log=True)


def inverse(function, *before, **options):
    return lambda A: function(*before, tolerance(A), 0.01, **options)


TRIALS = {"eps": 0.5, "trials": 8}
LEARNING = {"optimizer": optax.sgd(1e-2), "steps": 2}

CALLS = {
    "leverage_scores": lambda A: js.leverage_scores(A, weights=scores(A), ridge=tolerance(A)),
    "leverage_scores/rank": lambda A: js.leverage_scores(A, rank=2),
    "coherence": js.coherence,
    "generalized_leverage_scores": lambda A: js.generalized_leverage_scores(A, A[:K]),
    "approximate_leverage_scores": lambda A: js.approximate_leverage_scores(KEY, A),
    "probed_leverage_scores": lambda A: js.probed_leverage_scores(KEY, A, probes=32).scores,
    "uniform_score_estimates": lambda A: js.uniform_score_estimates(KEY, A, K),
    "RowSketch": lambda A: js.RowSketch(ROWS.indices, A[:K, 0], N).merged() @ A,
    "iid": applied(lambda A: js.iid(scores(A), K)),
    "uniform": applied(lambda A: js.uniform(N, K)),
    "uniform/distinct": applied(lambda A: js.uniform(N, K, replace=False)),
    "bernoulli": applied(lambda A: js.bernoulli(scores(A), K)),
    "hybrid": applied(lambda A: js.hybrid(scores(A), K, threshold=0.01)),
    "pivotal": applied(lambda A: js.pivotal(scores(A), K)),
    "volume": applied(lambda A: js.volume(A, K)),
    "gaussian": applied(lambda A: js.gaussian(N, K)),
    "rademacher": applied(lambda A: js.rademacher(N, K)),
    "sparse_sign": applied(lambda A: js.sparse_sign(N, K)),
    "srtt": applied(lambda A: js.srtt(N, K)),
    "draw": lambda A: js.draw(KEY, js.uniform(N, K)) @ A,
    "sketch": lambda A: js.sketch(KEY, A, K),
    "distortion": lambda A: js.distortion(ROWS, A),
    "repeated_halving": lambda A: js.repeated_halving(KEY, A, eps=0.9, delta=0.5) @ A,
    "refinement_sampling": lambda A: js.refinement_sampling(KEY, A, eps=0.9, delta=0.5) @ A,
    "undersample": lambda A: js.undersample(KEY, A, jnp.ones(N), alpha=0.01),
    "reweight": lambda A: js.reweight(A, jnp.full(N, 0.02)).diagonal,
    "sketch_and_solve": lambda A: js.sketch_and_solve(ROWS, A, target(A)).x,
    "lstsq": lambda A: js.lstsq(KEY, A, target(A)).x,
    "lstsq/sketch": lambda A: js.lstsq(KEY, A, target(A), method="sketch").x,
    "approximate_product": lambda A: js.approximate_product(ROWS, A, jnp.sin(A)),
    "product_probabilities": lambda A: js.product_probabilities(A, jnp.sin(A)),
    "product_variance": lambda A: js.product_variance(A, jnp.sin(A), js.iid(scores(A), K)),
    "misestimation": lambda A: js.misestimation(scores(A) + 1, scores(A)),
    "structural_conditions": lambda A: (
        js.structural_conditions(ROWS, A, target(A), eps=0.5).cross_term
    ),
    "monte_carlo": lambda A: (
        js.monte_carlo(KEY, lambda key: square(js.draw(key, js.uniform(N, K)), A), trials=8).mean
    ),
    "verify_embedding": lambda A: summary(js.verify_embedding(KEY, A, js.uniform(N, K), **TRIALS)),
    "verify_regression": lambda A: summary(
        js.verify_regression(KEY, A, target(A), js.uniform(N, K), **TRIALS)
    ),
    "verify": judged(lambda A: LargestEntry(A / N**0.5, jnp.eye(D, dtype=A.dtype))),
    "criteria.embedding": judged(lambda A: js.criteria.embedding(A, norm="plain")),
    "criteria.condition_number": judged(js.criteria.condition_number),
    "criteria.regression": lambda A: js.criteria.regression(A, target(A)).scores,
    "criteria.product": judged(lambda A: js.criteria.product(A, target(A))),
    "criteria.norms": judged(js.criteria.norms),
    "failure_curve": lambda A: summary(js.failure_curve(KEY, A, None, [8, K], **TRIALS)),
    "expectation": lambda A: js.expectation(
        KEY, lambda S: square(S, A), js.iid(scores(A), K), trials=8
    ),
    "kernel.nystrom": lambda A: js.kernel.nystrom(KEY, js.kernel.RBF(), A[:K], 4).factor,
    "kernel.ridge_leverage_scores": lambda A: js.kernel.ridge_leverage_scores(
        KEY, js.kernel.RBF(), A[:6], tolerance(A)
    ),
    "learn.minibatch": lambda A: js.learn.minibatch(KEY, js.iid(scores(A), K), A)[0],
    "learn.fit_scores": lambda A: (
        js.learn.fit_scores(
            KEY, lambda S: square(S, A), jnp.ones(N, A.dtype), K, trials=4, **LEARNING
        ).losses
    ),
    "learn.fit_params": lambda A: (
        js.learn.fit_params(
            KEY, lambda x, row: (x * row - 1).sum() ** 2, A[0], js.uniform(N, K), A, **LEARNING
        ).params
    ),
    "tensor.sampler": lambda A: (
        js.draw(KEY, js.tensor.sampler(B := js.tensor.KhatriRao([A, A[:K]]), K)) @ B
    ),
    "bounds.bernstein": bound(js.bounds.bernstein, rank=D),
    "bounds.chernoff": bound(js.bounds.chernoff, rank=D),
    "bounds.simplified_chernoff": bound(js.bounds.simplified_chernoff, rank=D),
    "bounds.gaussian": bound(js.bounds.gaussian, rank=D),
    "bounds.rademacher": bound(js.bounds.rademacher, rank=D),
    "bounds.regression": bound(js.bounds.regression, rank=D),
    "bounds.sc2": bound(js.bounds.sc2, rank=D),
    "bounds.sc1": lambda A: js.bounds.sc1(2000 * tolerance(A), rank=D, log=True),
    "bounds.matrix_bernstein": bound(js.bounds.matrix_bernstein, dimension=D, norm=1, variance=1),
    "bounds.matrix_chernoff": bound(
        js.bounds.matrix_chernoff, dimension=D, norm=9, mu_min=1, mu_max=2
    ),
    "bounds.master": lambda A: js.bounds.master(
        2000, tolerance(A), A=A, scores=scores(A), log=True
    ),
    "bounds.bernstein_variance": lambda A: js.bounds.bernstein_variance(A, scores(A)),
    "bounds.sample_size": inverse(js.bounds.sample_size, js.bounds.chernoff, rank=D),
    "bounds.regression_sample_size": inverse(js.bounds.regression_sample_size, rank=D),
    "bounds.epsilon": lambda A: js.bounds.epsilon(js.bounds.chernoff, 999, tolerance(A), rank=D),
    "bounds.solution_error": lambda A: js.bounds.solution_error(
        tolerance(A), residual_norm=1, sigma_min=2
    ),
    "bounds.relative_solution_error": lambda A: js.bounds.relative_solution_error(
        tolerance(A), condition=2, gamma=0.5
    ),
    "bounds.product_error": lambda A: js.bounds.product_error(K, x_norm=tolerance(A), y_norm=1),
}

# These run on the host, and say so.
ON_THE_HOST = {
    "active_lstsq",
    "rows_to_label",
    "solve_from_labels",
    "calibrate",
    "graph.effective_resistances",
    "graph.sparsify",
    "native_kernels",
    "tail_probability",
    "tensor.cp",
    "bounds.multinomial_failure",
}


def as_loss(call):
    """One number that depends on every entry of the result, and the result itself."""

    def loss(A):
        result = jnp.ravel(call(A))
        return (result * jnp.cos(jnp.arange(result.size))).sum(), result

    return loss
