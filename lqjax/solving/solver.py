"""`solve`: read the arguments, run the jitted core, and report."""

import dataclasses
import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lqjax.linalg.products import combine
from lqjax.methods.base import Backward, Method
from lqjax.passes import routes
from lqjax.passes.fixed import fixed_path
from lqjax.passes.grid import equal_times
from lqjax.passes.report import NEVER, Cause, Report, code, first_cause, status_of
from lqjax.passes.saving import Path
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.extensions import with_target, without_target
from lqjax.problems.games import Cooperation, players_of
from lqjax.problems.system import Samples, System, build_system
from lqjax.shapes import Flag, Scalar, Times
from lqjax.solving import options
from lqjax.solving.noise import solve_noise
from lqjax.solving.solution import Record, Solution, Stats
from lqjax.solving.values import Values, shown, values_at, with_free_law
from lqjax.tracing.rare import WithRarePasses
from lqjax.tracing.rules import void_unless
from lqjax.tracing.trees import is_traced, pick, select

_DEFAULT_OUTPUTS = 101
#: A fixed-step solve warns if its estimated error is above this.
POOR = 1e-3
# From this tolerance up, order 5 is cheaper than order 8.
_LOOSE = 1e-5
# Without a named rtol, a result that rounding keeps this far above the default still stands.
_ROUNDING_ALLOWANCE = 100
# How far outside the horizon, in roundings, an output time may fall.
_SLACK = 8


def solve(
    problem: LinearQuadratic,
    method: Method | Backward | None = None,
    *,
    steps: int | None = None,
    rtol: ArrayLike | None = None,
    ts: Any = None,
    throw: bool = True,
) -> Solution:
    """Solve a control problem or a game over its horizon.

    Args:
        problem: A `Problem`, `Game` or `ZeroSumGame` with `T` and `x0`.
        method: By default, the fastest route that meets `rtol`. A backward pass on its own
            stands for `Transition` with that pass.
        steps: Take this many equal steps, cut at any breakpoints, with no error control.
        rtol: The error allowed in x and P, relative to their largest entries. The default is
            1e-8 in float64 and 1e-4 in float32. With `steps`, a larger estimate is a failure.
        ts: Sorted output times. The default is the step grid with `steps`, else 101 equal times.
        throw: Whether a failure raises. If not, and always under a JAX transformation, it sets
            `status`, and the results and their gradients are NaN.

    Raises:
        ValueError: An argument is invalid.
        SolveError: The problem has no solution, or the accuracy was not reached.
    """
    problem = options.read_problem(problem)
    request = Request.read(problem, method, steps=steps, rtol=rtol, ts=ts)
    solution = dataclasses.replace(_solve(problem, request), _problem=problem)
    if not is_traced((problem, request, solution.status)):
        if throw:
            solution.raise_for_status()
        if request.steps and rtol is None:
            warn_if_poor(float(solution.error), request.steps)
    return solution


class Request(eqx.Module):
    """The options of a solve, checked."""

    ts: Any
    rtol: Any
    method: Method = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    loose: bool = eqx.field(static=True)

    @classmethod
    def read(
        cls,
        problem: LinearQuadratic,
        method: Any = None,
        *,
        steps: Any = None,
        rtol: Any = None,
        ts: Any = None,
    ) -> "Request":
        steps = None if steps is None else options.read_steps(steps)
        rtol = None if rtol is None else options.read_rtol(rtol)
        ts = None if ts is None else options.read_times(ts, problem, _SLACK)
        outputs = len(ts) if ts is not None else steps + 1 if steps else _DEFAULT_OUTPUTS
        options.require_room(problem, outputs, "Ask for fewer output times with ts.")
        loose = problem._dtype == np.float32
        if rtol is not None:
            loose = not is_traced(rtol) and rtol >= _LOOSE
        return cls(ts, rtol, options.read_method(method), steps, bool(loose and not steps))

    def attempt(self, problem: LinearQuadratic, complete: bool) -> tuple[Solution, Flag]:
        """The solution, and whether it needs a rare pass, which only a `complete` solve has."""
        solution, deferred = _solve.attempt(complete, problem, self)
        return dataclasses.replace(solution, _problem=problem), deferred


def warn_if_poor(error: float, steps: int) -> None:
    if error > POOR:
        warnings.warn(
            f"With {steps} steps the estimated error is {error:.1e}. Use more steps, or leave "
            "`steps` out for error control; with restart_every other than 1, restart more often.",
            stacklevel=3,
        )


def sound_system(problem: LinearQuadratic, ts: Times | None = None) -> tuple[System, Flag]:
    """The system, with a horizon on which every loop ends; and whether its times were valid."""
    system = build_system(problem)
    horizon = jnp.isfinite(system.span) & (system.span > 0)
    timely = horizon & ~jnp.isnan(system.breaks).any()
    if ts is not None:
        margin = _SLACK * system.eps * system.time_scale
        bounded = jnp.concatenate([(system.t0 - margin)[None], ts, (system.T + margin)[None]])
        timely &= jnp.all(bounded[1:] >= bounded[:-1])
    t0, T = select(horizon, (system.t0, system.T), (0, 1))
    return system.replace(t0=t0, T=T), timely


def overruled(report: Report, system: System, timely: Flag, bad_time: Scalar | float) -> Report:
    """`report`, unless the input was invalid: then that is the cause of whatever happened."""
    finite = jnp.isfinite(system.x0).all() & jnp.isfinite(system.QT).all()
    if system.xT is not None:
        finite &= jnp.isfinite(system.xT).all()
    cause = first_cause((~timely, Cause.BAD_TIMES), (~finite | (bad_time > NEVER), Cause.BAD_DATA))
    invalid = Report.blank(system.dtype).failing(cause, jnp.where(finite, bad_time, NEVER))
    return select(invalid.ok, report, invalid)


def _knots(system: System, request: Request, timely: Flag) -> Times:
    if (ts := request.ts) is None:
        return equal_times(system.t0, system.T, request.steps or _DEFAULT_OUTPUTS - 1)
    inside = jnp.where(
        timely & (ts >= system.t0), jnp.where(ts > system.T, system.T, ts), system.t0
    )
    return jnp.concatenate([system.t0[None], inside, system.T[None]])


def _tolerance(system: System, named: Scalar | None) -> tuple[Scalar, Flag]:
    """The tolerance to aim at, and whether the one `named` is valid."""
    default = jnp.asarray(routes.default_rtol(system), system.dtype)
    valid = jnp.asarray(True) if named is None else jnp.isfinite(named) & (named > 0)
    return default if named is None else jnp.where(valid, named, default), valid


def _checked_path(system: System, request: Request, knots: Times) -> Path:
    method, named, (rtol, valid) = request.method, request.rtol, _tolerance(system, request.rtol)
    if request.steps is None:
        order = 5 if request.loose and not system.rough else 8
        path = routes.variable_path(system, method, knots, rtol, order)
        limit = _ROUNDING_ALLOWANCE * rtol if named is None else rtol
        report = routes.checked(system, path, limit, Cause.ILL_CONDITIONED)
    else:
        path = fixed_path(
            system, method, request.steps, None if request.ts is None else knots, rtol
        )
        path = path._replace(report=routes.locate_poles(system, method, path.report))
        report = routes.checked(system, path, jnp.inf if named is None else rtol, Cause.INACCURATE)
    cause = jnp.where(valid, report.cause, code(Cause.BAD_OPTION))
    return path._replace(report=report._replace(cause=cause))


@WithRarePasses
def _solve(problem: LinearQuadratic, request: Request) -> tuple[Solution, Flag]:
    """The solution, less its problem."""
    request = jax.tree.map(lambda a: jnp.asarray(a, problem._dtype), request)
    system, timely = sound_system(problem, request.ts)
    game, knots = players_of(problem), _knots(system, request, timely)
    outputs, free = slice(None) if request.ts is None else slice(1, -1), None
    if (target := game._target(system.T)) is not None:
        free, system = without_target(system), with_target(system, target)
    request.method._check(system)
    path, terms = _checked_path(system, request, knots), system.sample(knots[outputs])
    values, report, extras = _values(problem, system, terms, path, outputs), path.report, {}
    record = Record(knots, path.x, path.P, None, None)  # type: ignore[arg-type]
    if free is not None and system.target is not None:
        law = _checked_path(free, request, knots)
        values = with_free_law(values, _values(problem, free, free.sample(terms.ts), law, outputs))
        report = report.joined(law.report)._replace(
            escape_time=jnp.where(report.ok, law.report.escape_time, report.escape_time)
        )
        extras["multiplier"] = system.target.weights * (system.xT - path.x[0, free.size :])
        record = record._replace(free_P=law.P)
    if game._noisy:
        noise, noise_report = solve_noise(game, system, knots, _tolerance(system, request.rtol)[0])
        path, report = path._replace(cost=path.cost + noise.cost), report.joined(noise_report)
        extras["covariance"], record = noise.covariance[outputs], record._replace(noise=noise)

    report = overruled(report, system, timely, terms.bad_time(constants=True))
    results = {name: getattr(values, name) for name in ("x", "u", "P", "K", "feedforward")}
    results |= _costs(problem, path) | {"defect": shown(problem, system.visible(path.defect))}
    voided = (results | extras, record._replace(knots=None))  # type: ignore[arg-type]
    results, record = void_unless(report.ok, voided, pick((problem, request.ts)))
    solution = Solution(
        ts=knots if request.ts is None else request.ts,
        **results,
        error=jnp.where(report.ok | report.inaccurate, report.error, jnp.nan),
        status=status_of(report.cause),
        stats=Stats(report.steps, report.evaluations),
        _record=record._replace(knots=knots, origin=system.origin, report=report),
        _problem=None,  # type: ignore[arg-type]
    )
    return solution, report.deferred


def _values(
    problem: LinearQuadratic, system: System, terms: Samples, path: Path, outputs: slice
) -> Values:
    at = functools.partial(values_at, problem, system)
    return terms.map(at, terms.ts, path.x[outputs], path.P[outputs])


def _costs(problem: LinearQuadratic, path: Path) -> dict[str, Array]:
    if isinstance(problem, Cooperation):
        return {"cost": combine(problem.weights, path.cost), "player_costs": path.cost}
    each = jnp.concatenate([path.cost, -path.cost]) if problem._form() == "zero_sum" else path.cost
    return {"cost": shown(problem, each), "player_costs": each}
