"""Newton's matrix, with all but v = (x at a step's start, u at its stages) eliminated.

Slacks and multipliers go at each stage, and the stages' states in each step. That leaves a
linear-quadratic problem in v. In a game the rows of every matrix are a stack; see `layout`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.layout import Layout
from lqjax.interior.newton.players import system_of
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised, Objective
from lqjax.linalg.elimination import block_inverse
from lqjax.linalg.entries import identity_like
from lqjax.linalg.products import few_products, matmul
from lqjax.shapes import Matrices, Matrix, Scalar, Vector
from lqjax.tracing.trees import present


class CondensedStep(NamedTuple):
    """One step, with its stages eliminated."""

    #: By z at each stage, with the rows' and the quadrature's weights.
    curvature: Matrices
    #: Takes defects to the changes of the stages' states that remove them.
    inverse: Matrix | None
    #: The derivative of z at the stages by v, and the curvature in v. In discrete time z is v, and
    #: the response is that of the next state.
    response: Matrices
    condensed: Matrix


class Condensed(NamedTuple):
    """Newton's matrix, before any shift."""

    steps: CondensedStep
    final: Matrix
    #: Each row's multiplier changes by this times the row, less its slack's share.
    stiffness: Vector
    #: The dual regularisation of each row.
    dual_shift: Vector
    #: As `Objective.unpaid` gives them, where there are soft rows.
    unpaid: Vector | None = None


def _stiffness(jacobian: Matrices, stiffness: Array) -> Matrices:
    """The curvature that rows add."""
    return matmul(jacobian.mT, stiffness[..., None] * jacobian)


def _stiffness_at_stages(layout: Layout, G: Matrices, stiffness: Array) -> Matrices:
    """A bound is on one entry, so its row adds only to the diagonal."""
    first = [len(layout.bounded) + layout.simple]
    (bounds, paths), (of_bounds, of_paths) = (
        jnp.split(G, first, -2),
        jnp.split(stiffness, first, -1),
    )
    diagonal = matmul(of_bounds[:, None], bounds**2, settled=True)
    return diagonal * identity_like(G) + _stiffness(paths, of_paths)


def _condense_step(
    on: Collocation, h: Scalar, F: Matrices, curvature: Matrices, smoothing: Vector
) -> CondensedStep:
    (stages, n, _), m, dtype, scheme = F.shape, len(smoothing), F.dtype, on.scheme
    coupled = h * scheme.butcher.astype(dtype)[:, None, :, None] * F.swapaxes(0, 1)
    by_x, by_u = (part.reshape(stages * n, -1) for part in jnp.split(coupled, [n], axis=-1))
    back = block_inverse(identity_like(by_x) - by_x, stages)
    starts = np.tile(np.eye(n, dtype=dtype), (stages, 1))
    x = matmul(back, jnp.concatenate([starts, by_u], axis=1), settled=True).reshape(stages, n, -1)
    u = np.eye(n + stages * m, dtype=dtype)[n:].reshape(stages, m, -1)
    response = jnp.concatenate([x, u], axis=1)
    curvature = h * scheme.weights.astype(dtype)[:, None, None] * curvature
    condensed = system_of(on).forces_on_v(response, few_products(curvature, response))
    top = np.einsum("s,smv->mv", scheme.top, u).astype(dtype)
    smoothed = on.layout.shared(h * matmul(top.T * smoothing, top), axis=0)
    return CondensedStep(curvature, back, response, condensed + smoothed)


def _discrete_step(h: Scalar, F: Matrices, curvature: Matrices) -> CondensedStep:
    response = np.eye(*F.shape[1:], dtype=F.dtype) + h * F
    return CondensedStep(h * curvature, None, response, h * curvature[0])


def condense(
    on: Collocation,
    now: Iterate,
    about: Linearised,
    objective: Objective,
    dual_shift: Vector,
    into: CondensedStep | None = None,
) -> Condensed:
    compliance = jnp.where(on.is_inequality, now.slack / now.multiplier, 0)
    unpaid = None if now.elastic is None else objective.unpaid(now.multiplier)
    compliance += 0 if unpaid is None else present(now.elastic) / unpaid
    stiffness = jnp.where(on.row_weights > 0, 1 / (compliance + dual_shift), 0)
    (along, final), slopes = on.split(stiffness), about.slopes
    layout, shape = on.layout, (on.mesh.capacity, 1, on.layout.controls)
    smoothing = jnp.broadcast_to(objective.weight * objective.smoothing, shape)[:, 0]

    def step(
        h: Scalar,
        F: Matrices,
        curvature: Matrices,
        G: Matrices,
        stiffness: Array,
        smoothing: Vector,
    ) -> CondensedStep:
        curvature += layout.shared(_stiffness_at_stages(layout, G, stiffness), axis=-2)
        if layout.discrete:
            return _discrete_step(h, F, curvature)
        return _condense_step(on, h, F, curvature, smoothing)

    def of_waypoints(at: np.ndarray) -> Matrices:
        densities = final[at] / on.mesh.weights[present(on.places).step, -1]
        return _stiffness(slopes.ending.rows[at, None], densities[:, None])

    curvature = on.with_waypoints(about.curvature, of_waypoints)
    if layout.discrete:
        # Nothing acts on the control at T, which stays where it is.
        idle = np.eye(layout.controls, dtype=curvature.dtype)
        curvature = curvature.at[-1, 0, layout.costates :, layout.states :].add(idle)
    stacks = on.mesh.widths, slopes.rates.dynamics, curvature, slopes.rates.rows, along, smoothing
    ending = _stiffness(slopes.ending.rows, jnp.where(layout.owns_final, final, 0))
    ending = about.final_curvature + ending.reshape(layout.costates, -1)
    return Condensed(on.mesh.map(step, *stacks, into=into), ending, stiffness, dual_shift, unpaid)
