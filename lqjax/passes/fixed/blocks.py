"""Both passes over a fixed grid.

A long grid is cut into about √N blocks. The backward pass keeps P at their ends only, and is
repeated for each block as the forward pass reaches it, so memory grows as √N, in reverse mode too.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import identity_like, largest, ratio
from lqjax.linalg.products import matvec
from lqjax.methods.base import Marching, Method, Point
from lqjax.passes.fixed.grid import Run, pass_on
from lqjax.passes.shared.aiming import initial_state, sensitivity
from lqjax.passes.shared.costs import CostToGo
from lqjax.passes.shared.report import Report
from lqjax.passes.shared.saving import ClosedLoop, Path, states
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Times, Vector
from lqjax.tracing.flow import scan, scan_steps
from lqjax.tracing.trees import present, select, take

_LONGEST_SINGLE_BLOCK = 512


class Node(NamedTuple):
    x: Array
    P: Array


class Misses(NamedTuple):
    """The largest differences of a forward method from the backward pass; the largest values."""

    x: Scalar
    u: Scalar
    P: Scalar
    #: Before any restart.
    arrived: Scalar
    x_size: Scalar
    u_size: Scalar
    P_size: Scalar

    @classmethod
    def of(cls, system: System, times: Times, got: Node, exact: Node, arrived: Array) -> "Misses":
        def efforts(terms: Terms, got: Node, exact: Node) -> tuple[Array, Array]:
            effort = lambda terms, x, P: matvec(terms.gain(P), x)
            wanted, sums = effort(terms, *exact), effort(terms.magnitudes(), *map(jnp.abs, exact))
            # A control that cancels has no relative accuracy.
            floor = system.eps**0.25 * jnp.abs(sums)
            return effort(terms, *got) - wanted, jnp.maximum(jnp.abs(wanted), floor)

        u_miss, u = system.sample(times).map(efforts, got, exact)
        x, P = system.states(exact.x), system.visible(exact.P)
        misses = (system.states(got.x) - x, u_miss, system.visible(got.P) - P, arrived)
        return cls(*map(largest, (*misses, x, u, P)))

    def relative(self, off_grid: Flag) -> Scalar:
        """Between nodes P has not been restarted, so there it is as far off as on arrival."""
        in_P = jnp.where(off_grid, self.arrived, self.P)
        misses, sizes = (self.x, self.u, in_P), (self.x_size, self.u_size, self.P_size)
        return ratio(jnp.stack(misses), jnp.stack(sizes)).max()


class _Forward(NamedTuple):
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
    forward: _Forward,
    loop: ClosedLoop,
    times: Times,
    first: Count,
) -> tuple[_Forward, Node, Misses | None]:
    """Go forward through `times`."""
    exact = Node(states(loop.transitions, forward.reference), loop.P)
    if run is None or forward.point is None or not isinstance(method, Marching):
        return forward._replace(reference=exact.x[-1]), exact, None

    def node_of(point: Point, backward_P: PerPlayer) -> Node:
        return Node(point.x[:, 0], backward_P if method.restart_every == "auto" else point.P)

    def advance(state: tuple[Point, PerPlayer], row: tuple[Array, ...]) -> tuple:
        (before, _), (node, early, late, P) = state, row
        moved = run.step(method, before, early, late)
        point = moved._replace(P=jnp.where(run.restarts(method, node, early, late), P, moved.P))
        # An empty step between two breaks has a derivative. Any other only pads the grid.
        counts = (late > early) | ((early < system.T) & bool(len(system.breaks)))
        point, arrived = select(counts, (point, moved.P), state)
        return (point, arrived), (node_of(point, P), largest(system.visible(arrived - P)))

    rows = (first + jnp.arange(1, len(times)), times[:-1], times[1:], loop.P[1:])
    (point, arrived), (nodes, misses) = scan_steps(advance, (forward.point, forward.arrived), rows)
    prepend = lambda a, b: jnp.concatenate([a[None], b])
    nodes = jax.tree.map(prepend, node_of(forward.point, loop.P[0]), nodes)
    misses = Misses.of(*lax.stop_gradient((system, times, nodes, exact, misses)))
    return _Forward(point, exact.x[-1], arrived), nodes, misses


def _begin(
    system: System, method: Method, times: Times, P: PerPlayer
) -> tuple[Run | None, _Forward]:
    run, point = (
        Run.start(system, method, times, P) if isinstance(method, Marching) else (None, None)
    )
    return run, _Forward(point, system.x0, system.QT)


class Trace(NamedTuple):
    """The nodes that were asked for, and what sums up the whole grid."""

    nodes: Node
    cost: Array
    arrived: PerPlayer
    misses: Misses | None
    report: Report

    def path(self, system: System, method: Method, steps: Count, off_grid: Flag) -> Path:
        """The nodes, with the backward pass's report completed by the forward pass."""
        report = self.report._replace(steps=steps)
        if isinstance(method, Marching) and self.misses is not None:
            report = report._replace(evaluations=steps * method._evaluations)
            report = report.erring(self.misses.relative(off_grid))
        return Path(self.nodes.P, self.nodes.x, self.cost, self.arrived - system.QT, report)


def _trace_whole(
    system: System, method: Method, times: Times, wanted: Array | None, rtol: Scalar
) -> Trace:
    loop = pass_on(system, method, times, rtol)
    system = system.replace(x0=initial_state(system, sensitivity(system, loop.transitions)))
    run, forward = _begin(system, method, times, loop.P[0])
    forward, nodes, misses = _block(system, method, run, forward, loop, times, jnp.int32(0))
    nodes = nodes if wanted is None else take(nodes, wanted)
    return Trace(
        nodes,
        system.cost(loop.P[0], loop.cost_form, system.x0),
        forward.arrived,
        misses,
        loop.report,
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
    def retreat(state: tuple[CostToGo, Array | None], first: Count) -> tuple:
        (later, rows), block = state, times_of(first)
        piece = system.between(block[0], block[-1], system.x0, later.P)
        loop = pass_on(piece.replace(cost_T=later.cost_form), method, block, rtol)
        early = CostToGo(loop.P[0], loop.cost_form), sensitivity(system, loop.transitions, rows)
        return early, (later.P, loop.report)

    last = CostToGo.at_end(system), sensitivity(system, identity_like(system.QT)[None])
    ((P0, cost_form, _), rows), (ends, reports) = scan(retreat, last, firsts, reverse=True)
    system = system.replace(x0=initial_state(system, rows))
    run, forward = _begin(system, method, times, P0)
    few = wanted is not None and len(wanted) <= length

    @jax.checkpoint
    def advance(forward: _Forward, row: tuple[Count, PerPlayer]) -> tuple:
        first, P_late = row
        block = times_of(first)
        piece = system.between(block[0], block[-1], forward.reference, P_late)
        loop = pass_on(piece, method, block, rtol)
        forward, nodes, misses = _block(system, method, run, forward, loop, block, first)
        if few:
            nodes = take(nodes, jnp.clip(present(wanted) - first, 0, length))
        return forward, (nodes, misses, loop.report.error)

    forward, (nodes, misses, errors) = scan(advance, forward, (firsts, ends))
    wanted = jnp.arange(steps + 1) if wanted is None else wanted
    block = jnp.minimum(wanted // length, len(firsts) - 1)
    within = jnp.arange(len(wanted)) if few else wanted - block * length
    nodes = jax.tree.map(lambda a: a[block, within], nodes)
    report = reports._replace(error=errors).merged()
    return Trace(
        nodes,
        system.cost(P0, cost_form, system.x0),
        forward.arrived,
        jax.tree.map(jnp.max, misses),
        report,
    )


def trace_grid(
    system: System, method: Method, times: Times, wanted: Array | None, rtol: Scalar
) -> Trace:
    """Step through `times`, and keep the `wanted` nodes; by default all."""
    trace = _trace_whole if len(times) - 1 <= _LONGEST_SINGLE_BLOCK else _trace_blocks
    return trace(system, method, times, wanted, rtol)
