"""The last pivots of Newton's matrix: those of a free horizon and a free start."""

import jax.numpy as jnp
import numpy as np

from lqjax.interior.newton.elimination import swept
from lqjax.interior.newton.system import Factors
from lqjax.interior.scheme.conditions import Collocation
from lqjax.linalg.products import congruence, matvec
from lqjax.shapes import Flag, Matrix, Vector

# A free horizon changes by at most this share in a step. The cost is often linear in it, and a
# short horizon is a trap where the constraints are broken the least.
_HORIZON_STEP = 0.5


def curvature_in_parameters(on: Collocation, factors: Factors) -> tuple[Matrix, Flag]:
    """That of the cost to go from the start, swept on the free start; and whether it is convex in
    that."""
    layout, n = on.layout, on.layout.states
    P = factors.swept[0, :n, :n]
    if not layout.free_starts:
        return P[-1:, -1:], jnp.asarray(True)
    H = congruence(P, on.spread) + jnp.diag(~on.spread.any(0))
    return swept(H, len(layout.free_starts), symmetric=True)


def change_of_start(
    on: Collocation, start: Vector, factors: Factors, slopes: tuple[Vector, Vector], exact: bool
) -> Vector:
    """From the `slopes` of the cost to go and of the Lagrangian. An `exact` one is Newton's."""
    layout = on.layout
    if not layout.parameters:
        return jnp.zeros_like(start)
    H, free = curvature_in_parameters(on, factors)[0], int(layout.free_horizon)
    slope = matvec(on.spread.T, slopes[0]) + slopes[1][layout.own_states :]
    # The force on the horizon while the start follows it, and the start's change without it.
    change = matvec(H[:, free:], slope[free:]) if layout.free_starts else 0 * slope
    if free:
        force, pivot = change[0] - slope[0], H[0, 0]
        if not exact:
            pivot = jnp.maximum(pivot, jnp.abs(force) / (_HORIZON_STEP * start[layout.own_states]))
        change = jnp.where(np.arange(len(H)) == 0, force / pivot, change - H[:, 0] * force / pivot)
    return matvec(on.spread, change)
