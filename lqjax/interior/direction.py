"""Newton's direction, by a Riccati sweep.

Slacks and multipliers are eliminated at each stage, and the stages' states in each step. That
leaves a linear-quadratic problem in v = (x at a step's start, u at its stages). The pivots of its
sweep are all positive only if the direction descends, so the curvature is shifted until they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.conditions import (
    TOP_DEGREE,
    Collocation,
    Iterate,
    Linearised,
    Objective,
    Residual,
    mixed,
    pulled,
)
from lqjax.interior.mesh import BUTCHER, STAGES, WEIGHTS
from lqjax.linalg.elimination import inverse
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
    convex: Flag


def _stiffened(curvature: Matrices, jacobian: Matrices, stiffness: Array) -> Matrices:
    return curvature + matmul(jacobian.mT, stiffness[..., None] * jacobian)


def _condense_step(h: Scalar, F: Matrices, curvature: Matrices, smoothing: Vector) -> _Step:
    n, m, dtype = F.shape[-2], len(smoothing), F.dtype
    coupled = h * BUTCHER.astype(dtype)[:, None, :, None] * F.swapaxes(0, 1)
    by_x, by_u = (part.reshape(STAGES * n, -1) for part in jnp.split(coupled, [n], axis=-1))
    back = inverse(identity_like(by_x) - by_x, transition=True)
    starts = np.tile(np.eye(n, dtype=dtype), (STAGES, 1))
    x = matmul(back, jnp.concatenate([starts, by_u], axis=1), settled=True).reshape(STAGES, n, -1)
    u = np.eye(n + STAGES * m, dtype=dtype)[n:].reshape(STAGES, m, -1)
    response = jnp.concatenate([x, u], axis=1)
    curvature = h * WEIGHTS.astype(dtype)[:, None, None] * curvature
    flat = lambda stages: stages.reshape(-1, n + STAGES * m)
    condensed = matmul(flat(response).T, flat(matmul(curvature, response, settled=True)))
    top = np.einsum("s,smv->mv", TOP_DEGREE, u).astype(dtype)
    return _Step(curvature, back, response, condensed + h * matmul(top.T * smoothing, top))


def condense(
    on: Collocation, now: Iterate, about: Linearised, objective: Objective, give: Vector
) -> Condensed:
    room = jnp.where(on.is_inequality, now.slack / now.multiplier, 0)
    stiffness = jnp.where(on.row_weights > 0, 1 / (room + give), 0)
    (along, final), slopes = on.split(stiffness), about.slopes
    smoothing = objective.weight * objective.smoothing

    def step(h: Scalar, F: Matrices, curvature: Matrices, G: Matrices, stiffness: Array) -> _Step:
        return _condense_step(h, F, _stiffened(curvature, G, stiffness), smoothing)

    stacks = on.mesh.widths, slopes.rates.dynamics, about.curvature, slopes.rates.rows, along
    ending = _stiffened(about.final_curvature, slopes.ending.rows, final)
    return Condensed(on.mesh.map(step, *stacks), ending, stiffness, give)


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


def factor(on: Collocation, matrix: Condensed, shift: Vector, mirrors: Flag) -> Factors:
    """With `shift`, for each entry of z, added to the curvature.

    If it `mirrors` a control's negative curvature, a few such stages need not shift all others.
    """
    n = len(matrix.final)
    in_x, in_u = jnp.split(shift, [n])
    concave = jnp.maximum(-strided_diagonal(matrix.steps.curvature[..., n:, n:]), 0)
    in_u = on.mesh.weights[..., None] * in_u + jnp.where(mirrors, 2 * concave, 0)
    in_v = jnp.pad(in_u.reshape(len(in_u), -1), ((0, 0), (n, 0)))

    def retreat(P: Matrix, row: tuple[Scalar, Matrices, Matrix, Vector]) -> tuple[Matrix, tuple]:
        h, response, condensed, in_v = row
        P += h * in_x * identity_like(P)
        H = condensed + congruence(P, response[-1, :n]) + in_v * identity_like(condensed)
        swept = _swept(symmetric_part(H), n)
        return swept[:n, :n], (P, swept)

    stacks = on.mesh.widths, matrix.steps.response, matrix.steps.condensed, in_v
    P, (later, swept) = on.mesh.sweep(retreat, matrix.final, stacks, reverse=True)
    return Factors(later, swept, ~jnp.isnan(P[-1, -1]))


class _Plan(NamedTuple):
    """What the backward half of a solve leaves for a step."""

    #: The change of z that removes the defects, and that of u at an unchanged start.
    offset: Array
    feedforward: Vector
    #: The slope of the cost to go after the step.
    later: Vector


def _retreat(slope: Vector, row: tuple) -> tuple[Vector, _Plan]:
    step, P, swept, force, defects = row
    n, width = len(P), force.shape[-1]
    offset = matvec(step.inverse, defects.ravel(), settled=True).reshape(STAGES, n)
    ahead = slope + matvec(P, offset[-1])
    force += matvec(step.curvature[..., :n], offset)
    force += jnp.pad(ahead[None], ((STAGES - 1, 0), (0, width - n)))
    in_v = matvec(step.response.reshape(STAGES * width, -1).T, force.ravel(), settled=True)
    moved = matvec(swept[:, n:], in_v[n:], settled=True)
    return in_v[:n] - moved[:n], _Plan(jnp.pad(offset, ((0, 0), (0, width - n))), moved[n:], slope)


def _advance(x: Vector, row: tuple) -> tuple[Vector, tuple[Array, Array]]:
    step, P, swept, force, plan = row
    n = len(x)
    v = jnp.concatenate([x, plan.feedforward - matvec(swept[n:, :n], x)])
    z = matvec(step.response, v, settled=True) + plan.offset
    ahead = jnp.pad((plan.later + matvec(P, z[-1, :n]))[None], ((STAGES - 1, 0), (0, 0)))
    force = force[:, :n] + matvec(step.curvature[:, :n], z) + ahead
    return z[-1, :n], (z, matvec(step.inverse.T, force.ravel()).reshape(STAGES, n))


def direction(
    on: Collocation,
    now: Iterate,
    about: Linearised,
    matrix: Condensed,
    factors: Factors,
    residual: Residual,
    exact: bool = False,
) -> Iterate:
    """The change that removes `residual`, to first order. Only an `exact` one is linear in it."""
    mesh, sweep, slopes = on.mesh, on.mesh.scan if exact else on.mesh.sweep, about.slopes
    G, C = slopes.rates.rows, slopes.ending.rows
    rows = residual.rows - residual.complementarity / jnp.where(on.is_inequality, now.multiplier, 1)
    along, final = on.split(matrix.stiffness * rows)
    force = residual.by_z + mesh.weights[..., None] * pulled(G, along)
    known = matrix.steps, factors.later, factors.swept, force
    slope, plans = sweep(_retreat, pulled(C, final), (*known, residual.defects), reverse=True)
    start = jnp.zeros_like(slope)
    if on.problem.layout.free_horizon:
        n = len(slope) - 1
        force_on_T, pivot = -(slope + residual.by_start)[n], factors.swept[0, n, n]
        if not exact:
            pivot = jnp.maximum(pivot, jnp.abs(force_on_T) / (_HORIZON_STEP * now.start[n]))
        start = start.at[n].set(force_on_T / pivot)
    end, (z, of_stages) = sweep(_advance, start, (*known, plans))
    z, costate = mesh.only_used(z), mesh.only_used(mixed((BUTCHER / WEIGHTS).T, of_stages))
    moved = on.joined(matvec(G, z), matvec(C, end))
    multiplier = matrix.stiffness * (rows + moved)
    slack = jnp.where(on.is_inequality, matrix.give * multiplier - residual.rows - moved, 0)
    return Iterate(start, z, costate, slack, multiplier)
