"""Pytree arithmetic, and reductions over the members of a `vmap`."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.shapes import Flag, Tree


def select(condition: Flag | bool, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), tree)


def take(tree: Tree, index: Array | np.ndarray | int | slice) -> Tree:
    return jax.tree.map(lambda a: a[index], tree)


def entry(stack: Array, index: Array | int) -> Array:
    """stack[index] for an index known to be in range, without the cost of wrapping it."""
    return lax.dynamic_index_in_dim(stack, index, 0, False, allow_negative_indices=False)


def is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact))


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit` or `scan`, instead of run."""
    return is_traced(lax.neg(np.int32(0)))


def pick(tree: Tree, mask: Sequence[bool] | None = None) -> list[Array]:
    """The leaves that `mask` marks; by default the floating-point ones."""
    leaves = jax.tree.leaves(tree)
    mask = [is_float(leaf) for leaf in leaves] if mask is None else mask
    return [leaf for leaf, chosen in zip(leaves, mask, strict=True) if chosen]


def put(tree: Tree, chosen: Sequence[Array], mask: Sequence[bool] | None = None) -> Tree:
    """Undo `pick`: `tree` with its marked leaves replaced."""
    leaves, structure = jax.tree.flatten(tree)
    mask = [is_float(leaf) for leaf in leaves] if mask is None else mask
    new = iter(chosen)
    return structure.unflatten([next(new) if m else a for a, m in zip(leaves, mask, strict=True)])


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """The largest `value` in any enclosing `vmap`, unbatched.

    A loop or branch on it stays a loop or branch. On a batched condition JAX would run both
    sides of a branch, and copy a loop's whole carry in every iteration.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(value, axis=0) if batched[0] else value), False


def if_any(needed: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` where `needed`, else `otherwise`; skipped unless some batch member needs it."""
    return lax.cond(
        batch_max(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )
