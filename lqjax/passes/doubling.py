"""The pass for constant coefficients: balance, then cover each interval by repeated doubling."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.arrow import dense_apply
from lqjax.linalg.balance import balance
from lqjax.linalg.entries import identity_like, largest, ratio, symmetric_part, trace
from lqjax.linalg.exponential import SMALL_NORM, expm, halved, halvings, norm
from lqjax.linalg.products import matmul
from lqjax.linalg.spectrum import growth, stays_regular
from lqjax.passes.adaptive import Move, Walk, march
from lqjax.passes.controller import at_pole, is_growing
from lqjax.passes.interval import Interval, centred
from lqjax.passes.report import Cause, Report, first_cause
from lqjax.passes.saving import Agenda, Backward, Rows, Sweep, require_linear, require_narrow
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Frame, Matrices, Matrix, Scalar, Times, Tree, Vector
from lqjax.tracing.primitives import if_any
from lqjax.tracing.tape import repeat
from lqjax.tracing.trees import entry, select, take

# How far an unstable mode may grow inside one map: its square is lost in precision.
_MAX_GROWTH = 30


class Doubling(Backward):
    """The exact flow for constant coefficients.

    Its cost grows with the logarithm of stiffness and horizon, and with the cube of
    (players + 1) × n.
    """

    order: int = eqx.field(static=True, default=8, init=False, repr=False)

    @property
    def _evaluations(self) -> int:
        return 1

    def _check(self, system: System) -> None:
        require_linear(system, "Doubling", "backward=Extrapolation()")
        require_narrow(system, "Doubling", "Extrapolation()")
        if not system.constant:
            raise ValueError(
                "Doubling needs constant coefficients; this problem has one that depends on t. "
                "Use Magnus(), or name no method: that route handles stiff problems too."
            )

    def _flow(self, system: System, Y: Frame, late: Scalar, early: Scalar) -> Frame:
        return dense_apply(expm((early - late) * system.terms(late).arrow().dense()), Y)


class _Piece(NamedTuple):
    """The map of P − centre over a length of time."""

    interval: Interval
    centre: Matrices
    length: Scalar


class _Carry(NamedTuple):
    """In balanced units."""

    P: Matrices
    #: The transition matrix from here to the last knot reached, and the time back from it.
    link: Matrix
    covered: Scalar
    cost_form: Matrices | None
    piece: _Piece


class _Control(NamedTuple):
    pending: Count
    report: Report
    #: Maps are built about the current P. About zero they would grow, or could hide a pole.
    recentre: Flag
    guarded: Flag
    #: How far any step may have amplified rounding.
    strain: Scalar
    jitter: Scalar


class _Settings(NamedTuple):
    escape_time: Scalar
    jitter: Scalar
    #: The results without jitter, once a second attempt is called for.
    P: Array
    x: Array
    error: Scalar


def _pattern(a: Array) -> Array:
    """Fixed values in [−1, 1] with no structure, standing in for rounding errors."""
    index = jnp.arange(a.shape[-2] * a.shape[-1], dtype=a.dtype).reshape(a.shape[-2:])
    return jnp.cos(index + 100 * jnp.sqrt(index))


def _longer(_: Count, state: Tree, guarded: Flag) -> Tree:
    interval, doublings, alive = state
    doubled, pivot = interval.doubled()
    F = lax.stop_gradient(identity_like(pivot) + doubled.f)
    alive &= growth(F) < _MAX_GROWTH + len(F)
    alive &= if_any(guarded, lambda: stays_regular(pivot), jnp.asarray(True))
    return select(alive, doubled, interval), doublings + alive, alive


class _Doubling(Walk):
    system: System
    agenda: Agenda
    gaps: Times
    rtol: Scalar
    #: The stacked matrix in balanced units, and what divides (x, λ) to reach these.
    K: Matrix
    units: Vector
    #: No pole can occur.
    convex: Flag
    persistent: bool = eqx.field(static=True)

    @property
    def n(self) -> int:
        return len(self.system.x0)

    def _P_units(self) -> Matrices:
        return self.units[self.n :, None] / self.units[: self.n]

    def start(self, settings: _Settings) -> tuple[_Carry, _Control, Rows]:
        system, n, dtype = self.system, self.n, self.system.dtype
        P = system.QT.reshape(-1, n) / self._P_units()
        cost_form, costs = system.final_cost(), None
        if cost_form is not None:
            cost_form *= self.units[:n, None] * self.units[:n]
            costs = jnp.zeros((len(cost_form), *self.K.shape), dtype)
        zero, nothing = jnp.zeros_like(P), jnp.zeros((), dtype)
        e = None if system.symmetric else jnp.zeros_like(self.K[n:, n:])
        piece = _Piece(Interval(zero[:n], e, zero.T, zero, costs), zero, nothing - 1)
        guarded = ~self.convex & jnp.isnan(settings.escape_time)
        report, pending = Report.blank(dtype), self.agenda.pending()
        report = report.failing(
            first_cause((~jnp.isfinite(self.K).all(), Cause.BAD_DATA)), system.T
        )
        control = _Control(pending, report, ~self.convex, guarded, nothing + 1, settings.jitter)
        carry = _Carry(P, identity_like(P), nothing, cost_form, piece)
        return carry, control, Rows.at_end(system.QT, len(self.agenda.knots))

    def running(self, control: _Control) -> Flag:
        return control.report.ok & self.agenda.unfinished(control.pending)

    def _cost_rates(self, centre: Matrices) -> Matrices | None:
        """The players' cost rates as forms in the balanced (x, λ − centre x)."""
        if self.system.cost_T is None:
            return None
        n, terms = self.n, self.system.terms(self.system.T)
        basis = self.units[:, None] * identity_like(self.K).at[n:, :n].set(centre)
        costates = basis[n:].reshape(-1, n, len(basis))
        return terms.running_cost(basis[:n], terms.effort(basis[:n], costates))

    def _build(self, P: Matrices, gap: Scalar, control: _Control) -> _Piece:
        """The map of the whole gap, or of the largest half, quarter, … of it that is safe."""
        centre = lax.stop_gradient(jnp.where(control.recentre, P, 0))
        K = self.K * (1 + control.jitter * _pattern(self.K))
        K = if_any(control.recentre, lambda: centred(K, centre), K)
        count = halvings(norm(K) * gap, SMALL_NORM)
        h, rates = halved(gap, count), self._cost_rates(centre)
        short = Interval.short(
            h * K, self.n, self.system.symmetric, None if rates is None else h * rates
        )
        start = (short, jnp.int32(0), jnp.asarray(True))
        interval, doublings, _ = repeat(_longer, count, start, control.guarded)
        return _Piece(interval, centre, halved(gap, count - doublings))

    def step(self, carry: _Carry, control: _Control) -> Move:
        system, n = self.system, self.n
        gap = entry(self.gaps, jnp.maximum(control.pending - 1, 0)) - carry.covered
        kept = carry.piece
        regular = lambda: stays_regular(kept.interval.pivot(carry.P - kept.centre))
        stale = (gap != kept.length) | self.agenda.moving
        stale |= ~if_any(control.recentre, regular, jnp.asarray(True))
        stale &= self.running(control)
        piece = if_any(stale, lambda: self._build(carry.P, gap, control), kept)
        change, link, cost_form, pivot = piece.interval.apply(
            carry.P - piece.centre, carry.cost_form
        )
        P = piece.centre + change
        P = symmetric_part(P) if system.symmetric else P
        lands, onward = piece.length == gap, matmul(carry.link, link)

        t = entry(self.agenda.knots, control.pending) - carry.covered - piece.length
        growing = is_growing(carry.P, P, trace(link) - n)
        cause = first_cause(
            (control.guarded & ~lands & growing & at_pole(system, piece.length), Cause.ESCAPE),
            (~jnp.isfinite(largest(P) + largest(onward)), Cause.OVERFLOW),
        )
        after = control._replace(
            pending=control.pending - lands,
            report=control.report.counting(gap > 0, stale).failing(cause, t),
            recentre=control.recentre | ~lands,
            strain=jnp.maximum(control.strain, jnp.maximum(norm(link), 1) ** 2 * norm(pivot)),
        )
        row = Rows.at_end((P * self._P_units()).reshape(system.QT.shape), 1)
        row = row._replace(link=take(onward * self.units[:n, None] / self.units[:n], None))
        onward, covered = select(
            lands, (identity_like(link), 0 * gap), (onward, carry.covered + piece.length)
        )
        return Move(
            _Carry(P, onward, covered, cost_form, piece),
            after,
            jnp.asarray(True),
            control.pending,
            row,
        )

    def review(self, settings: _Settings, carry: _Carry, control: _Control, table: Rows) -> Tree:
        """Only rounding limits this pass. If a rough bound on it is not small enough, a second
        attempt with the data moved by about their own rounding measures it."""
        system, report = self.system, control.report
        rows, P = self.agenda.unpack(table, system.QT)
        x = system.states(Sweep(P, rows.link, None, report).states(system.x0))
        rounding = system.eps * (
            4 + norm(self.K) * system.span + report.steps.astype(P.dtype) ** 0.5
        )
        drift = system.eps * rows.link * _pattern(rows.link)
        bound = rounding * control.strain + rows._replace(link_error=drift).error(system, P)
        differ = lambda a, b: ratio(largest(a - b), largest(a))
        visible, first = system.visible(P), settings.jitter == 0
        measured = jnp.maximum(differ(visible, settings.P), differ(x, settings.x))
        settings = settings._replace(error=jnp.where(first, bound, 4 * measured + 8 * system.eps))
        cross = report.escaped & (self.persistent and system.open_loop)
        twin = report.ok & first & ~(bound < self.rtol)
        second = settings._replace(jitter=settings.jitter + 2 * system.eps, P=visible, x=x)
        settings = select(twin, second, settings)
        escape_time = jnp.where(cross, report.escape_time, settings.escape_time)
        return cross | twin, settings._replace(escape_time=escape_time)


def _snapped_gaps(system: System, knots: Times) -> Times:
    """The gaps between knots, made equal if only rounding tells them apart, so one map serves."""
    gaps = jnp.diff(knots)
    frozen = lax.stop_gradient(gaps)
    mean = ratio(system.span, jnp.sum(frozen > 0).astype(gaps.dtype))
    even = jnp.all((frozen == 0) | (jnp.abs(frozen - mean) <= 4 * system.eps * system.time_scale))
    return jnp.where(even & (frozen > 0), mean + (gaps - frozen), gaps)


def doubling_sweep(
    system: System, knots: Times, rtol: Scalar | float, persistent: bool = True
) -> Sweep:
    """Step back through `knots`. A `persistent` pass steps over the poles of an open-loop game."""
    n, dtype = len(system.x0), system.dtype
    K = system.terms(system.T).arrow().dense()
    units = balance(K, 1 / jnp.maximum(system.span, np.finfo(dtype).tiny), system.symmetric)
    convex = jnp.asarray(False)
    if system.form in ("control", "cooperative"):
        convex = system.is_convex()
    rtol, agenda = lax.stop_gradient(jnp.asarray(rtol, dtype)), Agenda.of(knots)
    gaps, K = _snapped_gaps(system, knots), K * units / units[:, None]
    walk = _Doubling(system, agenda, gaps, rtol, K, units, convex, persistent)

    zero, m = jnp.zeros((), dtype), len(knots)
    P = jnp.zeros((m, *system.visible(system.QT).shape), dtype)
    settings = _Settings(zero + jnp.nan, zero, P, jnp.zeros((m, system.n), dtype), zero)
    carry, table, control, settings = march(walk, settings)
    rows, P = agenda.unpack(table, system.QT)
    escape_time = jnp.fmax(settings.escape_time, control.report.escape_time)
    report = control.report._replace(error=settings.error, escape_time=escape_time)
    unfinished = first_cause((agenda.unfinished(control.pending), Cause.TOO_MANY_STEPS))
    cost_form = None if carry.cost_form is None else carry.cost_form / (units[:n, None] * units[:n])
    return Sweep(P, rows.link, cost_form, report.failing(unfinished, knots[control.pending]))
