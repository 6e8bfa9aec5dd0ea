"""From a guess to a solution with an error estimate, over a sequence of meshes.

Each round starts from the last one's result. Steps that were not resolved are divided while the
barrier falls; if there is no room for that, the mesh moves. Then every step is halved, and what
that changes is the estimate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lqjax.interior.adapt.bias import least_barrier
from lqjax.interior.adapt.estimate import AMPLIFICATION, Unresolved, in_pairs
from lqjax.interior.adapt.infeasibility import Broken
from lqjax.interior.adapt.refinement import FIRST_STEPS, Budget, refined, stricter, with_breaks
from lqjax.interior.adapt.round import Plan, Result, Review, Task, Verdict, take_round
from lqjax.interior.adapt.touches import Touches
from lqjax.interior.driver import repeat, step
from lqjax.interior.feedback.tactics import Tactics
from lqjax.interior.ipm.iteration import Outcome, State
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import largest
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.trees import present, select, zeros_like


class Check(NamedTuple):
    """An estimate of the error, and the steps that were halved for it, or zero."""

    steps: Any
    error: Any


class Spent(NamedTuple):
    """What the searches on smaller meshes have come to."""

    iterations: Any = np.int32(0)
    evaluations: Any = np.int32(0)
    check: Check = Check(np.int32(0), np.float32(0))


class Tally(NamedTuple):
    iterations: Count
    evaluations: Count
    #: This search's first, or the last of the search before.
    first_check: Check
    rounds: Count
    #: The rounds that have failed, checked their error, and lacked room.
    failures: Count
    checks: Count
    crowded: Count
    #: How many in a row have had an impulse, and how many tries have ended in one.
    impulses: Count
    impulsive_tries: Count
    #: The steps that the last result asks for.
    wanted: Count
    #: How often the search has dropped its guess.
    restarts: Count
    #: How many of the longer horizons have been tried, and how many tries have ended infeasible.
    horizons: Count
    infeasible: Count


class Search(NamedTuple):
    plan: Plan
    verdict: Verdict
    #: The errors that a step may have.
    allowed: Unresolved
    #: The barrier at which a path is checked.
    final: Scalar
    #: What the last check found, over rtol.
    shortfall: Scalar
    tally: Tally
    done: Flag


class _Round(NamedTuple):
    """The last one."""

    review: Review
    state: State
    touches: Touches | None

    @property
    def outcome(self) -> Count:
        return self.review.verdict.outcome


def _first_goal(task: Task) -> Scalar:
    final, coarse = task.last_barrier, task.method.barrier.coarse
    return jnp.where(100 * final < coarse, coarse, final)


def _fitted(mesh: Mesh, touches: Touches | None, task: Task) -> Mesh:
    return with_breaks(mesh if touches is None else touches.aligned(mesh), task.breaks)


def _first_plan(
    task: Task, mesh: Mesh, barrier: Scalar, nudge: Scalar, residual_only: Flag
) -> Plan:
    start, final, rules = task.start, task.last_barrier, task.method.barrier
    if task.fading is not None:
        # A step over which the costs fade by much could gain by amplifying the state.
        room = mesh.capacity // 2 - len(task.breaks)
        steps = jnp.minimum(task.method.rounds.steps_per_fade * task.fading, room).astype(jnp.int32)
        finer = mesh.divided(mesh.widths, steps, mesh.capacity)
        mesh = select(steps > mesh.steps, finer, mesh)
    goal = jnp.where(barrier < rules.coarse, final, _first_goal(task))
    return Plan(
        path=start.path,
        touches=start.touches,
        scales=Scales.given(task.layout, start.scales, task.fading),
        mesh=_fitted(mesh, start.touches, task),
        barrier=jnp.maximum(barrier, final),
        goal=goal if task.layout.inequalities else final,
        verifies=jnp.asarray(False),
        cost=jnp.zeros(task.layout.players, final.dtype),
        unresolved=jnp.full_like(final, jnp.inf),
        nudge=nudge,
        tactics=Tactics.start(task.layout.feedback, barrier >= rules.first, residual_only),
        floor=jnp.zeros_like(final),
    )


def _final_barrier(task: Task, now: Search, last: Review, checked: Flag) -> Scalar:
    """One whose bias leaves most of rtol to the mesh. The bias falls at best as the barrier does,
    and at worst as its root. Only a mesh that has nearly resolved the path shows it."""
    barrier, excess = now.plan.goal, last.bias / (task.method.rounds.bias * task.rtol)
    lower = barrier / jnp.where(barrier > now.final, excess, (2 * excess) ** 1.5)
    lower = jnp.where((excess > 1) & (last.unresolved.worst() < 3 * task.rtol), lower, jnp.inf)
    least = least_barrier(lower.dtype)
    # Only checks that fail take it further, for a variable that is small but not faint.
    falls = checked & (now.final > least / 500)
    return jnp.minimum(jnp.maximum(lower, least), now.final / jnp.where(falls, 10, 1))


def _is_flat(task: Task, plan: Plan, last: _Round) -> Flag:
    """Whether the path has drifted along a valley, in which only the mesh's errors pick a point."""
    rules, drift = task.method.rounds, last.review.drift
    change = largest((last.review.cost - plan.cost) / last.state.scales.costs)
    drifts = (drift > rules.drift) & (plan.unresolved < rules.drift * drift)
    return drifts & (change < rules.flat * jnp.minimum(drift, 1) ** 2) & (not task.layout.is_game)


def _next_plan(
    task: Task, plan: Plan, last: _Round, mesh: Mesh, kept: Flag, worst: Scalar, final: Scalar
) -> Plan:
    """On a `mesh` that is `kept`, the barrier falls to its last value, and then steps halve."""
    verifies, rules = kept & (plan.goal <= final), task.method.rounds
    # The barrier falls only as the errors do.
    fitting = jnp.minimum((worst / 10) ** 2, _first_goal(task))
    fitting = jnp.minimum(fitting, plan.goal * jnp.where(worst < rules.astray, 1, rules.rise))
    goal = jnp.where(verifies, final / 10, jnp.where(kept, final, jnp.maximum(fitting, final)))
    goal = goal if task.layout.inequalities else final
    return Plan(
        path=last.review.path,
        touches=last.touches,
        scales=last.state.scales,
        mesh=select(verifies, mesh.halved(), mesh),
        barrier=jnp.where(verifies, goal, jnp.maximum(goal, plan.goal)),
        goal=goal,
        verifies=verifies,
        cost=last.review.cost,
        unresolved=worst,
        nudge=0 * plan.nudge,
        tactics=plan.tactics,
        floor=jnp.where(_is_flat(task, plan, last), rules.floor, plan.floor),
    )


def _after_success(task: Task, budget: Budget, now: Search, last: _Round) -> Search:
    """A check that has failed goes back to the mesh that it halved."""
    checked, tally, review = now.plan.verifies, now.tally, last.review
    shortfall = review.verdict.error / task.rtol
    mesh = select(checked, now.plan.mesh.paired(), now.plan.mesh)
    found = select(checked, review.unresolved.paired(mesh.scheme.stages), review.unresolved)
    allowed = select(checked, stricter(now.allowed, found, shortfall), now.allowed)
    checks, final = tally.checks + checked, _final_barrier(task, now, review, checked)
    # An error that stays as it was is amplified from where the path is small and steps are wide.
    widest = mesh.widths > largest(mesh.widths) / 3
    suspects = in_pairs(review.suspects) | (widest & (shortfall > 0.8 * now.shortfall))
    finer, wanted = refined(mesh, found, allowed, checked & suspects, budget)

    rules = task.method.rounds
    most = select(task.start.last, rules.last_patience, rules.patience)
    spent = (tally.crowded >= most.crowded) | (tally.rounds >= most.rounds)
    full = wanted > mesh.capacity // 2
    resolved = largest(found.over(allowed)) <= jnp.where(full & task.start.last, rules.nearly, 1)
    kept = (resolved | spent) & (mesh.steps >= budget.least) & ~checked
    mesh = select(kept, mesh, _fitted(finer, last.touches, task))
    return now._replace(
        plan=_next_plan(task, now.plan, last, mesh, kept, found.worst(), final),
        final=final,
        allowed=allowed,
        shortfall=jnp.where(checked, shortfall, now.shortfall),
        tally=tally._replace(wanted=wanted, checks=checks, crowded=tally.crowded + full),
        done=checked & ((shortfall <= 1) | spent | (checks >= most.checks)),
    )


def _after_failure(task: Task, budget: Budget, now: Search, last: _Round) -> Search:
    """A saddle is left where it is. After anything else the next `Retry` starts from a guess."""
    outcome, failures, one = last.state.outcome, now.tally.failures + 1, jnp.ones_like(task.rtol)
    rules, barrier = task.method.rounds, task.method.barrier.first * one
    table = rules.feedback_retries if task.layout.feedback else rules.retries
    retry = select(failures == 1, *table)
    steps, mesh = jnp.minimum(retry.steps, budget.most), now.plan.mesh
    mesh = Mesh.even(steps, mesh.capacity, one.dtype, mesh.scheme)
    anew = _first_plan(task, mesh, barrier, retry.nudge * one, retry.residual_only)
    anew = anew._replace(touches=zeros_like(anew.touches))
    aside = anew._replace(
        path=last.review.path,
        scales=last.state.scales,
        barrier=anew.barrier / 1000,
        nudge=jnp.maximum(anew.nudge, rules.nudge),
    )
    anew = anew._replace(path=select(retry.second_guess, task.start.other, anew.path))
    return now._replace(
        plan=select(outcome == Outcome.SADDLE.value, aside, anew),
        final=task.last_barrier,
        tally=now.tally._replace(failures=failures, crowded=0 * failures),
        done=failures > len(table),
    )


def _with_longer_horizon(task: Task, now: Search, after: Search, last: _Round) -> Search:
    """Such a try does not use up a `Retry`."""
    factors, tried = jnp.asarray(task.method.rounds.horizons, task.rtol.dtype), now.tally.horizons
    start, n = task.start, task.layout.own_states
    guess = start.path.table[0, 0, : len(start.scales)]
    longest = task.frame.box(jnp.zeros_like(task.rtol), guess)[1][n]
    spans = jnp.minimum(guess[n] * jnp.pad(factors, (1, 0), constant_values=1), longest)
    span = spans[jnp.minimum(tried + 1, len(factors))]
    barrier = jnp.full_like(span, task.method.barrier.first)
    mesh = Mesh.even(FIRST_STEPS, start.mesh.capacity, span.dtype, start.mesh.scheme)
    longer = start._replace(
        path=start.path._replace(table=start.path.table.at[..., n].set(span)),
        touches=zeros_like(start.touches),
        mesh=select(start.mesh.capacity >= 2 * FIRST_STEPS, mesh, start.mesh),
        barrier=barrier,
        scales=start.scales.at[n].set(span),
    )
    anew = now._replace(
        plan=_opening(task._replace(start=longer)),
        final=task.last_barrier,
        tally=now.tally._replace(horizons=tried + 1),
    )
    unmet = (last.outcome == Outcome.INFEASIBLE.value) | (last.outcome == Outcome.STALLED.value)
    unmet &= last.state.restoring | (last.state.raised > 0) | jnp.isinf(now.plan.unresolved)
    return select(unmet & (span > spans[tried]), anew, after)


def _with_other_laws(now: Search, after: Search, last: _Round) -> Search:
    """Where the true curvature gives no feedback laws, as among close cars, a convex one does."""
    plan, solved = now.plan, last.outcome == Outcome.CONVERGED.value
    onward = plan._replace(path=last.review.path, scales=last.state.scales, nudge=0 * plan.nudge)
    mesh = select(plan.verifies, plan.mesh.paired(), plan.mesh)
    plan = select(solved, onward, plan._replace(mesh=mesh, verifies=jnp.asarray(False)))
    repeats, tactics = plan.tactics.switched(solved)
    return select(repeats, now._replace(plan=plan._replace(tactics=tactics)), after)


def _with_impulses(
    tally: Tally, last: Review, most: int, hidden: Flag | bool = False
) -> tuple[Tally, Review]:
    """An impulse that several meshes have failed to resolve is a failure. It also explains a
    stall, in this try or a later one. A round in which it may be `hidden` does not clear it."""
    verdict = last.verdict
    impulses = jnp.where(last.impulsive | hidden, tally.impulses + last.impulsive, 0)
    explains = (impulses >= most - 1) | (tally.impulsive_tries > 0)
    fails = (impulses >= most) | (explains & (verdict.outcome == Outcome.STALLED.value))
    outcome = jnp.where(fails, jnp.int32(Outcome.IMPULSIVE.value), verdict.outcome)
    tally = tally._replace(
        impulses=jnp.where(fails, 0, impulses), impulsive_tries=tally.impulsive_tries + fails
    )
    return tally, last._replace(verdict=verdict._replace(outcome=outcome))


def _recorded(now: Search, last: _Round) -> Search:
    """A try that merely stalls says less than an earlier one that found a cause."""
    tally, own, iterations = now.tally, last.review.verdict, last.state.iterations
    mesh = now.plan.mesh
    explained = (tally.failures > 0) & (now.verdict.outcome != Outcome.CONVERGED.value)
    both = ((verdict.outcome, verdict.worst) for verdict in (now.verdict, own))
    outcome, worst = select(explained & (own.outcome == Outcome.STALLED.value), *both)
    is_first = jnp.isfinite(own.error) & (tally.first_check.steps == 0)
    tally = tally._replace(
        first_check=select(is_first, Check(mesh.steps // 2, own.error), tally.first_check),
        iterations=tally.iterations + iterations,
        evaluations=tally.evaluations + iterations * mesh.scheme.stages * mesh.steps,
        rounds=tally.rounds + 1,
        infeasible=tally.infeasible + (own.outcome == Outcome.INFEASIBLE.value),
    )
    return now._replace(verdict=own._replace(outcome=outcome, worst=worst), tally=tally)


def _without_guess(task: Task, now: Search) -> Search:
    """A guess that has led to a mesh with no room must do no harm, so the search starts over."""
    cold, tally, verdict = task._replace(start=present(task.start.without)), now.tally, now.verdict
    allowed = task.start.last & (task.start.barrier < task.method.barrier.first)
    anew = _begun(cold, Spent(tally.iterations, tally.evaluations))
    anew = anew._replace(verdict=verdict, tally=anew.tally._replace(restarts=tally.restarts + 1))
    inaccurate = (verdict.outcome == Outcome.CONVERGED.value) & (verdict.error > task.rtol)
    return select(allowed & now.done & inaccurate & (tally.restarts == 0), anew, now)


@step(1)
def _after_round(task: Task, budget: Budget, now: Search, last: _Round) -> tuple[Flag, Search]:
    """Whether another follows, and the search with its plan."""
    # An impulse raises the barrier, whose own error may then hide it for a round.
    hidden = (now.plan.goal > now.verdict.barrier) & (now.verdict.outcome == last.outcome)
    tally, review = _with_impulses(now.tally, last.review, task.method.rounds.impulses, hidden)
    last = last._replace(review=review)
    now = _recorded(now._replace(tally=tally), last)
    following = (after(task, budget, now, last) for after in (_after_success, _after_failure))
    after = select(last.outcome == Outcome.CONVERGED.value, *following)
    if task.layout.free_horizon and task.layout.can_conflict:
        after = _with_longer_horizon(task, now, after, last)
    after = _with_other_laws(now, after, last) if task.layout.feedback else after
    after = after if task.start.without is None else _without_guess(task, after)
    final = review.verdict.worst.hopeless | (last.outcome == Outcome.EXHAUSTED.value)
    return ~(after.done | final), after


def _opening(task: Task) -> Plan:
    """A straight guess through the middle of an obstacle would have no side to leave by. Players
    need more, or they would drift alike before they part. The sign picks between mirror images."""
    layout, cold = task.layout, task.start.barrier >= task.method.barrier.first
    share = -1 / 2 if layout.is_game else layout.constrained / 5
    nudge = jnp.where(cold, share * task.method.rounds.nudge, 0 * task.rtol)
    return _first_plan(task, task.start.mesh, task.start.barrier, nudge, jnp.asarray(False))


@step()
def _begun(task: Task, spent: Spent) -> Search:
    allowed, zero = Unresolved(task.rtol, task.rtol / AMPLIFICATION), jnp.zeros_like(task.rtol)
    check = Check(jnp.int32(spent.check.steps), jnp.asarray(spent.check.error, zero.dtype))
    tally = Tally(*spent[:2], check, *(jnp.int32(0) for _ in Tally._fields[3:]))
    verdict, shortfall = Verdict(jnp.int32(0), zero, Broken.none(zero), zero), zero + jnp.inf
    known = _opening(task), verdict, allowed, task.last_barrier, shortfall, tally
    return Search(*known, jnp.asarray(False))


class Found(NamedTuple):
    result: Result
    verdict: Verdict
    tally: Tally


def search(problem: Problem, task: Task, budget: Budget, spent: Spent, verbose: bool) -> Found:
    def advance(now: Search) -> tuple[Flag, Search, Result]:
        result, review = take_round(problem, task, now.plan, now.tally.iterations, verbose)
        last = _Round(review, result.state, result.touches)
        return *_after_round(task, budget, now, last), result

    last, result = repeat(advance, _begun(task, spent))
    return Found(result, last.verdict, last.tally)
