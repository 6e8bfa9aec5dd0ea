"""From the steps of a sampled problem to its coefficients, stacked by step."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.analysis.sampling.steps import Step
from lqjax.linalg.products import matvec
from lqjax.linalg.roots import covariance_factor
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.games import Game, ZeroSumGame
from lqjax.shapes import Matrices


def _by_player(game: LinearQuadratic, stack: Array, axes: int) -> Any:
    """The coefficient from a `stack` whose last `axes` run over a player's padded controls."""
    if not isinstance(game, Game | ZeroSumGame):
        return stack[:, 0]
    if len(set(game.control_sizes)) == 1:
        return stack
    return tuple(
        stack[:, i][(..., *[slice(size)] * axes)] for i, size in enumerate(game.control_sizes)
    )


def _dynamics(game: LinearQuadratic, steps: Step) -> dict[str, Any]:
    n, transition, origin = game.n, steps.transition[:, 0, : game.n], steps.origin[:, 0]
    B = transition[..., n + game._affine :].reshape(-1, n, *game._controls.shape)
    fields = dict(A=transition[..., :n], B=_by_player(game, B.swapaxes(1, 2), 1))
    if game.c is not None:
        fields["c"] = transition[..., n] + origin - matvec(fields["A"], origin)
    if steps.added is not None:
        fields["noise"] = covariance_factor(steps.added[:, 0, :n, :n])
    return fields


def _own_costs(game: LinearQuadratic, steps: Step) -> dict[str, Any]:
    """Those of x and of each player's own control, and those that nothing changes."""
    n, first, (p, r), M = game.n, game.n + game._affine, game._controls.shape, steps.cost
    zero_sum, is_game, each = isinstance(game, ZeroSumGame), isinstance(game, Game), np.arange(p)
    signed = jnp.concatenate([M, -M], axis=1) if zero_sum else M
    own = lambda a: a.reshape(*a.shape[:-1], p, r)[:, each, ..., each, :].swapaxes(0, 1)
    shown = lambda a: a if is_game else a[:, 0]
    rows = own(signed[..., first:])
    fields = dict(Q=shown(M[..., :n, :n]), R=_by_player(game, own(rows[:, :, first:].mT), 2))
    fields |= {} if zero_sum else dict(N=_by_player(game, rows[:, :, :n], 1))
    fixed = steps.noise_cost
    if game._affine:
        fields |= dict(q=shown(M[..., :n, n]), r=_by_player(game, rows[:, :, n], 1))
        constant = M[..., n, n] - 2 * jnp.sum(M[..., :n, n] * steps.origin, -1)
        fixed = constant if fixed is None else fixed + constant
    return fields if fixed is None else fields | dict(_fixed_cost=shown(fixed))


def _costs_of_others(game: LinearQuadratic, steps: Step) -> dict[str, Any]:
    if not isinstance(game, Game | ZeroSumGame):
        return {}
    n, first, others = game.n, game.n + game._affine, _of_others(game, steps.cost)
    real = np.flatnonzero(np.r_[np.ones(n, bool), [False] * game._affine, game._controls.ravel()])
    joint = others[..., real[:, None], real]
    if isinstance(game, ZeroSumGame) or not game._affine:
        return dict(joint=joint if isinstance(game, Game) else joint[:, 0])
    prices = others[..., n, first:] - matvec(others[..., first:, :n], steps.origin)
    return dict(joint=joint, _prices=prices)


def _of_others(game: LinearQuadratic, M: Matrices) -> Matrices:
    """Each form, less its part in the states and in its own player's control alone."""
    p, r = game._controls.shape
    owners = np.r_[np.full(game.n + game._affine, -1), np.arange(p).repeat(r)]
    if isinstance(game, ZeroSumGame):
        return jnp.where(owners[:, None] != owners, M, 0)
    theirs = (owners >= 0) & (owners != np.arange(p)[:, None])
    return jnp.where(theirs[:, None] | theirs[..., None], M, 0)


def fields_of(game: LinearQuadratic, steps: Step) -> dict[str, Any]:
    return _dynamics(game, steps) | _own_costs(game, steps) | _costs_of_others(game, steps)
