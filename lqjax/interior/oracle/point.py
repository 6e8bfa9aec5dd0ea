"""All that the Hamiltonians depend on at one time, for reading them off the stages."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from lqjax.interior.oracle.stages import hamiltonian_slopes
from lqjax.interior.problem import Problem, Rates
from lqjax.interior.scheme.conditions import Collocation, Iterate
from lqjax.shapes import Scalar, Vector
from lqjax.tracing.trees import take


class Point(NamedTuple):
    fraction: Scalar
    z: Vector
    costate: Vector
    multiplier: Vector

    @classmethod
    def at_stages(cls, on: Collocation, now: Iterate) -> "Point":
        return cls(on.mesh.points(), now.z, now.costate, on.split(now.multiplier)[0])

    @classmethod
    def before_stages(cls, on: Collocation, now: Iterate) -> "Point":
        """For each stage, the one before it, or the start."""
        own = cls.at_stages(on, now)
        start = jnp.append(now.start, now.z[0, 0, len(now.start) :])
        first = take(take(own, 0), 0)._replace(fraction=0 * start[0], z=start)
        earlier = lambda a, b: jnp.roll(lax.collapse(a, 0, 2), 1, 0).at[0].set(b).reshape(a.shape)
        return cls(*map(earlier, own, first))

    def moved(self, change: "Point", share: Scalar | int) -> "Point":
        return Point(*(a + share * b for a, b in zip(self, change, strict=True)))

    def forces(self, problem: Problem) -> Vector:
        """The stack of the Hamiltonians' gradients."""
        layout, rates = problem.layout, partial(problem.rates, self.fraction)
        prices = Rates(self.costate, jnp.ones(layout.players, self.z.dtype), self.multiplier)
        return layout.stacked(hamiltonian_slopes(layout, rates, prices, self.z)[1])
