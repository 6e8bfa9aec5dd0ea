"""Working inside users' `shard_map`, where each value's type says over which axes it varies."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.shapes import Tree
from lqjax.tracing.trees import T


def varying_axes(tree: Tree) -> frozenset[str]:
    each = (jax.typeof(a).manual_axis_type.varying for a in jax.tree.leaves(tree))
    return frozenset().union(*each)


def varying(tree: T) -> T:
    """`tree`, marked as varying over all manual axes. Loops and branches need one type for all."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def cast(a: Array) -> Array:
        missing = tuple(axis for axis in axes if axis not in varying_axes(a))
        return lax.pcast(a, missing, to="varying") if missing else a

    return jax.tree.map(cast, tree) if axes else tree


def varying_as(inputs: Tree, results: T) -> T:
    """Undo `varying` along the axes where `inputs`, and so `results`, are the same throughout."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return results
    kept = varying_axes(inputs)

    def from_first_device(a: Array) -> Array:
        if not (axes := tuple(sorted(varying_axes(a) - kept))):
            return a
        return lax.psum(jnp.where(lax.axis_index(axes) == 0, a, 0), axes).astype(a.dtype)

    return jax.tree.map(from_first_device, results)


def may_be_sharded() -> bool:
    """Whether a batch axis might be spread over devices. No trace can tell that for certain."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().are_all_axes_manual
