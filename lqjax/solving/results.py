"""The checked results of a linear-quadratic solve at its knots, with or without a target."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import largest
from lqjax.methods.base import Marching, Method
from lqjax.passes import routes
from lqjax.passes.doubling.filling import Blocks, Filling, blocks_pay
from lqjax.passes.fixed.outputs import fixed_path
from lqjax.passes.shared.report import Cause, Report, code, first_cause
from lqjax.passes.shared.saving import Path
from lqjax.passes.targets.gramian import find_aim
from lqjax.passes.targets.legs import Stops
from lqjax.problems.aim import Aim
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.extensions import with_target, without_target
from lqjax.problems.games import players_of
from lqjax.problems.system import System
from lqjax.shapes import Flag, Scalar, Times
from lqjax.solving.noise import Noise
from lqjax.solving.values import Values, joined, shown, values_at, with_free_law
from lqjax.tracing.flow import cond
from lqjax.tracing.rare import has_rare_passes
from lqjax.tracing.rules import is_perturbed
from lqjax.tracing.trees import is_staging, is_traced, present, select

# Without a named rtol, a result that rounding keeps this far above the default still stands.
ROUNDING_ALLOWANCE = 100


class Options(eqx.Module):
    """The options of a solve, checked."""

    ts: Any
    rtol: Any
    method: Method = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    loose: bool = eqx.field(static=True)
    #: The estimate above which the solve fails, if that is not left to `limit`.
    most: Any = None

    def limit(self, rtol: Any) -> Any:
        """The estimate above which a solve fails that aims at `rtol`."""
        if self.most is not None:
            return self.most
        if self.rtol is not None:
            return rtol
        return ROUNDING_ALLOWANCE * rtol if self.steps is None else math.inf

    def for_plain_call(self, dtype: np.dtype) -> Self:
        """These options, in a form that compiles to one program whatever `rtol` was."""
        if is_staging() or is_traced(self.rtol):
            return self
        rtol = np.asarray(routes.default_rtol_in(dtype) if self.rtol is None else self.rtol, dtype)
        most, loose = np.asarray(self.limit(rtol), dtype), dtype == np.float32 and not self.steps
        return dataclasses.replace(self, rtol=rtol, most=most, loose=bool(loose))

    @property
    def is_automatic(self) -> bool:
        """Whether the solve chooses its own pass and steps."""
        method = self.method
        return self.steps is None and method.backward is None and not isinstance(method, Marching)

    @property
    def outputs(self) -> slice:
        """Which knots are output times."""
        return slice(None) if self.ts is None else slice(1, -1)


def tolerance(system: System, named: Scalar | None) -> tuple[Scalar, Flag]:
    """The tolerance to aim at, and whether the one `named` is valid."""
    default = jnp.asarray(routes.default_rtol(system), system.dtype)
    valid = jnp.asarray(True) if named is None else jnp.isfinite(named) & (named > 0)
    return default if named is None else jnp.where(valid, named, default), valid


def _checked_path(system: System, request: Options, knots: Times) -> Path:
    method, (rtol, valid) = request.method, tolerance(system, request.rtol)
    if request.steps is None:
        order = 5 if request.loose and not system.rough else 8
        path = routes.variable_path(system, method, knots, rtol, order)
        report = routes.checked(system, path, request.limit(rtol), Cause.ILL_CONDITIONED)
    else:
        path = fixed_path(
            system, method, request.steps, None if request.ts is None else knots, rtol
        )
        path = path._replace(report=routes.locate_poles(system, method, path.report))
        report = routes.checked(system, path, request.limit(rtol), Cause.INACCURATE)
    cause = jnp.where(valid, report.cause, code(Cause.BAD_OPTION))
    return path._replace(report=report._replace(cause=cause))


class Results(NamedTuple):
    """What becomes NaN if the solve fails: fields of the `Solution`, and of its `Record`."""

    values: Values
    costs: Array
    defect: Array
    #: None with waypoints, where `stops` have their part.
    x: Any
    P: Any
    #: The whole state at t0.
    start: Array
    multiplier: Array | None = None
    free_P: Array | None = None
    aim: Aim | None = None
    noise: Noise | None = None
    stops: Stops | None = None


def _results_on(
    problem: LinearQuadratic, system: System, request: Options, knots: Times, path: Path
) -> Results:
    outputs, at = request.outputs, functools.partial(values_at, problem, system)
    values = system.sample(knots[outputs]).map(at, knots[outputs], path.x[outputs], path.P[outputs])
    defect = shown(problem, system.visible(path.defect))
    return Results(values._replace(t=None), path.cost, defect, path.x, path.P, path.x[0])


def free_results(
    problem: LinearQuadratic, system: System, request: Options, knots: Times
) -> tuple[Results, Report]:
    request.method._check(system)

    def knot_by_knot() -> tuple[Results, Report]:
        path = _checked_path(system, request, knots)
        return _results_on(problem, system, request, knots, path), path.report

    # A plain call returns P at every output, so it would gain little from blocks.
    doubled = request.is_automatic and routes.doubles_first(system)
    if not (doubled and has_rare_passes() and blocks_pay(system, len(knots))):
        return knot_by_knot()
    blocks = Blocks.of(knots, request.outputs)
    coarse = _checked_path(system, request, blocks.coarse_knots())
    candidate = Filling.of(system, blocks, coarse)
    error = lax.stop_gradient(candidate).error()

    def filled() -> tuple[Results, Report]:
        filling = candidate.differentiable()
        path = filling.coarse._replace(x=filling.x(), P=filling.P())
        results = _results_on(problem, system, request, knots, path)
        efforts = filling.effort()[request.outputs, ..., None]
        u = -jax.vmap(functools.partial(joined, problem))(efforts)[..., 0]
        values = results.values._replace(u=u)
        return results._replace(values=values), coarse.report.erring(error)

    stands = candidate.stands(error, tolerance(system, request.rtol)[0])
    # A derivative could tell equal intervals apart.
    return cond(stands & ~is_perturbed(knots), filled, knot_by_knot)


def aimed_results(
    problem: LinearQuadratic, system: System, request: Options, knots: Times
) -> tuple[Results, Report]:
    """The path comes from the system that has the target, and the law from the free one."""
    target = present(players_of(problem)._target(system.T))
    aim, search = find_aim(system, target, routes.trial_pass)
    aimed = with_target(system, target, aim)
    results, report = free_results(problem, aimed, request, knots)
    free, free_report = free_results(problem, without_target(system), request, knots)
    # Where the free problem has no law, the one with the aim's final weights stands in for it.
    own = (results.values, results.P[..., : system.size, : system.size])
    law, P = select(free_report.ok, (with_free_law(results.values, free.values), free.P), own)
    xT, added = present(aimed.xT), results.start[system.size :]
    multiplier = aim.multiplier(xT, added)
    results = results._replace(values=law, multiplier=multiplier, free_P=P, aim=aim)
    # Only a search that has succeeded can tell that the target is out of reach.
    unproven = ~search.ok & (report.cause == code(Cause.OUT_OF_REACH))
    report = select(unproven, search, report)
    finite = jnp.isfinite(largest(xT) + largest(target.C))
    cause = first_cause(
        (~finite, Cause.BAD_DATA), (search.deferred | free_report.deferred, Cause.DEFERRED)
    )
    return results, report._replace(
        cause=jnp.where(cause == code(Cause.NONE), report.cause, cause),
        error=jnp.maximum(report.error, jnp.where(free_report.ok, free_report.error, 0)),
        escape_time=jnp.where(report.ok, free_report.escape_time, report.escape_time),
    )
