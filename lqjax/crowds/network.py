"""Unlike agents on a graph, each of whom pays for their distance from their neighbours."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.crowds.agents import Agents, StateCosts
from lqjax.crowds.base import Crowd, reported
from lqjax.crowds.costs import path_costs, with_inner_times
from lqjax.crowds.dense import dense_network
from lqjax.linalg.entries import symmetric_part
from lqjax.linalg.products import combine
from lqjax.problems import checks
from lqjax.problems.arrays import as_real, concrete
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.games import first_players
from lqjax.problems.reader import Coefficient, Reader, Shape, fit, is_absent, shape_hint, spell
from lqjax.problems.weights import PositiveDefinite
from lqjax.shapes import Flag, Scalar
from lqjax.solving.linear_quadratic import Request, solve_one, solve_with_shared_P
from lqjax.solving.options import read_player
from lqjax.solving.solution import Record, Solution, evaluate
from lqjax.solving.values import Player, Values
from lqjax.tracing.trees import lenient

_WEIGHTS = ("Q", "QT", "W", "WT")
_TARGETS = ("x_ref", "offsets")


def _layout(name: str, players: int, wanted: Shape, given: tuple[int, ...]) -> tuple[tuple, tuple]:
    """The leading axes of a block, and the shape of one player's."""
    shared = fit(given, wanted)
    each = fit(given[1:], wanted) if given[:1] == (players,) else None
    if shared is not None and (each is None or len(given) == len(wanted)):
        return (), shared
    if each is None:
        raise ValueError(
            f"{name} must have shape {spell(wanted)}, or {spell((players, *wanted))} with a block "
            f"for each player; got shape {given}.{shape_hint(given, wanted)}"
        )
    return (players,), each


def _stacked(value: Any) -> Any:
    """A list with a function or a trainable weight for some player, as one coefficient."""
    if not isinstance(value, list | tuple):
        return value
    entries = [a.value if isinstance(a, PositiveDefinite) else a for a in value]
    if not any(map(callable, entries)):
        return entries
    return lambda t: jnp.stack([jnp.asarray(a(t) if callable(a) else a) for a in entries])


def _require_edges(graph: np.ndarray, when: str = "") -> None:
    if (graph < 0).any():
        i, j = np.argwhere(graph < 0)[0]
        raise ValueError(
            f"graph must have no negative weight; got {graph[i, j]:g} at [{i}, {j}]{when}."
        )


class NetworkGame(Crowd):
    """Agents with xᵢ′ = Aᵢxᵢ + Bᵢuᵢ, each with d states and m controls.

    Player i has the cost of a `Problem` in their own state and control, and also pays
    Σⱼ graph[i, j] eᵢⱼᵀWᵢeᵢⱼ, with eᵢⱼ = (xᵢ − offsetsᵢ) − (xⱼ − offsetsⱼ). Each block is shared
    or has a leading player axis, and may be a function of t.

    The solution's `x` and `u` join the players' in order, and `player(i)` picks one's own. In open
    loop `P` is `(times, n, n)` with n = players × d, and its rows for a player give their costate.

    Args:
        graph: The weights of the edges, `(players, players)`, none of them negative. It may be
            directed, a SciPy sparse matrix, or a function of t. Its diagonal is not used.
        W: The weight of a difference from a neighbour, `(d, d)`.
        x0: `(players, d)`.
        WT: The same as `W`, at T.
        x_ref: The state that a player tracks, `(d,)`.
        offsets: A player's place in the formation, `(d,)`.
        discount: One rate, or one for each player.
        equilibrium: `"open_loop"` Nash, or `"feedback"` Nash, which solves `as_game()`.
    """

    graph: Coefficient
    W: Coefficient | None
    WT: Coefficient | None
    x_ref: Coefficient | None
    offsets: Coefficient | None
    #: Those of a team; otherwise None.
    weights: Array | None
    #: Which players take part; None if all do.
    _active: Array | None

    @lenient
    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        graph: Any,
        W: Any,
        *,
        T: Any = None,
        x0: Any = None,
        t0: Any = 0.0,
        QT: Any = None,
        WT: Any = None,
        x_ref: Any = None,
        offsets: Any = None,
        discount: Any = None,
        breakpoints: Any = None,
        equilibrium: Literal["open_loop", "feedback"] = "open_loop",
    ) -> None:
        blocks = dict(A=A, B=B, Q=Q, R=R, W=W, QT=QT, WT=WT, x_ref=x_ref, offsets=offsets)
        given = dict(graph=graph, T=T, x0=x0, t0=t0, discount=discount, breakpoints=breakpoints)
        read = self._read_common(given | blocks, equilibrium)
        blocks = {name: _stacked(value) for name, value in blocks.items()}
        players = self._read_graph(read, graph)
        among = lambda name, wanted, role="": read.among(
            blocks[name], name, partial(_layout, name, players, wanted), role
        )
        square = lambda given: (given[-1] if len(given) > 1 and given[1:] != (1,) else 1,) * 2
        self.A, (d, _) = read.among(blocks["A"], "A", lambda s: _layout("A", players, square(s), s))
        self.B, (_, m) = among("B", (d, None))
        self.sizes, self.n, self.control_sizes = (d, m), players * d, (m,) * players
        self.R = among("R", (m, m))[0]
        for name in (*_WEIGHTS, *_TARGETS):
            shape, role = ((d, d), "weight") if name in _WEIGHTS else ((d,), "")
            setattr(self, name, None if is_absent(blocks[name]) else among(name, shape, role)[0])
        self.discount, self.weights, self._active = read.discount(discount, players), None, None
        if x0 is not None and not callable(x0) and as_real(x0, "x0").shape == (self.n,):
            x0 = as_real(x0, "x0").reshape(players, d)
        self.x0 = None if x0 is None else read.fixed(x0, "x0", (players, d))

    def _read_graph(self, read: Reader, graph: Any) -> int:
        def square(given: tuple[int, ...]) -> tuple[tuple, tuple]:
            if len(given) != 2 or given[0] != given[1] or not given[0]:
                raise ValueError(
                    "graph must be square, with a row and a column for each of at least one "
                    f"player; got shape {given}."
                )
            return (), given

        self.graph, (players, _) = read.among(graph, "graph", square)
        if not callable(self.graph) and (edges := concrete(self.graph)) is not None:
            _require_edges(edges * (1 - np.eye(players, dtype=np.int8)))
        return players

    @lenient
    def with_active(self, count: Any) -> "NetworkGame":
        """This network without all but its first `count` players, and without their edges.

        Shapes stay the same, and `count` may be traced. The states, controls and costs of those
        who are removed are zero.
        """
        active = first_players(count, self.players)
        return self._with(_active=active if self._active is None else active & self._active)

    @lenient
    def cooperative(self, weights: Any = None) -> "NetworkGame":
        """The team that minimises Σ weights[i] Jᵢ, which is its solution's `cost`.

        Each player's own cost is in `player_costs`, and P is the team's.

        Args:
            weights: A positive number for each player; by default all are 1.
        """
        read = Reader({"dtype": self.t0})
        ones = np.ones(self.players, self._dtype)
        weights = read.fixed(ones if weights is None else weights, "weights", (self.players,))
        team = self._with(weights=weights)
        team._require_weights()
        rates = concrete(self.discount)
        alike = rates is not None and rates.ndim and np.ptp(rates) == 0
        return team._with(discount=read.discount(np.max(rates))) if alike else team  # type: ignore[arg-type]

    def _require_weights(self) -> None:
        if (weights := concrete(self.weights)) is not None and not (weights > 0).all():
            raise ValueError(
                f"weights must be positive, or a control costs nothing; got {weights}."
            )

    @property
    def _is_team(self) -> bool:
        return self.weights is not None

    @property
    def _is_dense(self) -> bool:
        return self._form() == "feedback"

    @property
    def _start_shape(self) -> tuple[int, ...]:
        return self.players, self.sizes[0]

    @property
    def _output_size(self) -> int:
        return (self.players if self._is_dense else 1) * self.n**2

    def _present(self, stack: Array, idle: Any = 0) -> Array:
        if self._active is None:
            return stack
        return jnp.where(self._active.reshape(-1, *[1] * (stack.ndim - 1)), stack, idle)

    def _start(self) -> Array:
        absent = self.x0 is None
        return self._present(
            jnp.zeros(self._start_shape, self._dtype) if absent else self._at("x0", self.t0)
        )

    def _block(self, name: str, t: Scalar) -> Array:
        """A coefficient at t, with a player axis."""
        (d, m), players = self.sizes, self.players
        shape = (d,) if name in _TARGETS else dict(B=(d, m), R=(m, m)).get(name, (d, d))
        if getattr(self, name) is None:
            return jnp.zeros((players, *shape), self._dtype)
        value = self._at(name, t)
        axes, _ = _layout(name, players, shape, value.shape)
        value = value.reshape(*axes, *shape)
        value = symmetric_part(value) if name in (*_WEIGHTS, "R") else value
        idle = np.eye(m, dtype=self._dtype) if name == "R" else 0
        return self._present(jnp.broadcast_to(value, (players, *shape)), idle)

    def _state_costs(self, t: Scalar, final: bool = False) -> StateCosts:
        graph, each = self._at("graph", t), jnp.arange(self.players)
        graph = self._present(self._present(jnp.where(each[:, None] == each, 0, graph)).T).T
        graph += jnp.where(graph >= 0, 0, jnp.nan).astype(graph.dtype)
        Q, W = (self._block(name + "T" * final, t) for name in "QW")
        return StateCosts(Q, W, graph, *(self._block(name, t) for name in _TARGETS))

    def _coefficients(self) -> Iterator[tuple[str, bool]]:
        names = ("A", "B", "R", "graph", *_WEIGHTS, *_TARGETS, "x0", "discount")
        return ((name, name in ("QT", "WT")) for name in names)

    def _require_valid(self, t: Scalar, when: str) -> None:
        super()._require_valid(t, when)
        self._require_weights()
        _require_edges(np.asarray(self._at("graph", t)) * (1 - np.eye(self.players)), when)
        label = lambda i: checks.player_label("R", i) + when
        checks.require_definite(np.asarray(self._block("R", t)), label, self._dtype)

    def _reduced(self) -> Any:
        return self.as_game() if self._is_dense else Agents(self)

    def _solved(self, request: Request) -> tuple[Solution, Flag]:
        if self._is_dense:
            return solve_one(self.as_game(), request)
        agents, (finer, outputs) = Agents(self), with_inner_times(self, request)
        solution, P = solve_with_shared_P(agents, finer)
        costs, report = path_costs(agents, solution._record._replace(P=P), finer)
        fields = ("x", "u", "P", "K", "feedforward")
        results = {name: getattr(solution, name)[outputs] for name in fields}
        results |= dict(P=results["P"][:, 0], defect=solution.defect[0], player_costs=costs)
        results["cost"] = costs if self.weights is None else combine(self.weights, costs)
        solution = dataclasses.replace(solution, ts=solution.ts[outputs])
        deferred = solution._record.report.deferred | report.deferred
        return reported(solution, report, (self, request.ts), **results), deferred

    @lenient
    def _evaluate(self, record: Record, t: Any) -> Values:
        values = evaluate(self._reduced(), record, t)
        return values if self._is_dense else values._replace(P=values.P[..., 0, :, :])

    def _player(self, solution: Solution, i: Any) -> Player:
        i = read_player(i, self.players)
        x, u = (slice(i * size, (i + 1) * size) for size in self.sizes)
        P = solution.P[..., i, :, :] if self._is_dense else solution.P[..., x, :]
        law = solution.K[..., u, :], solution.feedforward[..., u]
        path = solution.ts, solution.x[..., x], solution.u[..., u]
        return Player(*path, P, *law, solution.player_costs[..., i])

    @lenient
    def as_game(self) -> LinearQuadratic:
        """The dense `Game`, whose weights take players × n² numbers."""
        game = dense_network(self)
        return game if self.weights is None else game.cooperative(self.weights)
