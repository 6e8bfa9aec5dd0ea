"""Linear-quadratic problems and games in discrete time, over a finite horizon."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quantecon
from matplotlib import pyplot

import lqjax as lq

from .discrete_oracles import Stepped, assert_agrees, in_many_digits
from .oracles import distance, random_model, with_targets

DT = 0.125
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def cart(**given):
    return lq.Problem(**dict(A=A, B=B, Q=np.eye(2), R=0.1, T=2, dt=0.1, x0=[1, 0]) | given)


@pytest.mark.parametrize("seed", range(3))
def test_a_control_problem_with_every_term(seed):
    model = with_targets(random_model(seed, sizes=(2,)))
    solution, wanted = lq.solve(model.problem(dt=DT, discount=0.4)), Stepped(model, DT, [0.4])
    assert_agrees(solution, wanted.feedback())
    assert_agrees(solution, wanted.open_loop(targets=[]))
    assert np.array_equal(solution.ts, wanted.ts) and solution.stats.steps == 12
    assert 0 < solution.error < 1e-11


@pytest.mark.parametrize("kind", ["feedback", "open_loop", "cooperative"])
@pytest.mark.slow
@pytest.mark.every_case
def test_games_with_every_term(kind):
    for seed in range(3):
        model, rates = with_targets(random_model(seed)), [0.4, 0.1]
        game, stepped = (
            model.game(kind.replace("cooperative", "feedback"), dt=DT, discount=rates),
            Stepped(model, DT, rates),
        )
        if kind == "cooperative":
            assert_agrees(lq.solve(game.cooperative([1, 3])), stepped.open_loop([1, 3]))
        else:
            assert_agrees(lq.solve(game), getattr(stepped, kind)())


@pytest.mark.slow
def test_a_zero_sum_game_is_a_game_with_opposite_costs():
    one, r = random_model(1, varying=False, coupled=False), [np.array([0.3, -0.2]), np.array([2.0])]
    R, drift = [one.R[0], 40 * one.R[1]], np.array([0.1, 0, -0.2])
    shared = dict(T=one.T, t0=one.t0, x0=one.x0, dt=DT, c=drift)
    game = lq.ZeroSumGame(one.A, one.B, one.Q[0], R, QT=one.QT[0], r=r, **shared)

    class Opposed(Stepped):
        def forms(self, t):
            form = super().forms(t)[0]
            form[3, 4:] = form[4:, 3] = np.r_[r[0], -r[1]]
            return np.array([form, -form])

    model = one.but(R=R, R_cross=[[0 * R[0], -R[1]]] * 2, QT=[one.QT[0], -one.QT[0]], c=drift)
    wanted, solution = Opposed(model, DT).feedback(), lq.solve(game)
    wanted.P = wanted.P[:, 0]
    assert_agrees(solution, wanted)
    assert np.abs(lq.nash_gap(game, solution)).max() < 1e-20


def test_quantecons_finite_horizon_with_noise():
    beta, G, N = 0.95, np.array([[0.2], [0.1]]), np.array([[0.1], [0.05]])
    theirs = quantecon.LQ(0.1, np.eye(2), A, B, G, N.T, beta, 20, 2 * np.eye(2))
    for _ in range(20):
        theirs.update_values()
    ours = lq.solve(cart(T=20, dt=1, discount=-np.log(beta), noise=G, N=N, QT=2 * np.eye(2)))
    assert distance(ours.P[0], theirs.P) < 1e-13 and distance(ours.K[0], theirs.F) < 1e-13
    assert ours.cost == pytest.approx(theirs.P[0, 0] + theirs.d, rel=1e-13)
    paths = lq.simulate(ours, jax.random.key(0), 20_000)
    assert distance(np.cov(paths.x[:, -1].T), ours.covariance[-1]) < 0.04
    assert np.array_equal(paths.u[:, -1], paths.u[:, -2])


def test_deadbeat_control_costs_nothing():
    """With R = 0 and a singular A, the first state is zero as soon as the input reaches it."""
    shift, last = np.eye(3, k=1), np.eye(3)[:, -1:]
    plant = shift + last @ [[0, 2, -3]]
    solution = lq.solve(
        lq.Problem(plant, last, np.eye(3), 0, QT=np.eye(3), T=8, dt=1, x0=[1, 2, 3])
    )
    assert np.abs(solution.x[3:]).max() < 1e-14
    assert solution.cost == pytest.approx(1 + 2 * 4 + 3 * 9)


def test_the_error_covers_rounding():
    """Units that are far apart, cheap controls, unstable plants and heavy final weights."""
    random, ratios = np.random.default_rng(0), []
    for _ in range(40):
        units = 10 ** random.uniform(-5, 5, 3)
        plant, inputs = (
            random.normal(size=(3, 3)) * random.choice([0.3, 1, 3]),
            random.normal(size=(3, 1)),
        )
        Q, QT = (np.diag(units**2) * 10.0 ** random.integers(*span) for span in ((-8, 3), (-2, 7)))
        data = (
            plant * units / units[:, None],
            inputs / units[:, None],
            Q,
            [[10.0 ** random.integers(-9, 2)]],
        )
        x0 = random.normal(size=3) / units
        solution = lq.solve(lq.Problem(*data, QT=QT, x0=x0, T=20, dt=1))
        wanted = in_many_digits(*data, QT, x0, 20)
        missed = max(distance(getattr(solution, name), a) for name, a in vars(wanted).items())
        assert missed <= solution.error
        ratios.append(solution.error / missed)
    assert np.median(ratios) < 300


def test_a_reference_far_from_zero():
    near = lq.solve(cart(x0=[1, 0], QT=1e4 * np.eye(2)))
    far = lq.solve(cart(x0=[1e7 + 1, 0], x_ref=[1e7, 0], QT=1e4 * np.eye(2)))
    assert distance(far.u, near.u) < 1e-12 and far.cost == pytest.approx(
        float(near.cost), rel=1e-12
    )


@pytest.mark.slow
def test_targets():
    model = with_targets(random_model(2))
    rows, values = [np.eye(3)[:2], np.eye(3)[2:]], [np.array([1, -1.0]), np.array([0.5])]
    solution = lq.solve(model.game(dt=DT, discount=0.3, CT=rows, xT=values))
    wanted = Stepped(model, DT, [0.3] * 2).open_loop(targets=list(zip(rows, values, strict=True)))
    wanted.multiplier *= np.exp(0.3 * 1.5)
    assert_agrees(solution, wanted, 1e-9)


@pytest.mark.slow
def test_the_least_energy_to_a_target():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]
    reach = lambda plant, steps: lq.solve(
        lq.Problem(
            turn @ plant @ turn.T, turn @ [0, 1], 0, 1, T=steps, dt=1, x0=turn @ [1, 0], xT=[0, 0]
        ),
        throw=False,
    )
    # Over a long horizon, that of an unstable plant is its steady cost.
    unstable = np.array([[2, 1], [0, 1.5]])
    assert reach(unstable, 200).cost == pytest.approx(
        float(lq.dlqr(unstable, [0, 1], 0, 1)[1][0, 0]), rel=1e-11
    )
    assert reach(np.array([[1, 1], [0, 1]]), 200).cost == pytest.approx(
        12 / (200**3 - 200), rel=1e-9
    )
    with pytest.raises(lq.SolveError, match="a distance of 1 remains"):
        reach(np.eye(2), 200).raise_for_status()


def test_a_step_without_a_minimum_is_named():
    """P⁺ = −1/4 + P / (1 + P) falls from 0 through −1/4, −7/12 and −33/20."""
    with pytest.raises(lq.SolveError, match=r"at step 6 \(t = 3\), the cost has no unique minimum"):
        lq.solve(lq.Problem(1, 1, -0.25, 1, T=5, dt=0.5, x0=1))
    free = lq.solve(lq.Problem(1, 1, 1, 0, T=5, dt=0.5, x0=1), throw=False)
    assert free.status == lq.Status.FINITE_ESCAPE and free.escape_time == 4.5
    assert np.isnan(free.u).all()


@pytest.mark.parametrize("equilibrium", ["open_loop", "feedback"])
@pytest.mark.slow
@pytest.mark.every_case
def test_a_game_that_fails_at_a_step(equilibrium):
    game = lambda QT: lq.Game(
        1, [1, 1], [0.0, 0.0], [1, 1], QT=QT, T=4, dt=1, x0=1, equilibrium=equilibrium
    )
    with pytest.raises(
        lq.SolveError, match="at step 3 .* conditions on their controls are singular"
    ):
        lq.solve(game([-0.5, -0.5]))
    with pytest.raises(lq.SolveError, match="at step 3 .* player 1's cost has no unique minimum"):
        lq.solve(game([3.0, -2.0]))


@pytest.mark.slow
def test_nash_gaps_are_what_a_best_response_saves():
    model = with_targets(random_model(1))
    game, stepped = model.game(dt=DT, discount=0.2), Stepped(model, DT, [0.2] * 2)
    team = lq.solve(game.cooperative())
    v, owners = np.append(1, team.u[:-1]), np.append(-1, np.tile(stepped.owners, 12))
    for i, (cost, gap) in enumerate(zip(stepped.dense()[1], lq.nash_gap(game, team), strict=True)):
        slope = cost[owners == i] @ v
        assert gap == pytest.approx(
            slope @ np.linalg.solve(cost[np.ix_(*[owners == i] * 2)], slope)
        )


@pytest.mark.slow
def test_many_players_and_a_sweep_over_them():
    """The sum of identical players' controls is that of one whose R is theirs over their number."""
    ones = np.ones(200)
    game = lq.Game(0.9, ones, ones, 2 * ones, T=10, dt=1, x0=1)
    x = lq.sweep(game.with_active, [1, 7, 200], select=lambda solution: solution.x, progress=False)
    for count, own in zip([1, 7, 200], x, strict=True):
        assert distance(own, lq.solve(lq.Problem(0.9, 1, 1, 2 / count, T=10, dt=1, x0=1)).x) < 1e-12


def test_outputs_are_held_between_the_steps():
    whole, few = lq.solve(cart()), lq.solve(cart(), ts=[0.3, 0.7, 2])
    assert np.array_equal(few.x, whole.x[np.array([3, 7, 20])])
    assert np.array_equal(whole.u[-1], whole.u[-2]) and np.array_equal(whole.K[-1], whole.K[-2])
    for solution in (whole, few):
        assert np.array_equal(solution.evaluate([0.3, 0.39, 0.4]).K, whole.K[np.array([3, 3, 4])])
        assert solution.control(0.6, whole.x[6]) == pytest.approx(whole.u[6])
    assert lq.plot.controls(whole).lines[0].get_drawstyle() == "steps-post"
    pyplot.close("all")


def test_a_held_sample_is_read_at_its_own_step():
    """Three steps of 0.7 fall just short of 2.1."""
    pushes = lq.Sampled([0, 0.7, 1.4, 2.1], [1, 2, 3, 4], "hold")
    solution = lq.solve(lq.Problem(0, 0, 0, 1, c=pushes, T=2.8, dt=0.7, x0=0))
    assert np.array_equal(solution.x[:, 0], np.arange(5))


@pytest.mark.slow
def test_a_horizon_that_is_traced_or_changed():
    later = jax.jit(lambda t, steps: lq.solve(cart(t0=t, T=t + 2), steps=steps), static_argnums=1)
    assert distance(later(0.3, 20).x, lq.solve(cart()).x) < 1e-13
    assert later(0.3, 21).status == lq.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="Pass it to solve as `steps`"):
        later(0.3, None)
    assert len(lq.solve(eqx.tree_at(lambda p: p.T, cart(), jnp.asarray(3.0))).ts) == 31


@pytest.mark.slow
def test_a_failed_member_leaves_the_others_gradient():
    def total(Qs):
        solutions = jax.vmap(lambda Q: lq.solve(lq.Problem(1, 1, Q, 1, T=5, dt=0.5, x0=1)))(Qs)
        return jnp.sum(jnp.where(solutions.ok, solutions.cost, 0))

    slopes = jax.jit(jax.grad(total))(jnp.array([1, -0.25, np.nan]))
    x = np.array(lq.solve(lq.Problem(1, 1, 1, 1, T=5, dt=0.5, x0=1)).x)
    assert slopes == pytest.approx([np.sum(x[:-1] ** 2), 0, 0])


@pytest.mark.slow
def test_tuning_recovers_a_weight():
    seen = lq.solve(cart(R=0.37)).u
    found = lq.tune(lambda r: cart(R=r), 1.0, lambda s: jnp.sum((s.u - seen) ** 2), progress=False)
    assert found.params == pytest.approx(0.37, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cart(T=2.05), "multiple of dt; got 2.05, which is 20.5 steps"),
        (lambda: cart(dt=0), "dt must be one positive"),
        (lambda: cart(dt=[0.1, 0.1]), "dt must be one positive"),
        (lambda: cart(dt=1e-9), "at most 10,000,000"),
        (lambda: lq.solve(cart(), lq.SP6()), "method must be left out with dt"),
        (lambda: lq.solve(cart(), steps=10), r"\(T − t0\) / dt = 20; got 10"),
        (lambda: lq.solve(cart(), ts=[0.25]), "ts must be among the steps' times"),
        (lambda: lq.solve(cart(waypoints=lq.Waypoints(1, [0, 0]))), "Solve constrained"),
        (lambda: lq.Stepper(cart(), None, 20), "dt is not supported by Stepper"),
        (lambda: lq.Game(1, [1, 1], [1, 1], [1, 1], dt=1, equilibrium="stackelberg"), "dt is not"),
        (lambda: lq.discretize(cart(), 0.1), "has its dt already"),
        (lambda: lq.solve(cart(c=lambda t: jnp.log(1 - t) * np.ones(2))), "c at t = 1.9 must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
