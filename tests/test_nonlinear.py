"""Nonlinear control and games. The given values are from SciPy's `solve_bvp`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import lqjax as lq
from benchmarks.nonlinear_models import contested_pendulum, pendulum, rayleigh, shared_unicycle

from .oracles import distance, random_model

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
pushed = lambda t, x, u: u


@pytest.mark.newest
def test_rayleigh():
    solution = lq.solve(rayleigh())
    assert solution.cost == pytest.approx(29.376079656, rel=1e-9)
    assert solution.error < 1e-6
    assert len(lq.plot.states(solution, Figure().subplots()).lines) == 2


@pytest.mark.slow
def test_bounds_hold_at_every_output_and_in_the_law():
    solution = lq.solve(rayleigh(u_min=-1, u_max=1))
    assert solution.cost == pytest.approx(42.8074376, rel=2e-7)
    assert np.abs(solution.u).max() == 1
    assert np.abs(solution.control(solution.ts, 9 + solution.x)).max() == 1


@pytest.mark.slow
def test_swing_up():
    solution = lq.solve(pendulum())
    assert solution.cost <= 2.6175485
    u = lambda t: np.interp(t, solution.ts, solution.u[:, 0])
    rates = lambda t, y: [y[1], u(t) - np.sin(y[0]), u(t) ** 2]
    angle, speed, effort = solve_ivp(rates, (0, 6), [0, 0, 0], rtol=1e-9, max_step=0.01).y[:, -1]
    assert effort + 50 * ((angle - np.pi) ** 2 + speed**2) == pytest.approx(
        float(solution.cost), rel=1e-3
    )


@pytest.mark.parametrize(
    ("make", "equilibrium", "costs"),
    [
        slow(shared_unicycle, "open_loop", [84.058476219, 0.997282960]),
        slow(shared_unicycle, "feedback", [84.058476219, 0.997282960]),
        slow(contested_pendulum, "open_loop", [1.615651326, 2.564241465]),
        slow(contested_pendulum, "feedback", [1.414575729, 2.324900641]),
    ],
)
def test_games(make, equilibrium, costs):
    solution = lq.solve(make(equilibrium))
    np.testing.assert_allclose(solution.cost, costs, rtol=1e-7)
    if (make, equilibrium) == (contested_pendulum, "feedback"):
        np.testing.assert_allclose(solution.x[-1], [0.195350209, -0.519037243], atol=1e-7)


@pytest.mark.parametrize("equilibrium", ["open_loop", "feedback"])
@pytest.mark.slow
@pytest.mark.full
def test_a_linear_quadratic_game_written_as_functions(equilibrium):
    m, own = random_model(n=2, varying=False), [slice(0, 2), slice(2, 3)]

    def cost(i):
        other = lambda u: u[own[1 - i]] @ m.R_cross[i][1 - i] @ u[own[1 - i]]
        mine = lambda x, v: x @ m.Q[i] @ x + 2 * x @ m.N[i] @ v + v @ m.R[i] @ v
        return lambda t, x, u: mine(x, u[own[i]]) + other(u)

    game = lq.NonlinearGame(
        lambda t, x, u: m.A @ x + np.hstack(m.B) @ u,
        [cost(0), cost(1)],
        final_costs=[lambda x, QT=QT: x @ QT @ x for QT in m.QT],
        controls=[2, 1],
        equilibrium=equilibrium,
        **dict(T=m.T, t0=m.t0, x0=m.x0),
    )
    solution, wanted = lq.solve(game), lq.solve(m.game(equilibrium))
    for name in ("x", "u", "P", "K", "cost"):
        assert distance(getattr(solution, name), getattr(wanted, name)) < 1e-6
    assert distance(solution.x, wanted.x) < 10 * solution.error
    assert distance(solution.evaluate(0.777).K, wanted.evaluate(0.777).K) < 1e-6
    assert solution.player(1).u.shape == (101, 1)


@pytest.mark.slow
def test_a_nearby_solution_needs_few_iterations_and_new_numbers_no_compilation(compilations):
    first = lq.solve(rayleigh())
    lq.solve(rayleigh(0.15), guess=first)
    compilations.clear()
    warm = lq.solve(rayleigh(0.13, T=2.4, x0=(-4.9, -5.1)), guess=first)
    cold = lq.solve(rayleigh(0.13, T=2.4, x0=(-4.9, -5.1)))
    assert not compilations
    assert warm.stats.iterations <= 5 < cold.stats.iterations
    assert distance(warm.x, cold.x) < 1e-6


@pytest.mark.slow
def test_a_guess_picks_the_minimum_and_a_saddle_is_left():
    wells = lq.NonlinearProblem(
        pushed, lambda t, x, u: u @ u, final_cost=lambda x: (x @ x - 1) ** 2, controls=1, T=1, x0=0
    )
    # From x = 0, which is stationary, the best constant speed has v² = 1/2.
    assert lq.solve(wells).cost == pytest.approx(0.75)
    for sign in (-1.0, 1.0):
        solution = lq.solve(wells, guess=lambda t, sign=sign: sign)
        assert solution.x[-1, 0] == pytest.approx(sign * 0.5**0.5)


@pytest.mark.slow
def test_a_guess_that_is_absurdly_large_sets_no_scale():
    cost = lambda t, x, u: x @ x + u @ u
    model = lq.NonlinearProblem(lambda t, x, u: 3 * x + u, cost, controls=1, T=9, x0=1)
    wanted = lq.solve(lq.Problem(3, 1, 1, 1, T=9, x0=1))
    for guess in (0.0, lambda t: (jnp.exp(3 * t), 0.0)):
        assert distance(lq.solve(model, guess=guess).x, wanted.x) < 3e-6


@pytest.mark.slow
def test_a_stationary_point_with_no_minimum_is_not_ok():
    # Both states pass their conjugate points together.
    model = lambda T: lq.NonlinearProblem(
        pushed, lambda t, x, u: u @ u - x @ x, controls=2, T=T, x0=[1, 1]
    )
    assert lq.solve(model(1.5)).cost == pytest.approx(-2 * np.tan(1.5))
    with pytest.raises(lq.SolveError, match="local minimum.*residual"):
        lq.solve(model(2.0))


@pytest.mark.slow
@pytest.mark.full
def test_dynamics_that_blow_up():
    model = lq.NonlinearProblem(
        lambda t, x, u: x**2 + u,
        lambda t, x, u: u @ u + x @ x,
        controls=1,
        T=3,
        x0=1,
        u_min=-0.1,
        u_max=0.1,
    )
    with pytest.raises(lq.SolveError, match="did not converge") as caught:
        lq.solve(model, steps=64)
    assert "lower bound" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.full
def test_a_coarse_mesh_says_how_many_steps_to_ask_for():
    coarse = jax.jit(lambda model: lq.solve(model, steps=12))(rayleigh())
    with pytest.raises(lq.SolveError, match="Ask for steps=") as caught:
        coarse.raise_for_status()
    steps = int(re.search(r"steps=(\d+)", str(caught.value))[1])
    solution, accurate = lq.solve(rayleigh(), steps=steps), lq.solve(rayleigh(), rtol=3e-9)
    assert distance(solution.x, accurate.x) < 10 * solution.error


@pytest.mark.parametrize(
    "make",
    [
        lambda p: contested_pendulum("open_loop", p[0], 3 * p[1], jnp.array([0.8 * p[2], 0])),
        lambda p: contested_pendulum("feedback", p[0], 3 * p[1], jnp.array([0.8 * p[2], 0])),
        lambda p: rayleigh(0.14 * p[0], 2.5 * p[1], u_min=-p[2], u_max=1),
    ],
    ids=["open loop", "feedback", "bounds"],
)
@pytest.mark.slow
def test_gradients(make):
    both = jax.value_and_grad(lambda p: jnp.sum(lq.solve(make(p), ts=[1.0]).cost ** 2))
    ones, direction = jnp.ones(3), jnp.array([0.5, -0.3, 0.7])
    wanted = (both(ones + 1e-3 * direction)[0] - both(ones - 1e-3 * direction)[0]) / 2e-3
    assert both(ones)[1] @ direction == pytest.approx(float(wanted), rel=1e-5)


@pytest.mark.slow
@pytest.mark.full
def test_forward_mode_in_the_path_of_a_batch():
    path = lambda goal: lq.solve(contested_pendulum("open_loop", goal), ts=[1.0]).u[0]
    goals = jnp.array([0.999, 1.0, 1.001])
    u, slopes = jax.jit(jax.vmap(lambda goal: jax.jvp(path, (goal,), (1.0,))))(goals)
    np.testing.assert_allclose(slopes[1], (u[2] - u[0]) / 0.002, rtol=1e-5)


def lifted(goal):
    cost = lambda t, x, u: u @ u + jnp.where(t < 0.3, 0, (x[0] - goal) ** 2)
    return lq.NonlinearProblem(
        lambda t, x, u: u - x**3, cost, controls=1, T=1, x0=0, breakpoints=[0.3]
    )


@pytest.mark.slow
@pytest.mark.full
def test_sweep_and_tune():
    ends = lq.sweep(lifted, np.array([1.0, 2.0]), select=lambda s: s.x[-1, 0], progress=False)
    loss, guess = lambda s: (s.x[-1, 0] - ends[1]) ** 2, lq.solve(lifted(1.0))
    result = lq.tune(lifted, 1.0, loss, guess=guess, progress=False)
    assert result.converged and result.params == pytest.approx(2, rel=1e-6)


@pytest.mark.slow
@pytest.mark.full
def test_nash_gap():
    solution = lq.solve(contested_pendulum("open_loop"))
    assert np.all(lq.nash_gap(contested_pendulum("open_loop"), solution) < 1e-8)
    gaps = lq.nash_gap(contested_pendulum("open_loop", 2.0), solution)
    assert gaps[1] < 1e-8 < 0.1 < gaps[0]


@pytest.mark.slow
@pytest.mark.full
def test_exports_for_cuda():
    cost = jax.vmap(jax.grad(lambda goal: lq.solve(contested_pendulum("feedback", goal)).cost[0]))
    module = jax.export.export(jax.jit(cost), platforms=["cuda"])(np.ones(2)).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", module)


@pytest.mark.slow
@pytest.mark.parametrize("equilibrium", ["open_loop", "feedback"])
def test_the_smallest_mesh_is_traced(equilibrium):
    for model in (rayleigh(), contested_pendulum(equilibrium)):
        assert jax.eval_shape(lambda model: lq.solve(model, steps=1).x, model).shape == (101, 2)


PLAIN = dict(dynamics=pushed, cost=lambda t, x, u: u @ u, controls=1, T=1, x0=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(x0=[0, 0]), r"dynamics must return shape \(2,\)"),
        (dict(cost=lambda t, x, u: jnp.append(x, u)), "cost must return one number"),
        (dict(cost=lambda t, x, u: np.sin(u[0])), "cost must be a function .* JAX can trace"),
        (dict(cost=lambda t, x, u: u[1] ** 2), "cost must index vectors of the sizes"),
        (dict(final_cost=lambda t, x: 0), "final_cost must be a function of x"),
        (dict(dynamics=3), "dynamics must be a function"),
        (dict(u_min=1, u_max=0), "u_min must not exceed u_max"),
        (dict(u_max=[1, 2]), "u_max must be one number or"),
        (dict(controls=0), "controls must be a positive integer"),
    ],
)
def test_bad_models(change, message):
    with pytest.raises(ValueError, match=message):
        lq.NonlinearProblem(**PLAIN | change)


def test_refusals():
    game = dict(controls=[1, 1], T=1, x0=[0, 0], equilibrium="feedback", u_max=1)
    with pytest.raises(ValueError, match='u_max are not supported with equilibrium="feedback"'):
        lq.NonlinearGame(pushed, [PLAIN["cost"]] * 2, **game)
    with pytest.raises(ValueError, match="method is not supported"):
        lq.solve(lq.NonlinearProblem(**PLAIN), lq.SP4())
    with pytest.raises(ValueError, match="guess is for nonlinear models"):
        lq.solve(lq.examples.pollution_game(), guess=jnp.sin)
