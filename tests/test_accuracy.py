"""Every kind of problem against SciPy."""

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline
from scipy.linalg import block_diag

import lqjax as lq

from .oracles import (
    Model,
    assert_matches,
    distance,
    open_loop_bvp,
    random_model,
    riccati,
    simulate,
    stackelberg_bvp,
    with_targets,
)

pytestmark = pytest.mark.accuracy


@pytest.mark.parametrize("equilibrium", ["open_loop", "feedback"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.newest
def test_nash_equilibrium(equilibrium, seed):
    model = random_model(seed)
    assert_matches(lq.solve(model.game(equilibrium)), riccati(model, equilibrium == "feedback"))


@pytest.mark.newest
def test_constant_open_loop_game():
    model = random_model(varying=False)
    assert_matches(lq.solve(model.game()), riccati(model), 1e-11)


@pytest.mark.slow
def test_control_problem_and_the_game_of_one_player():
    model = random_model(sizes=(2,))
    alone, game = lq.solve(model.problem()), lq.solve(model.game("feedback"))
    assert_matches(alone, riccati(model))
    assert (alone.P.shape, alone.K.shape, alone.cost.shape) == ((101, 3, 3), (101, 2, 3), ())
    assert (game.P.shape, game.cost.shape) == ((101, 1, 3, 3), (1,))
    assert distance(game.u, alone.u) < 1e-14


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-11])
@pytest.mark.slow
def test_tolerance_is_met_and_estimated(rtol):
    model = random_model(T=4.0)
    solution, wanted = lq.solve(model.game(), rtol=rtol), riccati(model)
    error = max(
        distance(solution.x, wanted.x(solution.ts)), distance(solution.P, wanted.P(solution.ts))
    )
    assert error < min(rtol, 10 * solution.error)
    assert solution.error <= rtol


@pytest.mark.parametrize(
    "method",
    [lq.SP4(), lq.NearIntegrable((8, 4), backward=lq.CommutatorFree())],
    ids=["SP4", "near"],
)
@pytest.mark.slow
def test_variable_steps(method):
    model = random_model(coupled=False)
    loose, tight = (lq.solve(model.game(), method, rtol=rtol) for rtol in (1e-6, 1e-10))
    assert_matches(tight, riccati(model), 1e-10)
    assert_matches(loose, riccati(model), 1e-6)
    assert 3 < tight.stats.steps / loose.stats["steps"] < 30


@pytest.mark.parametrize("method", [lq.Composition(6), None], ids=["forward", "transition"])
@pytest.mark.slow
def test_outputs_between_fixed_steps(method):
    model = with_targets(random_model(sizes=(2,)))
    solution = lq.solve(model.problem(), method, steps=16, ts=[0.3, 0.3, 1.01, 1.75])
    assert_matches(solution, open_loop_bvp(model), 1e-7)
    assert solution.stats.steps == 16


@pytest.mark.slow
def test_many_steps_run_in_blocks():
    model = random_model(n=2, coupled=False)
    solution = lq.solve(
        model.game(),
        lq.SP4(exponential="taylor", restart_every=7),
        steps=700,
        ts=[0.25, 0.777, 1.75],
    )
    assert_matches(solution, riccati(model), 1e-11)


@pytest.mark.parametrize("sizes", [(2,), (2, 1)])
@pytest.mark.slow
def test_tracking(sizes):
    model = with_targets(random_model(sizes=sizes))
    solution = lq.solve(model.game())
    assert_matches(solution, open_loop_bvp(model))
    assert distance(solution.P, riccati(random_model(sizes=sizes)).P(solution.ts)) < 1e-8
    np.testing.assert_allclose(
        solution.u, solution.feedforward - np.einsum("trn,tn->tr", solution.K, solution.x)
    )


@pytest.mark.slow
def test_stackelberg():
    model = with_targets(random_model()).but(N=None)
    solution = lq.solve(model.game("stackelberg"))
    assert_matches(solution, stackelberg_bvp(model))
    assert solution.cost[0] < open_loop_bvp(model).cost[0]


def zero_sum():
    model = random_model(varying=False, coupled=False)
    (Q, _), (R0, R1), (QT, _) = model.Q, model.R, model.QT
    R1 = 10 * R1
    game = lq.ZeroSumGame(model.A, model.B, Q, [R0, R1], QT=QT, x0=model.x0, T=model.T, t0=model.t0)
    return game, model.but(
        Q=[Q, -Q], QT=[QT, -QT], R=[R0, R1], R_cross=[[0 * R0, -R1], [-R0, 0 * R1]]
    )


@pytest.mark.slow
def test_zero_sum_game_is_the_feedback_game_with_opposite_costs():
    game, model = zero_sum()
    saddle, general = lq.solve(game), lq.solve(model.game("feedback"))
    assert_matches(general, riccati(model, feedback=True))
    assert distance(saddle.u, general.u) < 1e-8
    assert distance(saddle.player(1).P, general.player(1).P) < 1e-8
    assert saddle.cost == -saddle.player(1).cost == pytest.approx(float(general.cost[0]), rel=1e-8)


def test_scalar_saddle_point():
    game = lq.ZeroSumGame(0.3, [1, 1], 1, [1, 4], QT=1, T=1, x0=1)
    assert lq.solve(game).cost == pytest.approx(1.49548893, abs=1e-8)


@pytest.mark.parametrize("kind", ["open_loop", "feedback", "zero_sum"])
@pytest.mark.parametrize("player", [0, 1])
def test_a_player_who_deviates_does_worse(kind, player):
    game, model = zero_sum() if kind == "zero_sum" else (random_model().game(kind), random_model())
    solution = lq.solve(game)
    K, u = (make_interp_spline(solution.ts, values, k=7) for values in (solution.K, solution.u))

    def cost(size):
        def controls(t, x):
            played = np.split(u(t) if kind == "open_loop" else -K(t) @ x, [2])
            played[player] += size * np.cos(3 * t)
            return played

        return simulate(model, controls)[1][player]

    assert cost(0) == pytest.approx(float(solution.player(player).cost), rel=1e-7)
    assert min(cost(0.01), cost(-0.01)) > cost(0) + 1e-6


@pytest.mark.slow
def test_cooperation():
    model, weights = random_model(varying=False), np.array([0.3, 0.7])
    blend = lambda parts: sum(w * part for w, part in zip(weights, parts, strict=True))
    R = block_diag(
        blend([model.R[0], model.R_cross[1][0]]), blend([model.R_cross[0][1], model.R[1]])
    )
    N = np.hstack([w * N for w, N in zip(weights, model.N, strict=True)])
    team = riccati(
        Model(
            model.A,
            [np.hstack(model.B)],
            [blend(model.Q)],
            [R],
            [blend(model.QT)],
            model.x0,
            model.T,
            model.t0,
            [N],
        )
    )
    problem = model.game().cooperative(weights)
    solution = lq.solve(problem)
    assert isinstance(problem, lq.Problem)
    np.testing.assert_allclose(problem.R, R)
    assert solution.cost == pytest.approx(team.cost[0], rel=1e-9)
    own = simulate(model, lambda t, x: np.split(team.controls(t, x)[0], [2]))[1]
    assert distance([solution.player(i).cost for i in (0, 1)], own) < 1e-9


@pytest.mark.slow
def test_lending_game_has_its_closed_form():
    banks, a, q, epsilon, c = 5, 1.0, 1.0, 2.0, 1.0
    solution = lq.solve(lq.examples.lending_game(banks, a=a, q=q, epsilon=epsilon, c=c))
    quadratic, source = 1 - 1 / banks**2, epsilon - q**2
    up, down = -(a + q) + np.array([1, -1]) * np.sqrt((a + q) ** 2 + quadratic * source)
    decay = np.exp((up - down) * (1 - np.asarray(solution.ts)))
    eta = (source * (decay - 1) + c * (up * decay - down)) / (
        c * quadratic * (decay - 1) - down * decay + up
    )
    gap = solution.x.mean(axis=1, keepdims=True) - solution.x
    assert distance(solution.u, (q + (1 - 1 / banks) * eta)[:, None] * gap) < 1e-8


def test_evaluate_and_control_anywhere():
    model = random_model(0)
    solution, wanted = lq.solve(model.game()), riccati(model)
    ts = np.array([0.25, 0.4321, 1.75])
    values = solution.evaluate(ts)
    assert distance(values.x, wanted.x(ts)) < 1e-8
    assert distance(values.P, wanted.P(ts)) < 1e-8
    x = np.array([1.0, -2.0, 3.0])
    assert distance(solution.control(ts, x)[1], np.concatenate(wanted.controls(ts[1], x))) < 1e-8
    with pytest.raises(ValueError, match=r"t must lie in \[t0, T\]"):
        solution.evaluate(2.0)
    assert len(repr(solution)) < 160
    assert "status=OK" in repr(solution)
