"""A start from a sketch of x and u, or from none."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.adapt.refinement import FIRST_STEPS
from lqjax.interior.adapt.round import Start
from lqjax.interior.adapt.touches import Touches
from lqjax.interior.driver import step
from lqjax.interior.oracle import probes
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.path import Columns, Path, clipped
from lqjax.interior.scheme.scales import Axes, first_scales
from lqjax.interior.scheme.tableau import Scheme
from lqjax.linalg.entries import largest
from lqjax.linalg.products import matvec
from lqjax.nonlinear.constraints import Constraints
from lqjax.nonlinear.frame import Frame
from lqjax.nonlinear.transcription import Transcription
from lqjax.problems.waypoints import towards_rows
from lqjax.shapes import Flag, Matrix, Scalar, Times, Vector
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import present, select

# A motion that grows by more than this in its second half says nothing of a controlled one.
_GROWTH = 1e3
_STEPS = 4 * FIRST_STEPS


class Sketch(NamedTuple):
    """A guess of x and u on an even mesh, and which of them was given."""

    table: Array
    has_x: Flag
    has_u: Flag
    scheme: Scheme

    @classmethod
    def none(cls, frame: Frame, capacity: int, scheme: Scheme) -> "Sketch":
        steps = capacity if frame.layout.discrete else min(capacity, _STEPS)
        shape = steps, len(scheme.with_start), frame.n + frame.layout.controls
        return cls(np.zeros(shape, frame.dtype), np.False_, np.False_, scheme)  # type: ignore[arg-type]

    @property
    def mesh(self) -> Mesh:
        return Mesh.even(len(self.table), len(self.table), self.table.dtype, self.scheme)


def _nearest(x: Vector, C: Matrix, value: Vector) -> Vector:
    """The state nearest to x with C x = value."""
    return x + matvec(towards_rows(C), value - matvec(C, x)) if len(C) else x


def _corners(frame: Frame, x0: Vector) -> tuple[Times, Matrix]:
    """The start, and the nearest state that meets each waypoint from the one before."""
    route = present(frame.route)

    def advance(last: tuple[Scalar, Vector], row: tuple) -> tuple[tuple, tuple]:
        is_ahead, fraction, C, value = row
        corner = select(is_ahead, (fraction, _nearest(last[1], C, value)), last)
        return corner, corner

    times = route.is_ahead(frame.t0, frame.T), route.fractions(frame.t0, frame.T)
    first = jnp.zeros((), x0.dtype), x0
    fractions, x = scan(advance, first, (*times, route.points.rows(frame.n), route.points.values))[
        1
    ]
    return jnp.pad(fractions, (1, 0)), jnp.concatenate([x0[None], x])


def _towards_target(frame: Frame, constraints: Constraints, points: Array) -> Array:
    """x on straight lines through any waypoints, to the nearest state that meets any target."""
    start = frame.start()
    x0, target = start[: frame.n], constraints.target(frame.t0 + frame.span(start), frame.n)
    if frame.route is None:
        x = x0 + points[..., None] * (_nearest(x0, *target) - x0)
    else:
        fractions, x = _corners(frame, x0)
        corners = jnp.concatenate([x, _nearest(x[-1], *target)[None]])
        x = jax.vmap(partial(jnp.interp, points, jnp.append(fractions, 1)), 1, -1)(corners)
    return jnp.broadcast_to(start, (*points.shape, len(start))).at[..., : frame.n].set(x)


@step()
def _drawn(frame: Frame, constraints: Constraints, sketch: Sketch) -> tuple[Array, Array]:
    """The points of the sketch, and z there."""
    points = sketch.mesh.table_points()
    given_x, u = jnp.split(sketch.table, [frame.n], axis=-1)
    x = _towards_target(frame, constraints, points)
    x = x.at[..., : frame.n].set(jnp.where(sketch.has_x, given_x, x[..., : frame.n]))
    return points, clipped(frame, points, jnp.concatenate([x, u], axis=-1))


def _unless_unstable(z: Array, x: Array, errors: Array) -> Array:
    """z with the states of `probes.rolled_out`, if those are of any use."""
    n = x.shape[1]
    x = jnp.concatenate([z[0, :1, :n], x])
    early, whole = largest(x[: len(x) // 2] - x[0], 0), largest(x - x[0], 0)
    sound = (largest(errors, 0) <= whole / 2) & ((whole <= _GROWTH * early) | (early == 0))
    sound = jnp.isfinite(largest(x)) & sound.all()
    return z.at[..., :n].set(jnp.where(sound, x.reshape(*z.shape[:2], n), z[..., :n]))


@step()
def _ordered(frame: Frame, sketch: Sketch, z: Array, rolled: tuple) -> tuple[Array, Array, Vector]:
    """The first guess, the second, and the middle of the first."""
    moving = _unless_unstable(z, *rolled)
    # At rest, those who start in motion would see nothing of each other, or of an obstacle.
    meets = frame.layout.is_game or frame.form.path_constraint
    rolls = (sketch.has_u | (meets and not frame.layout.final_rows)) & ~sketch.has_x
    first, second = select(rolls, (moving, z), (z, moving))
    return first, second, first[len(z) // 2, min(2, z.shape[1] - 1)]


class Guesses(NamedTuple):
    """Two tables of z on the mesh of a sketch, and the model in the middle of the first."""

    first: Array
    second: Array
    axes: Axes

    @classmethod
    def of(cls, problem: Transcription, sketch: Sketch) -> "Guesses":
        points, z = _drawn(problem.frame, problem.plant.constraints, sketch)
        *both, middle = _ordered(problem.frame, sketch, z, probes.rolled_out(problem, points, z))
        return cls(both[0], both[1], probes.along_axes(problem, middle))

    def start(
        self, frame: Frame, sketch: Sketch, touches: Touches | None, mesh: Mesh, barrier: Scalar
    ) -> Start:
        n, layout, dtype = frame.n, frame.layout, frame.dtype
        x0, parameters = jnp.split(frame.start(), [n])
        moves = largest(self.first[..., :n] - x0, (0, 1))
        known = [jnp.where(moves > 0, moves, jnp.abs(x0)), jnp.abs(parameters)]
        known.append(largest(sketch.table[..., n:], (0, 1)))
        scales = first_scales(frame, self.axes, jnp.concatenate(known))

        def path(z: Array) -> Path:
            table = jnp.pad(z, ((0, 0), (0, 0), (0, sum(Columns.widths(layout)[1:]))))
            own = Path(sketch.mesh, table, jnp.zeros(layout.final_rows, dtype))
            return own.with_capacity(mesh.capacity)

        return Start(path(self.first), path(self.second), touches, mesh, barrier, scales, scales)
