"""Piecewise polynomials on a mesh, and an iterate as such a function of time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.ipm.barrier import Barrier
from lqjax.interior.layout import Layout
from lqjax.interior.problem import Frame
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.scales import Scales
from lqjax.interior.scheme.unclipped import central, control_curvature
from lqjax.linalg.products import matmul
from lqjax.shapes import Scalar, Vector

# A control that changes by its own size within this share of the horizon counts as jumping.
_SUDDEN = 1e-3


def is_sudden(table: Array, widths: Array, sizes: Vector) -> Array:
    """For each step of a `table` and each of its controls, whether that jumps."""
    change = jnp.abs(table[..., -1, :] - table[..., 1, :])
    return change * _SUDDEN > widths[..., None] * sizes


def interpolate(mesh: Mesh, table: Array, fraction: Array) -> Array:
    """A `table` holds vectors at the start and the stages of each step."""
    step, theta = mesh.locate(fraction)
    rows = table.at[step].get(mode="promise_in_bounds")
    # Differences keep a constant exact.
    changes = matmul(
        mesh.scheme.basis(theta)[..., None, :-1], rows[..., :-1, :] - rows[..., -1:, :]
    )
    return rows[..., -1, :] + changes[..., 0, :]


class Columns(NamedTuple):
    """Those of a path's table."""

    #: x and the unclipped u.
    z: Array
    costate: Array
    multiplier: Array
    #: That of each control, if any has bounds; see `unclipped`.
    control_curvature: Array

    @staticmethod
    def widths(layout: Layout) -> list[int]:
        bounded = layout.controls * layout.unclips
        return [layout.states + layout.controls, layout.costates, layout.rows, bounded]

    @classmethod
    def of(cls, layout: Layout, table: Array) -> "Columns":
        return cls(*jnp.split(table, np.cumsum(cls.widths(layout)[:-1]), axis=-1))


def _signs(layout: Layout, dtype: np.dtype) -> Array:
    """The slope of each row that is a hard bound, by z."""
    signs = np.zeros((layout.rows, layout.states + layout.controls), dtype)
    signs[range(len(layout.bounded)), list(layout.bounded)] = layout.signs
    return jnp.asarray(signs)


class Path(NamedTuple):
    """An iterate, less its slacks."""

    mesh: Mesh
    table: Array
    final_multiplier: Vector

    @classmethod
    def of(cls, on: Collocation, now: Iterate, about: Linearised, scales: Scales) -> "Path":
        layout, (along, final) = on.layout, on.split(now.multiplier)
        n, z, curvature = layout.states, on.shown(now.z), now.z[..., :0]
        if layout.unclips:
            pressure = matmul(along, _signs(layout, z.dtype)[:, n:])
            curvature = control_curvature(
                about.diagonal[..., layout.costates :], pressure, scales, on.mesh
            )
            z += jnp.pad(pressure / curvature, ((0, 0), (0, 0), (n, 0)))
        stages = jnp.concatenate(Columns(z, now.costate, along, curvature), -1)
        if layout.discrete:
            return cls(Mesh(*on.mesh), stages, final)
        return cls.through(on.mesh, now.start, stages, final)

    @classmethod
    def through(cls, mesh: Mesh, start: Vector, stages: Array, final: Vector) -> "Path":
        """Only x is continuous, from its `start`."""
        early = jnp.concatenate([start[None], stages[:-1, -1, : len(start)]])
        rest = mesh.scheme.at_start(stages[..., len(start) :])
        first = jnp.concatenate([early[:, None], rest], axis=-1)
        return cls(mesh, jnp.concatenate([first, stages], axis=1), final)

    @property
    def stages(self) -> Array:
        return self.table[:, -self.mesh.scheme.stages :]

    def with_capacity(self, capacity: int) -> "Path":
        more = capacity - self.mesh.capacity
        mesh = self.mesh._replace(edges=jnp.pad(self.mesh.edges, (0, more), constant_values=1))
        return self._replace(mesh=mesh, table=jnp.pad(self.table, ((0, more), (0, 0), (0, 0))))

    def at(self, fraction: Array) -> Array:
        return interpolate(self.mesh, self.table, fraction)

    def controls_at(self, fraction: Scalar, columns: slice, sizes: Vector) -> Vector:
        """Where one jumps, they are those of the nearest stage, which meet the rows."""
        step, theta = self.mesh.locate(fraction)
        stages, nodes = self.table[step, :, columns], self.mesh.scheme.nodes
        nearest = 1 + jnp.sum(theta > (nodes[1:] + nodes[:-1]) / 2)
        jumps = is_sudden(stages, self.mesh.widths[step], sizes).any()
        return jnp.where(jumps, stages[nearest], self.at(fraction)[columns])


def clipped(frame: Frame, points: Array, z: Array) -> Array:
    """z at these points of each step, within its hard bounds."""
    if not frame.layout.bounded:
        return z
    return jnp.clip(z, *jax.vmap(jax.vmap(frame.box))(points, z))


def _inside(
    frame: Frame, mesh: Mesh, given: Columns, rules: Barrier, barrier: Scalar, scales: Scales
) -> Columns:
    """With z strictly within its bounds. A control whose curvature is known goes where the barrier
    would hold it, and its multipliers are then those of the barrier. One that enters linearly
    has no such model, and only keeps its distance."""
    layout, z = frame.layout, given.z
    low, high = jax.vmap(jax.vmap(frame.box))(mesh.points(), z)
    signs, costs = _signs(layout, z.dtype), layout.of_players(scales.costs)[-z.shape[-1] :]
    costs *= scales.faded(mesh.points())
    pressure = matmul(given.multiplier, jnp.abs(signs))
    margin = rules.margin(barrier, pressure, jnp.minimum(scales.z, high - low), costs)
    pushed = jnp.clip(z, low + margin, high - margin)
    if not layout.unclips:
        return given._replace(z=pushed)
    curvature = jnp.pad(
        jnp.where(scales.linear, 0, given.control_curvature), ((0, 0), (0, 0), (layout.states, 0))
    )
    held = central(z, barrier * costs / curvature, low, high)
    known = (curvature > 0) & (low < held) & (held < high)
    renewed = matmul(known.astype(z.dtype), jnp.abs(signs.T)) > 0
    multiplier = jnp.where(renewed, 0, given.multiplier)
    return given._replace(z=jnp.where(known, held, pushed), multiplier=multiplier)


def transfer(
    frame: Frame,
    on: Collocation,
    at: tuple[Array, Vector],
    rules: Barrier,
    barrier: Scalar,
    scales: Scales,
) -> Iterate:
    """The iterate from a path's table `at` the stages, and its final multipliers."""
    (stages, final), layout = at, on.layout
    given = Columns.of(layout, stages)
    given = given._replace(multiplier=jnp.maximum(given.multiplier, 0))
    if layout.bounded:
        given = _inside(frame, on.mesh, given, rules, barrier, scales)
    start = frame.start(given.z[0, 0, layout.own_states : layout.states])
    zeros = jnp.zeros_like(multiplier := on.joined(given.multiplier, final))
    return Iterate(start, given.z, given.costate, zeros, multiplier, zeros if layout.soft else None)
