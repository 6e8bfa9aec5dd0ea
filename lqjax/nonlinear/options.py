"""The checks on `rtol` and `guess`."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from lqjax.nonlinear.plant import Plant
from lqjax.shapes import Flag, Scalar
from lqjax.solving.solution import Solution


def tolerance(plant: Plant, named: Any, inequalities: bool) -> tuple[Scalar, Flag]:
    """The tolerance to aim at, and whether the one `named` is valid."""
    default = 1e-6 if not inequalities and plant._dtype == jnp.float64 else 1e-4
    rtol = jnp.asarray(default if named is None else named, plant._dtype)
    valid = jnp.isfinite(rtol) & (rtol > 0)
    return lax.stop_gradient(jnp.where(valid, rtol, default)), valid


def require_usable(guess: Solution, plant: Plant) -> None:
    size = sum(plant.control_sizes)
    if guess.ts.ndim > 1 or (guess._problem.n, guess.u.shape[-1]) != (plant.n, size):
        raise ValueError(
            f"guess must be a single solution with {plant.n} states and {size} controls; got x "
            f"of shape {guess.x.shape} and u of shape {guess.u.shape}."
        )
