"""Let a user's own kind of matrix enter compiled code."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsketch._core.arrays import as_real
from jaxsketch._core.checks import MAX_COUNT
from jaxsketch._core.compiling import Handle
from jaxsketch._core.pytree import is_own, static
from jaxsketch._core.types import Matrix
from jaxsketch._core.user_functions import Snapshot, snapshot
from jaxsketch._linalg.implicit import ImplicitMatrix, MappedMatrix
from jaxsketch._linalg.row_numbers import as_row_shape


def as_implicit(A: ImplicitMatrix, name: str) -> ImplicitMatrix:
    """One of the package's own kinds as it is, and a user's as it behaves now."""
    if isinstance(A, MappedMatrix):
        source = as_implicit(A.source, name)
        return A if source is A.source else MappedMatrix(source, A.right.astype(source.dtype))
    return A if is_own(type(A)) else _adopt(A, name)


def as_given(A: Matrix) -> Matrix:
    """The user's own object, to be handed to their code."""
    if isinstance(A, MappedMatrix) and isinstance(source := as_given(A.source), ImplicitMatrix):
        return MappedMatrix(source, A.right)
    return A._given.value if isinstance(A, _UserMatrix) else A


def has_leverage_sampler(A: Matrix) -> bool:
    """Whether A can be sampled by leverage with no vector of scores."""
    given = as_given(A)
    return isinstance(given, ImplicitMatrix) and given._supplies("leverage_sampler")


def own_leverage_sampler(A: Any, k: int) -> Any:
    """That sampler. This function is a method in the sense of `failure_curve`."""
    return as_given(A).leverage_sampler(k)  # type: ignore[attr-defined]


class _UserMatrix(ImplicitMatrix):
    """A user's matrix as it behaved when it was adopted."""

    _methods: dict[str, Snapshot]
    _given: Handle
    _row_shape: tuple[int, ...] = static()
    _columns: int = static()
    _entries: np.dtype = static()

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self._row_shape

    def rows(self, indices: Array) -> Array:
        return jax.vmap(self._methods["rows"])(indices[:, None].astype(jnp.int32))[:, 0]

    def gram_factor(self) -> Array | None:
        return self._methods["gram_factor"]() if self._supplies("gram_factor") else None

    def matvec(self, x: Array) -> Array:
        return self._methods["matvec"](x)

    def rmatvec(self, y: Array) -> Array:
        return self._methods["rmatvec"](y)

    def _supplies(self, method: str) -> bool:
        return method in self._methods

    def _one_row(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((1, self._columns), self._entries)


def _adopt(A: ImplicitMatrix, name: str) -> _UserMatrix:
    row_shape = as_row_shape(getattr(A, "row_shape", None), f"{name}.row_shape")
    n, methods = math.prod(row_shape), {}

    def trace(method: str, wanted: tuple[int | None, ...], *like: Any, dtype: Any = None) -> Any:
        label = f"{name}.{method}"
        methods[method], returned = _traced(getattr(A, method), label, dtype, like)
        got = returned.shape
        if len(got) != len(wanted) or any(
            size == 0 or want not in (None, size) for want, size in zip(wanted, got, strict=True)
        ):
            shape = ", ".join("any" if want is None else str(want) for want in wanted)
            raise ValueError(
                f"{label} must return an array of shape ({shape}) for arguments of shapes "
                f"{[x.shape for x in like]}, got {got}."
            )
        return returned

    row = trace("rows", (1, None), jax.ShapeDtypeStruct((1, len(row_shape)), jnp.int32))
    d, dtype = row.shape[1], row.dtype
    if A._supplies("gram_factor"):
        trace("gram_factor", (None, d), dtype=dtype)
    for method, given, returned in [("matvec", d, n), ("rmatvec", n, d)]:
        if A._supplies(method) and n <= MAX_COUNT:
            trace(method, (returned,), jax.ShapeDtypeStruct((given,), dtype), dtype=dtype)
    return _UserMatrix(methods, Handle(A), row_shape, d, dtype)


def _traced(
    method: Callable[..., Any], label: str, dtype: np.dtype | None, like: tuple
) -> tuple[Snapshot, jax.ShapeDtypeStruct]:
    try:
        return snapshot(lambda *arguments: as_real(method(*arguments), label, dtype), *like)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{label} must work under jax.jit, and does not: see the error above. "
            "Use jax.numpy, and keep the arrays that it indexes as JAX arrays."
        ) from error
