"""The model's values and derivatives at the stages of a mesh.

The iteration sees the model through these steps alone, so an edit of it compiles only them.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.interior.driver import python_drives, step
from lqjax.interior.layout import Layout
from lqjax.interior.problem import Ending, Problem, Rates
from lqjax.interior.scheme.conditions import (
    Collocation,
    Iterate,
    Linearised,
    Values,
    with_reactions,
)
from lqjax.linalg.entries import diagonal, total
from lqjax.linalg.products import matmul
from lqjax.shapes import Matrix, Scalar, Vector


def _rates(
    problem: Problem, fraction: Scalar, flatness: Vector | None, z: Vector, *own: Matrix
) -> Rates:
    """A row with a `flatness` is imposed on its peak; see `touches`."""
    rates = problem.rates(fraction, z, *own)
    if flatness is None:
        return rates
    rise = flatness * problem.row_rates(fraction, z, rates.dynamics) ** 2 / 2
    return rates._replace(rows=rates.rows + jnp.pad(rise, (len(rates.rows) - len(rise), 0)))


def _ending(
    problem: Problem, on: Collocation, z: Array, rates: Rates
) -> Callable[[Vector], Ending]:
    """That of the final state. The states at waypoints move along with it, so that its derivative
    has their rows' slopes too."""
    if on.places is None:
        return problem.ending
    x, (step, lag) = z[..., : on.layout.states], on.places
    passed = x[step, -1] + lag[:, None] * rates.dynamics[step, -1]
    return lambda end: problem.ending(end, passed + (end - on.mesh.last(x)))


def values(problem: Problem, on: Collocation, z: Array) -> Values:
    rates = on.at_stages(_rates, problem, on.mesh.points(), on.flatness, z)
    return Values(rates, _ending(problem, on, z, rates)(on.mesh.last(z)[: on.layout.states]))


@step()
def values_along(
    problem: Problem, on: Collocation, z: Array, change: Array, length: Scalar
) -> Values:
    return values(problem, on, z + length * change)


@step(overwrites=(4,))
def linearised(
    problem: Problem, on: Collocation, now: Iterate, weight: Scalar, into: Linearised | None = None
) -> Linearised:
    """With this `weight` on the costs. It overwrites `into`, an earlier result on the same mesh."""
    return _linearised(problem, on, now, weight, into, curved=True)


@step()
def _blank(on: Collocation) -> Linearised:
    return Linearised.blank(on.layout, on.mesh)


def first_order(problem: Problem, on: Collocation, now: Iterate, weight: Scalar) -> Linearised:
    """`linearised`, which need not have the curvature at the stages. A plain call has compiled the
    whole already."""
    if python_drives():
        return linearised(problem, on, now, weight, _blank(on))
    return _linearised(problem, on, now, weight, None, curved=False)


def _linearised(
    problem: Problem,
    on: Collocation,
    now: Iterate,
    weight: Scalar,
    into: Linearised | None,
    curved: bool,
) -> Linearised:
    layout, mesh, (along, final) = on.layout, on.mesh, on.split(now.multiplier)
    weights = jnp.broadcast_to(weight, (layout.players,))

    def at_stage(
        problem: Problem, where: tuple, z: Vector, gain: Array | None, prices: Rates
    ) -> tuple:
        rates = partial(_rates, problem, *where)
        gradient = partial(hamiltonian_slopes, layout, rates, prices._replace(cost=weights))
        values, slopes, curvature = _second_order(gradient, z, gain, layout)
        second = (curvature, layout.diagonal(curvature)) if curved else (None, None)
        return values, slopes, *second

    prices = Rates(now.costate, None, along)  # type: ignore[arg-type]
    stacks = (mesh.points(), on.flatness), now.z, on.gains, prices
    before = into and (into.values.rates, into.slopes.rates, into.curvature, into.diagonal)
    rates, slopes, curvature, own = on.at_stages(at_stage, problem, *stacks, into=before)
    at_end = Ending(jnp.diag(weights), jnp.where(layout.owns_final, final, 0))
    by_end = partial(_final_gradient, _ending(problem, on, now.z, rates), at_end)
    ending, final_slopes, final_curvature = _second_order(
        by_end, mesh.last(now.states()), None, layout
    )
    both = Values(rates, ending), Values(slopes, final_slopes)
    return Linearised(*both, curvature, final_curvature, own)


def hamiltonian_slopes(layout: Layout, rates: Callable, prices: Rates, z: Vector) -> tuple:
    """The `rates` at z, and the gradient of each player's Hamiltonian."""
    if not layout.is_game:
        values, back = jax.vjp(rates, z)
        return values, back(prices)[0][None]
    # With a copy of z for each cost, one pass back gives all their gradients.
    values, back = jax.vjp(rates, z, jnp.tile(z, (layout.players, 1)))
    costates = prices.dynamics.reshape(layout.players, -1)
    pull = lambda costate: back(prices._replace(dynamics=costate))
    return values, jax.vmap(lambda costate: pull(costate)[0])(costates) + pull(costates[0])[1]


def _final_gradient(ending: Callable, prices: Ending, x: Vector) -> tuple:
    values, back = jax.vjp(ending, x)
    return values, jax.vmap(back)(prices)[0]


def _second_order(gradient: Callable, z: Vector, gain: Matrix | None, layout: Layout) -> tuple:
    """The values that `gradient` gives, their Jacobian, and that of its players' slopes."""
    n = layout.states

    def first_order(change: Vector) -> tuple:
        if gain is None:
            values, slopes = gradient(change)
        else:
            values, slopes = gradient(z + with_reactions(change, gain))
            slopes = slopes.at[:, :n].add(-matmul(slopes[:, n:], gain))
        return (values, layout.stacked(slopes) if len(z) > n else slopes.ravel()), values

    (jacobian, hessian), values = jax.jacfwd(first_order, has_aux=True)(
        z if gain is None else jnp.zeros_like(z)
    )
    return values, jacobian, hessian


@step()
def gain(
    problem: Problem, on: Collocation, z: Array, change: Array, parts: Array, length: Scalar
) -> Scalar:
    """How a game's potential changes along a `change` of z with these `parts`; see `potential`."""
    mesh, layout = on.mesh, on.layout
    middle, halves = z + length / 2 * change, length / 2 * parts

    def at_stage(
        problem: Problem, fraction: Scalar, z: Vector, half: Vector, gain: Matrix | None
    ) -> Scalar:
        half = with_reactions(layout.by_player(half), gain)
        costs = jax.vmap(lambda own: problem.rates(fraction, z, own).cost)
        late, early = costs(jnp.stack([z + half, z - half]))
        return jnp.sum(late - early)

    running = on.at_stages(at_stage, problem, mesh.points(), middle, halves, on.gains)
    x, half = mesh.last(middle), layout.by_player(mesh.last(halves))
    ends = jnp.stack([x + half, x - half])[..., : layout.states]
    late, early = diagonal(jax.vmap(jax.vmap(problem.ending))(ends).cost)
    return total(mesh.weights * running) + jnp.sum(late - early)
