"""A sampler's law as plain data, for the master bound and for rare failures."""

from typing import Literal, NamedTuple

import numpy as np


class Law(NamedTuple):
    """How a sketch is drawn. Each draw of row i has the squared weight 1/(draws·chanceᵢ).

    Its arrays are NumPy's, with chances in float64, unless they are traced.

    Attributes:
        kind: "independent" draws, "distinct" ones of equal chance, "coins" that keep each row on
            its own, or `draws` rows of "normal" entries.
        draws: The number of draws, which is 1 for coins. A column of them serves several sizes.
        chances: Each row's chance in one draw. None for normal entries.
        fixed: Which rows are instead always kept, at weight 1.
    """

    kind: Literal["independent", "distinct", "coins", "normal"]
    draws: int | np.ndarray
    chances: np.ndarray | None = None
    fixed: np.ndarray | None = None
