"""A sequence of arrays, each a function of a linear combination of those before it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.products import combine
from lqjax.shapes import Count, Tree
from lqjax.tracing.flow import scan
from lqjax.tracing.primitives import innermost


def recur(
    function: Callable[[Tree, Array], Array],
    inputs: Tree,
    weights: np.ndarray,
    start: Array,
    known: Array,
) -> Array:
    """The stack `known`, extended by function(inputs[i], start + Σⱼ weights[i, j] stack[j])."""
    rows = np.pad(weights, [(0, 0), (1, 0)], constant_values=1).astype(start.dtype)
    places = len(known) + np.arange(len(rows), dtype=np.int32)
    # The store is flat, or XLA would copy it for each product.
    first = jnp.concatenate([start[None], known]).reshape(-1, start.size)

    # Storing an entry one round late keeps its kernel apart from the store, and vectorised.
    def extend(state: tuple[Array, Array], now: tuple[Count, Array, Tree]) -> tuple[Tree, None]:
        (stored, last), (place, row, own) = state, now
        stored = lax.dynamic_update_index_in_dim(
            stored, last.ravel(), place, 0, allow_negative_indices=False
        )
        mixed = combine(row, stored, settled=True)
        with innermost():
            return (stored, function(own, mixed.reshape(start.shape))), None

    room = jnp.zeros((len(rows), start.size), start.dtype)
    state = jnp.concatenate([first[:-1], room]), first[-1].reshape(start.shape)
    (stored, last), _ = scan(extend, state, (places, rows, inputs))
    return jnp.concatenate([stored[1:].reshape(-1, *start.shape), last[None]])
