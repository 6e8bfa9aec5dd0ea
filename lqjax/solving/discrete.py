"""`solve` for a linear-quadratic problem in discrete time."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.entries import largest, last_failure
from lqjax.linalg.products import matvec
from lqjax.linalg.spectrum import is_semidefinite
from lqjax.passes.discrete.recursion import (
    Law,
    backward,
    closed_loops,
    costs_along,
    path_from_start,
    report_on,
)
from lqjax.passes.discrete.rounding import Solved, estimate
from lqjax.passes.discrete.target import on_target
from lqjax.passes.routes import default_rtol_in
from lqjax.passes.shared.report import Cause, Report, code, first_cause, status_of
from lqjax.problems.base import LinearQuadratic, Model
from lqjax.problems.discrete import DiscreteSystem, build_discrete
from lqjax.problems.functions import record
from lqjax.problems.games import players_of
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, Matrices, Matrix, Scalar, Times
from lqjax.solving import options
from lqjax.solving.linear_quadratic import for_any_batch, overruled, shown_costs, with_finite_ends
from lqjax.solving.noise import Noise, covariances, first_covariance
from lqjax.solving.results import ROUNDING_ALLOWANCE
from lqjax.solving.solution import Solution, Stats
from lqjax.solving.times import SLACK
from lqjax.solving.values import Values, joined, shown
from lqjax.tracing import compilation
from lqjax.tracing.failing import void_unless
from lqjax.tracing.flow import in_one_turn
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import pick, present, select, take

# With up to so many entries in P, a solve takes less time than it does to wake a thread.
_TINY = 36


class Record(NamedTuple):
    report: Report
    #: Those of all steps, unless the solution's own are.
    values: Values | None
    noise: Noise | None


def default_limit(dtype: np.dtype) -> float:
    return ROUNDING_ALLOWANCE * default_rtol_in(dtype)


class Request(eqx.Module):
    """The options of a solve, checked."""

    ts: Any
    #: The estimate above which the solve fails.
    limit: Any
    steps: int = eqx.field(static=True)

    @classmethod
    def read(
        cls,
        problem: Model,
        method: Any = None,
        *,
        steps: Any = None,
        rtol: Any = None,
        ts: Any = None,
        **iterative: Any,
    ) -> "Request":
        options.refuse_iterative(**iterative)
        options.refuse_continuous_method(method)
        if problem._waypoints is not None:
            raise ValueError(
                "waypoints are not supported with dt in a Problem. Solve constrained(problem), "
                "which keeps them."
            )
        steps = options.read_discrete_steps(problem, steps)
        options.require_room(problem, steps + 1, "Take longer steps, or a shorter horizon.")
        ts = None if ts is None else options.read_times(ts, problem, SLACK)
        return cls(
            ts, options.read_rtol(default_limit(problem._dtype) if rtol is None else rtol), steps
        )

    def solve(self, problem: LinearQuadratic) -> Solution:
        problem = problem._with(_steps=self.steps)
        return dataclasses.replace(_solve(problem, self), _problem=problem)

    def uniform(self) -> "Request":
        return self

    def attempt(self, problem: LinearQuadratic, complete: bool) -> tuple[Solution, Flag]:
        return self.solve(problem), jnp.asarray(False)


@compilation.jit()
def _solve(problem: LinearQuadratic, request: Request) -> Solution:
    wrappers: Any = dict(alone=in_one_turn) if problem._output_size <= _TINY else {}
    return for_any_batch(lambda *args: (varying(_solve_one(*args)), None), **wrappers)(
        problem, request
    )[0]


def _free(system: DiscreteSystem) -> Solved:
    path = path_from_start(system, law := backward(system))
    return Solved(law, path, costs_along(system, path))


def solve_free(system: DiscreteSystem, limit: Scalar | float) -> tuple[Solved, Report]:
    solved = _free(system)
    error = estimate(system, solved, _free, limit, probes=len(system.QT) == 1)
    return solved, report_on(system, solved.law).erring(error)


def _aimed(
    game: LinearQuadratic, system: DiscreteSystem, limit: Scalar
) -> tuple[Solved, Array, Report]:
    """The law is that of the free problem. If that has none, the one with the target stands in."""
    target, size = present(game._target(present(game.T))), len(system.x0)
    solved, multiplier, report = on_target(system, target, limit)
    free, other = solve_free(system.replace(x0=0 * system.x0), limit)
    stands = other.ok & (other.error <= limit)
    own = solved.law.P[..., :size, :size], solved.law.K[..., :size]
    P, K = select(stands, (free.law.P, free.law.K), own)
    cause = jnp.where(jnp.isfinite(largest(target.C)), report.cause, code(Cause.BAD_DATA))
    error = jnp.maximum(report.error, jnp.where(stands, other.error, 0))
    solved = solved._replace(law=solved.law._replace(P=P, K=K))
    return solved, multiplier, report._replace(cause=cause, error=error)


def intensities(game: LinearQuadratic) -> Matrices:
    """The covariance that each step adds."""
    function = record(game._intensity, game._dtype, lift=False)
    return jax.vmap(function)(game._clock.time(jnp.arange(present(game._steps)), function.knots))


def _noise(game: LinearQuadratic, system: DiscreteSystem, law: Law) -> Noise:
    n = system.n
    system, law = system.changed(lambda terms: terms.leading(n)), law._replace(K=law.K[..., :n])
    transitions, added = closed_loops(system, law), intensities(game)
    covariance = covariances(first_covariance(game), transitions, added)

    def expected(terms: Terms, K: Matrices, covariance: Matrix) -> Array:
        own = terms.game or terms
        return jnp.sum(own.cost_under(K.reshape(len(own.R), -1, n)) * covariance, (1, 2))

    each = system.samples.map(expected, law.K, covariance[:-1])
    final = jnp.sum(system.cost_T[:, :n, :n] * covariance[-1], (1, 2))
    return Noise(transitions, added, covariance, system.faded(jnp.concatenate([each, final[None]])))


def _values(problem: LinearQuadratic, system: DiscreteSystem, solved: Solved) -> Values:
    """At every step, and at T, where u and the law repeat those of the last step."""
    n, (law, path, _), rows = system.n, solved, jax.vmap(partial(joined, problem))
    gain, u, x = rows(law.K), -rows(path.effort[..., None])[..., 0], system.states(path.x)
    K, feedforward = gain[..., :n], -jnp.sum(gain[..., n:], axis=-1)
    if players_of(problem).xT is not None:
        feedforward = u + matvec(K, x[:-1])
    elif system.origin is not None:
        feedforward += matvec(K, system.origin)
    u, K, feedforward = (jnp.concatenate([a, a[-1:]]) for a in (u, K, feedforward))
    P = jax.vmap(partial(shown, problem))(law.P[..., :n, :n])
    return Values(None, x, u, P, K, feedforward)  # type: ignore[arg-type]


def judged(report: Report, solved: Solved, limit: Scalar | float) -> Report:
    finite = jnp.isfinite(
        largest(solved.path.x) + largest(solved.costs) + largest(solved.law.first)
    )
    poor = ~(report.error <= limit)
    report = report.failing(first_cause((~finite, Cause.OVERFLOW), (poor, Cause.ILL_CONDITIONED)))
    valid = jnp.isfinite(limit) & (limit > 0)
    return report._replace(cause=jnp.where(valid, report.cause, code(Cause.BAD_OPTION)))


class _Results(NamedTuple):
    """What becomes NaN if the solve fails."""

    #: At all steps.
    values: Values
    costs: tuple[Array, Array]
    multiplier: Array | None
    noise: Noise | None


def _checked_results(
    problem: LinearQuadratic, ts: Times | None, limit: Scalar
) -> tuple[_Results, Report]:
    problem, finite = with_finite_ends(problem)
    system, game = build_discrete(problem), players_of(problem)._with(_steps=problem._steps)
    bad_time, multiplier, noise = system.samples.bad_time(constants=True), None, None
    if game.xT is None:
        solved, report = solve_free(system, limit)
    else:
        solved, multiplier, report = _aimed(game, system, limit)
    if game._noisy:
        noise = _noise(game, system, solved.law)
        solved = solved._replace(costs=solved.costs + noise.cost)
        finite &= is_semidefinite(noise.covariance[0])
        bad_time = jnp.maximum(
            bad_time, last_failure(jnp.isfinite(noise.process_noises), system.ts)
        )
    report = overruled(
        judged(report, solved, limit), system, problem._clock.is_sound(ts), bad_time, finite
    )
    values, costs = _values(problem, system, solved), shown_costs(problem, solved.costs)
    return _Results(values, costs, multiplier, noise), report


def _solve_one(problem: LinearQuadratic, request: Request) -> Solution:
    ts, limit = jax.tree.map(lambda a: jnp.asarray(a, problem._dtype), (request.ts, request.limit))
    results, report = _checked_results(problem, ts, limit)
    steps, (cost, each), multiplier, noise = void_unless(report.ok, results, pick((problem, ts)))
    outputs = jnp.arange(len(steps.x)) if ts is None else problem._clock.step_at(ts)[0]
    values, covariance = take(
        (steps, noise and noise.covariance), slice(None) if ts is None else outputs
    )
    noise = noise and noise._replace(outputs=outputs)
    record: Any = Record(report, None if ts is None else steps, noise)
    return Solution(
        x=values.x,
        u=values.u,
        P=values.P,
        K=values.K,
        feedforward=values.feedforward,
        ts=problem._clock.times() if ts is None else ts,
        cost=cost,
        player_costs=each,
        error=jnp.where(report.ok | report.inaccurate, report.error, jnp.nan),
        defect=jnp.zeros(values.P.shape[1:], problem._dtype),
        status=status_of(report.cause),
        stats=Stats(report.steps, report.evaluations),
        multiplier=multiplier,
        covariance=covariance,
        _record=record,
        _problem=None,
    )
