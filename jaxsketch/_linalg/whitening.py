"""Whitening by iterated CholeskyQR: find W such that the columns of A·W are orthonormal.

A Cholesky factor of the Gram matrix is accurate only if that matrix is well conditioned. So W is
improved until the Gram matrix of A·W is, and the Cholesky factor then finishes the job. A
well-conditioned A takes one pass. Each further pass resolves singular values √ε times smaller,
and because A·W is recomputed from A, the error is of order κ·ε as with QR, not κ²·ε.
Only Gram matrices are asked of A, so any kind of matrix that can be read in blocks will do.
For a plain array on the CPU, one kernel does all of it.

Source: Fukaya and others, arXiv:1809.11085. In place of their shift, each pass's factorisation
pivots and stops at what it cannot resolve, which also reveals the rank.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.tree_util import Partial

from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.precision import power_of_two_scale
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.elimination import Estimate, first_guess, improved
from jaxsketch._linalg.lazy import map_lazily
from jaxsketch._linalg.lost_rank import (
    contradicts_null_space,
    loses_digits,
    mixed_rounding,
    rounding_level,
)
from jaxsketch._linalg.on_disk import compiled_for, control_flow_for
from jaxsketch._linalg.passes import Factor, column_magnitudes, gram, transformed
from jaxsketch._native.primitive import run_operation
from jaxsketch._native.varying import varying_like

_MOST_PASSES = 6


class Whitening(NamedTuple):
    """With Â = √w·A·diag(column_scale): U = Â·transform is orthonormal, and Â ≈ U·factor.

    The first `rank` columns of `transform` and rows of `factor` are in use and the rest are zero.
    The remaining columns of `null_space` are a well-conditioned basis of Â's null space. With a
    ridge, Â has the rows √λ·diag(column_scale) too. `column_scale` holds powers of two that bring
    Â's columns near unit norm. `transform` is NaN unless `valid`. `imprecise` says that rank or
    digits may be lost to the precision, and `lost_rank` that a real direction surely was.
    """

    column_scale: Array
    transform: Array
    factor: Array
    null_space: Array
    rank: Array
    condition: Array
    valid: Array
    lost_rank: Array
    imprecise: Array

    @property
    def kept(self) -> Array:
        """Which columns of `transform` are in use."""
        return self.rank > np.arange(self.transform.shape[1], dtype=np.int32)

    @property
    def of_unit_columns(self) -> Array:
        """`factor`, with each column that is not zero at norm 1."""
        norms = jnp.linalg.norm(self.factor, axis=0)
        return self.factor / jnp.where(norms > 0, norms, 1)

    def without_faint_directions(self, wanted: Array) -> "Whitening":
        """For a ridge beside an exact dependency: less what only a ridge near rounding holds up.

        What the rows show of such a direction is rounding, which would count as much as the ridge.
        """
        lengths, d = jnp.linalg.norm(self.transform, axis=0), len(self.factor)
        faint = wanted & (lengths * mixed_rounding(d, lengths.dtype) > 1)
        rank = jnp.where(faint, np.arange(d, dtype=np.int32), self.rank).min()
        dropped = self.kept & (rank <= np.arange(d, dtype=np.int32))
        return self._replace(
            transform=jnp.where(dropped, 0, self.transform),
            factor=jnp.where(dropped[:, None], 0, self.factor),
            null_space=jnp.where(dropped, self.transform / lengths, self.null_space),
            rank=rank,
        )

    @staticmethod
    def like(A: Matrix) -> "Whitening":
        """The shapes and dtypes of a whitening of A."""
        d = A.shape[1]
        shapes = [(d,), *[(d, d)] * 3, *[()] * 5]
        dtypes = [*[A.dtype] * 4, np.int32, A.dtype, *[np.bool_] * 3]
        return Whitening(*map(ShapeDtypeStruct, shapes, dtypes))  # type: ignore[arg-type]


def whiten(
    A: Matrix,
    weights: Factor = None,
    ridge: Array | None = None,
    *,
    row_scale: Factor = None,
    rounding: float | None = None,
) -> Whitening:
    """Whiten AᵀWA + λI, where W is given by `weights` or by its root, `row_scale`.

    Singular values are those of the matrix with unit columns, so units do not affect the rank. A
    matrix that was itself computed, such as a Gram factor, states the `rounding` that it carries,
    and its rows are then no evidence of lost rank. The result is a constant to differentiation.
    """
    A, weights, ridge, row_scale = frozen((A, weights, ridge, row_scale))
    row_scale = row_scale if weights is None else jnp.sqrt(weights)
    stated = None if rounding is None else np.asarray(rounding, A.dtype)
    if isinstance(A, jax.Array):
        return run_operation("whiten", _by_passes, (A, row_scale, ridge, stated), Whitening.like(A))
    return compiled_for(A, _by_passes)(A, row_scale, ridge, stated)


@standard_settings
@lean_jit
def _by_passes(
    A: Matrix, row_scale: Factor, ridge: Array | None, stated: Array | None
) -> Whitening:
    d, dtype = A.shape[1], A.dtype
    cond, while_loop = control_flow_for(A)
    rounding = dtype.type(rounding_level(d, dtype)) if stated is None else stated

    def safe_scale(in_range: Array | bool = False) -> Array:
        sizes = column_magnitudes(A, row_scale)
        sizes = sizes if ridge is None else jnp.maximum(sizes, jnp.sqrt(ridge))
        return jnp.where((in_range | (sizes == 0)).all(), 1, power_of_two_scale(sizes))

    def measure(estimate: Estimate) -> Array:
        return gram(A, row_scale, estimate.column_scale, estimate.directions)

    if isinstance(A, jax.Array):  # Two more products buy a program with a single pass in it.
        scale, next_gram = safe_scale(), measure
    else:
        raw = gram(A, row_scale, None, None)
        in_range = _in_safe_range(raw.diagonal() + (0 if ridge is None else ridge))
        scale = cond(in_range.all(), lambda: jnp.ones(d, dtype), partial(safe_scale, in_range))

        def next_gram(estimate: Estimate) -> Array:
            known = (estimate.passes == 0) & (scale == 1).all()
            return cond(known, lambda: raw, partial(measure, estimate))

    white = _finished(
        while_loop(
            lambda estimate: ~estimate.settled & (estimate.passes < _MOST_PASSES),
            lambda estimate: improved(estimate, next_gram(estimate), ridge, rounding),
            varying_like(first_guess(scale), A, row_scale, ridge),
        )
    )
    if stated is not None:
        return white
    lost = contradicts(A, white, row_scale)
    return white._replace(lost_rank=lost, imprecise=white.imprecise | lost)


def contradicts(
    A: Matrix, white: Whitening, row_scale: Factor = None, needed: Array | bool = True
) -> Array:
    """Whether the rows of A do not bear out the null space of a whitening of it, or of a sketch."""

    def check() -> Array:
        parts = white.column_scale, white.null_space, white.condition
        return contradicts_null_space(A, row_scale, *parts)

    deficient = needed & (white.rank < A.shape[1])
    return control_flow_for(A)[0](deficient, check, lambda: jnp.zeros_like(deficient))


def orthonormal_basis(A: Matrix) -> tuple[Matrix, Whitening]:
    """An n×d basis U of A's column space, zero beyond the rank, and A's whitening.

    U is orthonormal to rounding however ill conditioned A is, since any error there would be read
    as distortion. So it may differ from A·W by κ·ε. It is formed only if A is a plain array. Both
    are constants to differentiation.
    """
    A = frozen(A)
    if not isinstance(A, jax.Array):
        return _polished_basis(A)
    like = ShapeDtypeStruct(A.shape, A.dtype), Whitening.like(A)
    return run_operation("orthonormal_basis", _polished_basis, [A], like)


@standard_settings
def _polished_basis(A: Matrix) -> tuple[Matrix, Whitening]:
    white, d = whiten(A), A.shape[1]
    U = _times(A, white.column_scale, white.transform)
    start = first_guess(np.ones(d, A.dtype))._replace(rank=white.rank, passes=np.int32(1))  # type: ignore[arg-type]
    rounding = A.dtype.type(rounding_level(d, A.dtype))
    polish = improved(start, gram(U, None, None, None), None, rounding)
    return _times(U, None, jnp.where(white.kept, polish.directions, 0)), white


def _times(A: Matrix, column_scale: Factor, transform: Array) -> Matrix:
    product = Partial(transformed, row_scale=None, column_scale=column_scale, transform=transform)
    return product(A) if isinstance(A, jax.Array) else map_lazily(A, product)


def _in_safe_range(squares: Array) -> Array:
    """For each column, whether no square that matters can have overflowed or underflowed."""
    limit = float(np.finfo(squares.dtype).max) ** 0.5
    return (squares > 1 / limit) & (squares < limit)


@lean_jit
def _finished(estimate: Estimate) -> Whitening:
    kept = np.arange(len(estimate.norms), dtype=np.int32) < estimate.rank
    return Whitening(
        column_scale=estimate.column_scale,
        transform=jnp.where(estimate.valid, jnp.where(kept, estimate.directions, 0), np.nan),
        factor=jnp.where(kept[:, None], estimate.factor, 0),
        null_space=jnp.where(kept, 0, estimate.directions),
        rank=estimate.rank,
        condition=estimate.condition,
        valid=estimate.valid,
        lost_rank=jnp.zeros_like(estimate.valid),
        imprecise=loses_digits(estimate.condition) | ~estimate.settled,
    )
