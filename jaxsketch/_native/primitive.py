"""One JAX primitive for every operation, which means whatever the operation's definition means.

The choice between a kernel and its definition is made when lowering. So the CPU never traces the
definition, and other platforms and `jax.export` see nothing else. `vmap` adds a leading axis to the
operands that it maps, and the kernel loops over the batch itself. A derivative is again such an
operation, defined as the derivative of the definition, and a gradient may have a kernel of its own.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._native import loading
from jaxsketch._native.partitioning import can_divide, lower_divided
from jaxsketch._native.varying import varying_like

Operands = Sequence[ArrayLike | None]
Results = TypeVar("Results")


def run_kernel(
    name: str,
    definition: Callable[..., jax.Array],
    operands: Operands,
    shape: tuple[int, ...],
    dtype: DTypeLike | None = None,
    **options: Any,
) -> jax.Array:
    """`run_operation` with one result, of this shape and by default the first operand's dtype."""
    dtype = jnp.result_type(operands[0]) if dtype is None else dtype
    return run_operation(name, definition, operands, ShapeDtypeStruct(shape, dtype), **options)


def run_operation(
    name: str,
    definition: Callable[..., Results],
    operands: Operands,
    like: Any,
    *,
    pullback: str | None = None,
    **options: Hashable,
) -> Results:
    """`definition(*operands, **options)`, a pytree of arrays whose shapes and dtypes `like` gives.

    `definition` must be hashable, close over no array, and set the JAX settings that it needs.
    `pullback` names the kernel of its gradient. That takes the operands, and then a cotangent for
    each float result. It has a result for each operand, which is empty unless it is wanted.
    """
    if not _kernels_serve(*operands):
        return definition(*operands, **options)
    bound = _Bound(definition, tuple(options.items()))
    return _apply(bound, operands, like, kernel=name, pullback=pullback)


def _kernels_serve(*operands: Any) -> bool:
    """Whether there are kernels, and the floats among these are all float32 or all float64."""
    dtypes = {jnp.result_type(operand) for operand in operands if operand is not None}
    floats = {dtype.name for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)}
    return loading.native_kernels() is not None and (floats <= {"float32"} or floats <= {"float64"})


def one_at_a_time(function: Callable[..., Results]) -> Callable[..., Results]:
    """A function that calls LAPACK, with no batch ever reaching LAPACK, nor in its derivatives.

    On jax 0.10's CPU backend, LAPACK on a batch waits for the thread pool from inside that pool.
    When as many calls as cores do so at once, none of them ever returns.
    """
    shapes_of = jax.jit(function).eval_shape

    @functools.wraps(function)
    def in_turn(*operands: ArrayLike) -> Results:
        return _apply(function, operands, shapes_of(*operands), in_turn=True)

    return in_turn


@dataclasses.dataclass(frozen=True)
class _Call:
    """An operation on a batch. `definition` and `results` are those of one member."""

    kernel: str | None
    level: str | None = dataclasses.field(repr=False)
    definition: Callable[..., Any] = dataclasses.field(repr=False)
    present: tuple[bool, ...]
    results: tuple[tuple[tuple[int, ...], np.dtype], ...]
    pullback: str | None = None
    in_turn: bool = False
    # For each `vmap`, from the innermost out: its size, and which of the arrays it maps.
    batch: tuple[int, ...] = ()
    mapped: tuple[tuple[bool, ...], ...] = ()

    def in_jax(self, *arrays: jax.Array, in_turn: bool = False) -> list[jax.Array]:
        def of_one_member(*arrays: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(self.definition(*self.among_operands(arrays, None)))

        function: Callable[..., list[jax.Array]] = of_one_member
        for mapped in self.mapped:
            axes = tuple(0 if each else None for each in mapped)
            function = partial(_looped, function, mapped) if in_turn else jax.vmap(function, axes)
        return function(*arrays)

    def carried(self, place: int) -> list[int]:
        """The axes of the batch, outermost first, that the array at this place starts with."""
        return [axis for axis, mapped in enumerate(self.mapped[::-1]) if mapped[place]]

    def on_part(self, *arrays: jax.Array) -> list[jax.Array]:
        """The operation on the members of the batch that one device has."""
        sizes: dict[int, int] = {}
        for place, array in enumerate(arrays):
            sizes.update(zip(self.carried(place), array.shape, strict=False))
        batch = tuple(sizes[axis] for axis in sorted(sizes, reverse=True))
        return _bind(arrays, dataclasses.replace(self, batch=batch))

    def among_operands(self, values: Sequence[Any], absent: Any) -> list[Any]:
        remaining = iter(values)
        return [next(remaining) if present else absent for present in self.present]


@dataclasses.dataclass(frozen=True)
class _Bound:
    """`functools.partial`, but equal to another of the same function, so programs are reused."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Hashable], ...]

    def __call__(self, *operands: Any) -> Any:
        return self.function(*operands, **dict(self.options))


@dataclasses.dataclass(frozen=True)
class _Tangent:
    """From operands, and then their tangents or None, to the tangents of the float results."""

    function: Callable[..., Any]

    def __call__(self, *both: Any) -> list[jax.Array]:
        operands, tangents = both[: len(both) // 2], both[len(both) // 2 :]
        moving = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}
        start = {i: operands[i] for i in moving}
        return jax.jvp(_floats_in_some(self.function, operands), (start,), (moving,))[1]


@dataclasses.dataclass(frozen=True)
class _Transpose:
    """From the other operands, and then the cotangents, to the cotangents of the `linear` ones.

    `linear` gives the type of each of the function's last operands, or None for a constant.
    """

    function: Callable[..., Any]
    arity: int
    given: int
    linear: tuple[tuple[tuple[int, ...], np.dtype] | None, ...]

    def __call__(self, *arguments: Any) -> list[jax.Array]:
        operands = [*arguments[: self.given], *[None] * (self.arity - self.given)]
        types = dict(enumerate(self.linear, self.arity - len(self.linear)))
        cotangents = list(arguments[self.given :])
        # Inside `shard_map`, zeros must vary as the cotangents do.
        zeros = {i: jnp.zeros_like(cotangents[0], t[1], t[0]) for i, t in types.items() if t}
        (pulled,) = jax.vjp(_floats_in_some(self.function, operands), zeros)[1](cotangents)
        return [pulled.get(i, jnp.zeros_like(cotangents[0], np.int32, (0,))) for i in types]


def _floats_in_some(
    function: Callable[..., Any], operands: Sequence[Any]
) -> Callable[[dict[int, jax.Array]], list[jax.Array]]:
    """The float results as a function of some of the operands, given by their places."""

    def of_some(some: dict[int, jax.Array]) -> list[jax.Array]:
        results = jax.tree.leaves(function(*(some.get(*each) for each in enumerate(operands))))
        return [result for result in results if _is_float(result.dtype)]

    return of_some


def _is_float(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def _looped(function: Callable[..., Any], mapped: tuple[bool, ...], *arrays: jax.Array) -> Any:
    own = {i: array for i, array in enumerate(arrays) if mapped[i]}
    return lax.map(lambda own: function(*(own.get(*each) for each in enumerate(arrays))), own)


def _apply(
    definition: Callable[..., Any],
    operands: Operands,
    like: Any,
    kernel: str | None = None,
    **how: Any,
) -> Any:
    types, layout = jax.tree.flatten(like)
    results = tuple((tuple(each.shape), np.dtype(each.dtype)) for each in types)
    present = tuple(operand is not None for operand in operands)
    call = _Call(kernel, loading.native_kernels(), definition, present, results, **how)
    arrays = [jnp.asarray(operand) for operand in operands if operand is not None]
    return jax.tree.unflatten(layout, _bind(arrays, call))


def _bind(arrays: Sequence[jax.Array], call: _Call) -> list[jax.Array]:
    types = [jax.typeof(array) for array in arrays]
    if any(any(each.sharding.spec) for each in types):
        return _on_explicit_shards(arrays, call)
    # Inside `shard_map`, the operands and the results must vary over the same axes.
    arrays = varying_like(arrays, arrays)
    return _operation.bind(*arrays, call=call)


def _on_explicit_shards(arrays: Sequence[jax.Array], call: _Call) -> list[jax.Array]:
    """Each device takes its own members. JAX's own operations deal with any other split."""
    shardings = [jax.typeof(array).sharding for array in arrays]
    carried = [call.carried(place) for place in range(len(arrays))]
    split: dict[int, Any] = {}
    for sharding, axes in zip(shardings, carried, strict=True):
        if any(sharding.spec[len(axes) :]):
            return call.in_jax(*arrays)
        split |= {axis: name for axis, name in zip(axes, sharding.spec, strict=False) if name}
    mesh = next(sharding.mesh for sharding in shardings if any(sharding.spec))
    specs = tuple(jax.P(*map(split.get, axes)) for axes in carried)
    arrays = [
        jax.sharding.reshard(array, jax.NamedSharding(mesh, spec))
        for array, spec in zip(arrays, specs, strict=True)
    ]
    by_member = jax.P(*map(split.get, range(len(call.batch))))
    names = set(jax.tree.leaves(split))
    return jax.shard_map(
        call.on_part, mesh=mesh, in_specs=specs, out_specs=by_member, axis_names=names
    )(*arrays)


def _result_types(*types: Any, call: _Call) -> list[Any]:
    whole = types[0].sharding.update(spec=jax.P())
    return [
        types[0].update(
            shape=(*call.batch[::-1], *shape), dtype=dtype, weak_type=False, sharding=whole
        )
        for shape, dtype in call.results
    ]


@partial(jax.jit, static_argnames="call")
def _compiled(*arrays: jax.Array, call: _Call) -> list[jax.Array]:
    return _operation.bind(*arrays, call=call)


def _eagerly(*arrays: jax.Array, call: _Call) -> list[jax.Array]:
    with jax.disable_jit(False):
        return _compiled(*arrays, call=call)


def _lower_definition(context: Any, *values: object, call: _Call, in_turn: bool = False) -> Any:
    function = partial(call.in_jax, in_turn=in_turn)
    return mlir.lower_fun(function, multiple_results=True)(context, *values)


def _lower_for_cpu(context: Any, *values: object, call: _Call) -> Any:
    # An exported program may be loaded where the kernels are not.
    exporting = context.module_context.lowering_parameters.for_export
    native = call.kernel is not None and call.level is not None and not exporting
    several = math.prod(call.batch) > 1
    if (native or call.in_turn) and several and not exporting and can_divide(context):
        axes = [call.carried(place) for place in range(len(values))]
        return lower_divided(context, values, call.on_part, axes, len(call.batch))
    if not native:
        return _lower_definition(context, *values, call=call, in_turn=call.in_turn)
    carried = [
        sum(mapped[place] << axis for axis, mapped in enumerate(call.mapped))
        for place in range(len(values))
    ]
    return jax.ffi.ffi_lowering(loading.target_name(str(call.level)))(
        context,
        *values,
        kernel=call.kernel,
        batch_rank=np.int64(len(call.mapped)),
        carried=np.array(call.among_operands(carried, -1), np.int64),
    )


def _batch(arrays: Sequence[jax.Array], axes: Sequence[int | None], *, call: _Call) -> tuple:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    arrays = [array if not axis else jnp.moveaxis(array, axis, 0) for array, axis in pairs]
    mapped = (*call.mapped, tuple(axis is not None for axis in axes))
    results = _bind(arrays, dataclasses.replace(call, batch=(*call.batch, size), mapped=mapped))
    return results, [0] * len(results)


def _jvp(arrays: Sequence[jax.Array], tangents: Sequence[Any], *, call: _Call) -> tuple:
    results = _bind(arrays, call)
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    floats = tuple(result for result in call.results if _is_float(result[1]))
    derived = dataclasses.replace(
        call,
        kernel=None,
        pullback=call.pullback if call.kernel else None,
        definition=_Tangent(call.definition),
        present=(*call.present, *call.among_operands(moving, False)),
        results=floats,
        mapped=tuple((*mapped, *_where(moving, mapped)) for mapped in call.mapped),
    )
    found = iter(_bind([*arrays, *_where(moving, tangents)], derived) if floats else ())
    return results, [
        next(found) if _is_float(result.dtype) else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result in results
    ]


def _transpose(cotangents: Sequence[Any], *arrays: Any, call: _Call) -> list[Any]:
    """For an operation that is applied to tangents, in which it is then linear."""
    linear = [ad.is_undefined_primal(array) for array in arrays]
    constant = [not each for each in linear]
    axes = [len(call.carried(place)) for place in range(len(arrays))]
    types = [
        (array.aval.shape[batched:], array.aval.dtype) if unknown else None
        for array, batched, unknown in zip(arrays, axes, linear, strict=True)
    ]
    # A pullback's kernel has no places for the tangents among its operands, and one for each of
    # them among its results.
    arity, present = len(call.present), call.among_operands(constant, False)
    in_tangents = present == [*call.present[: arity // 2], *[False] * (arity // 2)]
    by_kernel = call.pullback and not call.kernel and in_tangents
    given, first = (arity // 2, arity // 2) if by_kernel else (arity, 0)
    wanted = tuple(call.among_operands(types, None)[first:])
    cotangents = [
        ad.instantiate_zeros(cotangent)
        for cotangent, (_, dtype) in zip(cotangents, call.results, strict=True)
        if _is_float(dtype)
    ]
    everywhere = [True] * len(cotangents)
    transposed = dataclasses.replace(
        call,
        kernel=call.pullback if by_kernel else None,
        pullback=None,
        definition=_Transpose(call.definition, arity, given, wanted),
        present=(*present[:given], *everywhere),
        results=tuple(each or ((0,), np.dtype(np.int32)) for each in wanted),
        mapped=tuple((*_where(constant, mapped), *everywhere) for mapped in call.mapped),
    )
    results = _bind([*_where(constant, arrays), *cotangents], transposed)
    pulled = iter(_where([each is not None for each in wanted], results))

    def summed(place: int) -> jax.Array:
        shared = [axis for axis, mapped in enumerate(call.mapped[::-1]) if not mapped[place]]
        return lax.reduce_sum(next(pulled), shared) if shared else next(pulled)

    return [summed(place) if unknown else None for place, unknown in enumerate(linear)]


def _where(chosen: Sequence[bool], values: Sequence[Any]) -> list[Any]:
    return [value for wanted, value in zip(chosen, values, strict=True) if wanted]


_operation = Primitive("jaxsketch_operation")
_operation.multiple_results = True
_operation.def_impl(_eagerly)
_operation.def_abstract_eval(_result_types)
mlir.register_lowering(_operation, _lower_definition)
mlir.register_lowering(_operation, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_operation] = _batch
ad.primitive_jvps[_operation] = _jvp
ad.primitive_transposes[_operation] = _transpose
