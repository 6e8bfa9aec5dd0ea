"""Solves the stage equations of a Radau step of the Riccati equation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import identity_like, largest, ratio
from lqjax.linalg.lyapunov import Lyapunov
from lqjax.linalg.products import combine, matvec
from lqjax.passes.stiff.collocation import radau
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import PerPlayer, Scalar, Tree

_MAX_ITERATIONS = 40
_SIGN_ITERATIONS = 7
# Up to these numbers of unknowns the Jacobian is formed. Past them, each player's equation is
# approximated by a Lyapunov equation, which is exact for one player and cubic in n.
_DENSE_ALONE, _DENSE_GAME = 64, 600


class Shifted(NamedTuple):
    """Solves (shift − h J) X = C for each shift of the Radau matrix, where −P′ has Jacobian J."""

    factors: Tree

    @classmethod
    def factor(cls, system: System, terms: Terms, P: PerPlayer, h: Scalar) -> "Shifted":
        shifts = jnp.asarray(radau().shifts, jnp.result_type(P.dtype, jnp.complex64))[:, None, None]
        if P.size <= (_DENSE_ALONE if len(P) == 1 else _DENSE_GAME):
            slope = lambda P: system.riccati(terms, system.tidy(P))
            minus_J = jax.jacfwd(slope)(P).reshape(P.size, P.size)
            return cls(inverse(shifts * identity_like(minus_J) + h * minus_J))
        M = shifts / 2 * identity_like(P) - h * terms.closed_loop(P)
        return cls(jax.vmap(lambda M: Lyapunov.factor(M, _SIGN_ITERATIONS))(M))

    @staticmethod
    def _solve(factors: Tree, C: Array) -> Array:
        if isinstance(factors, Lyapunov):
            return factors.solve(C)
        return matvec(factors, C.ravel()).reshape(C.shape)

    def stages(self, residual: Array) -> Array:
        """The Newton correction for all stages."""
        rule, dtype = radau(), jax.tree.leaves(self.factors)[0].dtype
        parts = jax.vmap(self._solve)(self.factors, combine(rule.unmix, residual.astype(dtype)))
        return combine(rule.mix, parts).real

    def filter(self, defect: PerPlayer) -> PerPlayer:
        """The error that a defect leaves, with stiff components damped as the flow damps them."""
        real = jax.tree.map(lambda a: a[0], self.factors)
        return self._solve(real, defect.astype(jax.tree.leaves(real)[0].dtype)).real


def _iterate(correction: Callable, start: Array, size: Callable) -> tuple[Array, Scalar]:
    """Subtract corrections until their `size` is below 1 or stops falling. Return the last size."""

    def going(state: Tree) -> Array:
        count, _, now, before = state
        return (count < _MAX_ITERATIONS) & (now > 1) & ((count < 3) | (now < 0.9 * before))

    def improve(state: Tree) -> Tree:
        count, Z, now, _ = state
        step = correction(Z)
        return count + 1, Z - step, size(step, Z - step), now

    huge = jnp.full((), jnp.inf, start.dtype)
    return lax.while_loop(going, improve, (0, start, huge, huge))[1:3]


def solve_stages(
    residual: Callable[[Array], Array], shifted: Shifted, start: Array, size: Callable
) -> tuple[Array, Scalar]:
    """The root of `residual`, differentiated implicitly, and the `size` of the last correction."""
    tolerance = 16 * jnp.finfo(start.dtype).eps
    relative = lambda step, Z: ratio(largest(step), tolerance * largest(Z))
    transposed = lambda r: jax.linear_transpose(shifted.stages, start)(r)[0]

    def linear_solver(precondition: Callable) -> Callable:
        def solve(apply: Callable, b: Array) -> Array:
            return _iterate(lambda Z: precondition(apply(Z) - b), jnp.zeros_like(b), relative)[0]

        return solve

    def tangent_solve(apply: Callable, b: Array) -> Array:
        solvers = linear_solver(shifted.stages), linear_solver(transposed)
        return lax.custom_linear_solve(apply, b, *solvers)

    newton = lambda f, Z: _iterate(lambda Z: shifted.stages(f(Z)), Z, size)
    return lax.custom_root(residual, start, newton, tangent_solve, has_aux=True)
