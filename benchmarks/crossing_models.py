"""Cars at a crossing. The data are those of PYDGENS's example `multi_car_intersection`.

A car's states are east, north, heading and speed. It controls its steering angle and acceleration.
The functions take the library to compute with, so that CasADi can read them too.
"""

import itertools
from functools import partial

import jax.numpy as jnp
import numpy as np

import lqjax as lq

T, WHEELBASE = 6.0, 2.5
STARTS = np.array([[-8, -1, 0, 3], [1, -6, np.pi / 2, 3], [8, 1, np.pi, 3], [-1, 6, -np.pi / 2, 3]])
#: The bounds on u. Without one on the steering, most of these games have no solution.
LIMITS = np.tile([0.5, np.inf], 4)
GOALS = np.array([[8, -1], [1, 8], [-8, 1], [-1, -8]])


def rates(xp, x, u):
    def of_car(heading, speed, steering, push):
        turning = speed * xp.tan(steering) / WHEELBASE
        return speed * xp.cos(heading), speed * xp.sin(heading), turning, push

    cars = range(x.shape[0] // 4)
    return [r for i in cars for r in of_car(x[4 * i + 2], x[4 * i + 3], u[2 * i], u[2 * i + 1])]


def own_cost(xp, i, x, u, preferred=3.0):
    """What car i pays for, apart from the others."""
    east, north, speed, (a, b, heading, _) = x[4 * i], x[4 * i + 1], x[4 * i + 3], STARTS[i]
    beyond = lambda excess: xp.fmax(excess, 0) ** 2
    aside = (north - b) * np.cos(heading) - (east - a) * np.sin(heading)
    lane = aside**2 / 2 + 5 * (beyond(aside - 1) + beyond(-aside - 1))
    pace = (speed - preferred) ** 2 / 5 + beyond(-speed) + beyond(speed - 6)
    to_go = (east - GOALS[i, 0]) ** 2 + (north - GOALS[i, 1]) ** 2
    return to_go / 10 + u[2 * i] ** 2 + u[2 * i + 1] ** 2 / 5 + lane + pace


def pairs(x):
    return list(itertools.combinations(range(x.shape[0] // 4), 2))


def squared_gap(x, i, j):
    return (x[4 * i] - x[4 * j]) ** 2 + (x[4 * i + 1] - x[4 * j + 1]) ** 2


def crowding(xp, x, i, j):
    return 10 * xp.fmax(5 - xp.sqrt(squared_gap(x, i, j) + 1e-8), 0) ** 2


def potential(xp, t, x, u):
    own = sum(own_cost(xp, i, x, u) for i in range(4))
    return own + sum(crowding(xp, x, *pair) for pair in pairs(x))


def staggered(t):
    """A guess of (x, u) in which the cars from east and west go first."""
    push, heading = np.array([1.0, -1.0, 1.0, -1.0]), STARTS[:, 2]
    fading = 1 - np.e**-t
    way, speed = 3 * t + 2 * push * (fading - t * (1 - fading)), 3 + 2 * push * t * (1 - fading)
    east, north = (
        STARTS[:, 0] + way * np.cos(heading),
        STARTS[:, 1] + way * np.sin(heading),
    )
    x = [part[i] for i in range(4) for part in (east, north, heading, speed)]
    return x, np.zeros(8)


def crossing(x0=STARTS, distance=None, preferred=(3.0,) * 4, **options):
    """The cars keep a hard `distance`; or, with none, pay for being near."""
    x0 = jnp.ravel(x0)

    def cost(i, t, x, u):
        near = [crowding(jnp, x, *pair) for pair in pairs(x) if i in pair and distance is None]
        return own_cost(jnp, i, x, u, preferred[i]) + sum(near)

    apart = lambda t, x, u: jnp.array([distance**2 - squared_gap(x, *pair) for pair in pairs(x)])
    return lq.NonlinearGame(
        lambda t, x, u: jnp.array(rates(jnp, x, u)),
        [partial(cost, i) for i in range(len(x0) // 4)],
        controls=[2] * (len(x0) // 4),
        T=T,
        x0=x0,
        path_constraint=None if distance is None else apart,
        **options,
    )


def seeded_starts(count):
    """Each car is off its usual start by up to 1.5 along its road, 0.3 across and 0.5 in speed."""
    along, aside, speed = np.random.default_rng(0).uniform(-1, 1, (count, 3, 4)).swapaxes(0, 1)
    moved = (1.5 * along + 0.3j * aside) * np.exp(1j * STARTS[:, 2])
    return STARTS + np.stack([moved.real, moved.imag, 0 * speed, speed / 2], axis=-1)
