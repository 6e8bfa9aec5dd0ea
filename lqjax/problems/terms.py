"""A problem's coefficients at one time, and the equations they define."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.arrow import Arrow, Dense
from lqjax.linalg.elimination import inverse, solve
from lqjax.linalg.entries import identity_like
from lqjax.linalg.products import congruence, matmul, sum_of_products
from lqjax.shapes import Frame, Matrices, Matrix, PerPlayer
from lqjax.tracing.primitives import settle
from lqjax.tracing.trees import take


class Coupling(NamedTuple):
    """What `joint` adds beyond a player's own Q, N and R. All controls are joined in order."""

    #: Each player's weights on x and the others' controls, and on pairs of controls.
    N: Matrices
    R: Matrices
    #: Takes the controls that each would choose alone to those that are best against each other.
    mix: Matrix | None


class Terms(NamedTuple):
    """x′ = Ax + ΣBᵢuᵢ, with uᵢ = −Gᵢλᵢ − Hᵢx and λᵢ = Pᵢx.

    All but A have a leading player axis, and controls are padded to one size. Terms that are
    zero are None, so that they cost nothing.
    """

    A: Matrix
    B: Matrices
    Q: PerPlayer
    R: Matrices
    #: R⁻¹Bᵀ. Discrete time has neither this nor H, since R may be singular there.
    G: Matrices
    N: Matrices | None = None
    #: R⁻¹Nᵀ
    H: Matrices | None = None
    #: R_cross, with zero blocks on its diagonal.
    cross: Matrices | None = None
    coupling: Coupling | None = None
    #: Each player's discount rate; or one for each entry of their costate.
    discount: Array | None = None
    #: The intensity GGᵀ of the noise.
    noise: Matrix | None = None
    #: The game whose costs are reported, where these terms are a reduction of it.
    game: "Terms | None" = None

    @classmethod
    def build(
        cls,
        A: Matrix,
        B: Array,
        Q: Array,
        R: Array,
        R_inverse: Array | None,
        N: Array | None,
        **rest: object,
    ) -> "Terms":
        if R_inverse is None:
            return cls(A, B, Q, R, None, N, **rest)  # type: ignore[arg-type]
        H = None if N is None else matmul(R_inverse, N.mT)
        return cls(A, B, Q, R, matmul(R_inverse, B.mT), N, H, **rest)  # type: ignore[arg-type]

    def effort(self, U: Matrix, V: Matrices) -> Matrices:
        """Minus the controls that go with states U and costates V."""
        effort = matmul(self.G, V, settled=self.H is None)
        return self._mixed(effort if self.H is None else settle(effort + matmul(self.H, U)))

    def gain(self, P: PerPlayer) -> Matrices:
        gain = matmul(self.G, P, settled=True)
        return self._mixed(gain if self.H is None else gain + self.H)

    def _mixed(self, effort: Matrices) -> Matrices:
        if self.coupling is None or self.coupling.mix is None:
            return effort
        return matmul(self.coupling.mix, _joined(effort), settled=True).reshape(effort.shape)

    def _discounted(self, slope: Matrices, V: Matrices) -> Matrices:
        if self.discount is None:
            return slope
        return slope + self.discount.reshape(len(self.discount), -1, 1) * V

    def closed_loop(self, P: PerPlayer) -> Matrix:
        return self.A - sum_of_products(self.B, self.gain(P))

    def linear_field(self, U: Matrix, V: Matrices) -> tuple[Matrix, Matrices]:
        """The derivative of (U, V) in the linear form of the Riccati equation."""
        effort = self.effort(U, V)
        dU = matmul(self.A, U) - sum_of_products(self.B, effort)
        dV = -matmul(self.Q, U) - matmul(self.A.mT, V)
        if self.coupling is not None:
            dV += matmul(self.coupling.N, _joined(effort))
        return dU, self._discounted(dV if self.N is None else dV + matmul(self.N, effort), V)

    def frame_field(self, Y: Array) -> Array:
        """`linear_field`, for U stacked on V."""
        return stacked(*self.linear_field(Y[0], Y[1:]))

    def feedback_field(self, U: Matrix, P: PerPlayer) -> tuple[Matrix, PerPlayer]:
        """The derivative of (U, P) in the feedback Nash equations, which have no linear form."""
        gain = self.gain(P)
        F = settle(self.A - sum_of_products(self.B, gain))
        PF = matmul(P, F, settled=True)
        slope = -PF - PF.mT - self.Q - self._control_cost(None, gain)
        return matmul(F, U), self._discounted(slope, P)

    def typical_field(self, U: Matrix, parts: PerPlayer) -> tuple[Matrix, PerPlayer]:
        """The same for identical players, whose one P is the sum of its `parts`."""
        gain, P = self.gain(parts), parts.sum(0, keepdims=True)
        F = settle(self.A - sum_of_products(self.B, gain))
        PF = matmul(P, F, settled=True)
        slope = -PF - PF.mT - self.running_cost(identity_like(F), gain)
        return matmul(F, U), self._discounted(slope, P)

    def generator(self) -> Arrow | Dense:
        """The matrix of `linear_field`."""
        if self.coupling is not None:
            players, n, _ = self.Q.shape
            basis = jnp.eye((players + 1) * n, dtype=self.A.dtype).reshape(players + 1, n, -1)
            return Dense(_joined(self.frame_field(basis)))
        row, diagonal = (
            -matmul(self.B, self.G),
            self._discounted(-self.A.mT[None], identity_like(self.A)),
        )
        if self.N is None or self.H is None:
            return Arrow(self.A, row, -self.Q, diagonal)
        corner = self.A - sum_of_products(self.B, self.H)
        return Arrow(
            corner, row, matmul(self.N, self.H) - self.Q, matmul(self.N, self.G) + diagonal
        )

    def running_cost(self, X: Matrices, effort: Matrices) -> Matrices:
        """Each player's cost rate, as a quadratic form in whatever gives states X and `effort`."""
        game = self if self.game is None else self.game
        players, n, r = game.B.shape
        effort = effort.reshape(-1, X.shape[-1])[: players * r].reshape(players, r, -1)
        return congruence(game.Q, X[:n]) + game._control_cost(X[:n], effort)

    def cost_under(self, gain: Matrices) -> PerPlayer:
        """Each stacked player's running cost as a form in x, where u = −gain x."""
        return self.Q + self._control_cost(None, gain)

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
        if self.coupling is not None:
            mixed = matmul(self.coupling.N, _joined(effort))
            mixed = mixed if X is None else matmul(X.mT, mixed)
            cost += congruence(self.coupling.R, _joined(effort)) - mixed - mixed.mT
        return cost

    def facing(self, player: Array, gains: Matrices) -> "Terms":
        """The control problem of `player` while the others play u = −gains x."""
        others = jnp.where((jnp.arange(len(gains)) == player)[:, None, None], 0, gains)
        own = take(self._replace(A=None, cross=None, coupling=None, noise=None), player[None])  # type: ignore[arg-type]
        own = own._replace(A=self.A - sum_of_products(self.B, others))
        if self.cross is None and self.coupling is None:
            return own
        own = own._replace(Q=own.Q + self._control_cost(None, others)[player])
        if self.coupling is None:
            return own
        against = matmul(_joined(others).T, self.coupling.R[player])
        N = -against.reshape(len(self.A), *gains.shape[:2])[None, :, player]
        N = N if own.N is None else own.N + N
        return own._replace(N=N, H=None if own.G is None else solve(own.R, N.mT))

    def _resized(self, resize: Callable[[Array, tuple[int, ...]], Array]) -> "Terms":
        """These terms, with `resize(term, axes)` applied along the axes that run over states."""
        axes = dict(A=(0, 1), B=(1,), Q=(1, 2), G=(2,), N=(1,), H=(2,), noise=(0, 1))
        axes |= dict(discount=(1,)) if np.ndim(self.discount) == 2 else {}  # type: ignore[arg-type]
        given = {name: a for name in axes if (a := getattr(self, name)) is not None}
        resized: dict[str, Any] = {name: resize(a, axes[name]) for name, a in given.items()}
        terms = self._replace(**resized)
        if self.coupling is None:
            return terms
        return terms._replace(coupling=self.coupling._replace(N=resize(self.coupling.N, (1,))))

    def leading(self, n: int) -> "Terms":
        """The terms of the first n states alone."""
        first = lambda a, axes: a[tuple(slice(n if i in axes else None) for i in range(a.ndim))]
        return self._resized(first)._replace(game=self.game and self.game.leading(n))

    def extended(self, count: int) -> "Terms":
        """These terms with `count` more states, which stay constant and cost nothing."""
        padded = lambda a, axes: jnp.pad(a, [(0, count * (i in axes)) for i in range(a.ndim)])
        return self._resized(padded)._replace(game=self.game or self)

    def undiscounted(self, discrete: bool = False) -> "Terms":
        """Terms with the same P where all discount alike, since that only shifts the modes."""
        if self.discount is None:
            return self
        if discrete:
            fade = jnp.exp(-self.discount.min() / 2)
            return self._replace(A=fade * self.A, B=fade * self.B, discount=None)
        shifted = self.A - self.discount.min() / 2 * identity_like(self.A)
        return self._replace(A=shifted, discount=None)

    def curvature(self) -> PerPlayer:
        """Each player's cost rate as a form in x, at the control that minimises it."""
        if self.N is None or self.H is None:
            return self.Q
        # What rounding leaves of a perfect square has no sign.
        terms, left = matmul(jnp.abs(self.N), jnp.abs(self.H)), self.Q - matmul(self.N, self.H)
        rounding = 4 * (self.R.shape[-1] + len(self.A)) * jnp.finfo(terms.dtype).eps
        return left + rounding * terms * identity_like(terms)

    def magnitudes(self) -> "Terms":
        """The terms' sizes, with signs such that nothing cancels in any of the equations above."""
        sizes: Terms = jax.tree.map(jnp.abs, self)
        minus: Callable = lambda a: None if a is None else -a
        return sizes._replace(G=-sizes.G, H=minus(sizes.H), discount=minus(sizes.discount))

    def with_only(self, playing: Array) -> "Terms":
        """These terms, in which all but the `playing` have no cost, and so stand still."""
        masked: Callable = lambda a: None if a is None else jnp.where(playing[:, None, None], a, 0)
        terms = self._replace(Q=masked(self.Q), N=masked(self.N), H=masked(self.H))
        if (coupling := self.coupling) is None or coupling.mix is None:
            return terms
        mix = jnp.where(playing.all(), coupling.mix, identity_like(coupling.mix))
        return terms._replace(coupling=Coupling(masked(coupling.N), coupling.R, mix))


def _joined(blocks: Matrices) -> Matrix:
    """The blocks one above the other."""
    return blocks.reshape(-1, blocks.shape[-1])


def stacked(U: Matrix, V: Matrices) -> Frame:
    return jnp.concatenate([U[None], V])


def in_parts(P: Matrices, split: int) -> PerPlayer:
    """From one matrix, two: that of its columns before `split`, and that of the others."""
    return jnp.where((np.arange(P.shape[-1]) >= split) == np.arange(2)[:, None, None], P, 0)


def frame(P: PerPlayer) -> Frame:
    """(U, V) = (I, P)."""
    return stacked(identity_like(P), P)


def riccati_of(Y: Frame) -> PerPlayer:
    """P = V U⁻¹."""
    return matmul(Y[1:], inverse(Y[0]))
