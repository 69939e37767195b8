"""Our functions under a user's own `jit`, `vmap` and `grad`, against a few lines of plain JAX.

Cold is the first call in a new process, once JAX has started: tracing, compiling and running.
Words on the command line choose the cases that contain them all.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

import jaxsketch as js
from benchmarks import harness


class Ours:
    @staticmethod
    def scores(A: Array, ridge: float = 0) -> Array:
        return js.leverage_scores(A, ridge=ridge)

    @staticmethod
    def draw(key: Array, scores: Array, k: int) -> Any:
        return js.draw(key, js.iid(scores, k))

    @staticmethod
    def distortion(S: Any, A: Array) -> Array:
        return js.distortion(S, A)

    @staticmethod
    def solve(S: Any, A: Array, b: Array, ridge: float = 0) -> Array:
        return js.sketch_and_solve(S, A, b, ridge=ridge).x


class Plain:
    """Nothing here that is the same for every key is mapped, so XLA computes it once."""

    @staticmethod
    def scores(A: Array, ridge: float = 0) -> Array:
        return jnp.square(jnp.linalg.qr(_with_ridge(A, ridge))[0][: len(A)]).sum(axis=1)

    @staticmethod
    def draw(key: Array, scores: Array, k: int) -> Any:
        chances = jax.lax.stop_gradient(scores / scores.sum())
        rows = jax.random.choice(key, len(scores), (k,), p=chances)
        return rows, jax.lax.rsqrt(k * chances[rows])

    @staticmethod
    def distortion(S: Any, A: Array) -> Array:
        sample = jnp.linalg.qr(A)[0][S[0]] * S[1][:, None]
        return jnp.abs(jnp.linalg.eigvalsh(sample.T @ sample) - 1).max()

    @staticmethod
    def solve(S: Any, A: Array, b: Array, ridge: float = 0) -> Array:
        rows, weights = S
        Q, R = jnp.linalg.qr(_with_ridge(A[rows] * weights[:, None], ridge))
        return solve_triangular(R, (b[rows] * weights) @ Q[: len(rows)])


Way = type[Ours] | type[Plain]


def _with_ridge(A: Array, ridge: float) -> Array:
    return jnp.vstack([A, ridge**0.5 * jnp.eye(A.shape[1], dtype=A.dtype)]) if ridge else A


def scores(way: Way, A: Array, ridge: float = 0) -> Array:
    return way.scores(A, ridge) if A.ndim == 2 else jax.vmap(partial(scores, way, ridge=ridge))(A)


def gradient(way: Way, A: Array, ridge: float = 0) -> Array:
    return jax.grad(lambda A: jnp.square(scores(way, A, ridge)).sum())(A)


def distortions(way: Way, A: Array, _: Array, keys: Array, k: int) -> Array:
    scores = way.scores(A)
    return jax.vmap(lambda key: way.distortion(way.draw(key, scores, k), A))(keys)


def solutions(way: Way, A: Array, b: Array, keys: Array, k: int, ridge: float = 0) -> Array:
    scores = way.scores(A, ridge)
    return jax.vmap(lambda key: way.solve(way.draw(key, scores, k), A, b, ridge))(keys)


def training_step(way: Way, layer: tuple, X: Array, y: Array, keys: Array, ridge: float) -> tuple:
    def misfit(layer: tuple, X: Array, y: Array, key: Array) -> Array:
        features = jnp.tanh(X @ layer[0] + layer[1])
        S = way.draw(key, way.scores(features, ridge), 128)
        return jnp.square(features @ way.solve(S, features, y, ridge) - y).mean()

    def loss(layer: tuple) -> Array:
        return jax.vmap(misfit, (None, 0, 0, 0))(layer, X, y, keys).mean()

    value, slope = jax.value_and_grad(loss)(layer)
    return value, jax.tree.map(lambda weight, change: weight - 0.01 * change, layer, slope)


def matrix(*shape: int, condition: float = 1) -> tuple[np.ndarray]:
    rng, d = np.random.default_rng(0), shape[-1]
    mixing = np.geomspace(1, 1 / condition, d)[:, None] * np.linalg.qr(rng.normal(size=(d, d)))[0]
    return (rng.standard_t(5, shape) @ mixing,)


def trials(n: int, d: int, count: int, condition: float = 1) -> tuple:
    (A,), noise = matrix(n, d, condition=condition), np.random.default_rng(1).normal(size=n)
    return A, A.sum(axis=1) + noise, jax.random.split(jax.random.key(0), count)


def problems(inputs: int) -> tuple:
    rng = np.random.default_rng(0)
    layer = rng.normal(size=(inputs, 32)) / inputs**0.5, rng.normal(size=32) / 2
    X = rng.normal(size=(4, 512, inputs))
    y = np.sin(X.sum(axis=2)) + rng.normal(size=(4, 512)) / 10
    return layer, X, y, jax.random.split(jax.random.key(0), 4)


class Case(NamedTuple):
    """`answer` makes a result comparable between two ways that draw different rows."""

    work: Callable[..., Any]
    inputs: Callable[[], tuple]
    answer: Callable[[Any, tuple], Any]
    tolerance: float


def _exact(work: Callable, *shape: int, condition: float = 1, **options: float) -> Case:
    inputs = partial(matrix, *shape, condition=condition)
    return Case(partial(work, **options), inputs, lambda found, _: found, 1e-2)


def _sampled(work: Callable, *sizes: int, condition: float = 1, **options: float) -> Case:
    def answer(found: np.ndarray, given: tuple) -> Any:
        if work is distortions:
            return found.mean()
        A, b = (np.float64(array[:2000]) for array in given[:2])
        return np.square(found @ A.T - b).mean()

    inputs = partial(trials, *sizes, condition=condition)
    return Case(partial(work, **options), inputs, answer, 0.05)


def _training(inputs: int, ridge: float) -> Case:
    work = partial(training_step, ridge=ridge)
    return Case(work, partial(problems, inputs), lambda found, _: found[0], 0.3)


# Each is in float32, unless its name says otherwise.
CASES = {
    "scores, 2,000×10": _exact(scores, 2000, 10),
    "scores, 10,000×3, float64": _exact(scores, 10_000, 3),
    "scores, 5,000×100, κ = 10⁸, float64": _exact(scores, 5000, 100, condition=1e8),
    "scores, 2,000×32, κ = 1,000, ridge": _exact(scores, 2000, 32, condition=1e3, ridge=1e-3),
    "scores, 2,000 of 128×8": _exact(scores, 2000, 128, 8),
    "scores, 500 of 200×12, κ = 1,000": _exact(scores, 500, 200, 12, condition=1e3),
    "scores, 4,000 of 24×3, float64": _exact(scores, 4000, 24, 3),
    "gradient of scores, 2,000×10": _exact(gradient, 2000, 10),
    "gradient of scores, 5,000×64, ridge, float64": _exact(gradient, 5000, 64, ridge=10),
    "gradient of scores, 200 of 128×8": _exact(gradient, 200, 128, 8),
    "distortion, 1,000 keys, 200 of 2,000×10": _sampled(distortions, 2000, 10, 1000, k=200),
    "distortion, 200 keys, 1,000 of 100,000×32": _sampled(distortions, 100_000, 32, 200, k=1000),
    "distortion, 50 keys, 1,000 of 5,000×100, float64": _sampled(
        distortions, 5000, 100, 50, k=1000
    ),
    "solve, 1,000 keys, 200 of 2,000×10": _sampled(solutions, 2000, 10, 1000, k=200),
    "solve, 200 keys, 1,000 of 100,000×32": _sampled(solutions, 100_000, 32, 200, k=1000),
    "solve, 2,000 keys, 30 of 1,000×3, float64": _sampled(solutions, 1000, 3, 2000, k=30),
    "solve, 500 keys, 200 of 2,000×20, κ = 10⁶, ridge, float64": _sampled(
        solutions, 2000, 20, 500, condition=1e6, k=200, ridge=1e-6
    ),
    "training step, 4 of 512×32, 8 inputs, ridge": _training(8, 1e-3),
    "training step, 4 of 512×32, 2 inputs, ridge": _training(2, 1e-3),
    "training step, 4 of 512×32, 2 inputs": _training(2, 0),
}


def _on_device(name: str) -> tuple:
    jax.config.update("jax_enable_x64", "float64" in name)
    return jax.block_until_ready(jax.device_put(CASES[name].inputs()))


def first_call(name: str, way: Way) -> float:
    inputs = _on_device(name)
    jax.jit(lambda x: x + 1)(np.ones(2)).block_until_ready()
    start = time.perf_counter()
    jax.block_until_ready(jax.jit(partial(CASES[name].work, way))(*inputs))
    return time.perf_counter() - start


def cold(name: str, rounds: int) -> list[float]:
    code = "from benchmarks.transformed import *; print(first_call({!r}, {}))"
    ways = "Ours", "Plain"
    times = [[harness.in_fresh_process(code.format(name, w)) for w in ways] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*times, strict=True)]


def warm(name: str) -> list[float]:
    case, inputs = CASES[name], _on_device(name)
    calls = [partial(jax.jit(partial(case.work, way)), *inputs) for way in (Ours, Plain)]
    ours, plain = (case.answer(jax.device_get(call()), inputs) for call in calls)
    np.testing.assert_allclose(ours, plain, atol=case.tolerance * np.abs(plain).max())
    start = time.perf_counter()
    jax.block_until_ready(calls[1]())
    count = 1 + int(0.1 / (time.perf_counter() - start))

    def repeated(call: Callable[[], Any]) -> None:
        for _ in range(count):
            jax.block_until_ready(call())

    timings = harness.race({str(i): partial(repeated, call) for i, call in enumerate(calls)})
    return [timing.seconds / count for timing in timings.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--rounds", type=int, default=3, help="of cold calls. 0 leaves them out")
    args = parser.parse_args()
    harness.announce(f"Under jit, against plain JAX, with the kernels: {js.native_kernels()}")
    ratios: dict[str, list[float]] = {}
    for name in (name for name in CASES if all(word in name for word in args.words)):
        times = {"cold": cold(name, args.rounds)} if args.rounds else {}
        times["warm"] = warm(name)
        for kind, (ours, plain) in times.items():
            ratios.setdefault(kind, []).append(plain / ours)
        found = [f"{kind} {a * 1e3:,.4g} ms, {b / a:.2f}×" for kind, (a, b) in times.items()]
        print(f"{name}: {'; '.join(found)}", flush=True)
    for kind, values in ratios.items():
        print(f"{kind}: mean {harness.geometric_mean(values):.2f}×, least {min(values):.2f}×")


if __name__ == "__main__":
    main()
