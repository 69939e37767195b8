"""A criterion's failure as a margin, which is positive where G fails, and the ways to raise it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxsketch._core.compiling import jit
from jaxsketch._core.precision import tie_tolerance
from jaxsketch.bounds._tails import Tail
from jaxsketch.criteria._criterion import Criterion

_BATCH = 256
# The margin of a G whose error is NaN, and of one that has lost rank.
UNJUDGED, LOST_RANK = 1e12, 2e12
_SINGULAR = 1e-9
_LONGEST_STEP = 1.0  # Clip log(error/limit) to this, to limit one step of the search.


class Side(NamedTuple):
    """An eigenvalue of G's first `rank` columns is more than `room` above 1, or with -1 below."""

    sign: int
    room: float
    rank: int

    def margins(self, spectra: np.ndarray) -> np.ndarray:
        """How far the extreme one of the ascending eigenvalues is past its limit, over `room`."""
        return self.sign * (spectra[..., -(self.sign > 0)] - 1) / self.room - 1

    def slopes(self, grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The margins, and their gradients."""
        spectra, vectors = np.linalg.eigh(grams[:, : self.rank, : self.rank])
        v = np.pad(vectors[..., -(self.sign > 0)], ((0, 0), (0, grams.shape[1] - self.rank)))
        return self.margins(spectra), self.sign / self.room * v[:, :, None] * v[:, None]

    @property
    def telling_rows(self) -> list[int]:
        """How many random rows to build a start from, in the search for design points.

        A row points to its own direction. And r - 1 rows fix a hyperplane, which is likely to be
        one that holds much of the chance.
        """
        r = self.rank
        return [1, 1, 2, r] if self.sign > 0 else [max(r - 1, 1)] * 3 + [2 * r]


class LargeError(NamedTuple):
    """The criterion's own error is above the limit."""

    criterion: Criterion
    limit: float

    def margins(self, grams: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._errors(grams)[0] / self.limit - 1, nan=UNJUDGED).clip(
            None, UNJUDGED
        )

    def slopes(self, grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log(error/limit) and its gradient. An error is often steep, and its logarithm less so."""
        errors, slopes = self._errors(grams)
        logs = np.nan_to_num(np.log(errors / self.limit)).clip(-_LONGEST_STEP, _LONGEST_STEP)
        slopes = (slopes + slopes.mT) / (2 * errors[:, None, None])
        return logs, np.nan_to_num(slopes, posinf=0, neginf=0)

    def _errors(self, grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.resize(grams, (len(grams) + -len(grams) % _BATCH, *grams.shape[1:]))
        batches = padded.astype(self.criterion.columns.dtype).reshape(-1, _BATCH, *grams.shape[1:])
        found = [jax.device_get(_errors(self.criterion, batch)) for batch in batches]
        errors, slopes = (np.concatenate(parts, dtype=float) for parts in zip(*found, strict=True))
        return errors[: len(grams)], slopes[: len(grams)]

    @property
    def telling_rows(self) -> list[int]:
        m = self.criterion.columns.shape[1]
        return [1, 2, m, 2 * m]


Way = Side | LargeError


class Event(NamedTuple):
    """A failure.

    Attributes:
        margins: From G to its margin.
        ways: What the search for likely failures follows.
        sides: The same ways, if they are all eigenvalues.
        ties: A margin between -`ties` and 0 is a success only by the allowance for rounding.
        opaque: Whether the error is a user's, whose gradient may hide a way to fail.
    """

    margins: Callable[[np.ndarray], np.ndarray]
    ways: list[Way]
    sides: list[Side]
    ties: float
    opaque: bool = False


def spectral_event(
    rank: int, room: tuple[float, float], tail: Tail, reach: tuple[float, float], dtype: np.dtype
) -> Event:
    """An eigenvalue is too far below or above 1. Sides that are out of `reach` are left out."""
    below, above = (each + tie_tolerance(each, dtype) for each in room)
    sides = [Side(-1, below, rank)] * bool(tail != "upper" and 1 - reach[0] > below)
    sides += [Side(1, above, rank)] * bool(tail != "lower" and reach[1] - 1 > above)

    def margins(grams: np.ndarray) -> np.ndarray:
        spectra = np.linalg.eigvalsh(grams)
        return functools.reduce(np.maximum, [side.margins(spectra) for side in sides])

    return Event(margins, list(sides), sides, 2 * (1 - room[0] / below))


def error_event(criterion: Criterion, eps: float, dtype: np.dtype, needed_rank: int) -> Event:
    """The criterion's error is above ε, or G's first `needed_rank` columns are singular."""
    error = LargeError(criterion, eps + tie_tolerance(eps, dtype))
    lost = Side(-1, 1 - _SINGULAR, needed_rank)

    def margins(grams: np.ndarray) -> np.ndarray:
        found = error.margins(grams)
        if not needed_rank:
            return found
        spectra = np.linalg.eigvalsh(grams[:, :needed_rank, :needed_rank])
        return np.where(lost.margins(spectra) > 0, LOST_RANK, found)

    ways: list[Way] = [error, lost] if needed_rank else [error]
    return Event(margins, ways, [], 2 * (1 - eps / error.limit), criterion._opaque)


@jit
def _errors(criterion: Criterion, grams: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(criterion.error))(grams)
