"""`shifted`, and solves that start from the last."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq
from benchmarks.nonlinear_models import contested_pendulum, rayleigh

from .oracles import distance


def tracking(**more):
    cost = lambda t, x, u: (x[0] - jnp.sin(t)) ** 2 + u @ u
    return lq.NonlinearProblem(lambda t, x, u: u, cost, controls=1, **dict(T=2, x0=0) | more)


def test_the_horizon_keeps_its_length():
    model = tracking(t0=0.5, T_min=1, T_max=3).shifted(4, [0.25])
    assert (model.t0, model.T, model.x0[0]) == (4, 5.5, 0.25)
    np.testing.assert_array_equal(model.constraints.T_bounds, [4.5, 6.5])
    with pytest.raises(ValueError, match=r"x of shape \(1,\)"):
        model.shifted(1, [0, 0])


@pytest.mark.slow
def test_warm_solves_share_the_first_program(compilations):
    game = contested_pendulum("open_loop")
    first = lq.solve(game)
    x = np.asarray(first.x)[3] * 1.01
    compilations.clear()
    warm, cold = (lq.solve(game.shifted(0.09, x), guess=guess) for guess in (first, None))
    assert not compilations
    assert warm.stats.iterations < cold.stats.iterations
    assert distance(warm.x, cold.x) < 1e-6 and warm.ts[-1] == pytest.approx(3.09)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["control", "game"])
def test_a_loop_goes_on_after_a_step_that_fails(kind):
    """The third measurement is beyond the bound on x."""
    costs = [lambda t, x, u, i=i: (x[0] - (i + 1) * jnp.sin(t)) ** 2 + u[i] ** 2 for i in range(2)]
    game = lq.NonlinearGame(
        lambda t, x, u: u[:1] + u[1:], costs, controls=[1, 1], T=2, x0=0, x_max=0.5
    )
    model = game if kind == "game" else tracking(x_max=0.5)
    ts, xs = 0.1 * np.arange(1, 6), np.array([0.05, 0.1, 2, 0.2, 0.25])
    solve = lambda model, guess=None: lq.solve(model, guess=guess, rtol=1e-3, steps=16)

    def replan(last, measured):
        plan = solve(model.shifted(*measured), last)
        return plan, (plan.status, plan.u[0], plan.stats.iterations)

    loop = jax.jit(lambda first: jax.lax.scan(replan, first, (ts, xs))[1])
    status, u, iterations = loop(solve(model))
    np.testing.assert_array_equal(status, [0, 0, lq.Status.INFEASIBLE, 0, 0])
    for k in (1, 3):
        cold = solve(model.shifted(ts[k], xs[k]))
        assert distance(u[k], cold.u[0]) < 2e-3 and iterations[k] < cold.stats.iterations


@pytest.mark.slow
def test_a_failed_first_solve_is_no_guess():
    failed = lq.solve(rayleigh().shifted(0, [jnp.nan, 0]), throw=False)
    assert failed.status == lq.Status.INVALID_INPUT
    assert lq.solve(rayleigh(), guess=failed).cost == pytest.approx(29.376079656, rel=1e-9)
