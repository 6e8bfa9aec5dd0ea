"""Guesses and models that lead a plain interior-point method astray."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq
from benchmarks.hard_problems import HARD, least_time
from lqjax.interior.adapt import estimate

from .oracles import distance
from .test_junctions import cart_pole

pytestmark = pytest.mark.slow
pushed = lambda t, x, u: u


@pytest.mark.parametrize("seeds", [range(2, 30, 3), range(30)], ids=["few", "many"])
def test_least_time_from_any_guess_of_it(seeds):
    for seed in seeds:
        posed = least_time(jnp, seed)
        assert lq.solve(posed.model()).ts[-1] == pytest.approx(posed.least_cost, rel=1e-5), seed


@pytest.mark.parametrize(
    "name",
    [
        *("escape_from_a_well", "shrinking_firm", "turning_back", "charged_particle"),
        *("two_obstacles", "container_crane", "free_flying_robot"),
    ],
)
def test_hard_problems(name):
    posed = HARD[name](jnp)
    solution = lq.solve(posed.model(), guess=posed.guess)
    assert solution.cost == pytest.approx(posed.least_cost, rel=1e-5)


@pytest.mark.full
def test_a_concave_start_leads_to_one_branch_of_minima():
    """The cost rises smoothly with the cart's mass. With one more swing it is twice as high."""
    solve = jax.jit(lambda M: lq.solve(cart_pole(M)))
    solutions = [solve(M) for M in np.linspace(0.8, 1.5, 15)]
    np.testing.assert_allclose(np.diff([own.cost for own in solutions]) / 0.05, 1760, rtol=0.02)
    assert max(own.stats.iterations for own in solutions) < 150


@pytest.mark.full
def test_longer_horizons_are_tried_in_a_batch():
    own = HARD["turning_back"](jnp)
    time = lambda T: lq.solve(own._replace(arguments=own.arguments | dict(T=T)).model()).ts[-1]
    np.testing.assert_allclose(jax.vmap(time)(np.array([0.05, 1, 7])), own.least_cost, rtol=1e-5)


@pytest.mark.full
def test_a_guess_that_costs_nothing():
    """The speed must be 1 on average, and is so throughout but for the cost of changing it."""
    model = lq.NonlinearProblem(
        lambda t, x, u: jnp.array([x[1], u[0]]),
        lambda t, x, u: x[1] ** 2,
        **dict(controls=1, T=1, x0=[0, 0], xT=[1, 0], u_min=-8, u_max=8),
    )
    speed = 4 - 8**0.5
    assert lq.solve(model).cost == pytest.approx(speed**2 * (1 - speed / 6), rel=1e-4)


@pytest.mark.full
def test_the_end_of_a_steep_discount_is_accurate():
    """Its limits are never met, but their barrier is there."""
    given = dict(T=20, x0=[0, 0], x_ref=lambda t: jnp.array([jnp.sin(t), 0]), discount=2)
    problem = lq.Problem([[0, 1], [0, -0.2]], [0, 1], np.diag([10, 0.1]), 0.1, **given)
    exact = lq.solve(problem)
    limited = lq.solve(lq.constrained(problem, u_min=-50, u_max=50, x_min=-20))
    assert distance(limited.u, exact.u) < 1e-4 and distance(limited.K, exact.K) < 1e-4


@pytest.mark.parametrize(
    ("horizon", "advised"), [(dict(), False), (dict(T_max=3), True)], ids=["free", "limited"]
)
@pytest.mark.full
def test_more_time_is_advised_only_where_it_is_limited(horizon, advised):
    """The state settles short of its target."""
    given = dict(controls=1, T=1, T_min=0.1, x0=0, xT=2, u_min=-1, u_max=1) | horizon
    with pytest.raises(lq.SolveError, match="infeasible") as error:
        lq.solve(lq.NonlinearProblem(lambda t, x, u: u - x, lambda t, x, u: 1.0, **given))
    assert ("more time" in str(error.value)) == advised


@pytest.mark.full
def test_more_steps_are_not_advised_once_they_have_failed_to_help(monkeypatch):
    """A floor under the estimate stands for an error that no mesh lowers."""
    change = estimate.change
    floored = lambda *args: (jnp.maximum((own := change(*args))[0], 0.01), own[1])
    monkeypatch.setattr(estimate, "change", floored)
    jax.clear_caches()
    wave = lambda t, x, u: (x[0] - jnp.sin(40 * t)) ** 2 + u @ u / 1e4
    with pytest.raises(lq.SolveError, match="finer meshes leave") as error:
        lq.solve(lq.NonlinearProblem(pushed, wave, controls=1, T=3, x0=0))
    assert "steps" not in str(error.value)
    jax.clear_caches()
