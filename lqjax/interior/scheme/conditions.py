"""The optimality conditions of the barrier problem on a mesh, and their linearisation.

The Lagrangian is the quadrature of cost + yᵀrows, plus the ending, plus for each stage j

    Λⱼᵀ(x at the step's start + h Σᵢ aⱼᵢ fᵢ − xⱼ).

Rows carry the quadrature's weights b, so that neither their multipliers nor the barrier depend on
the mesh. The costate at the stages is aᵀΛ / b.

In a game each player has such a Lagrangian, with their own Λ and their own final rows. With
feedback, u changes by −K times any change of x, and all derivatives by x include that.

A soft row may exceed zero by an *elastic* variable e ≥ 0, which the objective pays for. The
multiplier of that bound is what the row's own leaves of the price.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.layout import Layout
from lqjax.interior.problem import Ending, Frame, Problem, Rates
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.tableau import Scheme
from lqjax.linalg.entries import total
from lqjax.linalg.products import matmul, matvec
from lqjax.shapes import Matrix, Scalar, Tree, Vector
from lqjax.tracing.primitives import settle
from lqjax.tracing.trees import T, present


class Iterate(NamedTuple):
    """All unknowns, or a change of them."""

    start: Vector
    #: x and u at the stages.
    z: Array
    #: Those of all players, joined.
    costate: Array
    #: For all rows at all stages, and then for the final rows. An equality's slack stays zero.
    slack: Vector
    multiplier: Vector
    #: Likewise, where there are soft rows. That of any other stays zero.
    elastic: Vector | None = None

    def room(self) -> Vector:
        """What each row is below zero by, once it is met."""
        return self.slack if self.elastic is None else self.slack - self.elastic

    def unmet(self, rows: Vector) -> Vector:
        """What `rows` are broken by. The rounding of a large slack is no violation, although it may
        dwarf a path that is almost at rest."""
        unmet = rows + self.room()
        rounded = jnp.abs(unmet) <= 4 * jnp.finfo(unmet.dtype).eps * self.slack
        return unmet - lax.stop_gradient(jnp.where(rounded, unmet, 0))

    def states(self) -> Array:
        return self.z[..., : len(self.start)]

    def early(self) -> Array:
        """x at the start of each step."""
        return jnp.concatenate([self.start[None], self.states()[:-1, -1]])


class Residual(NamedTuple):
    """What vanishes at a solution, in the order of an `Iterate`. `by_z` is a stack."""

    by_start: Vector
    by_z: Array
    defects: Array
    complementarity: Vector
    rows: Vector
    #: The complementarity of the elastic variables.
    elastic: Vector | None = None


class Objective(NamedTuple):
    """What is minimised beside the barrier."""

    #: That of the cost: 1, or μ while feasibility is restored. With none, the barrier would push
    #: the path ever further from an obstacle.
    weight: Scalar
    #: For each row that is only penalised, by (row + slack)² / (2 softness); else zero.
    softness: Vector
    #: By how much each row may exceed zero. It leaves an interior where a target lies on a bound.
    relaxation: Vector
    #: For each control, the weight of its part of the highest degree. On a singular arc that part
    #: would chatter, and gain from the error of the quadrature.
    smoothing: Vector
    #: That of each elastic variable.
    price: Vector | None = None

    def unpaid(self, multiplier: Vector) -> Vector:
        """The multipliers of the elastic variables' bounds."""
        price = present(self.price)
        return jnp.maximum(price - multiplier, jnp.finfo(price.dtype).eps * price)


class Values(NamedTuple):
    """A problem's functions at all stages and at the end."""

    rates: Rates
    ending: Ending


class Linearised(NamedTuple):
    values: Values
    slopes: Values
    #: The Hessians of the Hamiltonians at the stages, and of the Lagrangians' endings, as stacks.
    curvature: Array
    final_curvature: Array
    #: That of `curvature`.
    diagonal: Array

    @classmethod
    def blank(cls, layout: Layout, mesh: Mesh) -> "Linearised":
        zeros = lambda *shape: jnp.zeros(shape, mesh.edges.dtype)
        n, width, players = layout.states, layout.states + layout.controls, layout.players
        rates = lambda *by: Rates(*(zeros(*mesh.shape, k, *by) for k in (n, players, layout.rows)))
        ending = lambda *by: Ending(zeros(players, *by), zeros(layout.final_rows, *by))
        stack = *mesh.shape, layout.costates + layout.controls
        both = Values(rates(), ending()), Values(rates(width), ending(n))
        return cls(*both, zeros(*stack, width), zeros(layout.costates, n), zeros(*stack))


class Places(NamedTuple):
    """For each row of a waypoint, the step at whose end it is read."""

    step: Array
    #: The time from there to the waypoint. It is zero, but its derivative need not be.
    lag: Array


class Collocation(NamedTuple):
    """The conditions of any problem with this layout, on a mesh."""

    layout: Layout
    mesh: Mesh
    #: Those of the quadrature, or 1 for a final row.
    row_weights: Vector
    #: False too for the rows of steps that are not in use.
    is_inequality: Array
    #: K at the stages, in a feedback game.
    gains: Array | None = None
    #: At the stages, for each path row that is imposed on its peak; see `touches`.
    flatness: Array | None = None
    #: These two are set by `framed`. The first is that of `Frame.is_free`.
    is_free: Array | None = None
    places: Places | None = None

    @classmethod
    def of(cls, layout: Layout, mesh: Mesh) -> "Collocation":
        weights = jnp.repeat(mesh.weights.ravel(), layout.rows)
        weights = settle(jnp.pad(weights, (0, layout.final_rows), constant_values=1), apart=True)
        from_end = np.arange(len(weights), 0, -1)
        equal = (from_end <= layout.final_rows) & (from_end > layout.final_rows - layout.equalities)
        return cls(layout, mesh, weights, (weights > 0) & ~equal)

    def framed(self, frame: Frame) -> "Collocation":
        """With the free start and the waypoints of one problem. The mesh has an edge at each."""
        on, fractions = self._replace(is_free=frame.is_free()), frame.waypoint_fractions()
        if fractions is None:
            return on
        step = self.mesh.locate(fractions - 64 * jnp.finfo(fractions.dtype).eps)[0]
        return on._replace(places=Places(step, fractions - self.mesh.edges[step + 1]))

    @property
    def spread(self) -> Matrix:
        """The derivative of the start by the parameters."""
        layout, dtype = self.layout, self.mesh.edges.dtype
        spread = np.eye(layout.states, layout.parameters, -layout.own_states, dtype)
        if self.is_free is None:
            return jnp.asarray(spread)
        spread[layout.free_starts, range(layout.free_horizon, layout.parameters)] = 1
        return spread * jnp.pad(self.is_free, (int(layout.free_horizon), 0), constant_values=True)

    @property
    def scheme(self) -> Scheme:
        return self.mesh.scheme

    def differentiable(self) -> "Collocation":
        return self._replace(mesh=self.mesh.differentiable())

    def at_stages(
        self, function: Callable[..., T], problem: Problem, *stacks: Tree, into: T | None = None
    ) -> T:
        """`function(problem, *entries)` at every stage; see `Mesh.map`."""
        return self.mesh.map(jax.vmap(partial(function, problem)), *stacks, into=into)

    def shown(self, z: Array) -> Array:
        """z at the stages, without any entry that means nothing."""
        return z

    def split(self, rows: Vector) -> tuple[Array, Vector]:
        """Those at the stages, and the final ones."""
        shape = (*self.mesh.shape, self.layout.rows)
        along, final = jnp.split(rows, [math.prod(shape)])
        return along.reshape(shape), final

    def joined(self, along: Array, final: Vector) -> Vector:
        shape = (*self.mesh.shape, self.layout.rows)
        return jnp.concatenate([jnp.broadcast_to(along, shape).ravel(), final])

    @property
    def is_hard(self) -> np.ndarray:
        layout = self.layout
        along = np.tile(np.arange(layout.rows) < len(layout.bounded), math.prod(self.mesh.shape))
        return np.pad(along, (0, layout.final_rows))

    @property
    def is_soft(self) -> Array:
        along = np.arange(len(self.row_weights), 0, -1) > self.layout.final_rows
        return self.is_inequality & (along & ~self.is_hard & self.layout.soft)

    def with_waypoints(self, stack: Array, of_rows: Callable[[np.ndarray], Array]) -> Array:
        """A `stack` at the stages, plus a vector or matrix in x for each row of a waypoint."""
        if self.places is None:
            return stack
        added = of_rows(self.layout.waypoint_rows)
        return stack.at[(self.places.step, -1, *map(slice, added.shape[1:]))].add(added)

    def penalty(self, now: Iterate, values: Values) -> Scalar | int:
        """What the soft rows cost. Its first two derivatives are those of the envelope theorem,
        which hold also where the time of a crossing moves."""
        if now.elastic is None:
            return 0
        rows = self.rows(values)
        elastic, multiplier, held = lax.stop_gradient((now.elastic, now.multiplier, rows))
        paid = elastic + (multiplier + now.multiplier) / 2 * (rows - held)
        return total(jnp.where(self.is_soft, self.row_weights * paid, 0))

    def cost(self, values: Values) -> Vector:
        """That of each player, less the `penalty`."""
        return total(self.mesh.weights[..., None] * values.rates.cost, (0, 1)) + values.ending.cost

    def rows(self, values: Values) -> Vector:
        return self.joined(values.rates.rows, values.ending.rows)

    def defects(self, now: Iterate, values: Values) -> Array:
        changes = self.mesh.widths[:, None, None] * self.scheme.integrated(values.rates.dynamics)
        return self.mesh.only_used(changes - (now.states() - now.early()[:, None]))

    def infeasibility(
        self, now: Iterate, values: Values, objective: Objective
    ) -> tuple[Array, Vector]:
        """The parts of the residual that need no slopes: the defects and the rows."""
        rows = now.unmet(self.rows(values) - objective.relaxation)
        rows -= objective.softness * now.multiplier
        return self.defects(now, values), jnp.where(self.row_weights > 0, rows, 0)

    def top_degree(self, z: Array) -> Array:
        return self.scheme.top_degree(z[..., self.layout.states :])

    def gradient(self, now: Iterate, slopes: Values, objective: Objective) -> Array:
        """That of the objective by z, less any penalties on rows."""
        mesh, layout, n = self.mesh, self.layout, self.layout.costates
        top = mesh.widths[:, None, None] * objective.smoothing * self.top_degree(now.z)
        top = self.scheme.top.astype(top.dtype)[:, None] * top
        smoothing = jnp.pad(top, ((0, 0), (0, 0), (n, 0)))
        running = mesh.weights[..., None] * layout.stacked(slopes.rates.cost)
        final = self._at_ends(None, slopes.ending.cost.ravel())
        return objective.weight * (running + smoothing + final)

    def _at_ends(self, later: Array | None, final: Vector) -> Array:
        """A stack with, at each step's end the next step's entry of `later`, or else `final`."""
        mesh = self.mesh
        ahead = 0 if later is None else jnp.roll(later, -1, axis=0)
        ends = jnp.where((np.arange(mesh.capacity) == mesh.steps - 1)[:, None], final, ahead)
        return jnp.pad(ends[:, None], ((0, 0), (mesh.shape[1] - 1, 0), (0, self.layout.controls)))

    def residual(
        self, now: Iterate, values: Values, slopes: Values, objective: Objective, barrier: Scalar
    ) -> Residual:
        mesh, layout, (along, final) = self.mesh, self.layout, self.split(now.multiplier)
        stacks = now.costate, slopes.rates.dynamics, along, slopes.rates.rows
        forces = mesh.apply(partial(_forces, layout), *stacks)
        of_stages, of_start = self.scheme.of_defects(now.costate), self.scheme.of_start(now.costate)
        by_z = self.gradient(now, slopes, objective) + mesh.weights[..., None] * forces
        by_z += self._at_ends(of_start, pulled_by_owners(layout, slopes.ending.rows, final))
        by_z -= jnp.pad(of_stages, ((0, 0), (0, 0), (0, layout.controls)))
        by_z = self.with_waypoints(by_z, lambda at: slopes.ending.rows[at] * final[at, None])
        by_start = jnp.zeros_like(now.start)
        if layout.parameters:
            by_start = jnp.pad(pulled(self.spread, of_start[0]), (layout.own_states, 0))
        defects, rows = self.infeasibility(now, values, objective)
        elastic = None
        if now.elastic is not None:
            # What a multiplier leaves of its price must stay clear of rounding.
            least = (
                32
                * jnp.finfo(by_z.dtype).eps
                * present(objective.price)
                * lax.stop_gradient(now.elastic)
            )
            elastic = now.elastic * objective.unpaid(now.multiplier) - jnp.maximum(barrier, least)
            elastic = jnp.where(self.is_soft, elastic, 0)
        return Residual(
            by_start=by_start,
            by_z=mesh.only_used(by_z),
            defects=defects,
            complementarity=jnp.where(self.is_inequality, now.slack * now.multiplier - barrier, 0),
            rows=rows,
            elastic=elastic,
        )


def with_reactions(changes: Array, gain: Array | None) -> Array:
    """`changes` of z, with what laws of this `gain` add to u."""
    if gain is None:
        return changes
    x, u = jnp.split(changes, [gain.shape[-1]], axis=-1)
    return jnp.concatenate([x, u - matvec(gain, x)], axis=-1)


def pulled(jacobian: Array, multiplier: Array) -> Array:
    return matvec(jacobian.mT, multiplier)


def _forces(layout: Layout, costate: Array, F: Array, multiplier: Array, G: Array) -> Array:
    """What the dynamics and the rows add to the gradients of the Hamiltonians, as a stack."""
    costates = costate.reshape(*costate.shape[:-1], layout.players, -1)
    return layout.stacked(matmul(costates, F)) + layout.shared(pulled(G, multiplier))


def pulled_by_owners(layout: Layout, jacobian: Matrix, multiplier: Vector) -> Vector:
    """`pulled` for the final rows, of which each player has their own."""
    return matmul(jnp.where(layout.owns_final, multiplier, 0), jacobian).ravel()
