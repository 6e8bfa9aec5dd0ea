"""The law and the slopes where a path meets a bound or a switch, against independent values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, root

import lqjax as lq

from .gradient_models import KINKED, harvest
from .oracles import distance

pytestmark = pytest.mark.slow
A, B = np.eye(2, k=1), np.array([0, 1.0])
integrator = lambda R, x0: lq.Problem(A, B, np.eye(2), R, T=5, x0=x0)
integrated = lambda *args, **more: solve_ivp(*args, "DOP853", rtol=1e-12, atol=1e-13, **more)


def test_slopes_of_a_batch_whose_members_end_on_different_meshes():
    def cost(x0):
        cost = lambda t, x, u: x @ x + u @ u
        model = lq.NonlinearProblem(lambda t, x, u: u - x**3, cost, controls=1, T=2, x0=x0)
        return (solution := lq.solve(model)).cost, (solution.u[0, 0], solution.stats.steps)

    def total(starts):
        costs, more = jax.vmap(cost)(starts)
        return costs.sum(), more

    slopes, (u, steps) = jax.jit(jax.grad(total, has_aux=True))(jnp.array([2, 1, 0.1, 5]))
    assert len(set(steps.tolist())) > 1
    np.testing.assert_allclose(slopes, [0.4818, 0.7917, 0.1908, 0.1991], atol=5e-5)
    # The slope is the costate, which is −2u.
    np.testing.assert_allclose(slopes, -2 * u, rtol=1e-5)


def first_P(R, bound):
    """From (2, 0), u rests on its lower bound until the free law takes over."""

    def riccati(t, P, free):
        P = P.reshape(2, 2)
        return (free * np.outer(P @ B, P @ B) / R - A.T @ P - P @ A - np.eye(2)).ravel()

    P = integrated(riccati, (5, 0), np.zeros(4), args=(True,), dense_output=True).sol
    state = lambda t: np.array([2 - bound * t**2 / 2, -bound * t])
    leaves = brentq(lambda t: P(t)[2:] @ state(t) - R * bound, 0.5, 2, xtol=1e-14)
    return integrated(riccati, (leaves, 0), P(leaves), args=(False,)).y[0, -1]


@pytest.mark.full
def test_slopes_of_P_follow_the_time_at_which_a_control_leaves_its_bound():
    own = lambda p: lq.solve(lq.constrained(integrator(p[0], [2, 0]), u_min=-p[1], u_max=p[1]))
    p = np.array([0.1, 0.6])
    P, slopes = jax.jit(jax.value_and_grad(lambda p: own(p).P[0, 0, 0]))(p)
    assert pytest.approx(first_P(*p), rel=1e-5) == P
    wanted = [(first_P(*p + step) - first_P(*p - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert distance(slopes, wanted) < 2e-3


def cart_pole(M):
    def rates(t, x, u):
        m, length, g, s, c = 0.1, 0.8, 9.81, jnp.sin(x[1]), jnp.cos(x[1])
        push = (u[0] + m * s * (g * c - length * x[3] ** 2)) / (M + m * s**2)
        return jnp.array([x[2], x[3], push, (g * s + push * c) / length])

    miss = lambda x: np.array([1e3, 1e3, 1e-2, 1e-2]) @ x**2
    given = dict(controls=1, T=2, x0=[0, np.pi / 2, 0, 0], u_min=-80, u_max=80, final_cost=miss)
    return lq.NonlinearProblem(rates, lambda t, x, u: miss(x) + u @ u / 10, **given)


@pytest.mark.full
def test_the_slope_of_a_control_that_crosses_between_its_bounds():
    both = jax.jit(jax.value_and_grad(lambda M: lq.solve(cart_pole(M)).u[0, 0]))
    slope = both(1.0)[1]
    assert slope == pytest.approx(-12.74, abs=0.01)
    assert slope == pytest.approx(float(both(1.01)[0] - both(0.99)[0]) / 0.02, rel=3e-3)


@pytest.mark.full
def test_a_wall_leaves_the_gain_as_it_is():
    free = lq.solve(plant := integrator(1.0, [1, -1.2]))
    for wall in (-1, -0.02, -0.01, 0.05, 0.3):
        solution = lq.solve(lq.constrained(plant, x_min=[wall, -np.inf]))
        assert solution.K[0, 0, 0] == pytest.approx(0.998961, abs=1e-6)
        assert distance(solution.K, free.K) < 1e-5


@pytest.mark.full
def test_the_slope_of_a_bang_bang_path():
    """The stock grows as exp(a t) until 2 / a before T, and then stays."""
    end = lambda p: lq.solve(harvest(p)).x[-1, 0]
    exact = lambda p: p[2] * jnp.exp(4 * p[0] * p[3] - 2)
    p = jnp.array([0.9, 1.1, 1.2, 1.05])
    assert distance(jax.jit(jax.grad(end))(p), jax.grad(exact)(p)) < 3e-3


def shot_across_the_kink(p, costate):
    """x and the costate of the "kink" model, as a function of t, from a guess for the costate."""

    def pieces(costate):
        t, y, side, found = 0, np.r_[1.5 * p[2], 0, costate], 1, []
        while not found or found[-1].status == 1:
            rates = lambda t, y, side=side: [
                y[1],
                -2.5 * y[3] / p[1] - p[0] * np.sin(y[0]),
                side / 4 - 2 * y[0] + y[3] * p[0] * np.cos(y[0]),
                -2 * y[1] - y[2],
            ]
            crosses = lambda t, y: y[0] - p[0] / 2
            crosses.terminal, crosses.direction = True, -side
            found.append(integrated(rates, (t, 3 * p[3]), y, events=crosses, dense_output=True))
            t, y, side = found[-1].t[-1], found[-1].y[:, -1], -side
        return found

    missed = lambda costate: np.array([[-2, 0, 1, 0], [0, -2, 0, 1]]) @ pieces(costate)[-1].y[:, -1]
    costate = root(missed, costate, tol=1e-12).x
    assert np.abs(missed(costate)).max() < 1e-8
    found = pieces(costate)
    return lambda t: next((own for own in found if t <= own.t[-1]), found[-1]).sol(t)


@pytest.mark.full
def test_a_kink_before_the_first_stage_of_a_step_is_not_missed():
    for shift in np.linspace(0, 0.05, 26):
        p = np.array([1.0446 + shift, 1.2208, 1.1671, 0.8012])
        solution = lq.solve(KINKED["kink"](p))
        path = shot_across_the_kink(p, [4, -float(solution.u[0, 0]) * p[1] / 2.5])
        assert distance(solution.x, [path(t)[:2] for t in np.asarray(solution.ts)]) < 3e-6


@pytest.mark.full
def test_P_follows_a_break_that_is_on_an_output_time():
    def plant(s):
        Q = lambda t: jnp.where(t < s, 1.0, 4.0)
        return lq.Problem(0, 1, Q, 1, T=2, x0=1, breakpoints=jnp.array([s]))

    # P is 2 tanh 2(2 − t) after the break, and a coth before it.
    exact = lambda s: 1 / jnp.tanh(s + jnp.arctanh(0.5 / jnp.tanh(4 - 2 * s)))
    slope = jax.jit(jax.jacfwd(lambda s: lq.solve(lq.constrained(plant(s), u_min=-9)).P[0, 0, 0]))
    assert slope(1.0) == pytest.approx(float(jax.grad(exact)(1.0)), rel=1e-4)


@pytest.mark.full
def test_the_slope_of_u_jumps_at_both_ends_of_an_arc_along_a_bound_on_x():
    # Bryson and Denham's problem with a reward for x, which presses the path against its bound.
    # It is a quartic until it joins that bound, at the time `entry`, and is symmetric about ½.
    reward, offsets = 200, np.geomspace(2e-4, 0.05, 40)
    early = 0.3 + np.concatenate([-offsets[::-1], offsets])
    ts = np.concatenate([early, 1 - early[::-1]])
    cubic = lambda entry: -(1 + reward * entry**3 / 12) / (3 * entry**2)

    def exact(entry):
        left = jnp.maximum(entry - np.minimum(ts, 1 - ts), 0)
        return 6 * cubic(entry) * left + reward * left**2 / 4

    def controls(entry):
        wall = -cubic(entry) * entry**3 - reward * entry**4 / 48
        rates, cost = lambda t, x, u: A @ x + B * u, lambda t, x, u: u @ u - reward * x[0]
        limits = dict(xT=[0, -1], x_max=jnp.array([wall, np.inf]))
        model = lq.NonlinearProblem(rates, cost, controls=1, T=1, x0=[0, 1], **limits)
        return lq.solve(model, ts=ts).u[:, 0]

    assert distance(jax.jit(jax.jacfwd(controls))(0.3), jax.jacfwd(exact)(0.3)) < 1e-2
