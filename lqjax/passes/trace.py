"""Both passes over a fixed grid.

A long grid is cut into about √N blocks. The backward pass keeps P at their ends only, and is
repeated for each block as the forward pass reaches it, so memory grows as √N, in reverse mode too.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import largest, ratio
from lqjax.methods.base import Marching, Method, Point
from lqjax.passes.grid import Run, sweep_on
from lqjax.passes.report import Report
from lqjax.passes.saving import Sweep
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Times, Tree, Vector
from lqjax.tracing.tape import scan_steps
from lqjax.tracing.trees import select, take

_LONGEST_SINGLE_BLOCK = 512


class Node(NamedTuple):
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
) -> tuple[_Front, Node, Array]:
    """Go forward through `times`. Return the nodes, and the sizes that `_forward_error` needs."""
    exact = Node(sweep.states(front.reference), sweep.P)
    if run is None or front.point is None or not isinstance(method, Marching):
        return front._replace(reference=exact.x[-1]), exact, jnp.zeros(5, system.dtype)

    def node_of(point: Point, backward_P: PerPlayer) -> Node:
        return Node(point.x[:, 0], backward_P if method.restart_every == "auto" else point.P)

    def advance(state: Tree, row: Tree) -> Tree:
        node, early, late, P = row
        moved = run.step(method, state[0], early, late)
        point = moved._replace(P=jnp.where(run.restarts(method, node, early, late), P, moved.P))
        # Without breakpoints, an empty step only pads the last block.
        state = select((late > early) | bool(len(system.breaks)), (point, moved.P), state)
        return state, (node_of(state[0], P), largest(system.visible(state[1] - P)))

    rows = (first + jnp.arange(1, len(times)), times[:-1], times[1:], sweep.P[1:])
    (point, arrived), (nodes, misses) = scan_steps(advance, (front.point, front.arrived), rows)
    prepend = lambda a, b: jnp.concatenate([a[None], b])
    nodes = jax.tree.map(prepend, node_of(front.point, sweep.P[0]), nodes)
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


class Trace(NamedTuple):
    """The nodes that were asked for, and what sums up the whole grid."""

    nodes: Node
    cost: Array
    arrived: PerPlayer
    sizes: Array
    report: Report


def _trace_whole(
    system: System, method: Method, times: Times, wanted: Array | None, rtol: Scalar
) -> Trace:
    sweep = sweep_on(system, method, times, rtol)
    run, front = _begin(system, method, times, sweep.P[0])
    front, nodes, sizes = _block(system, method, run, front, sweep, times, jnp.int32(0))
    nodes = nodes if wanted is None else take(nodes, wanted)
    return Trace(
        nodes, system.cost(sweep.P[0], sweep.cost_form), front.arrived, sizes, sweep.report
    )


def _trace_blocks(
    system: System, method: Method, times: Times, wanted: Array | None, rtol: Scalar
) -> Trace:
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
        piece = system.between(block[0], block[-1], front.reference, row[1])
        sweep = sweep_on(piece, method, block, rtol)
        front, nodes, sizes = _block(system, method, run, front, sweep, block, first)
        if few:
            nodes = take(nodes, jnp.clip(wanted - first, 0, length))
        return front, (nodes, sizes, sweep.report.error)

    front, (nodes, sizes, errors) = lax.scan(advance, front, (firsts, ends))
    wanted = jnp.arange(steps + 1) if wanted is None else wanted
    block = jnp.minimum(wanted // length, len(firsts) - 1)
    within = jnp.arange(len(wanted)) if few else wanted - block * length
    nodes = jax.tree.map(lambda a: a[block, within], nodes)
    report = reports._replace(error=errors).merged()
    return Trace(nodes, system.cost(P0, cost_form), front.arrived, sizes.max(axis=0), report)


def trace_grid(
    system: System, method: Method, times: Times, wanted: Array | None, rtol: Scalar
) -> Trace:
    """Step through `times`, and keep the `wanted` nodes; by default all."""
    trace = _trace_whole if len(times) - 1 <= _LONGEST_SINGLE_BLOCK else _trace_blocks
    return trace(system, method, times, wanted, rtol)


def summed(method: Method, report: Report, sizes: Array, steps: int, off_grid: Flag) -> Report:
    """The backward pass's report, completed with the forward pass."""
    report = report._replace(steps=jnp.int32(steps))
    if not isinstance(method, Marching):
        return report
    report = report._replace(evaluations=jnp.int32(steps * method._evaluations))
    return report.erring(_forward_error(sizes, off_grid))
