"""Working on users' meshes. In `shard_map`, a value's type says over which axes it varies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.shapes import Tree
from lqjax.tracing.trees import T


def on_users_mesh(function: Callable[[Tree], T], args: Tree) -> T:
    """`function(args)`, with the compiler left to shard what it does on a mesh with explicit axes.

    JAX cannot work out the explicit sharding of every batched operation.
    """
    meshes = [
        jax.sharding.get_abstract_mesh(),
        *(jax.typeof(a).sharding.mesh for a in jax.tree.leaves(args)),
    ]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    typed = lambda args: varying_as(args, function(varying(args)))
    if mesh is None:
        return function(args)
    with jax.sharding.use_abstract_mesh(mesh):
        if not mesh.explicit_axes:
            return typed(args)
        return jax.sharding.auto_axes(typed, axes=mesh.explicit_axes, out_sharding=jax.P())(args)


def varying_axes(tree: Tree) -> frozenset[str]:
    each = (jax.typeof(a).manual_axis_type.varying for a in jax.tree.leaves(tree))
    return frozenset().union(*each)


def varying(tree: T) -> T:
    """`tree`, on the current mesh and marked as varying over all its manual axes.

    A loop or branch needs one type for a constant and for what later replaces it.
    """
    mesh = jax.sharding.get_abstract_mesh()

    def cast(a: Array) -> Array:
        if not mesh.are_all_axes_manual and jax.typeof(a).sharding.mesh.empty:
            a = jax.sharding.reshard(a, jax.P())
        missing = tuple(axis for axis in mesh.manual_axes if axis not in varying_axes(a))
        return lax.pcast(a, missing, to="varying") if missing else a

    return tree if mesh.empty else jax.tree.map(cast, tree)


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
