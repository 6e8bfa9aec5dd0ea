"""What judges a step in a game, which has no one cost.

The step is split into the part that each player causes. What each gains by their own part, while
the others are half-way, is summed. In a game with a potential that is its change, to second order.
"""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from lqjax.interior.newton.condensing import Condensed
from lqjax.interior.scheme.conditions import Collocation
from lqjax.linalg.products import matmul
from lqjax.shapes import Matrices, Matrix


def own_parts(on: Collocation, matrix: Condensed, change: Array) -> Array:
    """The stack of each player's part of a `change` of z.

    What removes the defects is nobody's, and is divided as the rest is.
    """
    layout, mesh = on.layout, on.mesh
    n, dx, du = layout.states, *jnp.split(change, [layout.states], axis=-1)

    def advance(x: Matrix, row: tuple[Matrices, Matrix]) -> tuple[Matrix, Array]:
        response, du = row
        own = jnp.where(layout.owns[:, None], du, 0).reshape(layout.players, -1)
        v = jnp.concatenate([x, own], axis=1)
        stages = matmul(v, response[:, :n].reshape(-1, v.shape[1]).T).reshape(len(v), -1, n)
        return stages[:, -1], (x[:, None] if layout.discrete else stages).swapaxes(0, 1).reshape(
            len(du), -1
        )

    start = jnp.zeros((layout.players, n), change.dtype)
    caused = mesh.only_used(mesh.sweep(advance, start, (matrix.steps.response, du))[1])
    sizes = mesh.mean(caused).reshape(-1, n) + jnp.finfo(change.dtype).tiny ** 0.5
    caused = caused.reshape(*mesh.shape, -1, n)
    caused += sizes / sizes.sum(0) * (dx - reduce(jnp.add, jnp.unstack(caused, axis=2)))[:, :, None]
    return jnp.concatenate([caused.reshape(*mesh.shape, -1), du], -1)
