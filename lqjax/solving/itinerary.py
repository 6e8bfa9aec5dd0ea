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
from lqjax.passes.targets.legs import Legs, Stops, cost_to_go, knots_on
from lqjax.problems.aim import Aim
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.extensions import with_target, without_target
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Times, Vector
from lqjax.solving.results import Options, Results, free_results, tolerance
from lqjax.solving.values import Values, values_at, with_free_law
from lqjax.tracing.flow import scan, scan_steps
from lqjax.tracing.trees import present, select, take

# Both sweeps run twice. These are the shares of rtol that each run aims at, and the roundings that
# it adds to the costs to go, whose errors no leg's own estimate can see.
_SHARES, _ROUNDINGS = (0.1, 1), (0, 1)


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
            piece = legs.piece(self.problem, system, leg, jnp.zeros(system.n, system.dtype), to_go)
            aim, search = find_aim(piece, legs.target(leg), routes.trial_pass)
            aimed = with_target(piece, legs.target(leg), aim)
            knots = knots_on(aimed, jnp.zeros(0, system.dtype))[0]
            path = routes.variable_path(aimed, self.request.method, knots, rtol, 8)
            before, terms = cost_to_go(aimed, path.P[0], legs.anchor(leg - 1))
            before += roundings * system.eps * symmetric_part(pattern(terms)) * terms
            report = path.report.deferring(search.deferred)
            moves = (index > legs.first) & (index <= legs.last)
            return jnp.where(moves, before, to_go), (to_go, aim, report)

        indices = jnp.arange(len(legs.C), dtype=jnp.int32)
        return scan_steps(retreat, jnp.zeros_like(system.QT), indices, reverse=True)[1]

    def forward(self, batches: _Batches, to_go: Array, aims: Aim) -> _Flown:
        system, legs, size = self.system, self.legs, self.system.size

        def advance(x: Vector, batch: tuple) -> tuple[Vector, _Flown]:
            leg, ts, arrives = batch
            piece, aim = legs.piece(self.problem, system, leg, x, to_go[leg]), take(aims, leg)
            aimed = with_target(piece, legs.target(leg), aim)
            knots, places = knots_on(aimed, ts)
            own, report = free_results(self.problem, aimed, self.request, knots)
            end = own.x[-1, : system.n] + (present(piece.origin) - legs.anchor(leg))
            nu = aim.multiplier(present(aimed.xT), own.start[size:])
            cost = system.faded(own.costs[:, None, None], aimed.t0 - system.t0)[:, 0, 0]
            nu = legs.multiplier(leg, nu, to_go[leg], end)
            missed = report.cause == code(Cause.OUT_OF_REACH)
            report = report._replace(
                time=jnp.where(missed, lax.stop_gradient(aimed.T), report.time)
            )
            flown = _Flown(
                take(own.values, places - 1),
                x,
                jnp.where(arrives, cost, 0),
                jnp.where(arrives, nu, 0),
                report,
            )
            return jnp.where(arrives & (leg < legs.last), end, x), flown

        start = present(self.problem.x0) - legs.anchor(legs.first - 1)
        return scan_steps(advance, start, (batches.leg, batches.ts, batches.arrives))[1]


def _first_failure(reports: Report) -> Report:
    """One for a stack of them. It has the failure that a forward sweep meets first."""
    first = take(reports, jnp.argmax(~reports.ok))
    return reports.merged()._replace(cause=first.cause, time=first.time, distance=first.distance)


def _error(runs: _Flown, zero: Scalar) -> Scalar:
    """What the second run has changed in x, u and the cost; or a leg's own estimate, as far as its
    u and cost count in the whole. A result that is `zero` against its terms has their size."""
    runs = lax.stop_gradient(runs)
    (_, x, u, P, K, _), costs, errors = runs.values, runs.cost, runs.report.error
    terms = jnp.abs(x[0])
    in_u = jnp.maximum(largest(u[0]), zero * largest(matvec(jnp.abs(K[0]), terms)))
    in_cost = zero**2 * largest(matvec(jnp.abs(P[0]), terms) * terms)
    in_cost = jnp.maximum(jnp.abs(costs[0]).sum(), in_cost)
    shares = jnp.maximum(
        ratio(largest(u[0], (1, 2)), in_u), ratio(jnp.abs(costs[0, :, 0]), in_cost)
    )
    changes = largest(x[1] - x[0]), largest(u[1] - u[0]), jnp.sum(costs[1] - costs[0])
    relative = ratio(jnp.stack(changes), jnp.stack([largest(x[0]), in_u, in_cost]))
    return jnp.maximum(largest(relative), largest(jnp.where(shares > 0, shares * errors[0], 0)))


def _at_start(x0: Vector, legs: Legs, rtol: Scalar) -> Report:
    """A waypoint at t0 can only be checked."""
    x0, legs = lax.stop_gradient((x0, legs))
    miss = jnp.abs(matvec(legs.C[0], x0) - legs.values[0])
    size = matvec(jnp.abs(legs.C[0]), jnp.abs(x0)) + largest(legs.values, 0)
    cause = first_cause(((legs.first > 0) & jnp.any(miss > rtol * size), Cause.OUT_OF_REACH))
    return Report.blank(x0.dtype).failing(cause, legs.edges[0])._replace(distance=largest(miss))


class _Run(NamedTuple):
    to_go: Array
    aims: Aim
    swept: Report
    flown: _Flown


def _report(runs: _Run, start: Report, free: Report, zero: Scalar, limit: Scalar) -> Report:
    """From both runs, the check of the `start`, and the pass for the `free` law."""
    own = take(runs, 0)
    report, swept = _first_failure(own.flown.report), own.swept.merged()
    report = select(swept.ok, report.counting(swept.steps, swept.evaluations), swept)
    report = select(start.ok, report, start)
    error = jnp.maximum(_error(runs.flown, zero), jnp.where(free.ok, free.error, 0))
    report = report.failing(first_cause((~(error <= limit), Cause.ILL_CONDITIONED)))
    deferred = runs.swept.deferred.any() | runs.flown.report.deferred.any() | free.deferred
    return report._replace(
        cause=jnp.where(deferred, code(Cause.DEFERRED), report.cause),
        error=error,
        escape_time=jnp.where(report.ok, free.escape_time, report.escape_time),
    )


def _results(
    run: _Run, legs: Legs, batches: _Batches, rows: int, free: Results, has_law: Flag
) -> Results:
    """Each waypoint has so many `rows`."""
    values = jax.tree.map(lambda a: lax.collapse(a, 0, 2)[batches.places], run.flown.values)
    nu = jnp.zeros_like(legs.values).at[batches.leg].add(run.flown.multiplier)
    starts = run.flown.start[jnp.searchsorted(batches.leg, np.arange(len(legs.C)))]
    return Results(
        values=select(has_law, with_free_law(values, free.values), values),
        costs=run.flown.cost.sum(0),
        defect=jnp.zeros_like(free.defect),
        x=None,
        P=None,
        start=starts[0],
        multiplier=jnp.concatenate([nu[:, rows:].sum(0), nu[:-1, :rows].ravel()]),
        free_P=jnp.where(has_law, free.P, 0),
        stops=Stops(starts, run.to_go, run.aims, has_law.astype(starts.dtype)),
    )


def results_through_waypoints(
    problem: LinearQuadratic, system: System, request: Options, knots: Times
) -> tuple[Results, Report]:
    """The law is that of the free problem, as with a target."""
    points, (rtol, valid) = present(problem._waypoints), tolerance(system, request.rtol)
    legs = Legs.of(system, points, problem._target(system.T))
    batches = _Batches.of(legs, ts := knots[request.outputs])

    def run(_: None, check: tuple[Scalar, Scalar]) -> tuple[None, _Run]:
        own = dataclasses.replace(request, ts=ts, rtol=check[0] * rtol, most=np.inf)
        itinerary = _Itinerary(problem, system, own, legs)
        to_go, aims, swept = itinerary.backward(own.rtol / 10, check[1])
        return None, _Run(to_go, aims, swept, itinerary.forward(batches, to_go, aims))

    runs = scan(run, None, tuple(np.array(a, system.dtype) for a in (_SHARES, _ROUNDINGS)))[1]
    free, free_report = free_results(problem, without_target(system), request, knots)
    start, zero = (
        _at_start(present(problem.x0), legs, rtol),
        ErrorEstimator.of(system, knots, rtol).zero,
    )
    report = _report(runs, start, free_report, zero, request.limit(rtol))
    finite = jnp.isfinite(largest(legs.C) + largest(legs.values))
    invalid = first_cause((~finite, Cause.BAD_DATA), (~valid, Cause.BAD_OPTION))
    report = report._replace(cause=jnp.where(invalid > 0, invalid, report.cause))
    rows = points.values.shape[1]
    return _results(take(runs, 0), legs, batches, rows, free, free_report.ok), report


def values_on_leg(
    problem: LinearQuadratic, system: System, stops: Stops, t: Scalar, rtol: Scalar
) -> tuple[Values, Report]:
    """Those at t, with the law of its own leg."""
    legs = Legs.of(system, present(problem._waypoints), problem._target(system.T))
    leg = legs.holding(t)
    piece = legs.piece(problem, system, leg, stops.starts[leg], stops.to_go[leg])
    aimed = with_target(piece, legs.target(leg), take(stops.aims, leg))
    knots, (place,) = knots_on(aimed, legs.within(leg, t)[None])
    path = routes.automatic_pass(aimed, knots, rtol).path(aimed)
    return values_at(problem, aimed, aimed.terms(t), t, path.x[place], path.P[place]), path.report
