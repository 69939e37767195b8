"""The engine of every experiment: many trials, in batches of bounded memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree
from tqdm import tqdm

from jaxsketch._core.checks import MAX_COUNT, as_size, is_traced
from jaxsketch._core.compiling import (
    has_users_methods,
    kept,
    lean_options,
    withholding,
)
from jaxsketch._core.devices import platform_of, require_fits
from jaxsketch._core.progress import progress_bar
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.user_functions import snapshot, tracing_for
from jaxsketch._experiments.batching import batch_size_for, traced_once, traits_of
from jaxsketch._experiments.spans import Trial, run_span

_STEPS_IN_A_SPAN = 64  # Enough work to hide the cost of a call, little enough to interrupt.
_GATHERED_IN_A_SPAN = 2**28
_MOST_THREADS = 8


def run_trials(
    key: jax.Array,
    trial: Trial,
    trials: int,
    *,
    first: int = 0,
    gathered: int = 0,
    batch_size: int | None = None,
    progress: bool | tqdm = False,
    mesh: Mesh | None = None,
) -> tuple[PyTree, PyTree]:
    """Run `trial(fold_in(key, i))` for i from `first`. Sum its summands, and stack its records.

    A direct call returns NumPy arrays, with the sums in 64 bits. Under a trace it is one loop.
    `gathered` is the bytes of rows that a trial reads inside a kernel, where no jaxpr shows them.
    """
    trials = as_size(trials, "trials", most=MAX_COUNT - first)
    mesh = None if mesh is None else _as_mesh(mesh)
    if has_users_methods(trial):
        with tracing_for(mesh):
            trial, _ = snapshot(trial, key)
    return withholding(_run_trials, trial, key, trials, first, gathered, batch_size, progress, mesh)


def _run_trials(
    trial: Trial,
    key: jax.Array,
    trials: int,
    first: int,
    gathered: int,
    batch_size: int | None,
    progress: bool | tqdm,
    mesh: Mesh | None,
) -> tuple[PyTree, PyTree]:
    platform = platform_of(trial) if mesh is None else mesh.devices.flat[0].platform
    traits = traits_of(trial, key)
    if batch_size is None:
        batch_size = batch_size_for(traits, trials, platform, gathered)
    batch_size = as_size(batch_size, "batch_size")
    require_fits((batch_size, traits.bytes_per_trial), np.uint8, "A batch", "Lower batch_size.")
    if mesh is not None and platform == "cpu" and traits.can_deadlock:
        # Avoid batched LAPACK on several devices, by dropping the mesh or the batch. Each trial has
        # its own key, so the draws stay the same.
        if traits_of(trial, key, 1).can_deadlock:
            mesh = None
        else:
            batch_size = 1
    leaves = jax.tree.leaves(trial)
    if mesh is not None:
        key, leaves = jax.tree.map(partial(_on_every_device, mesh), (key, leaves))
    for record in jax.tree.leaves(traits.records):
        remedy = "Run fewer trials, or do not keep their values."
        require_fits((trials, *record.shape[1:]), record.dtype, "Every trial's values", remedy)

    stride = batch_size * (1 if mesh is None else mesh.size)
    steps = -(-trials // stride)
    options = {"batch_size": batch_size, "mesh": mesh}
    if is_traced(key, leaves):
        limits = np.uint32(first), np.uint32(first + trials)
        loop = _span_program(trial, None)
        sums, records = loop(key, leaves, *limits, steps=steps, stop_early=False, **options)
        sums = jax.tree.map(lambda s: s.sum(axis=0, dtype=s.dtype), sums)
        return sums, jax.tree.map(lambda record: record[:trials], records)

    key, leaves = jax.device_put((key, leaves)) if mesh is None else (key, leaves)
    # One call leaves cores idle. The program is compiled ahead, as JAX's settings are per thread.
    alone = traits.can_deadlock or traits.calls_host or _spans_devices(key, leaves)
    threads = 1 if alone or platform != "cpu" else min(_cores(), _MOST_THREADS)
    program = (
        _span_program(trial, platform)
        .lower(
            key,
            leaves,
            np.uint32(0),
            np.uint32(0),
            steps=_STEPS_IN_A_SPAN,
            stop_early=True,
            **options,
        )
        .compile()
    )
    interruptible = max(1, _GATHERED_IN_A_SPAN // max(1, gathered * batch_size))
    span = stride * min(_STEPS_IN_A_SPAN, interruptible, -(-steps // (2 * threads)))
    with progress_bar(progress, trials, "trials") as bar:
        whole = range(first, first + trials)
        spans = (whole[start : start + span] for start in range(0, trials, span))
        return _collect(_in_order(partial(_run, program, key, leaves), spans, threads), bar)


def _span_program(trial: Trial, platform: str | None) -> jax.stages.Wrapped:
    """A jitted function of its own for each kind of trial, so that JAX can forget old ones."""
    names = "batch_size", "steps", "mesh", "stop_early"
    # JAX allows no compiler options on a `jit` inside another.
    options = dict(lean_options(platform)) if platform else None
    loop = partial(run_span, traced_once(trial))
    make = partial(jax.jit, loop, static_argnames=names, compiler_options=options)
    return kept(jax.tree.structure(trial), ("span", platform), make)


@standard_settings
def _run(
    program: jax.stages.Compiled, key: jax.Array, leaves: list[Any], span: range
) -> tuple[int, PyTree, PyTree]:
    sums, records = program(key, leaves, np.uint32(span.start), np.uint32(span.stop))
    sums = jax.tree.map(lambda s: np.asarray(s).sum(0, np.result_type(s.dtype, np.int64)), sums)
    return len(span), sums, jax.tree.map(lambda r: np.asarray(r)[: len(span)].copy(), records)


def _collect(results: Iterable[tuple[int, PyTree, PyTree]], bar: tqdm) -> tuple[PyTree, PyTree]:
    totals = None
    parts: list[Any] = []
    for count, sums, records in results:
        with np.errstate(invalid="ignore"):
            totals = sums if totals is None else jax.tree.map(np.add, totals, sums)
        if not parts or jax.tree.leaves(records):
            parts.append(records)
        bar.update(count)
    totals = jax.tree.map(lambda total: total[()], totals)
    return totals, jax.tree.map(lambda *each: np.concatenate(each), *parts)


def _in_order(work: Callable[[range], Any], spans: Iterable[range], threads: int) -> Iterator[Any]:
    """Like `Executor.map`, which would queue every span at once and so grow with the trials."""
    if threads == 1:
        yield from map(work, spans)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future] = deque()
        for span in spans:
            pending.append(pool.submit(work, span))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        for future in pending:
            yield future.result()


def _as_mesh(mesh: object) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}. "
            'Pass jax.make_mesh((jax.device_count(),), ("trials",)).'
        )
    return mesh


def _on_every_device(mesh: Mesh, value: Any) -> jax.Array:
    if jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        # JAX cannot put a typed key on another host's devices.
        data = _on_every_device(mesh, jax.random.key_data(value))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(value))
    return jax.device_put(value, NamedSharding(mesh, PartitionSpec()))


def _spans_devices(*trees: object) -> bool:
    """Collectives that are started from two threads could wait on each other."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    return any(array.sharding.num_devices > 1 for array in arrays)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
