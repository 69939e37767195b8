"""Accept the parts of a least-squares problem."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxsketch._core.arrays import as_real, as_scalar
from jaxsketch._core.checks import check_range, is_traced
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.lost_precision import check_variation, is_narrowing
from jaxsketch._core.types import ArrayLike, Matrix
from jaxsketch._linalg.inputs import as_operand, readable
from jaxsketch._linalg.lazy import as_dense
from jaxsketch._samplers.sketch import Sketch
from jaxsketch._solvers.implicit_targets import TargetsLike, at_every_row


def as_targets(b: TargetsLike, A: Matrix) -> Array:
    """A dense vector or matrix with A's rows. It warns if the caller's cast to A's dtype hurts."""
    source = readable(at_every_row(b, A), "b", on_disk=False)
    b = as_dense(as_operand(source, "b", rows=A.shape[0]))
    if b.size == 0:
        raise ValueError(f"b must have at least one column, got shape {b.shape}.")
    if not is_traced(source) and is_narrowing(source.dtype, A.dtype):
        values = source.toarray() if scipy.sparse.issparse(source) else source
        if isinstance(values, np.ndarray) or getattr(values, "is_fully_addressable", False):
            check_variation(np.asarray(values), A.dtype, "b")
            if b.dtype != A.dtype:
                as_real(values, "b", A.dtype)  # Called only to report overflow or underflow.
    return b


def as_ridge(ridge: ArrayLike, dtype: DTypeLike) -> Array | None:
    """λ ≥ 0, or None if it is known to be 0. Under a trace, a negative one gives NaN."""
    check_range(ridge, "ridge", 0, closed="low")
    is_zero = not is_traced(ridge) and np.ndim(ridge) == 0 and ridge == 0  # type: ignore[arg-type]
    return None if is_zero else as_scalar(ridge, "ridge", dtype)


@lean_jit
def all_finite(X: Array) -> Array:
    """Whether X is free of NaN and inf."""
    return jnp.isfinite(X).all()


def overflow_of(S: Sketch) -> Array | bool:
    """Whether S dropped rows. Outside a trace, `as_sketch` has already raised if it did."""
    return getattr(S, "overflow", False)
