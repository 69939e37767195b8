"""The compiled loop: a span of consecutive trials, one batch after another."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxsketch._core.checks import is_threefry
from jaxsketch._core.precision import compensated_add
from jaxsketch._samplers.threefry import folded_keys

# A pytree function from a key to (summands, records). Either may be any pytree, or None.
Trial: TypeAlias = Callable[[jax.Array], tuple[PyTree, PyTree]]


def run_span(
    trial: Callable[[list[Any], jax.Array], tuple[PyTree, PyTree]],
    key: jax.Array,
    leaves: list[Any],
    start: jax.Array,
    stop: jax.Array,
    *,
    batch_size: int,
    steps: int,
    mesh: Mesh | None,
    stop_early: bool,
) -> tuple[PyTree, PyTree]:
    """The sums over trials `start` to `stop`, and the records of `steps` batches on each device.

    The sums have a first axis that is still to be added up.
    With `stop_early` the loop ends at `stop`, so that one program serves any number of trials.
    Without it the loop has a fixed length, which reverse-mode differentiation needs.
    """
    devices = 1 if mesh is None else mesh.size
    stride = batch_size * devices

    def on_one_device(key: jax.Array, leaves: list, start: jax.Array, stop: jax.Array) -> PyTree:
        place = 0 if mesh is None else lax.axis_index(mesh.axis_names)
        offsets = (place * batch_size + jnp.arange(batch_size)).astype(jnp.uint32)

        @jax.jit  # Traced once, though its shapes are needed before the loop.
        def batch(step: jax.Array) -> tuple[PyTree, PyTree]:
            numbers = start + jnp.uint32(step) * stride + offsets
            # Spare slots repeat the last trial, so they can bring no NaN of their own.
            keys = _trial_keys(key, jnp.minimum(numbers, stop - 1))
            summands, records = jax.vmap(partial(trial, leaves))(keys)
            return jax.tree.map(partial(_terms, numbers < stop), summands), records

        count = (
            jnp.int32(lax.div(stop - start - 1, jnp.uint32(stride)) + 1) if stop_early else steps
        )
        # A gradient recomputes each batch, so that its memory does not grow with the trials.
        step = batch if stop_early else jax.checkpoint(batch, prevent_cse=False)
        sums, records = _accumulate(step, count, steps)
        if mesh is not None:
            sums = lax.psum(sums, mesh.axis_names)
            records = lax.all_gather(records, mesh.axis_names, axis=1, tiled=True)
        return sums, jax.tree.map(lambda r: r.reshape(steps * stride, *r.shape[2:]), records)

    if mesh is None:
        return on_one_device(key, leaves, start, stop)
    whole = PartitionSpec()
    spread = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
    return spread(key, leaves, start, stop)


def _trial_keys(key: jax.Array, numbers: jax.Array) -> jax.Array:
    """`fold_in(key, i)` for each i. Under `vmap`, `unsafe_rbg` would fold in the first i alone."""
    if is_threefry(key):
        return folded_keys(key, numbers)
    return lax.map(partial(jax.random.fold_in, key), numbers)


def _accumulate(batch: Callable[..., PyTree], count: Any, steps: int) -> tuple[PyTree, PyTree]:
    sums_like, records_like = jax.eval_shape(batch, jnp.int32(0))
    layout = jax.tree.structure(sums_like)
    zeros = [jnp.zeros(s.shape, s.dtype) for s in jax.tree.leaves(sums_like)]
    blank = jax.tree.map(lambda r: jnp.zeros((steps, *r.shape), r.dtype), records_like)

    def add_batch(step: jax.Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        (totals, records), (terms, latest) = carry, batch(jnp.int32(step))
        pairs = zip(totals, jax.tree.leaves(terms), strict=True)
        totals = [_add(total, lost, term) for (total, lost), term in pairs]
        return totals, jax.tree.map(lambda r, new: r.at[step].set(new), records, latest)

    totals, records = lax.fori_loop(0, count, add_batch, ([(z, z) for z in zeros], blank))
    return jax.tree.unflatten(layout, [total for total, _ in totals]), records


def _add(total: jax.Array, lost: jax.Array, term: jax.Array) -> tuple[jax.Array, jax.Array]:
    if not jnp.issubdtype(total.dtype, jnp.inexact):
        return total + term, lost
    total, lost = compensated_add(total, lost, term)
    # An infinite sum must stay infinite, and not turn into NaN through its correction.
    return total, jnp.where(jnp.isfinite(lost), lost, 0)


def _terms(live: jax.Array, values: jax.Array) -> jax.Array:
    """Each slot of the batch keeps its own count, since a reduction is slow to compile."""
    live = lax.expand_dims(live, range(1, values.ndim))
    if values.dtype == bool:
        return (values & live).astype(jnp.int32)
    return values.sum(axis=0, where=live, keepdims=True)
