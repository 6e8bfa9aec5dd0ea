"""The derivatives of a solution: those that keep the barrier problem's conditions satisfied."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lqjax.interior.acceleration import accelerated
from lqjax.interior.condensing import condense
from lqjax.interior.conditions import Collocation, Iterate, Linearised, with_reactions
from lqjax.interior.direction import direction
from lqjax.interior.feedback import gains_about
from lqjax.interior.junctions import Junctions
from lqjax.interior.law import for_law
from lqjax.interior.problem import Problem
from lqjax.interior.regularisation import give, shifted
from lqjax.interior.round import Result
from lqjax.interior.scales import Scales
from lqjax.linalg.implicit import implicit_root
from lqjax.linalg.products import matmul
from lqjax.shapes import Scalar, Times
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.rules import known_as

# Each gains the digits that the dual regularisation leaves: about half of all.
_REFINEMENTS = 3


class Solved(NamedTuple):
    """A solution on its mesh."""

    edges: Times
    now: Iterate
    #: It is linearised `for_law`.
    about: Linearised
    #: The same edges, of which those on a touch move with it.
    touching: Times


def differentiable(problem: Problem, breaks: Times, result: Result, rtol: Scalar) -> Solved:
    """The `result` of a search, which has no derivative, as a function of `problem`."""
    about, now = result.found.about, result.state.now
    if problem.layout.path_rows:
        on = Collocation.of(lax.stop_gradient(problem), result.mesh)
        about = on.linearised(for_law(on, now, about), jnp.ones_like(rtol))
    found = Solved(result.mesh.edges, now, about, result.mesh.edges)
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


def _shared(on: Collocation, now: Iterate, about: Linearised, scales: Scales) -> Iterate:
    """`now`, with slacks that leave a stage beside a junction free for its share of the time.

    Were it free or held throughout, derivatives would be right only to the length of a step.
    """
    if (junctions := Junctions.of(on, now, about, scales)) is None:
        return now
    held, (multiplier, final) = junctions.held_shares(), on.split(now.multiplier)
    slack = multiplier[..., : held.shape[-1]] * (1 - held) / (held * junctions.curvature)
    n, m = on.problem.layout.costates, on.problem.layout.controls
    convex = jnp.tile(about.diagonal[..., n:] > 0, held.shape[-1] // m)
    slack = jnp.where((held > 0) & (held < 1) & convex, slack, 0)
    slack = jnp.pad(slack, ((0, 0), (0, 0), (0, multiplier.shape[-1] - held.shape[-1])))
    slack = on.joined(slack, jnp.zeros_like(final))
    return now._replace(slack=jnp.where(slack > 0, slack, now.slack))


def _with_bounds_priced(on: Collocation, now: Iterate, about: Linearised) -> Linearised:
    """Each player's cost with their bounds on u at their multipliers. Its derivative is then that
    of the envelope theorem, although stages beside a junction leave their bounds."""
    layout, rates = on.problem.layout, about.values.rates
    entries = np.array([entry for entry in layout.bounded if entry >= layout.states], int)
    priced = (lax.stop_gradient(on.split(now.multiplier)[0]) * rates.rows)[..., : len(entries)]
    priced = matmul(priced, layout.owns.T[entries - layout.states].astype(priced.dtype))
    rates = rates._replace(cost=rates.cost + priced - lax.stop_gradient(priced))
    return about._replace(values=about.values._replace(rates=rates))


def _moves_of_touches(on: Collocation, now: Iterate, about: Linearised) -> Times:
    """How the peak of a row that touches at each edge moves. The costate jumps there."""
    if on.flatness is None:
        return jnp.zeros_like(on.mesh.edges)
    ends = on.mesh.edges[1:], now.z[:, -1], about.values.rates.dynamics[:, -1]
    flatness, rises = on.flatness[:, -1], on.mesh.map(on.problem.row_rates, *ends)
    moves = jnp.sum(flatness * rises, 1) / jnp.maximum(jnp.sum(flatness > 0, 1), 1)
    return jnp.pad(moves - lax.stop_gradient(moves), (1, 0))


def _as_root(args: tuple[Problem, Times, Result, Scalar]) -> Solved:
    problem, breaks, result, rtol = args
    mesh, state, found = result.mesh, result.state, result.found
    on = Collocation.of(problem, mesh._replace(edges=_moving_edges(mesh.edges, breaks)))
    on = on._replace(flatness=result.flatness)
    frozen, on = lax.stop_gradient(state.subproblem(on)), on.differentiable()
    moving, one = state.subproblem(on), jnp.ones_like(state.barrier)
    flat, unflatten = ravel_pytree(state.now)
    shared = _shared(frozen.on, state.now, found.about, state.scales)
    fixed = problem.layout.states - problem.layout.free_horizon

    def iterate(flat: Array) -> Iterate:
        now = unflatten(flat)
        return now._replace(start=jnp.concatenate([problem.start()[:fixed], now.start[fixed:]]))

    def residual(flat: Array) -> Array:
        now = iterate(flat)
        laws = state.laws
        gains = laws and gains_about(on, now, state.scales, rtol, laws.tactics.curvature, True)
        about = on._replace(gains=gains).linearised(now, one)
        own = moving.residual(now, about)
        balance = own.complementarity + (shared.slack - state.now.slack) * now.multiplier
        return ravel_pytree(own._replace(complementarity=balance))[0]

    matrix = condense(
        frozen.on, shared, found.about, frozen.objective, give(frozen, shared, 0 * one)
    )
    factors = shifted(frozen, matrix, state.last.shifts.last, jnp.asarray(False), 0 * one)

    as_residual = ravel_pytree(frozen.residual(state.now, found.about))[1]

    def inverse(b: Array) -> Array:
        known = frozen.on.differentiable(), shared, found.about, matrix, factors
        change = direction(*known, as_residual(b), exact=True)
        return -ravel_pytree(change._replace(z=with_reactions(change.z, frozen.on.gains)))[0]

    transposed = lambda c: jax.vjp(inverse, jnp.zeros_like(c))[1](c)[0]
    improved = _refined if state.laws is None else accelerated
    forward, backward = (partial(improved, own) for own in (inverse, transposed))
    now = iterate(implicit_root(residual, flat, forward, backward)[0])
    about = on._replace(flatness=None).linearised(for_law(on, now, found.about), one)
    touching = on.mesh.edges + _moves_of_touches(on, now, about)
    return Solved(on.mesh.edges, now, _with_bounds_priced(on, now, about), touching)
