"""A user's code compiles once, never answers with another call's data, and is not kept for ever."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.backend import get_backend
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import jaxsketch as js
from jaxsketch._core import compiling
from jaxsketch._core.user_functions import run_afresh, snapshot

KEY = jax.random.key(0)
A = np.random.default_rng(0).standard_normal((40, 3)).astype(np.float32)
X = np.float32([1, 2, 3])


def with_jvp(value, slope):
    function = jax.custom_jvp(lambda x: x * value)
    function.defjvp(lambda primals, tangents: (function(*primals), tangents[0] * slope))
    return function


def with_vjp(value, slope):
    function = jax.custom_vjp(lambda x: x * value)
    function.defvjp(lambda x: (function(x), None), lambda _, cotangent: (cotangent * slope,))
    return function


# Each is x·c[-1], with c in another part of the trace. JAX prints neither end of a long array.
PLACES = {
    "hoisted": lambda c, x: x * jnp.asarray(c)[-1],
    "literal": lambda c, x: x * float(c[-1]),
    "0-d view": lambda c, x: x * c[-1:].reshape(()),
    "jit": lambda c, x: jax.jit(lambda x: (x[:, None] * c)[:, -1])(x),
    "jit in jit": lambda c, x: jax.jit(lambda x: jax.jit(lambda x: (x[:, None] * c)[:, -1])(x))(x),
    "scan": lambda c, x: lax.scan(lambda _, each: (x * each, None), x, c)[0],
    "jit in scan": lambda c, x: lax.map(jax.jit(lambda x: (x * c)[-1]), x),
    "cond": lambda c, x: lax.cond(x[0] > 0, lambda: (x[:, None] * c)[:, -1], lambda: x),
    "checkpoint": lambda c, x: jax.checkpoint(lambda x: (x[:, None] * c)[:, -1])(x),
    "custom_jvp": lambda c, x: with_jvp(c, 0.0)(x[:, None])[:, -1],
    "custom_vjp": lambda c, x: with_vjp(c, 0.0)(x[:, None])[:, -1],
    "solve": lambda c, x: jnp.linalg.solve(jnp.eye(3), (x[:, None] * c)[:, -1]),
    "ldexp": lambda c, x: jnp.ldexp(x[:, None] * c / 2, 1)[:, -1],
}


@pytest.mark.parametrize("place", PLACES)
def test_a_constant_is_noticed_wherever_it_is_and_an_equal_one_compiles_nothing(
    place, compilations
):
    def product(c):
        return run_afresh(lambda x: PLACES[place](c, x), X)

    c = np.ones(2000, np.float32)
    for last in (2, 4):
        c[-1] = last
        assert_array_equal(product(c), last * X)
        assert_array_equal(product(np.append(c[1:], 2 * c[-1:])), 2 * last * X)
    compilations.clear()
    assert_array_equal(product(c.copy()), 4 * X)
    assert not compilations


def test_new_arrays_compile_nothing(compilations):
    for count, c in enumerate([X, X + 1, jnp.asarray(X + 2)]):
        compilations.clear()
        assert_array_equal(run_afresh(lambda x, c=c: x * c, X), X * (X + count))
        assert not (count and compilations)


@pytest.mark.parametrize("place", ["hoisted", "0-d view", "jit", "jit in scan", "custom_jvp"])
def test_a_snapshot_keeps_the_data_that_it_saw(place):
    c = np.full(11, 5, np.float32)
    function, _ = snapshot(lambda x: PLACES[place](c, x), X)
    c[:] = 0
    assert_array_equal(function(X), 5 * X)


def test_a_snapshot_outlives_a_nested_array():
    c = jnp.full(3, 7.0)
    function, _ = snapshot(jax.jit(lambda x: jax.jit(lambda x: x * c)(x)), X)
    c.delete()
    assert_array_equal(function(X), 7 * X)


def test_what_compares_equal_in_python_is_told_apart():
    assert [run_afresh(lambda x, z=z: x / z, X)[0] for z in (0.0, -0.0)] == [np.inf, -np.inf]
    assert [run_afresh(lambda x, p=p: x**p, X)[1] for p in (-1, -2)] == [0.5, 0.25]  # One hash.
    assert [run_afresh(f, X, 2 * X)[0] for f in (lambda x, y: x - y, lambda x, y: y - x)] == [-1, 1]


def test_a_nested_key_is_noticed():
    for seed in (1, 2):
        key = jax.random.key(seed)
        found = run_afresh(lambda key=key: jax.jit(lambda: jax.random.bits(key))())
        assert found == jax.random.bits(key)


@pytest.mark.parametrize("bind", [Partial, lambda f, c: lambda x: f(c, x)])
def test_data_in_a_callback_is_noticed(bind):
    for c in (2, 3):
        callback = bind(np.multiply, np.float32(c))
        assert_array_equal(run_afresh(lambda x, f=callback: jax.pure_callback(f, x, x), X), c * X)


@pytest.mark.parametrize("custom", [with_jvp, with_vjp])
@pytest.mark.parametrize("outer", [lambda f: f, jax.jit])
def test_data_that_only_a_derivative_rule_reads_is_noticed(custom, outer):
    inside = compiling.lean_jit(lambda f, x: jax.grad(lambda x: f(x).sum())(x))
    for slope in (3.0, 5.0):

        def mean(x, slope=slope):
            return js.expectation(KEY, lambda S: custom(2.0, slope)(x), js.uniform(4, 2), trials=2)

        assert mean(jnp.float32(1)) == 2
        assert jax.grad(outer(mean))(jnp.float32(1)) == slope
        assert_array_equal(inside(snapshot(custom(2.0, slope), X)[0], X), [slope] * 3)


def test_functions_that_share_a_rule_are_told_apart():
    shared = jax.jit(with_jvp(2.0, 3.0))
    f, g = (snapshot(lambda x, c=c: c * shared(x), X[0])[0] for c in (1, 10))
    both = compiling.lean_jit(lambda f, g, x: f(x) + g(x))
    assert jax.value_and_grad(both, 2)(f, g, X[0]) == (22, 33)


class Pairs:
    def draw(self, key):
        return js.RowSketch(jax.random.randint(key, (20,), 0, 40), jnp.full(20, 2**0.5), 40)


class Corner(js.Criterion):
    def error(self, G):
        return jax.nn.relu(G[0, 0] / 40 - 1)


class Stored(js.ImplicitMatrix):
    B: jax.Array
    row_shape = (40,)

    def rows(self, indices):
        return self.B[indices[:, 0]]


def laplace(width):
    return lambda x, y: jnp.exp(-jnp.abs(x - y).sum() / width)


def operator(scale):
    lineax = pytest.importorskip("lineax")
    like = jax.ShapeDtypeStruct((3,), np.float32)
    return lineax.FunctionLinearOperator(lambda x: scale * (A @ x), like)


def own_operations(key):
    S = js.draw(key, js.iid(js.leverage_scores(A + jax.random.uniform(key)), 20))
    return js.distortion(S, A) + js.sketch_and_solve(S, A, A[:, 0] ** 2).x[0]


USES = {
    "statistic": lambda: js.monte_carlo(KEY, lambda k: jax.random.normal(k), trials=8),
    "own operations": lambda: js.monte_carlo(KEY, own_operations, trials=8, threshold=1),
    "sampler": lambda: js.verify(KEY, A, Pairs(), eps=0.5, trials=8),
    "criterion": lambda: js.verify(KEY, Corner(A), js.uniform(40, 9), eps=0.5, trials=8),
    "expectation": lambda: js.expectation(KEY, lambda S: (S @ A).sum(), Pairs(), trials=8),
    "kernel": lambda: js.kernel.nystrom(KEY, laplace(2.0), A, 4).transform(A),
    "matrix": lambda: js.draw(KEY, js.uniform(40, 9)) @ Stored(jnp.asarray(A)),
    "matrix's scores": lambda: js.uniform_score_estimates(KEY, Stored(jnp.asarray(A)), 20),
    "matrix's distortion": lambda: js.distortion(np.eye(40), Stored(jnp.asarray(A))),
    "variance": lambda: js.product_probabilities(Stored(jnp.asarray(A)), A),
    "operator": lambda: js.probed_leverage_scores(KEY, operator(2.0), probes=16),
    "sketch": lambda: Scaled() @ A,
    "sampler of sketches": lambda: js.verify(KEY, A, DrawsScaled(), eps=0.5, trials=8),
}


@pytest.mark.parametrize("use", USES)
def test_a_second_call_compiles_nothing(use, compilations):
    USES[use]()
    compilations.clear()
    USES[use]()
    assert not compilations


SCALE = [1.0]


class Scaled(js.Sketch):
    shape, dtype = (40, 40), np.dtype(np.float32)

    def _apply(self, X):
        return SCALE[0] * X

    _apply_transposed = _apply


class ScaledRows(js.RowSketch):
    def _apply(self, X):
        return SCALE[0] * super()._apply(X)


class DrawsScaled:
    def draw(self, key):
        return Scaled()


class ScaledMatrix(Stored):
    def rows(self, indices):
        return SCALE[0] * super().rows(indices)


class ScaledKernel(js.kernel.RBF):
    def __call__(self, x, y):
        return SCALE[0] * super().__call__(x, y)


class ScaledUniform(js.Uniform):
    def draw(self, key):
        return js.RowSketch(jnp.arange(40), jnp.full(40, SCALE[0]), 40)


def decay(k, eps, log=False):
    return -k / SCALE[0]


def from_eigenvalues(sampler):
    return js.verify(KEY, A, sampler, eps=0.5, trials=2, values=True).values["eigenvalues"] ** 0.5


SCALES = {
    "S @ X": lambda: (Scaled() @ A) / A,
    "Y @ S": lambda: (A.T @ Scaled()) / A.T,
    "todense": lambda: Scaled().todense().diagonal(),
    "jit": lambda: jax.jit(lambda A: Scaled() @ A)(A) / A,
    "grad": lambda: jax.grad(lambda A: (Scaled() @ A).sum())(A),
    "rows": lambda: (ScaledRows(np.arange(40), np.ones(40), 40) @ A) / A,
    "product": lambda: np.sqrt(js.approximate_product(Scaled(), A, A) / (A.T @ A)),
    "distortion": lambda: np.sqrt(1 + js.distortion(Scaled(), A)),
    "conditions": lambda: (
        js.structural_conditions(Scaled(), A, A[:, 0] ** 2, eps=0.5).smallest_eigenvalue ** 0.5
    ),
    "bound": lambda: jax.jit(lambda d: js.bounds.sample_size(decay, 0.5, d))(0.39),
    "verify": lambda: from_eigenvalues(DrawsScaled()),
    "expectation": lambda: js.expectation(KEY, lambda S: S @ A, DrawsScaled(), trials=2) / A,
    "sampler": lambda: from_eigenvalues(ScaledUniform(40, 40)),
    "matrix": lambda: ScaledMatrix(jnp.asarray(A)).todense() / A,
    "matrix's product": lambda: (ScaledMatrix(jnp.asarray(A)) @ np.eye(3, dtype="f")) / A,
    "kernel": lambda: js.kernel.nystrom(KEY, ScaledKernel(1.0), A[:1], 1).factor ** 2,
}


@pytest.mark.parametrize("use", SCALES)
def test_a_subclass_sees_the_present_value_of_a_global(use):
    for scale in (3.0, 1.0):
        SCALE[0] = scale
        assert_allclose(SCALES[use](), scale, rtol=1e-4)


LOOPS = {
    "nystrom": lambda c: js.kernel.nystrom(KEY, laplace(c), A, 2),
    "operator": lambda c: js.probed_leverage_scores(KEY, operator(c), probes=2),
    "statistic": lambda c: js.monte_carlo(KEY, lambda k: c * jax.random.uniform(k), trials=2),
}


@pytest.mark.parametrize("loop", LOOPS)
def test_dropped_programs_are_freed(loop, monkeypatch):
    monkeypatch.setattr(compiling, "_shelf", functools.lru_cache(4)(compiling._shelf.__wrapped__))

    def alive_after(constants):
        for c in constants:
            LOOPS[loop](c + 0.5)
        gc.collect()
        traces = sum(type(each) is compiling.Program for each in gc.get_objects())
        return np.array([traces, len(get_backend().live_executables())])

    assert (alive_after(range(4)) >= alive_after(range(4, 6))).all()


def test_the_users_arrays_are_not_kept():
    c = jnp.arange(3.0)
    alive = weakref.ref(c)
    js.monte_carlo(KEY, lambda key, c=c: c @ jax.random.normal(key, (3,)), trials=2)
    del c
    gc.collect()
    assert alive() is None
