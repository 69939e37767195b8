"""Hybrid sampling: keep the likeliest rows, and draw the others."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxsketch._core.arrays import as_scalar, as_vector
from jaxsketch._core.checks import as_size, check_range, for_reading, nan_unless, require
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.labelled import keeps_row_labels
from jaxsketch._core.precision import tie_tolerance
from jaxsketch._core.pytree import static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._native.primitive import run_operation
from jaxsketch._samplers.alias import alias_table
from jaxsketch._samplers.chances import first_true
from jaxsketch._samplers.iid import DRAWN, rows_by_table
from jaxsketch._samplers.independent import variance_of_one_draw
from jaxsketch._samplers.laws import Law
from jaxsketch._samplers.probabilities import (
    as_score_vector,
    largest_ratio,
    normalize,
    require_usable,
    shares_and_flag,
    shares_of,
)
from jaxsketch._samplers.protocol import SquaredProduct
from jaxsketch._samplers.row_sampler import RowSampler, Size, room_for
from jaxsketch._samplers.row_sketch import RowSketch


class Hybrid(RowSampler):
    """A fixed set of rows, and independent draws from the rest.

    Attributes:
        fixed: Which rows are always kept: the set D.
        probabilities: The chances of one draw, pᵢ/(1 − p_det) outside D and 0 inside.
    """

    fixed: Bool[Array, " n"]
    probabilities: Float[Array, " n"]
    _table: UInt32[Array, "buckets 2"]
    _slots: Int[Array, " room"]  # The plan of `rows_by_table`.
    k: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.k, self.probabilities.shape[-1]

    @property
    @standard_settings
    def draws(self) -> Int[Array, ""]:
        """The number of random draws: k − |D|, or 0 if D holds every row of positive score."""
        return _draws(self._slots, self.k, self.shape[1])

    def _draw(self, key: PRNGKeyArray, k: Size) -> RowSketch:
        return rows_by_table(key, self.probabilities, k, self._table, self._slots, shape=self.shape)

    @standard_settings
    def L(self, scores: ArrayLike) -> Array:
        """(1 − p_det)·max τᵢ/pᵢ outside D, for the exact scores τ. It is 0 if D holds them all."""
        return self._ratio_and_exponent(scores)[0]

    @standard_settings
    def exponent(self, scores: ArrayLike) -> Array:
        """(k − |D|)/L, for the exact scores τ."""
        return self._ratio_and_exponent(scores)[1]

    def _ratio_and_exponent(self, scores: ArrayLike) -> tuple[Array, Array]:
        scores = as_vector(scores, "scores", self.shape[1])
        return _ratio_and_exponent(scores, self.fixed, self.probabilities, self._slots, self.k)

    def _law(self) -> Law:
        chances, fixed = for_reading(self.probabilities), for_reading(self.fixed) > 0
        return Law("independent", (self.k - fixed.sum()) * chances.any(), chances, fixed)

    def _product_variance(self, terms: Array, squared_product: SquaredProduct) -> Array:
        drawn = ~self.fixed
        variance = variance_of_one_draw(terms * drawn, self.probabilities, squared_product(drawn))
        return variance / jnp.maximum(self.draws, 1)

    @property
    def _largest_size(self) -> int:
        return 2**24  # Its bounds count the draws in float32.


@standard_settings
@keeps_row_labels
def hybrid(scores: ArrayLike, k: int, *, threshold: ArrayLike | None = None) -> Hybrid:
    """Keep the rows D with pᵢ > `threshold` at weight 1, and draw k′ = k − |D| from the others.

    p is scores/Σscores, p_det its sum over D, and `threshold` is 1/k unless given. A pᵢ within
    rounding of the threshold is not above it. The draws are independent, with chances
    pᵢ/(1 − p_det) and weights √((1 − p_det)/(k′pᵢ)). The Chernoff bound holds with the exponent
    k′/L, where L is `sampler.L(exact_scores)`. Cost: O(n log n) once, then O(k) for each draw.

    This is hybrid deterministic and random sampling. Source: Larsen and Kolda, arXiv:2201.10638.

    Example:
        >>> sampler = js.hybrid([6, 1, 1, 0], k=3)
        >>> sampler.fixed, int(sampler.draws)
        (Array([ True, False, False, False], dtype=bool), 2)
    """
    k, scores = as_size(k, "k"), as_score_vector(scores)
    threshold = as_scalar(1 / k if threshold is None else threshold, "threshold", scores.dtype)
    check_range(threshold, "threshold", 0, closed="both")
    room = room_for(k, len(scores))
    fixed, probabilities, table, plan, usable, fits = _prepare(scores, threshold, np.int32(k), room)
    require_usable(usable, scores)
    require(
        fits,
        lambda: (
            f"threshold = {threshold:g} fixes {fixed.sum()} rows, which leaves none of the "
            f"k = {k} slots for the others. Raise threshold or k."
        ),
    )
    return Hybrid(fixed, probabilities, table, plan, k)


@partial(jax.jit, static_argnames="room")
def _prepare(scores: Array, threshold: Array, k: Size, room: int) -> tuple[Array, ...]:
    overall, usable = shares_and_flag(frozen(scores))
    margin = np.asarray(1 + tie_tolerance(0.0, scores.dtype), scores.dtype)
    like = (
        ShapeDtypeStruct(scores.shape, bool),
        scores,
        ShapeDtypeStruct((room,), np.int32),
        ShapeDtypeStruct((), bool),
    )
    operands = scores, overall, frozen(threshold), margin, k
    fixed, rest, plan, fits = run_operation("set_apart", _set_apart, operands, like, room=room)
    probabilities = shares_of(rest)
    return fixed, probabilities, alias_table(normalize(frozen(probabilities))), plan, usable, fits


@standard_settings
def _set_apart(
    scores: Array, overall: Array, threshold: Array, margin: Array, k: Size, room: int
) -> tuple[Array, Array, Array, Array]:
    """The fixed rows, the scores of the others, the plan of a draw, and whether k is enough."""
    fixed = overall > threshold * margin
    rest = jnp.where(fixed, 0, scores)
    fits = fixed.sum() + (rest != 0).any() <= k
    rest = nan_unless(fits & (threshold >= 0) & ~jnp.isnan(overall[0]), rest)
    plan = first_true(fixed, room)
    # NaN chances, from bad scores, still get drawn slots, so that NaN reaches S @ X.
    return fixed, rest, jnp.where((rest != 0).any() & (plan == len(scores)), DRAWN, plan), fits


@lean_jit
def _draws(plan: Array, k: int, n: int) -> Array:
    fixed = ((plan != DRAWN) & (plan < n)).sum(axis=-1, dtype=jnp.int32)
    return jnp.where(plan[..., -1] == DRAWN, jnp.maximum(k - fixed, 0), 0)


@lean_jit
def _ratio_and_exponent(
    scores: Array, fixed: Array, probabilities: Array, plan: Array, k: int
) -> tuple[Array, Array]:
    L = largest_ratio(jnp.where(fixed, 0, scores), probabilities)
    # With no draws, L is 0 or infinite.
    return L, jnp.maximum(_draws(plan, k, len(scores)), 1).astype(L.dtype) / L
