"""The `guess` of a solve: its kinds, and one form for all of them."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.adapt.refinement import FIRST_STEPS, Budget
from lqjax.interior.adapt.round import Start
from lqjax.interior.adapt.touches import Touches
from lqjax.interior.driver import step
from lqjax.interior.options import InteriorPoint
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.tableau import Scheme
from lqjax.linalg.entries import largest
from lqjax.nonlinear.cold_start import Guesses, Sketch
from lqjax.nonlinear.discrete.start import shifted_start
from lqjax.nonlinear.frame import Frame
from lqjax.nonlinear.options import require_usable
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.transcription import Transcription
from lqjax.nonlinear.warm_start import Earlier, warm_start
from lqjax.problems.arrays import as_real, concrete
from lqjax.problems.functions import TimeFunction, record
from lqjax.problems.reader import trace_function
from lqjax.shapes import Flag, Scalar
from lqjax.solving.solution import Solution
from lqjax.tracing import compilation
from lqjax.tracing.trees import is_float, is_staging, select

Guess = Earlier | TimeFunction | None


class Outset(NamedTuple):
    """A guess of any kind in one form, so that all share a compiled program."""

    sketch: Sketch
    earlier: Earlier | None
    #: Whether no larger mesh will follow if this one proves too small.
    last: Flag


def read_guess(guess: Any, plant: Plant, scheme: Scheme) -> Guess:
    """A function gives u, or x followed by u."""
    n, m = plant.n, sum(plant.control_sizes)
    if guess is None:
        return None
    if isinstance(guess, Solution):
        return _read_solution(guess, plant, scheme)
    if not callable(guess):
        u = _read_constant(guess)
        return read_guess(lambda t: u, plant, scheme)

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


def _read_solution(guess: Solution, plant: Plant, scheme: Scheme) -> Guess:
    require_usable(guess, plant)
    solved = guess._problem
    earlier = getattr(guess._record, "earlier", None)
    layout = lambda plant: dataclasses.replace(Transcription(plant).layout, feedback=None)
    if (
        earlier is not None
        and earlier.path.mesh.scheme == scheme
        and layout(solved) == layout(plant)
    ):
        return earlier
    ts, both = guess.ts, jnp.concatenate([guess.x, guess.u], axis=1)
    # A few output times say nothing of x between them.
    columns = guess.u if earlier is None or len(ts) <= FIRST_STEPS else both
    at = lambda t: jax.vmap(lambda column: jnp.interp(t, ts, column), 1)(columns)
    return record(lambda t: at(t).astype(plant._dtype), plant._dtype)


@compilation.jit()
def _sketched(frame: Frame, guess: TimeFunction, blank: Sketch) -> Sketch:
    at, m = lambda fraction: guess(frame.time(fraction, frame.start())), frame.layout.controls
    given = jax.vmap(jax.vmap(at))(blank.mesh.table_points())
    table = jnp.pad(given, ((0, 0), (0, 0), (frame.n + m - given.shape[-1], 0)))
    finite = jnp.isfinite(table)
    has_x = finite.all() & (given.shape[-1] > m)
    return Sketch(jnp.where(finite, table, 0), has_x, finite[..., -m:].any(), blank.scheme)


@compilation.jit(1)
def _with_capacity(earlier: Earlier, capacity: int) -> Earlier:
    return earlier._replace(path=earlier.path.with_capacity(capacity))


def outset(plant: Plant, guess: Guess, capacity: int, scheme: Scheme, last: bool) -> Outset:
    problem = Transcription(plant)
    sketch = Sketch.none(problem.frame, capacity, scheme)
    if isinstance(guess, TimeFunction):
        sketch = _sketched(*lax.stop_gradient((problem.frame, guess)), sketch)
    if isinstance(guess, Earlier):
        earlier = _with_capacity(guess, capacity) if guess.path.mesh.capacity < capacity else guess
        return Outset(sketch, earlier, np.bool_(last))  # type: ignore[arg-type]
    # Inside a larger program there is nothing to share.
    none = None if is_staging() else Earlier.none(problem, capacity, scheme)
    return Outset(sketch, none, np.bool_(last))  # type: ignore[arg-type]


@step(5, 6)
def _start(
    frame: Frame,
    method: InteriorPoint,
    given: Outset,
    guesses: Guesses,
    touches: Touches | None,
    budget: Budget,
    capacity: int,
) -> Start:
    mesh = Mesh.even(
        capacity if frame.layout.discrete else budget.first, capacity, frame.dtype, method.scheme
    )
    barrier = jnp.asarray(method.barrier.first, frame.dtype)
    cold = guesses.start(frame, given.sketch, touches, mesh, barrier)
    if given.earlier is None:
        return cold._replace(last=given.last)
    earlier = jax.tree.map(lambda a: a.astype(frame.dtype) if is_float(a) else a, given.earlier)
    exists = earlier.span > 0
    earlier = earlier._replace(span=jnp.where(exists, earlier.span, 1))
    if frame.layout.discrete:
        warm = shifted_start(frame, method, earlier, mesh)
    else:
        warm = warm_start(frame, method, earlier, touches, budget, capacity)
    usable = exists & jnp.isfinite(largest(warm.path.table))
    start = select(usable, warm._replace(other=cold.path, natural=cold.natural), cold)
    return start._replace(last=given.last, without=cold)


def start_from(
    problem: Transcription, given: Outset, method: InteriorPoint, budget: Budget, capacity: int
) -> Start:
    touches, guesses = (
        Touches.none(problem, problem.plant._dtype),
        Guesses.of(problem, given.sketch),
    )
    return _start(problem.frame, method, given, guesses, touches, budget, capacity)
