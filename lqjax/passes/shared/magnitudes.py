"""How large the terms of each result are, before any of them cancel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.linalg.entries import largest
from lqjax.linalg.products import matmul
from lqjax.passes.shared.stiffness import fastest_rate, typical_terms
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Frame, Scalar
from lqjax.tracing.flow import until_steady
from lqjax.tracing.trees import present


class Sums(NamedTuple):
    """The summed magnitudes of the terms of each result."""

    #: Of x, and of each costate.
    frame: Frame
    u: Array
    costs: Array


def has_squares(terms: Terms) -> bool:
    """Whether a cost may be a perfect square, which is zero at the best control."""
    return terms.N is not None or terms.coupling is not None


def _field(terms: Terms, y: Frame) -> Frame:
    return jnp.abs(terms.magnitudes().frame_field(y))


class Magnitudes(NamedTuple):
    """Those of a system's coefficients, and the time in which they can double a state."""

    terms: Terms
    time: Scalar

    @classmethod
    def of(cls, system: System) -> "Magnitudes":
        samples = typical_terms(system)
        peak = lambda a, varies: largest(a, 0) if varies else jnp.abs(a)
        terms = jax.tree.map(peak, samples.terms, system.varies)
        return cls(terms, system.span / (1 + system.span * fastest_rate(terms, _field)))

    def terms_of(self, sizes: Frame, count: int) -> Sums:
        """From columns with the sizes of x and of each player's costate, for `count` costs."""
        terms = self.terms
        spread = lambda y: jnp.maximum(y, self.time * _field(terms, y))
        # A state that is zero by cancellation passes its terms on to those that it drives.
        y = until_steady(spread, sizes, sizes.shape[1] + 1)
        costs = jnp.sum(y[0] * y[1:], axis=1)[: None if count else 0]
        if len(costs) != count:
            # These are the costs of a game that was reduced to other players.
            weights = present(terms.game).Q
            x = y[0, : weights.shape[-1]]
            costs = self.time * jnp.sum(matmul(weights, x) * x, axis=1)
        return Sums(
            y, jnp.abs(terms.magnitudes().effort(y[0], y[1:])).reshape(-1, y.shape[-1]), costs
        )
