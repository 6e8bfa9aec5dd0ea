"""A nonlinear model's functions, recorded and checked."""

import equinox as eqx
import jax.numpy as jnp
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
    curvature: str = eqx.field(static=True)

    @property
    def _feedback(self) -> bool:
        return self.equilibrium == "feedback" and self.players > 1

    @property
    def _functions(self) -> list[TimeFunction]:
        return [
            self.dynamics,
            *self.costs,
            *([] if self.bounds is None else [self.bounds]),
            *self.constraints.functions,
        ]

    @property
    def _free_horizon(self) -> bool:
        return self.constraints.T_bounds is not None

    @property
    def _break_count(self) -> int:
        knots = (k for function in self._functions for k in function.knots)
        return len(self.breakpoints) + sum(map(len, knots))

    def _breaks(self) -> Array:
        knots = (k.astype(self._dtype) for function in self._functions for k in function.knots)
        return jnp.concatenate([self.breakpoints, *knots])

    def _admissible(self, t: Scalar, u: Array) -> Array:
        """u, moved into its bounds. On a bound its derivative is that of the free side."""
        if self.bounds is None:
            return u
        low, high = self.bounds(t)
        return jnp.where(u < low, low, jnp.where(u > high, high, u))
