"""Derivatives of a root, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array, lax

from lqjax.shapes import Tree
from lqjax.tracing.jaxprs import opened
from lqjax.tracing.rules import arrays, batched_with, moving, no_tangent
from lqjax.tracing.trees import lenient, pick, put

#: (the Jacobian as a function, b) -> the z that it takes to b.
Solve = Callable[[Callable[[Array], Array], Array], Array]


def implicit_root(
    residual: Callable[[Array], Array],
    start: Array,
    solve: Solve,
    solve_transposed: Solve,
    find: Callable[[Callable[[Array], Array], Array], tuple[Array, Any]] | None = None,
) -> tuple[Array, Any]:
    """The root and the findings of `find(residual, start)`; by default `start` is the root.

    The search is not differentiated. The root moves so that `residual` stays zero, which takes
    one solve with its Jacobian, or in reverse mode with the transpose.
    """
    tangent = lambda jacobian, b: lax.custom_linear_solve(jacobian, b, solve, solve_transposed)
    if find is None:
        return _known_root(residual, start, tangent), None
    return lax.custom_root(residual, start, find, tangent, has_aux=True)


def _known_root(residual: Callable[[Array], Array], root: Array, tangent: Solve) -> Array:
    """`lax.custom_root` would differentiate `residual` in all that it has captured, even in a time
    that does not move. A callback has no such derivative."""
    solve = lambda z, b: tangent(jax.linearize(residual, z)[1], b)
    programs = jax.make_jaxpr(residual)(root), jax.make_jaxpr(solve)(root, root)
    at, solved = (partial(jax.core.eval_jaxpr, opened(program)) for program in programs)

    @jax.custom_jvp
    def known(root: Array, *captured: list[Array]) -> Array:
        return batched_with(captured, root)

    @partial(known.defjvp, symbolic_zeros=True)
    @lenient
    def _(primals: Tree, tangents: Tree) -> tuple[Array, Any]:
        z, (_, own, others), mask = known(*primals), arrays(primals), moving(tangents[1])
        if not any(mask):
            return z, no_tangent(z)
        moved = lambda active: at(put(own, active, mask), z)[0]
        change = jax.jvp(moved, (pick(own, mask),), (pick(tangents[1], mask),))[1]
        return z, -solved(others, z, change)[0]

    return known(root, *(list(program.consts) for program in programs))
