"""Chooses the passes for a solve, and checks what no single pass can."""

import jax.numpy as jnp
from jax import lax

from lqjax.linalg.entries import largest
from lqjax.methods.base import Marching, Method
from lqjax.methods.dormand_prince import DormandPrince
from lqjax.passes.doubling import Doubling, doubling_sweep
from lqjax.passes.explicit import explicit_sweep
from lqjax.passes.grid import backward_for, is_doubled
from lqjax.passes.report import Cause, Report, first_cause
from lqjax.passes.saving import Path
from lqjax.passes.stiff.state import stiff_path
from lqjax.passes.stiffness import stiffness
from lqjax.problems.system import System
from lqjax.shapes import Flag, Scalar, Times, Tree
from lqjax.tracing.branch import if_careful
from lqjax.tracing.trees import select

# Past this product of the fastest rate and the horizon, explicit steps are not tried first.
_STIFF = 300
# With more players than this, explicit steps beat the dense matrices of doubling.
_FEW_PLAYERS = 3


def default_rtol(system: System) -> float:
    return 1e-8 if system.dtype == jnp.float64 else 1e-4


def _stiff_route(args: Tree) -> Path:
    system, knots, rtol, measure = args
    if is_doubled(system):
        return doubling_sweep(system, knots, rtol).path(system)
    return stiff_path(system, knots, rtol, measure)


def automatic_path(system: System, knots: Times, rtol: Scalar, order: int, careful: bool) -> Path:
    """The fastest route that meets `rtol`."""
    if is_doubled(system) and len(system.QT) <= _FEW_PLAYERS:
        return doubling_sweep(system, knots, rtol).path(system)
    measure = stiffness(system)
    stiff = measure > (_STIFF / 10 if is_doubled(system) else _STIFF + 4 * len(system.breaks))
    blank = Path.blank(system, knots)
    first, deferred = if_careful(
        careful, stiff, _stiff_route, (system, knots, rtol, measure), blank
    )
    # Collocation cannot follow an equilibrium through a pole of P.
    blocked = first.report.escaped & (system.open_loop and not is_doubled(system))
    settled = stiff & ~first.report.unconverged & ~blocked
    path = explicit_sweep(system, knots, rtol, DormandPrince(order), needed=~settled).path(system)
    if careful:
        return select(settled, first, path)
    return path._replace(report=path.report.deferring(deferred))


def _scout(system: System) -> Report:
    """An error-controlled backward pass that only looks for a pole."""
    system = lax.stop_gradient(system).replace(cost_T=None)
    knots, rtol = jnp.stack([system.t0, system.T]), default_rtol(system)
    if is_doubled(system):
        return doubling_sweep(system, knots, jnp.inf, persistent=False).report
    return explicit_sweep(system, knots, rtol / 10, DormandPrince(), persistent=False).report


def _with_pole(path: Path, scouted: Report, survives: bool) -> Path:
    """`path`, with the pole that a scout found. An escape outranks whatever it then broke."""
    report = path.report._replace(escape_time=scouted.escape_time)
    failed = report._replace(cause=scouted.cause, time=scouted.time)
    report = select(survives & report.ok, report, failed)
    return path._replace(report=select(scouted.escaped, report, path.report))


def variable_path(
    system: System, method: Method, knots: Times, rtol: Scalar, order: int, careful: bool
) -> Path:
    backward = method.backward
    if isinstance(method, Marching):
        # A low-order method would crawl towards a pole, so look for one first.
        scouted = _scout(system)
        sweep = explicit_sweep(
            system, knots, rtol, backward or DormandPrince(), method, ~scouted.escaped
        )
        return _with_pole(sweep.path(system), scouted, survives=False)
    if backward is None:
        return automatic_path(system, knots, rtol, order, careful)
    if isinstance(backward, Doubling):
        return doubling_sweep(system, knots, rtol).path(system)
    return explicit_sweep(system, knots, rtol, backward).path(system)


def locate_pole(system: System, method: Method, path: Path, careful: bool) -> Path:
    """Fixed backward steps can only suspect a pole."""
    backward = backward_for(system, method)
    if backward is None or isinstance(backward, Doubling):
        return path
    report, frozen = path.report, lax.stop_gradient(system)
    scouted, deferred = if_careful(careful, report.suspect & report.ok, _scout, frozen, report)
    path = path._replace(report=report.deferring(deferred))
    return _with_pole(path, scouted, system.open_loop and not isinstance(method, Marching))


def _latest_own_pole(system: System) -> Scalar:
    """The latest time at which some player's own Riccati equation escapes, or NaN."""
    escape = lambda player: _scout(system.alone(player)).escape_time
    assert system.cost_T is not None
    return jnp.nanmax(lax.map(escape, jnp.arange(len(system.cost_T))))


def check_players(system: System, report: Report, careful: bool) -> Report:
    """In an open-loop game, fail if a player can lower their cost without limit.

    The equations then still have a solution, but it is a saddle of that player's cost.
    """
    if not system.open_loop:
        return report
    system = lax.stop_gradient(system)
    doubt: Flag = report.ok & ~system.players_convex()
    time, deferred = if_careful(careful, doubt, _latest_own_pole, system, system.t0)
    unbounded = doubt & ~deferred & ~jnp.isnan(time)
    report = report._replace(escape_time=jnp.where(unbounded, time, report.escape_time))
    return report.deferring(deferred).failing(
        first_cause((unbounded, Cause.UNBOUNDED_PLAYER)), time
    )


def check_results(path: Path, limit: Scalar | float) -> Report:
    """Fail if a result is not finite, or the estimate is above `limit`."""
    report = path.report
    # This bounds the cost too, without making a solve compute a cost that nobody reads.
    size = largest(path.x)
    finite = jnp.isfinite(largest(path.P) * size * size + size)
    poor = ~(report.error <= limit)
    # A pole at t0, or at an output time, leaves no accurate answer either.
    at_pole = (poor | ~finite) & ~jnp.isnan(report.escape_time)
    cause = first_cause(
        (at_pole, Cause.ESCAPE), (~finite, Cause.OVERFLOW), (poor, Cause.INACCURATE)
    )
    return report.failing(cause, report.escape_time)
