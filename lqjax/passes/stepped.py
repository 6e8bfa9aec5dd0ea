"""A backward pass with one checked step between neighbouring times of a given grid."""

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import largest
from lqjax.methods.base import Backward
from lqjax.passes.errors import path_error
from lqjax.passes.report import NEVER, Cause, Report, first_cause
from lqjax.passes.saving import Rows, Sweep
from lqjax.passes.step import Accuracy, Front, evaluations, take_step
from lqjax.problems.system import System
from lqjax.shapes import Times
from lqjax.tracing.flow import scan_steps

# A step less accurate than this could pass over a pole and still look regular.
_BLIND = 1e-3


def stepped_sweep(system: System, grid: Times, backward: Backward) -> Sweep:
    def retreat(later: tuple[Front, Accuracy], ends: tuple[Array, Array]) -> tuple:
        step = take_step(system, backward, *later, *ends)
        P_error = largest(system.visible(step.accuracy.P_error))
        row = Rows(step.front.P, step.link, step.link_error, P_error)
        trusted = step.regular & (step.size < _BLIND)
        return (step.front, step.accuracy), (row, trusted, step.bad_time())

    start = Front.at_end(system), Accuracy.start(system)
    (front, _), (rows, trusted, bad_times) = scan_steps(retreat, start, (grid[1:], grid[:-1]), True)
    rows = rows._replace(P=jnp.concatenate([rows.P, system.QT[None]]))
    steps, bad_time = len(grid) - 1, jnp.max(bad_times)
    error = path_error(*lax.stop_gradient((system, rows))) + system.eps * (steps + 4) ** 0.5
    report = Report.blank(system.dtype)._replace(suspect=~jnp.all(trusted)).erring(error)
    report = report.counting(steps, steps * evaluations(backward))
    report = report.failing(first_cause((bad_time > NEVER, Cause.BAD_DATA)), bad_time)
    return Sweep(rows.P, rows.link, front.cost_form, report)
