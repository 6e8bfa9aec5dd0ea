"""The legs between waypoints. Each has a target, and the cost to go as its final weight.

That is dynamic programming: a backward sweep over the legs finds those weights, so the work is
linear in their number. It needs each waypoint to be within reach from the one before.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import diagonal, identity_like, rank, symmetric_part
from lqjax.linalg.products import congruence, matmul, matvec
from lqjax.problems.aim import Aim
from lqjax.problems.base import LinearQuadratic, Target
from lqjax.problems.functions import record
from lqjax.problems.system import System
from lqjax.problems.waypoints import Waypoints, margin_of, towards_rows
from lqjax.shapes import Count, Matrix, PerPlayer, Scalar, Times, Vector
from lqjax.tracing.trees import present

# After a short leg the cost to go is huge, and one long step from it would lose its digits. So a
# pass stops at these shares of a leg before its end.
_GRADED = 1 / 8, 1 / 64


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

    def anchor(self, leg: Count) -> Vector:
        """A state on the waypoint at which a leg ends. The cost to go from there is a form about
        it, since far from zero its terms would cancel."""
        C, value = lax.stop_gradient((self.C[leg], self.values[leg]))
        return jnp.where(leg < 0, 0, matvec(towards_rows(C), value))

    def _to_anchor(self, leg: Count, origin: Vector) -> Matrix:
        """It takes (x − origin, 1) to (y − anchor, 1), where y is the state nearest to x that meets
        the rows of the leg."""
        C, value, _ = self.target(leg)
        misses = jnp.column_stack([C, matvec(C, origin) - value])
        shift = jnp.column_stack([identity_like(C), origin - self.anchor(leg)])
        onto = shift - matmul(lax.stop_gradient(towards_rows(C)), misses)
        return jnp.concatenate([onto, np.eye(len(origin) + 1, dtype=C.dtype)[-1:]])

    def piece(
        self, problem: LinearQuadratic, system: System, leg: Count, start: Vector, to_go: PerPlayer
    ) -> System:
        """A leg, less its target, from a `start` that is measured from the anchor before it. Its
        cost leaves out that of the later legs.

        The cost `to_go` counts only on the target. Off it, that of a short leg is huge, and the
        multipliers would have to cancel it.
        """
        is_last, before = leg == self.last, self.anchor(leg - 1)
        origin = before + start
        if system.origin is not None:
            origin = jnp.where(is_last & (system.origin != 0), system.origin, origin)
        origin = lax.stop_gradient(origin)
        terms = record(lambda t: problem._terms(t, origin), system.dtype, lift=False)
        system, final = (
            system.replace(function=terms, origin=origin),
            problem._terminal(system.T, origin),
        )
        # After a waypoint at T no time is left, but that time has a derivative.
        final -= (system.T - self.edges[self.last + 1]) * system.riccati(
            system.terms(system.T), final
        )
        QT = jnp.where(is_last, final, congruence(to_go, self._to_anchor(leg, origin)))
        x0 = jnp.append(start - (origin - before), jnp.ones((), system.dtype))
        piece = system.between(self.edges[leg], self.edges[leg + 1], x0, QT)
        return piece.replace(cost_T=jnp.where(is_last, final, 0))

    def multiplier(self, leg: Count, own: Vector, to_go: PerPlayer, end: Vector) -> Vector:
        """From that of a leg's `own` piece, whose `end` is measured from its anchor."""
        costate = matvec(to_go[0, :-1], jnp.append(end, 1))
        return own - jnp.where(leg == self.last, 0, matvec(towards_rows(self.C[leg]).T, costate))


class Stops(NamedTuple):
    """What a solution keeps of each leg."""

    #: As `Legs.piece` takes them.
    starts: Array
    to_go: Array
    aims: Aim
    #: 1 if the free problem has a law, and else 0. The legs' own then stand in for it.
    has_law: Scalar


def knots_on(leg: System, ts: Times) -> tuple[Times, Array]:
    """Those of a pass over a leg, and the places of the sorted `ts` among them."""
    own = leg.T - (leg.T - leg.t0) * np.array(_GRADED, leg.dtype)
    places = rank(own, ts) + np.arange(1, len(ts) + 1)
    inside = jnp.concatenate([ts, own])
    inside = inside[jnp.argsort(lax.stop_gradient(inside), stable=True)]
    return jnp.concatenate([leg.t0[None], inside, leg.T[None]]), places


def _spread(ts: Times) -> Times:
    """Fractions that stand in for times that are invalid."""
    return np.arange(1, len(ts) + 1, dtype=ts.dtype) / (len(ts) + 1)  # type: ignore[return-value]


def _with_zeros(stack: Array) -> Array:
    return jnp.concatenate([stack, jnp.zeros_like(stack[:1])])


def cost_to_go(aimed: System, P: PerPlayer, anchor: Vector) -> tuple[PerPlayer, Matrix]:
    """From P at the start of a leg that has its target: the form in (x − anchor, 1) that is left
    without the multipliers and the constant; and the size of the terms in each entry."""
    aim, size = present(aimed.target).aim, aimed.n + 1
    fade: Scalar = aimed.faded(jnp.ones_like(P[:, :1, :1]), aimed.T - aimed.t0)[0, 0, 0]
    own, coupling, gramian = P[0, :size, :size], P[0, size:, :size], -P[0, size:, size:]
    coupling = coupling.at[:, -1].add(-fade * matvec(aim.basis.T, present(aimed.xT)))
    gramian += jnp.diag(jnp.all(aim.basis == 0, axis=0) | (diagonal(gramian) == 0))
    multipliers = solve(gramian, coupling)
    form = symmetric_part(own + matmul(coupling.T, multipliers))
    terms = jnp.abs(own) + matmul(jnp.abs(coupling.T), jnp.abs(multipliers))
    shift = identity_like(form).at[:-1, -1].set(anchor - present(aimed.origin))
    form, terms = congruence(form, shift), congruence(terms, jnp.abs(shift))
    return form.at[-1, -1].set(0)[None], lax.stop_gradient(terms.at[-1, -1].set(0))
