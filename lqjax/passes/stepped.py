"""A backward pass with one checked step between neighbouring times of a given grid."""

import jax.numpy as jnp
from jax import lax

from lqjax.linalg.entries import largest
from lqjax.passes.report import Cause, Report, first_cause
from lqjax.passes.saving import Backward, Rows, Sweep
from lqjax.passes.step import evaluations, take_step
from lqjax.problems.system import System
from lqjax.shapes import Times, Tree
from lqjax.tracing.tape import scan_steps

# A step less accurate than this could pass over a pole and still look regular.
_BLIND = 1e-3


def grid_sweep(system: System, grid: Times, backward: Backward) -> Sweep:
    def retreat(carry: Tree, ends: Tree) -> Tree:
        P, cost_form, P_error = carry
        step = take_step(system, backward, P, *ends)
        P_error = step.P_error(system, P_error)
        row = Rows(step.P, step.link, step.link_error(), largest(system.visible(P_error)))
        checks = (step.regular & (step.size < _BLIND), step.bad_time())
        return (step.P, step.cost_form(cost_form), P_error), (row, checks)

    start = (system.QT, system.final_cost(), jnp.zeros_like(system.QT))
    end, (rows, (trusted, bad_times)) = scan_steps(retreat, start, (grid[1:], grid[:-1]), True)
    P = jnp.concatenate([rows.P, system.QT[None]])
    steps, bad_time = len(grid) - 1, jnp.max(bad_times)
    error = lax.stop_gradient(rows).error(*lax.stop_gradient((system, P)))
    report = Report.blank(system.dtype)._replace(suspect=~jnp.all(trusted))
    report = report.erring(error + system.eps * (steps + 4) ** 0.5)
    report = report.counting(steps, steps * evaluations(backward))
    report = report.failing(first_cause((bad_time > -jnp.inf, Cause.BAD_DATA)), bad_time)
    return Sweep(P, rows.link, end[1], report)
