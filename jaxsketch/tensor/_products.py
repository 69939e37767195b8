"""Khatri–Rao and Kronecker products, as kinds of matrix."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsketch._core.checks import is_traced
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.lost_precision import warns_once
from jaxsketch._core.precision import cross
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import MatrixLike
from jaxsketch._linalg.derivatives import frozen, with_derivatives_of
from jaxsketch._linalg.implicit import ImplicitMatrix
from jaxsketch._linalg.inputs import as_matrix
from jaxsketch._linalg.lazy import as_dense
from jaxsketch._linalg.rows import take_rows
from jaxsketch._linalg.whitening import whiten
from jaxsketch.tensor._gram_factors import in_own_units, moving_factor, of_suffixes


class FactoredMatrix(ImplicitMatrix):
    """A matrix whose row (i₁, …, i_N) is made of those rows of its factors."""

    factors: tuple[Array, ...]

    @standard_settings
    @warns_once
    def __post_init__(self) -> None:
        if not isinstance(self.factors, Sequence) or not self.factors:
            raise TypeError(
                f"factors must be a list of one or more matrices, got {self.factors!r:.60}. "
                "Pass them as [F1, F2, ...]."
            )
        given = [as_matrix(F, f"factors[{j}]") for j, F in enumerate(self.factors)]
        dtype = np.result_type(*(F.dtype for F in given))
        vars(self)["factors"] = tuple(as_dense(F, "A factor").astype(dtype) for F in given)
        self._check_widths()

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The number of rows of each factor."""
        return tuple(F.shape[-2] for F in self.factors)

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries, which is the widest of the factors'."""
        return self.factors[0].dtype

    @standard_settings
    def rows(self, indices: Int[Array, "k N"]) -> Float[Array, "k d"]:
        """The chosen rows. One with an index out of range is NaN. Cost: O(kNd)."""
        indices = jnp.asarray(indices)
        if indices.shape[1:] != (len(self.factors),) or indices.dtype.kind not in "iu":
            raise TypeError(
                f"indices must be k×{len(self.factors)} integers, got {indices.dtype} of shape "
                f"{indices.shape}. Name each row by its index in each factor."
            )
        return self._of_rows([take_rows(F, indices[:, j]) for j, F in enumerate(self.factors)])

    @standard_settings
    def gram_factor(self) -> Float[Array, "d d"]:
        """A d×d matrix R with RᵀR = AᵀA, found from the factors alone."""
        R = jnp.asarray(_gram_factor(frozen(self)))
        twin = functools.partial(moving_factor, self._of_grams)
        return with_derivatives_of(twin, R, R, self.factors) if is_traced(self) else R

    def beside(self, other: ImplicitMatrix) -> "KhatriRao | None":
        """[A, other] as a Khatri–Rao product, if `other` is either kind of product."""
        if not isinstance(other, FactoredMatrix) or other.row_shape != self.row_shape:
            return None
        pairs = zip(self._khatri_rao_factors(), other._khatri_rao_factors(), strict=True)
        return KhatriRao([jnp.hstack([own, others.astype(own.dtype)]) for own, others in pairs])

    def leverage_sampler(self, k: int) -> Any:
        """`js.tensor.sampler(A, k)`."""
        from jaxsketch.tensor._sampler import sampler  # It imports this module.

        return sampler(self, k)

    def _check_widths(self) -> None:
        """Raise if the factors' numbers of columns do not go together."""

    def _khatri_rao_factors(self) -> Sequence[Array]:
        """Factors whose Khatri–Rao product is this matrix."""
        raise NotImplementedError

    @staticmethod
    def _of_rows(rows: Sequence[Array], /) -> Array:
        raise NotImplementedError

    @staticmethod
    def _of_grams(grams: Sequence[Array], /) -> Array:
        raise NotImplementedError

    @staticmethod
    def _of_gram_factors(factors: Sequence[Array], /) -> Array:
        raise NotImplementedError


class KhatriRao(FactoredMatrix):
    """F₁ ⊙ … ⊙ F_N, whose row (i₁, …, i_N) is the entrywise product of those rows of the factors.

    The factors have d columns each, and any rank. The last index runs fastest, as in SciPy's and
    TensorLy's `khatri_rao`. Cost: O(Nd) for a row, and O(Σnⱼd² + Nd⁴) for the Gram factor.

    Attributes:
        factors: The N matrices.

    Example:
        >>> js.tensor.KhatriRao([[[1, 2], [3, 4]], [[1, 0], [1, 10]]]).todense()
        Array([[ 1.,  0.],
               [ 1., 20.],
               [ 3.,  0.],
               [ 3., 40.]], dtype=float32)
        >>> js.tensor.KhatriRao([jnp.ones((10_000, 3))] * 5).shape
        (100000000000000000000, 3)
    """

    if TYPE_CHECKING:

        def __init__(self, factors: Sequence[MatrixLike]) -> None: ...

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.row_shape), self.factors[0].shape[-1]

    def _check_widths(self) -> None:
        if len(set(widths := [F.shape[1] for F in self.factors])) > 1:
            raise ValueError(
                f"The factors of a Khatri–Rao product must have the same number of columns, got "
                f"{widths}. For every combination of columns, use js.tensor.Kronecker."
            )

    def _khatri_rao_factors(self) -> Sequence[Array]:
        return self.factors

    @staticmethod
    def _of_rows(rows: Sequence[Array]) -> Array:
        return functools.reduce(operator.mul, rows)

    _of_grams = _of_rows

    @staticmethod
    def _of_gram_factors(factors: Sequence[Array]) -> Array:
        return of_suffixes(factors)[0]


class Kronecker(FactoredMatrix):
    """F₁ ⊗ … ⊗ F_N, whose row (i₁, …, i_N) is the Kronecker product of those rows of the factors.

    It has d = Πdⱼ columns, in the order of `numpy.kron`. A row's leverage score is the product of
    its factors' scores. Cost: O(d) for a row, and O(Σnⱼdⱼ² + d²) for the Gram factor.

    Attributes:
        factors: The N matrices.

    Example:
        >>> js.tensor.Kronecker([[[1], [2]], [[1, 10]]]).todense()
        Array([[ 1., 10.],
               [ 2., 20.]], dtype=float32)
    """

    if TYPE_CHECKING:

        def __init__(self, factors: Sequence[MatrixLike]) -> None: ...

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.row_shape), math.prod(F.shape[-1] for F in self.factors)

    @standard_settings
    def matvec(self, x: Float[Array, " d"]) -> Float[Array, " n"]:
        """A·x, one factor at a time."""
        return _along_each_axis([F.T for F in self.factors], x)

    @standard_settings
    def rmatvec(self, y: Float[Array, " n"]) -> Float[Array, " d"]:
        """Aᵀ·y, one factor at a time."""
        return _along_each_axis(self.factors, y)

    def _khatri_rao_factors(self) -> Sequence[Array]:
        columns = np.indices([F.shape[1] for F in self.factors]).reshape(len(self.factors), -1)
        return [F[:, chosen] for F, chosen in zip(self.factors, columns, strict=True)]

    @staticmethod
    def _of_rows(rows: Sequence[Array]) -> Array:
        return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), rows)

    @staticmethod
    def _of_grams(grams: Sequence[Array]) -> Array:
        return functools.reduce(jnp.kron, grams)

    _of_gram_factors = _of_grams


@lean_jit
def _gram_factor(A: FactoredMatrix) -> Array:
    return A._of_gram_factors([in_own_units(whiten(F)) for F in A.factors])


def _along_each_axis(matrices: Sequence[Array], vector: Array) -> Array:
    """Each step contracts the leading axis, and puts the new one last."""
    for matrix in matrices:
        vector = cross(jnp.reshape(vector, (len(matrix), -1)), matrix)
    return vector.ravel()
