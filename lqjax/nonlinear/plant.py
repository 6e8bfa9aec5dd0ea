"""A nonlinear model's functions, recorded and checked."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.nonlinear.constraints import Constraints
from lqjax.problems.base import Model
from lqjax.problems.functions import TimeFunction
from lqjax.shapes import Scalar, Vector


class Plant(Model):
    """x′ = dynamics(t, x, u), where u joins all players' controls and each has a cost."""

    T: Scalar
    x0: Vector
    dynamics: TimeFunction
    costs: tuple[TimeFunction, ...]
    final_costs: tuple[TimeFunction, ...]
    #: The lower and upper bounds on u at t, or None.
    bounds: TimeFunction | None
    constraints: Constraints
    equilibrium: str = eqx.field(static=True)

    @property
    def _feedback(self) -> bool:
        return self.equilibrium == "feedback" and self.players > 1

    @property
    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(self.players), self.control_sizes)

    @property
    def _functions(self) -> list[TimeFunction]:
        return [
            self.dynamics,
            *self.costs,
            *([] if self.bounds is None else [self.bounds]),
            *self.constraints.functions,
        ]

    def _breaks(self) -> Array:
        knots = (k.astype(self._dtype) for function in self._functions for k in function.knots)
        return jnp.concatenate([self.breakpoints, *knots])

    def _played(self, record: Any, t: Scalar) -> Array:
        """x followed by u, from the record of a solution."""
        raise NotImplementedError

    def _running(self, t: Scalar, x: Vector, u: Array) -> Array:
        return jnp.stack([cost(t, x, u) for cost in self.costs])

    def _final(self, x: Vector) -> Array:
        return jnp.stack([cost(0, x) for cost in self.final_costs])

    def _admissible(self, t: Scalar, u: Array) -> Array:
        """u, moved into its bounds. On a bound its derivative is that of the free side."""
        if self.bounds is None:
            return u
        low, high = self.bounds(t)
        return jnp.where(u < low, low, jnp.where(u > high, high, u))
