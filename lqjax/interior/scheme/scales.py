"""The size of each variable, row and cost, so that no choice of units changes the iteration."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.layout import Layout
from lqjax.interior.problem import Frame
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.mesh import Mesh
from lqjax.linalg.entries import largest
from lqjax.linalg.products import matvec
from lqjax.shapes import Matrix, Scalar, Vector
from lqjax.tracing.flow import fori_loop

# A variable that stays below this share of what could move it, or of what would let it move the
# states, is zero by cancellation, and is measured against that share.
_CANCELLED = 1e-3
# A control that the Hamiltonian curves less in, against the cost, enters it linearly.
_LINEAR = 1e-6
# A control's peak stands for it all the time, until that overstates its effect by this factor.
_SPIKE = 100


class Scales(NamedTuple):
    layout: Layout
    #: How far each state and control moves.
    z: Vector
    #: Each player's.
    costs: Vector
    #: Of the rows of a point, and of the final ones.
    rows: Vector
    final_rows: Vector
    #: The Hamiltonian's largest curvature in each control.
    curvature: Vector
    #: The size at which each variable would tell in the cost, or its own if that is larger.
    telling: Vector
    #: That of each control that is an angle, and else zero.
    periods: Vector
    #: The rate at which the costs fade over the horizon. None if they do not read the time.
    fading: Scalar | None = None

    @classmethod
    def given(cls, layout: Layout, z: Vector, fading: Scalar | None = None) -> "Scales":
        """From those of the variables alone."""
        ones = lambda *shape: jnp.ones(shape, z.dtype)
        of_rows = ones(layout.rows), ones(layout.final_rows)
        none = 0 * ones(layout.controls)
        return cls(layout, z, ones(layout.players), *of_rows, none, z, none, fading)

    def faded(self, fraction: Array) -> Array | int:
        """The share of their scale that the costs have at each time, along a new last axis."""
        return 1 if self.fading is None else jnp.exp(-self.fading * fraction)[..., None]

    def faded_rows(self, on: Collocation) -> Vector | int:
        """The same for each row."""
        if self.fading is None:
            return 1
        final = jnp.ones(self.layout.final_rows, self.z.dtype)
        if on.places is not None:
            final = final.at[self.layout.waypoint_rows].set(on.mesh.edges[on.places.step + 1])
        return jnp.exp(-self.fading * on.joined(on.mesh.points()[..., None], final))

    @property
    def cost(self) -> Scalar:
        """That of what the players share."""
        return self.costs.max()

    @property
    def controls(self) -> Vector:
        return self.z[self.layout.states :]

    @property
    def control_costs(self) -> Vector:
        return self.layout.of_players(self.costs)[self.layout.costates :]

    @property
    def linear(self) -> Array:
        """Which controls enter the Hamiltonian linearly, and so may jump or be singular.

        One that costs little only because it is idle does not.
        """
        sizes = self.telling[self.layout.states :]
        return self.curvature * sizes**2 < _LINEAR * self.control_costs

    def smoothing(self, mesh: Mesh) -> Array:
        """For each control; if the costs fade, in each step too."""
        weights = jnp.where(self.linear, self.control_costs / self.controls**2, 0)
        return weights * self.faded(mesh.edges[1:, None])

    def of_costate(self, costate: Array) -> Vector:
        """The size of each entry of a costate, which is zero in the steps that are not in use."""
        least = (self.costs[:, None] / self.z[: self.layout.states]).ravel() / 1000
        return jnp.maximum(largest(costate, (0, 1)), least)

    def of_rows(self, on: Collocation) -> Vector:
        return on.joined(self.rows, self.final_rows)

    def row_costs(self, on: Collocation) -> Array:
        """For each row, the scale of the cost of whoever answers for it."""
        layout = self.layout
        if not layout.is_game:
            return self.cost * self.faded_rows(on)
        hard = self.control_costs[np.array(layout.bounded, int) - layout.states]
        along = jnp.append(hard, jnp.full(layout.rows - len(hard), self.cost))
        final = self.costs[np.array(layout.final_owners, int)]
        return on.joined(along, final) * self.faded_rows(on)


def _or(size: Array, otherwise: Array | float) -> Array:
    return jnp.where((size > 0) & (size < jnp.inf), size, otherwise)


def _least(sizes: Array) -> float:
    return float(jnp.finfo(sizes.dtype).tiny) ** (1 / 3)


def _peak(stages: Array) -> Array:
    return largest(stages, (0, 1))


def _times(F: Matrix) -> Vector:
    """The share of the horizon over which each state gathers its rate."""
    by_x = F[:, : len(F)]
    return 1 / (1 + jnp.sqrt(jnp.sum(by_x * by_x.T, axis=1)))


def _influence(F: Matrix) -> Matrix:
    """How far each variable can move each other state."""
    return jnp.where(np.eye(len(F), F.shape[1]) > 0, 0, F * _times(F)[:, None])


def _to_move(influence: Matrix, x: Vector) -> Vector:
    """The least size at which each variable moves a state by `x`, where that is not zero."""
    return jnp.min(jnp.where(x[:, None] * influence > 0, x[:, None] / influence, jnp.inf), axis=0)


class Axes(NamedTuple):
    """The dynamics, and then every cost and row, at a point; and their two derivatives along each
    variable."""

    z: Vector
    values: Vector
    slopes: Matrix
    bends: Matrix


def first_scales(frame: Frame, axes: Axes, known: Vector) -> Vector:
    """Those of the variables near a point. The dynamics complete those that are `known`, and not
    zero.

    A variable that they leave out gets the size at which it changes any function by that
    function's own size, to first or second order.
    """
    n, z = frame.layout.states, axes.z
    values, slopes, bends = (_or(jnp.abs(a), 0) for a in axes[1:])
    influence, (low, high) = _influence(slopes[:n]), frame.box(jnp.asarray(0.5, z.dtype), z)

    # A motion that is only rounding would give absurd sizes.
    moved = jnp.pad(matvec(influence, known), (0, len(z) - n))
    known = jnp.where(known > jnp.finfo(z.dtype).eps ** 0.75 * moved, known, 0)
    if frame.layout.discrete:
        # So would the last of a speed, as replanning brings a plant to rest away from zero.
        needed = _or(_to_move(influence, known[:n]), 0)
        known = jnp.where((known < _CANCELLED * needed) & (np.arange(len(z)) < n), 0, known)
        known = jnp.where(known > 0, jnp.maximum(known, _least(z)), 0)

    def complete(turn: Array, sizes: Vector) -> Vector:
        moved = jnp.pad(matvec(influence, sizes), (0, len(z) - n))
        needed = _or(jnp.minimum(_to_move(influence, sizes[:n]), high - low), moved)
        own = jnp.concatenate([sizes[:n], values[n:]])
        noticed = jnp.minimum(_to_move(slopes, own), jnp.sqrt(_to_move(bends, own)))
        return _or(sizes, _or(needed, jnp.where(turn == len(z), _or(noticed, 0), 0)))

    return frame.layout.with_copies(_or(fori_loop(2 * len(z), complete, known), 1))


def paid(mesh: Mesh, about: Linearised, u: Array) -> Matrix:
    """The most that each control can mean to each running cost: all of it, and its own term."""
    own = about.slopes.rates.cost[..., -u.shape[-1] :] * u[:, :, None]
    return mesh.mean(jnp.abs(own) + jnp.abs(about.values.rates.cost)[..., None])


def _duty_cycle(actual: Array, at_peak: Array, states: int) -> Array:
    """The share of each control's peak that counts, from its `actual` effect; and 1 for a state.

    A spike that grows as the mesh is refined would otherwise loosen every tolerance with it.
    """
    duty_cycle = jnp.minimum(_or(_SPIKE * actual / at_peak, 1), 1)
    return jnp.concatenate(
        [jnp.ones((*duty_cycle.shape[:-1], states), duty_cycle.dtype), duty_cycle], -1
    )


def _sizes(
    F: Matrix, about: Linearised, before: Vector, moves: Vector, duty_cycle: Vector
) -> tuple[Vector, Vector]:
    """Those of the variables: as the path shows them, and if it is a guess."""
    n = len(F)
    influence, drift = _influence(F), _or(_peak(about.values.rates.dynamics) * _times(F), 0)
    reach = matvec(jnp.minimum(influence, F * duty_cycle), jnp.maximum(moves, before))
    terms = [reach, _to_move(influence, moves[:n])[n:]]
    shown = _or(jnp.maximum(moves, _CANCELLED * _or(jnp.concatenate(terms), 0)), before)
    return shown, jnp.maximum(jnp.maximum(moves, before), jnp.pad(drift, (0, len(moves) - n)))


def _telling(F: Matrix, price: Matrix, bend: Matrix, z: Vector) -> Vector:
    """From the `price` of each state and the `bend` in each variable, as shares of each cost.

    A control also tells once it moves a state that far.
    """
    n, by_bend = len(F), largest(bend, 0) ** -0.5
    x = jnp.maximum(jnp.minimum(by_bend[:n], 1 / largest(price, 0)), z[:n])
    u = jnp.minimum(by_bend[n:], _to_move(_influence(F), x)[n:])
    return jnp.maximum(_or(jnp.concatenate([x, u]), 0), z)


def _of_rows(
    on: Collocation, about: Linearised, z: Vector, before: Scales
) -> tuple[Vector, Vector]:
    """A row has its typical size, unless that is small because the row is active."""
    n, by_z = on.layout.states, on.mesh.peak(about.slopes.rates.rows) * z
    most = _or(jnp.sum(by_z, axis=1), before.rows)
    least = jnp.maximum(most / 100, jnp.sum(by_z[:, n:], axis=1))
    final = _or(jnp.sum(jnp.abs(about.slopes.ending.rows) * z[:n], axis=1), before.final_rows)
    return jnp.clip(on.mesh.mean(about.values.rates.rows), least, most), final


def _penalty(on: Collocation, now: Iterate, about: Linearised) -> Scalar:
    """About what the soft rows cost. One that the start breaks will pay its whole price."""
    rows = about.values.rates.rows
    prices = jnp.where(rows[:1, :1] > 0, 1, on.split(now.multiplier)[0])
    return on.mesh.mean(prices * jnp.maximum(rows, 0)).sum()


def _share_that_counts(mesh: Mesh, moves: Array, scales: Scales) -> Vector:
    """What a variable grows to after the costs have faded says nothing of their size."""
    moves = mesh.only_used(moves)
    return jnp.minimum(_or(_peak(scales.faded(mesh.points()) * moves) / _peak(moves), 1), 1)


def measure(
    on: Collocation, now: Iterate, about: Linearised, before: Scales, first: Vector
) -> Scales:
    """Those of an iterate. What is exactly zero keeps its scale from `before`.

    So does all of a path that shows no size: a guess, with no costate yet, or one whose motion or
    cost is nothing against the `first` scales. That cost shows its size only in its curvature.
    """
    now = now._replace(z=on.shown(now.z))
    n, m, eps = len(now.start), len(before.curvature), jnp.finfo(now.z.dtype).eps
    free = jnp.pad(on.spread.any(1), (0, m)) if on.layout.parameters else False
    origin = jnp.where(free, 0, jnp.pad(now.start, (0, m)))
    moves = _peak(on.mesh.only_used(now.z - origin))
    visible = jnp.maximum(moves, eps**0.25 * jnp.abs(origin))
    u = now.z[..., n:]
    lasting = _duty_cycle(on.mesh.mean(u), moves[n:], n)
    F = on.mesh.peak(about.slopes.rates.dynamics)
    shown, guessed = _sizes(F, about, before.z, visible, lasting)

    layout, bends = before.layout, about.diagonal
    at_end = lambda a: jnp.pad(jnp.abs(a).reshape(layout.players, n), ((0, 0), (0, m)))
    slope = on.mesh.mean(about.slopes.rates.cost) + at_end(about.slopes.ending.cost)
    duty_cycle = _duty_cycle(paid(on.mesh, about, u), slope[:, n:] * moves[n:], n)
    slope, bend = duty_cycle * slope, duty_cycle**2 * layout.by_player(on.mesh.mean(bends))
    # A guess may have been absurdly large, but the start is not.
    shares = jnp.where(origin == 0, 0, jnp.maximum(moves, jnp.abs(origin)) / first)
    first *= jnp.minimum(_or(largest(shares), 1), 1)
    costless = largest(slope * shown, 1) < eps * largest((bend * first**2)[:, n:], 1)
    blank = (largest(now.costate) == 0) | jnp.all(moves < eps**0.5 * first) | costless
    # A variable whose solution is zero would take its scale down with it for ever. Between rows
    # that leave it no room, it and they would shrink each other's.
    shown = jnp.maximum(
        shown, eps ** (0.25 if layout.discrete else 0.5 if layout.inequalities else 1) * first
    )
    if layout.free_starts:
        shown = jnp.maximum(shown, jnp.where(free, _CANCELLED * first, 0))
    z = layout.with_copies(jnp.where(blank.all(), guessed, shown))
    # Whole turns are no part of an angle's size.
    z = jnp.minimum(z, jnp.pad(_or(before.periods / 2, jnp.inf), (n, 0), constant_values=jnp.inf))
    # A plant that is regulated decays until its squares would underflow.
    z = jnp.maximum(z, _least(z)) if layout.discrete else z
    early = z
    if before.fading is not None:
        early = jnp.where(blank.all(), z, z * _share_that_counts(on.mesh, now.z - origin, before))
    in_u = jnp.where(blank[:, None] & (np.arange(n + m) >= n), bend * z, 0)
    # Rounding in z leaves a gradient, which must be small against the cost.
    whole = bend + at_end(layout.diagonal(about.final_curvature))
    least = eps**0.5 * largest(whole * early * (early + jnp.abs(origin)), 1)
    # A guess on which the cost vanishes shows its size only in its curvature.
    least = jnp.maximum(least, blank * _CANCELLED * largest(bend * z**2, 1))
    least = jnp.maximum(least, _penalty(on, now, about)) if layout.soft else least
    costs = _or(jnp.maximum(largest((slope + in_u) * early, 1), least), before.costs)
    curvature = _peak(bends[..., layout.costates :])
    price = on.mesh.mean(now.costate).reshape(layout.players, n)
    telling = _telling(F, price / costs[:, None], whole / costs[:, None], z)
    telling = jnp.where(blank.all(), z, telling)
    of_rows = _of_rows(on, about, z, before)
    return Scales(layout, z, costs, *of_rows, curvature, telling, before.periods, before.fading)
