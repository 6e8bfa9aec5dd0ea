"""Models for the campaign on gradients. Each is a function of four numbers near 1."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import lqjax as lq

INF, STEPS = np.inf, 10


def linear(kind, p, switching=False, fastest=0.2, **more):
    """The numbers reach a matrix, what a function captures, x0, T and any switching time."""
    a, r, x, T = p
    fixed = jnp.array([[0, 1], [-a, -fastest]])
    A = fixed if kind == "control" else lambda t: fixed * (1 + r * jnp.sin(t) / 3)
    B, Q = [jnp.array([0, 1.0]), jnp.array([a / 2, 0.5])], [jnp.diag(p[:2]), jnp.eye(2)]
    given = dict(T=2 * T, x0=jnp.array([x, -0.5])) | more
    if switching:
        pulse = lambda t: jnp.exp(-(((t - 1.1 * x) / 1e-3) ** 2)) * 300
        given["c"] = lambda t: jnp.array([pulse(t), jnp.where(t % (0.7 * r) < 0.01, 20, 0)])
        Q[0] = lambda t: jnp.eye(2) * jnp.where(t < 0.6 * a, 1, 3)
    if kind in ("control", "varying"):
        return lq.Problem(A, B[0], Q[0], r, QT=a * Q[1], N=B[1] / 5, **given)
    if kind == "zero_sum":
        return lq.ZeroSumGame(A, B, Q[0], [r, 5], **given)
    if kind == "cooperative":
        return lq.Game(A, B, Q, [r, 1], **given).cooperative(p[1:3])
    return lq.Game(A, B, Q, [r, 1], QT=[Q[1]] * 2, equilibrium=kind, **given)


def stepped(kind, p, **more):
    """The last number sets the length of a step."""
    a, r, x, T = p
    A = lambda t: jnp.array([[1, 0.2], [-a / 5, 0.9]]) * (1 + r * jnp.sin(t) / 9)
    B, Q = [jnp.array([0, 0.3]), jnp.array([a / 8, 0.1])], [jnp.diag(p[:2]), jnp.eye(2)]
    given = dict(T=2 * T, dt=2 * T / STEPS, x0=jnp.array([x, -0.5]), discount=r / 3, **more)
    if kind == "control":
        return lq.Problem(A, B[0], Q[0], r, QT=a * Q[1], N=B[1] / 5, **given)
    if kind == "zero_sum":
        return lq.ZeroSumGame(A, B, Q[0], [r, 5], **given)
    if kind == "cooperative":
        return lq.Game(A, B, Q, [r, 1], **given).cooperative(p[1:3])
    return lq.Game(A, B, Q, [r, 1], QT=[Q[1]] * 2, equilibrium=kind, **given)


def sampled(p, kind="control"):
    return lq.discretize(linear(kind, p, noise=[0.1, p[3]], c=p[2:], T=2), 2 / STEPS)


def passing(p):
    return lq.Waypoints(jnp.array([0.53, 1.21]) * p[1], jnp.array([0.4 * p[0], -0.3]), [1, 0])


LINEAR = {
    "control": partial(linear, "control"),
    "tracking": partial(linear, "varying", x_ref=lambda t: jnp.array([jnp.sin(t), 0])),
    "target": partial(linear, "varying", xT=[0.3, 0]),
    "noise": partial(linear, "varying", noise=[0, 0.5], discount=0.2),
    "stiff": partial(linear, "varying", fastest=3e3),
    **{kind: partial(linear, kind) for kind in ("open_loop", "feedback", "zero_sum")},
    **{kind: partial(linear, kind) for kind in ("stackelberg", "cooperative")},
    "waypoints": lambda p: linear("varying", p, waypoints=passing(p), x_ref=[0.2, 0]),
    "switching": partial(linear, "varying", switching=True),
    "switching game": partial(linear, "open_loop", switching=True),
    "discrete tracking": partial(
        stepped, "control", x_ref=lambda t: jnp.array([jnp.sin(t), 0]), noise=[0, 0.5]
    ),
    "discrete target": partial(stepped, "control", xT=[0.3, 0]),
    **{
        f"discrete {kind}": partial(stepped, kind)
        for kind in ("open_loop", "feedback", "zero_sum", "cooperative")
    },
    "discrete sampling": sampled,
    "discrete sampled game": partial(sampled, kind="feedback"),
}


def swinging(p, more=lambda t, x, u: 0.0, push=lambda t, x: 0.0, **limits):
    rates = lambda t, x, u: jnp.array([x[1], u[0] - p[0] * jnp.sin(x[0]) + push(t, x)])
    cost = lambda t, x, u: x @ x + p[1] * u @ u / 5 + more(t, x, u)
    given = dict(controls=1, T=3 * p[3], x0=jnp.array([1.5 * p[2], 0])) | limits
    return lq.NonlinearProblem(rates, cost, final_cost=lambda x: x @ x, **given)


def coupled(p):
    R = jnp.array([[p[1], 0.6], [0.6, 1]]) / 5
    plant = lq.Problem([[0, 1], [0, 0]], np.eye(2), np.eye(2), R, T=3 * p[3], x0=[2 * p[2], 1])
    return lq.constrained(plant, u_min=jnp.array([-p[0], -0.7]), u_max=0.3)


def around_an_obstacle(p):
    return lq.NonlinearProblem(
        lambda t, x, u: jnp.array([x[2] * jnp.cos(x[3]), x[2] * jnp.sin(x[3]), u[0], u[1]]),
        lambda t, x, u: p[1] * u @ u,
        path_constraint=lambda t, x, u: p[0] / 4 - (x[0] - 1) ** 2 - (x[1] + 0.2) ** 2,
        final_cost=lambda x: 20 * ((x[0] - 2) ** 2 + x[1] ** 2),
        **dict(controls=2, T=2 * p[3], x0=jnp.array([0, 0, p[2], 0])),
    )


def harvest(p):
    """The control enters linearly, and jumps."""
    rates = lambda t, x, u: p[0] * u * x
    cost = lambda t, x, u: (u[0] - 1) * jnp.sqrt(x[0]) * p[1]
    return lq.NonlinearProblem(rates, cost, controls=1, T=4 * p[3], x0=p[2], u_min=0, u_max=1)


def contested(p, **options):
    rates = lambda t, x, u: jnp.array([x[1], -p[0] * jnp.sin(x[0]) + u[0] + u[1] * jnp.cos(x[0])])
    costs = [
        lambda t, x, u: (x[0] - 1) ** 2 + p[1] * u[0] ** 2,
        lambda t, x, u: (x[0] + 0.5) ** 2 / 2 + x[1] ** 2 + 2 * u[1] ** 2,
    ]
    given = dict(controls=[1, 1], T=2.5 * p[3], x0=jnp.array([0.8 * p[2], 0]))
    return lq.NonlinearGame(rates, costs, **given, **options)


def swinging_in_steps(p, players=1, **limits):
    following = lambda t, x, u: (
        x + jnp.array([x[1], u[0] + u[-1] * jnp.cos(x[0] + t) / 2 - p[0] * jnp.sin(x[0])]) / 4
    )
    costs = [lambda t, x, u: x @ x + p[1] * u[0] ** 2, lambda t, x, u: (x[0] - 1) ** 2 + u[1] ** 2]
    given = dict(T=3 * p[3], dt=3 * p[3] / STEPS, x0=jnp.array([1.5 * p[2], 0]), **limits)
    if players > 1:
        return lq.NonlinearGame(following, costs, controls=[1, 1], **given)
    return lq.NonlinearProblem(following, costs[0], controls=1, final_cost=lambda x: x @ x, **given)


SMOOTH = {
    "discrete model": swinging_in_steps,
    "smooth": swinging,
    "switching model": lambda p: swinging(p, push=lambda t, x: 50.0 * (abs(t - p[1]) < 0.005)),
    "model with waypoints": lambda p: swinging(p, waypoints=passing(p)),
    "periodic": lambda p: swinging(
        p,
        push=lambda t, x: p[2] * jnp.sin(2 * t),
        boundary_equality=lambda start, end: end - start,
        x0_min=-INF,
    ),
    "open-loop model": contested,
    "feedback model": partial(contested, equilibrium="feedback"),
}
KINKED = {
    "jump of a curvature": lambda p: swinging(
        p, lambda t, x, u: 5 * jnp.maximum(x[0] - p[0] / 2, 0) ** 2
    ),
    "kink": lambda p: swinging(p, lambda t, x, u: -abs(x[0] - p[0] / 2) / 4),
    "saturating spring": lambda p: swinging(p, push=lambda t, x: -jnp.minimum(x[0], p[0] / 2)),
}
LIMITED = {
    "bounded control": lambda p: swinging(p, u_min=-0.5 * p[0], u_max=0.4),
    "coupled controls": coupled,
    "bounded speed": lambda p: swinging(p, x_min=jnp.array([-INF, -0.7 * p[0]]), u_max=1.3),
    "wall": lambda p: swinging(p, x_min=jnp.array([0.3 * p[0], -INF]), x0=[1.5, -1]),
    "obstacle": around_an_obstacle,
    "free horizon": lambda p: swinging(
        p, lambda t, x, u: p[3], T=3, T_min=0.5, xT=[0, 0], u_min=-1, u_max=1
    ),
    "free start": lambda p: swinging(
        p,
        initial_cost=lambda x: 5 * p[1] * ((x[0] - 2) ** 2 + (x[1] - p[2]) ** 2),
        x0_min=-INF,
        x0_max=jnp.array([p[0], 5]),
    ),
    "soft wall": lambda p: swinging(p, x_min=jnp.array([0.5 * p[0], -INF]), soft=0.6 * p[1]),
    "soft speed": lambda p: swinging(p, x_min=jnp.array([-INF, -0.7 * p[0]]), soft=p[1]),
    "bang-bang": harvest,
    "bounded game": partial(contested, u_min=[-9, -0.2], u_max=[0.3, 9]),
    "discrete limits": lambda p: lq.constrained(
        stepped("control", p), u_min=-0.02 * p[1], x_min=jnp.array([-INF, -0.6 * p[0]])
    ),
    "discrete soft wall": lambda p: swinging_in_steps(
        p, x_min=jnp.array([0.5 * p[0], -INF]), soft=0.6 * p[1]
    ),
    "discrete bounded game": partial(
        swinging_in_steps, players=2, u_min=[-0.5, -9], u_max=[9, 0.3]
    ),
}
