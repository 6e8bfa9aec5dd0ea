"""A bounded control as a smooth function of time: where it would go but for its bounds.

In a quadratic model of the Hamiltonian, that is u plus the bounds' multiplier over the curvature.
It passes smoothly through a bound, and the barrier's bias drops out of it.
"""

import jax.numpy as jnp
from jax import Array

from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.scales import Scales


def control_curvature(curvature: Array, pressure: Array, scales: Scales, mesh: Mesh) -> Array:
    """The curvature of that model, where the upper bound's multiplier exceeds the lower's by
    `pressure`. The true one may pass through zero on a bound, so a control goes at most its own
    size beyond. One that enters linearly goes on in proportion, as its switching function does."""
    limited = jnp.maximum(curvature, 0) + jnp.abs(pressure) / scales.controls
    least = 1e-3 * scales.curvature * scales.faded(mesh.points())
    return jnp.where(scales.linear, scales.smoothing(mesh), limited) + least


def central(unclipped: Array, softness: Array, low: Array, high: Array) -> Array:
    """The minimum of that model and the barrier, where `softness` is μ over its curvature."""
    upper = unclipped - low > high - unclipped
    inside, width = jnp.where(upper, high - unclipped, unclipped - low), high - low
    slack = jnp.maximum(inside, 0)
    # With the further bound's slack held, the nearer one's solves a quadratic equation.
    for _ in range(2):
        push = softness / (1 - slack / width)
        half = inside / 2 - push / width
        root = jnp.sqrt(half**2 + push)
        slack = jnp.where(half > 0, root + half, push / (root - half))
    return jnp.where(jnp.isinf(inside), unclipped, jnp.where(upper, high - slack, low + slack))
