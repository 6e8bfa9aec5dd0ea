"""The implicit backward pass. It keeps P as a piecewise polynomial."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import diagonal, largest, ratio, trace
from lqjax.linalg.products import combine
from lqjax.passes.adaptive import AdaptivePass, Attempt, State, integrate
from lqjax.passes.controller import StepSizeController, Trial
from lqjax.passes.errors import player_sizes, raised_floor, with_rounding
from lqjax.passes.poles import is_growing
from lqjax.passes.report import Cause, Report, first_cause
from lqjax.passes.stiff.collocation import STAGES, Piece, allowed_error, defect_size, radau
from lqjax.passes.stiff.newton import Shifted, solve_stages
from lqjax.problems.system import Samples, System
from lqjax.shapes import Count, Flag, PerPlayer, Scalar
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import select

# The error at a step's end, which alone is handed on, is at most this share of that inside it.
_AT_THE_END = 1e-3


def _entry_scale(size: PerPlayer, floor: Array) -> PerPlayer:
    """√|Pᵢᵢ Pⱼⱼ|, with a floor. A cheap control magnifies the smallest entries of P into gains."""
    root = jnp.sqrt(diagonal(size) + (1e-4 * player_sizes(size) + floor)[:, None])
    return jnp.maximum(root[:, :, None] * root[:, None, :], size)


class RadauStep(NamedTuple):
    #: From the start to each stage.
    changes: Array
    error_ratio: Scalar
    converged: Flag
    #: The error inside the step, and what became of the error before it.
    local_error: PerPlayer
    old_error: PerPlayer


def radau_step(
    system: System, terms: Samples, P: PerPlayer, h: Scalar, allowed: tuple, P_error: PerPlayer
) -> RadauStep:
    """A step back from P, given the terms at the stages and probes, a tolerance and a floor."""
    rule, (tolerance, floor), frozen = radau(), allowed, lax.stop_gradient(P)
    at_stages, at_probes = terms.only(slice(STAGES)), terms.only(slice(STAGES, None))
    slope = lambda terms, change: system.riccati(terms, system.tidy(P + change))
    residual = lambda Z: combine(rule.slopes, Z) + h * at_stages.map(slope, Z)
    shifted = Shifted.factor(*lax.stop_gradient((system, at_probes[1], P, h)))

    def allowance(Z: Array) -> PerPlayer:
        scale = _entry_scale(jnp.maximum(jnp.abs(frozen), jnp.abs(frozen + Z[-1])), floor)
        return tolerance * scale + 32 * system.eps * player_sizes(scale)[:, None, None]

    start = varying(jnp.zeros((STAGES, *P.shape), P.dtype))
    Z, left, limit = solve_stages(residual, shifted, start, lambda Z: allowance(Z) / 30)
    changes = combine(rule.probe_changes, Z)
    defects = combine(rule.probe_slopes, Z) + h * at_probes.map(slope, changes)
    errors, old_error = shifted.errors(lax.stop_gradient(defects), P_error)
    local, left = defect_size(errors), lax.stop_gradient(left) / 30
    total = jnp.maximum(largest(ratio(local, 30 * lax.stop_gradient(limit))), left)
    return RadauStep(Z, total, left < 1e3, local, old_error)


class _Carry(NamedTuple):
    t: Scalar
    P: PerPlayer


class _Control(NamedTuple):
    controller: StepSizeController
    done: Flag
    P_error: PerPlayer
    floor: Array


class _Riccati(AdaptivePass[_Carry, _Control, Array]):
    system: System
    rtol: Scalar
    budget: Count
    capacity: int = eqx.field(static=True)

    def start(self, settings: None) -> State[_Carry, _Control, Array]:
        system, zero = self.system, jnp.zeros_like(self.system.QT)
        controller = StepSizeController.start(system, system.T)
        control = _Control(controller, jnp.asarray(False), zero, zero[:, 0, 0])
        table = jnp.zeros((self.capacity + 1, Piece.width(zero)), zero.dtype)
        return State(_Carry(system.T, system.QT), control, table)

    def running(self, control: _Control) -> Flag:
        progress = control.controller.progress
        return ~control.done & progress.ok & (progress.steps < self.budget)

    def step(self, settings: None, carry: _Carry, control: _Control) -> Attempt:
        system, rule, P = self.system, radau(), carry.P
        late, steps = system.anchored(carry.t), control.controller.progress.steps
        early, _ = control.controller.towards(late, system.break_before(late))
        h = late - early
        terms = system.sample(late - h * np.append(rule.c, rule.probes).astype(P.dtype), late)
        allowed = (allowed_error(self.rtol, steps), control.floor)
        P_error = with_rounding(system, control.P_error, lax.stop_gradient(P))
        step = radau_step(system, terms, P, h, allowed, P_error)
        P_early = system.tidy(P + step.changes[-1])

        growing = is_growing(P, P_early, h * trace(terms[STAGES].closed_loop(P)))
        trial = Trial(late, h, step.error_ratio, terms.bad_time(), growing=growing)
        accepted, controller = control.controller.adapt(system, trial, STAGES + 1)
        # A forced step, as across a jump, is too short for its error to matter.
        local = jnp.where(step.error_ratio > 1, 0, step.local_error)
        P_error = select(accepted, step.old_error + _AT_THE_END * local, control.P_error)
        size, size_early = player_sizes(jnp.stack([P, P_early]))
        floor = raised_floor(control.floor, size, size_early, step.converged)
        after = _Control(controller, accepted & (early == system.t0), P_error, floor)
        piece = Piece(late, early, P, step.changes, step.old_error, largest(system.visible(local)))
        return Attempt(_Carry(early, P_early), after, accepted, steps + 1, piece.row())


class Pieces(NamedTuple):
    """P over the horizon: rows 1 to `report.steps` of `table` are its pieces, latest first."""

    table: Array
    P0: PerPlayer
    report: Report


def riccati_pieces(system: System, rtol: Scalar, budget: Count, capacity: int) -> Pieces:
    """At most `budget` steps. Those past `capacity` overwrite the last row."""
    carry, control, table = integrate(_Riccati(system.unstarted(), rtol, budget, capacity)).state
    progress = control.controller.progress
    unfinished = first_cause((~control.done, Cause.TOO_MANY_STEPS))
    report = progress.report(progress.attempts * (STAGES + 2)).failing(unfinished, carry.t)
    return Pieces(table, carry.P, report)
