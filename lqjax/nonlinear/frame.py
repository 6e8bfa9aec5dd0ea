"""A nonlinear model's horizon, start and bounds on u. No edit of its other functions changes it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.layout import Layout
from lqjax.problems.functions import TimeFunction
from lqjax.problems.switches import MARGIN
from lqjax.shapes import Flag, Scalar, Vector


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
        span = self.span(z)
        t = self.t0 + span * fraction
        if self.jumps is False:
            return t
        # A step's last stage is to see a function as it was before a jump there.
        return t - lax.stop_gradient(jnp.clip(t - self.t0, 0, self.jumps * self.margin(span)))

    def start(self) -> Vector:
        if not self.layout.free_horizon:
            return self.x0
        return jnp.concatenate([self.x0, jnp.clip(self.T - self.t0, *self.span_bounds())])

    def box(self, fraction: Scalar, z: Vector) -> tuple[Vector, Vector]:
        free = lambda size: np.full((2, size), [[-np.inf], [np.inf]], z.dtype)
        of_span = self.span_bounds() if self.layout.free_horizon else free(0)
        of_u = self.bounds(self.time(fraction, z)) if self.bounds else free(self.layout.controls)
        low, high = map(jnp.concatenate, zip(free(self.n), of_span, of_u, strict=True))
        return low, high
