"""The infinite horizon: follow the finite one until it settles, then polish by Newton's method."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.elimination import inverse, solve
from lqjax.linalg.entries import identity_like, largest, ratio
from lqjax.linalg.exponential import expm
from lqjax.linalg.lyapunov import Lyapunov
from lqjax.linalg.products import accurate_matmul, matvec
from lqjax.linalg.spectrum import spectral_size
from lqjax.methods.base import require_narrow
from lqjax.passes.doubling import doubling_sweep
from lqjax.passes.report import Cause, Report, Status, first_cause, status_of
from lqjax.passes.routes import default_rtol
from lqjax.passes.stiff.riccati import riccati_pieces
from lqjax.passes.stiffness import stiffness
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.functions import record
from lqjax.problems.limits import require_memory
from lqjax.problems.system import System, build_system
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, PerPlayer, Scalar, Tree
from lqjax.solving import options
from lqjax.solving.failures import raise_first
from lqjax.solving.values import joined, shown
from lqjax.tracing import compilation
from lqjax.tracing.flow import scan, while_loop
from lqjax.tracing.rules import void_unless
from lqjax.tracing.trees import is_traced, pick, select

_GROWTH = 16
_STEPS_PER_WINDOW = 4096
# Past this many unknowns, one player's Newton step is solved as a Lyapunov equation.
_DENSE_ALONE = 400
_SIGN_ITERATIONS = 32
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
    that ends with `QT`. Derivatives are implicit. `T` and `x0` are not needed.

    Args:
        problem: A `Problem`, a `ZeroSumGame`, or an open-loop or feedback Nash `Game`.
        throw: As for `solve`.

    Raises:
        SolveError: There is no stabilising solution, or the horizon does not settle on one.
    """
    problem = options.read_problem(problem, needs=())
    if problem._form() == "stackelberg":
        raise ValueError(
            'equilibrium must be "open_loop" or "feedback" for a steady state; got "stackelberg", '
            "whose controls are not a feedback of x."
        )
    result, report = _steady_state(problem)
    if throw and not is_traced((problem, report)):
        raise_first(problem, report)
    return result


@compilation.jit()
def _steady_state(problem: LinearQuadratic) -> tuple[SteadyState, Report]:
    zero, n = jnp.zeros((), problem._dtype), problem.n
    whole = build_system(problem._with(t0=zero, T=zero + 1, x0=jnp.zeros(n, zero.dtype)))
    if not whole.constant:
        raise ValueError("steady_state needs constant coefficients; got one that depends on t.")
    extended = whole.terms(zero)
    terms = extended.leading(n)
    system = whole.between(zero, zero + 1, whole.x0[:n], whole.QT[:, :n, :n])
    system = lax.stop_gradient(
        system.replace(terms=record(lambda _: terms, zero.dtype, lift=False))
    )
    rate = stiffness(system)
    rate = jnp.where(rate > 0, rate, 1)

    limit, settled = _long_horizon(system, rate)
    P, error = _polish(system, terms, limit, rate)
    gain = joined(problem, extended.gain(_with_offsets(whole, extended, P)))
    feedforward = -jnp.sum(gain[:, n:], axis=1)
    if whole.origin is not None:
        feedforward += matvec(gain[:, :n], whole.origin)
    cause = first_cause(
        (whole.sample(zero[None]).bad_time(constants=True) > -jnp.inf, Cause.BAD_DATA),
        (~settled, Cause.NO_STEADY_STATE),
        (~(error < jnp.sqrt(default_rtol(system))), Cause.INACCURATE),
    )
    report = Report.blank(zero.dtype).erring(error).failing(cause)
    P, K, feedforward = void_unless(
        report.ok, (shown(problem, P), gain[:, :n], feedforward), pick(problem)
    )
    return SteadyState(P, K, feedforward, error, status_of(report.cause)), report


def _long_horizon(system: System, rate: Scalar) -> tuple[PerPlayer, Flag]:
    """P after ever longer windows of time, and whether it settled with a stable closed loop."""
    terms, P = system.terms(system.t0), system.QT
    if system.form in ("control", "cooperative"):
        # From above, P reaches the stabilising solution even if Q misses an unstable mode.
        reach = largest(terms.generator().row)
        size = jnp.where(reach > 0, rate / reach, 1) + largest(terms.Q) / rate
        P = size * identity_like(P)[None]
    elif system.linear:
        require_narrow(system, "steady_state", "solve over a long horizon")

    def window(state: Tree) -> Tree:
        span, P, _, _ = state
        piece = system.replace(T=span, QT=P)
        if system.linear:
            sweep = doubling_sweep(piece, jnp.stack([piece.t0, span]), jnp.inf)
            new, report = sweep.P[0], sweep.report
        else:
            rtol = jnp.asarray(10 * default_rtol(system), P.dtype)
            _, new, report = riccati_pieces(piece, rtol, jnp.int32(_STEPS_PER_WINDOW), 0)
        stable = spectral_size(expm(span * terms.closed_loop(new))) < 0.01
        # Where the limit is zero, P never stops changing against its own size.
        floor = system.eps * largest(start)
        still = largest(new - P) <= system.eps ** (1 / 3) * (largest(new) + floor)
        return _GROWTH * span, new, report.ok, stable & still

    # Beyond this, rounding alone could make a marginal mode look stable.
    going = lambda state: state[2] & ~state[3] & (state[0] * rate * system.eps < 2)
    start = P
    _, P, ok, settled = while_loop(
        going, window, (1 / rate, P, jnp.asarray(True), jnp.asarray(False))
    )
    return P, ok & settled


def _inverse_jacobian(residual: Callable, terms: Terms, P: PerPlayer, symmetric: bool) -> Callable:
    if len(P) == 1 and P.size > _DENSE_ALONE and symmetric:
        return Lyapunov.factor(-terms.closed_loop(P), _SIGN_ITERATIONS).solve
    require_memory(
        24 * P.size**2, "The Jacobian of this game's steady state", "Solve over a long horizon."
    )
    inverted = inverse(jax.jacfwd(residual)(P).reshape(P.size, P.size))
    return lambda C: matvec(inverted, C.ravel()).reshape(C.shape)


def _accurate_residual(terms: Terms, P: PerPlayer) -> PerPlayer:
    """P′ for one player. Near the root its terms cancel, so they are summed in extra precision."""
    (B,), (Q,), (K,), (own,) = terms.B, terms.Q, terms.gain(P), P
    W = accurate_matmul(own, B) if terms.N is None else accurate_matmul(own, B) + terms.N[0]
    left, right = [identity_like(Q), terms.A.T, own, -W], [Q, own, terms.A, K]
    return -accurate_matmul(jnp.hstack(left), jnp.vstack(right))[None]


def _polish(system: System, terms: Terms, P: PerPlayer, rate: Scalar) -> tuple[PerPlayer, Scalar]:
    """The root of P′ = 0 next to `P`, with implicit derivatives, and its estimated error."""

    def residual(P: PerPlayer, terms: Terms) -> PerPlayer:
        if system.linear:
            return system.riccati(terms, P)
        # The feedback equations say nothing of P's antisymmetric part.
        return system.riccati(terms, system.tidy(P)) + rate * (P - P.mT)

    frozen = lax.stop_gradient(terms)
    correct = _inverse_jacobian(lambda P: residual(P, frozen), frozen, P, system.symmetric)

    def newton(function: Callable, P: PerPlayer) -> tuple[PerPlayer, Scalar]:
        remainder = functools.partial(_accurate_residual, frozen) if len(P) == 1 else function

        def improve(state: Tree, _: None) -> Tree:
            moved = system.tidy(state[0] - state[1])
            step = correct(remainder(moved))
            # On an ill-conditioned equation a step may add more rounding than it removes.
            return select(largest(step) < largest(state[1]) / 4, (moved, step), state), None

        P, step = scan(improve, (P, correct(remainder(P))), length=_NEWTON_STEPS)[0]
        return P, ratio(largest(step), largest(P))

    def tangent_solve(apply: Callable, b: PerPlayer) -> PerPlayer:
        transposed = lambda _, c: jax.linear_transpose(correct, b)(c)[0]
        return lax.custom_linear_solve(apply, b, lambda _, c: correct(c), transposed)

    P, error = lax.custom_root(lambda P: residual(P, terms), P, newton, tangent_solve, has_aux=True)
    return system.tidy(P), lax.stop_gradient(error)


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
