"""Exact targets."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import lqjax as lq

from .oracles import distance, scalar_problem

pytestmark = pytest.mark.accuracy

DOUBLE = ([[0, 1], [0, 0]], [0, 1])
rest_to_rest = lambda d, T, A=DOUBLE[0]: lq.Problem(
    A, [0, 1], 0, 1, T=T, x0=[0, 0], xT=jnp.array([d, 0])
)


@pytest.mark.parametrize("T", [1e-3, 2.0, 1e3])
def test_double_integrator_from_rest_to_rest(T):
    solution = lq.solve(rest_to_rest(3.0, T))
    s = np.asarray(solution.ts) / T
    assert solution.cost == pytest.approx(12 * 9 / T**3, rel=1e-8)
    assert distance(solution.u[:, 0], 18 * (1 - 2 * s) / T**2) < 1e-8
    assert distance(solution.x[:, 0], 3 * s**2 * (3 - 2 * s)) < 1e-8
    assert distance(solution.multiplier, np.array([-36 / T**3, 18 / T**2])) < 1e-8
    assert not solution.P.any() and not solution.K.any()


def network(A, Q, rho, T, x0, xT, ts):
    """x for B = I and R = rho I, from the Hamiltonian's exponential in enough digits."""
    n = len(A)
    with mpmath.workdps(40 + int(T * (2 + rho**-0.5))):
        H = mpmath.matrix(np.block([[A, -np.eye(n) / rho], [-Q, -A.T]]).tolist())
        E, start = mpmath.expm(H * T), mpmath.matrix(x0.tolist())
        costate = mpmath.lu_solve(E[:n, n:], mpmath.matrix(xT.tolist()) - E[:n, :n] * start)
        y0 = mpmath.matrix([*start, *costate])
        return np.array([list(mpmath.expm(H * t) * y0)[:n] for t in ts], float)


@pytest.mark.parametrize(
    ("T", "rho", "weight"), [(1, 1, 1), (30, 1, 1), (1, 0.001, 1), (5, 0.01, 1), (60, 1, 0)]
)
@pytest.mark.slow
def test_network_transfer(T, rho, weight):
    random = np.random.default_rng(0)
    A, (x0, xT), Q = random.normal(size=(5, 5)) / 2, random.normal(size=(2, 5)), weight * np.eye(5)
    ts = np.array([0.02, 0.5, 0.98, 1]) * T
    solution = lq.solve(lq.Problem(A, np.eye(5), Q, rho * np.eye(5), T=T, x0=x0, xT=xT), ts=ts)
    np.testing.assert_allclose(solution.x, network(A, Q, rho, T, x0, xT, ts), atol=1e-10)


@pytest.mark.slow
def test_the_law_is_the_free_problems_and_the_target_acts_through_the_feedforward():
    solution = lq.solve(scalar_problem(xT=2.0))
    ts = np.asarray(solution.ts)
    assert distance(solution.P[:, 0, 0], np.tanh(2 - ts)) < 1e-12
    assert distance(solution.x[:, 0], (np.sinh(2 - ts) + 2 * np.sinh(ts)) / np.sinh(2)) < 1e-12
    assert distance(solution.feedforward[:, 0], -solution.multiplier / np.cosh(2 - ts)) < 1e-12
    between = solution.evaluate(0.777)
    assert between.feedforward == pytest.approx(-solution.multiplier / np.cosh(2 - 0.777))


def test_a_target_can_bound_a_cost_that_is_unbounded_without_it():
    solution = lq.solve(scalar_problem(Q=-1, xT=0.0))
    assert distance(solution.x[:, 0], np.sin(2 - solution.ts) / np.sin(2)) < 1e-10
    with pytest.raises(lq.SolveError, match="without limit"):
        lq.solve(scalar_problem(Q=-1, xT=0.0, T=3.3))


TURN = np.array([[0.6, -0.8], [0.8, 0.6]])


def half_controlled(xT, reach=0.0, CT=None):
    A, B = TURN @ np.diag([-1, 0]) @ TURN.T, TURN @ [1, reach]
    return lq.Problem(A, B, np.eye(2), 1, T=1, x0=TURN @ [0, 1], xT=xT, CT=CT)


def test_a_target_out_of_reach():
    with pytest.raises(lq.SolveError, match="a distance of 2.5 remains") as caught:
        lq.solve(half_controlled(TURN @ [1, 3.5]))
    assert caught.value.status == lq.Status.INFEASIBLE == 4
    np.testing.assert_allclose(lq.solve(half_controlled(TURN @ [2, 1])).x[-1], TURN @ [2, 1])


def test_redundant_rows():
    rows = np.array([TURN[:, 0], 2 * TURN[:, 0]])
    assert rows @ lq.solve(half_controlled([1, 2], CT=rows)).x[-1] == pytest.approx([1, 2])
    assert lq.solve(half_controlled([1, 3], CT=rows), throw=False).status == lq.Status.INFEASIBLE


@pytest.mark.parametrize("reach", [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
def test_a_target_barely_in_reach_has_an_honest_estimate(reach):
    solution = lq.solve(half_controlled(TURN @ [1, 3.5], reach), throw=False)
    # Along the modes, and in units of the weak input, the same problem is well conditioned.
    modal = lq.Problem(
        np.diag([-1, 0]),
        [1, 1],
        np.diag([1, reach**2]),
        1,
        T=1,
        x0=[0, 1 / reach],
        xT=[1, 3.5 / reach],
    )
    wanted = lq.solve(modal).x * np.array([1, reach]) @ TURN.T
    if reach >= 1e-4:
        assert distance(solution.x, wanted) < 10 * solution.error + 1e-12
    else:
        # The Gramian's condition is above 1e11, and with it the effect of rounding.
        refusal = lq.Status.NOT_CONVERGED if reach > 1e-6 else lq.Status.INFEASIBLE
        assert solution.status == refusal


@pytest.mark.slow
@pytest.mark.full
def test_a_stiff_plant_whose_coefficient_is_a_function():
    A = np.array([[0, 1], [0, -1e4]])
    target = dict(T=10, x0=[1, 0], x_ref=[5, 0], CT=[[1, 0]], xT=[2])
    held = lq.Sampled([0, 5, 10], [A] * 3, "hold")
    solution = lq.solve(lq.Problem(held, [0, 1], np.diag([100, 0]), 1, **target))
    assert solution.x[-1, 1] == pytest.approx(0.04999242, abs=1e-8)
    assert solution.cost == pytest.approx(10012483.25, rel=1e-9)


@pytest.mark.parametrize(
    ("window", "wave", "cost"), [(1.0, 0.0, 2.6596152027), (0.0, 1.0, 0.2)], ids=["window", "sine"]
)
@pytest.mark.slow
def test_an_input_that_comes_and_goes(window, wave, cost):
    B = lambda t, xp=jnp: window * xp.exp(-(((t - 3) / 0.3) ** 2)) + wave * xp.sin(np.pi * t)
    solution = lq.solve(lq.Problem(0, B, 0, 1, T=10, x0=0, xT=1))
    assert solution.cost == pytest.approx(cost, rel=1e-9)
    assert distance(solution.u[:, 0], cost * B(np.asarray(solution.ts), np)) < 1e-8


@pytest.mark.slow
def test_a_target_that_is_steered_at_long_before():
    A, B = [[-1, 1], [0, -0.1]], lambda t: jnp.where(t < 2, jnp.array([0, 1.0]), 0)
    problem = lq.Problem(A, B, 0, 1, T=14, x0=[1, 0], xT=[2, 0], breakpoints=[2])
    solution = lq.solve(problem, ts=[2.0, 14.0])
    with mpmath.workdps(40):
        M = mpmath.matrix(A)
        H = mpmath.matrix([[-1, 1, 0, 0], [0, -0.1, 0, -1], [0, 0, 1, 0], [0, 0, -1, 0.1]])
        E, x = mpmath.expm(2 * H), mpmath.expm(-12 * M) * mpmath.matrix([2, 0])
        costate = mpmath.lu_solve(E[:2, 2:], x - E[:2, 0])
        cost = float(costate[0] - (x.T * (E[2:, 0] + E[2:, 2:] * costate))[0])
    assert cost == pytest.approx(9.08879e11, rel=1e-6)
    assert solution.cost == pytest.approx(cost, rel=1e-8)
    assert distance(solution.x[0], np.array(list(x), float)) < 10 * solution.error < 1e-7


def test_a_large_state_does_not_hide_a_small_one():
    problem = lq.Problem(np.zeros((2, 2)), [1, 0], 0, 1, T=1, x0=[0, 0], xT=[1e6, 1e-2])
    with pytest.raises(lq.SolveError, match="a distance of 0.01 remains") as caught:
        lq.solve(problem)
    assert caught.value.status == lq.Status.INFEASIBLE


@pytest.mark.parametrize("T", [0.1, 2500, 3600])
@pytest.mark.parametrize("c", [None, np.zeros(4)], ids=["plain", "zero drift"])
@pytest.mark.slow
def test_a_chain_of_integrators_in_any_unit_of_time(T, c):
    first, last = np.eye(4)[[0, -1]]
    solution = lq.solve(lq.Problem(np.eye(4, k=1), last, 0, 1, T=T, x0=0 * first, xT=first, c=c))
    path = np.polynomial.Polynomial([0, 0, 0, 0, 35, -84, 70, -20])
    assert solution.cost == pytest.approx(100800 / T**7, rel=1e-8, abs=0)
    assert distance(solution.u[:, 0], path.deriv(4)(np.asarray(solution.ts) / T) / T**4) < 1e-8


@pytest.mark.parametrize("QT", [-5.0, -2.0, -1.0, -1e4])
def test_a_pole_that_the_target_removes(QT):
    solution = lq.solve(lq.Problem(0, 1, 0, 1, QT=QT, T=1, x0=1, xT=0.0))
    assert solution.cost == pytest.approx(1, rel=1e-8)
    np.testing.assert_allclose(solution.u, -1, rtol=1e-8)
    assert solution.multiplier == pytest.approx(1, rel=1e-8)
    assert solution.control(0.3, 0.7) == pytest.approx(-1, rel=1e-8)


@pytest.mark.parametrize("QT", [1e12, 1e16, 1e20])
def test_a_heavy_final_weight_does_not_put_a_target_out_of_reach(QT):
    solve = lambda xT: lq.solve(lq.Problem(0, 1, 0, 1, QT=QT, T=1, x0=1, xT=xT), throw=False)
    assert solve(0.0).cost == pytest.approx(1, rel=1e-8)
    # Here u is what is left between the weight's pull and the multiplier.
    assert solve(2.0).status == lq.Status.NOT_CONVERGED


@pytest.mark.slow
def test_traders_whose_free_game_has_a_pole():
    own, both = np.tile(np.eye(2), 2), np.array([0, 0, 1, 1])
    product = own[:, :, None] * both
    target = dict(x0=[1, 0], xT=[0, 0], CT=list(np.eye(2)), T=50)
    game = lq.Game(np.zeros((2, 2)), -np.eye(2), 0, 0, joint=(product + product.mT) / 2, **target)
    np.testing.assert_allclose(lq.solve(game).cost, [5 / 6, -1 / 6], atol=1e-6)


@pytest.mark.parametrize(("rate", "T"), [(1, 3), (5, 30), (3, 1000)])
def test_an_unstable_mode_that_nothing_else_weighs(rate, T):
    solution = lq.solve(scalar_problem(A=rate, Q=0, T=T, xT=0.0))
    cost = 2 * rate / -np.expm1(-2 * rate * T)
    assert solution.cost == pytest.approx(cost, rel=1e-10)
    assert distance(solution.u[:, 0], -cost * np.exp(-rate * solution.ts)) < 1e-10
