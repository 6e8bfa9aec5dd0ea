"""The solve of a nonlinear model, from its guess to its `Solution`."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.interior.adapt.plans import Spent
from lqjax.interior.adapt.refinement import Budget, distinct
from lqjax.interior.adapt.round import Task
from lqjax.interior.adapt.search import Found, search
from lqjax.interior.adapt.tries import tries
from lqjax.interior.derivatives.implicit import Solved, differentiable
from lqjax.interior.driver import by_python, python_drives, step, without_derivative
from lqjax.interior.feedback.law import for_law
from lqjax.interior.ipm.state import Outcome
from lqjax.interior.options import InteriorPoint
from lqjax.interior.oracle import stages as oracle
from lqjax.interior.oracle.discount import fading_rate
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.path import Path
from lqjax.interior.scheme.recursion import conditions_on
from lqjax.nonlinear.discrete import law as discrete_law
from lqjax.nonlinear.discrete.start import broken_start
from lqjax.nonlinear.discrete.transcription import Stepwise, transcribed
from lqjax.nonlinear.failures import report_of, with_unseen
from lqjax.nonlinear.frame import Frame
from lqjax.nonlinear.guess import Outset, start_from
from lqjax.nonlinear.options import default_rtol
from lqjax.nonlinear.outputs import Record, law_at_outputs, point
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.transcription import Transcription
from lqjax.nonlinear.warm_start import Earlier
from lqjax.passes.fixed.grid import equal_times
from lqjax.passes.shared.report import Cause, Report, first_cause, status_of
from lqjax.problems.functions import TimeFunction
from lqjax.problems.games import players_of
from lqjax.shapes import Count, Flag, Scalar, Times
from lqjax.solving.solution import Solution, Stats
from lqjax.solving.times import DEFAULT_OUTPUTS, knots_for, sound_times
from lqjax.tracing import compilation
from lqjax.tracing.deferred import Deferred
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.trees import is_staging, is_traced, pick, present, select

# At so many times the bounds are checked for their order.
_PROBES = 128


class Settings(eqx.Module):
    """The options that one solve reads."""

    ts: Any
    rtol: Any
    budget: Budget = eqx.field(static=True)
    method: InteriorPoint
    max_iterations: Any
    spent: Spent = Spent()
    verbose: bool = eqx.field(static=True, default=False)


class _Checked(NamedTuple):
    """The options, made safe for loops whatever was given."""

    ts: Times | None
    timely: Flag
    rtol: Scalar
    #: The `Cause` of any fault in them or in the model's bounds.
    invalid: Count


@step()
def _transcribed(given: Plant, ts: Any) -> tuple[Transcription, Times, Flag]:
    """The model on a sound horizon, its breaks, and whether the times were valid."""
    ts = None if ts is None else jnp.asarray(ts, given._dtype)
    t0, T, timely = sound_times(given.t0, given.T, given._breaks(), ts)
    if (route := given.constraints.route) is not None:
        timely &= route.is_timely(t0, T)
    if given._discrete:
        timely &= given._clock.is_sound(ts) & (route is None or given._clock.has(route.points.ts))
    problem = transcribed(given._with(t0=t0, T=T)._with_jumps_apart())
    return problem, distinct(problem.breaks()), timely


def _is_ordered(frame: Frame, x_bounds: TimeFunction | None) -> Flag:
    """Whether x0 is finite, and no lower bound exceeds its upper one."""
    start = frame.start()

    def at(fraction: Scalar) -> Flag:
        low, high = frame.box(fraction, start)
        x_low, x_high = x_bounds(frame.time(fraction, start)) if x_bounds else (0, 0)
        return jnp.all(low <= high) & jnp.all(x_low <= x_high)

    fractions = jnp.linspace(0, 1, _PROBES, dtype=start.dtype)
    return jax.vmap(at)(fractions).all() & jnp.isfinite(start).all()


@step()
def _checked(
    frame: Frame,
    limits: tuple[TimeFunction | None, Scalar | None],
    ts: Any,
    rtol: Any,
    timely: Flag,
) -> _Checked:
    """`limits` are the bounds on x, and their price if they are soft."""
    x_bounds, price = limits
    ts, rtol = jax.tree.map(lambda a: jnp.asarray(a, frame.dtype), (ts, lax.stop_gradient(rtol)))
    valid = jnp.isfinite(rtol) & (rtol > 0)
    ordered = _is_ordered(*lax.stop_gradient((frame, x_bounds)))
    invalid = first_cause(
        (~timely, Cause.BAD_TIMES),
        (~valid, Cause.BAD_OPTION),
        (price is not None and ~(jnp.isfinite(price) & (price > 0)), Cause.BAD_PRICE),
        (~ordered, Cause.BAD_DATA),
    )
    rtol = jnp.where(valid, rtol, default_rtol(frame.layout, frame.dtype))
    return _Checked(ts, timely, rtol, invalid)


def _searched(
    problem: Transcription, settings: Settings, guess: Outset, breaks: Times, rtol: Scalar
) -> tuple[Found, Report]:
    frame, budget = problem.frame, settings.budget
    capacity = budget.most if problem.layout.discrete else budget.capacity(len(breaks))
    start = start_from(problem, guess, settings.method, budget, capacity)
    fading = fading_rate(problem, start.other, start.natural) if problem.may_fade else None
    known = frame, settings.method, start, breaks, problem.rough, rtol, settings.max_iterations
    task = Task(*known, fading)
    if isinstance(problem, Stepwise):
        found = tries(problem, task, budget, broken_start(problem, start, rtol), settings.verbose)
    else:
        found = search(problem, task, budget, settings.spent, settings.verbose)
    return found, with_unseen(report_of(frame, found, budget, rtol), problem, found, rtol)


def _kept(own: Earlier, given: Earlier | None, found: Found) -> Earlier:
    """The guess for a next solve. One that has failed passes on the guess that it was given, and
    one that was cut short its own path and barrier."""
    shapes = lambda earlier: [(a.shape, a.dtype) for a in jax.tree.leaves(earlier)]
    fits = given is not None and shapes(given) == shapes(own)
    otherwise = lax.stop_gradient(present(given)) if fits else own._replace(span=0 * own.t0)
    cut_short = found.verdict.outcome == Outcome.EXHAUSTED.value
    own = own._replace(barrier=jnp.where(cut_short, found.verdict.barrier, 0))
    return select(jnp.isfinite(found.verdict.error) | cut_short, own, otherwise)


def _outputs(frame: Frame, span: Scalar, checked: _Checked) -> tuple[Times, Times]:
    """The output times as fractions of the horizon, with 1 added to those that are named; and as
    they are."""
    t0, T, ts, zero = frame.t0, frame.T, checked.ts, jnp.zeros_like(span)
    if (clock := frame.clock) is not None:
        chosen = jnp.arange(clock.steps + 1) if ts is None else clock.step_at(ts)[0]
        return frame.fraction(chosen), clock.times() if ts is None else ts
    if ts is not None:
        return (knots_for(t0, T, ts, 0, checked.timely)[1:] - t0) / span, ts
    end, steps = t0 + span if frame.layout.free_horizon else T, DEFAULT_OUTPUTS - 1
    return equal_times(zero, zero + 1, steps), equal_times(t0, end, steps)


@step()
def _own_costs(team: Transcription, mesh: Mesh, z: Array) -> Array:
    """Those of the players of a team."""
    horizon = {name: getattr(team.plant, name) for name in ("t0", "T", "_steps")}
    game = transcribed(players_of(team.plant)._with(**horizon))
    each = conditions_on(game.layout, mesh).differentiable()
    return each.cost(oracle.values(game, each, z))


class _Parts(NamedTuple):
    """What a solution is made from."""

    found: Found
    solved: Solved
    report: Report
    given: Earlier | None
    #: Those of the players of a team.
    own_costs: Array | None


@step()
def _assembled(frame: Frame, checked: _Checked, parts: _Parts, inputs: list[Array]) -> Solution:
    """The solution, less its model and its law. It has a derivative if the `inputs` have."""
    found, (edges, now, about, touching), report, given, own_costs = parts
    report = report._replace(cause=jnp.where(checked.invalid > 0, checked.invalid, report.cause))
    layout, state = frame.layout, found.result.state
    on, span = (
        conditions_on(layout, found.result.mesh._replace(edges=edges)),
        frame.span(now.start),
    )
    path, (knots, times) = Path.of(on, now, about, state.scales), _outputs(frame, span, checked)
    earlier = Earlier(path, state.scales.z, frame.t0, span, found.result.touches, 0 * state.barrier)
    x, u = jax.vmap(partial(point, frame, earlier))(knots[: len(times)])
    costs, players = (
        on.cost(about.values) + on.penalty(now, about.values),
        (layout.players,) * frame.form.by_player,
    )
    results = dict(x=x, u=u, cost=costs.reshape(players))
    results["player_costs"] = costs if own_costs is None else own_costs
    results["defect"] = jnp.zeros((*players, frame.n, frame.n), frame.dtype)
    if layout.final_rows:
        # The costate of a linear-quadratic problem is half the gradient of its cost.
        results["multiplier"] = path.final_multiplier / 2
    if layout.free_horizon:
        results["ts"] = times
    results, now = void_unless(report.ok, (results, for_law(on, now, about)), inputs)
    curvature = None if state.laws is None else state.laws.tactics.curvature
    known = now, touching, state.scales, curvature, knots, checked.rtol, report
    shown: Any = dict(ts=times, P=None, K=None, feedforward=None) | results
    return Solution(
        **shown,
        error=jnp.where(report.ok | report.inaccurate, report.error, jnp.nan),
        status=status_of(report.cause),
        stats=Stats(report.steps, report.evaluations, found.tally.iterations),
        curvature=curvature,
        _record=Record(_kept(earlier, given, found), *known),  # type: ignore[arg-type]
        _problem=None,
    )


def _with_law(solution: Solution, problem: Transcription) -> Solution:
    """Outside a trace, P, K and the feedforward are computed when one of them is first read."""
    record: Any = solution._record
    at_outputs: Any = discrete_law.at_outputs if problem.layout.discrete else law_at_outputs
    compute = partial(at_outputs, problem, record, solution.x, solution.u)
    if python_drives():
        law = Deferred(compute)
        knots, P, K, feedforward = (Deferred(partial(law.part, i)) for i in range(4))
    else:
        knots, P, K, feedforward = map(Deferred.known, compute())
    return solution._with(P=P, K=K, feedforward=feedforward, _record=record._replace(P=knots))


def _solved(given: Plant, settings: Settings, guess: Outset) -> Solution:
    problem, breaks, timely = _transcribed(given, settings.ts)
    frame = problem.frame
    limits = given.constraints.x_bounds, given.constraints.soft
    checked = _checked(frame, limits, settings.ts, settings.rtol, timely)
    found, report = without_derivative(_searched, problem, settings, guess, breaks, checked.rtol)
    solved = differentiable(problem, breaks, found.result, checked.rtol)
    mesh = found.result.mesh._replace(edges=solved.edges)
    own_costs = None if players_of(given) is given else _own_costs(problem, mesh, solved.now.z)
    parts = _Parts(found, solved, report, guess.earlier, own_costs)
    inputs = [] if python_drives() else pick((given, checked.ts))
    return _with_law(_assembled(frame, checked, parts, inputs), problem)


@compilation.jit()
def _as_one_program(plant: Plant, settings: Settings, guess: Outset) -> Solution:
    return fallible(_solved, lambda own: own.ok)(plant, settings, lax.stop_gradient(guess))


def solved(plant: Plant, settings: Settings, guess: Outset) -> Solution:
    if is_staging() or is_traced((plant, settings, guess)):
        return _as_one_program(plant, settings, guess)._with(_problem=plant)
    with by_python(quiet=settings.verbose):
        return _solved(plant, settings, guess)._with(_problem=plant)
