"""Failure bounds, their inverses, and exact answers to hold them against.

Every failure bound follows the same rules:

- ε applies to squared norms, and r is the rank, not the number of columns.
- Arguments are real arrays that broadcast. They may be traced, and differentiated twice. Only
  `master`, which comes from a search, is a constant to differentiation.
- The value is capped at 1. `log=True` gives its natural logarithm, which does not underflow.
- Rank 0 gives 0. Otherwise L = inf, which means that a needed row cannot be drawn, gives 1.
  Otherwise k = inf gives 0.
- NaN gives NaN. A negative argument raises, or gives NaN if it is traced.
"""

from jaxsketch.bounds._embeddings import (
    bernstein,
    chernoff,
    gaussian,
    rademacher,
    simplified_chernoff,
)
from jaxsketch.bounds._general import matrix_bernstein, matrix_chernoff
from jaxsketch.bounds._inverses import epsilon, sample_size
from jaxsketch.bounds._master import master
from jaxsketch.bounds._multinomial import multinomial_failure
from jaxsketch.bounds._regression import (
    product_error,
    regression,
    regression_sample_size,
    relative_solution_error,
    sc1,
    sc2,
    solution_error,
)
from jaxsketch.bounds._variance import bernstein_variance

__all__ = [
    "bernstein",
    "bernstein_variance",
    "chernoff",
    "epsilon",
    "gaussian",
    "master",
    "matrix_bernstein",
    "matrix_chernoff",
    "multinomial_failure",
    "product_error",
    "rademacher",
    "regression",
    "regression_sample_size",
    "relative_solution_error",
    "sample_size",
    "sc1",
    "sc2",
    "simplified_chernoff",
    "solution_error",
]
