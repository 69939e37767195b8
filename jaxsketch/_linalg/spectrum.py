"""Where the eigenvalues of a small symmetric matrix lie, and solves with it."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.typing import ArrayLike

from jaxsketch._core.checks import nan_unless
from jaxsketch._core.settings import standard_settings
from jaxsketch._linalg.factorisations import eigenvalues
from jaxsketch._native.primitive import run_kernel

# Above this size, LAPACK on one matrix at a time beats elimination across a batch on the CPU.
_LARGEST_FOR_ELIMINATION = 12


def pad_spectrum(G: jax.Array, rank: jax.Array) -> jax.Array:
    """Give the unused dimensions of G an eigenvalue that lies among those of the used ones.

    A diagonal entry does, so the extremes stay as they are. At rank 0 the result is I.
    """
    unused = jnp.arange(len(G)) >= rank
    return G + jnp.diag(jnp.where(unused, jnp.where(rank > 0, G[0, 0], 1), 0))


def extreme_eigenvalues(G: jax.Array, rank: jax.Array | None = None) -> jax.Array:
    """(λ_min, λ_max) of G, or of its first `rank` dimensions. NaN if G is not finite."""
    return run_kernel("extreme_eigenvalues", _ends_of_the_spectrum, [G, rank], (2,))


def eigenvalues_between(
    G: jax.Array, low: ArrayLike, high: ArrayLike | None, rank: jax.Array | None = None
) -> jax.Array:
    """Whether low < λ < high for every eigenvalue, by Cholesky tests: far cheaper than finding λ.

    A limit may be infinite, and `high` None. False if G is not finite or a limit is NaN.
    With a `rank`, G is zero beyond it, and is judged as `pad_spectrum` leaves it.
    """
    limits = [None if limit is None else jnp.asarray(limit, G.dtype) for limit in (low, high)]
    return run_kernel("eigenvalues_between", _shifts_are_definite, [G, *limits, rank], (), bool)


def spectrum_within(G: jax.Array, reach: jax.Array) -> jax.Array:
    """Whether every eigenvalue is nearer to 1 than `reach`."""
    return eigenvalues_between(G, 1 - reach, 1 + reach)


def is_positive_definite(matrix: jax.Array) -> jax.Array:
    """Whether a Cholesky factor exists. False for NaN. Never calls LAPACK on a batch."""
    return eigenvalues_between(matrix, 0, None)


def solve_positive_definite(G: jax.Array, C: jax.Array) -> jax.Array:
    """G⁻¹C for a matrix C, or NaN unless G is positive definite. Never calls LAPACK on a batch."""
    return run_kernel("solve_positive_definite", _solve_by_elimination, [G, C], C.shape)


@standard_settings
def _ends_of_the_spectrum(G: jax.Array, rank: jax.Array | None) -> jax.Array:
    G = G if rank is None else pad_spectrum(G, rank)
    finite = jnp.isfinite(G).all()
    spectrum = eigenvalues(jnp.where(finite, G, 0))
    return nan_unless(finite, jnp.stack([spectrum[0], spectrum[-1]]))


@standard_settings
@jax.jit  # Each new trace would have new rules for `vmap`, and so could reuse no program.
def _shifts_are_definite(
    G: jax.Array, low: jax.Array, high: jax.Array | None, rank: jax.Array | None
) -> jax.Array:
    G = G if rank is None else pad_spectrum(G, rank)
    G, low, high = lax.stop_gradient((G, low, high))
    identity = jnp.eye(len(G), dtype=G.dtype)
    shifted = [jnp.where(low == -jnp.inf, identity, G - low * identity)]
    if high is not None:
        shifted.append(jnp.where(high == jnp.inf, identity, high * identity - G))
    return jax.vmap(_has_cholesky_factor)(jnp.stack(shifted)).all() & jnp.isfinite(G).all()


def _has_cholesky_factor(matrix: jax.Array) -> jax.Array:
    if len(matrix) <= _LARGEST_FOR_ELIMINATION:
        return _side_by_side(matrix)
    return lax.platform_dependent(matrix, cpu=_cholesky_succeeds, default=_pivots_are_positive)


@standard_settings
def _solve_by_elimination(G: jax.Array, C: jax.Array) -> jax.Array:
    """Gauss–Jordan elimination, which needs no pivoting on a positive definite matrix."""
    d = len(G)

    def eliminate(j: jax.Array, system: jax.Array) -> jax.Array:
        row = system[j] / nan_unless(system[j, j] > 0, system[j, j])
        return (system - system[:, j, None] * row).at[j].set(row)

    system = lax.fori_loop(0, d, eliminate, jnp.concatenate([G, C], axis=1))
    return nan_unless(jnp.isfinite(G).all(), system[:, d:])


@custom_vmap
def _side_by_side(matrices: jax.Array) -> jax.Array:
    """Cholesky's method on a stack. With the matrices along the last axis, it is vectorised."""
    *stack, d, _ = matrices.shape
    entries = lax.optimization_barrier(jnp.moveaxis(matrices.reshape(-1, d, d), 0, -1))

    # The barriers keep XLA from computing their values again for each use.
    def add_column(j: jax.Array, columns: jax.Array) -> jax.Array:
        row, column = lax.optimization_barrier(columns[:, j]), entries[j]
        for i in range(d - 1):
            column -= columns[i] * row[i]
        column = lax.optimization_barrier(column)
        return columns.at[j].set(column * lax.rsqrt(column[j]))

    # A pivot that is not positive leaves NaN in all that follow.
    return (lax.fori_loop(0, d, add_column, jnp.zeros_like(entries))[-1, -1] > 0).reshape(stack)


@_side_by_side.def_vmap
@standard_settings
def _join_the_stack(size: int, batched: list[bool], matrices: jax.Array) -> tuple[jax.Array, bool]:
    return _side_by_side(matrices), batched[0]


def _pivots_are_positive(matrix: jax.Array) -> jax.Array:
    def eliminate(j: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rest, positive = state
        row = rest[j]
        return rest - row[:, None] * (row / row[j]), positive & (row[j] > 0)

    return lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.bool_(True)))[1]


@sequential_vmap
def _cholesky_succeeds(matrix: jax.Array) -> jax.Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)[-1, -1] > 0
