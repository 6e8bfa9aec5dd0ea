"""Constraints and nonlinear models in discrete time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import lqjax as lq

from .discrete_oracles import Stepped, assert_agrees
from .oracles import Model, distance, random_model, with_targets

pytestmark = pytest.mark.slow
DT, INF = 0.125, np.inf


def cart(x0=(1.0, 0.0), r=0.1):
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    return Model(A, [B], [np.eye(2)], [np.eye(1) * r], [np.eye(2)], np.array(x0), 2.0)


def test_seeded_quadratic_programs():
    active = 0
    for seed in range(20):
        model = with_targets(random_model(seed, sizes=(2,)))
        stepped = Stepped(model, DT, [0.3])
        free = stepped.open_loop()
        u_max, x_max = 0.7 * abs(free.u).max(), np.maximum(0.8 * abs(free.x).max(0), abs(model.x0))
        limits = dict(u_min=-u_max, u_max=u_max, x_min=-x_max, x_max=x_max)
        solution = lq.solve(
            lq.constrained(model.problem(dt=DT, discount=0.3), **limits), throw=False
        )
        if (wanted := stepped.within(u_max, x_max)).solved:
            assert_agrees(solution, wanted, 1e-6)
            active += 1
        else:
            assert solution.status == lq.Status.INFEASIBLE
    assert 8 <= active < 20


@pytest.mark.parametrize("kind", ["open_loop", "control", "cooperative"])
@pytest.mark.full
def test_limits_that_are_not_reached_change_nothing(kind):
    model = with_targets(random_model(1, sizes=(2,) if kind == "control" else (2, 1)))
    problem = model.problem(dt=DT, xT=np.ones(3)) if kind == "control" else model.game(dt=DT)
    problem = problem.cooperative([1, 2]) if kind == "cooperative" else problem
    wanted, solution = lq.solve(problem), lq.solve(lq.constrained(problem, u_max=99, x_min=-99))
    for name in ("ts", "x", "u", "P", "K", "feedforward", "cost", "player_costs"):
        assert distance(getattr(solution, name), getattr(wanted, name)) < 1e-7, name
    assert distance(solution.control(0.8, np.ones(3)), wanted.control(0.8, np.ones(3))) < 1e-7


def test_soft_limits_from_a_start_beyond_them():
    model, limit = cart([1, 0.8]), np.array([INF, 0.3])
    posed = lambda **soft: lq.constrained(
        model.problem(dt=0.1), u_min=-2, u_max=2, x_min=-limit, x_max=limit, **soft
    )
    for price in (0.2, 5.0, 1e3):
        assert_agrees(
            lq.solve(posed(soft=price)), Stepped(model, 0.1).within(2, limit, price), 1e-6
        )
    with pytest.raises(
        lq.SolveError, match=r"x0 lies outside x_max\[1\], which is broken by 0.5 at t = 0\."
    ):
        lq.solve(posed())


def test_replanning_along_a_wall_in_a_scan():
    """No control moves the next position, so each plan inherits a limit that is met exactly."""
    model, limit = (
        cart([-0.5, 1.5]).but(B=[np.array([[0], [0.1]])], x_ref=[np.array([1.0, 0])]),
        np.array([0.6, INF]),
    )
    mpc = lq.constrained(model.problem(dt=0.1), u_min=-2, u_max=2, x_min=-limit, x_max=limit)

    def advance(last, t):
        plan = lq.solve(mpc.shifted(t, last.x[1]), guess=last)
        return plan, (plan.x[0], plan.u[0], plan.stats.iterations)

    first = jax.jit(lq.solve)(mpc)
    x, u, iterations = jax.lax.scan(advance, first, 0.1 * jnp.arange(1, 60))[1]
    assert (
        x[-1, 0] == pytest.approx(0.6, abs=1e-6) and np.median(iterations) < first.stats.iterations
    )
    for k in (0, 3, 6):
        assert (
            distance(u[k], Stepped(model.but(x0=np.asarray(x[k])), 0.1).within(2, limit).u[0])
            < 1e-6
        )


@pytest.mark.parametrize("x0", [(1e-12, 0), (1e-160, 0), (0, 0)])
@pytest.mark.every_case
def test_a_plant_that_has_all_but_come_to_rest(x0):
    problem = cart(x0).problem(dt=0.1)
    solution = lq.solve(lq.constrained(problem, u_min=-1, u_max=1, x_min=[-5, -0.7]))
    assert np.abs(solution.u - lq.solve(problem).u).max() <= 1e-7 * (x0[0] or 1e-9)


@pytest.mark.full
def test_a_shifted_model_tabulates_its_reference_anew():
    tracking = lambda t0, x0: lq.Problem(0, 1, 1, 0.01, x_ref=jnp.sin, t0=t0, T=t0 + 1, x0=x0)
    posed = lambda *start: lq.constrained(lq.discretize(tracking(*start), 0.25), u_min=-0.5)
    assert distance(lq.solve(posed(0, 0).shifted(2, 1)).u, lq.solve(posed(2, 1)).u) < 1e-7


def pendulum(t, x, u):
    return jnp.array([x[0] + 0.2 * x[1], x[1] + 0.2 * (u[0] - jnp.sin(x[0]) + 0.1 * t)])


def test_a_nonlinear_model_against_a_general_optimiser():
    """One row of the path constraint is on x alone, and so holds at T too."""
    cost, rows = (
        lambda t, x, u: x @ x + u @ u / 5,
        lambda t, x, u: jnp.array([u[0] ** 2 - 0.6 - x[0] ** 2 / 9, 0.5 - x[0]]),
    )
    given = dict(controls=1, T=3, dt=0.2, x0=[1.5, 0], final_cost=lambda x: 9 * x[0] ** 2)
    passing = lq.Waypoints(1.4, [-0.3], [0, 1])
    solution = lq.solve(
        lq.NonlinearProblem(pendulum, cost, path_constraint=rows, waypoints=passing, **given)
    )

    @jax.jit
    def played(u):
        advance = lambda x, row: (
            pendulum(row[0], x, row[1]),
            (x, cost(row[0], x, row[1]), rows(row[0], x, row[1])),
        )
        end, (x, costs, g) = jax.lax.scan(
            advance, jnp.array([1.5, 0]), (0.2 * jnp.arange(15), u[:, None])
        )
        return costs.sum() + 9 * end[0] ** 2, -jnp.append(g, 0.5 - end[0]), x[7, 1] + 0.3

    part = lambda i: dict(
        fun=lambda u: np.array(played(u)[i]), jac=jax.jit(jax.jacobian(lambda u: played(u)[i]))
    )
    constraints = [part(1) | dict(type="ineq"), part(2) | dict(type="eq")]
    wanted = minimize(x0=np.zeros(15), constraints=constraints, tol=1e-14, **part(0))
    assert distance(solution.u[:-1, 0], wanted.x) < 1e-5 and solution.cost == pytest.approx(
        wanted.fun, rel=1e-8
    )
    assert solution.x[-1, 0] == pytest.approx(0.5)


def test_brock_and_mirmans_growth():
    """The share that is saved with k steps to go is s (1 − sᵏ⁻¹) / (1 − sᵏ), for s = αβ. The
    utility has no value at T, where nothing is left."""
    alpha, beta, steps = 0.4, 0.9, 120
    rest = lambda t, x, u: x**alpha - u
    utility = lambda t, x, u: -(beta**t) * jnp.log(u[0])
    model = lq.NonlinearProblem(rest, utility, controls=1, T=steps, dt=1, x0=0.1, u_min=0, x_min=0)
    solution, s, k = lq.solve(model, guess=0.1), alpha * beta, np.arange(steps, 0, -1)
    saved = solution.x[1:, 0] / solution.x[:-1, 0] ** alpha
    assert distance(saved, s * (1 - s ** (k - 1)) / (1 - s**k)) < 1e-5


def test_a_free_start_and_a_periodic_path():
    """The least cost of x⁺ = x / 2 + u + (−1)ᵗ over a period of two steps."""
    model = lq.NonlinearProblem(
        lambda t, x, u: x / 2 + u + jnp.cos(np.pi * t),
        lambda t, x, u: x @ x + u @ u,
        boundary_equality=lambda start, end: end - start,
        **dict(controls=1, T=2, dt=1, x0=0, x0_min=-INF),
    )
    assert lq.solve(model).x[:, 0] == pytest.approx(np.array([-1, 1, -1]) * 6 / 13, rel=1e-7)


def test_a_nonlinear_game_leaves_no_player_a_gain():
    rates = lambda t, x, u: pendulum(t, x, u[:1] + u[1] * jnp.cos(x[0]))
    costs = [lambda t, x, u: (x[0] - 1) ** 2 + u[0] ** 2, lambda t, x, u: x @ x + 2 * u[1] ** 2]
    game = lq.NonlinearGame(rates, costs, controls=[1, 1], T=3, dt=0.2, x0=[0.8, 0], u_max=[0.4, 9])
    solution = lq.solve(game)

    def paid(u):
        advance = lambda x, row: (
            rates(row[0], x, row[1]),
            jnp.stack([cost(row[0], x, row[1]) for cost in costs]),
        )
        return jax.lax.scan(advance, jnp.array([0.8, 0]), (0.2 * jnp.arange(15), u))[1].sum(0)

    u = solution.u[:-1]
    slopes = np.einsum("iki->ki", jax.jacobian(paid)(u))
    assert distance(solution.cost, paid(u)) < 1e-9 and u[:, 0].max() == pytest.approx(0.4)
    assert np.abs(np.minimum(u - slopes, [0.4, 9]) - u).max() < 1e-7
    assert lq.nash_gap(game, solution).max() < 1e-7


def test_what_discrete_time_refuses():
    given = dict(dynamics=pendulum, T=1, dt=0.2, x0=[1, 0])
    cost = lambda t, x, u: u @ u
    with pytest.raises(ValueError, match="T_min and T_max are not supported with dt"):
        lq.NonlinearProblem(cost=cost, controls=1, T_min=0.5, **given)
    with pytest.raises(
        ValueError, match='dt is not supported in a NonlinearGame with equilibrium="feedback"'
    ):
        lq.NonlinearGame(costs=[cost] * 2, controls=[1, 1], equilibrium="feedback", **given)
    with pytest.raises(ValueError, match="waypoints' ts must be among the steps' times"):
        lq.NonlinearProblem(cost=cost, controls=1, waypoints=lq.Waypoints(0.5, [0, 0]), **given)
    with pytest.raises(ValueError, match="multiple of dt"):
        lq.NonlinearProblem(cost=cost, controls=1, **given | dict(T=1.1))


@pytest.mark.full
def test_two_players_who_share_a_limit():
    """With one multiplier for both, their equilibrium is the minimum of their costs' sum."""
    given = dict(T=3, dt=0.25, x0=[0, 0, 1, 0], u_min=-1, u_max=1)
    given["path_constraint"] = lambda t, x, u: 0.5 + x[0] - x[2]
    following = lambda t, x, u: x + jnp.array([x[1], u[0] - x[1] ** 3, x[3], u[1]]) / 4
    costs = [lambda t, x, u: (x[0] - 2) ** 2 + u[0] ** 2, lambda t, x, u: 3 * x[2] ** 2 + u[1] ** 2]
    game = lq.NonlinearGame(following, costs, controls=[1, 1], **given)
    total = lambda *args: costs[0](*args) + costs[1](*args)
    early = lq.solve(game, max_iterations=5, throw=False)
    solution = lq.solve(game, guess=early)
    assert not early.ok and lq.nash_gap(game, solution).max() < 1e-4
    assert (
        distance(solution.u, lq.solve(lq.NonlinearProblem(following, total, controls=2, **given)).u)
        < 1e-6
    )
