"""What the state of a tracking problem is measured from."""

import jax.numpy as jnp

from lqjax.linalg.entries import diagonal, largest
from lqjax.linalg.products import matmul
from lqjax.problems.base import LinearQuadratic
from lqjax.shapes import Vector
from lqjax.tracing.primitives import batch_max


def choose_origin(game: LinearQuadratic) -> Vector | None:
    """A target that the state comes very close to, entry by entry; otherwise zero.

    Near a target, costs and controls are otherwise small differences of large numbers. That
    happens at T under a heavy final weight, and at t0 if the state starts there.
    """
    if game.x_ref is None or game.x0 is None or game.T is None:
        return None
    first = game._stack("x_ref", game.t0)[0]
    # A batch that differs only in x0 shares its origin, and so its backward pass.
    near = batch_max(
        2 * jnp.abs(game.x0 - first) < jnp.abs(first), like=game._with(x0=None, xT=None, cov0=None)
    )
    weights, terms = jnp.abs(diagonal(game._stack("QT", game.T))), game._terms(game.T)
    span, heaviest = game.T - game.t0, jnp.argmax(weights, axis=0)
    last = jnp.take_along_axis(game._stack("x_ref", game.T), heaviest[None], axis=0)[0]
    reach = largest(matmul(terms.B, terms.G)) * span * (1 + (largest(terms.A) * span) ** 2)
    return jnp.where(weights.max(axis=0) * reach > 1, last, jnp.where(near, first, 0))
