"""Piecewise polynomials on a mesh, and an iterate as such a function of time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior import barrier as barriers
from lqjax.interior.conditions import Collocation, Iterate, mixed
from lqjax.interior.mesh import NODES, WITH_START, Mesh
from lqjax.interior.problem import Problem
from lqjax.interior.scales import Scales
from lqjax.linalg.entries import strided_diagonal
from lqjax.linalg.products import matmul
from lqjax.passes.stiff.collocation import differentiation
from lqjax.shapes import Scalar, Vector

#: Takes values at the stages to their polynomial's at the start of the step.
TO_START = differentiation(NODES, np.zeros(1), 0)
# A control that changes by its own size within this share of the horizon counts as jumping.
_SUDDEN = 1e-3
_MONOMIALS = np.linalg.inv(np.vander(WITH_START, increasing=True))


def basis(theta: Array) -> Array:
    """The Lagrange polynomials of a step's start and stages, along a new last axis."""
    horner, theta = _MONOMIALS[-1].astype(theta.dtype), theta[..., None]
    for row in _MONOMIALS[-2::-1].astype(theta.dtype):
        horner = horner * theta + row
    return horner


def with_starts(stages: Array) -> Array:
    return jnp.concatenate([mixed(TO_START, stages), stages], axis=1)


def is_sudden(table: Array, widths: Array, sizes: Vector) -> Array:
    """For each step of a `table` and each of its controls, whether that jumps."""
    change = jnp.abs(table[..., -1, :] - table[..., 1, :])
    return change * _SUDDEN > widths[..., None] * sizes


def interpolate(mesh: Mesh, table: Array, fraction: Array) -> Array:
    """A `table` holds vectors at the start and the stages of each step."""
    step, theta = mesh.locate(fraction)
    rows = table.at[step].get(mode="promise_in_bounds")
    # Differences keep a constant exact.
    changes = matmul(basis(theta)[..., None, :-1], rows[..., :-1, :] - rows[..., -1:, :])
    return rows[..., -1, :] + changes[..., 0, :]


class Path(NamedTuple):
    """An iterate, less its slacks."""

    mesh: Mesh
    #: x and the unclipped u, then the costate, then the multipliers of the rows. Beyond a bound,
    #: u moves on in proportion to its multiplier, and so stays smooth where it meets that bound.
    table: Array
    final_multiplier: Vector

    @classmethod
    def of(cls, on: Collocation, now: Iterate, curvature: Array, scales: Scales) -> "Path":
        layout, (along, final) = on.problem.layout, on.split(now.multiplier)
        n, z = layout.states, now.z
        if pushes := [(i, row) for row, i in enumerate(layout.bounded) if i >= n]:
            signs = np.zeros((layout.rows, layout.controls), z.dtype)
            for i, row in pushes:
                signs[row, i - n] = layout.signs[row]
            own = (
                jnp.abs(strided_diagonal(curvature[..., layout.costates :, n:]))
                + scales.smoothing()
            )
            excess = matmul(along, jnp.asarray(signs)) / (own + 1e-3 * scales.curvature)
            z += jnp.pad(excess, ((0, 0), (0, 0), (n, 0)))
        return cls.through(on.mesh, now.start, jnp.concatenate([z, now.costate, along], -1), final)

    @classmethod
    def through(cls, mesh: Mesh, start: Vector, stages: Array, final: Vector) -> "Path":
        """Only x is continuous, from its `start`."""
        early = jnp.concatenate([start[None], stages[:-1, -1, : len(start)]])
        rest = mixed(TO_START, stages[..., len(start) :])
        first = jnp.concatenate([early[:, None], rest], axis=-1)
        return cls(mesh, jnp.concatenate([first, stages], axis=1), final)

    def with_room(self, room: int) -> "Path":
        more = room - self.mesh.room
        mesh = self.mesh._replace(edges=jnp.pad(self.mesh.edges, (0, more), constant_values=1))
        return self._replace(mesh=mesh, table=jnp.pad(self.table, ((0, more), (0, 0), (0, 0))))

    def at(self, fraction: Array) -> Array:
        return interpolate(self.mesh, self.table, fraction)

    def controls_at(self, fraction: Scalar, columns: slice, sizes: Vector) -> Vector:
        """Where one jumps, they are those of the nearest stage, which meet the rows."""
        step, theta = self.mesh.locate(fraction)
        stages = self.table[step, :, columns]
        nearest = 1 + jnp.sum(theta > (NODES[1:] + NODES[:-1]) / 2)
        jumps = is_sudden(stages, self.mesh.widths[step], sizes).any()
        return jnp.where(jumps, stages[nearest], self.at(fraction)[columns])


def clipped(problem: Problem, points: Array, z: Array) -> Array:
    """z at these points of each step, within its hard bounds."""
    if not problem.layout.bounded:
        return z
    return jnp.clip(z, *jax.vmap(jax.vmap(problem.box))(points, z))


def transfer(
    on: Collocation, stages: Array, final: Vector, barrier: Scalar, scales: Scales
) -> Iterate:
    """The iterate with these rows of a path's table at its stages, moved inside its bounds."""
    problem, layout = on.problem, on.problem.layout
    n, width = layout.states, layout.states + layout.controls
    z, costate, along = jnp.split(stages, [width, width + layout.costates], axis=-1)
    along = jnp.maximum(along, 0)
    if layout.bounded:
        low, high = jax.vmap(jax.vmap(problem.box))(on.mesh.points(), z)
        rows = np.eye(layout.rows, dtype=z.dtype)[:, : len(layout.bounded)]
        pressure = matmul(
            along, jnp.asarray(rows @ np.eye(width, dtype=z.dtype)[[*layout.bounded]])
        )
        costs = layout.of_players(scales.costs)[-width:]
        margin = barriers.margin(barrier, pressure, jnp.minimum(scales.z, high - low), costs)
        z = jnp.clip(z, low + margin, high - margin)
    start = problem.start()
    if layout.free_horizon:
        start = start.at[-1].set(z[0, 0, n - 1])
    multiplier = on.joined(along, final)
    return Iterate(start, z, costate, jnp.zeros_like(multiplier), multiplier)
