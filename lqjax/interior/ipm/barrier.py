"""The barrier −μ Σ log slack: how it falls, and how iterates keep clear of it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.interior.scheme.conditions import Collocation, Iterate
from lqjax.interior.scheme.scales import Scales
from lqjax.shapes import Scalar, Vector


@jax.tree_util.register_static
@dataclass(frozen=True)
class Barrier:
    """The rules of Wächter and Biegler (Math. Program. 106, 2006). μ is over the cost's scale."""

    #: μ at a guess, at the end of the first round, and at an earlier solution.
    first: float = 0.1
    coarse: float = 1e-4
    warm: float = 1e-5
    #: μ falls once the residual is below this many times it: their κ_ε.
    centred: float = 5
    #: A first μ rises to the second if a step needs a shift above the first. Until it is coarse
    #: again, the third then stands for κ_ε.
    concave: float = 10
    smoothing: float = 1
    closely: float = 0.1
    #: It falls by this factor, or to this power if that is lower: their 1/κ_μ and θ_μ.
    fall: float = 5
    power: float = 1.5
    #: The share of a slack or multiplier that a step leaves, until μ is lower: their 1 − τ_min.
    kept: float = 0.01
    #: The same for a path row, where the costs have faded.
    kept_late: float = 0.3
    #: The share of its scale that a guess keeps from a bound: their κ₁.
    push: float = 0.1
    #: No multiplier strays further than this factor from μ / slack: their κ_Σ.
    stray: float = 1e10
    #: Rows that an iterate may break are relaxed by this times μ, so that they leave an interior.
    relaxation: float = 0.1

    def lowered(self, barrier: Scalar, goal: Scalar) -> Scalar:
        return jnp.maximum(jnp.minimum(barrier / self.fall, barrier**self.power), goal)

    def margin(self, barrier: Scalar, multiplier: Array, scale: Array, cost: Scalar) -> Array:
        """The least slack with which to start."""
        central = barrier / (multiplier * scale / cost + jnp.sqrt(barrier))
        return scale * jnp.minimum(central, self.push)

    def with_slacks(
        self, on: Collocation, now: Iterate, rows: Vector, barrier: Scalar, scales: Scales
    ) -> Iterate:
        """`now` with slacks that suit its `rows`, and multipliers that the barrier can bear."""
        costs = scales.row_costs(on)
        least = self.margin(barrier, now.multiplier, scales.of_rows(on), costs)
        slack = jnp.where(on.is_hard & (rows < 0), -rows, jnp.maximum(jnp.abs(rows), least))
        multiplier = jnp.maximum(now.multiplier, barrier * costs / slack)
        return now._replace(
            slack=jnp.where(on.is_inequality, slack, 0),
            multiplier=jnp.where(on.is_inequality, multiplier, now.multiplier),
        )

    def with_elastics(
        self,
        on: Collocation,
        now: Iterate,
        rows: Vector,
        barrier: Scalar,
        scales: Scales,
        price: Vector,
    ) -> Iterate:
        """`with_slacks`, where there are soft rows. Beyond its limit, a row's elastic variable
        takes the part of the slack, and what is left of its `price` that of the multiplier."""
        paying = now.multiplier > price / 2
        beyond = on.is_soft & (paying | _broken_from_start(on, rows))
        left = jnp.where(paying, jnp.maximum(price - now.multiplier, 0), 0)
        mirrored = now._replace(multiplier=jnp.where(beyond, left, now.multiplier))
        own = self.with_slacks(on, mirrored, rows, barrier, scales)
        lesser, mu = jnp.minimum(own.multiplier, price / 2), barrier * scales.row_costs(on)
        large, small = jnp.maximum(own.slack, mu / lesser), mu / (price - lesser)
        by_side = lambda *choices: jnp.select([beyond, on.is_soft], choices[:2], choices[2])
        return own._replace(
            slack=by_side(small, large, own.slack),
            multiplier=by_side(price - lesser, lesser, own.multiplier),
            elastic=by_side(large, small, 0),
        )

    def longest_step(
        self, applies: Array, positive: Vector, change: Vector, barrier: Scalar
    ) -> Scalar:
        """The share of a `change` that leaves every slack or multiplier a part of itself."""
        eps = jnp.finfo(positive.dtype).eps
        shrinks = jnp.where(applies, -change / positive, 0).max(initial=0)
        return jnp.minimum((1 - jnp.clip(barrier, eps**0.25, self.kept)) / shrinks, 1)

    def bounded(self, on: Collocation, now: Iterate, barrier: Scalar) -> Iterate:
        central = barrier / now.slack
        kept = jnp.clip(now.multiplier, central / self.stray, central * self.stray)
        return now._replace(multiplier=jnp.where(on.is_inequality, kept, now.multiplier))


def _broken_from_start(on: Collocation, rows: Vector) -> Array:
    """No step can mend those at once."""
    along, final = on.split(rows > 0)
    so_far = lax.cummin(lax.collapse(along, 0, 2).astype(jnp.int32)).reshape(along.shape)
    return on.joined(so_far > 0, final)


def reset(on: Collocation, now: Iterate, rows: Vector) -> Iterate:
    """A slack that lags behind its row catches up, which lowers both violation and barrier."""
    rows = rows if now.elastic is None else rows - now.elastic
    lags = on.is_inequality & ~on.is_hard & (now.slack < -rows)
    return now._replace(slack=jnp.where(lags, -rows, now.slack))
