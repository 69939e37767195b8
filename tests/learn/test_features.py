"""Training the features of a small network through scores, a draw and a solve, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.linalg import solve_triangular
from numpy.testing import assert_allclose

import jaxsketch as js

N, WIDTH, K = 512, 32, 256
X = np.random.default_rng(0).uniform(-1, 1, (N, 2)).astype(np.float32)
Y = np.sin(6 * X[:, 0]) * np.cos(5 * X[:, 1])


def fresh_layers(count):
    rng = np.random.default_rng(1)
    return np.float32(rng.normal(size=(count, 3, WIDTH)))


def features(layer, activation=jnp.tanh):
    return activation(X @ layer[:2] + layer[2])


def our_solve(S, A, b, ridge):
    return js.sketch_and_solve(S, A, b, ridge=ridge).x


def plain_solve(S, A, b, ridge):
    rows = jnp.vstack([S.weights[:, None] * A[S.indices], ridge**0.5 * jnp.eye(WIDTH)])
    Q, R = jnp.linalg.qr(rows.astype(A.dtype))
    return solve_triangular(R, (S.weights * b[S.indices]).astype(A.dtype) @ Q[:K])


def misfit(layer, S, solve, ridge=0.0):
    A = features(layer)
    return jnp.square(A @ solve(S, A, jnp.asarray(Y), ridge) - Y).mean()


def assert_as_accurate(loss, ours, plain):
    """The median error of `loss(layer, way)`'s gradient is within a few times the plain way's."""

    def gradients(way, layers):
        slope = jax.jit(jax.grad(lambda layer: loss(layer, way)))
        return np.array([slope(layer).ravel() for layer in layers], np.float64)

    layers = fresh_layers(20)
    with jax.enable_x64(True):
        exact = gradients(plain, np.float64(layers))
    own, peer = (
        np.linalg.norm(gradients(way, layers) - exact, axis=1) / np.linalg.norm(exact, axis=1)
        for way in (ours, plain)
    )
    assert np.median(own) < 3 * np.median(peer) < 0.1


@pytest.mark.parametrize("activation", [jnp.tanh, jax.nn.gelu])
def test_the_scores_of_fresh_features_are_finite_and_near_those_of_float64(activation):
    A = jax.vmap(lambda layer: features(0.7 * layer, activation))(fresh_layers(20))
    scores, info = jax.jit(jax.vmap(lambda A: js.leverage_scores(A, return_info=True)))(A)
    assert np.isfinite(scores).all() and info.imprecise.all()
    exact = np.square(np.linalg.qr(np.float64(A))[0]).sum(axis=2)
    whole = np.asarray(info.rank == WIDTH)
    assert whole.sum() >= 10
    assert_allclose(np.asarray(scores)[whole], exact[whole], rtol=0.25)


@pytest.mark.parametrize("ridge", [0.0, 1e-10])
def test_gradients_are_as_near_those_of_float64_as_plain_qrs(ridge):
    S = js.draw(jax.random.key(0), js.uniform(N, K))
    assert_as_accurate(lambda layer, solve: misfit(layer, S, solve, ridge), our_solve, plain_solve)


def test_the_loss_falls_as_with_plain_qr():
    optimizer = optax.adam(0.02)

    def losses(scores_of, solve):
        def step(carry, key):
            layer, state = carry
            S = js.draw(key, js.iid(scores_of(features(layer)), K))
            loss, slope = jax.value_and_grad(misfit)(layer, S, solve)
            updates, state = optimizer.update(slope, state)
            return (optax.apply_updates(layer, updates), state), loss

        keys = jax.random.split(jax.random.key(0), 300)
        train = jax.jit(lambda layer: jax.lax.scan(step, (layer, optimizer.init(layer)), keys)[1])
        return np.array([train(layer) for layer in fresh_layers(5)])

    ours = losses(js.leverage_scores, our_solve)
    plain = losses(lambda A: jnp.square(jnp.linalg.qr(A)[0]).sum(axis=1), plain_solve)
    assert np.isfinite(ours).all()
    assert np.median(ours[:, -20:]) < np.median(ours[:, :3]) / 10
    assert np.median(ours[:, -20:]) < 3 * np.median(plain[:, -20:])


@pytest.mark.parametrize(("width", "ridge"), [(16, 0.0), (32, 0.0), (32, 1e-5)])
def test_gradients_of_the_scores_are_as_near_those_of_float64_as_plain_qrs(width, ridge):
    def by_qr(A, ridge):
        stacked = jnp.vstack([A, ridge**0.5 * jnp.eye(width, dtype=A.dtype)])
        return jnp.square(jnp.linalg.qr(stacked)[0][:N]).sum(axis=1)

    def loss(layer, scores_of):
        return scores_of(features(layer[:, :width]), ridge=ridge) @ Y

    assert_as_accurate(loss, js.leverage_scores, by_qr)
