"""Ready problems. Their numeric arguments may be traced, so they suit `tune` and `sweep`."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.crowds.network import NetworkGame
from lqjax.crowds.population import PopulationGame
from lqjax.nonlinear.models import NonlinearGame
from lqjax.problems.arrays import default_dtype
from lqjax.problems.games import Game, ZeroSumGame
from lqjax.problems.limits import require_dense
from lqjax.tracing.trees import is_traced, lenient

__all__ = [
    "crossing_unicycles",
    "formation",
    "lending_game",
    "lending_population",
    "platoon",
    "pollution_game",
    "pursuit_evasion",
    "sticky_prices",
    "trading_game",
]

Equilibrium = Literal["open_loop", "feedback"]


@lenient
def pollution_game(
    players: int = 10,
    *,
    a: Any = 1.0,
    b: Any = 1.0,
    c: Any = None,
    d: Any = None,
    rho: Any = 0.0,
    T: Any = 1.0,
    x0: Any = 10.0,
    equilibrium: Equilibrium = "open_loop",
) -> Game:
    """The paper's regions, which emit a pollutant: x′ = −a x + b Σuᵢ.

    Region i pays ∫ exp(−ρt) (cᵢuᵢ² + dᵢx²) dt. The defaults are the paper's first example.

    Args:
        players: The number of regions.
        a: The rate at which nature removes the pollutant: a number, or a function of t.
        b: The effect of emissions.
        c: The costs of emission. By default (10 + i) / 2 for i = 1, …, players.
        d: The costs of pollution. By default 1 / c.
        rho: The discount rate.
        T: The final time.
        x0: The initial excess of the pollutant.
        equilibrium: As for `Game`.
    """
    ones = jnp.ones(players)
    c = (10 + jnp.arange(1, players + 1)) / 2 if c is None else jnp.asarray(c) * ones
    d = 1 / c if d is None else jnp.asarray(d) * ones

    def discounted(weights: Array) -> Array | Callable[[Array], Array]:
        constant = not is_traced(rho) and np.asarray(rho) == 0
        return weights if constant else lambda t: weights * jnp.exp(-rho * t)

    A = (lambda t: -a(t)) if callable(a) else -a
    return Game(A, b * ones, discounted(d), discounted(c), T=T, x0=x0, equilibrium=equilibrium)


@lenient
def pursuit_evasion(
    *,
    pursuer: Any = 1.0,
    evader: Any = 4.0,
    miss: Any = 100.0,
    T: Any = 5.0,
    x0: Any = (10, 5, 0, 2),
) -> ZeroSumGame:
    """Two point masses in a plane. The state is their relative position and velocity.

    Args:
        pursuer: The price of the pursuer's acceleration.
        evader: The price of the evader's. If it is much below the pursuer's, there is no value.
        miss: The weight of the squared distance at T.
        T: The final time.
        x0: The evader's position and velocity relative to the pursuer.
    """
    A, push = np.eye(4, k=2, dtype=int), np.eye(4, 2, k=-2, dtype=int)
    R = [pursuer * jnp.eye(2), evader * jnp.eye(2)]
    return ZeroSumGame(
        A, [-push, push], 0, R, T=T, x0=x0, QT=miss * jnp.diag(jnp.array([1, 1, 0, 0]))
    )


@lenient
def platoon(
    vehicles: int = 4,
    *,
    spacing: Any = 1.0,
    speed: Any = 0.5,
    effort: Any = 1.0,
    T: Any = 10.0,
    x0: Any = None,
    equilibrium: Equilibrium = "feedback",
) -> Game:
    """Vehicles in a line behind a leader at constant speed. Each chooses its own acceleration.

    The state holds, for each vehicle, the error in its gap to the one ahead and its speed
    relative to that one. Each pays for its own two errors and its acceleration.

    Args:
        vehicles: The number of followers.
        spacing: The weight of the gap's error.
        speed: The weight of the relative speed.
        effort: The weight of the acceleration.
        T: The final time.
        x0: By default the first gap is 2 too large and all else is in order.
        equilibrium: As for `Game`.
    """
    require_dense(vehicles, 2 * vehicles, default_dtype())
    own = np.eye(vehicles, dtype=int)
    A = np.kron(own, [[0, 1], [0, 0]])
    B = np.kron(np.eye(vehicles, k=1, dtype=int) - own, [0, 1])[:, :, None]
    weights = jnp.diag(jnp.array([spacing, speed]))
    Q = jnp.stack([jnp.kron(np.diag(row), weights) for row in own])
    x0 = 2 * np.eye(2 * vehicles, dtype=int)[0] if x0 is None else x0
    return Game(A, B, Q, effort * jnp.ones(vehicles), T=T, x0=x0, equilibrium=equilibrium)


@lenient
def lending_game(
    banks: int = 5,
    *,
    a: Any = 1.0,
    q: Any = 1.0,
    epsilon: Any = 2.0,
    c: Any = 1.0,
    T: Any = 1.0,
    x0: Any = None,
    equilibrium: Equilibrium = "feedback",
) -> Game:
    """The interbank game of Carmona, Fouque and Sun, Mean Field Games and Systemic Risk.

    With mᵢ the mean log-reserve less bank i's own, xᵢ′ = a mᵢ + uᵢ, and the bank pays
    c mᵢ(T)² + ∫ uᵢ² − 2q uᵢmᵢ + ε mᵢ² dt: twice their cost. Their noise, which does not change
    the strategies, is left out.

    Args:
        banks: The number of banks.
        a: The rate of lending between banks.
        q: The incentive to borrow or lend.
        epsilon: The penalty for leaving the mean; at least q² for a convex cost.
        c: The final penalty.
        T: The final time.
        x0: By default spread evenly over [−1, 1].
        equilibrium: As for `Game`.
    """
    require_dense(banks, banks, default_dtype(), "Use lending_population, a PopulationGame.")
    m = 1 / banks - jnp.eye(banks)
    square = m[:, :, None] * m[:, None, :]
    x0 = jnp.linspace(-1, 1, banks) if x0 is None else x0
    own = dict(QT=c * square, N=-q * m[:, :, None], T=T, x0=x0)
    B, R = jnp.eye(banks)[:, :, None], jnp.ones(banks)
    return Game(a * m, B, epsilon * square, R, equilibrium=equilibrium, **own)


@lenient
def lending_population(
    banks: Any = 10,
    *,
    a: Any = 1.0,
    q: Any = 1.0,
    epsilon: Any = 2.0,
    c: Any = 1.0,
    sigma: Any = 1.0,
    rho: Any = 0.0,
    spread: Any = 1.0,
    T: Any = 1.0,
    equilibrium: Equilibrium = "feedback",
) -> PopulationGame:
    """`lending_game` with its noise, for any number of banks or infinitely many.

    Args:
        banks: Their number. It may be traced.
        sigma: The volatility of a bank's log-reserve.
        rho: The weight, from −1 to 1, of the noise that all banks share.
        spread: The standard deviation of the starts about zero.
    """
    gap = np.array([-1, 1])
    shocks = dict(noise=sigma * (1 - rho**2) ** 0.5, common_noise=sigma * rho, cov0=spread**2)
    own = dict(A_mean=a, N=-q * gap[:, None], QT=c * np.outer(gap, gap), T=T, x0=0, **shocks)
    Q = epsilon * np.outer(gap, gap)
    return PopulationGame(-a, 1, Q, 1, players=banks, equilibrium=equilibrium, **own)


@lenient
def formation(
    agents: int = 10, *, cohesion: Any = 1.0, homing: Any = 0.1, T: Any = 5.0, x0: Any = None
) -> NetworkGame:
    """Point masses in a plane that form a ring. Each watches the two ahead and the one behind.

    A state is (east, north, and their rates), and a control is an acceleration.

    Args:
        agents: Their number.
        cohesion: The weight of an agent's errors against its neighbours: one, or one for each.
        homing: The weight of its distance from its own place, and of its speed.
        T: The final time.
        x0: By default they stand in a line.
    """
    own, angles = np.eye(agents, dtype=int), 2 * jnp.pi * jnp.arange(agents) / agents
    graph = sum(np.roll(own, k, axis=1) for k in (1, 2, -1))
    places = jnp.pad(
        agents**0.5 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], 1), ((0, 0), (0, 2))
    )
    x0 = (
        jnp.zeros_like(places).at[:, 0].set(agents**0.5 * (1 - angles / jnp.pi))
        if x0 is None
        else x0
    )
    W = jnp.asarray(cohesion)[..., None, None] * jnp.diag(jnp.array([1, 1, 0.3, 0.3]))
    Q, R = jnp.asarray(homing)[..., None, None] * jnp.eye(4), jnp.eye(2)
    A, B = np.eye(4, k=2, dtype=int), np.eye(4, 2, k=-2, dtype=int)
    return NetworkGame(A, B, Q, R, graph, W, x_ref=places, offsets=places, T=T, x0=x0)


@lenient
def trading_game(
    orders: Any = (1.0, 3.0), *, temporary: Any = 1.0, permanent: Any = 5.0, T: Any = 1.0
) -> Game:
    """Traders who must each fill an order by T, and whose trades move the price for all.

    Trader i holds xᵢ, starts from none, buys at the rate uᵢ, and pays
    ∫ uᵢ (temporary Σuⱼ + permanent Σxⱼ) dt. The equilibrium is in open loop.

    Args:
        orders: What each must hold at T.
        temporary: The effect of the rate of trading on the price.
        permanent: The effect of all that has been bought.
        T: The final time.
    """
    orders = jnp.asarray(orders)
    require_dense(len(orders), 2 * len(orders), default_dtype())
    count, own = len(orders), np.eye(len(orders), dtype=int)
    price = jnp.repeat(jnp.array([permanent, temporary]), count)
    product = np.pad(own, ((0, 0), (count, 0)))[:, :, None] * price
    target = dict(xT=list(orders), CT=list(own), T=T, x0=0 * own[0])
    return Game(0 * own, own[:, :, None], 0, 0, joint=(product + product.mT) / 2, **target)


@lenient
def sticky_prices(
    firms: int = 2,
    *,
    demand: Any = 4.0,
    cost: Any = 1.0,
    speed: Any = 1.0,
    rho: Any = 0.1,
    T: Any = 10.0,
    x0: Any = 1.0,
    equilibrium: Equilibrium = "feedback",
) -> Game:
    """The duopoly of Fershtman and Kamien, Dynamic Duopolistic Competition with Sticky Prices.

    The price follows p′ = speed (demand − Σuᵢ − p), and firm i chooses its output to maximise
    ∫ exp(−ρt) (p uᵢ − cost uᵢ − uᵢ²/2) dt. Its cost in the solution is minus that profit.

    Args:
        firms: The number of firms.
        demand: The price at which nothing is sold.
        cost: The unit cost of production.
        speed: How fast the price adjusts.
        rho: The discount rate.
        T: The final time.
        x0: The initial price.
        equilibrium: As for `Game`.
    """
    half = jnp.ones(firms) / 2
    own = dict(N=-half, r=cost * half, c=speed * demand, discount=rho, T=T, x0=x0)
    return Game(-speed, -2 * speed * half, 0, half, equilibrium=equilibrium, **own)


@lenient
def crossing_unicycles(
    *,
    goals: Any = ((3, 0), (0, -3), (3, -3)),
    caution: Any = 2.0,
    radius: Any = 1.0,
    T: Any = 10.0,
    t0: Any = 0.0,
    x0: Any = None,
    equilibrium: Equilibrium = "open_loop",
) -> NonlinearGame:
    """Three vehicles whose straight paths would meet in the middle.

    Each has the states (east, north, heading, speed), and controls its turn rate and acceleration.
    It pays for these, for coming close to another, and for missing its goal at T.

    Args:
        goals: Where each wants to be at T, `(3, 2)`.
        caution: The rate at which a vehicle pays for being at the same point as another.
        radius: The distance over which that falls off, as a Gaussian.
        T: The final time.
        t0: The initial time.
        x0: By default they start from (−3, 0), (0, 3) and (−3, 3), on course for their goals.
        equilibrium: As for `NonlinearGame`.
    """
    goals = jnp.asarray(goals, float)
    if x0 is None:
        x0 = [-3, 0, 0, 0.6, 0, 3, -math.pi / 2, 0.6, -3, 3, -math.pi / 4, 0.6 * math.sqrt(2)]

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        heading, speed = x[2::4], x[3::4]
        return jnp.stack(
            [speed * jnp.cos(heading), speed * jnp.sin(heading), u[::2], u[1::2]], 1
        ).ravel()

    def cost(i: int, t: Array, x: Array, u: Array) -> Array:
        places = x.reshape(3, 4)[:, :2]
        closeness = jnp.exp(-jnp.sum((places - places[i]) ** 2, axis=1) / (2 * radius**2))
        return jnp.sum(u[2 * i : 2 * i + 2] ** 2) + caution * (closeness.sum() - 1)

    miss = lambda i, x: 10 * jnp.sum((x[4 * i : 4 * i + 2] - goals[i]) ** 2)
    costs, final_costs = ([functools.partial(f, i) for i in range(3)] for f in (cost, miss))
    horizon = dict(T=T, t0=t0, x0=x0, equilibrium=equilibrium)
    return NonlinearGame(dynamics, costs, controls=[2] * 3, final_costs=final_costs, **horizon)
