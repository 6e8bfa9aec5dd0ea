"""Standard problems of optimal control, with their least costs.

Each is written for a module `m` of elementary functions, so that JAX and CasADi evaluate the same
formulas. A cost is a closed form, or IPOPT's on fine meshes.
"""

from collections.abc import Callable
from math import e, inf, log, pi, sqrt
from typing import NamedTuple

import jax.numpy as jnp

import lqjax as lq


class Posed(NamedTuple):
    least_cost: float
    #: Those of `NonlinearProblem`, but a function that gives a vector gives a list.
    arguments: dict
    guess: Callable | None = None

    def model(self):
        own, vector = dict(self.arguments), lambda f: lambda *args: jnp.array(f(*args))
        for name in ("dynamics", "path_constraint", "final_equality", "final_inequality"):
            if name in own:
                own[name] = vector(own[name])
        return lq.NonlinearProblem(**own)


def posed(least_cost, guess=None, **arguments):
    return Posed(least_cost, dict(controls=1, cost=lambda t, x, u: 0.0) | arguments, guess)


def point_mass(t, x, u):
    return [x[1], u[0]]


def effort(t, x, u):
    return u[0] ** 2


def elapsed(t, x, u):
    return 1.0


def _tunnel_diode(t, x, u):
    voltage, rate = x[0], x[1]
    return [rate, 4 * u[0] + (1.4 - 0.14 * rate**2) * rate - voltage]


_RAYLEIGH = dict(dynamics=_tunnel_diode, cost=lambda t, x, u: x[0] ** 2 + u[0] ** 2, x0=[-5, -5])
_UNIT_FORCE = dict(dynamics=point_mass, u_min=-1, u_max=1)


def rayleigh(m):
    return posed(29.376079656, **_RAYLEIGH, T=2.5)


def mixed_constraint(m):
    """Rayleigh's problem, with a limit on u that depends on x."""
    return posed(44.8044449, **_RAYLEIGH, T=4.5, path_constraint=lambda t, x, u: [x[0] / 6 + u[0]])


def saturated(m):
    cost = lambda t, x, u: x[0] ** 2 + x[1] ** 2 + u[0] ** 2 / 100
    return posed(263.5558, **_UNIT_FORCE, cost=cost, x0=[10, 0], T=10)


def heavy_final_cost(m):
    miss = lambda x: 1e4 * (x[0] ** 2 + x[1] ** 2)
    return posed(52.474163, **_UNIT_FORCE, cost=effort, final_cost=miss, x0=[1, 0], T=1.9)


def minimum_time(m):
    return posed(1 + sqrt(6), **_UNIT_FORCE, cost=elapsed, x0=[1, 1], xT=[0, 0], T=3, T_min=0.5)


def bryson_denham(m):
    ends = dict(x0=[0, 1], xT=[0, -1], T=1)
    half = lambda t, x, u: u[0] ** 2 / 2
    return posed(4.0, dynamics=point_mass, cost=half, x_max=[1 / 9, inf], **ends)


def reach_a_disc(m):
    disc = lambda x: [x[0] ** 2 + x[1] ** 2 - 0.5**2]
    return posed(
        8.776872214, dynamics=point_mass, cost=effort, final_inequality=disc, x0=[2, 1], T=2
    )


def cake_eating(m):
    utilities = dict(cost=lambda t, x, u: -m.log(u[0]), final_cost=lambda x: -m.log(x[0]))
    return posed(log(4), dynamics=lambda t, x, u: [-u[0]], **utilities, x0=[1], T=1, u_min=1e-9)


def ramsey_growth(m):
    return posed(
        -26.11102707,
        guess=lambda t: [1.0],
        dynamics=lambda t, capital, eaten: [capital[0] ** 0.33 - capital[0] / 40 - eaten[0]],
        cost=lambda t, capital, eaten: -m.log(eaten[0]) * m.exp(-t / 50),
        final_cost=lambda capital: -m.log(capital[0]) * 10 / e,
        x0=[5],
        T=50,
    )


def lane_change(m):
    """The data of python-control's steering example."""

    def bicycle(t, x, u):
        speed, heading, wheelbase = u[0], x[2], 3
        return [speed * m.cos(heading), speed * m.sin(heading), speed * m.tan(u[1]) / wheelbase]

    return posed(
        2.6082958e-4,
        dynamics=bicycle,
        cost=lambda t, x, u: (u[0] - 10) ** 2 / 10 + u[1] ** 2,
        final_cost=lambda x: (x[0] - 100) ** 2 + 10 * (x[1] - 2) ** 2 + 10 * x[2] ** 2,
        **dict(controls=2, x0=[0, -2, 0], T=10, u_min=[8, -0.1], u_max=[12, 0.1]),
    )


def therapy(m):
    """Lenhart and Workman's treatment of HIV."""

    def cells(t, x, u):
        healthy, infected, virus = x[0], x[1], x[2]
        growth = 10 / (1 + virus) + healthy * (0.01 - 0.03 * (healthy + infected) / 1500)
        infection = 2.4e-5 * healthy * virus * u[0]
        return [growth - infection, infection - infected / 2, 150 * infected - 4.4 * virus]

    cost = lambda t, x, u: (u[0] - 1) ** 2 - x[0] / 20
    limits = dict(u_min=0, u_max=1)
    return posed(-823.139133, dynamics=cells, cost=cost, x0=[800, 0.04, 1.5], T=20, **limits)


def cart_pole(m):
    """Kelly's swing-up, with a force of at most 12."""
    cart, bob, length, gravity = 1, 0.3, 0.5, 9.81

    def rates(t, x, u):
        sine, cosine, spin = m.sin(x[1]), m.cos(x[1]), x[3]
        tension = bob * (length * spin**2 + gravity * cosine)
        acceleration = (u[0] + tension * sine) / (cart + bob * sine**2)
        return [x[2], spin, acceleration, -(acceleration * cosine + gravity * sine) / length]

    ends = dict(x0=[0, 0, 0, 0], xT=[1, pi, 0, 0], T=2)
    return posed(59.19148, dynamics=rates, cost=effort, u_min=-12, u_max=12, **ends)


def obstacle(m):
    return posed(
        1.0173428656,
        dynamics=lambda t, x, u: [m.cos(x[2]) * x[3], m.sin(x[2]) * x[3], u[0], u[1]],
        cost=lambda t, x, u: u[0] ** 2 + u[1] ** 2,
        path_constraint=lambda t, x, u: [0.8**2 - (x[0] - 2) ** 2 - (x[1] + 0.2) ** 2],
        **dict(controls=2, x0=[0, 0, 0, 1], xT=[4, 0, 0, 1], T=4),
    )


def orbit_raising(m):
    """Bryson and Ho's."""

    def rates(t, x, u):
        radius, outward, along, thrust = x[0], x[1], x[2], 0.1405 / (1 - 0.0749 * t)
        lift = (along**2 - 1 / radius) / radius
        return [
            outward,
            lift + thrust * m.sin(u[0]),
            thrust * m.cos(u[0]) - outward * along / radius,
        ]

    return posed(
        -1.5252777007,
        guess=lambda t: [(1 + 3 * t) / 2],
        dynamics=rates,
        final_cost=lambda x: -x[0],
        final_equality=lambda x: [x[1], x[2] - x[0] ** -0.5],
        x0=[1, 0, 1],
        T=3.32,
    )


def brachistochrone(m):
    """The data of dymos's example."""

    def bead(t, x, u):
        across, down = m.sin(u[0]), m.cos(u[0])
        return [x[2] * across, -x[2] * down, 9.80665 * down]

    return posed(
        1.8016031225,
        guess=lambda t: ([5 * t, 10 - 2.5 * t, 5 * t], [1.0]),
        **dict(dynamics=bead, cost=elapsed, u_min=-0.1, u_max=pi, T=2, T_min=0.5, T_max=10),
        **dict(x0=[0, 10, 0], xT=[10, 5], CT=[[1, 0, 0], [0, 1, 0]]),
    )


def goddard(m):
    """The data of COPS (Dolan, Moré and Munson). It has a singular arc."""

    def ascent(t, x, u):
        radius, speed, mass = x[0], x[1], x[2]
        force = u[0] - 310 * m.exp(500 * (1 - radius)) * speed**2
        return [speed, force / mass - radius**-2, -u[0] / 0.5]

    return posed(
        -1.012836918,
        guess=lambda t: [1.0],
        **dict(dynamics=ascent, final_cost=lambda x: -x[0], u_min=0, u_max=3.5),
        **dict(x0=[1, 0, 1], xT=[0.6], CT=[[0, 0, 1]], T=0.2, T_min=0.05, T_max=1),
    )


PROBLEMS = {
    make.__name__: make
    for make in (
        *(rayleigh, saturated, heavy_final_cost, cake_eating, ramsey_growth, lane_change, therapy),
        *(cart_pole, bryson_denham, mixed_constraint, obstacle, reach_a_disc, orbit_raising),
        *(brachistochrone, minimum_time, goddard),
    )
}
