"""Stiff, long, badly scaled and switched problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are

import lqjax as lq

from .oracles import Model, distance, double_integrator, riccati, scalar_problem

pytestmark = pytest.mark.accuracy


def test_cheap_control():
    problem = double_integrator(R=1e-8, T=20.0)
    wanted = solve_continuous_are(problem.A, problem.B, np.eye(2), [[1e-8]])
    np.testing.assert_allclose(lq.solve(problem).P[0], wanted, rtol=1e-7)


@pytest.mark.parametrize("T", [30, 3000, 3e9])
def test_unstable_plant_on_a_long_horizon(T):
    A, B = [[1, 1], [2, 1]], [[1], [1]]
    solution = lq.solve(lq.Problem(A, B, np.eye(2), 5, x0=[1, 0], T=T))
    assert distance(solution.P[0], solve_continuous_are(A, B, np.eye(2), [[5]])) < 1e-9
    np.testing.assert_array_equal(solution.x[0], [1, 0])
    assert np.abs(solution.x[-1]).max() < 1e-4
    assert solution.stats.steps < 150


def test_unstable_mode_that_only_the_end_weighs():
    assert lq.solve(scalar_problem(A=50, Q=0, QT=1, T=100)).P[0, 0, 0] == pytest.approx(
        100, rel=1e-12
    )


@pytest.mark.parametrize("A", [0.0, lambda t: 0 * t], ids=["constant", "varying"])
def test_huge_final_weight(A):
    solution = lq.solve(scalar_problem(A=A, Q=0, QT=1e20))
    np.testing.assert_allclose(solution.P[:-1, 0, 0], 1 / (2 - solution.ts[:-1]), rtol=1e-7)
    np.testing.assert_allclose(solution.x[:, 0], 1 - solution.ts / 2, atol=1e-8)


@pytest.mark.slow
def test_many_players_on_a_long_horizon():
    solution = lq.solve(lq.examples.pollution_game(c=2.0, T=1e6))
    # With ten equal players, 0 = q − 2P − 10 s P², where q = s = 1/2.
    np.testing.assert_allclose(solution.P[0], (np.sqrt(14) - 2) / 10, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.full
def test_heat_equation_with_changing_conductivity():
    n = 50
    laplacian = 1700 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    conductivity, start = lambda t, xp: 1 + xp.sin(3 * t) / 2, np.ones(n)
    problem = lq.Problem(
        lambda t: conductivity(t, jnp) * laplacian,
        np.eye(n),
        np.eye(n),
        0.01 * np.eye(n),
        T=1,
        x0=start,
    )
    solution = lq.solve(problem, rtol=1e-6)
    # With a heater at each node the modes decouple, and each is a scalar problem.
    rates, modes = np.linalg.eigh(laplacian)
    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-14, "dense_output": True}
    p = solve_ivp(
        lambda t, p: 100 * p**2 - 2 * conductivity(t, np) * rates * p - 1,
        (1, 0),
        0 * rates,
        **options,
    ).sol
    y = solve_ivp(
        lambda t, y: (conductivity(t, np) * rates - 100 * p(t)) * y,
        (0, 1),
        start @ modes,
        **options,
    ).sol
    assert distance(solution.P, np.einsum("ik,kt,jk->tij", modes, p(solution.ts), modes)) < 1e-6
    assert distance(solution.x, (modes @ y(solution.ts)).T) < 1e-6
    assert solution.stats.steps <= 500


@pytest.mark.parametrize("equilibrium", ["feedback", "open_loop"])
@pytest.mark.slow
def test_stiff_games_cost_steps_by_accuracy(equilibrium):
    def model(rate):
        A = lambda t, xp: (
            np.array([[0, 1], [0, 0]]) + (2 + xp.sin(t)) * np.array([[0, 0], [-rate, -rate]])
        )
        B = [np.array([[1.0], [0]]), np.array([[0], [rate]])]
        return Model(
            A, B, [np.eye(2), np.diag([2.0, 1])], [np.eye(1)] * 2, [np.eye(2)] * 2, np.ones(2), 1.0
        )

    stiff, stiffer = (lq.solve(model(rate).game(equilibrium)) for rate in (500.0, 5e6))
    wanted = riccati(model(500.0), equilibrium == "feedback")
    assert distance(stiff.P, wanted.P(stiff.ts)) < 1e-8
    assert distance(stiff.x, wanted.x(stiff.ts)) < 1e-8
    assert distance(stiff.cost, wanted.cost) < 1e-8
    assert stiffer.stats.steps < 3 * stiff.stats.steps < 1500


@pytest.mark.parametrize("A", [0.0, lambda t: 0 * t], ids=["constant", "varying"])
@pytest.mark.slow
def test_small_deviation_from_a_distant_target(A):
    solution = lq.solve(scalar_problem(A=A, x0=1e7 + 1, x_ref=1e7))
    assert solution.cost == pytest.approx(np.tanh(2), rel=1e-9)
    np.testing.assert_allclose(
        solution.x[:, 0] - 1e7, np.cosh(2 - solution.ts) / np.cosh(2), atol=1e-8
    )
    assert solution.control(1.0, 1e7 + 2) == pytest.approx(-2 * np.tanh(1), rel=1e-7)


MODES = np.array([[[0, 1], [-2, -0.5]], [[0.5, -1], [3, 0]]])


def piecewise(edges):
    """P(0) and x(T) of a system that alternates between MODES, by exponentials."""
    S, P, links = np.diag([0.0, 1]), np.zeros((2, 2)), np.eye(2)
    for k in reversed(range(len(edges) - 1)):
        A = MODES[k % 2]
        Y = expm((edges[k] - edges[k + 1]) * np.block([[A, -S], [-np.eye(2), -A.T]])) @ np.vstack(
            [np.eye(2), P]
        )
        P, links = Y[2:] @ np.linalg.inv(Y[:2]), links @ np.linalg.inv(Y[:2])
    return P, links @ [1, 0]


@pytest.mark.parametrize("rounding", [jnp.floor, lambda s: jnp.ceil(s) - 1], ids=["right", "left"])
@pytest.mark.parametrize(
    "options", [{}, {"method": lq.SP6(exponential="taylor"), "steps": 77}], ids=["default", "SP6"]
)
@pytest.mark.slow
def test_declared_switches(rounding, options):
    edges = np.arange(51) * 0.1
    A = lambda t: jnp.where(rounding(t / 0.1) % 2 == 0, *MODES)
    solution = lq.solve(
        lq.Problem(A, [0, 1], np.eye(2), 1, T=5, x0=[1, 0], breakpoints=edges[1:-1]), **options
    )
    P, x = piecewise(edges)
    assert distance(solution.P[0], P) < 1e-9
    np.testing.assert_allclose(solution.x[-1], x, atol=1e-9)


@pytest.mark.parametrize("switch", [0.013, 0.5, 0.7071, 1.99])
@pytest.mark.slow
def test_undeclared_switch_is_resolved_or_shows_in_the_estimate(switch):
    problem = lq.Problem(
        lambda t: jnp.where(t < switch, *MODES), [0, 1], np.eye(2), 1, T=2, x0=[1, 0]
    )
    P, x = piecewise([0, switch, 2])
    error = lambda solution: max(distance(solution.P[0], P), np.abs(solution.x[-1] - x).max())
    assert error(lq.solve(problem)) < 1e-8
    assert error(lq.solve(problem, steps=23, rtol=1e-6)) < 1e-8
    # A comparison in a while loop cannot be read.
    early = lambda t: jax.lax.while_loop(lambda k: (k == 0) & (t < switch), lambda k: k + 1, 0)
    hidden = lq.Problem(lambda t: jnp.where(early(t), *MODES), [0, 1], np.eye(2), 1, T=2, x0=[1, 0])
    assert lq.solve(hidden, steps=23, rtol=1e-6, throw=False).status == lq.Status.NOT_CONVERGED


@pytest.mark.slow
def test_float32():
    single = lambda a: np.asarray(a, np.float32)
    A = lambda t: single([[0, 1], [0, 0]]) * (1 + jnp.sin(t) / 2)
    solution = lq.solve(lq.Problem(A, single([0, 1]), single(np.eye(2)), 1, T=5, x0=single([1, 0])))
    model = Model(
        lambda t, xp: np.eye(2, k=1) * (1 + xp.sin(t) / 2),
        [np.eye(2)[:, 1:]],
        [np.eye(2)],
        [np.eye(1)],
        [np.zeros((2, 2))],
        np.array([1.0, 0]),
        5.0,
    )
    assert solution.x.dtype == solution.P.dtype == solution.cost.dtype == np.float32
    assert distance(solution.x, riccati(model).x(solution.ts)) < 1e-4
