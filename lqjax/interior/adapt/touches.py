"""Where a path touches a constraint on its state, as cars that pass each other do.

The multiplier is a point mass there, and u has a kink. Rows at fixed stages would put that mass
up to a step away, and let the path slip between them, so that all errors fell only as the step.
So an edge of the mesh moves to each touch, and its stage bears the row's peak in time,

    g + g′² / (2κ),  where κ = −g″ at the last solution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Collocation, Iterate
from lqjax.interior.scheme.mesh import Mesh
from lqjax.linalg.entries import rank, running_sum
from lqjax.shapes import Scalar, Vector

# So many are followed for each row. Any later ones are left to a finer mesh.
_MOST = 32


class Touches(NamedTuple):
    """Those of each path row, in a column."""

    fraction: Array
    #: 1/κ, and the integral of the multiplier. Both are zero where there is no touch.
    flatness: Array
    mass: Array

    @classmethod
    def none(cls, problem: Problem, dtype: np.dtype) -> "Touches | None":
        zeros: Any = np.zeros((_MOST, problem.layout.path_rows), dtype)
        return cls(zeros, zeros, zeros) if problem.can_touch else None

    def shifted(self, offset: Scalar, stretch: Scalar) -> "Touches":
        """On a horizon that starts at the fraction `offset`, and is `stretch` times as long."""
        fraction = (self.fraction - offset) / stretch
        own = fraction, self.flatness / stretch**2, self.mass
        return Touches(*(jnp.where((fraction > 0) & (fraction < 1), a, 0) for a in own))

    def aligned(self, mesh: Mesh) -> Mesh:
        """`mesh`, with the nearest edge moved to each."""
        step, theta = mesh.locate(self.fraction)
        edge = step + (theta > 0.5)
        moves = (self.flatness > 0) & (edge > 0) & (edge < mesh.steps)
        edges = mesh.edges.at[jnp.where(moves, edge, mesh.capacity + 1)].set(
            self.fraction, mode="drop"
        )
        return mesh._replace(edges=edges)

    def imposed(self, on: Collocation, start: Iterate) -> tuple[Collocation, Iterate]:
        """With each at its nearest stage."""
        mesh, stages, nodes = on.mesh, on.scheme.stages, on.scheme.with_start
        step, theta = mesh.locate(self.fraction)
        halfway = (nodes[1:] + nodes[:-1]).astype(theta.dtype) / 2
        stage = jnp.maximum(stages * step + jnp.sum(theta[..., None] > halfway, -1) - 1, 0)
        own = jnp.stack([self.flatness, self.mass / mesh.weights.ravel()[stage]], -1)
        blank = jnp.zeros((mesh.capacity * stages, *own.shape[1:]), own.dtype)
        placed = blank.at[stage, np.arange(own.shape[1])].max(own)
        flatness, multiplier = jnp.unstack(placed.reshape(*mesh.shape, -1, 2), axis=-1)
        multiplier = jnp.maximum(start.multiplier, _among_rows(on, multiplier))
        multiplier = jnp.where(on.is_inequality, multiplier, start.multiplier)
        return on._replace(flatness=flatness), start._replace(multiplier=multiplier)


def _among_rows(on: Collocation, of_paths: Array) -> Vector:
    layout = on.layout
    along = jnp.pad(of_paths, ((0, 0), (0, 0), (len(layout.bounded), 0)))
    return jnp.pad(along.ravel(), (0, layout.final_rows))


def _in_sequence(stages: Array) -> Array:
    return stages.reshape(-1, stages.shape[-1])


def _neighbours(stages: Array) -> tuple[Array, Array]:
    """The entries of the stage before, and of the one after."""
    before, after = (jnp.roll(_in_sequence(stages), by, 0).reshape(stages.shape) for by in (1, -1))
    return before, after


def _at_stages(
    on: Collocation, now: Iterate, active: Array, motion: tuple
) -> tuple[Array, Touches]:
    """For each stage and path row, whether it bears a touch, and what that would be."""
    mesh, hard = on.mesh, len(on.layout.bounded)
    t, slack = mesh.points()[..., None], on.split(now.slack)[0][..., hard:]
    (slope, bend), span = motion, -jnp.subtract(*_neighbours(t))
    tightest = (slack <= _neighbours(slack)[0]) & (slack < _neighbours(slack)[1])
    # Along a boundary g″ is only noise, and a peak that the barrier rounds off needs no help.
    nearby = jnp.subtract(*_neighbours(slope)) / span, *_neighbours(bend)
    parabolic = jnp.all(jnp.stack([(b > bend / 2) & (b < 2 * bend) for b in nearby]), 0)
    sharp = (bend * span**2 > slack) & (jnp.abs(slope) < bend * span)
    masses = on.split(on.row_weights * now.multiplier)[0][..., hard:]
    touches = Touches(t + slope / bend, 1 / bend, masses + jnp.add(*_neighbours(masses)))
    return active[..., hard:] & tightest & parabolic & sharp, touches


def taken_out(
    on: Collocation, now: Iterate, active: Array, motion: tuple
) -> tuple[Touches, Iterate]:
    """The first touches of a solution, and that solution without their multipliers.

    `motion` is that of `probes.row_motion`.
    """
    found, everywhere = _at_stages(on, now, active, motion)
    counts = running_sum(_in_sequence(found).astype(jnp.int32))
    stage = jax.vmap(rank, (1, None), 1)(counts, jnp.arange(1, _MOST + 1, dtype=jnp.int32))
    packed = lambda a: jnp.take_along_axis(_in_sequence(a), stage, 0, "fill", fill_value=0)
    found &= counts.reshape(found.shape) <= _MOST
    taken = _among_rows(on, found | jnp.logical_or(*_neighbours(found)))
    multiplier = jnp.where(taken, 0, now.multiplier)
    return jax.tree.map(packed, everywhere), now._replace(multiplier=multiplier)
