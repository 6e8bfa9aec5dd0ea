"""The pass for constant coefficients: balance, then cover each interval by repeated doubling."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from lqjax.linalg.entries import identity_like, largest, pattern, symmetric_part, trace
from lqjax.linalg.exponential import SMALL_NORM, halved, halvings, norm
from lqjax.linalg.products import matmul
from lqjax.linalg.spectrum import growth, stays_regular
from lqjax.passes.doubling.interval import Interval, centred
from lqjax.passes.shared.controller import Progress
from lqjax.passes.shared.poles import PoleSearch, at_pole, is_growing
from lqjax.passes.shared.report import Cause, Report, first_cause
from lqjax.passes.shared.saving import Rows, SaveAt
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Matrices, Matrix, PerPlayer, Scalar, Times, Tree, Vector
from lqjax.tracing.adaptive import AdaptivePass, Attempt, State, integrate
from lqjax.tracing.flow import if_any
from lqjax.tracing.primitives import settle
from lqjax.tracing.tape import repeat
from lqjax.tracing.trees import entry, select

# How far an unstable mode may grow inside one map: its square is lost in precision.
_MAX_GROWTH = 30


class _Piece(NamedTuple):
    """The map of P − centre over a length of time."""

    interval: Interval
    centre: Matrices
    length: Scalar


class _Carry(NamedTuple):
    """In balanced units."""

    P: Matrices
    #: The transition matrix from here to the last knot reached, and the time back from it.
    transition: Matrix
    covered: Scalar
    cost_form: Matrices | None
    piece: _Piece


class _Control(NamedTuple):
    progress: Progress
    pending: Count
    builds: Count
    #: Maps are built about the current P. About zero they would grow, or could hide a pole.
    recentre: Flag
    #: How far any step may have amplified rounding.
    amplification: Scalar


class Settings(NamedTuple):
    search: PoleSearch
    #: In a round that measures the effect of rounding: by how much all is disturbed.
    jitter: Scalar


class Round(NamedTuple):
    """What one pass leaves, in the system's own units."""

    rows: Rows
    cost_form: PerPlayer | None
    report: Report
    amplification: Scalar


class _Growing(NamedTuple):
    interval: Interval
    doublings: Count
    safe: Flag


def _longer(_: Count, map_: _Growing, guarded: Flag) -> _Growing:
    doubled, pivot = map_.interval.doubled()
    F = lax.stop_gradient(identity_like(pivot) + doubled.f)
    safe = map_.safe & (growth(F) < _MAX_GROWTH + len(F))
    safe &= if_any(guarded, lambda: stays_regular(pivot), jnp.asarray(True))
    return _Growing(select(safe, doubled, map_.interval), map_.doublings + safe, safe)


class DoublingPass(AdaptivePass[_Carry, _Control, Rows]):
    system: System
    save: SaveAt
    gaps: Times
    #: What divides (x, λ) to give balanced units.
    units: Vector
    #: No pole can occur.
    convex: Flag
    budget: int = eqx.field(static=True)

    def matrix(self, system: System) -> Matrix:
        """The stacked matrix in balanced units."""
        return system.terms(system.T).generator().dense() * self.units / self.units[:, None]

    def _P_units(self) -> Matrices:
        return self.units[self.system.size :, None] / self.units[: self.system.size]

    def run(self, settings: Settings) -> Round:
        carry, control, table = integrate(self, settings)
        return Round(
            self.save.saved(table, self.unbalanced(carry.P)),
            None if carry.cost_form is None else carry.cost_form / self.cost_units(),
            control.progress.report(control.builds),
            control.amplification,
        )

    def cost_units(self) -> Matrix:
        return self.units[: self.system.size, None] * self.units[: self.system.size]

    def unbalanced(self, P: Matrices) -> PerPlayer:
        return (P * self._P_units()).reshape(self.system.QT.shape)

    def start(self, settings: Settings) -> State[_Carry, _Control, Rows]:
        system, n = settings.search.of_round(self.system), self.system.size
        P, cost_form = system.QT.reshape(-1, n) / self._P_units(), system.final_cost()
        cost_form = None if cost_form is None else cost_form * self.cost_units()
        zero = jnp.zeros((), system.dtype)
        piece = _Piece(Interval.blank(system), jnp.zeros_like(P), zero - 1)
        bad = first_cause((~jnp.isfinite(self.matrix(self.system)).all(), Cause.BAD_DATA))
        progress = Progress.start(system.T)._replace(cause=bad)
        return State(
            _Carry(P, identity_like(P), zero, cost_form, piece),
            _Control(progress, self.save.pending(), jnp.int32(0), ~self.convex, zero + 1),
            Rows.at_end(self.system.QT, len(self.save.knots) + 1, errors=False),
        )

    def costs(self, carry: _Carry) -> Tree:
        return carry.cost_form, carry.piece.interval.costs, carry.piece.interval.fading

    def running(self, control: _Control) -> Flag:
        return control.progress.ok & self.save.unfinished(control.pending)

    def _cost_rates(self, centre: Matrices) -> Matrices | None:
        """The players' cost rates as forms in the balanced (x, λ − centre x)."""
        if self.system.cost_T is None:
            return None
        n, terms = self.system.size, self.system.terms(self.system.T)
        basis = jnp.eye(len(self.units), dtype=centre.dtype).at[n:, :n].set(centre)
        basis *= self.units[:, None]
        costates = basis[n:].reshape(-1, n, len(basis))
        return terms.running_cost(basis[:n], terms.effort(basis[:n], costates))

    def _build(self, settings: Settings, P: Matrices, gap: Scalar, recentre: Flag) -> _Piece:
        """The map of the whole gap, or of the largest half, quarter, … of it that is safe."""
        centre = lax.stop_gradient(jnp.where(recentre, P, 0))
        K = self.matrix(settings.search.of_round(self.system))
        K *= 1 + settings.jitter * pattern(K)
        K = if_any(recentre, lambda: centred(K, centre), K)
        discount = self.system.discount
        count = halvings(
            jnp.maximum(norm(K), 0 if discount is None else largest(discount)) * gap, SMALL_NORM
        )
        short = Interval.short(self.system, K, halved(gap, count), self._cost_rates(centre))
        start = _Growing(short, jnp.int32(0), jnp.asarray(True))
        grown = repeat(_longer, count, start, ~self.convex & settings.search.guarded)
        return _Piece(grown.interval, centre, halved(gap, count - grown.doublings))

    def step(self, settings: Settings, carry: _Carry, control: _Control) -> Attempt:
        system, n, kept = self.system, self.system.size, carry.piece
        gap = entry(self.gaps, jnp.maximum(control.pending - 1, 0)) - carry.covered
        regular = lambda: stays_regular(kept.interval.pivot(carry.P - kept.centre))
        stale = (gap != kept.length) | self.save.moving
        stale |= ~if_any(control.recentre, regular, jnp.asarray(True))
        stale &= self.running(control)
        piece = if_any(stale, lambda: self._build(settings, carry.P, gap, control.recentre), kept)
        moved = piece.interval.apply(carry.P - piece.centre, carry.cost_form)
        P, transition = piece.centre + moved.P, moved.transition
        noise = lambda: settings.jitter * pattern(P) * matmul(jnp.abs(carry.P), jnp.abs(transition))
        P += lax.stop_gradient(if_any(settings.jitter > 0, noise, jnp.zeros_like(P)))
        P = settle(symmetric_part(P) if system.symmetric else P)
        lands = piece.length == gap
        onward = if_any(carry.covered > 0, lambda: matmul(carry.transition, transition), transition)

        t = entry(self.save.knots, control.pending) - carry.covered - piece.length
        guarded = ~self.convex & settings.search.guarded
        growing = guarded & ~lands & is_growing(carry.P, P, trace(transition) - n)
        cause = first_cause(
            (growing & at_pole(system, piece.length), Cause.ESCAPE),
            (~jnp.isfinite(largest(P) + largest(onward)), Cause.OVERFLOW),
        )
        # About a centre, the pivot does not show how much cancels in GP.
        cancelled = lambda: norm(piece.interval.G) * norm(carry.P)
        pivot = norm(moved.pivot) + if_any(control.recentre, cancelled, jnp.zeros_like(gap))
        after = _Control(
            control.progress.after(system, t, gap > 0, cause, self.budget),
            control.pending - lands,
            control.builds + stale,
            control.recentre | ~lands,
            jnp.maximum(control.amplification, jnp.maximum(norm(transition), 1) ** 2 * pivot),
        )
        row = Rows(self.unbalanced(P)[None], (onward * self.units[:n, None] / self.units[:n])[None])
        covered = jnp.where(lands, 0, carry.covered + piece.length)
        first_row = jnp.where(settings.search.solo, 0, control.pending)
        carry = _Carry(P, onward, covered, moved.cost_form, piece)
        return Attempt(carry, after, jnp.asarray(True), first_row, row)
