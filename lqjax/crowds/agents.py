"""An open-loop network, reduced to one Riccati equation for all its agents.

A player's control moves only their own state, so they need a costate for that state alone. Stacked,
these obey the equations of one control problem, except that its Q is not symmetric.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import diagonal
from lqjax.linalg.products import matmul, matvec
from lqjax.linalg.spectrum import definite_inverse
from lqjax.problems.games import present_weights
from lqjax.problems.joint import block_diagonal
from lqjax.problems.origin import nearest_target, reach
from lqjax.problems.reduced import Reduced
from lqjax.problems.terms import Terms
from lqjax.shapes import Matrices, Matrix, PerPlayer, Scalar, Vector


class StateCosts(NamedTuple):
    """What the players pay for the states, at one time or at the end. All have a player axis."""

    Q: Matrices
    W: Matrices
    graph: Matrix
    x_ref: Array
    offsets: Array

    def about(self, origin: Vector | None) -> "StateCosts":
        """The costs of x − origin."""
        if origin is None:
            return self
        shift = origin.reshape(self.x_ref.shape)
        return self._replace(x_ref=self.x_ref - shift, offsets=self.offsets - shift)

    def of(self, x: Array) -> Array:
        """Each player's cost, for states of shape (players, d)."""
        miss, places = x - self.x_ref, x - self.offsets
        # To expand their squares would lose the digits of a tight formation.
        gaps = places[:, None] - places
        spread = matmul(gaps.mT * self.graph[:, None], gaps)
        return jnp.sum(matvec(self.Q, miss) * miss, -1) + jnp.sum(self.W * spread, (-2, -1))

    def slopes(self, x: Array, weights: Array | None = None) -> Array:
        """Half the gradient, in each player's state, of their own cost or of the weighted sum."""
        places, own = x - self.offsets, matvec(self.Q, x - self.x_ref)
        own += matvec(self.W, self.graph.sum(1)[:, None] * places - matmul(self.graph, places))
        if weights is None:
            return own
        W = weights[:, None, None] * self.W
        drawn = matvec(self._followed(W), places) - matmul(self.graph.T, matvec(W, places))
        return weights[:, None] * own + drawn

    def _followed(self, W: Matrices) -> Matrices:
        """The summed weights of those who watch each player."""
        return matmul(self.graph.T, W.reshape(len(W), -1)).reshape(W.shape)

    def own(self) -> Matrices:
        """The weight of each player's own state."""
        return self.Q + self.graph.sum(1)[:, None, None] * self.W

    def matrix(self, weights: Array | None = None) -> Matrix:
        """The derivative of `slopes` in x."""
        each = 1 if weights is None else weights[:, None, None]
        W, n = each * self.W, self.x_ref.size
        links = (self.graph[:, None, :, None] * W[:, :, None]).reshape(n, n)
        if weights is None:
            return block_diagonal(self.own()) - links
        return block_diagonal(each * self.own() + self._followed(W)) - links - links.T


class Agents(Reduced):
    """The reduction of a `NetworkGame` in open loop, or of its team."""

    final: StateCosts

    def __init__(self, crowd: Any) -> None:
        affine = crowd.x_ref is not None or crowd.offsets is not None
        self._read(crowd, crowd._start().ravel(), crowd.players * crowd.sizes[1], affine)
        self.crowd = crowd._with(x0=None, QT=None, WT=None)
        self.final = crowd._state_costs(crowd._end, final=True)
        if affine:
            self.origin = lax.stop_gradient(self._choose_origin(crowd))

    def _choose_origin(self, crowd: Any) -> Vector:
        centre = lambda t: crowd._block("offsets" if crowd.x_ref is None else "x_ref", t).ravel()
        if crowd.T is None:
            return centre(self.t0)
        far = jax.vmap(reach, (0, None))(self._alone(crowd.T), crowd.T - self.t0)
        heavy = (jnp.abs(diagonal(self.final.own())) * far).ravel() > 1
        return nearest_target(self, centre(self.t0), centre(crowd.T), heavy)

    def _weights(self, t: Scalar) -> Array | None:
        """A team's weights at t."""
        if (weights := self.crowd.weights) is None:
            return None
        return present_weights(self.crowd, weights, t) + jnp.where(weights > 0, 0, jnp.nan).astype(
            self._dtype
        )

    def _state_weight_of(self, costs: StateCosts, t: Scalar, origin: Vector | None) -> PerPlayer:
        weights, costs = self._weights(t), costs.about(origin)
        Q = costs.matrix(weights)
        if not self.affine:
            return Q[None]
        column = costs.slopes(jnp.zeros_like(costs.x_ref), weights).reshape(-1, 1)
        row = 0 * column.T if weights is None else column.T
        return jnp.block([[Q, column], [row, 0 * column[:1]]])[None]

    def _terminal(self, T: Scalar, origin: Vector | None) -> PerPlayer:
        return self._state_weight_of(self.final, T, origin)

    def _terms(self, t: Scalar, origin: Vector | None = None) -> Terms:
        own, weights = self._alone(t), self._weights(t)
        each = 1 if weights is None else weights[:, None, None]
        blocks = own.A, own.B[:, 0], each * own.R[:, 0], own.G[:, 0] / each
        A, B, R, G = map(block_diagonal, blocks)
        Q = self._state_weight_of(self.crowd._state_costs(t), t, origin)
        if self.affine:
            drift = jnp.zeros_like(A[0]) if origin is None else matvec(A, origin)
            A = jnp.pad(jnp.column_stack([A, drift]), ((0, 1), (0, 0)))
            B, G = jnp.pad(B, ((0, 1), (0, 0))), jnp.pad(G, ((0, 0), (0, 1)))
        return Terms(A, B[None], Q, R[None], G[None], discount=self._costate_discounts())

    def _costate_discounts(self) -> Array | None:
        rates = self.crowd.discount
        if rates is None or not rates.ndim or self.form == "cooperative":
            return None if rates is None else rates.min()[None]
        each = jnp.repeat(rates, self.crowd.sizes[0])
        return jnp.pad(each, (0, self.affine), mode="edge")[None]

    def _alone(self, t: Scalar) -> Terms:
        crowd = self.crowd
        A, B, R = (crowd._block(name, t) for name in "ABR")
        Q, G = crowd._state_costs(t).own(), matmul(definite_inverse(R), B.mT)
        terms = Terms(A, B[:, None], Q[:, None], R[:, None], G[:, None])
        if crowd.discount is None:
            return terms
        return terms._replace(discount=jnp.broadcast_to(crowd.discount, len(A))[:, None])

    def _final_alone(self) -> Matrices:
        return self.final.own()

    def _shown(self, P: PerPlayer, K: Array, feedforward: Array) -> tuple[Array, Array, Array]:
        return P[..., 0, :, :], K, feedforward
