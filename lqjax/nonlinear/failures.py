"""Why a nonlinear model was not solved: the cause, and then the words for it."""

import jax.numpy as jnp
import numpy as np

from lqjax.interior.adapt.refinement import Budget
from lqjax.interior.adapt.search import Found
from lqjax.interior.driver import step
from lqjax.interior.ipm.state import Outcome
from lqjax.interior.scheme.conditions import Collocation
from lqjax.interior.scheme.path import Path
from lqjax.nonlinear.frame import Frame
from lqjax.nonlinear.jumps import first_jump
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.transcription import Transcription, row_labels
from lqjax.nonlinear.unseen import broken_instant, instants_of, switch_on_free_horizon
from lqjax.passes.shared.report import NEVER, Cause, Report, code, first_cause
from lqjax.shapes import Flag, Scalar
from lqjax.tracing.trees import select


def can_jump(plant: Plant) -> bool:
    return any(function.program.jumps for function in (plant.dynamics, *plant.costs))


def _has_stagnated(found: Found) -> Flag:
    """Whether twice the steps of an earlier check have left more than half of its error."""
    first = found.tally.first_check
    finer = (first.steps > 0) & (found.result.mesh.steps >= 4 * first.steps)
    return finer & (found.verdict.error > first.error / 2)


@step(2)
def report_of(frame: Frame, found: Found, budget: Budget, rtol: Scalar) -> Report:
    (result, (outcome, error, worst, _), _), layout = found, frame.layout
    is_: dict[Outcome, Flag] = {own: outcome == own.value for own in Outcome}
    solved, fraction = is_[Outcome.CONVERGED], jnp.full_like(rtol, NEVER)
    cause = first_cause(
        (is_[Outcome.NOT_FINITE], Cause.NOT_FINITE),
        (is_[Outcome.UNBOUNDED], Cause.UNBOUNDED),
        (is_[Outcome.SADDLE], Cause.SADDLE),
        (is_[Outcome.NO_LAW], Cause.NO_LAW),
        (is_[Outcome.IMPULSIVE], Cause.IMPULSE),
        (is_[Outcome.INFEASIBLE] & worst.hopeless, Cause.START_OUTSIDE),
        (
            is_[Outcome.INFEASIBLE] & layout.can_conflict & (found.tally.infeasible > 1),
            Cause.INFEASIBLE,
        ),
        (is_[Outcome.EXHAUSTED], Cause.EXHAUSTED),
        (~solved, Cause.NOT_STATIONARY),
        (
            (error > rtol) & ((rtol < 1000 * jnp.finfo(rtol.dtype).eps) | layout.discrete),
            Cause.ILL_CONDITIONED,
        ),
        ((error > rtol) & (found.tally.crowded > 0) & ~_has_stagnated(found), Cause.INACCURATE),
        (error > rtol, Cause.UNRESOLVED),
    )
    factor = 1.5 * jnp.clip(error / rtol, 1, 1e4) ** 0.25
    wanted = jnp.maximum(found.tally.wanted * 1.25, budget.most * factor).astype(jnp.int32)
    report = Report.blank(rtol.dtype).erring(jnp.where(solved, error, result.found.residual))
    steps = jnp.where(jnp.isfinite(error), result.mesh.steps // 2, result.mesh.steps)
    steps = result.mesh.steps - 1 if layout.discrete else steps
    report = report.counting(steps, found.tally.evaluations)._replace(steps_wanted=wanted)
    if layout.constrained:
        fraction = jnp.where(is_[Outcome.INFEASIBLE], worst.fraction, fraction)
        report = report._replace(row=worst.row, distance=worst.size)
    time = frame.t0 + frame.span(result.state.now.start) * fraction
    if layout.discrete:
        time = jnp.where(fraction > NEVER, frame.time(fraction, frame.x0), NEVER)
    return report.failing(cause, time)


def with_unseen(report: Report, problem: Transcription, found: Found, rtol: Scalar) -> Report:
    """With what the conditions on the mesh cannot show. A smooth model has none of that."""
    unseen = (problem.rough or problem.timed) and not problem.layout.discrete
    return _with_unseen(report, problem, found, rtol) if unseen else report


@step(cold=True)
def _with_unseen(report: Report, problem: Transcription, found: Found, rtol: Scalar) -> Report:
    """A switch that the mesh could not hold is the cause of any failure to converge."""
    plant, result, state = problem.plant, found.result, found.result.state
    on = Collocation.of(problem.layout, result.mesh)

    def blamed(report: Report, cause: Cause, fraction: Scalar, applies: Flag) -> Report:
        time = plant.t0 + problem.frame.span(state.now.start) * fraction
        own = report._replace(cause=code(cause), time=time)
        return select(applies & (fraction > NEVER), own, report)

    if can_jump(plant):
        fraction = first_jump(problem, on.mesh, state.now, state.scales, rtol)
        solved = found.verdict.outcome == Outcome.CONVERGED.value
        report = blamed(report, Cause.JUMP, fraction, solved)
    if instants_of(plant).parts:
        path = Path.of(on, state.now, result.found.about, state.scales)
        fraction, row, size = broken_instant(problem, path, state.scales, rtol)
        broken = report.ok & (fraction > NEVER)
        report = select(broken, report._replace(row=row, distance=size), report)
        report = blamed(report, Cause.INSTANT, fraction, broken)
    if plant._free_horizon and plant._watch.parts:
        fraction = switch_on_free_horizon(problem, on.mesh, state.now, state.scales, rtol)
        report = blamed(report, Cause.SWITCH, fraction, report.ok | report.unconverged)
    if (unlisted := plant._found_breaks().unlisted) is not None:
        report = blamed(report, Cause.CROWDED, 0 * rtol, unlisted.exist)
    return report


_MESSAGES = {
    Cause.INFEASIBLE: (
        "The problem is infeasible: no trajectory near this one meets the constraints. The worst "
        "is {name}, which is broken by {distance:.3g} at t = {time:.6g}. {cures}; or give a "
        "`guess` that is nearer to feasible."
    ),
    Cause.START_OUTSIDE: (
        "The problem is infeasible: x0 lies outside {name}, which is broken by {distance:.3g} at "
        "t = {time:.6g}. To go on from there, as in replanning, pass soft=price, which lets the "
        "limits be broken at a cost."
    ),
    Cause.BAD_PRICE: "soft must be a price: one positive, finite number.",
    Cause.UNBOUNDED: (
        "The iteration did not converge to a local minimum: the cost has no lower bound. It fell "
        "without limit, and the last residual is {error:.1e}. Shorten the horizon, or bound or "
        "penalise the controls more."
    ),
    Cause.SADDLE: (
        "The iteration did not converge to a local minimum of {whose} cost: it found stationary "
        "points that are none, and its last residual is {error:.1e}. Try another `guess`."
    ),
    Cause.NO_LAW: (
        "The iteration did not converge to a feedback equilibrium: about its last path the "
        "Riccati equations have a finite escape, or a cost does not curve upward in its player's "
        "control. Shorten the horizon, penalise the controls more, or give a `guess`."
    ),
    Cause.IMPULSE: (
        "The solve did not converge: a control grows into an impulse as the mesh is refined, since "
        "its effect outgrows its cost, as the tangent of a steering angle outgrows its square. "
        "Bound that control, or charge for its effect."
    ),
    Cause.NOT_FINITE: (
        "x0, and the dynamics, cost and constraints with their first two derivatives, must be "
        "finite; one is not finite at the guess, nor near it. Give a `guess` where they are, or "
        "bounds on u that keep it there."
    ),
    Cause.JUMP: (
        "The solve did not converge to a minimum: at t = {time:.6g} the path crosses a jump of the "
        "cost or the dynamics in x or u, which derivatives cannot see. Smooth the jump, or write "
        "it as a constraint."
    ),
    Cause.INSTANT: (
        "{name} must hold over a stretch of time; it applies at the instant t = {time:.9g} alone, "
        "as with t == {time:.9g}, and is broken there by {distance:.3g}. Give it a window, as in "
        "abs(t - {time:.9g}) < 0.01, or use `waypoints`."
    ),
    Cause.CROWDED: (
        "The solve did not converge: its functions switch more often than its mesh has room for. "
        "Ask for more `steps`, each of which makes room for four, or shorten the horizon."
    ),
    Cause.SWITCH: (
        "The solve did not converge to a minimum: with T_min or T_max, no function may jump in t "
        "or have a narrow pulse, and one does at t = {time:.6g}. Smooth it; or fix T, and find the "
        "best with `tune`."
    ),
    Cause.EXHAUSTED: (
        "The solve did not converge within max_iterations: the residual of the optimality "
        "conditions is {error:.1e}. Allow more; or pass throw=False, and go on with the result as "
        "the `guess`."
    ),
    Cause.NOT_STATIONARY: (
        "The iteration did not converge: the residual of the optimality conditions is "
        "{error:.1e}. If the dynamics blow up, shorten the horizon. Otherwise try another "
        "`guess`.{rough}"
    ),
    Cause.INACCURATE: (
        "The solve did not converge: on its mesh of {steps} steps the estimated error, "
        "{error:.1e}, is above rtol. Ask for steps={steps_wanted}; list a callback's jumps in "
        "`breakpoints`. On a singular arc, raise rtol or add a small cost in u²."
    ),
    Cause.UNRESOLVED: (
        "The solve did not converge: finer meshes leave the estimated error at {error:.1e}, which "
        "is above rtol. The cost hardly depends on a part of the control, as on a singular arc. "
        "Raise rtol, or add a small cost in u²."
    ),
    Cause.BAD_DATA: (
        "x0 and the constraints must be finite, and no lower bound may exceed its upper one, as "
        "u_min must not exceed u_max; one of these fails."
    ),
}


def _cures(plant: Plant, row: int) -> str:
    """Those for an infeasible problem that it leaves room for."""
    T_bounds, along = plant.constraints.T_bounds, Transcription(plant).layout.rows
    cures = ["Relax it" + ", or the bounds on u" * (plant.bounds is not None)]
    if row < along:
        cures.append("pass soft=price, which lets it be broken at a cost")
    elif T_bounds is None or np.isfinite(T_bounds[1]):
        cures.append("allow more time")
    return "; ".join(cures)


def explain(plant: Plant, report: Report) -> str | None:
    message = _MESSAGES.get(Cause(int(report.cause)))
    rough = " A function may jump or kink in x or u: if the path rests there, smooth it."
    return message and message.format(
        **report._asdict(),
        name=None if report.row is None else row_labels(plant)[int(report.row)],
        cures=_cures(plant, int(report.row or 0)),
        whose="each player's" if plant.players > 1 else "the",
        rough=rough * Transcription(plant).rough,
    )
