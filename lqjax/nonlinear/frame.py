"""A nonlinear model's horizon, start, waypoints and bounds on u. No other edit changes it."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.layout import Layout
from lqjax.nonlinear.route import Route
from lqjax.problems.clock import Clock
from lqjax.problems.functions import TimeFunction
from lqjax.problems.switches import MARGIN
from lqjax.shapes import Flag, Scalar, Times, Vector
from lqjax.tracing.trees import present


@jax.tree_util.register_static
@dataclass(frozen=True)
class Form:
    """What decides how a solution is shown."""

    by_player: bool
    path_constraint: bool


class Frame(NamedTuple):
    layout: Layout
    form: Form
    t0: Scalar
    T: Scalar
    x0: Vector
    bounds: TimeFunction | None
    T_bounds: Array | None
    #: Whether a function may jump in time.
    jumps: Flag | bool
    #: Those of the entries of x0 that may be free.
    x0_bounds: Array | None
    route: Route | None
    #: In discrete time, its steps; and the times of any samples that the functions hold.
    clock: Clock | None
    knots: tuple[Times, ...]

    @property
    def n(self) -> int:
        """The model's own states."""
        return len(self.x0)

    @property
    def dtype(self) -> np.dtype:
        return self.x0.dtype

    def span(self, x: Vector) -> Scalar:
        """The length of the horizon, from a state or a point z."""
        return x[self.n] if self.layout.free_horizon else self.T - self.t0

    def span_bounds(self) -> tuple[Vector, Vector]:
        low, high = (self.T_bounds - self.t0)[:, None]  # type: ignore[operator]
        return jnp.maximum(low, 0), high

    def margin(self, span: Scalar) -> Scalar:
        """How far a function's own jump may be from the break that stands for it."""
        return 2 * MARGIN * jnp.finfo(self.dtype).eps * (jnp.abs(self.t0) + span)

    def time(self, fraction: Scalar, z: Vector) -> Scalar:
        if self.clock is not None:
            return self.clock.time(self.step(fraction), self.knots)
        span = self.span(z)
        t = self.t0 + span * fraction
        if self.jumps is False:
            return t
        # A step's last stage is to see a function as it was before a jump there.
        return t - lax.stop_gradient(jnp.clip(t - self.t0, 0, self.jumps * self.margin(span)))

    def step(self, fraction: Array) -> Array:
        """In discrete time each step has an equal share of the fractions, and so has T."""
        steps = present(self.clock).steps
        return jnp.minimum(jnp.round(fraction * (steps + 1)).astype(jnp.int32), steps)

    def fraction(self, step: Array | int) -> Array:
        return jnp.asarray(step, self.dtype) / (present(self.clock).steps + 1)

    def is_free(self) -> Array | None:
        return None if self.x0_bounds is None else self.x0_bounds[0] != self.x0_bounds[1]

    def parameter_bounds(self) -> Array:
        """The lower and the upper ones. An entry of the start that is not free has none."""
        bounds = [jnp.stack(self.span_bounds())] if self.layout.free_horizon else []
        if self.x0_bounds is not None:
            bounds.append(
                jnp.where(present(self.is_free()), self.x0_bounds, _unbounded(1, self.dtype))
            )
        return jnp.concatenate([_unbounded(0, self.dtype), *bounds], axis=1)

    def start(self, parameters: Vector | None = None) -> Vector:
        layout, free = self.layout, int(self.layout.free_horizon)
        if not layout.parameters:
            return self.x0
        entries = np.array(layout.free_starts, int)
        if parameters is None:
            guess = jnp.concatenate([(self.T - self.t0)[None][:free], self.x0[entries]])
            parameters = jnp.clip(guess, *self.parameter_bounds())
        if (is_free := self.is_free()) is None:
            return jnp.concatenate([self.x0, parameters])
        chosen = jnp.where(is_free, parameters[free:], self.x0[entries])
        return jnp.concatenate([self.x0.at[entries].set(chosen), parameters[:free], chosen])

    def waypoint_fractions(self) -> Times | None:
        if self.route is None:
            return None
        fractions = self.route.fractions(self.t0, self.T)
        if self.clock is not None:
            fractions = self.fraction(jnp.round(fractions * self.clock.steps) + 1)
        return jnp.repeat(fractions, self.route.points.values.shape[1])

    def box(self, fraction: Scalar, z: Vector) -> tuple[Vector, Vector]:
        free = partial(_unbounded, dtype=z.dtype)
        of_u = self.bounds(self.time(fraction, z)) if self.bounds else free(self.layout.controls)
        low, high = map(
            jnp.concatenate, zip(free(self.n), self.parameter_bounds(), of_u, strict=True)
        )
        return low, high


def _unbounded(size: int, dtype: np.dtype) -> np.ndarray:
    return np.full((2, size), [[-np.inf], [np.inf]], dtype)
