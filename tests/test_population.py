"""Populations, against their dense games and a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import lqjax as lq

from .crowd_models import population
from .oracles import distance

TS = np.linspace(0, 1.2, 5)
KINDS = ["open_loop", "feedback", "planner"]


def of_kind(kind, *args, **options):
    if kind == "planner":
        return population(*args, **options).cooperative()
    return population(*args, equilibrium=kind, **options)


def lending(t, banks, equilibrium, a=1.0, q=1.0, epsilon=2.0, c=1.0, T=1.0):
    """Carmona, Fouque and Sun's η or φ, and the gain on x̄ − xᵢ."""
    s = 1 / banks
    square, linear = (1 - s**2, a + q) if equilibrium == "feedback" else (1 - s, a + q - s * q / 2)
    root = np.sqrt(linear**2 + square * (epsilon - q**2))
    up, down, growth = root - linear, -root - linear, np.exp(2 * root * (T - t))
    eta = (-(epsilon - q**2) * (growth - 1) - c * (up * growth - down)) / (
        down * growth - up - c * square * (growth - 1)
    )
    return eta, q + (1 - s) * eta


@pytest.mark.parametrize(
    "equilibrium", ["feedback", pytest.param("open_loop", marks=pytest.mark.slow)]
)
def test_the_closed_form_of_the_banks(equilibrium, compilations):
    for banks in (10, 10**6, np.inf):
        solution = lq.solve(lq.examples.lending_population(banks, rho=0.6, equilibrium=equilibrium))
        assert banks == 10 or not compilations
        eta, gain = lending(np.asarray(solution.ts), banks, equilibrium)
        assert distance(solution.K[:, 0], np.outer(gain, [1, -1])) < 1e-8
        if equilibrium == "feedback":
            noise = 0.64 * quad(lambda t, k=banks: lending(t, k, equilibrium)[0], 0, 1)[0]
            assert solution.cost == pytest.approx((1 - 1 / banks) * (eta[0] + noise), rel=1e-8)
        compilations.clear()


def agrees_with_its_game(game):
    found, dense = lq.solve(game, ts=TS), lq.solve(game.as_game(), ts=TS, rtol=1e-10)
    (d, m), players = game.sizes, int(game.players)
    for field in ("x", "u"):
        assert distance(getattr(found, field).reshape(len(TS), -1), getattr(dense, field)) < 1e-8
    np.testing.assert_allclose(found.cost, dense.player_costs, rtol=1e-8)
    own, mean = np.split(np.asarray(found.K), 2, axis=-1)
    K = np.kron(np.eye(players), own) + np.kron(np.ones((players, players)) / players, mean)
    assert distance(K, dense.K) < 1e-8
    assert distance(found.feedforward, dense.feedforward[:, :m]) < 1e-8
    assert distance(found.player(-1).u, dense.u[:, -m:]) < 1e-8
    if dense.covariance is not None:
        assert distance(found.covariance, dense.covariance[:, :d, :d]) < 1e-8
    return found, dense


@pytest.mark.slow
@pytest.mark.accuracy
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("players", "d", "m", "varying"),
    [(4, 2, 1, True), (6, 1, 1, False), (2, 2, 2, False), (1, 2, 1, True)],
)
def test_seeded_populations_agree_with_their_games(kind, players, d, m, varying):
    noise = dict(noise=np.ones((d, 1)), common_noise=np.eye(d) / 2, cov0=np.eye(d) / 3)
    for seed in range(3):
        extras = noise if players % 4 == 2 else {}
        agrees_with_its_game(of_kind(kind, seed, players, d, m, varying, discount=0.3, **extras))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.full
def test_between_outputs_and_the_shown_P(kind):
    found, dense = agrees_with_its_game(of_kind(kind, 7, 3))
    values, wanted = found.evaluate([0.1, 0.77]), dense.evaluate([0.1, 0.77])
    assert distance(values.x.reshape(2, -1), wanted.x) < 1e-8
    pair = np.append(values.x[1, 2], values.x[1].mean(0))
    assert distance(found.control(0.77, pair), wanted.u[1, 2:]) < 1e-8
    picks = np.kron([np.eye(3), np.full((3, 3), 1 / 3)], np.eye(2)).reshape(2, 3, 2, 6)
    picks, P = picks.swapaxes(0, 1).reshape(3, 4, 6), np.asarray(found.P[0])
    if kind == "open_loop":
        assert distance(P @ picks[0], dense.P[0, 0, :4]) < 1e-8
    elif kind == "feedback":
        assert distance(picks[0].T @ P @ picks[0], dense.P[0, 0]) < 1e-8
    else:
        assert distance((picks.mT @ P @ picks).mean(0), dense.P[0]) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.full
def test_gradients_of_a_batch_over_players(kind):
    def cost(scale, players):
        game = of_kind(
            kind,
            2,
            players,
            x0=[1, -1],
            cov0=np.eye(2),
            c=jnp.array([scale, 1]),
            A=scale * np.eye(2),
        )
        return lq.solve(game, ts=[1.2]).cost

    players, each = jnp.array([3, 50, np.inf, 0.5]), jax.jit(jax.vmap(cost, (None, 0)))
    slopes = jax.jit(jax.grad(lambda *args: jnp.nansum(each(*args)), (0, 1)))(0.2, players)
    assert np.isnan(each(0.2, players)[3])
    in_scale = np.nansum(each(0.2001, players) - each(0.1999, players)) / 2e-4
    in_players = (each(0.2, players + 1e-3) - each(0.2, players - 1e-3)) / 2e-3
    assert slopes[0] == pytest.approx(in_scale, rel=1e-6)
    np.testing.assert_allclose(slopes[1], np.nan_to_num(in_players), rtol=1e-5, atol=1e-12)


@pytest.mark.slow
@pytest.mark.full
def test_a_sweep_over_players_and_the_papers_splitting():
    make = lambda banks: lq.examples.lending_population(banks, equilibrium="open_loop")
    banks = np.array([2, 7, 1e4, np.inf])
    swept = lq.sweep(make, banks, method=lq.SP6(), steps=20, progress=False)
    assert distance(swept.K[:, 0, 0, 0], lending(0, banks, "open_loop")[1]) < 1e-8
    assert "players=2 to inf" in repr(swept)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.full
def test_a_stiff_population(kind):
    agrees_with_its_game(of_kind(kind, 3, 3, varying=True, extras=False, R=1e-6, c=[1, 2]))


@pytest.mark.slow
def test_a_player_who_can_gain_without_limit():
    # The equations of the mean and of the deviation have no pole, but a player's own has.
    game = lambda T: lq.PopulationGame(0, 1, [[1, -5], [-5, 12]], 1, players=2, T=T, x0=1)
    assert lq.solve(game(1.5)).ok
    with pytest.raises(lq.SolveError, match="lower their cost without limit") as caught:
        lq.solve(game(2.0))
    assert caught.value.escape_time == pytest.approx(2 - np.pi / 2)


@pytest.mark.slow
@pytest.mark.parametrize("equilibrium", KINDS[:2])
@pytest.mark.full
def test_gaps_are_those_of_the_dense_game(equilibrium):
    game = population(0, 3, discount=0.3, equilibrium=equilibrium)
    gaps = lambda game, played: lq.nash_gap(game, lq.solve(played, ts=TS), panels=16)
    assert gaps(game, game).max() < 1e-14
    dense = game.as_game()
    np.testing.assert_allclose(gaps(game, game.cooperative()), gaps(dense, dense.cooperative()))


@pytest.mark.slow
@pytest.mark.parametrize("x0", [np.arange(6.0).reshape(3, 2), [1, 2]], ids=["each", "typical"])
@pytest.mark.full
def test_simulated_paths_have_the_dense_games_covariance(x0):
    noise = dict(noise=[1, 0.5], common_noise=np.eye(2) / 2, cov0=np.eye(2) / 3)
    game, count = population(1, 3, x0=x0, equilibrium="feedback", **noise), 40_000
    solution, dense = lq.solve(game, ts=TS), lq.solve(game.as_game(), ts=TS)
    paths = lq.simulate(solution, jax.random.key(0), count)
    x, u = (np.reshape(a[:, 3], (count, -1)) for a in (paths.x, paths.u))
    rows = np.vstack([np.eye(6)[: x.shape[1]], -dense.K[3, : u.shape[1]]])
    assert distance(np.cov(np.hstack([x, u]).T), rows @ dense.covariance[3] @ rows.T) < 0.03
    assert distance(x.mean(0), dense.x[3, : x.shape[1]]) < 0.03
    band = lq.plot.controls(solution).collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == TS[3], 1]) == pytest.approx(4 * float(u[:, 0].std()), rel=0.03)
    assert len(lq.plot.states(solution).lines) == x.shape[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(players=0), "players must be one number, from 1"),
        (dict(players=np.nan), "players must be one number"),
        (dict(Q=np.eye(3)), r"Q must have shape \(4, 4\), or \(2, 2\)"),
        (dict(R=-1), "R must be positive definite"),
        pytest.param(
            dict(R=np.diag([1, -20])),
            "R, on a player's own control.* must be positive",
            marks=pytest.mark.full,
        ),
        pytest.param(dict(R=[[1, -1], [-1, 1]]), "cannot be solved", marks=pytest.mark.full),
        (dict(x0=np.ones((4, 2))), "a row for each of the 3 players; got 4 rows"),
        (dict(x0=np.ones(3)), r"x0 must have shape \(2,\) or \(players, 2\)"),
        (dict(B_mean=np.eye(2)), r"B_mean must have shape \(2, 1\)"),
        (dict(equilibrium="stackelberg"), "equilibrium must be one of"),
    ],
)
def test_bad_input(options, message):
    given = dict(A=np.eye(2), B=[0, 1], Q=np.eye(2), R=1, players=3, T=1, x0=[1, 0]) | options
    with pytest.raises(ValueError, match=message):
        lq.solve(lq.PopulationGame(**given))


def test_dense_games_that_cannot_fit_are_refused_at_once():
    with pytest.raises(ValueError, match="GB.*PopulationGame"):
        lq.examples.lending_game(100_000)
    with pytest.raises(ValueError, match="GB.*PopulationGame"):
        lq.examples.lending_population(10**6).as_game()
    with pytest.raises(ValueError, match="finite, whole number of players; got inf"):
        lq.examples.lending_population(np.inf).as_game()
    each = np.broadcast_to(1.0, (3000,) * 3)
    with pytest.raises(ValueError, match="GB.*PopulationGame.*NetworkGame"):
        lq.Game(np.eye(3000), np.eye(3000)[:, :, None], each, np.ones(3000))
