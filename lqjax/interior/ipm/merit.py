"""How good an iterate is, in numbers that are free of units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.interior.ipm.barrier import Barrier
from lqjax.interior.ipm.line_search import Merit
from lqjax.interior.scheme.conditions import (
    Collocation,
    Iterate,
    Linearised,
    Objective,
    Residual,
    Values,
)
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import largest, total
from lqjax.shapes import Flag, Scalar, Vector
from lqjax.tracing.trees import present

# While feasibility is restored, a soft row's price is cut to this many times the cost's scale.
_DEAREST = 10


class Subproblem(NamedTuple):
    """The barrier problem that a step is taken for."""

    on: Collocation
    scales: Scales
    #: μ, over the scale of the cost.
    barrier: Scalar
    #: Whether the cost has given way to the squares of the rows that an iterate may break.
    restoring: Flag
    rules: Barrier

    @property
    def row_scales(self) -> Vector:
        return self.scales.of_rows(self.on)

    @property
    def row_costs(self) -> Array:
        return self.scales.row_costs(self.on)

    @property
    def _row_barrier(self) -> Array:
        """μ of each row, over the scale of the largest cost."""
        differ = self.scales.layout.is_game or self.scales.fading is not None
        return self.barrier * (self.row_costs / self.scales.cost if differ else 1)

    @property
    def objective(self) -> Objective:
        on, price = self.on, None
        binding = ~on.is_hard & ~on.is_soft if on.layout.soft else ~on.is_hard
        softness = jnp.where(self.restoring & binding, self.row_scales**2 / self.scales.cost, 0)
        relaxed = on.is_inequality & binding
        relaxation = jnp.where(relaxed, self.rules.relaxation * self.barrier * self.row_scales, 0)
        weight = jnp.where(self.restoring, self.barrier, 1)
        if on.layout.soft:
            cut = jnp.minimum(_DEAREST * self.scales.cost / self.row_scales, 1)
            price = jnp.where(self.restoring, weight * cut, 1)
        return Objective(weight, softness, relaxation, self.scales.smoothing(on.mesh), price)

    def rows(self, values: Values) -> Vector:
        return self.on.rows(values) - self.objective.relaxation

    def residual(self, now: Iterate, about: Linearised) -> Residual:
        barrier = self.barrier * self.row_costs
        return self.on.residual(now, about.values, about.slopes, self.objective, barrier)

    def broken(self, rows: Vector) -> Scalar:
        return total(self.on.row_weights * jnp.abs(rows) / self.row_scales)

    def violation(self, defects: Array, rows: Vector) -> Scalar:
        of_defects = total(jnp.abs(defects) / self.scales.z[: defects.shape[-1]]) / defects.shape[1]
        return of_defects + self.broken(rows)

    def size(self, residual: Residual) -> Scalar:
        """Its parts are integrals over time, and so do not depend on the mesh."""
        layout, scales = self.on.layout, self.scales
        units = layout.shared(scales.z) / layout.of_players(scales.costs)
        dual = largest(
            total(jnp.abs(residual.by_z) / scales.faded(self.on.mesh.points()), (0, 1)) * units
        )
        dual += largest(residual.by_start * units[: layout.states]) if layout.parameters else 0
        off_centre = jnp.abs(residual.complementarity)
        off_centre += 0 if residual.elastic is None else jnp.abs(residual.elastic)
        off_centre = total(self.on.row_weights * off_centre / self.row_costs)
        dual = jnp.maximum(dual, off_centre / max(layout.inequalities, 1))
        return jnp.maximum(dual, self.violation(residual.defects, residual.rows))

    def merit(self, now: Iterate, values: Values, cost: Scalar) -> Merit:
        """With this `cost`, or potential."""
        on, objective, defects = self.on, self.objective, self.on.defects(now, values)
        rows, squared = now.unmet(self.rows(values)), objective.softness > 0
        penalties = jnp.where(squared, rows**2 / (2 * objective.softness), 0) / self.scales.cost
        logs = jnp.log(jnp.where(on.is_inequality, now.slack / self.row_scales, 1))
        if now.elastic is not None:
            penalties += present(objective.price) * now.elastic / self.scales.cost
            logs += jnp.log(jnp.where(on.is_soft, now.elastic / self.row_scales, 1))
        smoothing = on.mesh.widths[:, None, None] * objective.smoothing * on.top_degree(now.z) ** 2
        cost = objective.weight * (cost + total(smoothing) / 2) / self.scales.cost
        cost += total(on.row_weights * (penalties - self._row_barrier * logs))
        return Merit(self.violation(defects, jnp.where(squared, 0, rows)), cost)

    def slope(self, now: Iterate, about: Linearised, change: Iterate, moved: Vector) -> Scalar:
        """That of the objective along a `change`, in which each row + slack has `moved`.

        Its z is a stack, of the part that each player causes.
        """
        on, objective = self.on, self.objective
        rows = now.unmet(self.rows(about.values))
        penalties = jnp.where(objective.softness > 0, rows * moved / objective.softness, 0)
        logs = self._row_barrier * jnp.where(on.is_inequality, change.slack / now.slack, 0)
        if change.elastic is not None:
            penalties += present(objective.price) * change.elastic
            logs += self._row_barrier * jnp.where(
                on.is_soft, change.elastic / present(now.elastic), 0
            )
        cost = total(on.gradient(now, about.slopes, objective) * change.z) / self.scales.cost
        return cost + total(on.row_weights * (penalties / self.scales.cost - logs))

    def noise(self, now: Iterate) -> Scalar:
        """What rounding z leaves in one term of a merit or a residual."""
        offsets = largest(now.start / self.scales.z[: len(now.start)])
        return jnp.finfo(now.z.dtype).eps * (1 + offsets)

    def residual_noise(self, now: Iterate) -> Scalar:
        return 8 * self.on.mesh.steps * self.noise(now)

    def rounding(self, now: Iterate, merit: Merit) -> Merit:
        """The changes of a merit that mean nothing."""
        noise = self.noise(now)
        objective = 32 * (noise + jnp.finfo(noise.dtype).eps * jnp.abs(merit.objective))
        return Merit(self.residual_noise(now), objective)

    def norm(self, change: Array) -> Scalar:
        """That of a change of z. It is an average over time for a control that may jump."""
        change = jnp.abs(change) / self.scales.z
        means = self.on.mesh.mean(change)
        averaged = jnp.pad(self.scales.linear, (self.on.layout.states, 0))
        return largest(jnp.where(averaged, means, largest(change, (0, 1))))
