"""How far rounding, of the data and of the arithmetic, may have moved a least-squares solution.

To first order δx = A⁺(δb − δA·x) + (AᵀA)⁺δAᵀr. Each entry of δA and δb is taken to be an
independent relative error of about ε. The worst case would be √n times larger, and would condemn
ordinary regressions on many rows.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsketch._core.lost_precision import LIMIT
from jaxsketch._core.precision import dot
from jaxsketch._linalg.passes import column_magnitudes
from jaxsketch._solvers.normal_equations import Progress, ScaledMatrix
from jaxsketch._solvers.norms import column_norms, squared_norms

# The share of ‖r‖ that the partial sums of Aᵀr may reach, when neighbouring rows are alike.
_PARTIAL_SUMS = 1 / 16


def forward_errors(
    matrix: ScaledMatrix,
    inverse: Float[Array, "d d"],
    units: Float[Array, "d 1"],
    B: Float[Array, "n p"],
    r: Float[Array, "n p"],
    progress: Progress,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The largest ‖δx‖/‖x‖ over the columns: from rounding alone, and with the steps not taken.

    `inverse` is A⁺U and `units * progress.x` the solution, both in the user's units up to a factor.
    """
    eps, d, x = jnp.finfo(B.dtype).eps, len(units), progress.x
    b_norm, r_norm = jnp.sqrt(squared_norms(B)), jnp.sqrt(squared_norms(r))
    # Under a ridge a scaled column may be far shorter than 1, and its rounding with it.
    lengths = lax.cond(
        matrix.ridge > 0,
        lambda: jnp.minimum(
            len(B) ** 0.5 * column_magnitudes(matrix.A, None)[:, None] * matrix.scale, 1
        ),
        lambda: jnp.ones_like(units),
    )
    # One call takes all the norms that are in the user's units, where squares may overflow.
    norms = column_norms(jnp.hstack([jnp.linalg.norm(inverse / units, axis=1)[:, None], x]) * units)
    reach, size = norms[0], norms[1:]
    direction = inverse / jnp.where(reach > 0, reach, 1)
    by_column = jnp.sqrt(squared_norms(dot(direction, (inverse / units).T)))[:, None]

    in_b = jnp.minimum(jnp.abs(B).max(axis=0), jnp.linalg.norm(by_column * lengths) * b_norm)
    in_fit = jnp.sqrt(squared_norms(x) / d)
    r_size = jnp.maximum(jnp.abs(r).max(axis=0), _PARTIAL_SUMS * r_norm)
    in_residual = jnp.sqrt(squared_norms(by_column * jnp.minimum(r_size, lengths * r_norm)))
    rounding = eps * reach * (in_b + in_fit + in_residual)
    unfinished = jnp.where(progress.converged, 0, reach * jnp.sqrt(progress.error))

    natural = b_norm * units.min()

    def relative(error: Array) -> Array:
        # A solution that is zero to rounding has no digits to lose: it is set against ‖b‖/‖A‖.
        is_zero = (size <= 2 * error) & (error <= LIMIT * natural)
        ratio = error / jnp.where(is_zero, natural, jnp.maximum(size - error, 0))
        return jnp.where(error == 0, 0, ratio).max(axis=1)

    alone, in_all = relative(jnp.stack([rounding, rounding + unfinished]))
    return alone, in_all
