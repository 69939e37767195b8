"""Derivatives of the scores and of distortion, against differences of NumPy's SVD."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxsketch as js

N, D = 9, 4
TWO_IDENTITIES = np.vstack([np.eye(2), np.eye(2)]).astype(np.float32)


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def with_singular_values(*sizes):
    left, right = np.linalg.qr(normal(0, N, D))[0], np.linalg.qr(normal(1, D, D))[0]
    return left, np.array(sizes)[:, None] * right


def reference_scores(A, weights, ridge, rank=None, rtol=None):
    """Smooth across weight 0 and ridge 0, so that central differences serve there too."""
    gram = A.T @ (weights[:, None] * A)
    if rtol is None:
        spectrum, vectors = np.linalg.eigh(gram)
        keep = np.flatnonzero(spectrum > 1e-11 * spectrum[-1])[::-1][:rank]
        return weights * ((A @ vectors[:, keep]) ** 2 / (spectrum[keep] + ridge)).sum(axis=1)
    stacked = np.vstack([np.sqrt(weights)[:, None] * A, np.sqrt(ridge) * np.eye(D)])
    left, sizes, _ = np.linalg.svd(stacked / np.linalg.norm(stacked, axis=0), full_matrices=False)
    left = left[:, sizes > rtol * sizes[0]]
    left = left @ np.linalg.svd(left.T @ stacked)[0][:, :rank]
    return (left[:N] ** 2).sum(axis=1)


def differences(f, step=1e-3):
    """The gradient and Hessian at 0 of f on the plane, to fourth order in the step."""

    def slope(g, direction):
        h = step * direction
        return lambda t: (8 * (g(t + h) - g(t - h)) - g(t + 2 * h) + g(t - 2 * h)) / (12 * step)

    origin, axes = np.zeros(2), np.eye(2)
    gradient = [slope(f, u)(origin) for u in axes]
    return np.array(gradient), np.array(
        [[slope(slope(f, u), v)(origin) for u in axes] for v in axes]
    )


def moved(t, X, Y, weights, ridge):
    """A plane of inputs on which A = XY keeps its rank, while its row and column spaces turn."""
    X = X + 0.1 * (normal(2, N, D, 2) @ t)
    Y = Y @ (np.eye(D) + 0.1 * (normal(3, D, D, 2) @ t))
    return X @ Y, weights + 0.1 * (normal(4, N, 2) @ t), ridge + 0.05 * t[0] + 0.02 * t[1]


def total(scores):
    return (scores * normal(5, N)).sum() + (scores**2).sum()


@partial(jax.jit, static_argnames=("rank", "rtol", "modes"))
def derivatives(point, modes, rank=None, rtol=None):
    def f(t):
        A, weights, ridge = moved(t, *point)
        return total(js.leverage_scores(A, weights=weights, ridge=ridge, rank=rank, rtol=rtol))

    inner, outer = modes
    hessian, gradient = outer(lambda t: (inner(f)(t),) * 2, has_aux=True)(jnp.zeros(2))
    return gradient, hessian


def assert_derivatives(point, modes, **options):
    expected = differences(lambda t: total(reference_scores(*moved(t, *point), **options)))
    for ours, theirs in zip(derivatives(point, modes, **options), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)


X0, Y0, W0 = normal(6, N, D), normal(7, D, D) + 2 * np.eye(D), 1 + normal(8, N) ** 2
DEFICIENT = Y0 * np.array([1, 1, 0, 0])[:, None] * [1, 5, 0.3, 2]
POINTS = {
    "generic": (X0, Y0, W0, 0.0),
    "ridge": (X0, Y0, W0, 0.7),
    "repeated singular values": (*with_singular_values(1, 1, 1, 1), np.ones(N), 0.0),
    "zero rows": (X0 * (np.arange(N) > 1)[:, None], Y0, W0, 0.0),
    "zero weights": (X0, Y0, W0 * (np.arange(N) > 1), 0.0),
    "a score of one": (np.c_[np.eye(N)[0], X0[:, 1:]], Y0, W0, 0.0),
    "deficient rank": (X0, DEFICIENT, W0, 0.0),
    "deficient rank with a ridge": (X0, DEFICIENT, W0, 0.3),
    "a zero column": (X0, Y0 * [1, 0, 1, 1], W0, 0.0),
}


def grad_through_loop(f):
    """Reverse mode through a scan strips custom rules from its body, which second order needs."""
    return jax.grad(lambda t: jax.lax.map(jax.vmap(f), jnp.stack([t, t])[None]).mean())


FORWARD, REVERSE = (jax.jacfwd, jax.jacfwd), (grad_through_loop, jax.jacrev)
MIXED = grad_through_loop, jax.jacfwd


@pytest.mark.parametrize("modes", [FORWARD, REVERSE], ids=["forward", "reverse"])
@pytest.mark.parametrize("kind", POINTS)
def test_scores_to_second_order(x64, kind, modes):
    assert_derivatives(POINTS[kind], modes)


@pytest.mark.parametrize(
    "point",
    [
        POINTS["generic"],
        POINTS["ridge"],
        POINTS["zero weights"],
        POINTS["deficient rank"],
        (*with_singular_values(2, 2, 1, 1), np.ones(N), 0.0),
        (*with_singular_values(2, 0, 0, 0), W0, 0.0),
    ],
    ids=["generic", "ridge", "zero weights", "deficient", "ties on both sides", "rank below 2"],
)
@pytest.mark.slow
def test_leading_scores_need_only_one_gap(x64, point):
    assert_derivatives(point, MIXED, rank=2)


@pytest.mark.slow
def test_a_cutoff_that_drops_real_directions(x64):
    point = (*with_singular_values(3, 2, 1, 0.2), W0, 0.01)
    assert_derivatives(point, FORWARD, rank=2, rtol=0.2)


def test_a_tie_at_the_rank_has_no_derivative():
    gradient = jax.jit(jax.grad(lambda A: js.leverage_scores(A, rank=1)[0]))(TWO_IDENTITIES)
    assert np.isnan(gradient).all()


@pytest.mark.parametrize("scale", [1, 1e-20, 1e20])
def test_repeated_singular_values_in_any_units(scale):
    gradient = jax.grad(lambda A: js.leverage_scores(A)[0])(scale * TWO_IDENTITIES)
    np.testing.assert_allclose(gradient * scale, [[0.5, 0], [0, 0], [-0.5, 0], [0, 0]], atol=1e-6)


def test_zero_weight():
    first = jax.jit(jax.grad(lambda w: js.leverage_scores(np.ones((4, 1)), weights=w)[0]))
    np.testing.assert_allclose(first(jnp.array([0.0, 1, 1, 2])), [0.25, 0, 0, 0], atol=1e-6)


def test_zero_matrix_has_zero_gradient_and_a_bad_one_nan():
    gradient = jax.grad(lambda A: js.leverage_scores(A)[0])
    assert (gradient(0 * TWO_IDENTITIES) == 0).all()
    assert np.isnan(jax.jit(gradient)(jnp.asarray(TWO_IDENTITIES).at[3, 0].set(jnp.inf))).all()


ROWS = np.array([0, 2, 3, 3, 5, 7, 8])


def reference_distortion(A, weights):
    left, sizes, _ = np.linalg.svd(A, full_matrices=False)
    rows = weights[ROWS, None] * left[ROWS][:, sizes > 1e-10]
    return np.abs(np.linalg.eigvalsh(rows.T @ rows) - 1).max()


@jax.jit
def distortion_derivatives(point):
    def f(t):
        A, weights, _ = moved(t, *point)
        return js.distortion(js.RowSketch(ROWS, weights[ROWS], N), A)

    hessian, gradient = jax.jacfwd(lambda t: (jax.grad(f)(t),) * 2, has_aux=True)(jnp.zeros(2))
    return gradient, hessian


@pytest.mark.parametrize("shrink", [1, 0.3], ids=["upper end", "lower end"])
@pytest.mark.parametrize("kind", ["generic", "repeated singular values", "deficient rank"])
@pytest.mark.slow
def test_distortion_to_second_order(x64, kind, shrink):
    point = (*POINTS[kind][:2], shrink * W0, 0.0)
    expected = differences(lambda t: reference_distortion(*moved(t, *point)[:2]))
    for ours, theirs in zip(distortion_derivatives(point), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)


def test_distortion_has_a_subgradient_at_ties():
    """G = weight²·I. Distortion is convex in the squared weights, so its tangent lies below it."""

    def f(squares):
        return js.distortion(js.RowSketch(np.arange(4), jnp.sqrt(squares), 4), TWO_IDENTITIES)

    others, tangent = (
        np.random.default_rng(0).uniform(0, 5, (200, 4)),
        jax.jit(jax.value_and_grad(f)),
    )
    exact = np.abs((others[:, :2] + others[:, 2:]) / 2 - 1).max(axis=1)
    for weight in (0.5, 1.0, 2.0):
        start = np.full(4, weight**2, np.float32)
        value, slope = tangent(start)
        assert (value + (others - start) @ np.asarray(slope) <= exact + 1e-5).all()


def exact_gradients(A, weights, cotangent):
    """Of cotangent·τ in A and in the weights, at full rank, in float64."""
    A, root = A.astype(float), np.sqrt(weights.astype(float))[:, None]
    U, R = np.linalg.qr(root * A)
    residual = cotangent[:, None] * U - U @ (U.T @ (cotangent[:, None] * U))
    return 2 * root * np.linalg.solve(R, residual.T).T, (U * residual).sum(axis=1) / weights


@jax.jit
def gradients(A, weights, cotangent):
    return jax.vjp(lambda A, w: js.leverage_scores(A, weights=w), A, weights)[1](cotangent)


@pytest.mark.parametrize("condition", [1, 1e3])
def test_gradient_over_several_blocks_loses_only_the_condition_number(condition):
    n, d = 5003, 64  # A prime, so the last block is short.
    rotation = np.linalg.qr(normal(1, d, d))[0]
    A = (normal(0, n, d) * np.geomspace(1, 1 / condition, d) @ rotation).astype(np.float32)
    inputs = A, np.exp(normal(2, n), dtype=np.float32), normal(3, n).astype(np.float32)
    for ours, exact in zip(gradients(*inputs), exact_gradients(*inputs), strict=True):
        assert np.abs(ours - exact).max() < 3e-6 * condition * np.abs(exact).max()


def test_gradient_needs_no_scratch_as_large_as_the_matrix():
    A, vector = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in [(200_000, 64), (200_000,)])
    scratch = gradients.lower(A, vector, vector).compile().memory_analysis().temp_size_in_bytes
    assert scratch < 4 * A.size / 4


def test_redundant_columns_beside_a_tiny_one():
    """The null vector's rounding error in the tiny column must not pass for its direction."""
    a, b = normal(0, 2, N)
    A = np.stack([a, 3 * a, 1e-9 * b], axis=1).astype(np.float32)
    first = jax.jit(jax.grad(lambda w, r: js.leverage_scores(A, weights=w, ridge=r)[0], (0, 1)))
    in_weights, in_ridge = first(jnp.ones(N), 0.0)
    pair = np.stack([10**0.5 * a, 1e-9 * b], axis=1)
    np.testing.assert_allclose(
        in_weights, exact_gradients(pair, np.ones(N), np.eye(N)[0])[1], atol=1e-5
    )
    np.testing.assert_allclose(in_ridge, -(np.linalg.pinv(pair)[:, 0] ** 2).sum(), rtol=1e-4)


def test_leading_scores_of_a_nearly_low_rank_matrix_in_float32():
    left, right = with_singular_values(2, 1, 1e-5, 3e-6)
    A, line = (left @ right).astype(np.float32), normal(9, N, D, 2)
    gradient = jax.jit(jax.grad(lambda A: total(js.leverage_scores(A, rank=2))))(A)
    expected, _ = differences(lambda t: total(reference_scores(A + line @ t, np.ones(N), 0, 2)))
    np.testing.assert_allclose(np.tensordot(gradient, line), expected, atol=1e-4)


@pytest.mark.slow
def test_sparse_matrices_in_entries_weights_and_ridge(x64):
    pattern = scipy.sparse.coo_array(X0 * (np.abs(X0) > 0.4))
    places, lines = np.stack(pattern.coords, axis=1), normal(9, pattern.nnz, 2)

    def reference(t):
        A = scipy.sparse.coo_array((pattern.data + lines @ t, pattern.coords), (N, D)).toarray()
        return total(reference_scores(A, *moved(t, X0, Y0, W0, 0.1)[1:]))

    def f(t):
        A = BCOO((pattern.data + lines @ t, places), shape=(N, D))
        _, weights, ridge = moved(t, X0, Y0, W0, 0.1)
        return total(js.leverage_scores(A, weights=weights, ridge=ridge))

    gradient = jax.jit(jax.grad(f))(np.zeros(2))
    np.testing.assert_allclose(gradient, differences(reference)[0], rtol=1e-5)


def generalized_inputs(t, X, Y):
    """A's rows stay in the row space of B, however that turns."""
    B, _, _ = moved(t, X, Y, W0, 0)
    return (normal(10, N, N) + normal(11, N, N, 2) @ t) @ B, B


@partial(jax.jit, static_argnums=0)
def generalized_derivatives(mode, X, Y):
    def f(t):
        return total(js.generalized_leverage_scores(*generalized_inputs(t, X, Y)))

    return mode(lambda t: (mode(f)(t),) * 2, has_aux=True)(jnp.zeros(2))[::-1]


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("kind", ["repeated singular values", "zero rows", "deficient rank"])
@pytest.mark.slow
def test_generalized_scores_to_second_order(x64, kind, mode):
    def reference(t):
        A, B = generalized_inputs(t, *POINTS[kind][:2])
        return total(np.square(A @ np.linalg.pinv(B, rtol=1e-10)).sum(axis=1))

    found = generalized_derivatives(mode, *POINTS[kind][:2])
    for ours, theirs in zip(found, differences(reference), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_an_infinite_generalized_score_spoils_no_other_gradient():
    def capped(A, B):
        return jnp.minimum(js.generalized_leverage_scores(A, B), 1).sum()

    A, B = np.array([[1.0, 0], [1, 1]]), np.array([[2.0, 0]])
    in_A, in_B = jax.jit(jax.grad(capped, (0, 1)))(A, B)
    np.testing.assert_allclose(in_A, [[0.5, 0], [0, 0]], atol=1e-6)
    np.testing.assert_allclose(in_B, [[-0.25, 0]], atol=1e-6)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_gradients_lower_for_accelerators(platform):
    def f(A, ridge):
        scores = js.leverage_scores(A, ridge=ridge) + js.leverage_scores(A, rank=1)
        return js.distortion(js.RowSketch(np.arange(4), scores, 4), A)

    traced = jax.jit(jax.grad(f, (0, 1))).trace(TWO_IDENTITIES, 0.1)
    assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize(
    "function",
    [
        js.leverage_scores,
        lambda A: js.leverage_scores(A, rank=5),
        lambda A: js.generalized_leverage_scores(A, A[::2]),
    ],
    ids=["plain", "rank", "generalized"],
)
def test_the_last_of_a_large_batch_of_tangents_is_as_it_is_alone(function):
    """jaxlib 0.10.2 miscompiles a sum of products beyond the first 2¹⁵ entries of its result."""
    tangents = np.random.default_rng(0).standard_normal((97, 512, 32), np.float32)

    def pushed(tangent):
        return jax.jvp(function, (tangents[0],), (tangent,))[1]

    alone = jax.jit(pushed)(tangents[-1])
    together = jax.jit(jax.vmap(pushed))(tangents)[-1]
    np.testing.assert_allclose(together, alone, atol=1e-3 * np.abs(alone).max())
