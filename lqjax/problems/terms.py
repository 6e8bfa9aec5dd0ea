"""A problem's coefficients at one time, and the equations they define."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.linalg.arrow import Arrow
from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import identity_like
from lqjax.linalg.products import congruence, matmul, sum_of_products
from lqjax.shapes import Frame, Matrices, Matrix, PerPlayer
from lqjax.tracing.primitives import settle
from lqjax.tracing.trees import take


class Terms(NamedTuple):
    """x′ = Ax + ΣBᵢuᵢ, with uᵢ = −Gᵢλᵢ − Hᵢx and λᵢ = Pᵢx.

    All but A have a leading player axis, and controls are padded to one size. Terms that are
    zero are None, so that they cost nothing.
    """

    A: Matrix
    B: Matrices
    Q: PerPlayer
    R: Matrices
    #: R⁻¹Bᵀ
    G: Matrices
    N: Matrices | None = None
    #: R⁻¹Nᵀ
    H: Matrices | None = None
    #: R_cross, with zero blocks on its diagonal.
    cross: Matrices | None = None
    #: The game whose costs are reported, where these terms are a reduction of it.
    game: "Terms | None" = None

    @classmethod
    def build(
        cls,
        A: Matrix,
        B: Array,
        Q: Array,
        R: Array,
        R_inverse: Array,
        N: Array | None,
        **rest: object,
    ) -> "Terms":
        H = None if N is None else matmul(R_inverse, N.mT)
        return cls(A, B, Q, R, matmul(R_inverse, B.mT), N, H, **rest)  # type: ignore[arg-type]

    def effort(self, U: Matrix, V: Matrices) -> Matrices:
        """Minus the controls that go with states U and costates V."""
        effort = matmul(self.G, V, settled=self.H is None)
        return effort if self.H is None else settle(effort + matmul(self.H, U))

    def gain(self, P: PerPlayer) -> Matrices:
        gain = matmul(self.G, P, settled=True)
        return gain if self.H is None else gain + self.H

    def closed_loop(self, P: PerPlayer) -> Matrix:
        return self.A - sum_of_products(self.B, self.gain(P))

    def linear_field(self, U: Matrix, V: Matrices) -> tuple[Matrix, Matrices]:
        """The derivative of (U, V) in the linear form of the Riccati equation."""
        effort = self.effort(U, V)
        dU = matmul(self.A, U) - sum_of_products(self.B, effort)
        dV = -matmul(self.Q, U) - matmul(self.A.mT, V)
        return dU, dV if self.N is None else dV + matmul(self.N, effort)

    def feedback_field(self, U: Matrix, P: PerPlayer) -> tuple[Matrix, PerPlayer]:
        """The derivative of (U, P) in the feedback Nash equations, which have no linear form."""
        gain = self.gain(P)
        F = settle(self.A - sum_of_products(self.B, gain))
        PF = matmul(P, F, settled=True)
        return matmul(F, U), -PF - PF.mT - self.Q - self._control_cost(None, gain)

    def generator(self) -> Arrow:
        """The matrix of `linear_field`."""
        row = -matmul(self.B, self.G)
        if self.N is None or self.H is None:
            return Arrow(self.A, row, -self.Q, -self.A.mT[None])
        corner = self.A - sum_of_products(self.B, self.H)
        return Arrow(
            corner, row, matmul(self.N, self.H) - self.Q, matmul(self.N, self.G) - self.A.mT
        )

    def running_cost(self, X: Matrices, effort: Matrices) -> Matrices:
        """Each player's cost rate, as a quadratic form in whatever gives states X and `effort`."""
        game = self if self.game is None else self.game
        players, n, r = game.B.shape
        effort = effort.reshape(-1, X.shape[-1])[: players * r].reshape(players, r, -1)
        return congruence(game.Q, X[:n]) + game._control_cost(X[:n], effort)

    def _control_cost(self, X: Matrices | None, effort: Matrices) -> Matrices:
        """The part of the cost rate that involves controls; X is None for the identity."""
        cost = congruence(self.R, effort)
        if self.N is not None:
            mixed = matmul(self.N, effort)
            mixed = mixed if X is None else matmul(X.mT, mixed)
            cost -= mixed + mixed.mT
        if self.cross is not None:
            weighted = matmul(self.cross, effort)
            cost += sum_of_products(effort.mT, weighted)
        return cost

    def facing(self, player: Array, gains: Matrices) -> "Terms":
        """The control problem of `player` while the others play u = −gains x."""
        others = jnp.where((jnp.arange(len(gains)) == player)[:, None, None], 0, gains)
        own = take(self._replace(A=None, cross=None), player[None])  # type: ignore[arg-type]
        Q = own.Q
        if self.cross is not None:
            Q += sum_of_products(others.mT, matmul(self.cross[player], others))
        return own._replace(A=self.A - sum_of_products(self.B, others), Q=Q)

    def leading(self, n: int) -> "Terms":
        """The terms of the first n states alone."""
        N, H = (
            (None, None) if self.N is None or self.H is None else (self.N[:, :n], self.H[..., :n])
        )
        A, B, Q, G = self.A[:n, :n], self.B[:, :n], self.Q[:, :n, :n], self.G[..., :n]
        return Terms(A, B, Q, self.R, G, N, H, self.cross)

    def curvature(self) -> PerPlayer:
        """Each player's cost rate as a form in x, at the control that minimises it."""
        return self.Q if self.N is None or self.H is None else self.Q - matmul(self.N, self.H)

    def with_only(self, playing: Array) -> "Terms":
        """These terms, in which all but the `playing` have no cost, and so stand still."""
        masked = lambda a: None if a is None else jnp.where(playing[:, None, None], a, 0)
        return self._replace(Q=masked(self.Q), N=masked(self.N), H=masked(self.H))


def stacked(U: Matrix, V: Matrices) -> Frame:
    return jnp.concatenate([U[None], V])


def frame(P: PerPlayer) -> Frame:
    """(U, V) = (I, P)."""
    return stacked(identity_like(P), P)


def riccati_of(Y: Frame) -> PerPlayer:
    """P = V U⁻¹."""
    return matmul(Y[1:], inverse(Y[0]))
