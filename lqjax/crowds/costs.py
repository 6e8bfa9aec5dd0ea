"""The costs of a network's players, summed along its path.

A form for each would take players × n² numbers. Instead the state and the costates, as vectors, are
followed back from each knot to the one before. That amplifies errors, which show on arrival. If
they are too large, the path at each stage comes from a Riccati pass, which is slower but stable.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.crowds.agents import Agents, StateCosts
from lqjax.crowds.base import standing
from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.products import combine, matvec
from lqjax.methods.butcher import butcher
from lqjax.methods.dormand_prince import Stages
from lqjax.passes.fixed.grid import equal_times
from lqjax.passes.routes import trial_pass
from lqjax.passes.shared.controller import FEWEST_STEPS, StepSizeController, Trial
from lqjax.passes.shared.errors import embedded_error
from lqjax.passes.shared.report import NEVER, Report
from lqjax.passes.shared.saving import states
from lqjax.problems.building import with_jumps_apart
from lqjax.problems.functions import TimeFunction, record
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, Frame, Matrices, Scalar, Times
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


class _Prices(NamedTuple):
    """The running costs at one time."""

    states: StateCosts
    R: Matrices
    #: What discounts each player's.
    factors: Array

    def rates(self, terms: Terms, Y: Frame) -> Array:
        shape = self.states.x_ref.shape
        x, u = (
            Y[0, : np.prod(shape)].reshape(shape),
            terms.effort(Y[0], Y[1:]).reshape(shape[0], -1),
        )
        return self.factors * (self.states.of(x) + jnp.sum(matvec(self.R, u) * u, -1))


def _factors(agents: Agents, t: Scalar) -> Array:
    rates = agents.crowd.discount
    return jnp.ones((), agents._dtype) if rates is None else jnp.exp(-rates * (t - agents.t0))


class _Carry(NamedTuple):
    t: Scalar
    #: The state above the costates, as columns.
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


class _Quadrature(AdaptivePass[_Carry, _Control, None]):
    system: System
    prices: TimeFunction
    knots: Times
    path: Array
    P: Array
    final: Array
    rtol: Scalar
    #: The largest miss that is of use.
    limit: Scalar
    wanted: Flag
    stable: bool = eqx.field(static=True, default=False)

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

    def _by_passes(self, ts: Times, knot: Count) -> tuple[Array, Report]:
        """The path at the times `ts`, which lie between this `knot` and the next."""
        order = np.argsort(-butcher(8).c[butcher(8).weighted])
        first, last = entry(self.knots, knot), entry(self.knots, knot + 1)
        inside = ts[order] + lax.stop_gradient(jnp.clip(ts[order], first, last) - ts[order])
        piece = self.system.between(
            first, last, entry(self.path, knot)[0, :, 0], entry(self.P, knot + 1)
        )
        loop = trial_pass(piece, jnp.concatenate([first[None], inside, last[None]]))
        x = states(loop.transitions, piece.x0)
        return _frames(x, loop.P)[1:-1][np.argsort(order)], loop.report

    def step(self, settings: None, carry: _Carry, control: _Control) -> Attempt:
        system, rk, ahead = self.system, butcher(8), jnp.maximum(control.pending - 1, 0)
        late, knot = system.anchored(carry.t, self.knots), entry(self.knots, ahead)
        stop = system.break_before(late)
        early, lands = control.controller.towards(late, jnp.where(stop > knot, stop, knot))
        arrives, h, known = lands & (knot >= stop), late - early, entry(self.path, ahead)
        ts = late - h * rk.c[rk.weighted].astype(h.dtype)
        report, in_path, miss, Y = control.report, 0 * self.rtol, 0 * self.rtol, known
        if self.stable:
            frames, report = self._by_passes(ts, ahead)
        else:
            stages = Stages.take(system, 8, carry.Y, late, early)
            frames, changes = (
                stages.values(rk.weighted),
                stages.combined(np.vstack([rk.b, rk.errors])),
            )
            Y = carry.Y + changes[0]
            in_path, miss = self._errors(*lax.stop_gradient((changes, Y, known, arrives)))

        prices, terms = (s.sample(ts, late) for s in (system.replace(function=self.prices), system))
        rate = lambda prices, moving, Y: prices.rates(terms.at(moving), Y)
        weights = np.vstack([rk.b, rk.errors])[:, rk.weighted]
        rates = prices.map(rate, terms.moving(), frames)
        added = h * combine(weights, rates)
        sizes = control.sizes + h * jnp.abs(rates).mean(0)
        error, in_costs = embedded_error(system, lax.stop_gradient(added), _scale(sizes))
        steps = control.controller.progress.steps.astype(h.dtype)
        allowed = self.rtol * jnp.maximum(ratio(h, system.span), 0.1 / (steps + 4)) / 4
        error_ratio = jnp.maximum(in_path, in_costs.end) / jnp.maximum(allowed, 2 * system.eps)
        trial = Trial(late, h, error_ratio, jnp.full_like(h, NEVER))
        accepted, controller = control.controller.adapt(system, trial, 8)
        moved = _Control(
            controller,
            control.pending - arrives,
            sizes,
            control.errors + jnp.abs(error),
            jnp.maximum(control.miss, miss),
            report,
        )
        after = select(accepted, moved, control._replace(controller=controller, report=report))
        carry = _Carry(early, jnp.where(arrives, known, Y), carry.costs + added[0])
        return Attempt(carry, after, accepted, jnp.int32(0), None)

    def _errors(
        self, changes: Array, Y: Frame, known: Frame, arrives: Flag
    ) -> tuple[Scalar, Scalar]:
        """The relative error of a step to Y, and its miss of what is `known` at the next knot."""
        system, n = lax.stop_gradient(self.system), self.system.n
        peak = largest(self.path[:, :, :n], (0, 2, 3))[:, None, None]
        scale = jnp.maximum(peak, largest(Y[:, :n], (1, 2))[:, None, None])
        miss = largest(ratio(Y - known, peak)[:, :n])
        counts = arrives | (miss > _LOST)
        return embedded_error(system, changes[:, :, :n], scale)[1].end, jnp.where(counts, miss, 0)

    def run(self) -> tuple[Array, Report]:
        carry, control, _ = integrate(self)
        progress = control.controller.progress
        report = control.report.failing(progress.cause, progress.time)
        error = largest(ratio(control.errors, _scale(control.sizes))) + control.miss
        return carry.costs, report._replace(error=error)


def _scale(sizes: Array) -> Array:
    return jnp.maximum(lax.stop_gradient(sizes), _SMALL_COST * largest(sizes))


def _frames(x: Array, P: Array) -> Array:
    return jnp.concatenate([x[:, None], matvec(P, x[:, None])], axis=1)[..., None]


def _stable_costs(pass_: _Quadrature) -> tuple[Array, Report]:
    return dataclasses.replace(pass_, stable=True).run()


def path_costs(agents: Agents, solved: Record, request: Request) -> tuple[Array, Report]:
    """Each player's cost, and the report of the whole solve."""
    ts = None if request.ts is None else jnp.asarray(request.ts, agents._dtype)
    # The costs must see the jumps where the passes did.
    agents, (x, P) = with_jumps_apart(agents), standing(solved.report, (solved.x, solved.P))
    system = sound_system(agents, ts)[0].apart_from(solved.knots)
    crowd, origin, report = agents.crowd, system.origin, solved.report
    at = lambda t: _Prices(
        crowd._state_costs(t).about(origin), crowd._block("R", t), _factors(agents, t)
    )
    end = x[-1, : system.n].reshape(crowd.players, -1)
    final = _factors(agents, system.T) * agents.final.about(origin).of(end)
    rtol = tolerance(system, request.rtol)[0].astype(system.dtype)
    # Fixed steps leave the knots as far apart as their own error.
    limit = rtol / 2 + (0 if request.steps is None else 16 * report.error)
    path, prices = _frames(x, P), record(at, system.dtype, lift=False)
    pass_ = _Quadrature(system, prices, solved.knots, path, P, final, rtol, limit, report.ok)
    quick = pass_.run()
    lost = report.ok & ~(quick[1].ok & (quick[1].error <= limit + rtol / 2))
    (costs, own), deferred = rarely(lost, _stable_costs, pass_, quick)
    return costs, report.deferring(deferred).joined(own)
