"""The rounds of the doubling pass: for poles, and to measure what rounding does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.balance import balance
from lqjax.linalg.entries import largest, pattern, ratio
from lqjax.linalg.exponential import norm
from lqjax.linalg.products import matvec
from lqjax.passes.doubling.stepping import DoublingPass, Settings
from lqjax.passes.shared.controller import MAX_STEPS
from lqjax.passes.shared.estimate import ErrorEstimator, Outputs
from lqjax.passes.shared.poles import PoleSearch, convex_players
from lqjax.passes.shared.saving import ClosedLoop, SaveAt
from lqjax.problems.system import System
from lqjax.shapes import Scalar, Times
from lqjax.tracing.adaptive import State, integrate
from lqjax.tracing.flow import if_any
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rounds import Verdict, in_rounds
from lqjax.tracing.trees import select, zeros_like


class _PoleReview(eqx.Module):
    """Only steers the search for poles."""

    crosses: bool = eqx.field(static=True)

    def __call__(self, pass_: DoublingPass, settings: Settings, state: State) -> Verdict:
        report = state.control.progress.report(state.control.builds)
        again, search = settings.search.after(report, self.crosses)
        return Verdict(again, settings._replace(search=search), self)


class _Review(eqx.Module):
    """Only rounding limits this pass. If a rough bound on it is not small enough, a second round,
    with the data disturbed by about their own rounding, measures it."""

    estimator: ErrorEstimator
    error: Scalar
    #: From the undisturbed round: the outputs, and P times a fixed vector.
    outputs: Outputs | None
    probe: Array
    poles: _PoleReview

    @classmethod
    def start(cls, estimator: ErrorEstimator, poles: _PoleReview) -> "_Review":
        system, m = estimator.system, len(estimator.knots)
        P = jnp.zeros((m, *system.QT.shape), system.dtype)
        shapes = jax.eval_shape(
            Outputs.of, system, estimator.knots, P, P[1:, 0], system.final_cost()
        )
        return cls(
            estimator, 0 * estimator.rtol, zeros_like(shapes), system.visible(P)[..., 0], poles
        )

    def __call__(self, pass_: DoublingPass, settings: Settings, state: State) -> Verdict:
        estimator, system, control = self.estimator, self.estimator.system, state.control
        report, first = control.progress.report(control.builds), settings.jitter == 0
        rows, cost_form = pass_.results(state)
        steps = report.steps.astype(system.dtype)
        # Players who pull against each other leave the same rounding in every step.
        repeats = steps if system.affine and len(system.QT) > 1 else steps**0.5
        rounding = system.eps * (4 + norm(pass_.matrix(system)) * system.span + repeats)
        bound = rounding * control.amplification
        if system.target is not None:
            bound *= system.target.aim.condition()
        errors = lambda a: bound * a * pattern(a[0])
        shaken = rows._replace(
            P_error=errors(rows.P), transition_error=errors(rows.transition) / (steps + 1) ** 0.5
        )
        carried = estimator.carried(shaken, cost_form, jax.tree.map(errors, cost_form)).plus(bound)
        again, (search, _), _ = self.poles(pass_, settings, state)
        rough = batch_max(~(carried.strict < estimator.rtol), like=pass_)
        twin = report.ok & ~again & first & rough

        def compare() -> tuple[Outputs | None, Array, Scalar]:
            outputs = Outputs.of(system, estimator.knots, rows.P, rows.transition, cost_form)
            probe = matvec(system.visible(rows.P), pattern(rows.P[0, 0, 0, : system.n]))
            changes, in_P = jax.tree.map(
                lambda a, b: 4 * (a - b), (outputs, probe), (self.outputs, self.probe)
            )
            measured = estimator.relative(rows.P, outputs, changes, largest(in_P)).plus(
                8 * system.eps
            )
            return select(
                first, (outputs, probe, kept[2]), (*kept[:2], measured.error(estimator.rtol))
            )

        kept = (self.outputs, self.probe, carried.error(estimator.rtol))
        outputs, probe, error = if_any(twin | ~first, compare, kept)
        jitter = jnp.where(twin, 2 * system.eps, settings.jitter)
        review = _Review(estimator, error, outputs, probe, self.poles)
        return Verdict(again | twin, Settings(search, jitter), review)


def _snapped_gaps(system: System, knots: Times) -> Times:
    """The gaps between knots, made equal if only rounding tells them apart, so one map serves."""
    gaps = jnp.diff(knots)
    frozen = lax.stop_gradient(gaps)
    mean = ratio(system.span, jnp.sum(frozen > 0).astype(gaps.dtype))
    rounding = 4 * system.eps * jnp.minimum(system.time_scale, 16 * system.span)
    even = jnp.all((frozen == 0) | (jnp.abs(frozen - mean) <= rounding))
    return jnp.where(even & (frozen > 0), mean + (gaps - frozen), gaps)


def doubling_pass(
    system: System,
    knots: Times,
    rtol: Scalar | float | None,
    *,
    persistent: bool = True,
    check_players: bool = False,
    budget: int = MAX_STEPS,
) -> ClosedLoop:
    """Step back through `knots`. A `persistent` pass steps over the poles of an open-loop game.

    Without `rtol`, the error is not estimated.
    """
    dtype, save = system.dtype, SaveAt.of(knots)
    K = system.terms(system.T).generator().dense()
    units = balance(K, 1 / jnp.maximum(system.span, np.finfo(dtype).tiny), system.symmetric)
    one_cost = system.form in ("control", "cooperative")
    convex = convex_players(system)[0] if one_cost else jnp.asarray(False)
    pass_ = DoublingPass(
        system.unstarted(), save, _snapped_gaps(system, knots), units, convex, budget
    )

    poles = _PoleReview(persistent and system.crosses_poles)
    review = poles if rtol is None else _Review.start(ErrorEstimator.of(system, knots, rtol), poles)
    settings = Settings(PoleSearch.start(system, check_players), jnp.zeros((), dtype))
    state, (_, settings, review) = in_rounds(integrate, pass_, settings, review)
    (rows, cost_form), control = pass_.results(state), lax.stop_gradient(state.control)
    report = settings.search.added_to(control.progress.report(control.builds))
    return ClosedLoop(
        rows.P, rows.transition, cost_form, report if rtol is None else report.erring(review.error)
    )
