"""`NonlinearProblem` and `NonlinearGame`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.products import combine
from lqjax.nonlinear import failures, gap, outputs
from lqjax.nonlinear.constraints import Constraints
from lqjax.nonlinear.discrete import law
from lqjax.nonlinear.free_start import read_start
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.reading import AtEnd, read_bounds, read_final, read_running
from lqjax.nonlinear.request import Request
from lqjax.passes.shared.report import Report
from lqjax.problems.arrays import as_real, on_device
from lqjax.problems.checks import player_label
from lqjax.problems.reader import Reader
from lqjax.problems.waypoints import Waypoints
from lqjax.shapes import Scalar
from lqjax.solving.interface import Solver, WithOwnGaps
from lqjax.solving.options import read_count
from lqjax.solving.solution import Solution
from lqjax.solving.values import Values
from lqjax.tracing.trees import is_traced, lenient

_NOT_IN_GAMES = {
    **dict.fromkeys(
        ("T_min", "T_max"),
        "T_min and T_max are not supported in a game, whose players would not agree on T.",
    ),
    **{
        name: f"{name} is not supported in a game, whose players would not agree on the start."
        for name in ("x0_min", "x0_max", "initial_cost", "boundary_equality")
    },
    "waypoints": "waypoints are not supported in a game, where no one player answers for them.",
}


class _Nonlinear(Plant, WithOwnGaps):
    #: If its functions hold tables for this horizon, what makes them anew; see `constrained`.
    _tables: Any = eqx.field(default=None, kw_only=True)

    @lenient
    def _read(self, dynamics: Any, costs: Sequence, finals: Sequence, **given: Any) -> None:
        for name in ("T", "x0"):
            if given[name] is None:
                raise ValueError(f"{name} must be given for a nonlinear model; got None.")
        read = Reader(given)
        self._read_horizon(read, given)
        x0 = read.fixed(given["x0"], "x0", (None,))
        self.x0, start = read_start(x0, given.get("x0_min"), given.get("x0_max"))
        self.n, self.breakpoints = len(self.x0), read.breakpoints(given["breakpoints"])
        sizes, dtype, game = (self.n, sum(self.control_sizes)), read.dtype, self._by_player
        label = lambda name, i: player_label(name + "s", i) if game else name
        self.dynamics = read_running(dynamics, "dynamics", sizes, (self.n,), dtype)
        self.costs = tuple(
            read_running(cost, label("cost", i), sizes, (), dtype) for i, cost in enumerate(costs)
        )
        self.final_costs = tuple(
            read_final(
                _no_cost if cost is None else cost, label("final_cost", i), self.n, (), dtype
            )
            for i, cost in enumerate(finals)
        )
        self.bounds = read_bounds(
            given["u_min"], given["u_max"], "u", self.control_sizes, game, dtype
        )
        if (initial := given.get("initial_cost")) is not None:
            self.initial_cost = read_final(initial, "initial_cost", self.n, (), dtype)
        given |= dict(t0=self.t0, T=self.T, dt=self.dt, start=start)
        self.constraints = Constraints.read(read, given, sizes, self.players if game else None)

    @lenient
    def shifted(self, t: Any, x: Any) -> Self:
        """This model from the time t and the state x, over a horizon of the same length.

        Its functions, breakpoints and waypoints stay where they are in time; any `T_min` and
        `T_max` move. Only the waypoints after t and within the new horizon apply. An entry of the
        start that is free stays so, with x as its guess.
        """
        t, x = as_real(t, "t"), as_real(x, "x")
        if t.shape or x.size != self.n or x.ndim > 1:
            raise ValueError(
                f"shifted needs one time t, and x of shape ({self.n},); got the shapes {t.shape} "
                f"and {x.shape}."
            )
        t, x = on_device(t, self._dtype), on_device(x.reshape(self.n), self._dtype)
        ends = self.T, self.constraints.T_bounds
        T, T_bounds = jax.tree.map(lambda end: _moved(end, self.t0, t), ends)
        route = self.constraints.route
        route = route and route._replace(shifted=on_device(np.ones(()), self._dtype))
        constraints = dataclasses.replace(self.constraints, T_bounds=T_bounds, route=route)
        moved = self._with(t0=t, T=T, x0=x, constraints=constraints)
        return moved if self._tables is None else self._tables.renewed(moved)

    def _bounds(self, of: str, t: Any) -> tuple[Array, Array] | None:
        bounds = self.bounds if of == "u" else self.constraints.x_bounds
        return None if bounds is None else bounds(t)

    def _is_soft(self, of: str) -> bool:
        return of == "x" and self.constraints.soft is not None

    def _free_starts(self) -> dict[int, np.ndarray]:
        start = self.constraints.start
        pairs = zip(start.entries, np.asarray(start.bounds).T, strict=True) if start else ()
        return {entry: bounds for entry, bounds in pairs if bounds[0] < bounds[1]}

    def _request(self, **options: Any) -> Solver:
        return Request.read(self, **options)

    def _evaluate(self, record: Any, t: Any) -> Values:
        return (law.evaluate if self._discrete else outputs.evaluate)(self, record, t)

    def _explain(self, report: Report) -> str | None:
        return failures.explain(self, report)

    def _gaps(self, solution: Solution) -> Array:
        return gap.gaps(self, solution)


def _moved(end: Array, before: Scalar, after: Scalar) -> Array:
    """Known numbers are added by NumPy, so that nothing is compiled."""
    known: Any = (lambda t: t) if is_traced((end, before, after)) else np.asarray
    return on_device(known(after) + (known(end) - known(before)), end.dtype)


def _no_cost(x: Array) -> float:
    return 0.0


class NonlinearProblem(_Nonlinear):
    """Minimise final_cost(x(T)) + ∫ cost(t, x, u) dt subject to x′ = dynamics(t, x, u).

    The functions take vectors x and u, and JAX must be able to trace and differentiate them.

    With `dt`, time is discrete: `dynamics` returns x(t + dt), and each integral is a sum over the
    steps, with no factor dt. Limits on x alone hold at T too.

    Args:
        dynamics: Returns `(n,)`.
        cost: Returns a number.
        controls: The size of u.
        T: The final time; with `T_min` or `T_max`, a guess for it.
        x0: The state at `t0`, `(n,)`.
        final_cost: Returns a number. By default there is none.
        t0: The initial time.
        u_min: A lower bound on u: a number, `(controls,)`, or a function of t. It may hold −inf.
        u_max: An upper bound, likewise.
        breakpoints: Times at which a function jumps or kinks in t, where that cannot be read from
            its operations, as in a callback.
        x_min: A lower bound on x at all times, in the forms of `u_min`.
        x_max: An upper bound, likewise.
        path_constraint: g(t, x, u) ≤ 0 at all times. It returns a number or a vector.
        xT: The target in CT x(T) = xT, `(k,)`.
        CT: `(k, n)`; by default the identity.
        final_equality: h(x) = 0 at T. It returns a number or a vector.
        final_inequality: g(x) ≤ 0 at T, likewise.
        T_min: With this or `T_max`, T is free between them, and `Solution.ts[-1]` is the best.
        T_max: By default there is no limit.
        x0_min: With this or `x0_max`, each entry of x(t0) is free between them, and `x0` is its
            guess. Where they are equal they fix it. Each is a number or `(n,)`, and may hold ±inf.
        x0_max: By default there is no limit.
        initial_cost: A function of x(t0) that returns a number.
        boundary_equality: h(start, end) = 0, for x(t0) and x(T). It returns a number or a vector.
        waypoints: `Waypoints` that the path must pass. T must be fixed.
        soft: A price. `x_min`, `x_max` and `path_constraint` may then be broken, and the cost
            includes the price times the integral of all that they are broken by.
        dt: The length of a step, of which T − t0 must be a multiple.
    """

    def __init__(
        self,
        dynamics: Callable,
        cost: Callable,
        *,
        controls: int,
        T: Any,
        x0: Any,
        final_cost: Callable | None = None,
        t0: Any = 0.0,
        u_min: Any = None,
        u_max: Any = None,
        breakpoints: Any = None,
        x_min: Any = None,
        x_max: Any = None,
        path_constraint: Callable | None = None,
        xT: Any = None,
        CT: Any = None,
        final_equality: Callable | None = None,
        final_inequality: Callable | None = None,
        T_min: Any = None,
        T_max: Any = None,
        x0_min: Any = None,
        x0_max: Any = None,
        initial_cost: Callable | None = None,
        boundary_equality: Callable | None = None,
        waypoints: Waypoints | None = None,
        soft: Any = None,
        dt: Any = None,
    ) -> None:
        self.control_sizes, self.equilibrium = (read_count(controls, "controls"),), "open_loop"
        self.curvature = "whole"
        given = dict(T=T, x0=x0, t0=t0, u_min=u_min, u_max=u_max, breakpoints=breakpoints)
        given |= dict(x_min=x_min, x_max=x_max, path_constraint=path_constraint, xT=xT, CT=CT)
        given |= dict(final_equality=final_equality, final_inequality=final_inequality)
        given |= dict(T_min=T_min, T_max=T_max, x0_min=x0_min, x0_max=x0_max, soft=soft)
        given |= dict(initial_cost=initial_cost, boundary_equality=boundary_equality)
        given |= dict(waypoints=waypoints, dt=dt)
        self._read(dynamics, [cost], [final_cost], **given)


class NonlinearGame(_Nonlinear):
    """A game in which each player has the cost of a `NonlinearProblem`.

    Every function gets all players' controls, joined in order. The other arguments are those of
    `NonlinearProblem`. Constraints are for open loop. `x_min`, `x_max` and `path_constraint` are
    shared, with the same multiplier for all players: that is the variational equilibrium. If they
    are `soft`, each player pays the whole price. A free T or start, and waypoints, are refused.

    Args:
        costs: One function for each player.
        controls: The size of each player's control.
        final_costs: One function, or None, for each player.
        equilibrium: `"open_loop"` Nash, or `"feedback"`: an approximate Nash equilibrium, in which
            each player is best against the others' local laws.
        u_min: For all controls, or a list with an entry for each player.
        u_max: The same.
        xT: A list with each player's own target, or None.
        CT: The same.
        final_equality: A list with each player's own function, or None.
        final_inequality: The same.
        curvature: What feedback laws account for: the curvature of the `"costs"`, as in iLQGames,
            or the `"whole"`, with that of the dynamics. Where the true laws are affine in x, the
            whole gives the Markov-perfect equilibrium. The default, `"best"`, is the whole where
            that has a solution, and otherwise the costs'. `Solution.curvature` says which.
    """

    def __init__(
        self,
        dynamics: Callable,
        costs: Sequence[Callable],
        *,
        controls: Sequence[int],
        T: Any,
        x0: Any,
        final_costs: Sequence[Callable | None] | None = None,
        equilibrium: Literal["open_loop", "feedback"] = "open_loop",
        t0: Any = 0.0,
        u_min: Any = None,
        u_max: Any = None,
        breakpoints: Any = None,
        x_min: Any = None,
        x_max: Any = None,
        path_constraint: Callable | None = None,
        xT: Any = None,
        CT: Any = None,
        final_equality: Sequence[Callable | None] | None = None,
        final_inequality: Sequence[Callable | None] | None = None,
        curvature: Literal["best", "costs", "whole"] = "best",
        soft: Any = None,
        dt: Any = None,
        **unsupported: None,
    ) -> None:
        limits = dict(u_min=u_min, u_max=u_max, x_min=x_min, x_max=x_max, xT=xT, CT=CT)
        limits |= dict(final_equality=final_equality, final_inequality=final_inequality)
        limits |= dict(path_constraint=path_constraint, soft=soft)
        _require_supported(equilibrium, curvature, limits)
        if equilibrium == "feedback" and dt is not None:
            raise ValueError(
                'dt is not supported in a NonlinearGame with equilibrium="feedback"; it is with '
                '"open_loop".'
            )
        _refuse_in_game(unsupported)
        if not isinstance(costs, list | tuple) or not costs:
            raise ValueError(
                f"costs must be a list with a function for each player; got {costs!r}."
            )
        finals = [None] * len(costs) if final_costs is None else final_costs
        for name, value in (("controls", controls), ("final_costs", finals)):
            if not hasattr(value, "__len__") or len(value) != len(costs):
                raise ValueError(
                    f"{name} must have one entry for each of the {len(costs)} players; "
                    f"got {value!r}."
                )
        self.control_sizes = tuple(read_count(size, "controls") for size in controls)
        self.equilibrium, self.curvature = equilibrium, curvature
        self._read(
            dynamics, costs, finals, T=T, x0=x0, t0=t0, breakpoints=breakpoints, dt=dt, **limits
        )

    @property
    def _by_player(self) -> bool:
        return True


class Team(NonlinearProblem):
    """The least weighted sum of the costs of a `game`, under limits of its own."""

    game: NonlinearGame = eqx.field(kw_only=True)

    def __init__(self, game: NonlinearGame, weights: Array, **given: Any) -> None:
        summed = lambda costs: lambda *args: combine(weights, jnp.stack([f(*args) for f in costs]))
        final, controls = AtEnd(summed(game.final_costs)), sum(game.control_sizes)
        given |= dict(controls=controls, final_cost=final)
        super().__init__(game.dynamics, summed(game.costs), **given)
        self.game = game


def _refuse_in_game(keywords: dict[str, Any]) -> None:
    for name, value in keywords.items():
        if name not in _NOT_IN_GAMES:
            raise TypeError(f"NonlinearGame got an unexpected keyword argument {name!r}.")
        if value is not None:
            raise ValueError(_NOT_IN_GAMES[name])


def _require_supported(equilibrium: Any, curvature: Any, limits: dict) -> None:
    if equilibrium not in ("open_loop", "feedback"):
        raise ValueError(f'equilibrium must be "open_loop" or "feedback"; got {equilibrium!r}.')
    if curvature not in ("best", "costs", "whole"):
        raise ValueError(
            f'curvature must be "costs" or "whole", or "best" for the default; got {curvature!r}.'
        )
    named = [name for name, limit in limits.items() if jax.tree.leaves(limit)]
    if equilibrium == "feedback" and named:
        what = "u_min and u_max are" if named[0].startswith("u") else f"{named[0]} is"
        raise ValueError(
            f'{what} not supported with equilibrium="feedback", nor is any other constraint. '
            'Use "open_loop", or a penalty in the costs.'
        )
