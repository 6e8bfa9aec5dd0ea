"""The same problem, said differently, gets the same answer."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq

from . import restatement as say
from .restatement import Units

#: A kind of problem, what it has, the coefficient that is also passed as a function, and its ways.
FUNCTION, IDLE = ("units", "function", "varying"), ("units", "idle")
FAMILIES = [
    ("control", "target", "A", FUNCTION),
    ("control", "target tracking discount", "B", IDLE),
    ("control", "tracking noise discount", "c", FUNCTION),
    ("open_loop", "target tracking", "A", FUNCTION),
    ("open_loop", "noise discount", "Q", IDLE),
    ("feedback", "tracking discount", "x_ref", FUNCTION),
    ("zero_sum", "tracking", "A", IDLE),
    ("stackelberg", "tracking", "R", FUNCTION),
    ("cooperative", "discount", "A", IDLE),
    ("control", "waypoints tracking discount", "A", ("units", "function")),
    ("control", "discrete target tracking discount", "B", (*FUNCTION, "idle")),
    ("control", "discrete tracking noise discount", "c", (*FUNCTION, "idle")),
    ("open_loop", "discrete target tracking", "A", FUNCTION),
    ("feedback", "discrete tracking noise discount", "x_ref", FUNCTION),
    ("zero_sum", "discrete tracking", "A", IDLE),
    ("cooperative", "discrete discount", "A", IDLE),
]
#: With 43 ways in all, this makes 1,892 pairs.
SEEDS = 44
#: Pairs that few units upset, and so are tried in many. In this one, a huge entry of the transition
#: passes through zero.
DELICATE = {"stackelberg": [(42, "function")]}
# Results that cancel to less than this, in units where the data are near 1, count as zero.
ZERO = 1e-6


def pairs(kind, features, moving, seed):
    """Originals and restatements. Each way of restating has one shape, and so compiles once."""
    plain = say.draw(kind, features, seed, moving)
    function = say.with_zero_drift(replace(plain, form="function"))
    varying = say.draw(kind, features, seed, moving, varying=True)
    varying = say.with_zero_drift(replace(varying, form="function"))
    idle = say.with_idle_player(plain, "open_loop" if "target" in features else "feedback")
    return {
        "units": (plain, plain),
        "function": (plain, function),
        "varying": (varying, varying),
        "idle": (plain, replace(say.with_idle_state(idle), form="Sampled")),
    }


def gaps(first, second, units):
    """How far x, u and each cost of `second`, taken back from its `units`, are from the `first`."""
    n, players = first.x.shape[1], first.u.shape[1]
    results = {
        "x": (first.x, (second.x * units.x)[:, :n]),
        "u": (first.u, (second.u * units.u)[:, :players]),
    }
    costs = np.asarray(second.player_costs) * units.cost
    results |= {f"cost {i}": (first.player_costs[i], costs[i]) for i in range(players)}
    gap = lambda one, other: np.abs(one - other).max() / max(np.abs(one).max(), ZERO)
    return {name: gap(*pair) for name, pair in results.items()}


def is_well_conditioned(statement, solution, random):
    """Whether a small change in each entry of the plant loses at most four digits."""
    shake = lambda a: a * (1 + 1e-9 * random.uniform(-1, 1, a.shape))
    data = statement.data | {name: shake(statement.data[name]) for name in "AB"}
    shaken, same = replace(statement, data=data).solve(), Units(1, 1, 1, 1, 1)
    return max(gaps(solution, shaken, same).values()) < 1e-5


def disagreement(original, restated, random):
    """What is wrong with the two solutions, if anything; and whether both were solved."""
    units = Units.draw(restated, random)
    restated = say.shifted(say.in_units(restated, units), random.choice([0, -1, 3, 1000]))
    first, second = original.solve(), restated.solve()
    if first.ok and second.ok:
        name, gap = max(gaps(first, second, units).items(), key=lambda item: item[1])
        agree = gap <= 10 * (first.error + second.error)
        return None if agree else f"{name} differs by {gap:.1e}: {first} and {second}", True
    if first.ok or second.ok:
        fault = is_well_conditioned(
            *((original, first) if first.ok else (restated, second)), random
        )
    else:
        fault = len({int(first.status), int(second.status)} - {lq.Status.NOT_CONVERGED}) > 1
    return f"{first} but {second}" if fault else None, False


def name_of(family):
    return " ".join(family[:2])


def check(family, ways, seeds):
    faults, solved = [], []
    for seed in seeds:
        for index, (way, pair) in enumerate(pairs(*family[:3], seed).items()):
            if way in ways:
                fault, both = disagreement(*pair, np.random.default_rng([seed, index]))
                faults += [f"seed {seed}, {way}: {fault}"] if fault else []
                solved.append(both)
    assert not faults, "\n".join(faults)
    assert np.mean(solved) > 0.6


@pytest.mark.parametrize("family", FAMILIES[:1], ids=name_of)
def test_a_share_of_the_pairs(family):
    check(family, ["units"], range(30))


@pytest.mark.slow
def test_a_share_of_the_pairs_in_discrete_time():
    check(FAMILIES[10], ["units"], range(30))


@pytest.mark.slow
def test_a_share_of_the_pairs_of_games():
    check(FAMILIES[5], ["function"], range(10))


@pytest.mark.parametrize("family", FAMILIES, ids=name_of)
@pytest.mark.slow
@pytest.mark.accuracy
@pytest.mark.full
def test_all_pairs(family):
    check(family, family[-1], range(SEEDS))
    for seed, way in DELICATE.get(family[0], []):
        pair = pairs(*family[:3], seed)[way]
        found = [disagreement(*pair, np.random.default_rng(draw)) for draw in range(12)]
        assert found == [(None, True)] * 12


def with_statements(kind, x, u, cost, time, start):
    """A pendulum in units that are so many times smaller, on a horizon from this `start`."""
    plain = lambda f: lambda t, y, v: f((t - start) / time, y / x, v[0] / u)
    rates = plain(lambda t, y, v: jnp.array([y[1], v - jnp.sin(y[0]) + jnp.cos(2 * t)]) * x / time)
    running = plain(lambda t, y, v: (y @ y + v**2 / 5) * cost / time)
    free = dict(x0_min=-np.inf * x, x0_max=np.array([1.2, np.inf]) * x)
    statements = {
        "waypoints": dict(
            waypoints=lq.Waypoints(start + time * np.array([0.75, 2]), [0.5, -1], [1 / x[0], 0])
        ),
        "free start": dict(initial_cost=lambda y: 5 * cost * ((y / x - 2) ** 2).sum(), **free),
        "periodic": dict(boundary_equality=lambda a, b: b - a, **free),
        "soft": dict(x_min=np.array([-np.inf, -0.6]) * x, soft=0.7 * cost / (x[1] * time)),
    }
    given = dict(controls=1, t0=start, T=start + 3 * time, x0=np.array([1.5, 0]) * x)
    return lq.NonlinearProblem(rates, running, **given, **statements[kind])


@pytest.mark.parametrize("kind", ["soft", "waypoints", "free start", "periodic"])
@pytest.mark.slow
@pytest.mark.full
def test_the_statements_of_a_model_in_other_units(kind):
    first = lq.solve(with_statements(kind, np.ones(2), *np.array([1.0, 1, 1, 0])))
    for seed in range(10):
        random = np.random.default_rng(seed)
        x, (u, cost, time) = (10 ** random.uniform(-6, 6, size) for size in (2, 3))
        second = lq.solve(with_statements(kind, x, u, cost, time, time * random.choice([0, 3, 99])))
        allowed = 10 * (first.error + second.error)
        assert max(gaps(first, second, Units(time, 1 / x, 1 / u, 1 / cost, 1)).values()) < allowed
