"""The block-arrowhead matrix, at a cost linear in its number of blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import identity_like
from lqjax.linalg.exponential import exp_action, norm
from lqjax.linalg.products import matmul, sum_of_products
from lqjax.shapes import Frame, Matrices, Matrix, PerPlayer, Scalar


class Arrow(NamedTuple):
    """[[corner, row₁ … rowₚ], [columnᵢ, diagonalᵢ]]. One diagonal block may stand for all."""

    corner: Matrix
    row: PerPlayer
    column: PerPlayer
    diagonal: Matrices

    def scaled(self, factor: Scalar) -> "Arrow":
        return jax.tree.map(lambda block: factor * block, self)

    def apply(self, y: Frame) -> Frame:
        top = matmul(self.corner, y[0]) + sum_of_products(self.row, y[1:])
        rest = matmul(self.column, y[0]) + matmul(self.diagonal, y[1:])
        return jnp.concatenate([top[None], rest])

    def dense(self) -> Matrix:
        p, n, _ = self.row.shape
        blocks = jnp.broadcast_to(self.diagonal, (p, n, n))
        spread = jnp.eye(p, dtype=blocks.dtype)[:, None, :, None] * blocks[:, :, None, :]
        wide = jnp.moveaxis(self.row, 0, 1).reshape(n, -1)
        return jnp.block(
            [[self.corner, wide], [self.column.reshape(-1, n), spread.reshape(p * n, -1)]]
        )

    def size(self) -> Scalar:
        """A bound on the 1-norm once rows and columns are scaled against each other."""
        norms = [jnp.abs(b).sum(-2).max(-1) for b in lax.stop_gradient(self)]
        coupling = matmul(norms[1][None], norms[2][:, None])[0, 0]
        return jnp.maximum(norms[0], norms[3].max()) + jnp.sqrt(coupling)

    def exp_action(self, y: Frame) -> Frame:
        return exp_action(Arrow.apply, self, self.size(), y)

    def cayley(self, y: Frame) -> Frame:
        """(I − K/2)⁻¹ (I + K/2) y = 2 (I − K/2)⁻¹ y − y, by eliminating the diagonal blocks."""
        identity = identity_like(self.corner)
        pivots = inverse(identity - self.diagonal / 2)
        column, rest = matmul(pivots, self.column / 2), matmul(pivots, y[1:])
        schur = identity - self.corner / 2 - sum_of_products(self.row / 2, column)
        top = matmul(inverse(schur), y[0] + sum_of_products(self.row / 2, rest))
        return 2 * jnp.concatenate([top[None], rest + matmul(column, top)]) - y


class Dense(NamedTuple):
    """A stacked matrix with no structure. It offers what `Arrow` does."""

    matrix: Matrix

    def scaled(self, factor: Scalar) -> "Dense":
        return Dense(factor * self.matrix)

    def dense(self) -> Matrix:
        return self.matrix

    def exp_action(self, y: Frame) -> Frame:
        return exp_action(dense_apply, self.matrix, norm(self.matrix), y)

    def cayley(self, y: Frame) -> Frame:
        return 2 * dense_apply(inverse(identity_like(self.matrix) - self.matrix / 2), y) - y


def dense_apply(matrix: Matrix, y: Frame) -> Frame:
    return matmul(matrix, y.reshape(len(matrix), -1)).reshape(y.shape)
