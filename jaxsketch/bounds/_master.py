"""The master bound for one matrix and one set of chances."""

from contextlib import nullcontext
from types import ModuleType

import jax
import numpy as np

from jaxsketch._core.arrays import as_proportions
from jaxsketch._core.checks import array_module, for_reading, is_traced, require
from jaxsketch._core.compiling import jit
from jaxsketch._core.labelled import require_same_rows
from jaxsketch._core.lost_precision import warn_if_imprecise, warns_once
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike, Numbers
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.lazy import as_dense
from jaxsketch._linalg.whitening import orthonormal_basis
from jaxsketch.bounds._evaluation import evaluate
from jaxsketch.bounds._moments import Summands, log_master, summands_of
from jaxsketch.bounds._tails import Tail, check_tail


@standard_settings
def master(
    k: ArrayLike,
    eps: ArrayLike,
    *,
    A: MatrixLike,
    scores: ArrayLike | None = None,
    tail: Tail = "both",
    log: bool = False,
) -> jax.Array:
    """Tropp's master bound for k iid rows of A, which Bernstein's and Chernoff's both relax.

    With p ∝ `scores`, ℓᵢ = τᵢ/pᵢ and M(θ) = I + Σ(e^(θℓᵢ) - 1)·uᵢuᵢᵀ/ℓᵢ, the upper `tail` is the
    least e^(-θk(1 + ε))·tr M(θ)^k over θ > 0, and the lower the least e^(θk(1 - ε))·tr M(-θ)^k.
    The scores default to A's leverage scores. Equal ones give the bound for uniform sampling, with
    or without replacement. For Bernoulli and hybrid sampling, see `criteria.embedding(A).bounds`.
    Each ℓᵢ is rounded up, usually by under 0.4%. The result is a constant to differentiation.

    Cost: O(nd²) once, also in `sample_size` and `epsilon`. Then O(d³) for each entry.

    Source: Tropp, arXiv:1004.4389.

    Example:
        >>> js.bounds.sample_size(js.bounds.master, 0.5, 0.01, A=jnp.eye(10))  # Chernoff's is 644.
        571
    """
    return from_summands(k, eps, summands=read_once(A=A, scores=scores), tail=tail, log=log)


def from_summands(
    k: ArrayLike, eps: ArrayLike, *, summands: Summands, tail: Tail = "both", log: bool = False
) -> jax.Array:
    """`master`, for a matrix that has been read."""
    return evaluate(_formula, {"tail": check_tail(tail), "log": bool(log)}, summands, k=k, eps=eps)


@warns_once
def read_once(*, A: MatrixLike, scores: ArrayLike | None = None) -> Summands:
    """All that `master` needs of A and the scores. If they are concrete, so is this."""
    require_same_rows(A=A, scores=scores)
    with nullcontext() if is_traced(A, scores) else jax.ensure_compile_time_eval():
        A = as_matrix(A)
        U, rank, finite, imprecise = _basis(A)
        if scores is not None:
            scores = as_proportions(scores, "scores", A.shape[0], A.dtype)
        require_finite(finite, A=A)
        warn_if_imprecise(imprecise, A.dtype)
    xp = array_module(U, scores)
    if scores is None:
        chances = xp.where(rank == 0, 1, xp.square(for_reading(U)).sum(axis=1))
    else:
        chances = for_reading(scores)
    usable = (chances >= 0).all() & (chances < np.inf).all() & chances.any()
    require(usable, "scores must be finite, non-negative and not all zero. Check their source.")
    # On the CPU, a product with the reciprocal of a huge number would flush to 0.
    chances = xp.ldexp(chances, -xp.frexp(chances.max())[1])
    summands = summands_of(U, rank, chances / chances.sum())
    return summands._replace(worst=xp.where(usable & xp.asarray(finite), summands.worst, np.nan))


def _formula(
    xp: ModuleType, summands: Summands, k: Numbers, eps: Numbers, tail: Tail, log: bool
) -> Numbers:
    logs = log_master(summands, k, eps, eps, tail).astype(k.dtype)
    return logs if log else xp.exp(logs)


@jit
def _basis(A: Matrix) -> tuple[jax.Array, ...]:
    U, white = orthonormal_basis(frozen(A))
    return as_dense(U, "The basis of A"), white.rank, white.valid, white.imprecise
