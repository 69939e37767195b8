"""Gram matrices of all rows, of given rows and of drawn rows, against NumPy."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxsketch as js
from jaxsketch._core.long_products import gram_matrix
from jaxsketch._samplers.alias import alias_draw, alias_table
from jaxsketch._samplers.independent import _weighted
from jaxsketch._samplers.row_grams import drawn_grams, gathered_gram
from jaxsketch._samplers.wide_integers import random_below
from tests.native.support import assert_gram, in_jax, normal, run

N = 37
SIZES = np.int32([0, 1, 95, 95, 1536, 1537, 3300])


@cache
def table_and_draws():
    def draws(keys):
        table = alias_table(jnp.arange(N, dtype=jnp.float32) / (N * (N - 1) // 2))
        by_table = jax.vmap(lambda key: alias_draw(key, table, SIZES[-1]))(keys)
        return table, by_table, jax.vmap(lambda key: random_below(key, SIZES[-1], N))(keys)

    keys = jax.random.split(jax.random.key(0), 3)
    return keys, *map(np.asarray, in_jax(draws, keys))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_remainder_of_a_tile_and_a_panel(level, dtype, x64):
    widths = [*range(1, 19), 23, 24, 25, 33, 47, 49, 64, 101]
    matrices = [normal(1 + 13 * width % 200, width, dtype=dtype) for width in widths]
    grams = run(lambda matrices: list(map(gram_matrix, matrices)), matrices)
    for got, rows in zip(grams, matrices, strict=True):
        assert_gram(got, rows)
        assert_array_equal(got, np.transpose(got))


def test_threads_and_batches_do_not_change_a_bit(level):
    """Alone, a matrix is split among the threads. In a batch, one thread takes all of it."""
    rows = normal(40_000, 40)
    alone = run(gram_matrix, rows)
    copies = jax.vmap(partial(gathered_gram, jnp.asarray(rows)))
    assert_gram(alone, rows)
    assert (run(copies, np.tile(np.arange(len(rows), dtype=np.int32), (32, 1))) == alone).all()


def test_given_rows_are_weighted_and_a_bad_index_gives_nan(path):
    X, weights = normal(N, 5), normal(5, 200)
    indices = np.random.default_rng(0).integers(N, size=(5, 200), dtype=np.int32)
    indices[1:, 100] = -1, N, 2**31 - 1, -(2**31)
    grams = np.asarray(run(jax.vmap(gathered_gram, (None, 0, 0)), X, indices, weights))
    assert_gram(grams[0], weights[0, :, None] * X[indices[0]])
    assert np.isnan(grams[1:]).all()


@pytest.mark.parametrize("uniform", [False, True])
def test_the_draws_are_those_of_the_samplers(path, uniform):
    """The Gram matrix of rows of the identity counts the draws of each."""
    keys, table, by_table, uniformly = table_and_draws()
    counting = jax.vmap(drawn_grams, (0, None, None, None))
    grams = run(counting, keys, np.eye(N, dtype=np.float32), SIZES, None if uniform else table)
    for got, drawn in zip(np.asarray(grams), uniformly if uniform else by_table, strict=True):
        assert_array_equal(got, [np.diag(np.bincount(drawn[:k], minlength=N)) for k in SIZES])


def test_drawn_rows_in_float64(level, x64):
    keys, table, drawn, _ = table_and_draws()
    X = normal(N, 7, dtype=np.float64)
    for got, k in zip(np.asarray(run(drawn_grams, keys[0], X, SIZES, table)), SIZES, strict=True):
        assert_gram(got, X[drawn[0, :k]])


def test_rounding_does_not_grow_with_the_draws_of_a_repeated_row(level):
    row, sizes = 1 + np.abs(normal(1, 30)), np.int32([50, 96, 1536, 10**4, 2 * 10**6])
    grams = run(drawn_grams, jax.random.key(0), row, sizes)
    for got, k in zip(np.asarray(grams), sizes, strict=True):
        assert_gram(got, np.sqrt(k) * np.float64(row))


def test_new_sizes_compile_nothing_and_descending_ones_give_nan(path, compilations):
    key, X = jax.random.key(0), np.ones((3, 1), np.float32)
    grams = jax.jit(lambda sizes: drawn_grams(key, X, sizes)[:, 0, 0])
    assert_array_equal(grams(np.int32([1, 2, 3, 4])), [1, 2, 3, 4])
    compilations.clear()
    assert_array_equal(grams(np.int32([-1, 700, 5, 900])), [np.nan, 700, np.nan, 900])
    assert not compilations


@pytest.mark.parametrize("buckets", [1, 3, 8])
def test_a_table_that_points_outside_gives_nan(level, buckets):
    table = np.tile(np.uint32([0, 2**31 + 5]), (buckets, 1))
    assert np.isnan(run(drawn_grams, jax.random.key(0), normal(N, 5), SIZES[1:], table)).all()


def test_keys_whose_draws_depend_on_their_number_are_refused():
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="gathered_gram"):
        drawn_grams(jax.random.key(0), normal(N, 5), SIZES)


def test_rows_are_weighted_for_one_draw(path):
    X, chances = normal(100, 5), np.float32(np.arange(100) % 5 / 200)
    got = run(_weighted.__wrapped__, js.iid(chances, 1), X)
    weights = np.where(chances > 0, np.maximum(np.float64(chances), 1e-9) ** -0.5, 0)
    np.testing.assert_allclose(got, weights[:, None] * X, rtol=1e-6)
