"""Convex problems with bounds are solved under `jit`, cold and warm, to independent values."""

import functools

import jax
import numpy as np
import pytest

import lqjax as lq
from lqjax.nonlinear import request

from .convex_problems import SHAPES, Convex, best, convex_problem

INF = np.inf


def model(p, t0=0.0):
    target = dict(CT=p.CT, xT=p.xT) if len(p.xT) else {}
    plant = lq.Problem(p.A, p.B, p.Q, p.R, QT=p.QT, t0=t0, T=t0 + p.T, x0=p.x0, **target)
    return lq.constrained(plant, u_min=p.u_min, u_max=p.u_max, x_min=p.x_min, x_max=p.x_max)


@jax.jit
def _solve(p, t0, guess):
    return lq.solve(model(p, t0), guess=guess)


@functools.cache
def no_guess(shape):
    """A solution with no path. Cold solves then share the program of the warm ones."""
    shapes = jax.eval_shape(_solve, convex_problem(0, shape), 0.0, None)
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)


def solve(p, t0=0.0, guess=None):
    guess = no_guess((*p.B.shape, len(p.xT))) if guess is None else guess
    return _solve(*jax.tree.map(np.asarray, (p, np.float64(t0), guess)))


def check(solution, p, label):
    """The QP's u is linear between its times, so one output may fall on a corner that it cuts."""
    assert solution.ok and solution.error <= 1e-4, label
    (cost, z), n = best(p), len(p.A)
    sizes = np.abs(z).max(0)
    off = np.abs(np.hstack([solution.x, solution.u]) - z) / np.maximum(sizes, sizes.max() / 10)
    assert solution.cost == pytest.approx(cost, rel=1e-4), label
    assert off[:, :n].max() < 1e-3 and np.sort(off[:, n:].max(1))[-4] < 5e-3, label
    assert np.all((p.u_min <= solution.u) & (solution.u <= p.u_max)), label


def later(p, solution):
    """The problem from near the path's fourth output. A target keeps its time, and so its start."""
    t0, aimed = float(solution.ts[3]), len(p.xT) > 0
    x0 = np.clip(np.asarray(solution.x[3]) * (1 if aimed else 0.99), p.x_min, p.x_max)
    return p._replace(x0=x0, T=p.T - t0 * aimed), t0


def check_cold_and_warm(seed, shape=None):
    p = convex_problem(seed, shape)
    cold = solve(p)
    check(cold, p, f"{seed}, cold")
    # Wider bounds keep the next problem feasible, and move the ends of all its arcs.
    p, t0 = later(p, cold)
    wider = lambda bound, path, side: np.where(
        bound == 0, 0, bound + side * 0.02 * np.abs(path).max(0)
    )
    p = p._replace(x_min=wider(p.x_min, cold.x, -1), x_max=wider(p.x_max, cold.x, 1))
    p = p._replace(u_min=wider(p.u_min, cold.u, -1), u_max=wider(p.u_max, cold.u, 1))
    check(solve(p, t0, cold), p, f"{seed}, warm")


@pytest.mark.full
@pytest.mark.parametrize("first", range(len(SHAPES)))
def test_three_hundred_seeded_problems(first):
    for seed in range(first, 300, len(SHAPES)):
        check_cold_and_warm(seed)


@pytest.mark.slow
def test_a_sample_of_each_kind():
    for seed in range(8):
        check_cold_and_warm(seed, SHAPES[0])


def plain(A, B, Q, R, T, x0, **bounds):
    (n, m), full = np.shape(B), lambda value, size: np.broadcast_to(value, size).astype(float)
    sides = dict(u_min=(-INF, m), u_max=(INF, m), x_min=(-INF, n), x_max=(INF, n))
    limits = [full(bounds.get(name, none), size) for name, (none, size) in sides.items()]
    data = full(A, (n, n)), full(B, (n, m)), np.diag(full(Q, n)), np.diag(full(R, m))
    ends = np.zeros((n, n)), np.float64(T), full(x0, n), np.zeros((0, n)), np.zeros(0)
    return Convex(*data, *ends, *limits)


DOUBLE = [[0, 1], [0, 0]], [[0], [1]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "bounds",
    [
        dict(x_min=[-9, 0]),
        dict(u_min=[-9, 0]),
        dict(x_min=[-9, -10]),
        dict(x_min=[-9, 0], u_max=[9, 0]),
    ],
    ids=["x on its bound", "u on its bound", "a far bound", "no room at all"],
)
@pytest.mark.full
def test_an_idle_half_of_a_plant_rests(bounds):
    solution = solve(plain(0, np.eye(2), 1, 1, 2, [1, 0], **bounds))
    assert solution.ok and solution.stats.steps <= 32
    assert solution.cost == pytest.approx(np.tanh(2), rel=1e-8)
    assert max(np.abs(solution.x[:, 1]).max(), np.abs(solution.u[:, 1]).max()) < 1e-6
    if bounds == dict(x_min=[-9, -10]):
        np.testing.assert_allclose(solution.K[0], np.tanh(2) * np.eye(2), atol=1e-4)


@pytest.mark.slow
@pytest.mark.full
def test_a_faint_state_near_its_bound_keeps_its_own_accuracy():
    solution = solve(plain(0, np.eye(2), 1, 1, 2, [1, 1e-3], x_min=[-9, 0]))
    wanted = np.cosh(2 - solution.ts) / np.cosh(2)
    np.testing.assert_allclose(solution.x[:, 1] / 1e-3, wanted, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "bounds"),
    [
        (0.5, dict(u_min=-1, u_max=1, x_min=[0.5, -INF])),
        (1, dict(u_min=0)),
        (0, dict(u_min=0, u_max=1, x_min=[0, -INF])),
        (0, dict(u_min=-1, u_max=2, x_min=-3, x_max=1)),
        (0, dict(x_min=0)),
    ],
    ids=["against a wall", "pushed one way", "in a corner", "far from bounds", "on two bounds"],
)
def test_a_plant_in_which_everything_rests(place, bounds):
    solution = solve(plain(*DOUBLE, 1, 0.1, 5, [place, 0], **bounds))
    assert solution.ok and solution.cost == pytest.approx(5 * place**2, abs=1e-8)
    assert np.abs(solution.x - np.array([place, 0])).max() < 1e-5
    assert np.abs(solution.u).max() < 1e-4


@pytest.mark.parametrize(
    "steps", [pytest.param(8, marks=pytest.mark.slow), pytest.param(150, marks=pytest.mark.full)]
)
def test_replanning_along_a_speed_limit(steps):
    p = plain(*DOUBLE, [2, 0.5], 0.05, 4, [-9, 0], u_min=-1.5, u_max=1.5, x_max=[INF, 0.9])
    random, plan = np.random.default_rng(0), solve(p)
    for k in range(1, steps + 1):
        measured = np.asarray(plan.x)[2:4].mean(0) + 0.02 * random.normal(size=2)
        p = p._replace(x0=np.minimum(measured, p.x_max))
        plan = solve(p, 0.1 * k, plan)
        check(plan, p, k)


def chain(n):
    plant = lq.Problem(np.eye(n, k=1), np.eye(n)[:, -1:], np.eye(n), 1, T=1, x0=np.ones(n))
    return lq.constrained(plant, u_max=1)


def test_a_model_that_is_too_large_is_refused_at_once(monkeypatch, compilations):
    monkeypatch.setattr("lqjax.problems.limits.device_memory", lambda: 64e9)
    large = chain(1000)
    compilations.clear()
    with pytest.raises(ValueError, match="for 1,000 states would need about 72 GB"):
        lq.solve(large)
    assert not compilations
    assert request.Request.read(large, steps=32).budget.most == 64


def test_a_mesh_does_not_grow_beyond_the_memory(monkeypatch):
    """The default mesh takes 0.7 GB, and the next 2.9 GB."""
    plant = chain(100)
    for memory, grows in ((2e9, False), (8e9, True)):
        monkeypatch.setattr(request, "device_memory", lambda memory=memory: memory)
        assert request.Request.read(plant)._can_grow(plant) == grows
