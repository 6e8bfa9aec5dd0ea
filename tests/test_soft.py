"""Limits that may be broken at a price, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import lqjax as lq

from .oracles import distance

INF = np.inf
pushed, effort = (lambda t, x, u: u), (lambda t, x, u: u @ u)


def returning(price, start=1.0, **more):
    """It comes to rest on its bound at the time 2 / √price, at a cost of 4 √price / 3."""
    given = dict(controls=1, T=4, x0=start, x_max=0) | more
    return lq.NonlinearProblem(pushed, effort, soft=price, **given)


def crossing(price):
    return returning(price, -1.0, T=2, xT=1)


def crossing_path(price, ts):
    """x and u. The speed is constant until the bound, and then gains price / 2."""
    s = brentq(lambda s: (2 - s) / s + price * (2 - s) ** 2 / 4 - 1, 0.1, 2, xtol=1e-14)
    late = np.maximum(ts - s, 0)
    return np.stack([ts / s - 1 + price * late**2 / 4, 1 / s + price * late / 2], 1)


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("price", [1, 30, 1e4])
def test_a_start_beyond_the_bound(price):
    solution = lq.solve(returning(price))
    left = np.maximum(1 - solution.ts * price**0.5 / 2, 0)
    assert solution.cost == pytest.approx(4 * price**0.5 / 3, rel=1e-5)
    assert distance(solution.x[:, 0], left**2) < 1e-4
    assert distance(solution.u[:, 0], -(price**0.5) * left) < 2e-4


@pytest.mark.slow
def test_a_path_across_the_bound_and_its_slopes():
    def results(price):
        solution = lq.solve(crossing(price))
        return solution.cost, jnp.hstack([solution.x, solution.u])

    both, ts = jax.jit(lambda p: jax.jvp(results, (p,), (1.0,))), np.linspace(0, 2, 101)
    fine = np.linspace(0, 2, 200_001)
    for price in (0.7, 3.0, 11.0):
        (cost, path), (slope, slopes) = both(price)
        x, u = crossing_path(price, fine).T
        violation = np.trapezoid(np.maximum(x, 0), fine)
        assert cost == pytest.approx(np.trapezoid(u**2, fine) + price * violation, rel=1e-5)
        assert slope == pytest.approx(violation, rel=1e-4)
        assert distance(path, crossing_path(price, ts)) < 1e-4
        change = crossing_path(price + 1e-6, ts) - crossing_path(price - 1e-6, ts)
        # The slope of u jumps at the crossing.
        smooth = np.abs(path[:, 0]) > 1e-3
        assert distance(slopes[smooth], change[smooth] / 2e-6) < 1e-2


@pytest.mark.slow
@pytest.mark.full
def test_a_high_price_gives_the_hard_solution():
    plant = lq.Problem([[0, 1], [0, 0]], [0, 1], np.eye(2), 0.1, T=5, x0=[2, 0])
    limits = dict(u_min=-1, u_max=1, x_min=[-INF, -0.7])
    hard = lq.solve(lq.constrained(plant, **limits), rtol=1e-5)
    for price in (1e3, 1e6):
        soft = lq.solve(lq.constrained(plant, **limits, soft=price))
        assert soft.cost == pytest.approx(float(hard.cost), rel=1e-5)
        assert distance(soft.x, hard.x) < 1e-4


@pytest.mark.slow
@pytest.mark.full
def test_a_limit_on_u_with_a_free_horizon():
    """At the speed v > 1 the cost is (3 + v² + (v − 1)) / v, which is least at √2."""
    model = lq.NonlinearProblem(
        pushed,
        lambda t, x, u: 3 + u @ u,
        path_constraint=lambda t, x, u: u - 1,
        **dict(controls=1, T=2, T_min=0.01, x0=0, xT=1, soft=1),
    )
    solution = lq.solve(model)
    assert solution.ts[-1] == pytest.approx(2**-0.5, rel=1e-5)
    assert solution.cost == pytest.approx(1 + 2 * 2**0.5, rel=1e-6)


@pytest.mark.slow
@pytest.mark.full
def test_each_player_pays_the_whole_price():
    """Together they move as one player would at twice the price."""
    costs = [lambda t, x, u, i=i: u[i] ** 2 for i in range(2)]
    given = dict(controls=[1, 1], T=4, x0=1, x_max=0, soft=2)
    game = lq.NonlinearGame(lambda t, x, u: u[:1] + u[1:], costs, **given)
    solution = lq.solve(game)
    np.testing.assert_allclose(solution.cost, [1, 1], rtol=1e-5)
    assert distance(solution.x[:, 0], np.maximum(1 - solution.ts, 0) ** 2) < 1e-4
    assert lq.nash_gap(game, solution).max() < 1e-4


@pytest.mark.slow
@pytest.mark.full
def test_a_hard_target_is_still_found_infeasible():
    with pytest.raises(lq.SolveError, match=r"infeasible.*xT\[0\]"):
        lq.solve(returning(5.0, xT=9, u_min=-1, u_max=1))


@pytest.mark.slow
def test_a_start_outside_a_hard_bound_points_to_soft():
    with pytest.raises(lq.SolveError, match=r"x0 lies outside x_max\[0\].*soft=") as error:
        lq.solve(returning(None))
    assert error.value.status == lq.Status.INFEASIBLE


def replanned(steps, seed=0):
    """A cart follows a reference that is faster than its limit on the speed."""
    reference = lambda t: jnp.array([2 * jnp.sin(t / 2), 0])
    A, Q = [[0, 1], [0, 0]], np.diag([10, 0.1])
    plant = lq.Problem(A, [0, 1], Q, 0.1, T=3, x0=[0, 0], x_ref=reference)
    model = lq.constrained(plant, u_min=-2, u_max=2, x_min=[-INF, -0.6], x_max=[INF, 0.6], soft=100)

    def replan(last, step):
        t, noise = step
        x = last.evaluate(t).x + noise
        plan = lq.solve(model.shifted(t, x), guess=last)
        return plan, (plan.status, x, plan.stats.iterations)

    noise = 0.01 * np.random.default_rng(seed).normal(size=(steps, 2))
    ts = 0.1 * np.arange(1, steps + 1)
    return jax.jit(lambda first: jax.lax.scan(replan, first, (ts, noise))[1])(lq.solve(model))


@pytest.mark.slow
@pytest.mark.parametrize("steps", [40, 1000])
@pytest.mark.full
def test_replanning_goes_on_from_beyond_a_bound(steps):
    status, x, _ = replanned(steps)
    assert not status.any()
    assert np.mean(np.abs(x[:, 1]) > 0.6) > 0.25 and np.abs(x[:, 1]).max() < 0.65


@pytest.mark.slow
@pytest.mark.full
def test_a_traced_price_that_is_not_positive_sets_the_status():
    solutions = jax.vmap(lambda price: lq.solve(returning(price)))(jnp.array([1.0, 0, -1]))
    np.testing.assert_array_equal(solutions.status, [0, *[lq.Status.INVALID_INPUT] * 2])
    with pytest.raises(ValueError, match="soft must be a price"):
        solutions.raise_for_status()


@pytest.mark.parametrize("price", [0, -1, INF, np.nan, [1, 2], True])
def test_a_price_must_be_one_positive_number(price):
    with pytest.raises(ValueError, match="soft must be a price"):
        returning(price)


def test_a_price_needs_a_limit():
    with pytest.raises(ValueError, match="bounds on u and the final constraints are always hard"):
        returning(1, x_max=None, u_max=1)
