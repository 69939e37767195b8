"""Whether two traces compute the same thing.

Neither a printed jaxpr nor lowered text can tell, since both leave data out. So a trace is read
equation by equation into a key. Arrays enter it by their bits, and an equation with a parameter
that is not plain data is equal to itself alone. A needless difference costs only a compilation.
"""

import abc
import enum
import hashlib
from collections.abc import Hashable, Mapping
from typing import Any, Generic, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.sharding import AbstractMesh, Mesh, PartitionSpec, Sharding
from jax.tree_util import PyTreeDef

from jaxsketch._core.pytree import is_own

# Parameters that have no part in a primitive's value. Each trace makes them anew.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "jaxsketch_twin": ("rule",),
    "reduce": ("computation",),
    "remat2": ("policy",),
}
_PLAIN = (
    *(type(None), int, str, bytes, frozenset, enum.Enum, np.dtype, type, jax.Device),
    *(jax.core.ShapedArray, Sharding, Mesh, AbstractMesh, PartitionSpec),
)
_DEEPEST = 40  # Of one parameter, which might refer to itself.


class Identity:
    """Equal to another only for the very same object, which it keeps alive."""

    def __init__(self, target: object) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.target is self.target


class Reading(NamedTuple):
    """A trace that nothing can change any more, and what identifies it.

    Attributes:
        jaxpr: A copy that shares no memory with the user. Its constants are its last inputs.
        key: Traces with equal keys give the same values.
        rules: If these are equal as well, they have the same derivatives.
    """

    jaxpr: Jaxpr
    key: Hashable
    rules: tuple[Identity, ...]


def read(jaxpr: Jaxpr) -> Reading:
    """The values of `jaxpr`'s own constants are left out, as they are passed as arguments."""
    reader, hoisted = _Reader(), jaxpr.replace(constvars=[], invars=jaxpr.invars + jaxpr.constvars)
    return Reading(*reader.open_jaxpr(hoisted), tuple(reader.rules))


class _Reader:
    """Each method returns a copy of what it is given, and its key."""

    def __init__(self) -> None:
        self.rules: list[Identity] = []
        self._nested: dict[int, tuple[Any, Hashable]] = {}

    def open_jaxpr(self, jaxpr: Jaxpr) -> tuple[Jaxpr, Hashable]:
        numbers: dict[object, int] = {}

        def define(variables: list[Any]) -> Hashable:
            for variable in variables:
                numbers.setdefault(variable, len(numbers))
            return tuple((numbers[variable], variable.aval) for variable in variables)

        def use(atoms: list[Any]) -> tuple[list[Any], Hashable]:
            copies = [Literal(_copy(a.val), a.aval) if type(a) is Literal else a for a in atoms]
            keys = ((a.aval, _bits(a.val)) if type(a) is Literal else numbers[a] for a in atoms)
            return copies, tuple(keys)

        equations, keys = [], [define(jaxpr.constvars), define(jaxpr.invars)]
        for eqn in jaxpr.eqns:
            (operands, used), (params, how) = use(eqn.invars), self._params(eqn)
            equations.append(eqn.replace(invars=operands, params=params))
            keys.append((eqn.primitive, eqn.ctx, how, used, define(eqn.outvars)))
        results, returned = use(jaxpr.outvars)
        copy = jaxpr.replace(eqns=equations, outvars=results, debug_info=jaxpr.debug_info)
        return copy, (*keys, returned)

    def _params(self, eqn: JaxprEqn) -> tuple[dict[str, Any], Hashable]:
        params, keys = dict(eqn.params), []
        for name, value in eqn.params.items():
            if value is not None and name in _RULES.get(eqn.primitive.name, ()):
                self.rules.append(Identity(value))
                continue
            try:
                params[name], key = self._value(value)
            except _Unknown:
                # The same equation comes again only from JAX's cache of a jitted function.
                key = Identity(eqn)
            keys.append((name, key))
        return params, tuple(keys)

    def _value(self, value: Any) -> tuple[Any, Hashable]:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            if id(value) not in self._nested:
                self._nested[id(value)] = self._nested_jaxpr(value)
            return self._nested[id(value)]
        if isinstance(value, tuple) and any(isinstance(x, Jaxpr | ClosedJaxpr) for x in value):
            copies, keys = zip(*map(self._value, value), strict=True)
            return getattr(type(value), "_make", tuple)(copies), keys
        return value, _plain(value, _DEEPEST)

    def _nested_jaxpr(self, jaxpr: Any) -> tuple[Any, Hashable]:
        if not isinstance(jaxpr, ClosedJaxpr):
            return self.open_jaxpr(jaxpr)
        inner, key = self.open_jaxpr(jaxpr.jaxpr)
        constants = [_copy(constant) for constant in jaxpr.consts]
        return ClosedJaxpr(inner, constants), (key, *map(_bits, jaxpr.consts))


class _Unknown(Exception):
    """A parameter could hide data, or could change."""


def _plain(value: Any, depth: int) -> Hashable:
    """The key of a parameter that is immutable data. Types are part of it, as 1 == True."""
    kind: Any = type(value)
    if isinstance(value, _PLAIN):
        return kind, value
    if isinstance(value, float | complex | np.generic):
        return kind, _bits(value)
    # The package's operations, and JAX's generators, name functions that close over no data.
    if (is_own(kind) and isinstance(value, Hashable)) or kind.__name__ == "PRNGImpl":
        return kind, value
    if isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, Mapping):
        parts = list(value.items())
    elif isinstance(value, PyTreeDef):
        parts = [value.node_data(), value.children()]
    elif _is_record(kind):
        parts = [object.__getstate__(value)]
    else:
        raise _Unknown
    if not depth:
        raise _Unknown
    return kind, *(_plain(part, depth - 1) for part in parts)


def _is_record(kind: type) -> bool:
    """Whether it is a class of JAX's whose fields are its whole state, unlike `Partial`."""
    bases = (base for base in kind.__mro__[:-1] if base not in (Generic, abc.ABC))
    return kind is not object and all(base.__module__.startswith("jax.") for base in bases)


def _copy(value: Any) -> Any:
    """A kept program outlives its call, after which an array may be changed or deleted."""
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        with jax.ensure_compile_time_eval():
            return jax.block_until_ready(value.copy())
    return value.copy() if isinstance(value, np.ndarray) else value


def _bits(value: Any) -> Hashable:
    """By bits, 0 is not −0, and NaN is itself."""
    if isinstance(value, jax.Array):
        if isinstance(value, jax.core.Tracer) or not value.is_fully_addressable:
            return Identity(value)
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
    elif not isinstance(value, np.ndarray | np.generic | int | float | complex):
        return Identity(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
