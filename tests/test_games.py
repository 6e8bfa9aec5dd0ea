"""Nonlinear games with constraints, and their feedback laws, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq, minimize

import lqjax as lq
from benchmarks.crossing_models import STARTS, crossing

from .oracles import distance, pole_game

pushed = lambda t, x, u: u
effort = lambda i, weight=1.0: lambda t, x, u: weight * u[i] ** 2


def one_lane(gap=1.0, weight=1.0):
    """The car behind is faster by 1, and has 1/9 to spare. Their relative motion is half of Bryson
    and Denham's, and one multiplier divides the effort inversely to their weights."""
    return lq.NonlinearGame(
        lambda t, x, u: jnp.array([x[1], u[0], x[3], u[1]]),
        [effort(0, 0.5), effort(1, weight)],
        path_constraint=lambda t, x, u: gap + x[0] - x[2],
        **dict(controls=[1, 1], x0=[0, 2, 10 / 9, 1], T=1),
    )


def one_lane_costs(gap=1.0, weight=1.0):
    share = weight / (weight + 0.5)
    return 4 / (9 * (10 / 9 - gap)) * jnp.array([share**2 / 2, weight * (1 - share) ** 2])


@pytest.mark.slow
@pytest.mark.full
def test_a_shared_constraint_gives_the_variational_equilibrium():
    solution = lq.solve(one_lane())
    np.testing.assert_allclose(solution.cost, one_lane_costs(), rtol=1e-4)
    assert (solution.x[:, 2] - solution.x[:, 0]).min() > 1 - 1e-4
    # Without the constraint, each would gain their whole cost.
    assert np.all(lq.nash_gap(one_lane(), solution) < 1e-4)
    assert np.all(lq.nash_gap(one_lane(0.95), solution) > 0.1)


@pytest.mark.slow
def test_gradients_with_an_active_shared_constraint():
    slopes = jax.jit(jax.jacrev(lambda p: lq.solve(one_lane(*p)).cost))(jnp.ones(2))
    np.testing.assert_allclose(
        slopes, jax.jacrev(lambda p: one_lane_costs(*p))(jnp.ones(2)), rtol=1e-3
    )


@pytest.mark.slow
@pytest.mark.full
def test_each_player_answers_for_their_own_final_constraints():
    """The second must end 1 ahead of the first, who ignores that, and pays a million times more."""
    game = lq.NonlinearGame(
        pushed,
        [effort(0, 1e6), effort(1), effort(2)],
        xT=[[2.0], None, None],
        CT=[[[1, 0, 0]], None, None],
        final_inequality=[None, lambda x: x[0] + 1 - x[1], None],
        final_equality=[None, None, lambda x: x[2] ** 3 - x[1] ** 3 / 27],
        **dict(controls=[1, 1, 1], T=1, x0=[0, 0, 0.5], x_max=10),
    )
    solution = lq.solve(game)
    np.testing.assert_allclose(solution.x[-1], [2, 3, 1], rtol=1e-4)
    np.testing.assert_allclose(solution.cost, [4e6, 9, 0.25], rtol=1e-4)
    assert len(lq.plot.states(solution, Figure().subplots()).lines) > 3


def tug():
    own = dict(Q=[np.diag([1.0, 0]), np.diag([0.5, 2])], R=[1, 2], discount=[0.1, 0.3])
    return lq.Game([[0, 1], [-1, 0]], [[0, 1], [1, 0.5]], **own, T=2, x0=[2, 0])


@pytest.mark.slow
@pytest.mark.full
def test_a_linear_quadratic_game_with_limits():
    free = lq.solve(tug())
    loose = lq.solve(lq.constrained(tug(), u_min=-50.0, x_min=[-50.0, -50.0]))
    for name in ("x", "u", "cost"):
        assert distance(getattr(loose, name), getattr(free, name)) < 1e-4

    game = lq.constrained(tug(), u_min=-0.6, x_min=[-50.0, -0.8])
    tight, steps = lq.solve(game), 100
    assert free.x[:, 1].min() < -0.9 and tight.x[:, 1].min() == pytest.approx(-0.8, rel=2e-4)
    middles, h = (np.arange(steps) + 0.5) * 2 / steps, 2 / steps
    played = np.array([np.interp(middles, tight.ts, u) for u in tight.u.T]).T

    @jax.jit
    def outcome(own, player):
        """The player's cost and the room to the bound, by the midpoint rule."""

        def advance(x, row):
            half = x + h / 2 * game.dynamics(row[0], x, row[1])
            costs = jnp.array([cost(row[0], half, row[1]) for cost in game.costs])
            x += h * game.dynamics(row[0], half, row[1])
            return x, (h * costs[player], x[1] + 0.8)

        u = jnp.asarray(played).at[:, player].set(own)
        costs, room = jax.lax.scan(advance, game.x0, (middles, u))[1]
        return jnp.append(costs.sum(), room)

    slopes = jax.jit(jax.jacfwd(outcome))
    for i in range(2):
        part = lambda f, rows, i=i: lambda own: np.array(f(own, i))[rows]
        limit = dict(
            type="ineq", fun=part(outcome, slice(1, None)), jac=part(slopes, slice(1, None))
        )
        given = dict(jac=part(slopes, 0), bounds=[(-0.6, None)] * steps, constraints=limit)
        best = minimize(part(outcome, 0), 0 * middles, **given, tol=1e-9, options={"maxiter": 500})
        assert best.success and best.fun == pytest.approx(float(tight.cost[i]), rel=2e-3)


@pytest.mark.slow
def test_the_law_of_an_open_loop_game_goes_on_through_a_pole():
    found, wanted = lq.solve(lq.constrained(pole_game())), lq.solve(pole_game())
    assert 0.4 < wanted.escape_time < 0.5
    for k in (0, 10, 22, 24, 60):
        assert distance(found.P[k], wanted.P[k]) < 1e-5 and distance(found.K[k], wanted.K[k]) < 1e-5


@pytest.mark.slow
@pytest.mark.full
def test_seeded_games_with_unstable_plants_unlike_costs_and_no_potential():
    @jax.jit
    def solve(A, B, Q, R, T, x0):
        costs = [lambda t, x, u, i=i: x @ Q[i] @ x + R[i] * u[i] ** 2 for i in range(2)]
        game = lq.NonlinearGame(lambda t, x, u: A @ x + B @ u, costs, controls=[1, 1], T=T, x0=x0)
        solution = lq.solve(game)
        return solution.x, solution.stats.iterations

    random, errors = np.random.default_rng(1), []
    for _ in range(40):
        A, B, roots, x0 = (random.normal(size=s) for s in ((3, 3), (3, 2), (2, 3, 2), 3))
        units, T = 10 ** random.uniform(-3, 3, 2), random.choice([1.0, 3.0, 8.0])
        Q, R = units[:, None, None] * roots @ roots.mT, units * 10 ** random.uniform(-1, 1, 2)
        x, iterations = solve(A, B, Q, R, T, x0)
        wanted = lq.solve(lq.Game(A, list(B.T), list(Q), list(R), T=T, x0=x0), throw=False)
        assert np.isfinite(x).all() and iterations < 30
        if wanted.status == lq.Status.OK:
            errors.append(distance(x, wanted.x))
    assert len(errors) > 35 and max(errors) < 3e-6


@pytest.mark.slow
@pytest.mark.full
def test_an_equilibrium_that_no_potential_leads_to():
    """One player moves a crane, and the other must calm its load. Both push the same trolley."""

    def rates(t, x, u):
        push = u.sum() / 1e3
        return jnp.array([x[1], push, x[3], -(9.81 * x[2] + push) / 5])

    costs = [lambda t, x, u: u[0] ** 2, lambda t, x, u: 1e-6 * u[1] ** 2 + 100 * x[2] ** 2]
    own = dict(xT=[[10, 0], None], CT=[np.eye(4)[:2], None], u_min=-1e4, u_max=1e4)
    own["final_inequality"] = [None, lambda x: x[2:] @ x[2:] - 1e-4]
    solution = lq.solve(lq.NonlinearGame(rates, costs, controls=[1, 1], T=10, x0=[0] * 4, **own))
    assert solution.stats.iterations < 100

    # Without its bounds the game is linear, but for the size of the last row's multiplier.
    A, B = (np.array(a) for a in jax.jacfwd(rates, (1, 2))(0.0, jnp.zeros(4), jnp.zeros(2)))
    pushes = [-np.outer(B[:, i], B[:, i]) / (2 * r) for i, r in enumerate([1, 1e-6])]
    none, Q = np.zeros((4, 4)), np.diag([0, 0, 200, 0])
    flow = expm(10 * np.block([[A, *pushes], [none, -A.T, none], [-Q, none, -A.T]]))[:, 4:]
    x, first, second = np.split(flow, 3)

    def costates(price):
        ends = np.vstack([x[:2], first[2:], second[:2], second[2:] - 2 * price * x[2:]])
        return np.linalg.solve(ends, 10 * np.eye(8)[0])

    price = brentq(lambda price: np.linalg.norm(x[2:] @ costates(price)) - 1e-2, 10, 1e5)
    start = costates(price).reshape(2, 4)
    np.testing.assert_allclose(solution.u[0], -np.diag(start @ B) / [2, 2e-6], rtol=1e-3)


def fishery(**options):
    return lq.NonlinearGame(
        lambda t, x, u: x * (1 - jnp.log(x) / 2) - u.sum(),
        [lambda t, x, u, i=i: -jnp.exp(-0.05 * t) * jnp.log(u[i]) for i in range(2)],
        final_costs=[lambda x: -2 * np.exp(-0.25) * jnp.log(x[0])] * 2,
        **dict(controls=[1, 1], x0=[2], T=5, equilibrium="feedback", **options),
    )


@pytest.mark.slow
def test_the_default_curvature_gives_the_markov_perfect_equilibrium():
    # Each value is −a(t) log x + b(t), so each takes x / a, and a′ = 0.55 a − 1.
    a = lambda t: 1 / 0.55 + (2 - 1 / 0.55) * np.exp(0.55 * (t - 5))
    solution = lq.solve(fishery(), guess=0.5)
    assert solution.curvature == lq.Curvature.WHOLE
    rates = lambda t, y: 1 - y / 2 - 2 / a(t)
    log_x = solve_ivp(rates, (0, 5), [np.log(2)], rtol=1e-11, atol=1e-12, dense_output=True).sol
    assert distance(solution.x[:, 0], np.exp(log_x(solution.ts)[0])) < 1e-6
    assert distance(solution.K[:, 0, 0], -1 / a(solution.ts)) < 1e-5
    cost = quad(lambda t: np.exp(-0.05 * t) * (np.log(a(t)) - log_x(t)[0]), 0, 5)[0]
    assert solution.cost[1] == pytest.approx(cost - 2 * np.exp(-0.25) * log_x(5)[0], rel=1e-6)


def contrary(gain):
    """What the first player pays, the second gets."""
    cost = lambda t, x, u: x @ x + u[0] ** 2 - u[1] ** 2
    return lq.NonlinearGame(
        lambda t, x, u: u[:1] + gain * u[1:],
        [cost, lambda t, x, u: -cost(t, x, u)],
        **dict(controls=[1, 1], T=2, x0=1, equilibrium="feedback"),
    )


@pytest.mark.slow
@pytest.mark.full
def test_feedback_keeps_a_concave_cost_and_refuses_an_escape():
    # P′ = (1 − gain²) P² − 1.
    solution = lq.solve(contrary(0.6))
    assert distance(solution.K[:, 0, 0], np.tanh(0.8 * (2 - solution.ts)) / 0.8) < 1e-6
    with pytest.raises(lq.SolveError, match="did not converge"):
        lq.solve(contrary(2.0))


@pytest.mark.slow
@pytest.mark.full
def test_gradients_follow_a_kink_that_moves_the_feedback_laws():
    def paid(wall):
        costs = [
            lambda t, x, u: u[0] ** 2 + 0.3 * x @ x + jnp.maximum(x[0] - wall, 0) ** 2,
            lambda t, x, u: u[1] ** 2 + (x[0] - 0.2) ** 2,
        ]
        given = dict(controls=[1, 1], T=2, x0=1, equilibrium="feedback")
        return lq.solve(lq.NonlinearGame(lambda t, x, u: u[:1] + u[1:], costs, **given)).cost[1]

    both = jax.jit(jax.value_and_grad(paid))
    wanted = (both(0.505)[0] - both(0.495)[0]) / 0.01
    assert both(0.5)[1] == pytest.approx(float(wanted), rel=2e-3)


@pytest.mark.slow
@pytest.mark.full
def test_cars_that_are_too_close_for_the_true_curvature_still_get_best_responses():
    game, ts = (
        crossing(STARTS[:2], equilibrium="feedback", curvature="costs"),
        np.linspace(0, 6, 1201),
    )
    solution = lq.solve(game, rtol=1e-3, ts=ts)
    assert solution.curvature == lq.Curvature.CONVEX

    @jax.jit
    def paid(change, player):
        """By the midpoint rule, if the player deviates and the other follows their law."""
        own, h = np.repeat(np.arange(2), 2) == player, 2 * ts[1]

        def advance(x, k):
            u = lambda k, x: (
                solution.u[k]
                + jnp.where(
                    own, change * jnp.sin(solution.ts[k]), solution.K[k] @ (solution.x[k] - x)
                )
            )
            half = x + h / 2 * game.dynamics(0.0, x, u(k, x))
            at = 0.0, half, u(k + 1, half)
            return x + h * game.dynamics(*at), h * jnp.array([cost(*at) for cost in game.costs])

        return jax.lax.scan(advance, game.x0, np.arange(0, 1200, 2))[1].sum(0)[player]

    for player in range(2):
        less, same, more = (paid(change, player) for change in (-2e-3, 0.0, 2e-3))
        assert same < min(less, more)
        assert same == pytest.approx(float(solution.cost[player]), rel=1e-3)


@pytest.mark.slow
def test_the_unicycles_keep_their_equilibrium():
    costs = jax.jit(lambda game: lq.solve(game).cost)(lq.examples.crossing_unicycles())
    np.testing.assert_allclose(costs, [1.04097238, 1.00187302, 1.257323], rtol=1e-6)


@pytest.mark.slow
def test_a_control_that_tends_to_an_impulse_is_named():
    cost = lambda t, x, u: 4 * x @ x + u @ u
    model = lq.NonlinearProblem(lambda t, x, u: jnp.tan(u), cost, controls=1, T=1, x0=1)
    with pytest.raises(lq.SolveError, match="grows into an impulse"):
        lq.solve(model)


@pytest.mark.slow
@pytest.mark.full
def test_a_control_with_no_bound_at_the_end_is_named():
    """The costate ends at zero, and u is its inverse."""
    cost = lambda t, x, u: x @ x - jnp.log(u[0])
    model = lq.NonlinearProblem(lambda t, x, u: u - x, cost, controls=1, T=10, x0=0, u_min=1e-6)
    with pytest.raises(lq.SolveError, match="grows into an impulse"):
        lq.solve(model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(equilibrium="feedback", x_min=0), 'x_min is not supported with equilibrium="feed'),
        (dict(equilibrium="feedback", xT=[[1, 1], None]), "xT is not supported"),
        (dict(T_max=2), "T_min and T_max are not supported in a game"),
        (dict(curvature="all"), 'curvature must be "costs" or "whole"'),
        (dict(final_equality=lambda x: x[0]), "final_equality must be a list"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        lq.NonlinearGame(pushed, [effort(0), effort(1)], controls=[1, 1], T=1, x0=[0, 0], **change)


def test_a_feedback_game_is_not_constrained():
    with pytest.raises(ValueError, match='not supported with equilibrium="feedback"'):
        lq.constrained(
            lq.Game(0, [1, 1], [1, 1], [1, 1], T=1, x0=1, equilibrium="feedback"), u_max=1
        )


@pytest.mark.slow
@pytest.mark.full
def test_a_constrained_team_keeps_its_players_costs():
    game = lq.Game(0, [1, 1], [1, 3], [1, 2], T=2, x0=1, discount=[0, 0.3], xT=[None, 0.2])
    team = game.cooperative([1, 2])
    free, wanted = lq.solve(lq.constrained(team, u_min=-9)), lq.solve(team)
    for name in ("x", "u", "cost", "player_costs"):
        assert distance(getattr(free, name), getattr(wanted, name)) < 1e-4
    # At this bound the target is met only if both push as hard as they may, all the time.
    held = lq.solve(lq.constrained(team, u_min=-0.2))
    first = quad(lambda t: (1 - 0.4 * t) ** 2 + 0.04, 0, 2)[0]
    second = quad(lambda t: np.exp(-0.3 * t) * (3 * (1 - 0.4 * t) ** 2 + 0.08), 0, 2)[0]
    assert held.player(1).cost == pytest.approx(second, rel=1e-4)
    assert held.cost == pytest.approx(first + 2 * second, rel=1e-4)
    assert held.player(1).u.shape == (101, 1)


@pytest.mark.slow
@pytest.mark.full
def test_the_default_falls_back_only_where_the_whole_curvature_has_no_solution():
    """The path is at rest, and the second state collects a weight of −bend on the first."""

    def game(bend):
        rates = lambda t, x, u: jnp.array([u[0] + u[1], -bend * x[0] ** 2])
        costs = [lambda t, x, u, i=i: x[0] ** 2 + u[i] ** 2 for i in range(2)]
        given = dict(controls=[1, 1], T=2, x0=[0, 0], equilibrium="feedback")
        return lq.NonlinearGame(rates, costs, final_costs=[lambda x: x[1]] * 2, **given)

    # P′ = 3P² − q, where q is 1 − bend with the whole curvature and 1 with the costs'.
    gain = lambda q: (q / 3) ** 0.5 * np.tanh(2 * (3 * q) ** 0.5)
    for bend, curvature, q in ((0.5, lq.Curvature.WHOLE, 0.5), (1.4, lq.Curvature.COSTS, 1)):
        solution = lq.solve(game(bend))
        assert solution.curvature == curvature
        assert solution.K[0, 0, 0] == pytest.approx(gain(q), rel=1e-6)
