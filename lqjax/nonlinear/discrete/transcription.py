"""A nonlinear model in discrete time, in the form that the interior-point method solves."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.problem import Rates
from lqjax.linalg.entries import pattern
from lqjax.nonlinear.constraints import row_count
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.transcription import Arguments, Transcription
from lqjax.shapes import Matrix, Scalar, Vector
from lqjax.tracing.trees import present


class Stepwise(Transcription):
    """In discrete time, the rate is the change over a step. Its last stage is at T.

    A row on x alone holds there too. At t0 it could only confirm x0, which is checked apart.
    """

    #: Whether it is the problem of that last stage.
    is_end: bool = eqx.field(static=True)

    def __init__(self, plant: Plant, is_end: bool = False) -> None:
        super().__init__(plant)
        self.is_end = is_end

    def at_end(self) -> "Stepwise":
        return Stepwise(self.plant, is_end=True)

    def _change(self, t: Scalar, at: Arguments) -> Vector:
        return self.plant.dynamics(t, at.x, at.u) - at.x

    def _span(self, parameters: Vector) -> Any:
        return present(self.plant._steps) + 1

    def on_x_alone(self, t: Scalar) -> Array:
        """The path rows that no control enters at t, as a few points with no structure show."""
        path = self.plant.constraints.path
        others = np.ones(self.layout.path_rows - row_count(path), bool)
        if path is None or not path.program.reads(2):
            return jnp.ones(self.layout.path_rows, bool)
        path, t, x0 = lax.stop_gradient((path, t, self.plant.x0))
        x, u = (
            x0 + (jnp.abs(x0) + 1) * pattern(x0) / 8,
            pattern(jnp.zeros(self.layout.controls, x0.dtype)),
        )
        slopes = lambda size: jax.jvp(partial(path, t, x), (size * u,), (u,))[1]
        sizes = np.array([1e-3, -1e-3, 1, -1, 1e3, -1e3], x0.dtype)
        return jnp.concatenate([others, jnp.all(jax.vmap(slopes)(sizes) == 0, axis=0)])

    def rates(self, fraction: Scalar, z: Vector, own: Matrix | None = None) -> Rates:
        plant, layout, frame, hard = self.plant, self.layout, self.frame, len(self.layout.bounded)
        if self.is_end:
            at = self._arguments(plant.T, z)
            rows = jnp.concatenate([*self._bound_rows(plant.T, at), self._path_rows(plant.T, at)])
            holds = jnp.append(
                np.array(layout.bounded, int) < layout.states, self.on_x_alone(plant.T)
            )
            zeros = partial(jnp.zeros, dtype=z.dtype)
            return Rates(zeros(layout.states), zeros(plant.players), jnp.where(holds, rows, -1))
        step = jnp.minimum(frame.step(fraction), plant._clock.steps - 1)
        rates = self._rates(plant._clock.time(step, frame.knots), z, own)
        if not self.checks_start:
            return rates
        idle = (step == 0) & jnp.pad(self.on_x_alone(plant.t0), (hard, 0))
        return rates._replace(rows=jnp.where(idle, -1, rates.rows))

    @property
    def checks_start(self) -> bool:
        return self.layout.path_rows > 0 and not (self.layout.soft or self.layout.free_starts)


def transcribed(plant: Plant) -> Transcription:
    return Stepwise(plant) if plant._discrete else Transcription(plant)
