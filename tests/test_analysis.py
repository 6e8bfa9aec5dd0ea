"""The steady state, the Nash gap and linearisation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import lqjax as lq

from .oracles import distance, random_model, riccati, scalar_problem, simulate


def test_steady_state_is_the_stabilising_solution():
    assert lq.steady_state(lq.Problem(2, 1, 0, 1)).P[0, 0] == pytest.approx(4)
    assert lq.steady_state(lq.Problem(-2, 1, 0, 1)).P[0, 0] == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("problem", [(1, 0, 1, 1), (0, 1, 0, 1), (0, 1, -1, 1), (0, 0, 0, 1)])
def test_no_stabilising_solution(problem):
    with pytest.raises(lq.SolveError, match="no stabilising"):
        lq.steady_state(lq.Problem(*problem))


@pytest.mark.slow
def test_steady_state_with_cross_term_and_target():
    model = random_model(n=2, sizes=(1,), varying=False).but(
        c=np.ones(2), x_ref=[np.array([1.0, 2])], T=300.0
    )
    steady = lq.steady_state(model.problem())
    assert (
        distance(
            steady.P, solve_continuous_are(model.A, *model.B, *model.Q, *model.R, s=model.N[0])
        )
        < 1e-12
    )
    assert distance(steady.feedforward, lq.solve(model.problem()).feedforward[0]) < 1e-9


@pytest.mark.parametrize(("equilibrium", "quadratic"), [("open_loop", 2), ("feedback", 3)])
@pytest.mark.slow
def test_steady_games_and_their_implicit_derivatives(equilibrium, quadratic):
    P = lambda q: lq.steady_state(lq.Game(-1, [1, 1], [q, q], [1, 1], equilibrium=equilibrium)).P[
        0, 0, 0
    ]
    exact = lambda q: (jnp.sqrt(1 + quadratic * q) - 1) / quadratic
    np.testing.assert_allclose(*(jax.value_and_grad(f)(2.0) for f in (P, exact)), rtol=1e-11)


def test_steady_state_refuses_varying_coefficients():
    with pytest.raises(ValueError, match="constant coefficients"):
        lq.steady_state(scalar_problem(A=jnp.sin))


@pytest.mark.parametrize("equilibrium", ["open_loop", "feedback"])
@pytest.mark.slow
def test_nash_gap(equilibrium):
    model = random_model(n=2, sizes=(1, 1), varying=False)
    other = model.but(Q=[3 * model.Q[0], model.Q[1]])
    solution = lq.solve(model.game(equilibrium))
    assert np.all(lq.nash_gap(model.game(equilibrium), solution) < 1e-12 * solution.cost)
    gaps = lq.nash_gap(other.game(equilibrium), solution)
    assert gaps[1] < 1e-12 < 1e-3 < gaps[0]
    if equilibrium == "feedback":
        # Against the other's law, player 0 faces an ordinary control problem.
        played = riccati(model, feedback=True).controls
        K = lambda t: -np.array([played(t, x)[1] for x in np.eye(2)]).T
        A, Q = (
            lambda t, _: model.A - model.B[1] @ K(t),
            lambda t, _: other.Q[0] + K(t).T @ model.R_cross[0][1] @ K(t),
        )
        alone = other.but(
            A=A, Q=[Q], B=model.B[:1], R=model.R[:1], QT=model.QT[:1], N=model.N[:1], R_cross=None
        )
        assert gaps[0] == pytest.approx(
            simulate(other, played)[1][0] - riccati(alone).cost[0], rel=1e-6
        )


@pytest.mark.slow
@pytest.mark.full
def test_nash_gap_with_targets():
    game = lq.Game(-1, [1, 1], [1, 3], [1, 2], T=2, x0=10, x_ref=[11, 8], equilibrium="feedback")
    solution = lq.solve(game)
    assert np.all(lq.nash_gap(game, solution) < 1e-12 * solution.cost)


def pendulum(t, x, u, xp=jnp):
    return xp.array([x[1], -xp.sin(x[0]) + u[0]])


@pytest.mark.slow
def test_linearised_law_tracks_a_nonlinear_plant_inside_scipy():
    x_ref, u_ref = lambda t: jnp.array([t**2 / 2, t]), lambda t: jnp.array([1 + jnp.sin(t**2 / 2)])
    A, B, c = lq.linearize(pendulum, x_ref, u_ref)
    np.testing.assert_allclose(A(1.0), [[0, 1], [-np.cos(0.5), 0]])
    np.testing.assert_allclose(A(1.0) @ x_ref(1.0) + B(1.0) @ u_ref(1.0) + c(1.0), [1, 1])
    weights = {"Q": 100 * np.eye(2), "R": 1, "QT": 10 * np.eye(2)}
    solution = lq.solve(lq.Problem(A, B, c=c, x_ref=x_ref, u_ref=u_ref, T=3, x0=[0, 0], **weights))
    assert solution.cost == pytest.approx(0, abs=1e-5)
    closed = lambda t, x: pendulum(t, x, np.asarray(solution.control(t, x)), np)
    final = solve_ivp(closed, (0, 3), [0.3, 0], rtol=1e-6).y[:, -1]
    np.testing.assert_allclose(final, [4.5, 3], atol=0.03)


def test_linearisation_at_a_point_is_constant():
    A, B, _ = lq.linearize(pendulum, [np.pi, 0], [0])
    wanted = solve_continuous_are([[0, 1], [1, 0]], [[0], [1]], np.eye(2), [[1]])
    assert distance(lq.steady_state(lq.Problem(A, B, np.eye(2), 1)).P, wanted) < 1e-12
