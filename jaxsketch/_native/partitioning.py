"""A batch that is spread over devices: each device works on its own members, and on no others.

XLA gathers the operands of a custom call or a loop, unless it is told how to divide the work. Only
the compiler knows how Auto axes are used, so it calls back with the result's sharding.
"""

import dataclasses
import itertools
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.sharding import GSPMDSharding, get_op_sharding_from_serialized_proto
from jax.interpreters import mlir


def can_divide(context: Any) -> bool:
    """Whether the compiler is to divide this program among several CPU devices."""
    spread = context.module_context.axis_context
    return (
        isinstance(spread, mlir.ShardingContext)  # Else `shard_map` has divided it already.
        and 1 < spread.num_devices <= jax.device_count("cpu")
        and getattr(jax.config, "jax_use_shardy_partitioner", True)
    )


def lower_divided(
    context: Any,
    values: Sequence[object],
    function: Callable[..., list[jax.Array]],
    carried: Sequence[Sequence[int]],
    rank: int,
) -> Any:
    """Lower `function`, which takes a batch of any size, so that each device runs it on its part.

    Each result starts with the `rank` axes of the batch, and each operand with those it `carried`.
    """
    module = context.module_context
    # JAX keeps the devices from a lowering rule. They only name the parts, so any will do.
    devices = tuple(jax.devices("cpu")[: module.axis_context.num_devices])
    spread = dataclasses.replace(module.axis_context, device_assignment=devices)
    whole = [range(rank)] * len(context.avals_out)
    keys = [jnp.issubdtype(each.dtype, jax.dtypes.prng_key) for each in context.avals_in]
    names = (f"within{place}" for place in itertools.count())

    def factors(arrays: Sequence[Any], batches: Sequence[Sequence[int]]) -> tuple:
        return tuple(
            ArrayMapping(
                *(f"batch{axis}" for axis in axes), *itertools.islice(names, x.ndim - len(axes))
            )
            for x, axes in zip(arrays, batches, strict=True)
        )

    def divided(*arrays: jax.Array) -> list[jax.Array]:
        kinds = [key and jax.random.key_impl(x) for x, key in zip(arrays, keys, strict=True)]
        words = [jax.random.key_data(x) if key else x for x, key in zip(arrays, keys, strict=True)]

        def of_words(*words: jax.Array) -> list[jax.Array]:
            pairs = zip(words, kinds, strict=True)
            return function(*(jax.random.wrap_key_data(x, impl=k) if k else x for x, k in pairs))

        def partition(mesh: Any, operands: Sequence[Any], results: Sequence[Any]) -> tuple:
            parts = _parts(results[0], rank, devices)

            def shardings(arrays: Sequence[Any], batches: Sequence[Sequence[int]]) -> list:
                pairs = zip(arrays, batches, strict=True)
                return [_sharding(devices, parts[:, list(axes)], x.ndim) for x, axes in pairs]

            return mesh, of_words, shardings(results, whole), tuple(shardings(operands, carried))

        rule = SdyShardingRule(factors(words, carried), factors(context.avals_out, whole))
        call = custom_partitioning(of_words)
        call.def_partition(partition, decode_shardings=False, sharding_rule=rule)
        # The program's text omits `function`, so a persistent cache must not take it for another's.
        with set_xla_metadata(jaxsketch_operation=uuid.uuid4().hex):
            return call(*words)

    context = context.replace(module_context=module.replace(axis_context=spread))
    return mlir.lower_fun(divided, multiple_results=True)(context, *values)


def _parts(result: Any, rank: int, devices: Sequence[Any]) -> np.ndarray:
    """For each device, the number of its part along each axis of the batch."""
    # Every axis divides the number of devices, so this shape can be split as any result can.
    where = result.sharding.devices_indices_map((len(devices),) * result.ndim)
    starts = np.array([[axis.start or 0 for axis in where[device][:rank]] for device in devices])
    parts = np.stack([np.unique(column, return_inverse=True)[1] for column in starts.T], axis=1)
    # An axis that does not divide evenly stays whole, since XLA would pad it with made-up members.
    return parts * (result.shape[:rank] % (parts.max(axis=0) + 1) == 0)


def _sharding(devices: Sequence[Any], parts: np.ndarray, ndim: int) -> GSPMDSharding:
    """The leading axes split into these parts, and the others whole."""
    counts = (parts.max(axis=0) + 1).tolist()
    tiles = get_op_sharding_from_serialized_proto(b"")  # Empty, it says "replicated".
    if parts.any():
        copies = len(devices) // int(np.prod(counts))
        tiles.type = type(tiles.type).OTHER
        tiles.tile_assignment_dimensions = [*counts, *[1] * (ndim - len(counts)), copies]
        tiles.tile_assignment_devices = np.lexsort(parts.T[::-1]).tolist()
        tiles.replicate_on_last_tile_dim = True
    return GSPMDSharding(devices, tiles)
