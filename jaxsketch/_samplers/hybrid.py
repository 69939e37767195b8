"""Hybrid sampling: keep the likeliest rows, and draw the others."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxsketch._core.arrays import as_scalar, as_vector
from jaxsketch._core.checks import as_size, check_range, for_reading, nan_unless, require
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.labelled import keeps_row_labels
from jaxsketch._core.precision import tie_tolerance
from jaxsketch._core.pytree import static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike
from jaxsketch._samplers.alias import alias_draw, alias_table
from jaxsketch._samplers.chances import first_true
from jaxsketch._samplers.independent import variance_of_one_draw
from jaxsketch._samplers.laws import Law
from jaxsketch._samplers.probabilities import (
    as_score_vector,
    drawable,
    largest_ratio,
    normalize,
    require_usable,
    shares_of,
)
from jaxsketch._samplers.protocol import Sampler, SquaredProduct
from jaxsketch._samplers.row_sketch import RowSketch, padded_sketch

_DRAWN = -1


class Hybrid(Sampler):
    """A fixed set of rows, and independent draws from the rest.

    Attributes:
        fixed: Which rows are always kept: the set D.
        probabilities: The chances of one draw, pᵢ/(1 − p_det) outside D and 0 inside.
    """

    fixed: Bool[Array, " n"]
    probabilities: Float[Array, " n"]
    _table: UInt32[Array, "buckets 2"]
    # For each slot: its fixed row, or _DRAWN, or n if there is nothing to draw.
    _slots: Int[Array, " k"]
    k: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.k, self.probabilities.shape[-1]

    @property
    @standard_settings
    def draws(self) -> Int[Array, ""]:
        """The number of random draws: k − |D|, or 0 if D holds every row of positive score."""
        return _draws(self._slots)

    def draw(self, key: PRNGKeyArray) -> RowSketch:
        n = self.shape[1]
        rows = jnp.where(self._slots == _DRAWN, alias_draw(key, self._table, self.k), self._slots)
        p = lax.stop_gradient(self.probabilities).at[rows].get(mode="clip")
        # A row in a slot with p = 0 is a fixed row, of weight 1.
        return padded_sketch(rows, jnp.where(p == 0, 1, 1 / jnp.sqrt(self.draws * p)), rows < n, n)

    @standard_settings
    def L(self, scores: ArrayLike) -> Array:
        """(1 − p_det)·max τᵢ/pᵢ outside D, for the exact scores τ. It is 0 if D holds them all."""
        return _ratio_and_exponent(self, as_vector(scores, "scores", self.shape[1]))[0]

    @standard_settings
    def exponent(self, scores: ArrayLike) -> Array:
        """(k − |D|)/L, for the exact scores τ."""
        return _ratio_and_exponent(self, as_vector(scores, "scores", self.shape[1]))[1]

    def _law(self) -> Law:
        slots, chances, fixed = map(for_reading, (self._slots, self.probabilities, self.fixed))
        return Law("independent", (slots == _DRAWN).sum(), chances, fixed > 0)

    def _product_variance(self, terms: Array, squared_product: SquaredProduct) -> Array:
        drawn = ~self.fixed
        variance = variance_of_one_draw(terms * drawn, self.probabilities, squared_product(drawn))
        return variance / jnp.maximum(self.draws, 1)

    @property
    def _largest_size(self) -> int:
        return 2**24  # The sampler stores an array of length k.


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
    in_range = check_range(threshold, "threshold", 0, closed="both")
    sampler, usable, fits = _prepare(scores, threshold, in_range, k=k)
    require_usable(usable, scores)
    require(
        fits,
        lambda: (
            f"threshold = {threshold:g} fixes {sampler.fixed.sum()} rows, which leaves none of the "
            f"k = {k} slots for the others. Raise threshold or k."
        ),
    )
    return sampler


@partial(jax.jit, static_argnames="k")
def _prepare(
    scores: Array, threshold: Array, in_range: Array, *, k: int
) -> tuple[Hybrid, Array, Array]:
    overall = normalize(scores)
    fixed = overall > threshold * (1 + tie_tolerance(0.0, scores.dtype))
    probabilities = shares_of(jnp.where(fixed, 0, scores))
    fits = fixed.sum() + (probabilities != 0).any() <= k
    probabilities = nan_unless(fits & in_range & ~jnp.isnan(overall[0]), probabilities)
    table = alias_table(drawable(normalize(probabilities)))
    slots = first_true(fixed, k)
    # NaN chances, from bad scores, still get drawn slots, so that NaN reaches S @ X.
    slots = jnp.where((probabilities != 0).any() & (slots == len(scores)), _DRAWN, slots)
    return Hybrid(fixed, probabilities, table, slots, k), ~jnp.isnan(overall[0]), fits


@lean_jit
def _draws(slots: Array) -> Array:
    return (slots == _DRAWN).sum(axis=-1, dtype=jnp.int32)


@lean_jit
def _ratio_and_exponent(sampler: Hybrid, scores: Array) -> tuple[Array, Array]:
    L = largest_ratio(jnp.where(sampler.fixed, 0, scores), sampler.probabilities)
    # With no draws, L is 0 or infinite.
    return L, jnp.maximum((sampler._slots == _DRAWN).sum(), 1).astype(L.dtype) / L
