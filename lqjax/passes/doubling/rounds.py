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
from lqjax.passes.doubling.stepping import DoublingPass, Round, Settings
from lqjax.passes.shared.controller import MAX_STEPS
from lqjax.passes.shared.estimate import ErrorEstimator, Outputs
from lqjax.passes.shared.poles import PoleSearch, convex_players
from lqjax.passes.shared.saving import ClosedLoop, Rows, SaveAt
from lqjax.problems.system import System
from lqjax.shapes import Scalar, Times
from lqjax.tracing.flow import if_any
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rounds import Verdict, in_rounds
from lqjax.tracing.trees import select, zeros_like


class _PoleReview(eqx.Module):
    """Only steers the search for poles."""

    crosses: bool = eqx.field(static=True)

    def __call__(self, pass_: DoublingPass, settings: Settings, found: Round) -> Verdict:
        again, search = settings.search.after(found.report, self.crosses)
        return Verdict(again, settings._replace(search=search), self)


class _Review(eqx.Module):
    """Only rounding limits this pass. If a rough bound on it is not small enough, a second round,
    with the data disturbed by about their own rounding, measures it."""

    estimator: ErrorEstimator
    error: Scalar
    x: Array | None
    #: From the undisturbed round: the outputs, and P times a fixed vector.
    outputs: Outputs | None
    probe: Array
    poles: _PoleReview

    @classmethod
    def start(cls, estimator: ErrorEstimator, poles: _PoleReview) -> "_Review":
        system, m = estimator.system, len(estimator.knots)
        P = jnp.zeros((m, *system.QT.shape), system.dtype)
        transitions, costs = P[1:, 0], system.final_cost()
        rows, x = Rows(P, transitions, transitions, P), estimator.blank_states()
        shapes = jax.eval_shape(estimator.propagate, rows, costs, costs)[0]
        return cls(
            estimator,
            0 * estimator.rtol,
            x,
            *zeros_like((shapes, system.visible(P)[..., 0])),
            poles,
        )

    def __call__(self, pass_: DoublingPass, settings: Settings, found: Round) -> Verdict:
        estimator, system, first = self.estimator, self.estimator.system, settings.jitter == 0
        rows, cost_form, report = found.rows, found.cost_form, found.report
        steps = report.steps.astype(system.dtype)
        # Players who pull against each other leave the same rounding in every step.
        repeats = steps if system.affine and len(system.QT) > 1 else steps**0.5
        rounding = system.eps * (4 + norm(pass_.matrix(system)) * system.span + repeats)
        bound = rounding * found.amplification
        if system.target is not None:
            bound *= system.target.aim.condition()
        shake = lambda a: bound * a * pattern(a[0])
        shaken = rows._replace(
            P_error=shake(rows.P), transition_error=shake(rows.transition) / (steps + 1) ** 0.5
        )
        cost_error = jax.tree.map(shake, cost_form)
        outputs, bounds, P_bound = estimator.propagate(shaken, cost_form, cost_error)
        # Most solves take one round, and need no probe.
        probe = lambda: matvec(system.visible(rows.P), pattern(rows.P[0, 0, 0, : system.n]))
        changes = jax.tree.map(lambda a, b: 4 * (a - b), outputs, self.outputs)
        in_P = if_any(~first, lambda: 4 * largest(probe() - self.probe), 0 * bound)
        errors = select(first, (bounds, P_bound), (changes, in_P))
        estimate = estimator.relative(rows.P, outputs, *errors)
        estimate = estimate.plus(jnp.where(first, bound, 8 * system.eps))

        again, (search, _), _ = self.poles(pass_, settings, found)
        rough = batch_max(~(estimate.strict < estimator.rtol), like=pass_)
        twin = report.ok & ~again & first & rough
        kept = select(first, outputs, self.outputs), if_any(twin, probe, self.probe)
        review = _Review(estimator, estimate.error(estimator.rtol), estimate.x, *kept, self.poles)
        jitter = jnp.where(twin, 2 * system.eps, settings.jitter)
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
    found, last = in_rounds(DoublingPass.run, pass_, settings, review)
    report = last.settings.search.added_to(lax.stop_gradient(found.report))
    loop = ClosedLoop(found.rows.P, found.rows.transition, found.cost_form, report)
    if rtol is None:
        return loop
    return loop._replace(report=report.erring(last.review.error), x=last.review.x)
