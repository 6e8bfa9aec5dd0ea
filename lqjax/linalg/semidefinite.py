"""The least change of its diagonal, roughly, that makes a symmetric matrix semidefinite."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.entries import identity_like, line, max_norm, ratio
from lqjax.shapes import Count, Matrices, Vector
from lqjax.tracing.flow import fori_loop


def semidefinite(matrices: Matrices, units: Vector) -> Matrices:
    """Each with its diagonal raised as Gill and Murray do. One that is semidefinite stays."""
    index, limits = np.arange(len(units)), jnp.finfo(units.dtype)
    scaled = matrices * units * units[:, None]
    size = max_norm(scaled, (-2, -1))[..., None, None]
    most = jnp.where(size > 0, size, 1)

    def eliminate(k: Count, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        rest, raised = state
        pivot, row = line(line(rest, k, -2), k, -1), jnp.where(index > k, line(rest, k, -2), 0)
        least = jnp.maximum(max_norm(row, -1)[..., None] ** 2 / most, limits.eps * most)
        chosen = jnp.maximum(jnp.abs(pivot), least)
        return rest - row.mT * ratio(row, chosen), jnp.where(index == k, chosen - pivot, raised)

    raised = fori_loop(len(units), eliminate, (scaled, jnp.zeros_like(scaled[..., :1, :])))[1]
    return matrices + jnp.where(size > 0, raised, 0) / units**2 * identity_like(matrices)
