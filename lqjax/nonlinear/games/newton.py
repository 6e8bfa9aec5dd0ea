"""Newton's method on one mesh, and the derivatives of its root.

In a feedback game the step leaves out how the gains move with the trajectory. It then converges
only linearly, and Anderson's acceleration makes up for that.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import identity_like, largest, ratio
from lqjax.linalg.implicit import implicit_root
from lqjax.linalg.products import matmul, matvec
from lqjax.nonlinear.games.conditions import Conditions
from lqjax.nonlinear.games.local import Linearised
from lqjax.nonlinear.games.mesh import Trajectory, Unknowns
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.flow import while_loop
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.trees import select

_MEMORY = 8
_MAX_LINEAR_ITERATIONS = 100
# Acceleration starts once steps are this small.
_NEARLY_LINEAR = 0.2


class _Anderson(NamedTuple):
    """The last few steps of an iteration z ← z + step, and their results."""

    steps: Array
    results: Array
    known: Count

    @classmethod
    def start(cls, z: Array) -> "_Anderson":
        empty = jnp.zeros((_MEMORY, len(z)), z.dtype)
        return cls(empty, empty, jnp.int32(0))

    def next(self, z: Array, step: Array) -> tuple[Array, "_Anderson"]:
        """The blend of these results whose step, as far as it is linear, is least."""
        changes = jnp.where(jnp.arange(_MEMORY)[:, None] < self.known, step - self.steps, 0)
        sizes = jnp.linalg.norm(changes, axis=1)
        changes = ratio(changes, sizes[:, None])
        gram = matmul(changes, changes.T)
        gram += 64 * jnp.finfo(z.dtype).eps * identity_like(gram)
        weights = ratio(solve(gram, matvec(changes, step)[:, None])[:, 0], sizes)
        pushed = lambda old, new: jnp.concatenate([new[None], old[:-1]])
        memory = _Anderson(pushed(self.steps, step), pushed(self.results, z + step), self.known + 1)
        return z + step - matvec((z + step - self.results).T, weights), memory


class Iterate(NamedTuple):
    unknowns: Unknowns
    iterations: Count
    #: The relative size of the last step, the least so far, and its effect on x and u alone.
    size: Scalar
    least: Scalar
    effect: Scalar
    #: The largest entry of the residual before that step, and the gains there.
    residual: Scalar
    gains: Array | None
    memory: _Anderson | None


def _sizes(
    conditions: Conditions, old: Trajectory, new: Trajectory, local: Linearised, floor: Scalar
) -> Array:
    """The relative changes of x, and of u before and after clipping."""
    n, (before, after) = conditions.plant.n, (old.unknowns, new.unknowns)
    x = jnp.maximum(largest(after.stages[..., :n]), floor)
    # A control that hardly moves x is measured against one that would.
    slight = 1e-3 * x / (largest(local.slope_by_unclipped[..., :n, :]) * conditions.span)
    slight = jnp.where(jnp.isfinite(slight), slight, 0)
    change = lambda a, b: ratio(largest(a - b), jnp.maximum(largest(b), slight))
    in_x = ratio(largest(after.stages[..., :n] - before.stages[..., :n]), x)
    in_u = change(conditions.controls(old), conditions.controls(new))
    return jnp.stack([in_x, change(before.unclipped, after.unclipped), in_u])


def newton(
    conditions: Conditions, path: Trajectory, tolerance: Scalar, most: Count, floor: Scalar
) -> Iterate:
    """Iterate until a step is within `tolerance` or the steps stop shrinking.

    `floor` is the size below which x counts as zero.
    """
    flat, unflatten = ravel_pytree(path.unknowns)

    def going(now: Iterate) -> Flag:
        shrinking = jnp.isfinite(now.size) & ((now.iterations < 4) | (now.size < 2 * now.least))
        return (now.iterations < most) & (now.size > tolerance) & shrinking

    def improve(now: Iterate) -> Iterate:
        here = path._replace(unknowns=now.unknowns)
        gains = conditions.gains(here)
        residual, local = (
            conditions.residual(here, gains),
            Linearised.about(conditions, here, gains),
        )
        z, step = ravel_pytree(now.unknowns)[0], -ravel_pytree(local.solve(residual))[0]
        there = path._replace(unknowns=unflatten(z + step))
        in_x, in_unclipped, in_u = _sizes(conditions, here, there, local, floor)
        size, unknowns, memory = jnp.maximum(in_x, in_unclipped), there.unknowns, now.memory
        size = jnp.where(jnp.isfinite(largest(step)), size, jnp.inf)
        if memory is not None:
            known = jnp.where(size < _NEARLY_LINEAR, memory.known, 0)
            blended, memory = memory._replace(known=known).next(z, step)
            unknowns = unflatten(blended)
        sizes = size, jnp.minimum(now.least, size), jnp.maximum(in_x, in_u)
        moved = Iterate(
            unknowns, now.iterations + 1, *sizes, largest(ravel_pytree(residual)[0]), gains, memory
        )
        return select(going(now), moved, now)

    large, plant = jnp.asarray(jnp.finfo(flat.dtype).max), conditions.plant
    first = Iterate(path.unknowns, jnp.int32(0), large, large, large, large, None, None)
    if plant._feedback:
        gains = jnp.zeros((*path.unknowns.unclipped.shape, plant.n), flat.dtype)
        first = first._replace(gains=gains, memory=_Anderson.start(flat))
    return while_loop(lambda now: batch_max(going(now)), improve, first)


class _Linear(NamedTuple):
    z: Array
    memory: _Anderson
    size: Scalar


def _accelerated(approximate: Callable, apply: Callable, b: Array) -> Array:
    """The z with apply(z) = b, given an `approximate` inverse; NaN if it cannot be found."""
    eps = float(jnp.finfo(b.dtype).eps)

    def improve(now: _Linear) -> _Linear:
        step = approximate(b - apply(now.z))
        return _Linear(*now.memory.next(now.z, step), ratio(largest(step), largest(now.z + step)))

    going = lambda now: (now.size > eps**0.65) & (now.memory.known < _MAX_LINEAR_ITERATIONS)
    last = while_loop(going, improve, _Linear(0 * b, _Anderson.start(b), jnp.ones_like(b[0])))
    return jnp.where(last.size < eps**0.4, last.z, jnp.nan)


def differentiable(conditions: Conditions, path: Trajectory, gains: Array | None) -> Trajectory:
    """`path`, which meets `conditions`, with the derivatives that keep it doing so."""
    local = Linearised.about(*lax.stop_gradient((conditions, path, gains)))
    flat, unflatten = ravel_pytree(path.unknowns)

    def residual(z: Array) -> Array:
        here = path._replace(unknowns=unflatten(z))
        return ravel_pytree(conditions.residual(here, conditions.gains(here)))[0]

    inverse = lambda b: ravel_pytree(local.solve(unflatten(b)))[0]
    transposed = lambda c: jax.vjp(inverse, jnp.zeros_like(c))[1](c)[0]
    solver = (lambda inverse, _, b: inverse(b)) if gains is None else _accelerated
    solvers = functools.partial(solver, inverse), functools.partial(solver, transposed)
    root, _ = implicit_root(residual, flat, *solvers)
    return path._replace(unknowns=unflatten(root))
