"""The Kalman filter of discrete time over a finite horizon, and the cost of control with it."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from lqjax.linalg.entries import largest
from lqjax.linalg.products import congruence
from lqjax.linalg.spectrum import is_semidefinite
from lqjax.passes.discrete.step import discounted
from lqjax.passes.shared.report import Cause, Report, code
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.control import Problem
from lqjax.problems.discrete import build_discrete
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, Matrices, Matrix, Scalar
from lqjax.solving.discrete import default_limit, intensities, judged, solve_free
from lqjax.solving.linear_quadratic import overruled
from lqjax.tracing import compilation
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.trees import pick


@compilation.jit()
def is_consistent(dual: Problem) -> Flag:
    """Whether some noise has these covariances."""

    def at_step(terms: Terms) -> Flag:
        N = jnp.zeros_like(terms.B) if terms.N is None else terms.N
        joint = jnp.block([[terms.Q, N], [N.mT, terms.R]])
        return is_semidefinite(joint)[0] | ~jnp.isfinite(largest(joint))

    posed = dual if dual.T is not None else dual._over_one_step()
    return build_discrete(posed).samples.map(at_step).all()


def _expected_cost(game: LinearQuadratic, covariance: Matrices) -> tuple[Scalar, Report]:
    """The mean's cost, what the noise costs with x known, and what the filter's errors add."""
    n, system = game.n, build_discrete(game)
    (law, _, mean), report = solve_free(system, default_limit(system.dtype))

    def at_step(terms: Terms, later: Matrices, K: Matrices, added: Matrix, error: Matrix) -> Array:
        later = discounted(terms, later)
        lost = congruence(terms.R + congruence(later, terms.B), K[..., :n])
        return jnp.sum(later[:, :n, :n] * added + lost * error, (1, 2))

    each = system.samples.map(at_step, law.P[1:], law.K, intensities(game), covariance[:-1])
    return (mean + system.faded(each))[0] + jnp.sum(law.P[0, 0, :n, :n] * covariance[0]), report


@compilation.jit()
@partial(fallible, ok=lambda out: out[1].ok)
def discrete_filter(problem: LinearQuadratic, dual: Problem, ts: Any) -> tuple[tuple, Report]:
    """The times, gains, covariances and cost of a `Filter`."""
    clock, system, cost = dual._clock, build_discrete(dual), None
    solved, report = solve_free(system.replace(ts=system.ts[::-1]), default_limit(system.dtype))
    singular = report.cause == code(Cause.NO_MINIMUM)
    report = report._replace(cause=jnp.where(singular, code(Cause.NO_MEASUREMENT), report.cause))
    L, covariance = solved.law.K[::-1, 0].mT, solved.law.P[::-1, 0]
    if problem._form() == "control" and problem.x0 is not None:
        cost, other = _expected_cost(problem._with(_steps=clock.steps), covariance)
        report = report.joined(other)
    ts = None if ts is None else jnp.asarray(ts, system.dtype)
    report = judged(report, solved, default_limit(system.dtype))
    bad_time = system.samples.bad_time(constants=True)
    report = overruled(report, system, clock.is_sound(ts), bad_time, jnp.asarray(True))
    outputs = slice(None) if ts is None else clock.step_at(ts)[0]
    results = jnp.concatenate([L, L[-1:]])[outputs], covariance[outputs], cost
    results = void_unless(report.ok, results, pick((problem, dual)))
    return (clock.times() if ts is None else ts, *results), report
