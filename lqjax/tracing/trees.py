"""Helpers for pytrees, and for asking how they are being traced."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.shapes import Flag, Tree

#: Up to this many entries, a fixed array is a constant of the program, and so needs no kernel.
LITERAL = 1024

T = TypeVar("T")
F = TypeVar("F", bound=Callable)


def lenient(function: F) -> F:
    """`function` under JAX's usual rules of promotion, whichever its caller has chosen."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return cast(F, call)


def present(value: T | None) -> T:
    """An optional part, where the caller knows that it is there."""
    assert value is not None
    return value


def select(condition: Flag | bool, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def zeros_like(tree: T) -> T:
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), tree)


def take(tree: T, index: Array | np.ndarray | int | slice | None) -> T:
    return jax.tree.map(lambda a: a[index], tree)


def entry(stack: Array, index: Array | int) -> Array:
    """stack[index] for an index known to be in range, without the cost of wrapping it."""
    return lax.dynamic_index_in_dim(stack, index, 0, False, allow_negative_indices=False)


def given(parts: Sequence[Array | None]) -> list[bool]:
    return [part is not None for part in parts]


def filled(parts: Sequence[Array | None], like: Sequence[Array]) -> list[Array]:
    """`parts`, with zeros for those that are not given."""
    return [zeros_like(b) if a is None else a for a, b in zip(parts, like, strict=True)]


def is_float(leaf: Any) -> bool:
    return not is_key(leaf) and bool(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact))


def floats(tree: Tree) -> list[bool]:
    """For each leaf, whether it is a floating-point one."""
    return [is_float(leaf) for leaf in jax.tree.leaves(tree)]


def is_key(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return dtype is not None and bool(jnp.issubdtype(dtype, jax.dtypes.prng_key))


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit` or `scan`, instead of run."""
    return is_traced(lax.neg(np.int32(0)))


def shaped_as(tree: T, leaves: Iterable) -> T:
    """`tree`, with these `leaves`."""
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def pick(tree: Tree, mask: Sequence[bool] | None = None) -> list[Array]:
    """The leaves that `mask` marks; by default the floating-point ones."""
    leaves = jax.tree.leaves(tree)
    mask = floats(leaves) if mask is None else mask
    return [leaf for leaf, chosen in zip(leaves, mask, strict=True) if chosen]


def put(tree: T, chosen: Sequence[Array], mask: Sequence[bool] | None = None) -> T:
    """Undo `pick`: `tree` with its marked leaves replaced."""
    leaves, structure = jax.tree.flatten(tree)
    mask = floats(leaves) if mask is None else mask
    new = iter(chosen)
    return jax.tree.unflatten(
        structure, [next(new) if m else a for a, m in zip(leaves, mask, strict=True)]
    )
