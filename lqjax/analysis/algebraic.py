"""The algebraic Riccati equation of one cost, solved as closely as rounding allows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.balance import balance
from lqjax.linalg.elimination import one_at_a_time
from lqjax.linalg.entries import diagonal, identity_like, largest, ratio, symmetric_part, trace
from lqjax.linalg.implicit import implicit_root
from lqjax.linalg.lyapunov import sign
from lqjax.linalg.products import accurate_sum, congruence, matmul, split_matmul
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, Matrices, Matrix, Scalar, Vector
from lqjax.tracing.flow import while_loop
from lqjax.tracing.trees import select

_MAX_NEWTON_STEPS = 40
# If rounding could move the closed loop's decay rates by this share, a mode counts as marginal.
_MARGINAL = 0.02


class Root(NamedTuple):
    P: Array
    error: Scalar
    stabilising: Flag


def _in_units(terms: Terms, units: Vector) -> Terms:
    """The terms for the state x / units."""
    rows = units[:, None]
    scaled = terms._replace(A=terms.A * units / rows, B=terms.B / rows, G=terms.G / units)
    if terms.N is not None and terms.H is not None:
        scaled = scaled._replace(N=terms.N * rows, H=terms.H * units)
    return scaled._replace(Q=terms.Q * rows * units)


def _least_squares(a: Matrix, b: Matrix) -> Matrix:
    q, r = jnp.linalg.qr(a)
    return jax.scipy.linalg.solve_triangular(r, matmul(q.T, b))


def _stable_subspace(terms: Terms) -> Matrix:
    """P, from the sign of the Hamiltonian: (sign + I) (I, P) = 0."""
    n, H = len(terms.A), terms.generator().dense()
    W = sign(H)[0] + identity_like(H)
    return symmetric_part(one_at_a_time(_least_squares, W[:, n:], -W[:, :n]))


def _residual(terms: Terms, P: Matrix) -> Matrix:
    """−P′. Its terms cancel, so they are summed in extra precision, in a form in which the
    rounding of K has no first-order effect."""
    (B,), (Q,), (R,), (K,) = terms.B, terms.Q, terms.R, terms.gain(P[None])
    W = accurate_sum(split_matmul(P, B) + ([] if terms.N is None else [terms.N[0]]))
    slack = matmul(K.T, accurate_sum([-W.T, *split_matmul(R, K)]))
    PA = split_matmul(P, terms.A)
    return symmetric_part(accurate_sum([Q, *PA, *(a.T for a in PA), *split_matmul(-W, K), slack]))


class _ClosedLoop(NamedTuple):
    """The closed loop in coordinates y = forth x where |P| is the identity.

    A huge P makes it far from normal in any others, and its Lyapunov equations lose all digits.
    """

    F: Matrix
    forth: Matrix
    back: Matrix

    @classmethod
    def of(cls, terms: Terms, P: Matrix) -> "_ClosedLoop":
        vectors = one_at_a_time(lambda P: jnp.linalg.eigh(P)[1], P)
        sizes, eps = jnp.abs(diagonal(congruence(P, vectors))), jnp.finfo(P.dtype).eps
        roots = jnp.sqrt(sizes + eps**0.5 * jnp.minimum(largest(P) + eps, 1) + eps * largest(P))
        forth, back = roots[:, None] * vectors.T, vectors / roots
        feedback = matmul(matmul(forth, terms.B[0]), matmul(terms.gain(P[None])[0], back))
        return cls(matmul(forth, matmul(terms.A, back)) - feedback, forth, back)

    def transposed(self) -> "_ClosedLoop":
        return _ClosedLoop(self.F.T, self.back.T, self.forth.T)

    def gramian(self, C: Matrices) -> tuple[Matrices, Flag]:
        """The X with FᵀX + XF + C = 0 in the original coordinates, and whether F is stable."""
        S, X = sign(-self.F, congruence(C, self.back))
        assert X is not None
        return congruence(X, self.forth), jnp.abs(trace(S) - len(S)) < 0.5


class _Iterate(NamedTuple):
    iterations: Count
    P: Matrix
    step: Matrix
    stable: Flag
    improving: Flag


def _newton(terms: Terms, P: Matrix) -> _Iterate:
    eps = jnp.finfo(P.dtype).eps

    def improve(now: _Iterate) -> _Iterate:
        first = now.iterations == 0
        P = jnp.where(first, now.P, now.P + now.step)
        step, stable = _ClosedLoop.of(terms, P).gramian(_residual(terms, P))
        # On an ill-conditioned equation a step may add more rounding than it removes.
        better = first | (stable & (largest(step) < 0.9 * largest(now.step)))
        unfinished = stable & (largest(step) > eps * (largest(P) + eps))
        moved = _Iterate(now.iterations + 1, P, symmetric_part(step), stable, unfinished)
        return select(better, moved, now._replace(improving=jnp.asarray(False)))

    def remembering(pair: tuple[_Iterate, _Iterate]) -> tuple[_Iterate, _Iterate]:
        now = improve(pair[0])
        return now, select(pair[0].iterations == 0, now, pair[1])

    going = lambda now: now.improving & (now.iterations < _MAX_NEWTON_STEPS)
    start = _Iterate(jnp.int32(0), P, P, jnp.asarray(True), jnp.asarray(True))
    last, first = while_loop(lambda pair: going(pair[0]), remembering, (start, start))
    # Steps that have hardly shrunk were rounding, and have led away from a better start.
    return select(largest(last.step) < largest(first.step) / 16, last, first)


def _is_marginal(terms: Terms, loop: _ClosedLoop, step: Matrix) -> Flag:
    """Whether Newton's next step, or a rounding of Q, would change a decay rate noticeably."""
    rounding = jnp.finfo(step.dtype).eps * jnp.abs(terms.Q[0]) * identity_like(step)
    reach = loop.transposed().gramian(matmul(terms.B[0], terms.G[0]))[0]
    shifts = jnp.sum(jnp.stack([step, loop.gramian(rounding)[0]]) * reach, axis=(1, 2))
    return ~(jnp.abs(shifts).sum() < _MARGINAL)


def algebraic_root(terms: Terms, rate: Scalar, near: tuple[Matrix, Flag] | None = None) -> Root:
    """The stabilising solution, with implicit derivatives.

    `rate` is roughly the fastest of the system. `near` is a guess, and whether to use it.
    """
    H = terms.generator().dense()
    units = balance(H, jnp.finfo(H.dtype).eps ** 0.5 * rate, hamiltonian=True)[: len(terms.A)]
    terms, P_units = _in_units(terms, units), units[:, None] * units
    frozen = lax.stop_gradient(terms)
    start = _stable_subspace(frozen)
    last = _newton(frozen, start if near is None else jnp.where(near[1], near[0] * P_units, start))
    loop = _ClosedLoop.of(frozen, last.P)

    def residual(P: Matrix) -> Matrix:
        F, K = terms.closed_loop(P[None]), terms.gain(P[None])
        return matmul(P, F) + matmul(F.T, P) + terms.running_cost(identity_like(P), K)[0]

    solver = lambda loop: lambda _, C: -loop.gramian(C)[0]
    P, _ = implicit_root(residual, last.P, solver(loop), solver(loop.transposed()))
    floor = jnp.finfo(P.dtype).eps * largest(1 / P_units)
    error = ratio(largest(last.step / P_units), largest(last.P / P_units) + floor)
    stabilising = last.stable & ~_is_marginal(frozen, loop, last.step)
    return Root(symmetric_part(P / P_units)[None], error + jnp.finfo(P.dtype).eps, stabilising)
