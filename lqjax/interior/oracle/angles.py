"""Controls that are angles.

One can settle a whole turn apart at neighbouring stages, and no mesh resolves that.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lqjax.interior.driver import step
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Iterate
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import running_sum
from lqjax.shapes import Scalar, Vector


def _period(problem: Problem, fraction: Scalar, z: Vector, units: Vector, step: Vector) -> Scalar:
    """That of the problem about z, in multiples of `step`; or zero."""
    rates = lambda multiple: problem.rates(fraction, z + multiple * step)
    near = jax.vmap(rates)(np.arange(-2, 3, dtype=z.dtype))
    one, two = ((near.dynamics[2 + k] - near.dynamics[2 - k]) / units for k in (1, 2))
    # A sinusoid's differences are in the ratio 2 cos(its phase over a step).
    period = 2 * np.pi / jnp.arccos(jnp.sum(two * one) / jnp.sum(2 * one * one))
    flat = lambda rates: ravel_pytree(rates)[0]
    values, turned = jax.vmap(flat)(near), flat(rates(period))
    rounding = jnp.finfo(z.dtype).eps ** 0.4 * jnp.abs(values).max(0)
    return jnp.where(jnp.all(jnp.abs(turned - values[2]) <= rounding), period, 0)


@step()
def periods_of(problem: Problem, mesh: Mesh, z: Array, scales: Scales) -> Vector:
    """That of each control in which the problem is periodic, and else zero."""
    n, steps = problem.layout.states, scales.controls / 32
    of_control = lambda step: _period(problem, mesh.edges[1], z[0, -1], scales.z[:n], step)
    return steps * jax.vmap(of_control)(jnp.pad(jnp.diag(steps), ((0, 0), (n, 0))))


def unwrapped(now: Iterate, periods: Vector) -> Iterate:
    """`now`, with each periodic control made continuous."""
    n, z = len(now.start), now.z.reshape(-1, now.z.shape[-1])
    changes = jnp.diff(z[:, n:], axis=0, prepend=z[:1, n:])
    turns = running_sum(jnp.where(periods > 0, periods * jnp.round(changes / periods), 0))
    return now._replace(z=(z - jnp.pad(turns, ((0, 0), (n, 0)))).reshape(now.z.shape))
