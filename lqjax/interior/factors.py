"""The Riccati sweep of Newton's matrix.

Its pivots are all positive only if the direction descends; `regularisation` sees to that.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lqjax.interior import players
from lqjax.interior.condensing import Condensed, CondensedStep
from lqjax.interior.conditions import (
    Collocation,
)
from lqjax.interior.layout import Layout
from lqjax.interior.mesh import STAGES
from lqjax.linalg.entries import identity_like, line, strided_diagonal, symmetric_part
from lqjax.linalg.products import congruence
from lqjax.shapes import Count, Flag, Matrices, Matrix, Vector
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.primitives import settle


class Factors(NamedTuple):
    #: For each step: P after it; and [[P, Kᵀ], [K, −(the curvature in u)⁻¹]] before it.
    later: Matrices
    swept: Matrices
    #: Whether each player's own problem is convex.
    convex: Flag
    #: In a game, whether the pivots of all controls together are positive, as for a potential.
    stable: Flag | None = None


class Workspace(NamedTuple):
    """The large arrays of the last direction, for the next to overwrite."""

    matrix: Condensed
    factors: Factors

    @classmethod
    def blank(cls, on: Collocation, dtype: np.dtype) -> "Workspace":
        layout, zeros = on.layout, lambda *shape: jnp.zeros((on.mesh.room, *shape), dtype)
        n, m, k, no = layout.states, layout.controls, layout.costates, jnp.asarray(False)
        in_v = zeros(k + STAGES * m, n + STAGES * m)
        curvature, response = zeros(STAGES, k + m, n + m), zeros(STAGES, n + m, n + STAGES * m)
        steps = CondensedStep(curvature, zeros(STAGES * n, STAGES * n), response, in_v)
        rows = jnp.zeros_like(on.row_weights)
        matrix = Condensed(steps, jnp.zeros((k, n), dtype), rows, rows)
        return cls(matrix, Factors(zeros(k, n), in_v, no, no if layout.is_game else None))


def _swept(H: Matrix, n: int) -> Matrix:
    """The symmetric sweep operator, on all but the first n rows. NaN unless they are definite."""
    index = np.arange(len(H))

    def eliminate(i: Count, H: Matrix) -> Matrix:
        k, row = n + i, settle(line(H, n + i, 0))
        pivot = line(row, k, 1)
        scaled = jnp.where(index == k, -1, row) / jnp.where(pivot > 0, pivot, jnp.nan)
        rest = jnp.where(index == k, scaled.T, H - row.T * scaled)
        return jnp.where((index == k)[:, None], scaled, rest)

    return fori_loop(len(H) - n, eliminate, H)


def _minimised(H: Matrix, n: int) -> Matrix:
    """The first n rows and columns of `_swept`."""

    def eliminate(i: Count, H: Matrix) -> Matrix:
        row = settle(line(H, n + i, 0))
        pivot = line(row, n + i, 1)
        return H - row.T * (row / jnp.where(pivot > 0, pivot, jnp.nan))

    return symmetric_part(fori_loop(len(H) - n, eliminate, H)[:n, :n])


def _factor_alone(P: Matrix, row: tuple[Vector, Matrices, Matrix, Vector]) -> tuple[Matrix, tuple]:
    (in_x, response, condensed, in_v), n = row, len(P)
    P += in_x * identity_like(P)
    H = condensed + congruence(P, response[-1, :n]) + in_v * identity_like(condensed)
    swept = _swept(symmetric_part(H), n)
    return swept[:n, :n], (P, swept)


class _GameToGo(NamedTuple):
    P: Matrices
    #: Each player's P if the others did not move.
    alone: Matrices
    stable: Flag


def _factor_game(layout: Layout, later: _GameToGo, row: tuple) -> tuple[_GameToGo, tuple]:
    (in_x, response, condensed, in_v), n = row, layout.states
    raised, end = in_x.reshape(-1, 1, n) * identity_like(later.P), response[-1, :n]
    condensed += layout.shared(in_v * identity_like(condensed), axis=0)
    curvature = lambda P: condensed + players.curvature_ahead(layout, end, P)
    own = players.own_parts(layout, curvature(later.alone + raised))
    alone = jax.vmap(partial(_minimised, n=n))(own)
    P = (later.P + raised).reshape(-1, n)
    swept, stable = players.eliminated(layout, curvature(P))
    before = _GameToGo(swept[: len(P), :n].reshape(-1, n, n), alone, later.stable & stable)
    return before, (P, swept)


def factor(
    on: Collocation, matrix: Condensed, shift: Vector, mirrors: Flag, into: Factors | None
) -> Factors:
    """With the stack `shift` added to the curvature.

    If it `mirrors` a control's negative curvature, a few such stages need not shift all others.
    """
    layout, steps, n = on.layout, matrix.steps, on.layout.states
    in_x, in_u = jnp.split(shift, [layout.costates])
    concave = jnp.maximum(-strided_diagonal(steps.curvature[..., layout.costates :, n:]), 0)
    in_u = on.mesh.weights[..., None] * in_u + jnp.where(mirrors, 2 * concave, 0)
    in_v = jnp.pad(in_u.reshape(len(in_u), -1), ((0, 0), (n, 0)))
    stacks = on.mesh.widths[:, None] * in_x, steps.response, steps.condensed, in_v
    sweep = partial(
        on.mesh.sweep, stacks=stacks, reverse=True, into=into and (into.later, into.swept)
    )
    if not layout.is_game:
        P, (later, swept) = sweep(_factor_alone, matrix.final)
        return Factors(later, swept, ~jnp.isnan(P[-1, -1]))
    final = matrix.final.reshape(-1, n, n)
    last = _GameToGo(final, final, jnp.asarray(True))
    first, (later, swept) = sweep(partial(_factor_game, layout), last)
    return Factors(later, swept, jnp.isfinite(first.alone + first.P).all(), first.stable)
