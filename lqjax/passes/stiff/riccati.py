"""The implicit backward pass. It keeps P as a piecewise polynomial."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import diagonal, largest, ratio, trace
from lqjax.linalg.products import combine
from lqjax.passes.adaptive import Move, Walk, march
from lqjax.passes.controller import Pace, Verdict, is_growing
from lqjax.passes.report import Cause, Report, first_cause
from lqjax.passes.stiff.collocation import STAGES, Pieces, allowed_error, defect_size, radau
from lqjax.passes.stiff.newton import Shifted, solve_stages
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Tree


class Progress(NamedTuple):
    pace: Pace
    done: Flag
    #: The sum of the squares of the steps' relative errors.
    squares: Scalar

    @classmethod
    def start(cls, system: System) -> "Progress":
        return cls(Pace.start(system), jnp.asarray(False), jnp.zeros((), system.dtype))

    def within(self, budget: Count | int) -> Flag:
        return ~self.done & self.pace.report.ok & (self.pace.report.steps < budget)

    def after(self, accepted: Flag, pace: Pace, done: Flag, error: Scalar) -> "Progress":
        return Progress(pace, accepted & done, self.squares + jnp.where(accepted, error**2, 0))

    def report(self, t: Scalar) -> Report:
        unfinished = first_cause((~self.done, Cause.TOO_MANY_STEPS))
        return self.pace.report.erring(jnp.sqrt(self.squares)).failing(unfinished, t)


def _entry_scale(P: PerPlayer, changes: Array) -> PerPlayer:
    """√|Pᵢᵢ Pⱼⱼ|, with a floor. A cheap control magnifies the smallest entries of P into gains."""
    size = jnp.maximum(jnp.abs(P), jnp.abs(P + changes[-1]))
    floor = 1e-4 * jnp.max(size, axis=(-2, -1))[:, None]
    root = jnp.sqrt(diagonal(size) + floor)
    return jnp.maximum(root[:, :, None] * root[:, None, :], size)


class _Riccati(Walk):
    system: System
    rtol: Scalar
    budget: Count
    capacity: int = eqx.field(static=True)

    def start(self, settings: None) -> Tree:
        system = self.system
        table = Pieces.empty(self.capacity + 1, system.QT)
        return (system.T, system.QT), Progress.start(system), table

    def running(self, control: Progress) -> Flag:
        return control.within(self.budget)

    def step(self, carry: Tree, control: Progress) -> Move:
        system, rule, (t, P), pace = self.system, radau(), carry, control.pace
        early, _ = pace.towards(t, system.break_before(t))
        h = t - early
        terms = system.sample(t - h * np.append(rule.c, rule.probes).astype(P.dtype), t)
        at_stages, at_probes = terms.only(slice(STAGES)), terms.only(slice(STAGES, None))
        slope = lambda terms, change: system.riccati(terms, system.tidy(P + change))
        residual = lambda Z: combine(rule.slopes, Z) + h * at_stages.map(slope, Z)
        shifted = Shifted.factor(*lax.stop_gradient((system, at_probes[1], P, h)))
        tolerance = allowed_error(self.rtol, pace.report.steps)

        def load(error: Array, Z: Array) -> Array:
            scale = _entry_scale(lax.stop_gradient(P), Z)
            noise = 32 * system.eps * jnp.max(scale, axis=(-2, -1), keepdims=True)
            return largest(ratio(error, tolerance * scale + noise), axis=(-3, -2, -1))

        start = jnp.zeros((STAGES, *P.shape), P.dtype)
        Z, left = solve_stages(residual, shifted, start, lambda step, Z: 30 * load(step, Z).max())
        changes = combine(rule.probe_changes, Z)
        defects = combine(rule.probe_slopes, Z) + h * at_probes.map(slope, changes)
        defects, frozen, left = lax.stop_gradient((defects, Z, left))
        errors = lax.map(shifted.filter, defects)
        total = jnp.maximum(defect_size(load(errors, frozen)), left / 30)

        P_early = system.tidy(P + Z[-1])
        contraction = h * trace(at_probes[0].closed_loop(P))
        growing = is_growing(P, P_early, contraction)
        verdict = Verdict(
            h, total, jnp.asarray(True), growing, terms.bad_time(~jnp.isfinite(total))
        )
        accepted, after = pace.judge(system, t, verdict, STAGES + 1, STAGES + 2)
        size = jnp.maximum(largest(system.visible(P)), largest(system.visible(P_early)))
        error = ratio(defect_size(largest(system.visible(errors), axis=(1, 2, 3))), size)
        error = jnp.where(total > 1, 0, jnp.minimum(error, 1))
        progress = control.after(accepted, after, early == system.t0, error)
        return Move(
            (early, P_early), progress, accepted, pace.report.steps, Pieces.single(t, early, P, Z)
        )


def riccati_pieces(
    system: System, rtol: Scalar, budget: Count, capacity: int
) -> tuple[Pieces, PerPlayer, Report]:
    """P over the horizon, and at t0, in at most `budget` ≤ `capacity` steps."""
    (t, P), pieces, progress, _ = march(_Riccati(system, rtol, budget, capacity))
    return pieces, P, progress.report(t)
