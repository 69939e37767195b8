"""Independent draws with replacement, by Walker's alias method."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxsketch._core.checks import as_key, as_size
from jaxsketch._core.labelled import keeps_row_labels
from jaxsketch._core.lost_precision import warns_once
from jaxsketch._core.pytree import static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, MatrixLike
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.inputs import as_matrix
from jaxsketch._samplers.alias import alias_draw, alias_table
from jaxsketch._samplers.drawing import draw
from jaxsketch._samplers.independent import NESTING, IndependentRows
from jaxsketch._samplers.likelihood import log_ratios
from jaxsketch._samplers.probabilities import (
    as_score_vector,
    or_uniform,
    require_usable,
    shares_and_flag,
)
from jaxsketch._samplers.protocol import LogRatios
from jaxsketch._samplers.row_sampler import Size, draw_rows
from jaxsketch._samplers.row_sketch import RowSketch, padded_sketch
from jaxsketch._scores import leverage_scores

DRAWN = -1


class IID(IndependentRows):
    """Independent draws from given probabilities.

    Attributes:
        probabilities: The chances of one draw, differentiable in the scores.
    """

    probabilities: Float[Array, " n"]
    _table: UInt32[Array, "buckets 2"]
    k: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.k, self.probabilities.shape[-1]

    def _draw(self, key: PRNGKeyArray, k: Size) -> RowSketch:
        return rows_by_table(key, self.probabilities, k, self._table, shape=self.shape)

    @property
    def _alias_table(self) -> Array:
        return self._table

    def _log_ratios(self) -> LogRatios:
        drawn, _ = log_ratios(self.probabilities, self.probabilities > 0)
        return LogRatios(drawn, drawn, jnp.zeros((), drawn.dtype))


@standard_settings
@keeps_row_labels
def iid(scores: ArrayLike, k: int) -> IID:
    """Sample k rows independently: row i with chance pᵢ = scoresᵢ/Σscores and weight 1/√(k·pᵢ).

    The scores may be exact, estimated or anything else that is non-negative. The Bernstein and
    Chernoff bounds hold with L = max τᵢ/pᵢ, which `sampler.L(exact_scores)` gives.
    Cost: O(n log n) once, then O(k) for each draw.

    Rows are drawn by Walker's alias method. Source: Hübschle-Schneider and Sanders, ESA 2019.

    Example:
        >>> S = js.draw(jax.random.key(0), js.iid([0, 3, 0], k=4))
        >>> S.indices, S.weights
        (Array([1, 1, 1, 1], dtype=int32), Array([0.5, 0.5, 0.5, 0.5], dtype=float32))
    """
    k, scores = as_size(k, "k"), as_score_vector(scores)
    probabilities, table, usable = _prepare(scores)
    require_usable(usable, scores)
    return IID(probabilities, table, k)


NESTING.append(iid)


@standard_settings
@warns_once
def sketch(key: PRNGKeyArray, A: MatrixLike, k: int) -> Float[Array, "k d"]:
    """S·A for k rows drawn by A's leverage scores: `draw(key, iid(leverage_scores(A), k)) @ A`.

    Cost: that of `leverage_scores`. To draw many times, prepare the sampler once instead.

    Example:
        >>> js.sketch(jax.random.key(0), jnp.ones((100, 2)), k=5).shape
        (5, 2)
    """
    key, k, A = as_key(key), as_size(k, "k"), as_matrix(A, on_disk=True)
    scores = leverage_scores(frozen(A))
    return draw(key, iid(or_uniform(scores), k)) @ A


def rows_by_table(
    key: PRNGKeyArray,
    probabilities: Float[Array, " n"],
    k: Size,
    table: UInt32[Array, "buckets 2"],
    plan: Int[Array, " room"] | None = None,
    *,
    shape: tuple[int, int],
) -> RowSketch:
    """k independent rows, but for those that a `plan` fixes.

    The plan gives each slot a row, or DRAWN, or n to leave it unused. Its last entry repeats.
    """
    return draw_rows("rows_by_table", _look_up, key, probabilities, k, table, plan, shape=shape)


def _look_up(
    key: PRNGKeyArray,
    probabilities: Array,
    k: Size,
    table: Array,
    plan: Array | None,
    shape: tuple[int, int],
) -> RowSketch:
    slots, n = shape
    places = jnp.arange(slots, dtype=jnp.int32)
    plan = jnp.where(places < k, DRAWN if plan is None else plan.at[places].get(mode="clip"), n)
    rows = jnp.where(plan == DRAWN, alias_draw(key, table, slots), plan)
    p = probabilities.at[rows].get(mode="clip")
    # A row in a slot with p = 0 is a fixed row, of weight 1.
    weights = jnp.where(p == 0, 1, 1 / jnp.sqrt((plan == DRAWN).sum().astype(p.dtype) * p))
    return padded_sketch(rows, weights, rows < n, n)


@jax.jit
def _prepare(scores: Array) -> tuple[Array, Array, Array]:
    probabilities, usable = shares_and_flag(scores)
    return probabilities, alias_table(probabilities), usable
