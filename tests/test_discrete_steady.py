"""The infinite horizon and the filter in discrete time."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quantecon
from scipy.linalg import expm, solve_discrete_are

import lqjax as lq

from .discrete_oracles import Stepped
from .oracles import distance, random_model, with_targets


def seeded(seed, n=4, m=2):
    random = np.random.default_rng(seed)
    L = random.normal(size=(n + m, n + m))
    W = L @ L.T
    return random.normal(size=(n, n)), random.normal(size=(n, m)), W[:n, :n], W[n:, n:], W[:n, n:]


@pytest.mark.parametrize("seed", range(5))
def test_dlqr_is_python_controls(seed):
    A, B, Q, R, N = seeded(seed)
    A[:, 0] *= seed % 2
    (K, S, E), theirs = lq.dlqr(A, B, Q, R, N), control.dlqr(A, B, Q, R, N)
    assert distance(K, theirs[0]) < 1e-10 and distance(S, theirs[1]) < 1e-10
    assert distance(np.poly(E), np.poly(theirs[2])) < 1e-9


def test_systems_and_integral_action():
    A, B, Q, R, N = seeded(0, n=3)
    system, Q, C = control.ss(A, B, np.eye(3), 0, 0.1), np.eye(4), [[1, 0, 0]]
    wanted = control.dlqr(system, Q, R, integral_action=np.array(C))[0]
    for design in (lq.dlqr, lq.lqr):
        assert distance(design(system, Q, R, integral_action=C)[0], wanted) < 1e-10
    with pytest.raises(ValueError, match="must be a discrete-time system"):
        lq.dlqr(control.ss(A, B, np.eye(3), 0), np.eye(3), R)


def test_units_change_nothing():
    for seed in range(20):
        (A, B, Q, R, N), random = seeded(seed), np.random.default_rng(seed)
        x, u, cost = (10 ** random.uniform(-6, 6, size) for size in (4, 2, 1))
        scaled = (
            A * x / x[:, None],
            B * u / x[:, None],
            *(cost * a * np.outer(*b) for a, b in ((Q, (x, x)), (R, (u, u)), (N, (x, u)))),
        )
        S = lq.dlqr(*scaled)[1] / (cost * np.outer(x, x))
        assert distance(S, solve_discrete_are(A, B, Q, R, s=N)) < 1e-10


def darex():
    """Those with closed forms, from Abels and Benner, SLICOT Working Note 1999-16."""
    golden, shift, second = (1 + 5**0.5) / 2, np.eye(2, k=1), [0, 1]
    yield "1.1", [[2, -1], [1, 0]], [1, 0], np.diag([0, 1]), 0, np.eye(2)
    yield "1.3", shift, second, [[1, 2], [2, 4]], 1, [[1, 2], [2, 2 + 5**0.5]]
    for r in (1, 1e6):
        Q = np.array([[9, 6], [6, 4]])
        yield f"2.1, {r}", [[4, 3], [-4.5, -3.5]], [1, -1], Q, r, (1 + (1 + 4 * r) ** 0.5) / 2 * Q
    for size in (100, 1e7):
        yield f"2.3, {size}", size * shift, second, np.eye(2), 1, np.diag([1, 1 + size**2])
    V = np.eye(3) - 2 / 3
    for r in (1, 1e6):
        X = r * V @ np.diag([1, golden, (9 + 85**0.5) / 2]) @ V
        yield f"2.4, {r}", V @ np.diag([0, 1, 3]) @ V, np.eye(3), r * np.eye(3), r * np.eye(3), X
    alpha, beta, r = 1 - 1e-8, 1e-8, 0.25
    A = np.eye(4, k=-1) + np.diag([alpha, 0, 0, 0])
    rest = r * (alpha + 1) * (alpha - 1) + beta**2
    x = 2 * r / ((rest**2 + 4 * beta**2 * r) ** 0.5 - rest)
    yield "2.5", A, [beta, 0, 0, 0], np.diag([0, 0, 0, 1]), r, np.diag([x, 1, 1, 1])
    yield "4.1", np.eye(100, k=1), np.eye(100)[-1], np.eye(100), 1, np.diag(np.arange(1, 101))


@pytest.mark.parametrize("example", list(darex()), ids=lambda example: example[0])
@pytest.mark.accuracy
@pytest.mark.slow
def test_darex(example):
    _, *data, X = example
    steady = lq.steady_state(lq.Problem(*data, dt=1))
    assert distance(steady.P, np.asarray(X, float)) < 1e-12


def test_very_short_steps_with_one_control_that_is_free():
    for seed in range(20):
        (A, B, Q, _, _), R = seeded(seed), np.diag([1e6, 0])
        A, B = expm(1e-7 * A), 1e-7 * B
        K, S, E = lq.dlqr(A, B, Q, R)
        assert (
            max(abs(E)) < 1
            and distance(Q + K.T @ R @ K + (A - B @ K).T @ S @ (A - B @ K), S) < 1e-9
        )


def test_an_unstable_mode_that_no_cost_sees_is_mirrored():
    K, S, E = lq.dlqr(3, 1, 0, 1)
    assert (S[0, 0], E[0]) == pytest.approx((8, 1 / 3))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((-2, 0, 1, 1), "eigenvalue -2 does not decay"),
        ((-1, 1, 0, 1), "marginal mode with eigenvalue -1"),
        ((0.5, 1, -1, 1), "indefinite"),
        ((0.5, 1, 0, 0), "R \\+ BᵀPB is positive definite"),
    ],
)
def test_no_steady_state(data, message):
    with pytest.raises(lq.SolveError, match=message):
        lq.dlqr(*data)


@pytest.mark.slow
def test_implicit_slopes_in_a_batch():
    A, B, Q, R, N = seeded(1)
    weights = np.random.default_rng(0).normal(size=(2, 4))
    ours = lambda p: jnp.sum(weights * lq.dlqr(A * p[0], B + p[1], Q * p[2], R, N)[0])
    theirs = lambda p: np.sum(weights * control.dlqr(A * p[0], B + p[1], Q * p[2], R, N)[0])
    ps = np.array([[1, 0, 1.5], [0.5, 0.3, 2]])
    wanted = [[(theirs(p + e) - theirs(p - e)) / 2e-6 for e in 1e-6 * np.eye(3)] for p in ps]
    assert distance(jax.jit(jax.grad(lambda ps: jax.vmap(ours)(ps).sum()))(ps), wanted) < 1e-7


@pytest.mark.slow
def test_second_derivatives():
    A, B, Q, R, _ = seeded(0, n=2)
    results = lambda design, r: (lambda _, S, E: S[0, 0] + abs(E).max())(*design(A, B, Q, r * R))
    wanted = np.diff([results(control.dlqr, r) for r in (0.999, 1, 1.001)], 2)[0] / 1e-6
    assert jax.jit(jax.hessian(lambda r: results(lq.dlqr, r)))(1.0) == pytest.approx(
        wanted, rel=1e-5
    )


@pytest.mark.slow
def test_quantecons_duopoly():
    """Two firms with adjustment costs, whose state is (1, q₁, q₂)."""
    B, beta = [np.eye(3)[:, 1:2], np.eye(3)[:, 2:]], 0.96
    first = np.array([[0, -5, 0], [-5, 2, 1], [0, 1, 0.0]])
    Q = [first, first[np.ix_([0, 2, 1], [0, 2, 1])]]
    zero, none = 0.0, np.zeros((3, 1))
    *gains, P1, P2 = quantecon.nnash(
        np.eye(3),
        *B,
        *Q,
        12.0,
        12.0,
        zero,
        zero,
        none,
        none,
        zero,
        zero,
        beta,
        tol=1e-15,
        max_iter=9999,
    )
    game = lq.Game(np.eye(3), B, Q, [12, 12], dt=1, discount=-np.log(beta), equilibrium="feedback")
    steady = lq.steady_state(game)
    assert distance(steady.K, np.vstack(gains)) < 1e-11
    assert distance(steady.P[:, 1:], np.array([P1, P2])[:, 1:]) < 1e-10


@pytest.mark.parametrize("kind", ["open_loop", "feedback", "cooperative", "zero_sum"])
@pytest.mark.slow
def test_a_stationary_game_is_the_limit_of_the_horizon(kind):
    model = random_model(0, varying=False).but(c=np.ones(3), x_ref=[np.arange(3.0)] * 2)

    def game(p, **horizon):
        given = dict(dt=1, discount=0.1, **horizon)
        if kind == "zero_sum":
            return lq.ZeroSumGame(
                p * model.A, model.B, model.Q[0], [model.R[0], 50], c=model.c, **given
            )
        own = model.but(A=p * model.A, T=given.pop("T", None), t0=0, x0=given.pop("x0", None))
        return (
            own.game(**given).cooperative([1, 2])
            if kind == "cooperative"
            else own.game(kind, **given)
        )

    def laws(p):
        steady, long = lq.steady_state(game(p)), lq.solve(game(p, T=400, x0=model.x0))
        return [
            (steady.P, steady.K, steady.feedforward),
            (long.P[0], long.K[0], long.feedforward[0]),
        ]

    for steady, long in jax.jit(lambda p: jax.jvp(laws, (p,), (1.0,)))(1.1):
        assert max(map(distance, steady, long)) < 1e-9


@pytest.mark.slow
def test_a_game_whose_common_drift_no_cost_sees():
    apart = np.array([[1, -1], [-1, 1.0]])
    given = dict(
        A=np.eye(2), B=list(np.eye(2)), Q=[apart, 2 * apart], R=[1, 1], dt=1, equilibrium="feedback"
    )
    assert (
        distance(
            lq.steady_state(lq.Game(**given)).K, lq.solve(lq.Game(**given, T=60, x0=[1, 0])).K[0]
        )
        < 1e-11
    )


def test_the_steady_filter_is_dlqe():
    A, C, W, V, _ = seeded(2)
    found = lq.kalman(lq.Problem(A, C, 0, V, noise=np.linalg.cholesky(W), dt=0.1), C.T, V)
    L, P, _ = control.dlqe(A, np.eye(4), C.T, W, V)
    assert distance(found.L, L) < 1e-10 and distance(found.covariance, P) < 1e-10


@pytest.mark.slow
def test_the_filter_and_its_cost_over_a_horizon():
    """Against the joint covariance of the state and its estimate."""
    model, dt = with_targets(random_model(0, sizes=(2,))), 0.25
    G, C, V, N = (
        np.diag([0.3, 0.2, 0.1]),
        np.array([[1, 0, 1.0]]),
        np.array([[0.5]]),
        np.full((3, 1), 0.02),
    )
    problem, stepped = (
        model.problem(dt=dt, noise=G, cov0=np.eye(3), discount=0.3),
        Stepped(model, dt, [0.3]),
    )
    found, law, eye = (
        lq.kalman(problem, lambda t: C * (1 + t), V, N=N),
        stepped.feedback(),
        np.eye(3),
    )
    joint, cost = np.diag([1.0] * 3 + [0] * 3), law.cost[0]
    for k, t in enumerate(stepped.ts[:-1]):
        (A, B), K, seen = (model.at(t).A, model.at(t).B[0]), law.K[k], C * (1 + t)
        error = np.hstack([eye, -eye]) @ joint @ np.vstack([eye, -eye])
        L = (A @ error @ seen.T + N) / (seen @ error @ seen.T + V)
        assert distance(found.covariance[k], error) < 1e-12 and distance(found.L[k], L) < 1e-12
        z = np.block([[eye, 0 * eye], [np.zeros((1, 6))], [0 * K, -K]])
        cost += np.trace(z.T @ stepped.forms(t)[0] @ z @ joint)
        F = np.block([[A, -B @ K], [L @ seen, A - B @ K - L @ seen]])
        joint = F @ joint @ F.T + np.block([[G @ G.T, N @ L.T], [L @ N.T, L @ V @ L.T]])
    assert found.cost == pytest.approx(
        cost + np.sum(stepped.finals()[0, :3, :3] * joint[:3, :3]), rel=1e-11
    )
