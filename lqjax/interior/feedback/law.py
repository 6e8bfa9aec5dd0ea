"""The local law about a solution: that of its linear-quadratic problem or game.

A control that a bound holds, or that enters linearly, takes no part. Other constraints count
through their multipliers alone, and the curvature is then raised to semidefinite, so that the law
exists. One on x alone acts only through the costate: its multiplier has point masses, which no
polynomial follows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lqjax.interior.feedback.junctions import Junctions
from lqjax.interior.feedback.local_game import Surroundings, blurred, local_game, local_problem
from lqjax.interior.feedback.riccati import riccati_at
from lqjax.interior.oracle import stages as oracle
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import total
from lqjax.problems.system import System
from lqjax.shapes import Flag, PerPlayer, Scalar, Times, Vector
from lqjax.tracing.rules import known_as


def _motions(on: Collocation, now: Iterate, scales: Scales) -> Vector:
    """The root mean square of each variable's motion. Unlike the scales of the iteration, it is a
    function of the problem alone."""
    moved = now.z - jnp.pad(now.start, (0, scales.layout.controls))
    return jnp.sqrt(total(on.mesh.weights[..., None] * moved**2, (0, 1)) + (scales.z / 1000) ** 2)


def _priced(about: Linearised, states: int) -> Array:
    """The rows that u enters."""
    return jnp.any(about.slopes.rates.rows[..., states:] != 0, (0, 1, 3))


def for_law(on: Collocation, now: Iterate, about: Linearised) -> Iterate:
    """`now`, without the multipliers of the rows on x alone."""
    if not on.layout.path_rows:
        return now
    along, final = on.split(now.multiplier)
    along = jnp.where(_priced(about, on.layout.states), along, 0)
    return now._replace(multiplier=on.joined(along, final))


def _linearised(problem: Problem, mesh: Mesh, now: Iterate) -> Linearised:
    on = Collocation.of(problem.layout, mesh)
    return oracle.linearised(problem, on, now, jnp.ones((), now.z.dtype))


def _on_all_steps(args: tuple[Problem, Mesh, Iterate]) -> Linearised:
    problem, mesh, now = args
    return _linearised(problem, mesh.differentiable(), now)


class LocalLaw(NamedTuple):
    around: Surroundings
    system: System

    @classmethod
    def of(cls, now: Iterate, around: Surroundings) -> "LocalLaw":
        """`now` is as `for_law` gives it."""
        layout, scales, mesh = around.problem.layout, around.scales, around.path.mesh
        on, given = Collocation.of(layout, mesh), (around.problem, mesh, now)
        about = known_as(_linearised(*lax.stop_gradient(given)), _on_all_steps, given)
        junctions = Junctions.of(on, now, about, scales)
        ramps = junctions and junctions.listed(layout.controls)
        units, priced = _motions(on, now, scales), _priced(about, layout.states)
        around = around._replace(ramps=ramps, units=units, priced=priced)
        anew = layout.is_game or around.problem.kinked
        return cls(around, local_game(around) if anew else local_problem(around, about))

    def riccati(self, knots: Times, later: PerPlayer | None, rtol: Scalar, wanted: Flag) -> Array:
        """P at `knots`. At the last it is `later`, or by default the final weight."""
        given = self.system, knots, later, self.around.scales, rtol, wanted
        if not self.around.problem.kinked:
            return _riccati(*given)
        P = _riccati(*lax.stop_gradient(given))
        return known_as(P, _with_moving_jumps, (self.around, knots, later, wanted))


def _with_moving_jumps(args: tuple[Surroundings, Times, PerPlayer | None, Flag]) -> Array:
    around, knots, later, wanted = args
    system, rtol = blurred(around)
    return _riccati(system, knots, later, around.scales, 10 * rtol, wanted)


def _riccati(
    system: System,
    knots: Times,
    later: PerPlayer | None,
    scales: Scales,
    rtol: Scalar,
    wanted: Flag,
) -> Array:
    system = system if later is None else system.replace(T=knots[-1], QT=later)
    return riccati_at(system.apart_from(knots), knots, scales, rtol / 10, wanted * len(knots)).P
