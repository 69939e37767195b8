"""Tests that need four devices. `test_devices.py` runs them in a process that has as many."""

import contextlib
import math
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import jaxsketch as js
from jaxsketch._linalg import rows
from jaxsketch._native.primitive import one_at_a_time
from jaxsketch._samplers.methods import Family
from jaxsketch._samplers.row_grams import gathered_gram
from tests.criteria.pairs import METHODS, LargestEntry
from tests.scale.reference import embedding_failures, reference_scores, usual_calls

N, D = 4 * 251, 5
A = np.random.default_rng(0).standard_t(5, (N, D)).astype(np.float32)
B = np.random.default_rng(1).standard_normal(N).astype(np.float32)
KEY = jax.random.key(0)
EXCHANGE = r" = (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\S*\("


@pytest.fixture(autouse=True)
def _rows_that_do_not_divide_into_blocks(monkeypatch):
    monkeypatch.setattr(rows, "_CPU_BLOCK_ENTRIES", 100 * D)


def by_rows(kind):
    return NamedSharding(jax.make_mesh((4,), ("rows",), (AxisType[kind],)), P("rows"))


def exchanged(compiled):
    """The number of entries in each array that passes between devices."""
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(EXCHANGE, compiled.as_text())))
    return [math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes]


def test_scores_of_a_direct_call_are_sharded_like_the_rows():
    sharding = by_rows("Explicit")
    X = jax.device_put(A, sharding)
    scores = js.leverage_scores(X)
    assert scores.sharding.is_equivalent_to(sharding, 1)
    assert_allclose(scores, reference_scores(A), rtol=1e-5)

    S = js.draw(KEY, js.iid(scores, 30))
    assert_allclose(S @ X, np.asarray(S.weights)[:, None] * A[np.asarray(S.indices)])

    hard = np.column_stack(
        [A[:, :2], A[:, 0] + np.float32(1e-3) * A[:, 2], A[:, 3] * 2.0**70, A[:, 3]]
    )
    scores = js.leverage_scores(jax.device_put(hard, sharding))
    assert_allclose(scores, reference_scores(hard, rank=4), rtol=2e-3)


@pytest.mark.parametrize(
    "shape, kinds, spec",
    [
        ((4,), ("Explicit",), P("a")),
        ((4,), ("Auto",), P("a")),
        ((2, 2), ("Auto", "Auto"), P("a")),
    ],
)
def test_under_jit_scores_exchange_only_gram_matrices(shape, kinds, spec):
    """The program holds every route through the whitening, the stable one included."""
    mesh = jax.make_mesh(shape, ("a", "b")[: len(shape)], tuple(AxisType[kind] for kind in kinds))
    X, weights = jax.device_put((A, B * B), NamedSharding(mesh, spec))
    compiled = jax.jit(lambda X, w: js.leverage_scores(X, weights=w)).lower(X, weights).compile()
    assert max(exchanged(compiled)) == D * D
    assert_allclose(compiled(X, weights), reference_scores(B[:, None] * A), rtol=1e-5)


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_lstsq_never_gathers_the_matrix(kind):
    X, b = jax.device_put((A, B), by_rows(kind))
    compiled = jax.jit(lambda X, b: js.lstsq(KEY, X, b).x).lower(X, b).compile()
    assert max(exchanged(compiled)) < N * D / 2
    assert_allclose(compiled(X, b), np.linalg.lstsq(np.float64(A), B)[0], atol=1e-6)


BATCH = A[:960].reshape(8, 120, D)


def on_a_grid(kind, *spec):
    return NamedSharding(jax.make_mesh((2, 2), ("a", "b"), (AxisType[kind],) * 2), P(*spec))


def assert_no_member_moves(compiled, size=8):
    """Devices may agree on whether a loop goes on, and none holds a float array of the batch."""
    assert set(exchanged(compiled)) <= {1}
    assert not re.search(rf"f32\[{size},\d", compiled.as_text())


@pytest.mark.parametrize("how", ["device_put", "in_shardings", "constraint"])
def test_each_device_scores_its_own_members_of_a_batch(how):
    sharding = on_a_grid("Auto", "b")
    X, options = BATCH, {"in_shardings": sharding} if how == "in_shardings" else {}
    if how == "device_put":
        X = jax.device_put(X, sharding)

    def scores(X):
        X = jax.lax.with_sharding_constraint(X, sharding) if how == "constraint" else X
        return jax.vmap(js.leverage_scores)(X)

    compiled = jax.jit(scores, **options).lower(X).compile()
    assert set(exchanged(compiled)) <= {1}
    assert_allclose(found := compiled(X), list(map(reference_scores, BATCH)), rtol=1e-4)
    assert found.sharding.is_equivalent_to(sharding, 2)
    if how != "constraint":
        assert_no_member_moves(compiled)


def test_each_device_differentiates_its_own_members():
    gradients = jax.jit(jax.grad(lambda X: (jax.vmap(js.leverage_scores)(X) ** 2).sum()))
    compiled = gradients.lower(X := jax.device_put(BATCH, by_rows("Auto"))).compile()
    assert_no_member_moves(compiled)
    plain = jax.grad(lambda X: ((jax.numpy.linalg.qr(X)[0] ** 2).sum(axis=1) ** 2).sum())
    assert_allclose(compiled(X), [plain(member) for member in BATCH], atol=1e-5)


@pytest.mark.parametrize("placed", [False, True])
def test_each_device_draws_and_solves_for_its_own_keys(placed):
    def solution(key, X, b):
        return js.sketch_and_solve(js.draw(key, js.uniform(N, 30)), X, b).x

    keys, sharding = jax.random.split(KEY, 12), by_rows("Auto")
    shared = jax.device_put((A, B), sharding.update(spec=P())) if placed else (A, B)
    arguments = jax.device_put(keys, sharding), *shared
    compiled = jax.jit(jax.vmap(solution, (0, None, None))).lower(*arguments).compile()
    assert_no_member_moves(compiled, 12)
    assert not re.search(rf"\[\d+,{N},{D}\]", compiled.as_text())
    sketches = [js.draw(key, js.uniform(N, 30)) for key in keys]
    expected = [np.linalg.lstsq(S @ A, S @ B)[0] for S in sketches]
    assert_allclose(compiled(*arguments), expected, atol=1e-5)


def test_a_draw_never_gathers_the_matrix():
    X, S = jax.device_put(A, by_rows("Auto")), js.draw(KEY, js.uniform(N, 30))
    compiled = jax.jit(lambda S, X: S @ X).lower(S, X).compile()
    assert max(exchanged(compiled)) == 30 * D
    assert_allclose(compiled(S, X), S @ A)


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_nested_maps_share_out_both_axes(kind):
    indices = np.random.default_rng(0).integers(120, size=(8, 6, 7), dtype=np.int32)
    arguments = jax.device_put((BATCH, indices), (on_a_grid(kind, "b"), on_a_grid(kind, "b", "a")))
    compiled = jax.jit(jax.vmap(jax.vmap(gathered_gram, (None, 0)))).lower(*arguments).compile()
    if kind == "Auto" or jax.__version_info__ >= (0, 12):  # Before, `vmap` of `shard_map` gathers.
        assert_no_member_moves(compiled)
    drawn = BATCH[np.arange(8)[:, None, None], indices]
    assert_allclose(compiled(*arguments), drawn.mT @ drawn, atol=1e-4)


@pytest.mark.parametrize("size, kind", [(8, "Auto"), (7, "Auto"), (8, "Explicit")])
def test_a_loop_over_a_batch_is_shared_if_the_devices_divide_it(size, kind):
    def factor(key, X):
        return jax.numpy.linalg.cholesky(X.T @ X + jax.random.uniform(key))

    def factors(*batches):
        spread = jax.lax.with_sharding_constraint if kind == "Auto" else jax.sharding.reshard
        return jax.vmap(one_at_a_time(factor))(*spread(batches, by_rows(kind)))

    batches = jax.random.split(KEY, size), BATCH[:size]
    arguments = jax.device_put(batches, by_rows(kind).update(spec=P()))
    compiled = jax.jit(factors).lower(*arguments).compile()
    assert size == 7 or not exchanged(compiled)
    assert_allclose(compiled(*arguments), list(map(factor, *batches)), atol=1e-4)


def test_an_oblivious_sketch_does_not_depend_on_the_sharding():
    S = js.draw(KEY, js.sparse_sign(N, 10))
    assert_allclose(S @ jax.device_put(A, by_rows("Auto")), S @ A, atol=5e-5)


@pytest.mark.parametrize("name", usual_calls())
def test_every_function_passes_the_type_checks_of_explicit_axes(name):
    sharding = by_rows("Explicit")
    for context in (contextlib.nullcontext, jax.set_mesh):
        with context(sharding.mesh):
            jax.eval_shape(usual_calls()[name], *jax.device_put((A, B), sharding))


def test_sharded_rows_and_trials_fail_as_often_as_numpy_says():
    sampler, X = js.iid(reference_scores(A), 60), jax.device_put(A, by_rows("Explicit"))
    expected = embedding_failures(KEY, A, sampler, 0.5, 301)
    assert 30 < expected < 270
    for mesh in (None, X.sharding.mesh):
        report = js.verify_embedding(KEY, X, sampler, eps=0.5, trials=301, mesh=mesh)
        assert report.failures == expected


def test_sharded_trials_keep_their_draws_and_order_and_do_not_hang():
    """Batches of 16×16 eigenvalue problems are what deadlocks LAPACK on virtual devices."""

    def eigenvalues(key):
        X = jax.random.normal(key, (16, 16))
        return jax.numpy.linalg.eigvalsh(X + X.T)[-1]

    options = {"trials": 1001, "batch_size": 64, "values": True}
    mesh = by_rows("Explicit").mesh
    with jax.set_mesh(mesh):
        spread = js.monte_carlo(KEY, eigenvalues, mesh=mesh, **options)
    assert_array_equal(spread.values, js.monte_carlo(KEY, eigenvalues, **options).values)


def test_sharded_regression_trials_and_solves_agree_with_one_device():
    sampler, sharding = js.iid(reference_scores(A), 60), by_rows("Explicit")
    X, b = jax.device_put((A, B), sharding)
    S = js.draw(KEY, sampler)
    assert_allclose(js.sketch_and_solve(S, X, b).x, np.linalg.lstsq(S @ A, S @ B)[0], atol=1e-5)
    options = {"eps": 0.08, "trials": 301}
    expected = js.verify_regression(KEY, A, B, sampler, **options).failures
    assert 30 < expected < 270
    report = js.verify_regression(KEY, X, b, sampler, mesh=sharding.mesh, **options)
    assert report.failures == expected


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
@pytest.mark.parametrize("method", METHODS)
def test_every_sampler_draws_the_same_on_a_mesh(method, kind):
    """With sharded input under `set_mesh`, and with the trials dealt out by `mesh=`."""
    sharding, scores = by_rows(kind), np.float32(1 + np.arange(N) % 7)
    X, spread = jax.device_put((A, scores), sharding)

    def sampler_for(X, scores):
        return Family(METHODS[method], X, scores, sharding.mesh).at(40)

    sampler, options = sampler_for(A, scores), {"eps": 0.713, "trials": 101}
    with jax.set_mesh(sharding.mesh):
        product = js.draw(KEY, sampler_for(X, spread)) @ X
    assert_allclose(product, js.draw(KEY, sampler) @ A, atol=1e-3)
    expected = js.verify(KEY, A, sampler, **options).failures
    assert 0 < expected == js.verify(KEY, A, sampler, mesh=sharding.mesh, **options).failures


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_every_solver_runs_on_a_mesh(kind):
    X, b = jax.device_put((A, B), sharding := by_rows(kind))
    sampler, exact = js.uniform(N, N, replace=False), np.linalg.lstsq(np.float64(A), B)[0]
    with jax.set_mesh(sharding.mesh):
        solutions = [
            js.lstsq(KEY, X, b, method="direct"),
            js.lstsq(KEY, X, b, method="sketch"),
            js.sketch_and_solve(js.draw(KEY, sampler), X, b),
            js.active_lstsq(KEY, X, lambda rows: B[rows], sampler=sampler),
        ]
    for solution in solutions:
        assert_allclose(solution.x, exact, atol=1e-6)


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
@pytest.mark.parametrize("name", ["product", "norms", "a user's"])
def test_the_other_criteria_take_sharded_rows(name, kind):
    build = {
        "product": js.criteria.product,
        "norms": lambda X, b: js.criteria.norms(X),
        "a user's": lambda X, b: LargestEntry(X / 32, A.T @ A / 1024),
    }[name]
    sharding, options = by_rows(kind), {"eps": [0.113, 0.713], "trials": 101}
    expected = js.failure_curve(KEY, build(A, B), np.ones(N), [40], **options)
    with jax.set_mesh(sharding.mesh):
        criterion = build(*jax.device_put((A, B), sharding))
        found = js.failure_curve(KEY, criterion, np.ones(N), [40], mesh=sharding.mesh, **options)
    assert_array_equal(found.failures, expected.failures)
    assert 0 < expected.failures.sum() < 202
