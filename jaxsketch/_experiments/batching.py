"""How a trial can be run, read off its jaxpr: how many at once, and whether side by side."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import PyTree

from jaxsketch._core.compiling import kept

# The batch size for tracing. It is prime, so an array whose size it divides grows with the batch.
_PROBE = 1009

# (bytes of a batch's largest array, most trials in a batch). The CPU's batch stays in cache.
_CPU_LIMITS = (2**20, 256)
_ACCELERATOR_LIMITS = (2**28, 2**16)
# Bytes of rows that one batch may read: about a second's work, during which Ctrl-C must wait.
_GATHERED_IN_A_CPU_BATCH = 2**31

_LAPACK = re.compile(
    "cholesky|eig|eigh|geqp3|geqrf|hessenberg|householder_product|lu|ormqr|qr|schur|svd"
    "|triangular_solve|tridiagonal|tridiagonal_solve"
)


class Traits(NamedTuple):
    """What matters about a batch of trials."""

    bytes_per_trial: int
    # On jax 0.10's CPU backend, LAPACK on a batch waits for the thread pool from inside that
    # pool. When as many programs as cores do so at once, none of them ever returns.
    can_deadlock: bool
    calls_host: bool
    records: PyTree


def traits_of(trial: Callable[..., PyTree], key: jax.Array, batch_size: int = _PROBE) -> Traits:
    """Trace a batch of trials, without compiling it."""
    keys, structure = jax.ShapeDtypeStruct((batch_size,), key.dtype), jax.tree.structure(trial)
    batch = kept(structure, "batch", lambda: jax.jit(jax.vmap(traced_once(trial), (None, 0))))
    traced = batch.trace(jax.tree.leaves(trial), keys)
    jaxpr = traced.jaxpr.jaxpr
    traits = kept(structure, jaxpr, lambda: _read(jaxpr, batch_size))
    return traits._replace(records=traced.out_info[1])


def _read(jaxpr: Jaxpr, batch_size: int) -> Traits:
    equations = list(_equations(jaxpr))
    outputs: list[Any] = [out.aval for eqn in equations for out in eqn.outvars]
    arrays = [output for output in outputs if hasattr(output, "size")]
    sizes = [a.size * a.dtype.itemsize for a in arrays if a.size % batch_size == 0]
    return Traits(
        bytes_per_trial=max(8, max(sizes, default=0) // batch_size),
        can_deadlock=any(map(_is_batched_lapack, equations)),
        calls_host=_calls_host(jaxpr),
        records=None,
    )


def batch_size_for(traits: Traits, trials: int, platform: str, gathered: int = 0) -> int:
    """A power of two that suits the device, and is not far beyond the trials to be run."""
    budget, most = _CPU_LIMITS if platform == "cpu" else _ACCELERATOR_LIMITS
    # A kernel streams its rows, so they cost only time. Elsewhere they are all held at once.
    streamed = _GATHERED_IN_A_CPU_BATCH if platform == "cpu" else budget
    limits = most, budget // traits.bytes_per_trial, streamed // max(gathered, 1), 2 * trials - 1
    fitting = max(1, min(limits))
    return 1 << (fitting.bit_length() - 1)


def _calls_host(jaxpr: Jaxpr) -> bool:
    """Whether the program runs code that is not its own, and may not be safe in threads."""
    names = (eqn.primitive.name for eqn in _equations(jaxpr))
    return bool(jaxpr.effects) or any("callback" in name or name == "ffi_call" for name in names)


def traced_once(trial: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The trial as a function of its leaves and a key, which runs its Python once for all batches.

    It takes leaves because JAX keeps the layouts of past arguments, and would keep users' programs.
    """
    layout = jax.tree.structure(trial)

    def one(leaves: list[Any], key: jax.Array) -> PyTree:
        return jax.tree.unflatten(layout, leaves)(key)

    return kept(layout, "one", lambda: jax.jit(one, inline=True))


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _is_batched_lapack(eqn: JaxprEqn) -> bool:
    if not _LAPACK.fullmatch(eqn.primitive.name):
        return False
    return any(size > 1 for operand in eqn.invars for size in operand.aval.shape[:-2])  # type: ignore[attr-defined]
