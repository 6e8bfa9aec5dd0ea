"""The least change of its diagonal, roughly, that makes a symmetric matrix semidefinite."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.entries import diagonal, identity_like, line, max_norm, ratio
from lqjax.shapes import Count, Matrices, Vector
from lqjax.tracing.flow import fori_loop


def semidefinite(matrices: Matrices, units: Vector) -> Matrices:
    """Each with its diagonal raised as Gill and Murray do. One that is semidefinite stays."""
    index, limits = np.arange(len(units)), jnp.finfo(units.dtype)
    scaled = matrices * units * units[:, None]
    size = max_norm(scaled, (-2, -1))[..., None, None]
    most, own = jnp.where(size > 0, size, 1), jnp.abs(diagonal(scaled))[..., None, :]
    # A pivot below this is rounding. That of a variable with small units may be small and true.
    rounding = limits.eps * jnp.where(own > 0, own, most)

    def eliminate(k: Count, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        rest, raised = state
        pivot, row = line(line(rest, k, -2), k, -1), jnp.where(index > k, line(rest, k, -2), 0)
        least = max_norm(row, -1)[..., None] ** 2 / most
        chosen = jnp.where(jnp.abs(pivot) >= least, jnp.abs(pivot), least)
        rest -= row.mT * ratio(row, jnp.maximum(chosen, line(rounding, k, -1)))
        return rest, jnp.where(index == k, chosen - pivot, raised)

    raised = fori_loop(len(units), eliminate, (scaled, jnp.zeros_like(scaled[..., :1, :])))[1]
    return matrices + jnp.where(size > 0, raised, 0) / units**2 * identity_like(matrices)
