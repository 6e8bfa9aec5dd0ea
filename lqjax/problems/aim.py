"""A target as the passes see it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.linalg.products import matmul, matvec
from lqjax.shapes import Matrices, Matrix, PerPlayer, Scalar, Vector


class Aim(NamedTuple):
    """How a target is approached. Only the accuracy depends on it."""

    #: For each row, the final weight that steadies the closed loop, and one that holds it firmly.
    weights: Array
    prices: Array
    #: Takes the added states to the multipliers. Columns past the Gramian's rank are zero.
    basis: Matrix
    #: Its rows are the combinations of the target's that these states move, one each.
    combinations: Matrix
    gramian: Matrix

    @classmethod
    def plain(cls, weights: Array) -> "Aim":
        identity = jnp.eye(len(weights), dtype=weights.dtype)
        return cls(weights, weights, identity, identity, identity)

    def multiplier(self, xT: Vector, added: Vector) -> Vector:
        """Those of the target's rows, from the `added` states."""
        return self.weights * xT + matvec(self.basis, added)

    def condition(self) -> Scalar:
        """How far the multipliers amplify a rounding of the Gramian."""
        left, middle, right = map(jnp.abs, (self.combinations, self.gramian, self.basis))
        return jnp.maximum(matmul(left, matmul(middle, right)).max(), 1)


class Constraint(NamedTuple):
    """The rows of a target C x(T) = xT, over the whole state."""

    C: Matrices
    aim: Aim
    #: The rows at their prices, as a final weight for each player.
    penalty: PerPlayer
