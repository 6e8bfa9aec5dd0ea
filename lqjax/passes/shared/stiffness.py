"""How fast a system moves, compared with its horizon and with its coefficients."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from lqjax.linalg.entries import pattern, ratio
from lqjax.problems.system import Samples, System
from lqjax.problems.terms import Terms
from lqjax.shapes import Frame, Scalar
from lqjax.tracing.flow import scan

_FRACTIONS = (0.02, 0.37, 0.63, 0.98)
_NUDGE = 1e-4
# States in different units pass their sizes round in cycles, whose lengths mostly divide this.
_AVERAGED = 12


def typical_terms(system: System) -> Samples:
    """The terms at a few times."""
    fractions = jnp.array([0.5] if system.constant else _FRACTIONS, system.dtype)
    return system.sample(system.t0 + system.span * fractions)


def fastest_rate(terms: Terms, field: Callable[[Terms, Frame], Frame]) -> Scalar:
    """Roughly the spectral radius of a linear `field`, by a power iteration."""

    def power(y: Frame, _: None) -> tuple[Frame, Scalar]:
        y = field(terms, y)
        size = jnp.max(jnp.abs(y))
        return ratio(y, size), size

    start = jnp.abs(pattern(jnp.zeros((len(terms.Q) + 1, len(terms.A), 1), terms.A.dtype)))
    sizes = scan(power, start, length=_AVERAGED * 3 // 2)[1]
    return jnp.prod(sizes[-_AVERAGED:] ** (1 / _AVERAGED))


def stiffness(system: System) -> Scalar:
    """Roughly the fastest rate times the horizon."""
    system = lax.stop_gradient(system)
    rates = typical_terms(system).map(lambda terms: fastest_rate(terms, Terms.frame_field))
    return system.span * jnp.max(rates)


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
