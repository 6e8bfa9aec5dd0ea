"""Control problems that are hard to solve from their guess, in the form of `control_problems`.

The data are from the sources that are named. A cost is a closed form, a published value, or IPOPT's
on a fine mesh.
"""

from math import pi, sqrt

import numpy as np

from benchmarks.control_problems import elapsed, point_mass, posed


def _straight(start, end, T, u):
    start, end = np.array(start, float), np.array(end, float)
    return lambda t: (start + t / T * (end - start), np.array(u, float))


def _squared(vector, count):
    return sum(vector[i] ** 2 for i in range(count))


def hang_glider(m):
    """The longest glide through a thermal (Betts)."""

    def rates(t, x, u):
        offset = (x[0] / 100 - 2.5) ** 2
        forward, upward = x[2], x[3] - 2.5 * m.exp(-offset) * (1 - offset)
        pressure = 0.0791 * m.sqrt(forward**2 + upward**2)
        lift, drag = pressure * u[0], pressure * (0.034 + 0.069662 * u[0] ** 2)
        climb = lift * forward - drag * upward - 9.80665
        return [x[2], x[3], -lift * upward - drag * forward, climb]

    steady = [13.2275675, -1.28750052]
    return posed(
        -1248.031026,
        _straight([0, 1000, *steady], [1250, 900, *steady], 105, [1]),
        dynamics=rates,
        final_cost=lambda x: -x[0],
        **dict(x0=[0, 1000, *steady], xT=[900, *steady], CT=np.eye(4)[1:]),
        **dict(T=105, T_min=0.1, T_max=200, u_min=0, u_max=1.4),
        **dict(x_min=[0, 0, 0, -4], x_max=[1500, 1100, 15, 4]),
    )


def lander(m):
    """Two thrusters, in the least time (OptimalControlProblems.jl)."""

    def rates(t, x, u):
        both, torque = u[0] + u[1], 5 * (u[1] - u[0])
        return [x[2], x[3], -m.sin(x[4]) * both, m.cos(x[4]) * both - 9.81, x[5], torque]

    return posed(
        0.961798,
        _straight([0.1] * 6, [0.1] * 6, 1, [5, 5]),
        **dict(dynamics=rates, cost=elapsed, controls=2, u_min=0, u_max=19.62),
        **dict(x0=[0] * 6, xT=[5, 5, 0, 0], CT=np.eye(4, 6), T=1, T_min=0.1),
    )


def container_crane(m):
    """Only the load's swing costs anything, and the guess has none (Sakawa and Shindo)."""

    def rates(t, x, u):
        trolley, load = u[0] + 17.2656 * x[2], (u[0] + 27.0756 * x[2] + 2 * x[4] * x[5]) / x[1]
        return [9 * x[3], 9 * x[4], 9 * x[5], 9 * trolley, 9 * u[1], -9 * load]

    return posed(
        5.1504e-3,
        cost=lambda t, x, u: 4.5 * x[2] ** 2 + 4.5 * x[5] ** 2,
        **dict(dynamics=rates, controls=2, x0=[0, 22, 0, 0, -1, 0], xT=[10, 14, 0, 2.5, 0, 0]),
        **dict(T=1, u_min=[-2.83374, -0.80865], u_max=[2.83374, 0.71265]),
        **dict(x_min=[-5, -5, -5, -2.5, -1, -5], x_max=[15, 25, 15, 2.5, 1, 15]),
    )


def free_flying_robot(m):
    """The least fuel of four thrusters, past saddles (Betts)."""

    def rates(t, x, u):
        left, right = u[0] - u[1], u[2] - u[3]
        along = [(left + right) * turn(x[2]) for turn in (m.cos, m.sin)]
        return [x[3], x[4], x[5], *along, (left - right) / 5]

    return posed(
        7.91015,
        cost=lambda t, x, u: sum(u[i] for i in range(4)),
        **dict(dynamics=rates, controls=4, u_min=0, u_max=1),
        **dict(x0=[-10, -10, pi / 2, 0, 0, 0], xT=[0] * 6, T=12),
    )


def alp_rider(m):
    """A stiff plant stays outside a sphere whose radius has four peaks (Betts)."""
    A = [[-10, 0, 0, 0], [0, -2, 0, 0], [0, 0, -3, 5], [0, 0, 5, -3]]
    second = [1, 2, -1, 3]
    row = lambda i, x, u: sum(A[i][j] * x[j] for j in range(4)) + u[0] + second[i] * u[1]
    peak = lambda t, time, sharpness: m.exp(-sharpness * (t - time) ** 2)
    terrain = lambda t: 3 * (peak(t, 3, 12) + peak(t, 6, 10) + peak(t, 10, 6)) + 8 * peak(t, 15, 4)
    return posed(
        2030.85609,
        dynamics=lambda t, x, u: [row(i, x, u) for i in range(4)],
        cost=lambda t, x, u: 100 * _squared(x, 4) + _squared(u, 2) / 100,
        path_constraint=lambda t, x, u: [terrain(t) + 0.01 - _squared(x, 4)],
        **dict(controls=2, x0=[2, 1, 2, 1], xT=[2, 3, 1, -2], T=20),
    )


def two_obstacles(m):
    """The bounds on the heading span three turns (after PSOPT)."""
    inside = lambda x, a, b: 0.1 - (x[0] - a) ** 2 - (x[1] - b) ** 2
    return posed(
        0.9970637,
        dynamics=lambda t, x, u: [2.138 * turn(u[0]) for turn in (m.cos, m.sin)],
        path_constraint=lambda t, x, u: [inside(x, 0.4, 0.5), inside(x, 0.8, 1.5)],
        **dict(cost=elapsed, x0=[0, 0], xT=[1.2, 1.6], T=1, T_min=0.1, T_max=5),
        **dict(u_min=-10, u_max=10),
    )


def charged_particle(m):
    """The guess for T is an eighth of the least (Chang, Petit and Rouchon)."""
    return posed(
        7.8113113,
        _straight([1, 1], [1, 1], 1, [0]),
        dynamics=lambda t, x, u: [u[0] * (x[1] - 0.75 * u[0]), u[0] - x[1]],
        **dict(cost=elapsed, x0=[1, 0], xT=[2], CT=[[1, 0]], T=1, T_min=0.01, u_min=-1, u_max=1),
    )


def turning_back(m):
    """A point mass first moves away from its target, for longer than the guess for T."""
    return posed(
        2 + sqrt(12),
        **dict(dynamics=point_mass, cost=elapsed, x0=[1, 2], xT=[0, 0], u_min=-1, u_max=1),
        **dict(T=1, T_min=0.01, T_max=100, x_min=[0, -2], x_max=[5, 3]),
    )


def against_a_wall(m):
    """A point mass can do no better than to stay on its bound."""
    return posed(
        1.25,
        cost=lambda t, x, u: _squared(x, 2) + u[0] ** 2 / 10,
        **dict(dynamics=point_mass, x0=[0.5, 0], T=5, x_min=[0.5, -np.inf], u_min=-1, u_max=1),
    )


def shrinking_firm(m):
    """The discount spans eight orders of magnitude, and the capital six."""
    loss = lambda capital, bought: bought - capital / 5 + (bought - capital / 10) ** 2 / capital
    return posed(
        -0.7614835193,
        dynamics=lambda t, x, u: [u[0] - x[0] / 10],
        cost=lambda t, x, u: m.exp(-0.15 * t) * loss(x[0], u[0]),
        **dict(x0=[1], T=120, x_min=0),
    )


def escape_from_a_well(m):
    """The likeliest path between two wells (Maier and Stein). When it leaves hardly matters."""
    drift = lambda x: (x[0] * (1 - x[0] ** 2 - 10 * x[1] ** 2), -x[1] * (1 + x[0] ** 2))
    arch = lambda s: np.array([1, 0]) * s + np.array([0, 0.3]) * (1 - s**2)
    return posed(
        0.680083,
        lambda t: (arch(t / 25 - 1), np.zeros(2)),
        dynamics=lambda t, x, u: [u[0], u[1]],
        cost=lambda t, x, u: sum((u[i] - drift(x)[i]) ** 2 for i in range(2)),
        **dict(controls=2, x0=[-1, 0], xT=[1, 0], T=50),
    )


HARD = {
    problem.__name__: problem
    for problem in (
        *(hang_glider, lander, container_crane, free_flying_robot, alp_rider, two_obstacles),
        *(charged_particle, turning_back, against_a_wall, shrinking_firm, escape_from_a_well),
    )
}
#: The guesses for T of `least_time`, as multiples of the true one.
GUESSES = np.logspace(-2, 2, 30)


def least_time(m, seed):
    """In turn a point mass, a lag and a boat in a current, each with a closed form."""
    random = np.random.default_rng(seed)
    (a, b), force = random.normal(size=2) * 2, random.uniform(0.3, 3)
    given = dict(u_min=-force, u_max=force)
    if seed % 3 == 0:
        side = np.sign(a + b * abs(b) / (2 * force))
        least = (side * b + 2 * sqrt(side * force * a + b**2 / 2)) / force
        given |= dict(dynamics=point_mass, x0=[a, b], xT=[0, 0])
    elif seed % 3 == 1:
        share = random.uniform(0.3, 0.95)
        least = -np.log(1 - share)
        given |= dict(dynamics=lambda t, x, u: [u[0] - x[0]], x0=[0], xT=[share * force])
    else:
        least = (sqrt(a**2 + 0.75 * b**2) - a / 2) / (0.75 * force)
        rates = lambda t, x, u: [force * (m.cos(u[0]) + 0.5), force * m.sin(u[0])]
        given = dict(dynamics=rates, x0=[0, 0], xT=[a, b])
    return posed(least, cost=elapsed, T=GUESSES[seed] * least, T_min=least / 1000, **given)
