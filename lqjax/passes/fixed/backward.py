"""A backward pass with one checked step between neighbouring times of a given grid."""

import jax.numpy as jnp
from jax import Array, lax

from lqjax.methods.base import Backward
from lqjax.passes.explicit.step import Accuracy, Front, evaluations, take_step
from lqjax.passes.shared.estimate import Gauge
from lqjax.passes.shared.report import NEVER, Cause, Report, first_cause
from lqjax.passes.shared.saving import Rows, Sweep
from lqjax.problems.system import System
from lqjax.shapes import Scalar, Times
from lqjax.tracing.flow import scan_steps

# A step less accurate than this could pass over a pole and still look regular.
_BLIND = 1e-3


def stepped_sweep(system: System, grid: Times, backward: Backward, rtol: Scalar) -> Sweep:
    gauge = Gauge.of(system, grid, rtol)

    def retreat(later: tuple[Front, Accuracy], ends: tuple[Array, Array]) -> tuple:
        step = take_step(system, backward, *later, *ends)
        row = Rows(step.front.P, step.link, step.link_error, step.accuracy.P_error)
        trusted = step.regular & (step.own.size < _BLIND)
        return (step.front, step.accuracy), (row, trusted, step.bad_time())

    start = Front.at_end(system), Accuracy.start(system, gauge.P_floor())
    (front, accuracy), (rows, trusted, bad_times) = scan_steps(
        retreat, start, (grid[1:], grid[:-1]), True
    )
    rows = rows._replace(
        P=jnp.concatenate([rows.P, system.QT[None]]),
        P_error=jnp.pad(rows.P_error, [(0, 1)] + [(0, 0)] * 3),
    )
    steps, bad_time = len(grid) - 1, jnp.max(bad_times)
    estimate = gauge.carried(*lax.stop_gradient((rows, front.cost_form, accuracy.costs.form)))
    error = estimate.error(rtol) + system.eps * (steps + 4) ** 0.5
    report = Report.blank(system.dtype)._replace(suspect=~jnp.all(trusted)).erring(error)
    report = report.counting(steps, steps * evaluations(backward))
    report = report.failing(first_cause((bad_time > NEVER, Cause.BAD_DATA)), bad_time)
    return Sweep(rows.P, rows.link, front.cost_form, report)
