"""A nonlinear model in the form that the interior-point method solves."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.layout import WAYPOINT, Layout
from lqjax.interior.problem import Ending, Problem, Rates
from lqjax.linalg.products import matvec
from lqjax.nonlinear.constraints import row_count
from lqjax.nonlinear.frame import Form, Frame
from lqjax.nonlinear.plant import Plant
from lqjax.problems.breaks import VARIABLE_STEPS
from lqjax.problems.functions import TimeFunction
from lqjax.problems.watch import Watch
from lqjax.shapes import Matrix, Scalar, Vector


def _sides(plant: Plant, of: str) -> list[tuple[str, int]]:
    """The names of the bounds on u or x that were given, and their signs."""
    both = ((f"{of}_min", -1), (f"{of}_max", 1))
    return [(name, sign) for name, sign in both if name in plant.constraints.sides]


def _excess(value: Array, bound: Array, sign: Any, applies: Array | bool = True) -> Array:
    """The row of a bound. One that is infinite is a constant."""
    return jnp.where(jnp.isinf(bound) | ~jnp.asarray(applies), -1, sign * (value - bound))


def _entries(name: str, count: int) -> list[str]:
    return [name] if count == 1 and name != "xT" else [f"{name}[{i}]" for i in range(count)]


def _labels_along(plant: Plant) -> list[str]:
    own, sizes = plant.constraints, {"u": sum(plant.control_sizes), "x": plant.n}
    bounds = lambda of: [f"{name}[{i}]" for name, _ in _sides(plant, of) for i in range(sizes[of])]
    hard = bounds("u") + ([] if own.T_bounds is None else ["T_min", "T_max"])
    if (start := own.start) is not None:
        hard += [f"x0_{'max' if s > 0 else 'min'}[{start.entries[j]}]" for j, s in start.sides]
    return hard + bounds("x") + _entries("path_constraint", row_count(own.path))


def _parameter_sides(plant: Plant) -> list[tuple[int, int]]:
    """The parameters that have a bound, and its sign."""
    free, start = plant._free_horizon, plant.constraints.start
    return [(0, -1), (0, 1)] * free + [(j + free, s) for j, s in (start.sides if start else ())]


def row_labels(plant: Plant) -> list[str]:
    """The names of the rows that hold at all times, and then of the final ones."""
    labels = _labels_along(plant)
    for name, counts in plant.constraints.final_counts(plant.n, plant._dtype).items():
        if name == "waypoints" and (points := plant._waypoints) is not None:
            labels += [f"row {j} of waypoint {k}" for k, j in np.ndindex(points.values.shape)]
            continue
        for i, count in enumerate(counts):
            whose = f" of player {i}" * plant._by_player
            labels += [label + whose for label in _entries(name, count)]
    return labels


class Arguments(NamedTuple):
    """What the model's functions get at a point z."""

    x: Vector
    u: Vector
    #: The length of the horizon.
    span: Scalar
    parameters: Vector
    #: Equal bounds leave no interior, so they replace a control, whose unknown rests at the minimum
    #: of this cost.
    resting: Scalar


class Transcription(Problem):
    plant: Plant
    layout: Layout = eqx.field(static=True)

    def __init__(self, plant: Plant) -> None:
        own, free, m = plant.constraints, plant._free_horizon, sum(plant.control_sizes)
        starts = () if own.start is None else own.start.entries
        n, finals = plant.n + free + len(starts), own.final_counts(plant.n, plant._dtype)
        hard = [(n + i, sign) for _, sign in _sides(plant, "u") for i in range(m)]
        hard += [(plant.n + j, sign) for j, sign in _parameter_sides(plant)]
        owners = lambda counts: tuple(i for i, count in enumerate(counts) for _ in range(count))
        whose = lambda name, counts: (
            (WAYPOINT,) * counts[0] if name == "waypoints" else owners(counts)
        )
        self.plant = plant
        self.layout = Layout(
            states=n,
            free_horizon=free,
            owners=owners(plant.control_sizes),
            final_owners=sum(map(whose, finals, finals.values()), ()),
            bounded=tuple(entry for entry, _ in hard),
            signs=tuple(sign for _, sign in hard),
            rows=len(_labels_along(plant)),
            equalities=sum(
                sum(counts) for name, counts in finals.items() if name != "final_inequality"
            ),
            feedback=plant.curvature if plant._feedback else None,
            free_starts=starts,
            soft=own.soft is not None,
            discrete=plant._discrete,
            simple=plant._discrete * len(_sides(plant, "x")) * plant.n,
        )

    @property
    def rough(self) -> bool:
        return any(function.program.rough for function in self.plant._functions)

    @property
    def timed(self) -> bool:
        """Whether a function reads the time."""
        return any(function.program.timed for function in self.plant._functions)

    @property
    def may_fade(self) -> bool:
        """A free horizon would change the rate, and the price of a soft limit does not fade."""
        timed = all(cost.program.timed for cost in self.plant.costs)
        return timed and not (self.layout.free_horizon or self.layout.soft)

    @property
    def _kinked_functions(self) -> list[TimeFunction]:
        functions = self.plant.dynamics, *self.plant.costs, self.plant.constraints.path
        return [f for f in functions if f is not None and f.reading.kinks_in_vectors]

    @property
    def kinked(self) -> bool:
        return bool(self._kinked_functions)

    def signals(self, fraction: Scalar, z: Vector) -> Vector:
        at = self._arguments(t := self.frame.time(fraction, z), z)
        return jnp.concatenate([f.signals(t, at.x, at.u) for f in self._kinked_functions])

    @property
    def can_touch(self) -> bool:
        calls_back = any(function.program.calls_back for function in self.plant._functions)
        return self.layout.path_rows > 0 and not (
            calls_back or self.layout.soft or self.layout.discrete
        )

    @property
    def frame(self) -> Frame:
        plant, own = self.plant, self.plant.constraints
        form = Form(plant._by_player, own.path is not None)
        jumps = bool(self.rough or len(plant.breakpoints) or plant._knots)
        known = self.layout, form, plant.t0, plant.T, plant.x0, plant.bounds, own.T_bounds, jumps
        steps = (plant._clock, tuple(plant._samples)) if plant._discrete else (None, ())
        return Frame(*known, None if own.start is None else own.start.bounds, own.route, *steps)

    def breaks(self) -> Array:
        """As fractions of the horizon. A free one has none, since they would move on it."""
        breaks = self.plant._breaks()
        t0, T = self.plant.t0, self.plant.T
        return breaks[:0] if self.layout.free_horizon else (breaks - t0) / (T - t0)

    def _arguments(self, t: Scalar, z: Vector) -> Arguments:
        # The transpose of a split only joins its parts. Each slice would fill a whole vector.
        x, free, u = jnp.split(z, [self.plant.n, self.layout.states])
        span = self._span(free)
        if self.plant.bounds is None:
            return Arguments(x, u, span, free, jnp.zeros((), z.dtype))
        low, high = self.plant.bounds(t)
        off = jnp.where(low == high, u - low, 0)
        return Arguments(x, jnp.where(low == high, low, u), span, free, matvec(off[None], off)[0])

    def _change(self, t: Scalar, at: Arguments) -> Vector:
        return self.plant.dynamics(t, at.x, at.u)

    def _span(self, parameters: Vector) -> Any:
        return parameters[0] if self.layout.free_horizon else self.plant.T - self.plant.t0

    def _bound_rows(self, t: Scalar, at: Arguments) -> list[Vector]:
        plant, rows, u = self.plant, [], at.u
        if plant.bounds is not None:
            low, high = plant.bounds(t)
            rows += [_excess(u, (low, high)[s > 0], s, low != high) for _, s in _sides(plant, "u")]
        if sides := _parameter_sides(plant):
            (j, signs), bounds = np.array(sides, np.int32).T, self.frame.parameter_bounds()
            rows.append(_excess(at.parameters[j], bounds[(signs > 0).astype(int), j], signs))
        return rows

    def _path_rows(self, t: Scalar, at: Arguments) -> Vector:
        """Soft ones are in the units of the cost, so that their price is 1."""
        price, rows = self.plant.constraints.soft, self._limits(t, at)
        return rows if price is None else at.span * price * rows

    def _limits(self, t: Scalar, at: Arguments) -> Vector:
        own, rows = self.plant.constraints, [jnp.zeros(0, at.x.dtype)]
        if (bounds := own.x_bounds) is not None:
            of_side = lambda s: lambda t: _excess(at.x, bounds(t)[s > 0], s)
            rows += [self._on_x(bounds, of_side(s), t) for _, s in _sides(self.plant, "x")]
        if (path := own.path) is not None:
            of_path = lambda t: path(t, at.x, at.u)
            rows.append(of_path(t) if path.program.reads(2) else self._on_x(path, of_path, t))
        return jnp.concatenate(rows)

    def _on_x(self, function: TimeFunction, rows: Callable[[Scalar], Vector], t: Scalar) -> Vector:
        """Rows that no control enters. x is continuous, so at a jump both sides' must hold."""
        if (
            self.layout.free_horizon
            or self.layout.soft
            or self.layout.discrete
            or not Watch.of([function], VARIABLE_STEPS).may_jump
        ):
            return rows(t)
        margin = lax.stop_gradient(self.frame.margin(self.frame.span(t)))
        now, later = rows(t), rows(jnp.where(t < self.plant.T - 3 * margin, t + 2 * margin, t))
        return jnp.where(later > now, later, now)

    def limits_at(self, t: Scalar, z: Vector) -> Vector:
        """The path rows, in the model's own units."""
        return self._limits(t, self._arguments(t, z))

    def path_rows(self, fraction: Scalar, z: Vector) -> Vector:
        return self._path_rows(t := self.frame.time(fraction, z), self._arguments(t, z))

    def rates(self, fraction: Scalar, z: Vector, own: Matrix | None = None) -> Rates:
        return self._rates(self.frame.time(fraction, z), z, own)

    def _rates(self, t: Scalar, z: Vector, own: Matrix | None) -> Rates:
        plant = self.plant
        at = self._arguments(t, z)
        read = partial(self._arguments, t)
        each = [at] * plant.players if own is None else map(read, jnp.unstack(own))
        paid = lambda cost, own: at.span * cost(t, own.x, own.u) + own.resting
        costs = jnp.stack(list(map(paid, plant.costs, each)))
        dynamics = at.span * self._change(t, at)
        rows = jnp.concatenate([*self._bound_rows(t, at), self._path_rows(t, at)])
        return Rates(jnp.pad(dynamics, (0, self.layout.parameters)), costs, rows)

    def ending(self, x: Vector, passed: Matrix | None = None) -> Ending:
        """The copies in the final state stand for the start."""
        plant, own, n, others = self.plant, self.plant.constraints, self.plant.n, []
        T, start, x = plant.t0 + self.frame.span(x), self.frame.start(x[n:])[:n], x[:n]
        costs = jnp.stack([cost(T, x) for cost in plant.final_costs])
        if plant.initial_cost is not None:
            costs += plant.initial_cost(plant.t0, start)
        if own.boundary_equality is not None:
            others.append(own.boundary_equality(T, start, x))
        if own.route is not None:
            others.append(
                own.route.misses(plant.t0, T, start, x if passed is None else passed[:, :n])
            )
        return Ending(costs, own.final_rows(T, x, *others))
