"""The error-controlled explicit pass. It carries P, the transition matrices and the costs."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import identity_like, largest, ratio, trace
from lqjax.linalg.products import congruence, matmul
from lqjax.linalg.spectrum import growth
from lqjax.methods.base import Backward, Marching
from lqjax.methods.dormand_prince import DormandPrince
from lqjax.passes.explicit.step import (
    Accuracy,
    CostErrors,
    Front,
    Step,
    estimates,
    evaluations,
    take_step,
)
from lqjax.passes.shared.adaptive import AdaptivePass, Attempt, Review, State, integrate
from lqjax.passes.shared.controller import MAX_STEPS, StepSizeController, Trial
from lqjax.passes.shared.errors import WorstStep, player_sizes
from lqjax.passes.shared.estimate import Gauge
from lqjax.passes.shared.poles import PoleSearch, is_growing
from lqjax.passes.shared.report import Report
from lqjax.passes.shared.saving import Rows, SaveAt, Sweep
from lqjax.passes.shared.tolerance import Tightening, Tolerance
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Matrix, PerPlayer, Scalar, Times
from lqjax.tracing.flow import if_any
from lqjax.tracing.trees import entry, present, select, take

# Up to this many knots, stepping onto each costs less than dense output.
_FEW_KNOTS = 16
_MAX_WINDOW = 128


def _window(system: System, knots: Times) -> int:
    """The most knots that one step covers."""
    return 1 if len(knots) <= _FEW_KNOTS or system.noisy else min(len(knots) // 6 + 1, _MAX_WINDOW)


class Prior(NamedTuple):
    """What the pass starts from: a blank table, or one that another pass has filled."""

    filled: Flag
    table: Rows
    front: Front
    errors: CostErrors
    report: Report

    @classmethod
    def blank(cls, system: System, knots: Times) -> "Prior":
        table = Rows.at_end(system.QT, len(knots) + _window(system, knots), noisy=system.noisy)
        front = Front.at_end(system)
        return cls(
            jnp.asarray(False), table, front, CostErrors.start(system), Report.blank(system.dtype)
        )


#: (whether it is wanted, the tolerance, the floor of P, a blank) -> what another pass has filled.
Route = Callable[[Flag, Tolerance, PerPlayer, Prior], Prior]


class _Carry(NamedTuple):
    t: Scalar
    front: Front
    #: The transition matrix from t to the last knot reached.
    link: Matrix
    #: The covariance that noise adds on the way there.
    spread: Matrix | None
    defect: PerPlayer | None


class _Control(NamedTuple):
    controller: StepSizeController
    pending: Count
    accuracy: Accuracy
    link_error: Matrix
    worst: WorstStep
    #: Whether the results are another pass's, and its report.
    adopted: Flag
    prior_report: Report


class _Settings(NamedTuple):
    search: PoleSearch
    tightening: Tightening
    P_floor: PerPlayer
    #: Whether to try the other route, until it has failed once.
    routed: Flag


class _Explicit(AdaptivePass[_Carry, _Control, Rows]):
    system: System
    save: SaveAt
    prior: Prior
    route: Route | None
    backward: Backward = eqx.field(static=True)
    #: A forward method, whose transition matrices are to replace the pass's own.
    forward: Marching | None = eqx.field(static=True)
    budget: int = eqx.field(static=True)

    @property
    def window(self) -> int:
        return _window(self.system, self.save.knots)

    @property
    def work(self) -> int:
        return evaluations(self.backward) + (self.forward._evaluations if self.forward else 0)

    def _prior(self, settings: _Settings) -> Prior:
        if self.route is None:
            return self.prior
        wanted, tightening = settings.routed & ~settings.search.solo, settings.tightening
        prior = self.route(wanted, tightening.tolerance, settings.P_floor, self.prior)
        # If only a tighter round fails, the one before it is cheaper to repeat than this pass.
        return prior._replace(filled=prior.filled | (~prior.report.ok & (tightening.retries > 0)))

    def start(self, settings: _Settings) -> State[_Carry, _Control, Rows]:
        system, solo = settings.search.of_round(self.system), settings.search.solo
        prior = self._prior(settings)
        front, adopted = (
            prior.front._replace(P=jnp.where(solo, system.QT, prior.front.P)),
            prior.filled & ~solo,
        )
        identity, defect = identity_like(front.P), jnp.zeros_like(front.P) if self.forward else None
        control = _Control(
            controller=StepSizeController.start(system, system.T),
            pending=jnp.where(adopted, 0, self.save.pending()),
            accuracy=Accuracy.start(system, settings.P_floor)._replace(costs=prior.errors),
            link_error=0 * identity,
            worst=WorstStep.blank(front.P, estimates(self.backward)),
            adopted=adopted,
            prior_report=prior.report,
        )
        spread = 0 * identity if system.noisy else None
        return State(_Carry(system.T, front, identity, spread, defect), control, prior.table)

    def running(self, control: _Control) -> Flag:
        return control.controller.progress.ok & self.save.unfinished(control.pending)

    def step(self, settings: _Settings, carry: _Carry, control: _Control) -> Attempt:
        system = settings.search.of_round(self.system)
        late = system.anchored(carry.t, self.save.knots)
        padded = jnp.pad(self.save.knots, (self.window, 0), mode="edge")
        knots = lax.dynamic_slice_in_dim(
            padded, control.pending, self.window, allow_negative_indices=False
        )
        stop = system.break_before(late)
        early, lands = control.controller.towards(late, jnp.where(stop > knots[0], stop, knots[0]))
        scale = jnp.where(settings.search.solo, jnp.inf, settings.tightening.tolerance.scale())
        step = take_step(system, self.backward, carry.front, control.accuracy, late, early, scale)
        link, defect = step.link, carry.defect
        if self.forward is not None:
            link, P_late = self.forward._across(system, step.front.P, early, late)
            step = _measured_against(step, lax.stop_gradient(link))
            defect = select(late == system.T, P_late - carry.front.P, defect)
        accepted, controller = self._judge(settings, carry, control.controller, step, lands)

        covered = jnp.sum(knots >= early, dtype=jnp.int32)
        reached = _reached(carry.link, control.link_error, step, link)
        spread = carry.spread
        if spread is not None:
            spread += congruence(present(step.spread), carry.link.T)
            reached, spread = reached._replace(spread=spread), jnp.where(covered > 0, 0, spread)
        rows, onward = take(reached, None), identity_like(link)
        if self.window > 1:
            dense = lambda: _interpolate(system, carry.link, step, reached, link, knots, covered)
            blank = Rows.at_end(step.front.P, self.window), onward
            rows, onward = if_any(accepted & (covered > 0), dense, blank)
        onward, error = select(
            covered > 0, (onward, 0 * onward), (reached.link, present(reached.link_error))
        )

        pending = jnp.maximum(control.pending - covered, 0)
        worst = jax.tree.map(jnp.maximum, control.worst, step.own)
        moved = control._replace(
            controller=controller,
            pending=pending,
            accuracy=step.accuracy,
            link_error=error,
            worst=worst,
        )
        floors = control.accuracy.rejected(step.accuracy)
        after = select(accepted, moved, control._replace(controller=controller, accuracy=floors))
        first_row = jnp.where(settings.search.solo, 0, control.pending)
        return Attempt(
            _Carry(early, step.front, onward, spread, defect), after, accepted, first_row, rows
        )

    def _judge(
        self, settings: _Settings, carry: _Carry, last: StepSizeController, step: Step, lands: Flag
    ) -> tuple[Flag, StepSizeController]:
        system, guarded, n = self.system, settings.search.guarded, len(step.link)
        h = carry.t - step.stages.early
        # The shares add up to little more than one, yet a very short step keeps a usable one.
        share = jnp.maximum(ratio(h, system.span), 0.1 / (last.progress.steps.astype(h.dtype) + 4))
        allowed = jnp.maximum(settings.tightening.tolerance.rtol * share, 2 * system.eps)
        if system.rough:
            allowed = jnp.fmax(allowed, _time_rounding(system, carry.front.P, step.front.P, h))
        error_ratio = step.own.size / allowed
        admissible = step.regular
        if system.crosses_poles:
            # Stepping over a pole is harmless; ending a step next to it is not.
            admissible = jnp.where(guarded, admissible, lands | (growth(step.link) < 50 + n))
        contraction = n - trace(step.U)
        # The second case is a pole so near that even the shortest step passes over it.
        passed = ~step.regular & (contraction > 0.75)
        growing = guarded & (is_growing(carry.front.P, step.front.P, contraction) | passed)
        order = min(self.backward.order, (self.forward._order if self.forward else 99))
        trial = Trial(carry.t, h, error_ratio, step.bad_time(), admissible, growing)
        return last.adapt(system, trial, order, self.budget)

    def report(self, control: _Control) -> Report:
        progress = control.controller.progress
        own = progress.report(progress.attempts * self.work)
        return select(control.adopted, control.prior_report, own)


def _time_rounding(system: System, before: PerPlayer, after: PerPlayer, h: Scalar) -> Scalar:
    """The relative error that a growing P gets from the rounding of the stages' times.

    In a rough system it is mistaken for a jump, and no shorter step would get past it.
    """
    old, new = player_sizes(before), player_sizes(after)
    rise = jnp.where(new > old, 1 - ratio(old, new), 0).max()
    return jnp.minimum(16 * system.eps * system.time_scale * ratio(rise, h), 1e4 * system.eps)


def _measured_against(step: Step, link: Matrix) -> Step:
    """`step`, with the errors that it has if `link` stands for its own."""
    own = lax.stop_gradient(step.link)
    size = largest((link - own) / (1 + jnp.abs(own)))
    return step._replace(
        own=step.own._replace(size=step.own.size + size), link_error=step.link_error + link - own
    )


def _reached(later: Matrix, later_error: Matrix, step: Step, link: Matrix) -> Rows:
    """The row for the step's early end, given the transition from its late end to the last knot."""
    frozen_later, frozen_link = lax.stop_gradient((later, link))
    error = matmul(later_error, frozen_link) + matmul(frozen_later, step.link_error)
    return Rows(step.front.P, matmul(later, link), error, step.accuracy.P_error)


def _interpolate(
    system: System, later: Matrix, step: Step, end: Rows, link: Matrix, knots: Times, covered: Count
) -> tuple[Rows, Matrix]:
    """Rows for the last `covered` of `knots`, and the transition to the first of these."""
    late, early, window = step.stages.late, step.stages.early, len(knots)
    theta = (late - knots) / jnp.where(late > early, late - early, 1)
    Y = step.stages.interpolate(system, jnp.where(knots < early, 1, theta))
    U = Y[:, 0]
    back = inverse(U, transition=True)
    links = matmul(jnp.concatenate([U[1:], later[None]]), back)
    last = (jnp.arange(window) == window - 1)[:, None, None]
    error = matmul(present(end.link_error), lax.stop_gradient(matmul(step.U, back[-1])))
    P = jax.vmap(system.riccati_of)(Y, back)
    rows = Rows(
        P, links, jnp.where(last, error, 0), jnp.broadcast_to(present(end.P_error), P.shape)
    )
    return rows, matmul(entry(U, window - covered), link)


class _Review(Review):
    gauge: Gauge
    error: Scalar
    persistent: bool = eqx.field(static=True)

    def __call__(self, pass_: _Explicit, settings: _Settings, state: State) -> tuple:
        system, report = self.gauge.system, pass_.report(state.control)
        front, accuracy = state.carry.front, state.control.accuracy
        rows = pass_.save.saved(state.table, front.P, errors=True)
        rounding = system.eps * jnp.sqrt(report.steps.astype(system.dtype) + 4)
        estimate = self.gauge.carried(rows, front.cost_form, accuracy.costs.form)
        estimate = estimate.with_noise(front.noise_cost, accuracy.costs.noise).plus(rounding)
        # Dense output may have a step's error anywhere inside it.
        estimate = estimate.with_steps(system, state.control.worst, interpolated=pass_.window > 1)
        crosses = self.persistent and system.crosses_poles and pass_.forward is None
        again, search = settings.search.after(report, crosses)
        adopted = state.control.adopted
        allowed = ~again & ~pass_.prior.filled & self.persistent
        tighten, tightening = settings.tightening.after(
            estimate, self.gauge.rtol, report, allowed, pass_
        )
        review = _Review(self.gauge, estimate.error(self.gauge.rtol), self.persistent)
        routed = settings.routed & (adopted | settings.search.solo)
        return again | tighten, _Settings(search, tightening, settings.P_floor, routed), review


def explicit_sweep(
    system: System,
    knots: Times,
    rtol: Scalar | float,
    backward: Backward,
    *,
    route: Route | None = None,
    forward: Marching | None = None,
    prior: Prior | None = None,
    persistent: bool = True,
    check_players: bool = False,
    budget: int = MAX_STEPS,
) -> Sweep:
    """Step back through `knots` with the error held to `rtol`, unless `prior` is filled already,
    or `route` fills it.

    A `persistent` pass starts over if it ends less accurate than that, and steps over the poles
    of an open-loop game.
    """
    rtol, save = jnp.asarray(rtol, system.dtype), SaveAt.of(knots)
    prior = prior or Prior.blank(system, knots)
    pass_ = _Explicit(system.unstarted(), save, prior, route, backward, forward, budget)
    # The embedded estimates lie well above the error of an eighth-order step, and less so between
    # its ends. Any other error is estimated as it is.
    eighth = forward is None and backward == DormandPrince(8) and not system.rough
    slack = (2 if pass_.window == 1 else 1) if eighth else 0.5
    gauge, tightening = (
        Gauge.of(system, knots, rtol),
        Tightening.start(system, slack * rtol),
    )
    settings = _Settings(
        PoleSearch.start(system, check_players), tightening, gauge.P_floor(), jnp.asarray(True)
    )
    state, settings, review = integrate(pass_, settings, _Review(gauge, 0 * rtol, persistent))
    report = pass_.report(state.control).erring(review.error)
    report = settings.search.added_to(report)
    front, rows = state.carry.front, save.saved(state.table, state.carry.front.P)
    return Sweep(
        rows.P,
        rows.link,
        front.cost_form,
        report,
        state.carry.defect,
        rows.spread,
        front.noise_cost,
    )
