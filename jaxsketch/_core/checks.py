"""Argument checks. Shapes and sizes always raise; values raise only outside a trace."""

import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Row numbers and counts are 32-bit on every device.
MAX_COUNT = 2**31 - 1
_THREEFRY = "threefry2x32"


def is_traced(*trees: object) -> bool:
    """Whether any value is being traced by `jit`, `vmap`, `grad` or the like."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: object) -> ModuleType:
    """`jax.numpy` if any value is traced. Else NumPy, in which small work compiles nothing."""
    return jnp if is_traced(trees) else np


def for_reading(value: Any) -> Any:
    """In float64 on the host, unless it is being traced."""
    return value if is_traced(value) else np.asarray(value, np.float64)[()]


def require(ok: Any, message: str | Callable[[], str]) -> None:
    """Raise `ValueError` unless all of `ok` holds. A traced `ok` passes: see `nan_unless`."""
    # NumPy would hand a JAX array back to JAX, which would compile a reduction for one flag.
    if not is_traced(ok) and not (np.all(ok) if np.ndim(ok) else ok):
        raise ValueError(message if isinstance(message, str) else message())


def nan_unless(ok: Any, value: Any) -> jax.Array:
    """`value` where `ok`, else NaN. A product, so that derivatives are NaN there too."""
    xp = np if isinstance(value, np.ndarray) and not isinstance(ok, jax.Array) else jnp
    value = xp.asarray(value)
    return value * xp.where(ok, 1, np.nan).astype(value.dtype)


def largest(values: jax.Array) -> jax.Array:
    """The maximum, or NaN if any value is. On the CPU, `max` of a large array skips NaN."""
    return nan_unless(~jnp.isnan(values).any(), values.max())


def as_size(value: Any, name: str, *, least: int = 1, most: int = MAX_COUNT) -> int:
    """A static whole number in [least, most]. Whole floats such as 1e6 are accepted."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets a size, so it cannot be traced. Pass a Python int, and name it in "
            "static_argnames if it is an argument of a jitted function."
        )
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    try:
        if isinstance(value, bool):
            raise TypeError
        size = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}. Pass an int.") from None
    if size < least:
        raise ValueError(f"{name} must be at least {least}, got {size}. Raise {name}.")
    if size > most:
        raise ValueError(f"{name} must be at most {most:,}, got {size:,}. Lower {name}.")
    return size


def as_key(key: Any) -> jax.Array:
    """One Threefry key, which is what the package draws with, from a key of any kind.

    Under `vmap`, `rbg` keys draw from the first of the batch alone, so one sketch would change with
    the way that it is batched. Another generator's words are hashed into a Threefry key instead.
    """
    key = as_typed_key(key)
    if is_threefry(key):
        return key
    hashed = jax.random.key(0, impl=_THREEFRY)
    for word in jax.random.key_data(key).ravel():
        hashed = jax.random.fold_in(hashed, word)
    return hashed


def is_threefry(key: jax.Array) -> bool:
    """Whether a typed key is of JAX's default generator."""
    return jax.random.key_impl(key) == _THREEFRY


def as_typed_key(key: Any) -> jax.Array:
    """One typed key of the user's own generator, for `fold_in`, from a typed or a legacy key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim >= 1 and key.shape[-1] in (2, 4):
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX random key, got {type(key).__name__}. "
            "Pass jax.random.key(seed) as the first argument."
        )
    if key.shape != ():
        raise ValueError(
            f"key must be one key, got an array of keys of shape {key.shape}. "
            "Use jax.vmap to map over them."
        )
    return key


def check_range(
    value: Any, name: str, low: float, high: float = np.inf, *, closed: str = "neither"
) -> Any:
    """Whether `value` lies between `low` and `high`, raising if it is known not to.

    `closed` names the ends that are allowed: "neither", "low", "high" or "both".
    """
    value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if not (jnp.issubdtype(value.dtype, jnp.floating) or value.dtype.kind in "iu"):
        raise TypeError(f"{name} must be a real number, got {value!r}. Pass a float.")
    with_low, with_high = closed in ("low", "both"), closed in ("high", "both")
    ok = (value >= low if with_low else value > low) & (
        value <= high if with_high else value < high
    )
    span = f"{'[' if with_low else '('}{low:g}, {high:g}{']' if with_high else ')'}"
    require(ok, lambda: f"{name} must lie in {span}, got {value}. Choose {name} in that range.")
    return ok


def as_eps(eps: Any, below: float = np.inf) -> Any:
    """One positive ε, or a vector of them. It stays on the host, as typed, unless it is traced."""
    check_range(eps, "eps", 0, below)
    eps = 1.0 * jnp.asarray(eps) if is_traced(eps) else for_reading(eps)
    if eps.ndim > 1 or eps.size == 0:
        raise ValueError(f"eps must be a number or a vector, got shape {eps.shape}. Flatten it.")
    return eps
