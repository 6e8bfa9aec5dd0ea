"""Newton's direction from the factors: a sweep backward for the slopes, and then one forward."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.interior.layout import Layout
from lqjax.interior.newton.condensing import Condensed
from lqjax.interior.newton.parameters import change_of_start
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
from lqjax.shapes import Matrix, Vector
from lqjax.tracing.trees import present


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


def _collocated(
    on: Collocation, known: tuple, slope: Vector, defects: Array, started: Callable
) -> tuple[Vector, Array, Array]:
    """The changes of the start, of z and of the costate, from the final `slope`."""
    mesh = on.mesh
    slope, plans = mesh.sweep(partial(_retreat, on), slope, (*known, defects), reverse=True)
    start = started(slope)
    z, of_stages = mesh.sweep(partial(_advance, on.layout), start, (*known, plans))[1]
    return start, mesh.only_used(z), mesh.only_used(on.scheme.costate(of_stages))


def _discrete(
    on: Collocation, known: tuple, slope: Vector, defects: Array, started: Callable
) -> tuple[Vector, Array, Array]:
    """The same where each step's defect is in its next state, and the last is that of the start."""
    (steps, P, swept, force), layout = known, on.layout
    n, k, ends = layout.states, layout.costates, steps.response[:, 0]
    first, defects = defects[-1, 0], defects[:, 0].at[-1].set(0)

    def retreat(later: Vector, row: tuple) -> tuple[Vector, tuple[Vector, Vector]]:
        end, swept, force, pull = row
        in_v = force + layout.stacked(matmul((later + pull).reshape(-1, n), end, settled=True))
        moved = matvec(swept[:, n:], in_v[k:], settled=True)
        return in_v[:k] - moved[:k], (moved[k:], later)

    def advance(x: Vector, row: tuple) -> tuple[Vector, Vector]:
        end, swept, feedforward, defect = row
        z = jnp.concatenate([x, feedforward - matvec(swept[k:, :n], x, settled=True)])
        return matvec(end, z) + defect, z

    rows = ends, swept, force[:, 0], matvec(P, defects)
    slope, (feedforward, later) = on.mesh.sweep(retreat, slope, rows, reverse=True)
    start = started(slope := slope + matvec(swept[0, :k, :n], first))
    z = on.mesh.sweep(advance, start + first, (ends, swept, feedforward, defects))[1]
    costate = later + matvec(P, jnp.roll(z[:, :n], -1, 0))
    costate = costate.at[-1].set(slope + matvec(swept[0, :k, :n], start))
    return start, z[:, None], costate[:, None]


def _of_final_rows(on: Collocation, C: Matrix, z: Array, end: Vector) -> Vector:
    """Their change for one of z, and of the final state."""
    if on.places is None:
        return matvec(C, end)
    at, passed = on.layout.waypoint_rows, z[on.places.step, -1, : len(end)]
    return matvec(C, end).at[at].set(jnp.sum(C[at] * passed, axis=1))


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
    rows += 0 if matrix.unpaid is None else present(residual.elastic) / matrix.unpaid
    along, final = on.split(matrix.stiffness * rows)
    force = residual.by_z + mesh.weights[..., None] * layout.shared(mesh.apply(pulled, G, along))
    force = on.with_waypoints(force, lambda at: C[at] * final[at, None])
    known = matrix.steps, factors.later, factors.swept, force
    started = lambda slope: change_of_start(
        on, now.start, factors, (slope, residual.by_start), exact
    )
    sweeps, slope = (
        _discrete if layout.discrete else _collocated,
        pulled_by_owners(layout, C, final),
    )
    start, z, costate = sweeps(on, known, slope, residual.defects, started)
    end = mesh.last(z)[: layout.states]
    moved = on.joined(mesh.apply(matvec, G, z), _of_final_rows(on, C, z, end))
    multiplier = matrix.stiffness * (rows + moved)
    room = jnp.where(on.is_inequality, matrix.dual_shift * multiplier - residual.rows - moved, 0)
    if matrix.unpaid is None:
        return Iterate(start, z, costate, room, multiplier)
    elastic = jnp.where(
        on.is_soft,
        (present(now.elastic) * multiplier - present(residual.elastic)) / matrix.unpaid,
        0,
    )
    return Iterate(start, z, costate, room + elastic, multiplier, elastic)
