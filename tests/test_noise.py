"""Expected costs, covariances, sample paths and the filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import lqjax as lq

from .oracles import TIGHT, distance, random_model, scalar_problem

G, COV0 = np.array([[0.5, 0.0], [0.3, 0.4]]), np.array([[0.2, 0.1], [0.1, 0.3]])
C, V, PATHS, STEPS = np.array([[1.0, 0.5]]), 0.05, 40_000, 400
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def euler_maruyama(model, solution, rho, gains=None):
    """Costs and final states of sample paths, with the law acting on x or on its estimate."""
    random, ts = np.random.default_rng(0), np.asarray(solution.ts)
    x = random.multivariate_normal(model.x0, COV0, PATHS)
    estimate, costs = np.tile(model.x0, (PATHS, 1)), 0
    K, feedforward = np.asarray(solution.K), np.asarray(solution.feedforward)
    for k, h in enumerate(np.diff(ts)):
        m = model.at(ts[k])
        u = feedforward[k] - (x if gains is None else estimate) @ K[k].T
        rates = [np.sum(x @ m.Q[i] * x, 1) + m.R[i][0, 0] * u[:, i] ** 2 for i in range(len(m.Q))]
        costs += h * np.exp(-rho * (ts[k] - ts[0])) * np.array(rates)
        push = u @ np.hstack(m.B).T + m.c
        if gains is not None:
            news = h * (x - estimate) @ C.T + np.sqrt(h * V) * random.normal(size=(PATHS, 1))
            estimate = estimate + h * (estimate @ m.A.T + push) + news @ gains[k].T
        x = x + h * (x @ m.A.T + push) + np.sqrt(h) * random.normal(size=x.shape) @ G.T
    final = np.array([np.sum(x @ QT * x, 1) for QT in model.QT])
    return (costs + np.exp(-rho * (ts[-1] - ts[0])) * final).mean(axis=1), x, estimate


def noisy(sizes):
    return random_model(n=2, sizes=sizes, coupled=False).but(c=np.array([0.5, -0.2]))


@pytest.mark.parametrize(
    ("sizes", "equilibrium"),
    [((1,), "open_loop"), slow((1, 1), "open_loop"), slow((1, 1), "feedback")],
)
@pytest.mark.slow
@pytest.mark.full
def test_against_euler_maruyama(sizes, equilibrium):
    model = noisy(sizes)
    game = model.game(equilibrium, noise=G, cov0=COV0, discount=0.3)
    solution = lq.solve(game, ts=np.linspace(model.t0, model.T, STEPS + 1))
    costs, x, _ = euler_maruyama(model, solution, 0.3)
    np.testing.assert_allclose(solution.cost, costs, rtol=0.02)
    assert distance(solution.covariance[-1], np.cov(x.T)) < 0.03


@pytest.mark.slow
@pytest.mark.full
def test_lqg_against_euler_maruyama():
    model = noisy((1,))
    problem, ts = (
        model.problem(noise=G, cov0=COV0, discount=0.3),
        np.linspace(model.t0, model.T, STEPS + 1),
    )
    filter_, solution = lq.kalman(problem, C, V, ts=ts), lq.solve(problem, ts=ts)
    costs, x, estimate = euler_maruyama(model, solution, 0.3, np.asarray(filter_.L))
    assert filter_.cost == pytest.approx(costs[0], rel=0.02)
    assert filter_.cost > 1.05 * solution.cost
    assert distance(filter_.covariance[-1], np.cov((x - estimate).T)) < 0.03


@pytest.mark.parametrize(("rate", "T"), [(1.0, 2.0), slow(1e6, 2.0), slow(1.0, 1e6)])
@pytest.mark.newest
def test_a_stationary_scalar_loop(rate, T):
    # With QT at the steady P, the closed loop is an Ornstein–Uhlenbeck process.
    solution = lq.solve(scalar_problem(Q=rate**2, QT=rate, T=T, noise=0.7, cov0=0.2), ts=[T / 4, T])
    decay = np.exp(-2 * rate * solution.ts)
    np.testing.assert_allclose(
        solution.covariance[:, 0, 0], 0.2 * decay + 0.245 * (1 - decay) / rate, rtol=1e-8
    )
    assert solution.cost == pytest.approx(rate * (1.2 + 0.49 * T), rel=1e-8)


@pytest.mark.slow
def test_scalar_lqg_to_full_accuracy():
    P = lambda t: np.tanh(2 - t)
    rates = lambda t, y: [0.49 - y[0] ** 2 / V, 0.49 * P(t) + P(t) ** 2 * y[0]]
    path = solve_ivp(rates, (0, 2), [0.2, 1.2 * P(0)], **TIGHT).sol
    filter_ = lq.kalman(scalar_problem(noise=0.7, cov0=0.2), 1, V)
    assert distance(filter_.L[:, 0, 0], path(np.asarray(filter_.ts))[0] / V) < 1e-10
    assert filter_.cost == pytest.approx(path(2)[1], rel=1e-9)


def test_steady_filter_of_doyles_example():
    problem = lq.Problem(
        [[1, 1], [0, 1]], [0, 1], np.full((2, 2), 1000), 1, noise=np.full(2, 1000**0.5)
    )
    np.testing.assert_allclose(lq.steady_state(problem).K, 2 + 1004**0.5, rtol=1e-12)
    np.testing.assert_allclose(lq.kalman(problem, [1, 0], 1).L, 2 + 1004**0.5, rtol=1e-12)
    with pytest.raises(lq.SolveError, match="eigenvalue 1 does not decay and cannot be observed"):
        lq.kalman(problem, [0, 1], 1)


def test_paths_have_the_exact_distribution_between_distant_times():
    solution = lq.solve(scalar_problem(QT=1, noise=0.7, cov0=0.2), ts=[0.5, 2.0])
    paths = lq.simulate(solution, jax.random.key(0), 200_000)
    first, last = solution.covariance[:, 0, 0]
    wanted = np.array([[first, first * np.exp(-1.5)], [first * np.exp(-1.5), last]])
    assert distance(np.cov(paths.x[..., 0].T), wanted) < 0.01
    np.testing.assert_allclose(paths.x.mean(axis=0), solution.x, atol=0.005)
    np.testing.assert_allclose(paths.u, -paths.x, atol=1e-12)
    band = lq.plot.states(solution, Figure().subplots()).collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(solution.x[0, 0] + 2 * first**0.5)


@pytest.mark.parametrize("part", ["solve", "kalman"])
@pytest.mark.slow
def test_gradients(part):
    def loss(s):
        problem = lq.Problem(
            [[0, 1], [-s[0], 0]],
            [0, 1],
            np.eye(2),
            1,
            T=1.5 * s[4],
            x0=[1, 0],
            noise=s[1] * G,
            cov0=s[2] * COV0,
        )
        if part == "kalman":
            filter_ = lq.kalman(problem, C, s[3] * V, ts=[1.0])
            return filter_.cost + filter_.L.sum()
        solution = lq.solve(problem, ts=[1.0])
        return (
            solution.cost
            + s[3] * solution.covariance.sum()
            + lq.simulate(solution, jax.random.key(0), 3).x.sum()
        )

    ones, both = jnp.ones(5), jax.value_and_grad(loss)
    wanted = [(both(ones + step)[0] - both(ones - step)[0]) / 2e-4 for step in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(both(ones)[1], wanted, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.full
def test_the_cost_of_noise_on_a_stiff_discounted_plant():
    A, Q = np.array([[0, 1], [0, -1e3]]), np.diag([100, 0])
    problem = lq.Problem(
        lambda t: A + 0 * t, [0, 1], Q, 1, T=30, x0=[0, 0], noise=[0, 100], discount=5
    )
    P = solve_continuous_are(A - 2.5 * np.eye(2), [[0], [1]], Q, [[1]])
    assert lq.solve(problem, ts=[30.0]).cost == pytest.approx(1e4 * P[1, 1] / 5, rel=1e-9)


@pytest.mark.parametrize("N", [0.1, 0.7 * V**0.5], ids=["partly", "wholly"])
@pytest.mark.slow
def test_correlated_noise(N):
    # The estimate and its error are uncorrelated, and L V Lᵀ drives the estimate.
    def rates(t, y):
        error, estimate, gain = y[0], y[1], np.tanh(2 - t)
        news = (error + N) ** 2 / V
        return [0.49 - news, news - 2 * gain * estimate, error + (1 + gain**2) * estimate]

    path = solve_ivp(rates, (0, 2), [0.2, 1, 0], **TIGHT).sol
    filter_ = lq.kalman(scalar_problem(noise=0.7, cov0=0.2), 1, V, N=N)
    assert distance(filter_.L[:, 0, 0], (path(np.asarray(filter_.ts))[0] + N) / V) < 1e-10
    assert filter_.cost == pytest.approx(path(2)[2], rel=1e-9)


def test_a_steady_filter_with_correlated_noise():
    A, N = np.array([[1, 1], [0, 1]]), np.array([[0.05], [-0.02]])
    gain = lambda N, **options: lq.kalman(
        lq.Problem(A, [0, 1], 0, 1, noise=G), C, V, N=N, **options
    )
    P = solve_continuous_are(A.T, C.T, G @ G.T, [[V]], s=N)
    assert distance(gain(N).L, (P @ C.T + N) / V) < 1e-12
    with pytest.raises(ValueError, match="N is too large"):
        gain(10 * N)
    assert gain(10 * N, throw=False).status == lq.Status.INVALID_INPUT
    with pytest.raises(ValueError, match=r"N must have shape \(2, 1\)"):
        gain(np.eye(2))


@pytest.mark.parametrize(
    ("equilibrium", "a"),
    [("feedback", 1.0), pytest.param("open_loop", 1.0, marks=pytest.mark.full), ("feedback", 1e6)],
)
@pytest.mark.slow
def test_a_perfect_square_costs_nothing_under_noise(equilibrium, a):
    # Each bank plays u = m, so its distance from the mean decays at the rate a + 1.
    for epsilon in (1, 1 + 1e-11):
        own = lq.examples.lending_game(3, a=a, epsilon=epsilon, c=0)
        given = dict(N=own.N, T=1, x0=own.x0, noise=np.eye(3), equilibrium=equilibrium)
        solution = lq.solve(lq.Game(own.A, own.B, own.Q, own.R, **given), ts=[1.0])
        assert np.abs(solution.cost).max() < 1e-11 and solution.stats.steps < 200
        apart = (1 - np.exp(-2 * (a + 1))) / (2 * (a + 1))
        assert distance(solution.covariance[0], 1 / 3 + apart * (np.eye(3) - 1 / 3)) < 1e-8
