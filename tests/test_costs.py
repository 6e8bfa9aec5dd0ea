"""Linear terms, discounting and joint weights, against SciPy."""

from types import SimpleNamespace

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_bvp, solve_ivp

import lqjax as lq

from .oracles import TIGHT, distance, random_model, scalar_problem

N, SIZES, T = 2, (2, 1), 1.5
OWN = [slice(0, 2), slice(2, 3)]


def general(seed=0):
    """Each player's whole cost is (x, u, 1)ᵀ W (x, u, 1), and (x, 1)ᵀ WT (x, 1) at T."""
    random = np.random.default_rng(seed)
    draw = lambda *shape: random.normal(size=shape) / 2
    square = lambda k: (L := draw(k, k)) @ L.T / 2
    p = SimpleNamespace(A=draw(N, N), B=draw(N, 3), c=draw(N), x0=draw(N), rho=np.array([0.3, 0.8]))
    p.joint, p.QT = [square(N + 3) for _ in SIZES], [square(N) for _ in SIZES]
    p.q, p.qT, p.r = [draw(N), draw(N)], [draw(N), draw(N)], [draw(k) for k in SIZES]
    p.W, p.WT = np.zeros((2, N + 4, N + 4)), np.zeros((2, N + 1, N + 1))
    for i, own in enumerate(OWN):
        p.W[i, :-1, :-1] = p.joint[i] + np.diag(np.r_[np.ones(N), np.isin(range(3), range(3)[own])])
        linear = np.zeros(3)
        linear[own] = p.r[i]
        p.W[i, -1, :-1] = p.W[i, :-1, -1] = np.r_[p.q[i], linear]
        p.WT[i, :N, :N], p.WT[i, N, :N], p.WT[i, :N, N] = p.QT[i], p.qT[i], p.qT[i]
    return p


def game(p, equilibrium="open_loop", varying=False, **changes):
    given = dict(q=p.q, r=p.r, qT=p.qT, QT=p.QT, joint=p.joint, discount=p.rho, c=p.c, x0=p.x0, T=T)
    A = (lambda t: p.A + 0 * t) if varying else p.A
    matrices = ([p.B[:, own] for own in OWN], [np.eye(N)] * 2, [np.eye(k) for k in SIZES])
    return lq.Game(A, *matrices, equilibrium=equilibrium, **given | changes)


def played(p, law):
    """x(t) and the discounted costs under u = law(t, x)."""

    def rates(t, y):
        z = np.r_[y[:N], law(t, y[:N]), 1]
        return np.r_[p.A @ z[:N] + p.B @ z[N:-1] + p.c, np.exp(-p.rho * t) * (p.W @ z @ z)]

    path = solve_ivp(rates, (0, T), np.r_[p.x0, 0, 0], **TIGHT).sol
    end = np.r_[path(T)[:N], 1]
    return lambda ts: path(ts)[:N].T, path(T)[N:] + np.exp(-p.rho * T) * (p.WT @ end @ end)


def controls(p, x1, costates):
    """From each player's stationarity, for columns (x, 1) and their costates."""
    rows = np.vstack([p.W[i, N:-1][own] for i, own in enumerate(OWN)])
    push = np.concatenate([p.B[:, own].T @ costates[i] for i, own in enumerate(OWN)])
    return -np.linalg.solve(rows[:, N:-1], push + np.delete(rows, np.s_[N:-1], axis=1) @ x1)


def open_loop(p):
    def solved(y):
        x1 = np.vstack([y[:N], np.ones(y.shape[1])])
        return x1, controls(p, x1, y[N:].reshape(2, N, -1))

    def rates(t, y):
        x1, u = solved(y)
        z, costates = np.vstack([x1[:N], u, x1[N:]]), y[N:].reshape(2, N, -1)
        back = [p.rho[i] * costates[i] - p.A.T @ costates[i] - p.W[i, :N] @ z for i in (0, 1)]
        return np.vstack([p.A @ y[:N] + p.B @ u + p.c[:, None], *back])

    ends = lambda a, b: np.r_[a[:N] - p.x0, b[N:] - (p.WT[:, :N] @ np.r_[b[:N], 1]).ravel()]
    path = solve_bvp(rates, ends, np.linspace(0, T, 600), np.zeros((3 * N, 600)), tol=1e-8).sol
    return played(p, lambda t, _: solved(path([t]))[1][:, 0])


def feedback(p):
    gain = lambda P: controls(p, np.eye(N + 1), P[:, :N])

    def slope(t, y):
        P = y.reshape(p.WT.shape)
        Z = np.vstack([np.eye(N, N + 1), gain(P), np.eye(1, N + 1, N)])
        F = np.vstack([np.column_stack([p.A, p.B, p.c]) @ Z, np.zeros(N + 1)])
        return (p.rho[:, None, None] * P - P @ F - F.T @ P - Z.T @ p.W @ Z).ravel()

    P = solve_ivp(slope, (T, 0), p.WT.ravel(), **TIGHT).sol
    return played(p, lambda t, x: gain(P(t).reshape(p.WT.shape)) @ np.r_[x, 1])


slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("equilibrium", "varying", "options"),
    [
        ("open_loop", False, {}),
        ("feedback", False, {}),
        slow("open_loop", True, {}),
        slow("open_loop", False, {"method": lq.SP6(), "steps": 24}),
        slow(
            "open_loop",
            False,
            {"method": lq.SP6(exponential="taylor", backward=lq.CommutatorFree()), "steps": 24},
        ),
        slow(
            "open_loop",
            False,
            {"method": lq.NearIntegrable((8, 6, 4), restart_every=1), "steps": 100},
        ),
        slow("feedback", False, {"method": lq.Composition(6), "steps": 24}),
    ],
)
def test_general_costs(equilibrium, varying, options):
    p = general()
    solution = lq.solve(game(p, equilibrium, varying), **options)
    x, cost = {"open_loop": open_loop, "feedback": feedback}[equilibrium](p)
    assert distance(solution.x, x(np.asarray(solution.ts))) < 1e-8
    assert distance(solution.cost, cost) < 1e-8


@pytest.mark.parametrize("equilibrium", ["open_loop", "feedback"])
@pytest.mark.slow
@pytest.mark.full
def test_nash_gap_with_general_costs(equilibrium):
    p = general()
    solution = lq.solve(game(p, equilibrium))
    assert np.all(lq.nash_gap(game(p, equilibrium), solution) < 1e-13)
    gaps = lq.nash_gap(game(p, equilibrium, discount=[0.3, 0.1]), solution)
    assert gaps[0] < 1e-13 < 1e-4 < gaps[1]


@pytest.mark.parametrize("rho", [[0.3, 0.3], slow([0.3, 0.8])])
@pytest.mark.slow
def test_a_team_minimises_its_weighted_costs(rho):
    p, weights = general(), np.array([0.4, 1.1])
    p.rho = np.array(rho)
    W = lambda t: np.einsum("i,ijk->jk", weights * np.exp(-p.rho * t), p.W)
    AB, rest = np.pad(np.column_stack([p.A, p.c]), ((0, 1), (0, 0))), np.r_[:N, -1]
    B, own = np.pad(p.B, ((0, 1), (0, 0))), slice(N, -1)
    gain = lambda t, P: np.linalg.solve(W(t)[own, own], B.T @ P + W(t)[own, rest])

    def slope(t, y):
        P = y.reshape(AB.shape)
        return -(
            AB.T @ P
            + P @ AB
            + W(t)[np.ix_(rest, rest)]
            - gain(t, P).T @ W(t)[own, own] @ gain(t, P)
        ).ravel()

    final = np.einsum("i,ijk->jk", weights * np.exp(-p.rho * T), p.WT)
    P = solve_ivp(slope, (T, 0), final.ravel(), **TIGHT).sol
    x, cost = played(p, lambda t, x: -gain(t, P(t).reshape(AB.shape)) @ np.r_[x, 1])
    solution = lq.solve(game(p).cooperative(weights))
    assert distance(solution.x, x(np.asarray(solution.ts))) < 1e-8
    assert distance(solution.player_costs, cost) < 1e-8


@pytest.mark.slow
def test_discount_equals_weights_that_fade():
    c = (10 + np.arange(1, 11)) / 2
    faded = lq.solve(lq.examples.pollution_game(rho=0.1))
    discounted = lq.solve(lq.Game(-1, np.ones(10), 1 / c, c, T=1, x0=10, discount=0.1))
    assert distance(discounted.x, faded.x) < 1e-8
    assert distance(discounted.cost, faded.cost) < 1e-8


@pytest.mark.slow
def test_a_leader_and_a_follower_who_discount_differently():
    model, rho = random_model(varying=False, coupled=False), [0.2, 0.9]
    fading = lambda parts: [
        lambda t, xp, M=M, k=k: M * xp.exp(-k * (t - model.t0))
        for M, k in zip(parts, rho, strict=True)
    ]
    final = [weight(model.T, np) for weight in fading(model.QT)]
    faded = lq.solve(model.but(Q=fading(model.Q), R=fading(model.R), QT=final).game("stackelberg"))
    discounted = lq.solve(model.game("stackelberg", discount=rho))
    assert distance(discounted.u, faded.u) < 1e-8
    assert distance(discounted.cost, faded.cost) < 1e-8


@pytest.mark.slow
def test_zero_sum_game_with_linear_terms():
    shared = dict(T=1, x0=1, discount=0.4)
    saddle = lq.solve(lq.ZeroSumGame(0.3, [1, 1], 1, [1, 4], q=0.5, qT=-1, r=[0.2, 0.7], **shared))
    opposite = np.array([np.diag([0, 0, -4]), np.diag([0, -1, 0])])
    nash = lq.solve(
        lq.Game(
            0.3,
            [1, 1],
            [1, -1],
            [1, 4],
            q=[0.5, -0.5],
            qT=[-1, 1],
            r=[0.2, 0.7],
            joint=opposite,
            **shared,
        )
    )
    assert distance(saddle.u, nash.u) < 1e-8


@pytest.mark.parametrize("T", [1e3, 1e6])
def test_a_discounted_long_horizon_reaches_the_steady_state(T):
    # The closed loop need not be stable: 0 = 1 + (2a − ρ) P − P².
    problem = lambda **horizon: lq.Problem(0.2, 1, 1, 1, discount=1.0, **horizon)
    wanted = np.sqrt(1.09) - 0.3
    assert lq.solve(problem(T=T, x0=1)).cost == pytest.approx(wanted, rel=1e-12)
    assert lq.steady_state(problem()).P[0, 0] == pytest.approx(wanted, rel=1e-14)


@pytest.mark.parametrize(
    ("equilibrium", "price"), [("open_loop", 2.4651162791), slow("feedback", 2.2958370677)]
)
def test_sticky_prices(equilibrium, price):
    steady = lq.steady_state(lq.examples.sticky_prices(equilibrium=equilibrium))
    assert (4 - steady.feedforward.sum()) / (1 - steady.K.sum()) == pytest.approx(price, abs=1e-9)


def test_conditions_that_cannot_be_solved():
    both = np.zeros((3, 3))
    both[1:, 1:] = 1
    with pytest.raises(ValueError, match="cannot be solved for their controls"):
        lq.solve(lq.Game(0, [1, 1], [1, 1], 0, joint=[both, both], T=1, x0=1))


@pytest.mark.slow
def test_gradients_in_the_general_costs():
    p = general()

    def loss(s):
        scaled = lambda parts, k: [s[k] * part for part in parts]
        names = ("q", "r", "qT", "joint")
        changes = {name: scaled(getattr(p, name), k) for k, name in enumerate(names)}
        solution = lq.solve(game(p, discount=s[4:] * p.rho, **changes), ts=[0.7])
        return jnp.sum(solution.cost**2) + jnp.sum(solution.u)

    ones = jnp.ones(6)
    wanted = [(loss(ones + step) - loss(ones - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(jax.grad(loss)(ones), wanted, rtol=1e-6)


@pytest.mark.newest
def test_lqr_is_python_controls():
    A, B, Q, cross = [[0, 1], [-2, 1]], [[0], [1]], np.eye(2), [[0.1], [0.2]]
    for args in ((A, B, Q, 1, cross), (control.ss(A, B, np.eye(2), 0), Q, 1, cross)):
        (K, S, E), wanted = lq.lqr(*args), control.lqr(*args)
        assert max(distance(K, wanted[0]), distance(S, wanted[1])) < 1e-12
        np.testing.assert_allclose(np.sort_complex(E), np.sort_complex(wanted[2]), rtol=1e-6)
    assert jax.grad(lambda q: lq.lqr(0, 1, q, 1)[0][0, 0])(4.0) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: game(general(), "stackelberg"), "joint is not supported"),
        (lambda: lq.Game(0, [1, 1], 0, [1, 1], xT=[1, None], equilibrium="feedback"), "xT is not"),
        (lambda: lq.ZeroSumGame(0, [1, 1], 1, [1, 2], xT=1), "xT is not supported"),
        (lambda: scalar_problem(xT=1, noise=1), "xT cannot be combined with noise"),
        (lambda: scalar_problem(CT=1), "xT must be given with CT"),
        (lambda: scalar_problem(discount=[1, 2]), "discount must have shape"),
        (lambda: scalar_problem(cov0=-1), "cov0 must be positive semidefinite"),
        (lambda: lq.steady_state(scalar_problem(xT=1)), "xT is not supported by steady_state"),
        (lambda: lq.Stepper(scalar_problem(xT=1), None, 4), "xT is not supported by Stepper"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
