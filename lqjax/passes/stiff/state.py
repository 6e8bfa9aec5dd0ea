"""The implicit forward pass, for the transition matrices and the costs.

A fast transient needs short steps only until it has died out, which only a forward pass can see.
So each transition matrix is accurate on the states that can occur, not on all.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import diagonal, identity_like, largest, ratio
from lqjax.linalg.products import congruence, matmul
from lqjax.passes.shared.controller import StepSizeController, Trial
from lqjax.passes.shared.costs import CostErrors, CostToGo, checks_costs
from lqjax.passes.shared.errors import raised_peak
from lqjax.passes.shared.report import Cause, Report, first_cause
from lqjax.passes.shared.saving import Rows
from lqjax.passes.shared.tolerance import Tolerance
from lqjax.passes.stiff.collocation import (
    STAGES,
    Piece,
    allowed_error,
    defect_size,
)
from lqjax.passes.stiff.costs import Costs, Peaks, Tally
from lqjax.passes.stiff.flow import Collocated
from lqjax.passes.stiff.riccati import riccati_pieces
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, Matrix, PerPlayer, Scalar, Times, Tree
from lqjax.tracing.adaptive import AdaptivePass, Attempt, State, integrate
from lqjax.tracing.memory import device_memory
from lqjax.tracing.primitives import settle
from lqjax.tracing.trees import entry, present, select, take, zeros_like

# Under `jit` every solve reserves the table of P, used or not, and a large one slows it down.
_TABLE_BYTES = 4e6
# Nor may it keep a solve from fitting. If it runs out, explicit steps take over.
_MEMORY_SHARE, _FEWEST_ROWS = 1 / 4, 4


class _Carry(NamedTuple):
    t: Scalar
    #: The transition matrices from t0, and from the last knot.
    X: Matrix
    transition: Matrix
    costs: Costs


class _Control(NamedTuple):
    controller: StepSizeController
    #: The last knot reached, and the current piece of P.
    knot: Count
    piece: Count
    #: The largest size of each column of X.
    peak: Array
    #: The error of the transition from the last knot.
    transition_error: Matrix
    cost_errors: CostErrors
    cost_peaks: Peaks


class _Transitions(AdaptivePass[_Carry, _Control, Rows]):
    """Its steps stay inside those of the backward pass, and so inside the breakpoints.

    A row of its table has the transition from a knot to the next, and P at that next one.
    """

    system: System
    knots: Times
    pieces: Array
    #: The number of pieces; zero if the backward pass failed.
    count: Count
    tolerance: Tolerance
    budget: int = eqx.field(static=True)

    def start(self, settings: None) -> State[_Carry, _Control, Rows]:
        system, identity = self.system, identity_like(self.system.QT)
        tally, zero = Tally.start(system), zeros_like(identity)
        control = _Control(
            controller=StepSizeController.start(system, system.t0, poles=False),
            knot=jnp.int32(0),
            piece=self.count,
            peak=zero[0],
            transition_error=zero,
            cost_errors=tally.errors,
            cost_peaks=tally.peaks,
        )
        carry = _Carry(system.t0, identity, identity, tally.costs)
        table = Rows.at_end(system.QT, len(self.knots) + 1, noisy=system.noisy)
        return State(carry, control, table)

    def costs(self, carry: _Carry) -> Tree:
        return carry.costs.form

    @property
    def checks_costs(self) -> bool:
        return checks_costs(self.system)

    def estimates(self, control: _Control) -> Tree:
        return control.transition_error, control.cost_errors

    def finished(self, control: _Control) -> Flag:
        return control.knot == len(self.knots) - 1

    def running(self, control: _Control) -> Flag:
        progress = control.controller.progress
        within = progress.ok & (progress.steps < self.budget)
        return (self.count > 0) & within & ~self.finished(control)

    def step(self, settings: None, carry: _Carry, control: _Control) -> Attempt:
        system, identity = self.system, identity_like(carry.X)
        piece = Piece.of(entry(self.pieces, jnp.maximum(control.piece, 1)), system.QT)
        knot = entry(self.knots, jnp.minimum(control.knot + 1, len(self.knots) - 1))
        early, end = (system.anchored(t, self.knots) for t in (carry.t, piece.late))
        late, lands = control.controller.towards(early, jnp.where(knot <= end, knot, end))
        step = Collocated.take(system, piece, early, late)
        X, transition = matmul(step.flows[-1], jnp.stack([carry.X, carry.transition]))
        tally, cost_ratio = Tally(carry.costs, control.cost_errors, control.cost_peaks).after(
            system, step, carry.X, carry.transition, self._allowed(control)
        )
        moved = _Carry(late, X, transition, tally.costs)
        control = control._replace(cost_peaks=tally.peaks)
        accepted, after = self._judge(
            control, *lax.stop_gradient((step, piece, carry, moved, cost_ratio))
        )

        arrives, leaves = lands & (knot <= end), lands & (end <= knot)
        row = Rows(step.P[STAGES - 1], transition, after.transition_error, piece.error)
        if (covariance := tally.costs.covariance) is not None:
            row = row._replace(process_noise=covariance.process_noise)
            costs = tally.costs._replace(covariance=covariance.restarted(transition, arrives))
            moved = moved._replace(costs=costs)
        transition, transition_error = select(
            arrives, (identity, 0 * identity), (transition, after.transition_error)
        )
        stayed = control._replace(controller=after.controller, peak=after.peak)
        after = after._replace(
            knot=control.knot + arrives,
            piece=control.piece - leaves,
            transition_error=transition_error,
            cost_errors=tally.errors,
        )
        return Attempt(
            moved._replace(transition=transition),
            select(accepted, after, stayed),
            accepted,
            control.knot + 1,
            take(row, None),
        )

    def _allowed(self, control: _Control) -> Scalar:
        rtol, steps = lax.stop_gradient(self.tolerance.rtol), control.controller.progress.steps
        return allowed_error(rtol, steps) + 64 * self.system.eps

    def _judge(
        self,
        control: _Control,
        step: Collocated,
        piece: Piece,
        old: _Carry,
        new: _Carry,
        cost_ratio: Scalar,
    ) -> tuple[Flag, _Control]:
        """Whether to accept `step`, by its error in each column of X."""
        system, n = lax.stop_gradient(self.system), self.system.n
        # Noise excites every state anew, so each transition must then be accurate on all.
        before, after = (old.transition, new.transition) if system.noisy else (old.X, new.X)
        own_errors, end_error = step.errors(piece.error)
        error = defect_size(matmul(own_errors, before))[:n]
        entries = jnp.maximum(jnp.abs(before), jnp.abs(after))[:n]
        size = entries.max(axis=0)
        if system.origin is not None:
            size = size.at[n].add(1e-4 * largest(system.origin))
        peak = raised_peak(control.peak, size)
        natural = lax.stop_gradient(self.tolerance).scale()[0, :n] + entries
        scale = jnp.minimum(jnp.maximum(size, 1e-4 * peak), natural)
        # No shorter step removes the rounding of a gain that cancels.
        terms = matmul(Terms.closed_loop(*step.magnitudes()), jnp.abs(after))
        memory = step.h / (1 + step.h * jnp.abs(diagonal(step.F[-1])))
        allowed = self._allowed(control) * scale + 8 * system.eps * (memory[:, None] * terms)[:n]
        error_ratio = jnp.maximum(largest(ratio(error, allowed)), cost_ratio)
        trial = Trial(step.early, step.h, error_ratio, settle(step.terms.bad_time()))
        accepted, controller = control.controller.adapt(system, trial, STAGES + 1)
        local = matmul(end_error, old.transition)
        transition_error = matmul(step.flows[-1], control.transition_error) + local
        return accepted, control._replace(
            controller=controller, peak=peak, transition_error=transition_error
        )


def _capacity(system: System) -> int:
    """How many pieces of P the table holds."""
    row = Piece.width(system.QT) * system.dtype.itemsize
    rows, spare = _TABLE_BYTES / row, system.spare_breaks
    # Room for switches that is seldom taken gets less of the table.
    extra = 32 * (len(system.breaks) - spare) + min(32 * spare, int(4 * rows))
    wanted = int(np.clip(rows, 384, 2048)) + min(extra, int(64 * rows))
    return int(np.clip(_MEMORY_SHARE * device_memory() / row, _FEWEST_ROWS, wanted))


def stiff_pass(
    system: System,
    knots: Times,
    tolerance: Tolerance,
    floor: PerPlayer,
    stiffness: Scalar,
) -> tuple[Rows, CostToGo, CostErrors, Report]:
    """A table by collocation, unless explicit steps turn out to be cheaper."""
    capacity = _capacity(system)
    budget = jnp.minimum(384 + 32 * system.break_count + stiffness / 8, capacity).astype(jnp.int32)
    rtol, scale = tolerance.rtol, tolerance.scale()[1:]
    pieces, P0, report = riccati_pieces(system, rtol, budget, capacity, floor, scale)
    count = jnp.where(report.ok, report.steps, 0)
    pass_ = _Transitions(
        system,
        knots,
        pieces,
        count,
        tolerance,
        6 * capacity + (256 if system.noisy else 32) * len(knots),
    )
    carry, control, table = integrate(pass_)
    progress = control.controller.progress
    report = report.failing(progress.cause, progress.time)
    report = report.failing(first_cause((~pass_.finished(control), Cause.TOO_MANY_STEPS)), carry.t)
    report = report.erring(jnp.asarray(64 * system.eps))
    report = report.counting(progress.steps, progress.attempts * (STAGES + 2))
    return (
        _by_knot(table, pieces, count, system),
        _cost_to_go(system, P0, carry),
        control.cost_errors,
        report,
    )


def _by_knot(table: Rows, pieces: Array, count: Count, system: System) -> Rows:
    """With each P in the row of its own knot. That at T is exact, and that at t0 is left open."""
    at_t0 = Piece.of(entry(pieces, jnp.maximum(count, 1)), system.QT).error
    moved = lambda first, a: jnp.concatenate([a[:1], first[None], a[1:-2], a[-1:]])
    P_error = moved(at_t0, present(table.P_error))
    return table._replace(P=moved(system.QT, table.P), P_error=P_error)


def _cost_to_go(system: System, P0: PerPlayer, end: _Carry) -> CostToGo:
    """P and the whole costs at t0."""
    if (final := system.final_cost()) is None:
        return CostToGo(P0, None)
    final, noise = system.faded(final, system.T - system.t0), end.costs.covariance
    form = present(end.costs.form) + congruence(final, end.X)
    if noise is None:
        return CostToGo(P0, form)
    return CostToGo(P0, form, noise.cost + jnp.sum(final * noise.before, axis=(-2, -1)))
