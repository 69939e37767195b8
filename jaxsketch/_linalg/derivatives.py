"""Give a value that was computed by loops and factorisations the derivatives of a *twin*.

A twin is a plain function that agrees with the value nearby, and that JAX can differentiate to any
order. It costs nothing until a derivative is asked for. Only its derivatives are used, so a twin
may also be a `custom_jvp` function that returns zeros.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsketch._core.checks import is_traced
from jaxsketch._core.settings import standard_settings

Value = TypeVar("Value")


def frozen(tree: Value) -> Value:
    """`tree` as a constant to differentiation. Unlike `stop_gradient`, it skips host data."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def with_derivatives_of(twin: Callable[..., Value], value: Value, *args: Any) -> Value:
    """`value`, with the derivatives of `twin(*args)`, which must not close over traced values."""
    if not is_traced(args):
        return value
    (values, layout), (leaves, structure) = jax.tree.flatten(value), jax.tree.flatten(args)

    def rule(*leaves: Any) -> list[jax.Array]:
        return jax.tree.leaves(twin(*jax.tree.unflatten(structure, leaves)))

    return jax.tree.unflatten(layout, _twinned.bind(*values, *leaves, rule=rule, count=len(values)))


def with_value(value: jax.Array, expression: jax.Array) -> jax.Array:
    """A finite `expression`, with its rounded value replaced by the exact one."""
    return value + (expression - lax.stop_gradient(expression))


def is_perturbation(tangent: Any) -> bool:
    """Whether a rule that takes symbolic zeros has to account for this tangent."""
    absent = tangent is None or isinstance(tangent, SymbolicZero)
    return not absent and tangent.dtype != jax.dtypes.float0


@standard_settings
def _jvp(arrays: Sequence[Any], tangents: Sequence[Any], *, rule: Callable, count: int) -> tuple:
    values, leaves = arrays[:count], arrays[count:]
    moving = {i: t for i, t in enumerate(tangents[count:]) if not isinstance(t, ad.Zero)}
    results = _twinned.bind(*values, *leaves, rule=rule, count=count)
    if not moving:
        return results, [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]

    def of_moving(moved: dict[int, Any]) -> list[jax.Array]:
        return rule(*(moved.get(*at) for at in enumerate(leaves)))

    found = jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]
    return results, list(map(_placed, found, values))


def _placed(tangent: jax.Array, value: jax.Array) -> jax.Array:
    """On Explicit axes, the sharding is part of the type that a tangent must have."""
    sharding = jax.typeof(value).sharding
    same = jax.typeof(tangent).sharding.spec == sharding.spec or not sharding.mesh.explicit_axes
    return tangent if same else jax.sharding.reshard(tangent, sharding)


def _batch(arrays: Sequence[Any], axes: Sequence[Any], *, rule: Callable, count: int) -> tuple:
    # Mapping the identity puts the batch first, and broadcasts a value that lacks it.
    values = jax.vmap(lambda *arrays: arrays[:count], tuple(axes))(*arrays)
    size = len(values[0])
    mapped = jax.vmap(rule, tuple(axes[count:]), axis_size=size)
    return _twinned.bind(*values, *arrays[count:], rule=mapped, count=count), [0] * count


def _values(*operands: Any, rule: Callable, count: int) -> Sequence[Any]:
    return operands[:count]


# A primitive, since reverse mode through a scan strips custom rules from its body, and a second
# derivative would then miss the twin.
_twinned = Primitive("jaxsketch_twin")
_twinned.multiple_results = True
_twinned.def_impl(_values)
_twinned.def_abstract_eval(_values)
mlir.register_lowering(_twinned, lambda _, *operands, rule, count: operands[:count])
ad.primitive_jvps[_twinned] = _jvp
batching.primitive_batchers[_twinned] = _batch
