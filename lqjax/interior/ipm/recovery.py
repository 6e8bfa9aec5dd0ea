"""How the iteration changes its course where Newton's steps serve it badly."""

import jax.numpy as jnp

from lqjax.interior.ipm.state import Outcome, State
from lqjax.shapes import Scalar
from lqjax.tracing.trees import select, zeros_like


def switched(state: State, violation: Scalar, tolerance: Scalar) -> State:
    """Where steps fail, a barrier that is low for the violation is raised. If it is not low,
    feasibility is restored, until that has gained."""
    now, last, restoring, method = state.now, state.last, state.restoring, state.method
    stuck = (last.short >= method.limits.jammed) | ((last.short > 1) & (last.length == 0))
    stuck &= ~restoring & (violation > tolerance)
    barrier = jnp.maximum(state.barrier, method.barrier.first * jnp.minimum(violation, 1))
    # Where the rows are all but met, it is the bounds that are in the way.
    crowded = (violation < method.limits.met) & (not state.scales.layout.is_game)
    eased = jnp.minimum(method.limits.eased * state.barrier, method.barrier.coarse)
    barrier = jnp.where(crowded, jnp.maximum(barrier, eased), barrier)
    most = jnp.where(crowded, method.limits.raises, 1)
    enters = stuck & ((state.raised >= most) | (barrier < 10 * state.barrier))
    leaves = restoring & (violation < state.restored_from / method.limits.restored)
    unpriced = now._replace(costate=zeros_like(now.costate), multiplier=zeros_like(now.multiplier))
    switched = state._replace(
        now=select(enters | leaves, unpriced, now),
        barrier=barrier,
        last=last._replace(short=0 * last.short, length=0 * last.length),
        # New slacks would break rows that are all but met.
        fresh=enters | leaves | ~crowded,
        forgets=jnp.asarray(True),
        raised=jnp.where(stuck & ~enters, state.raised + 1, 0),
        restoring=enters,
        restored_from=violation,
    )
    return select((stuck | leaves) & (state.outcome == Outcome.RUNNING.value), switched, state)


def smoothed(state: State) -> State:
    """With a high barrier, if the model is strongly concave near its guess.

    Shifted steps would crawl along the bounds from there, into any local minimum. The barrier's
    own curvature smooths those away, and its minimum leads to a good one if it is followed closely.
    """
    rules, last = state.method.barrier, state.last
    rises = (last.shifts.last > rules.concave) & (state.barrier >= rules.first)
    rises &= ~state.careful & ~state.restoring
    return state._replace(
        barrier=jnp.where(rises, rules.smoothing, state.barrier),
        last=last._replace(short=jnp.where(rises, 0, last.short)),
        forgets=state.forgets | rises,
        careful=state.careful | rises,
    )
