"""A nonlinear model's constraints, but for the bounds on u."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.products import matvec
from lqjax.nonlinear.free_start import FreeStart
from lqjax.nonlinear.reading import read_boundary, read_bounds, read_final, read_running
from lqjax.nonlinear.route import Route
from lqjax.problems.arrays import as_real, concrete, on_device
from lqjax.problems.checks import player_label
from lqjax.problems.clock import require_on_steps
from lqjax.problems.functions import TimeFunction
from lqjax.problems.reader import Reader
from lqjax.problems.waypoints import read_waypoints
from lqjax.shapes import Matrix, Scalar, Vector
from lqjax.tracing.trees import is_traced, present


class Constraints(eqx.Module):
    #: The lower and upper bounds on x at t.
    x_bounds: TimeFunction | None = None
    path: TimeFunction | None = None
    #: These have an entry, or None, for each player. The last two are functions of T and x.
    xT: tuple = (None,)
    CT: tuple = (None,)
    final_equality: tuple[TimeFunction | None, ...] = (None,)
    final_inequality: tuple[TimeFunction | None, ...] = (None,)
    #: The bounds on T, if that is free.
    T_bounds: Array | None = None
    #: Which of u_min, u_max, x_min and x_max were given.
    sides: tuple[str, ...] = eqx.field(static=True, default=())
    start: FreeStart | None = None
    #: A function of T, x(t0) and x(T).
    boundary_equality: TimeFunction | None = None
    route: Route | None = None
    #: The price of breaking the bounds on x and the path constraint, if they may be broken.
    soft: Scalar | None = None

    @classmethod
    def read(
        cls, read: Reader, given: dict[str, Any], sizes: tuple[int, int], players: int | None
    ) -> "Constraints":
        """`players` is None for a control problem. The horizon and `start` have been read."""
        n, dtype, get = sizes[0], read.dtype, given.get
        path, boundary = get("path_constraint"), get("boundary_equality")
        final = lambda name: _read_finals(get(name), name, n, players, dtype)
        if players is None:
            targets = [(part,) for part in read.target(get("xT"), get("CT"), n)]
        else:
            targets = [part or (None,) for part in read.targets(get("xT"), get("CT"), n, players)]
        return cls(
            read_bounds(get("x_min"), get("x_max"), "x", (n,), False, dtype),
            None if path is None else read_running(path, "path_constraint", sizes, None, dtype),
            targets[0],
            targets[1],
            final("final_equality"),
            final("final_inequality"),
            _read_horizon(given, dtype),
            tuple(name for name in ("u_min", "u_max", "x_min", "x_max") if get(name) is not None),
            given["start"],
            None if boundary is None else read_boundary(boundary, "boundary_equality", n, dtype),
            _read_route(given, n),
            _read_price(given, read),
        )

    @property
    def functions(self) -> list[TimeFunction]:
        """Those that hold at all times."""
        return [function for function in (self.x_bounds, self.path) if function is not None]

    def _targets(self, T: Scalar, n: int) -> list[tuple[Matrix, Vector]]:
        at_T = lambda a, none: jnp.asarray(
            none if a is None else a(T) if callable(a) else a, T.dtype
        )
        pairs = zip(self.CT, self.xT, strict=True)
        return [(at_T(C, np.zeros((0, n))).reshape(-1, n), at_T(x, []).ravel()) for C, x in pairs]

    def target(self, T: Scalar, n: int) -> tuple[Matrix, Vector]:
        """CT and xT of all players, with no rows if there is no target."""
        C, value = map(jnp.concatenate, zip(*self._targets(T, n), strict=True))
        return C, value

    def final_rows(self, T: Scalar, x: Vector, *others: Vector) -> Vector:
        """The equalities, with any `others` after them; and then what must be at most zero."""
        C, value = self.target(T, len(x))
        rows = lambda functions: (g(T, x) for g in functions if g is not None)
        equalities = matvec(C, x) - value, *rows(self.final_equality), *others
        return jnp.concatenate([*equalities, *rows(self.final_inequality)])

    def final_counts(self, n: int, dtype: np.dtype) -> dict[str, list[int]]:
        """For each kind of final row, how many each player has."""
        targets = _targets.eval_shape(self, n, dtype)
        return {
            "xT": [len(value) for _, value in targets],
            "final_equality": list(map(row_count, self.final_equality)),
            "boundary_equality": [row_count(self.boundary_equality)],
            "waypoints": [0 if self.route is None else self.route.points.values.size],
            "final_inequality": list(map(row_count, self.final_inequality)),
        }


@partial(jax.jit, static_argnums=(1, 2))
def _targets(own: Constraints, n: int, dtype: np.dtype) -> list[tuple[Matrix, Vector]]:
    return own._targets(jnp.zeros((), dtype), n)


def row_count(function: TimeFunction | None) -> int:
    return 0 if function is None else function.program.shapes[0][0]


def _read_finals(value: Any, name: str, n: int, players: int | None, dtype: np.dtype) -> tuple:
    one = lambda g, name: None if g is None else read_final(g, name, n, None, dtype)
    if players is None or value is None:
        return (one(value, name),)
    if not isinstance(value, list | tuple) or len(value) != players:
        raise ValueError(
            f"{name} must be a list with a function, or None, for each of the {players} players; "
            f"got {value!r}."
        )
    return tuple(one(function, player_label(name, i)) for i, function in enumerate(value))


def _read_route(given: dict[str, Any], n: int) -> Route | None:
    if given.get("waypoints") is None:
        return None
    if given["T_min"] is not None or given["T_max"] is not None:
        raise ValueError(
            "waypoints are not supported with T_min or T_max. Fix T, and find the best times with "
            "`tune`."
        )
    points = present(read_waypoints(given["waypoints"], n, given["t0"], given["T"]))
    if given["dt"] is not None and (ts := concrete(points.ts)) is not None:
        require_on_steps(ts, "The waypoints' ts", given["t0"], given["dt"])
    return Route(points, on_device(np.zeros(()), points.ts.dtype))


def _read_price(given: dict[str, Any], read: Reader) -> Scalar | None:
    if (value := given.get("soft")) is None:
        return None
    if all(given.get(name) is None for name in ("x_min", "x_max", "path_constraint")):
        raise ValueError(
            "soft is the price of breaking x_min, x_max or path_constraint; got none of those. The "
            "bounds on u and the final constraints are always hard."
        )
    price = as_real(value, "soft")
    if price.shape or price.dtype == bool or not (is_traced(price) or 0 < price < np.inf):
        raise ValueError(f"soft must be a price: one positive, finite number; got {value!r}.")
    return on_device(price, read.dtype)


def _read_horizon(given: dict[str, Any], dtype: np.dtype) -> Array | None:
    ends = {name: given.get(name) for name in ("T_min", "T_max")}
    if all(value is None for value in ends.values()):
        return None
    if given["dt"] is not None:
        raise ValueError(
            "T_min and T_max are not supported with dt, whose steps are counted. Fix T."
        )
    if given["breakpoints"] is not None and np.size(given["breakpoints"]):
        raise ValueError(
            "breakpoints are not supported with T_min or T_max. Leave them out, and the mesh will "
            "find any kinks; or fix T."
        )
    low, high = (
        as_real(default if value is None else value, name)
        for (name, value), default in zip(ends.items(), (-np.inf, np.inf), strict=True)
    )
    for name, value in zip(ends, (low, high), strict=True):
        if value.shape or (concrete(value) is not None and np.isnan(value)):
            raise ValueError(f"{name} must be one number; got {ends[name]!r}.")
    first, last, start = concrete(low), concrete(high), concrete(as_real(given["t0"], "t0"))
    if last is not None and first is not None and not first < last:
        raise ValueError(
            f"T_min must be less than T_max; got {first:g} and {last:g}. "
            "For a fixed T, leave both out."
        )
    if last is not None and start is not None and not last > start:
        raise ValueError(f"T_max must be later than t0; got T_max = {last:g} and t0 = {start:g}.")
    return on_device(as_real([low, high], "T_min"), dtype)
