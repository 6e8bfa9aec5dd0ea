"""Solves the stage equations of a Radau step of the Riccati equation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lqjax.linalg.balance import reaches
from lqjax.linalg.entries import identity_like, largest, ratio
from lqjax.linalg.implicit import implicit_root
from lqjax.linalg.lyapunov import Lyapunov
from lqjax.linalg.products import combine
from lqjax.linalg.resolvent import Resolvents
from lqjax.passes.stiff.collocation import STAGES, radau
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Vector
from lqjax.tracing.flow import while_loop
from lqjax.tracing.primitives import settle
from lqjax.tracing.sharding import varying

_MAX_ITERATIONS = 40
_SIGN_ITERATIONS = 7
# Up to these numbers of unknowns the Jacobian is formed. Past them, each player's equation is
# approximated by a Lyapunov equation, which is exact for one player and cubic in n.
_DENSE_ALONE, DENSE_GAME = 64, 600


class Shifted(NamedTuple):
    """Solves (shift − h J) X = C for each shift of the Radau matrix, where −P′ has Jacobian J."""

    factors: Resolvents | Lyapunov

    @classmethod
    def factor(
        cls, system: System, terms: Terms, P: PerPlayer, h: Scalar, units: Vector
    ) -> "Shifted":
        shifts = radau().shifts
        if P.size <= (_DENSE_ALONE if len(P) == 1 else DENSE_GAME):
            slope = lambda P: system.riccati(terms, system.tidy(P))
            column = lambda unit: jax.jvp(slope, (P,), (unit.reshape(P.shape),))[1].ravel()
            hJ = settle(h * jax.vmap(column, out_axes=1)(varying(identity_like(P.ravel()))))
            weights = jnp.broadcast_to(units[:, None] * units, P.shape).ravel()
            return cls(Resolvents.of(hJ, shifts, weights, reaches(hJ)))
        hF = h * terms.undiscounted().closed_loop(P) * units / units[:, None]
        factor = jax.vmap(lambda M: Lyapunov.factor(M, _SIGN_ITERATIONS))
        halves = _complex(shifts / 2, P)[:, None, None]
        inverses, scales = factor(halves * identity_like(P) - hF)
        return cls(Lyapunov(jnp.where(reaches(hF), inverses * units[:, None] / units, 0), scales))

    def _solve(self, C: Array) -> Array:
        """For a stack of right sides for each shift."""
        if isinstance(self.factors, Lyapunov):
            return jax.vmap(jax.vmap(Lyapunov.solve, (None, 0)))(self.factors, C)
        return self.factors.solve(C.reshape(*C.shape[:2], -1)).reshape(C.shape)

    def stages(self, residual: Array) -> Array:
        """The Newton correction for all stages."""
        parts = self._solve(combine(radau().unmix, _complex(residual, residual))[:, None])
        return combine(radau().mix, parts[:, 0]).real

    def errors(self, defects: Array, before: PerPlayer) -> tuple[Array, PerPlayer]:
        """The errors that `defects` leave, with stiff components damped as the flow damps them;
        and what the step makes of an error `before` it."""
        rule, sides = radau(), _complex(jnp.concatenate([defects, before[None]]), before)
        solved = self._solve(jnp.broadcast_to(sides, (len(rule.shifts), *sides.shape)))
        weights = rule.mix[-1] * (rule.unmix @ rule.slopes.sum(axis=1))
        return solved[0, :-1].real, combine(weights, solved[:, -1]).real


def _complex(a: ArrayLike, like: Array) -> Array:
    return jnp.asarray(a, jnp.result_type(like.dtype, jnp.complex64))


class _Iterate(NamedTuple):
    iterations: Count
    Z: Array
    #: The sizes of the last two corrections.
    size: Scalar
    previous: Scalar
    limit: Array


def _iterate(correction: Callable, start: Array, limit: Callable, like: Array) -> _Iterate:
    """Subtract corrections until they are within `limit(Z)` or stop falling.

    A limit has the shape of `like`.
    """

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
    return while_loop(going, improve, _Iterate(jnp.int32(0), start, huge, huge, like))


def solve_stages(
    residual: Callable[[Array], Array], shifted: Shifted, P: PerPlayer, limit: Callable
) -> tuple[Array, Scalar, Array]:
    """The changes from P at which `residual` vanishes, differentiated implicitly; the last
    correction over its `limit`, and that limit."""
    start = varying(jnp.zeros((STAGES, *P.shape), P.dtype))
    tolerance = 16 * jnp.finfo(start.dtype).eps
    relative = lambda Z: jnp.full_like(Z[0], tolerance * largest(Z))
    transposed = lambda r: jax.linear_transpose(shifted.stages, start)(r)[0]

    def linear_solver(precondition: Callable) -> Callable:
        def solve(apply: Callable, b: Array) -> Array:
            return _iterate(
                lambda Z: precondition(apply(Z) - b), jnp.zeros_like(b), relative, b[0]
            ).Z

        return solve

    def newton(function: Callable, Z: Array) -> tuple[Array, tuple[Scalar, Array]]:
        last = _iterate(lambda Z: shifted.stages(function(Z)), Z, limit, P)
        return last.Z, (last.size, last.limit)

    solvers = linear_solver(shifted.stages), linear_solver(transposed)
    Z, (size, allowed) = implicit_root(residual, start, *solvers, find=newton)
    return Z, size, allowed
