"""How fast a system moves, compared with its horizon and with its coefficients."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from lqjax.linalg.entries import largest, pattern, ratio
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


def _nudged_terms(system: System) -> Samples:
    """The terms at those times, and then a little after each."""
    fractions = jnp.array([*_FRACTIONS, *(f + _NUDGE for f in _FRACTIONS)], system.dtype)
    return system.sample(system.t0 + system.span * fractions)


def fastest_rate(terms: Terms, field: Callable[[Terms, Frame], Frame]) -> Scalar:
    """Roughly the spectral radius of a linear `field`, by a power iteration."""

    def power(state: tuple[Frame, Scalar], weight: Scalar) -> tuple[tuple[Frame, Scalar], None]:
        y, rate = state
        shrink = ratio(jnp.ones_like(rate), largest(y))
        return (shrink * field(terms, y), rate * shrink**-weight), None

    start = jnp.abs(pattern(jnp.zeros((len(terms.Q) + 1, len(terms.A), 1), terms.A.dtype)))
    weights = np.repeat([0, 1 / _AVERAGED], [_AVERAGED // 2 + 1, _AVERAGED]).astype(start.dtype)
    return scan(power, (start, jnp.ones((), start.dtype)), weights)[0][1]


def stiffness(system: System) -> Scalar:
    """Roughly the fastest rate times the horizon."""
    system = lax.stop_gradient(system)
    # `variation` reads the same samples.
    samples = _nudged_terms(system).only(slice(1 if system.constant else len(_FRACTIONS)))
    rates = samples.map(lambda terms: fastest_rate(terms, Terms.frame_field))
    return system.span * jnp.max(rates)


def variation(system: System) -> Scalar:
    """Roughly the fastest relative rate of change of any coefficient, times the horizon."""
    system = lax.stop_gradient(system)
    fastest = jnp.zeros((), system.dtype)
    for term in _nudged_terms(system).moving():
        now, later = jnp.split(term, 2)
        change, size = largest(jnp.stack([later - now, now]).reshape(2, -1), axis=1)
        fastest = jnp.maximum(fastest, ratio(change, size) / _NUDGE)
    return fastest
