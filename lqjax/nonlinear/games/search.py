"""From a guess, or none, to an equilibrium with an error estimate.

Each round is a Newton solve. If one fails, or ends where a player is not at a minimum, the next is
made easier: it reaches less far in time, or charges the players for leaving the last result. Both
aids are withdrawn before the end, so they choose among the solutions but change none. The last
rounds estimate the error on a mesh half as fine, and move the mesh if that is too large.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.linalg.entries import largest, pattern
from lqjax.nonlinear.games.conditions import Conditions
from lqjax.nonlinear.games.local import at_minimum
from lqjax.nonlinear.games.mesh import Trajectory, mesh_of
from lqjax.nonlinear.games.newton import Iterate, newton
from lqjax.shapes import Count, Flag, Scalar, Times
from lqjax.tracing.flow import if_any, while_loop
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.trees import select

MAX_ITERATIONS = 1000
_NEWTON_STEPS, _ACCELERATED_STEPS = 12, 40
_MAX_MESHES = 8
# The tolerance of a round that only leads to another.
_LOOSE = 1e-2
_LEAST_DAMPING, _MOST_DAMPING = 1 / 16, 1e9
# Below this share of the horizon, a shorter advance is not enough help.
_SHORT = 1 / 16


class Plan(NamedTuple):
    """What the next round solves."""

    #: The edges of the coarse mesh, less the breakpoints.
    free: Times
    #: The share of the horizon.
    reach: Scalar
    damping: Scalar
    estimating: Flag


class Search(NamedTuple):
    #: The last result, the share of the horizon that it covers, and its gains.
    path: Trajectory
    reached: Scalar
    gains: Array | None
    plan: Plan
    iterations: Count
    meshes: Count
    #: The error that the iteration left; the whole estimate, or infinity; and the last residual.
    leftover: Scalar
    error: Scalar
    residual: Scalar
    saw_saddle: Flag
    done: Flag


def _after_success(now: Search, path: Trajectory, last: Iterate, final: Flag) -> Search:
    plan = now.plan
    reach = jnp.minimum(plan.reach + jnp.maximum(2 * (plan.reach - now.reached), _SHORT / 4), 1)
    damping = jnp.where(plan.damping > _LEAST_DAMPING, plan.damping / 3, 0)
    plan = plan._replace(reach=reach, damping=damping, estimating=final)
    return now._replace(
        path=path, reached=now.plan.reach, gains=last.gains, plan=plan, leftover=last.effect
    )


def _after_failure(now: Search, saddle: Flag) -> Search:
    plan, unclipped = now.plan, now.path.unknowns.unclipped
    advance = (plan.reach - now.reached) / 2
    damped = (advance < _SHORT) | (saddle & (now.reached > 0))
    damping = jnp.where(damped, jnp.maximum(4 * plan.damping, 4 * _LEAST_DAMPING), plan.damping)
    # On a saddle itself, as symmetry may put a trajectory, nothing would lead away from it.
    nudge = (
        1e-2 * jnp.where(largest(unclipped) > 0, largest(unclipped), 1) * pattern(unclipped[0, 0])
    )
    unknowns = now.path.unknowns._replace(unclipped=unclipped + jnp.where(saddle, nudge, 0))
    return now._replace(
        path=now.path._replace(unknowns=unknowns),
        plan=plan._replace(reach=now.reached + advance, damping=damping),
        saw_saddle=now.saw_saddle | saddle,
        done=damping > _MOST_DAMPING,
    )


def _after_estimate(now: Search, last: Iterate, conditions: Conditions) -> Search:
    plant, plan = conditions.plant, now.plan
    # Halving the steps divides the error by 32 where all is smooth, and erratically at a kink.
    smooth = plant.bounds is None and not any(f.program.rough for f in plant._functions)
    gain = jnp.where(smooth & (last.effect < 1e-2), 16, 2)
    error = jnp.where(jnp.isfinite(last.size), last.effect / gain, 1) + now.leftover
    stuck = (now.meshes >= _MAX_MESHES) | ((now.meshes > 1) & (error > 0.8 * now.error))
    done = (error <= conditions.rtol) | stuck
    free = jnp.where(done, plan.free, now.path.equidistributed(len(plan.free) - 1, plant.n))
    plan = plan._replace(free=free, estimating=jnp.asarray(False))
    return now._replace(plan=plan, meshes=now.meshes + 1, error=error, done=done)


def search(
    conditions: Conditions, breaks: Times, path: Trajectory, reached: Scalar, plan: Plan
) -> Search:
    """Start from `path`, which stands for a solution on the share `reached` of the horizon."""
    plant, dtype = conditions.plant, path.edges.dtype
    floor = 1e-6 * largest(path.unknowns.ends[:, : plant.n])
    tight = jnp.maximum(conditions.rtol / 30, 100 * jnp.finfo(dtype).eps)
    going = lambda now: ~now.done & (now.iterations < MAX_ITERATIONS)

    def round_(now: Search) -> Search:
        plan = now.plan
        start = now.path.on(mesh_of(plan.free, breaks, coarse=plan.estimating))
        steered = conditions._replace(span=plan.reach * conditions.span, damping=plan.damping)
        steered = steered._replace(anchor=steered.controls(start))
        final = (plan.reach == 1) & (plan.damping == 0)
        tolerance = jnp.where(final, tight, _LOOSE)
        most = jnp.where(
            plan.estimating, 1, _ACCELERATED_STEPS if plant._feedback else _NEWTON_STEPS
        )
        last = newton(steered, start, tolerance, jnp.where(going(now), most, 0), floor)
        path = start._replace(unknowns=last.unknowns)
        converged = (last.size <= tolerance) & ~plan.estimating
        minimal = if_any(converged, lambda: at_minimum(steered, path, last.gains), converged)

        residual = jnp.where(
            plan.estimating | ~jnp.isfinite(last.residual), now.residual, last.residual
        )
        iterations = now.iterations + jnp.where(plan.estimating, 0, last.iterations)
        counted = now._replace(iterations=iterations, residual=residual)
        solved = select(
            minimal, _after_success(counted, path, last, final), _after_failure(counted, converged)
        )
        after = select(plan.estimating, _after_estimate(counted, last, conditions), solved)
        return select(going(now), after, now)

    never, no, zero = jnp.full((), jnp.inf, dtype), jnp.asarray(False), jnp.int32(0)
    gains = jnp.zeros((*path.unknowns.unclipped.shape, plant.n), dtype) if plant._feedback else None
    first = Search(path, reached, gains, plan, zero, zero, never, never, never, no, no)
    return while_loop(lambda now: batch_max(going(now)), round_, first)
