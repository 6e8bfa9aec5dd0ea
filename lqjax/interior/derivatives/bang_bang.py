"""How the jump of a control from one bound to the other moves with the problem.

The stages stay on their sides of it when the problem changes a little, so the conditions on the
mesh do not show that. Derivatives need it to first order.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.oracle.point import Point
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.scales import Scales
from lqjax.shapes import Times, Vector

# A control is on a bound if it is within this share of the way to the other.
_ON_BOUND = 1e-3
# The mesh spreads a jump over at most so many steps. More are a singular arc.
_SPREAD = 4
# Against its own scale, the stiffness of a control that stays on its bound.
_RIGID = 1e8


def _switching_rates(problem: Problem, point: Point, dynamics: Vector) -> Vector:
    """How fast the slope of the Hamiltonian in each control changes, while u stands still."""
    layout, step = problem.layout, jnp.finfo(point.z.dtype).eps ** 0.4
    by_x = point.forces(problem)[: layout.costates]
    change = Point(1, jnp.pad(dynamics, (0, layout.controls)), -by_x, 0)  # type: ignore[arg-type]
    beside = jax.vmap(lambda share: point.moved(change, share).forces(problem))
    early, late = beside(np.array([-step, step], point.z.dtype))[:, layout.costates :]
    return (late - early) / (2 * step)


def _jumps(on: Collocation, low: Array, high: Array, breaks: Times) -> tuple[Array, Array]:
    """From the stages at which each control is on its `low` or `high` bound: those in a jump
    between the two, and the step that stands for each jump, unless a break holds that in place."""
    stages, low, high = on.scheme.stages, lax.collapse(low, 0, 2), lax.collapse(high, 0, 2)
    index = np.arange(len(low), dtype=np.int32)[:, None]
    # The last stage on a bound before each, and the first from it on.
    last = jnp.roll(lax.cummax(jnp.where(low | high, index, -1), 0), 1, 0).at[0].set(-1)
    first = lax.cummin(jnp.where(low | high, index, len(low)), 0, reverse=True)
    side = lambda at: jnp.take_along_axis(high.astype(jnp.int32) - low, at, 0, "clip")
    within = (last >= 0) & (side(last) * side(first) < 0) & (first - last <= _SPREAD * stages)
    passed = jnp.searchsorted(breaks, on.mesh.edges[:-1], side="right").repeat(stages)
    free = passed[last] == passed.at[first].get(mode="clip")
    middle = within & free & (index == (last + first + 1) // 2)
    by_step = lambda a: a.reshape(*on.mesh.shape, -1)
    return by_step(within), by_step(middle).any(1, keepdims=True)


def bang_bang_stiffness(
    problem: Problem,
    on: Collocation,
    now: Iterate,
    about: Linearised,
    scales: Scales,
    breaks: Times,
) -> Array:
    """For each stage and bound on u, the stiffness to give it; or zero to keep the barrier's.

    A jump moves by the change of the switching function over that function's rate. So one step is
    left as soft as makes its control move that much, and the others are rigid.
    """
    m, rates = on.layout.controls, jax.vmap(partial(_switching_rates, problem))
    rate = on.mesh.map(rates, Point.at_stages(on, now), about.values.rates.dynamics)
    below, above = jnp.split(on.split(now.slack)[0][..., : 2 * m], 2, axis=-1)
    width, applies = below + above, scales.linear & on.mesh.used[:, None, None]
    low, high = (applies & (slack < _ON_BOUND * width) for slack in (below, above))
    within, moving = _jumps(on, low, high, breaks)
    rate = jnp.median(jnp.abs(rate), axis=1, keepdims=True)
    soft = rate * on.mesh.widths[:, None, None] / width / 2
    rigid = _RIGID * scales.control_costs / scales.controls**2
    held = jnp.concatenate([low | (within & ~high), high], -1) & jnp.tile(within.any((0, 1)), 2)
    both = lambda a: jnp.tile(a, 2)
    return jnp.where(both(moving), both(soft), jnp.where(held, both(rigid), 0))
