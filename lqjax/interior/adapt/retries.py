"""What follows a round that has failed."""

import jax.numpy as jnp

from lqjax.interior.adapt.plans import LastRound, Search, Tally, first_plan, opening
from lqjax.interior.adapt.refinement import FIRST_STEPS, Budget
from lqjax.interior.adapt.round import Plan, Review, Task
from lqjax.interior.ipm.state import Outcome
from lqjax.interior.scheme.mesh import Mesh
from lqjax.shapes import Flag, Scalar
from lqjax.tracing.trees import select, zeros_like


def after_failure(task: Task, budget: Budget, now: Search, last: LastRound) -> Search:
    """A saddle is left where it is. After anything else the next `Retry` starts from a guess."""
    outcome, failures, one = last.state.outcome, now.tally.failures + 1, jnp.ones_like(task.rtol)
    rules, barrier = task.method.rounds, task.method.barrier.first * one
    table = rules.feedback_retries if task.layout.feedback else rules.retries
    retry = select(failures == 1, *table)
    steps, mesh = jnp.minimum(retry.steps, budget.most), now.plan.mesh
    steps = mesh.steps if task.layout.discrete else steps
    mesh = Mesh.even(steps, mesh.capacity, one.dtype, mesh.scheme)
    anew = first_plan(task, mesh, barrier, retry.nudge * one, retry.residual_only)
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


def _on_horizon(task: Task, span: Scalar) -> Plan:
    """The first plan, with another guess for a free horizon."""
    start, n = task.start, task.layout.own_states
    mesh = Mesh.even(FIRST_STEPS, start.mesh.capacity, span.dtype, start.mesh.scheme)
    start = start._replace(
        path=start.path._replace(table=start.path.table.at[..., n].set(span)),
        touches=zeros_like(start.touches),
        mesh=mesh if mesh.capacity >= 2 * FIRST_STEPS else start.mesh,
        barrier=jnp.full_like(span, task.method.barrier.first),
        scales=start.scales.at[n].set(span),
    )
    return opening(task._replace(start=start))


def with_other_horizon(task: Task, now: Search, after: Search, last: LastRound) -> Search:
    """A longer one, unless the last try has stalled on its way to a far shorter one. Such a try
    does not use up a `Retry`."""
    factors = jnp.asarray((1, *task.method.rounds.horizons), task.rtol.dtype)
    tried, n, z = now.tally.horizons, task.layout.own_states, task.start.path.table[0, 0]
    stalled = last.outcome == Outcome.STALLED.value
    shorter = stalled & (last.state.now.start[n] * factors[1] < z[n])
    low, high = task.frame.box(jnp.zeros_like(task.rtol), z[: len(task.start.scales)])
    spans = jnp.clip(jnp.where(shorter, z[n] / factors, z[n] * factors), low[n], high[n])
    span = spans[jnp.minimum(tried + 1, len(factors) - 1)]
    unmet = last.state.restoring | (last.state.raised > 0) | jnp.isinf(now.plan.unresolved)
    unmet &= stalled | (last.outcome == Outcome.INFEASIBLE.value)
    tally = now.tally._replace(horizons=tried + 1)
    anew = now._replace(plan=_on_horizon(task, span), final=task.last_barrier, tally=tally)
    return select(unmet & (span != spans[tried]), anew, after)


def with_other_laws(now: Search, after: Search, last: LastRound) -> Search:
    """Where the true curvature gives no feedback laws, as among close cars, a convex one does."""
    plan, solved = now.plan, last.outcome == Outcome.CONVERGED.value
    onward = plan._replace(path=last.review.path, scales=last.state.scales, nudge=0 * plan.nudge)
    mesh = select(plan.verifies, plan.mesh.paired(), plan.mesh)
    plan = select(solved, onward, plan._replace(mesh=mesh, verifies=jnp.asarray(False)))
    repeats, tactics = plan.tactics.switched(solved)
    return select(repeats, now._replace(plan=plan._replace(tactics=tactics)), after)


def with_impulses(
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
