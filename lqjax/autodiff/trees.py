"""Pytree arithmetic, and reductions over the members of a `vmap`."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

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


SETTLE = Primitive("lqjax_settle")
SETTLE.def_impl(lambda a: a)
SETTLE.def_abstract_eval(lambda a: a)
ad.deflinear2(SETTLE, lambda cotangent, _: [SETTLE.bind(cotangent)])
batching.defvectorized(SETTLE)
mlir.register_lowering(SETTLE, lambda _, a: [a])
_divided = lambda a: lax.div(a, lax.select(a == a, lax.full_like(a, 1), lax.full_like(a, 2)))
mlir.register_lowering(SETTLE, mlir.lower_fun(_divided, multiple_results=False), platform="cpu")


def settle(tree: Tree) -> Tree:
    """`tree`, computed once.

    On the CPU, XLA fuses cheap operations into each of their users, and repeats them for every
    entry that reads them. It does not do so with a division, and cannot see that this one is by 1.
    """
    return jax.tree.map(lambda a: SETTLE.bind(a) if is_float(a) else a, tree)


BATCH_MAX = Primitive("lqjax_batch_max")
BATCH_MAX.def_impl(lambda value: value)
BATCH_MAX.def_abstract_eval(lambda value: value)
mlir.register_lowering(BATCH_MAX, lambda _, value: [value])
batching.primitive_batchers[BATCH_MAX] = lambda args, axes: (batch_max(args[0].max(axes[0])), None)


def batch_max(value: Array) -> Array:
    """The largest of an integer or flag in any enclosing `vmap`, unbatched.

    A loop or branch on it stays a loop or branch. On a batched condition JAX would run both
    sides of a branch, and copy a loop's whole carry in every iteration.
    """
    return BATCH_MAX.bind(jnp.asarray(value))


TOKEN = Primitive("lqjax_token")
TOKEN.def_impl(lambda *_: jnp.asarray(True))
TOKEN.def_abstract_eval(lambda *_: jax.core.ShapedArray((), np.dtype(bool)))
mlir.register_lowering(TOKEN, mlir.lower_fun(lambda *_: jnp.asarray(True), multiple_results=False))
ad.primitive_jvps[TOKEN] = lambda args, _: (TOKEN.bind(*args), np.zeros((), jax.dtypes.float0))


def _batch_token(args: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    size = next(a.shape[i] for a, i in zip(args, axes, strict=True) if i is not None)
    return jnp.broadcast_to(TOKEN.bind(*args), (size,)), 0


batching.primitive_batchers[TOKEN] = _batch_token


def batched_with(inputs: Tree, results: Tree) -> Tree:
    """`results`, which under `vmap` are all batched if any of `inputs` is.

    JAX needs a function and its derivative rule to agree on which results are batched.
    """
    token = TOKEN.bind(*jax.tree.leaves(inputs))
    return jax.tree.map(lambda a: lax.select(token, a, a), results)


def if_any(needed: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` where `needed`, else `otherwise`; skipped unless some batch member needs it."""
    return lax.cond(
        batch_max(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )
