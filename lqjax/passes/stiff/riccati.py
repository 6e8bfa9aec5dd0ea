"""The implicit backward pass. It keeps P as a piecewise polynomial."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.balance import balance
from lqjax.linalg.entries import diagonal, largest, ratio, trace
from lqjax.linalg.products import combine
from lqjax.passes.shared.controller import StepSizeController, Trial
from lqjax.passes.shared.errors import player_sizes, raised_floor, with_rounding
from lqjax.passes.shared.poles import is_growing
from lqjax.passes.shared.report import Cause, Report, first_cause
from lqjax.passes.stiff.collocation import (
    STAGES,
    Piece,
    allowed_error,
    defect_error,
    defect_size,
    radau,
)
from lqjax.passes.stiff.newton import Shifted, solve_stages
from lqjax.problems.system import Samples, System
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Tree, Vector
from lqjax.tracing.adaptive import AdaptivePass, Attempt, State, integrate
from lqjax.tracing.primitives import settle
from lqjax.tracing.trees import select, zeros_like

# The error at a step's end, which alone is handed on, is at most this share of that inside it.
_AT_THE_END = 1e-3


class Allowance(NamedTuple):
    """The error that a step may leave in P."""

    tolerance: Scalar
    #: For each entry, the size below which errors count as absolute.
    floor: PerPlayer
    #: What else each entry is measured against, where that is less.
    scale: PerPlayer | float
    #: The largest size that each entry has had.
    peak: PerPlayer | float = 0.0

    def of(self, size: PerPlayer, units: Vector, terms: PerPlayer) -> PerPlayer:
        """It follows √|Pᵢᵢ Pⱼⱼ|, since a cheap control magnifies the smallest entries into gains.

        The rounding of the step's `terms` is allowed too, as far as it is small against all of P.
        """
        weights, raised = units[:, None] * units, jnp.maximum(size, self.floor)
        whole, eps = (
            player_sizes(raised * weights)[:, None, None] / weights,
            jnp.finfo(size.dtype).eps,
        )
        # An entry is let go once it has decayed, both against its peak and against the others.
        raised = jnp.maximum(raised, jnp.minimum(eps**0.25 * whole, eps**0.5 * self.peak))
        root = jnp.sqrt(diagonal(raised))
        own = jnp.maximum(root[:, :, None] * root[:, None, :], raised)
        own = jnp.minimum(own, self.scale + size)
        return self.tolerance * own + jnp.minimum(32 * eps * (own + terms), eps**0.75 * whole)


class RadauStep(NamedTuple):
    #: From the start to each stage.
    changes: Array
    error_ratio: Scalar
    converged: Flag
    #: The error inside the step, and what became of the error before it.
    local_error: PerPlayer
    old_error: PerPlayer
    units: Vector


def radau_step(
    system: System, terms: Samples, P: PerPlayer, h: Scalar, allowed: Allowance, P_error: PerPlayer
) -> RadauStep:
    """A step back from P, given the terms at the stages and probes."""
    rule, frozen = radau(), lax.stop_gradient(P)
    at_stages, at_probes = terms.only(slice(STAGES)), terms.only(slice(STAGES, None))
    slope = lambda terms, change: system.riccati(terms, system.tidy(P + change))
    residual = lambda Z: combine(rule.slopes, Z) + h * at_stages.map(slope, Z)
    units = balance(h * at_probes[1].closed_loop(P), jnp.ones_like(h), hamiltonian=False)
    shifted = Shifted.factor(*lax.stop_gradient((system, at_probes[1], P, h, units)))

    plain, magnitudes, length = lax.stop_gradient((system, at_probes[1].magnitudes(), h))

    def allowance(Z: Array) -> PerPlayer:
        size = jnp.maximum(jnp.abs(frozen), jnp.abs(frozen + Z[-1]))
        return allowed.of(size, units, length * jnp.abs(plain.riccati(magnitudes, size)))

    Z, left, limit = solve_stages(residual, shifted, frozen, lambda Z: allowance(Z) / 30)
    changes = combine(rule.probe_changes, Z)
    defects = combine(rule.probe_slopes, Z) + h * at_probes.map(slope, changes)
    errors, old_error = shifted.errors(lax.stop_gradient(defects), P_error)
    local, left = defect_size(errors), lax.stop_gradient(left) / 30
    total = jnp.maximum(largest(ratio(local, 30 * lax.stop_gradient(limit))), left)
    return RadauStep(Z, total, left < 1e3, defect_error(errors), old_error, units)


class _Carry(NamedTuple):
    t: Scalar
    P: PerPlayer


class _Control(NamedTuple):
    controller: StepSizeController
    done: Flag
    P_error: PerPlayer
    floor: PerPlayer
    peak: PerPlayer


class _Riccati(AdaptivePass[_Carry, _Control, Array]):
    system: System
    tolerance: Allowance
    budget: Count
    capacity: int = eqx.field(static=True)

    def start(self, settings: None) -> State[_Carry, _Control, Array]:
        system, zero = self.system, zeros_like(self.system.QT)
        controller = StepSizeController.start(system, system.T)
        control = _Control(controller, jnp.asarray(False), zero, self.tolerance.floor, zero)
        table = jnp.zeros((self.capacity + 1, Piece.width(zero)), zero.dtype)
        return State(_Carry(system.T, system.QT), control, table)

    def estimates(self, control: _Control) -> Tree:
        return control.P_error

    def running(self, control: _Control) -> Flag:
        progress = control.controller.progress
        return ~control.done & progress.ok & (progress.steps < self.budget)

    def step(self, settings: None, carry: _Carry, control: _Control) -> Attempt:
        system, rule, P = self.system, radau(), carry.P
        late, steps = system.anchored(carry.t), control.controller.progress.steps
        early, _ = control.controller.towards(late, system.break_before(late))
        h = late - early
        terms = system.sample(late - h * np.append(rule.c, rule.probes).astype(P.dtype), late)
        tolerance = allowed_error(self.tolerance.tolerance, steps)
        allowed = lax.stop_gradient(
            Allowance(tolerance, control.floor, self.tolerance.scale, control.peak)
        )
        P_error = with_rounding(system, control.P_error, lax.stop_gradient(P))
        step = radau_step(system, terms, P, h, allowed, P_error)
        P_early = system.tidy(P + step.changes[-1])

        growing = is_growing(P, P_early, h * trace(terms[STAGES].closed_loop(P)))
        trial = Trial(late, h, step.error_ratio, settle(terms.bad_time()), growing=growing)
        accepted, controller = control.controller.adapt(system, trial, STAGES + 1)
        # A forced step, as across a jump, is too short for its error to matter.
        local = jnp.where(step.error_ratio > 1, 0, step.local_error)
        P_error = select(accepted, step.old_error + _AT_THE_END * local, control.P_error)
        floor = raised_floor(control.floor, jnp.abs(P), jnp.abs(P_early), step.converged)
        peak = jnp.maximum(control.peak, jnp.abs(P))
        after = _Control(controller, accepted & (early == system.t0), P_error, floor, peak)
        piece = Piece(late, early, P, step.changes, step.old_error + local, step.units)
        return Attempt(_Carry(early, P_early), after, accepted, steps + 1, piece.row())


class Pieces(NamedTuple):
    """P over the horizon: rows 1 to `report.steps` of `table` are its pieces, latest first."""

    table: Array
    P0: PerPlayer
    report: Report


def riccati_pieces(
    system: System,
    rtol: Scalar,
    budget: Count,
    capacity: int,
    floor: PerPlayer | float = 0.0,
    scale: PerPlayer | float = jnp.inf,
) -> Pieces:
    """At most `budget` steps. Those past `capacity` overwrite the last row."""
    tolerance = Allowance(rtol, floor + jnp.zeros_like(system.QT), scale)
    carry, control, table = integrate(_Riccati(system.unstarted(), tolerance, budget, capacity))
    progress = control.controller.progress
    unfinished = first_cause((~control.done, Cause.TOO_MANY_STEPS))
    report = progress.report(progress.attempts * (STAGES + 2)).failing(unfinished, carry.t)
    return Pieces(table, carry.P, report)
