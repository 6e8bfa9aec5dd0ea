"""`solve` for a linear-quadratic problem: its options, its compiled core and its `Solution`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.entries import largest
from lqjax.linalg.products import combine
from lqjax.passes.routes import with_own_poles
from lqjax.passes.shared.report import NEVER, Cause, Report, first_cause, status_of
from lqjax.problems.base import LinearQuadratic, Model
from lqjax.problems.breaks import VARIABLE_STEPS, fixed_steps
from lqjax.problems.building import build_system, with_jumps_apart
from lqjax.problems.discrete import DiscreteSystem
from lqjax.problems.games import Cooperation, players_of
from lqjax.problems.reduced import Reduced
from lqjax.problems.system import System
from lqjax.shapes import Flag, Scalar, Times, Tree
from lqjax.solving import options
from lqjax.solving.itinerary import results_through_waypoints
from lqjax.solving.noise import solve_noise
from lqjax.solving.results import Options, aimed_results, free_results, tolerance
from lqjax.solving.solution import Record, Solution, Stats
from lqjax.solving.times import DEFAULT_OUTPUTS, SLACK, knots_for, sound_times
from lqjax.solving.values import shown
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.flow import if_any
from lqjax.tracing.rare import WithRarePasses, has_rare_passes
from lqjax.tracing.rules import compiled_as
from lqjax.tracing.trees import is_traced, pick, put, select
from lqjax.tracing.turns import in_turn

# From this tolerance up, order 5 is cheaper than order 8.
_LOOSE = 1e-5
# In a group, P has at most so many entries over the outputs, or over the times that are checked.
_LARGEST_GROUP, _GROUP_ENTRIES, _CHECKED_TIMES = 16, 2**16, 32


class Request(Options):
    """Reads the options of a solve, and runs it."""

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
        steps = None if steps is None else options.read_steps(steps)
        if steps is not None and problem._waypoints is not None:
            raise ValueError("steps is not supported with waypoints; leave it out, and name rtol.")
        rtol = None if rtol is None else options.read_rtol(rtol)
        ts = None if ts is None else options.read_times(ts, problem, SLACK)
        outputs = len(ts) if ts is not None else steps + 1 if steps else DEFAULT_OUTPUTS
        options.require_room(problem, outputs, "Ask for fewer output times with ts.")
        loose = problem._dtype == np.float32
        if rtol is not None:
            loose = not is_traced(rtol) and rtol >= _LOOSE
        return cls(ts, rtol, options.read_method(method), steps, bool(loose and not steps))

    def solve(self, problem: LinearQuadratic) -> Solution:
        solution = _solve(problem, self.for_plain_call(problem._dtype))
        return dataclasses.replace(solution, _problem=problem)

    def uniform(self) -> "Request":
        return self

    def attempt(self, problem: LinearQuadratic, complete: bool) -> tuple[Solution, Flag]:
        """The solution, and whether it needs a rare pass, which only a `complete` solve has."""
        solution, deferred = _solve.attempt(complete, problem, self)
        return dataclasses.replace(solution, _problem=problem), deferred


def sound_system(
    problem: LinearQuadratic, ts: Times | None = None, steps: int | None = None
) -> tuple[System, Flag]:
    system = build_system(problem, plan=VARIABLE_STEPS if steps is None else fixed_steps(steps))
    t0, T, timely = sound_times(system.t0, system.T, system.breaks, ts)
    if problem._waypoints is not None:
        timely &= problem._waypoints.are_timely(t0, T)
    return system.replace(t0=t0, T=T).read_at(ts), timely


def overruled(
    report: Report,
    system: System | DiscreteSystem,
    timely: Flag,
    bad_time: Scalar | float,
    finite: Flag,
) -> Report:
    """`report`, unless the input was invalid: then that is the cause of whatever happened.

    `finite` says whether the start and any target are.
    """
    finite = jnp.stack([finite, jnp.isfinite(system.QT).all()]).all()
    cause = first_cause((~timely, Cause.BAD_TIMES), (~finite | (bad_time > NEVER), Cause.BAD_DATA))
    invalid = Report.blank(system.dtype).failing(cause, jnp.where(finite, bad_time, NEVER))
    return select(invalid.ok, report, invalid._replace(row=report.row))


@WithRarePasses
def _solve(problem: LinearQuadratic, request: Request) -> tuple[Solution, Flag]:
    """The solution, less its problem."""
    return for_any_batch(solve_one, _group(problem, request))(problem, request)


def for_any_batch(
    solve: Callable, group: int = 1, **wrappers: Any
) -> Callable[..., tuple[Solution, Flag]]:
    """`solve(problem, request)`, whose members in a batch take turns, and fail on their own."""
    turns = functools.partial(in_turn, needs_turns=_unshared, group=group, **wrappers)
    return fallible(compiled_as(turns, solve), lambda out: out[0].ok, _unshared)


def _group(problem: LinearQuadratic, request: Request) -> int:
    """The members of a batch that take a turn together on a CPU.

    Where a solve holds the stiff pass, XLA cannot make one kernel of it. So a group takes its
    ordinary passes in one loop, and shares the kernels before and after them.
    """
    if not (request.is_automatic and has_rare_passes()):
        return 1
    outputs = DEFAULT_OUTPUTS if request.ts is None else len(request.ts)
    entries = max(outputs, _CHECKED_TIMES) * len(players_of(problem)._controls) * problem.n**2
    return int(np.clip(_GROUP_ENTRIES // entries, 1, _LARGEST_GROUP))


def _are_ends(problem: Model) -> list[bool]:
    """For each leaf, whether it is of the start or the target. The backward pass reads neither."""
    names = lambda path: {getattr(key, "name", None) for key in path}
    paths = (path for path, _ in jax.tree.leaves_with_path(problem))
    return [bool(names(path) & {"x0", "xT", "cov0"}) for path in paths]


def _unshared(problem: Model, request: Request) -> Tree:
    return pick(problem, [not is_end for is_end in _are_ends(problem)]), request


def with_finite_ends(problem: LinearQuadratic) -> tuple[LinearQuadratic, Flag]:
    """With zeros for a start or target that is not finite, and whether all were. A batch over these
    shares its backward pass, and would share their NaN in its gradient."""
    ends = pick(problem, mask := _are_ends(problem))
    finite = functools.reduce(jnp.logical_and, (jnp.isfinite(end).all() for end in ends))
    zeroed = [jnp.where(jnp.isfinite(end), end, jnp.zeros_like(end)) for end in ends]
    return put(problem, zeroed, mask), finite


def solve_one(problem: LinearQuadratic, request: Request) -> tuple[Solution, Flag]:
    solution, _ = solve_with_shared_P(problem, request)
    return solution, solution._record.report.deferred


def solve_with_shared_P(problem: LinearQuadratic, request: Request) -> tuple[Solution, Array]:
    """The solution, and P at the knots even if it failed. A batch over x0 has only one such P."""
    request = jax.tree.map(lambda a: jnp.asarray(a, problem._dtype), request)
    problem, finite = with_finite_ends(with_jumps_apart(problem))
    system, timely = sound_system(problem, request.ts, request.steps)
    game, steps = players_of(problem), request.steps or DEFAULT_OUTPUTS - 1
    knots = knots_for(system.t0, system.T, request.ts, steps, timely)
    solver = free_results if game.xT is None else aimed_results
    solver = solver if problem._waypoints is None else results_through_waypoints
    results, report = solver(problem, system, request, knots)
    if game._noisy:
        noise, noise_report = solve_noise(game, system, knots, tolerance(system, request.rtol)[0])
        results, report = (
            results._replace(costs=results.costs + noise.cost, noise=noise),
            report.joined(noise_report),
        )
    bad_time = _bad_time(system, knots[request.outputs], report, results.values.u)
    report = overruled(report, system, timely, bad_time, finite)
    if isinstance(problem, Reduced) and system.form == "open_loop":
        report = with_own_poles(system, problem, report)
    known, shared_P = (results, shown_costs(problem, results.costs)), results.P
    results, (cost, player_costs) = void_unless(report.ok, known, pick((problem, request.ts)))
    values = results.values
    solution = Solution(
        ts=knots if request.ts is None else request.ts,
        x=values.x,
        u=values.u,
        P=values.P,
        K=values.K,
        feedforward=values.feedforward,
        cost=cost,
        player_costs=player_costs,
        error=jnp.where(report.ok | report.inaccurate, report.error, jnp.nan),
        defect=results.defect,
        status=status_of(report.cause),
        stats=Stats(report.steps, report.evaluations),
        multiplier=results.multiplier,
        covariance=None if results.noise is None else results.noise.covariance[request.outputs],
        _record=Record(
            knots,
            results.x,
            results.P,
            system.origin,
            report,
            results.free_P,
            results.noise,
            results.aim,
            results.stops,
        ),
        _problem=None,
    )
    return solution, shared_P


def _bad_time(system: System, ts: Times, report: Report, u: Array) -> Scalar:
    """The latest of `ts` at which a coefficient is not finite. One that varies is looked at only
    if that may have spoilt a result."""
    in_any = lambda: system.sample(ts).bad_time(constants=True)
    if system.constant:
        return in_any()
    in_constants = system.sample(ts[-1:]).bad_time(constants=True)
    return if_any(~report.ok | ~jnp.isfinite(largest(u)), in_any, in_constants)


def shown_costs(problem: LinearQuadratic, costs: Array) -> tuple[Array, Array]:
    """`Solution.cost` and `Solution.player_costs`."""
    if isinstance(problem, Cooperation):
        return combine(problem.weights, costs), costs
    each = jnp.concatenate([costs, -costs]) if problem._form() == "zero_sum" else costs
    return shown(problem, each), each
