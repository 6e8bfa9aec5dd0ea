"""Networks, against their dense games and the definition of their costs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import simpson

import lqjax as lq

from .crowd_models import network
from .oracles import distance

TS = np.linspace(0, 1.5, 11)
RING = np.roll(np.eye(3), 1, axis=1)


def agrees_with_its_game(game, ts=TS, **options):
    found, dense = lq.solve(game, ts=ts, **options), lq.solve(game.as_game(), ts=ts)
    for field in ("x", "u", "K", "feedforward"):
        assert distance(getattr(found, field), getattr(dense, field)) < 1e-8, field
    np.testing.assert_allclose(found.player_costs, dense.player_costs, rtol=1e-8)
    np.testing.assert_allclose(found.cost, dense.cost, rtol=1e-8)
    return found, dense


def test_costs_are_as_defined():
    game = network(0, 3, discount=[0.1, 0.5, 2])
    solution = lq.solve(game, ts=(ts := np.linspace(0, 1.5, 401)))
    form = lambda a, M: np.einsum("ti,ij,tj->t", a, M, a)
    x = [np.asarray(solution.player(i).x) for i in range(3)]

    def of_states(i, Q, W):
        gaps = [x[i] - game.offsets[i] - x[j] + game.offsets[j] for j in range(3)]
        return form(x[i] - game.x_ref[i], Q) + game.graph[i] @ np.array([form(e, W) for e in gaps])

    for i, factors in enumerate(np.exp(-np.outer(game.discount, ts))):
        rates = of_states(i, game.Q[i], game.W[i]) + form(solution.player(i).u, game.R)
        final = factors[-1] * of_states(i, game.QT, game.WT[i])[-1]
        assert distance(solution.cost[i], simpson(factors * rates, x=ts) + final) < 1e-8
    assert len(lq.plot.states(solution).get_legend().texts) == 3


@pytest.mark.slow
@pytest.mark.accuracy
@pytest.mark.parametrize("kind", ["open_loop", "team", "feedback"])
@pytest.mark.parametrize(
    ("players", "d", "m", "varying"),
    [(4, 2, 1, True), (6, 1, 1, False), (3, 3, 2, False), (1, 2, 1, True)],
)
def test_seeded_networks_agree_with_their_games(kind, players, d, m, varying):
    for seed in range(3):
        options = dict(
            discount=np.arange(players) / 4, equilibrium=kind.replace("team", "open_loop")
        )
        game = network(seed, players, d, m, varying, **options)
        game = game.cooperative(1 + np.arange(players)) if kind == "team" else game
        found, dense = agrees_with_its_game(game)
        assert distance(found.evaluate(0.4).u, dense.evaluate(0.4).u) < 1e-8


HARD = {
    "one output": lambda: (network(1, 3, varying=True, T=12.0), dict(ts=[6.0])),
    "stiff": lambda: (network(1, 3, R=1e-7), {}),
    "stiff and varying": lambda: (network(1, 3, varying=True, R=1e-6), {}),
    "long": lambda: (network(1, 3, T=500.0), dict(ts=[0, 1, 500])),
    "heavy end": lambda: (network(1, 3, QT=1e7 * np.eye(2), WT=0), {}),
    "far away": lambda: (
        network(1, 3, A=np.zeros((2, 2)), x_ref=[1e5, 1e5], x0=1e5 + np.eye(3, 2)),
        {},
    ),
    "from rest": lambda: (
        network(1, 3, x0=np.zeros((3, 2)), offsets=0, x_ref=lambda t: t**5 * jnp.ones(2)),
        {},
    ),
    "switching": lambda: (network(1, 3, graph=lambda t: jnp.where(t < 0.7, RING, 9 * RING.T)), {}),
    "splitting": lambda: (network(1, 3, varying=True), dict(method=lq.SP6(), steps=60)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
@pytest.mark.full
def test_hard_networks(name):
    game, options = HARD[name]()
    agrees_with_its_game(game, **options)


@pytest.mark.slow
def test_a_batch_of_starts_shares_its_backward_pass():
    batch = jax.vmap(lambda x0: lq.solve(network(0, 5, x0=x0), ts=[0.5]).cost)
    text = jax.jit(batch).lower(np.ones((977, 5, 2))).as_text()
    loops = " ".join(line for line in text.splitlines() if "stablehlo.while" in line)
    # The references add a constant to the ten states.
    assert "11x11x" in loops and "977x" in text
    assert not re.findall(r"<977x(?:\d+x)*11x11x", loops)


@pytest.mark.slow
@pytest.mark.parametrize("R", [1.0, 1e-4], ids=["followed", "by passes"])
@pytest.mark.full
def test_gradients_of_a_batch_are_the_dense_games(R):
    def loss(params, x0, form):
        w, switch, T = params
        graph = lambda t: w * jnp.where(t < switch, RING, 2 * RING.T)
        game = network(2, 3, graph=graph, x0=x0, T=T, R=R)
        solution = lq.solve(form(game), ts=[0.5, 1.0])
        return solution.cost @ jnp.arange(1.0, 4) + solution.x.sum()

    starts = np.random.default_rng(0).normal(size=(3, 3, 2))
    starts[1, 0, 0] = np.nan

    def slopes(form):
        total = lambda params: jnp.nansum(jax.vmap(lambda x0: loss(params, x0, form))(starts))
        return jax.jit(jax.grad(total))(jnp.array([1.3, 0.7, 1.5]))

    found = slopes(lambda game: game)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, slopes(lq.NetworkGame.as_game), rtol=1e-6)


@pytest.mark.slow
def test_removed_players_leave_the_smaller_network():
    game = network(3, 4)
    swept = lq.sweep(game.with_active, [2, 4], ts=TS, progress=False)
    names = ("A", "B", "Q", "W", "WT", "x_ref", "offsets", "x0")
    parts = {name: getattr(game, name)[:2] for name in names}
    smaller = lq.NetworkGame(R=game.R, graph=game.graph[:2, :2], QT=game.QT, T=1.5, **parts)
    wanted = lq.solve(smaller, ts=TS)
    assert distance(swept.x[0], np.pad(wanted.x, ((0, 0), (0, 4)))) < 1e-9
    np.testing.assert_allclose(swept.cost[0], [*wanted.cost, 0, 0], rtol=1e-8)
    np.testing.assert_allclose(swept.cost[1], lq.solve(game, ts=TS).cost, rtol=1e-8)


@pytest.mark.slow
def test_a_player_who_can_gain_without_limit():
    game = lambda T: lq.NetworkGame(0, 1, [-2, 30, 30], 1, RING, 1, T=T, x0=[1, 2, 3])
    assert lq.solve(game(1.0)).ok
    with pytest.raises(lq.SolveError, match="lower their cost without limit") as caught:
        lq.solve(game(2.0))
    assert caught.value.escape_time == pytest.approx(2 - np.pi / 2)


@pytest.mark.slow
@pytest.mark.full
def test_gaps_are_those_of_the_dense_game():
    game = network(0, 3, discount=[0.1, 0.2, 0.9])
    gaps = lambda game, played: lq.nash_gap(game, lq.solve(played, ts=TS), panels=16)
    assert gaps(game, game).max() < 1e-14
    team = game.cooperative()
    np.testing.assert_allclose(gaps(game, team), gaps(game.as_game(), team))


def test_nothing_of_the_dense_games_size_is_formed():
    game = network(0, 60, extras=True)
    program = jax.make_jaxpr(lambda game: lq.solve(game, ts=TS))(game)
    sizes = lambda jaxpr: [
        size
        for eqn in jaxpr.eqns
        for inner in [None, *jax.extend.core.jaxprs_in_params(eqn.params)]
        for size in (
            sizes(getattr(inner, "jaxpr", inner)) if inner else [v.aval.size for v in eqn.outvars]
        )
    ]
    assert max(sizes(program.jaxpr)) < game.players * game.n**2 / 2


def test_input_as_it_is_typed():
    wanted = lq.NetworkGame(
        np.zeros((3, 1, 1)), [[[1]], [[2]], [[3]]], 1, 1, RING, 2, x0=[[1], [2], [3]]
    )
    weights = [lq.PositiveDefinite(1.0)] * 3
    typed = lq.NetworkGame(
        [0, 0, 0],
        [1, 2, 3],
        weights,
        [1, lambda t: 1, 1],
        sparse.csr_array(RING + np.eye(3)),
        2,
        x0=[1, 2, 3],
    )
    for name in ("A", "B", "Q", "R", "x0"):
        np.testing.assert_allclose(getattr(typed.as_game(), name), getattr(wanted.as_game(), name))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(graph=np.ones((3, 2))), r"graph must be square.*got shape \(3, 2\)"),
        (dict(graph=np.ones((0, 0))), "at least one player"),
        (dict(graph=-RING), r"no negative weight; got -1 at \[0, 1\]"),
        (dict(W=np.ones((4, 2, 2))), r"W must have shape \(2, 2\), or \(3, 2, 2\)"),
        (dict(R=[1, -1, 1]), r"R\[1\] \(player 1\) must be positive definite"),
        (dict(x0=np.ones((2, 3))), r"x0 must have shape \(3, 2\)"),
        (dict(offsets=[1, 2, 3]), r"offsets must have shape \(2,\), or \(3, 2\)"),
        pytest.param(
            dict(graph=lambda t: (0.5 - t) * RING),
            "no negative weight.* at t =",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        lq.solve(network(0, 3, **options))


def test_what_is_too_large_or_unsupported_is_named():
    large = lambda **options: lq.NetworkGame(
        0, 1, 1, 1, sparse.eye(3000, k=1), 1, T=1, x0=np.ones(3000), **options
    )
    with pytest.raises(ValueError, match="GB.*NetworkGame itself, in open loop"):
        large().as_game()
    with pytest.raises(ValueError, match="GB.*NetworkGame in open loop"):
        lq.solve(large(equilibrium="feedback"))
    with pytest.raises(ValueError, match="got NetworkGame. Pass its as_game"):
        lq.Stepper(network(0, 3), None, 4)
    with pytest.raises(ValueError, match="weights must be positive"):
        network(0, 3).cooperative([1, 0, 1])
