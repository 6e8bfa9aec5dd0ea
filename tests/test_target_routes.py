"""Targets with each route, in games, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq

from .oracles import scalar_problem
from .test_targets import DOUBLE, rest_to_rest


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": lq.SP4(), "steps": 40},
        {"method": lq.DormandPrince(), "steps": 600, "ts": [0.7, 2]},
    ],
    ids=["default", "splitting", "blocks"],
)
@pytest.mark.slow
def test_other_routes(options):
    solution = lq.solve(rest_to_rest(3.0, 2.0, lambda t: jnp.eye(2, k=1) + 0 * t), **options)
    assert solution.cost == pytest.approx(13.5, rel=1e-8)
    np.testing.assert_allclose(solution.x[-1], [3, 0], atol=1e-6)
    assert solution.control(0.5, [7.0, 7.0]) == pytest.approx(2.25, rel=1e-6)


@pytest.mark.newest
@pytest.mark.slow
def test_two_traders():
    solution = lq.solve(lq.examples.trading_game())
    np.testing.assert_allclose(solution.x[50], [1.3182603879, 1.4699767480], atol=1e-9)
    np.testing.assert_allclose(solution.x[-1], [1, 3], atol=1e-12)


@pytest.mark.slow
def test_a_player_without_a_target():
    # With no other costs the second does nothing, and the first does all.
    game = lq.Game(0, [1, 1], 0, [1, 1], T=2, x0=0, xT=[4, None], discount=[0, 0.5])
    np.testing.assert_allclose(lq.solve(game).cost, [8, 0], atol=1e-12)


@pytest.mark.slow
@pytest.mark.newest
def test_a_stiff_varying_problem():
    # x′ = −k x + k u with cost u², in the time s = t + t²/2.
    k, speed = 1e5, lambda t: 1 + t
    problem = lq.Problem(lambda t: -k * speed(t), lambda t: k * speed(t), 0, speed, T=1, x0=1, xT=3)
    solution = lq.solve(problem)
    assert solution.x[-1, 0] == pytest.approx(3, rel=1e-9)
    assert solution.cost == pytest.approx(18 / k, rel=1e-7)
    assert solution.stats.steps < 1000


@pytest.mark.slow
def test_gradient_in_the_target():
    cost = lambda d, c: (
        lq.solve(
            lq.Problem(*DOUBLE, 0, 1, T=2, x0=[0, 0], xT=jnp.array([d, 0]), CT=c * jnp.eye(2))
        ).cost
    )
    np.testing.assert_allclose(jax.grad(cost, (0, 1))(3.0, 1.0), [9, -27], rtol=1e-9)


@pytest.mark.parametrize("target", [False, True], ids=["x0", "x0 and xT"])
@pytest.mark.parametrize("varying", [False, True], ids=["constant", "varying"])
@pytest.mark.slow
def test_a_batch_of_starts_shares_its_backward_pass(target, varying):
    A = (lambda t: jnp.eye(3, k=1) * jnp.cos(t)) if varying else np.eye(3, k=1)
    make = lambda x0, xT: lq.Problem(
        A, np.eye(3), np.eye(3), np.eye(3), T=1, x0=x0, xT=xT if target else None
    )
    batch = jax.vmap(lambda *ends: lq.solve(make(*ends), ts=[0.5]).u)
    text = jax.jit(batch).lower(*np.ones((2, 977, 3))).as_text()
    size = 6 if target else 3
    assert "977x" in text
    assert not any(
        "stablehlo.while" in line and f"977x1x{size}x{size}x" in line for line in text.splitlines()
    )


@pytest.mark.slow
@pytest.mark.full
def test_gradient_through_a_pole_that_the_target_removes():
    # The best path is straight, whatever the final weight.
    exact = lambda QT, xT, T: (1 - xT) ** 2 / T + QT * xT**2
    cost = lambda QT, xT, T: lq.solve(scalar_problem(Q=0.0, QT=QT, T=T, xT=xT)).cost
    slopes = lambda function: jax.grad(function, (0, 1, 2))(-5.0, 0.3, 1.5)
    np.testing.assert_allclose(slopes(cost), slopes(exact), rtol=1e-8)


@pytest.mark.slow
def test_a_failed_search_does_not_call_the_target_out_of_reach():
    # Bad data between the outputs stop the trial pass before the input has acted.
    B = lambda t: jnp.where(t < 0.5, 1, jnp.where(jnp.abs(t - 1.5) < 0.1, jnp.nan, 0))
    solution = lq.solve(scalar_problem(B=B, xT=3.0), ts=[2.0], throw=False)
    assert solution.status == lq.Status.INVALID_INPUT
