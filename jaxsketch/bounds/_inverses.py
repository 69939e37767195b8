"""The least k, and the least eps, at which a bound is at most delta."""

import inspect
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxsketch._core.checks import check_range, is_traced, nan_unless
from jaxsketch._core.pytree import is_own
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Numbers
from jaxsketch.bounds._evaluation import as_numbers, host_precision, result_dtype
from jaxsketch.bounds._master import from_summands, master, read_once

Bound = Callable[..., Any]
Excess = Callable[[Numbers], Numbers]

# Up to here float64 tells every whole number from the next.
_LARGEST_K = 2.0**53
# Their squares are still normal numbers in float32.
_SMALLEST_EPS, _LARGEST_EPS = 2.0**-60, 2.0**60


@standard_settings
def sample_size(bound: Bound, eps: ArrayLike | None, delta: ArrayLike, **parameters: Any) -> Any:
    """The least whole k ≥ 1 with `bound(k, eps, **parameters)` ≤ delta.

    `bound` is a failure bound of `js.bounds`, or your own `bound(k, eps, *, log)` that falls as k
    grows. For `sc1`, which has no ε, pass None. Cost: about 70 evaluations of the bound.

    Returns:
        For concrete arguments, even inside `jit`, a Python int that can size an array (or a NumPy
        array of them), found in float64. If no k up to 2⁵³ suffices, that is a `ValueError`.

        For traced arguments, whole numbers in a float array whose derivative is 0, with inf where
        no k suffices and NaN for a bad argument. In float32, rounding can move the answer by one,
        or by a part in a million.

    Example:
        >>> js.bounds.sample_size(js.bounds.chernoff, 0.5, 0.01, rank=10)
        644
    """
    size = _solve(_least_k, bound, delta, parameters if eps is None else parameters | {"eps": eps})
    if is_traced(size):
        return size
    if np.isnan(size).any():
        raise ValueError(f"The bound is NaN at eps={eps}, with {parameters}. Replace the NaN.")
    if np.isinf(size).any():
        raise ValueError(
            f"No k up to 2**53 brings the bound to delta={delta} at eps={eps}, with {parameters}. "
            "Raise eps. If L is infinite, give each row with a positive score a chance."
        )
    return size.astype(np.int64) if size.ndim else int(size)


@standard_settings
def epsilon(bound: Bound, k: ArrayLike, delta: ArrayLike, **parameters: Any) -> jax.Array:
    """The least ε with `bound(k, ε, **parameters)` ≤ delta, or inf if there is none.

    A result of 1 or more promises nothing about the smallest singular value. Derivatives come from
    the implicit function theorem. Cost: about 70 evaluations of the bound.

    Example:
        >>> print(f"{js.bounds.epsilon(js.bounds.chernoff, 644, 0.01, rank=10):.3f}")
        0.500
    """
    eps = _solve(_least_eps, bound, delta, parameters | {"k": k})
    if is_traced(eps):
        return eps
    # Rounding down could cross the jump that some bounds make at eps = 1.
    dtype = result_dtype(k, delta, parameters)
    rounded = eps.astype(dtype)
    return jnp.asarray(np.where(rounded < eps, np.nextafter(rounded, dtype.type(np.inf)), rounded))


def _solve(solver: Callable[..., Any], bound: Bound, delta: Any, arguments: dict[str, Any]) -> Any:
    """Run `solver` in NumPy if every argument is concrete, and in JAX if not."""
    try:
        inspect.signature(bound).bind_partial(log=True)
    except TypeError:
        raise TypeError(
            f"bound must be a failure bound that takes log=True, got {bound!r}. "
            "Pass a function such as js.bounds.chernoff."
        ) from None
    data = {}
    if bound is master:  # It reads all of A, which is worth doing only once.
        matrix: dict = {name: arguments.pop(name) for name in ("A", "scores") if name in arguments}
        bound, data = from_summands, {"summands": read_once(**matrix)}
    dtype = result_dtype(delta, arguments)
    delta = as_numbers(delta, "delta")
    check_range(delta, "delta", 0, 1)
    # A concrete delta may be too small for float32, while its logarithm is not.
    log_delta = jnp.log(delta) if is_traced(delta) else np.log(delta)
    if not is_traced(delta, arguments, data):
        with host_precision():
            return solver(np, partial(_log_bound, bound, arguments | data), log_delta)
    options = {name: v for name, v in arguments.items() if isinstance(v, str | None)}
    arrays = {name: as_numbers(v, name) for name, v in arguments.items() if name not in options}
    arrays, log_delta = jax.tree.map(lambda x: jnp.asarray(x, dtype), (arrays, log_delta))
    # `jax.jit` knows a function by its identity, and a user's may read data that changes.
    solve = _solve_on_device if is_own(bound) else inspect.unwrap(_solve_on_device)
    return solve(solver, bound, tuple(options.items()), arrays | data, log_delta)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve_on_device(
    solver: Callable[..., Any], bound: Bound, options: tuple, arrays: dict, log_delta: jax.Array
) -> jax.Array:
    answer = solver(jnp, partial(_log_bound, bound, arrays | dict(options)), log_delta)
    return nan_unless(jnp.isfinite(log_delta) & (log_delta < 0), answer)


def _log_bound(bound: Bound, arguments: dict[str, Any], **unknown: Any) -> Any:
    named = arguments | unknown
    leading = [named.pop(name) for name in ("k", "eps") if name in named]
    return bound(*leading, **named, log=True)


def _least_k(xp: ModuleType, log_bound: Bound, log_delta: Numbers) -> Numbers:
    # A bound that equals delta passes, whichever way its logarithm was rounded.
    limit = log_delta + xp.finfo(log_delta.dtype).eps * (1 - log_delta)

    def excess(k: Numbers) -> Numbers:
        return xp.asarray(log_bound(k=xp.ceil(k)), limit.dtype) - limit

    return xp.ceil(_first_passing(xp, excess, 0.5, _LARGEST_K, limit.dtype))


def _least_eps(xp: ModuleType, log_bound: Bound, log_delta: Numbers) -> Numbers:
    def excess(eps: Numbers) -> Numbers:
        return xp.asarray(log_bound(eps=eps), log_delta.dtype) - log_delta

    root = _first_passing(xp, excess, _SMALLEST_EPS, _LARGEST_EPS, log_delta.dtype)
    root = xp.where(root < 2 * _SMALLEST_EPS, 0.0, root)
    return root if xp is np else _with_implicit_derivatives(excess, root, log_delta)


def _first_passing(
    xp: ModuleType, excess: Excess, low: float, high: float, dtype: DTypeLike
) -> Numbers:
    """The least float in (low, high] at which the falling `excess` is at most 0, or else inf."""

    def halve(_: object, ends: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        low, high = ends
        middle = xp.where(high > 2 * low, xp.sqrt(low * high), low + (high - low) / 2)
        passes = excess(middle) <= 0
        return xp.where(passes, low, middle), xp.where(passes, middle, high)

    at_best = excess(xp.asarray(high, dtype))
    ends = xp.full(at_best.shape, low, dtype), xp.full(at_best.shape, high, dtype)
    # Eight geometric steps find the exponent, and each further step finds one bit.
    steps = xp.finfo(dtype).nmant + 10
    if xp is np:
        for step in range(steps):
            ends = halve(step, ends)
    else:
        ends = lax.fori_loop(0, steps, halve, ends)
    return xp.where(at_best <= 0, ends[1], xp.where(at_best > 0, xp.inf, xp.nan))


def _with_implicit_derivatives(excess: Excess, root: jax.Array, log_delta: Numbers) -> jax.Array:
    """`root`, moving so as to keep `excess` at 0. At a jump, at 0 and at inf it is constant."""
    interior = jnp.isfinite(root) & (root > 0)
    start = jnp.where(interior, root, 1)
    miss, change = jax.jvp(excess, (start,), (start,))
    rounding = 64 * jnp.finfo(root.dtype).eps * (1 + abs(change) - log_delta)
    smooth = interior & (abs(miss) <= rounding) & (change < 0)
    moving = lax.custom_root(
        lambda eps: jnp.where(smooth, excess(eps), eps),
        start,
        solve=lambda _, start: start,
        tangent_solve=lambda linear, y: y / linear(jnp.ones_like(y)),
    )
    return nan_unless(~jnp.isnan(root), jnp.where(smooth, moving, root))
