"""Accept a criterion: the package's own, a user's, or a plain matrix."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxsketch._core.checks import check_range, is_traced
from jaxsketch._core.compiling import Handle, lean_jit
from jaxsketch._core.pytree import is_own
from jaxsketch._core.types import Matrix, MatrixLike
from jaxsketch._core.user_functions import Snapshot, snapshot, tracing_for
from jaxsketch._linalg.implicit import condensed, has_gram_factor
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.passes import column_magnitudes
from jaxsketch._samplers.protocol import Sampler
from jaxsketch.criteria._criterion import Criterion, LogBounds
from jaxsketch.criteria._embedding import embedding


def as_criterion(criterion: Criterion | MatrixLike, mesh: Mesh | None = None) -> Criterion:
    """A criterion that can enter compiled code. A matrix stands for its embedding."""
    if isinstance(criterion, Criterion):
        return criterion if is_own(type(criterion)) else _adopt(criterion, mesh)
    if callable(criterion) or hasattr(criterion, "draw"):
        raise TypeError(
            f"criterion must be a matrix or a js.Criterion, got {criterion!r}. "
            "Pass one such as js.criteria.regression(A, b), before the sampler."
        )
    return embedding(criterion)


class _UserCriterion(Criterion):
    """A user's criterion as it behaved when it was adopted."""

    _error: Snapshot
    _bounds: Handle

    _opaque: ClassVar[bool] = True

    def error(self, G: Array) -> Array:
        return self._error(G)

    def _log_bounds(self, sampler: Sampler, eps: Array) -> LogBounds:
        claims = [self._bounds.value(single, eps) for single in sampler._one_by_one()]
        xp, logs = jnp if is_traced(claims, eps) else np, {}
        for name in claims[0]:
            rows = xp.stack([xp.broadcast_to(claim[name], eps.size) for claim in claims])
            check_range(rows, f"The criterion's bound {name!r}", 0, closed="both")
            logs[name] = xp.log(xp.minimum(rows, 1.0))
        return logs


def _adopt(criterion: Criterion, mesh: Mesh | None) -> _UserCriterion:
    columns = as_matrix(
        criterion.columns, "criterion.columns", tall=has_gram_factor(criterion.columns)
    )
    require_finite(_is_finite(columns), "criterion.columns", columns=columns)
    G = jax.ShapeDtypeStruct((columns.shape[1],) * 2, columns.dtype)
    with tracing_for(mesh):
        error, returned = snapshot(criterion.error, G)
    if getattr(returned, "shape", None) != () or not jnp.issubdtype(returned.dtype, jnp.floating):
        raise TypeError(
            f"criterion.error(G) must return one real number, got {returned}. "
            "Return the quantity itself: it is compared with eps for you."
        )
    return _UserCriterion(columns, error, Handle(criterion.bounds))


@lean_jit
def _is_finite(columns: Matrix) -> Array:
    return jnp.isfinite(column_magnitudes(condensed(columns), None)).all()
