"""A sequence of arrays, each a function of a linear combination of those before it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.products import combine
from lqjax.shapes import Count
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.trees import entry


def recur(
    function: Callable[[Count, Array], Array], weights: np.ndarray, start: Array, known: Array
) -> Array:
    """The stack `known`, extended by function(i, start + Σⱼ weights[i, j] stack[j]) for each i."""
    rows = jnp.asarray(np.pad(weights, [(0, 0), (1, 0)], constant_values=1), start.dtype)
    # The store is flat, or XLA would copy it for each product.
    first = jnp.concatenate([start[None], known]).reshape(-1, start.size)

    # Storing an entry one round late keeps its kernel apart from the store, and vectorised.
    def extend(i: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        stored, last = state
        stored = lax.dynamic_update_index_in_dim(
            stored, last.ravel(), i + len(known), 0, allow_negative_indices=False
        )
        mixed = combine(entry(rows, i), stored, settled=True)
        return stored, function(i, mixed.reshape(start.shape))

    stored = jnp.pad(first[:-1], [(0, len(weights)), (0, 0)])
    stored, last = fori_loop(len(weights), extend, (stored, first[-1].reshape(start.shape)))
    return jnp.concatenate([stored[1:].reshape(-1, *start.shape), last[None]])
