"""The error-controlled explicit pass. It carries P, the transition matrices and the costs."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from lqjax.linalg.entries import ratio
from lqjax.methods.base import Backward, Marching
from lqjax.methods.dormand_prince import DormandPrince
from lqjax.passes.explicit.check import Accuracy, Check
from lqjax.passes.explicit.poles import is_admissible, nears_pole
from lqjax.passes.explicit.saving import Arrival, AtStepEnds, ByDenseOutput, Unsaved, saver_for
from lqjax.passes.explicit.step import Step, estimates, evaluations
from lqjax.passes.shared.controller import MAX_STEPS, StepSizeController, Trial
from lqjax.passes.shared.costs import CostToGo, checks_costs
from lqjax.passes.shared.errors import (
    WorstStep,
    player_sizes,
)
from lqjax.passes.shared.estimate import ErrorEstimator
from lqjax.passes.shared.rounds import Engine, Round, Settings, Traits, run_rounds
from lqjax.passes.shared.saving import ClosedLoop, SaveAt
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Matrix, PerPlayer, Scalar, Times, Tree
from lqjax.tracing.adaptive import AdaptivePass, Attempt, State, integrate
from lqjax.tracing.trees import select, take, zeros_like


class _Carry(NamedTuple):
    t: Scalar
    to_go: CostToGo
    unsaved: Unsaved
    defect: PerPlayer | None


class _Control(NamedTuple):
    controller: StepSizeController
    #: How many knots lie ahead.
    pending: Count
    accuracy: Accuracy
    unsaved_error: Matrix
    worst: WorstStep


class Explicit(Engine, AdaptivePass[_Carry, _Control, Any]):
    system: System
    save: SaveAt
    backward: Backward = eqx.field(static=True)
    #: A forward method, whose transition matrices are to replace the pass's own.
    forward: Marching | None = eqx.field(static=True, default=None)
    budget: int = eqx.field(static=True, default=MAX_STEPS)
    wanted: Flag | bool = True

    @property
    def saver(self) -> AtStepEnds | ByDenseOutput:
        return saver_for(self.system, self.save.knots)

    @property
    def slack(self) -> float:
        """What the errors of all steps may add up to, over rtol.

        The controller leaves a step about a quarter of what it allows, and the review catches a
        pass that ends worse. Only eighth-order steps are long enough for that gamble to pay.
        """
        eighth = not self.forward and self.backward == DormandPrince(8) and not self.system.rough
        return 4 if eighth else 0.5

    def traits(self) -> Traits:
        crosses = self.system.crosses_poles and not self.forward
        return Traits(crosses, self.wanted)

    def no_steps(self) -> WorstStep:
        return WorstStep.blank(self.system.QT, estimates(self.backward), self.saver.window > 1)

    def __call__(self, settings: Settings) -> Round:
        carry, control, table = integrate(self, settings)
        table = take(table, slice(self.saver.window - 1, None))
        progress = control.controller.progress
        work = evaluations(self.backward) + (self.forward._evaluations if self.forward else 0)
        return Round(
            rows=self.save.saved(self.saver.rows(self.system, table), carry.to_go.P, errors=True),
            cost_form=carry.to_go.cost_form,
            noise_cost=carry.to_go.noise_cost,
            cost_errors=control.accuracy.costs.errors,
            worst=control.worst,
            report=progress.report(progress.attempts * work),
            defect=carry.defect,
        )

    def start(self, settings: Settings) -> State[_Carry, _Control, Any]:
        system = settings.search.of_round(self.system)
        to_go, unsaved = CostToGo.at_end(system), Unsaved.at_knot(system)
        control = _Control(
            controller=StepSizeController.start(system, system.T),
            pending=jnp.where(self.wanted, self.save.pending(), 0),
            accuracy=Accuracy.start(system, settings.P_floor),
            unsaved_error=zeros_like(unsaved.transition),
            worst=self.no_steps(),
        )
        defect = jnp.zeros_like(to_go.P) if self.forward else None
        table = self.saver.blank(self.system, len(self.save.knots) + self.saver.window)
        return State(_Carry(system.T, to_go, unsaved, defect), control, table)

    def costs(self, carry: _Carry) -> Tree:
        return carry.to_go.cost_form, carry.to_go.noise_cost

    @property
    def checks_costs(self) -> bool:
        return checks_costs(self.system)

    def estimates(self, control: _Control) -> Tree:
        accuracy = control.accuracy
        return accuracy.P_error, accuracy.costs.errors, control.unsaved_error, control.worst

    def running(self, control: _Control) -> Flag:
        return control.controller.progress.ok & self.save.unfinished(control.pending)

    def step(self, settings: Settings, carry: _Carry, control: _Control) -> Attempt:
        system, solo = settings.search.of_round(self.system), settings.search.solo
        late, knots = system.anchored(carry.t, self.save.knots), self._ahead(control.pending)
        early, lands = self._next_time(
            control.controller, late, system.break_before(late), knots[0]
        )

        step = Step.take(system, self.backward, carry.to_go, late, early)
        scale = jnp.where(solo, jnp.inf, settings.tightening.tolerance.scale())
        check = Check.of(system, step, carry.to_go, control.accuracy, scale)
        transition, defect = step.transition, carry.defect
        if self.forward is not None:
            transition, P_late = self.forward._across(system, step.to_go.P, early, late)
            check = check.against(step.transition, transition)
            defect = select(late == system.T, P_late - carry.to_go.P, defect)
        accepted, controller = self._judge(settings, carry, control.controller, step, check, lands)

        end = carry.unsaved.row(control.unsaved_error, step, check, transition)
        arrival = Arrival(step, transition, accepted, carry.unsaved, end)
        saved = self.saver.save(system, knots, arrival)
        pending = jnp.maximum(control.pending - saved.covered, 0)
        worst = control.worst.after(check.own.entries, check.own.size)
        moved = _Control(controller, pending, check.accuracy, saved.error, worst)
        floors = control.accuracy.rejected(check.accuracy)
        after = select(accepted, moved, control._replace(controller=controller, accuracy=floors))
        carry = _Carry(early, step.to_go, saved.unsaved, defect)
        return Attempt(carry, after, accepted, jnp.where(solo, 0, control.pending), saved.rows)

    def _next_time(
        self, controller: StepSizeController, late: Scalar, stop: Scalar, knot: Scalar
    ) -> tuple[Scalar, Flag]:
        """The end of a step that passes neither `stop` nor `knot`, and whether it is on either."""
        if self.saver.window == 1:
            return controller.towards(late, jnp.where(stop > knot, stop, knot))
        # The window's last knot moves on with each step, so equal steps to it would gain nothing.
        early, lands = controller.towards(late, stop)
        return jnp.where(early > knot, early, knot), lands | (early <= knot)

    def _ahead(self, pending: Count) -> Times:
        """The knots that the next step may cover."""
        window = self.saver.window
        padded = jnp.pad(self.save.knots, (window, 0), mode="edge")
        return lax.dynamic_slice_in_dim(padded, pending, window, allow_negative_indices=False)

    def _error_ratio(
        self, settings: Settings, steps: Count, P: PerPlayer, step: Step, check: Check
    ) -> Scalar:
        """The error of a step from P over that allowed: the place to change the error control."""
        system, rtol = self.system, settings.tightening.tolerance.rtol
        h, size = step.stages.late - step.stages.early, check.own.size
        # Errors at the ends add up. So do these shares, to little more than one, yet a very short
        # step keeps a usable one.
        share = jnp.maximum(ratio(h, system.span), 0.1 / (steps.astype(h.dtype) + 4))
        least: Scalar | float = 2 * system.eps
        if system.rough:
            least = jnp.fmax(least, _time_rounding(system, P, step.to_go.P, h))
        if system.unlisted is not None:
            least = jnp.fmax(least, _steep_rounding(*lax.stop_gradient((system, step))))
        at_end = size.end / jnp.maximum(self.slack * rtol * share, least)
        # Errors inside steps do not add up, but the worst must leave room for the others.
        inside = size.inside / jnp.maximum(rtol / 3, least)
        return jnp.maximum(at_end, inside) if self.saver.window > 1 else at_end

    def _judge(
        self,
        settings: Settings,
        carry: _Carry,
        last: StepSizeController,
        step: Step,
        check: Check,
        lands: Flag,
    ) -> tuple[Flag, StepSizeController]:
        """Whether to accept a step, and the controller for the next."""
        system, guarded, h = self.system, settings.search.guarded, carry.t - step.stages.early
        error_ratio = self._error_ratio(settings, last.progress.steps, carry.to_go.P, step, check)
        admissible = is_admissible(system, step, check.regular, guarded, lands)
        growing = guarded & nears_pole(step, carry.to_go.P, check.regular)
        trial = Trial(carry.t, h, error_ratio, step.bad_time(error_ratio), admissible, growing)
        order = min(self.backward.order, (self.forward._order if self.forward else 99))
        return last.adapt(system, trial, order, self.budget)


def _time_rounding(system: System, before: PerPlayer, after: PerPlayer, h: Scalar) -> Scalar:
    """The relative error that a growing P gets from the rounding of the stages' times.

    In a rough system it is mistaken for a jump, and no shorter step would get past it.
    """
    old, new = player_sizes(before), player_sizes(after)
    rise = jnp.where(new > old, 1 - ratio(old, new), 0).max()
    return jnp.minimum(16 * system.eps * system.time_scale * ratio(rise, h), 1e4 * system.eps)


def _steep_rounding(system: System, step: Step) -> Scalar:
    """The relative error that steep coefficients give a step, since its times are rounded."""
    stages, rk = step.stages, step.stages.butcher
    late, early = (
        system.field(stages.terms[i], stages.start) for i in (0, int(rk.c[: rk.stages].argmax()))
    )
    change, sizes = (
        player_sizes(early - late),
        jnp.maximum(player_sizes(stages.start[1:]), player_sizes(step.to_go.P)),
    )
    return (
        8 * system.eps * system.time_scale * jnp.maximum(change[0], ratio(change[1:], sizes).max())
    )


def explicit_pass(
    system: System,
    knots: Times,
    rtol: Scalar | float,
    backward: Backward,
    *,
    forward: Marching | None = None,
    budget: int = MAX_STEPS,
    wanted: Flag | bool = True,
    **options: Any,
) -> ClosedLoop:
    """`run_rounds` with explicit steps."""
    engine = Explicit(
        system.apart_from(knots).unstarted(), SaveAt.of(knots), backward, forward, budget, wanted
    )
    return run_rounds(engine, ErrorEstimator.of(system, knots, rtol), **options)
