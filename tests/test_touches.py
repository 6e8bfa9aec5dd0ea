"""Paths that touch a constraint between the points of any fixed mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import lqjax as lq

from .oracles import distance

pytestmark = pytest.mark.slow
LIMIT = 0.17


def bounce(speed, limit=lambda t: LIMIT):
    """Bryson and Denham's problem with a faint bound, and another `speed` at the end."""
    return lq.NonlinearProblem(
        lambda t, x, u: jnp.array([x[1], u[0]]),
        lambda t, x, u: u @ u / 2,
        path_constraint=lambda t, x, u: x[0] - limit(t),
        **dict(controls=1, T=1, x0=[0, 1], xT=jnp.array([0, -speed])),
    )


def bounce_control(speed, ts):
    """x is a cubic on each side of the touch, where u is continuous."""
    at_touch = lambda v, span: (2 * v * span - 6 * LIMIT) / span**2
    at_end = lambda v, span: (6 * LIMIT - 4 * v * span) / span**2
    touch = brentq(lambda t: at_touch(1, t) - at_touch(speed, 1 - t), 0.3, 0.5, xtol=1e-14)
    corners = at_end(1, touch), at_touch(1, touch), at_end(speed, 1 - touch)
    return np.interp(ts, [0, touch, 1], corners)


def test_a_touch_takes_few_steps_and_moves_with_the_data():
    def solved(speed):
        solution = lq.solve(bounce(speed), rtol=1e-5)
        return solution.u[:, 0], solution.stats.steps

    u, slope, steps = jax.jit(lambda v: jax.jvp(solved, (v,), (1.0,), has_aux=True))(0.7)
    wanted = lambda speed: bounce_control(speed, np.linspace(0, 1, 101))
    assert distance(u, wanted(0.7)) < 1e-5 and steps < 30
    assert distance(slope, (wanted(0.7 + 1e-6) - wanted(0.7 - 1e-6)) / 2e-6) < 1e-3


@pytest.mark.full
def test_a_constraint_with_no_derivative_by_time_is_still_met():
    read = lambda t: jax.pure_callback(lambda t: LIMIT + 0 * t, jax.typeof(t), t)
    solution = lq.solve(bounce(0.7, read), rtol=1e-3)
    assert distance(solution.u[:, 0], bounce_control(0.7, solution.ts)) < 1e-3


def two_cars(preferred):
    """Each has a place, a heading and a speed. They keep a distance of 1."""

    def rates(t, x, u):
        (_, _, heading, speed), (turn, push) = x.reshape(2, 4).T, u.reshape(2, 2).T
        return jnp.stack(
            [speed * jnp.cos(heading), speed * jnp.sin(heading), turn, push], 1
        ).ravel()

    costs = [
        lambda t, x, u: x[1] ** 2 + (x[3] - preferred) ** 2 + u[:2] @ u[:2],
        lambda t, x, u: x[4] ** 2 + 2 * (x[7] - 1) ** 2 + u[2:] @ u[2:],
    ]
    apart = lambda t, x, u: 1 - (x[0] - x[4]) ** 2 - (x[1] - x[5]) ** 2
    x0 = [-2, 0, 0, 1, 0, -2.3, np.pi / 2, 1]
    return lq.NonlinearGame(rates, costs, controls=[2, 2], x0=x0, T=4, path_constraint=apart)


@pytest.mark.full
def test_cars_that_pass_have_gradients_cheap_warm_steps_and_a_speed_to_recover():
    @jax.jit
    def solve(preferred, t, x, guess):
        run = lambda p: (lambda s: (s.x, s))(lq.solve(two_cars(p).shifted(t, x), guess=guess))
        return jax.jvp(run, (preferred,), (1.0,), has_aux=True)[1:]

    x0, first = two_cars(1.0).x0, lambda p: lq.solve(two_cars(p))
    blank = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(first, 1.0))
    slope, plan = solve(1.0, 0.0, x0, blank)
    # IPOPT's, on two fine meshes of the potential.
    np.testing.assert_allclose(plan.cost, [0.324635343, 0.303516477], rtol=1e-6)
    faster, slower = (solve(p, 0.0, x0, blank)[1].x for p in (1.002, 0.998))
    assert distance(slope, (faster - slower) / 0.004) < 1e-3

    warm, cold = (solve(1.0, 0.08, 1.01 * plan.x[2], guess)[1] for guess in (plan, blank))
    assert distance(warm.x, cold.x) < 1e-4
    assert warm.stats.iterations < cold.stats.iterations / 2

    misfit = lambda solution: jnp.mean((solution.x - plan.x) ** 2)
    fit = lq.tune(two_cars, 1.1, misfit, steps=16, rtol=1e-2, progress=False)
    assert fit.converged and fit.params == pytest.approx(1, rel=1e-3)
