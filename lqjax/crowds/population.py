"""Any number of identical players, coupled through their means."""

import dataclasses
import math
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.crowds.base import Crowd, reported, standing
from lqjax.crowds.dense import dense_population
from lqjax.crowds.means import Means, joined
from lqjax.problems import checks
from lqjax.problems.arrays import as_real, concrete, on_device
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.reader import Coefficient, Reader, fit, is_absent, shape_hint
from lqjax.shapes import Flag, Scalar, Tree
from lqjax.solving.linear_quadratic import Request, solve_one
from lqjax.solving.options import read_player
from lqjax.solving.solution import Record, Solution, evaluate
from lqjax.solving.values import Player, Values
from lqjax.tracing.trees import lenient, present, take

#: For each weight, what runs along its axes: a state's entries (0) or a control's (1).
_AXES = dict(Q=(0, 0), QT=(0, 0), R=(1, 1), N=(0, 1), q=(0,), r=(1,))


def _halves(name: str, sizes: tuple[int, int], given: tuple[int, ...]) -> tuple[tuple, tuple]:
    """The shape of a weight, along each axis of which the mean's half may be left out."""
    own = np.array([sizes[axis] for axis in _AXES[name]])
    factors = ([1, 1], [2, 2], [1, 2], [2, 1])[: 4 if name == "N" else 2]
    shapes = [tuple((own * factor[: len(own)]).tolist()) for factor in factors]
    fitting = [shape for shape in shapes if fit(given, shape)]
    if len(fitting) != 1:
        raise ValueError(
            f"{name} must have shape {shapes[1]}, or {shapes[0]} for the player's own part alone; "
            f"got shape {given}.{shape_hint(given, shapes[0])}"
        )
    return (), fitting[0]


class PopulationGame(Crowd):
    """Identical players with xᵢ′ = A xᵢ + A_mean x̄ + B uᵢ + B_mean ū + c, where x̄ and ū are the
    means over all of them. The time of a solve does not depend on their number.

    With y = (xᵢ, x̄) and w = (uᵢ, ū), each pays
    y(T)ᵀQT y(T) + ∫ yᵀQy + 2yᵀNw + wᵀRw + 2qᵀy + 2rᵀw dt. A weight of half the size is on the
    player's own part alone. A player has d states and m controls, and any coefficient may be a
    function of t.

    In the solution, uᵢ = −K (xᵢ, x̄) + feedforward, and `K` is `(times, m, 2d)`. `P` is
    `(times, 2d, 2d)` and acts on (xᵢ, x̄) too. In open loop it gives a player's costates for their
    own state and for any other's; otherwise it is the form of their cost to go. `covariance` is
    that of xᵢ.

    Args:
        players: Their number, from 1 to infinity. It may be traced.
        x0: A vector `(d,)` is the start that all expect, and `x`, `u` and `cost` are then a
            typical player's. With a row for each player they have a player axis, after that of
            the times.
        noise: G in dxᵢ = … dt + G dwᵢ, `(d, k)`, where each player has their own wᵢ.
        common_noise: The same for a w that all share.
        cov0: The covariance of each player's start, independent of the others'.
        discount: A rate, as in `Problem`.
        equilibrium: `"open_loop"` or `"feedback"` Nash.
    """

    N: Coefficient | None
    A_mean: Coefficient | None
    B_mean: Coefficient | None
    c: Coefficient | None
    q: Coefficient | None
    r: Coefficient | None
    noise: Coefficient | None
    common_noise: Coefficient | None
    cov0: Array | None
    _players: Array
    _planned: bool = eqx.field(static=True)

    @lenient
    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        *,
        players: Any,
        T: Any = None,
        x0: Any = None,
        t0: Any = 0.0,
        N: Any = None,
        QT: Any = None,
        A_mean: Any = None,
        B_mean: Any = None,
        c: Any = None,
        q: Any = None,
        r: Any = None,
        discount: Any = None,
        noise: Any = None,
        common_noise: Any = None,
        cov0: Any = None,
        breakpoints: Any = None,
        equilibrium: Literal["open_loop", "feedback"] = "open_loop",
    ) -> None:
        weights = dict(Q=Q, QT=QT, R=R, N=N, q=q, r=r)
        given = dict(A=A, B=B, T=T, x0=x0, t0=t0, A_mean=A_mean, B_mean=B_mean, c=c, cov0=cov0)
        given |= dict(discount=discount, noise=noise, common_noise=common_noise)
        read = self._read_common(given | weights | dict(breakpoints=breakpoints), equilibrium)
        self.A, d = read.dynamics(A)
        self.B, (_, m) = read.one(B, "B", (d, None))
        self.sizes, self.n, self.control_sizes, self._planned = (d, m), 2 * d, (m,), False
        for name, value in weights.items():
            setattr(self, name, self._read_weight(read, name, value))
        shapes = dict(A_mean=(d, d), B_mean=(d, m), c=(d,), noise=(d, None), common_noise=(d, None))
        for name, shape in shapes.items():
            setattr(self, name, read.optional(given[name], name, shape))
        self.discount, self.cov0 = read.discount(discount), read.covariance(cov0, d)
        self._players = on_device(_read_players(players), read.dtype)
        self.x0 = None if x0 is None else self._read_start(read, x0)
        self._require_rows()

    def _read_weight(self, read: Reader, name: str, value: Any) -> Coefficient | None:
        if is_absent(value) and name != "R":
            return None
        # With a weight on the mean, R itself need not be definite.
        weight, shape = read.among(value, name, partial(_halves, name, self.sizes), _role(name))
        if name == "R" and shape[0] == self.sizes[1] and not callable(weight):
            read.fixed(weight, name, shape)
        return weight

    def _read_start(self, read: Reader, x0: Any) -> Array:
        d, shape = self.sizes[0], () if callable(x0) else as_real(x0, "x0").shape
        alone = shape == (1, d) and concrete(self._players) == 1
        if math.prod(shape) == d and not alone:
            return read.fixed(x0, "x0", (d,))
        if fit(shape, (None, d)) is None:
            raise ValueError(f"x0 must have shape ({d},) or (players, {d}); got shape {shape}.")
        return read.fixed(x0, "x0", (None, d))

    def _require_rows(self) -> None:
        players = concrete(self._players)
        if self._rows is not None and players is not None and players != self._rows:
            raise ValueError(
                f"x0 must be one vector, or have a row for each of the {players:g} players; got "
                f"{self._rows} rows. To spread any number of players about a mean, give cov0."
            )

    @property
    def players(self) -> Any:
        """The number of players, as an array."""
        return self._players

    @property
    def _rows(self) -> int | None:
        """How many players have a start of their own. A batch has its axes before theirs."""
        has_rows = self.x0 is not None and np.ndim(self.x0) > np.ndim(self.t0) + 1
        return np.shape(self.x0)[-2] if has_rows else None  # type: ignore[arg-type]

    @property
    def _start_shape(self) -> tuple[int, ...]:
        return (self.sizes[0],) if self._rows is None else (self._rows, self.sizes[0])

    @property
    def _output_size(self) -> int:
        return 2 * self.n**2 + 4 * (self._rows or 1) * sum(self.sizes)

    @property
    def _is_team(self) -> bool:
        return self._planned

    def cooperative(self) -> "PopulationGame":
        """The planner's problem, which minimises the players' mean cost.

        Its solution has the same fields, so `cost` is still a player's own.
        """
        team = object.__new__(type(self))
        vars(team).update(vars(self), _planned=True)
        return team

    def _block(self, name: str, t: Scalar) -> Array:
        """A coefficient at t, in its full shape."""
        d, m = self.sizes
        plain: dict[str, Any] = dict(A=(d, d), B=(d, m), c=(d,), noise=(d, -1))
        if name not in _AXES:
            shape = plain[name.removesuffix("_mean").removeprefix("common_")]
            absent = getattr(self, name) is None
            return (
                jnp.zeros(np.abs(shape), self._dtype)
                if absent
                else self._at(name, t).reshape(shape)
            )
        full = jnp.zeros([2 * self.sizes[axis] for axis in _AXES[name]], self._dtype)
        if getattr(self, name) is None:
            return full
        value = self._at(name, t)
        shape = _halves(name, self.sizes, value.shape)[1]
        return full.at[tuple(map(slice, shape))].set(value.reshape(shape))

    def _coefficients(self) -> Iterator[tuple[str, bool]]:
        names = (*_AXES, "A", "B", "A_mean", "B_mean", "c", "noise", "common_noise", "x0", "cov0")
        return ((name, name == "QT") for name in (*names, "discount"))

    def _require_valid(self, t: Scalar, when: str) -> None:
        _read_players(self._players)
        self._require_rows()
        super()._require_valid(t, when)
        if self.cov0 is not None:
            checks.require_semidefinite(np.asarray(self.cov0), "cov0")
        means = self._reduced()
        R = means._terms(t).R if self._planned else means._alone(t).R[0]
        whose = "the planner's controls" if self._planned else "a player's own control"
        checks.require_definite(np.asarray(R), lambda _: f"R, on {whose}{when},", self._dtype)
        if not np.isfinite(means._terms(t).G).all():
            raise ValueError(
                f"The players' conditions cannot be solved for their controls{when}: R's weights "
                "on the mean control make them singular."
            )

    def _reduced(self) -> Means:
        return Means(self)

    def _starts(self) -> Array:
        """The reduced state of the typical player, or a row for each."""
        x0 = present(self.x0)
        if self._rows is None:
            return jnp.concatenate([jnp.zeros_like(x0), x0])
        mean = x0.mean(0) + jnp.where(self._players == self._rows, 0, jnp.nan).astype(x0.dtype)
        return jnp.hstack([x0 - mean, jnp.broadcast_to(mean, x0.shape)])

    def _for_players(self, function: Any, starts: Array) -> tuple[Tree, Tree]:
        """What `function` gives each of the `starts`: as one of them has it, and stacked."""
        if self._rows is None:
            return (function(starts),) * 2
        each = jax.vmap(function)(starts)
        return take(each, 0), each

    def _own(self, path: Array) -> Array:
        """x or u, from its reduced form. Any player axis goes after those of the times."""
        return joined(path if self._rows is None else jnp.moveaxis(path, 0, -2))

    def _solved(self, request: Request) -> tuple[Solution, Flag]:
        means = self._reduced()
        solve = lambda start: solve_one(means._with(x0=start), request)
        (first, _), (each, deferred) = self._for_players(solve, self._starts())
        report = each._record.report
        if self._rows is not None:
            failed = jnp.argmax(~report.ok * (1 + report.deferred))
            report = take(report, failed)._replace(error=report.error.max())
        P, K, feedforward = means._shown(standing(report, first.P), first.K, first.feedforward)
        results = dict(x=self._own(each.x), u=self._own(each.u), P=P, K=K, feedforward=feedforward)
        results |= dict(cost=each.cost[..., 0], player_costs=each.cost.ravel())
        if first.covariance is not None:
            results["covariance"] = joined(joined(first.covariance), -2)
        first = dataclasses.replace(first, _record=first._record._replace(x=each._record.x))
        defect = means.shown_P(standing(report, first.defect))
        return reported(first, report, (self, request.ts), defect=defect, **results), deferred.any()

    @lenient
    def _evaluate(self, record: Record, t: Any) -> Values:
        means = self._reduced()
        first, each = self._for_players(
            lambda x: evaluate(means, record._replace(x=x), t), record.x
        )
        law = means._shown(first.P, first.K, first.feedforward)
        return Values(first.t, self._own(each.x), self._own(each.u), *law)

    def _variances(self, solution: Solution, field: str) -> np.ndarray:
        """Those of a player's "x" or "u" at each time."""
        if field == "x":
            return np.einsum("tii->ti", solution.covariance)  # type: ignore[arg-type]
        covariance, K = (
            np.asarray(present(solution._record.noise).covariance),
            np.asarray(solution.K),
        )
        covariance = covariance if len(covariance) == len(K) else covariance[1:-1]
        K = K @ np.kron([[1, 1], [0, 1]], np.eye(self.sizes[0]))
        return np.einsum("tri,tij,trj->tr", K, covariance, K)

    def _player(self, solution: Solution, i: Any) -> Player:
        """With one start, every player is the typical one."""
        x, u, cost = solution.x, solution.u, solution.cost
        i = read_player(i, self._rows or sys.maxsize)
        if self._rows is not None:
            x, u, cost = x[..., i, :], u[..., i, :], cost[..., i]
        return Player(solution.ts, x, u, solution.P, solution.K, solution.feedforward, cost)

    @lenient
    def as_game(self) -> LinearQuadratic:
        """The dense `Game`, with the players' states and controls joined in order.

        It needs a whole number of players that is not traced.
        """
        players = concrete(self._players)
        if players is None or not np.isfinite(players) or players % 1:
            got = "a traced one" if players is None else f"{players:g}"
            raise ValueError(f"as_game needs a finite, whole number of players; got {got}.")
        game = dense_population(self, int(players))
        return game.cooperative(np.full(game.players, 1 / players)) if self._planned else game


def _role(name: str) -> str:
    return "weight" if name == "R" else name


def _read_players(players: Any) -> Any:
    number = as_real(players, "players")
    if number.shape or not ((value := concrete(number)) is None or value >= 1):
        raise ValueError(f"players must be one number, from 1 to infinity; got {players!r}.")
    return number
