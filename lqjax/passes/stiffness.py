"""How fast a system moves, compared with its horizon and with its coefficients."""

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import pattern, ratio
from lqjax.problems.system import System
from lqjax.problems.terms import Terms, stacked
from lqjax.shapes import Scalar
from lqjax.tracing.flow import scan

_FRACTIONS = (0.02, 0.37, 0.63, 0.98)
_NUDGE = 1e-4


def stiffness(system: System) -> Scalar:
    """Roughly the fastest rate times the horizon, from a power iteration at a few times."""
    system = lax.stop_gradient(system)
    start = pattern(jnp.zeros((len(system.QT) + 1, system.size, 1), system.dtype))

    def rate(terms: Terms) -> Scalar:
        def power(y: Array, _: None) -> tuple[Array, Scalar]:
            y = stacked(*terms.linear_field(y[0], y[1:]))
            size = jnp.max(jnp.abs(y))
            return ratio(y, size), size

        return jnp.prod(jnp.sqrt(jnp.sqrt(scan(power, start, length=8)[1][4:])))

    fractions = jnp.array([0.5] if system.constant else _FRACTIONS, system.dtype)
    return system.span * jnp.max(system.sample(system.t0 + system.span * fractions).map(rate))


def variation(system: System) -> Scalar:
    """Roughly the fastest relative rate of change of any coefficient, times the horizon."""
    system = lax.stop_gradient(system)
    fractions = jnp.array([*_FRACTIONS, *(f + _NUDGE for f in _FRACTIONS)], system.dtype)
    fastest = jnp.zeros((), system.dtype)
    for term in system.sample(system.t0 + system.span * fractions).moving():
        now, later = jnp.split(term, 2)
        change, size = jnp.abs(jnp.stack([later - now, now])).reshape(2, -1).max(axis=1)
        fastest = jnp.maximum(fastest, ratio(change, size) / _NUDGE)
    return fastest
