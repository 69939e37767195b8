"""From a product to the law by which its rows are drawn."""

import functools
from typing import Literal, NamedTuple, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.types import Numbers
from jaxsketch._linalg.whitening import whiten
from jaxsketch.tensor._exact import ExactLaw
from jaxsketch.tensor._hybrid import HybridLaw
from jaxsketch.tensor._laws import ProductLaw, RowLaw
from jaxsketch.tensor._products import FactoredMatrix, Kronecker

Method: TypeAlias = Literal["exact", "product", "hybrid"]


class Prepared(NamedTuple):
    """A law, and whether the factors are finite, rank may be lost, and the fixed rows fit."""

    law: RowLaw
    valid: Array
    imprecise: Array
    fits: Array | bool


def as_method(method: Method) -> Method:
    """The name of one of the three samplers."""
    if method not in get_args(Method):
        raise ValueError(f'method must be "exact", "product" or "hybrid", got {method!r}.')
    return method


def law_of(A: FactoredMatrix, k: int, method: Method, threshold: Numbers | None = None) -> Prepared:
    """The law for sketches of k rows. Only the hybrid's depends on k."""
    threshold = np.asarray(1 / k, A.dtype) if threshold is None else threshold
    exact = method == "exact" and not isinstance(A, Kronecker)
    return _prepared(A.factors, threshold, exact, k if method == "hybrid" else None)


@functools.partial(lean_jit, static_argnames=("exact", "hybrid_size"))
def _prepared(
    factors: tuple[Array, ...], threshold: Numbers, exact: bool, hybrid_size: int | None
) -> Prepared:
    factors = _or_ones(factors) if exact else factors
    whitenings = [whiten(F) for F in factors]
    flags = [(white.valid, white.imprecise, white.lost_rank) for white in whitenings]
    valid, imprecise, lost_rank = jnp.array(flags).T
    if exact:  # An ill-conditioned factor does no harm if the product is well conditioned.
        law, white = ExactLaw.of(factors, whitenings)
        return Prepared(law, valid.all(), white.imprecise | lost_rank.any(), True)
    if hybrid_size is None:
        return Prepared(ProductLaw.of(factors, whitenings), valid.all(), imprecise.any(), True)
    hybrid, fits = HybridLaw.of(factors, whitenings, threshold, hybrid_size)
    return Prepared(hybrid, valid.all(), imprecise.any(), fits)


def _or_ones(factors: tuple[Array, ...]) -> tuple[Array, ...]:
    """Ones in place of factors whose product is zero, which is then sampled uniformly."""
    nonzero = jnp.stack([(F != 0).any(axis=0) for F in factors]).all(axis=0).any()
    # Adding 0·F keeps a factor's NaN or inf visible to the later check.
    return tuple(jnp.where(nonzero, F, 1 + 0 * F) for F in factors)
