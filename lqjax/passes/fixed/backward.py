"""A backward pass with one checked step between neighbouring times of a given grid."""

import jax.numpy as jnp
from jax import Array, lax

from lqjax.methods.base import Backward
from lqjax.passes.explicit.check import Accuracy, Check
from lqjax.passes.explicit.step import Step, evaluations
from lqjax.passes.shared.costs import CostToGo
from lqjax.passes.shared.estimate import ErrorEstimator
from lqjax.passes.shared.report import NEVER, Cause, Report, first_cause
from lqjax.passes.shared.saving import ClosedLoop, Rows
from lqjax.problems.system import System
from lqjax.shapes import Scalar, Times
from lqjax.tracing.flow import scan_steps

# A step less accurate than this could pass over a pole and still look regular.
_BLIND = 1e-3


def stepped_pass(system: System, grid: Times, backward: Backward, rtol: Scalar) -> ClosedLoop:
    estimator = ErrorEstimator.of(system, grid, rtol)

    def retreat(later: tuple[CostToGo, Accuracy], ends: tuple[Array, Array]) -> tuple:
        step = Step.take(system, backward, later[0], *ends)
        check = Check.of(system, step, *later)
        row = Rows(step.to_go.P, step.transition, check.transition_error, check.accuracy.P_error)
        trusted = check.regular & (check.own.size.end < _BLIND)
        return (step.to_go, check.accuracy), (row, trusted, step.bad_time(check.own.size.end))

    start = CostToGo.at_end(system), Accuracy.start(system, estimator.P_floor())
    (to_go, accuracy), (rows, trusted, bad_times) = scan_steps(
        retreat, start, (grid[1:], grid[:-1]), True
    )
    rows = rows._replace(
        P=jnp.concatenate([rows.P, system.QT[None]]),
        P_error=jnp.pad(rows.P_error, [(0, 1)] + [(0, 0)] * 3),
    )
    steps, bad_time = len(grid) - 1, jnp.max(bad_times)
    estimate = estimator.carried(
        *lax.stop_gradient((rows, to_go.cost_form, accuracy.costs.errors.form))
    )
    error = estimate.error(rtol) + system.eps * (steps + 4) ** 0.5
    report = Report.blank(system.dtype)._replace(suspect=~jnp.all(trusted)).erring(error)
    report = report.counting(steps, steps * evaluations(backward))
    report = report.failing(first_cause((bad_time > NEVER, Cause.BAD_DATA)), bad_time)
    return ClosedLoop(rows.P, rows.transition, to_go.cost_form, report)
