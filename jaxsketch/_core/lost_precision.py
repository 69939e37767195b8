"""The one rule for lost precision: say so when rounding may move an answer by more than `LIMIT`.

Precision is lost when an argument is narrowed to the working precision, or when that precision
cannot resolve a matrix's rank or a solution's digits. A direct call then warns once. Under a trace
nothing can be read, so a result that has fields, or the scores' info, has the flag `imprecise`.
"""

import functools
import inspect
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core.checks import is_traced

LIMIT = 2.0**-8  # As a relative error: between two and three digits.
ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'
IMPRECISE_NOTE = (
    "Rank or digits were lost to rounding. Centre and rescale the data, or use float64."
)
# Entries this many of their own machine epsilons apart may be one number, rounded twice.
_SAME_ULPS = 16
_JUDGED_ENTRIES = 2**18

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


@dataclass
class _Call:
    """What a public call has lost so far, and whether it or a call around it has said so."""

    warned: bool
    lost: bool = False


_current_call: ContextVar[_Call | None] = ContextVar("current_call", default=None)


def warns_once(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Report only the first loss in a call of `function`: the later ones follow from it."""

    @functools.wraps(function)
    def scoped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        outer = _current_call.get() or _Call(warned=False)
        call = _Call(outer.warned)
        token = _current_call.set(call)
        try:
            return function(*args, **kwargs)
        finally:
            _current_call.reset(token)
            outer.warned, outer.lost = call.warned, outer.lost or call.lost

    return scoped


def lost_in_this_call() -> bool:
    """Whether a loss has been reported within the innermost `warns_once`, as for an argument."""
    call = _current_call.get()
    return call is not None and call.lost


def warn_if_imprecise(
    imprecise: ArrayLike,
    dtype: DTypeLike,
    cause: str = "the columns of A are too nearly dependent, or its rows too unequal in size",
    remedy: str = "Centre the columns, and drop or orthogonalise those that nearly repeat others",
) -> None:
    """Warn, outside a trace, that the working precision `dtype` lost rank or digits."""
    if not is_traced(imprecise) and np.asarray(imprecise).any():
        _report(f"Rank or digits are lost in {np.dtype(dtype)}: {cause}", remedy, dtype)


def warn_of_narrowing(name: str, dtype: DTypeLike, cause: str, remedy: str) -> None:
    """Warn that the argument `name` does not survive its cast to `dtype`."""
    fault = f"{name} was narrowed to {np.dtype(dtype)}, which loses the answer: {cause}"
    _report(fault, remedy, dtype)


def warn_at_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the nearest line outside this package and JAX."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxsketch", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_narrowing(source: DTypeLike, target: DTypeLike) -> bool:
    """Whether some number of the type `source` is rounded by a cast to the float type `target`."""
    source, size = np.dtype(source), np.dtype(target).itemsize
    return source.itemsize > size or (source.kind in "iu" and source.itemsize == size)


def check_underflow(values: np.ndarray, dtype: DTypeLike, name: str, *, each_entry: bool) -> None:
    """Warn if a whole column would round to zero, or any entry where each counts on its own."""
    sizes = np.abs(values)
    if not each_entry and sizes.ndim:
        sizes = sizes.max(axis=0, initial=0)
    # Devices flush subnormal numbers to zero.
    if np.any((sizes > 0) & (sizes < np.finfo(dtype).tiny)):
        warn_of_narrowing(name, dtype, "it is too small for that precision", f"Rescale {name}")


def loses_variation(values: Any, dtype: DTypeLike) -> Any:
    """Whether a cast blurs the differences within a column, as it does beside a large offset.

    `values` is a NumPy array or a traced one, and the answer is of the same kind.
    """
    if not is_narrowing(values.dtype, dtype):
        return False
    xp = jnp if is_traced(values) else np
    with np.errstate(over="ignore", invalid="ignore"):
        if values.dtype.kind == "f":  # Rows that a sketch does not read may be missing.
            known = xp.isfinite(values)
            values = xp.where(known, values, xp.where(known, values, -np.inf).max(axis=0))
        rounded = values.astype(dtype).astype(values.dtype)
        # The larger less the smaller is exact for integers too, whether signed or not.
        error = (xp.maximum(values, rounded) - xp.minimum(values, rounded)).astype(float)
        offsets = (values - values.min(axis=0)).astype(float)
        noise = 0 if values.dtype.kind in "iu" else _SAME_ULPS * np.finfo(values.dtype).eps
        varies = offsets.max(axis=0) > noise * xp.abs(values[0])
        unit = xp.where(varies, xp.abs(offsets).max(axis=0), 1)
        blurred = (error / unit).std(axis=0) > LIMIT * (offsets / unit).std(axis=0)
    return (varies & blurred).any()


def is_swamped(values: jax.Array) -> jax.Array:
    """Whether a column, as it stands, keeps too few digits of its variation beside its offset."""
    highest = jnp.where(jnp.isnan(values), -np.inf, values).max(axis=0)
    lowest = jnp.where(jnp.isnan(values), np.inf, values).min(axis=0)
    spread, ulp = highest - lowest, abs(highest) * np.finfo(values.dtype).eps
    # A constant column counts as truly constant, unless it is so large that rounding may have
    # erased differences of whole units.
    varies = (spread > _SAME_ULPS * ulp) | (ulp > LIMIT)
    return (varies & (spread * LIMIT < ulp / 4)).any()


def check_variation(values: np.ndarray, dtype: DTypeLike, name: str) -> None:
    """Warn if `loses_variation`, judging a very large array by evenly spaced rows."""
    stride = max(1, min(values.size // _JUDGED_ENTRIES, len(values) // 1024))
    if loses_variation(values[::stride], dtype):
        cause = "its entries differ too little for their size"
        warn_of_narrowing(name, dtype, cause, f"Subtract an offset from {name}")


def _report(fault: str, remedy: str, dtype: DTypeLike) -> None:
    call = _current_call.get() or _Call(warned=False)
    warned, call.warned, call.lost = call.warned, True, True
    if np.dtype(dtype) == np.float32:
        wide = jax.dtypes.canonicalize_dtype(float) == np.float64
        remedy += ", or pass float64 data" + (" throughout" if wide else f" after {ENABLE_X64}")
    if not warned:
        warn_at_caller(f"{fault}. {remedy}.")
