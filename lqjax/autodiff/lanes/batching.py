"""The batching rule that cuts a batch into chunks and runs each with the batch last."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.autodiff.hints import batched_with
from lqjax.autodiff.lanes.interpreter import Lanes
from lqjax.autodiff.trees import put
from lqjax.shapes import Tree

# Smaller batches do not fill the vector registers.
_FEWEST_LANES = 8


def batch_last(function: Callable[[bool, Tree], Tree], args: Tree, chunk: int) -> Tree:
    """`function(False, args)`; under `vmap`, `function(True, args)` with the batch last.

    That runs on `chunk` members at a time. Derivatives are taken of the plain function, which must
    not close over a traced value.
    """
    leaves, structure = jax.tree.flatten(args)
    types = [jax.typeof(leaf) for leaf in leaves]
    specs = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in types]

    def trace(batched: bool) -> Tree:
        flat = lambda *leaves: function(batched, jax.tree.unflatten(structure, leaves))
        return jax.make_jaxpr(flat, return_shape=True)(*specs)  # type: ignore[call-overload]

    closed, shapes = trace(False)
    plain = lambda *a: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *a)
    laned = jax.custom_batching.custom_vmap(plain)

    @laned.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> Tree:
        if size < _FEWEST_LANES:
            results = jax.vmap(plain, [0 if flag else None for flag in batched])(*arrays)
        else:
            results = _in_chunks(trace(True)[0], list(arrays), list(batched), size, chunk)
        return results, [True] * len(results)

    differentiable = jax.custom_jvp(laned)
    differentiable.defjvp(
        lambda primals, tangents: _plain_jvp(plain, primals, tangents), symbolic_zeros=True
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), differentiable(*leaves))


def _plain_jvp(plain: Callable, primals: Tree, tangents: Tree) -> Tree:
    moving = [not isinstance(t, jax.custom_derivatives.SymbolicZero) for t in tangents]
    chosen = lambda leaves: [a for a, m in zip(leaves, moving, strict=True) if m]
    return jax.jvp(
        lambda active: batched_with(primals, plain(*put(list(primals), active, moving))),
        [chosen(primals)],
        [chosen(tangents)],
    )


def _in_chunks(
    closed: Any, arrays: list[Array], batched: list[bool], size: int, chunk: int
) -> list[Array]:
    count = -(-size // chunk)
    lanes = Lanes(-(-size // count))

    def split(a: Array) -> Array:
        padded = jnp.pad(a, [(0, count * lanes.size - size)] + [(0, 0)] * (a.ndim - 1), mode="edge")
        return jnp.moveaxis(padded.reshape(count, lanes.size, *a.shape[1:]), 1, -1)

    def run(own: list[Array]) -> list[Array]:
        return [lanes.spread(v) for v in lanes.run(closed, put(arrays, own, batched), batched)]

    results = lax.map(run, [split(a) for a, flag in zip(arrays, batched, strict=True) if flag])
    return [
        jnp.moveaxis(a, -1, 1).reshape(count * lanes.size, *a.shape[1:-1])[:size] for a in results
    ]
