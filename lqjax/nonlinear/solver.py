"""The compiled solve of a nonlinear model, and its `Solution`."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.interior.conditions import Collocation, Iterate
from lqjax.interior.corners import one_sided
from lqjax.interior.derivatives import differentiable
from lqjax.interior.law import LocalLaw, for_law
from lqjax.interior.local_game import Surroundings, joined
from lqjax.interior.mesh import Mesh
from lqjax.interior.path import Path
from lqjax.interior.refinement import Budget, distinct
from lqjax.interior.round import Task
from lqjax.interior.scales import Scales
from lqjax.interior.search import Search, search
from lqjax.linalg.products import matvec
from lqjax.nonlinear.failures import report_of
from lqjax.nonlinear.guess import Outset, start_from
from lqjax.nonlinear.options import tolerance
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.transcription import Transcription
from lqjax.nonlinear.warm_start import Earlier
from lqjax.passes.fixed.grid import equal_times
from lqjax.passes.shared.report import Cause, Report, first_cause, status_of
from lqjax.problems.games import players_of
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Times
from lqjax.solving.solution import Solution, Stats, at_each_time
from lqjax.solving.times import DEFAULT_OUTPUTS, knots_for, sound_times
from lqjax.solving.values import Values, shown
from lqjax.tracing import compilation
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.rules import known_as
from lqjax.tracing.trees import pick, present, select
from lqjax.tracing.turns import in_turn

# At so many times the bounds are checked for their order.
_PROBES = 128


class Record(NamedTuple):
    """What a solution keeps in order to be evaluated elsewhere, or to serve as a guess."""

    earlier: Earlier
    #: As `for_law` and `Solved.touching` give them.
    now: Iterate
    edges: Times
    scales: Scales
    #: The `Curvature` of feedback laws.
    curvature: Count | None
    #: The output times as fractions of the horizon, and then 1; and P at these.
    knots: Times
    P: Array
    rtol: Scalar
    report: Report


class Settings(eqx.Module):
    """The options that one compiled solve reads."""

    ts: Any
    rtol: Any
    budget: Budget = eqx.field(static=True)


def _is_ordered(problem: Transcription) -> Flag:
    """Whether x0 is finite, and no lower bound exceeds its upper one."""
    start, own = problem.start(), problem.plant.constraints

    def at(fraction: Scalar) -> Flag:
        low, high = problem.box(fraction, start)
        x_low, x_high = own.x_bounds(problem.time(fraction, start)) if own.x_bounds else (0, 0)
        return jnp.all(low <= high) & jnp.all(x_low <= x_high)

    fractions = jnp.linspace(0, 1, _PROBES, dtype=start.dtype)
    return jax.vmap(at)(fractions).all() & jnp.isfinite(start).all()


def _controls(problem: Transcription, earlier: Earlier, fraction: Scalar) -> Array:
    """Before they are clipped."""
    n, m, path = problem.layout.states, problem.layout.controls, earlier.path
    if problem.plant.constraints.path is None:
        return path.at(fraction)[n : n + m]
    return path.controls_at(fraction, slice(n, n + m), earlier.scales[n:])


def _beside_corners(args: tuple[Transcription, Earlier, Scalar]) -> Array:
    problem, earlier, fraction = args
    sizes = earlier.scales[problem.layout.states :]
    return one_sided(partial(_controls, problem, earlier), fraction, sizes)


def _point(problem: Transcription, earlier: Earlier, fraction: Scalar) -> Array:
    """x followed by u."""
    n, own = problem.layout.states, problem.plant.constraints
    u = _controls(problem, earlier, fraction)
    if own.path is not None or own.x_bounds is not None:
        u = known_as(u, _beside_corners, (problem, earlier, fraction))
    z = jnp.concatenate([earlier.path.at(fraction)[:n], u])
    return jnp.concatenate([z[: problem.plant.n], jnp.clip(z, *problem.box(fraction, z))[n:]])


def _values(
    problem: Transcription, earlier: Earlier, system: System, fraction: Scalar, P: PerPlayer
) -> Values:
    x, u = jnp.split(_point(problem, earlier, fraction), [problem.plant.n])
    K = joined(problem.layout, system.terms(fraction).gain(P))
    return Values(fraction, x, u, shown(problem.plant, P), K, u + matvec(K, x))


def _kept(own: Earlier, given: Outset, converged: Flag) -> Earlier:
    """The guess for a next solve. One that has failed passes on the guess that it was given."""
    shapes = lambda earlier: [(a.shape, a.dtype) for a in jax.tree.leaves(earlier)]
    none = own._replace(span=0 * own.t0)
    fits = given.earlier is not None and shapes(given.earlier) == shapes(own)
    return select(converged, own, present(given.earlier) if fits else none)


def _searched(
    problem: Transcription, settings: Settings, guess: Outset, breaks: Times, rtol: Scalar
) -> Search:
    start = start_from(problem, guess, settings.budget)
    return search(Task(problem, start, breaks, rtol), settings.budget)


def _outputs(
    problem: Transcription, span: Scalar, ts: Times | None, timely: Flag
) -> tuple[Times, Times]:
    """The output times as fractions of the horizon, with 1 added to those that are named; and as
    they are."""
    t0, T, zero = problem.plant.t0, problem.plant.T, jnp.zeros_like(span)
    if ts is not None:
        return (knots_for(t0, T, ts, 0, timely)[1:] - t0) / span, ts
    end, steps = t0 + span if problem.layout.free_horizon else T, DEFAULT_OUTPUTS - 1
    return equal_times(zero, zero + 1, steps), equal_times(t0, end, steps)


def _own_costs(team: Transcription, mesh: Mesh, now: Iterate) -> Array:
    """Those of the players of a team."""
    game = players_of(team.plant)._with(t0=team.plant.t0, T=team.plant.T)
    each = Collocation.of(Transcription(game), mesh).differentiable()
    return each.cost(each.values(now))


@compilation.jit()
def solved(plant: Plant, settings: Settings, guess: Outset) -> Solution:
    """The solution, less its model."""
    return fallible(_solved, lambda own: own.ok)(plant, settings, lax.stop_gradient(guess))


def _solved(given: Plant, settings: Settings, guess: Outset) -> Solution:
    ts = None if settings.ts is None else jnp.asarray(settings.ts, given._dtype)
    t0, T, timely = sound_times(given.t0, given.T, given._breaks(), ts)
    problem = Transcription(given._with(t0=t0, T=T)._with_jumps_apart())
    rtol, valid = tolerance(given, settings.rtol, problem.layout.inequalities > 0)
    breaks = distinct(problem.breaks())
    frozen = lax.stop_gradient((problem, settings, guess, breaks, rtol))
    found = in_turn(_searched)(*frozen)
    invalid = first_cause(
        (~timely, Cause.BAD_TIMES),
        (~valid, Cause.BAD_OPTION),
        (~_is_ordered(frozen[0]), Cause.BAD_DATA),
    )
    report = report_of(frozen[0], found, settings.budget, rtol)
    report = report._replace(cause=jnp.where(invalid > 0, invalid, report.cause))

    edges, now, about, touching = differentiable(problem, breaks, found.result, rtol / 10)
    on, state = Collocation.of(problem, Mesh(edges, found.result.mesh.steps)), found.result.state
    scales, curvature = state.scales, None if state.laws is None else state.laws.tactics.curvature
    path, span = Path.of(on, now, about, scales), problem.span(now.start)
    around = Surroundings(problem, path, scales, curvature, edges=touching)
    law, (knots, times) = LocalLaw.of(on, now, about, around), _outputs(problem, span, ts, timely)
    P = law.riccati(knots, None, rtol, report.ok)
    earlier = Earlier(path, scales.z, t0, span, found.result.touches)
    at = lambda fraction, P: _values(problem, earlier, law.system, fraction, P)
    values, cost = jax.vmap(at)(knots[: len(times)], P[: len(times)]), on.cost(about.values)

    results = values._asdict() | dict(cost=shown(given, cost), defect=jnp.zeros_like(values.P[0]))
    is_team = players_of(given) is not given
    results["player_costs"] = _own_costs(problem, on.mesh, now) if is_team else cost
    # The costate of a linear-quadratic problem is half the gradient of its cost.
    results["multiplier"] = path.final_multiplier / 2 if problem.layout.final_rows else None
    del results["t"]
    if problem.layout.free_horizon:
        results["ts"] = times
    known = results, for_law(on, now, about), P
    results, now, P = void_unless(report.ok, known, pick((given, ts)))
    earlier = _kept(earlier, frozen[2], jnp.isfinite(found.result.error))
    return Solution(
        **{"ts": times} | results,
        error=jnp.where(report.ok | report.inaccurate, report.error, jnp.nan),
        status=status_of(report.cause),
        stats=Stats(report.steps, report.evaluations, found.tally.iterations),
        curvature=curvature,
        _record=Record(earlier, now, touching, scales, curvature, knots, P, rtol, report),  # type: ignore[arg-type]
        _problem=None,
    )


def played(plant: Plant, record: Record, t: Scalar) -> Array:
    earlier, problem = record.earlier, Transcription(plant)
    return _point(problem, earlier, (t - earlier.t0) / earlier.span)


@compilation.jit()
def evaluate(plant: Plant, record: Record, t: Any) -> Values:
    t = jnp.asarray(t, plant._dtype)
    return Values(t, *at_each_time(_evaluate_at, t, plant, record)[1])


def _evaluate_at(asked: Scalar, plant: Plant, record: Record) -> tuple[Flag, tuple]:
    problem, earlier, knots = Transcription(plant._with_jumps_apart()), record.earlier, record.knots
    path, t0, span = earlier.path, earlier.t0, earlier.span
    on = Collocation.of(problem, path.mesh).differentiable()
    about = on.linearised(record.now, jnp.ones_like(span))
    around = Surroundings(problem, path, record.scales, record.curvature, edges=record.edges)
    law = LocalLaw.of(on, record.now, about, around)
    wanted = (asked - t0) / span
    fraction = jnp.where(wanted < 0, 0, jnp.where(wanted <= 1, wanted, 1))
    late = jnp.minimum(jnp.sum(knots < fraction), len(knots) - 1)
    ends = jnp.stack([fraction, knots[late]])
    P = law.riccati(ends, record.P[late], record.rtol, record.report.ok)[0]
    within = jnp.abs(wanted - fraction) * span <= 1024 * law.system.eps * (jnp.abs(t0) + span)
    values, ok = _values(problem, earlier, law.system, fraction, P), record.report.ok & within
    return ok, void_unless(ok, values[1:], pick(plant))
