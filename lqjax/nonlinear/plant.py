"""A nonlinear model's functions, recorded and checked."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from lqjax.nonlinear.constraints import Constraints
from lqjax.problems.base import Model
from lqjax.problems.breaks import VARIABLE_STEPS, Breaks, find_breaks, room_for
from lqjax.problems.functions import TimeFunction
from lqjax.problems.ties import untied
from lqjax.problems.watch import Plan, Watch
from lqjax.problems.waypoints import Waypoints
from lqjax.shapes import Scalar, Vector

# Each break that a mesh has room for costs memory and time. No stage lies at the start of a step,
# so even a lone ramp can be missed there.
_MESH = Plan(switches=512, marks=128, lone_ramps=True)
# On a free horizon they are only checked, which takes no room in the mesh.
_FREE = VARIABLE_STEPS._replace(lone_ramps=True, tails=True, persistent=False)
# In roundings: half of a step this long still has all its stages inside it.
_APART = 1024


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
    #: A function of t0 and x(t0).
    initial_cost: TimeFunction | None = None
    _plan: Plan = eqx.field(static=True, default=_MESH)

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
    def _samples(self) -> list[Array]:
        return [knots for function in self._functions for knots in function.knots]

    @property
    def _knots(self) -> list[Array]:
        return self._samples + ([] if self._waypoints is None else [self._waypoints.ts])

    @property
    def _waypoints(self) -> Waypoints | None:
        return None if self.constraints.route is None else self.constraints.route.points

    def _for_steps(self, most: int) -> Self:
        """This model, with room for switches to match a mesh of so many steps."""
        plan = _MESH._replace(
            switches=max(_MESH.switches, 2 * most), marks=max(_MESH.marks, most // 2)
        )
        if plan == self._plan or self._discrete or not self._watch.unlimited:
            return self
        return self._with(_plan=plan)

    @property
    def _watch(self) -> Watch:
        return Watch.of(self._functions, _FREE if self._free_horizon else self._plan)

    @property
    def _break_count(self) -> int:
        switches = 0 if self._free_horizon else room_for(self._watch, len(self.breakpoints))
        return len(self.breakpoints) + sum(map(len, self._knots)) + switches

    def _found_breaks(self) -> Breaks:
        """No mesh can keep an edge on a switch while a free horizon stretches it."""
        functions = [] if self._free_horizon else self._functions
        horizon = (jnp.asarray(self.t0), jnp.asarray(self.T))
        return find_breaks(functions, self.breakpoints, self._knots, horizon, self._plan)

    def _breaks(self) -> Array:
        return self.breakpoints[:0] if self._discrete else self._found_breaks().times

    def _with_jumps_apart(self) -> Self:
        """This model, in which jumps at the same time have their own derivatives. Between two
        halves of a cost's switch a control could be free, so those stay together."""
        if self._free_horizon or self._discrete:
            return self
        u = jnp.zeros(sum(self.control_sizes), self._dtype)
        finite = lambda own, t: jnp.isfinite(own.dynamics(t, lax.stop_gradient(self.x0), u)).all()
        return untied(self, finite, _APART, lambda own: own.dynamics, lambda own: own.costs)

    def _admissible(self, t: Scalar, u: Array) -> Array:
        """u, moved into its bounds. On a bound its derivative is that of the free side."""
        if self.bounds is None:
            return u
        low, high = self.bounds(t)
        return jnp.where(u < low, low, jnp.where(u > high, high, u))
