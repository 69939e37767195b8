"""One way to evaluate every formula: checks, limiting cases, precision and the cap at 1.

A formula takes an array module `xp` first. Concrete arguments run in NumPy's float64, which
compiles nothing and lets a sample size be exact. Traced arguments run the same lines in JAX.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arrays import as_host_array, working_dtype
from jaxsketch._core.checks import array_module, for_reading, is_traced
from jaxsketch._core.compiling import under_a_trace
from jaxsketch._core.types import Numbers

Formula = Callable[..., Any]

_stay_on_host = contextvars.ContextVar("stay_on_host", default=False)


@contextlib.contextmanager
def host_precision() -> Iterator[None]:
    """Inside, formulas of concrete arguments return NumPy's float64, even during a trace."""
    token = _stay_on_host.set(True)
    try:
        eager = jax.ensure_compile_time_eval() if under_a_trace() else contextlib.nullcontext()
        with eager, np.errstate(all="ignore"):
            yield
    finally:
        _stay_on_host.reset(token)


def evaluate(formula: Formula, options: dict[str, Any], *data: Any, **arguments: Any) -> Any:
    """`formula(xp, *data, **options, **arguments)`. Options are static, and arguments ≥ 0."""
    arrays = {name: as_numbers(value, name) for name, value in arguments.items()}
    for name, array in arrays.items():
        if not is_traced(array) and (array < 0).any():
            raise ValueError(f"{name} must not be negative, got {np.nanmin(array)}. Raise {name}.")
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise ValueError(
            f"The shapes do not broadcast: {shapes}. For a grid, add an axis, as in k[:, None]."
        ) from None
    dtype = result_dtype(*arguments.values())
    with np.errstate(all="ignore"):
        if is_traced(arrays, data):
            arrays = {name: array.astype(dtype) for name, array in arrays.items()}
            return _on_device(formula, tuple(options.items()), data, arrays)
        value = _apply(np, formula, options, data, arrays)
        return value if _stay_on_host.get() else jnp.asarray(np.asarray(value, dtype))


def probability(formula: Formula, log: bool, options: dict[str, Any], **arguments: Any) -> Any:
    """A failure bound, from a formula for its logarithm that needs only ordinary arguments."""
    return evaluate(_capped, {"formula": formula, "log": bool(log), **options}, **arguments)


def probability_of(log: Numbers) -> Numbers:
    """exp(log), rounded up rather than to 0: a bound of 0 would promise too much."""
    log, xp = for_reading(log), array_module(log)
    return xp.maximum(xp.exp(log), xp.where(log == -np.inf, 0, np.finfo(log.dtype).tiny))


def as_numbers(value: object, name: str) -> Numbers:
    """A traced real array as it is, and anything else as NumPy's float64."""
    array = jnp.asarray(value) if is_traced(value) else as_host_array(value, name)
    working_dtype(array.dtype, name)
    return array if is_traced(array) else array.astype(np.float64)


def result_dtype(*values: object) -> Any:
    """The widest float type among the arrays. Python numbers and integers adapt to it."""
    dtypes = [
        working_dtype(value.dtype, "")
        for value in jax.tree.leaves(values)
        if isinstance(getattr(value, "dtype", None), np.dtype)
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    return jnp.result_type(*dtypes or [jnp.result_type(float)])


def _apply(
    xp: ModuleType, formula: Formula, options: dict[str, Any], data: tuple, arrays: dict[str, Any]
) -> Any:
    valid = functools.reduce(xp.logical_and, [array >= 0 for array in arrays.values()])
    # Products, so that the derivatives of a bad entry are NaN too.
    poison = xp.where(valid, 1.0, xp.nan)
    poisoned = {name: array * poison for name, array in arrays.items()}
    return formula(xp, *data, **options, **poisoned) * poison


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_device(formula: Formula, options: tuple, data: tuple, arrays: dict[str, Any]) -> jax.Array:
    return _apply(jnp, formula, dict(options), data, arrays)


def _capped(xp: ModuleType, formula: Formula, log: bool, **arguments: Any) -> Any:
    """Decide the limiting cases, and hide them from `formula` to keep its derivatives finite."""
    k, rank = arguments["k"], arguments.get("rank", arguments.get("dimension"))
    norm = arguments.get("L", arguments.get("norm", rank))
    unbounded = xp.isinf(norm) | xp.isinf(rank) | xp.isinf(arguments.get("variance", 0.0))
    exact = xp.isinf(k) | xp.isinf(arguments.get("eps", 0.0)) | (norm == 0)
    never_fails = (rank == 0) | (exact & ~unbounded)
    limiting = never_fails | unbounded
    for name, value in arguments.items():
        if not isinstance(value, str | bool):
            arguments[name] = xp.where(limiting, 1.0, value)
    value = formula(xp, **arguments)
    value = xp.where(never_fails, -xp.inf, xp.where(unbounded | (value > 0), 0.0, value))
    return value if log else xp.exp(value)
