"""Where the iteration starts."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from lqjax.nonlinear.options import require_usable
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.transcription import Transcription
from lqjax.problems.arrays import as_real, concrete
from lqjax.problems.functions import TimeFunction, record
from lqjax.problems.reader import trace_function
from lqjax.shapes import Flag, Scalar, Vector
from lqjax.solving.solution import Solution
from lqjax.tracing import compilation
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import is_float, is_staging, select

# The barrier with which to leave an earlier solution.
_WARM = 1e-5
# A motion that grows by more than this in its second half says nothing of a controlled one.
_GROWTH = 1e3
_SKETCH_STEPS = 4 * FIRST_STEPS


class Earlier(NamedTuple):
    """The path of an earlier solution of a model with the same rows, and its horizon."""

    path: Path
    scales: Vector
    t0: Scalar
    #: Zero if there is no path.
    span: Scalar
    touches: Touches | None

    @classmethod
    def none(cls, problem: Transcription, room: int) -> "Earlier":
        layout, dtype = problem.layout, problem.plant._dtype
        zeros: Any = lambda *shape: np.zeros(shape, dtype)
        width, steps = layout.states + layout.controls, np.ones((), np.int32)
        table = zeros(room, len(WITH_START), sum(Columns.widths(layout)))
        mesh = Mesh(np.minimum(np.arange(room + 1, dtype=dtype), 1), steps)  # type: ignore[arg-type]
        path = Path(mesh, table, zeros(layout.final_rows))
        return cls(path, zeros(width), zeros(), zeros(), Touches.none(problem, dtype))


Guess = Earlier | TimeFunction | None


class Sketch(NamedTuple):
    """A guess of x and u on an even mesh, and which of them was given."""

    table: Array
    has_x: Flag
    has_u: Flag


class Outset(NamedTuple):
    """A guess of any kind in one form, so that all share a compiled program."""

    sketch: Sketch
    earlier: Earlier | None


def read_guess(guess: Any, plant: Plant) -> Guess:
    """A function gives u, or x followed by u."""
    n, m = plant.n, sum(plant.control_sizes)
    if guess is None:
        return None
    if isinstance(guess, Solution):
        return _read_solution(guess, plant)
    if not callable(guess):
        u = _read_constant(guess)
        return read_guess(lambda t: u, plant)

    def joined(t: Scalar) -> Array:
        value = guess(t)
        sizes = (
            [math.prod(jnp.shape(jnp.asarray(v))) for v in value]
            if type(value) in (tuple, list)
            else []
        )
        # Two numbers are two controls, unless there is only one.
        if len(sizes) == 2 and sum(sizes) != m:
            if sizes != [n, m]:
                raise ValueError(
                    f"guess must return u, or the pair (x, u) of sizes {n} and {m}; got {sizes}."
                )
            return jnp.concatenate([jnp.asarray(part, plant._dtype).ravel() for part in value])
        u = jnp.asarray(as_real(value, "guess"), plant._dtype)
        if u.shape not in ((m,), ()):
            raise ValueError(f"guess must return shape ({m},); got shape {u.shape}.")
        return jnp.broadcast_to(u, (m,))

    return trace_function(joined, "guess", plant._dtype)


def _read_constant(guess: Any) -> Any:
    try:
        u = as_real(guess, "guess")
    except ValueError:
        raise ValueError(
            "guess must be a Solution, a constant u, or a function of t that gives u or (x, u); "
            f"got {type(guess).__name__}."
        ) from None
    if (values := concrete(u)) is not None and not np.isfinite(values).all():
        raise ValueError(f"guess must be finite; got {values}.")
    return u


def _read_solution(guess: Solution, plant: Plant) -> Guess:
    require_usable(guess, plant)
    solved = guess._problem
    earlier = getattr(guess._record, "earlier", None)
    layout = lambda plant: dataclasses.replace(Transcription(plant).layout, feedback=None)
    if earlier is not None and layout(solved) == layout(plant):
        return earlier
    ts, both = guess.ts, jnp.concatenate([guess.x, guess.u], axis=1)
    # A few output times say nothing of x between them.
    columns = guess.u if earlier is None or len(ts) <= FIRST_STEPS else both
    at = lambda t: jax.vmap(lambda column: jnp.interp(t, ts, column), 1)(columns)
    return record(lambda t: at(t).astype(plant._dtype), plant._dtype)


def _sketch_mesh(room: int, dtype: np.dtype) -> Mesh:
    steps = min(room, _SKETCH_STEPS)
    return Mesh.even(steps, steps, dtype)


@compilation.jit(2)
def _sketched(plant: Plant, guess: TimeFunction, room: int) -> Sketch:
    problem, m = Transcription(plant), sum(plant.control_sizes)
    at = lambda fraction: guess(problem.time(fraction, problem.start()))
    given = jax.vmap(jax.vmap(at))(_sketch_mesh(room, plant._dtype).points(WITH_START))
    table = jnp.pad(given, ((0, 0), (0, 0), (plant.n + m - given.shape[-1], 0)))
    finite = jnp.isfinite(table)
    has_x = finite.all() & (given.shape[-1] > m)
    return Sketch(jnp.where(finite, table, 0), has_x, finite[..., -m:].any())


@compilation.jit(1)
def _with_room(earlier: Earlier, room: int) -> Earlier:
    return earlier._replace(path=earlier.path.with_room(room))


def outset(plant: Plant, guess: Guess, room: int) -> Outset:
    if isinstance(guess, TimeFunction):
        sketch = _sketched(*lax.stop_gradient((plant, guess)), room)
    else:
        shape = min(room, _SKETCH_STEPS), len(WITH_START), plant.n + sum(plant.control_sizes)
        sketch = Sketch(np.zeros(shape, plant._dtype), np.False_, np.False_)  # type: ignore[arg-type]
    if isinstance(guess, Earlier):
        return Outset(sketch, _with_room(guess, room) if guess.path.mesh.room < room else guess)
    # Inside a larger program there is nothing to share.
    none = None if is_staging() else Earlier.none(Transcription(plant), room)
    return Outset(sketch, none)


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


def _cold(problem: Transcription, sketch: Sketch, budget: Budget, room: int) -> Start:
    plant, layout, dtype = problem.plant, problem.layout, problem.plant._dtype
    mesh, (given_x, u) = _sketch_mesh(room, dtype), jnp.split(sketch.table, [plant.n], axis=-1)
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
    return Start(path(z), path(other), Touches.none(problem, dtype), first, barrier, scales)


def _carried(old: Mesh, offset: Scalar, stretch: Scalar) -> Mesh:
    """The same steps on a new horizon. Those that have passed are dropped, and new time gets its
    share of them."""
    edges = jnp.clip((old.edges - offset) / stretch, 0, 1)
    passed = jnp.sum(edges[1:] <= 0, dtype=jnp.int32)
    edges = edges[jnp.minimum(np.arange(len(edges)) + passed, old.steps)].at[0].set(0)
    kept = jnp.maximum(jnp.sum(edges < edges[-1], dtype=jnp.int32), 1)
    added = jnp.ceil((1 - edges[-1]) * old.steps).astype(jnp.int32)
    beyond = jnp.maximum(np.arange(2 * len(edges)) - kept, 0) / jnp.maximum(old.steps, 1)
    edges = jnp.pad(edges, (0, len(edges)), mode="edge") + beyond.astype(edges.dtype)
    return Mesh(jnp.minimum(edges, 1), kept + added)


def _without_impulses(problem: Transcription, table: Array, touches: Touches) -> Array:
    """Polynomials smear those, so a row that touches starts with no other multiplier."""
    columns, hard = Columns.of(problem.layout, table), len(problem.layout.bounded)
    touching = jnp.pad(jnp.any(touches.flatness > 0, axis=0), (hard, 0))
    multiplier = jnp.where(touching, 0, columns.multiplier)
    return jnp.concatenate(columns._replace(multiplier=multiplier), axis=-1)


def _warm(problem: Transcription, earlier: Earlier, budget: Budget, room: int) -> Start:
    """The earlier path and its mesh hold at the same times, and stay put beyond their ends."""
    plant = problem.plant
    offset, stretch = (plant.t0 - earlier.t0) / earlier.span, (plant.T - plant.t0) / earlier.span
    if problem.layout.free_horizon:
        offset = jnp.clip(offset, 0, 0.9)
        stretch = 1 - offset
    whole = _carried(earlier.path.mesh, offset, stretch)
    touches, coarse = Touches.none(problem, plant._dtype), jnp.asarray(False)
    if touches is not None and earlier.touches is not None:
        touches = earlier.touches.shifted(offset, stretch)
        # From another start they come at other times. Each iteration moves one by about a stage,
        # so they get there far sooner on few steps.
        moved = (offset != 0) | jnp.any(plant.x0 != earlier.path.table[0, 0, : plant.n])
        coarse = moved & jnp.any(touches.flatness > 0)
    steps = jnp.where(coarse, budget.first, jnp.clip(whole.steps // 2, *budget))
    mesh = whole.divided(jnp.ones_like(whole.widths), steps, room)
    source = jnp.clip(offset + stretch * mesh.points(WITH_START), 0, 1)
    table = earlier.path.at(source.at[:, 0].add(1e-6 * (source[:, 1] - source[:, 0])))
    if problem.layout.free_horizon:
        table = table.at[..., plant.n].multiply(stretch)
    if touches is not None:
        table = _without_impulses(problem, table, touches)
    path = Path(mesh, table, earlier.path.final_multiplier)
    barrier = jnp.where(coarse, barriers.COARSE, _WARM).astype(table.dtype)
    return Start(path, path, touches, mesh, barrier, earlier.scales)


def start_from(problem: Transcription, given: Outset, budget: Budget) -> Start:
    room = budget.room(len(problem.breaks()))
    cold = _cold(problem, given.sketch, budget, room)
    if given.earlier is None:
        return cold
    as_own = lambda a: a.astype(problem.plant._dtype) if is_float(a) else a
    earlier = jax.tree.map(as_own, given.earlier)
    exists = earlier.span > 0
    warm = _warm(problem, earlier._replace(span=jnp.where(exists, earlier.span, 1)), budget, room)
    usable = exists & jnp.isfinite(largest(warm.path.table))
    return select(usable, warm._replace(other=cold.path), cold)
