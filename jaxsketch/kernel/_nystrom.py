"""The Nyström approximation on randomly pivoted landmarks, and its derivatives."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsketch._core.arrays import as_scalar
from jaxsketch._core.checks import as_key, as_size, check_range, nan_unless, require
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.devices import require_fits
from jaxsketch._core.labelled import labels_of
from jaxsketch._core.lost_precision import (
    LIMIT,
    lost_in_this_call,
    warn_if_imprecise,
    warns_once,
)
from jaxsketch._core.precision import dot
from jaxsketch._core.pytree import static
from jaxsketch._core.results import Result
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike
from jaxsketch._linalg.derivatives import frozen
from jaxsketch.kernel._entries import (
    Kernel,
    Rounding,
    as_kernel,
    as_points,
    diagonal,
    entries,
    feels_rounding,
    rounding_of,
)
from jaxsketch.kernel._pivoting import divide_by_transpose, pivoted_cholesky

_INDEFINITE = "the kernel is not positive semidefinite, or its values have too few correct digits"


class Nystrom(Result):
    """The answer of `nystrom`: K ≈ FFᵀ.

    Attributes:
        factor: F, with a row of features for each point. Columns from `rank` on are zero.
        indices: The landmarks' rows in X, in the order chosen. From `rank` on they are −1.
        rank: The number of landmarks, which is below the one asked for after an early stop.
        residuals: The diagonal of K − FFᵀ.
        trace_error: tr(K − FFᵀ). It bounds the error in the spectral and Frobenius norms.
        relative_error: That, over the trace of K.
        imprecise: Whether X lost digits, or the kernel was found not to be positive semidefinite.
            The errors then bound nothing, and a direct call warns.
    """

    factor: Float[Array, "n rank"]
    indices: Int[Array, " rank"]
    rank: Int[Array, ""]
    residuals: Float[Array, " n"]
    trace_error: Float[Array, ""]
    relative_error: Float[Array, ""]
    imprecise: Bool[Array, ""]
    _kernel: Kernel
    _landmarks: Float[Array, "rank *point"]
    _columns: tuple[str, ...] = static(default=())

    @standard_settings
    @warns_once
    def transform(self, X: ArrayLike) -> Float[Array, "m rank"]:
        """Features k(x, landmarks)·L⁻ᵀ of new points, where LLᵀ is the landmarks' kernel matrix.

        For the points that were fitted, they are the rows of `factor`. The kernel is used as it
        was when it was fitted. Cost: O(m·rank²) for m points.

        Example:
            >>> fit = js.kernel.nystrom(jax.random.key(0), js.kernel.RBF(), jnp.eye(3), 2)
            >>> fit.transform(jnp.ones((5, 3))).shape
            (5, 2)
        """
        columns = _column_names(X)
        require(
            columns == self._columns or sorted(columns) != sorted(self._columns),
            f"X has the fitted columns in another order. Pass X[{list(self._columns)}].",
        )
        X, shape = as_points(X, self.factor.dtype), self._landmarks.shape[1:]
        if X.shape[1:] != shape:
            raise ValueError(
                f"X must hold points of shape {shape}, as those that were fitted, but it has shape "
                f"{X.shape}. For a single point, pass X[None]."
            )
        features, finite = _features(self._kernel, self._landmarks, self.factor, self.indices, X)
        require(finite, "X contains NaN or inf, or the kernel gives them. Drop those points.")
        return features

    def _notes(self) -> list[str]:
        return [f"X lost digits, or {_INDEFINITE}."] if np.any(self.imprecise) else []


@standard_settings
@warns_once
def nystrom(
    key: PRNGKeyArray, kernel: Kernel, X: ArrayLike, rank: int, *, tol: ArrayLike = 0.0
) -> Nystrom:
    """K ≈ FFᵀ = K[:, T]·K[T, T]⁻¹·K[T, :], for landmarks T by randomly pivoted Cholesky.

    Each landmark is drawn in proportion to the diagonal of the error so far, so none is wasted on
    a region that is covered already. It stops early once `relative_error` is at most `tol`, or
    when only rounding is left, as at the rank of K. Derivatives reach X and the kernel's
    parameters, with T held fixed. Cost: O(n·rank) values of the kernel, O(n·rank²) time and
    O(n·rank) memory. K is never formed.

    Sources: Chen, Epperly, Tropp and Webber, arXiv:2207.06503; for the accelerated form used here,
    Epperly, Tropp and Webber, arXiv:2410.03969.

    Args:
        key: A JAX random key.
        kernel: A symmetric, positive semidefinite JAX function of two points. One of your own is
            traced on each call, so it never answers with old data, and compiled once.
        X: The n points, along the first axis.
        rank: The most landmarks, and the number of columns of F.
        tol: The trace error at which to stop, relative to the trace of K.

    Example:
        >>> X = jnp.array([0.0, 0.0, 0.0, 5.0, 5.0, 9.0])
        >>> fit = js.kernel.nystrom(jax.random.key(0), js.kernel.RBF(1.0), X, 5)
        >>> int(fit.rank), sorted(X[fit.indices[:3]].tolist())
        (3, [0.0, 5.0, 9.0])
    """
    check_range(tol, "tol", 0, 1, closed="low")
    points = as_points(X)
    tol, goal = as_scalar(tol, "tol", points.dtype), as_scalar(0, "goal", points.dtype)
    found = fit(key, kernel, points, rounding_of(X, points), rank, tol, goal)
    return dataclasses.replace(found, _columns=_column_names(X))


def fit(
    key: PRNGKeyArray,
    kernel: Kernel,
    X: Array,
    rounding: Rounding | None,
    rank: int,
    tol: Array,
    goal: Array,
) -> Nystrom:
    """`nystrom`, which also stops at the trace error `goal`."""
    key, kernel, rank = as_key(key), as_kernel(kernel, X), as_size(rank, "rank")
    require_fits((len(X), rank), X.dtype, "The factor", "Lower rank, or fit a part of X.")
    found, finite, indefinite = _fit(key, kernel, X, rank, tol, goal)
    require(
        finite,
        "X contains NaN or inf, or the kernel gives them, or a negative k(x, x). "
        "Drop those points, or correct the kernel.",
    )
    warn_if_imprecise(indefinite, X.dtype, _INDEFINITE, "Check the kernel, centre X")
    blurred = rounding is not None and _feels_rounding(kernel, rounding, found._landmarks)
    cause = "X's entries are too large beside the distances that matter to the kernel"
    warn_if_imprecise(blurred, X.dtype, cause, "Subtract an offset from X")
    return dataclasses.replace(found, imprecise=indefinite | blurred | lost_in_this_call())


_feels_rounding = lean_jit(feels_rounding)


@partial(lean_jit, static_argnames="rank")
def _fit(
    key: PRNGKeyArray, kernel: Kernel, X: Array, rank: int, tol: Array, goal: Array
) -> tuple[Nystrom, Array, Array]:
    whole = diagonal(kernel, X)
    trace = whole.sum()
    goal = frozen(jnp.maximum(tol * trace, goal))
    factor, indices = pivoted_cholesky(key, frozen(kernel), frozen(X), rank, goal)
    factor = _with_derivatives(kernel, X, factor, indices)
    residuals = whole - jnp.einsum("ij,ij->i", factor, factor, precision="highest")
    finite = jnp.isfinite(residuals).all() & jnp.isfinite(X).all() & (whole >= 0).all()
    finite &= jnp.isfinite(trace) & (tol >= 0)
    indefinite = (residuals < -LIMIT * whole).any()
    residuals = nan_unless(finite, jnp.maximum(residuals, 0))
    found = Nystrom(
        factor=nan_unless(finite, factor),
        indices=indices,
        rank=(indices >= 0).sum(dtype=jnp.int32),
        residuals=residuals,
        trace_error=residuals.sum(),
        relative_error=residuals.sum() / jnp.where(trace == 0, 1, trace),
        imprecise=indefinite,
        _kernel=kernel,
        _landmarks=X[indices],
    )
    return found, finite, indefinite


@lean_jit
def _features(
    kernel: Kernel, landmarks: Array, factor: Array, indices: Array, X: Array
) -> tuple[Array, Array]:
    columns = jnp.where(indices >= 0, entries(kernel, X, landmarks), 0)
    finite = jnp.isfinite(X).reshape(len(X), -1).all(axis=1) & jnp.isfinite(columns).all(axis=1)
    features = divide_by_transpose(columns, _lower(factor, indices))
    return nan_unless(finite[:, None], features), finite.all()


def _column_names(X: ArrayLike) -> tuple[str, ...]:
    labels = labels_of(X, "columns")
    return () if labels is None else tuple(map(str, labels))


def _lower(factor: Array, indices: Array) -> Array:
    """The landmarks' Cholesky factor, padded with the identity."""
    identity = jnp.eye(len(indices), dtype=factor.dtype)
    return jnp.where(indices[:, None] >= 0, jnp.tril(factor[indices]), identity)


@jax.custom_jvp
def _with_derivatives(kernel: Kernel, X: Array, factor: Array, indices: Array) -> Array:
    """`factor`, as the function K[:, T]·L⁻ᵀ of the kernel and the points."""
    return factor


@_with_derivatives.defjvp
@standard_settings
def _factor_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    kernel, X, _, indices = primals
    factor, used = _with_derivatives(*primals), indices >= 0
    lower = _lower(factor, indices)
    _, moved = jax.jvp(lambda k, X: entries(k, X, X[indices]), (kernel, X), tangents[:2])
    moved = divide_by_transpose(jnp.where(used, moved, 0), lower)
    # L moves by L·Φ(L⁻¹·dK[T, T]·L⁻ᵀ), where Φ keeps the lower triangle and halves its diagonal.
    inner = divide_by_transpose(jnp.where(used[:, None], moved[indices], 0).T, lower)
    return factor, moved - dot(factor, jnp.triu(inner) - jnp.diag(jnp.diag(inner)) / 2)
