"""The local law about a solution: the Riccati equation of its linear-quadratic problem.

It has its own steps, since a mesh that resolves the path need not resolve what disturbs it. A
control that a bound holds, or that enters linearly, takes no part. Other constraints count through
their multipliers alone, and the curvature is then raised to semidefinite, so that the law exists.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.conditions import Linearised
from lqjax.interior.path import Path, interpolate, with_starts
from lqjax.interior.problem import Problem
from lqjax.interior.scales import Scales
from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import (
    diagonal,
    identity_like,
    largest,
    line,
    max_norm,
    ratio,
    symmetric_part,
)
from lqjax.linalg.products import combine
from lqjax.linalg.recurrence import recur
from lqjax.methods.butcher import butcher
from lqjax.passes.shared.controller import StepSizeController, Trial
from lqjax.passes.shared.report import NEVER
from lqjax.problems.functions import record
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, Matrices, PerPlayer, Scalar, Times, Vector
from lqjax.tracing.adaptive import AdaptivePass, Attempt, State, integrate
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.trees import entry, take

_ORDER = 5


def semidefinite(matrices: Matrices, units: Vector) -> Matrices:
    """Each with its diagonal raised as Gill and Murray do. One that is semidefinite stays."""
    index, limits = np.arange(len(units)), jnp.finfo(units.dtype)
    scaled = matrices * units * units[:, None]
    size = max_norm(scaled, (-2, -1))[..., None, None]
    most = jnp.where(size > 0, size, 1)

    def eliminate(k: Count, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        rest, raised = state
        pivot, row = line(line(rest, k, -2), k, -1), jnp.where(index > k, line(rest, k, -2), 0)
        least = jnp.maximum(max_norm(row, -1)[..., None] ** 2 / most, limits.eps * most)
        chosen = jnp.maximum(jnp.abs(pivot), least)
        return rest - row.mT * ratio(row, chosen), jnp.where(index == k, chosen - pivot, raised)

    raised = fori_loop(len(units), eliminate, (scaled, jnp.zeros_like(scaled[..., :1, :])))[1]
    return matrices + jnp.where(size > 0, raised, 0) / units**2 * identity_like(matrices)


def takes_part(problem: Problem, fraction: Scalar, z: Vector, scales: Scales) -> Array:
    """The controls that have a gain, where z is unclipped."""
    low, high = problem.box(fraction, z)
    return ((low < z) & (z < high))[problem.layout.states :] & ~scales.linear


def local_system(problem: Problem, path: Path, about: Linearised, scales: Scales) -> System:
    """The linear-quadratic problem about `path`, by the fraction of the horizon."""
    layout, dtype = problem.layout, path.table.dtype
    n, m, width = (
        layout.states - layout.free_horizon,
        layout.controls,
        layout.states + layout.controls,
    )
    kept = (lambda a, axis: jnp.delete(a, n, axis)) if layout.free_horizon else lambda a, _: a
    taking_part = jnp.concatenate([jnp.ones(n, bool), ~scales.linear])
    W = jnp.where(taking_part[:, None] & taking_part, kept(kept(about.curvature, -1), -2), 0) / 2
    F, QT = kept(about.slopes.rates.dynamics[..., :n, :], -1), about.final_curvature[:n, :n] / 2
    if layout.constrained or layout.free_horizon:
        both = jnp.append(W.reshape(-1, n + m, n + m), jnp.pad(QT, (0, m))[None], axis=0)
        both = semidefinite(both, kept(scales.z, 0))
        W, QT = both[:-1].reshape(W.shape), both[-1, :n, :n]
    rows = with_starts(jnp.concatenate([F, W], axis=-2).reshape(*F.shape[:2], -1))
    table = jnp.concatenate([path.table[..., :width], rows], axis=-1)

    def terms(fraction: Scalar) -> Terms:
        z, rows = jnp.split(interpolate(path.mesh, table, fraction), [width])
        F, W = jnp.split(rows.reshape(-1, n + m), [n])
        free = takes_part(problem, fraction, z, scales)
        free &= diagonal(W[n:, n:]) > 1e-9 * scales.curvature
        B, N = jnp.where(free, F[:, n:], 0), jnp.where(free, W[:n, n:], 0)
        R = jnp.where(free[:, None] & free, W[n:, n:], identity_like(W[n:, n:]))
        return Terms.build(F[:, :n], *(a[None] for a in (B, W[:n, :n], R, inverse(R), N)))

    zero, breaks = jnp.zeros((), dtype), jnp.sort(problem.breaks())
    function = record(terms, dtype, lift=False)
    QT = symmetric_part(QT)[None]
    return System(function, QT, None, None, zero, zero + 1, breaks, n, "control", rough=False)  # type: ignore[arg-type]


class Law(NamedTuple):
    P: Array
    #: Each player's gain, padded.
    K: Array


class _Carry(NamedTuple):
    t: Scalar
    P: PerPlayer


class _Control(NamedTuple):
    controller: StepSizeController
    #: How many knots lie ahead.
    pending: Count


class _Riccati(AdaptivePass[_Carry, _Control, Law]):
    system: System
    knots: Times
    #: The scale of each entry of P, and the error allowed against the largest.
    units: Array
    rtol: Scalar
    #: How many of the knots are wanted.
    count: Count

    def start(self, settings: None) -> State[_Carry, _Control, Law]:
        system = self.system
        control = _Control(StepSizeController.start(system, system.T), self.count)
        row = Law(system.QT, jax.eval_shape(lambda: system.terms(system.T).G))
        table = Law(*(jnp.zeros((len(self.knots) + 1, *a.shape), a.dtype) for a in row))
        return State(_Carry(system.T, system.QT), control, table)

    def running(self, control: _Control) -> Flag:
        return control.controller.progress.ok & (control.pending > 0)

    def step(self, settings: None, carry: _Carry, control: _Control) -> Attempt:
        system, rk, knot = self.system, butcher(_ORDER), entry(self.knots, control.pending - 1)
        late = system.anchored(carry.t, self.knots)
        stop = system.break_before(late)
        early, lands = control.controller.towards(late, jnp.where(stop > knot, stop, knot))
        h, stages = early - late, rk.stages
        terms = system.sample(late + h * rk.c[:stages].astype(h.dtype), late)
        increment = lambda moving, P: h * system.riccati(terms.at(moving), P)
        changes = recur(
            increment, terms.moving(), rk.a[:stages, : stages - 1], carry.P, carry.P[None][:0]
        )
        change, error = combine(np.vstack([rk.b, rk.errors])[:, :stages], changes, settled=True)
        P = system.tidy(carry.P + change)
        size = jnp.maximum(largest(jnp.stack([carry.P, P]) / self.units), 1e-3)
        error_ratio = largest(error / self.units) / (self.rtol * size)
        trial = Trial(late, -h, error_ratio, jnp.full_like(h, NEVER))
        accepted, controller = control.controller.adapt(system, trial, _ORDER)
        pending = control.pending - (accepted & lands & (knot >= stop))
        row = take(Law(P, terms[stages - 1].gain(P)), None)
        control_after = _Control(controller, pending)
        return Attempt(_Carry(early, P), control_after, accepted, control.pending, row)


def riccati_at(system: System, knots: Times, scales: Scales, rtol: Scalar, count: Count) -> Law:
    """At the first `count` of sorted `knots`. It is NaN at those that the pass fails to reach."""
    x = lax.stop_gradient(scales.z[: system.n])
    units = lax.stop_gradient(scales.costs)[:, None, None] / (x[:, None] * x)
    _, control, table = integrate(_Riccati(system, knots, units, rtol, count.astype(jnp.int32)))
    missed = jnp.where(np.arange(len(knots)) < control.pending, jnp.nan, 0).astype(x.dtype)
    return Law(*(rows[1:] + missed[:, None, None, None] for rows in table))
