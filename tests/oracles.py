"""Solutions from SciPy alone, written from the textbook equations, and the models they solve."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_bvp, solve_ivp

import lqjax as lq

TIGHT = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14, "dense_output": True}


def distance(got, wanted):
    """The error relative to the largest entry."""
    return float(np.max(np.abs(np.asarray(got) - wanted)) / np.max(np.abs(wanted)))


def at(value, t):
    """A coefficient is an array, a function of (t, numpy or jax.numpy), or a list of these."""
    if isinstance(value, list):
        return [at(entry, t) for entry in value]
    return value(t, np) if callable(value) else value


def for_jax(value):
    if isinstance(value, list):
        return [for_jax(entry) for entry in value]
    return (lambda t: value(t, jnp)) if callable(value) else value


@dataclass(frozen=True)
class Model:
    A: object
    B: list
    Q: list
    R: list
    QT: list
    x0: np.ndarray
    T: float
    t0: float = 0.0
    N: list | None = None
    R_cross: list | None = None
    c: object = None
    x_ref: list | None = None
    u_ref: list | None = None

    def but(self, **changes):
        return replace(self, **changes)

    def game(self, equilibrium="open_loop", **extra):
        given = {name: for_jax(value) for name, value in vars(self).items()}
        return lq.Game(**given, equilibrium=equilibrium, **extra)

    def problem(self, **extra):
        given = {k: for_jax(v[0] if isinstance(v, list) else v) for k, v in vars(self).items()}
        del given["R_cross"]
        return lq.Problem(**given, **extra)

    def at(self, t):
        """All coefficients at t, with zeros for those that are absent."""
        now = SimpleNamespace(**{name: at(value, t) for name, value in vars(self).items()})
        now.N = now.N or [0 * B for B in now.B]
        now.R_cross = now.R_cross or [[0 * R for R in now.R] for _ in now.R]
        now.c = 0 * self.x0 if now.c is None else now.c
        now.x_ref = now.x_ref or [0 * self.x0 for _ in now.B]
        now.u_ref = now.u_ref or [0 * B[0] for B in now.B]
        return now


def random_model(seed=0, n=3, sizes=(2, 1), varying=True, coupled=True, T=1.5):
    """Matrices that do not commute; with `coupled`, cross terms of both kinds too."""
    random = np.random.default_rng(seed)
    draw = lambda *shape: random.normal(size=shape) / np.sqrt(n)
    definite = lambda k: (L := draw(k, k)) @ L.T + np.eye(k) / 2
    A0, A1, Q = draw(n, n), draw(n, n), [definite(n) for _ in sizes]
    model = Model(
        A0,
        [draw(n, r) for r in sizes],
        Q,
        [definite(r) for r in sizes],
        [definite(n) / 2 for _ in sizes],
        random.normal(size=n),
        T + 0.25,
        0.25,
    )
    if varying:
        B0, R0 = model.B[0], model.R[0]
        model = model.but(
            A=lambda t, xp: A0 + xp.sin(2 * t) * A1,
            B=[lambda t, xp: B0 * (1 + t / 4), *model.B[1:]],
            Q=[lambda t, xp: Q[0] * (1 + xp.cos(t) / 2), *Q[1:]],
            R=[lambda t, xp: R0 * xp.exp(-t / 4), *model.R[1:]],
        )
    if coupled:
        cross = [[definite(r) / 4 for r in sizes] for _ in sizes] if len(sizes) > 1 else None
        model = model.but(N=[draw(n, r) / 5 for r in sizes], R_cross=cross)
    return model


def with_targets(model):
    n, sizes = len(model.x0), [B.shape[1] for B in model.at(0.0).B]
    ramp = np.arange(1.0, n + 1)
    return model.but(
        c=lambda t, xp: xp.cos(ramp * t),
        x_ref=[lambda t, xp: xp.sin(t + ramp)] + [ramp / (i + 1) for i in range(1, len(sizes))],
        u_ref=[lambda t, xp: t * np.ones(sizes[0])] + [np.full(r, -0.5) for r in sizes[1:]],
    )


def simulate(model, controls):
    """Run `controls(t, x) -> list` through the dynamics. Return x(t) and each player's cost."""
    n, players = len(model.x0), range(len(model.B))

    def rates(t, y):
        m, x = model.at(t), y[:n]
        u, costs = controls(t, x), []
        for i in players:
            e, v = x - m.x_ref[i], u[i] - m.u_ref[i]
            others = sum(u[j] @ m.R_cross[i][j] @ u[j] for j in players if j != i)
            costs.append(e @ m.Q[i] @ e + 2 * e @ m.N[i] @ v + v @ m.R[i] @ v + others)
        return np.append(m.A @ x + sum(B @ v for B, v in zip(m.B, u, strict=True)) + m.c, costs)

    start = np.append(model.x0, np.zeros(len(players)))
    path = solve_ivp(
        rates, (model.t0, model.T), start, **TIGHT | {"rtol": 1e-12, "atol": 1e-12}
    ).sol
    misses = [path(model.T)[:n] - target for target in model.at(model.T).x_ref]
    final = [e @ QT @ e for e, QT in zip(misses, model.QT, strict=True)]
    return lambda t: path(t)[:n].T, path(model.T)[n:] + final


def _sampled(model, controls, state, cost, **rest):
    u = lambda ts: np.array([np.concatenate(controls(t, state(t))) for t in np.asarray(ts)])
    return SimpleNamespace(
        x=lambda ts: state(np.asarray(ts)), u=u, cost=cost, controls=controls, **rest
    )


def riccati(model, feedback=False, **options):
    """The Nash equilibrium from its nonlinear Riccati equations."""
    shape, players = np.shape(model.QT), range(len(model.B))
    gains = lambda m, P: [np.linalg.solve(m.R[i], m.B[i].T @ P[i] + m.N[i].T) for i in players]

    def slope(t, y):
        m, P = model.at(t), y.reshape(shape)
        K = gains(m, P)
        F = m.A - sum(m.B[j] @ K[j] for j in players)
        if not feedback:
            return -np.ravel([m.Q[i] + m.A.T @ P[i] + P[i] @ F - m.N[i] @ K[i] for i in players])
        weight = lambda i, j: m.R[i] if i == j else m.R_cross[i][j]
        paid = [sum(K[j].T @ weight(i, j) @ K[j] for j in players) for i in players]
        mixed = [m.N[i] @ K[i] + K[i].T @ m.N[i].T for i in players]
        return -np.ravel([F.T @ P[i] + P[i] @ F + m.Q[i] + paid[i] - mixed[i] for i in players])

    dense = solve_ivp(slope, (model.T, model.t0), np.ravel(model.QT), **TIGHT | options).sol
    controls = lambda t, x: [-K @ x for K in gains(model.at(t), dense(t).reshape(shape))]
    P = lambda ts: dense(np.asarray(ts)).T.reshape(-1, *shape)
    return _sampled(model, controls, *simulate(model, controls), P=P)


def _boundary_value(model, rates, ends, controls, parts):
    n, mesh = len(model.x0), np.linspace(model.t0, model.T, 400)
    field = lambda ts, ys: (
        np.array(
            [
                np.ravel(rates(model.at(t), y.reshape(parts, n)))
                for t, y in zip(ts, ys.T, strict=True)
            ]
        ).T
    )
    residual = lambda a, b: np.ravel(ends(a.reshape(parts, n), b.reshape(parts, n)))
    found = solve_bvp(field, residual, mesh, np.zeros((parts * n, len(mesh))), tol=1e-6)
    assert found.success
    open_loop = lambda t, _: controls(model.at(t), found.sol(t).reshape(parts, n))
    return _sampled(model, open_loop, lambda t: found.sol(t)[:n].T, simulate(model, open_loop)[1])


def open_loop_bvp(model):
    """Pontryagin's conditions for (x, λ₁, …, λₚ), with affine terms."""
    players, final = range(len(model.B)), model.at(model.T)

    def controls(m, y):
        pull = lambda i: m.B[i].T @ y[i + 1] + m.N[i].T @ (y[0] - m.x_ref[i])
        return [m.u_ref[i] - np.linalg.solve(m.R[i], pull(i)) for i in players]

    def rates(m, y):
        u = controls(m, y)
        push = lambda i: m.Q[i] @ (y[0] - m.x_ref[i]) + m.N[i] @ (u[i] - m.u_ref[i])
        return [m.A @ y[0] + sum(m.B[i] @ u[i] for i in players) + m.c] + [
            -push(i) - m.A.T @ y[i + 1] for i in players
        ]

    ends = lambda a, b: (
        [a[0] - model.x0] + [b[i + 1] - model.QT[i] @ (b[0] - final.x_ref[i]) for i in players]
    )
    return _boundary_value(model, rates, ends, controls, len(players) + 1)


def stackelberg_bvp(model):
    """The leader's conditions for N = 0. The unknowns are x, both costates, and γ."""
    final = model.at(model.T)

    def controls(m, y):
        return [m.u_ref[i] - np.linalg.solve(m.R[i], m.B[i].T @ y[i + 1]) for i in (0, 1)]

    def rates(m, y):
        (x, leader, follower, gamma), u = y, controls(m, y)
        felt = m.B[1].T @ leader + m.R_cross[0][1] @ u[1]
        return [
            m.A @ x + m.B[0] @ u[0] + m.B[1] @ u[1] + m.c,
            -m.Q[0] @ (x - m.x_ref[0]) - m.A.T @ leader + m.Q[1] @ gamma,
            -m.Q[1] @ (x - m.x_ref[1]) - m.A.T @ follower,
            m.A @ gamma + m.B[1] @ np.linalg.solve(m.R[1], felt),
        ]

    def ends(a, b):
        own = [model.QT[i] @ (b[0] - final.x_ref[i]) for i in (0, 1)]
        return [a[0] - model.x0, a[3], b[1] - own[0] + model.QT[1] @ b[3], b[2] - own[1]]

    return _boundary_value(model, rates, ends, controls, 4)


def assert_matches(solution, wanted, tolerance=1e-8):
    assert distance(solution.x, wanted.x(solution.ts)) < tolerance
    assert distance(solution.u, wanted.u(solution.ts)) < tolerance
    assert distance(solution.player_costs, wanted.cost) < tolerance
    if hasattr(wanted, "P"):
        P = wanted.P(solution.ts)
        assert distance(np.reshape(solution.P, P.shape), P) < tolerance


def scalar_problem(A=0.0, B=1.0, Q=1.0, R=1.0, T=2.0, **rest):
    return lq.Problem(A, B, Q, R, T=T, **{"x0": 1.0} | rest)


def double_integrator(R=1.0, T=10.0, **rest):
    return lq.Problem([[0, 1], [0, 0]], [0, 1], np.eye(2), R, T=T, **{"x0": [1, 0]} | rest)


def pole_game():
    """Its P has a pole at 0.46359215, and yet it has an equilibrium."""
    Q, R = [np.diag([1, 0]), [[1, 1], [1, 2]]], [[[2, -1], [-1, 1]], 1]
    return lq.Game(np.diag([1, 5 / 22]), [np.eye(2), [1, 0]], Q, R, x0=[1, 1], T=2)
