"""Batches whose members take turns on the CPU.

There a batch of small matrices is slower than its members one by one, each member stops at its own
last step, and what is made on the way stays in the cache. Any other device gets the whole batch.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from lqjax.shapes import Tree
from lqjax.tracing.sharding import may_be_sharded
from lqjax.tracing.trees import T, lenient, pick, put


def in_turn(
    function: Callable[..., T],
    sharded: Callable[..., T] | None = None,
    needs_turns: Callable[..., Tree] = lambda *args: args,
    alone: Callable[[Callable], Callable] = lambda function: function,
    together: Callable[[Callable], Callable] = lambda function: function,
) -> Callable[..., T]:
    """`function`. Under `vmap` on an unsharded CPU, the members take turns. It has no derivative.

    Args:
        function: It must not close over a traced value.
        sharded: What to batch in its place on a CPU that may be sharded.
        needs_turns: Picks a part of the arguments. If none of that is batched, the members share
            most of the work, and run at once.
        alone: Wraps `function` where it is not batched.
        together: Wraps it where it is batched, and the members do not take turns.
    """
    single = jax.custom_batching.custom_vmap(lenient(alone(function)))

    @single.def_vmap
    @lenient
    def batched(_: int, flags: Tree, *args: Tree) -> tuple[T, Tree]:
        mask, axes = jax.tree.leaves(flags), jax.tree.map(lambda f: 0 if f else None, tuple(flags))
        turns = lambda *args: lax.map(lambda own: single(*put(args, own, mask)), pick(args, mask))
        at_once: Any = jax.vmap(together(function), axes)
        if may_be_sharded() and sharded is None:
            results = at_once(*args)
        elif not any(jax.tree.leaves(needs_turns(*flags))):
            results = in_turn(at_once, needs_turns=needs_turns)(*args)
        else:
            on_cpu = jax.vmap(sharded, axes) if sharded and may_be_sharded() else turns
            results = lax.platform_dependent(*args, cpu=on_cpu, default=at_once)
        return results, jax.tree.map(lambda _: True, results)

    return single
