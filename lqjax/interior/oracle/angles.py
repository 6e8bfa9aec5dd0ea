"""Controls that are angles.

Newton's step in one can be many turns long. It can settle a whole turn apart at neighbouring
stages, and no mesh resolves that.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from lqjax.interior.driver import step
from lqjax.interior.problem import Frame, Problem, Rates
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import ratio, running_sum
from lqjax.shapes import Scalar, Vector


def _period(problem: Problem, fraction: Scalar, z: Vector, units: Vector, step: Vector) -> Scalar:
    """That of the problem about z, in multiples of `step`; or zero. Bounds on u do not count."""

    def rates(multiple: ArrayLike) -> Rates:
        own = problem.rates(fraction, z + multiple * step)
        return own._replace(rows=own.rows[len(problem.layout.bounded) :])

    near = jax.vmap(rates)(np.arange(-2, 3, dtype=z.dtype))
    one, two = ((near.dynamics[2 + k] - near.dynamics[2 - k]) / units for k in (1, 2))
    # A sinusoid's differences are in the ratio 2 cos(its phase over a step).
    period = 2 * np.pi / jnp.arccos(jnp.sum(two * one) / jnp.sum(2 * one * one))
    flat = lambda rates: ravel_pytree(rates)[0]
    values, turned = jax.vmap(flat)(near), flat(rates(period))
    rounding = jnp.finfo(z.dtype).eps ** 0.4 * jnp.abs(values).max(0)
    return jnp.where(jnp.all(jnp.abs(turned - values[2]) <= rounding), period, 0)


@step(cold=True)
def periods_of(problem: Problem, mesh: Mesh, z: Array, scales: Scales) -> Vector:
    """That of each control in which the problem is periodic, and else zero."""
    n, steps, k = problem.layout.states, jnp.minimum(scales.controls / 32, 1), mesh.steps // 2
    of_control = lambda step: _period(problem, mesh.points()[k, 0], z[k, 0], scales.z[:n], step)
    return steps * jax.vmap(of_control)(jnp.pad(jnp.diag(steps), ((0, 0), (n, 0))))


def with_amplitudes(
    on: Collocation, about: Linearised, slopes: Array, periods: Vector
) -> Linearised:
    """With the curvature in each angle raised to the amplitude of its sinusoid, from the `slopes`
    of the Lagrangian. A step is then at most a radian long, and at a solution nothing changes."""
    layout = on.layout
    own = about.diagonal[..., layout.costates :]
    slopes = ratio(slopes[..., layout.costates :], on.mesh.weights[..., None] * periods) * (
        2 * np.pi
    )
    added = jnp.where(periods > 0, jnp.copysign(jnp.hypot(own, slopes), own) - own, 0)
    corner = (0, 0), (0, 0), (layout.costates, 0), (layout.states, 0)
    added = jnp.pad(
        on.mesh.only_used(added)[..., None] * np.eye(layout.controls, dtype=bool), corner
    )
    return about._replace(curvature=about.curvature + added)


def _within_bounds(frame: Frame, mesh: Mesh, z: Array, u: Array, periods: Vector) -> Array:
    """Each control in u, moved by whole turns to the middle of its bounds, or inside its only one.
    If it does not fit there, it stays as it is in z."""
    n, used = frame.layout.states, mesh.used[:, None, None]
    low, high = (a[..., n:] for a in jax.vmap(jax.vmap(frame.box))(mesh.points(), z))
    least = jnp.max(low - u, (0, 1), where=used, initial=-jnp.inf) / periods
    most = jnp.min(high - u, (0, 1), where=used, initial=jnp.inf) / periods
    middle = jnp.where(jnp.isfinite(most - least), jnp.round((least + most) / 2), 0)
    turns = jnp.clip(middle, jnp.ceil(least), jnp.floor(most))
    fits = (periods > 0) & (jnp.ceil(least) <= jnp.floor(most))
    return jnp.where(fits, u + turns * periods, z[..., n:])


def unwrapped(frame: Frame, mesh: Mesh, now: Iterate, periods: Vector) -> Iterate:
    """`now`, with each periodic control made continuous."""
    x, u = jnp.split(now.z, [len(now.start)], axis=-1)
    changes = jnp.diff(flat := lax.collapse(u, 0, 2), axis=0, prepend=flat[:1])
    turns = running_sum(jnp.where(periods > 0, periods * jnp.round(changes / periods), 0))
    u -= turns.reshape(u.shape)
    if frame.layout.bounds_controls:
        u = _within_bounds(frame, mesh, now.z, u, periods)
    return now._replace(z=jnp.concatenate([x, u], axis=-1))
