"""Free starts, parameters and periodic paths, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import lqjax as lq

from .oracles import distance

INF = np.inf
pushed, effort = (lambda t, x, u: u), (lambda t, x, u: u @ u)


def torn(low, high, pull=2.0, guess=0.3):
    """The start is drawn to 1, and the end to 0."""
    costs = dict(initial_cost=lambda x: pull * (x[0] - 1) ** 2, final_cost=lambda x: 4 * x @ x)
    given = dict(controls=1, T=1.25, x0=guess, x0_min=low, x0_max=high)
    return lq.NonlinearProblem(pushed, effort, **given, **costs)


def torn_cost(start, pull=2.0):
    return pull * (start - 1) ** 2 + start**2 / 1.5


def designed(weight, **more):
    """A gain p costs weight × p², and the effort to go a unit far is 1 / p²."""
    given = dict(controls=1, T=1, x0=[0, 2], x0_min=[0, 0.1], x0_max=[0, 10], xT=1, CT=[1, 0])
    rates = lambda t, x, u: jnp.array([x[1] * u[0], 0])
    return lq.NonlinearProblem(
        rates, effort, initial_cost=lambda x: weight * x[1] ** 2, **given | more
    )


def periodic(r):
    return lq.NonlinearProblem(
        lambda t, x, u: u - x,
        lambda t, x, u: (x[0] - jnp.sin(t)) ** 2 + r * u @ u,
        boundary_equality=lambda start, end: end - start,
        **dict(controls=1, T=2 * np.pi, x0=0, x0_min=-INF, x0_max=INF),
    )


@pytest.mark.slow
@pytest.mark.full
def test_a_start_that_is_free_bounded_or_fixed_in_one_batch():
    low, high = np.array([[-INF, INF], [-1, 0.5], [0.9, 5], [0.2, 0.2]]).T
    cost = lambda *args: lq.solve(torn(*args)).cost
    one = jax.value_and_grad(cost, argnums=(0, 1, 2, 3))
    costs, (by_low, by_high, by_pull, by_guess) = jax.jit(jax.vmap(one))(
        low, high, np.full(4, 2.0), np.full(4, 0.3)
    )
    starts = np.clip(0.75, low, high)
    np.testing.assert_allclose(costs, torn_cost(starts), rtol=1e-6)
    np.testing.assert_allclose(by_pull, (starts - 1) ** 2, atol=1e-6)
    np.testing.assert_allclose(by_low + by_high, jax.vmap(jax.grad(torn_cost))(starts), atol=1e-5)
    assert abs(by_low[1]) < 1e-6 and abs(by_high[2]) < 1e-6 and not by_guess.any()


@pytest.mark.slow
def test_a_state_with_no_dynamics_is_a_parameter():
    solution = lq.solve(designed(3.0))
    assert solution.cost == pytest.approx(2 * 3**0.5, rel=1e-6)
    assert distance(solution.x[:, 1], np.full(101, 3**-0.25)) < 1e-5 and solution.x[0, 0] == 0
    assert solution.K.shape == (101, 1, 2) and np.isfinite(solution.K).all()
    again = lq.solve(designed(3.1), guess=solution)
    assert again.cost == pytest.approx(2 * 3.1**0.5, rel=1e-6)
    assert again.stats.iterations < solution.stats.iterations
    marks = [line.get_marker() for line in lq.plot.states(solution, Figure().subplots()).lines]
    assert marks.count("D") == 1


@pytest.mark.slow
@pytest.mark.full
def test_a_parameter_beside_a_free_horizon():
    """The cost is T + p² + 1 / (p²T), whose terms are all 1 at its minimum."""
    timed = lambda price: lq.NonlinearProblem(
        lambda t, x, u: jnp.array([x[1] * u[0], 0]),
        lambda t, x, u: price + u @ u,
        initial_cost=lambda x: x[1] ** 2,
        **dict(controls=1, T=3, T_min=0.1, x0=[0, 2], x0_min=[0, 0], x0_max=[0, INF]),
        **dict(xT=1, CT=[1, 0]),
    )
    results = lambda price: jnp.stack([(own := lq.solve(timed(price))).ts[-1], own.x[0, 1]])
    values, slopes = jax.jvp(results, (1.0,), (1.0,))
    np.testing.assert_allclose(values, [1, 1], rtol=1e-5)
    np.testing.assert_allclose(slopes, [-2 / 3, 1 / 6], rtol=1e-4)


@pytest.mark.slow
def test_a_periodic_path_has_the_frequency_response():
    solution, r = lq.solve(periodic(0.3)), 0.3
    assert solution.cost == pytest.approx(2 * np.pi * r / (1 + 2 * r), rel=1e-7)
    assert distance(solution.x[:, 0], np.sin(solution.ts) / (1 + 2 * r)) < 1e-6
    assert solution.multiplier.shape == (1,)


@pytest.mark.slow
@pytest.mark.full
def test_a_guess_on_a_maximum_of_the_initial_cost_is_left():
    well = dict(initial_cost=lambda x: (x[0] ** 2 - 1) ** 2, x0_min=-INF)
    solution = lq.solve(lq.NonlinearProblem(pushed, effort, controls=1, T=1, x0=0, **well))
    assert abs(solution.x[0, 0]) == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
@pytest.mark.full
def test_a_free_start_keeps_to_the_bounds_on_x():
    """Its guess is beyond the bound."""
    costs = dict(initial_cost=lambda x: 2 * (x[0] - 1) ** 2, final_cost=lambda x: 4 * x @ x)
    given = dict(controls=1, T=1.25, x0=3, x0_min=-INF, x_max=0.5)
    solution = lq.solve(lq.NonlinearProblem(pushed, effort, **given, **costs))
    assert solution.cost == pytest.approx(torn_cost(0.5), rel=1e-4)
    assert solution.x[0, 0] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.slow
def test_shifting_fixes_what_was_fixed():
    solution = lq.solve(designed(3.0).shifted(1, [0.5, 7]))
    assert solution.x[0, 0] == 0.5
    assert solution.cost == pytest.approx(3**0.5, rel=1e-6)


@pytest.mark.slow
@pytest.mark.full
def test_crossed_bounds_that_are_traced_set_the_status():
    status = jax.jit(lambda low: lq.solve(torn(low, 0.5)).status)
    assert (status(0.0), status(1.0)) == (lq.Status.OK, lq.Status.INVALID_INPUT)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (dict(x0_min=[0, 11]), "x0_min must not exceed x0_max"),
        (dict(x0_min=[0, 0, 0]), r"x0_min must be one number or have shape \(2,\)"),
        (dict(x0_max=np.nan), "x0_max must not be NaN"),
        (dict(x0_min=lambda t: 0), "x0_min must be an array of real numbers"),
        (dict(boundary_equality=lambda x: x), r"must be a function of \(start, end\)"),
        (dict(boundary_equality=lambda start, end: end[2]), "boundary_equality must index"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        designed(1.0, **given)


@pytest.mark.parametrize("name", ["x0_min", "initial_cost", "boundary_equality", "waypoints"])
def test_a_game_refuses_by_name(name):
    given = dict(controls=[1, 1], T=1, x0=0)
    with pytest.raises(ValueError, match=f"{name} (is|are) not supported in a game"):
        lq.NonlinearGame(lambda t, x, u: u[:1], [effort] * 2, **given, **{name: 1})


@pytest.mark.slow
@pytest.mark.full
def test_all_statements_in_tune_and_sweep():
    """x′ = u from a free start, through 1 + p at t = 1, and on for a unit of time. The soft limit
    applies throughout, and pulls the path down on both sides."""

    def make(p):
        points = lq.Waypoints([1.0], jnp.array([1 + p]))
        given = dict(controls=1, T=2, x0=0, x0_min=-INF, x_max=0, soft=1, waypoints=points)
        return lq.NonlinearProblem(pushed, effort, **given)

    heights = np.array([0.0, 0.5, 2])
    np.testing.assert_allclose(lq.sweep(make, heights).cost, 2 * (1 + heights) - 1 / 6, rtol=1e-5)
    found = lq.tune(make, 0.0, lambda solution: (solution.x[0, 0] - 2) ** 2)
    assert found.params == pytest.approx(1.25, rel=1e-4)
