"""Steady states that are hard to compute, and those that do not exist."""

import control
import jax
import mpmath
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import lqjax as lq

from .oracles import distance


def exact_gain(A, B, Q):
    """From the Hamiltonian's stable eigenvectors in 60 digits, for R = I."""
    n = len(A)
    with mpmath.workdps(60):
        H = mpmath.matrix(np.block([[A, 0 * A], [-Q, -A.T]]).tolist())
        H[:n, n:] = -mpmath.matrix(B.tolist()) * mpmath.matrix(B.T.tolist())
        values, vectors = mpmath.eig(H)
        stable = [k for k in range(2 * n) if values[k].real < 0]
        X = mpmath.matrix([[vectors[i, k] for k in stable] for i in range(2 * n)])
        K = mpmath.matrix(B.T.tolist()) * X[n:, :] * X[:n, :] ** -1
        return np.array(K.apply(mpmath.re).tolist(), float)


@pytest.mark.parametrize(
    ("modes", "K"),
    [
        ([1, 1.0001], [-54642.95956, 54647.69179]),
        ([1, 1.01, 1.02], [60702.81318, -123024.69542, 62328.93728]),
    ],
)
def test_close_modes(modes, K):
    n = len(modes)
    steady = lq.steady_state(lq.Problem(np.diag(modes), np.ones(n), np.eye(n), 1))
    np.testing.assert_allclose(steady.K[0], K, rtol=2e-10)


@pytest.mark.parametrize("n", [2, 3, pytest.param(5, marks=pytest.mark.slow)])
def test_at_least_as_accurate_as_scipy(n):
    random, compared = np.random.default_rng(n), 0
    for _ in range(20):
        gap = 10 ** (-random.uniform(1, 5.5) / (n - 1))
        turn, units = np.linalg.qr(random.normal(size=(n, n)))[0], 10 ** random.uniform(-2, 2, n)
        A = turn @ np.diag(1 + gap * np.arange(n)) @ turn.T * units / units[:, None]
        B, Q = turn @ np.ones((n, 1)) / units[:, None], np.diag(units**2)
        K = exact_gain(A, B, Q)
        scipys = distance(B.T @ solve_continuous_are(A, B, Q, [[1]]), K)
        if scipys < 1e-5:
            compared += 1
            assert distance(lq.steady_state(lq.Problem(A, B, Q, 1)).K, K) < max(scipys, 1e-13)
    assert compared > 10


TURN = np.linalg.qr(np.arange(9.0).reshape(3, 3) + np.eye(3))[0]
SWING = np.array([[0, 1.234567, 0], [-1.234567, 0, 0], [0, 0, -1]])


@pytest.mark.parametrize(
    ("A", "B", "Q", "message"),
    [
        (np.diag([1.234567, -1, 2]), [0, 1, 1], np.eye(3), "1.23457 does not decay and cannot be"),
        (SWING, [0, 0, 1], np.eye(3), r"0 ± 1.23457j does not decay and cannot be"),
        (SWING, [0, 1, 1], np.diag([0, 0, 1]), r"0 ± 1.23457j is not weighted"),
        (np.eye(3, k=1), [0, 0, 1], np.diag([0, 1, 1]), "eigenvalue 0 is not weighted"),
    ],
)
@pytest.mark.parametrize("turn", [np.eye(3), TURN], ids=["plain", "turned"])
def test_the_mode_at_fault_is_named(A, B, Q, message, turn):
    with pytest.raises(lq.SolveError, match=message):
        lq.steady_state(lq.Problem(turn @ A @ turn.T, turn @ B, turn @ Q @ turn.T, 1))


@pytest.mark.slow
def test_a_game_with_no_limit():
    with pytest.raises(lq.SolveError, match="game has no limit"):
        lq.steady_state(lq.ZeroSumGame(0, [1, 1], 1, [4, 1]))


def test_rounding_in_float32_is_named():
    A = np.diag([1, 1.0001]).astype(np.float32)
    with pytest.raises(lq.SolveError, match="rounding in float32.*use float64"):
        lq.steady_state(lq.Problem(A, [1, 1], np.eye(2, dtype=int), 1))


def test_a_weakly_controllable_plant_is_refused_for_rounding():
    A = [
        [0, -0.629, 0, 0, 0, 0, 1],
        [-0.0239, 0, 0, 0, 1.27, 0.405, 0],
        [-9.74e-6, 0, 1.95, -0.951, 5.16e-4, 1.65e-4, 0],
        [0, 0, 1, 0, 0, 0, 0],
        [0.384, 0, 0, 0, 0.855, -0.139, 0],
        [-0.00477, 0, 0, 0, 0.0327, 0.968, 0],
        [0, -0.157, 0, 0, 0, 0, 1],
    ]
    B = np.array([[0.629, 0, 0, 0, 0, 0, 0.157]]).T
    with pytest.raises(lq.SolveError, match="rounding in float64") as caught:
        lq.steady_state(lq.Problem(A, B, np.eye(7), 1))
    assert "use float64" not in str(caught.value)


@pytest.mark.slow
def test_implicit_derivatives_of_first_and_second_order():
    P = lambda q: lq.steady_state(lq.Problem([[0, 1], [0, 0]], [0, 1], q * np.eye(2), 1)).P[1, 1]
    exact = lambda q: (q + 2 * q**0.5) ** 0.5
    for derivative in (jax.grad, jax.hessian):
        assert derivative(P)(2.0) == pytest.approx(float(derivative(exact)(2.0)), rel=1e-11)


@pytest.mark.parametrize(("n", "leak"), [(2, 0), (2, 1e-200), (3, 0), (3, 1e-9)])
def test_a_chain_of_integrators_has_butterworth_poles(n, leak):
    first, last = np.eye(n)[[0, -1]]
    K = lq.lqr(np.eye(n, k=1) - leak * np.eye(n), last, np.outer(first, first), 1)[0]
    poles = np.exp(1j * np.pi * (2 * np.arange(n) + n + 1) / (2 * n))
    np.testing.assert_allclose(K[0], np.poly(poles).real[:0:-1], rtol=1e-8)


def test_integral_action_is_python_controls():
    A, B, C, Q = [[0, 1], [-2, 1]], [[0], [1]], [[1, 0]], np.diag([1, 2, 3])
    for plant in ((A, B), (control.ss(A, B, C, 0),)):
        K, S, _ = lq.lqr(*plant, Q, 1, integral_action=C)
        wanted = control.lqr(*plant, Q, 1, integral_action=np.array(C))
        assert max(distance(K, wanted[0]), distance(S, wanted[1])) < 1e-12
    with pytest.raises(ValueError, match=r"integral_action must have shape \(r, 2\)"):
        lq.lqr(A, B, Q, 1, integral_action=[1, 0, 0])


@pytest.mark.slow
def test_the_poles_have_derivatives():
    assert jax.grad(lambda q: lq.lqr(-1, 1, q, 1)[2][0].real)(3.0) == pytest.approx(-0.25)
    # A double integrator has the poles q^¼ (−1 ± i) / √2.
    poles = lambda q: lq.lqr(np.eye(2, k=1), [0, 1], q * np.diag([1.0, 0]), 1)[2]
    E, slopes = jax.jvp(poles, (16.0,), (1.0,))
    np.testing.assert_allclose(slopes, E / 64, rtol=1e-10)
