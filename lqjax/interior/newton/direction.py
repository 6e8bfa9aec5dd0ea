"""Newton's direction from the factors: a sweep backward for the slopes, and then one forward."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.interior.layout import Layout
from lqjax.interior.newton.condensing import Condensed
from lqjax.interior.newton.players import rows_by_player, system_of
from lqjax.interior.newton.system import Factors
from lqjax.interior.scheme.conditions import (
    Collocation,
    Iterate,
    Linearised,
    Residual,
    pulled,
    pulled_by_owners,
)
from lqjax.linalg.products import matmul, matvec
from lqjax.shapes import Vector

# A free horizon changes by at most this share in a step. The cost is often linear in it, and a
# short horizon is a trap where the constraints are broken the least.
_HORIZON_STEP = 0.5


class _Plan(NamedTuple):
    """What the backward half of a solve leaves for a step."""

    #: The change of z that removes the defects, and that of u at an unchanged start.
    offset: Array
    feedforward: Vector
    #: The slope of the cost to go after the step.
    later: Vector


def _retreat(on: Collocation, slope: Vector, row: tuple) -> tuple[Vector, _Plan]:
    step, P, swept, force, defects = row
    (stages, n), m, k = defects.shape, on.layout.controls, on.layout.costates
    offset = matvec(step.inverse, defects.ravel(), settled=True).reshape(stages, n)
    ahead = slope + matvec(P, offset[-1])
    force += matvec(step.curvature[..., :n], offset)
    force += jnp.pad(ahead[None], ((stages - 1, 0), (0, m)))
    in_v = system_of(on).forces_on_v(step.response, force[..., None], settled=True)[:, 0]
    moved = matvec(swept[:, n:], in_v[k:], settled=True)
    return in_v[:k] - moved[:k], _Plan(jnp.pad(offset, ((0, 0), (0, m))), moved[k:], slope)


def _advance(layout: Layout, x: Vector, row: tuple) -> tuple[Vector, tuple[Array, Array]]:
    step, P, swept, force, plan = row
    stages, n, k = len(force), layout.states, layout.costates
    v = jnp.concatenate([x, plan.feedforward - matvec(swept[k:, :n], x)])
    z = matvec(step.response, v, settled=True) + plan.offset
    ahead = jnp.pad((plan.later + matvec(P, z[-1, :n]))[None], ((stages - 1, 0), (0, 0)))
    force = force[:, :k] + matvec(step.curvature[:, :k], z) + ahead
    of_stages = matmul(step.inverse.T, rows_by_player(layout, force[..., None])[..., 0].T)
    return z[-1, :n], (z, of_stages.reshape(stages, n, -1).mT.reshape(stages, k))


def direction(
    on: Collocation,
    now: Iterate,
    about: Linearised,
    matrix: Condensed,
    factors: Factors,
    residual: Residual,
    exact: bool = False,
) -> Iterate:
    """The change that removes `residual`, to first order. Only an `exact` one is linear in it.

    Its change of u leaves out what feedback laws add.
    """
    mesh, slopes = on.mesh, about.slopes
    G, C, layout = slopes.rates.rows, slopes.ending.rows, on.layout
    rows = residual.rows - residual.complementarity / jnp.where(on.is_inequality, now.multiplier, 1)
    along, final = on.split(matrix.stiffness * rows)
    force = residual.by_z + mesh.weights[..., None] * layout.shared(mesh.apply(pulled, G, along))
    known = matrix.steps, factors.later, factors.swept, force
    slope, stacks = pulled_by_owners(layout, C, final), (*known, residual.defects)
    slope, plans = mesh.sweep(partial(_retreat, on), slope, stacks, reverse=True)
    start = jnp.zeros_like(now.start)
    if layout.free_horizon:
        n = len(slope) - 1
        force_on_T, pivot = -(slope + residual.by_start)[n], factors.swept[0, n, n]
        if not exact:
            pivot = jnp.maximum(pivot, jnp.abs(force_on_T) / (_HORIZON_STEP * now.start[n]))
        start = start.at[n].set(force_on_T / pivot)
    end, (z, of_stages) = mesh.sweep(partial(_advance, layout), start, (*known, plans))
    z, costate = mesh.only_used(z), mesh.only_used(on.scheme.costate(of_stages))
    moved = on.joined(mesh.apply(matvec, G, z), matvec(C, end))
    multiplier = matrix.stiffness * (rows + moved)
    slack = jnp.where(on.is_inequality, matrix.dual_shift * multiplier - residual.rows - moved, 0)
    return Iterate(start, z, costate, slack, multiplier)
