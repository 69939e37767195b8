"""Walker's alias table: O(1) for each draw, after one preparation.

The table has a power of two of equally likely buckets, each shared by at most two rows. It is built
from running totals with no loop over the rows, and in exact fixed point, so rounding neither
piles up along the rows nor gives any chance to a row of probability 0.

Source: Hübschle-Schneider and Sanders, "Parallel weighted random sampling", ESA 2019.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.rows import take_rows
from jaxsketch._native.primitive import run_kernel
from jaxsketch._samplers import wide_integers as wide
from jaxsketch._samplers.wide_integers import Wide

MAX_ROWS = 2**30


@lean_jit
def alias_table(probabilities: Float[Array, " n"]) -> UInt32[Array, "buckets 2"]:
    """For each bucket: the share that its own row keeps, in units of 2⁻³², and the other row.

    The NaN of bad scores gives a uniform table, and is left to the weights to carry.
    """
    buckets = max(2, 1 << (len(probabilities) - 1).bit_length())
    return run_kernel(
        "alias_table", _pair_up, [frozen(probabilities)], (buckets, 2), jnp.uint32, buckets=buckets
    )


@standard_settings
def _pair_up(probabilities: Float[Array, " n"], buckets: int) -> UInt32[Array, "buckets 2"]:
    probabilities = jnp.where(jnp.isnan(probabilities[0]), 1 / len(probabilities), probabilities)
    mass = exact_shares(jnp.pad(probabilities, (0, buckets - len(probabilities))), buckets)
    zero, one = wide.constant(0), wide.constant(1)

    # A row is light if its mass is below one bucket, and else heavy. Match the running totals of
    # deficits and excesses: a light row's alias is the heavy row at which its deficit starts. If
    # that takes too much from the heavy row, the next heavy row becomes its alias.
    light = mass.high == 0
    deficit = wide.where(light, wide.subtract(one, mass), zero)
    deficits = wide.running_total(deficit)
    excesses = wide.running_total(wide.where(light, zero, wide.subtract(mass, one)))
    other = wide.first_above(
        excesses, wide.where(light, wide.subtract(deficits, deficit), excesses)
    )
    rows = jnp.arange(buckets, dtype=jnp.int32)
    last_served = lax.cummax(jnp.zeros_like(rows).at[other].max(jnp.where(light, rows, 0)))
    overdraft = deficits.low[last_served] - excesses.low
    full = ~light & ((overdraft == 0) | ~wide.greater(mass, one))
    other = jnp.where(full, rows, other)
    kept = jnp.where(light, mass.low, jnp.where(full, 0, -overdraft))
    return jnp.stack([kept, other.astype(jnp.uint32)], axis=1)


def alias_draw(key: PRNGKeyArray, table: UInt32[Array, "buckets 2"], k: int) -> Int[Array, " k"]:
    """`k` independent row numbers."""
    return alias_lookup(wide.random_wide(key, k), table)


def alias_lookup(random: Wide, table: UInt32[Array, "buckets 2"]) -> Int[Array, " k"]:
    """The row that each uniform integer stands for."""
    bucket = (random.high >> (33 - len(table).bit_length())).astype(jnp.int32)
    entry = take_in_bounds(table, bucket)
    return jnp.where(random.low < entry[:, 0], bucket, entry[:, 1].astype(jnp.int32))


def take_in_bounds(X: Matrix, indices: Array) -> Array:
    """`X[indices]` with no range checks, for indices that the package drew itself."""
    if not isinstance(X, Array):
        return take_rows(X, indices)
    return X.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def exact_shares(probabilities: Float[Array, " n"], whole: Array | int) -> Wide:
    """`whole`·p in fixed point, adding up to exactly `whole`, and 0 wherever p is."""
    operands = probabilities, jnp.asarray(whole, jnp.uint32)
    words = run_kernel("exact_shares", _share_out, operands, (2, len(probabilities)), jnp.uint32)
    return Wide(words[0], words[1])


@standard_settings
def _share_out(probabilities: Float[Array, " n"], whole: Array) -> UInt32[Array, "2 n"]:
    target = wide.constant(whole)

    def hand_out(_: Array, shares: Wide) -> Wide:
        # Holding a little back keeps float rounding from overspending.
        left = wide.to_float(wide.subtract(target, wide.total(shares)), probabilities.dtype)
        return wide.add(shares, wide.from_float(probabilities * (left * (1 - 2.0**-12))))

    nothing = jnp.zeros(len(probabilities), jnp.uint32)
    shares = lax.fori_loop(0, 4, hand_out, Wide(nothing, nothing))
    # About one unit of 2⁻³² for each row is left.
    left = wide.subtract(target, wide.total(shares)).low
    place = jnp.cumsum(probabilities > 0, dtype=jnp.uint32)
    extra = left // place[-1] + (place <= left % place[-1]).astype(jnp.uint32)
    return jnp.stack(wide.add(shares, Wide(nothing, jnp.where(probabilities > 0, extra, nothing))))
