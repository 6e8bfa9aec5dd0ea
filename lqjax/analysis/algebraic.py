"""The algebraic Riccati equation of one cost, solved as closely as rounding allows."""

from typing import NamedTuple, Protocol, Self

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
from lqjax.tracing.trees import present, select

_MAX_NEWTON_STEPS = 40
# If rounding could move the closed loop's decay rates by this share, a mode counts as marginal.
_MARGINAL = 0.02


class Root(NamedTuple):
    P: Array
    error: Scalar
    stabilising: Flag


class Equation(Protocol):
    """What differs between continuous and discrete time."""

    @property
    def terms(self) -> Terms: ...

    def _replace(self, *, terms: Terms) -> Self: ...

    def units(self) -> Vector:
        """Those of the states in which it is balanced."""

    def start(self) -> Matrix:
        """A P near the stabilising solution."""

    def gain(self, P: Matrix) -> Matrix: ...

    def inputs(self, P: Matrix) -> Matrix:
        """BR⁻¹Bᵀ, with the curvature that the controls have at this P."""

    def residual(self, P: Matrix) -> Matrix: ...

    def accurate_residual(self, P: Matrix) -> Matrix:
        """Its terms cancel, so they are summed in extra precision, in a form in which the rounding
        of K has no first-order effect. It has no derivative."""

    def lyapunov(self, F: Matrix, C: Matrices) -> tuple[Matrices, Flag]:
        """All that the form C costs along the closed loop F, and whether that is stable."""


def _in_units(terms: Terms, units: Vector) -> Terms:
    """The terms for the state x / units."""
    rows = units[:, None]
    factors = dict(A=units / rows, B=1 / rows, Q=rows * units, G=1 / units, N=rows, H=units)
    given = {name: a for name in factors if (a := getattr(terms, name)) is not None}
    return terms._replace(**{name: a * factors[name] for name, a in given.items()})


def _least_squares(a: Matrix, b: Matrix) -> Matrix:
    q, r = jnp.linalg.qr(a)
    return jax.scipy.linalg.solve_triangular(r, matmul(q.T, b))


class Continuous(NamedTuple):
    terms: Terms
    #: Roughly the fastest of the system.
    rate: Scalar

    def units(self) -> Vector:
        H = self.terms.generator().dense()
        floor = jnp.finfo(H.dtype).eps ** 0.5 * self.rate
        return balance(H, floor, hamiltonian=True)[: len(self.terms.A)]

    def start(self) -> Matrix:
        """From the sign of the Hamiltonian: (sign + I) (I, P) = 0."""
        n, H = len(self.terms.A), self.terms.generator().dense()
        W = sign(H)[0] + identity_like(H)
        return symmetric_part(one_at_a_time(_least_squares, W[:, n:], -W[:, :n]))

    def gain(self, P: Matrix) -> Matrix:
        return self.terms.gain(P[None])[0]

    def inputs(self, P: Matrix) -> Matrix:
        return matmul(self.terms.B[0], self.terms.G[0])

    def residual(self, P: Matrix) -> Matrix:
        """−P′."""
        F, K = self.terms.closed_loop(P[None]), self.terms.gain(P[None])
        return matmul(P, F) + matmul(F.T, P) + self.terms.cost_under(K)[0]

    def accurate_residual(self, P: Matrix) -> Matrix:
        terms, K = self.terms, self.gain(P)
        (B,), (Q,), (R,) = terms.B, terms.Q, terms.R
        W = accurate_sum(split_matmul(P, B) + ([] if terms.N is None else [terms.N[0]]))
        slack = matmul(K.T, accurate_sum([-W.T, *split_matmul(R, K)]))
        PA = split_matmul(P, terms.A)
        parts = [Q, *PA, *(a.T for a in PA), *split_matmul(-W, K), slack]
        return symmetric_part(accurate_sum(parts))

    def lyapunov(self, F: Matrix, C: Matrices) -> tuple[Matrices, Flag]:
        S, X = sign(-F, C)
        return present(X), jnp.abs(trace(S) - len(S)) < 0.5


class _ClosedLoop(NamedTuple):
    """The closed loop in coordinates y = forth x where |P| is the identity.

    A huge P makes it far from normal in any others, and its Lyapunov equations lose all digits.
    """

    equation: Equation
    F: Matrix
    forth: Matrix
    back: Matrix

    @classmethod
    def of(cls, equation: Equation, P: Matrix) -> "_ClosedLoop":
        vectors = one_at_a_time(lambda P: jnp.linalg.eigh(P)[1], P)
        sizes, eps = jnp.abs(diagonal(congruence(P, vectors))), jnp.finfo(P.dtype).eps
        roots = jnp.sqrt(sizes + eps**0.5 * jnp.minimum(largest(P) + eps, 1) + eps * largest(P))
        forth, back = roots[:, None] * vectors.T, vectors / roots
        A, B = equation.terms.A, equation.terms.B[0]
        feedback = matmul(matmul(forth, B), matmul(equation.gain(P), back))
        return cls(equation, matmul(forth, matmul(A, back)) - feedback, forth, back)

    def transposed(self) -> "_ClosedLoop":
        return _ClosedLoop(self.equation, self.F.T, self.back.T, self.forth.T)

    def gramian(self, C: Matrices) -> tuple[Matrices, Flag]:
        """`Equation.lyapunov`, in the original coordinates."""
        X, stable = self.equation.lyapunov(self.F, congruence(C, self.back))
        return congruence(X, self.forth), stable


class _Iterate(NamedTuple):
    iterations: Count
    P: Matrix
    step: Matrix
    stable: Flag
    improving: Flag


def _newton(equation: Equation, P: Matrix) -> _Iterate:
    eps = jnp.finfo(P.dtype).eps

    def improve(now: _Iterate) -> _Iterate:
        first = now.iterations == 0
        P = jnp.where(first, now.P, now.P + now.step)
        step, stable = _ClosedLoop.of(equation, P).gramian(equation.accurate_residual(P))
        # On an ill-conditioned equation a step may add more rounding than it removes.
        # Far from the root, though, the steps need not shrink.
        far = largest(now.step) > eps**0.25 * largest(now.P)
        better = first | (stable & (far | (largest(step) < 0.9 * largest(now.step))))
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


def _is_marginal(loop: _ClosedLoop, P: Matrix, step: Matrix) -> Flag:
    """Whether Newton's next step, or a rounding of Q, would change a decay rate noticeably."""
    rounding = jnp.finfo(step.dtype).eps * jnp.abs(loop.equation.terms.Q[0]) * identity_like(step)
    reach = loop.transposed().gramian(loop.equation.inputs(P))[0]
    shifts = jnp.sum(jnp.stack([step, loop.gramian(rounding)[0]]) * reach, axis=(1, 2))
    return ~(jnp.abs(shifts).sum() < _MARGINAL)


def algebraic_root(equation: Equation, near: tuple[Matrix, Flag] | None = None) -> Root:
    """The stabilising solution, with implicit derivatives.

    `near` is a guess, and whether to use it.
    """
    units = equation.units()
    equation = equation._replace(terms=_in_units(equation.terms, units))
    frozen, P_units = lax.stop_gradient(equation), units[:, None] * units
    start = frozen.start()
    last = _newton(frozen, start if near is None else jnp.where(near[1], near[0] * P_units, start))
    loop = _ClosedLoop.of(frozen, last.P)
    solver = lambda loop: lambda _, C: -loop.gramian(C)[0]
    P, _ = implicit_root(equation.residual, last.P, solver(loop), solver(loop.transposed()))
    floor = jnp.finfo(P.dtype).eps * largest(1 / P_units)
    error = ratio(largest(last.step / P_units), largest(last.P / P_units) + floor)
    stabilising = last.stable & ~_is_marginal(loop, last.P, last.step)
    return Root(symmetric_part(P / P_units)[None], error + jnp.finfo(P.dtype).eps, stabilising)
