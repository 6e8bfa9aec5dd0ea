"""The Riccati sweep of Newton's matrix.

Its pivots are all positive only if the direction descends; `regularisation` sees to that.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from lqjax.interior.newton.condensing import Condensed, CondensedStep
from lqjax.interior.newton.parameters import curvature_in_parameters
from lqjax.interior.newton.players import system_of
from lqjax.interior.newton.system import Factors, Row
from lqjax.interior.scheme.conditions import Collocation
from lqjax.linalg.entries import strided_diagonal
from lqjax.shapes import Flag, Vector


class Workspace(NamedTuple):
    """The large arrays of the last direction, for the next to overwrite."""

    matrix: Condensed
    factors: Factors

    @classmethod
    def blank(cls, on: Collocation) -> "Workspace":
        dtype = on.mesh.edges.dtype
        layout, zeros = on.layout, lambda *shape: jnp.zeros((on.mesh.capacity, *shape), dtype)
        n, m, k, no = layout.states, layout.controls, layout.costates, jnp.asarray(False)
        s = on.scheme.stages
        in_v = zeros(k + s * m, n + s * m)
        curvature, response = zeros(s, k + m, n + m), zeros(s, n + m, n + s * m)
        steps = CondensedStep(curvature, zeros(s * n, s * n), response, in_v)
        if layout.discrete:
            steps = steps._replace(inverse=None, response=zeros(1, n, n + m))
        rows = jnp.zeros_like(on.row_weights)
        matrix = Condensed(
            steps, jnp.zeros((k, n), dtype), rows, rows, rows if layout.soft else None
        )
        return cls(matrix, Factors(zeros(k, n), in_v, no, no if layout.is_game else None))


def factor(
    on: Collocation, matrix: Condensed, shift: Vector, mirrors: Flag, into: Factors | None
) -> Factors:
    """With the stack `shift` added to the curvature. It may have one for each step.

    If it `mirrors` a control's negative curvature, a few such stages need not shift all others.
    """
    layout, steps, n = on.layout, matrix.steps, on.layout.states
    in_x, in_u = jnp.split(jnp.atleast_2d(shift), [layout.costates], axis=1)
    concave = jnp.maximum(-strided_diagonal(steps.curvature[..., layout.costates :, n:]), 0)
    in_u = on.mesh.weights[..., None] * in_u[:, None] + jnp.where(mirrors, 2 * concave, 0)
    in_v = jnp.pad(in_u.reshape(len(in_u), -1), ((0, 0), (n, 0)))
    rows = Row(steps.response, steps.condensed, on.mesh.widths[:, None] * in_x, in_v)
    before = into and (into.later, into.swept)
    backward = partial(on.mesh.sweep, stacks=rows, reverse=True, into=before)
    factors = system_of(on).factors(backward, matrix.final)
    if not layout.free_starts:
        return factors
    return factors._replace(convex=factors.convex & curvature_in_parameters(on, factors)[1])
