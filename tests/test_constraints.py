"""Nonlinear control with constraints and a free final time, against closed forms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import lqjax as lq

from .oracles import distance

integrator = lambda t, x, u: jnp.array([x[1], u[0]])
pushed = lambda t, x, u: u
effort = lambda t, x, u: u @ u / 2


def bryson_denham(limit, **more):
    ends = dict(x0=[0, 1], xT=[0, -1], x_max=jnp.array([limit, jnp.inf]))
    return lq.NonlinearProblem(integrator, effort, controls=1, T=1, **ends, **more)


def minimum_time(force):
    ends = dict(x0=[1, 1], xT=[0, 0], T=3, T_min=0.5, u_min=-force, u_max=force)
    return lq.NonlinearProblem(integrator, lambda t, x, u: 1.0, controls=1, **ends)


@pytest.mark.slow
def test_a_bound_on_the_state_holds_between_the_mesh_points():
    solution, limit = lq.solve(bryson_denham(1 / 9)), 1 / 9
    assert solution.cost == pytest.approx(4 / (9 * limit), rel=1e-5)
    left = np.maximum(1 - np.minimum(solution.ts, 1 - solution.ts) / (3 * limit), 0)
    assert distance(solution.u[:, 0], -2 / (3 * limit) * left) < 2e-4
    assert distance(solution.x[:, 0], limit * (1 - left**3)) < 1e-4
    assert solution.x[:, 0].max() <= limit * (1 + 1e-4)
    # Two states and the one finite bound.
    assert len(lq.plot.states(solution, Figure().subplots()).lines) == 3


@pytest.mark.slow
@pytest.mark.full
def test_the_slope_of_the_cost_in_an_active_bound():
    slope = jax.grad(lambda limit: lq.solve(bryson_denham(limit)).cost)(0.12)
    assert slope == pytest.approx(-4 / (9 * 0.12**2), rel=1e-4)


@pytest.mark.slow
def test_a_start_beyond_a_bound_is_infeasible():
    with pytest.raises(lq.SolveError, match=r"x_max\[0\], which is broken by 0.1 at t = 0\."):
        lq.solve(bryson_denham(-0.1))


def hurried(p):
    """It meets its limit on the speed, has a target, and chooses its T."""
    return lq.NonlinearProblem(
        lambda t, x, u: jnp.array([x[1], u[0] - 0.1 * x[1] ** 2]),
        lambda t, x, u: p[0] + u @ u,
        path_constraint=lambda t, x, u: x[1] - 0.7 * p[1],
        **dict(controls=1, x0=[0, 0], xT=jnp.array([2 * p[2], 0]), T=4, T_min=1),
    )


def results(p):
    solution = lq.solve(hurried(p), rtol=1e-5)
    return jnp.array([solution.cost, solution.ts[-1], solution.x[30, 0], solution.multiplier[0]])


@pytest.mark.slow
@pytest.mark.full
def test_derivatives_with_an_active_constraint_a_target_and_a_free_horizon():
    ones, direction, weights = jnp.ones(3), jnp.array([0.5, -0.3, 0.7]), jnp.array([1, 2, -3, 0.5])

    @jax.jit
    def both_modes(p):
        values, forward = jax.linearize(results, p)
        return values, forward(direction), jax.linear_transpose(forward, p)(weights)[0]

    _, forward, reverse = both_modes(ones)
    wanted = (
        both_modes(ones + 3e-3 * direction)[0] - both_modes(ones - 3e-3 * direction)[0]
    ) / 6e-3
    np.testing.assert_allclose(forward, wanted, rtol=1e-3)
    assert reverse @ direction == pytest.approx(float(weights @ forward), rel=1e-7)


@pytest.mark.slow
@pytest.mark.full
def test_sweep_and_tune_reach_a_bound():
    limits = np.array([0.1, 0.125, 0.15])
    costs = lq.sweep(bryson_denham, limits, select=lambda s: s.cost, progress=False)
    np.testing.assert_allclose(costs, 4 / (9 * limits), rtol=1e-5)
    result = lq.tune(bryson_denham, 0.12, lambda s: (s.cost - 4) ** 2, progress=False)
    assert result.params == pytest.approx(1 / 9, rel=1e-4)


@pytest.mark.slow
def test_exports_for_cuda():
    gradients = jax.jit(jax.vmap(jax.grad(lambda p: lq.solve(hurried(p)).cost)))
    module = jax.export.export(gradients, platforms=["cuda"])(np.ones((2, 3))).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", module)


@pytest.mark.slow
def test_single_precision():
    with jax.enable_x64(False):
        solution = lq.solve(bryson_denham(1 / 9), rtol=3e-3)
    assert solution.x.dtype == np.float32 and solution.cost == pytest.approx(4, rel=1e-3)


@pytest.mark.slow
def test_minimum_time_is_bang_bang_and_has_a_derivative():
    exact = lambda force: (1 + 2 * jnp.sqrt(0.5 + force)) / force
    solution, change = jax.jvp(lambda force: lq.solve(minimum_time(force)), (1.0,), (1.0,))
    assert solution.ts[-1] == pytest.approx(float(exact(1.0)), rel=1e-6)
    assert change.ts[-1] == pytest.approx(float(jax.grad(exact)(1.0)), rel=1e-4)
    np.testing.assert_array_equal(solution.u[:, 0], np.sign(solution.ts - 1 - 1.5**0.5))


@pytest.mark.slow
def test_a_singular_arc():
    cost = lambda t, x, u: x @ x
    solution = lq.solve(
        lq.NonlinearProblem(pushed, cost, controls=1, T=2.1, x0=1, xT=0.5, u_min=-1, u_max=1)
    )
    assert solution.cost == pytest.approx(1 / 3 + 1 / 24, rel=1e-5)
    wanted = np.where(solution.ts < 1, -1, solution.ts > 1.6)
    assert np.abs(solution.u[:, 0] - wanted).mean() < 1e-3


@pytest.mark.slow
@pytest.mark.full
def test_limits_that_are_not_reached_leave_a_linear_quadratic_problem_as_it_is():
    A, B = lambda t: jnp.array([[0, 1], [-1 - t, -0.2]]), [0, 1]
    problem = lq.Problem(
        *(A, B, np.eye(2), 0.5),
        **dict(T=2, t0=0.5, x0=[1, 0], QT=np.eye(2), N=[0.1, 0], c=[0, 0.3], discount=0.2),
        **dict(x_ref=lambda t: jnp.array([jnp.sin(t), 0]), u_ref=0.1, xT=[0.4], CT=[[1, 0]]),
    )
    solution, wanted = lq.solve(lq.constrained(problem, u_max=50, x_min=-50)), lq.solve(problem)
    for name in ("x", "u", "K", "cost"):
        assert distance(getattr(solution, name), getattr(wanted, name)) < 1e-4


@pytest.mark.slow
def test_an_infeasible_problem_names_its_worst_constraint():
    model = lq.NonlinearProblem(pushed, effort, controls=1, T=1, x0=0, xT=3, u_max=1)
    with pytest.raises(lq.SolveError, match=r"xT\[0\], which is broken by 2 at t = 1\.") as caught:
        lq.solve(model)
    assert caught.value.status == lq.Status.INFEASIBLE


@pytest.mark.slow
def test_a_jump_may_not_be_crossed_but_a_continuous_where_may():
    def model(step):
        cost = lambda t, x, u: u @ u + jnp.where(x[0] > 0.5, step + (x[0] - 0.5) ** 2, 0)
        return lq.NonlinearProblem(pushed, cost, controls=1, T=1, x0=0, xT=1)

    assert 1 < lq.solve(model(0.0)).cost < 1 + 1 / 24
    with pytest.raises(lq.SolveError, match="jump"):
        lq.solve(model(0.1))


@pytest.mark.slow
def test_a_control_that_costs_something_only_where_it_is_zero():
    cost = lambda t, x, u: (u[0] - jnp.sin(t)) ** 2
    solution = lq.solve(lq.NonlinearProblem(pushed, cost, controls=1, T=2 * np.pi, x0=0, u_min=0))
    assert solution.cost == pytest.approx(np.pi / 2, rel=1e-6)
    assert distance(solution.u[:, 0], np.maximum(np.sin(solution.ts), 0)) < 2e-4


@pytest.mark.slow
@pytest.mark.full
def test_a_plant_at_rest_stays_there():
    for low in (-1.0, -0.3, 0.0):
        limits = dict(u_min=low, u_max=1, x_max=2, xT=[0, 0])
        model = lq.NonlinearProblem(integrator, effort, controls=1, T=3, x0=[0, 0], **limits)
        assert np.abs(lq.solve(model).u).max() < 1e-6


@pytest.mark.slow
def test_a_heading_of_a_right_angle_and_a_path_that_costs_nothing():
    def drive(heading, speed, goal):
        rates = lambda t, x, u: jnp.array([x[3] * jnp.cos(x[2]), x[3] * jnp.sin(x[2]), *u])
        miss = lambda x: 10 * jnp.sum((x[:2] - goal) ** 2)
        given = dict(controls=2, T=3, x0=[1, 0, heading, speed], u_min=-2, u_max=3)
        return lq.solve(lq.NonlinearProblem(rates, effort, final_cost=miss, **given))

    north, east = drive(np.pi / 2, 0.0, np.array([2.0, 3])), drive(0.0, 0.0, np.array([4.0, -1]))
    assert north.cost == pytest.approx(float(east.cost), rel=1e-6)
    assert np.abs(drive(0.0, 1.0, np.array([4.0, 0])).u).max() < 1e-6


@pytest.mark.slow
def test_each_failure_has_its_own_message():
    def model(square, line, x0):
        cost = lambda t, x, u: u @ u + square * x[0] ** 2 + line * jnp.sqrt(x[0] ** 2 + x0)
        return lq.NonlinearProblem(pushed, cost, controls=1, T=2, x0=1)

    assert lq.solve(model(1.0, 0.0, 1.0)).cost == pytest.approx(np.tanh(2))
    with pytest.raises(lq.SolveError, match="has no lower bound"):
        lq.solve(model(-1.0, 0.0, 1.0))
    with pytest.raises(lq.SolveError, match="not finite at the guess"):
        lq.solve(model(1.0, 1.0, -9.0))


PLAIN = dict(dynamics=integrator, cost=effort, controls=1, T=1, x0=[0, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(x_min=1, x_max=0), "x_min must not exceed x_max"),
        (dict(x_max=[1, 2, 3]), "x_max must be one number or"),
        (dict(x_min=np.inf), "x_min must not be inf"),
        (dict(CT=[[1, 0]]), "xT must be given with CT"),
        (dict(T_min=2, T_max=1), "T_min must be less than T_max"),
        (dict(T_max=2, breakpoints=[0.5]), "breakpoints are not supported with T_min or T_max"),
        (dict(path_constraint=lambda t, x, u: jnp.eye(2)), "must return a number or a vector"),
        (dict(path_constraint=lambda x, u: u), r"takes the arguments \(x, u\)\.$"),
        (dict(final_equality=lambda t, x: x), "final_equality must be a function of x; got"),
        (dict(dynamics=lambda t, x, u: jnp.array([x[1], u])), r"write u\[0\] for u"),
    ],
)
def test_bad_constraints(change, message):
    with pytest.raises(ValueError, match=message):
        lq.NonlinearProblem(**PLAIN | change)


def test_refusals():
    with pytest.raises(ValueError, match="ts is not supported with T_min or T_max"):
        lq.solve(minimum_time(1.0), ts=[1.0])
    with pytest.raises(ValueError, match="noise and cov0 are not supported by constrained"):
        lq.constrained(lq.Problem(0, 1, 1, 1, T=1, x0=1, noise=1), u_max=1)
