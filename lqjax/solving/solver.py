"""`solve`: read the arguments, run the jitted core, and report."""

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
from lqjax.methods.base import Method
from lqjax.passes import routes
from lqjax.passes.fixed import fixed_path
from lqjax.passes.grid import equal_times
from lqjax.passes.report import Cause, Report, first_cause, status_of
from lqjax.passes.saving import Backward, Path
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.games import Cooperation
from lqjax.problems.system import Samples, System, build_system
from lqjax.shapes import Flag, Scalar, Times, Tree
from lqjax.solving import options
from lqjax.solving.solution import Record, Solution, Stats
from lqjax.solving.values import shown, values_at
from lqjax.tracing import compilation
from lqjax.tracing.branch import with_care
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
    solution = with_care(functools.partial(request.solve, problem))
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

    def solve(self, problem: LinearQuadratic, careful: bool) -> tuple[Solution, Flag]:
        """The solution, and whether it needs a pass that only a `careful` solve compiles."""
        fields, deferred = _solve(problem, self, careful)
        return Solution(*fields, problem), deferred  # type: ignore[call-arg]


def warn_if_poor(error: float, steps: int) -> None:
    if error > POOR:
        warnings.warn(
            f"With {steps} steps the estimated error is {error:.1e}. Use more steps, or leave "
            "`steps` out for error control; with restart_every other than 1, restart more often.",
            stacklevel=3,
        )


def sound_system(
    problem: LinearQuadratic, ts: Times | None, rtol: Scalar | None
) -> tuple[System, Array]:
    """The system, with a horizon on which every loop ends, and the cause of any invalid input."""
    system = build_system(problem)
    horizon = jnp.isfinite(system.span) & (system.span > 0)
    timely = horizon & ~jnp.isnan(system.breaks).any()
    if ts is not None:
        margin = _SLACK * system.eps * system.time_scale
        timely &= (
            jnp.all(jnp.diff(ts) >= 0)
            & (ts[0] >= system.t0 - margin)
            & (ts[-1] <= system.T + margin)
        )
    cause = first_cause(
        (~timely, Cause.BAD_TIMES),
        (~(jnp.isfinite(system.x0).all() & jnp.isfinite(system.QT).all()), Cause.BAD_DATA),
        (rtol is not None and ~(jnp.isfinite(rtol) & (rtol > 0)), Cause.BAD_OPTION),
    )
    t0, T = select(horizon, (system.t0, system.T), (0, 1))
    return system.replace(t0=t0, T=T), cause


def _knots(system: System, ts: Times, valid: Flag) -> Times:
    inside = jnp.where(valid & (ts >= system.t0), jnp.where(ts > system.T, system.T, ts), system.t0)
    return jnp.concatenate([system.t0[None], inside, system.T[None]])


@compilation.jit(2)
def _solve(problem: LinearQuadratic, request: Request, careful: bool) -> tuple[Tree, Flag]:
    request = jax.tree.map(lambda a: jnp.asarray(a, problem._dtype), request)
    system, invalid = sound_system(problem, request.ts, request.rtol)
    request.method._check(system)
    if request.ts is None:
        knots = equal_times(system.t0, system.T, request.steps or _DEFAULT_OUTPUTS - 1)
    else:
        knots = _knots(system, request.ts, invalid == 0)
    path, limit = _find_path(system, request, knots, invalid == 0, careful)

    terms = system.sample(knots if request.ts is None else knots[1:-1])
    bad_time = terms.bad_time(jnp.asarray(True))
    report = Report.blank(system.dtype).failing(invalid)
    report = report.failing(first_cause((bad_time > -jnp.inf, Cause.BAD_DATA)), bad_time)
    report = select(report.ok, routes.check_players(system, path.report, careful), report)
    report = routes.check_results(path._replace(report=report), limit)
    fields = _fields(problem, system, request.ts, knots, terms, path._replace(report=report))
    return fields, report.deferred


def _find_path(
    system: System, request: Request, knots: Times, valid: Flag, careful: bool
) -> tuple[Path, Scalar | float]:
    """The path, and the largest estimate with which it stands."""
    method, default = request.method, jnp.asarray(routes.default_rtol(system), system.dtype)
    rtol = default if request.rtol is None else jnp.where(valid, request.rtol, default)
    if request.steps is None:
        order = 5 if request.loose and not system.rough else 8
        path = routes.variable_path(system, method, knots, rtol, order, careful)
        return path, _ROUNDING_ALLOWANCE * default if request.rtol is None else rtol
    path = fixed_path(system, method, request.steps, None if request.ts is None else knots, rtol)
    path = routes.locate_pole(system, method, path, careful)
    return path, jnp.inf if request.rtol is None else rtol


def _fields(
    problem: LinearQuadratic,
    system: System,
    ts: Times | None,
    knots: Times,
    terms: Samples,
    path: Path,
) -> Tree:
    """The fields of a `Solution`, in order, without the problem."""
    report, outputs = path.report, slice(None) if ts is None else slice(1, -1)
    at = functools.partial(values_at, problem, system)
    values = terms.map(at, terms.ts, path.x[outputs], path.P[outputs])
    results = (*values[1:], *_costs(problem, path), shown(problem, system.visible(path.defect)))
    *results, defect, x, P = void_unless(report.ok, (*results, path.x, path.P), pick((problem, ts)))
    error = jnp.where(report.ok | (report.cause == Cause.INACCURATE.value), report.error, jnp.nan)
    facts = (status_of(report.cause), report.escape_time, Stats(report.steps, report.evaluations))
    return knots if ts is None else ts, *results, error, defect, *facts, Record(knots, x, P, report)


def _costs(problem: LinearQuadratic, path: Path) -> tuple[Array, Array]:
    """`Solution.cost` and `Solution.player_costs`."""
    if isinstance(problem, Cooperation):
        return combine(problem.weights, path.cost), path.cost
    each = jnp.concatenate([path.cost, -path.cost]) if problem._form() == "zero_sum" else path.cost
    return shown(problem, each), each
