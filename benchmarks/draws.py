"""Preparing and drawing under the user's `jit`, against `jax.random.choice` and its weights."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsketch as js
from benchmarks.harness import announce, geometric_mean, race, result

K, KEYS = 200, jax.random.split(jax.random.key(0), 256)
# From scores to a function from a key to rows and weights.
Prepare = Callable[[jax.Array], Callable[[jax.Array], tuple[jax.Array, jax.Array]]]


def plain(scores: jax.Array) -> Callable[..., Any]:
    p = jax.lax.stop_gradient(scores / scores.sum())

    def draw(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = jax.random.choice(key, len(p), (K,), p=p)
        return rows, 1 / jnp.sqrt(K * p[rows])

    return draw


def ours(method: Callable[..., Any], scores: jax.Array) -> Callable[..., Any]:
    sampler = method(scores, K)

    def draw(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        S = sampler.draw(key)
        return S.indices, S.weights

    return draw


def passed_in(prepare: Prepare, scores: jax.Array) -> Callable[[], Any]:
    return partial(jax.jit(lambda scores, keys: jax.vmap(prepare(scores))(keys)), scores, KEYS)


def closed_over(prepare: Prepare, scores: jax.Array) -> Callable[[], Any]:
    return partial(jax.jit(lambda keys: jax.vmap(prepare(scores))(keys)), KEYS)


def built_outside(prepare: Prepare, scores: jax.Array) -> Callable[[], Any]:
    return partial(jax.jit(jax.vmap(prepare(scores))), KEYS)


def training(prepare: Prepare, scores: jax.Array) -> Callable[[], Any]:
    """The gradient of a sampled sum over four problems, each with its own scores."""

    def loss(x: jax.Array, key: jax.Array) -> jax.Array:
        rows, weights = prepare(x * x)(key)
        return jnp.square(weights * x[rows]).sum()

    step = jax.jit(jax.grad(lambda x, keys: jax.vmap(loss)(x, keys).sum()))
    return partial(step, scores.reshape(4, -1), KEYS[:4])


def compare(name: str, method: Callable[..., Any], case: Callable[..., Any], n: int) -> list[float]:
    """Plain JAX's time over ours: for compiling and the first run, and warm."""
    scores = jnp.asarray(np.random.default_rng(0).exponential(size=n), jnp.float32)
    runs = {"plain": case(plain, scores), "ours": case(partial(ours, method), scores)}
    first = {}
    for who, run in runs.items():
        jax.clear_caches()
        start = time.perf_counter()
        jax.block_until_ready(run())
        first[who] = time.perf_counter() - start
    warm = race({who: lambda run=run: [run() for _ in range(20)] for who, run in runs.items()}, 3)
    ratios = [first["plain"] / first["ours"], warm["plain"].seconds / warm["ours"].seconds]
    print(
        f"{name}, {case.__name__}, n = {n:,}: first {first['ours']:.3f} s ({ratios[0]:.1f}×), "
        f"warm {warm['ours'].seconds * 50:.2f} ms ({ratios[1]:.1f}×)",
        flush=True,
    )
    return ratios


if __name__ == "__main__":
    announce(f"{len(KEYS)} draws of {K} rows under jit: plain JAX's time over ours")
    methods = {"iid": js.iid, "hybrid": js.hybrid, "uniform": lambda s, k: js.uniform(len(s), k)}
    cases = [(c, n) for c in (passed_in, closed_over, built_outside) for n in (2000, 100_000)]
    found = [compare(*m, *case) for m in methods.items() for case in [*cases, (training, 2048)]]
    for label, ratios in zip(("first", "warm"), zip(*found, strict=True), strict=True):
        result(f"{label}, geometric mean", geometric_mean(ratios))
        result(f"{label}, worst", min(ratios))
