"""Steady states of games that are large, have marginal modes, or are about to lose their value."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.linalg import sqrtm

import lqjax as lq

from .crowd_models import network, population
from .oracles import distance

pytestmark = [pytest.mark.slow, pytest.mark.accuracy]


def cars(T, players=8, weight=1.0, equilibrium="feedback"):
    A, W = [[0, 1, 0], [0, 0, 1], [0, 0, -2]], weight * jnp.diag(jnp.array([1.0, 1, 0]))
    Q, graph = np.eye(players)[0, :, None, None] * W, np.eye(players, k=-1)
    options = dict(T=T, x0=np.ones((players, 3)), x_ref=[1, 0, 0], equilibrium=equilibrium)
    return lq.NetworkGame(A, [0, 0, 2], Q, 1, graph, W, **options)


def flock(T, **options):
    """Only differences cost, so the common position and speed are marginal."""
    graph, offsets = np.random.default_rng(0).uniform(size=(4, 4)), np.arange(8).reshape(4, 2)
    options |= dict(T=T, x0=np.eye(4, 2), offsets=offsets)
    return lq.NetworkGame(np.eye(2, k=1), [0, 1], 0, 1, graph, np.eye(2), **options)


GAMES = {
    "eight cars": lambda T: cars(T).as_game(),
    "banks in open loop": lambda T: lq.examples.lending_game(3, T=T, equilibrium="open_loop"),
    "team of banks": lambda T: lq.examples.lending_game(3, T=T).cooperative(),
    "infinitely many banks": lambda T: lq.examples.lending_population(np.inf, T=T),
    "flock": flock,
    "flock in feedback": lambda T: flock(T, equilibrium="feedback"),
    "network": lambda T: network(1, 4, T=T, discount=[0.1, 0.2, 0, 0.1]),
    "population": lambda T: population(1, 4, T=T),
    "population in feedback": lambda T: population(1, 4, T=T, equilibrium="feedback"),
    "planner": lambda T: population(1, 4, T=T).cooperative(),
    "unstable mean": lambda T: lq.PopulationGame(0, 1, 1, 1, A_mean=1, players=np.inf, T=T, x0=1),
}


@pytest.mark.parametrize("name", GAMES)
def test_it_is_the_limit_of_the_finite_horizon(name):
    steady = lq.steady_state(GAMES[name](None))
    long = lq.solve(GAMES[name](200.0), lq.DormandPrince(), ts=[0.0])
    assert max(distance(steady.K, long.K[0]), distance(steady.P, long.P[0])) < 1e-8
    np.testing.assert_allclose(steady.feedforward, long.feedforward[0], atol=1e-7)


@pytest.mark.full
def test_an_open_loop_game_too_wide_for_its_stacked_matrix():
    ring = lq.NetworkGame(0, 1, 1, 1, np.roll(np.eye(46), 1, axis=1), 1)
    # Here the stacked equation is P² = Q.
    wanted = sqrtm(2 * np.eye(46) - np.asarray(ring.graph))
    assert distance(lq.steady_state(ring.as_game()).K, wanted) < 1e-10


def test_a_mean_that_no_cost_sees():
    gain = lambda a: lq.steady_state(lq.examples.lending_game(3, a=a)).K[0, 0]
    exact = lambda a: (1 + 3 / 4 * (((a + 1) ** 2 + 8 / 9) ** 0.5 - a - 1)) * 2 / 3
    assert gain(1.0) == pytest.approx(1.15831239518 * 2 / 3, rel=1e-11)
    assert jax.grad(gain)(1.0) == pytest.approx(float(jax.grad(exact)(1.0)), rel=1e-9)


@pytest.mark.parametrize("kind", ["feedback", "open_loop", "zero sum"])
@pytest.mark.full
def test_slopes_where_the_unseen_mode_turns(kind):
    """The costs see only y = cᵀx, so P = p ccᵀ with the p of a scalar game in y."""

    def P(angle, scalar):
        c = jnp.array([jnp.cos(angle), jnp.sin(angle)])
        A, B, Q = (0, c, 1.0) if scalar else (np.zeros((2, 2)), np.eye(2), jnp.outer(c, c))
        if kind == "zero sum":
            found = lq.steady_state(lq.ZeroSumGame(A, list(B), Q, [1, 9])).P
        else:
            found = lq.steady_state(lq.Game(A, list(B), [Q, 2 * Q], [1, 3], equilibrium=kind)).P[0]
        return found * jnp.outer(c, c) if scalar else found

    found, wanted = (jax.jacrev(P)(0.6, scalar) for scalar in (False, True))
    assert distance(found, wanted) < 1e-8


@pytest.mark.full
def test_slopes_of_a_batch_by_the_krylov_method():
    def law(weight):
        steady = lq.steady_state(cars(None, 6, weight))
        return jnp.sum(steady.K**2) + steady.feedforward.sum()

    weights, each = jnp.array([0.5, 2.0]), jax.jit(jax.vmap(law))
    slopes = jax.jit(jax.grad(lambda weights: each(weights).sum()))(weights)
    np.testing.assert_allclose(slopes, (each(weights + 1e-5) - each(weights - 1e-5)) / 2e-5, 1e-7)


def test_a_weight_in_small_units_is_seen_and_a_growing_mode_is_refused():
    game = lambda A, q: lq.Game(A, [[1, 0], [0, 1e8]], [np.diag([1, 0]), np.diag([0, q])], [1, 1])
    assert lq.steady_state(game(np.zeros((2, 2)), 1e-16)).K[1, 1] == pytest.approx(1e-8, rel=1e-8)
    with pytest.raises(lq.SolveError, match="no stabilising steady state"):
        lq.steady_state(game(np.diag([0, 1]), 0))


def stabilising_P(A, B, D, Q, price):
    """In 40 digits; None unless there is one that is positive definite."""
    with mpmath.workdps(40):
        exact = lambda a: mpmath.matrix(a.tolist())
        H = exact(np.block([[A, 0 * A], [-Q, -A.T]]))
        H[:3, 3:] = exact(D) * exact(D.T) / price - exact(B) * exact(B.T)
        values, vectors = mpmath.eig(H)
        if len(stable := [k for k in range(6) if values[k].real < -1e-15]) != 3:
            return None
        X = mpmath.matrix([[vectors[i, k] for k in stable] for i in range(6)])
        P = np.array((X[3:, :] * X[:3, :] ** -1).apply(mpmath.re).tolist(), float)
    return P if np.linalg.eigvalsh(P)[0] > 0 else None


@pytest.mark.parametrize("seed", [1, 0, 2, 6, 8, 11])
def test_just_above_the_least_price_of_the_maximiser(seed):
    random = np.random.default_rng(seed)
    A, B, D, C = (random.normal(size=(3, width)) for width in (3, 1, 1, 3))
    low, high, Q = 1e-2, 1e4, C @ C.T
    while high > low * (1 + 1e-8):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if stabilising_P(A, B, D, Q, middle) is None else (low, middle)
    steady = lambda share: lq.steady_state(lq.ZeroSumGame(A, [B, D], Q, [1, high * (1 + share)]))
    assert distance(steady(1e-5).P, wanted := stabilising_P(A, B, D, Q, high * (1 + 1e-5))) < 1e-8
    with pytest.raises(lq.SolveError, match="game has no limit"):
        steady(-1e-5)
    if np.abs(wanted).max() > 1e6:
        with pytest.raises(lq.SolveError, match="lost to rounding"):
            steady(3e-8)
