"""Waypoints, against splines and against a direct solve of the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.interpolate import make_interp_spline
from scipy.linalg import expm

import lqjax as lq

from .oracles import distance


def chain(order, ts, values, **more):
    """The least ∫ (the derivative of this order)², from rest at 0 through these positions."""
    A, B, C = np.eye(order, k=1), np.eye(order)[-1], np.eye(order)[0]
    given = dict(T=ts[-1], x0=np.zeros(order), waypoints=lq.Waypoints(ts, values, C))
    return lq.Problem(A, B, 0, 1, **given | more)


def spline(order, ts, values, at):
    """The states and the control of `chain`, which is the natural spline at its end."""
    ends = [(k, 0.0) for k in range(1, order)], [(k, 0.0) for k in range(order, 2 * order - 1)]
    curve = make_interp_spline(np.append(0, ts), np.append(0, values), 2 * order - 1, bc_type=ends)
    return np.stack([curve(at, k) for k in range(order + 1)], axis=1)


def path_of(solution):
    return jnp.hstack([solution.x, solution.u])


def scattered(count, seed=0):
    random = np.random.default_rng(seed)
    return np.cumsum(random.uniform(0.3, 2, count)), np.cumsum(random.normal(size=count))


def point_mass(**more):
    points = lq.Waypoints([25, 50, 60], [[4, 3], [6, 0], [1, 1]], np.eye(2, 4))
    given = dict(T=60, x0=[1, 1, 0, 0], waypoints=points) | more
    return lq.Problem(np.eye(4, k=2), np.eye(4, 2, -2), 0, np.eye(2), **given)


@pytest.mark.slow
@pytest.mark.parametrize("count", [100, 1000])
@pytest.mark.full
def test_many_points_of_least_snap(count):
    ts, values = scattered(count)
    solution = lq.solve(chain(4, ts, values), ts=np.linspace(0, ts[-1], 777))
    wanted = spline(4, ts, values, solution.ts)
    for own, exact in zip(path_of(solution).T, wanted.T, strict=True):
        assert distance(own, exact) < 1e-9
    assert solution.error < 1e-8 and not solution.K.any()


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("form", [lambda problem: problem, lq.constrained], ids=["exact", "model"])
def test_a_point_mass_on_a_round_trip(form):
    solution = lq.solve(form(point_mass()))
    assert solution.cost == pytest.approx(0.0441055, rel=2e-6)
    at = np.array([0, 12.3, 25, 49.99, 50, 60])
    for i, values in enumerate([[3, 5, 0], [2, -1, 0]]):
        wanted, own = spline(2, [25, 50, 60], values, at), solution.evaluate(at)
        assert distance(own.x[:, i] - 1, wanted[:, 0]) < 1e-7
        assert distance(own.u[:, i], wanted[:, 2]) < 1e-6
    lines = lq.plot.states(solution, Figure().subplots()).lines
    rings = [line.get_ydata() for line in lines if line.get_marker() == "o"]
    np.testing.assert_array_equal(rings, [[4, 6, 1], [3, 0, 1]])


def drawn(seed):
    """An unstable plant with every term, a target, and waypoints whose rows differ."""
    random = np.random.default_rng(seed)
    normal = lambda *shape: random.normal(size=shape)
    data = dict(A=normal(3, 3), B=normal(3, 2), Q=np.diag([1, 0, 0.1]), R=np.diag([1, 2]))
    data |= dict(c=normal(3), x_ref=normal(3), QT=np.eye(3), x0=normal(3), discount=0.3)
    ts = np.cumsum(random.uniform(0.3, 1, 4))
    points = lq.Waypoints(ts[:3], normal(3, 2), normal(3, 2, 3))
    return data | dict(T=ts[3], xT=normal(1), CT=normal(1, 3), waypoints=points)


def shot(A, B, Q, R, c, x_ref, QT, x0, discount, T, xT, CT, waypoints):
    """x at the waypoints and at T, u at 0, and the multipliers: by shooting on (x, λ, 1)."""
    S, I, ts = B @ np.linalg.solve(R, B.T), np.eye(3), np.asarray(waypoints.ts)  # noqa: E741
    H = np.block([[A, -S, c[:, None]], [-Q, discount * I - A.T, (Q @ x_ref)[:, None]]])
    flows = [expm(h * np.pad(H, ((0, 1), (0, 0)))) for h in np.diff([0, *ts, T])]

    def follow(unknown):
        y, states, misses = np.concatenate([x0, unknown[:3], [1]]), [], []
        for flow, C, value, nu in zip(
            flows, waypoints.C, waypoints.values, unknown[4:].reshape(3, 2), strict=False
        ):
            y = flow @ y
            y[3:6] -= C.T @ nu
            states, misses = [*states, y[:3]], [*misses, C @ y[:3] - value]
        y = flows[-1] @ y
        misses += [CT @ y[:3] - xT, y[3:6] - QT @ (y[:3] - x_ref) - CT.T @ unknown[3:4]]
        return np.concatenate(misses), np.array([*states, y[:3]])

    base = follow(np.zeros(10))[0]
    unknown = np.linalg.solve(np.array([follow(e)[0] - base for e in np.eye(10)]).T, -base)
    return follow(unknown)[1], -np.linalg.solve(R, B.T @ unknown[:3]), unknown[3:]


@pytest.mark.slow
@pytest.mark.parametrize("varying", [False, True])
def test_every_term_against_shooting(varying):
    for seed in range(5):
        data = drawn(seed)
        (x, u, multiplier), A = shot(**data), data["A"]
        problem = lq.Problem(**data | dict(A=(lambda t, A=A: A + 0 * t) if varying else A))
        solution = lq.solve(problem, ts=[0, *data["waypoints"].ts, data["T"]])
        assert distance(solution.x[1:], x) < 1e-8 and distance(solution.u[0], u) < 1e-8
        assert distance(solution.multiplier, multiplier) < 1e-8
        law = solution.feedforward - np.einsum("trn,tn->tr", solution.K, solution.x)
        assert distance(law, solution.u) < 1e-10


@pytest.mark.slow
@pytest.mark.full
def test_a_model_agrees_with_its_problem():
    problem = lq.Problem(**drawn(0) | dict(discount=None))
    exact, model = lq.solve(problem), lq.solve(lq.constrained(problem))
    assert model.cost == pytest.approx(float(exact.cost), rel=1e-7)
    for name in ("x", "u", "multiplier"):
        assert distance(getattr(model, name), getattr(exact, name)) < 1e-5


@pytest.mark.slow
@pytest.mark.full
def test_a_model_through_a_hundred_points():
    ts, values = scattered(100)
    solution = lq.solve(lq.constrained(chain(2, ts, values)))
    assert distance(path_of(solution), spline(2, ts, values, solution.ts)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda problem: problem, lq.constrained], ids=["exact", "model"])
@pytest.mark.full
def test_members_with_waypoints_on_the_ends_or_outside(form):
    def solved(ts, values):
        solution = lq.solve(form(chain(2, ts, values, T=3)), ts=np.array([0.5, 1.7]))
        return solution.status, path_of(solution)

    times = [[0, 1, 3], [0.2, 1, 3], [0, 1, 2], [1, 2, 3.1], [2, 1, 3], [0, 1, 3]]
    values = [[0, 1, -1]] * 5 + [[0.1, 1, -1]]
    status, paths = jax.jit(jax.vmap(solved))(np.array(times), np.array(values, float))
    np.testing.assert_array_equal(status, [0, 0, 0, 2, 2, lq.Status.INFEASIBLE])
    for ts, path in zip(([1, 3], [0.2, 1, 3], [1, 2]), paths, strict=False):
        assert distance(path, spline(2, ts, [0, 1, -1][-len(ts) :], [0.5, 1.7])) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda problem: problem, lq.constrained], ids=["exact", "model"])
@pytest.mark.full
def test_slopes_in_the_times_and_the_values(form):
    at, point = np.array([0.4, 1.5, 2.2]), np.array([[1, 1.8, 3], [1, -1, 0.5]])
    weights = np.random.default_rng(0).normal(size=(3, 3))
    own = lambda p: jnp.sum(weights * path_of(lq.solve(form(chain(2, *p)), ts=at)))
    exact = lambda p: np.sum(weights * spline(2, *p, at))
    moves = 1e-6 * np.eye(6).reshape(6, 2, 3)
    wanted = [(exact(point + move) - exact(point - move)) / 2e-6 for move in moves]
    assert distance(jax.jit(jax.grad(own))(point).ravel(), np.array(wanted)) < 1e-6


@pytest.mark.slow
@pytest.mark.full
def test_the_estimate_covers_legs_of_very_different_lengths():
    """The path is a polynomial of degree 7, which its own waypoints therefore do not change."""
    curve = np.polynomial.Polynomial([0, 0, 0, 0, 1, -0.9, 0.25, -0.02])
    states, solved = lambda t: np.stack([curve.deriv(k)(t) for k in range(5)], -1), 0
    for gap in 10.0 ** -np.arange(6):
        ts = np.array([1, 2, 2 + gap, 4])
        problem = chain(4, ts, curve(ts), T=5, xT=states(5)[:4])
        solution = lq.solve(problem, rtol=1e-6, throw=False)
        if solution.ok:
            error, solved = distance(solution.u[:, 0], states(solution.ts)[:, 4]), solved + 1
            assert error < 10 * solution.error + 1e-15 / gap
    assert solved >= 3


@pytest.mark.slow
@pytest.mark.full
def test_replanning_keeps_the_waypoints_that_lie_ahead():
    model = lq.constrained(chain(2, [1, 2, 3], [1, -1, 0.5]))
    first = lq.solve(model)
    later = lq.solve(model.shifted(1, first.evaluate(1).x + 0.01), guess=first)
    np.testing.assert_allclose(later.evaluate([2, 3]).x[:, 0], [-1, 0.5], atol=1e-7)
    early = lq.solve(model.shifted(-1.5, [0, 0]), guess=first)
    assert early.cost == pytest.approx(3 / 2.5**3, rel=1e-7)


@pytest.mark.slow
@pytest.mark.full
def test_a_waypoint_out_of_reach_is_named():
    points = lq.Waypoints([1, 2], [[1, 3], [0, 4]])
    problem = lq.Problem(np.zeros((2, 2)), [1, 0], 0, 1, T=3, x0=[0, 3], waypoints=points)
    with pytest.raises(lq.SolveError, match="at t = 2 cannot be reached.* distance of 1 "):
        lq.solve(problem)
    with pytest.raises(lq.SolveError, match="row 1 of waypoint 1"):
        lq.solve(lq.constrained(problem))


def test_waypoints_as_people_type_them():
    for typed in (lq.Waypoints(1, [2, 3]), lq.Waypoints((1,), np.array([[2, 3]]))):
        assert (typed.ts.tolist(), typed.values.tolist()) == ([1], [[2, 3]])
    typed = lq.Waypoints([1, 2], [5, 6], [1, 0])
    assert (typed.values.tolist(), typed.C.tolist()) == ([[5], [6]], [[1, 0]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lq.Waypoints([2, 1], [0, 0]), "must increase strictly; got 2 before 1"),
        (lambda: lq.Waypoints([1, 2], [0, 0, 0]), "one row for each of the 2 times"),
        (lambda: lq.Waypoints([1, 2], [0, np.nan]), r"values\[1\] must be finite"),
        (lambda: lq.Waypoints([1, 2], [0, 0], np.eye(2)), r"C must have shape \(1, n\)"),
        (lambda: point_mass(waypoints=lq.Waypoints(1, [0, 0])), "To fix only some, pass C"),
        (lambda: point_mass(waypoints=lq.Waypoints(1, 0, [1, 0])), "each of the 4 states"),
        (lambda: point_mass(waypoints=([1], [0])), "must be lqjax.Waypoints"),
        (lambda: point_mass(T=55), r"\[0, 55\]; got one at t = 60"),
        (lambda: point_mass(noise=np.eye(4)), "waypoints cannot be combined with noise"),
        (lambda: lq.solve(point_mass(), steps=10), "steps is not supported with waypoints"),
        (lambda: lq.steady_state(point_mass()), "waypoints are not supported by steady_state"),
        (lambda: lq.Stepper(point_mass(), lq.SP6(), steps=5), "waypoints are not supported"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.full
def test_tuning_the_time_of_a_waypoint_and_sweeping_its_value():
    """On the way from rest to rest, the point half-way is best passed at half-time."""
    through = lambda t, value: chain(2, t[None], value[None], T=2, xT=[2, 0])
    found = lq.tune(lambda t: through(t, jnp.ones(())), 0.7, lambda solution: solution.cost)
    assert found.params == pytest.approx(1, abs=1e-5)
    values = np.array([0.0, 1, 3])
    costs = lq.sweep(lambda value: through(jnp.ones(()), value), values).cost
    np.testing.assert_allclose(costs, 6 + 24 * (values - 1) ** 2, rtol=1e-9)
