"""The result of a solve."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lqjax.linalg.products import matvec
from lqjax.passes.routes import automatic_pass, default_rtol
from lqjax.passes.shared.report import NEVER, Report, Status
from lqjax.passes.targets.legs import Stops
from lqjax.problems.aim import Aim
from lqjax.problems.arrays import as_real, concrete
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.building import build_system, with_jumps_apart
from lqjax.problems.extensions import with_target, without_target
from lqjax.problems.games import ZeroSumGame, players_of
from lqjax.problems.system import System
from lqjax.shapes import Flag, Scalar, Times
from lqjax.solving.extension import Extension
from lqjax.solving.failures import raise_first
from lqjax.solving.itinerary import values_on_leg
from lqjax.solving.noise import Noise
from lqjax.solving.options import read_player, read_state, require_within
from lqjax.solving.values import Player, Values, held_at, values_at, with_free_law
from lqjax.tracing import compilation
from lqjax.tracing.deferred import Deferred
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.rare import WithRarePasses
from lqjax.tracing.trees import is_traced, pick, present, select

# How far outside the horizon, in roundings, an ODE solver's last time may fall.
_SLACK = 1024


class Stats(eqx.Module):
    """The work of a solve. Fields can be read as attributes or by name.

    Attributes:
        steps: Accepted steps.
        evaluations: Stage evaluations, those of rejected steps included.
        iterations: For a nonlinear model, its Newton steps, on all meshes; otherwise None.
    """

    steps: Array
    evaluations: Array
    iterations: Array | None = None

    def keys(self) -> tuple[str, ...]:
        return ("steps", "evaluations", *["iterations"] * (self.iterations is not None))

    def __contains__(self, name: str) -> bool:
        return name in self.keys()

    def __getitem__(self, name: str) -> Array:
        return {key: getattr(self, key) for key in self.keys()}[name]

    def __repr__(self) -> str:
        shown = lambda a: np.asarray(a) if isinstance(a, Array) and not is_traced(a) else a
        return f"Stats({', '.join(f'{key}={shown(self[key])}' for key in self.keys())})"


class Record(NamedTuple):
    """What a solution keeps in order to be evaluated elsewhere: the path in stacked form."""

    knots: Times
    x: Array
    P: Array
    origin: Array | None
    report: Report
    #: With a target: P of the free problem.
    free_P: Array | None = None
    noise: Noise | None = None
    aim: Aim | None = None
    stops: Stops | None = None


class Solution(eqx.Module):
    """A solution at m output times, with n states and r controls in all.

    If the solve failed, its results are NaN. `PopulationGame` and `NetworkGame` describe the shapes
    in which theirs differ. A plain solve of a nonlinear model computes P, K and the feedforward
    when they are first needed.

    Attributes:
        ts: The output times, `(m,)`.
        x: The states, `(m, n)`.
        u: The controls, `(m, r)`: in a game, all players' in order.
        P: The Riccati solution, `(m, n, n)`; `(m, players, n, n)` for a `Game`.
        K: The gains, `(m, r, n)`, with u = −K x + feedforward.
        feedforward: `(m, r)`.
        cost: A scalar; `(players,)` for a `Game`.
        player_costs: Each player's own cost, also in a zero-sum or cooperative game.
        error: The estimated error of x, u and P, relative to their largest entries, and of each
            cost. For a nonlinear model it leaves out P, measures each state and control against
            its own size, and covers the constraints.
        defect: The paper's P(T) − QT, as the forward pass arrives at T. It is zero for methods
            that do not carry P forward.
        status: A `Status`, as an integer array.
        stats: The `Stats`.
        multiplier: With a target, its multipliers ν, `(k,)`, for all players' rows in order: the
            costate at T has the extra term CTᵀν. P and K are then those of the free problem.
            Those of any `final_equality`, `boundary_equality`, `waypoints` and `final_inequality`
            follow, in that order. The costate falls by Cᵀν at a waypoint.
        covariance: With `noise` or `cov0`, that of x, `(m, n, n)`. x, u and the costs are then
            expected values.
        curvature: In a nonlinear feedback game, the `Curvature` that its laws keep.
    """

    ts: Array
    x: Array
    u: Array
    P: Array
    K: Array
    feedforward: Array
    cost: Array
    player_costs: Array
    error: Array
    defect: Array
    status: Array
    stats: Stats
    _record: Record
    _problem: Any
    multiplier: Array | None = None
    covariance: Array | None = None
    curvature: Array | None = None

    def __getattribute__(self, name: str) -> Any:
        # Equinox flattens a module to bind a method, which reads any deferred field.
        unread = name in ("raise_for_status", "_with")
        value = object.__getattribute__(self, name) if unread else super().__getattribute__(name)
        return value.value if isinstance(value, Deferred) else value

    def _with(self, **fields: Any) -> "Solution":
        """`dataclasses.replace`, which leaves a deferred field unread."""
        own = copy.copy(self)
        vars(own).update(fields)
        return own

    @property
    def ok(self) -> Array:
        """Whether the solve succeeded."""
        return self.status == Status.OK.value

    @property
    def escape_time(self) -> Array:
        """The latest time at which P is infinite, or NaN."""
        time = self._record.report.escape_time
        if is_traced(time):
            return jnp.where(time > NEVER, time, jnp.nan)
        # No leaf holds this NaN and no JAX operation makes it, or `jax_debug_nans` would object.
        return jax.device_put(np.where(np.asarray(time) > NEVER, time, np.float32("nan")))

    def raise_for_status(self) -> None:
        """Raise `SolveError` if this solve, or any in this batch, failed."""
        if is_traced(self.status):
            raise ValueError(
                "raise_for_status needs concrete values. Return the Solution, or its status, from "
                "the transformed function and check it outside."
            )
        raise_first(self._problem, self._record.report)

    def player(self, i: int) -> Player:
        """Player i's controls, gains, P and cost."""
        game = players_of(self._problem)
        if isinstance(game, Extension) and (player := game._player(self, i)):
            return player
        i = read_player(i, game.players)
        own = slice(sum(game.control_sizes[:i]), sum(game.control_sizes[: i + 1]))
        P = self.P[..., i, :, :] if self._problem._by_player else self.P
        P = -P if isinstance(game, ZeroSumGame) and i else P
        u, K, feedforward = self.u[..., own], self.K[..., own, :], self.feedforward[..., own]
        return Player(self.ts, self.x, u, P, K, feedforward, self.player_costs[..., i])

    def evaluate(self, t: ArrayLike) -> Values:
        """The `Values` at a time in the horizon, or at an array of times.

        They are solved for from the neighbouring outputs, so they are as accurate as those. With
        `dt`, they are those of the last step that began at or before that time.
        """
        if self.ts.ndim > 1:
            raise ValueError(
                "A batch of solutions cannot be evaluated at once. Use "
                "jax.vmap(lambda solution: solution.evaluate(t))."
            )
        times, problem = as_real(t, "t"), self._problem
        if (values := concrete(times)) is not None:
            free = isinstance(problem, Extension) and problem._free_horizon
            require_within(values, "t", problem.t0, self.ts[-1] if free else problem.T, _SLACK)
        if isinstance(problem, Extension):
            return problem._evaluate(self._record, times)
        if problem._discrete:
            own = Values(self.ts, self.x, self.u, self.P, self.K, self.feedforward)
            steps = self._record.values or own  # type: ignore[attr-defined]
            return held_at(problem._clock, steps, times)
        return evaluate(problem, self._record, times)

    def control(self, t: ArrayLike, x: ArrayLike) -> Array:
        """The feedback law −K(t) x + feedforward(t), at any time in the horizon and any state.

        For a nonlinear model it is the local law about the path, kept within any bounds.
        """
        state, n = as_real(x, "x"), self._problem.n
        if state.shape[-1:] != (n,):
            as_start = state.shape == self._problem._start_shape and state.size == n
            state = read_state(state.ravel() if as_start else state, n)
        model = self._problem if isinstance(self._problem, Extension) else None
        return _control(model, self.evaluate(t), state)

    def __repr__(self) -> str:
        status, problem = self.status, self._problem
        if not isinstance(status, Array | np.ndarray) or is_traced((status, self.cost, problem)):
            return "Solution(<abstract>)"
        counts = np.asarray(players_of(problem).players)
        players = " to ".join(f"{k:g}" for k in sorted({counts.min(), counts.max()}))
        sizes = f"n={problem.n}, players={players}, times={self.ts.shape[-1]}"
        if status.ndim:
            return (
                f"Solution(batch={status.shape}, ok={int(self.ok.sum())} of {status.size}, {sizes})"
            )
        cost = np.array2string(np.asarray(self.cost), precision=6, threshold=6, edgeitems=2)
        escape = "" if np.isnan(self.escape_time) else f", escape_time={self.escape_time:.9g}"
        return (
            f"Solution(status={Status(int(status)).name}{escape}, {sizes}, cost={cost}, "
            f"error={self.error:.1e}, steps={self.stats.steps})"
        )


@compilation.jit()
def _control(model: Extension | None, values: Values, x: Any) -> Array:
    # The NaN of a failed solve is in `feedforward` too. In K it would reach the cotangent of x.
    K = jnp.where(jnp.isnan(values.K), 0, values.K)
    u = values.feedforward - matvec(K, x.astype(K.dtype))
    return (
        u
        if model is None
        else jnp.vectorize(model._admissible, signature="(),(r)->(r)")(values.t, u)
    )


def at_each_time(at: Callable[..., tuple], t: Array, *solved: Any) -> tuple:
    """`at(time, *solved)` for each entry of t. The first of its results is whether they stand."""
    each = fallible(at, lambda out: out[0], unshared=lambda _, *solved: solved)
    for _ in t.shape:
        each = jax.vmap(each, (0, *[None] * len(solved)))
    return each(t, *solved)


@WithRarePasses
def evaluate(problem: LinearQuadratic, record: Record, t: Any) -> tuple[Values, Flag]:
    t = jnp.asarray(t, problem._dtype)
    _, values, deferred = at_each_time(_evaluate_at, t, problem, record)
    return Values(t, *values), jnp.any(deferred)


def _evaluate_at(
    asked: Scalar, problem: LinearQuadratic, record: Record
) -> tuple[Flag, tuple, Flag]:
    problem = with_jumps_apart(problem)
    system, knots = build_system(problem, record.origin).read_at(asked), record.knots
    target = players_of(problem)._target(system.T)
    t = jnp.where(asked < system.t0, system.t0, jnp.where(asked <= system.T, asked, system.T))
    frozen = lax.stop_gradient((knots, t))
    early = jnp.searchsorted(*frozen, side="right", method="scan_unrolled") - 1
    late = jnp.where(knots[early] == t, early, early + 1)
    times = jnp.stack([knots[early], t, knots[late]])
    rtol = jnp.asarray(default_rtol(system), t.dtype)

    def solved(system: System, x: Array, P: Array) -> tuple[Values, Report]:
        piece = system.between(times[0], times[2], x, P[late])
        path = automatic_pass(piece, times, rtol).path(piece)
        return values_at(problem, system, system.terms(t), t, path.x[1], path.P[1]), path.report

    aimed = system if record.aim is None else with_target(system, present(target), record.aim)
    if record.stops is None:
        values, report = solved(aimed, record.x[early], record.P)
    else:
        values, report = values_on_leg(problem, system, record.stops, t, rtol)
    if record.free_P is not None:
        free, other = solved(without_target(system), 0 * system.x0, record.free_P)
        lawful = with_free_law(values, free), report.failing(other.cause)
        own = values, report
        values, report = (
            lawful if record.stops is None else select(record.stops.has_law > 0, lawful, own)
        )
    within = jnp.abs(asked - t) <= _SLACK * system.eps * system.time_scale
    ok = record.report.ok & report.ok & within
    return ok, void_unless(ok, values[1:], pick(problem)), report.deferred
