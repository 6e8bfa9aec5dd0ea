"""The results of a linear-quadratic problem that has waypoints."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import largest, pattern, ratio, symmetric_part
from lqjax.linalg.products import matvec
from lqjax.passes import routes
from lqjax.passes.shared.estimate import ErrorEstimator
from lqjax.passes.shared.report import Cause, Report, code, first_cause
from lqjax.passes.targets.gramian import find_aim
from lqjax.passes.targets.legs import Legs, Stops, cost_to_go
from lqjax.problems.aim import Aim
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.extensions import with_target, without_target
from lqjax.problems.system import System
from lqjax.shapes import Count, PerPlayer, Scalar, Times, Vector
from lqjax.solving.results import Options, Results, free_results, tolerance
from lqjax.solving.values import Values, values_at, with_free_law
from lqjax.tracing.flow import scan, scan_steps
from lqjax.tracing.trees import present, select, take

# The costs to go are found twice. These are the shares of rtol that each sweep aims at, and the
# roundings that it adds to them. What that changes in the path is their part of its error.
_SHARES, _ROUNDINGS = (0.01, 0.1), (0, 1)


class _Batches(NamedTuple):
    """The output times in batches of one size, each within a leg. Every leg has at least one."""

    leg: Array
    ts: Array
    #: Whether it is the last of its leg.
    arrives: Array
    #: The place of each output time among those of all batches.
    places: Array

    @classmethod
    def of(cls, legs: Legs, ts: Times) -> "_Batches":
        count, index = len(legs.C), np.arange(len(legs.C))
        size, own = -(-len(ts) // count), legs.holding(ts)
        begins = jnp.searchsorted(own, np.arange(count + 1))
        needed = jnp.maximum(-(-jnp.diff(begins) // size), 1)
        needed = jnp.where((index >= legs.first) & (index <= legs.last), needed, 0)
        ends, batch = jnp.cumsum(needed), np.arange(count + (len(ts) - 1) // size)
        leg = jnp.minimum(jnp.searchsorted(ends, batch, side="right"), legs.last)
        places = (ends - needed)[own] * size + np.arange(len(ts)) - begins[own]
        times = legs.edges[leg + 1].repeat(size).at[places].set(legs.within(own, ts))
        return cls(leg, times.reshape(-1, size), batch == ends[leg] - 1, places)


class _Flown(NamedTuple):
    """What a batch gives."""

    values: Values
    start: Vector
    cost: Array
    multiplier: Vector
    report: Report


class _Itinerary(NamedTuple):
    problem: LinearQuadratic
    system: System
    request: Options
    legs: Legs

    def backward(self, rtol: Scalar, roundings: Scalar) -> tuple[Array, Aim, Report]:
        """For each leg, the cost to go at its end, its aim, and a report."""
        system, legs = self.system, self.legs

        def retreat(to_go: PerPlayer, index: Count) -> tuple[PerPlayer, tuple]:
            leg = jnp.clip(index, legs.first, legs.last)
            # The pass is to be accurate on a path from near the waypoint before.
            near = matvec(legs.projection(system, jnp.maximum(leg - 1, 0)), system.x0)
            piece = legs.piece(system, leg, lax.stop_gradient(near), to_go)
            aim, search = find_aim(piece, legs.target(leg), routes.trial_pass)
            aimed = with_target(piece, legs.target(leg), aim)
            path = routes.variable_path(
                aimed, self.request.method, jnp.stack([aimed.t0, aimed.T]), rtol, 8
            )
            before, terms = cost_to_go(aimed, path.P[0])
            before += roundings * system.eps * symmetric_part(pattern(terms)) * terms
            report = path.report.deferring(search.deferred)
            moves = (index > legs.first) & (index <= legs.last)
            return jnp.where(moves, before, to_go), (to_go, aim, report)

        indices = jnp.arange(len(legs.C), dtype=jnp.int32)
        return scan_steps(retreat, legs.final_weight(system), indices, reverse=True)[1]

    def forward(self, batches: _Batches, to_go: Array, aims: Aim) -> _Flown:
        system, legs, size = self.system, self.legs, self.system.size

        def advance(x: Vector, batch: tuple) -> tuple[Vector, _Flown]:
            leg, ts, arrives = batch
            aimed = legs.aimed(system, leg, x, to_go[leg], aim := take(aims, leg))
            knots = jnp.concatenate([aimed.t0[None], ts, aimed.T[None]])
            own, report = free_results(self.problem, aimed, self.request, knots)
            end, nu = own.x[-1, :size], aim.multiplier(present(aimed.xT), own.start[size:])
            cost = system.faded(own.costs[:, None, None], aimed.t0 - system.t0)[:, 0, 0]
            nu = legs.multiplier(system, leg, nu, matvec(to_go[leg, 0], end))
            missed = report.cause == code(Cause.OUT_OF_REACH)
            report = report._replace(
                time=jnp.where(missed, lax.stop_gradient(aimed.T), report.time)
            )
            flown = _Flown(
                own.values, x, jnp.where(arrives, cost, 0), jnp.where(arrives, nu, 0), report
            )
            return jnp.where(arrives & (leg < legs.last), end, x), flown

        return scan_steps(advance, system.x0, (batches.leg, batches.ts, batches.arrives))[1]


def _first_failure(reports: Report) -> Report:
    """One for a stack of them, with their largest error. A pass that was left out comes first."""
    merged = reports.merged()._replace(error=largest(reports.error))
    first = take(reports, jnp.argmax(~reports.ok))
    cause = jnp.where(reports.deferred.any(), code(Cause.DEFERRED), first.cause)
    return merged._replace(cause=cause, time=first.time, distance=first.distance)


def _change(both: Values, zero: Scalar) -> Scalar:
    """Between two runs, in x and u. A control that is `zero` against its terms has their size."""
    x, u, K = lax.stop_gradient((both.x, both.u, both.K[0]))
    size = jnp.maximum(largest(u[0]), zero * largest(matvec(jnp.abs(K), jnp.abs(x[0]))))
    return jnp.maximum(
        ratio(largest(x[1] - x[0]), largest(x[0])), ratio(largest(u[1] - u[0]), size)
    )


def _at_start(system: System, legs: Legs, rtol: Scalar) -> Report:
    """A waypoint at t0 can only be checked."""
    misses, x = lax.stop_gradient((legs.offsets(system, jnp.int32(0))[0], system.x0))
    miss = jnp.abs(matvec(misses, x))
    size = matvec(jnp.abs(misses), jnp.abs(x)) + largest(lax.stop_gradient(legs.values), 0)
    cause = first_cause(((legs.first > 0) & jnp.any(miss > rtol * size), Cause.OUT_OF_REACH))
    return Report.blank(system.dtype).failing(cause, system.t0)._replace(distance=largest(miss))


def results_through_waypoints(
    problem: LinearQuadratic, system: System, request: Options, knots: Times
) -> tuple[Results, Report]:
    """The law is that of the free problem, as with a target."""
    points, target = present(problem._waypoints), problem._target(system.T)
    legs, rtol = Legs.of(system, points, target), tolerance(system, request.rtol)[0]
    batches = _Batches.of(legs, ts := knots[request.outputs])
    itinerary = _Itinerary(problem, system, dataclasses.replace(request, ts=ts), legs)

    def run(_: None, check: tuple[Scalar, Scalar]) -> tuple[None, tuple]:
        to_go, aims, reports = itinerary.backward(check[0] * rtol, check[1])
        return None, (to_go, aims, reports, itinerary.forward(batches, to_go, aims))

    runs = scan(run, None, tuple(np.array(a, system.dtype) for a in (_SHARES, _ROUNDINGS)))[1]
    at_outputs = lambda a: lax.collapse(a, 1, 3)[:, batches.places]
    both, (to_go, aims, sweep, flown) = jax.tree.map(at_outputs, runs[-1].values), take(runs, 0)
    free, free_report = free_results(problem, without_target(system), request, knots)

    report = _first_failure(flown.report)
    swept, start = sweep.merged(), _at_start(system, legs, rtol)
    report = select(swept.ok, report.counting(swept.steps, swept.evaluations), swept)
    report = select(start.ok, report, start)
    change = _change(both, ErrorEstimator.of(system, knots, rtol).zero)
    error = jnp.stack([report.error, change, jnp.where(free_report.ok, free_report.error, 0)]).max()
    report = report.failing(first_cause((~(error <= request.limit(rtol)), Cause.ILL_CONDITIONED)))
    cause = first_cause(
        (~jnp.isfinite(largest(legs.C) + largest(legs.values)), Cause.BAD_DATA),
        (
            runs[2].deferred.any() | runs[3].report.deferred.any() | free_report.deferred,
            Cause.DEFERRED,
        ),
    )
    report = report._replace(
        cause=jnp.where(cause == code(Cause.NONE), report.cause, cause),
        error=error,
        escape_time=jnp.where(report.ok, free_report.escape_time, report.escape_time),
    )

    values, rows = take(both, 0), points.values.shape[1]
    nu = jnp.zeros_like(legs.values).at[batches.leg].add(flown.multiplier)
    starts = flown.start[jnp.searchsorted(batches.leg, np.arange(len(legs.C)))]
    results = Results(
        values=select(free_report.ok, with_free_law(values, free.values), values),
        costs=flown.cost.sum(0),
        defect=jnp.zeros_like(free.defect),
        x=None,
        P=None,
        start=system.x0,
        multiplier=jnp.concatenate([nu[:, rows:].sum(0), nu[:-1, :rows].ravel()]),
        free_P=jnp.where(free_report.ok, free.P, 0),
        stops=Stops(starts, to_go, aims, free_report.ok.astype(system.dtype)),
    )
    return results, report


def values_on_leg(
    problem: LinearQuadratic, system: System, stops: Stops, t: Scalar, rtol: Scalar
) -> tuple[Values, Report]:
    """Those at t, with the law of its own leg."""
    legs = Legs.of(system, present(problem._waypoints), problem._target(system.T))
    leg = legs.holding(t)
    aimed = legs.aimed(system, leg, stops.starts[leg], stops.to_go[leg], take(stops.aims, leg))
    knots = jnp.stack([aimed.t0, legs.within(leg, t), aimed.T])
    path = routes.automatic_pass(aimed, knots, rtol).path(aimed)
    return values_at(problem, system, aimed.terms(t), t, path.x[1], path.P[1]), path.report
