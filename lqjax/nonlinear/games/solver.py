"""`solve` for a nonlinear model: its options, its `Solution` and its failures."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import largest
from lqjax.linalg.products import matvec
from lqjax.nonlinear.games.conditions import Conditions
from lqjax.nonlinear.games.guess import Earlier, read_guess, starting_point
from lqjax.nonlinear.games.mesh import NODES, Trajectory, mesh_of
from lqjax.nonlinear.games.newton import differentiable
from lqjax.nonlinear.games.search import Search, search
from lqjax.nonlinear.options import tolerance
from lqjax.nonlinear.plant import Plant
from lqjax.passes.fixed.grid import equal_times
from lqjax.passes.shared.report import NEVER, Cause, Report, first_cause, status_of
from lqjax.problems.functions import TimeFunction
from lqjax.problems.limits import require_memory
from lqjax.shapes import Flag, PerPlayer, Scalar, Times
from lqjax.solving import options
from lqjax.solving.solution import Solution, Stats
from lqjax.solving.solver import DEFAULT_OUTPUTS, SLACK, knots_for, sound_times
from lqjax.solving.values import Values, joined, shown
from lqjax.tracing import compilation
from lqjax.tracing.flow import scan
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rules import void_unless
from lqjax.tracing.trees import is_staging, pick, select

DEFAULT_STEPS = 64
_MOST_STEPS = 4096


class Record(NamedTuple):
    """What a solution keeps in order to be evaluated elsewhere, or to serve as a guess."""

    knots: Times
    P: Array
    path: Trajectory
    rtol: Scalar
    report: Report


class Request(eqx.Module):
    """The options of a solve, checked."""

    ts: Any
    rtol: Any
    guess: Earlier | TimeFunction | None
    steps: int | None = eqx.field(static=True)

    @classmethod
    def read(
        cls, plant: Plant, *, steps: Any = None, rtol: Any = None, ts: Any = None, guess: Any = None
    ) -> "Request":
        steps = None if steps is None else options.read_steps(steps)
        if steps is not None:
            width = len(NODES) * (plant.players + 1) * plant.n
            require_memory(32 * steps * width**2, f"A mesh of {steps:,} steps", "Take fewer.")
        ts = None if ts is None else options.read_times(ts, plant, SLACK)
        return cls(
            ts, None if rtol is None else options.read_rtol(rtol), read_guess(guess, plant), steps
        )

    def _with_steps(self, plant: Plant, steps: int) -> Solution:
        solution = _solve(plant, dataclasses.replace(self, steps=steps + steps % 2))
        return dataclasses.replace(solution, _problem=plant)

    def solve(self, plant: Plant) -> Solution:
        """Unless `steps` is given, the mesh is refined, if the result can be read back."""
        steps = self.steps or DEFAULT_STEPS
        solution = self._with_steps(plant, steps)
        with contextlib.suppress(jax.errors.ConcretizationTypeError):
            while self.steps is None and not is_staging() and steps < _MOST_STEPS:
                if not (wanted := int(batch_max(_steps_wanted(solution._record.report)))):
                    break
                steps = min(1 << (wanted - 1).bit_length(), _MOST_STEPS)
                solution = self._with_steps(plant, steps)
        return solution

    def attempt(self, plant: Plant, complete: bool) -> tuple[Solution, Flag]:
        """The solution, and whether it needs the finer mesh that a `complete` solve has."""
        solution = self._with_steps(plant, self.steps or DEFAULT_STEPS * (4 if complete else 1))
        return solution, (_steps_wanted(solution._record.report) > 0) & (
            not (complete or self.steps)
        )

    def uniform(self) -> "Request":
        return dataclasses.replace(self, steps=self.steps or DEFAULT_STEPS)


@compilation.jit()
def _steps_wanted(report: Report) -> Array:
    return jnp.where(report.cause == Cause.INACCURATE.value, report.steps_wanted, 0)


def _is_sound(plant: Plant, ts: Times) -> Flag:
    """Whether the functions are finite at x0, and the bounds are in order."""

    def at(t: Scalar) -> Flag:
        low, high = (0, 0) if plant.bounds is None else plant.bounds(t)
        return jnp.all(low <= high)

    u = plant._admissible(plant.t0, jnp.zeros(len(plant._owners), plant._dtype))
    start = (plant.x0, plant.dynamics(ts[1], plant.x0, u), plant._running(ts[1], plant.x0, u))
    return jax.vmap(at)(ts).all() & jnp.isfinite(jnp.concatenate(start)).all()


def _report(found: Search, conditions: Conditions, steps: int) -> Report:
    estimated = jnp.isfinite(found.error) & (found.plan.damping == 0) & found.done
    order = 4 if conditions.plant.bounds is None else 2
    wanted = 2 * jnp.ceil(
        0.75 * steps * jnp.minimum(found.error / conditions.rtol, 1e6) ** (1 / order)
    )
    at_rounding = conditions.rtol < 200 * jnp.finfo(found.error.dtype).eps
    cause = first_cause(
        (~estimated & found.saw_saddle, Cause.SADDLE),
        (~estimated, Cause.NOT_STATIONARY),
        (at_rounding & (found.error > conditions.rtol), Cause.ILL_CONDITIONED),
        (found.error > conditions.rtol, Cause.INACCURATE),
    )
    report = Report.blank(found.error.dtype).erring(
        jnp.where(estimated, found.error, found.residual)
    )
    report = report.counting(
        len(found.path.edges) - 1, found.iterations * found.path.unknowns.unclipped[..., 0].size
    )
    report = report._replace(steps_wanted=jnp.where(estimated, wanted, 0).astype(jnp.int32))
    return report.failing(cause, jnp.where(estimated, NEVER, conditions.time(found.reached)))


def _values(conditions: Conditions, path: Trajectory, t: Scalar, P: PerPlayer) -> Values:
    plant, (y, unclipped) = conditions.plant, path.at((t - conditions.plant.t0) / conditions.span)
    stationarity = lambda unclipped: conditions.pointwise(t, y, unclipped)[1]

    def polish(unclipped: Array, _: None) -> tuple[Array, None]:
        """The controls' own polynomial is an order less accurate than x and the costates."""
        better = (
            unclipped
            - solve(jax.jacfwd(stationarity)(unclipped), stationarity(unclipped)[:, None])[:, 0]
        )
        return jnp.where(jnp.isfinite(better).all(), better, unclipped), None

    unclipped = scan(polish, unclipped, length=3)[0]
    x, u = y[: plant.n], plant._admissible(t, unclipped)
    K = joined(plant, conditions.local_terms(t, y, unclipped, not plant._feedback).gain(P))
    return Values(t, x, u, shown(plant, P), K, u + matvec(K, x))


@compilation.jit()
def _solve(given: Plant, request: Request) -> Solution:
    """The solution, less its model."""
    assert request.steps is not None
    ts = None if request.ts is None else jnp.asarray(request.ts, given._dtype)
    t0, T, timely = sound_times(given.t0, given.T, given._breaks(), ts)
    plant = given._with(t0=t0, T=T)
    rtol, valid = tolerance(given, request.rtol, given.bounds is not None)
    conditions, knots = (
        Conditions.of(plant, rtol),
        knots_for(t0, T, ts, DEFAULT_OUTPUTS - 1, timely),
    )
    breaks = (plant._breaks() - t0) / conditions.span
    frozen, guess, frozen_breaks = lax.stop_gradient((conditions, request.guess, breaks))
    found = search(
        frozen, frozen_breaks, *starting_point(frozen, guess, request.steps, frozen_breaks)
    )
    path = found.path._replace(edges=mesh_of(found.plan.free, breaks))
    path = differentiable(conditions, path, found.gains)

    report = _report(found, frozen, request.steps)
    P, law = conditions.law(conditions.local_system(path), knots, needed=report.ok)
    report = select(report.ok, report.joined(law)._replace(escape_time=law.escape_time), report)
    outputs = slice(None) if ts is None else slice(1, -1)
    values = jax.vmap(functools.partial(_values, conditions, path))(knots[outputs], P[outputs])
    costs = conditions.costs(path)
    report = report.failing(
        first_cause((~jnp.isfinite(largest(values.u) + largest(costs)), Cause.BAD_DATA))
    )
    invalid = first_cause(
        (~timely, Cause.BAD_TIMES),
        (~valid, Cause.BAD_OPTION),
        (~report.ok & ~_is_sound(frozen.plant, equal_times(t0, T, 64)), Cause.BAD_DATA),
    )
    report = report._replace(cause=jnp.where(invalid > 0, invalid, report.cause))
    results = values._asdict() | dict(
        cost=shown(plant, costs), player_costs=costs, defect=0 * values.P[0]
    )
    del results["t"]
    results, P, path = void_unless(report.ok, (results, P, path), pick((given, ts)))
    return Solution(
        ts=knots if ts is None else ts,
        **results,
        error=jnp.where(report.ok | report.inaccurate, report.error, jnp.nan),
        status=status_of(report.cause),
        stats=Stats(report.steps, report.evaluations, found.iterations),
        _record=Record(knots, P, path, rtol, report),  # type: ignore[arg-type]
        _problem=None,
    )


def played(plant: Plant, record: Record, t: Scalar) -> Array:
    y, unclipped = record.path.at((t - plant.t0) / (plant.T - plant.t0))
    return jnp.concatenate([y[: plant.n], plant._admissible(t, unclipped)])


@compilation.jit()
def evaluate(plant: Plant, record: Record, t: Any) -> Values:
    conditions, knots = Conditions.of(plant, record.rtol), record.knots
    system = conditions.local_system(record.path)

    def at(asked: Scalar) -> Values:
        t = jnp.where(asked < plant.t0, plant.t0, jnp.where(asked <= plant.T, asked, plant.T))
        late = jnp.minimum(jnp.sum(knots < t), len(knots) - 1)
        piece = system.between(t, knots[late], system.x0, record.P[late])
        P, report = conditions.law(piece, jnp.stack([piece.t0, piece.T]), needed=record.report.ok)
        within = jnp.abs(asked - t) <= 1024 * system.eps * system.time_scale
        values = _values(conditions, record.path, t, P[0])
        return Values(asked, *void_unless(report.ok & within, values[1:], None))

    t = jnp.asarray(t, plant._dtype)
    for _ in t.shape:
        at = jax.vmap(at)
    return at(t)


_MESSAGES = {
    Cause.NOT_STATIONARY: (
        "The iteration did not converge: the largest residual of the optimality conditions is "
        "{error:.1e}, and it found solutions only up to t = {time:.6g}. If the dynamics blow up "
        "there, shorten the horizon. Otherwise give a `guess`, take more `steps`, or make the "
        "costs curve more in u."
    ),
    Cause.SADDLE: (
        "The iteration did not converge to a local minimum of {whose} cost: it found stationary "
        "points that are none, and its last residual is {error:.1e}. The cost may have no lower "
        "bound. Shorten the horizon, bound or penalise the controls more, or give a `guess`."
    ),
    Cause.INACCURATE: (
        "The solve did not converge: on its mesh of {steps} steps the estimated error, "
        "{error:.1e}, is above rtol. Ask for steps={steps_wanted}; declare any jumps in "
        "`breakpoints`."
    ),
    Cause.BAD_DATA: (
        "x0, and the dynamics and costs near it, must be finite, and u_min must not exceed u_max; "
        "one of these fails."
    ),
    Cause.ESCAPE: (
        "The local law about the trajectory has a finite escape at t = {time:.9g}, so that is no "
        "local minimum. Shorten the horizon, or give a `guess`."
    ),
}


def explain(plant: Plant, report: Report) -> str | None:
    message = _MESSAGES.get(Cause(int(report.cause)))
    whose = "the" if plant.players == 1 else "each player's"
    return message and message.format(**report._asdict(), whose=whose)
