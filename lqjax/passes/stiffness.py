"""How fast a system moves, compared with its horizon."""

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import ratio
from lqjax.problems.system import System
from lqjax.problems.terms import Terms, stacked
from lqjax.shapes import Scalar
from lqjax.tracing.primitives import settle


def stiffness(system: System) -> Scalar:
    """Roughly the fastest rate times the horizon, from a power iteration at a few times."""
    system = lax.stop_gradient(system)
    shape = (len(system.QT) + 1, len(system.x0), 1)

    def rate(terms: Terms) -> Scalar:
        def twice(y: Array, _: None) -> tuple[Array, Scalar]:
            y = stacked(*terms.linear_field(*settle(terms.linear_field(y[0], y[1:]))))
            size = jnp.max(jnp.abs(y))
            return ratio(y, size), size

        start = jnp.cos(jnp.arange(system.width, dtype=system.dtype)).reshape(shape)
        return jnp.prod(jnp.sqrt(jnp.sqrt(lax.scan(twice, start, length=4)[1][2:])))

    fractions = jnp.array([0.5] if system.constant else [0.02, 0.37, 0.63, 0.98], system.dtype)
    return system.span * jnp.max(system.sample(system.t0 + system.span * fractions).map(rate))
