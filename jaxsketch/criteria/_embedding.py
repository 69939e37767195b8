"""Subspace embeddings, in squared or in plain norms."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsketch import bounds
from jaxsketch._core.checks import array_module
from jaxsketch._core.labelled import keeps_row_labels
from jaxsketch._core.lost_precision import warns_once
from jaxsketch._core.precision import tie_tolerance
from jaxsketch._core.pytree import static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import MatrixLike
from jaxsketch._linalg.spectrum import eigenvalues_between, extreme_eigenvalues
from jaxsketch._samplers.protocol import Sampler
from jaxsketch.criteria._criterion import Judge, LogBounds, Verdict
from jaxsketch.criteria._span import SpectralCriterion, span_fields

# Beyond this many values of ε, finding the eigenvalues once is cheaper than testing for each.
_MOST_CHOLESKY_TESTS = 4


class Embedding(SpectralCriterion):
    """The criterion of `js.criteria.embedding`.

    Attributes:
        norm: Whether ε applies to "squared" or to "plain" norms.
    """

    norm: Literal["squared", "plain"] = static()

    @property
    def _quantity(self) -> str:  # type: ignore[override]
        return "distortion" if self.norm == "squared" else "distortion of plain norms"

    @standard_settings
    def error(self, G: Float[Array, "d d"]) -> Float[Array, ""]:
        """The largest relative change in any norm, squared or plain."""
        extremes = self._extremes(G)
        return jnp.abs((extremes if self.norm == "squared" else extremes.clip(0) ** 0.5) - 1).max()

    def _room(self, eps: Array) -> tuple[Array, Array]:
        """How far an eigenvalue may lie below 1, and above it."""
        if self.norm == "squared":
            return eps, eps
        above = eps * (2 + eps)
        # From ε = 1 on, no norm can be too small.
        return array_module(eps).where(eps < 1, eps * (2 - eps), above), above

    def _judge(self, eps: Array, dtype: np.dtype, values: bool) -> Judge:
        below, above = (room + tie_tolerance(room, dtype) for room in self._room(eps))
        return Partial(_by_eigenvalues if values else _by_cholesky, self.rank, below, above)

    def _log_bounds(self, sampler: Sampler, eps: Array) -> LogBounds:
        below, above = self._room(eps)
        logs = super()._log_bounds(sampler, eps)
        if self.norm == "plain" and (m := sampler.exponent(self.scores)) is not None:
            lower = bounds.chernoff(m, below, rank=self.rank, L=1, tail="lower", log=True)
            upper = bounds.chernoff(m, above, rank=self.rank, L=1, tail="upper", log=True)
            xp = array_module(lower, upper)
            logs["chernoff"] = xp.minimum(xp.logaddexp(lower, upper), 0)
        return logs


@standard_settings
@warns_once
@keeps_row_labels
def embedding(
    A: MatrixLike, *, norm: Literal["squared", "plain"] = "squared", master: bool | None = None
) -> Embedding:
    """Fail unless (1 − ε)‖Ax‖² ≤ ‖SAx‖² ≤ (1 + ε)‖Ax‖² for all x, that is, if ‖UᵀSᵀSU − I‖₂ > ε.

    With `norm="plain"` the norms are not squared. The bounds are the sampler's own. For plain norms
    they are taken at 2ε − ε², except for the upper tails of Chernoff's and the master bound, at 2ε
    + ε². With `values=True`, a report keeps each trial's extreme "eigenvalues". Cost: O(nd²) once,
    then O(d³) for each trial.

    Reports show the master bound of iid, uniform, Bernoulli and hybrid sampling if A is a dense
    array of at most 100,000 rows and 32 columns. `master=True` asks for it on any A whose basis
    fits in memory, and False leaves it out. It is a constant to differentiation.

    This is the subspace embedding property. Source: Nelson and Nguyễn, FOCS 2013.

    Example:
        >>> criterion = js.criteria.embedding(jnp.eye(2), norm="plain")
        >>> float(criterion.error(jnp.diag(jnp.array([0.25, 1.0]))))
        0.5
    """
    if norm not in ("squared", "plain"):
        raise ValueError(f'norm must be "squared" or "plain", got {norm!r}.')
    return Embedding(*span_fields(A), norm, _master=master)


def _by_eigenvalues(rank: Array, below: Array, above: Array, G: Array, sketch: object) -> Verdict:
    low, high = extremes = extreme_eigenvalues(G, rank)
    return Verdict(~((1 - low <= below) & (high - 1 <= above)), values={"eigenvalues": extremes})


def _by_cholesky(rank: Array, below: Array, above: Array, G: Array, sketch: object) -> Verdict:
    if jnp.size(below) > _MOST_CHOLESKY_TESTS:
        return Verdict(_by_eigenvalues(rank, below, above, G, sketch).failed)
    within = jnp.vectorize(eigenvalues_between, excluded={0, 3})
    return Verdict(~within(G, 1 - below, 1 + above, rank))
