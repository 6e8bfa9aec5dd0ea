"""The stationary equations of a game, solved from near their root with implicit derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from lqjax.analysis.algebraic import Root
from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.implicit import implicit_root
from lqjax.linalg.lyapunov import Lyapunov
from lqjax.linalg.products import matmul, matvec
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, Matrix, PerPlayer, Scalar
from lqjax.tracing.flow import while_loop
from lqjax.tracing.trees import select

Map = Callable[[Array], Array]

_NEWTON_STEPS, _SIGN_ITERATIONS = 4, 6
# A Jacobian is formed if its columns, each the size of P on the way, take up to so many numbers.
_DENSE = 2**20
_RESTART, _RESTARTS = 40, 10


class Equations(Protocol):
    """The part of a `System` that is read here, which discrete time has too."""

    @property
    def n(self) -> int: ...

    @property
    def symmetric(self) -> bool: ...

    def riccati(self, terms: Terms, P: PerPlayer) -> PerPlayer: ...

    def settling(self, terms: Terms, P: PerPlayer, share: float) -> Matrix: ...

    def tidy(self, P: PerPlayer) -> PerPlayer: ...


def _krylov(apply: Map, precondition: Map, C: Array, digits: float) -> Array:
    """GMRES, for this share of the digits. The result is NaN if it has far fewer."""
    size, tolerance = largest(C), float(jnp.finfo(C.dtype).eps) ** digits
    # From the right, the preconditioner leaves the residual as it is.
    both, C = lambda Y: apply(precondition(Y)), ratio(C, size)
    options = dict(restart=_RESTART, maxiter=_RESTARTS, solve_method="incremental")
    Y = gmres(both, C, tol=tolerance, **options)[0]
    missed = largest(both(Y) - C) > tolerance ** (2 / 3)
    return size * precondition(Y) + jnp.where(missed, jnp.nan, 0).astype(C.dtype)


class _Inverse(NamedTuple):
    """Solves with a Jacobian or its transpose, as `lax.custom_linear_solve` asks; and roughly."""

    solve: Callable
    transposed: Callable
    rough: Map

    @classmethod
    def of(cls, function: Map, at: Array, work: int, precondition: Callable[[], Map]) -> "_Inverse":
        """For a `function` that is not differentiated, and takes `work` numbers to evaluate."""
        if at.size * work <= _DENSE:
            inverted = inverse(jax.jacfwd(function)(at).reshape(at.size, at.size))
            times = lambda matrix, _, C: matvec(matrix, C.ravel()).reshape(C.shape)
            solve = partial(times, inverted)
            return cls(solve, partial(times, inverted.T), partial(solve, None))
        forth = precondition()
        back = lambda C: jax.linear_transpose(forth, at)(C)[0]
        exact = lambda near: lambda apply, C: _krylov(apply, near, C, 0.75)
        rough = partial(_krylov, jax.linearize(function, at)[1], forth, digits=1 / 3)
        return cls(exact(forth), exact(back), rough)


class _Iterate(NamedTuple):
    iterations: Count
    P: PerPlayer
    step: PerPlayer
    improving: Flag


def _newton(correction: Map, tidy: Map, P: PerPlayer) -> tuple[PerPlayer, Scalar]:
    def improve(now: _Iterate) -> _Iterate:
        moved = tidy(now.P - now.step)
        step = correction(moved)
        # On an ill-conditioned equation a step may add more rounding than it removes.
        better = (now.iterations == 0) | (largest(step) < largest(now.step) / 4)
        unfinished = largest(step) > 16 * jnp.finfo(P.dtype).eps * largest(moved)
        after = _Iterate(now.iterations + 1, moved, step, unfinished)
        return select(better, after, now._replace(improving=jnp.asarray(False)))

    going = lambda now: now.improving & (now.iterations <= _NEWTON_STEPS)
    last = while_loop(going, improve, _Iterate(jnp.int32(0), P, 0 * P, jnp.asarray(True)))
    return last.P, ratio(largest(last.step), largest(last.P))


def polish(system: Equations, terms: Terms, P: PerPlayer, rate: Scalar, unseen: Matrix) -> Root:
    """The root of P′ = 0 next to `P`."""

    def residual(terms: Terms, unseen: Matrix, P: PerPlayer) -> PerPlayer:
        # The equations say nothing of what `tidy` removes, or of P on the unseen modes.
        own = system.tidy(P)
        return system.riccati(terms, own) + rate * (P - own + system.tidy(matmul(own, unseen)))

    def lyapunov() -> Map:
        """Each player's equation, were the others' gains fixed."""
        F = system.settling(frozen[0], P, 1 / 2) - rate * frozen[1]
        return Lyapunov.factor(-F, _SIGN_ITERATIONS).solve

    frozen = lax.stop_gradient((terms, unseen))
    jacobian = _Inverse.of(partial(residual, *frozen), P, P.size, lyapunov)
    find = lambda function, P: _newton(lambda P: jacobian.rough(function(P)), system.tidy, P)
    root, error = implicit_root(partial(residual, terms, unseen), P, *jacobian[:2], find=find)
    return Root(system.tidy(root), lax.stop_gradient(error), jnp.asarray(True))


def with_offsets(
    system: Equations, terms: Terms, P: PerPlayer, rate: Scalar, unseen: Matrix
) -> PerPlayer:
    """P for the state (x, 1). Its last column solves a linear system."""
    n = system.n

    def extended(P: PerPlayer, offsets: Array) -> PerPlayer:
        column = (2 if system.symmetric else 1) * offsets
        return system.tidy(jnp.pad(P, ((0, 0), (0, 1), (0, 1))).at[:, :n, n].set(column))

    def slope(terms: Terms, P: PerPlayer, unseen: Matrix, offsets: Array) -> Array:
        whole = extended(P, offsets)
        idle = offsets - whole[:, :n, n] + matmul(offsets, unseen)
        return system.riccati(terms, whole)[:, :n, n] + rate * idle

    def own_equations() -> Map:
        F = system.settling(frozen[0].leading(n), frozen[1], 1) - rate * frozen[2]
        return partial(matmul, b=inverse(-F))

    zero, frozen = jnp.zeros_like(P[..., 0]), lax.stop_gradient((terms, P, unseen))
    jacobian = _Inverse.of(partial(slope, *frozen), zero, P.size, own_equations)
    at_zero, linear = jax.linearize(partial(slope, terms, P, unseen), zero)
    return extended(P, -lax.custom_linear_solve(linear, at_zero, *jacobian[:2]))
