"""Nonlinear control converges from no guess, in any units, to independent values."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

import lqjax as lq
from benchmarks.control_problems import PROBLEMS

from .oracles import distance

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["cake_eating", "ramsey_growth", "orbit_raising", "goddard"])
def test_standard_problems(name):
    posed = PROBLEMS[name](jnp)
    solution = lq.solve(posed.model(), guess=posed.guess)
    assert solution.cost == pytest.approx(posed.least_cost, rel=1e-6)


def restated(name, x, u, cost, time, idle):
    """In units that are so many times smaller, and with one more state that rests at `idle`."""
    own = dict(PROBLEMS[name](jnp).arguments)
    plain = lambda f: lambda t, y, v: jnp.array(f(t / time, y[:-1] / x, v / u))
    dynamics, running = plain(own["dynamics"]), plain(own["cost"])
    own["dynamics"] = lambda *args: jnp.append(dynamics(*args) * x / time, 0)
    own["cost"] = lambda *args: running(*args) * cost / time
    own["x0"], own["T"] = jnp.append(own["x0"] * x, idle), own["T"] * time
    if "path_constraint" in own:
        limit = plain(own["path_constraint"])
        own["path_constraint"] = lambda *args: limit(*args) * cost
    if "xT" in own:
        own["xT"], own["CT"] = own["xT"] * x, np.eye(len(x) + 1)[:-1]
    own |= {side: own[side] * u for side in ("u_min", "u_max") if side in own}
    own |= {side: own[side] * time for side in ("T_min",) if side in own}
    return lq.NonlinearProblem(**own)


@pytest.mark.parametrize("name", ["rayleigh", "obstacle", "minimum_time"])
@pytest.mark.full
def test_other_units_and_an_idle_state_change_nothing(name):
    posed, random = PROBLEMS[name](jnp), np.random.default_rng(0)
    n, m = len(posed.arguments["x0"]), posed.arguments["controls"]
    first = lq.solve(restated(name, np.ones(n), np.ones(m), 1.0, 1.0, 0.0))
    assert first.cost == pytest.approx(posed.least_cost, rel=1e-5)
    for idle in (0.0, 1e-9, 1.0, 1.5e11) * 2:
        x, u, (cost, time) = (10 ** random.uniform(-6, 6, size) for size in (n, m, 2))
        second = lq.solve(restated(name, x, u, float(cost), float(time), idle))
        allowed = 3 * (first.error + second.error)
        assert second.cost / cost == pytest.approx(float(first.cost), rel=float(allowed))
        assert all(distance(second.x[:, i] / x[i], first.x[:, i]) < allowed for i in range(n))
        assert np.abs(second.u / u - first.u).mean() < allowed * np.abs(first.u).max()


def dual_value(A, B, x0, weight, T, limit, points=4000):
    """The least ∫ u² + weight |x(T)|² with |u| ≤ limit, and that x(T), from its dual."""
    step, responses = expm(A * T / points), [expm(A * T / points / 2) @ B]
    while len(responses) < points:
        responses.append(step @ responses[-1])
    responses, drift = np.array(responses), expm(A * T) @ x0
    best = lambda price: np.clip(-responses @ price / 2, -limit, limit)

    def negated(price):
        u = best(price)
        end = drift + T * u @ responses / points
        value = T * np.mean(u**2) + price @ end - price @ price / (4 * weight)
        return -value, price / (2 * weight) - end

    def curvature(price):
        free = responses[np.abs(best(price)) < limit]
        return T * free.T @ free / (2 * points) + np.eye(len(A)) / (2 * weight)

    options = dict(gtol=1e-11, max_trust_radius=1e12, maxiter=500)
    found = minimize(
        negated, 0 * x0, jac=True, hess=curvature, method="trust-exact", options=options
    )
    return -found.fun, drift + T * best(found.x) @ responses / points


def heavy_ended(A, B, x0, weight, T, limit):
    return lq.NonlinearProblem(
        lambda t, x, u: A @ x + B * u[0],
        lambda t, x, u: u @ u,
        final_cost=lambda x: weight * x @ x,
        **dict(controls=1, T=T, x0=x0, u_min=-limit, u_max=limit),
    )


@pytest.mark.accuracy
@pytest.mark.parametrize("seeds", [range(10), range(10, 200)], ids=["few", "many"])
def test_convex_problems_with_bounds_and_heavy_final_costs(seeds):
    for seed in seeds:
        random = np.random.default_rng(seed)
        A, B, x0 = random.normal(size=(3, 3)) / 2, *random.normal(size=(2, 3))
        data = (
            A,
            B,
            x0,
            10 ** random.uniform(2, 6),
            random.uniform(1, 4),
            10 ** random.uniform(-0.5, 1),
        )
        solution, (cost, end) = lq.solve(heavy_ended(*data)), dual_value(*data)
        assert solution.cost == pytest.approx(cost, rel=1e-4), seed
        assert np.abs(solution.x[-1] - end).max() < 1e-3 * np.abs(solution.x).max(), seed
        assert np.abs(solution.u).max() <= data[-1]
