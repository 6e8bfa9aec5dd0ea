"""The derivatives of a solution: those that keep the barrier problem's conditions satisfied."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lqjax.interior.adapt.round import Result
from lqjax.interior.derivatives.bang_bang import bang_bang_stiffness
from lqjax.interior.driver import python_drives
from lqjax.interior.feedback.acceleration import accelerated
from lqjax.interior.feedback.junctions import Junctions
from lqjax.interior.feedback.law import for_law
from lqjax.interior.feedback.laws import gains_about
from lqjax.interior.ipm.merit import Subproblem
from lqjax.interior.ipm.regularisation import Regularisation
from lqjax.interior.ipm.state import State
from lqjax.interior.newton.condensing import condense
from lqjax.interior.newton.direction import direction
from lqjax.interior.oracle import stages as oracle
from lqjax.interior.oracle.kinks import Kinks
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised, with_reactions
from lqjax.interior.scheme.crossings import Crossings
from lqjax.interior.scheme.recursion import conditions_on
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.implicit import implicit_root
from lqjax.linalg.products import matmul
from lqjax.shapes import Scalar, Times
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.rules import anchored, known_as
from lqjax.tracing.trees import present

# Each gains the digits that the dual regularisation leaves: about half of all.
_REFINEMENTS = 3
# Edges within this share of the horizon move with a break.
_REACH = 1 / 32


class Solved(NamedTuple):
    """A solution on its mesh."""

    edges: Times
    now: Iterate
    about: Linearised
    #: The same edges, of which those on a touch move with it.
    touching: Times


def differentiable(problem: Problem, breaks: Times, result: Result, rtol: Scalar) -> Solved:
    """The `result` of a search, which has no derivative, as a function of `problem`."""
    found = Solved(result.mesh.edges, result.state.now, result.found.about, result.mesh.edges)
    if python_drives():
        return found
    edges, now, about, touching = known_as(found, _as_root, (problem, breaks, result, rtol))
    # Even a zero tangent of a time would differentiate the model in t, which a callback refuses.
    touches = None if result.flatness is None else now.z
    return Solved(anchored(edges, breaks), now, about, anchored(touching, (breaks, touches)))


def _moving_edges(edges: Times, breaks: Times) -> Times:
    """A break takes the edges near it along. A constraint that begins there first holds at the next
    stage, which must keep up; and a steep pulse between two breaks must keep its steps."""
    if not len(breaks):
        return edges
    breaks = jnp.pad(breaks, 1, constant_values=(0, 1))
    frozen = lax.stop_gradient(breaks)
    after = jnp.clip(jnp.searchsorted(frozen, edges), 1, len(breaks) - 1)
    sides = jnp.stack([after - 1, after])
    reach = jnp.minimum(frozen[after] - frozen[after - 1], _REACH)
    shares = jnp.maximum(1 - jnp.abs(edges - frozen[sides]) / reach, 0)
    return edges + jnp.sum(shares * (breaks - frozen)[sides], axis=0)


def _refined(approximate: Callable, apply: Callable, b: Array) -> Array:
    improve = lambda _, z: z + approximate(b - apply(z))
    return fori_loop(_REFINEMENTS, improve, jnp.zeros_like(b))


def _with_moving_junctions(
    problem: Problem,
    on: Collocation,
    now: Iterate,
    about: Linearised,
    scales: Scales,
    breaks: Times,
) -> Iterate:
    """`now`, with slacks that let the junctions of the controls with their bounds move."""
    if (junctions := Junctions.of(on, now, about, scales)) is None:
        return now
    stiffness, (multiplier, final) = junctions.stiffness(), on.split(now.multiplier)
    if stiffness.shape[-1] == 2 * on.layout.controls:
        stiffness += bang_bang_stiffness(problem, on, now, about, scales, breaks)
    others = multiplier.shape[-1] - stiffness.shape[-1]
    stiffness = on.joined(jnp.pad(stiffness, ((0, 0), (0, 0), (0, others))), jnp.zeros_like(final))
    return now._replace(slack=jnp.where(stiffness > 0, now.multiplier / stiffness, now.slack))


def _with_moving_crossings(on: Collocation, now: Iterate, compliance: Array) -> Iterate:
    """`now`, with slacks that let the times move at which the path crosses a soft limit."""
    wanted = on.joined(compliance, jnp.zeros(on.layout.final_rows, now.z.dtype))
    own = present(now.elastic) / jnp.maximum(1 - now.multiplier, jnp.finfo(wanted.dtype).eps)
    slack = now.multiplier * jnp.maximum(wanted - own, wanted / 100)
    return now._replace(slack=jnp.where(wanted > 0, slack, now.slack))


def _with_bounds_priced(on: Collocation, now: Iterate, about: Linearised) -> Linearised:
    """Each player's cost with their bounds on u at their multipliers. Its derivative is then that
    of the envelope theorem, although stages beside a junction leave their bounds."""
    layout, rates = on.layout, about.values.rates
    entries = np.array([entry for entry in layout.bounded if entry >= layout.states], int)
    priced = (lax.stop_gradient(on.split(now.multiplier)[0]) * rates.rows)[..., : len(entries)]
    priced = matmul(priced, layout.owns.T[entries - layout.states].astype(priced.dtype))
    rates = rates._replace(cost=rates.cost + priced - lax.stop_gradient(priced))
    return about._replace(values=about.values._replace(rates=rates))


def _moves_of_touches(problem: Problem, on: Collocation, now: Iterate, about: Linearised) -> Times:
    """How the peak of a row that touches at each edge moves. The costate jumps there."""
    if on.flatness is None:
        return jnp.zeros_like(on.mesh.edges)
    ends = on.mesh.edges[1:], now.z[:, -1], about.values.rates.dynamics[:, -1]
    flatness, rises = on.flatness[:, -1], on.mesh.map(problem.row_rates, *ends)
    moves = jnp.sum(flatness * rises, 1) / jnp.maximum(jnp.sum(flatness > 0, 1), 1)
    return jnp.pad(moves - lax.stop_gradient(moves), (1, 0))


class _Newton(NamedTuple):
    """What Newton's matrix at a solution is made from. None of it is differentiated."""

    problem: Subproblem
    #: The solution, with the slacks of `_with_moving_junctions`.
    now: Iterate
    about: Linearised
    kinks: Kinks | None

    @classmethod
    def at(cls, model: Problem, problem: Subproblem, result: Result, breaks: Times) -> "_Newton":
        on, now, about = problem.on, result.state.now, result.found.about
        if on.layout.discrete:
            # No junction or kink lies between its stages.
            return cls(problem, now, about, None)
        kinks = Kinks.of(model, on, now, problem.scales) if model.kinked else None
        now = _with_moving_junctions(model, on, now, about, problem.scales, breaks)
        if on.layout.soft:
            crossings = Crossings.of(on, result.state.now, problem.scales, breaks)
            now = _with_moving_crossings(on, now, crossings.compliance(on, about))
        return cls(problem, now, kinks.added_to(on, about) if kinks else about, kinks)

    def inverse(self, rules: Regularisation, shift: Scalar) -> Callable[[Array], Array]:
        """That of the matrix, but for its regularisation, on flat vectors."""
        (problem, now, about, _), zero = self, 0 * shift
        dual_shift = rules.dual(problem, now, zero)
        matrix = condense(problem.on, now, about, problem.objective, dual_shift)
        factors = rules.shifted(problem, matrix, shift, jnp.asarray(False), zero)
        known = problem.on.differentiable(), now, about, matrix, factors
        as_residual = ravel_pytree(problem.residual(now, about))[1]

        def inverse(b: Array) -> Array:
            change = direction(*known, as_residual(b), exact=True)
            return -ravel_pytree(change._replace(z=with_reactions(change.z, problem.on.gains)))[0]

        return inverse


def _residual(
    problem: Problem, on: Collocation, now: Iterate, state: State, newton: _Newton, rtol: Scalar
) -> Array:
    """That of the conditions, with the terms by which junctions and kinks move."""
    laws, known = state.laws, (problem, on.mesh, now, state.scales, rtol / 10)
    gains = laws and gains_about(*known, laws.tactics.curvature, moving=True)
    about = oracle.linearised(problem, on._replace(gains=gains), now, jnp.ones_like(rtol))
    own = state.subproblem(on).residual(now, about)
    balance = own.complementarity + (newton.now.slack - state.now.slack) * now.multiplier
    by_z = own.by_z + newton.kinks.forces(problem, on, now) if newton.kinks else own.by_z
    return ravel_pytree(own._replace(by_z=by_z, complementarity=balance))[0]


def _as_root(args: tuple[Problem, Times, Result, Scalar]) -> Solved:
    problem, breaks, result, rtol = args
    mesh, state = result.mesh, result.state
    on = conditions_on(problem.layout, mesh._replace(edges=_moving_edges(mesh.edges, breaks)))
    on = on.framed(problem.frame)._replace(flatness=result.flatness)
    newton = _Newton.at(*lax.stop_gradient((problem, state.subproblem(on), result, breaks)))
    on, (flat, unflatten) = on.differentiable(), ravel_pytree(state.now)

    def iterate(flat: Array) -> Iterate:
        now = unflatten(flat)
        return now._replace(start=problem.frame.start(now.start[problem.layout.own_states :]))

    residual = lambda flat: _residual(problem, on, iterate(flat), state, newton, rtol)
    inverse = newton.inverse(state.method.regularisation, state.last.shifts.last)
    transposed = lambda c: jax.vjp(inverse, jnp.zeros_like(c))[1](c)[0]
    improved = _refined if state.laws is None else accelerated
    forward, backward = (partial(improved, own) for own in (inverse, transposed))
    now = iterate(implicit_root(residual, flat, forward, backward)[0])
    priced = for_law(on, now, result.found.about)
    about = oracle.linearised(problem, on._replace(flatness=None), priced, jnp.ones_like(rtol))
    touching = on.mesh.edges + _moves_of_touches(problem, on, now, about)
    return Solved(on.mesh.edges, now, _with_bounds_priced(on, now, about), touching)
