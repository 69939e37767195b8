"""Approximate matrix products XᵀY, from a sample of the rows that X and Y share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsketch._core.checks import nan_unless
from jaxsketch._core.compiling import jit
from jaxsketch._core.labelled import require_same_rows
from jaxsketch._core.lost_precision import warns_once
from jaxsketch._core.precision import cross, power_of_two_scale
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike
from jaxsketch._linalg.inputs import as_operand, require_finite
from jaxsketch._linalg.lazy import as_dense
from jaxsketch._linalg.passes import column_magnitudes, squared_row_norms
from jaxsketch._linalg.rows import transposed_matmul
from jaxsketch._samplers.drawing import SamplerLike, as_sampler
from jaxsketch._samplers.probabilities import normalize, or_uniform
from jaxsketch._samplers.protocol import Sampler
from jaxsketch._samplers.sketch import Sketch, as_sketch
from jaxsketch._solvers.inputs import all_finite, overflow_of
from jaxsketch._solvers.norms import safe_root


@standard_settings
@warns_once
def approximate_product(S: Sketch | ArrayLike, X: MatrixLike, Y: MatrixLike) -> Array:
    """(SX)ᵀ(SY), an unbiased estimate of XᵀY. Either of X and Y may be a vector.

    Cost: S·X and S·Y, then O(kdp) for d and p columns.

    This is approximate matrix multiplication. Source: Drineas, Kannan and Mahoney, SIAM J. Comput.
    36(1), 2006.

    Example:
        >>> S = js.RowSketch(indices=[1], weights=[2.0], n=2)
        >>> js.approximate_product(S, [[1, 2], [3, 4]], [5, 6])
        Array([72., 96.], dtype=float32)
    """
    require_same_rows(X=X, S=S)
    X, Y = as_factors(X, Y, on_disk=True)
    S = as_sketch(S, X.shape[0])
    overflow = overflow_of(S)
    SX, SY = S @ X, S @ Y
    require_finite(all_finite(SX), "The sketch of X", X=X)
    require_finite(all_finite(SY), "The sketch of Y", Y=Y)
    return _estimate(SX, SY, overflow)


@standard_settings
@warns_once
def product_probabilities(X: MatrixLike, Y: MatrixLike) -> Float[Array, " n"]:
    """pᵢ ∝ ‖xᵢ‖·‖yᵢ‖, with which iid sampling estimates XᵀY with the least variance.

    They are equal if every such product is 0. Cost: O(n(d + p)) for d and p columns.

    Source: Drineas, Kannan and Mahoney, SIAM J. Comput. 36(1), 2006.

    Example:
        >>> js.product_probabilities([[3, 4], [0, 5]], [1, -3])
        Array([0.25, 0.75], dtype=float32)
    """
    X, Y = as_factors(X, Y)
    probabilities = best_probabilities(X, Y)
    require_finite(all_finite(probabilities), "X or Y", X=X, Y=Y)
    return probabilities


@standard_settings
@warns_once
def product_variance(X: MatrixLike, Y: MatrixLike, sampler: SamplerLike) -> Float[Array, ""]:
    """The exact E‖(SX)ᵀ(SY) − XᵀY‖_F², for iid, uniform, hybrid or Bernoulli sampling.

    For k iid draws it is (Σ‖xᵢ‖²‖yᵢ‖²/pᵢ − ‖XᵀY‖_F²)/k. Without replacement, that shrinks by
    (n − k)/(n − 1). Hybrid sampling counts only its draws and the rows outside its fixed set.
    For Bernoulli sampling it is Σ‖xᵢ‖²‖yᵢ‖²(1/qᵢ − 1). It is infinite if a row that adds to XᵀY
    cannot be drawn. `bounds.product_error` bounds it. Cost: O(ndp) for d and p columns.

    Source: Drineas, Kannan and Mahoney, SIAM J. Comput. 36(1), 2006.

    Example:
        >>> float(js.product_variance([1, 1], [1, -1], js.uniform(2, k=4)))
        1.0
    """
    require_same_rows(X=X, sampler=sampler)
    X, Y = as_factors(X, Y)
    sampler = as_sampler(sampler, X.shape[0])
    variance, valid = sketched_product_variance(X, Y, sampler)
    if variance is None:
        raise TypeError(
            f"sampler must be iid, uniform, hybrid or bernoulli, got {sampler!r}. "
            "For the others, measure the error with js.monte_carlo."
        )
    require_finite(valid, "X or Y", X=X, Y=Y)
    return variance


def as_factors(X: MatrixLike, Y: MatrixLike, on_disk: bool = False) -> tuple[Matrix, Matrix]:
    """Two vectors or matrices with the same rows."""
    require_same_rows(X=X, Y=Y)
    X = as_factor(X, "X", on_disk=on_disk)
    return X, as_factor(Y, "Y", X.shape[0], on_disk)


def as_factor(X: MatrixLike, name: str, rows: int | None = None, on_disk: bool = False) -> Matrix:
    """A vector or a matrix that has entries."""
    X = as_operand(X, name, rows=rows, on_disk=on_disk)
    if X.ndim not in (1, 2) or 0 in X.shape:
        raise ValueError(f"{name} must be a vector or a matrix with entries, got shape {X.shape}.")
    return X


@jit
def _estimate(SX: Array, SY: Array, overflow: Array | bool) -> Array:
    return nan_unless(overflow == 0, cross(SX, SY))


@jit
def best_probabilities(X: Matrix, Y: Matrix) -> Array:
    """`product_probabilities`, for checked factors."""
    (x_squares, _), (y_squares, _) = _scaled_squares(as_columns(X)), _scaled_squares(as_columns(Y))
    return normalize(or_uniform(safe_root(x_squares) * safe_root(y_squares)))


@jit
def sketched_product_variance(X: Matrix, Y: Matrix, sampler: Sampler) -> tuple[Array | None, Array]:
    """`product_variance`, or None if the sampler has no formula, and whether X and Y are finite."""
    X, Y = as_columns(X), as_columns(Y)
    (x_squares, x_unit), (y_squares, y_unit) = _scaled_squares(X), _scaled_squares(Y)

    def squared_product(rows: Array) -> Array:
        product = transposed_matmul(X, as_dense(Y) * (rows * y_unit)[:, None])
        return jnp.square(x_unit * product).sum()

    terms, unit = x_squares * y_squares, x_unit * y_unit
    variance, valid = sampler._product_variance(terms, squared_product), jnp.isfinite(terms).all()
    if variance is None:
        return None, valid
    return nan_unless(valid, variance.astype(terms.dtype) / unit / unit), valid


def as_columns(X: Matrix) -> Matrix:
    """A matrix as it is, and a vector as one column."""
    return jnp.asarray(X)[:, None] if X.ndim == 1 else X


def _scaled_squares(X: Matrix) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """The squared row norms of unit·X, and that unit, which keeps them from overflowing."""
    unit = power_of_two_scale(column_magnitudes(jax.lax.stop_gradient(X), None).max())
    return squared_row_norms(X, None, jnp.full(X.shape[1], unit), None), unit
