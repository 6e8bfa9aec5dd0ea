"""Derivatives of a root, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

from jax import Array, lax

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
    find = find or (lambda _, root: (root, None))
    return lax.custom_root(residual, start, find, tangent, has_aux=True)
