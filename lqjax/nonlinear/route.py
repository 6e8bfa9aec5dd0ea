"""The waypoints of a nonlinear model, and which of them lie ahead."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.problems.waypoints import Waypoints, margin_of
from lqjax.shapes import Flag, Matrix, Scalar, Times, Vector


class Route(NamedTuple):
    points: Waypoints
    #: 1 once the model has been `shifted`, which leaves out those that are not ahead of its start
    #: and within its horizon; else 0. As a flag it would keep `jax.grad` from taking the model.
    shifted: Scalar

    def is_timely(self, t0: Scalar, T: Scalar) -> Flag:
        ts = self.points.ts
        return jnp.where(self.shifted > 0, jnp.all(ts[1:] > ts[:-1]), self.points.are_timely(t0, T))

    def is_ahead(self, t0: Scalar, T: Scalar) -> Array:
        ts, margin = self.points.ts, margin_of(t0, T)
        return (ts > t0 + margin) & (ts <= T + margin)

    def fractions(self, t0: Scalar, T: Scalar) -> Times:
        """Those of the horizon. One that is not ahead counts as a final constraint."""
        return jnp.where(self.is_ahead(t0, T), (self.points.ts - t0) / (T - t0), 1)

    def misses(self, t0: Scalar, T: Scalar, start: Vector, passed: Matrix) -> Vector:
        """Each row, at the state that is `passed` for it, or at the `start`."""
        values, ahead = self.points.values, self.is_ahead(t0, T)[:, None]
        passed = jnp.broadcast_to(passed, (values.size, len(start))).reshape(*values.shape, -1)
        rows = self.points.rows(len(start)) * jnp.where(ahead[..., None], passed, start)
        return jnp.where(ahead | (self.shifted == 0), rows.sum(-1) - values, 0).ravel()
