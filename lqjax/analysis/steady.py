"""The infinite horizon. In a game, the finite one is followed until it settles."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.analysis.algebraic import Root, algebraic_root
from lqjax.linalg.eigen import eigenvalues
from lqjax.linalg.elimination import inverse, solve
from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.exponential import expm
from lqjax.linalg.implicit import implicit_root
from lqjax.linalg.products import matmul, matvec
from lqjax.linalg.spectrum import spectral_size
from lqjax.methods.base import require_narrow
from lqjax.passes.doubling.rounds import doubling_pass
from lqjax.passes.routes import default_rtol
from lqjax.passes.shared.report import Cause, Report, Status, first_cause, status_of
from lqjax.passes.shared.stiffness import stiffness
from lqjax.passes.stiff.riccati import riccati_pieces
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.building import build_system
from lqjax.problems.control import Problem, plant_of
from lqjax.problems.functions import record
from lqjax.problems.limits import require_memory
from lqjax.problems.reader import Reader
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, PerPlayer, Scalar
from lqjax.solving import options
from lqjax.solving.failures import raise_first
from lqjax.solving.values import joined, shown
from lqjax.tracing import compilation
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.flow import scan, while_loop
from lqjax.tracing.trees import is_traced, lenient, pick, select

_GROWTH = 16
_STEPS_PER_WINDOW = 4096
_NEWTON_STEPS = 4


class SteadyState(NamedTuple):
    """The stationary law u = −K x + feedforward, with P shaped as one entry of `Solution.P`.

    `error` estimates that of P, relative to its largest entry. `status` is a `Status`.
    """

    P: Array
    K: Array
    feedforward: Array
    error: Array
    status: Array

    @property
    def ok(self) -> Array:
        """Whether a stabilising solution was found."""
        return self.status == Status.OK.value


def steady_state(problem: LinearQuadratic, *, throw: bool = True) -> SteadyState:
    """The infinite-horizon solution of a problem with constant coefficients.

    For a control problem this is the stabilising solution of the algebraic Riccati equation.
    A game may have several stationary equilibria: this returns the limit of the finite horizon
    that ends with `QT`. With a discount ρ, stable means growing more slowly than exp(ρt/2).
    Derivatives are implicit. `T` and `x0` are not needed.

    Args:
        problem: A `Problem`, a `ZeroSumGame`, or an open-loop or feedback Nash `Game`.
        throw: As for `solve`.

    Raises:
        SolveError: There is no stabilising solution, or the horizon does not settle on one.
    """
    problem = options.read_problem(problem, needs=())
    options.refuse_target(problem, "steady_state", "There is no final time to meet it at.")
    if problem._form() == "stackelberg":
        raise ValueError(
            'equilibrium must be "open_loop" or "feedback" for a steady state; got "stackelberg", '
            "whose controls are not a feedback of x."
        )
    result, report = _steady_state(problem)
    if throw and not is_traced((problem, report)):
        raise_first(problem, report)
    return result


def lqr(
    A: Any,
    B: Any = None,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    *,
    integral_action: Any = None,
) -> tuple[Array, Array, Array]:
    """`K, S, E = lqr(A, B, Q, R, N)` or `lqr(sys, Q, R, N)`, as in python-control and MATLAB.

    K is the gain in u = −Kx, S solves the algebraic Riccati equation, and E holds the eigenvalues
    of A − BK. All are differentiable, E once and where it does not repeat. It fails as
    `steady_state` does.

    With `integral_action=C`, the integrals of Cx follow x as further states, which Q, N, K and S
    cover.
    """
    if hasattr(A, "B") or (callable(A) and hasattr(A, "dt")):
        weights = [weight for weight in (B, Q, R, N) if weight is not None]
        if len(weights) not in (2, 3):
            raise ValueError(
                f"lqr(sys, Q, R, N=None) takes two or three weights; got {len(weights)}."
            )
        (A, B), (Q, R, N) = plant_of(A), [*weights, None][:3]
    if integral_action is not None:
        A, B = _with_integrals(
            Reader(dict(A=A, B=B, Q=Q, R=R, C=integral_action)), A, B, integral_action
        )
    problem = Problem(A, B, Q, R, N=N)
    steady = steady_state(problem)
    return steady.K, steady.P, _poles(problem, steady.K)


@lenient
def _with_integrals(read: Reader, A: Any, B: Any, C: Any) -> tuple[Array, Array]:
    A, n = read.dynamics(A)
    A, B = read.fixed(A, "A", (n, n)), read.fixed(B, "B", (n, None))
    C = read.fixed(C, "integral_action", (None, n))
    return jnp.pad(jnp.vstack([A, C]), ((0, 0), (0, len(C)))), jnp.pad(B, ((0, len(C)), (0, 0)))


@compilation.jit()
def _poles(problem: Problem, K: Array) -> Array:
    terms = problem._terms(problem.t0)
    return eigenvalues(terms.A - matmul(terms.B[0], K))


@compilation.jit()
@partial(fallible, ok=lambda out: out[0].ok)
def _steady_state(problem: LinearQuadratic) -> tuple[SteadyState, Report]:
    zero, n = jnp.zeros((), problem._dtype), problem.n
    whole = build_system(problem._with(t0=zero, T=zero + 1, x0=jnp.zeros(n, zero.dtype)))
    if not whole.constant:
        raise ValueError("steady_state needs constant coefficients; got one that depends on t.")
    extended = whole.terms(zero)
    terms = extended.leading(n)._replace(game=None)
    system = whole.between(zero, zero + 1, whole.x0[:n], whole.QT[:, :n, :n]).replace(
        origin=None, affine=False
    )
    system = lax.stop_gradient(
        system.replace(function=record(lambda _: terms, zero.dtype, lift=False))
    )
    rate = stiffness(system)
    rate = jnp.where(rate > 0, rate, 1)

    if system.form in ("control", "cooperative"):
        P, error, found = algebraic_root(terms.undiscounted(), rate)
    else:
        limit, settled = _long_horizon(system, rate)
        one_cost = system.form == "zero_sum"
        P, error, found = (
            algebraic_root(terms.undiscounted(), rate, limit[0])
            if one_cost
            else _polish(system, terms, limit, rate)
        )
        found &= settled
    gain = joined(problem, extended.gain(_with_offsets(whole, extended, P)))
    feedforward = -jnp.sum(gain[:, n:], axis=1)
    if whole.origin is not None:
        feedforward += matvec(gain[:, :n], whole.origin)
    cause = first_cause(
        (whole.sample(zero[None]).bad_time(constants=True) > -jnp.inf, Cause.BAD_DATA),
        (~found, Cause.NO_STEADY_STATE),
        (~(error < jnp.sqrt(default_rtol(system))), Cause.UNSTEADY_ROUNDING),
    )
    report = Report.blank(zero.dtype).erring(error).failing(cause)
    P, K, feedforward = void_unless(
        report.ok, (shown(problem, P), gain[:, :n], feedforward), pick(problem)
    )
    return SteadyState(P, K, feedforward, error, status_of(report.cause)), report


class _Window(NamedTuple):
    span: Scalar
    P: PerPlayer
    ok: Flag
    settled: Flag


def _long_horizon(system: System, rate: Scalar) -> tuple[PerPlayer, Flag]:
    """P after ever longer windows of time, and whether it settled with a stable closed loop."""
    terms = system.terms(system.t0)
    if system.linear:
        require_narrow(system, "steady_state", "solve over a long horizon")

    def window(last: _Window) -> _Window:
        piece = system.replace(T=last.span, QT=last.P)
        if system.linear:
            knots = jnp.stack([piece.t0, piece.T])
            loop = doubling_pass(piece, knots, None, budget=_STEPS_PER_WINDOW)
            P, report = loop.P[0], loop.report
        else:
            rtol = jnp.asarray(10 * default_rtol(system), system.dtype)
            _, P, report = riccati_pieces(piece, rtol, jnp.int32(_STEPS_PER_WINDOW), 0)
        stable = spectral_size(expm(last.span * terms.undiscounted().closed_loop(P))) < 0.01
        # Where the limit is zero, P never stops changing against its own size.
        floor = system.eps * largest(system.QT)
        still = largest(P - last.P) <= system.eps ** (1 / 3) * (largest(P) + floor)
        return _Window(_GROWTH * last.span, P, report.ok, stable & still)

    # Beyond this, rounding alone could make a marginal mode look stable.
    going = lambda last: last.ok & ~last.settled & (last.span * rate * system.eps < 2)
    first = _Window(1 / rate, system.QT, jnp.asarray(True), jnp.asarray(False))
    last = while_loop(going, window, first)
    return last.P, last.ok & last.settled


def _polish(system: System, terms: Terms, P: PerPlayer, rate: Scalar) -> Root:
    """The root of a game's P′ = 0 next to `P`, with implicit derivatives."""

    def residual(P: PerPlayer, terms: Terms) -> PerPlayer:
        if system.linear:
            return system.riccati(terms, P)
        # The feedback equations say nothing of P's antisymmetric part.
        return system.riccati(terms, system.tidy(P)) + rate * (P - P.mT)

    what = "The Jacobian of this game's steady state"
    require_memory(24 * P.size**2, what, "Solve over a long horizon.")
    inverted = inverse(jax.jacfwd(residual)(P, lax.stop_gradient(terms)).reshape(P.size, P.size))
    times = lambda matrix, C: matvec(matrix, C.ravel()).reshape(C.shape)

    def newton(function: Callable, P: PerPlayer) -> tuple[PerPlayer, Scalar]:
        def improve(now: tuple[PerPlayer, PerPlayer], _: None) -> tuple:
            P, step = now
            moved = system.tidy(P - step)
            next_step = times(inverted, function(moved))
            # On an ill-conditioned equation a step may add more rounding than it removes.
            return select(largest(next_step) < largest(step) / 4, (moved, next_step), now), None

        P, step = scan(improve, (P, times(inverted, function(P))), length=_NEWTON_STEPS)[0]
        return P, ratio(largest(step), largest(P))

    solvers = lambda _, C: times(inverted, C), lambda _, C: times(inverted.T, C)
    P, error = implicit_root(lambda P: residual(P, terms), P, *solvers, find=newton)
    return Root(system.tidy(P), lax.stop_gradient(error), jnp.asarray(True))


def _with_offsets(system: System, terms: Terms, P: PerPlayer) -> PerPlayer:
    """P for the state (x, 1) if there are affine terms. Its last column solves a linear system."""
    n = system.n
    if len(system.x0) == n:
        return P

    def extend(offsets: Array) -> PerPlayer:
        offsets = offsets.reshape(-1, n)
        padded = jnp.pad(P, ((0, 0), (0, 1), (0, 1)))
        return padded.at[:, :n, n].set(offsets).at[:, n, :n].set(offsets)

    slope = lambda offsets: system.riccati(terms, extend(offsets))[:, :n, n].ravel()
    zero = jnp.zeros(len(P) * n, P.dtype)
    return extend(-solve(jax.jacfwd(slope)(zero), slope(zero)[:, None]))
