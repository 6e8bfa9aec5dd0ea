"""A `NonlinearProblem` in the form that the interior-point method solves."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.problem import Ending, Layout, Problem, Rates
from lqjax.linalg.products import matvec
from lqjax.nonlinear.plant import Plant
from lqjax.shapes import Scalar, Vector


def _sides(plant: Plant, of: str) -> list[tuple[str, int]]:
    """The names of the bounds on u or x that were given, and their signs."""
    both = ((f"{of}_min", -1), (f"{of}_max", 1))
    return [(name, sign) for name, sign in both if name in plant.constraints.sides]


def _excess(value: Array, bound: Array, sign: int, applies: Array | bool = True) -> Array:
    """The row of a bound. One that is infinite is a constant."""
    return jnp.where(jnp.isinf(bound) | ~jnp.asarray(applies), -1, sign * (value - bound))


def row_labels(plant: Plant) -> tuple[list[str], list[str]]:
    """The names of the rows that hold at all times, and of the final ones."""
    own, sizes = plant.constraints, {"u": sum(plant.control_sizes), "x": plant.n}
    bounds = lambda of: [f"{name}[{i}]" for name, _ in _sides(plant, of) for i in range(sizes[of])]
    horizon = [] if own.T_bounds is None else ["T_min", "T_max"]
    targets = len(jax.eval_shape(lambda own, T: own.target(T, plant.n), own, plant.T)[1])
    return (
        bounds("u") + horizon + bounds("x") + own.labels("path_constraint"),
        [f"xT[{i}]" for i in range(targets)]
        + own.labels("final_equality")
        + own.labels("final_inequality"),
    )


class Transcription(Problem):
    plant: Plant
    layout: Layout = eqx.field(static=True)

    def __init__(self, plant: Plant) -> None:
        free, m = plant.constraints.T_bounds is not None, sum(plant.control_sizes)
        n, (along, final) = plant.n + free, row_labels(plant)
        hard = [(n + i, sign) for _, sign in _sides(plant, "u") for i in range(m)]
        hard += [(n - 1, -1), (n - 1, 1)] * free
        equalities = len(final) - len(plant.constraints.labels("final_inequality"))
        bounded, signs = zip(*hard, strict=True) if hard else ((), ())
        self.plant = plant
        self.layout = Layout(n, m, free, bounded, signs, len(along), equalities, len(final))

    @property
    def rough(self) -> bool:
        return any(function.program.rough for function in self.plant._functions)

    def span(self, x: Vector) -> Scalar:
        """The length of the horizon, from a state or a point z."""
        return x[self.plant.n] if self.layout.free_horizon else self.plant.T - self.plant.t0

    def breaks(self) -> Array:
        """As fractions of the horizon. A free one has none, since they would move on it."""
        breaks = self.plant._breaks()
        return (
            breaks[:0] if self.layout.free_horizon else (breaks - self.plant.t0) / self.span(breaks)
        )

    def time(self, fraction: Scalar, z: Vector) -> Scalar:
        plant, span = self.plant, self.span(z)
        t = plant.t0 + span * fraction
        if not (self.rough or len(plant._breaks())):
            return t
        # A step's last stage is to see a function as it was before a jump there.
        margin = 8 * jnp.finfo(t.dtype).eps * (jnp.abs(plant.t0) + span)
        return t - lax.stop_gradient(jnp.clip(t - plant.t0, 0, margin))

    def _span_bounds(self) -> tuple[Vector, Vector]:
        bounds = self.plant.constraints.T_bounds
        low, high = (bounds - self.plant.t0)[:, None]  # type: ignore[operator]
        return jnp.maximum(low, 0), high

    def start(self) -> Vector:
        plant = self.plant
        if not self.layout.free_horizon:
            return plant.x0
        return jnp.concatenate([plant.x0, jnp.clip(plant.T - plant.t0, *self._span_bounds())])

    def box(self, fraction: Scalar, z: Vector) -> tuple[Vector, Vector]:
        plant, free = self.plant, lambda size: np.full((2, size), [[-np.inf], [np.inf]], z.dtype)
        of_span = self._span_bounds() if self.layout.free_horizon else free(0)
        of_u = plant.bounds(self.time(fraction, z)) if plant.bounds else free(self.layout.controls)
        low, high = map(jnp.concatenate, zip(free(plant.n), of_span, of_u, strict=True))
        return low, high

    def rates(self, fraction: Scalar, z: Vector) -> Rates:
        plant, own, t, span = (
            self.plant,
            self.plant.constraints,
            self.time(fraction, z),
            self.span(z),
        )
        x, u, rows, idle = z[: plant.n], z[self.layout.states :], [z[:0]], jnp.zeros_like(span)
        if plant.bounds is not None:
            low, high = plant.bounds(t)
            rows += [_excess(u, (low, high)[s > 0], s, low != high) for _, s in _sides(plant, "u")]
            # Equal bounds leave no interior. Such a control is replaced, and its unknown rests.
            idle = jnp.sum(jnp.where(low == high, u - low, 0) ** 2)
            u = jnp.where(low == high, low, u)
        if self.layout.free_horizon:
            rows += map(_excess, (span, span), self._span_bounds(), (-1, 1))
        if own.x_bounds is not None:
            rows += [_excess(x, own.x_bounds(t)[s > 0], s) for _, s in _sides(plant, "x")]
        if own.path is not None:
            rows.append(own.path(t, x, u))
        dynamics = jnp.pad(span * plant.dynamics(t, x, u), (0, int(self.layout.free_horizon)))
        return Rates(dynamics, span * plant.costs[0](t, x, u) + idle, jnp.concatenate(rows))

    def ending(self, x: Vector) -> Ending:
        plant, own = self.plant, self.plant.constraints
        T, x = plant.t0 + self.span(x), x[: plant.n]
        C, value = own.target(T, plant.n)
        rows = [g(T, x) for g in (own.final_equality, own.final_inequality) if g is not None]
        return Ending(plant.final_costs[0](T, x), jnp.concatenate([matvec(C, x) - value, *rows]))
