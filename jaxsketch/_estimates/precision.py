"""The warning for estimates, which factor only a sample or a sketch of A."""

import jax

from jaxsketch._core.checks import is_traced
from jaxsketch._core.compiling import jit
from jaxsketch._core.lost_precision import warn_if_imprecise
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.whitening import whiten


def warn_if_also_imprecise(imprecise: jax.Array, A: Matrix) -> None:
    """Warn if a sample or a sketch lost precision, and A does too: it may be the draw's fault."""
    if not is_traced(imprecise) and imprecise:
        warn_if_imprecise(_is_imprecise(frozen(A)), A.dtype)


@jit
def _is_imprecise(A: Matrix) -> jax.Array:
    return whiten(A).imprecise
