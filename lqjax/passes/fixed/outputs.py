"""Solves with fixed steps, and their outputs on and between the nodes."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.methods.base import Marching, Method, Point
from lqjax.passes.fixed.blocks import Node, trace_grid
from lqjax.passes.fixed.grid import Grid, pass_on
from lqjax.passes.shared.report import Cause, code
from lqjax.passes.shared.saving import Path, states
from lqjax.problems.system import System
from lqjax.shapes import Flag, Scalar, Times
from lqjax.tracing.flow import if_any
from lqjax.tracing.rare import rarely
from lqjax.tracing.rules import is_perturbed
from lqjax.tracing.trees import select, take, zeros_like


def _between(
    system: System, method: Method, rtol: Scalar, times: Times, early: Node, late: Node
) -> Node:
    """The solution at times[1], from the nodes at times[0] and times[2]."""
    if isinstance(method, Marching):
        point = method._step(system, Point(early.x[:, None], early.P), times[0], times[1])
        return Node(point.x[:, 0], point.P)
    loop = pass_on(system.between(times[0], times[2], early.x, late.P), method, times, rtol)
    return Node(states(loop.transitions, early.x)[1], loop.P[1])


def _at_knots(
    system: System, method: Method, rtol: Scalar, brackets: Array, nodes: Node
) -> tuple[Node, Flag]:
    """The solution at brackets[:, 1], and whether any of these lies between nodes."""
    early, late = take(nodes, slice(len(brackets))), take(nodes, slice(len(brackets), None))
    distances = jnp.diff(lax.stop_gradient(brackets))
    nearest = jax.vmap(select)(distances[:, 0] < distances[:, 1], early, late)
    off_grid = jnp.max(jnp.min(distances, axis=1)) > 4 * system.eps * system.time_scale
    partial = jax.vmap(lambda *row: _between(system, method, rtol, *row))
    needed = off_grid | is_perturbed(brackets)
    return if_any(needed, lambda: partial(brackets, early, late), nearest), off_grid


def fixed_path(
    system: System, method: Method, steps: int, knots: Times | None, rtol: Scalar
) -> Path:
    """Take `steps` equal steps. Without `knots`, return the solution at their ends."""
    on_grid = lambda args: _on_grid(method, steps, *args)
    usual = on_grid((system.without_spare_breaks(), knots, rtol))
    if not system.spare_breaks:
        return usual
    # Room that is not taken would be crossed by empty steps.
    needed = jnp.asarray(system.break_count > len(system.breaks) - system.spare_breaks)
    path, deferred = rarely(needed, on_grid, (system, knots, rtol), zeros_like(usual))
    path = select(needed, path, usual)
    cause = jnp.where(deferred, code(Cause.DEFERRED), path.report.cause)
    return path._replace(report=path.report._replace(cause=cause))


def _on_grid(method: Method, steps: int, system: System, knots: Times | None, rtol: Scalar) -> Path:
    times, wanted = grid = Grid.of(system, steps)
    if knots is not None:
        frozen = lax.stop_gradient((times, knots))
        found = jnp.searchsorted(*frozen, side="right", method="scan_unrolled")
        before = jnp.clip(found - 1, 0, len(times) - 2)
        wanted = jnp.concatenate([before, before + 1])
    trace, off_grid = trace_grid(system, method, times, wanted, rtol), jnp.asarray(False)
    if knots is not None:
        brackets = jnp.stack([times[before], knots, times[before + 1]], axis=1)
        nodes, off_grid = _at_knots(system, method, rtol, brackets, trace.nodes)
        trace = trace._replace(nodes=nodes)
    return trace.path(system, method, grid.steps(system), off_grid)
