"""The search in discrete time, which has no mesh to refine or check: one round, and its retries."""

import jax.numpy as jnp
from jax import Array

from lqjax.interior.adapt.bias import least_barrier, predicted
from lqjax.interior.adapt.infeasibility import Broken, worst_row
from lqjax.interior.adapt.plans import LastRound, Search, Spent
from lqjax.interior.adapt.refinement import Budget
from lqjax.interior.adapt.retries import after_failure
from lqjax.interior.adapt.round import (
    FAINT,
    Plan,
    Result,
    Review,
    Task,
    Verdict,
    goal_of,
    iterated,
    nudged,
)
from lqjax.interior.adapt.search import Found, begun, recorded
from lqjax.interior.driver import repeat, step
from lqjax.interior.ipm.iteration import Findings, Goal, Iteration, Turn
from lqjax.interior.ipm.state import Outcome, State
from lqjax.interior.newton.factors import Workspace
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Collocation
from lqjax.interior.scheme.path import Path, transfer
from lqjax.interior.scheme.recursion import conditions_on
from lqjax.linalg.entries import largest
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.trees import select

# No mesh limits the accuracy, and a few more iterations gain this factor on rtol.
_FINER = 100


@step()
def _aimed(task: Task) -> Task:
    return task._replace(rtol=task.rtol / _FINER)


@step()
def _begin(task: Task, plan: Plan, earlier: Count, outside: Flag) -> tuple[Collocation, Goal, Turn]:
    """From a start that is `outside` its limits, it takes no iteration."""
    on = conditions_on(task.layout, plan.mesh).framed(task.frame)
    given = nudged(plan.path.table, plan, task.layout), plan.path.final_multiplier
    now = transfer(task.frame, on, given, task.method.barrier, plan.barrier, plan.scales)
    state = State.start(task.method, now, plan.barrier, plan.scales, plan.tactics, plan.floor)
    goal = goal_of(task, plan, earlier)
    return on, goal._replace(most=jnp.where(outside, 0, goal.most)), Turn.start(on, state)


def _bias(on: Collocation, ended: tuple[State, Findings, Workspace], natural: Array) -> Scalar:
    """How far the barrier holds each variable off, against its size. One that only the barrier
    keeps from zero has none, and is measured against a faint one."""
    state, found, _ = ended
    z, moved = on.shown(state.now.z), on.shown(predicted(on, *ended).z - state.now.z)
    faint = FAINT * jnp.maximum(found.scales.telling, natural)
    sizes = jnp.maximum(jnp.maximum(on.mesh.peak(z), found.scales.z), faint)
    # Where the multiplier vanishes too, the predictor goes only half of the way.
    return 2 * largest(on.mesh.peak(moved) / sizes)


def _with_lower_barrier(task: Task, now: Search, after: Search, last: LastRound) -> Search:
    """A solution whose error is near rtol goes on to the lowest barrier."""
    error = last.review.verdict.error
    least = jnp.full_like(error, least_barrier(error.dtype) / 10)
    lower = now.plan._replace(path=last.review.path, scales=last.state.scales, nudge=0 * least)
    biased = jnp.isfinite(error) & (error > _FINER / 10 * task.rtol) & (now.plan.goal > 2 * least)
    return select(biased, now._replace(plan=lower._replace(barrier=least, goal=least)), after)


@step(1)
def _after(
    task: Task, budget: Budget, now: Search, on: Collocation, ended: tuple, start: Broken
) -> tuple[Flag, Search]:
    """Whether another try follows, and the search with its plan."""
    state, found, _ = ended
    error = found.leftover + 8 * jnp.finfo(found.leftover.dtype).eps
    error += _bias(on, ended, task.start.natural) if on.layout.inequalities else 0
    solved = (state.outcome == Outcome.CONVERGED.value) & ~start.hopeless
    worst = select(start.hopeless, start, worst_row(on, found.about, None, found.scales, task.rtol))
    outcome = jnp.where(start.hopeless, jnp.int32(Outcome.INFEASIBLE.value), state.outcome)
    verdict = Verdict(outcome, jnp.where(solved, error, jnp.inf), worst, state.barrier)
    path = Path.of(on, state.now, found.about, state.scales)
    last = LastRound(Review(verdict, path, found.cost, *[None] * 5), state, None)  # type: ignore[arg-type]
    now = recorded(now, last)
    final = solved | start.hopeless | (outcome == Outcome.EXHAUSTED.value)
    after = select(final, now._replace(done=final), after_failure(task, budget, now, last))
    after = _with_lower_barrier(task, now, after, last) if on.layout.inequalities else after
    return ~after.done, after


def tries(problem: Problem, task: Task, budget: Budget, start: Broken, verbose: bool) -> Found:
    """`start` is the row that the initial state breaks, if that is hopeless."""
    task = _aimed(task)

    def advance(now: Search) -> tuple[Flag, Search, Result]:
        on, goal, first = _begin(task, now.plan, now.tally.iterations, start.hopeless)
        ended = iterated(Iteration(problem, on, goal, task.start.natural, verbose), first)
        result = Result(now.plan.mesh, None, None, *ended[:2])
        return *_after(task, budget, now, on, ended, start), result

    last, result = repeat(advance, begun(task, Spent()))
    return Found(result, last.verdict, last.tally)
