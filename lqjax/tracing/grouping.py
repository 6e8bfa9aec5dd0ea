"""A small program as one kernel, on the CPU.

XLA hands the kernels of a program to its threads one by one, which can take longer than a small
solve does. But it compiles a whole loop as one kernel, unless the loop calls a library.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.shapes import Flag, Tree
from lqjax.tracing.flow import while_loop
from lqjax.tracing.jaxprs import calls_lapack, largest_array, needed, opened
from lqjax.tracing.trees import blank_like, pick, put

# Arrays larger than these bytes are worth XLA's threads.
_SMALL = 2**23


def as_one_kernel(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """`function`, in a loop that goes round once where that pays. It has no derivative."""

    def call(*args: Tree) -> list[Array]:
        program = jax.make_jaxpr(function)(*args)
        if calls_lapack(needed(opened(program))) or largest_array(program) > _SMALL:
            return function(*args)
        looped = lambda *args: _once(function, args, blank_like(program.out_avals))
        return lax.platform_dependent(*args, cpu=looped, default=function)

    return call


def _once(function: Callable[..., list[Array]], args: Tree, blank: list[Array]) -> list[Array]:
    # Times are often constants of the caller's program, and XLA should still see that.
    matrices = [leaf.ndim > 1 for leaf in jax.tree.leaves(args)]

    def body(state: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
        # XLA would move out of the loop all that does not depend on its state.
        going, tied = lax.optimization_barrier((state[0], pick(args, matrices)))
        return ~going, function(*put(args, tied, matrices))

    going = lax.optimization_barrier(jnp.asarray(True))
    return while_loop(lambda state: state[0], body, (going, blank))[1]
