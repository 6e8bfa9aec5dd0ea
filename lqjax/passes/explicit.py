"""The error-controlled explicit pass. It carries P, the transition matrices and the costs."""

from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import identity_like, largest, ratio, trace
from lqjax.linalg.products import matmul
from lqjax.linalg.spectrum import growth
from lqjax.methods.dormand_prince import DormandPrince
from lqjax.passes.adaptive import Move, Walk, march
from lqjax.passes.controller import Pace, Verdict, is_growing
from lqjax.passes.report import Cause, first_cause
from lqjax.passes.saving import Agenda, Backward, Rows, Sweep
from lqjax.passes.step import Step, evaluations, take_step
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Matrix, PerPlayer, Scalar, Times, Tree
from lqjax.tracing.primitives import if_any
from lqjax.tracing.trees import entry, select, take

# Up to this many knots, stepping onto each costs less than dense output.
_FEW_KNOTS = 16
_MAX_WINDOW = 128
_RETRIES = 3


class Carrier(Protocol):
    """A forward method, whose transition matrices are to replace the pass's own."""

    @property
    def _order(self) -> int: ...

    @property
    def _evaluations(self) -> int: ...

    def _across(self, system: System, P: PerPlayer, early: Scalar, late: Scalar) -> Tree:
        """The transition matrix of one step, and P at its end."""


class _Carry(NamedTuple):
    t: Scalar
    P: PerPlayer
    #: The transition matrix from t to the last knot reached.
    link: Matrix
    cost_form: PerPlayer | None
    defect: PerPlayer | None


class _Control(NamedTuple):
    pace: Pace
    pending: Count
    P_error: PerPlayer
    link_error: Matrix
    tolerance: Scalar
    guarded: Flag


class _Settings(NamedTuple):
    tolerance: Scalar
    #: The pole that an earlier attempt found, and that this one steps over.
    escape_time: Scalar
    retries: Count
    error: Scalar


class _Explicit(Walk):
    system: System
    agenda: Agenda
    rtol: Scalar
    needed: Flag
    backward: Backward = eqx.field(static=True)
    carrier: Carrier | None = eqx.field(static=True)
    persistent: bool = eqx.field(static=True)

    @property
    def window(self) -> int:
        """The most knots that one step covers."""
        count = len(self.agenda.knots)
        return 1 if count <= _FEW_KNOTS else min(count // 6 + 1, _MAX_WINDOW)

    def start(self, settings: _Settings) -> tuple[_Carry, _Control, Rows]:
        system, identity = self.system, identity_like(self.system.QT)
        zero = jnp.zeros_like(system.QT)
        defect = None if self.carrier is None else zero
        carry = _Carry(system.T, system.QT, identity, system.final_cost(), defect)
        guarded = jnp.isnan(settings.escape_time)
        pace, pending = Pace.start(system), self.agenda.pending()
        control = _Control(pace, pending, zero, 0 * identity, settings.tolerance, guarded)
        padded = len(self.agenda.knots) - 1 + self.window
        return carry, control, Rows.at_end(system.QT, padded)

    def running(self, control: _Control) -> Flag:
        return self.needed & control.pace.report.ok & self.agenda.unfinished(control.pending)

    def step(self, carry: _Carry, control: _Control) -> Move:
        system = self.system
        padded = jnp.pad(self.agenda.knots, (self.window, 0), mode="edge")
        knots = lax.dynamic_slice_in_dim(padded, control.pending, self.window)
        stop = system.break_before(carry.t)
        target = jnp.where(stop > knots[0], stop, knots[0])
        early, lands = control.pace.towards(carry.t, target)
        step = take_step(system, self.backward, carry.P, carry.t, early)
        link, link_error, defect = step.link, step.link_error(), carry.defect
        if self.carrier is not None:
            link, P_late = self.carrier._across(system, step.P, early, carry.t)
            miss = lax.stop_gradient(link - step.link)
            size = largest(miss / (1 + jnp.abs(lax.stop_gradient(step.link))))
            step, link_error = step._replace(size=step.size + size), link_error + miss
            defect = select(carry.t == system.T, P_late - carry.P, defect)
        accepted, pace = self._judge(carry, control, step, early, lands)

        P_error = step.P_error(system, control.P_error)
        error = matmul(control.link_error, link) + matmul(carry.link, link_error)
        reached = Rows(step.P, matmul(carry.link, link), error, largest(system.visible(P_error)))
        covered = jnp.sum(knots >= early, dtype=jnp.int32)
        rows, onward = take(reached, None), identity_like(link)
        if self.window > 1:
            dense = lambda: self._interpolate(carry, step, reached, link, knots, covered)
            blank = Rows.at_end(step.P, self.window), onward
            rows, onward = if_any(accepted & (covered > 0), dense, blank)
            worst = jnp.maximum(pace.report.error, jnp.where(accepted, step.size, 0))
            pace = pace._replace(report=pace.report._replace(error=worst))
        onward, error = select(covered > 0, (onward, 0 * onward), (reached.link, error))

        pending = jnp.maximum(control.pending - covered, 0)
        moved = control._replace(pending=pending, P_error=P_error, link_error=error)
        carry = _Carry(early, step.P, onward, step.cost_form(carry.cost_form), defect)
        after = select(accepted, moved, control)._replace(pace=pace)
        errors = lax.stop_gradient(rows[2:])
        return Move(carry, after, accepted, control.pending, Rows(*rows[:2], *errors))

    def _judge(
        self, carry: _Carry, control: _Control, step: Step, early: Scalar, lands: Flag
    ) -> tuple[Flag, Pace]:
        system, pace, n = self.system, control.pace, len(step.link)
        h = carry.t - early
        # The shares add up to little more than one, yet a very short step keeps a usable one.
        share = jnp.maximum(ratio(h, system.span), 0.1 / (pace.report.steps.astype(h.dtype) + 4))
        load = step.size / jnp.maximum(control.tolerance * share, 2 * system.eps)
        # Stepping over a pole is harmless; ending a step next to it is not.
        admissible = jnp.where(control.guarded, step.regular, lands | (growth(step.link) < 50 + n))
        contraction = n - trace(step.Y[0])
        # The second case is a pole so near that even the shortest step passes over it.
        passed = ~step.regular & (contraction > 0.75)
        growing = is_growing(carry.P, step.P, contraction) | passed
        bad_time = step.bad_time()
        verdict = Verdict(h, load, admissible, growing & control.guarded, bad_time)
        order, work = self.backward.order, evaluations(self.backward)
        if self.carrier is not None:
            order, work = min(order, self.carrier._order), work + self.carrier._evaluations
        return pace.judge(system, carry.t, verdict, order, work)

    def _interpolate(
        self, carry: _Carry, step: Step, reached: Rows, link: Matrix, knots: Times, covered: Count
    ) -> tuple[Rows, Matrix]:
        """Rows for the last `covered` of `knots`, and the transition to the first of these."""
        h = carry.t - step.stages.early
        theta = (carry.t - knots) / jnp.where(h > 0, h, 1)
        Y = step.stages.interpolate(self.system, jnp.where(knots < step.stages.early, 1, theta))
        U = Y[:, 0]
        back = inverse(U)
        links = matmul(jnp.concatenate([U[1:], carry.link[None]]), back)
        last = (jnp.arange(self.window) == self.window - 1)[:, None, None]
        link_error = jnp.where(last, matmul(reached.link_error, matmul(step.Y[0], back[-1])), 0)
        P = jax.vmap(self.system.riccati_of)(Y, back)
        rows = Rows(P, links, link_error, jnp.broadcast_to(reached.P_error, len(knots)))
        return rows, matmul(entry(U, self.window - covered), link)

    def review(self, settings: _Settings, carry: _Carry, control: _Control, table: Rows) -> Tree:
        system, report = self.system, control.pace.report
        rows, P = self.agenda.unpack(table, system.QT)
        rounding = system.eps * jnp.sqrt(report.steps.astype(system.dtype) + 4)
        error = rows.error(system, P) + report.error + rounding
        settings = settings._replace(error=error)
        if not self.persistent:
            return False, settings
        cross = report.escaped & (system.open_loop and self.carrier is None)
        finished = self.needed & report.ok & ~self.agenda.unfinished(control.pending)
        room = (settings.retries < _RETRIES) & (settings.tolerance > 16 * system.eps)
        tighten = finished & room & (error > self.rtol) & jnp.isfinite(error)
        factor = jnp.exp2(jnp.floor(jnp.log2(jnp.clip(self.rtol / error / 4, 1e-4, 0.25))))
        return cross | tighten, settings._replace(
            tolerance=jnp.where(tighten, settings.tolerance * factor, settings.tolerance),
            escape_time=jnp.where(cross, report.escape_time, settings.escape_time),
            retries=settings.retries + tighten,
        )


def explicit_sweep(
    system: System,
    knots: Times,
    rtol: Scalar | float,
    backward: Backward,
    carrier: Carrier | None = None,
    needed: Flag | bool = True,
    persistent: bool = True,
) -> Sweep:
    """Step back through `knots` with the error held to `rtol`.

    A `persistent` pass starts over if it ends less accurate than that, and steps over the poles
    of an open-loop game. A pass that is not `needed` takes no step.
    """
    rtol = lax.stop_gradient(jnp.asarray(rtol, system.dtype))
    agenda = Agenda.of(knots)
    walk = _Explicit(system, agenda, rtol, jnp.asarray(needed), backward, carrier, persistent)
    # The embedded estimates lie well above the error of an eighth-order step, and less so between
    # its ends. Any other error is estimated as it is.
    eighth = carrier is None and backward == DormandPrince(8) and not system.rough
    slack = (2 if walk.window == 1 else 1) if eighth else 0.5
    settings = _Settings(
        slack * rtol, jnp.full_like(rtol, jnp.nan), jnp.int32(0), jnp.zeros_like(rtol)
    )
    carry, table, control, settings = march(walk, settings)
    rows, P = agenda.unpack(table, system.QT)
    escape_time = jnp.fmax(settings.escape_time, control.pace.report.escape_time)
    report = control.pace.report._replace(error=settings.error, escape_time=escape_time)
    unfinished = first_cause((agenda.unfinished(control.pending), Cause.TOO_MANY_STEPS))
    return Sweep(P, rows.link, carry.cost_form, report.failing(unfinished, carry.t), carry.defect)
