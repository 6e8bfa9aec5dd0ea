"""Batches in which only a vector differs, so that the members share the rest of the work."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.shapes import Count, Tree, Vector
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import T, lenient


def as_one_product(linear: Callable[[Tree, Vector], T]) -> Callable[[Tree, Vector], T]:
    """`linear(shared, vector)`, which is linear in the vector and has no derivative.

    For a large batch of vectors it runs on the identity, and the batch takes one product.
    """
    single = jax.custom_batching.custom_vmap(lenient(linear))

    @single.def_vmap
    @lenient
    def batched(size: int, flags: list, shared: Tree, vectors: Array) -> tuple[T, Tree]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(flags))
        each, length = jax.vmap(linear, axes), vectors.shape[-1]
        if any(jax.tree.leaves(flags[0])) or size < 2 * length:
            results = each(shared, vectors)
        else:
            times = lambda a: jnp.tensordot(vectors, a, 1, precision=lax.Precision.HIGHEST)
            results = jax.tree.map(
                times, each(shared, varying(jnp.eye(length, dtype=vectors.dtype)))
            )
        return results, jax.tree.map(lambda _: True, results)

    return single


@jax.custom_batching.custom_vmap
def _count(count: Count, own: Tree, shared: Tree) -> Count:
    return count


@_count.def_vmap
def _count_rule(size: int, flags: list, *args: Tree) -> tuple[Count, bool]:
    if not size:
        return varying(jnp.int32(1)), False
    count, own, shared = jax.tree.map(lambda a, flag: a[0] if flag else a, list(args), flags)
    return _count(count if any(jax.tree.leaves(flags[2])) else count * size, own, shared), False


def sharers(own: Tree, shared: Tree) -> Count:
    """How many members of any batches differ in their `own` part, but not in the `shared` one."""
    return _count(varying(jnp.int32(1)), *lax.stop_gradient((own, shared)))
