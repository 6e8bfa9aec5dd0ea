"""The costs of a network's players, summed along its path.

A form for each would take players × n² numbers. Instead the state and the costates, as vectors, are
followed back from each knot to the one before. That amplifies errors, which show on arrival. If
they are too large, the path at each stage comes from a Riccati pass, which is slower but stable.
"""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.crowds.agents import Agents, StateCosts
from lqjax.crowds.base import standing
from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.products import combine, matvec
from lqjax.linalg.recurrence import recur
from lqjax.methods.butcher import butcher
from lqjax.passes.fixed.grid import equal_times
from lqjax.passes.routes import trial_pass
from lqjax.passes.shared.controller import FEWEST_STEPS, StepSizeController, Trial
from lqjax.passes.shared.errors import embedded_error
from lqjax.passes.shared.report import NEVER, Report
from lqjax.passes.shared.saving import states
from lqjax.problems.building import with_jumps_apart
from lqjax.problems.functions import TimeFunction, record
from lqjax.problems.system import Samples, System
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, Frame, Scalar, Times
from lqjax.solving.linear_quadratic import Request, sound_system
from lqjax.solving.results import tolerance
from lqjax.solving.solution import Record
from lqjax.tracing.adaptive import AdaptivePass, Attempt, State, integrate
from lqjax.tracing.rare import rarely
from lqjax.tracing.trees import entry, select

# A cost below this share of the largest is measured against that.
_SMALL_COST = 1e-4
# A path that outgrows the knots' by this factor is an amplified error.
_LOST = 1e6


def with_inner_times(game: Any, request: Request) -> tuple[Request, Any]:
    """The `request` with enough knots to follow the path between, and which outputs it wanted."""
    if request.ts is None or request.steps is not None or len(request.ts) > FEWEST_STEPS:
        return request, slice(None)
    ts = jnp.asarray(request.ts, game._dtype)
    times = jnp.concatenate([ts, equal_times(game.t0, game.T, FEWEST_STEPS)[1:-1]])
    order = jnp.argsort(lax.stop_gradient(times))
    # Sorting must not hide that those given were out of order.
    unsorted = jnp.where(jnp.all(ts[1:] >= ts[:-1]), 0, jnp.nan).astype(ts.dtype)
    return dataclasses.replace(request, ts=times[order] + unsorted), jnp.argsort(order)[: len(ts)]


class _Blocks(NamedTuple):
    """The players' coefficients at one time. A frame here is their states above their costates, of
    shape (2, players, d)."""

    own: Terms
    states: StateCosts
    #: A team's weights, the origin, and what discounts each player's cost.
    weights: Array | None
    origin: Array | None
    factors: Array

    @classmethod
    def at(cls, agents: Agents, t: Scalar) -> "_Blocks":
        own, states = agents._alone(t), agents.crowd._state_costs(t).about(agents.origin)
        origin = None if agents.origin is None else agents.origin.reshape(states.x_ref.shape)
        return cls(own, states, agents._weights(t), origin, _factors(agents, t))

    def _effort(self, costates: Array) -> Array:
        effort = matvec(self.own.G[:, 0], costates)
        return effort if self.weights is None else effort / self.weights[:, None]

    def field(self, Y: Frame) -> Frame:
        (x, costates), own = Y, self.own
        drift = matvec(own.A, x if self.origin is None else x + self.origin)
        slope = -self.states.slopes(x, self.weights) - matvec(own.A.mT, costates)
        if own.discount is not None:
            slope += (own.discount if self.weights is None else own.discount.min()) * costates
        return jnp.stack([drift - matvec(own.B[:, 0], self._effort(costates)), slope])

    def rates(self, Y: Frame) -> Array:
        u = self._effort(Y[1])
        return self.factors * (self.states.of(Y[0]) + jnp.sum(matvec(self.own.R[:, 0], u) * u, -1))


def _factors(agents: Agents, t: Scalar) -> Array:
    rates = agents.crowd.discount
    return jnp.ones((), agents._dtype) if rates is None else jnp.exp(-rates * (t - agents.t0))


class _Carry(NamedTuple):
    t: Scalar
    Y: Frame
    costs: Array


class _Control(NamedTuple):
    controller: StepSizeController
    #: How many knots lie ahead.
    pending: Count
    #: The costs' summed magnitudes, their errors, and the most by which the path missed a knot.
    sizes: Array
    errors: Array
    miss: Scalar
    #: That of a Riccati pass that failed.
    report: Report


class _Stretch(NamedTuple):
    """The path over one step."""

    #: At the stages that have a weight, and at the early end.
    frames: Array
    end: Frame
    #: Its relative error, and how far it ends from the next knot's frame.
    error: Scalar
    miss: Scalar
    report: Report


class _Quadrature(AdaptivePass[_Carry, _Control, None]):
    system: System
    blocks: TimeFunction
    knots: Times
    #: At the knots: the whole state, P, and the frames that they give.
    x: Array
    P: Array
    path: Array
    final: Array
    rtol: Scalar
    #: The largest miss that is of use.
    limit: Scalar
    wanted: Flag
    by_passes: bool = eqx.field(static=True, default=False)

    def start(self, settings: None) -> State[_Carry, _Control, None]:
        system, zero = self.system, jnp.zeros_like(self.rtol)
        control = _Control(
            StepSizeController.start(system, system.T, poles=False),
            jnp.where(self.wanted, len(self.knots) - 1, 0).astype(jnp.int32),
            jnp.abs(self.final),
            jnp.zeros_like(self.final),
            zero,
            Report.blank(system.dtype),
        )
        return State(_Carry(system.T, self.path[-1], self.final), control, None)

    def running(self, control: _Control) -> Flag:
        sound = control.controller.progress.ok & control.report.ok & (control.miss <= self.limit)
        return sound & (control.pending > 0)

    def _solved(self, ts: Times, knot: Count) -> _Stretch:
        """By a Riccati pass from the next knot to this one."""
        rk, first, last = butcher(8), entry(self.knots, knot), entry(self.knots, knot + 1)
        order = np.argsort(-rk.c[rk.weighted])
        inside = ts[rk.weighted[order]]
        inside += lax.stop_gradient(jnp.clip(inside, first, last) - inside)
        piece = self.system.between(first, last, entry(self.x, knot), entry(self.P, knot + 1))
        loop = trial_pass(piece, jnp.concatenate([first[None], inside, last[None]]))
        frames = _frames(states(loop.transitions, piece.x0), loop.P, self.path.shape[2:])
        zero = jnp.zeros_like(self.rtol)
        return _Stretch(frames[1:-1][np.argsort(order)], frames[1], zero, zero, loop.report)

    def _followed(self, blocks: Samples, Y: Frame, h: Scalar, known: Frame) -> _Stretch:
        """By a Runge–Kutta step back from Y. Its miss is of what is `known` at the next knot."""
        rk = butcher(8)
        increment = lambda moving, Y: -h * _Blocks.field(blocks.at(moving), Y)  # type: ignore[arg-type]
        a = rk.a[: rk.stages, : rk.stages]
        increments = recur(increment, blocks.moving(), a[:, :-1], Y, Y[None][:0])
        changes = combine(np.vstack([rk.b, rk.errors]), increments)
        end, peak = Y + changes[0], largest(self.path, (0, 2, 3))[:, None, None]
        scale = jnp.maximum(peak, largest(end, (1, 2))[:, None, None])
        error = embedded_error(self.system, lax.stop_gradient(changes), scale)[1].end
        frames, miss = Y + combine(a[rk.weighted], increments), largest(ratio(end - known, peak))
        return _Stretch(frames, end, error, miss, Report.blank(Y.dtype))

    def step(self, settings: None, carry: _Carry, control: _Control) -> Attempt:
        system, rk, ahead = self.system, butcher(8), jnp.maximum(control.pending - 1, 0)
        late, knot = system.anchored(carry.t, self.knots), entry(self.knots, ahead)
        stop, known = system.break_before(late), entry(self.path, ahead)
        early, lands = control.controller.towards(late, jnp.where(stop > knot, stop, knot))
        arrives, h = lands & (knot >= stop), late - early
        ts = late - h * rk.c[: rk.stages].astype(h.dtype)
        blocks = system.replace(function=self.blocks).sample(ts, late)
        way = (
            self._solved(ts, ahead) if self.by_passes else self._followed(blocks, carry.Y, h, known)
        )
        rates = blocks.only(rk.weighted).map(_Blocks.rates, way.frames)
        added = h * combine(np.vstack([rk.b, rk.errors])[:, rk.weighted], rates)
        trial = lax.stop_gradient((late, h, way, rates, added))
        accepted, after = self._judge(control, arrives, *trial)
        carry = _Carry(early, jnp.where(arrives, known, way.end), carry.costs + added[0])
        return Attempt(carry, after, accepted, jnp.int32(0), None)

    def _judge(
        self,
        control: _Control,
        arrives: Flag,
        t: Scalar,
        h: Scalar,
        way: _Stretch,
        rates: Array,
        added: Array,
    ) -> tuple[Flag, _Control]:
        """Whether to accept a step that `added` these costs, which their estimates follow."""
        system, sizes = self.system, control.sizes + h * jnp.abs(rates).mean(0)
        error, in_costs = embedded_error(system, added, _scale(sizes))
        steps = control.controller.progress.steps.astype(h.dtype)
        allowed = self.rtol * jnp.maximum(ratio(h, system.span), 0.1 / (steps + 4)) / 4
        error_ratio = jnp.maximum(way.error, in_costs.end) / jnp.maximum(allowed, 2 * system.eps)
        trial = Trial(t, h, error_ratio, jnp.full_like(h, NEVER))
        accepted, controller = control.controller.adapt(system, trial, 8)
        stayed = control._replace(controller=controller, report=way.report)
        moved = stayed._replace(
            pending=control.pending - arrives,
            sizes=sizes,
            errors=control.errors + jnp.abs(error),
            miss=jnp.maximum(control.miss, jnp.where(arrives | (way.miss > _LOST), way.miss, 0)),
        )
        return accepted, select(accepted, moved, stayed)

    def run(self) -> tuple[Array, Report]:
        carry, control, _ = integrate(self)
        progress = control.controller.progress
        report = control.report.failing(progress.cause, progress.time)
        error = largest(ratio(control.errors, _scale(control.sizes))) + control.miss
        return carry.costs, report._replace(error=error)


def _scale(sizes: Array) -> Array:
    return jnp.maximum(sizes, _SMALL_COST * largest(sizes))


def _frames(x: Array, P: Array, shape: tuple[int, ...]) -> Array:
    pairs = jnp.concatenate([x[:, None], matvec(P, x[:, None])], axis=1)
    return pairs[..., : math.prod(shape)].reshape(len(x), 2, *shape)


def _by_passes(pass_: _Quadrature) -> tuple[Array, Report]:
    return dataclasses.replace(pass_, by_passes=True).run()


def path_costs(agents: Agents, solved: Record, request: Request) -> tuple[Array, Report]:
    """Each player's cost, and the report of the whole solve."""
    ts = None if request.ts is None else jnp.asarray(request.ts, agents._dtype)
    # The costs must see the jumps where the passes did.
    agents, report = with_jumps_apart(agents), solved.report
    system, x, P = sound_system(agents, ts)[0], standing(report, solved.x), solved.P
    system, path = system.apart_from(solved.knots), _frames(x, P, agents.crowd._start_shape)
    final = _factors(agents, system.T) * agents.final.about(agents.origin).of(path[-1, 0])
    rtol = tolerance(system, request.rtol)[0].astype(system.dtype)
    # Fixed steps leave the knots as far apart as their own error.
    limit = rtol / 2 + (0 if request.steps is None else 16 * report.error)
    blocks = record(partial(_Blocks.at, agents), system.dtype, lift=False)
    pass_ = _Quadrature(system, blocks, solved.knots, x, P, path, final, rtol, limit, report.ok)
    quick = pass_.run()
    lost = report.ok & ~(quick[1].ok & (quick[1].error <= limit + rtol / 2))
    (costs, own), deferred = rarely(lost, _by_passes, pass_, quick)
    return costs, report.deferring(deferred).joined(own)
