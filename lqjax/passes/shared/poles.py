"""Detecting poles of P: of the problem's own, and of each player's alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import largest
from lqjax.linalg.spectrum import is_semidefinite
from lqjax.passes.shared.report import NEVER, Cause, Report, first_cause
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, PerPlayer, Scalar
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.trees import select

_CONVEXITY_SAMPLES = 33


def at_pole(system: System, h: Scalar) -> Flag:
    """Whether steps have shrunk so far that a pole they approach is located."""
    return h < jnp.maximum(system.eps**0.7 * system.span, 16 * system.eps * system.time_scale)


def is_growing(before: PerPlayer, after: PerPlayer, contraction: Scalar) -> Flag:
    """Whether a step looks like one towards a pole: P grows, and U shrinks by `contraction`."""
    old, new = largest(jnp.stack([before, after]), tuple(range(1, before.ndim + 1)))
    return (new > 1.01 * old) & (contraction > 1e-3)


def convex_players(system: System) -> Array:
    """Whether each player's cost is convex, at a grid of times and between breaks."""
    system, n, ts = lax.stop_gradient(system), system.n, system.t0[None]
    curvature = lambda terms: terms.leading(n).curvature()
    between = jnp.clip((system.breaks[1:] + system.breaks[:-1]) / 2, system.t0, system.T)
    varies, usual = system.varies.Q or system.varies.H, max(len(between) - system.spare_breaks, 0)
    if varies:
        even = system.t0 + system.span * jnp.arange(_CONVEXITY_SAMPLES) / (_CONVEXITY_SAMPLES - 1)
        ts = jnp.concatenate([jnp.minimum(even, system.T).astype(ts.dtype), between[:usual]])
    running = system.sample(ts).map(curvature)
    each = is_semidefinite(jnp.concatenate([running, system.QT[None, :, :n, :n]]))
    convex = largest((~each).astype(running.dtype), 0) == 0
    if not (varies and usual < len(between)):
        return convex
    at = lambda k: is_semidefinite(curvature(system.terms(between[usual + k])))
    count = jnp.minimum(system.break_count, len(between)) - usual
    return fori_loop(count, lambda k, convex: convex & at(k), convex)


def _last_of(flags: Array) -> Count:
    return jnp.where(flags, np.arange(len(flags), dtype=np.int32), -1).max()


class PoleSearch(NamedTuple):
    """Steers the rounds of a backward pass.

    In an open-loop game or with a target, a player whose cost is not convex may be able to lower
    it without limit. The equations then still have a solution, but it is a saddle of that cost. So
    each such player first gets a round alone. The last round is the game's, and may be repeated to
    cross a pole.
    """

    #: The players who must go alone, last first, and the one who goes now; negative if none does.
    #: Both are None if there can be no such player.
    doubted: Array | None
    player: Count | None
    #: The latest pole of any player alone.
    own_pole: Scalar
    #: The pole that an earlier round found, and that this one steps over.
    crossed: Scalar

    @classmethod
    def start(cls, system: System, check_players: bool) -> "PoleSearch":
        never = jnp.full((), NEVER, system.dtype)
        if not (check_players and system.has_saddles):
            return cls(None, None, never, never)
        doubted = ~convex_players(system)
        return cls(doubted, _last_of(doubted), never, never)

    @property
    def guarded(self) -> Flag:
        """Whether steps must stop at a pole."""
        return self.crossed == NEVER

    @property
    def solo(self) -> Flag:
        return jnp.asarray(False) if self.player is None else self.player >= 0

    def of_round(self, system: System) -> System:
        if self.player is None:
            return system
        return system.with_only((np.arange(len(system.QT)) == self.player) | ~self.solo, self.solo)

    def after(self, report: Report, crosses: Flag | bool) -> tuple[Flag, "PoleSearch"]:
        """Whether another round is needed, and the search then."""
        cross = report.escaped & self.guarded & crosses
        whole = self._replace(crossed=jnp.where(cross, report.escape_time, self.crossed))
        if self.doubted is None or self.player is None:
            return cross, whole
        player = _last_of(self.doubted & (self.player > np.arange(len(self.doubted))))
        own_pole = jnp.maximum(self.own_pole, report.escape_time)
        own_pole, crossed = select(
            self.solo, (own_pole, self.crossed), (self.own_pole, whole.crossed)
        )
        return self.solo | cross, PoleSearch(self.doubted, player, own_pole, crossed)

    def added_to(self, report: Report) -> Report:
        """The last round's `report`, with what the others found."""
        report = report._replace(escape_time=jnp.maximum(self.crossed, report.escape_time))
        unbounded = first_cause((self.own_pole > NEVER, Cause.UNBOUNDED_PLAYER))
        return report if self.doubted is None else report.failing(unbounded, self.own_pole)
