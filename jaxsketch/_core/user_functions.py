"""A user's function as a pytree that can enter compiled code.

`jax.jit` knows a function by its identity, so it would answer with old data after a notebook
changed a global or an attribute that the function reads. Here the function is traced on every call.
The arrays that it read become arguments, and a program is reused only if the rest is the same.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh
from jaxtyping import PyTree

from jaxsketch._core.compiling import Handle, Program, Withheld, has_users_methods, jit, lean_jit
from jaxsketch._core.pytree import Pytree
from jaxsketch._core.traces import read


class Snapshot(Pytree):
    """A function as it behaved when it was traced. Derivatives reach what it closed over.

    Attributes:
        constants: The arrays that it read.
        program: Its jaxpr, and the layout of its results.
        rules: The same jaxpr, if it has custom derivative rules. They may hide any data, so an
            equal `program` from another call could have other derivatives.
    """

    constants: list[jax.Array]
    program: Program
    rules: Handle | None

    def __call__(self, *arguments: Any) -> Any:
        return _evaluate(self, jax.tree.leaves(arguments))


def snapshot(function: Callable[..., Any], *arguments: Any) -> tuple[Snapshot, PyTree]:
    """`function` for arguments like these, and the shapes and dtypes of what it returns."""
    # The new lambda keeps JAX from reusing an earlier trace of `function`.
    closed, returned = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    if any(isinstance(constant, jax.Ref) for constant in closed.consts):
        raise TypeError("A function reads a jax.Ref from outside. Let it read ref[...] instead.")
    # JAX may keep a view of a NumPy array, and read it long after this call has returned.
    constants = [jnp.asarray(c.copy() if isinstance(c, np.ndarray) else c) for c in closed.consts]
    jaxpr, key, rules = read(closed.jaxpr)
    program = Program(jaxpr, jax.tree.structure(returned), key, has_users_methods(returned))
    handle = Handle(jaxpr, (program, rules), for_derivatives=True) if rules else None
    return Snapshot(constants, program, handle), returned


def run_afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, compiled, for a function that runs a user's code."""
    layouts = []

    def flat(*arguments: Any) -> list[Any]:
        leaves, layout = jax.tree.flatten(function(*arguments))
        layouts.append(layout)
        return leaves

    leaves = _run(snapshot(flat, *arguments)[0], jax.tree.leaves(arguments))
    return jax.tree.unflatten(layouts[0], leaves)


def tracing_for(mesh: Mesh | None) -> AbstractContextManager[object]:
    """A trace remembers the mesh around it, and could not then run on `mesh`'s devices alone."""
    around = jax.sharding.get_abstract_mesh() if mesh is None else AbstractMesh((), ())
    return jax.sharding.use_abstract_mesh(around)


@partial(jit, inline=True)
def _evaluate(function: Snapshot, arguments: list[Any]) -> Any:
    jaxpr, inputs = function.program.jaxpr, [*arguments, *function.constants]
    if function.rules is not None:
        try:
            jaxpr = function.rules.value
        except Withheld:
            inputs = jax.tree.map(_without_derivatives, inputs)
    flat = jax.core.eval_jaxpr(jaxpr, [], *inputs)
    return jax.tree.unflatten(function.program.layout, flat)


_run = lean_jit(_evaluate)


@jax.custom_jvp
def _without_derivatives(value: jax.Array) -> jax.Array:
    return value


@_without_derivatives.defjvp
def _(primals: tuple, tangents: tuple) -> NoReturn:
    raise Withheld
