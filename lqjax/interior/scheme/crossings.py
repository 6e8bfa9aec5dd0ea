"""Where a path crosses a soft limit. The row's multiplier jumps there from zero to its price, 1.

The mesh has no edge at that time, so its quadrature misplaces the jump by a part of a step. And the
stages stay on their sides when the problem changes a little, so they do not show how it moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import largest, ratio
from lqjax.shapes import Times
from lqjax.tracing.trees import present

# The barrier spreads a jump over at most so many stages to either side. If it spreads it further,
# they do show how it moves.
_SPREAD = 3
# The share of the price that a multiplier has reached beyond a jump.
_PAID = 0.9


def sides(on: Collocation, now: Iterate, scales: Scales) -> Array:
    """For each stage and row: −1 inside a soft limit, 1 beyond it, and else 0."""
    units = scales.of_rows(on) ** 2 / scales.row_costs(on)
    off = (now.multiplier * units < now.slack) | (
        (1 - now.multiplier) * units < present(now.elastic)
    )
    return on.split(jnp.where(on.is_soft & off, -jnp.sign(now.room()), 0))[0]


def _along(on: Collocation, stages: Array, by: Array | int) -> Array:
    """The entry so many stages later, or that at the nearest end."""
    flat, last = lax.collapse(stages, 0, 2), on.mesh.steps * on.scheme.stages - 1
    index = np.arange(len(flat)).reshape(*on.mesh.shape, 1) + by
    return flat[jnp.clip(index, 0, last), np.arange(flat.shape[1])]


class Crossings(NamedTuple):
    """For each stage and row."""

    #: 1 at the last stage inside before one, −1 at the first inside after one, and else 0.
    outward: Array
    multiplier: Array
    points: Array

    @classmethod
    def of(cls, on: Collocation, now: Iterate, scales: Scales, breaks: Times) -> "Crossings":
        y, points = on.split(now.multiplier)[0], on.mesh.points()[..., None]
        outward = jnp.where(_along(on, y, 1) >= 0.5, 1, -jnp.int32(_along(on, y, -1) >= 0.5))
        # A path that has run along the limit is not as far inside before as it is beyond after.
        inside, beyond = (on.split(a)[0] for a in (now.slack, present(now.elastic)))
        inside, beyond = (
            _along(on, inside, (1 - _SPREAD) * outward),
            _along(on, beyond, _SPREAD * outward),
        )
        clear = _along(on, sides(on, now, scales), (1 - _SPREAD) * outward) < 0
        clear |= (inside > beyond / 10) & (_along(on, y, (1 - _SPREAD) * outward) < 1 - _PAID)
        found = (y < 0.5) & clear & on.split(on.is_soft)[0]
        if len(breaks):
            passed = jnp.searchsorted(breaks, points)
            found &= passed == _along(on, passed, outward)
        return cls(on.mesh.only_used(jnp.where(found, outward, 0)), y, points)

    def errors(self, on: Collocation, about: Linearised, costate: Array, scales: Scales) -> Array:
        """For each step, the relative error that they may leave in the costate."""
        n = scales.layout.states
        sizes = scales.of_costate(costate).reshape(-1, n).min(0)
        pushes = largest(about.slopes.rates.rows[..., :n] / sizes, -1)
        errors = pushes * jnp.abs(_along(on, self.points, self.outward) - self.points) / 4
        # Each lies between two stages, which may be in two steps.
        ahead, behind = (_along(on, errors * (self.outward == -by), by) for by in (1, -1))
        return largest(on.mesh.only_used(jnp.stack([errors, ahead, behind], axis=1)), (1, 2, 3))

    def compliance(self, on: Collocation, about: Linearised) -> Array:
        """How far a row must move for each unit of its multiplier, so that the time of a crossing
        follows. One stage bears all of that, and those beside it none. Elsewhere it is zero."""
        ends = (1 - _SPREAD) * self.outward, _SPREAD * self.outward
        across = lambda a: jnp.abs(jnp.subtract(*(_along(on, a, end) for end in ends)))
        jump = across(self.multiplier)
        rate = ratio(across(about.values.rates.rows), across(self.points))
        own = jnp.where(jump > _PAID, rate * on.mesh.weights[..., None] / jump, 0)
        beside = jnp.zeros_like(own)
        for by in range(-_SPREAD, _SPREAD + 1):
            reaches = (abs(by) < _SPREAD) | (self.outward * by < 0)
            beside = jnp.maximum(beside, _along(on, own * reaches, by))
        return on.mesh.only_used(jnp.where(own > 0, own, beside / jnp.finfo(own.dtype).eps ** 0.4))
