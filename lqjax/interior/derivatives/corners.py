"""The derivative of u beside a corner, as at either end of an arc along a constraint on x.

That derivative jumps at the corner, but the barrier spreads the jump over about a thousandth of
the horizon. There it is taken from the smooth piece on its own side, which the crossing of the two
pieces tells: Harten's subcell resolution (J. Comput. Phys. 83, 1989).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lqjax.linalg.products import combine
from lqjax.shapes import Scalar, Vector

# Each piece is a parabola through u at one, two and three times this distance from the time asked.
_SPACING = 1 / 256
_NODES = _SPACING * np.array([[-1, -2, -3], [1, 2, 3]])
# From those three values to the parabola's at that time, and to its two derivatives in spacings.
_PARABOLA = np.array([[3, -3, 1], [-2.5, 4, -1.5], [1, -2, 1]])
# Over one spacing, a corner turns by at least this share of the control's size.
_LEAST_TURN = 1e-4


def one_sided(u: Callable[[Scalar], Vector], fraction: Scalar, sizes: Vector) -> Vector:
    """`u(fraction)`, or beside a corner the piece that it lies on."""
    own, nodes = u(fraction), fraction + _NODES.astype(fraction.dtype)
    values = jax.vmap(jax.vmap(u))(jnp.clip(nodes, 0, 1)).swapaxes(0, 1)
    (early, late), rises, bends = combine(_PARABOLA, values)
    turn = rises.sum(0)
    # In spacings, how far ahead the pieces cross.
    ahead = lax.stop_gradient((early - late) / turn)
    piece = jnp.where(ahead > 0, early, late)
    # A corner between a piece's own nodes bends that piece more than it turns it.
    corner = jnp.abs(turn) > jnp.maximum(2 * jnp.abs(bends).max(0), _LEAST_TURN * sizes)
    near = (jnp.abs(ahead) < 0.5) & (jnp.abs(piece - own) < jnp.abs(turn) / 10)
    return jnp.where(corner & near & (nodes.min() > 0) & (nodes.max() < 1), piece, own)
