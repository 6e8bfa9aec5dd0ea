"""Where a path crosses a soft limit. The row's multiplier jumps there from zero to its price.

The mesh has no edge at that time, so its quadrature misplaces the jump by a part of a step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import largest, ratio
from lqjax.shapes import Times


def sides(on: Collocation, now: Iterate, scales: Scales) -> Array:
    """For each stage and soft row: −1 inside the limit, 0 on it, and 1 beyond it. Other rows are
    inside."""
    units = scales.of_rows(on) ** 2 / scales.row_costs(on)
    off = (now.multiplier * units < now.slack) | ((1 - now.multiplier) * units < now.elastic)
    return on.split(jnp.where(on.is_soft, -jnp.sign(now.room()) * off, -1))[0]


def _neighbours(on: Collocation, stages: Array) -> tuple[Array, Array]:
    """The entries of the stage before and of the one after, or at either end its own."""
    flat = lax.collapse(stages, 0, 2)
    index, last = jnp.arange(len(flat)), on.mesh.steps * on.scheme.stages - 1
    before, after = (flat[jnp.clip(index + by, 0, last)].reshape(stages.shape) for by in (-1, 1))
    return before, after


class Crossings(NamedTuple):
    #: For each stage and row, whether it stands for one.
    found: Array
    #: The time between its neighbours, and how much the row changes over that.
    duration: Array
    change: Array

    @classmethod
    def of(
        cls, on: Collocation, now: Iterate, about: Linearised, scales: Scales, breaks: Times
    ) -> "Crossings":
        """A stage beside one is inside the limit, unless the kink of the price holds it there."""
        side, points = sides(on, now, scales), on.mesh.points()[..., None]
        (before, after), (early, late) = _neighbours(on, side), _neighbours(on, points)
        found = jnp.where(
            side < 0, jnp.maximum(before, after) > 0, (side == 0) & (before * after < 0)
        )
        if len(breaks):
            found &= jnp.searchsorted(breaks, early) == jnp.searchsorted(breaks, late)
        change = jnp.abs(jnp.subtract(*_neighbours(on, about.values.rates.rows)))
        return cls(on.mesh.only_used(found), late - early, change)

    def errors(self, about: Linearised, costate: Array, scales: Scales) -> Array:
        """For each step, the relative error that they may leave in the costate."""
        n = scales.layout.states
        sizes = scales.of_costate(costate).reshape(-1, n).min(0)
        pushes = largest(about.slopes.rates.rows[..., :n] / sizes, -1)
        return largest(jnp.where(self.found, pushes * self.duration / 8, 0), (1, 2))

    def stiffness(self, on: Collocation) -> Array:
        """That of each row at its stage, by which its multiplier follows the time of the crossing;
        elsewhere zero."""
        weighted = self.change * on.mesh.weights[..., None]
        return jnp.where(self.found, ratio(self.duration, weighted), 0)
