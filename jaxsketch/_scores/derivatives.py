"""The derivatives of leverage scores in the matrix, the weights and the ridge."""

from collections.abc import Callable
from functools import partial, reduce
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxsketch._core.pieces import even_piece
from jaxsketch._core.precision import cross, dot, row_products
from jaxsketch._core.settings import standard_settings
from jaxsketch._linalg.derivatives import frozen, is_perturbation, with_derivatives_of
from jaxsketch._linalg.factorisations import singular_triples
from jaxsketch._linalg.moving_frame import MovingFrame, orthonormalize, scale_rows
from jaxsketch._linalg.rows import block_rows
from jaxsketch._linalg.subspaces import leading_subspace

# Singular values this many machine epsilons apart cannot be told from equal ones.
_TIE_ULPS = 8


def with_score_derivatives(
    scores: Array, frame: MovingFrame, above_rtol: Array | None, rank: int | None
) -> Array:
    """`scores`, which were computed from the frame's arguments, as a function of them.

    They count only the directions `above_rtol`, if that number is given, and the leading `rank`.
    """
    if rank == frame.A.shape[1]:
        rank = None
    if above_rtol is not None or rank is not None:
        return with_derivatives_of(partial(_truncated_twin, rank=rank), scores, frame, above_rtol)
    dense = isinstance(frame.A, jax.Array)
    return with_derivatives_of(_dense_twin if dense else _plain_twin, scores, frame)


def _plain_twin(frame: MovingFrame) -> Array:
    return _row_norms(frame, frame.transform())


@jax.custom_jvp
def _dense_twin(frame: MovingFrame) -> Array:
    return jnp.zeros(frame.A.shape[0], frame.A.dtype)


@partial(_dense_twin.defjvp, symbolic_zeros=True)
@standard_settings
def _dense_rule(primals: tuple[MovingFrame], tangents: tuple[MovingFrame]) -> tuple[Array, Array]:
    """With B = A·T whitened and E = W·dA·T + ½·dW·B: dτᵢ = 2·bᵢᵀeᵢ − wᵢ·bᵢᵀ(2·BᵀE + dλ·TᵀT)bᵢ.

    dA is read in one pass only, so the transpose writes each block of the gradient once.
    """
    (frame,), (change,) = primals, tangents
    dA, dw, dridge = (
        cast(Array, tangent) if is_perturbation(tangent) else None
        for tangent in (change.A, change.weights, change.ridge_change)
    )
    express = frame.in_own_units if frame.ridge_change is None else frame.shortest
    T = express(frame.transform())

    def direct(A: Array, w: Array | None, dA: Array | None, dw: Array | None) -> tuple:
        B = dot(A, T)
        terms = [] if dA is None else [scale_rows(w, dot(dA, 2 * T))]
        twice_E = reduce(jnp.add, terms if dw is None else [*terms, scale_rows(dw, B)])
        return row_products(B, twice_E), cross(B, twice_E)

    def through_gram(A: Array, w: Array | None) -> tuple:
        B = dot(A, T)
        return row_products(dot(B, dgram), scale_rows(w, B)), None

    dscores, dgram = jnp.zeros(frame.A.shape[0], T.dtype), jnp.zeros_like(T)
    if dA is not None or dw is not None:
        dscores, dgram = _scan_blocks(direct, cast(Array, frame.A), frame.weights, dA, dw)
    if dridge is not None:
        dgram += cross(dridge * T, T)
    dgram = dot(_inverse_gram(frame, T), dgram)
    dscores -= _scan_blocks(through_gram, cast(Array, frame.A), frame.weights)[0]
    return jnp.zeros_like(dscores), dscores


def _inverse_gram(frame: MovingFrame, T: Array) -> Array:
    """B is orthonormal only to κ·ε, and the rule's two terms must cancel far better than that.

    So it takes the inverse of B's own Gram matrix, by two of Newton's steps from I.
    """

    def of_block(A: Array, w: Array | None) -> tuple:
        B = dot(A, T)
        return B[:, 0], cross(scale_rows(w, B), B)

    gram = _scan_blocks(of_block, cast(Array, frame.A), frame.weights)[1]
    gram = frozen(gram if frame.ridge is None else gram + cross(frame.ridge * T, T))
    twice = 2 * jnp.eye(len(gram), dtype=gram.dtype)
    return dot(twice - gram, twice - dot(gram, twice - gram))


def _scan_blocks(
    step: Callable[..., tuple], A: Array, *aligned: Array | None
) -> tuple[Array, PyTree]:
    """`step` gives a value for each row of a block, and a term to sum over the blocks.

    Unlike the loops of `rows`, this one transposes in linear time and stores nothing.
    """
    n, most = len(A), block_rows(A.shape[1])
    if n <= most:
        return step(A, *aligned)
    # Leftover rows cost the gradient one more copy, so prefer a size that leaves none.
    size = even_piece(n, range(most, most // 8, -1)) or most
    whole = n - n % size
    blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, size, *x.shape[1:]), (A, *aligned))

    @partial(jax.checkpoint, prevent_cse=False)
    def visit(total: PyTree, block: tuple) -> tuple[PyTree, Array]:
        values, term = step(*block)
        return jax.tree.map(jnp.add, total, term), values

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, A, *aligned)[1])
    total, values = lax.scan(visit, zero, blocks)
    if whole == n:
        return values.ravel(), total
    total, rest = visit(total, jax.tree.map(lambda x: x[whole:], (A, *aligned)))
    return jnp.concatenate([values.ravel(), rest]), total


def _truncated_twin(frame: MovingFrame, above_rtol: Array | None, *, rank: int | None) -> Array:
    """Truncated scores are the plain scores of A on its leading right singular vectors."""
    d, dtype, count = frame.A.shape[1], frame.A.dtype, frame.white.rank
    projector = identity = jnp.eye(d, dtype=dtype)
    if above_rtol is not None:
        count = above_rtol
        squares = jnp.diag(frame.gram(identity))
        norms = jnp.sqrt(jnp.where(squares > 0, squares, 1))
        vectors, basis = _leading_directions(frame, identity / norms, count)
        projector = dot(vectors, vectors.T) * norms / norms[:, None]
    if rank is not None:
        count, scale = jnp.minimum(count, rank), frame.white.column_scale
        _, basis = _leading_directions(frame, projector * (scale.min() / scale), count)
    return _row_norms(frame, orthonormalize(basis, frame.gram(basis), jnp.arange(d) < count))


def _leading_directions(frame: MovingFrame, units: Array, count: Array) -> tuple[Array, Array]:
    """The leading right singular vectors of Â·units, and the basis that whitens Â along them."""
    factor = lax.stop_gradient(dot(frame.white.factor, units))
    _, sizes, right = singular_triples(factor)
    used = jnp.arange(len(sizes)) < count
    tied = jnp.abs(sizes[:, None] - sizes) <= _TIE_ULPS * jnp.finfo(sizes.dtype).eps * sizes
    gaps = jnp.where(tied, jnp.nan, sizes[:, None] ** 2 - sizes**2)
    subspace = leading_subspace(frame.gram(dot(units, right.T)), sizes**2, used, gaps)
    vectors = dot(right.T, subspace)
    return vectors, dot(units, vectors) * jnp.where(used, 1 / sizes, 0)


def _row_norms(frame: MovingFrame, basis: Array) -> Array:
    rows = frame.rows(basis)
    return row_products(rows, scale_rows(frame.weights, rows))
