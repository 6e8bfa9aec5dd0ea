"""Chooses the passes for a solve, and checks what no single pass can."""

import jax.numpy as jnp
from jax import lax

from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.products import matmul, matvec
from lqjax.methods.base import Marching, Method
from lqjax.methods.dormand_prince import DormandPrince
from lqjax.methods.exact import Doubling
from lqjax.passes.doubling import doubling_sweep
from lqjax.passes.explicit import Prior, explicit_sweep
from lqjax.passes.grid import backward_for, is_doubled
from lqjax.passes.poles import convex_players
from lqjax.passes.report import NEVER, Cause, Report, first_cause
from lqjax.passes.saving import Path, Rows, Sweep
from lqjax.passes.step import Front
from lqjax.passes.stiff.state import stiff_sweep
from lqjax.passes.stiffness import stiffness, variation
from lqjax.problems.system import System
from lqjax.shapes import Flag, Scalar, Times
from lqjax.tracing.flow import if_any
from lqjax.tracing.rare import rarely
from lqjax.tracing.trees import present, select

# Past this product of the fastest rate and the horizon, explicit steps are not tried first.
_STIFF = 300
# An implicit step costs about this many explicit ones, and must follow the coefficients too.
_IMPLICIT_COST = 20
# With more players than this, in a stacked matrix wider than this, explicit steps beat doubling.
_FEW_PLAYERS, _NARROW = 3, 16


def default_rtol(system: System) -> float:
    return 1e-8 if system.dtype == jnp.float64 else 1e-4


def _stiff_route(args: tuple[System, Times, Scalar, Scalar, Rows]) -> Prior:
    """The results of the pass for stiff problems, for the explicit pass to adopt or replace."""
    system, knots, rtol, measure, blank = args
    if is_doubled(system):
        sweep = doubling_sweep(
            system.replace(x0=jnp.ones(system.size, system.dtype), target=None), knots, rtol
        )
        fill = lambda table, rows: table.at[-len(knots) : -1].set(rows)
        table = blank._replace(P=fill(blank.P, sweep.P[:-1]), link=fill(blank.link, sweep.links))
        front, report = Front(sweep.P[0], sweep.cost_form), sweep.report
    else:
        table, front, report = stiff_sweep(system, knots, rtol, measure, blank)
    # Collocation cannot follow an equilibrium through a pole of P.
    filled = ~report.unconverged & ~(report.escaped & system.crosses_poles)
    return Prior(filled, table, select(filled, front, Front.at_end(system)), report)


def automatic_sweep(
    system: System, knots: Times, rtol: Scalar, order: int = 8, check_players: bool = False
) -> Sweep:
    """The fastest route that meets `rtol`."""
    doubled = is_doubled(system)
    if doubled and (len(system.QT) <= _FEW_PLAYERS or system.width <= _NARROW):
        return doubling_sweep(system, knots, rtol, check_players=check_players)
    measure = stiffness(system)
    stiff = measure > (_STIFF / 10 if doubled else _STIFF + 4 * len(system.breaks))
    if system.noisy:
        # The implicit pass must then resolve a transient after every knot.
        stiff &= measure > _STIFF * len(knots)
    if not system.constant:
        stiff = if_any(stiff, lambda: measure > _IMPLICIT_COST * variation(system), stiff)
    blank = Prior.blank(system, knots)
    args = (system.unstarted(), knots, rtol, measure, blank.table)
    prior, deferred = rarely(stiff, _stiff_route, args, blank)
    prior = prior._replace(filled=prior.filled | deferred, report=prior.report.deferring(deferred))
    backward = DormandPrince(order)
    return explicit_sweep(system, knots, rtol, backward, prior=prior, check_players=check_players)


def _scout(system: System) -> Report:
    """An error-controlled backward pass that only looks for poles."""
    xT = None if system.target is None else 0 * system.target.weights
    system = system.replace(cost_T=None, x0=jnp.zeros(system.size, system.dtype), xT=xT)
    knots, rtol = jnp.stack([system.t0, system.T]), default_rtol(system) / 10
    if is_doubled(system):
        return doubling_sweep(system, knots, jnp.inf, persistent=False, check_players=True).report
    return explicit_sweep(
        system, knots, rtol, DormandPrince(), persistent=False, check_players=True
    ).report


def _with_poles(report: Report, scouted: Report, crosses: bool) -> Report:
    """`report`, with what a scout found. An escape outranks whatever it then broke."""
    failed = report._replace(cause=scouted.cause, time=scouted.time)
    crossed = scouted.escaped & crosses & report.ok
    found = select(crossed, report, failed)._replace(escape_time=scouted.escape_time)
    return select(scouted.escape_time > NEVER, found, report)


def _scouted(system: System, report: Report, suspect: Flag, crosses: bool) -> Report:
    """`report`, after a search for poles if one is `suspect`, or if a player is in doubt."""
    if system.has_saddles:
        suspect |= ~convex_players(system).all()
    frozen, blank = lax.stop_gradient(system.unstarted()), Report.blank(system.dtype)
    scouted, deferred = rarely(suspect & report.ok, _scout, frozen, blank)
    return _with_poles(report, scouted, crosses).deferring(deferred)


def variable_path(system: System, method: Method, knots: Times, rtol: Scalar, order: int) -> Path:
    backward = method.backward
    if isinstance(method, Marching):
        # A low-order method would crawl towards a pole, so look for one first.
        scouted = _scout(lax.stop_gradient(system))
        prior = Prior.blank(system, knots)._replace(filled=scouted.escape_time > NEVER)
        backward = backward or DormandPrince()
        sweep = explicit_sweep(system, knots, rtol, backward, forward=method, prior=prior)
        sweep = sweep._replace(report=_with_poles(sweep.report, scouted, crosses=False))
    elif backward is None:
        sweep = automatic_sweep(system, knots, rtol, order, check_players=True)
    elif isinstance(backward, Doubling):
        sweep = doubling_sweep(system, knots, rtol, check_players=True)
    else:
        sweep = explicit_sweep(system, knots, rtol, backward, check_players=True)
    return sweep.path(system)


def locate_poles(system: System, method: Method, report: Report) -> Report:
    """Fixed backward steps can only suspect a pole, and do not look at the players alone."""
    backward = backward_for(system, method)
    if not system.has_saddles and (backward is None or isinstance(backward, Doubling)):
        return report
    suspect = jnp.asarray(False) if report.suspect is None else report.suspect
    crosses = system.crosses_poles and not isinstance(method, Marching)
    return _scouted(system, report._replace(suspect=None), suspect, crosses)


def _cancellation(system: System, path: Path) -> Scalar:
    """The rounding of a cost that is a small difference of large terms.

    It is relative to the cost, or to that of moving x by its own size if that is more.
    """
    system, path = lax.stop_gradient((system, path))
    ends, P = jnp.abs(jnp.stack([path.x[0], path.x[-1]])), jnp.stack([path.P[0], system.QT])
    terms = jnp.sum(matvec(jnp.abs(P), ends[:, None]) * ends[:, None], axis=-1).max()
    now = system.terms(system.T)
    reach = largest(matmul(now.B, now.G)) * system.span
    natural = ratio(largest(path.x[:, : system.n]) ** 2, reach)
    return system.eps * ratio(terms, jnp.maximum(largest(path.cost), natural))


def _on_target(system: System, path: Path, report: Report) -> Report:
    """Fail if the target is out of reach. Any other miss is an error of the solve."""
    system, path = lax.stop_gradient((system, path))
    assert system.target is not None and path.distance is not None
    C, xT, size = system.target.C, present(system.xT), largest(system.states(path.x))
    scales = jnp.abs(C).sum(axis=1) * size + jnp.abs(xT)
    miss = largest(ratio(matvec(C, path.x[-1, : system.n]) - xT, scales))
    noticeable = miss > jnp.maximum(10 * report.error, default_rtol(system))
    out_of_reach = noticeable & (path.distance > 1e-3 * miss * scales.min())
    report = report.failing(first_cause((out_of_reach, Cause.OUT_OF_REACH)), path.distance)
    return report._replace(error=jnp.maximum(report.error, miss))


def checked(system: System, path: Path, limit: Scalar | float, too_large: Cause) -> Report:
    """The path's report. It fails if a result is not finite, or the estimate is above `limit`."""
    report = path.report
    if system.form == "stackelberg":
        players = _scouted(system.as_nash(), Report.blank(system.dtype), jnp.asarray(False), True)
        report = report.failing(players.cause, players.time)
    if not system.constant:
        # The coefficients are read at rounded times.
        report = report.erring(system.eps * system.time_scale / system.span)
    if system.affine:
        report = report.erring(_cancellation(system, path))
    # This bounds the cost too, without making a solve compute a cost that nobody reads.
    size = largest(path.x)
    finite = jnp.isfinite(largest(path.P) * size * size + size)
    if system.target is not None:
        report = _on_target(system, path, report)
    poor = ~(report.error <= limit)
    # A pole at t0, or at an output time, leaves no accurate answer either.
    at_pole = (poor | ~finite) & (report.escape_time > NEVER)
    cause = first_cause((at_pole, Cause.ESCAPE), (~finite, Cause.OVERFLOW), (poor, too_large))
    return report.failing(cause, report.escape_time)
