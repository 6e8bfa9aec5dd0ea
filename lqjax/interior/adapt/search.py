"""From a guess to a solution with an error estimate, over a sequence of meshes.

Each round starts from the last one's result. Steps that were not resolved are divided while the
barrier falls; if there is no room for that, the mesh moves. Then every step is halved, and what
that changes is the estimate.
"""

from typing import NamedTuple

import jax.numpy as jnp

from lqjax.interior.adapt.bias import least_barrier
from lqjax.interior.adapt.estimate import AMPLIFICATION, Unresolved, in_pairs
from lqjax.interior.adapt.infeasibility import Broken
from lqjax.interior.adapt.plans import (
    Check,
    LastRound,
    Search,
    Spent,
    Tally,
    first_goal,
    fitted,
    opening,
)
from lqjax.interior.adapt.refinement import Budget, refined, stricter
from lqjax.interior.adapt.retries import (
    after_failure,
    with_impulses,
    with_other_horizon,
    with_other_laws,
)
from lqjax.interior.adapt.round import Plan, Result, Review, Task, Verdict, take_round
from lqjax.interior.driver import repeat, step
from lqjax.interior.ipm.state import Outcome
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.mesh import Mesh
from lqjax.linalg.entries import largest
from lqjax.shapes import Flag, Scalar
from lqjax.tracing.trees import present, select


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


def _is_flat(task: Task, plan: Plan, last: LastRound) -> Flag:
    """Whether the path has drifted along a valley, in which only the mesh's errors pick a point."""
    rules, drift = task.method.rounds, last.review.drift
    change = largest((last.review.cost - plan.cost) / last.state.scales.costs)
    drifts = (drift > rules.drift) & (plan.unresolved < rules.drift * drift)
    return drifts & (change < rules.flat * jnp.minimum(drift, 1) ** 2) & (not task.layout.is_game)


def _next_plan(
    task: Task, plan: Plan, last: LastRound, mesh: Mesh, kept: Flag, worst: Scalar, final: Scalar
) -> Plan:
    """On a `mesh` that is `kept`, the barrier falls to its last value, and then steps halve."""
    verifies, rules = kept & (plan.goal <= final), task.method.rounds
    # The barrier falls only as the errors do.
    fitting = jnp.minimum((worst / 10) ** 2, first_goal(task))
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


def _after_success(task: Task, budget: Budget, now: Search, last: LastRound) -> Search:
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
    mesh = select(kept, mesh, fitted(finer, last.touches, task))
    return now._replace(
        plan=_next_plan(task, now.plan, last, mesh, kept, found.worst(), final),
        final=final,
        allowed=allowed,
        shortfall=jnp.where(checked, shortfall, now.shortfall),
        tally=tally._replace(wanted=wanted, checks=checks, crowded=tally.crowded + full),
        done=checked & ((shortfall <= 1) | spent | (checks >= most.checks)),
    )


def recorded(now: Search, last: LastRound) -> Search:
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
    anew = begun(cold, Spent(tally.iterations, tally.evaluations))
    anew = anew._replace(verdict=verdict, tally=anew.tally._replace(restarts=tally.restarts + 1))
    inaccurate = (verdict.outcome == Outcome.CONVERGED.value) & (verdict.error > task.rtol)
    return select(allowed & now.done & inaccurate & (tally.restarts == 0), anew, now)


@step(1)
def _after_round(task: Task, budget: Budget, now: Search, last: LastRound) -> tuple[Flag, Search]:
    """Whether another follows, and the search with its plan."""
    # An impulse raises the barrier, whose own error may then hide it for a round.
    hidden = (now.plan.goal > now.verdict.barrier) & (now.verdict.outcome == last.outcome)
    tally, review = with_impulses(now.tally, last.review, task.method.rounds.impulses, hidden)
    last = last._replace(review=review)
    now = recorded(now._replace(tally=tally), last)
    following = (after(task, budget, now, last) for after in (_after_success, after_failure))
    after = select(last.outcome == Outcome.CONVERGED.value, *following)
    if task.layout.free_horizon and task.layout.can_conflict:
        after = with_other_horizon(task, now, after, last)
    after = with_other_laws(now, after, last) if task.layout.feedback else after
    after = after if task.start.without is None else _without_guess(task, after)
    final = review.verdict.worst.hopeless | (last.outcome == Outcome.EXHAUSTED.value)
    return ~(after.done | final), after


@step()
def begun(task: Task, spent: Spent) -> Search:
    allowed, zero = Unresolved(task.rtol, task.rtol / AMPLIFICATION), jnp.zeros_like(task.rtol)
    check = Check(jnp.int32(spent.check.steps), jnp.asarray(spent.check.error, zero.dtype))
    tally = Tally(*spent[:2], check, *(jnp.int32(0) for _ in Tally._fields[3:]))
    verdict, shortfall = Verdict(jnp.int32(0), zero, Broken.none(zero), zero), zero + jnp.inf
    known = opening(task), verdict, allowed, task.last_barrier, shortfall, tally
    return Search(*known, jnp.asarray(False))


class Found(NamedTuple):
    result: Result
    verdict: Verdict
    tally: Tally


def search(problem: Problem, task: Task, budget: Budget, spent: Spent, verbose: bool) -> Found:
    def advance(now: Search) -> tuple[Flag, Search, Result]:
        result, review = take_round(problem, task, now.plan, now.tally.iterations, verbose)
        last = LastRound(review, result.state, result.touches)
        return *_after_round(task, budget, now, last), result

    last, result = repeat(advance, begun(task, spent))
    return Found(result, last.verdict, last.tally)
