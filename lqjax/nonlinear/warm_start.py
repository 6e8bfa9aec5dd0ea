"""A start from an earlier solution, which may have had another horizon."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.adapt.refinement import Budget
from lqjax.interior.adapt.round import Start
from lqjax.interior.adapt.touches import Touches
from lqjax.interior.layout import Layout
from lqjax.interior.options import InteriorPoint
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.path import Columns, Path
from lqjax.interior.scheme.tableau import Scheme
from lqjax.nonlinear.frame import Frame
from lqjax.nonlinear.transcription import Transcription
from lqjax.shapes import Scalar, Vector

# From another start, one in so many edges of a checked mesh is kept.
_THINNED = 6


class Earlier(NamedTuple):
    """The path of an earlier solution of a model with the same rows, and its horizon."""

    path: Path
    scales: Vector
    t0: Scalar
    #: Zero if there is no path.
    span: Scalar
    touches: Touches | None
    #: Zero, unless the solve was cut short at this barrier.
    barrier: Scalar

    @classmethod
    def none(cls, problem: Transcription, capacity: int, scheme: Scheme) -> "Earlier":
        layout, dtype = problem.layout, problem.plant._dtype
        zeros: Any = lambda *shape: np.zeros(shape, dtype)
        width, steps = layout.states + layout.controls, np.ones((), np.int32)
        table = zeros(capacity, len(scheme.with_start), sum(Columns.widths(layout)))
        mesh = Mesh(np.minimum(np.arange(capacity + 1, dtype=dtype), 1), steps, scheme)  # type: ignore[arg-type]
        path = Path(mesh, table, zeros(layout.final_rows))
        return cls(path, zeros(width), zeros(), zeros(), Touches.none(problem, dtype), zeros())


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
    return Mesh(jnp.minimum(edges, 1), kept + added, old.scheme)


def _without_masses(layout: Layout, table: Array, touches: Touches) -> Array:
    """Polynomials smear those, so a row that touches starts with no other multiplier."""
    columns, hard = Columns.of(layout, table), len(layout.bounded)
    touching = jnp.pad(jnp.any(touches.flatness > 0, axis=0), (hard, 0))
    multiplier = jnp.where(touching, 0, columns.multiplier)
    return jnp.concatenate(columns._replace(multiplier=multiplier), axis=-1)


def warm_start(
    frame: Frame,
    method: InteriorPoint,
    earlier: Earlier,
    touches: Touches | None,
    budget: Budget,
    capacity: int,
) -> Start:
    """The earlier path and its mesh hold at the same times, and stay put beyond their ends.

    `touches` are those of a start that has none.
    """
    offset, stretch = (frame.t0 - earlier.t0) / earlier.span, (frame.T - frame.t0) / earlier.span
    if frame.layout.free_horizon:
        offset = jnp.clip(offset, 0, 0.9)
        stretch = 1 - offset
    whole = _carried(earlier.path.mesh, offset, stretch)
    coarse = jnp.asarray(False)
    before = earlier.path.table[0, 0, : frame.layout.states]
    moved = (offset != 0) | jnp.any(frame.start(before[frame.n :]) != before)
    if touches is not None and earlier.touches is not None:
        touches = earlier.touches.shifted(offset, stretch)
        # From another start they come at other times. Each iteration moves one by about a stage,
        # so they get there far sooner on few steps.
        coarse = moved & jnp.any(touches.flatness > 0)
    # So do the ends of arcs, and the steps that closed in on the old ones would only fill the room.
    thins = moved & (frame.layout.inequalities > 0)
    steps = jnp.clip(whole.steps // jnp.where(thins, _THINNED, 2), *budget)
    steps = jnp.where(coarse, budget.first, steps)
    mesh = whole.divided(jnp.ones_like(whole.widths), steps, capacity)
    source = jnp.clip(offset + stretch * mesh.table_points(), 0, 1)
    table = earlier.path.at(source.at[:, 0].add(1e-6 * (source[:, 1] - source[:, 0])))
    if frame.layout.free_horizon:
        table = table.at[..., frame.n].multiply(stretch)
    if frame.layout.free_starts:
        copies = frame.layout.copies
        table = table.at[..., copies].set(frame.layout.with_copies(table[0, 0])[copies])
    if touches is not None:
        table = _without_masses(frame.layout, table, touches)
    path = Path(mesh, table, earlier.path.final_multiplier)
    barrier = jnp.maximum(
        jnp.where(thins, method.barrier.coarse, method.barrier.warm), earlier.barrier
    )
    return Start(path, path, touches, mesh, barrier, earlier.scales, earlier.scales)
