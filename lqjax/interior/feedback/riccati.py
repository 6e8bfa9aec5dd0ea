"""The Riccati pass of a local law. It has its own steps, since a mesh that resolves the path need
not resolve what disturbs it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import largest
from lqjax.linalg.products import combine, matmul
from lqjax.linalg.recurrence import recur
from lqjax.methods.butcher import butcher
from lqjax.methods.dormand_prince import Stages
from lqjax.passes.shared.controller import StepSizeController, Trial
from lqjax.passes.shared.report import NEVER
from lqjax.problems.system import System
from lqjax.problems.terms import Terms, frame
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Times
from lqjax.tracing.adaptive import AdaptivePass, Attempt, State, integrate
from lqjax.tracing.trees import entry, take

_ORDER = 5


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


def _advance(
    system: System, P: PerPlayer, late: Scalar, early: Scalar
) -> tuple[Array, Array, Terms]:
    """P at the early end of a step, its error, and the terms there."""
    rk, h = butcher(_ORDER), early - late
    terms = system.sample(late + h * rk.c[: rk.stages].astype(h.dtype), late)
    increment = lambda moving, P: h * system.riccati(terms.at(moving), P)
    changes = recur(increment, terms.moving(), rk.a[: rk.stages, : rk.stages - 1], P, P[None][:0])
    change, error = combine(np.vstack([rk.b, rk.errors])[:, : rk.stages], changes, settled=True)
    return system.tidy(P + change), error, terms[rk.stages - 1]


def _through_poles(
    system: System, P: PerPlayer, late: Scalar, early: Scalar
) -> tuple[Array, Array, Terms]:
    """The same step from (U, V) = (I, P). An open-loop equilibrium outlives a pole of P = VU⁻¹."""
    stages = Stages.take(system, _ORDER, frame(P), late, early)
    change, error = stages.combined(np.vstack([stages.butcher.b, stages.butcher.errors]))
    Y = frame(P) + change
    P = system.riccati_of(Y, back := inverse(Y[0], transition=True))
    error = matmul(error[1:] - matmul(P, error[0]), back)
    return P, error, stages.terms[stages.butcher.stages - 1]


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
        system, knot = self.system, entry(self.knots, control.pending - 1)
        late = system.anchored(carry.t, self.knots)
        stop = system.break_before(late)
        early, lands = control.controller.towards(late, jnp.where(stop > knot, stop, knot))
        h, advance = early - late, _through_poles if system.crosses_poles else _advance
        P, error, terms = advance(system, carry.P, late, early)
        size = jnp.maximum(largest(jnp.stack([carry.P, P]) / self.units), 1e-3)
        error_ratio = largest(error / self.units) / (self.rtol * size)
        trial = Trial(late, -h, error_ratio, jnp.full_like(h, NEVER))
        accepted, controller = control.controller.adapt(system, trial, _ORDER)
        pending = control.pending - (accepted & lands & (knot >= stop))
        row = take(Law(P, terms.gain(P)), None)
        control_after = _Control(controller, pending)
        return Attempt(_Carry(early, P), control_after, accepted, control.pending, row)


def riccati_at(system: System, knots: Times, scales: Scales, rtol: Scalar, count: Count) -> Law:
    """At the first `count` of sorted `knots`. It is NaN at those that the pass fails to reach."""
    x = lax.stop_gradient(scales.z[: system.n])
    units = lax.stop_gradient(scales.costs)[:, None, None] / (x[:, None] * x)
    _, control, table = integrate(_Riccati(system, knots, units, rtol, count.astype(jnp.int32)))
    missed = jnp.where(np.arange(len(knots)) < control.pending, jnp.nan, 0).astype(x.dtype)
    return Law(*(rows[1:] + missed[:, None, None, None] for rows in table))
