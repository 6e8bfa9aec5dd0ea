"""The nonlinear models that are timed and tested."""

import jax.numpy as jnp

import lqjax as lq


def rayleigh(damping=0.14, T=2.5, x0=(-5.0, -5.0), **bounds):
    rates = lambda t, x, u: jnp.array([x[1], -x[0] + x[1] * (1.4 - damping * x[1] ** 2) + 4 * u[0]])
    cost = lambda t, x, u: x[0] ** 2 + u[0] ** 2
    return lq.NonlinearProblem(rates, cost, controls=1, T=T, x0=x0, **bounds)


def pendulum(limit=0.8, T=6.0):
    return lq.NonlinearProblem(
        lambda t, x, u: jnp.array([x[1], u[0] - jnp.sin(x[0])]),
        lambda t, x, u: u @ u,
        final_cost=lambda x: 50 * ((x[0] - jnp.pi) ** 2 + x[1] ** 2),
        controls=1,
        T=T,
        x0=[0, 0],
        u_min=-limit,
        u_max=limit,
    )


def shared_unicycle(equilibrium):
    """One player steers, and the other accelerates."""
    rates = lambda t, x, u: jnp.array([x[3] * jnp.cos(x[2]), x[3] * jnp.sin(x[2]), u[0], u[1]])
    costs = [
        lambda t, x, u: x[0] ** 2 + x[1] ** 2 + u[0] ** 2,
        lambda t, x, u: (x[3] - 1) ** 2 + u[1] ** 2,
    ]
    return lq.NonlinearGame(
        rates, costs, controls=[1, 1], T=3.3, x0=[4, 4, 0, 0], equilibrium=equilibrium
    )


def contested_pendulum(equilibrium, goal=1.0, T=3.0, x0=(0.8, 0.0)):
    """Its feedback laws are those of iLQGames, which the peers compute."""
    rates = lambda t, x, u: jnp.array([x[1], -jnp.sin(x[0]) + u[0] + u[1] * jnp.cos(x[0])])
    costs = [
        lambda t, x, u: (x[0] - goal) ** 2 + u[0] ** 2,
        lambda t, x, u: (x[0] + 0.5) ** 2 / 2 + x[1] ** 2 + 2 * u[1] ** 2,
    ]
    given = dict(controls=[1, 1], T=T, x0=x0, equilibrium=equilibrium)
    return lq.NonlinearGame(rates, costs, curvature="costs", **given)
