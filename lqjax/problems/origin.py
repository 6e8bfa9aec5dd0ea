"""What the state of a tracking problem is measured from."""

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import diagonal
from lqjax.linalg.products import matmul
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.terms import Terms
from lqjax.shapes import Scalar, Vector
from lqjax.tracing.flow import scan
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.trees import present


def choose_origin(game: LinearQuadratic) -> Vector | None:
    """A target that the state comes very close to, entry by entry; otherwise zero.

    Near a target, costs and controls are otherwise small differences of large numbers. That
    happens at T under a heavy final weight, and at t0 if the state starts there.
    """
    if game.x_ref is None or game.x0 is None or game.T is None:
        return None
    first = game._stack("x_ref", game.t0)[0]
    weights = jnp.abs(diagonal(game._stack("QT", game.T)))
    heaviest = jnp.argmax(weights, axis=0)
    last = jnp.take_along_axis(game._stack("x_ref", game.T), heaviest[None], axis=0)[0]
    return nearest_target(game, first, last, _is_heavy(game, weights.max(axis=0)))


def _is_heavy(game: LinearQuadratic, final_weights: Vector) -> Array:
    """Against what it costs to move each state; or in discrete time, against its running cost."""
    if game._discrete:
        running = jnp.abs(diagonal(game._stack("Q", game.t0))).max(axis=0)
        return final_weights > present(game._steps) * running
    T = present(game.T)
    return final_weights * reach(lax.stop_gradient(game._terms(T)).leading(game.n), T - game.t0) > 1


def nearest_target(game: LinearQuadratic, first: Vector, last: Vector, heavy: Array) -> Vector:
    """The `last` target where its weight is `heavy`, and else the `first` if x0 is near it."""
    # A batch that differs only in x0 shares its origin, and so its backward pass.
    near = batch_max(
        2 * jnp.abs(present(game.x0) - first) < jnp.abs(first),
        like=game._with(x0=None, xT=None, cov0=None),
    )
    return jnp.where(heavy, last, jnp.where(near, first, 0))


def reach(terms: Terms, span: Scalar) -> Vector:
    """Roughly the Gramian's diagonal: the square of how far a unit of cost moves each state."""
    time = span / (1 + span * jnp.abs(diagonal(terms.A)))
    direct = jnp.sqrt(time * diagonal(matmul(terms.B, terms.G)).max(axis=0))
    onward = lambda far, _: (jnp.maximum(far, time * (jnp.abs(terms.A) * far).max(axis=1)), None)
    return scan(onward, lax.stop_gradient(direct), length=len(time) - 1)[0] ** 2
