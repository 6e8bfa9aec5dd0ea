"""Which row an iterate breaks the most."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lqjax.interior.oracle.probes import Excess
from lqjax.interior.scheme.conditions import Collocation, Linearised
from lqjax.interior.scheme.scales import Scales
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.trees import select


class Broken(NamedTuple):
    #: Its place among the rows of a point, followed by the final ones.
    row: Count
    fraction: Scalar
    size: Scalar
    #: Whether the initial state breaks it, and no control or free start enters it.
    hopeless: Flag

    @classmethod
    def none(cls, zero: Scalar) -> "Broken":
        return cls(jnp.int32(0), zero, zero, jnp.asarray(False))


def worst_row(
    on: Collocation, about: Linearised, excess: Excess | None, scales: Scales, rtol: Scalar
) -> Broken:
    layout, zero = on.layout, jnp.zeros_like(rtol)
    if not layout.can_conflict:
        return Broken.none(zero)
    rows = on.rows(about.values)
    sizes = jnp.where(on.is_inequality, rows, jnp.abs(rows))
    sizes = jnp.where(on.is_soft, 0, sizes) if layout.soft else sizes
    worst = jnp.argmax(sizes / scales.of_rows(on)).astype(jnp.int32)
    places = on.joined(jnp.arange(layout.rows), layout.rows + jnp.arange(layout.final_rows))
    fractions = on.joined(on.mesh.points()[..., None], jnp.ones(layout.final_rows, rows.dtype))
    found = Broken(places[worst].astype(jnp.int32), fractions[worst], sizes[worst], zero > 0)
    if excess is None or layout.soft:
        return found

    hard, first = len(layout.bounded), excess.at_start
    moves = jnp.pad(on.spread.any(1), (0, layout.controls), constant_values=True)
    moves &= (np.arange(len(moves)) != layout.own_states) | (not layout.free_horizon)
    uncontrolled = jnp.all((about.slopes.rates.rows[0, :, hard:] == 0) | ~moves, axis=(0, 2))
    shares = jnp.where(uncontrolled, first / scales.rows[hard:], 0)
    row, hopeless = jnp.argmax(shares).astype(jnp.int32), shares.max() > rtol / 2
    return select(hopeless, Broken(hard + row, zero, first[row], hopeless), found)
