"""A kernel must draw the rows of the JAX code, and padding must change neither one's."""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsketch as js
from tests.native.support import in_jax, normal, run

N = 700
SCORES = np.float32(np.random.default_rng(0).pareto(0.8, N) * (np.arange(N) % 7 > 0))
FEW = SCORES * (np.arange(N) < 9)
KEYS = jax.random.split(jax.random.key(0), 200)
SAMPLERS = {
    "iid": lambda: [js.iid(SCORES, 70)],
    "hybrid": lambda: [js.hybrid(scores, 70) for scores in (SCORES, FEW)],
    "uniform": lambda: [js.uniform(2**31 - 1, 70)],
    "distinct": lambda: [js.uniform(90, 70, replace=False)],
    "distinct of many": lambda: [js.uniform(2**31 - 1, 9, replace=False)],
    "coins": lambda: [js.bernoulli(scores, 200) for scores in (SCORES, FEW)],
    "darts": lambda: [js.bernoulli(scores, 30) for scores in (SCORES, FEW)],
    "pivotal": lambda: [js.pivotal(scores, 120) for scores in (SCORES, FEW, np.ones(N))],
    "volume": lambda: [js.volume(normal(N, 19) * columns, 25) for columns in (1, FEW[:19] > 0)],
    "pivotal beyond n": lambda: [js.pivotal(SCORES[:5], 9)],
}


def draws(samplers):
    stacked = jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *samplers)
    if not jax.tree.leaves(stacked):
        return jax.vmap(stacked.draw)(KEYS)
    return jax.vmap(lambda sampler: jax.vmap(sampler.draw)(KEYS))(stacked)


@cache
def drawn_in_jax(name):
    samplers = SAMPLERS[name]()
    return samplers, in_jax(draws, samplers)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_kernel_draws_what_its_definition_does(level, name):
    samplers, expected = drawn_in_jax(name)
    S = run(draws, samplers)
    assert_array_equal(S.indices, expected.indices)
    assert_allclose(S.weights, expected.weights, rtol=3e-7)
    assert not np.any(S.overflow)


@pytest.mark.parametrize("name", [name for name in SAMPLERS if name not in ("iid", "uniform")])
def test_padding_adds_only_unused_slots(path, name):
    samplers, expected = drawn_in_jax(name)
    S = run(draws, [sampler._padded(sampler.shape[0] + 15) for sampler in samplers])
    k = expected.shape[0]
    indices, weights = (x.reshape(*expected.indices.shape[:-1], -1) for x in (S.indices, S.weights))
    assert S.shape[0] > k
    assert_array_equal(indices[..., :k], expected.indices)
    assert_allclose(weights[..., :k], expected.weights, rtol=3e-7)
    assert not weights[..., k:].any()


@pytest.mark.parametrize("name", ["iid", "hybrid", "darts", "pivotal"])
def test_a_broken_sampler_reads_nothing_out_of_bounds(level, name):
    rng, sampler = np.random.default_rng(0), drawn_in_jax(name)[0][0]

    def broken(leaf):
        if leaf.ndim == 0 or leaf.dtype.kind not in "iu":
            return leaf
        return rng.integers(0, 2**32, leaf.shape).astype(leaf.dtype)

    S = run(draws, [jax.tree.map(broken, sampler)])
    outside = (np.asarray(S.indices) < 0) | (np.asarray(S.indices) >= N)
    assert not (np.asarray(S.weights)[outside] > 0).any()


@pytest.mark.parametrize("method", [js.iid, js.hybrid, lambda s, k: js.uniform(len(s), k)])
def test_preparing_and_drawing_leave_nothing_to_compile(kernels, method):
    def rows(key, scores):
        S = method(scores, 20).draw(key)
        return S.indices, S.weights

    # A length of its own, since JAX keeps the traces that other tests made of the JAX code.
    text = jax.jit(jax.vmap(rows, (0, None))).lower(KEYS, SCORES[:673]).compile().as_text()
    assert "custom-call(" in text and "fusion(" not in text
