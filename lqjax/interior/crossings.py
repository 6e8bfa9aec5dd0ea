"""What derivatives need where a path crosses a switch between two stages.

The stages stay on their sides when the problem changes a little, so the conditions on the mesh do
not show how such a crossing moves. Two kinds matter to first order: a control that jumps from one
bound to the other, and a kink in x, at which the costate's rate jumps.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.conditions import Collocation, Iterate, Linearised, hamiltonian_slopes
from lqjax.interior.mesh import STAGES
from lqjax.interior.problem import Problem, Rates
from lqjax.interior.scales import Scales
from lqjax.linalg.entries import ratio
from lqjax.linalg.products import matmul, matvec
from lqjax.shapes import Scalar, Times, Vector

# A control is on a bound if it is within this share of the way to the other.
_ON_BOUND = 1e-3
# The mesh spreads a jump over at most so many stages. More are a singular arc.
_SPREAD = 4 * STAGES
# Against its own scale, the stiffness of a control that stays on its bound.
_RIGID = 1e8
# A kink's two sides are read this share of the time between two stages away from it.
_ASIDE = 0.05


class _Point(NamedTuple):
    fraction: Scalar
    z: Vector
    costate: Vector
    multiplier: Vector

    @classmethod
    def at_stages(cls, on: Collocation, now: Iterate) -> "_Point":
        return cls(on.mesh.points(), now.z, now.costate, on.split(now.multiplier)[0])

    def moved(self, change: "_Point", share: Scalar) -> "_Point":
        return _Point(*(a + share * b for a, b in zip(self, change, strict=True)))

    def forces(self, problem: Problem) -> Vector:
        """The stack of the Hamiltonians' gradients."""
        layout, rates = problem.layout, partial(problem.rates, self.fraction)
        prices = Rates(self.costate, jnp.ones(layout.players, self.z.dtype), self.multiplier)
        return layout.stacked(hamiltonian_slopes(layout, rates, prices, self.z)[1])


def _in_sequence(stages: Array) -> Array:
    return lax.collapse(stages, 0, 2)


def _switching_rates(problem: Problem, point: _Point, dynamics: Vector) -> Vector:
    """How fast the slope of the Hamiltonian in each control changes, while u stands still."""
    layout, step = problem.layout, jnp.finfo(point.z.dtype).eps ** 0.4
    by_x = point.forces(problem)[: layout.costates]
    change = _Point(1, jnp.pad(dynamics, (0, layout.controls)), -by_x, 0)  # type: ignore[arg-type]
    beside = jax.vmap(lambda share: point.moved(change, share).forces(problem))
    early, late = beside(np.array([-step, step], point.z.dtype))[:, layout.costates :]
    return (late - early) / (2 * step)


def _jumps(on: Collocation, low: Array, high: Array, breaks: Times) -> tuple[Array, Array]:
    """From the stages at which each control is on its `low` or `high` bound: those in a jump
    between the two, and the step that stands for each jump, unless a break holds that in place."""
    low, high = _in_sequence(low), _in_sequence(high)
    index = np.arange(len(low), dtype=np.int32)[:, None]
    # The last stage on a bound before each, and the first from it on.
    last = jnp.roll(lax.cummax(jnp.where(low | high, index, -1), 0), 1, 0).at[0].set(-1)
    first = lax.cummin(jnp.where(low | high, index, len(low)), 0, reverse=True)
    side = lambda at: jnp.take_along_axis(high.astype(jnp.int32) - low, at, 0, "clip")
    within = (last >= 0) & (side(last) * side(first) < 0) & (first - last <= _SPREAD)
    passed = jnp.searchsorted(breaks, on.mesh.edges[:-1], side="right").repeat(STAGES)
    free = passed[last] == passed.at[first].get(mode="clip")
    middle = within & free & (index == (last + first + 1) // 2)
    by_step = lambda a: a.reshape(on.mesh.room, STAGES, -1)
    return by_step(within), by_step(middle).any(1, keepdims=True)


def bang_bang_stiffness(
    on: Collocation, now: Iterate, about: Linearised, scales: Scales, breaks: Times
) -> Array:
    """For each stage and bound on u, the stiffness to give it; or zero to keep the barrier's.

    A jump moves by the change of the switching function over that function's rate. So one step is
    left as soft as makes its control move that much, and the others are rigid.
    """
    m, rates = on.problem.layout.controls, jax.vmap(partial(_switching_rates, on.problem))
    rate = on.mesh.map(rates, _Point.at_stages(on, now), about.values.rates.dynamics)
    below, above = jnp.split(on.split(now.slack)[0][..., : 2 * m], 2, axis=-1)
    width, applies = below + above, scales.linear & on.mesh.used[:, None, None]
    low, high = (applies & (slack < _ON_BOUND * width) for slack in (below, above))
    within, moving = _jumps(on, low, high, breaks)
    rate = jnp.median(jnp.abs(rate), axis=1, keepdims=True)
    soft = rate * on.mesh.widths[:, None, None] / width / 2
    rigid = _RIGID * scales.control_costs / scales.controls**2
    held = jnp.concatenate([low | (within & ~high), high], -1) & jnp.tile(within.any((0, 1)), 2)
    both = lambda a: jnp.tile(a, 2)
    return jnp.where(both(moving), both(soft), jnp.where(held, both(rigid), 0))


class Kinks(NamedTuple):
    """For each stage, the kinks in x that the path has crossed since the stage before."""

    #: The force on each player's x, for a unit change of each signal; and the signals' slopes.
    pushes: Array
    slopes: Array

    @classmethod
    def of(cls, on: Collocation, now: Iterate, scales: Scales) -> "Kinks":
        points = _Point.at_stages(on, now)
        before = jax.tree.map(lambda a: jnp.roll(_in_sequence(a), 1, 0).reshape(a.shape), points)
        start = jnp.append(now.start, now.z[0, 0, len(now.start) :])
        first = jax.tree.map(lambda a: a[0, 0], points)._replace(fraction=0, z=start)
        before = jax.tree.map(lambda a, b: a.at[0, 0].set(b), before, first)
        crossed = jax.vmap(partial(_crossed, on.problem, scales.z[: len(now.start)]))
        return cls(*on.mesh.map(crossed, before, points))

    def forces(self, on: Collocation, now: Iterate) -> Array:
        """What they add to the conditions by z. Only its derivative means anything."""
        signals = on.mesh.map(jax.vmap(on.problem.signals), on.mesh.points(), now.z)
        return matvec(self.pushes, signals)

    def added_to(self, on: Collocation, about: Linearised) -> Linearised:
        added = ratio(matmul(self.pushes, self.slopes), on.mesh.weights[..., None, None])
        return about._replace(curvature=about.curvature + added)


def _crossed(problem: Problem, units: Vector, before: _Point, after: _Point) -> tuple[Array, Array]:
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
