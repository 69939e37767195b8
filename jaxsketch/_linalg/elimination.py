"""The d×d step of iterated CholeskyQR: from one pass's Gram matrix to better directions.

The step is Gram–Schmidt on the directions, in the inner product that the pass measured. The *size*
of a direction t is ‖Ât‖/‖t‖, in units in which Â's columns have norm 1. It is kept if the pass
resolved it, and its size is more than rounding explains. Otherwise it is left as a candidate null
vector, which the next pass measures on its own, free of the cancellation in this one.

Directions are taken in their order while they are far from dependent, and then largest first. That
pivoting reveals the rank, and leaves the whitening of a well-conditioned matrix triangular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.lost_precision import LIMIT
from jaxsketch._core.precision import cross, dot, power_of_two_scale
from jaxsketch._core.settings import standard_settings
from jaxsketch._native.primitive import run_operation

# elimination.h has the same constants.
_ONE_PASS_CONDITION = 8  # Up to here, κ²·ε is within a digit of QR's κ·ε.
_RESOLVED_ULPS = 64  # A pivot below this share of its diagonal entry may be all rounding.
_SETTLED_SHARE = 1 / 16  # If every pivot keeps this share, a later pass needs no successor.
_CONFIRMED = 1 / 4  # A direction that was whitened before keeps its place with this pivot.
# Where the sizes fall without a gap, a smaller one is far more likely real than a dependency.
# So the cutoff is lowered by this factor, to just above the typical rounding.
_WITHOUT_A_GAP = 4


class Estimate(NamedTuple):
    """For Â = A·diag(column_scale), whose columns have these `norms`: Â = Â·directions·factor.

    Â times the first `rank` directions is about orthonormal. The others have length 1, and Â takes
    them to about 0. `settled` says that both hold to rounding.
    """

    column_scale: Array
    norms: Array
    directions: Array
    factor: Array
    rank: Array
    passes: Array
    condition: Array
    valid: Array
    settled: Array


def first_guess(column_scale: Array) -> Estimate:
    """The estimate before any pass."""
    d, dtype = len(column_scale), column_scale.dtype
    identity, none, no = jnp.eye(d, dtype=dtype), np.int32(0), np.False_
    ones = np.ones(d, dtype)
    return Estimate(column_scale, ones, identity, identity, none, none, ones[0], no, no)  # type: ignore[arg-type]


def improved(
    estimate: Estimate, measured: Array, ridge: Array | None, rounding: Array | np.floating
) -> Estimate:
    """The next estimate, given the Gram matrix of Â·directions without the ridge.

    `rounding` is the largest size that an exact dependency may show.
    """
    like = jax.tree.map(lambda x: ShapeDtypeStruct(x.shape, x.dtype), estimate)
    operands = measured, ridge, rounding, *estimate[:6]
    return run_operation("improved", _improved, operands, like)


@standard_settings
@lean_jit
def _improved(
    G: Array,
    ridge: Array | None,
    rounding: Array,
    scale: Array,
    norms: Array,
    directions: Array,
    factor: Array,
    rank: Array,
    passes: Array,
) -> Estimate:
    d, limits, first = len(G), np.finfo(G.dtype), passes == 0
    places = np.arange(d, dtype=np.int32)
    diagonal = places == places[:, None]
    if ridge is not None:
        # For one column XLA turns (0·scale)² into 0·scale², which is NaN if that overflows.
        rows = jnp.where(ridge == 0, 0, (jnp.sqrt(ridge) * scale)[:, None] * directions)
        G += cross(rows, rows)
    valid = jnp.isfinite(G).all()
    G = jnp.where(valid, G, diagonal)
    # The power of two in each column's norm is exact, so it can join the column scale.
    squares = jnp.where(diagonal, G, 0).sum(axis=1)
    exact = power_of_two_scale(jnp.sqrt(squares))
    exact = jnp.where(first & (scale * exact >= limits.tiny), exact, 1)
    squares *= exact * exact
    norms = jnp.where(first & (squares > 0), jnp.sqrt(squares), norms)
    unresolved = _RESOLVED_ULPS * limits.eps * squares

    def lengths_and_cutoff(system: Array, pivots: Array, kept: Array) -> tuple[Array, Array]:
        """Both are squared."""
        lengths = jnp.square(system[:, d:] * norms).sum(axis=1)
        no_gap = (kept & (pivots < (limits.eps / LIMIT) ** 2 * lengths)).any()
        return lengths, jnp.where(no_gap, rounding / _WITHOUT_A_GAP, rounding) ** 2

    def eliminate(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # A row of the system is a row of G, and then its direction.
        system, pivots, turns, kept = state
        lengths, cutoff = lengths_and_cutoff(system, pivots, kept)
        sizes, waiting = pivots / lengths, turns == d
        real = waiting & (pivots > unresolved) & (sizes > cutoff)
        in_order = (sizes * _ONE_PASS_CONDITION**2 >= 1) | (
            (places < rank) & (pivots >= _CONFIRMED)
        )
        claims = jnp.where(real, jnp.where(in_order, 1, sizes), jnp.where(waiting, -1, -2))
        chosen = lax.argmax(claims, 0, np.int32)
        row, pivot, is_real = (
            lax.dynamic_index_in_dim(x, chosen, keepdims=False, allow_negative_indices=False)
            for x in (system, pivots, real)
        )
        is_chosen = places == chosen
        multiples = jnp.where(is_real & waiting & ~is_chosen, row[:d] / pivot, 0)
        return (
            system - multiples[:, None] * row,
            pivots - multiples * row[:d],
            jnp.where(is_chosen, turn, turns),
            kept | (is_chosen & real),
        )

    system = jnp.concatenate([G * exact * exact[:, None], directions.T], axis=1)
    start = system, squares, jnp.full_like(squares, d, np.int32), jnp.zeros_like(valid, shape=d)
    system, pivots, turns, kept = lax.fori_loop(np.int32(0), np.int32(d), eliminate, start)

    lengths, cutoff = lengths_and_cutoff(system, pivots, kept)
    unit = jnp.sqrt(jnp.where(kept, pivots, lengths))[:, None]
    beyond = jnp.where(kept[:, None] & (turns > turns[:, None]), system[:, :d] / unit, 0)
    order = (turns == places[:, None]).astype(G.dtype)
    directions = dot(order, system[:, d:] / unit)
    factor = dot(dot(order, jnp.where(diagonal, unit, beyond)), factor)
    rank = kept.sum(dtype=np.int32)
    in_units = jnp.where(
        (places < rank)[:, None], jnp.stack([directions * norms, factor / norms]), 0
    )
    condition = jnp.maximum(jax.vmap(_spectral_norm)(in_units).prod(), 1)
    trusted = jnp.where(first, condition <= _ONE_PASS_CONDITION, pivots >= _SETTLED_SHARE * squares)
    settled = jnp.where(kept, trusted, unresolved <= cutoff * lengths).all() | ~valid
    return Estimate(
        scale * exact, norms, directions.T, factor, rank, passes + 1, condition, valid, settled
    )


def _spectral_norm(matrix: Array) -> Array:
    """From below, by two steps of the power method from the longest row."""
    squares = jnp.square(matrix).sum(axis=1)
    vector, size = matrix[lax.argmax(squares, 0, np.int32)], jnp.sqrt(squares.max())
    for _ in range(2):
        image = (matrix * (vector / jnp.where(size == 0, 1, size))).sum(axis=1)
        vector = (matrix * image[:, None]).sum(axis=0)
        size = jnp.sqrt(jnp.square(vector).sum())
    return jnp.sqrt(size)
