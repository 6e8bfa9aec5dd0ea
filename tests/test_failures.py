"""Problems with no solution, alone and inside a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq

from .oracles import pole_game, scalar_problem

ESCAPE = 2 - np.pi / 2


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (1, {}),
        (2, {}),
        (2, {"method": lq.DormandPrince()}),
        pytest.param(2, {"method": lq.SP4(), "steps": 1}, marks=pytest.mark.slow),
        pytest.param(2, {"method": lq.Magnus(6), "steps": 3}, marks=pytest.mark.slow),
        pytest.param(1, {"method": lq.Composition(2)}, marks=pytest.mark.slow),
    ],
)
def test_finite_escape(n, options):
    problem = lq.Problem(np.zeros((n, n)), np.eye(n), -np.eye(n), np.eye(n), T=2, x0=np.ones(n))
    with pytest.raises(lq.SolveError, match="finite escape at t = 0.4292") as caught:
        lq.solve(problem, **options)
    assert caught.value.escape_time == pytest.approx(ESCAPE, abs=1e-7)
    solution = lq.solve(problem, throw=False, **options)
    assert solution.status == lq.Status.FINITE_ESCAPE
    assert not solution.ok
    assert all(
        np.isnan(a).all() for a in (solution.x, solution.u, solution.P, solution.K, solution.cost)
    )


def test_many_poles_report_the_latest():
    assert lq.solve(scalar_problem(Q=-1e4, T=50), throw=False).escape_time == pytest.approx(
        50 - np.pi / 200, abs=1e-7
    )


def test_escape_in_a_feedback_game():
    # Two equal players: −P′ = −1 − 3P².
    game = lq.Game(0, [1, 1], [-1, -1], [1, 1], T=2, x0=1, equilibrium="feedback")
    assert lq.solve(game, throw=False).escape_time == pytest.approx(2 - np.pi / 12**0.5, abs=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"method": lq.DormandPrince()}, {"method": lq.DormandPrince(), "steps": 20}]
)
@pytest.mark.slow
def test_open_loop_equilibrium_outlives_a_pole(options):
    solution = lq.solve(pole_game(), **options)
    assert solution.escape_time == pytest.approx(0.46359215, abs=1e-7)
    np.testing.assert_allclose(solution.x[-1], [0.45354084086, -0.57310757069], atol=1e-9)
    np.testing.assert_allclose(solution.cost, [2.37987109859, 1.36522973764], atol=1e-8)


@pytest.mark.slow
def test_a_splitting_cannot_cross_that_pole():
    with pytest.raises(lq.SolveError, match="needs P throughout"):
        lq.solve(pole_game(), lq.SP2(), steps=20)


def test_a_player_who_can_gain_without_limit():
    # The weights cancel in the game's equations, which have a solution on any horizon.
    game = lambda T: lq.Game(0, [1, 1], [-1, 2], [1, 1], T=T, x0=1)
    assert lq.solve(game(1.5)).ok
    with pytest.raises(lq.SolveError, match="without limit") as caught:
        lq.solve(game(2))
    assert caught.value.escape_time == pytest.approx(ESCAPE, abs=1e-7)


def test_overflow_is_reported():
    with pytest.raises(lq.SolveError, match="overflowed"):
        lq.solve(scalar_problem(A=10, B=0, T=100))


def test_unreachable_tolerance_is_reported():
    with pytest.raises(lq.SolveError, match="above rtol") as caught:
        lq.solve(scalar_problem(), rtol=1e-20)
    assert caught.value.status == lq.Status.NOT_CONVERGED


@pytest.mark.slow
def test_weight_that_turns_invalid_names_the_player_and_time():
    game = lq.Game(0, [1, 1], [1, 1], [1, lambda t: t - 0.5], T=1, x0=1)
    with pytest.raises(ValueError, match=r"R\[1\] \(player 1\) at t = 0\.[45].* positive definite"):
        lq.solve(game)
    assert lq.solve(game, throw=False).status == lq.Status.INVALID_INPUT


@pytest.mark.slow
@pytest.mark.newest
def test_each_member_of_a_batch_fails_alone():
    def cost(row):
        solution = lq.solve(
            scalar_problem(Q=row[0], R=row[1], T=row[2], x0=row[3]), ts=row[2:3] / 2
        )
        return solution.cost, solution

    rows = jnp.array(
        [[1, 1, 2, 1], [-1, 1, 2, 1], [1, -1, 2, 1], [1, 1, -2, 1], [1, 1, 2, jnp.nan]], float
    )
    (costs, solutions), gradients = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True)))(rows)
    np.testing.assert_array_equal(solutions.status, [0, 1, 2, 2, 2])
    assert np.isnan(costs[1:]).all()
    assert np.isnan(gradients[1:]).all()
    assert costs[0] == pytest.approx(np.tanh(2))
    np.testing.assert_allclose(gradients[0, 2:], [1 / np.cosh(2) ** 2, 2 * np.tanh(2)])
    with pytest.raises(lq.SolveError, match="4 of 5 solves failed. Member 1: .* finite escape"):
        solutions.raise_for_status()
