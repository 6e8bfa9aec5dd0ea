"""Solves with fixed steps.

A long grid is cut into about √N blocks. The backward pass keeps P at their ends only, and is
repeated for each block as the forward pass reaches it, so memory grows as √N, in reverse mode too.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.autodiff.hints import if_any
from lqjax.autodiff.loops import scan_steps
from lqjax.autodiff.rules import is_perturbed
from lqjax.autodiff.trees import select, take
from lqjax.backward.base import Path, Sweep
from lqjax.forward.base import Marching, Method, Point
from lqjax.forward.grid import Grid, Run, sweep_on
from lqjax.linalg.entries import largest, ratio
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Times, Tree, Vector
from lqjax.status import Report

_LONGEST_SINGLE_BLOCK = 512


class _Node(NamedTuple):
    x: Array
    P: Array


class _Front(NamedTuple):
    """The forward pass at a node."""

    point: Point | None
    #: x as the backward pass carries it: what a forward method is measured against.
    reference: Vector
    #: P as the last step left it, before any restart.
    arrived: PerPlayer


def _block(
    system: System,
    method: Method,
    run: Run | None,
    front: _Front,
    sweep: Sweep,
    times: Times,
    first: Count,
) -> tuple[_Front, _Node, Array]:
    """Go forward through `times`. Return the nodes, and the sizes that `_forward_error` needs."""
    exact = _Node(sweep.states(front.reference), sweep.P)
    if run is None or front.point is None or not isinstance(method, Marching):
        return front._replace(reference=exact.x[-1]), exact, jnp.zeros(5, system.dtype)

    def advance(state: Tree, row: Tree) -> Tree:
        node, early, late, P = row
        moved = run.step(method, state[0], early, late)
        point = moved._replace(P=jnp.where(run.restarts(method, node, early, late), P, moved.P))
        # Empty steps only pad the last block.
        state = select((late > early) | bool(len(system.breaks)), (point, moved.P), state)
        shown = P if method.restart_every == "auto" else state[0].P
        return state, (_Node(state[0].x[:, 0], shown), largest(system.visible(state[1] - P)))

    rows = (first + jnp.arange(1, len(times)), times[:-1], times[1:], sweep.P[1:])
    (point, arrived), (nodes, misses) = scan_steps(advance, (front.point, front.arrived), rows)
    nodes = jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b]),
        _Node(front.point.x[:, 0], sweep.P[0] if method.restart_every == "auto" else front.point.P),
        nodes,
    )
    x, P = system.states(exact.x), system.visible(exact.P)
    sizes = (system.states(nodes.x) - x, x, system.visible(nodes.P) - P, misses, P)
    return _Front(point, exact.x[-1], arrived), nodes, jnp.stack([largest(a) for a in sizes])


def _forward_error(sizes: Array, off_grid: Array) -> Scalar:
    """Between nodes P has not been restarted, so there it is as far off as on arrival."""
    in_P = jnp.where(off_grid, sizes[3], sizes[2])
    return jnp.maximum(ratio(sizes[0], sizes[1]), ratio(in_P, sizes[4]))


def _begin(system: System, method: Method, times: Times, P: PerPlayer) -> tuple[Run | None, _Front]:
    run, point = (
        Run.start(system, method, times, P) if isinstance(method, Marching) else (None, None)
    )
    return run, _Front(point, system.x0, system.QT)


class _Trace(NamedTuple):
    """The nodes that were asked for, and what sums up the whole grid."""

    nodes: _Node
    cost: Array
    arrived: PerPlayer
    sizes: Array
    report: Report


def _trace_whole(
    system: System, method: Method, times: Times, wanted: Array | None, rtol: Scalar
) -> _Trace:
    sweep = sweep_on(system, method, times, rtol)
    run, front = _begin(system, method, times, sweep.P[0])
    front, nodes, sizes = _block(system, method, run, front, sweep, times, jnp.int32(0))
    nodes = nodes if wanted is None else take(nodes, wanted)
    return _Trace(
        nodes, system.cost(sweep.P[0], sweep.cost_form), front.arrived, sizes, sweep.report
    )


def _trace_blocks(
    system: System, method: Method, times: Times, wanted: Array | None, rtol: Scalar
) -> _Trace:
    steps = len(times) - 1
    length = math.isqrt(steps - 1) + 1
    firsts = jnp.arange(0, steps, length)
    padded = jnp.pad(times, (0, length), mode="edge")
    times_of = lambda first: lax.dynamic_slice_in_dim(padded, first, length + 1)

    @jax.checkpoint
    def retreat(later: Tree, first: Count) -> Tree:
        block = times_of(first)
        piece = system.between(block[0], block[-1], system.x0, later[0]).replace(cost_T=later[1])
        sweep = sweep_on(piece, method, block, rtol)
        return (sweep.P[0], sweep.cost_form), (later[0], sweep.report)

    (P0, cost_form), (ends, reports) = lax.scan(
        retreat, (system.QT, system.final_cost()), firsts, reverse=True
    )
    run, front = _begin(system, method, times, P0)
    few = wanted is not None and len(wanted) <= length

    @jax.checkpoint
    def advance(front: _Front, row: Tree) -> Tree:
        first, block = row[0], times_of(row[0])
        sweep = sweep_on(
            system.between(block[0], block[-1], front.reference, row[1]), method, block, rtol
        )
        front, nodes, sizes = _block(system, method, run, front, sweep, block, first)
        return front, (
            take(nodes, jnp.clip(wanted - first, 0, length)) if few else nodes,
            sizes,
            sweep.report.error,
        )

    front, (nodes, sizes, errors) = lax.scan(advance, front, (firsts, ends))
    wanted = jnp.arange(steps + 1) if wanted is None else wanted
    block = jnp.minimum(wanted // length, len(firsts) - 1)
    within = jnp.arange(len(wanted)) if few else wanted - block * length
    nodes = jax.tree.map(lambda a: a[block, within], nodes)
    report = reports._replace(error=errors).merged()
    return _Trace(nodes, system.cost(P0, cost_form), front.arrived, sizes.max(axis=0), report)


def trace_grid(
    system: System, method: Method, times: Times, wanted: Array | None, rtol: Scalar
) -> _Trace:
    """Step through `times`, and keep the `wanted` nodes; by default all."""
    trace = _trace_whole if len(times) - 1 <= _LONGEST_SINGLE_BLOCK else _trace_blocks
    return trace(system, method, times, wanted, rtol)


def _between(
    system: System, method: Method, rtol: Scalar, times: Times, early: _Node, late: _Node
) -> _Node:
    """The solution at times[1], from the nodes at times[0] and times[2]."""
    if isinstance(method, Marching):
        point = method._step(system, Point(early.x[:, None], early.P), times[0], times[1])
        return _Node(point.x[:, 0], point.P)
    sweep = sweep_on(system.between(times[0], times[2], early.x, late.P), method, times, rtol)
    return _Node(sweep.states(early.x)[1], sweep.P[1])


def fixed_path(
    system: System, method: Method, steps: int, knots: Times | None, rtol: Scalar
) -> Path:
    """Take `steps` equal steps. Without `knots`, return the solution at their ends."""
    times, wanted = Grid.of(system, steps)
    if knots is not None:
        found = jnp.searchsorted(
            *lax.stop_gradient((times, knots)), side="right", method="scan_unrolled"
        )
        before = jnp.clip(found - 1, 0, len(times) - 2)
        wanted = jnp.concatenate([before, before + 1])
    nodes, cost, arrived, sizes, report = trace_grid(system, method, times, wanted, rtol)

    off_grid = jnp.asarray(False)
    if knots is not None:
        early, late = take(nodes, slice(len(knots))), take(nodes, slice(len(knots), None))
        brackets = jnp.stack([times[before], knots, times[before + 1]], axis=1)
        nearest = jax.vmap(select)(knots - brackets[:, 0] < brackets[:, 2] - knots, early, late)
        distance = jnp.max(jnp.min(jnp.diff(lax.stop_gradient(brackets)), axis=1))
        off_grid = distance > 4 * system.eps * system.time_scale
        partial = lambda: jax.vmap(lambda *row: _between(system, method, rtol, *row))(
            brackets, early, late
        )
        nodes = if_any(off_grid | is_perturbed(brackets), partial, nearest)
    return Path(
        nodes.P,
        nodes.x,
        cost,
        arrived - system.QT,
        summed(method, report, sizes, len(times) - 1, off_grid),
    )


def summed(method: Method, report: Report, sizes: Array, steps: int, off_grid: Flag) -> Report:
    """The backward pass's report, completed with the forward pass."""
    report = report._replace(steps=jnp.int32(steps))
    if not isinstance(method, Marching):
        return report
    report = report._replace(evaluations=jnp.int32(steps * method._evaluations))
    return report.erring(_forward_error(sizes, off_grid))
