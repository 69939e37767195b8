"""When a criterion on the spectrum shows the master bound, which has to read every row."""

import jax

from jaxsketch._core.checks import is_traced
from jaxsketch._core.types import Matrix, Numbers
from jaxsketch._linalg.lazy import as_dense
from jaxsketch._linalg.sharded import replicated
from jaxsketch._samplers.protocol import Sampler
from jaxsketch.bounds._moments import log_master, summands_of
from jaxsketch.bounds._tails import Tail

# Up to these sizes the master bound takes tens of milliseconds, so reports show it unasked.
_MOST_ROWS, _MOST_COLUMNS = 100_000, 32


def master_bound(
    U: Matrix,
    rank: Numbers,
    sampler: Sampler,
    room: tuple[Numbers, Numbers],
    wanted: bool | None,
    tail: Tail = "both",
) -> dict:
    """Its logarithm by name, if it is proved for the sampler, and is either `wanted` or cheap."""
    if not (_is_cheap(U) if wanted is None else wanted):
        return {}
    if (law := sampler._law()) is None or law.chances is None:
        return {}
    basis, coins = as_dense(U, "The basis of A"), law.kind == "coins"
    chances, fixed = jax.tree.map(lambda x: replicated(x) if is_traced(x) else x, law[2:])
    summands = summands_of(basis, rank, chances, fixed, coins)
    return {"master": log_master(summands, law.draws, *room, tail)}


def _is_cheap(U: Matrix) -> bool:
    at_hand = isinstance(U, jax.Array) and (is_traced(U) or U.is_fully_addressable)
    return at_hand and U.shape[0] <= _MOST_ROWS and U.shape[1] <= _MOST_COLUMNS
