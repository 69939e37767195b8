"""Test matrices whose leverage scores, coherence or conditioning are known.

Each is n×d with n ≥ d and has rank d. `dtype` defaults to JAX's own float type.
"""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsketch._core.arrays import as_scalar, as_vector
from jaxsketch._core.checks import as_key, as_size, check_range, nan_unless, require
from jaxsketch._core.devices import require_fits
from jaxsketch._core.lost_precision import ENABLE_X64
from jaxsketch._core.precision import dot
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike
from jaxsketch._linalg.frames import rows_with_squared_norms
from jaxsketch._native.primitive import one_at_a_time

__all__ = [
    "faint_direction",
    "heavy_tailed",
    "identity_above_zeros",
    "polynomial_design",
    "repeated_rows",
    "with_coherence",
    "with_condition_number",
    "with_leverage_scores",
]


@standard_settings
def repeated_rows(n: int, d: int, *, dtype: DTypeLike | None = None) -> Float[Array, "n d"]:
    """The rows of the d×d identity, over and over: row i is the unit vector i mod d.

    Leverage sampling must collect all d vectors like coupons, which takes about d·log d draws.
    `js.bounds.multinomial_failure` gives its exact failure probability. Cost: O(nd).

    Example:
        >>> js.matrices.repeated_rows(3, 2).tolist()
        [[1.0, 0.0], [0.0, 1.0], [1.0, 0.0]]
    """
    return _repeated_rows(*_layout(n, d, dtype))


@standard_settings
def identity_above_zeros(n: int, d: int, *, dtype: DTypeLike | None = None) -> Float[Array, "n d"]:
    """The d×d identity above n - d zero rows. Uniform sampling needs about n·log d draws.

    Cost: O(nd).

    Example:
        >>> js.matrices.identity_above_zeros(3, 2).tolist()
        [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]
    """
    n, d, dtype = _layout(n, d, dtype)
    return jnp.eye(n, d, dtype=dtype)


@standard_settings
def faint_direction(
    n: int, d: int, alpha: ArrayLike, *, dtype: DTypeLike | None = None
) -> Float[Array, "n d"]:
    """`repeated_rows` with its last column times α > 0. For n = d that is diag(1, …, 1, α).

    As α → 0, sampling by row norms misses the last direction. Leverage scores do not depend on α.
    Cost: O(nd).

    Example:
        >>> js.matrices.faint_direction(2, 2, 0.125).tolist()
        [[1.0, 0.0], [0.0, 0.125]]
    """
    n, d, dtype = _layout(n, d, dtype)
    alpha = as_scalar(alpha, "alpha", dtype)
    valid = check_range(alpha, "alpha", float(jnp.finfo(dtype).tiny), closed="low")
    return nan_unless(valid, _repeated_rows(n, d, dtype).at[:, -1].multiply(alpha))


@standard_settings
def with_leverage_scores(scores: ArrayLike, d: int) -> Float[Array, "n d"]:
    """A matrix of d orthonormal columns whose leverage scores are `scores`, in that order.

    The scores must lie in [0, 1] and sum to d. Many matrices share them, and they need not be
    equally hard to sample. This one is structured: its rows point in fewer than 2d directions.
    Cost: O(nd), in n sequential steps.

    Example:
        >>> A = js.matrices.with_leverage_scores([0.25, 1.0, 0.75, 0.0], 2)
        >>> [round(score, 3) for score in (A**2).sum(axis=1).tolist()]
        [0.25, 1.0, 0.75, 0.0]
    """
    scores = as_vector(scores, "scores")
    _, d, _ = _layout(len(scores), d, scores.dtype)
    slack = float(jnp.finfo(scores.dtype).eps) ** 0.5
    in_range = check_range(scores, "scores", 0, 1 + slack, closed="both").all()
    total = scores.sum()
    adds_up = abs(total - d) <= slack * d
    require(adds_up, lambda: f"scores must sum to d = {d}, got {total}. Rescale them, or change d.")
    return nan_unless(in_range & adds_up, rows_with_squared_norms(scores, d))


@standard_settings
def with_coherence(
    n: int,
    d: int,
    coherence: ArrayLike,
    *,
    kind: Literal["one_large", "many_zeros"] = "one_large",
    dtype: DTypeLike | None = None,
) -> Float[Array, "n d"]:
    """A matrix of orthonormal columns whose largest leverage score is `coherence`, in [d/n, 1].

    With "one_large", the first row has that score and the other rows share the rest equally.
    With "many_zeros", as many rows as possible have it, one takes the remainder, and the others
    are zero, which is harder for uniform sampling. Cost: that of `with_leverage_scores`.

    Example:
        >>> A = js.matrices.with_coherence(5, 2, 0.75, kind="many_zeros")
        >>> [round(score, 3) for score in (A**2).sum(axis=1).tolist()]
        [0.75, 0.75, 0.5, 0.0, 0.0]
    """
    n, d, dtype = _layout(n, d, dtype)
    if kind not in ("one_large", "many_zeros"):
        raise ValueError(f'kind must be "one_large" or "many_zeros", got {kind!r}.')
    largest = as_scalar(coherence, "coherence", dtype)
    least = d / n * (1 - 4 * float(jnp.finfo(dtype).eps))
    valid = check_range(largest, "coherence", least, 1, closed="both")
    return nan_unless(valid, _with_coherence(largest, n, d, kind))


@standard_settings
def with_condition_number(
    key: PRNGKeyArray, n: int, d: int, condition: ArrayLike, *, dtype: DTypeLike | None = None
) -> Float[Array, "n d"]:
    """U·diag(σ)·Vᵀ with random orthonormal U and V, and σ geometric from 1 to 1/`condition`.

    Scaling the columns does not cure this conditioning. Cost: O(nd²).

    Example:
        >>> A = js.matrices.with_condition_number(jax.random.key(0), 50, 3, 100.0)
        >>> round(float(jnp.linalg.cond(A)))
        100
    """
    key, (n, d, dtype) = as_key(key), _layout(n, d, dtype)
    condition = as_scalar(condition, "condition", dtype)
    valid = check_range(condition, "condition", 1, jnp.inf if d > 1 else 1, closed="both")
    most = 1 / float(jnp.finfo(dtype).eps)
    require(
        condition <= most,
        lambda: (
            f"condition is {condition:g}, but rounding to {dtype} spoils any above {most:.2g}. "
            f"Lower it, or work in float64 after {ENABLE_X64}."
        ),
    )
    return nan_unless(valid & (condition <= most), _with_condition_number(key, condition, n, d))


@standard_settings
def heavy_tailed(
    key: PRNGKeyArray, n: int, d: int, *, df: ArrayLike = 3.0, dtype: DTypeLike | None = None
) -> Float[Array, "n d"]:
    """Independent Student-t entries. The fewer degrees of freedom `df`, the higher the coherence.

    `df=1` gives Cauchy entries. It must be at least ½, or entries would overflow. Cost: O(nd).

    Example:
        >>> js.matrices.heavy_tailed(jax.random.key(0), 20_000, 3).shape
        (20000, 3)
    """
    key, (n, d, dtype) = as_key(key), _layout(n, d, dtype)
    df = as_scalar(df, "df", dtype)
    valid = check_range(df, "df", 0.5, closed="low")
    return nan_unless(valid, _student_t(key, df, n, d))


@standard_settings
def polynomial_design(n: int, d: int, *, dtype: DTypeLike | None = None) -> Float[Array, "n d"]:
    """The polynomials of degree below d, at the points `jnp.linspace(-1, 1, n)`.

    Column j is the Chebyshev polynomial cos(j·arccos t). The powers tʲ have the same leverage
    scores, which peak at about d²/n at both ends, but are far worse conditioned. Cost: O(nd).

    Example:
        >>> js.matrices.polynomial_design(3, 3).round().astype(int).tolist()
        [[1, -1, 1], [1, 0, -1], [1, 1, 1]]
    """
    return _polynomial_design(*_layout(n, d, dtype))


def _layout(n: int, d: int, dtype: DTypeLike | None) -> tuple[int, int, np.dtype]:
    d = as_size(d, "d")
    n = as_size(n, "n", least=d)
    dtype = jnp.result_type(float) if dtype is None else jnp.dtype(dtype)
    if dtype not in (jnp.float32, jnp.result_type(float)):
        raise ValueError(f"dtype must be float32, or float64 after {ENABLE_X64}, got {dtype}.")
    require_fits((n, d), dtype, "The matrix", "Lower n or d.")
    return n, d, dtype


@partial(jax.jit, static_argnums=(0, 1, 2))
def _repeated_rows(n: int, d: int, dtype: DTypeLike) -> Array:
    return jax.nn.one_hot(jnp.arange(n) % d, d, dtype=dtype)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _with_coherence(largest: Array, n: int, d: int, kind: str) -> Array:
    row = jnp.arange(n)
    if kind == "one_large":
        scores = jnp.where(row == 0, largest, (d - largest) / max(n - 1, 1))
    else:
        # The rounding of the coherence must neither shorten the last row nor add a faint one.
        rounding = 2 * d * jnp.finfo(largest.dtype).eps
        full = jnp.floor((d + rounding) / largest)
        remainder = jnp.where(d - full * largest > rounding, d - full * largest, 0)
        scores = jnp.where(row < full, largest, jnp.where(row == full, remainder, 0))
    return rows_with_squared_norms(scores, d)


@partial(jax.jit, static_argnums=(2, 3))
def _with_condition_number(key: PRNGKeyArray, condition: Array, n: int, d: int) -> Array:
    orthogonal = standard_settings(partial(jax.random.orthogonal, m=d, dtype=condition.dtype))
    left_key, right_key = jax.random.split(key)
    left = one_at_a_time(partial(orthogonal, n=n))(left_key)
    right = one_at_a_time(partial(orthogonal, n=d))(right_key)
    singular_values = condition ** -jnp.linspace(0, 1, d, dtype=condition.dtype)
    return dot(left, singular_values[:, None] * right)


@partial(jax.jit, static_argnums=(2, 3))
def _student_t(key: PRNGKeyArray, df: Array, n: int, d: int) -> Array:
    """Bailey's polar formula, which needs no rejection loop, unlike `jax.random.t`."""
    radius_key, angle_key = jax.random.split(key)
    exponent = jax.random.exponential(radius_key, (n, d), df.dtype) * (2 / df)
    angle = jax.random.uniform(angle_key, (n, d), df.dtype, maxval=2 * jnp.pi)
    return jnp.sqrt(df * jnp.expm1(exponent)) * jnp.cos(angle)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _polynomial_design(n: int, d: int, dtype: DTypeLike) -> Array:
    angles = jnp.arccos(jnp.linspace(-1, 1, n, dtype=dtype).clip(-1, 1))
    return jnp.cos(angles[:, None] * jnp.arange(d, dtype=dtype))
