"""Differential games."""

from collections.abc import Iterator
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.entries import symmetric_part
from lqjax.linalg.products import combine
from lqjax.problems.arrays import as_real, concrete
from lqjax.problems.base import SHARED, LinearQuadratic, Model, Target
from lqjax.problems.control import Problem
from lqjax.problems.functions import record
from lqjax.problems.limits import require_dense
from lqjax.problems.reader import Coefficient, Reader
from lqjax.problems.reductions import cooperative_terms
from lqjax.shapes import Scalar
from lqjax.tracing.trees import is_traced, lenient

M = TypeVar("M", bound=Model)
_EQUILIBRIA = ("open_loop", "feedback", "stackelberg")


class Game(LinearQuadratic):
    """A game with x′ = Ax + ΣBᵢuᵢ + c, in which each player has the cost of a `Problem`.

    Player i also pays Σⱼ uⱼᵀRᵢⱼuⱼ for the others' controls. `B`, `Q`, `R`, `QT`, `N`,
    `x_ref`, `u_ref`, `q`, `r`, `qT` and `joint` are per player: a list with an entry each, where
    control sizes may differ, or one array or function with a leading player axis. Shape
    `(players,)` is a scalar each. The other arguments are those of `Problem`.

    Args:
        equilibrium: `"open_loop"` Nash, `"feedback"` Nash, or `"stackelberg"` (open loop, two
            players, player 0 leads).
        R_cross: The Rᵢⱼ: nested lists, or an array of shape `(players, players, r, r)`. Its
            diagonal is not used.
        discount: One rate, or one for each player.
        joint: For each player a symmetric M, which adds zᵀMz to their running cost; z is x followed
            by all controls in order. R plus its block for their own control must be definite.
        xT: In an open-loop game, a list with each player's own target, or None.
        CT: The same.
    """

    R_cross: Any
    #: Which players take part; None if all do.
    _active: Array | None
    #: Each player's linear cost on all the controls, from a population or from `discretize`.
    _prices: Coefficient | None
    equilibrium: str = eqx.field(static=True)

    @lenient
    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        *,
        T: Any = None,
        x0: Any = None,
        QT: Any = None,
        t0: Any = 0.0,
        equilibrium: Literal["open_loop", "feedback", "stackelberg"] = "open_loop",
        R_cross: Any = None,
        N: Any = None,
        c: Any = None,
        x_ref: Any = None,
        u_ref: Any = None,
        breakpoints: Any = None,
        q: Any = None,
        r: Any = None,
        qT: Any = None,
        discount: Any = None,
        joint: Any = None,
        xT: Any = None,
        CT: Any = None,
        noise: Any = None,
        cov0: Any = None,
        dt: Any = None,
    ) -> None:
        if equilibrium not in _EQUILIBRIA:
            raise ValueError(f"equilibrium must be one of {_EQUILIBRIA}; got {equilibrium!r}.")
        given = dict(A=A, B=B, Q=Q, R=R, T=T, x0=x0, QT=QT, t0=t0, R_cross=R_cross, N=N, c=c)
        given |= dict(
            x_ref=x_ref, u_ref=u_ref, breakpoints=breakpoints, q=q, r=r, qT=qT, joint=joint
        )
        read = self._read_common(
            given | dict(discount=discount, xT=xT, CT=CT, noise=noise, cov0=cov0, dt=dt)
        )
        n = self.n
        self.B, shapes = read.each(B, "B", (n, None))
        sizes = self.control_sizes = tuple(r for _, r in shapes)
        if equilibrium == "stackelberg" and len(sizes) != 2:
            raise ValueError(f'equilibrium="stackelberg" needs two players; got {len(sizes)}.')
        self.equilibrium, self._active, self._prices = equilibrium, None, None
        require_dense(len(sizes), n, read.dtype)
        self.Q = read.state_weights(Q, "Q", n, len(sizes))
        self.QT = read.state_weights(QT, "QT", n, len(sizes))
        players = len(sizes)
        self.joint = read.each_optional(joint, "joint", [(n + sum(sizes),) * 2] * players, "weight")
        self.R = read.control_weights(R, sizes, alone=self.joint is None)
        self.R_cross = read.cross_weights(R_cross, sizes)
        self.N = read.each_optional(N, "N", shapes)
        self.x_ref = read.each_optional(x_ref, "x_ref", [(n,)] * len(sizes))
        self.u_ref = read.each_optional(u_ref, "u_ref", [(size,) for size in sizes])
        self.q = read.each_optional(q, "q", [(n,)] * players)
        self.qT = read.each_optional(qT, "qT", [(n,)] * players)
        self.r = read.each_optional(r, "r", [(size,) for size in sizes])
        self.discount = read.discount(discount, players)
        self.xT, self.CT = read.targets(xT, CT, n, players)
        self._require_supported()
        unsupported = {"feedback": ("xT",), "stackelberg": ("xT", "joint", "noise", "cov0", "dt")}
        for name in unsupported.get(self._form(), ()):
            if getattr(self, name) is not None:
                raise ValueError(
                    f'{name} is not supported with equilibrium="{equilibrium}"; '
                    'it is with "open_loop".'
                )

    @lenient
    def cooperative(self, weights: Any = None) -> Problem:
        """The `Problem` that minimises Σ weights[i] Jᵢ over all the controls, joined in order.

        Its solution has each player's own cost in `player_costs` and in `player(i).cost`.

        Args:
            weights: A non-negative number for each player; by default all are 1.
        """
        return Cooperation(self, np.ones(self.players, self._dtype) if weights is None else weights)

    @lenient
    def with_active(self, count: Any) -> "Game":
        """This game with only its first `count` players; the rest are inactive padding.

        An inactive player has no control and no cost. Shapes stay the same and `count` may be
        traced, so games with different numbers of players run in one compiled batch.
        """
        return self._with(_active=first_players(count, self.players))

    def _stack(self, name: str, t: Scalar, value: Any = None, axes: tuple[int, ...] = ()) -> Array:
        stack = super()._stack(name, t, value, axes)
        if self._active is None or value is not None or name in SHARED:
            return stack
        idle = jnp.eye(stack.shape[-1], dtype=stack.dtype) if name == "R" else 0
        return jnp.where(self._active.reshape(-1, *[1] * (stack.ndim - 1)), stack, idle)

    def _player_axes(self, name: str) -> tuple[int, ...]:
        return () if name in SHARED else (self.players,)

    @property
    def _by_player(self) -> bool:
        return True

    def _joint_price(self, t: Scalar) -> Array | None:
        prices = self._prices(t) if callable(self._prices) else self._prices
        return prices if prices is None or self._active is None else self._active[:, None] * prices

    def _target(self, T: Scalar) -> Target | None:
        target = super()._target(T)
        if target is None or self._active is None:
            return target
        active = self._active[target.owners]
        return target._replace(
            C=jnp.where(active[:, None], target.C, 0), value=jnp.where(active, target.value, 0)
        )

    def _form(self) -> str:
        return self.equilibrium if self.players > 1 else "control"

    def _cross_weight(self, t: Scalar) -> Array | None:
        if self.R_cross is None:
            return None
        if isinstance(self.R_cross, tuple):
            cross = jnp.stack([self._stack("R", t, row) for row in self.R_cross])
        else:
            cross = self._stack("R", t, self.R_cross, (self.players,) * 2)
        cross = cross.reshape(self.players, self.players, *cross.shape[-2:])
        used: Any = ~np.eye(self.players, dtype=bool)
        if self._active is not None:
            used = self._active[:, None] & self._active & used
        return jnp.where(used[..., None, None], symmetric_part(cross), 0)

    def _named_values(self, t: Scalar) -> Iterator[tuple[str, Array]]:
        yield from super()._named_values(t)
        if (cross := self._cross_weight(t)) is not None:
            yield "R_cross", cross
        if self.joint is not None:
            yield "joint", self._stack("joint", t)


class ZeroSumGame(LinearQuadratic):
    """Player 0 minimises, and player 1 maximises, x(T)ᵀQT x(T) + ∫ xᵀQx + u₁ᵀR₁u₁ − u₂ᵀR₂u₂ dt.

    The other arguments are those of `Problem`.

    Args:
        B: `[B1, B2]`.
        R: `[R1, R2]`, both positive definite.
        r: `[r1, r2]`, which add 2r₁ᵀu₁ − 2r₂ᵀu₂: like R, each is a cost to its own player.
        joint: Not supported, and nor are `xT` and `CT`. Use a `Game` with opposite costs.
    """

    @lenient
    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        *,
        T: Any = None,
        x0: Any = None,
        QT: Any = None,
        t0: Any = 0.0,
        c: Any = None,
        breakpoints: Any = None,
        q: Any = None,
        r: Any = None,
        qT: Any = None,
        discount: Any = None,
        joint: Any = None,
        xT: Any = None,
        CT: Any = None,
        noise: Any = None,
        cov0: Any = None,
        dt: Any = None,
    ) -> None:
        given = dict(A=A, B=B, Q=Q, R=R, T=T, x0=x0, QT=QT, t0=t0, c=c, breakpoints=breakpoints)
        for name, value in dict(joint=joint, xT=xT, CT=CT).items():
            if value is not None:
                raise ValueError(
                    f"{name} is not supported in a ZeroSumGame. Use a Game with opposite costs."
                )
        read = self._read_common(
            given | dict(q=q, r=r, qT=qT, discount=discount, noise=noise, cov0=cov0, dt=dt)
        )
        self.B, shapes = read.each(B, "B", [(self.n, None)] * 2)
        self.control_sizes = tuple(r for _, r in shapes)
        self.R = read.control_weights(R, self.control_sizes, alone=True)
        self.Q, self.QT = read.state_weight(Q, "Q", self.n), read.state_weight(QT, "QT", self.n)
        self.q, self.qT = read.optional(q, "q", (self.n,)), read.optional(qT, "qT", (self.n,))
        self.r = read.each_optional(r, "r", [(size,) for size in self.control_sizes])
        self.discount = read.discount(discount)
        self.N = self.x_ref = self.u_ref = self.xT = self.CT = None

    def _form(self) -> str:
        return "zero_sum"

    def _player_axes(self, name: str) -> tuple[int, ...]:
        return (2,) if name in ("B", "R", "r") else ()

    def _signed(self, stack: Array) -> Array:
        return jnp.concatenate([stack, -stack])

    def _cross_weight(self, t: Scalar) -> Array:
        return (np.eye(2) - 1).astype(self._dtype)[..., None, None] * self._control_weight(t)


class Cooperation(Problem):
    """A game played as one team. It is solved from `game` and `weights`.

    `B`, `Q`, `R`, `N` and `QT` show the team's weights; all else about the costs stays in `game`.
    """

    game: Game
    weights: Array

    def __init__(self, game: Game, weights: Any) -> None:
        read = Reader({"dtype": game.t0})
        if (rates := concrete(game.discount)) is not None and rates.ndim and np.ptp(rates) == 0:
            game = game._with(discount=read.discount(rates[0]))
        self.game, self.weights = game, read.fixed(weights, "weights", (game.players,))
        if (given := concrete(self.weights)) is not None and np.any(given < 0):
            raise ValueError(f"weights must not be negative; got {given}.")
        alone = game.R_cross is None and game.joint is None and not game._discrete
        if given is not None and alone and np.any(given == 0):
            raise ValueError(
                f"weights must be positive, or the team's R is singular: the control of player "
                f"{int(np.argmin(given))} would cost nothing; got {given}."
            )
        n, used, weights = game.n, np.flatnonzero(game._controls), self.weights
        present = lambda t: present_weights(game, weights, t)

        def team(part: Any) -> Any:
            function = record(
                lambda t: part(cooperative_terms(game._terms(t), present(t))), read.dtype
            )
            return function(game.t0) if function.program.constant else function

        self.B = team(lambda terms: terms.B[0, :n][:, used])
        self.Q = team(lambda terms: terms.Q[0, :n, :n])
        self.R = team(lambda terms: terms.R[0][np.ix_(used, used)])
        self.N = (
            None
            if game.N is None and game.joint is None
            else team(lambda terms: terms.N[0, :n][:, used])
        )
        end = game.t0 if game.T is None else game.T
        self.QT = combine(present(end), game._state_weight("QT", end))
        self.q = self.r = self.qT = self.discount = self.xT = self.CT = self.noise = self.cov0 = (
            None
        )
        self.A, self.c, self.x0, self.t0, self.T = game.A, game.c, game.x0, game.t0, game.T
        self.breakpoints, self.x_ref, self.u_ref = game.breakpoints, None, None
        self.n, self.control_sizes, self.dt, self._steps = n, (len(used),), game.dt, game._steps

    def _form(self) -> str:
        return "cooperative"


def first_players(count: Any, players: int) -> Array:
    """Which of the `players` are among the first `count`."""
    number = as_real(count, "count")
    if number.shape or not (is_traced(number) or number in range(1, players + 1)):
        raise ValueError(f"count must be an integer from 1 to {players}; got {count!r}.")
    return jnp.arange(players) < number


def present_weights(game: LinearQuadratic, weights: Array, t: Scalar) -> Array:
    """A team's weights at t. It discounts as its most patient member does, so the others fade."""
    if game.discount is None or not game.discount.ndim:
        return weights
    return weights * jnp.exp((game.discount.min() - game.discount) * (t - game.t0))


def players_of(problem: M) -> M:
    """The problem whose players own the controls and the costs."""
    return getattr(problem, "game", problem)
