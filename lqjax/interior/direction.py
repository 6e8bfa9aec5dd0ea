"""Newton's direction, by a Riccati sweep.

Slacks and multipliers are eliminated at each stage, and the stages' states in each step. That
leaves a linear-quadratic problem in v = (x at a step's start, u at its stages). The pivots of its
sweep are all positive only if the direction descends, so the curvature is shifted until they are.
In a game the rows of every matrix are a stack; see `layout` and `players`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior import players
from lqjax.interior.conditions import (
    TOP_DEGREE,
    Collocation,
    Iterate,
    Linearised,
    Objective,
    Residual,
    mixed,
    pulled,
    pulled_by_owners,
)
from lqjax.interior.layout import Layout
from lqjax.interior.mesh import BUTCHER, STAGES, WEIGHTS
from lqjax.linalg.elimination import block_inverse
from lqjax.linalg.entries import identity_like, line, strided_diagonal, symmetric_part
from lqjax.linalg.products import congruence, matmul, matvec
from lqjax.shapes import Count, Flag, Matrices, Matrix, Scalar, Vector
from lqjax.tracing.flow import fori_loop

# A free horizon changes by at most this share in a step. The cost is often linear in it, and a
# short horizon is a trap where the constraints are broken the least.
_HORIZON_STEP = 0.5


class _Step(NamedTuple):
    """One step, with its stages eliminated."""

    #: By z at each stage, with the rows' and the quadrature's weights.
    curvature: Matrices
    #: Takes defects to the changes of the stages' states that remove them.
    inverse: Matrix
    #: The derivative of z at the stages by v, and the curvature in v.
    response: Matrices
    condensed: Matrix


class Condensed(NamedTuple):
    """Newton's matrix, before any shift."""

    steps: _Step
    final: Matrix
    #: Each row's multiplier changes by this times the row, less its slack's share.
    stiffness: Vector
    #: The dual regularisation of each row.
    give: Vector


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

    steps: _Step
    factors: Factors

    @classmethod
    def blank(cls, on: Collocation, dtype: np.dtype) -> "Workspace":
        layout, zeros = on.problem.layout, lambda *shape: jnp.zeros((on.mesh.room, *shape), dtype)
        n, m, k, no = layout.states, layout.controls, layout.costates, jnp.asarray(False)
        in_v = zeros(k + STAGES * m, n + STAGES * m)
        curvature, response = zeros(STAGES, k + m, n + m), zeros(STAGES, n + m, n + STAGES * m)
        steps = _Step(curvature, zeros(STAGES * n, STAGES * n), response, in_v)
        return cls(steps, Factors(zeros(k, n), in_v, no, no if layout.is_game else None))


def _stiffness(jacobian: Matrices, stiffness: Array) -> Matrices:
    """The curvature that rows add."""
    return matmul(jacobian.mT, stiffness[..., None] * jacobian)


def _by_player(layout: Layout, forces: Array) -> Matrices:
    """Of a stack of matrices at the stages: each player's rows for x, one stage after another."""
    split = forces[:, : layout.costates].reshape(STAGES, layout.players, -1, forces.shape[-1])
    return split.swapaxes(0, 1).reshape(layout.players, -1, forces.shape[-1])


def _in_v(layout: Layout, response: Matrices, forces: Array, settled: bool = False) -> Matrix:
    """The forces on v that `forces` on z at the stages amount to."""
    flat = lambda stages: stages.reshape(-1, stages.shape[-1])
    if not layout.is_game:
        return matmul(flat(response).T, flat(forces), settled)
    of_x = flat(response[:, : layout.states])
    through_x = players.pulled_back(layout, of_x, _by_player(layout, forces))
    return through_x + jnp.pad(flat(forces[:, layout.costates :]), ((layout.costates, 0), (0, 0)))


def _condense_step(
    layout: Layout, h: Scalar, F: Matrices, curvature: Matrices, smoothing: Vector
) -> _Step:
    n, m, dtype = F.shape[-2], len(smoothing), F.dtype
    coupled = h * BUTCHER.astype(dtype)[:, None, :, None] * F.swapaxes(0, 1)
    by_x, by_u = (part.reshape(STAGES * n, -1) for part in jnp.split(coupled, [n], axis=-1))
    back = block_inverse(identity_like(by_x) - by_x, STAGES)
    starts = np.tile(np.eye(n, dtype=dtype), (STAGES, 1))
    x = matmul(back, jnp.concatenate([starts, by_u], axis=1), settled=True).reshape(STAGES, n, -1)
    u = np.eye(n + STAGES * m, dtype=dtype)[n:].reshape(STAGES, m, -1)
    response = jnp.concatenate([x, u], axis=1)
    curvature = h * WEIGHTS.astype(dtype)[:, None, None] * curvature
    condensed = _in_v(layout, response, matmul(curvature, response, settled=True))
    top = np.einsum("s,smv->mv", TOP_DEGREE, u).astype(dtype)
    smoothed = layout.shared(h * matmul(top.T * smoothing, top), axis=0)
    return _Step(curvature, back, response, condensed + smoothed)


def condense(
    on: Collocation,
    now: Iterate,
    about: Linearised,
    objective: Objective,
    give: Vector,
    into: _Step | None = None,
) -> Condensed:
    room = jnp.where(on.is_inequality, now.slack / now.multiplier, 0)
    stiffness = jnp.where(on.row_weights > 0, 1 / (room + give), 0)
    (along, final), slopes = on.split(stiffness), about.slopes
    layout, smoothing = on.problem.layout, objective.weight * objective.smoothing

    def step(h: Scalar, F: Matrices, curvature: Matrices, G: Matrices, stiffness: Array) -> _Step:
        curvature += layout.shared(_stiffness(G, stiffness), axis=-2)
        return _condense_step(layout, h, F, curvature, smoothing)

    stacks = on.mesh.widths, slopes.rates.dynamics, about.curvature, slopes.rates.rows, along
    ending = _stiffness(slopes.ending.rows, jnp.where(layout.owns_final, final, 0))
    ending = about.final_curvature + ending.reshape(layout.costates, -1)
    return Condensed(on.mesh.map(step, *stacks, into=into), ending, stiffness, give)


def _swept(H: Matrix, n: int) -> Matrix:
    """The symmetric sweep operator, on all but the first n rows. NaN unless they are definite."""
    index = np.arange(len(H))

    def eliminate(i: Count, H: Matrix) -> Matrix:
        k, row = n + i, line(H, n + i, 0)
        pivot = line(row, k, 1)
        scaled = jnp.where(index == k, -1, row) / jnp.where(pivot > 0, pivot, jnp.nan)
        rest = jnp.where(index == k, scaled.T, H - row.T * scaled)
        return jnp.where((index == k)[:, None], scaled, rest)

    return fori_loop(len(H) - n, eliminate, H)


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
    own = players.own_curvatures(layout, condensed, end, later.alone + raised)
    alone = jax.vmap(partial(_swept, n=n))(symmetric_part(own))[:, :n, :n]
    P = (later.P + raised).reshape(-1, n)
    ahead = players.pulled_back(layout, end, matmul(P, end).reshape(layout.players, n, -1))
    swept, stable = players.eliminated(layout, condensed + ahead)
    before = _GameToGo(swept[: len(P), :n].reshape(-1, n, n), alone, later.stable & stable)
    return before, (P, swept)


def factor(
    on: Collocation, matrix: Condensed, shift: Vector, mirrors: Flag, into: Factors | None
) -> Factors:
    """With the stack `shift` added to the curvature.

    If it `mirrors` a control's negative curvature, a few such stages need not shift all others.
    """
    layout, steps, n = on.problem.layout, matrix.steps, on.problem.layout.states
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


class _Plan(NamedTuple):
    """What the backward half of a solve leaves for a step."""

    #: The change of z that removes the defects, and that of u at an unchanged start.
    offset: Array
    feedforward: Vector
    #: The slope of the cost to go after the step.
    later: Vector


def _retreat(layout: Layout, slope: Vector, row: tuple) -> tuple[Vector, _Plan]:
    step, P, swept, force, defects = row
    n, m, k = layout.states, layout.controls, layout.costates
    offset = matvec(step.inverse, defects.ravel(), settled=True).reshape(STAGES, n)
    ahead = slope + matvec(P, offset[-1])
    force += matvec(step.curvature[..., :n], offset)
    force += jnp.pad(ahead[None], ((STAGES - 1, 0), (0, m)))
    in_v = _in_v(layout, step.response, force[..., None], settled=True)[:, 0]
    moved = matvec(swept[:, n:], in_v[k:], settled=True)
    return in_v[:k] - moved[:k], _Plan(jnp.pad(offset, ((0, 0), (0, m))), moved[k:], slope)


def _advance(layout: Layout, x: Vector, row: tuple) -> tuple[Vector, tuple[Array, Array]]:
    step, P, swept, force, plan = row
    n, k = layout.states, layout.costates
    v = jnp.concatenate([x, plan.feedforward - matvec(swept[k:, :n], x)])
    z = matvec(step.response, v, settled=True) + plan.offset
    ahead = jnp.pad((plan.later + matvec(P, z[-1, :n]))[None], ((STAGES - 1, 0), (0, 0)))
    force = force[:, :k] + matvec(step.curvature[:, :k], z) + ahead
    of_stages = matmul(step.inverse.T, _by_player(layout, force[..., None])[..., 0].T)
    return z[-1, :n], (z, of_stages.reshape(STAGES, n, -1).mT.reshape(STAGES, k))


def direction(
    on: Collocation,
    now: Iterate,
    about: Linearised,
    matrix: Condensed,
    factors: Factors,
    residual: Residual,
    exact: bool = False,
) -> Iterate:
    """The change that removes `residual`, to first order. Only an `exact` one is linear in it.

    Its change of u leaves out what feedback laws add.
    """
    mesh, sweep, slopes = on.mesh, on.mesh.scan if exact else on.mesh.sweep, about.slopes
    G, C, layout = slopes.rates.rows, slopes.ending.rows, on.problem.layout
    rows = residual.rows - residual.complementarity / jnp.where(on.is_inequality, now.multiplier, 1)
    along, final = on.split(matrix.stiffness * rows)
    force = residual.by_z + mesh.weights[..., None] * layout.shared(pulled(G, along))
    known = matrix.steps, factors.later, factors.swept, force
    slope, stacks = pulled_by_owners(layout, C, final), (*known, residual.defects)
    slope, plans = sweep(partial(_retreat, layout), slope, stacks, reverse=True)
    start = jnp.zeros_like(now.start)
    if layout.free_horizon:
        n = len(slope) - 1
        force_on_T, pivot = -(slope + residual.by_start)[n], factors.swept[0, n, n]
        if not exact:
            pivot = jnp.maximum(pivot, jnp.abs(force_on_T) / (_HORIZON_STEP * now.start[n]))
        start = start.at[n].set(force_on_T / pivot)
    end, (z, of_stages) = sweep(partial(_advance, layout), start, (*known, plans))
    z, costate = mesh.only_used(z), mesh.only_used(mixed((BUTCHER / WEIGHTS).T, of_stages))
    moved = on.joined(matvec(G, z), matvec(C, end))
    multiplier = matrix.stiffness * (rows + moved)
    slack = jnp.where(on.is_inequality, matrix.give * multiplier - residual.rows - moved, 0)
    return Iterate(start, z, costate, slack, multiplier)
