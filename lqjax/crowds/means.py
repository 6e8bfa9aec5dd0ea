"""A population, reduced to one player's deviation from the mean, and the mean.

The state is (xᵢ − x̄, x̄) and the control (uᵢ − ū, ū). Each half of the control depends only on its
half of the state, so the passes see two stacked players, each with those columns of P. The number
of players enters only through the share s = 1 / players of the means that is a player's own.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import symmetric_part
from lqjax.linalg.exponential import norm
from lqjax.linalg.products import congruence, matmul, matvec
from lqjax.linalg.spectrum import definite_inverse
from lqjax.problems.reduced import Reduced
from lqjax.problems.terms import Terms, in_parts
from lqjax.shapes import Matrices, Matrix, PerPlayer, Scalar, Vector
from lqjax.tracing.trees import take


def _blocks(rows: list[list[Any]], size: int, dtype: np.dtype) -> Matrix:
    """These multiples of the identity."""
    return jnp.kron(jnp.array(rows, dtype), jnp.eye(size, dtype=dtype))


def _transformed(left: Matrix, weight: Matrix, right: Matrix) -> Matrix:
    """leftᵀ weight right. What cancels is exactly zero, so that no cost sees it."""
    product = lambda a, b, c: matmul(a.T, matmul(b, c))
    value, terms = product(left, weight, right), product(*map(jnp.abs, (left, weight, right)))
    rounding = jnp.abs(value) <= 4 * jnp.finfo(value.dtype).eps * terms
    return value - lax.stop_gradient(jnp.where(rounding, value, 0))


class Means(Reduced):
    """The reduction of a `PopulationGame`, for one player's start."""

    def __init__(self, crowd: Any) -> None:
        d, m = crowd.sizes
        affine = any(getattr(crowd, name) is not None for name in ("c", "q", "r"))
        self._read(crowd, jnp.zeros(2 * d, crowd._dtype), 2 * m, affine)
        self.crowd = crowd._with(x0=None, QT=None, noise=None, common_noise=None, cov0=None)
        self.QT, self.discount = crowd._block("QT", crowd._end), crowd.discount
        if crowd.noise is not None or crowd.common_noise is not None:
            self.noise = crowd.noise, crowd.common_noise  # type: ignore[assignment]
        if crowd.cov0 is not None:
            self.cov0 = self._own_shocks(symmetric_part(crowd.cov0))

    @property
    def _share(self) -> Scalar:
        players = self.crowd.players
        return 1 / players + jnp.where(players >= 1, 0, jnp.nan).astype(self._dtype)

    @property
    def _spread(self) -> Scalar:
        """Zero for a lone player, who cannot deviate from the mean; otherwise one."""
        return (self.crowd.players > 1).astype(self._dtype)

    @property
    def _split(self) -> int | None:
        return None if self.form == "cooperative" else self.n // 2

    def _own_shocks(self, covariance: Matrix) -> Matrix:
        """What independent shocks to all players do to the state."""
        return block_diag((1 - self._share) * covariance, self._share * covariance)

    def _intensity(self, t: Scalar) -> Matrix:
        def square(G: Any) -> Matrix:
            G = jnp.zeros((self.n // 2, 1)) if G is None else G(t) if callable(G) else G
            G = jnp.asarray(G, self._dtype).reshape(self.n // 2, -1)
            return matmul(G, G.T)

        own, common = map(square, self.noise or (None, None))  # type: ignore[arg-type]
        return self._own_shocks(own) + block_diag(0 * common, common)

    def _joining(self, size: int) -> Matrix:
        """Takes (deviation, mean) to (own, mean)."""
        return _blocks([[self._spread, 1], [0, 1]], size, self._dtype)

    def _direction(self) -> Matrix:
        """What a player's own control does to the control."""
        return _blocks([[1 - self._share], [self._share]], self.crowd.sizes[1], self._dtype)

    def _state_form(self, weight: Matrix) -> Matrix:
        joining = self._joining(self.n // 2)
        return jnp.pad(_transformed(joining, symmetric_part(weight), joining), (0, self.affine))

    def player(self, t: Scalar) -> Terms:
        """The dynamics, and one player's cost."""
        crowd, n = self.crowd, self.n
        block, (of_x, of_u) = lambda name: crowd._block(name, t), map(self._joining, crowd.sizes)
        A, B = (
            block_diag(self._spread * block(name), block(name) + block(f"{name}_mean"))
            for name in "AB"
        )
        Q, R = self._state_form(block("Q")), _transformed(of_u, symmetric_part(block("R")), of_u)
        N = _transformed(of_x, block("N"), of_u)
        if self.affine:
            A, B = (
                jnp.pad(A, (0, 1)).at[n // 2 : n, n].set(block("c")),
                jnp.pad(B, ((0, 1), (0, 0))),
            )
            q = _transformed(of_x, block("q")[:, None], jnp.ones((1, 1), Q.dtype))[:, 0]
            Q, N = Q.at[:n, n].set(q).at[n, :n].set(q), jnp.vstack([N, matvec(of_u.T, block("r"))])
        crossed = crowd.N is not None or crowd.r is not None
        return Terms(A, B[None], Q[None], R[None], 0 * B.T[None], N[None] if crossed else None)

    def _terms(self, t: Scalar, origin: Vector | None = None) -> Terms:
        player = self.player(t)
        terms = self._planner(player) if self.form == "cooperative" else self._conditions(player)
        return terms._replace(discount=self._costate_discounts(player.A), game=player)

    def _costate_discounts(self, A: Matrix) -> Array | None:
        """With no share, the mean's costate is zero. Damping keeps an unstable mean from making
        its equation overflow or resonate."""
        if self.form != "open_loop":
            return self._discounts()
        damping = jnp.where(self._costate_units().T == 0, 2 * norm(A[: self.n, : self.n]), 0)
        return damping if self.discount is None else damping + self.discount

    def _apart(self, form: Matrices, rows: int, columns: int) -> Matrices:
        """A form's average over the players, in which deviations times means cancel."""
        height, width = form.shape[-2:]
        return jnp.where(
            (np.arange(height)[:, None] < rows) == (np.arange(width) < columns), form, 0
        )

    def _idle(self) -> Matrix:
        """A weight for the half of the control that a lone player lacks."""
        return _blocks([[1 - self._spread, 0], [0, 0]], self.crowd.sizes[1], self._dtype)

    def _planner(self, player: Terms) -> Terms:
        d, m = self.crowd.sizes
        Q, R = self._apart(player.Q, d, d), self._apart(player.R, m, m) + self._idle()
        N = None if player.N is None else self._apart(player.N, d, m)
        return Terms.build(player.A, player.B, Q, R, definite_inverse(R), N)

    def _costate_units(self) -> Array:
        """In open loop the mean's costate acts only through the share, and is carried times it.

        On its own it may grow without limit where the share is zero.
        """
        own = np.arange(self.n + self.affine) < self.n // 2
        return jnp.where(own, 1, self._share if self.form == "open_loop" else 1)[:, None]

    def _conditions(self, player: Terms) -> Terms:
        """The player's condition on their control, split into its deviation and its mean."""
        (d, m), direction, units = self.crowd.sizes, self._direction(), self._costate_units()
        halves = lambda a: jnp.stack(jnp.split(a, 2, axis=-1))
        R = halves(matmul(direction.T, player.R[0]) + self._idle()[:m])
        # This is NaN unless the player's own control has a price.
        inverted = inverse(R) + 0 * definite_inverse(congruence(player.R[0], direction))
        moves = direction
        if self.form == "open_loop":
            moves = _blocks([[1 - self._share], [1]], m, self._dtype)
        G, Q = matmul(inverted, matmul(player.B[0], moves).T), in_parts(units * player.Q, d)
        terms = Terms(player.A, halves(player.B[0]), Q, R, G)
        if player.N is None:
            return terms
        H = matmul(inverted, in_parts(matmul(player.N, direction).mT, d))
        return terms._replace(N=units * halves(player.N[0]), H=H)

    def _final_cost(self) -> PerPlayer:
        return self._state_form(jnp.asarray(self.QT))[None]

    def _terminal(self, T: Scalar, origin: Vector | None) -> PerPlayer:
        d, final = self.n // 2, self._final_cost()
        if self.form == "cooperative":
            return self._apart(final, d, d)
        return in_parts(self._costate_units() * final, d)

    def facing(self, t: Scalar, gains: Matrix) -> Terms:
        """The problem of a player who adds a control of their own to that of all, −gains x."""
        player, direction = self.player(t), self._direction()
        R, cross = congruence(player.R, direction), -matmul(gains.T, player.R)
        N = matmul(cross if player.N is None else cross + player.N, direction)
        identity = jnp.eye(len(player.A), dtype=self._dtype)
        A, Q = player.A - matmul(player.B[0], gains), player.running_cost(identity, gains)
        B, discount = matmul(player.B, direction), self._discounts()
        return Terms.build(A, B, Q, R, definite_inverse(R), N, discount=discount)

    def _alone(self, t: Scalar) -> Terms:
        still = jnp.zeros((self.control_sizes[0], self.n + self.affine), self._dtype)
        return take(self.facing(t, still).leading(self.n), None)

    def _final_alone(self) -> Matrices:
        return self._final_cost()[:, : self.n, : self.n]

    def shown_P(self, P: PerPlayer) -> Matrices:
        d, share = self.n // 2, self._share
        parting = _blocks([[1, -1], [0, 1]], d, self._dtype)
        rows = parting.T
        if self.form == "open_loop":
            rows = _blocks([[1 - share, 1], [-share, 1]], d, self._dtype)
        return matmul(rows, matmul(P.sum(-3), parting))

    def _shown(self, P: PerPlayer, K: Array, feedforward: Array) -> tuple[Array, Array, Array]:
        parting = _blocks([[1, -1], [0, 1]], self.n // 2, self._dtype)
        return self.shown_P(P), matmul(joined(K, -2), parting), joined(feedforward)


def joined(halves: Array, axis: int = -1) -> Array:
    """A player's own value, from its deviation and the mean."""
    return jnp.add(*jnp.split(halves, 2, axis))
