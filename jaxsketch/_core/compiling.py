"""The package's `jit`: it compiles quickly, and keeps only the latest of users' programs.

`jax.jit` keeps every program of a function for as long as that function lives. So whatever can be
handed a user's function, sampler, criterion, sketch or matrix must use `jit` or `lean_jit`. They
give each user's program a jitted function of its own, and JAX frees the executables with it.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, get_opaque_trace_state
from jax.tree_util import PyTreeDef

from jaxsketch._core.checks import is_traced
from jaxsketch._core.pytree import Pytree, is_own

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

KEPT_PROGRAMS = 64  # Each takes a few megabytes, and about 100 of a process's 65,530 mappings.

# On the CPU the heavy work is in kernels and libraries, and the rest is glue.
# LLVM's first level still vectorises, and takes a tenth to a half of the time of its default.
_LEAN = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 1}
if jax.__version_info__ < (0, 11):  # From jax 0.11 on, the fusion emitters cannot be turned off.
    _LEAN["xla_cpu_use_fusion_emitters"] = False
with jax.core.eval_context():
    _OUTSIDE = get_opaque_trace_state()


def lean_options(platform: str) -> Mapping[str, int]:
    """Options for one program. They are never set for the process."""
    return _LEAN if platform == "cpu" else {}


def under_a_trace(*trees: object) -> bool:
    """Whether these values are traced, or the call is inside `jit`, `vmap`, `grad` or the like."""
    return is_traced(trees) or get_opaque_trace_state() != _OUTSIDE


@jax.tree_util.register_static
class Program:
    """A trace of a user's code. Two are equal if they give the same values.

    One that `has_methods` returns an instance of a user's subclass, and is equal to itself alone.
    """

    def __init__(self, jaxpr: Jaxpr, layout: PyTreeDef, key: Hashable, has_methods: bool) -> None:
        self.jaxpr, self.layout, self.has_methods = jaxpr, layout, has_methods
        self._key = object() if has_methods else (key, layout)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self is other or self._key == other._key)


class Withheld(Exception):
    """Compiled code asked for what a `Handle` holds."""


@jax.tree_util.register_static
class Handle:
    """Something of a user's that cannot be compared, and that compiled code seldom needs.

    `jit` first tries with a blank in its place, so that one program serves every call. If the value
    is asked for, it compiles for this handle alone, or for those of the same `identity`.
    """

    def __init__(
        self, value: Any, identity: Hashable = None, for_derivatives: bool = False
    ) -> None:
        self._value, self.for_derivatives = value, for_derivatives
        self._key = (object() if identity is None else identity, for_derivatives)

    @property
    def value(self) -> Any:
        if self._value is None:
            raise Withheld
        return self._value

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Handle) and self._key == other._key


def has_users_methods(tree: object) -> bool:
    """Whether it holds a user's subclass of one of ours, whose methods may read changing data."""
    return any(map(_has_methods, _users_parts(tree)))


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _shelf(owner: Hashable) -> dict[Hashable, Any]:
    return {}


def kept(owner: Hashable, name: Hashable, make: Callable[[], Returned]) -> Returned:
    """`make()`, from the one bounded cache. All that belongs to an owner is dropped at once."""
    shelf = _shelf(owner)
    return shelf[name] if name in shelf else shelf.setdefault(name, make())


def withholding(run: Callable[..., Returned], tree: Any, *rest: Any) -> Returned:
    """`run(tree, *rest)`, with blanks for the handles in `tree` if it can do without them."""
    # JAX may differentiate a trace later, when it is too late to try again.
    derivatives = under_a_trace(tree)
    leaves, layout = jax.tree.flatten(tree, _is_users)
    held: dict[Handle, Handle] = {}
    for place, leaf in enumerate(leaves):
        if isinstance(leaf, Handle) and not (derivatives and leaf.for_derivatives):
            leaves[place] = Handle(None, len(held), leaf.for_derivatives)
            held[leaves[place]] = leaf

    def restored(leaf: object) -> object:
        return held.get(leaf, leaf) if isinstance(leaf, Handle) else leaf

    blanked = jax.tree.unflatten(layout, leaves)
    if held and run not in (needy := kept(_users_parts(blanked), Withheld, set[object])):
        try:
            return jax.tree.map(restored, run(blanked, *rest), is_leaf=_is_users)
        except Withheld:
            needy.add(run)
    return run(tree, *rest)


def jit(function: Callable[Arguments, Returned], **options: Any) -> Callable[Arguments, Returned]:
    """`jax.jit`, but it runs users' methods anew, and keeps their programs in the bounded cache."""
    shared = jax.jit(function, **options)

    def run(arguments: tuple[tuple, dict]) -> Returned:
        parts = _users_parts(arguments)
        return _call(kept(parts, shared, lambda: _jit_for(parts, function, options)), arguments)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        if not (parts := _users_parts((args, kwargs))):
            return shared(*args, **kwargs)
        if any(map(_has_methods, parts)):
            return _afresh(function, options.get("static_argnames", ()), args, kwargs)
        return withholding(run, (args, kwargs))

    return call


def lean_jit(
    function: Callable[Arguments, Returned], static_argnames: str | Sequence[str] = ()
) -> Callable[Arguments, Returned]:
    """`jit`, with `lean_options` in a direct call. JAX allows no options on an inner call.

    The options change the order of a sum's terms, and so its last bit. That would change an alias
    table and its draws, so what normalises sampling chances takes plain `jit`.
    """
    inner = jit(function, static_argnames=static_argnames)
    lean = jit(function, static_argnames=static_argnames, compiler_options=_LEAN)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        direct = jax.default_backend() == "cpu" and not under_a_trace(args, kwargs)
        return (lean if direct else inner)(*args, **kwargs)

    return call


def _afresh(function: Callable[..., Returned], static: Any, args: tuple, kwargs: dict) -> Returned:
    """Trace it again. A direct call still reuses the program of an equal trace."""
    from jaxsketch._core.user_functions import run_afresh  # That module is built on `jit`.

    options = {"static_argnames": static, "inline": True}
    fresh = _jit_for(_users_parts((args, kwargs)), function, options)
    if under_a_trace(args, kwargs):
        return _call(fresh, (args, kwargs))
    leaves, layout = jax.tree.flatten((args, kwargs))
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array | np.ndarray)}

    def of_arrays(arrays: dict[int, Any]) -> Returned:
        given = [arrays.get(*at) for at in enumerate(leaves)]
        return _call(fresh, jax.tree.unflatten(layout, given))

    return run_afresh(of_arrays, arrays)


def _jit_for(parts: tuple[object, ...], function: Callable, options: dict[str, Any]) -> Callable:
    """A jitted function for `_call`, for arguments with these users' parts."""

    @functools.wraps(function)
    def with_parts(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = _put_back(parts, (args, kwargs))
        return _taken_out(parts, function(*args, **kwargs))

    return jax.jit(with_parts, **options)


def _call(jitted: Callable, arguments: tuple[tuple, dict]) -> Any:
    parts = _users_parts(arguments)
    args, kwargs = _taken_out(parts, arguments)
    return _put_back(parts, jitted(*args, **kwargs))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Place:
    """Stands for a user's part, as JAX keeps the layouts of thousands of past calls alive."""

    index: int


def _taken_out(parts: tuple[object, ...], tree: Any) -> Any:
    def place(leaf: object) -> object:
        known = isinstance(leaf, Program | Handle) and leaf in parts
        return _Place(parts.index(leaf)) if known else leaf

    return jax.tree.map(place, tree, is_leaf=_is_users)


def _put_back(parts: tuple[object, ...], tree: Any) -> Any:
    def part(leaf: object) -> object:
        return parts[leaf.index] if isinstance(leaf, _Place) else leaf

    return jax.tree.map(part, tree, is_leaf=lambda node: isinstance(node, _Place))


def _users_parts(tree: object) -> tuple[object, ...]:
    return tuple(filter(_is_users, jax.tree.leaves(tree, _is_users)))


def _is_users(node: object) -> bool:
    kind = type(node)
    return kind is Program or kind is Handle or (isinstance(node, Pytree) and not is_own(kind))


def _has_methods(part: object) -> bool:
    return part.has_methods if isinstance(part, Program) else not isinstance(part, Handle)
