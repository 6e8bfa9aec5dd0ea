"""The discrete algebraic Riccati equation of one cost, and the doubling that solves it."""

from typing import NamedTuple

import jax.numpy as jnp

from lqjax.linalg.balance import balance
from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import diagonal, identity_like, largest, on_diagonal, symmetric_part
from lqjax.linalg.products import accurate_sum, congruence, matmul, split_matmul, sum_and_rounding
from lqjax.passes.discrete.step import Step, curvature_sizes, retreat
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, Matrices, Matrix, Vector
from lqjax.tracing.flow import while_loop
from lqjax.tracing.trees import present


def _is_unsettled(doublings: Count, transition: Matrix) -> Flag:
    """Beyond so many doublings, rounding alone could make a marginal mode look stable."""
    limits, size = jnp.finfo(transition.dtype), largest(transition)
    return (doublings < limits.nmant) & (size > limits.eps**0.5) & jnp.isfinite(size)


class _Horizon(NamedTuple):
    """Over its steps, a final weight X becomes H + Aᵀ X (I + GX)⁻¹ A."""

    doublings: Count
    A: Matrix
    G: Matrix
    H: Matrix

    def doubled(self) -> "_Horizon":
        """Structure-preserving doubling (Chu, Fan, Lin and Wang, Int. J. Control 77, 2004)."""
        _, A, G, H = self
        both = solve(identity_like(A) + matmul(G, H), jnp.hstack([A, G]))
        onward, reach = jnp.split(both, 2, axis=1)
        G, H = G + congruence(reach, A.T), H + matmul(A.T, matmul(H, onward, settled=True))
        return _Horizon(self.doublings + 1, matmul(A, onward), symmetric_part(G), symmetric_part(H))


def _accurate_congruence(middle: Matrix, outer: Matrix, rounding: Matrix | None) -> list[Matrix]:
    """Parts whose sum is that of `outer` plus its `rounding`."""
    high, low = sum_and_rounding(split_matmul(middle, outer))
    parts = [*split_matmul(outer.T, high), matmul(outer.T, low)]
    return parts if rounding is None else [*parts, 2 * matmul(rounding.T, high)]


def _with_no_free_control(terms: Terms) -> Terms:
    """In G, the rounding of one that is far cheaper than another would swamp that other. The root
    with a higher price on it is still stabilising, which is all that Newton's method needs."""
    own, effects = diagonal(terms.R[0]), jnp.sum(terms.B[0] ** 2, axis=0)
    dearest = largest(jnp.where(effects > 0, own / effects, 0))
    least = jnp.finfo(own.dtype).eps ** 0.75 * dearest * effects
    return terms._replace(R=terms.R + jnp.diag(jnp.maximum(least - jnp.abs(own), 0)))


class Discrete(NamedTuple):
    """An `algebraic.Equation`."""

    terms: Terms
    #: Whether a second player maximises the cost.
    is_saddle: bool = False

    def _step(self, P: Matrix) -> Step:
        return retreat("control", self.terms, P[None])

    def units(self) -> Vector:
        A, (B,), (Q,) = self.terms.A, self.terms.B, self.terms.Q
        prices = curvature_sizes(self.terms, jnp.abs(diagonal(Q))[None])[0]
        G = matmul(B / jnp.where(prices > 0, prices, jnp.inf), B.T)
        A = jnp.where(on_diagonal(A), 0, A)
        floor = jnp.asarray(jnp.finfo(A.dtype).eps ** 0.5, A.dtype)
        return balance(jnp.block([[A, G], [Q, A.T]]), floor, hamiltonian=True)[: len(A)]

    def start(self) -> Matrix:
        """From a large final weight, the limit is the stabilising solution, whatever R is and
        whichever modes Q sees. A maximiser could gain without limit from such a weight."""
        (Q,) = self.terms.Q
        final = jnp.where(self.is_saddle, 0, jnp.maximum(largest(Q), 1)) * identity_like(Q)
        own = self._replace(terms=_with_no_free_control(self.terms))
        step = own._step(final)
        first = _Horizon(jnp.int32(0), step.F, own.inputs(final), step.P[0] - final)
        return final + while_loop(lambda last: _is_unsettled(*last[:2]), _Horizon.doubled, first).H

    def gain(self, P: Matrix) -> Matrix:
        return self._step(P).K[0]

    def inputs(self, P: Matrix) -> Matrix:
        return congruence(present(self._step(P).inverse), self.terms.B[0].T)

    def residual(self, P: Matrix) -> Matrix:
        return self._step(P).P[0] - P

    def accurate_residual(self, P: Matrix) -> Matrix:
        terms, K = self.terms, self.gain(P)
        F = sum_and_rounding([terms.A, *split_matmul(-terms.B[0], K)])
        parts = [
            terms.Q[0],
            -P,
            *_accurate_congruence(P, *F),
            *_accurate_congruence(terms.R[0], K, None),
        ]
        parts += [] if terms.N is None else split_matmul(-2 * terms.N[0], K)
        total, lost = sum_and_rounding(parts)
        return accurate_sum([total, total.T, lost, lost.T]) / 2

    def lyapunov(self, F: Matrix, C: Matrices) -> tuple[Matrices, Flag]:
        """By Smith's doubling."""

        def double(last: tuple[Count, Matrix, Matrices]) -> tuple[Count, Matrix, Matrices]:
            doublings, power, X = last
            return doublings + 1, matmul(power, power), X + congruence(X, power)

        _, power, X = while_loop(
            lambda last: _is_unsettled(*last[:2]), double, (jnp.int32(0), F, C)
        )
        return X, largest(power) <= jnp.finfo(F.dtype).eps ** 0.5
