"""The sweep operator, which takes the controls out of a step's curvature."""

import jax.numpy as jnp
import numpy as np

from lqjax.linalg.entries import line
from lqjax.shapes import Count, Flag, Matrix
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.primitives import settle


def swept(H: Matrix, count: int, symmetric: bool) -> tuple[Matrix, Flag]:
    """H, swept on its last `count` rows and columns; and whether all those pivots are positive.

    That takes [[A, B], [C, D]] to [[A − BD⁻¹C, BD⁻¹], [D⁻¹C, −D⁻¹]]. A `symmetric` H becomes NaN
    unless D is definite.
    """
    rows, columns = np.arange(H.shape[0])[:, None], np.arange(H.shape[1])

    def eliminate(k: Count, state: tuple[Matrix, Flag]) -> tuple[Matrix, Flag]:
        (H, positive), i, j = state, len(rows) - count + k, len(columns) - count + k
        row = settle(line(H, i, 0)) if symmetric else line(H, i, 0)
        column, pivot = row.T if symmetric else settle(line(H, j, 1)), line(row, j, 1)
        if symmetric:
            pivot = jnp.where(pivot > 0, pivot, jnp.nan)
        else:
            positive &= pivot[0, 0] > 0
        scaled = jnp.where(columns == j, -1, row) / pivot
        rest = jnp.where(columns == j, 0, H) - column * scaled
        return jnp.where(rows == i, scaled, rest), positive

    H, positive = fori_loop(count, eliminate, (H, jnp.asarray(True)))
    return H, ~jnp.isnan(H[-1, -1]) if symmetric else positive
