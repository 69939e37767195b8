"""Turn arrays as people have them into real JAX arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsketch._core.bad_entries import first_at
from jaxsketch._core.checks import is_traced
from jaxsketch._core.compiling import under_a_trace
from jaxsketch._core.lost_precision import ENABLE_X64, check_underflow, is_narrowing

_SMALL_BYTES = 2**22


def as_real(
    value: Any, name: str, dtype: DTypeLike | None = None, *, each_entry: bool = False
) -> jax.Array:
    """A float32 or float64 array. Integers, booleans and half precision are promoted.

    It warns if the cast rounds a whole column to zero, or with `each_entry` any entry.
    """
    on_device = isinstance(value, jax.Array) or is_traced(value)
    array = jnp.asarray(value) if on_device else as_host_array(value, name)
    own = working_dtype(array.dtype, name)
    dtype = own if dtype is None else dtype
    if on_device and (is_traced(array) or not is_narrowing(own, dtype)):
        return jnp.asarray(array).astype(dtype)
    # Casting on the host keeps 64-bit integers from wrapping around, and notices the range.
    host, faults = np.asarray(array), []
    with np.errstate(over="call", under="call", call=lambda fault, _: faults.append(fault)):
        cast = host.astype(dtype, copy=False)
    if "overflow" in faults:
        raise ValueError(
            f"{name} has entries too large for {cast.dtype}. Rescale it, or pass float64 data "
            f"after {ENABLE_X64}."
        )
    if faults:
        check_underflow(host, dtype, name, each_entry=each_entry)
    if on_device:
        return jnp.asarray(value).astype(dtype)
    # `jnp.asarray` compiles a copy for each new shape, which takes longer than to make a small one.
    quick = cast.nbytes <= _SMALL_BYTES and not under_a_trace()
    return jax.device_put(np.array(cast, order="C")) if quick else jnp.asarray(cast)


def as_vector(
    value: Any, name: str, length: int | None = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """A real, non-empty vector of `length` entries if that is given, each of which counts."""
    vector = as_real(value, name, dtype, each_entry=True)
    if vector.ndim != 1 or vector.size == 0 or length not in (None, vector.size):
        wanted = "(n,) with n >= 1" if length is None else f"({length},)"
        raise ValueError(
            f"{name} must have shape {wanted}, got {vector.shape}. Pass one entry for each row."
        )
    return vector


def as_proportions(
    value: Any, name: str, length: int | None = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """`as_vector`, for numbers of which only the ratios count.

    If they lie beyond the range of the working precision, a power of two centres them in it.
    """
    stays = isinstance(value, jax.Array) and (dtype is None or not is_narrowing(value.dtype, dtype))
    if not (stays or is_traced(value)):
        value = as_host_array(value, name)
        limits = np.finfo(working_dtype(value.dtype, name) if dtype is None else dtype)
        positive = value[(value > 0) & (value < np.inf)] if value.dtype.kind == "f" else np.ones(1)
        ends = np.array([positive.min(), positive.max()] if positive.size else [1.0, 1.0])
        if ends[0] < limits.tiny or ends[1] > limits.max:
            low, high = (int(exponent) for exponent in np.frexp(ends)[1])
            # If their span exceeds the dtype's range, let the smallest underflow.
            value = np.ldexp(value, min(-(low + high) // 2, limits.maxexp - 2 - high))
    return as_vector(value, name, length, dtype)


def as_scalar(value: Any, name: str, dtype: DTypeLike) -> jax.Array:
    """One real number, as `dtype`."""
    scalar = as_real(value, name, dtype)
    if scalar.ndim != 0:
        raise ValueError(
            f"{name} must be one number, got shape {scalar.shape}. Use jax.vmap for several."
        )
    return scalar


def as_host_array(value: Any, name: str) -> np.ndarray:
    """A numeric NumPy array from a list, a frame or the like, in the precision it came in."""
    if _is_masked(value):
        where = first_at(np.asarray(_mask(value)))
        raise ValueError(f"{name} has masked entries{where}. Fill them, or drop their rows.")
    try:
        host = np.asarray(value)
        # A frame that mixes booleans and floats arrives as objects.
        if host.dtype == object and not any(isinstance(x, str | None) for x in host.flat):
            host = host.astype(np.float64)
    except (TypeError, ValueError) as error:
        _refuse_missing(value, name)
        raise TypeError(
            f"{name} must be a rectangular array of real numbers ({error}). Convert it first."
        ) from None
    if host.dtype == object:
        _refuse_missing(host, name)
    return host


def working_dtype(dtype: DTypeLike, name: str) -> np.dtype:
    """The float type in which data of `dtype` is processed."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} is complex, and only real input is supported. For a complex matrix X + iY, "
            "pass the real matrix [[X, -Y], [Y, X]]."
        )
    if jnp.issubdtype(dtype, jnp.floating):
        return jnp.result_type(np.float32 if np.dtype(dtype).itemsize <= 4 else float)
    if np.dtype(dtype).kind in "biu":
        return jnp.result_type(float)
    raise TypeError(
        f"{name} must hold real numbers, got dtype {dtype}. "
        "Convert text and dates to numbers or dummies, and fill in missing values."
    )


def _refuse_missing(value: object, name: str) -> None:
    """Name the first None, or pandas' NA, which is known here by its type's name."""
    cells = np.asarray(value, dtype=object)
    missing = [cell is None or type(cell).__name__ == "NAType" for cell in cells.flat]
    if where := first_at(np.array(missing, bool).reshape(cells.shape)):
        raise TypeError(
            f"{name} must hold real numbers, but has missing values{where}. "
            "Drop those rows, or fill in the values."
        ) from None


def _mask(value: Any) -> Any:
    return list(map(_mask, value)) if isinstance(value, list | tuple) else np.ma.getmaskarray(value)


def _is_masked(value: object) -> bool:
    """NumPy drops the masks of arrays that stand in a list."""
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)
    nested = (list, tuple, np.ma.MaskedArray)
    has_nested = any(issubclass(kind, nested) for kind in set(map(type, value)))
    return has_nested and any(map(_is_masked, value))
