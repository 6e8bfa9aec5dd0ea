"""Whether a path crosses a jump of the dynamics or the cost in x or u.

Derivatives cannot see such a jump, so the conditions hold on a path that ignores it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Iterate
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import largest, pattern
from lqjax.passes.shared.report import NEVER
from lqjax.shapes import Count, Scalar, Vector
from lqjax.tracing.flow import while_loop


class _Bracket(NamedTuple):
    """For each stretch between two stages: a part of it, and its second difference."""

    halvings: Count
    ends: Array
    bend: Array


def first_jump(problem: Problem, mesh: Mesh, now: Iterate, scales: Scales, rtol: Scalar) -> Scalar:
    """The fraction of the horizon at which the first is crossed, or NEVER."""
    limits = jnp.finfo(rtol.dtype)
    least = jnp.maximum(rtol / 10, limits.eps**0.4)

    def rates(point: Vector) -> Vector:
        dynamics, cost, _ = problem.rates(point[0], point[1:])
        return jnp.append(dynamics / scales.z[: len(dynamics)], cost / scales.costs)

    def halve(ends: Array) -> tuple[Array, Scalar]:
        """The half that bends more. Only at a jump does that not vanish as it shrinks."""
        points = ends[0] + np.linspace(0, 1, 5, dtype=ends.dtype)[:, None] * (ends[1] - ends[0])
        values = jax.vmap(rates)(points)
        left, right = largest(values[:3:2] - 2 * values[1::2] + values[2::2], 1)
        return jnp.where(left > right, points[:3:2], points[2::2]), jnp.maximum(left, right)

    def narrow(last: _Bracket) -> _Bracket:
        ends, bend = mesh.map(jax.vmap(halve), last.ends)
        return _Bracket(last.halvings + 1, ends, bend)

    points = jnp.concatenate([mesh.points()[..., None], now.z], axis=-1)
    flat = points.reshape(-1, points.shape[-1])
    start = flat[0].at[: 1 + len(now.start)].set(jnp.append(0, now.start))
    before = jnp.concatenate([start[None], flat[:-1]]).reshape(points.shape)
    first = _Bracket(jnp.int32(0), jnp.stack([before, points], 2), jnp.ones_like(points[..., 0]))
    # The parts stay a few roundings long.
    going = lambda last: (last.halvings < limits.nmant - 14) & (largest(last.bend) > least)
    last = while_loop(going, narrow, first._replace(bend=first.bend * jnp.inf))

    def depends_on_z(ends: Array, bend: Scalar) -> Array:
        """A jump in time alone stays where it is when x and u move a little."""
        aside = jnp.append(0, limits.eps**0.45 * scales.z * pattern(scales.z))
        left, middle, right = jax.vmap(rates)(ends[0] + np.array([[-1], [0], [1]], np.int8) * aside)
        return (bend > least) & (largest(left - 2 * middle + right) > bend / 2)

    crossed = mesh.map(jax.vmap(depends_on_z), last.ends, last.bend)
    time = jnp.min(jnp.where(crossed, last.ends[..., 0, 0], jnp.inf))
    return jnp.where(time < jnp.inf, time, NEVER)
