"""`constrained`: a linear-quadratic problem with limits, as a nonlinear model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.analysis.sampling.discretize import tabulated_from
from lqjax.linalg.products import congruence, matvec, sum_of_products
from lqjax.nonlinear.models import NonlinearGame, NonlinearProblem, Team
from lqjax.nonlinear.reading import AtEnd
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.control import Problem
from lqjax.problems.games import Cooperation, Game, players_of
from lqjax.shapes import Scalar, Vector
from lqjax.solving.options import read_problem
from lqjax.tracing.trees import lenient, present


@lenient
def constrained(
    problem: Problem | Game,
    *,
    u_min: Any = None,
    u_max: Any = None,
    x_min: Any = None,
    x_max: Any = None,
    path_constraint: Callable | None = None,
    soft: Any = None,
) -> NonlinearProblem | NonlinearGame:
    """A `Problem` or open-loop `Game` as a nonlinear model with these limits.

    It keeps its references, discount, target, waypoints and `dt`, and a cooperative game its
    players' own costs. The keywords are those of `NonlinearProblem`, or of `NonlinearGame`.
    """
    if not isinstance(problem, Problem | Game):
        raise ValueError(
            f"constrained is not supported for a {type(problem).__name__}; it is for a Problem or "
            "a Game."
        )
    if isinstance(problem, Game) and problem._form() not in ("open_loop", "control"):
        raise ValueError(
            f'constrained is not supported with equilibrium="{problem.equilibrium}"; it is with '
            '"open_loop".'
        )
    own = players_of(team := read_problem(problem))
    if own._noisy:
        raise ValueError(
            "noise and cov0 are not supported by constrained: no control keeps a noisy state "
            "within bounds. Leave them out."
        )
    limits = dict(u_min=u_min, u_max=u_max, x_min=x_min, x_max=x_max, soft=soft)
    model = _model(team, limits | dict(path_constraint=path_constraint))
    return model if own._continuous is None else model._with(_tables=_Tables(team))


class _Tables(eqx.Module):
    """A problem that `discretize` has tabulated, for a model whose horizon is `shifted`."""

    problem: LinearQuadratic

    def renewed(self, model: NonlinearProblem | NonlinearGame) -> NonlinearProblem | NonlinearGame:
        anew = _model(tabulated_from(self.problem, model.t0, present(model._steps)), {})
        game = dict(game=anew.game) if isinstance(anew, Team) else {}
        return model._with(dynamics=anew.dynamics, costs=anew.costs, **game)


def _model(team: LinearQuadratic, limits: dict[str, Any]) -> NonlinearProblem | NonlinearGame:
    model = _posed(team, limits | _targets(own := players_of(team), joined=own is not team))
    return model._with(_steps=team._steps)


def _posed(team: LinearQuadratic, limits: dict[str, Any]) -> NonlinearProblem | NonlinearGame:
    own = players_of(team)
    given = {name: getattr(own, name) for name in ("T", "x0", "t0", "breakpoints", "dt")}
    dynamics, sizes = partial(_dynamics, own), own.control_sizes
    costs = [partial(_cost, own, i) for i in range(own.players)]
    finals: Any = [AtEnd(partial(_final_cost, own, i)) for i in range(own.players)]
    if not isinstance(own, Game):
        limits["waypoints"] = own._waypoints
        return NonlinearProblem(
            dynamics, costs[0], controls=sizes[0], final_cost=finals[0], **given, **limits
        )
    game = partial(NonlinearGame, dynamics, costs, controls=sizes, final_costs=finals, **given)
    if not isinstance(team, Cooperation):
        return game(**limits)
    return Team(game(), team.weights, **given, **limits)


def _targets(own: LinearQuadratic, joined: bool) -> dict[str, Any]:
    """xT and CT, less those of inactive players; if `joined`, as one player's."""
    if own.xT is None or not isinstance(own, Game):
        return dict(xT=own.xT, CT=own.CT)
    owners = present(own._target(present(own.T))).owners
    part = lambda name, rows: lambda T: getattr(own._target(T), name)[rows]
    if joined:
        return dict(xT=part("value", slice(None)), CT=part("C", slice(None)))
    rows = [np.flatnonzero(owners == i) for i in range(own.players)]
    each = lambda name: [part(name, theirs) if len(theirs) else None for theirs in rows]
    return dict(xT=each("value"), CT=each("C"))


def _extended(own: LinearQuadratic, x: Vector) -> Vector:
    return jnp.append(x, 1) if own._affine else x


def _padded(own: LinearQuadratic, u: Vector) -> Array:
    """u by player, as a column each."""
    real = own._controls
    return jnp.where(real, u[np.cumsum(real).reshape(real.shape) - 1], 0)[..., None]


def _faded(own: LinearQuadratic, player: int, t: Scalar, cost: Scalar) -> Scalar:
    rates = own._discounts()
    return cost if rates is None else jnp.exp(-rates[player] * (t - own.t0)) * cost


def _dynamics(own: LinearQuadratic, t: Scalar, x: Vector, u: Vector) -> Array:
    terms = own._terms(t)
    pushed = sum_of_products(terms.B, _padded(own, u))[:, 0]
    return (matvec(terms.A, _extended(own, x)) + pushed)[: own.n]


def _cost(own: LinearQuadratic, player: int, t: Scalar, x: Vector, u: Vector) -> Array:
    costs = own._terms(t).running_cost(_extended(own, x)[:, None], -_padded(own, u))
    return _faded(own, player, t, costs[player, 0, 0])


def _final_cost(own: LinearQuadratic, player: int, T: Scalar, x: Vector) -> Array:
    form = congruence(own._terminal(T, None)[player], _extended(own, x)[:, None])
    return _faded(own, player, T, form[0, 0])
