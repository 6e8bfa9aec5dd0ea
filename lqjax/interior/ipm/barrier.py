"""The barrier −μ Σ log slack: how it falls, and how iterates keep clear of it.

It follows IPOPT (Wächter and Biegler, Math. Program. 106, 2006).
"""

import jax.numpy as jnp
from jax import Array

from lqjax.interior.scheme.conditions import Collocation, Iterate
from lqjax.interior.scheme.scales import Scales
from lqjax.shapes import Scalar, Vector

#: μ over the cost's scale, from a guess.
FIRST = 0.1
#: That which ends the first round.
COARSE = 1e-4
#: μ falls once the residual is below this many times it.
CENTRED = 5
#: The share of a slack or multiplier that a step leaves, until μ is lower than that.
KEPT = 0.01
# The share of its scale that a guess keeps from a bound.
_PUSH = 0.1
# No multiplier strays further than this factor from μ / slack.
_STRAY = 1e10


def lowered(barrier: Scalar, goal: Scalar) -> Scalar:
    """The next μ. All three are over the cost's scale."""
    return jnp.maximum(jnp.minimum(barrier / 5, barrier**1.5), goal)


def margin(barrier: Scalar, multiplier: Array, scale: Array, cost: Scalar) -> Array:
    """The least slack with which to start, where μ is `barrier` times the scale of the `cost`."""
    return scale * jnp.minimum(barrier / (multiplier * scale / cost + jnp.sqrt(barrier)), _PUSH)


def centred(
    on: Collocation, now: Iterate, rows: Vector, barrier: Scalar, scales: Scales
) -> Iterate:
    """`now` with slacks that suit its `rows`, and multipliers that the barrier can bear."""
    costs = scales.row_costs(on)
    least = margin(barrier, now.multiplier, scales.of_rows(on), costs)
    slack = jnp.where(on.is_hard & (rows < 0), -rows, jnp.maximum(jnp.abs(rows), least))
    multiplier = jnp.maximum(now.multiplier, barrier * costs / slack)
    return now._replace(
        slack=jnp.where(on.is_inequality, slack, 0),
        multiplier=jnp.where(on.is_inequality, multiplier, now.multiplier),
    )


def reset(on: Collocation, now: Iterate, rows: Vector) -> Iterate:
    """A slack that lags behind its row catches up, which lowers both violation and barrier."""
    lags = on.is_inequality & ~on.is_hard & (now.slack < -rows)
    return now._replace(slack=jnp.where(lags, -rows, now.slack))


def longest_step(on: Collocation, positive: Vector, change: Vector, barrier: Scalar) -> Scalar:
    """The share of a `change` that leaves every slack or multiplier a part of itself."""
    eps = jnp.finfo(positive.dtype).eps
    shrinks = jnp.where(on.is_inequality, -change / positive, 0).max(initial=0)
    return jnp.minimum((1 - jnp.clip(barrier, eps**0.25, KEPT)) / shrinks, 1)


def bounded(on: Collocation, now: Iterate, barrier: Scalar) -> Iterate:
    central = barrier / now.slack
    kept = jnp.clip(now.multiplier, central / _STRAY, central * _STRAY)
    return now._replace(multiplier=jnp.where(on.is_inequality, kept, now.multiplier))
