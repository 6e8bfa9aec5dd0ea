"""A start from a sketch of x and u, or from none."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior import barrier as barriers
from lqjax.interior.mesh import WITH_START, Mesh
from lqjax.interior.path import Columns, Path, clipped
from lqjax.interior.refinement import FIRST_STEPS, Budget
from lqjax.interior.round import Start
from lqjax.interior.scales import first_scales
from lqjax.interior.touches import Touches
from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import diagonal, identity_like, largest
from lqjax.linalg.products import matmul, matvec
from lqjax.nonlinear.transcription import Transcription
from lqjax.shapes import Flag, Vector
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import select

# A motion that grows by more than this in its second half says nothing of a controlled one.
_GROWTH = 1e3
SKETCH_STEPS = 4 * FIRST_STEPS


class Sketch(NamedTuple):
    """A guess of x and u on an even mesh, and which of them was given."""

    table: Array
    has_x: Flag
    has_u: Flag


def sketch_mesh(room: int, dtype: np.dtype) -> Mesh:
    steps = min(room, SKETCH_STEPS)
    return Mesh.even(steps, steps, dtype)


def _towards_target(problem: Transcription, points: Array) -> Array:
    """x on the straight line to the nearest state that meets any target."""
    plant, start = problem.plant, problem.start()
    C, value = plant.constraints.target(plant.t0 + problem.span(start), plant.n)
    if not len(C):
        return jnp.broadcast_to(start, (*points.shape, len(start)))
    gram = matmul(C, C.T)
    limits = jnp.finfo(C.dtype)
    gram += (limits.eps**0.75 * diagonal(gram) + limits.tiny**0.5) * identity_like(gram)
    move = matvec(C.T, solve(gram, (value - matvec(C, plant.x0))[:, None])[:, 0])
    return start + points[..., None] * jnp.pad(move, (0, len(start) - plant.n))


def _rolled_out(problem: Transcription, points: Array, z: Array) -> Array:
    """x under the controls of z, by Heun's method; unless that is plainly unstable."""
    n, times = problem.layout.states, points.ravel()
    u = z[..., n:].reshape(len(times), -1)

    def advance(x: Vector, row: tuple[Array, Array]) -> tuple[Vector, tuple[Vector, Vector]]:
        ends, u = row
        change = lambda i, x: (
            (ends[1] - ends[0]) * problem.rates(ends[i], jnp.append(x, u[i])).dynamics
        )
        first = change(0, x)
        second = change(1, x + first)
        return x + (first + second) / 2, (x + (first + second) / 2, second - first)

    pairs = lambda a: jnp.stack([a[:-1], a[1:]], axis=1)
    x, errors = scan(advance, z[0, 0, :n], (pairs(times), pairs(u)))[1]
    x = jnp.concatenate([z[0, :1, :n], x])
    early, whole = largest(x[: len(x) // 2] - x[0], 0), largest(x - x[0], 0)
    sound = (largest(errors, 0) <= whole / 2) & ((whole <= _GROWTH * early) | (early == 0))
    sound = jnp.isfinite(largest(x)) & sound.all()
    return jnp.where(sound, x.reshape(*points.shape, n), z[..., :n])


def cold_start(problem: Transcription, sketch: Sketch, budget: Budget, room: int) -> Start:
    plant, layout, dtype = problem.plant, problem.layout, problem.plant._dtype
    mesh, (given_x, u) = sketch_mesh(room, dtype), jnp.split(sketch.table, [plant.n], axis=-1)
    points = mesh.points(WITH_START)
    x = _towards_target(problem, points)
    x = x.at[..., : plant.n].set(jnp.where(sketch.has_x, given_x, x[..., : plant.n]))
    z = clipped(problem, points, jnp.concatenate([x, u], axis=-1))
    rolled = z.at[..., : layout.states].set(_rolled_out(problem, points, z))
    # At rest, players who start in motion would see nothing of each other.
    rolls = (sketch.has_u | (layout.is_game and not layout.final_rows)) & ~sketch.has_x
    z, other = select(rolls, (rolled, z), (z, rolled))
    moves = largest(z[..., : plant.n] - plant.x0, (0, 1))
    known = [jnp.where(moves > 0, moves, jnp.abs(plant.x0)), problem.start()[plant.n :]]
    known.append(largest(u, (0, 1)))
    scales = first_scales(problem, z[mesh.room // 2, 2], jnp.concatenate(known))
    table = lambda z: jnp.pad(z, ((0, 0), (0, 0), (0, sum(Columns.widths(layout)[1:]))))
    path = lambda z: Path(mesh, table(z), jnp.zeros(layout.final_rows, dtype)).with_room(room)
    first, barrier = Mesh.even(budget.first, room, dtype), jnp.asarray(barriers.FIRST, dtype)
    touches = Touches.none(problem, dtype)
    return Start(path(z), path(other), touches, first, barrier, scales, scales)
