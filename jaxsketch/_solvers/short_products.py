"""Products of a d×d matrix with the solver's vectors, of which there is usually just one.

XLA fuses a sum of products with the arithmetic around it, whereas a matrix product stands alone
between copies of its operands, each of which is compiled.
"""

from jaxtyping import Array, Float

from jaxsketch._core.precision import cross, dot


def short_dot(matrix: Float[Array, "d d"], x: Float[Array, "d p"]) -> Float[Array, "d p"]:
    """`matrix @ x`."""
    return (matrix * x.T).sum(axis=1, keepdims=True) if x.shape[1] == 1 else dot(matrix, x)


def short_cross(matrix: Float[Array, "d d"], x: Float[Array, "d p"]) -> Float[Array, "d p"]:
    """`matrix.T @ x`."""
    return (matrix * x).sum(axis=0)[:, None] if x.shape[1] == 1 else cross(matrix, x)
