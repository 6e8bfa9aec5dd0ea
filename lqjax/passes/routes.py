"""Chooses the passes for a solve, and checks what no single pass can."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lqjax.linalg.entries import largest
from lqjax.methods.base import Marching, Method
from lqjax.methods.dormand_prince import DormandPrince
from lqjax.methods.exact import Doubling
from lqjax.passes.choice import stiff_or_explicit_pass
from lqjax.passes.doubling.rounds import doubling_pass
from lqjax.passes.explicit.stepping import explicit_pass
from lqjax.passes.fixed.grid import backward_for, is_doubled
from lqjax.passes.shared.poles import convex_players
from lqjax.passes.shared.report import NEVER, Cause, Report, code, first_cause
from lqjax.passes.shared.saving import ClosedLoop, Path
from lqjax.passes.targets.reach import on_target
from lqjax.problems.functions import record
from lqjax.problems.reduced import Reduced
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Matrix, Scalar, Times
from lqjax.tracing.rare import rarely
from lqjax.tracing.trees import select, take

# With more players than this, in a stacked matrix wider than this, explicit steps beat doubling.
_FEW_PLAYERS, _NARROW = 3, 16


def default_rtol(system: System) -> float:
    return default_rtol_in(system.dtype)


def default_rtol_in(dtype: np.dtype) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-4


def doubles_first(system: System) -> bool:
    return is_doubled(system) and (len(system.QT) <= _FEW_PLAYERS or system.width <= _NARROW)


def trial_pass(system: System, knots: Times) -> ClosedLoop:
    """`automatic_pass`, for a caller that does not read the error."""
    if doubles_first(system):
        return doubling_pass(system, knots, None)
    return automatic_pass(system, knots, jnp.asarray(default_rtol(system), system.dtype))


def automatic_pass(
    system: System, knots: Times, rtol: Scalar, order: int = 8, check_players: bool = False
) -> ClosedLoop:
    """The fastest route that meets `rtol`."""
    if doubles_first(system):
        return doubling_pass(system, knots, rtol, check_players=check_players)
    loop = stiff_or_explicit_pass(system, knots, rtol, order, check_players)
    return loop._replace(report=unless_crowded(system, loop.report))


def unless_crowded(system: System, report: Report) -> Report:
    """`report`, unless switches that found no room may have been missed, or have made it fail."""
    if (unlisted := system.unlisted) is None:
        return report
    crowded = (unlisted.gap == 0) | (unlisted.exist & report.unconverged & ~report.deferred)
    return report._replace(cause=jnp.where(crowded, code(Cause.CROWDED), report.cause))


def _find_poles(system: System) -> Report:
    """An error-controlled backward pass that only looks for poles."""
    xT = None if system.target is None else 0 * system.target.aim.weights
    system = system.replace(cost_T=None, x0=jnp.zeros(system.size, system.dtype), xT=xT)
    knots, rtol = jnp.stack([system.t0, system.T]), default_rtol(system) / 10
    if is_doubled(system):
        return doubling_pass(system, knots, None, persistent=False, check_players=True).report
    return explicit_pass(
        system, knots, rtol, DormandPrince(), persistent=False, check_players=True
    ).report


def _with_poles(report: Report, poles: Report, crosses: bool) -> Report:
    """`report`, with the `poles` that a search found. An escape outranks whatever it then broke."""
    failed = report._replace(cause=poles.cause, time=poles.time)
    crossed = poles.escaped & crosses & report.ok
    found = select(crossed, report, failed)._replace(escape_time=poles.escape_time)
    return select(poles.escape_time > NEVER, found, report)


def _with_search(system: System, report: Report, suspect: Flag, crosses: bool) -> Report:
    """`report`, after a search for poles if one is `suspect`, or if a player is in doubt."""
    if system.has_saddles:
        suspect |= ~convex_players(system).all()
    frozen, blank = lax.stop_gradient(system.unstarted()), Report.blank(system.dtype)
    poles, deferred = rarely(suspect & report.ok, _find_poles, frozen, blank)
    return _with_poles(report, poles, crosses).deferring(deferred)


def with_own_poles(system: System, game: Reduced, report: Report) -> Report:
    """`report`, unless a player of the `game` can lower their cost without limit."""
    system, game = lax.stop_gradient((system.unstarted(), game))

    def search(player: Count, QT: Matrix) -> Report:
        function = record(lambda t: take(game._alone(t), player), system.dtype, lift=False)
        own = system.replace(function=function, QT=QT[None], cost_T=None, n=len(QT), origin=None)
        own = own.replace(form="control", reduced=False, split=None, affine=False, discount=None)
        blank = Report.blank(system.dtype)
        return _with_search(own, blank, report.ok & ~convex_players(own)[0], crosses=False)

    finals = game._final_alone()
    found = jax.vmap(search)(jnp.arange(len(finals)), finals)
    pole = found.escape_time.max()
    report = report.failing(first_cause((pole > NEVER, Cause.UNBOUNDED_PLAYER)), pole)
    return report.deferring(found.deferred.any())


def variable_path(system: System, method: Method, knots: Times, rtol: Scalar, order: int) -> Path:
    backward = method.backward
    if isinstance(method, Marching):
        # A low-order method would crawl towards a pole, so look for one first.
        poles = _find_poles(lax.stop_gradient(system))
        backward, wanted = backward or DormandPrince(), poles.escape_time == NEVER
        loop = explicit_pass(system, knots, rtol, backward, forward=method, wanted=wanted)
        loop = loop._replace(report=_with_poles(loop.report, poles, crosses=False))
    elif backward is None:
        loop = automatic_pass(system, knots, rtol, order, check_players=True)
    elif isinstance(backward, Doubling):
        loop = doubling_pass(system, knots, rtol, check_players=True)
    else:
        loop = explicit_pass(system, knots, rtol, backward, check_players=True)
    return loop.path(system)


def locate_poles(system: System, method: Method, report: Report) -> Report:
    """Fixed backward steps can only suspect a pole, and do not look at the players alone."""
    backward = backward_for(system, method)
    if not system.has_saddles and (backward is None or isinstance(backward, Doubling)):
        return report
    suspect = jnp.asarray(False) if report.suspect is None else report.suspect
    crosses = system.crosses_poles and not isinstance(method, Marching)
    return _with_search(system, report._replace(suspect=None), suspect, crosses)


def checked(system: System, path: Path, limit: Scalar | float, too_large: Cause) -> Report:
    """The path's report. It fails if a result is not finite, or the estimate is above `limit`."""
    report = path.report
    if system.form == "stackelberg":
        players = _with_search(
            system.as_nash(), Report.blank(system.dtype), jnp.asarray(False), True
        )
        report = report.failing(players.cause, players.time)
    if not system.constant:
        # The coefficients are read at rounded times.
        report = report.erring(system.eps * system.time_scale / system.span)
    # This bounds the cost too, without making a solve compute a cost that nobody reads.
    size = largest(path.x)
    finite = jnp.isfinite(largest(path.P) * size * size + size)
    if system.target is not None:
        report = on_target(system, path, report, default_rtol(system))
    poor = ~(report.error <= limit)
    # A pole at t0, or at an output time, leaves no accurate answer either.
    at_pole = (poor | ~finite) & (report.escape_time > NEVER)
    cause = first_cause((at_pole, Cause.ESCAPE), (~finite, Cause.OVERFLOW), (poor, too_large))
    return unless_crowded(system, report.failing(cause, report.escape_time))
