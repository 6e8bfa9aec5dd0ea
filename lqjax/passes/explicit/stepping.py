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
    CostToGo,
    Step,
    estimates,
    evaluations,
    take_step,
)
from lqjax.passes.shared.adaptive import AdaptivePass, Attempt, Review, State, integrate
from lqjax.passes.shared.controller import MAX_STEPS, StepSizeController, Trial
from lqjax.passes.shared.errors import WorstStep, player_sizes
from lqjax.passes.shared.estimate import ErrorEstimator
from lqjax.passes.shared.poles import PoleSearch, is_growing
from lqjax.passes.shared.report import Report
from lqjax.passes.shared.saving import ClosedLoop, Rows, SaveAt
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
    to_go: CostToGo
    errors: CostErrors
    report: Report

    @classmethod
    def blank(cls, system: System, knots: Times) -> "Prior":
        table = Rows.at_end(system.QT, len(knots) + _window(system, knots), noisy=system.noisy)
        to_go = CostToGo.at_end(system)
        return cls(
            jnp.asarray(False), table, to_go, CostErrors.start(system), Report.blank(system.dtype)
        )


#: (whether it is wanted, the tolerance, the floor of P, a blank) -> what another pass has filled.
Route = Callable[[Flag, Tolerance, PerPlayer, Prior], Prior]


class _Carry(NamedTuple):
    t: Scalar
    to_go: CostToGo
    #: The transition matrix from t to the last knot reached.
    transition: Matrix
    #: The covariance that noise adds on the way there.
    process_noise: Matrix | None
    defect: PerPlayer | None


class _Control(NamedTuple):
    controller: StepSizeController
    pending: Count
    accuracy: Accuracy
    transition_error: Matrix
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
        to_go, adopted = (
            prior.to_go._replace(P=jnp.where(solo, system.QT, prior.to_go.P)),
            prior.filled & ~solo,
        )
        identity, defect = identity_like(to_go.P), jnp.zeros_like(to_go.P) if self.forward else None
        control = _Control(
            controller=StepSizeController.start(system, system.T),
            pending=jnp.where(adopted, 0, self.save.pending()),
            accuracy=Accuracy.start(system, settings.P_floor)._replace(costs=prior.errors),
            transition_error=0 * identity,
            worst=WorstStep.blank(to_go.P, estimates(self.backward)),
            adopted=adopted,
            prior_report=prior.report,
        )
        process_noise = 0 * identity if system.noisy else None
        return State(_Carry(system.T, to_go, identity, process_noise, defect), control, prior.table)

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
        step = take_step(system, self.backward, carry.to_go, control.accuracy, late, early, scale)
        transition, defect = step.transition, carry.defect
        if self.forward is not None:
            transition, P_late = self.forward._across(system, step.to_go.P, early, late)
            step = _measured_against(step, lax.stop_gradient(transition))
            defect = select(late == system.T, P_late - carry.to_go.P, defect)
        accepted, controller = self._judge(settings, carry, control.controller, step, lands)

        covered = jnp.sum(knots >= early, dtype=jnp.int32)
        reached = _reached(carry.transition, control.transition_error, step, transition)
        process_noise = carry.process_noise
        if process_noise is not None:
            process_noise += congruence(present(step.process_noise), carry.transition.T)
            reached, process_noise = (
                reached._replace(process_noise=process_noise),
                jnp.where(covered > 0, 0, process_noise),
            )
        rows, onward = take(reached, None), identity_like(transition)
        if self.window > 1:
            dense = lambda: _interpolate(
                system, carry.transition, step, reached, transition, knots, covered
            )
            blank = Rows.at_end(step.to_go.P, self.window), onward
            rows, onward = if_any(accepted & (covered > 0), dense, blank)
        onward, error = select(
            covered > 0,
            (onward, 0 * onward),
            (reached.transition, present(reached.transition_error)),
        )

        pending = jnp.maximum(control.pending - covered, 0)
        worst = jax.tree.map(jnp.maximum, control.worst, step.own)
        moved = control._replace(
            controller=controller,
            pending=pending,
            accuracy=step.accuracy,
            transition_error=error,
            worst=worst,
        )
        floors = control.accuracy.rejected(step.accuracy)
        after = select(accepted, moved, control._replace(controller=controller, accuracy=floors))
        first_row = jnp.where(settings.search.solo, 0, control.pending)
        return Attempt(
            _Carry(early, step.to_go, onward, process_noise, defect),
            after,
            accepted,
            first_row,
            rows,
        )

    def _judge(
        self, settings: _Settings, carry: _Carry, last: StepSizeController, step: Step, lands: Flag
    ) -> tuple[Flag, StepSizeController]:
        system, guarded, n = self.system, settings.search.guarded, len(step.transition)
        h = carry.t - step.stages.early
        # The shares add up to little more than one, yet a very short step keeps a usable one.
        share = jnp.maximum(ratio(h, system.span), 0.1 / (last.progress.steps.astype(h.dtype) + 4))
        allowed = jnp.maximum(settings.tightening.tolerance.rtol * share, 2 * system.eps)
        if system.rough:
            allowed = jnp.fmax(allowed, _time_rounding(system, carry.to_go.P, step.to_go.P, h))
        error_ratio = step.own.size / allowed
        admissible = step.regular
        if system.crosses_poles:
            # Stepping over a pole is harmless; ending a step next to it is not.
            admissible = jnp.where(guarded, admissible, lands | (growth(step.transition) < 50 + n))
        contraction = n - trace(step.U)
        # The second case is a pole so near that even the shortest step passes over it.
        passed = ~step.regular & (contraction > 0.75)
        growing = guarded & (is_growing(carry.to_go.P, step.to_go.P, contraction) | passed)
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


def _measured_against(step: Step, transition: Matrix) -> Step:
    """`step`, with the errors that it has if `transition` stands for its own."""
    own = lax.stop_gradient(step.transition)
    size = largest((transition - own) / (1 + jnp.abs(own)))
    return step._replace(
        own=step.own._replace(size=step.own.size + size),
        transition_error=step.transition_error + transition - own,
    )


def _reached(later: Matrix, later_error: Matrix, step: Step, transition: Matrix) -> Rows:
    """The row for the step's early end, given the transition from its late end to the last knot."""
    frozen_later, frozen_transition = lax.stop_gradient((later, transition))
    error = matmul(later_error, frozen_transition) + matmul(frozen_later, step.transition_error)
    return Rows(step.to_go.P, matmul(later, transition), error, step.accuracy.P_error)


def _interpolate(
    system: System,
    later: Matrix,
    step: Step,
    end: Rows,
    transition: Matrix,
    knots: Times,
    covered: Count,
) -> tuple[Rows, Matrix]:
    """Rows for the last `covered` of `knots`, and the transition to the first of these."""
    late, early, window = step.stages.late, step.stages.early, len(knots)
    theta = (late - knots) / jnp.where(late > early, late - early, 1)
    Y = step.stages.interpolate(system, jnp.where(knots < early, 1, theta))
    U = Y[:, 0]
    back = inverse(U, transition=True)
    transitions = matmul(jnp.concatenate([U[1:], later[None]]), back)
    last = (jnp.arange(window) == window - 1)[:, None, None]
    error = matmul(present(end.transition_error), lax.stop_gradient(matmul(step.U, back[-1])))
    P = jax.vmap(system.riccati_of)(Y, back)
    rows = Rows(
        P, transitions, jnp.where(last, error, 0), jnp.broadcast_to(present(end.P_error), P.shape)
    )
    return rows, matmul(entry(U, window - covered), transition)


class _Review(Review):
    estimator: ErrorEstimator
    error: Scalar
    persistent: bool = eqx.field(static=True)

    def __call__(self, pass_: _Explicit, settings: _Settings, state: State) -> tuple:
        system, report = self.estimator.system, pass_.report(state.control)
        to_go, accuracy = state.carry.to_go, state.control.accuracy
        rows = pass_.save.saved(state.table, to_go.P, errors=True)
        rounding = system.eps * jnp.sqrt(report.steps.astype(system.dtype) + 4)
        estimate = self.estimator.carried(rows, to_go.cost_form, accuracy.costs.form)
        estimate = estimate.with_noise(to_go.noise_cost, accuracy.costs.noise).plus(rounding)
        # Dense output may have a step's error anywhere inside it.
        estimate = estimate.with_steps(system, state.control.worst, interpolated=pass_.window > 1)
        crosses = self.persistent and system.crosses_poles and pass_.forward is None
        again, search = settings.search.after(report, crosses)
        adopted = state.control.adopted
        allowed = ~again & ~pass_.prior.filled & self.persistent
        tighten, tightening = settings.tightening.after(
            estimate, self.estimator.rtol, report, allowed, pass_
        )
        review = _Review(self.estimator, estimate.error(self.estimator.rtol), self.persistent)
        routed = settings.routed & (adopted | settings.search.solo)
        return again | tighten, _Settings(search, tightening, settings.P_floor, routed), review


def explicit_pass(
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
) -> ClosedLoop:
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
    estimator, tightening = (
        ErrorEstimator.of(system, knots, rtol),
        Tightening.start(system, slack * rtol),
    )
    settings = _Settings(
        PoleSearch.start(system, check_players), tightening, estimator.P_floor(), jnp.asarray(True)
    )
    state, settings, review = integrate(pass_, settings, _Review(estimator, 0 * rtol, persistent))
    report = pass_.report(state.control).erring(review.error)
    report = settings.search.added_to(report)
    to_go, rows = state.carry.to_go, save.saved(state.table, state.carry.to_go.P)
    return ClosedLoop(
        rows.P,
        rows.transition,
        to_go.cost_form,
        report,
        state.carry.defect,
        rows.process_noise,
        to_go.noise_cost,
    )
