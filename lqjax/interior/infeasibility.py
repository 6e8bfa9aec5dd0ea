"""Which row an iterate breaks the most."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lqjax.interior.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scales import Scales
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.trees import select


class Broken(NamedTuple):
    #: Its place among the rows of a point, followed by the final ones.
    row: Count
    fraction: Scalar
    size: Scalar
    #: Whether the initial state breaks it, and no control enters it.
    hopeless: Flag


def worst_row(
    on: Collocation, now: Iterate, about: Linearised, scales: Scales, rtol: Scalar
) -> Broken:
    layout, zero = on.problem.layout, jnp.zeros_like(rtol)
    if not layout.constrained:
        return Broken(jnp.int32(0), zero, zero, jnp.asarray(False))
    rows = on.rows(about.values)
    sizes = jnp.where(on.is_inequality, rows, jnp.abs(rows))
    worst = jnp.argmax(sizes / scales.of_rows(on)).astype(jnp.int32)
    places = on.joined(jnp.arange(layout.rows), layout.rows + jnp.arange(layout.final_rows))
    fractions = on.joined(on.mesh.points()[..., None], jnp.ones(layout.final_rows, rows.dtype))
    found = Broken(places[worst].astype(jnp.int32), fractions[worst], sizes[worst], zero > 0)
    if layout.rows == len(layout.bounded):
        return found

    first = on.problem.rates(zero, jnp.append(now.start, now.z[0, 0, layout.states :])).rows
    uncontrolled = jnp.all(about.slopes.rates.rows[0, ..., layout.states :] == 0, axis=(0, 2))
    soft = np.arange(layout.rows) >= len(layout.bounded)
    excess = jnp.where(soft & uncontrolled, first / scales.rows, 0)
    row, hopeless = jnp.argmax(excess).astype(jnp.int32), excess.max() > rtol / 2
    return select(hopeless, Broken(row, zero, first[row], hopeless), found)
