"""Batches whose members take turns on the CPU.

There a batch of small matrices is slower than its members one by one, each member stops at its own
last step, and what is made on the way stays in the cache. Any other device gets the whole batch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lqjax.shapes import Count, Tree
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.sharding import may_be_sharded
from lqjax.tracing.trees import T, lenient, pick, put

Wrapper = Callable[[Callable], Callable]


def in_turn(
    function: Callable[..., T],
    sharded: Callable[..., T] | None = None,
    needs_turns: Callable[..., Tree] = lambda *args: args,
    alone: Wrapper = lambda function: function,
    together: Wrapper = lambda function: function,
    apart: Wrapper | None = None,
    group: int = 1,
) -> Callable[..., T]:
    """`function`. Under `vmap` on an unsharded CPU, the members take turns. It has no derivative.

    Args:
        function: It must not close over a traced value.
        sharded: What to batch in its place on a CPU that may be sharded.
        needs_turns: Picks a part of the arguments. If none of that is batched, the members share
            most of the work, and run at once.
        alone: Wraps `function` where it is not batched.
        together: Wraps it where it is batched, and the members do not take turns.
        apart: Wraps it where they do, if its own rule for `vmap` is to give them their turns.
        group: The most members in one turn.
    """
    single = jax.custom_batching.custom_vmap(lenient(alone(function)))

    @single.def_vmap
    @lenient
    def batched(size: int, flags: Tree, *args: Tree) -> tuple[T, Tree]:
        mask, axes = jax.tree.leaves(flags), jax.tree.map(lambda f: 0 if f else None, tuple(flags))
        at_once: Any = jax.vmap(together(function), axes)
        # To an outer `vmap`, so many members are one.
        several = lambda count: in_turn(at_once, None, needs_turns, group=group // max(count, 1))
        if may_be_sharded() and sharded is None:
            results = at_once(*args)
        elif not any(jax.tree.leaves(needs_turns(*flags))):
            results = several(size)(*args)
        else:
            if may_be_sharded() and sharded:
                on_cpu = jax.vmap(sharded, axes)
            elif apart:
                on_cpu = jax.vmap(apart(function), axes)
            elif group > 1:
                on_cpu = partial(_in_groups, several, group, mask)
            else:
                on_cpu = partial(_one_by_one, single, mask)
            results = lax.platform_dependent(*args, cpu=on_cpu, default=at_once)
        return results, jax.tree.map(lambda _: True, results)

    return single


def _one_by_one(single: Callable[..., T], mask: list[bool], *args: Tree) -> T:
    return lax.map(lambda own: single(*put(args, own, mask)), pick(args, mask))


def _in_groups(several: Callable[[int], Callable], most: int, mask: list[bool], *args: Tree) -> Any:
    """`several(count)` takes so many members at once."""
    size = len(pick(args, mask)[0])
    if size <= most:
        return several(size)(*args)
    turns = -(-size // most)
    count = -(-size // turns)
    along: dict[str, Any] = dict(axis=0, allow_negative_indices=False)

    @jax.jit
    def run(args: Tree, first: Count) -> Tree:
        own = [lax.dynamic_slice_in_dim(a, first, count, **along) for a in pick(args, mask)]
        return several(count)(*put(args, own, mask))

    def turn(k: Count, results: Tree) -> Tree:
        # Both slices are moved back into range, so the last group overlaps the one before it.
        write = partial(lax.dynamic_update_slice_in_dim, start_index=k * count, **along)
        return jax.tree.map(write, results, run(args, k * count))

    blank = lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype)
    return fori_loop(turns, turn, jax.tree.map(blank, run.eval_shape(args, jnp.int32(0))))
