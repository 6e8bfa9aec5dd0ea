"""One step of the Riccati sweep in a game, where v is x at its start and u at its stages.

The stages' response to v serves all players, and each needs only their own rows of the curvature
in v. So the work for each is that of their own problem, beside one elimination of all controls.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.layout import Layout
from lqjax.interior.mesh import STAGES
from lqjax.linalg.entries import identity_like, line
from lqjax.linalg.products import few_products, matmul
from lqjax.shapes import Count, Flag, Matrices, Matrix
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.primitives import settle


class _Places(NamedTuple):
    """Each player's part of v, padded to one size."""

    #: Where its entries are in v, and in a stack for v.
    in_v: np.ndarray
    in_stack: np.ndarray
    real: np.ndarray

    @classmethod
    def of(cls, layout: Layout) -> "_Places":
        n, owns = layout.states, np.tile(layout.owns, STAGES)
        order = np.argsort(~owns, axis=1, kind="stable")[:, : owns.sum(1).max()]
        x = np.arange(layout.costates).reshape(-1, n)
        real = np.hstack([x >= 0, np.take_along_axis(owns, order, 1)])
        return cls(np.hstack([x % n, n + order]), np.hstack([x, layout.costates + order]), real)


def _taken(matrix: Matrix, rows: np.ndarray) -> Array:
    return matrix.at[rows].get(mode="promise_in_bounds")


def pulled_back(layout: Layout, response: Matrix, forces: Matrices) -> Matrix:
    """The stack for v of each player's `forces` on states that have this `response` to v."""
    places = _Places.of(layout)
    each = few_products(_taken(response.T, places.in_v), forces)
    sources = np.flatnonzero(places.real)[np.argsort(places.in_stack[places.real])]
    return _taken(each.reshape(-1, each.shape[-1]), sources)


def curvature_ahead(layout: Layout, end: Matrix, P: Matrices) -> Matrix:
    """The stack for v of each player's P, where the step's `end` has this response to v."""
    forces = matmul(P.reshape(layout.costates, -1), end)
    return pulled_back(layout, end, forces.reshape(layout.players, layout.states, -1))


def own_parts(layout: Layout, H: Matrix) -> Matrices:
    """Each player's curvature in their part of v, from the stack H, while others stand still."""
    places = _Places.of(layout)
    # Whole rows are taken several times as fast as single entries.
    columns = settle(_taken(H, places.in_stack).mT, apart=True)
    rows = places.in_v + H.shape[1] * np.arange(layout.players)[:, None]
    own = _taken(columns.reshape(-1, columns.shape[-1]), rows)
    real = places.real[:, :, None] & places.real[:, None]
    return own if real.all() else jnp.where(real, own, identity_like(own))


def eliminated(layout: Layout, H: Matrix) -> tuple[Matrix, Flag]:
    """The sweep operator on the controls of the stack H, and whether its pivots are positive."""
    n, (by_x, by_u) = layout.states, jnp.split(H, [layout.costates])
    rows, columns = np.arange(len(by_u))[:, None], np.arange(H.shape[1])

    def eliminate(k: Count, state: tuple[Matrix, Flag]) -> tuple[Matrix, Flag]:
        H, positive = state
        row, column = line(H, k, 0), settle(line(H, n + k, 1))
        pivot = line(row, n + k, 1)
        scaled = jnp.where(columns == n + k, -1, row) / pivot
        rest = jnp.where(columns == n + k, 0, H) - column * scaled
        return jnp.where(rows == k, scaled, rest), positive & (pivot[0, 0] > 0)

    swept, positive = fori_loop(len(by_u), eliminate, (by_u, jnp.asarray(True)))
    rest = jnp.where(columns < n, by_x, 0) - matmul(by_x[:, n:], swept)
    return jnp.concatenate([rest, swept]), positive
