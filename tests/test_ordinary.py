"""Problems that look harmless, and that a careless solver gets wrong or refuses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq

from .oracles import Model, distance, riccati, scalar_problem

pytestmark = pytest.mark.accuracy

GRAMIAN = (1 - np.exp(-2)) / 2


@pytest.mark.parametrize("A", [-1.0, lambda t: 0 * t - 1], ids=["constant", "varying"])
@pytest.mark.parametrize("weight", [1e7, 1e13, 1e14, 1e19])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.slow
def test_heavy_final_weight_with_a_reference(A, weight, dtype, rtol):
    solution = lq.solve(lq.Problem(A, 1, 0, 1, T=1, x0=0, x_ref=1, QT=dtype(weight)))
    wanted, ts = 1 / (GRAMIAN + 1 / weight), np.asarray(solution.ts, float)
    assert solution.x.dtype == dtype
    assert solution.cost == pytest.approx(wanted, rel=rtol)
    assert distance(solution.u[:, 0], wanted * np.exp(ts - 1)) < rtol
    assert distance(solution.x[:, 0], wanted * np.sinh(ts) / np.e) < rtol


@pytest.mark.slow
def test_heavy_final_weight_with_a_moving_reference():
    solution = lq.solve(lq.Problem(-1, 1, 0, 1, T=1, x0=0, x_ref=lambda t: 3 * t - 2, QT=1e19))
    assert solution.cost == pytest.approx(1 / GRAMIAN, rel=1e-8)
    assert solution.evaluate(0.995).u[0] == pytest.approx(np.exp(-0.005) / GRAMIAN, rel=1e-8)


@pytest.mark.slow
def test_heavy_final_weight_has_the_right_gradient_in_its_reference():
    cost = lambda r: lq.solve(lq.Problem(-1, 1, 0, 1, T=1, x0=0, x_ref=r, QT=1e19)).cost
    assert jax.grad(cost)(1.5) == pytest.approx(3 / GRAMIAN, rel=1e-8)


@pytest.mark.slow
def test_players_who_share_a_heavy_target():
    game = lq.Game(-1, [1, 1], 0, [1, 1], T=1, x0=0, x_ref=[1, 1], QT=[1e19, 1e19])
    np.testing.assert_allclose(lq.solve(game).cost, 1 / (4 * GRAMIAN), rtol=1e-8)


@pytest.mark.parametrize("A", [-1.0, lambda t: 0 * t - 1], ids=["constant", "varying"])
@pytest.mark.parametrize("weight", [1e6, 1e10, 1e14])
@pytest.mark.slow
def test_cancellation_between_players_shows_in_the_estimate(A, weight):
    # They pull equally hard in opposite directions, so x moves as if to the target between them.
    game = lq.Game(A, [1, 1], 0, [1, 1], T=1, x0=0, x_ref=[0.25, 1.75], QT=[weight, weight])
    solution = lq.solve(game, throw=False)
    wanted = np.sinh(solution.ts) / np.e / (GRAMIAN + 0.5 / weight)
    if weight > 1e6:
        assert solution.status == lq.Status.NOT_CONVERGED
    else:
        assert distance(solution.x[:, 0], wanted) < 10 * solution.error


@pytest.mark.parametrize("T", [10, 100])
@pytest.mark.slow
def test_ill_conditioned_feedback_game_says_so(T):
    game = lq.Game(4, [2, 2], [0.25, 0.25 + 2**-38], [1, 1], T=T, x0=1, equilibrium="feedback")
    solution = lq.solve(game, throw=False)
    if T == 10:
        with pytest.raises(lq.SolveError, match="game is ill-conditioned") as caught:
            solution.raise_for_status()
        assert "use float64" not in str(caught.value)
    else:
        # The time at which the players part is as uncertain, and that shows at the outputs.
        assert solution.status == lq.Status.NOT_CONVERGED


class Pulse(eqx.Module):
    start: jax.Array

    def __call__(self, t):
        return jnp.where((t > self.start) & (t < self.start + 0.05), 20.0, 0.0)


@pytest.mark.slow
def test_a_module_is_recorded_like_any_function():
    for start in np.linspace(0.3, 9.4, 20):
        solution = lq.solve(scalar_problem(B=0, T=10, x0=0, c=Pulse(jnp.asarray(start))))
        assert solution.x[-1, 0] == pytest.approx(1, rel=1e-7)


@pytest.mark.slow
def test_a_module_does_not_reuse_stale_code():
    settings = {}

    class Weight(eqx.Module):
        scale: jax.Array

        def __call__(self, t):
            return self.scale * settings["factor"] + 0 * t

    for factor in (1.0, 4.0):
        settings["factor"] = factor
        cost = lq.solve(scalar_problem(Q=Weight(jnp.asarray(1.0)))).cost
        assert cost == pytest.approx(factor**0.5 * np.tanh(2 * factor**0.5))


@pytest.mark.parametrize(("name", "value"), [("B", np.ones((2, 3))), ("x0", np.ones(2))])
def test_a_wrong_shape_put_in_afterwards_is_refused(name, value):
    problem = lq.Problem(np.eye(3), np.ones((3, 2)), np.eye(3), np.eye(2), T=1, x0=np.ones(3))
    with pytest.raises(ValueError, match=f"{name} must have shape"):
        lq.solve(eqx.tree_at(lambda p: getattr(p, name), problem, value))


VANISHING = [
    (lambda t, xp: (2 - t) ** 9, 20.9620233995),
    (lambda t, xp: (2 - t) ** 1.5, 1.0298153194),
    (lambda t, xp: xp.maximum(1 - t, 0), 0.3447215686),
    (lambda t, xp: xp.where(t < 1.3, 1.0, 0.0), 0.5723154288),
]


@pytest.mark.parametrize(("Q", "cost"), VANISHING)
@pytest.mark.slow
def test_P_that_starts_from_zero(Q, cost):
    solution = lq.solve(scalar_problem(A=-0.5, Q=lambda t: Q(t, jnp)))
    assert solution.cost == pytest.approx(cost, rel=1e-8)


@pytest.mark.parametrize("equilibrium", ["open_loop", "feedback"])
@pytest.mark.parametrize(("which", "rate"), [(0, 0.5), (3, 0.5), (3, 400.0)])
@pytest.mark.slow
def test_one_player_whose_P_starts_from_zero(equilibrium, which, rate):
    one, (Q, _) = np.eye(1), VANISHING[which]
    weights = [lambda t, xp: Q(t, xp) * one, one]
    model = Model(-rate * one, [one] * 2, weights, [one] * 2, [0 * one] * 2, np.ones(1), 2.0)
    solution, wanted = lq.solve(model.game(equilibrium)), riccati(model, equilibrium == "feedback")
    assert distance(solution.cost, wanted.cost) < 1e-8
    assert solution.stats.steps < 700


def test_a_pass_that_gets_nowhere_gives_up_early():
    solution = lq.solve(scalar_problem(A=lambda t: -1e12 - t), lq.DormandPrince(), throw=False)
    assert solution.status == lq.Status.NOT_CONVERGED
    assert solution.stats.steps < 40_000


@pytest.mark.slow
def test_a_long_horizon_alone_does_not_call_for_the_stiff_pass():
    problem = scalar_problem(A=lambda t: jnp.sin(2 * t), T=400.0)
    assert lq.solve(problem).stats == lq.solve(problem, lq.DormandPrince()).stats


def test_a_distant_start_is_blamed():
    problem = scalar_problem(A=lambda t: jnp.where(t < 1.7e9 + 0.7, 3.0, -3), t0=1.7e9, T=1.7e9 + 2)
    with pytest.raises(lq.SolveError, match="lost their digits. Shift"):
        lq.solve(problem, rtol=1e-8)


def test_a_cost_that_is_a_perfect_square():
    solution = lq.solve(scalar_problem(A=lambda t: jnp.sin(t) / 2 - 1, Q=0.3 * 0.3, N=0.3))
    ts = np.asarray(solution.ts)
    assert abs(solution.cost) < 1e-15
    assert distance(solution.u[:, 0], -0.3 * np.exp((1 - np.cos(ts)) / 2 - 1.3 * ts)) < 1e-8


@pytest.mark.parametrize("ts", [None, [2 * np.pi]])
@pytest.mark.slow
def test_a_reference_that_is_followed_at_no_cost(ts):
    problem = scalar_problem(x0=0, x_ref=jnp.sin, u_ref=jnp.cos, T=2 * np.pi)
    solution = lq.solve(problem, ts=ts, rtol=1e-8)
    assert abs(solution.cost) < 1e-10
    np.testing.assert_allclose(solution.u[:, 0], np.cos(solution.ts), atol=1e-8)


@pytest.mark.slow
def test_a_stiff_feedback_game_with_a_large_drift():
    E, one = np.diag([1, 0]), np.eye(2)
    rest = dict(QT=[one, E], T=20, x0=[1, 0], x_ref=[[0, 0], [1, 1]], c=[200, 0])
    game = lq.Game(
        np.diag([-1, -0.1]), [[0, 1]] * 2, [100 * one, E], [1e-3, 1], **rest, equilibrium="feedback"
    )
    np.testing.assert_allclose(lq.solve(game).cost, [74060050.016, 772219.5], rtol=1e-9)


@pytest.mark.slow
def test_a_control_that_is_lost_among_huge_terms_is_refused():
    A, Q = np.array([[0, 2, 0], [1, -1, 0], [1, 0, 1]]), np.diag([1000, 1000, 0])
    rest = dict(QT=np.diag([100, 0, 100]), x0=[2, 0, 0])
    make = lambda T: lq.Problem(
        lambda t: (1 + jnp.sin(t) / 3) * A, [0, 0, -1], Q, 0.01, T=T, **rest
    )
    # The first two states grow out of reach, to 1e13 by T = 30, while u stays below 100.
    with pytest.raises(lq.SolveError, match="ill-conditioned"):
        lq.solve(make(30))
    # Only the third can be steered, so u is the same without the others' weights.
    alone = eqx.tree_at(
        lambda p: (p.Q, p.QT), make(12), (jnp.zeros((3, 3)), jnp.diag(jnp.array([0, 0, 100.0])))
    )
    assert distance(lq.solve(make(12)).u, lq.solve(alone).u) < 1e-7


@pytest.mark.slow
def test_a_forward_methods_estimate_covers_u():
    # A large idle state with a large weight hides the other's errors in x and in P.
    problem = lq.Problem(
        np.zeros((2, 2)), [0, 1], np.diag([0, 9]), 1, QT=np.diag([1e3, 0]), T=2, x0=[1e4, 1]
    )
    solution = lq.solve(problem, lq.SP2(), steps=20)
    wanted = -3 * np.sinh(3 * (2 - solution.ts)) / np.cosh(6)
    assert 1e-6 < distance(solution.u[:, 0], wanted) < 2 * solution.error


@pytest.mark.slow
def test_many_states_in_very_different_units():
    random, n = np.random.default_rng(2), 20
    A, B, x0 = np.eye(n, k=1), random.normal(size=(n, 3)), random.normal(size=n)
    units = 10 ** random.uniform(-6, 6, n)
    plant = (lambda t: A * units / units[:, None] + 0 * t, B / units[:, None])
    problem = lq.Problem(*plant, np.diag(units**2), np.eye(3), T=3, x0=x0 / units)
    solution = lq.solve(problem, ts=[1.0, 2.0, 3.0])
    wanted = riccati(Model(A, [B], [np.eye(n)], [np.eye(3)], [0 * A], x0, 3.0))
    assert distance(solution.x * units, wanted.x(solution.ts)) < 1e-11
