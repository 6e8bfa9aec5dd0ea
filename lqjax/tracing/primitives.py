"""Operations that change no value, but steer XLA's fusion and `vmap`."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lqjax.shapes import Flag, Tree
from lqjax.tracing.trees import is_float, select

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
