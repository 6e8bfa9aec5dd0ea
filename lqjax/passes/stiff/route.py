"""The route for stiff problems, whose results the explicit pass adopts or replaces."""

import equinox as eqx
import jax.numpy as jnp

from lqjax.passes.doubling.stepping import doubling_pass
from lqjax.passes.explicit.step import CostToGo
from lqjax.passes.explicit.stepping import Prior
from lqjax.passes.fixed.grid import is_doubled
from lqjax.passes.shared.tolerance import Tolerance
from lqjax.passes.stiff.state import stiff_pass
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
        loop, table = doubling_pass(started, knots, tolerance.rtol), blank.table
        fill = lambda column, rows: column.at[-len(knots) : -1].set(rows)
        table = table._replace(
            P=fill(table.P, loop.P[:-1]), transition=fill(table.transition, loop.transitions)
        )
        to_go, errors, report = CostToGo(loop.P[0], loop.cost_form), blank.errors, loop.report
    else:
        table, to_go, errors, report = stiff_pass(
            system, knots, tolerance, floor, route.stiffness, blank.table
        )
    # Collocation cannot follow an equilibrium through a pole of P.
    filled = ~report.unconverged & ~(report.escaped & system.crosses_poles)
    return Prior(
        filled, table, *select(filled, (to_go, errors), (blank.to_go, blank.errors)), report
    )
