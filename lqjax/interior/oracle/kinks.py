"""Where a path crosses a kink in x between two stages. The costate's rate jumps there.

The stages stay on their sides when the problem changes a little, so the conditions on the mesh do
not show how that jump moves. Derivatives need it to first order.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.driver import step
from lqjax.interior.oracle.point import Point
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.products import matmul, matvec
from lqjax.shapes import Vector

# A kink's two sides are read this share of the time between two stages away from it.
_ASIDE = 0.05


class Kinks(NamedTuple):
    """For each stage, the kinks in x that the path has crossed since the stage before."""

    #: The force on each player's x, for a unit change of each signal; and the signals' slopes.
    pushes: Array
    slopes: Array

    @classmethod
    def of(cls, problem: Problem, on: Collocation, now: Iterate, scales: Scales) -> "Kinks":
        crossed = jax.vmap(partial(_crossed, problem, scales.z[: len(now.start)]))
        return cls(*on.mesh.map(crossed, Point.before_stages(on, now), Point.at_stages(on, now)))

    def forces(self, problem: Problem, on: Collocation, now: Iterate) -> Array:
        """What they add to the conditions by z. Only its derivative means anything."""
        signals = on.mesh.map(jax.vmap(problem.signals), on.mesh.points(), now.z)
        return matvec(self.pushes, signals)

    def added_to(self, on: Collocation, about: Linearised) -> Linearised:
        added = ratio(matmul(self.pushes, self.slopes), on.mesh.weights[..., None, None])
        return about._replace(curvature=about.curvature + added)


def _crossed(problem: Problem, units: Vector, before: Point, after: Point) -> tuple[Array, Array]:
    layout, n = problem.layout, len(units)
    change = after.moved(before, -1)
    early, late = (problem.signals(end.fraction, end.z) for end in (before, after))
    slopes = jax.jacfwd(problem.signals, 1)(after.fraction, after.z)
    crosses = ((early > 0) != (late > 0)) & (slopes[:, :n] != 0).any(1)
    crosses &= (slopes[:, n:] == 0).all(1)
    slopes, shares = jnp.where(crosses[:, None], slopes, 0), early / (early - late)
    ends = jnp.min(shares, where=crosses, initial=1), jnp.max(shares, where=crosses, initial=0)
    sides = jnp.clip(jnp.stack(ends) + np.array([-_ASIDE, _ASIDE], units.dtype), 0, 1)
    forces = jax.vmap(lambda share: before.moved(change, share).forces(problem))(sides)
    jumps = (forces[1] - forces[0])[: layout.costates].reshape(-1, n) * units
    # A kink's jump is along its signal's slope. That tells apart those which are crossed together.
    normals = slopes[:, :n] * units
    normals /= jnp.where(crosses, jnp.linalg.norm(normals, axis=1), 1)[:, None]
    overlaps = jnp.sum(matmul(normals, matmul(normals.T, normals)) * normals, 1)
    advances = change.fraction / (late - early)
    sizes = jnp.where(crosses, matmul(jumps, normals.T) * advances / overlaps, 0)
    pushes = (sizes[:, None] * (normals / units).T).reshape(layout.costates, -1)
    return jnp.pad(pushes, ((0, layout.controls), (0, 0))), slopes


@step(cold=True)
def hidden_kinks(problem: Problem, on: Collocation, now: Iterate, scales: Scales) -> Array:
    """For each step, the relative error of the costate from a kink before its first stage.

    No stage sees that, and nor does the halved step's if the kink is early enough.
    """
    layout = on.layout

    def lost(before: Point, first: Point) -> Vector:
        before = first._replace(fraction=before.fraction, z=before.z)
        ends = jax.tree.map(lambda *both: jnp.stack(both), before, first)
        early, late = jax.vmap(problem.signals)(ends.fraction, ends.z)
        share = jnp.max(early / (early - late), where=(early > 0) != (late > 0), initial=0)
        jump = jnp.subtract(*jax.vmap(lambda end: end.forces(problem))(ends))[: layout.costates]
        return jnp.where(share > 0, share * (first.fraction - before.fraction) * jump, 0)

    points = Point.before_stages(on, now), Point.at_stages(on, now)
    errors = on.mesh.map(lost, *jax.tree.map(lambda a: a[:, 0], points))
    return largest(errors / scales.of_costate(on.mesh.only_used(now.costate)), 1)
