"""The derivatives of a solution: those that keep the barrier problem's conditions satisfied."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lqjax.interior.acceleration import accelerated
from lqjax.interior.condensing import condense
from lqjax.interior.conditions import Collocation, Iterate, Linearised, with_reactions
from lqjax.interior.direction import direction
from lqjax.interior.feedback import differentiable_gains
from lqjax.interior.problem import Problem
from lqjax.interior.regularisation import give, shifted
from lqjax.interior.round import Result
from lqjax.linalg.implicit import implicit_root
from lqjax.shapes import Scalar, Times
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.rules import known_as

# Each gains the digits that the dual regularisation leaves: about half of all.
_REFINEMENTS = 3


class Solved(NamedTuple):
    """A solution on its mesh."""

    edges: Times
    now: Iterate
    about: Linearised


def differentiable(problem: Problem, breaks: Times, result: Result, rtol: Scalar) -> Solved:
    """The `result` of a search, which has no derivative, as a function of `problem`."""
    found = Solved(result.mesh.edges, result.state.now, result.found.about)
    return known_as(found, _as_root, (problem, breaks, result, rtol))


def _moving_edges(edges: Times, breaks: Times) -> Times:
    if not len(breaks):
        return edges
    frozen = lax.stop_gradient(breaks)
    nearest = jnp.minimum(jnp.searchsorted(frozen, edges), len(breaks) - 1)
    return edges + jnp.where(frozen[nearest] == edges, (breaks - frozen)[nearest], 0)


def _refined(approximate: Callable, apply: Callable, b: Array) -> Array:
    improve = lambda _, z: z + approximate(b - apply(z))
    return fori_loop(_REFINEMENTS, improve, jnp.zeros_like(b))


def _as_root(args: tuple[Problem, Times, Result, Scalar]) -> Solved:
    problem, breaks, result, rtol = args
    mesh, state, found = result.mesh, result.state, result.found
    on = Collocation.of(problem, mesh._replace(edges=_moving_edges(mesh.edges, breaks)))
    on = on._replace(flatness=result.flatness)
    frozen, on = lax.stop_gradient(state.subproblem(on)), on.differentiable()
    moving, one = state.subproblem(on), jnp.ones_like(state.barrier)
    flat, unflatten = ravel_pytree(state.now)
    fixed = problem.layout.states - problem.layout.free_horizon

    def iterate(flat: Array) -> Iterate:
        now = unflatten(flat)
        return now._replace(start=jnp.concatenate([problem.start()[:fixed], now.start[fixed:]]))

    def residual(flat: Array) -> Array:
        now = iterate(flat)
        laws = state.laws
        gains = laws and differentiable_gains(on, now, state.scales, rtol, laws.tactics.convex)
        about = on._replace(gains=gains).linearised(now, one)
        return ravel_pytree(moving.residual(now, about))[0]

    matrix = condense(
        frozen.on, state.now, found.about, frozen.objective, give(frozen, state.now, 0 * one)
    )
    factors = shifted(frozen, matrix, state.last.shifts.last, jnp.asarray(False), 0 * one)

    as_residual = ravel_pytree(frozen.residual(state.now, found.about))[1]

    def inverse(b: Array) -> Array:
        known = frozen.on.differentiable(), state.now, found.about, matrix, factors
        change = direction(*known, as_residual(b), exact=True)
        return -ravel_pytree(change._replace(z=with_reactions(change.z, frozen.on.gains)))[0]

    transposed = lambda c: jax.vjp(inverse, jnp.zeros_like(c))[1](c)[0]
    improved = _refined if state.laws is None else accelerated
    forward, backward = (partial(improved, own) for own in (inverse, transposed))
    now = iterate(implicit_root(residual, flat, forward, backward)[0])
    return Solved(on.mesh.edges, now, on.linearised(now, one))
