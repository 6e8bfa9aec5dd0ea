"""`lax`'s loops and branches, made to work in `shard_map` and to stay cheap under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.shapes import Count, Flag, Tree
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import T, select, zeros_like

# XLA fuses a concatenation of up to this many operands into one kernel.
_PACK = 8
_STORED_STEPS = 128
# So few iterations take less time than watching them does.
_FEW = 8


def scan(step: Callable, state: T, inputs: Tree = None, **options: Any) -> tuple[T, Any]:
    return lax.scan(lambda *args: varying(step(*args)), varying(state), inputs, **options)


def scan_steps(step: Callable, state: T, inputs: Tree, reverse: bool = False) -> tuple[T, Any]:
    """`scan`. Reverse mode recomputes the inside of each step if there are many."""
    if len(jax.tree.leaves(inputs)[0]) > _STORED_STEPS:
        step = jax.checkpoint(step, prevent_cse=False)
    return scan(step, state, inputs, reverse=reverse)


def fori_loop(count: int | Count, body: Callable[[Count, T], T], state: T) -> T:
    if isinstance(count, int):
        return scan(
            lambda state, k: (body(k, state), None), state, np.arange(count, dtype=np.int32)
        )[0]
    step = lambda pair: (pair[0] + 1, body(*pair))
    return while_loop(lambda pair: pair[0] < count, step, (jnp.int32(0), state))[1]


def while_loop(running: Callable[[T], Flag], body: Callable[[T], T], state: T) -> T:
    return lax.while_loop(running, lambda state: varying(body(state)), varying(state))


def until_steady(grow: Callable[[Array], Array], sizes: Array, most: int) -> Array:
    """`grow` applied `most` times, or until it doubles no size. It has no derivative."""
    if most <= _FEW:
        return fori_loop(most, lambda _, sizes: grow(sizes), sizes)

    def again(state: tuple[Count, Array]) -> tuple[Count, Array]:
        left, before = state
        after = jnp.where(given_any(left > 0), grow(before), before)
        return jnp.where(jnp.any(after > 2 * before), left - 1, 0), after

    return while_loop(lambda state: batch_max(state[0] > 0), again, (jnp.int32(most), sizes))[1]


def cond(condition: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    return lax.cond(condition, lambda: varying(if_true()), lambda: varying(if_false()))


_true_alone = jax.custom_batching.custom_vmap(lambda flag: varying(jnp.asarray(True)))
_true_alone.def_vmap(lambda _, batched, flag: (flag, batched[0]))


def given_any(flag: Flag) -> Flag:
    """`flag`, where it is known to hold for some member of the batch. Without one, that is true,
    and XLA drops whatever the flag selects from."""
    return _true_alone(varying(jnp.asarray(flag)))


def if_any(needed: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `needed`, else `otherwise`; skipped unless some batch member needs it."""
    taken = lambda: select(given_any(needed), compute(), otherwise)
    return cond(batch_max(needed), taken, lambda: otherwise)


def in_one_turn(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, as a loop of one turn on a CPU. XLA compiles a small loop as one kernel, where it
    would otherwise wake a second thread. It has no derivative."""

    def looped(*args: Tree) -> T:
        def turn(last: tuple[Flag, T]) -> tuple[Flag, T]:
            first, tied = lax.optimization_barrier((last[0], args))
            return ~first, function(*tied)

        blank = zeros_like(jax.eval_shape(function, *args))
        return while_loop(lambda last: last[0], turn, (jnp.asarray(True), blank))[1]

    return lambda *args: lax.platform_dependent(*args, cpu=looped, default=function)


def pack(tree: Tree) -> tuple[list[Array], list[Array]]:
    """The leaves of `tree`, with its scalars stacked: a loop then writes them in one kernel."""
    leaves = list(map(jnp.asarray, jax.tree.leaves(tree)))
    scalars = [a for a in leaves if not a.ndim]
    scalars = [a.astype(jnp.result_type(*scalars)) for a in scalars]
    stacks = [jnp.stack(scalars[i : i + _PACK]) for i in range(0, len(scalars), _PACK)]
    return stacks, [a for a in leaves if a.ndim]


def unpack(packed: tuple[list[Array], list[Array]], like: T) -> T:
    stacks, arrays = packed
    scalars, others = (a for stack in stacks for a in jnp.unstack(stack)), iter(arrays)
    return jax.tree.map(lambda a: next(others) if a.ndim else next(scalars).astype(a.dtype), like)
