"""`discretize` against the continuous problem under held controls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import lqjax as lq

from .discrete_oracles import Stepped
from .oracles import TIGHT, distance, random_model, with_targets


def held(stepped, u):
    """The states at the samples, and each player's cost, in continuous time."""
    n = stepped.n

    def rates(t, y, u):
        z = np.r_[y[:n], 1, u]
        return np.r_[stepped.dynamics(t)[:n] @ z, stepped.forms(t) @ z @ z]

    ys = [np.r_[stepped.model.x0, np.zeros(len(stepped.players))]]
    for early, late, own in zip(stepped.ts, stepped.ts[1:], u, strict=False):
        ys.append(solve_ivp(rates, (early, late), ys[-1], args=(own,), **TIGHT).y[:, -1])
    end = np.append(ys[-1][:n], 1)
    return np.array(ys)[:, :n], ys[-1][n:] + stepped.finals() @ end @ end


def test_van_loans_matrices():
    model, dt = random_model(0, sizes=(2,), varying=False), 0.5
    sampled = lq.discretize(model.problem(), dt)
    F = np.block([[model.A, model.B[0]], [np.zeros((2, 5))]])
    W = np.block([[model.Q[0], model.N[0]], [model.N[0].T, model.R[0]]])
    both = expm(dt * np.block([[-F.T, W], [0 * F, F]]))
    assert distance(np.hstack([sampled.A, sampled.B]), both[5:8, 5:]) < 1e-14
    weights = np.block([[sampled.Q, sampled.N], [sampled.N.T, sampled.R]])
    assert distance(weights, both[5:, 5:].T @ both[:5, 5:]) < 1e-14


@pytest.mark.parametrize("kind", ["open_loop", "control", "feedback", "cooperative"])
@pytest.mark.slow
def test_costs_between_the_samples(kind):
    model, rates = (
        with_targets(random_model(1, sizes=(2,) if kind == "control" else (2, 1))),
        [0.3, 0.8],
    )
    if kind == "control":
        problem = model.problem(discount=0.3)
    else:
        problem = model.game(kind.replace("cooperative", "open_loop"), discount=rates)
    solution = lq.solve(
        lq.discretize(problem.cooperative([1, 2]) if kind == "cooperative" else problem, 0.5)
    )
    stepped, u = Stepped(model, 0.5, rates), np.asarray(solution.u)
    x, costs = held(stepped, u)
    assert distance(solution.x, x) < 1e-10 and distance(solution.player_costs, costs) < 1e-10
    for entry, owner in enumerate(stepped.owners if kind != "feedback" else ()):
        move = np.outer([0, 1, 0, 0], np.eye(u.shape[1])[entry])
        slopes = held(stepped, u + move)[1] - held(stepped, u - move)[1]
        assert abs(slopes @ [1, 2] if kind == "cooperative" else slopes[owner]) < 1e-9


@pytest.mark.slow
def test_noise_between_the_samples():
    """With no input, the expected cost is an integral of the variance."""
    a, g, rho, T = -0.7, 0.4, 0.3, 2
    solution = lq.solve(lq.discretize(lq.Problem(a, 0, 1, 1, noise=g, discount=rho, T=T, x0=0), 1))
    variance = lambda t: g**2 * np.expm1(2 * a * t) / (2 * a)
    assert solution.covariance[-1, 0, 0] == pytest.approx(variance(T), rel=1e-12)
    assert solution.cost == pytest.approx(
        quad(lambda t: np.exp(-rho * t) * variance(t), 0, T)[0], rel=1e-12
    )


@pytest.mark.slow
@pytest.mark.full
def test_a_pulse_within_a_step_and_its_slope():
    def end(start):
        pulse = lambda t: jnp.where(abs(t - start) < 5e-4, 1e3, 0)
        return lq.solve(lq.discretize(lq.Problem(-1, 0, 0, 1, c=pulse, T=2, x0=0), 1)).x[-1, 0]

    wanted = 2e3 * np.sinh(5e-4) * np.exp(0.37 - 2)
    assert jax.jit(jax.value_and_grad(end))(0.37) == pytest.approx((wanted, wanted), rel=1e-9)


@pytest.mark.parametrize("kind", ["zero_sum", "feedback"])
@pytest.mark.slow
@pytest.mark.full
def test_short_steps_tend_to_the_continuous_solution(kind):
    model = random_model(2, varying=False)
    given = dict(T=1, x0=model.x0, c=np.ones(3), r=[[1, 0], 3], discount=0.2)
    if kind == "zero_sum":
        game = lq.ZeroSumGame(model.A, model.B, model.Q[0], [model.R[0], 8], **given)
    else:
        game = lq.Game(
            model.A, model.B, model.Q, model.R, equilibrium=kind, noise=np.eye(3) / 4, **given
        )
    cost = lq.solve(game).cost
    coarse, fine = (distance(lq.solve(lq.discretize(game, dt)).cost, cost) for dt in (0.02, 0.01))
    # A feedback player reacts a step late, which is an error of the first order.
    assert coarse / fine == pytest.approx(4 if kind == "zero_sum" else 2, rel=0.15)


@pytest.mark.slow
@pytest.mark.full
def test_no_gap_in_a_zero_sum_game_whose_controls_have_prices():
    game = lq.ZeroSumGame(-1, [1, 1], 1, [1, 4], r=[0.5, 2], T=1, x0=1)
    for own in (game, lq.discretize(game, 0.25)):
        assert lq.nash_gap(own, lq.solve(own)).max() < 1e-14


def test_a_gain_that_is_held_too_long_and_the_digital_one():
    plant = lq.Problem([[0, 1], [10, 0]], [0, 1], np.diag([100, 1]), 0.01)
    sampled = lq.discretize(plant, 0.15)
    radius = lambda problem: max(
        abs(np.linalg.eigvals(sampled.A - sampled.B @ lq.steady_state(problem).K))
    )
    assert radius(plant) > 1 > 0.5 > radius(sampled)
