"""`kalman`: the Kalman filter, as the dual control problem with time reversed."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.analysis.discrete.filter import discrete_filter, is_consistent
from lqjax.analysis.steady import steady_state
from lqjax.linalg.magnus import gauss
from lqjax.linalg.products import combine, congruence
from lqjax.passes.routes import default_rtol
from lqjax.passes.shared.estimate import ErrorEstimator
from lqjax.passes.shared.poles import convex_players
from lqjax.passes.shared.report import NEVER, Cause, Report, SolveError, Status, status_of
from lqjax.passes.shared.stiffness import typical_terms
from lqjax.passes.stiff.collocation import Piece
from lqjax.passes.stiff.riccati import Pieces, riccati_pieces
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.building import build_system, with_jumps_apart
from lqjax.problems.control import Problem
from lqjax.problems.extensions import with_noise
from lqjax.problems.functions import record
from lqjax.problems.games import players_of
from lqjax.problems.reader import Reader
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Scalar
from lqjax.solving import options
from lqjax.solving.failures import InvalidSolve, raise_first
from lqjax.solving.modes import why_no_filter
from lqjax.solving.solver import solve
from lqjax.tracing import compilation
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.tape import LONG, repeat
from lqjax.tracing.trees import entry, is_traced, lenient, pick

_NODES, _WEIGHTS = gauss(10)
_TABLE_BYTES = 2e8
_INCONSISTENT = (
    "N is too large for the two noises that it correlates: [[GGᵀ, N], [Nᵀ, V]] must be positive "
    "semidefinite. N is G times the cross-intensity of dw and dv."
)


class Filter(NamedTuple):
    """The filter dx̂ = (Ax̂ + Bu + c) dt + L (dy − Cx̂ dt), which starts from x0.

    In discrete time it is x̂(t + dt) = Ax̂ + Bu + c + L (y − Cx̂), as in python-control's `dlqe`: x̂
    is predicted from the earlier measurements. L at T repeats the last step's.

    Attributes:
        ts: The output times, `(m,)`; None for the steady filter, which has no time axis.
        L: The gains, `(m, n, outputs)`.
        covariance: That of the error x − x̂, `(m, n, n)`.
        cost: The expected cost of u = −K x̂ + feedforward. None for a game, and without T or x0.
        status: A `Status`, as an integer array.
    """

    ts: Array | None
    L: Array
    covariance: Array
    cost: Array | None
    status: Array


@lenient
def kalman(
    problem: LinearQuadratic, C: Any, V: Any, *, N: Any = None, ts: Any = None, throw: bool = True
) -> Filter:
    """The Kalman–Bucy filter for the measurements dy = Cx dt + dv.

    With `dt` it is the Kalman filter for y = Cx + v at each step. V and N are then covariances, and
    V may be singular.

    Args:
        problem: It gives A, `noise` and `cov0`. Without `T` the filter is the steady one.
        C: The output matrix, `(outputs, n)`, or a function of t.
        V: The intensity of v, positive definite, or a function of t.
        N: The cross-intensity of the state's noise G dw with dv, `(n, outputs)`, or a function
            of t. [[GGᵀ, N], [Nᵀ, V]] must be positive semidefinite.
        ts: Sorted output times; by default 101 equal ones.
        throw: As for `solve`.
    """
    problem = options.read_problem(problem, needs=())
    game = players_of(problem)
    if not game._noisy:
        raise ValueError("problem must have noise or cov0, or there is nothing to estimate.")
    dual = _dual(game, C, V, N)
    if N is None and not game._discrete:
        return _filter(problem, dual, ts, throw)
    consistent = (is_consistent if game._discrete else _is_consistent)(dual)
    if throw and not is_traced(consistent) and not consistent:
        message = "V must be positive semidefinite." if N is None else _INCONSISTENT
        raise InvalidSolve(message, Status.INVALID_INPUT)
    filter_ = _filter(problem, dual, ts, throw)
    results = (filter_.L, filter_.covariance, filter_.cost)
    L, covariance, cost = _voided(consistent, results, pick((problem, dual)))[1]
    status = jnp.where(consistent, filter_.status, Status.INVALID_INPUT.value)
    return Filter(filter_.ts, L, covariance, cost, status)


@compilation.jit()
@partial(fallible, ok=lambda out: out[0])
def _voided(ok: Flag, results: tuple, inputs: list[Array]) -> tuple[Flag, tuple]:
    return ok, void_unless(ok, results, inputs)


@compilation.jit()
def _is_consistent(dual: Problem) -> Flag:
    """Whether some noise has these intensities: the dual problem's running cost is convex."""
    system = build_system(dual if dual.T is not None else dual._with(T=dual.t0 + 1))
    return convex_players(system)[0] | (typical_terms(system).bad_time(constants=True) > NEVER)


def _filter(problem: LinearQuadratic, dual: Problem, ts: Any, throw: bool) -> Filter:
    game = players_of(problem)
    if game.T is None:
        if ts is not None:
            raise ValueError("ts needs a problem with T; without one the filter is steady.")
        steady = steady_state(dual, throw=False)
        if throw and not is_traced(steady.status) and not steady.ok:
            raise SolveError(why_no_filter(dual), Status(int(steady.status)))
        return Filter(None, steady.K.T, steady.P, None, steady.status)

    times = None if ts is None else options.read_times(ts, game, 8)
    if game._discrete:
        (outputs, L, covariance, cost), report = discrete_filter(problem, dual, times)
        if throw and not is_traced(report):
            _raise(game, report)
        return Filter(outputs, L, covariance, cost, status_of(report.cause))
    solved = solve(dual, ts=None if times is None else -times[::-1], throw=False)
    report, cost = solved._record.report, None
    report = report._replace(time=-report.time)
    if problem._form() == "control" and game.x0 is not None:
        mean = solve(game._with(noise=None, cov0=None), ts=jnp.stack([game.T]), throw=throw)
        cost, report = _expected_cost(
            game, dual, jnp.sum(mean.cost), report.joined(mean._record.report)
        )
    if throw and not is_traced(report):
        _raise(game, report)
    return Filter(
        0 - solved.ts[::-1], solved.K[::-1].mT, solved.P[::-1], cost, status_of(report.cause)
    )


def _raise(game: LinearQuadratic, report: Report) -> None:
    if report.cause == Cause.NO_MEASUREMENT:
        raise SolveError(
            f"There is no filter: at t = {report.time:.9g} the covariance V + CΣCᵀ of the "
            "measurement is singular. Raise V or cov0, or drop the rows of C that repeat others.",
            Status.FINITE_ESCAPE,
        )
    try:
        raise_first(game, report)
    except ValueError as error:
        raise type(error)(
            f"{error} C and N must be finite too, and V positive definite.", Status.INVALID_INPUT
        ) from None


def _dual(game: LinearQuadratic, C: Any, V: Any, N: Any) -> Problem:
    """The control problem whose P, at the time −t, is the covariance of the filter's error.

    In discrete time it keeps the game's own times, and its steps are to be taken in reverse.
    """
    read, n, dtype = Reader({"dtype": game.t0, "dt": game.dt}), game.n, game._dtype
    C, (outputs, _) = read.one(C, "C", (None, n))
    V = read.control_weight(V, "V", outputs)
    N = read.optional(N, "N", (n, outputs))
    at = lambda value, t, *shape: jnp.asarray(
        value(t) if callable(value) else value, dtype
    ).reshape(shape)
    parts = (
        lambda t: game._stack("A", t)[0].T,
        lambda t: at(C, t, outputs, n).T,
        game._intensity,
        lambda t: at(V, t, outputs, outputs),
        *([] if N is None else [lambda t: at(N, t, n, outputs)]),
    )
    forward = [record(part, dtype) for part in parts]
    if game._discrete:
        own = (f(game.t0) if f.program.constant else f for f in forward)
        times = dict(t0=game.t0, T=game.T, dt=game.dt, x0=np.zeros(n, dtype))
        dual = Problem(**dict(zip("ABQRN", own, strict=False)), QT=game.cov0, **times)
        return (
            dual if game.T is None else dual._with(_steps=options.read_discrete_steps(game, None))
        )
    reverse = lambda f: f(game.t0) if f.program.constant else record(lambda s: f(-s), dtype)
    breaks = -jnp.concatenate(
        [game.breakpoints, *(k.astype(dtype) for f in forward for k in f.knots)]
    )
    horizon = {} if game.T is None else dict(t0=-game.T, T=-game.t0, breakpoints=breaks)
    coefficients = dict(zip("ABQRN", map(reverse, forward), strict=False))
    return Problem(**coefficients, QT=game.cov0, x0=np.zeros(n, dtype), **horizon)


class _Polynomials(NamedTuple):
    """A system's P over its horizon."""

    system: System
    pieces: Pieces

    @classmethod
    def of(cls, system: System) -> "_Polynomials":
        rows = int(np.clip(_TABLE_BYTES / (8 * Piece.width(system.QT)), 512, 8192))
        rtol = jnp.asarray(default_rtol(system) / 10, system.dtype)
        floor = ErrorEstimator.of(system, jnp.stack([system.t0, system.T]), rtol).P_floor()
        return cls(system, riccati_pieces(system, rtol, jnp.int32(rows), rows, floor))

    def edges(self) -> Array:
        """The early ends of the pieces, latest first, padded with t0."""
        table = self.pieces.table[1:]
        used = jnp.arange(len(table)) < self.pieces.report.steps
        return jnp.where(
            used, jax.vmap(lambda row: Piece.of(row, self.system.QT).early)(table), self.system.t0
        )

    def at(self, ts: Array) -> Array:
        """P at times within one piece."""
        row = 1 + jnp.sum(self.edges() > ts.mean(), dtype=jnp.int32)
        row = jnp.minimum(row, jnp.maximum(self.pieces.report.steps, 1))
        return Piece.of(entry(self.pieces.table, row), self.system.QT).at(ts)[:, 0]


@compilation.jit()
@partial(fallible, ok=lambda out: out[1].ok)
def _expected_cost(
    game: LinearQuadratic, dual: Problem, mean: Scalar, report: Report
) -> tuple[Scalar, Report]:
    """The mean's cost, plus tr(P cov0), plus ∫ tr(P GGᵀ) + tr(KᵀRK Σ) dt for the filter's Σ.

    The integral needs P, which runs backward, and Σ, which runs forward, at the same times. So both
    are kept as piecewise polynomials, and it is summed between all their joints.
    """
    game, dual = with_jumps_apart(game), with_jumps_apart(dual)
    control = _Polynomials.of(with_noise(build_system(game), game).unstarted())
    error = _Polynomials.of(build_system(dual).unstarted())
    system = control.system
    edges = jnp.concatenate([system.t0[None], control.edges(), -error.edges(), system.T[None]])
    edges = jnp.sort(edges)
    first = jnp.sum(edges <= system.t0, dtype=jnp.int32) - 1
    count = jnp.sum(edges < system.T, dtype=jnp.int32) - first

    def add(k: Count, total: Scalar, args: tuple) -> Scalar:
        control, error, edges, first = args
        early, late = (control.system.anchored(entry(edges, first + k + i)) for i in (0, 1))
        ts = early + (late - early) * _NODES.astype(edges.dtype)

        def rate(terms: Any, P: Array, covariance: Array) -> Array:
            lost = congruence(terms.R, terms.gain(P[None]))
            return P[None] * terms.noise + lost * covariance

        rates = control.system.sample(ts, late).map(rate, control.at(ts), error.at(-ts))
        rates = control.system.faded(rates, ts - control.system.t0)
        return total + (late - early) * combine(_WEIGHTS, rates).sum()

    total = mean + jnp.sum(control.pieces.P0[0] * error.system.QT[0])
    total = repeat(add, count, total, (control, error, edges, first), LONG)
    report = report.joined(control.pieces.report).joined(error.pieces.report)
    return void_unless(report.ok, total, pick((game, dual))), report
