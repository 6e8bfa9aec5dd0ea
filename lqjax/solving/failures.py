"""Puts a failed solve into words: the cause, and a remedy."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lqjax.passes.shared.controller import MAX_STEPS
from lqjax.passes.shared.report import NEVER, Cause, Report, SolveError, Status
from lqjax.problems import checks
from lqjax.problems.base import SHARED, LinearQuadratic, Model
from lqjax.problems.games import Cooperation, Game, ZeroSumGame, players_of
from lqjax.solving.extension import Extension
from lqjax.solving.modes import rounding_message, why_not_steady
from lqjax.tracing.trees import lenient, present


class InvalidSolve(SolveError, ValueError):
    """Bad input that came to light only during the solve."""


_MESSAGES = {
    Cause.UNBOUNDED_PLAYER: (
        "The {kind} has no {answer}: a player's own Riccati equation has a finite escape at "
        "t = {time:.9g}, so they can lower their cost without limit. Shorten the horizon to "
        "start after that time, or raise that player's R, Q or QT."
    ),
    Cause.OUT_OF_REACH: (
        "The target cannot be reached, to the precision of {dtype}: a distance of "
        "{distance:.6g} remains. Drop the rows of CT that contradict each other or that no "
        "control moves, or add an input."
    ),
    Cause.BAD_TIMES: "T must be finite and later than t0, and ts sorted and within [t0, T].{also}",
    Cause.BAD_OPTION: "rtol must be a positive, finite number.",
    Cause.STALLED: (
        "The solve did not converge: the step size collapsed near t = {time:.9g}. If a "
        "callback jumps there, declare the time in `breakpoints`; if it is singular or noisy, "
        "smooth it, or raise rtol."
    ),
    Cause.CROWDED: (
        "The solve did not converge: its functions switch more often than it has room for. List "
        "the times in `breakpoints`, each of which makes room for one more, or shorten the horizon."
    ),
    Cause.TOO_MANY_STEPS: (
        f"The solve did not converge: it would need more than {MAX_STEPS:,} steps, and got back "
        "to t = {time:.9g}. Name no method if the problem is stiff, use one of higher order, or "
        "raise rtol."
    ),
    Cause.OVERFLOW: (
        "The solve did not converge: x, P or the cost overflowed. Either an unstable mode cannot "
        "be controlled or is not weighted, and the horizon must be shorter; or fixed steps are "
        "too long or restart too rarely: use more steps, restart_every=1, or leave `steps` out."
    ),
    Cause.INACCURATE: (
        "The solve did not converge: its estimated error, {error:.1e}, is above rtol. Use more "
        "steps, or leave `steps` out."
    ),
    Cause.ILL_CONDITIONED: (
        "The solve did not converge: its estimated error, {error:.1e}, is above rtol, and shorter "
        "steps do not help. The {kind} is ill-conditioned for this tolerance: it amplifies the "
        "rounding of {dtype}. Raise rtol, shorten the horizon or rescale the {kind}{wider}."
    ),
}


_IN_DISCRETE_TIME = {
    Cause.NO_MINIMUM: (
        "The {kind} has no solution: at step {step} (t = {time:.9g}), {whose} cost has no unique "
        "minimum in the control, since its curvature R + BᵀPB is not definite beyond rounding. "
        "Raise R, or start after that step."
    ),
    Cause.SINGULAR_STEP: (
        "The game has no unique equilibrium: at step {step} (t = {time:.9g}), the players' "
        "conditions on their controls are singular. Change the weights, or start after that step."
    ),
    Cause.BAD_TIMES: (
        "dt must be positive, T must be {steps} steps of it after t0, and ts and any waypoints "
        "must be sorted and among the steps' times."
    ),
    Cause.OVERFLOW: (
        "The solve did not converge: x, P or the cost overflowed. An unstable mode cannot be "
        "controlled or is not weighted, so the horizon must be shorter."
    ),
    Cause.ILL_CONDITIONED: (
        "The solve did not converge: its estimated error, {error:.1e}, is above rtol. The {kind} "
        "is ill-conditioned for this tolerance: it amplifies the rounding of {dtype}. Raise rtol, "
        "shorten the horizon, or write a very heavy final weight as a target{wider}."
    ),
}


def _in_discrete_time(problem: Model, report: Report, kind: str) -> str:
    alone = kind == "problem" or isinstance(problem, Cooperation)
    steps = (
        (report.time - float(problem.t0)) / float(present(problem.dt)) if report.time > NEVER else 0
    )
    return _IN_DISCRETE_TIME[Cause(int(report.cause))].format(
        **report._asdict() | dict(steps=problem._steps),
        step=round(steps),
        whose="the" if alone else f"player {report.row}'s",
        kind=kind,
        dtype=problem._dtype,
        wider="" if problem._dtype == np.float64 else "; or use float64",
    )


def _escape(problem: LinearQuadratic, time: float) -> str:
    opening = f"The Riccati solution has a finite escape at t = {time:.9g}"
    if problem._form() in ("open_loop", "stackelberg"):
        return (
            f"{opening}: P has a pole there, and this method needs P throughout, or a result was "
            "asked for at the pole. An open-loop equilibrium can outlive a pole: name no method "
            "to get it, and keep t0 and ts off that time. If you did both, rounding spoils the "
            "equilibrium on a horizon this long: shorten it."
        )
    return (
        f"{opening}, so the problem has no solution on this horizon. Shorten the horizon to start "
        "after that time, or change the weights: a larger R, or Q and QT less negative."
    )


def _missed_waypoint(problem: LinearQuadratic, report: Report) -> str:
    if report.time == problem.t0:
        return f"x0 misses the waypoint at t0, by {report.distance:.6g}. Correct one of the two."
    return (
        f"The waypoint or target at t = {report.time:.9g} cannot be reached from the waypoint or "
        f"start before it, to the precision of {problem._dtype}: a distance of "
        f"{report.distance:.6g} remains. Drop the rows that contradict each other or that no "
        "control moves. If controls move them only earlier, solve constrained(problem)."
    )


@lenient
def _bad_data(problem: LinearQuadratic, time: float) -> str:
    """Find the argument that was invalid at `time`."""
    game = players_of(problem)
    when = "" if time == NEVER else f" at t = {time:.9g}"
    t = jnp.asarray(game.t0 if time == NEVER else time, game._dtype)
    named = [*game._named_values(t), ("QT", game._stack("QT", t if game.T is None else game.T))]
    end = t if game.T is None else game.T
    named += [] if game.qT is None else [("qT", game._stack("qT", end))]
    shared = {name: getattr(game, name) for name in ("x0", "breakpoints", "discount", "cov0")}
    if (target := game._target(end)) is not None:
        shared |= {"xT": target.value, "CT": target.C}
    if (points := game._waypoints) is not None:
        shared |= {"The waypoints' values": points.values, "The waypoints' C": points.C}
    named += [(name, jnp.atleast_1d(value)) for name, value in shared.items() if value is not None]
    try:
        for name, stack in named:
            plain = name in (*SHARED, *shared) or not isinstance(game, Game | ZeroSumGame)
            label = lambda i, name=name, plain=plain: (
                (name if plain else checks.player_label(name, i)) + when
            )
            if np.size(stack):
                checks.require_finite(np.asarray(stack), label)
        own = lambda i: (
            (checks.player_label("R", i) if isinstance(game, Game | ZeroSumGame) else "R") + when
        )
        terms = game._terms(t)
        if not game._discrete:
            checks.require_definite(np.asarray(terms.R), own, game._dtype)
        if game.cov0 is not None:
            checks.require_semidefinite(np.asarray(game.cov0), "cov0")
    except ValueError as error:
        return str(error)
    if game._discrete:
        return f"The coefficients must be finite, and a team's weights not negative{when}."
    if isinstance(problem, Cooperation):
        return f"weights must not be negative, and must make the team's R positive definite{when}."
    if terms.coupling is not None and np.isnan(np.asarray(terms.coupling.mix)).any():
        return (
            f"The players' conditions cannot be solved for their controls{when}: with `joint`, the "
            "matrix of each player's weights on their own control times all controls is singular."
        )
    return f"The coefficients must be finite, and R positive definite; one is not{when}."


def message_for(problem: Any, report: Report, kind: str) -> str:
    """The usual one for a "game" or a "problem"."""
    cause, time, dtype = Cause(int(report.cause)), float(report.time), problem._dtype
    if problem._discrete and cause in _IN_DISCRETE_TIME:
        return _in_discrete_time(problem, report, kind)
    if cause == Cause.ESCAPE:
        return _escape(problem, time)
    if cause == Cause.NO_STEADY_STATE:
        return why_not_steady(problem)
    if cause == Cause.UNSTEADY_ROUNDING:
        return rounding_message(dtype)
    if cause == Cause.BAD_DATA:
        return _bad_data(problem, time)
    if cause == Cause.OUT_OF_REACH and problem._waypoints is not None:
        return _missed_waypoint(problem, report)
    return _MESSAGES[cause].format(
        **report._asdict(),
        dtype=dtype,
        also=" So must the times of the waypoints be." * (problem._waypoints is not None),
        kind=kind,
        answer="equilibrium" if kind == "game" else "minimum",
        wider="" if dtype == np.float64 else ", or use float64",
    )


def failure(problem: Any, report: Report, where: str = "") -> SolveError:
    """The exception for a concrete report of one failed solve."""
    report = jax.tree.map(lambda a: np.asarray(a).item(), report)
    message = problem._explain(report) if isinstance(problem, Extension) else None
    if not message:
        kind = "game" if players_of(problem).players > 1 else "problem"
        message = message_for(problem, report, kind)
    status = Status(int(report.cause) // 100)
    if status == Status.NOT_CONVERGED and checks.loses_digits(problem.t0, problem.T):
        message = (
            f"The solve did not converge: t0 = {problem.t0:g} is so large, against the length of "
            f"the horizon, that times have lost their digits. {checks.SHIFT}"
        )
    exception = InvalidSolve if status == Status.INVALID_INPUT else SolveError
    return exception(
        where + message, status, report.escape_time if report.escape_time > NEVER else math.nan
    )


def raise_first(problem: Model, report: Report) -> None:
    """Raise for the failure in a report, or for the first one in a batch."""
    failed = np.asarray(report.cause) != Cause.NONE
    if not failed.any():
        return
    if not failed.ndim:
        raise failure(problem, report)
    index = tuple(int(i) for i in np.argwhere(failed)[0])
    problem, report = jax.tree.map(lambda a: a[index], (problem, report))
    shown = index[0] if len(index) == 1 else index
    raise failure(problem, report, among(int(failed.sum()), failed.size, shown))


def among(failed: int, count: int, member: object) -> str:
    return f"{failed} of {count} solves failed. Member {member}: "
