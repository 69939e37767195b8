"""A small ridge beside an exact dependency among the columns.

The solution lies in A's row space whatever the ridge is. But the normal equations see A's null
space only through the ridge, so they divide the rounding of Aᵀr by it. The solver is therefore kept
to the row space, which takes a second whitening, of A without the ridge.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.whitening import Whitening
from jaxsketch._native.varying import varying_like
from jaxsketch._solvers.null_space import project_out, relative_units

_HARMLESS_CONDITION = 8


def with_and_without_ridge(
    whiten_at: Callable[..., Whitening], ridge: Float[Array, ""] | None, d: int
) -> tuple[Whitening, Whitening | None]:
    """`whiten_at(ridge)`, and the whitening whose null space the solution must avoid.

    The two are the same unless the ridge hides a null space. A loop compiles `whiten_at` once.
    """
    if ridge is None:
        return whiten_at(None), None
    ridge = frozen(ridge)

    def unfinished(state: tuple[Array, Whitening, Whitening]) -> Array:
        done, _, white = state
        # Each direction that only the ridge holds up adds 1 to this sum.
        held = jnp.square(jnp.sqrt(ridge) * white.column_scale[:, None] * white.transform).sum()
        hidden = (held > 0.5) & (white.condition > _HARMLESS_CONDITION)
        return (done == 0) | ((done == 1) & (ridge > 0) & (hidden | (white.rank < d)))

    def advance(state: tuple[Array, Whitening, Whitening]) -> tuple[Array, Whitening, Whitening]:
        done, _, latest = state
        return done + 1, latest, whiten_at(jnp.where(done == 0, ridge, 0))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(whiten_at, ridge))
    start = varying_like((jnp.int32(0), blank, blank), blank)
    done, first, last = lax.while_loop(unfinished, advance, start)
    exact = (last.rank < d) & (last.rank <= first.rank) & ~last.imprecise
    # A switch compiles faster than a `where` on each field of the two whitenings.
    outcomes = [lambda: (last, last), lambda: (first, first), lambda: (first, last)]
    outcome = jnp.where(done == 1, 0, 1 + exact)
    white, bare = lax.switch(outcome, outcomes)
    return white.without_faint_directions(outcome == 2), bare


def kept_to_row_space(white: Whitening, bare: Whitening, null: Float[Array, "d d"]) -> Whitening:
    """`white` for a solver, whose steps T·Tᵀ·g then have no part in the orthonormal `null`."""
    units, hidden = relative_units(white), bare.rank < white.rank
    projected = project_out(null, units * white.transform) / units
    # The projection leaves κ·ε of each direction that the ridge held, and a step its square.
    left_over = jnp.finfo(units.dtype).eps * white.condition**2
    condition = jnp.minimum(jnp.maximum(bare.condition, left_over), white.condition)
    return white._replace(
        transform=jnp.where(hidden, projected, white.transform),
        condition=jnp.where(hidden, condition, white.condition),
    )
