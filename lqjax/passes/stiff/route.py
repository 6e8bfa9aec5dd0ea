"""The route for stiff problems, whose results the explicit pass adopts or replaces."""

import equinox as eqx
import jax.numpy as jnp

from lqjax.passes.doubling.stepping import doubling_sweep
from lqjax.passes.explicit.step import Front
from lqjax.passes.explicit.stepping import Prior
from lqjax.passes.fixed.grid import is_doubled
from lqjax.passes.shared.tolerance import Tolerance
from lqjax.passes.stiff.state import stiff_sweep
from lqjax.problems.system import System
from lqjax.shapes import Flag, PerPlayer, Scalar, Times
from lqjax.tracing.rare import on_demand
from lqjax.tracing.trees import select


class StiffRoute(eqx.Module):
    system: System
    knots: Times
    stiffness: Scalar
    needed: Flag

    def __call__(self, wanted: Flag, tolerance: Tolerance, floor: PerPlayer, blank: Prior) -> Prior:
        """Its results if they are needed and `wanted`; otherwise `blank`."""
        return on_demand(self.needed & wanted, _run, (self, tolerance, floor, blank), blank)


def _run(args: tuple[StiffRoute, Tolerance, PerPlayer, Prior]) -> Prior:
    route, tolerance, floor, blank = args
    system, knots = route.system, route.knots
    if is_doubled(system):
        started = system.replace(x0=jnp.ones(system.size, system.dtype), target=None)
        sweep, table = doubling_sweep(started, knots, tolerance.rtol), blank.table
        fill = lambda column, rows: column.at[-len(knots) : -1].set(rows)
        table = table._replace(P=fill(table.P, sweep.P[:-1]), link=fill(table.link, sweep.links))
        front, errors, report = Front(sweep.P[0], sweep.cost_form), blank.errors, sweep.report
    else:
        table, front, errors, report = stiff_sweep(
            system, knots, tolerance, floor, route.stiffness, blank.table
        )
    # Collocation cannot follow an equilibrium through a pole of P.
    filled = ~report.unconverged & ~(report.escaped & system.crosses_poles)
    return Prior(
        filled, table, *select(filled, (front, errors), (blank.front, blank.errors)), report
    )
