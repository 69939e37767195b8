"""The compiled training loop, and its history."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsketch._core.checks import as_size, as_typed_key
from jaxsketch._core.results import Result, Rows
from jaxsketch._core.user_functions import run_afresh

if TYPE_CHECKING:
    import optax


class History(Result):
    """Base of what training returns."""

    losses: Float[Array, " steps"]

    def _rows(self) -> Rows:
        return [{"step": step, "loss": loss} for step, loss in enumerate(self.losses.T.tolist())]

    def _shown_rows(self) -> Rows:
        losses = np.asarray(self.losses)
        spans = np.array_split(np.arange(losses.shape[-1]), min(5, losses.shape[-1]))
        with np.errstate(invalid="ignore", over="ignore"):
            return [
                {"steps": f"{span[0]}-{span[-1]}", "mean loss": losses[..., span].mean(axis=-1)}
                for span in spans
            ]

    def _notes(self) -> list[str]:
        failed = np.nonzero(~np.isfinite(self.losses))[-1]
        if not failed.size:
            return []
        return [
            f"The loss is first NaN or inf at step {failed.min()}. "
            "Lower the learning rate, or check the loss and its data."
        ]


def descend(
    key: PRNGKeyArray,
    objective: Callable[[PRNGKeyArray, PyTree], Array],
    params: PyTree,
    optimizer: "optax.GradientTransformation",
    steps: int,
) -> tuple[PyTree, Float[Array, " steps"]]:
    """Step i follows the gradient of `objective(fold_in(key, i), params)`, keeping its value."""
    import optax  # Slow to import, and needed nowhere else.

    key, steps = as_typed_key(key), as_size(steps, "steps")
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"optimizer must be an optax optimizer, got {type(optimizer).__name__}. "
            "Pass one such as optax.adam(0.01)."
        )
    optimizer = optax.with_extra_args_support(optimizer)

    def run(key: PRNGKeyArray, params: PyTree) -> tuple[PyTree, Array]:
        def step(
            carry: tuple[PyTree, PyTree], number: Array
        ) -> tuple[tuple[PyTree, PyTree], Array]:
            def loss(params: PyTree) -> Array:
                return objective(jax.random.fold_in(key, number), params)

            params, state = carry
            value, grad = jax.value_and_grad(loss)(params)
            # Line searches and Polyak steps read the extra arguments.
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
            return (optax.apply_updates(params, updates), state), value

        start = params, optimizer.init(params)
        (params, _), losses = lax.scan(step, start, jnp.arange(steps, dtype=jnp.uint32))
        return params, losses

    return run_afresh(run, key, params)


def require_function(loss: object) -> None:
    """Refuse a loss that cannot be called."""
    if not callable(loss):
        raise TypeError(f"loss must be a function, got {type(loss).__name__}. Pass it uncalled.")


def as_loss(value: Any) -> Float[Array, ""]:
    """What a user's loss returned, if that is one number."""
    if isinstance(value, tuple | dict | None) or jnp.shape(value) != ():
        got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"loss must return one number, got {got}. Return a sum or a mean.")
    return jnp.asarray(value)
