"""`nash_gap`: a check of an equilibrium that does not use the game's own equations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.magnus import gauss
from lqjax.linalg.products import combine, matvec, sum_of_products
from lqjax.passes.routes import automatic_pass, default_rtol
from lqjax.passes.stiff.collocation import differentiation, lagrange
from lqjax.passes.stiff.flow import collocate
from lqjax.problems.arrays import concrete
from lqjax.problems.base import LinearQuadratic, Model
from lqjax.problems.breaks import VARIABLE_STEPS
from lqjax.problems.building import build_system
from lqjax.problems.functions import record
from lqjax.problems.games import players_of
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.problems.watch import Plan
from lqjax.shapes import Flag, Matrices, Scalar, Times
from lqjax.solving import options
from lqjax.solving.interface import WithOwnSolver
from lqjax.solving.solution import Solution
from lqjax.solving.values import Values
from lqjax.tracing import compilation
from lqjax.tracing.flow import scan
from lqjax.tracing.rare import WithRarePasses
from lqjax.tracing.trees import is_staging, is_traced, present

_NODES, _WEIGHTS = gauss(8)
# The number of panels is rounded up to a multiple of this, since each is compiled.
_BATCH = 32


def nash_gap(game: Any, solution: Solution, *, panels: int = 96) -> Array:
    """How much each player of `game` could save by deviating alone from `solution`, `(players,)`.

    Each player's best response is solved anew, as a control problem against the others'
    strategies: their controls in an open-loop game, their feedback laws in a feedback or
    zero-sum game. A gap is infinite if that player's cost has no lower bound. A Stackelberg
    leader's gap is positive, since the leader commits. Under noise, it is the gap on the mean path.
    In a nonlinear open-loop game, it is what a best response near their control saves, under the
    shared constraints and their own.

    Args:
        game: The game whose costs count.
        solution: A solution of any game with the same sizes and horizon.
        panels: Strategies are read at 8 points in each of this many panels, graded towards both
            ends. Raise it if the solution oscillates more than about this many times. Under a
            transformation, the gaps are NaN if a periodic coefficient switches more than four
            times as often.
    """
    game = players_of(options.read_model(game))
    _require_match(game, solution)
    if isinstance(game, WithOwnSolver):
        return game._gaps(solution)
    if isinstance(solution._problem, WithOwnSolver):
        raise ValueError("solution must be of a linear-quadratic model, as the game is.")
    options.refuse_target(game, "nash_gap", "Use x_ref with a large QT.")
    edges = _panels(game, solution._problem, options.read_count(panels, "panels"))
    ts = edges[:-1, None] + jnp.diff(edges)[:, None] * _NODES.astype(edges.dtype)[None]
    return _gaps(game, edges, solution.evaluate(ts))


def _require_match(game: Model, solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a Solution; got {type(solution).__name__}.")
    solved = players_of(solution._problem)
    sizes = lambda problem: f"n = {problem.n} and controls of sizes {problem.control_sizes}"
    if sizes(game) != sizes(solved):
        raise ValueError(f"solution must be of a game with {sizes(game)}; got {sizes(solved)}.")
    for name in ("t0", "T"):
        wanted, given = concrete(getattr(game, name)), concrete(getattr(solved, name))
        if wanted is not None and given is not None and wanted != given:
            raise ValueError(f"solution must have the game's {name} = {wanted}; got {given}.")


def _panels(game: LinearQuadratic, solved: LinearQuadratic, panels: int) -> Times:
    """Their edges. Each costs eight solves, so empty ones are dropped where they can be seen."""
    # A panel follows a ramp for one of its widths.
    plan = VARIABLE_STEPS._replace(density=1, tails=True, persistent=False)
    if is_staging() or is_traced((game, solved)):
        return _edges(game, solved, panels, plan._replace(switches=4 * panels, marks=panels))
    edges = np.asarray(_edges(game, solved, panels, plan))
    if len(edges) == panels + 1:
        return jnp.asarray(edges)
    distinct = np.unique(edges)
    return jnp.asarray(np.pad(distinct, (0, -len(distinct) % _BATCH), mode="edge"))


@compilation.jit(2, 3)
def _edges(game: LinearQuadratic, solved: LinearQuadratic, panels: int, plan: Plan) -> Times:
    """They are NaN if some switches found no room."""
    system, other = (build_system(problem, plan=plan) for problem in (game, solved))
    even = np.linspace(0, 1, panels + 1)[:-1]
    graded = (even**3 / (even**3 + (1 - even) ** 3)).astype(system.dtype)
    breaks = jnp.concatenate([system.breaks, other.breaks.astype(system.dtype)])
    inner = jnp.concatenate(
        [system.t0 + (system.T - system.t0) * graded, jnp.clip(breaks, system.t0, system.T)]
    )
    crowded = jnp.array([own.unlisted.exist for own in (system, other) if own.unlisted]).any()
    return jnp.where(crowded, jnp.nan, jnp.append(jnp.sort(inner), system.T))


class _Strategies(NamedTuple):
    """Everybody's u = −gains (x, 1), as a polynomial on each panel."""

    edges: Times
    gains: Array

    @classmethod
    def read(
        cls, game: LinearQuadratic, origin: Array | None, edges: Times, values: Values
    ) -> "_Strategies":
        if game._form() in ("feedback", "zero_sum"):
            offset = -values.feedforward
            offset = offset if origin is None else offset + matvec(values.K, origin)
            rows = jnp.concatenate([values.K, offset[..., None]], axis=-1)
        else:
            rows = jnp.concatenate([0 * values.K, -values.u[..., None]], axis=-1)
        real, panels = game._controls, rows.shape[:2]
        gains = jnp.zeros((*panels, real.size, game.n + 1), edges.dtype)
        gains = gains.at[:, :, np.flatnonzero(real)].set(rows.astype(edges.dtype))
        return cls(edges, gains.reshape(*panels, *real.shape, -1))

    def __call__(self, t: Scalar) -> Matrices:
        panel = jnp.sum(self.edges[1:-1] < t)
        start, width = self.edges[panel], self.edges[panel + 1] - self.edges[panel]
        return combine(
            lagrange(_NODES, (t - start) / jnp.where(width > 0, width, 1)), self.gains[panel]
        )


def _played(terms: Terms, strategies: _Strategies, x0: Array) -> Array:
    """The state at every node when all keep to their strategies, by Gauss collocation."""
    nodes = np.append(0, _NODES)
    slopes, last = (
        differentiation(nodes, _NODES)[:, 1:],
        differentiation(nodes, np.ones(1), 0)[0, 1:],
    )
    widths = jnp.diff(strategies.edges)[:, None, None, None]

    def across(x: Array, hF: Matrices) -> tuple[Array, Array]:
        changes = collocate(slopes, hF, x[:, None])[..., 0]
        return x + combine(last, changes), x + changes

    return scan(across, x0, widths * (terms.A - sum_of_products(terms.B, strategies.gains)))[1]


@WithRarePasses
def _gaps(game: LinearQuadratic, edges: Times, values: Values) -> tuple[Array, Flag]:
    dtype, ts = edges.dtype, values.t.astype(edges.dtype)
    # With a drift, the state is (x, 1), in which the others' controls can be written.
    game = game if game.c is not None else game._with(c=jnp.zeros(game.n, dtype))
    base = build_system(game)
    strategies, own_terms = (
        _Strategies.read(game, base.origin, edges, values),
        lambda t: game._terms(t, base.origin),
    )
    QT, x0 = game._terminal(base.T, base.origin), base.x0[: game.n + 1]
    terms = jax.vmap(jax.vmap(own_terms))(ts)
    x = _played(terms, strategies, x0)
    knots = jnp.concatenate([edges[:1], ts.ravel(), edges[-1:]])

    def gap(i: Array) -> tuple[Scalar, Flag]:
        facing = record(lambda t: own_terms(t).facing(i, strategies(t)), dtype, lift=False)
        own = System(
            facing, QT[i[None]], None, x0, base.t0, base.T, edges, game.n, "control", False
        ).replace(rough=base.blind, clock=(edges,) if base.blind else None)
        best = automatic_pass(own, knots, jnp.asarray(default_rtol(own), dtype))
        gains = own.sample(ts.ravel()).map(Terms.gain, best.P[1:-1]).reshape(*ts.shape, -1, len(x0))
        # Completing the square: any strategy costs this much more than the best one.
        miss = matvec(strategies.gains[:, :, i] - gains, x)
        rates = jnp.sum(miss * matvec(terms.R[:, :, i], miss), axis=-1)
        if base.discount is not None:
            rates *= jnp.exp(-present(game._discounts())[i] * (ts - base.t0))
        total = jnp.sum(jnp.diff(edges)[:, None] * _WEIGHTS.astype(dtype) * rates)
        failed = jnp.where(best.report.escaped, jnp.inf, jnp.nan)
        return jnp.where(best.report.ok, total, failed), best.report.deferred

    gaps, deferred = lax.map(gap, jnp.arange(game.players))
    return gaps, jnp.any(deferred)
