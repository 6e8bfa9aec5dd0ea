"""Solves the stage equations of a Radau step of the Riccati equation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.linalg.balance import reaches
from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import identity_like, largest, ratio
from lqjax.linalg.implicit import implicit_root
from lqjax.linalg.lyapunov import Lyapunov
from lqjax.linalg.products import combine, matvec
from lqjax.passes.stiff.collocation import radau
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Vector
from lqjax.tracing.flow import while_loop

_MAX_ITERATIONS = 40
_SIGN_ITERATIONS = 7
# Up to these numbers of unknowns the Jacobian is formed. Past them, each player's equation is
# approximated by a Lyapunov equation, which is exact for one player and cubic in n.
_DENSE_ALONE, _DENSE_GAME = 64, 600


class Shifted(NamedTuple):
    """Solves (shift − h J) X = C for each shift of the Radau matrix, where −P′ has Jacobian J."""

    factors: Array | Lyapunov

    @classmethod
    def factor(
        cls, system: System, terms: Terms, P: PerPlayer, h: Scalar, units: Vector
    ) -> "Shifted":
        shifts = jnp.asarray(radau().shifts, jnp.result_type(P.dtype, jnp.complex64))[:, None, None]
        if P.size <= (_DENSE_ALONE if len(P) == 1 else _DENSE_GAME):
            slope = lambda P: system.riccati(terms, system.tidy(P))
            minus_J = jax.jacfwd(slope)(P).reshape(P.size, P.size)
            weights = jnp.broadcast_to(units[:, None] * units, P.shape).ravel()
            hJ = h * minus_J * weights[:, None] / weights
            inverted = inverse(shifts * identity_like(hJ) + hJ) * weights / weights[:, None]
            return cls(jnp.where(reaches(hJ), inverted, 0))
        hF = h * terms.undiscounted().closed_loop(P) * units / units[:, None]
        factor = jax.vmap(lambda M: Lyapunov.factor(M, _SIGN_ITERATIONS))
        inverses, scales = factor(shifts / 2 * identity_like(P) - hF)
        return cls(Lyapunov(jnp.where(reaches(hF), inverses * units[:, None] / units, 0), scales))

    @staticmethod
    def _solve(factors: Array | Lyapunov, C: Array) -> Array:
        if isinstance(factors, Lyapunov):
            return factors.solve(C)
        return matvec(factors, C.ravel()).reshape(C.shape)

    def stages(self, residual: Array) -> Array:
        """The Newton correction for all stages."""
        rule, dtype = radau(), jax.tree.leaves(self.factors)[0].dtype
        parts = jax.vmap(self._solve)(self.factors, combine(rule.unmix, residual.astype(dtype)))
        return combine(rule.mix, parts).real

    def errors(self, defects: Array, before: PerPlayer) -> tuple[Array, PerPlayer]:
        """The errors that `defects` leave, with stiff components damped as the flow damps them;
        and what the step makes of an error `before` it."""
        rule, dtype = radau(), jax.tree.leaves(self.factors)[0].dtype
        sides = jnp.concatenate([defects, before[None]]).astype(dtype)
        solved = jax.vmap(jax.vmap(self._solve, (None, 0)), (0, None))(self.factors, sides)
        weights = rule.mix[-1] * (rule.unmix @ rule.slopes.sum(axis=1))
        return solved[0, :-1].real, combine(weights, solved[:, -1]).real


class _Iterate(NamedTuple):
    iterations: Count
    Z: Array
    #: The sizes of the last two corrections.
    size: Scalar
    previous: Scalar
    limit: Array


def _iterate(correction: Callable, start: Array, limit: Callable) -> _Iterate:
    """Subtract corrections until they are within `limit(Z)` or stop falling."""

    def going(now: _Iterate) -> Flag:
        falling = (now.iterations < 3) | (now.size < 0.9 * now.previous)
        return (now.iterations < _MAX_ITERATIONS) & (now.size > 1) & falling

    def improve(now: _Iterate) -> _Iterate:
        step = correction(now.Z)
        allowed = limit(now.Z - step)
        return _Iterate(
            now.iterations + 1, now.Z - step, largest(ratio(step, allowed)), now.size, allowed
        )

    huge = jnp.full((), jnp.inf, start.dtype)
    return while_loop(going, improve, _Iterate(jnp.int32(0), start, huge, huge, start[0]))


def solve_stages(
    residual: Callable[[Array], Array], shifted: Shifted, start: Array, limit: Callable
) -> tuple[Array, Scalar, Array]:
    """The root of `residual`, differentiated implicitly; the last correction over its `limit`,
    and that limit."""
    tolerance = 16 * jnp.finfo(start.dtype).eps
    relative = lambda Z: jnp.full_like(Z[0], tolerance * largest(Z))
    transposed = lambda r: jax.linear_transpose(shifted.stages, start)(r)[0]

    def linear_solver(precondition: Callable) -> Callable:
        def solve(apply: Callable, b: Array) -> Array:
            return _iterate(lambda Z: precondition(apply(Z) - b), jnp.zeros_like(b), relative).Z

        return solve

    def newton(function: Callable, Z: Array) -> tuple[Array, tuple[Scalar, Array]]:
        last = _iterate(lambda Z: shifted.stages(function(Z)), Z, limit)
        return last.Z, (last.size, last.limit)

    solvers = linear_solver(shifted.stages), linear_solver(transposed)
    Z, (size, allowed) = implicit_root(residual, start, *solvers, find=newton)
    return Z, size, allowed
