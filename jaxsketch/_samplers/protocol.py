"""What a sampler is: how it draws, and what experiments and bounds may ask of it."""

import functools
from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsketch import bounds
from jaxsketch._core.checks import MAX_COUNT, as_key
from jaxsketch._core.precision import coarsest_dtype
from jaxsketch._core.pytree import Pytree, is_own, static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix
from jaxsketch._samplers.gram_parts import GramPart
from jaxsketch._samplers.laws import Law
from jaxsketch._samplers.sketch import Sketch

# A pytree function from a key to (SC)ᵀ(SC), with a first axis for the sample sizes.
Grams: TypeAlias = Callable[[PRNGKeyArray], Array]
# A pytree function from a key and a place on that axis to the sketch itself.
Replay: TypeAlias = Callable[[PRNGKeyArray, Array], Sketch]
# From a mask of rows to the ‖XᵀY‖_F² of those rows alone.
SquaredProduct: TypeAlias = Callable[[Bool[Array, " n"]], Array]


class LogRatios(NamedTuple):
    """For the score-function estimator: logarithms of chances over those chances held constant.

    Every entry is 0, and only its derivatives matter.
    """

    chances: Float[Array, " n"]
    if_drawn: Float[Array, " n"]  # What each drawn row adds to log P(S).
    if_none_drawn: Float[Array, ""]


class Sampler(Pytree):
    """A distribution over k×n sketches, such as `js.iid(scores, k)`.

    A sampler of your own needs only a `draw(key)` method, and need not inherit from this class.
    """

    # Within the package, a subclass supplies `shape` and `draw`. All else has a default.
    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_own(cls) and "draw" in vars(cls):
            cls.draw = _taking_any_key(cls.draw)  # type: ignore[method-assign, assignment]

    @property
    def shape(self) -> tuple[int, int]:
        """(k, n), where k is the number of rows asked for."""
        raise NotImplementedError

    def draw(self, key: PRNGKeyArray) -> Sketch:
        """One sketch. The sampling chances are constants to differentiation."""
        raise NotImplementedError

    def exponent(self, scores: ArrayLike) -> Array | None:
        """The m of the Chernoff bound for a matrix with these exact scores, if it holds."""
        return None

    def _grams(self, C: Matrix, part: GramPart, replayed: bool) -> Grams:
        """What a trial needs of this sampler, for the columns C. It is NaN if the draw overflowed.

        A subclass may do work here once. Unless the trial will be `replayed`, it may also draw the
        matrix in any other way that has the same law.
        """
        return Partial(_gram_of_draw, self, C, part)

    def _replay(self) -> Replay:
        """The sketches behind `_grams`, for a trial that cannot be judged without its own."""
        return Partial(_draw_again, self)

    def _padded(self, size: int) -> "Sampler":
        """The same draws, in the shapes of this larger size if it can, to share a program."""
        return self

    def _one_by_one(self) -> list["Sampler"]:
        """A sampler for each of the sizes that `_grams` serves."""
        return [self]

    def _log_bounds(self, scores: Array, rank: Array, eps: Array) -> dict[str, Array]:
        """The logarithm of each bound on P[distortion > eps] that holds for this sampler."""
        m = self.exponent(scores)
        return {} if m is None else {"chernoff": bounds.chernoff(m, eps, rank=rank, L=1, log=True)}

    def _product_variance(self, terms: Array, squared_product: SquaredProduct) -> Array | None:
        """E‖(SX)ᵀ(SY) − XᵀY‖_F², if it has a formula in the terms ‖xᵢ‖²‖yᵢ‖²."""
        return None

    def _log_ratios(self) -> LogRatios | None:
        """How the law of a row sketch moves with the scores, if that is known."""
        return None

    def _law(self) -> Law | None:
        """How it draws, as plain data, if it is one of the laws that can be tilted."""
        return None

    @property
    def _largest_size(self) -> int:
        """The most rows worth asking of a sampler of this kind."""
        return MAX_COUNT

    @property
    def _dtype(self) -> np.dtype:
        """The coarsest type that goes into a sketch's entries, which sets their rounding."""
        return coarsest_dtype(self, 1.0)

    def _describe(self) -> str:
        return f"{type(self).__name__}(k={self.shape[0]}, n={self.shape[1]})"

    def __array__(self, dtype: object = None, copy: object = None) -> NoReturn:
        raise TypeError("A sampler has no entries. Draw a sketch with js.draw(key, sampler) first.")


class SizedSampler(Sampler):
    """A sampler that knows nothing about A but its number of rows."""

    n: int = static()
    k: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.k, self.n


def _taking_any_key(draw: Callable[..., Sketch]) -> Callable[..., Sketch]:
    @standard_settings
    @functools.wraps(draw)
    def checked(self: Sampler, key: PRNGKeyArray) -> Sketch:
        return draw(self, as_key(key))

    return checked


def _gram_of_draw(sampler: Sampler, C: Matrix, part: GramPart, key: PRNGKeyArray) -> Array:
    return sampler.draw(key)._gram(C, part)[None]


def _draw_again(sampler: Sampler, key: PRNGKeyArray, place: Array) -> Sketch:
    return sampler.draw(key)
