"""Newton's system in a game.

The stages' response to v serves all players, and each needs only their own rows of the curvature
in v. So the work for each is that of their own problem, beside one elimination of all controls.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.layout import Layout
from lqjax.interior.newton.elimination import swept
from lqjax.interior.newton.system import Factors, NewtonSystem, OnePlayer, Row
from lqjax.interior.scheme.conditions import Collocation
from lqjax.linalg.entries import identity_like, symmetric_part
from lqjax.linalg.products import few_products, matmul
from lqjax.shapes import Flag, Matrices, Matrix
from lqjax.tracing.primitives import settle


class _Places(NamedTuple):
    """Each player's part of v, padded to one size."""

    #: Where its entries are in v, and in a stack for v.
    in_v: np.ndarray
    in_stack: np.ndarray
    real: np.ndarray

    @classmethod
    def of(cls, layout: Layout, stages: int) -> "_Places":
        n, owns = layout.states, np.tile(layout.owns, stages)
        order = np.argsort(~owns, axis=1, kind="stable")[:, : owns.sum(1).max()]
        x = np.arange(layout.costates).reshape(-1, n)
        real = np.hstack([x >= 0, np.take_along_axis(owns, order, 1)])
        return cls(np.hstack([x % n, n + order]), np.hstack([x, layout.costates + order]), real)


def _taken(matrix: Matrix, rows: np.ndarray) -> Array:
    return matrix.at[rows].get(mode="promise_in_bounds")


def rows_by_player(layout: Layout, forces: Array) -> Matrices:
    """Of a stack of matrices at the stages: each player's rows for x, one stage after another."""
    split = forces[:, : layout.costates].reshape(len(forces), layout.players, -1, forces.shape[-1])
    return split.swapaxes(0, 1).reshape(layout.players, -1, forces.shape[-1])


class _ToGo(NamedTuple):
    P: Matrices
    #: Each player's P if the others did not move.
    alone: Matrices
    stable: Flag


class Players(NamedTuple):
    layout: Layout
    places: _Places

    def _pulled_back(self, response: Matrix, forces: Matrices) -> Matrix:
        """The stack for v of each player's `forces` on states that have this `response` to v."""
        in_v, in_stack, real = self.places
        each = few_products(_taken(response.T, in_v), forces)
        sources = np.flatnonzero(real)[np.argsort(in_stack[real])]
        return _taken(each.reshape(-1, each.shape[-1]), sources)

    def _curvature_ahead(self, end: Matrix, P: Matrices) -> Matrix:
        """The stack for v of each player's P, where the step's `end` has this response to v."""
        forces = matmul(P.reshape(-1, len(end)), end)
        return self._pulled_back(end, forces.reshape(self.layout.players, len(end), -1))

    def _own_parts(self, H: Matrix) -> Matrices:
        """Each player's curvature in their part of v, from the stack H, while others are still."""
        in_v, in_stack, real = self.places
        # Whole rows are taken several times as fast as single entries.
        columns = settle(_taken(H, in_stack).mT, apart=True)
        rows = in_v + H.shape[1] * np.arange(self.layout.players)[:, None]
        own = _taken(columns.reshape(-1, columns.shape[-1]), rows)
        real = real[:, :, None] & real[:, None]
        return own if real.all() else jnp.where(real, own, identity_like(own))

    def forces_on_v(self, response: Matrices, forces: Array, settled: bool = False) -> Matrix:
        layout, flat = self.layout, lambda stages: stages.reshape(-1, stages.shape[-1])
        of_x, on_u = flat(response[:, : layout.states]), flat(forces[:, layout.costates :])
        through_x = self._pulled_back(of_x, rows_by_player(layout, forces))
        return through_x + jnp.pad(on_u, ((layout.costates, 0), (0, 0)))

    def factors(self, backward: Callable, final: Matrix) -> Factors:
        final = final.reshape(self.layout.players, self.layout.states, -1)
        first, (later, H) = backward(self._riccati_step, _ToGo(final, final, jnp.asarray(True)))
        return Factors(later, H, jnp.isfinite(first.alone + first.P).all(), first.stable)

    def _riccati_step(self, later: _ToGo, row: Row) -> tuple[_ToGo, tuple[Matrix, Matrix]]:
        layout, n = self.layout, self.layout.states
        raised, end = row.in_x.reshape(-1, 1, n) * identity_like(later.P), row.response[-1, :n]
        condensed = row.condensed + layout.shared(row.in_v * identity_like(row.condensed), axis=0)
        curvature = lambda P: condensed + self._curvature_ahead(end, P)
        best = lambda H: symmetric_part(swept(H, len(H) - n, symmetric=True)[0][:n, :n])
        alone = jax.vmap(best)(self._own_parts(curvature(later.alone + raised)))
        P = (later.P + raised).reshape(-1, n)
        # Only the controls' rows take part in the pivoting. The others then follow in one product.
        by_x, by_u = jnp.split(curvature(P), [len(P)])
        by_u, stable = swept(by_u, len(by_u), symmetric=False)
        by_x = jnp.where(np.arange(by_x.shape[1]) < n, by_x, 0) - matmul(by_x[:, n:], by_u)
        before = _ToGo(by_x[:, :n].reshape(-1, n, n), alone, later.stable & stable)
        return before, (P, jnp.concatenate([by_x, by_u]))


def system_of(on: Collocation) -> NewtonSystem:
    layout = on.layout
    return Players(layout, _Places.of(layout, on.scheme.stages)) if layout.is_game else OnePlayer()
