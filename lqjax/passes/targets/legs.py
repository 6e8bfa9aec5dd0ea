"""The legs between waypoints. Each has a target, and the cost to go as its final weight.

That is dynamic programming: a backward sweep over the legs finds those weights, so the work is
linear in their number. It needs each waypoint to be within reach from the one before.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import diagonal, identity_like, symmetric_part
from lqjax.linalg.products import congruence, matmul, matvec
from lqjax.problems.aim import Aim
from lqjax.problems.base import Target
from lqjax.problems.extensions import with_target
from lqjax.problems.system import System
from lqjax.problems.waypoints import Waypoints, margin_of, towards_rows
from lqjax.shapes import Count, Matrix, PerPlayer, Scalar, Times, Vector
from lqjax.tracing.trees import present


class Legs(NamedTuple):
    """There is one more than there are waypoints. The last ends on any target of the problem."""

    edges: Times
    #: For each, the rows of its waypoint and then those of that target. Some are zero.
    C: Array
    values: Array
    #: The first and the last that have any length. A waypoint at T shares its leg with the target.
    first: Count
    last: Count

    @classmethod
    def of(cls, system: System, points: Waypoints, target: Target | None) -> "Legs":
        t0, T, count = system.t0, system.T, len(points.ts)
        ts = jnp.where(points.are_timely(t0, T), points.ts, t0 + (T - t0) * _spread(points.ts))
        margin = margin_of(t0, T)
        first, last = jnp.int32(ts[0] <= t0 + margin), count - jnp.int32(ts[-1] >= T - margin)
        C, values = _with_zeros(points.rows(system.n)), _with_zeros(points.values)
        if target is not None:
            is_last = (np.arange(count + 1) == last)[:, None]
            C = jnp.concatenate([C, is_last[..., None] * target.C], axis=1)
            values = jnp.concatenate([values, is_last * target.value], axis=1)
        edges = jnp.concatenate([t0[None], ts, T[None]]).at[first].set(t0)
        return cls(edges, C, values, first, last)

    def holding(self, t: Array) -> Array:
        """The leg of each time. That of a waypoint is the one that arrives there."""
        ends, t = lax.stop_gradient((self.edges[1:], t))
        found = jnp.searchsorted(ends + margin_of(ends[0], ends[-1]), t)
        return jnp.clip(found, self.first, self.last).astype(jnp.int32)

    def within(self, leg: Array, t: Array) -> Array:
        """t, if rounding has left it just outside its leg."""
        early, late = self.edges[leg], self.edges[leg + 1]
        return t + lax.stop_gradient(jnp.clip(t, early, late) - t)

    def target(self, leg: Count) -> Target:
        return Target(self.C[leg], self.values[leg], np.zeros(self.values.shape[1], int))

    def final_weight(self, system: System) -> PerPlayer:
        """That of the last leg. If it ends on a waypoint, the time from there to T is zero, but
        has a derivative."""
        lag = system.T - self.edges[self.last + 1]
        return system.QT - lag * system.riccati(system.terms(system.T), system.QT)

    def offsets(self, system: System, leg: Count) -> tuple[Matrix, Matrix]:
        """How far the state (x, 1) misses each row of a leg; and the move of x that mends that."""
        C, value, _ = self.target(leg)
        value -= 0 if system.origin is None else matvec(C, system.origin)
        return jnp.column_stack([C, -value]), lax.stop_gradient(towards_rows(C))

    def projection(self, system: System, leg: Count) -> Matrix:
        """It takes the state (x, 1) to the nearest that meets the rows of a leg."""
        misses, moves = self.offsets(system, leg)
        return identity_like(system.QT[0]) - jnp.pad(matmul(moves, misses), ((0, 1), (0, 0)))

    def piece(self, system: System, leg: Count, x0: Vector, to_go: PerPlayer) -> System:
        """A leg, less its target. Its cost leaves out that of the later legs.

        The cost `to_go` counts only on the target. Off it, that of a short leg is huge, and the
        multipliers would have to cancel it.
        """
        is_last = leg == self.last
        QT = jnp.where(is_last, to_go, congruence(to_go, self.projection(system, leg)))
        piece = system.between(self.edges[leg], self.edges[leg + 1], x0, QT)
        return piece.replace(cost_T=jnp.where(is_last, to_go, 0))

    def aimed(self, system: System, leg: Count, x0: Vector, to_go: PerPlayer, aim: Aim) -> System:
        return with_target(self.piece(system, leg, x0, to_go), self.target(leg), aim)

    def multiplier(self, system: System, leg: Count, own: Vector, costate: Vector) -> Vector:
        """From that of a leg's `own` piece, and the `costate` with which the next leg starts."""
        moves = self.offsets(system, leg)[1]
        return own - jnp.where(leg == self.last, 0, matvec(moves.T, costate[:-1]))


class Stops(NamedTuple):
    """What a solution keeps of each leg."""

    starts: Array
    to_go: Array
    aims: Aim
    #: 1 if the free problem has a law, and else 0. The legs' own then stand in for it.
    has_law: Scalar


def _spread(ts: Times) -> Times:
    """Fractions that stand in for times that are invalid."""
    return np.arange(1, len(ts) + 1, dtype=ts.dtype) / (len(ts) + 1)  # type: ignore[return-value]


def _with_zeros(stack: Array) -> Array:
    return jnp.concatenate([stack, jnp.zeros_like(stack[:1])])


def cost_to_go(aimed: System, P: PerPlayer) -> tuple[PerPlayer, Matrix]:
    """From P at the start of a leg that has its target: the form in (x, 1) with the multipliers
    eliminated, less its constant; and the size of the terms in each entry."""
    aim, size = present(aimed.target).aim, aimed.n + 1
    fade: Scalar = aimed.faded(jnp.ones_like(P[:, :1, :1]), aimed.T - aimed.t0)[0, 0, 0]
    own, coupling, gramian = P[0, :size, :size], P[0, size:, :size], -P[0, size:, size:]
    coupling = coupling.at[:, -1].add(-fade * matvec(aim.basis.T, present(aimed.xT)))
    gramian += jnp.diag(jnp.all(aim.basis == 0, axis=0) | (diagonal(gramian) == 0))
    multipliers = solve(gramian, coupling)
    form = symmetric_part(own + matmul(coupling.T, multipliers))
    terms = jnp.abs(own) + matmul(jnp.abs(coupling.T), jnp.abs(multipliers))
    return form.at[-1, -1].set(0)[None], lax.stop_gradient(terms.at[-1, -1].set(0))
