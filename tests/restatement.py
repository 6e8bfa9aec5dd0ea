"""Seeded problems with the structure of real ones, and other ways to say the same problem."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import lqjax as lq
from lqjax.solving.solver import read_request

N, PLAYERS = 3, 2
#: How each coefficient changes with the units of x and of its player's u.
#: An axis in lower case is a quantity, and one in upper case is per quantity.
AXES = dict(A="xX", B="xU", Q="XX", R="UU", QT="XX", N="XU", R_cross="--", c="x", q="X")
AXES |= dict(x_ref="x", u_ref="u", x0="x", noise="x-", cov0="xx", CT="-X", xT="-", CW="-X", xW="-")
COSTS = ("Q", "R", "QT", "N", "R_cross", "q")
PER_TIME = dict(A=1, B=1, Q=1, R=1, N=1, R_cross=1, c=1, q=1, noise=0.5)
SHARED = ("A", "c", "x0", "noise", "cov0", "CW", "xW")


@dataclass(frozen=True)
class Statement:
    """A problem in plain arrays. Those that belong to a player have a leading player axis."""

    kind: str
    data: dict
    T: float
    discount: float | None
    #: The coefficient that is passed as a function, and how far and how fast that swings.
    moving: str
    swing: float
    frequency: float
    t0: float = 0.0
    form: str = "array"
    #: Whether time is discrete, with a step between each two outputs.
    discrete: bool = False

    def _coefficient(self, value):
        if self.form == "array":
            return value
        if self.form == "Sampled":
            return lq.Sampled(np.linspace(self.t0, self.T, 3), [value] * 3, "hold")
        return lambda t: value * (1 + self.swing * jnp.sin(self.frequency * (t - self.t0)))

    def solve(self):
        # These times are not rounded, wherever the horizon starts.
        ts = self.t0 + (self.T - self.t0) * np.arange(33) / 32
        problem = self.problem()
        # Some seed needs the stiff pass, so a program without it would be compiled in vain.
        return read_request(problem, ts=ts).attempt(problem, complete=True)[0]

    def problem(self):
        given = dict(self.data, T=self.T, t0=self.t0, discount=self.discount)
        given["dt"] = (self.T - self.t0) / 32 if self.discrete else None
        if self.kind == "control":
            given |= {name: a[0] for name, a in self.data.items() if name not in SHARED}
        if self.kind == "zero_sum":
            given |= {name: given[name][0] for name in ("Q", "QT", "q") if name in given}
        if "CW" in given:
            ts = self.t0 + (self.T - self.t0) * np.array([3, 5, 7]) / 8
            given["waypoints"] = lq.Waypoints(ts, given.pop("xW"), given.pop("CW"))
        given[self.moving] = self._coefficient(given[self.moving])
        if self.kind in ("control", "zero_sum"):
            return (lq.Problem if self.kind == "control" else lq.ZeroSumGame)(**given)
        for name in {"CT", "xT"} & set(given):
            given[name] = [*given[name], *[None] * (len(given["R"]) - len(given[name]))]
        if self.kind == "cooperative":
            return lq.Game(**given).cooperative()
        return lq.Game(**given, equilibrium=self.kind)


def _plant(random, stiff):
    kind = random.choice(["chain", "swing", "lags", "sparse", "turned"])
    small = lambda *shape: random.choice([-2, -1, -0.5, 0.5, 1, 2], shape)
    A = np.eye(N, k=1)
    if kind == "swing":
        A[1, 0], A[2, 2] = small(), -abs(small())
    if kind == "lags":
        A += np.diag(small(N))
    if kind in ("sparse", "turned"):
        A += small(N, N) * (random.random((N, N)) < 0.4)
    if stiff:
        A[-1, -1] = -(10.0 ** random.integers(2, 6))
    return A, np.linalg.qr(random.normal(size=(N, N)))[0] if kind == "turned" else np.eye(N)


def draw(kind, features, seed, moving="A", varying=False):
    """Chains, lags and oscillators with round numbers and many zeros, as people write them."""
    random = np.random.default_rng([seed, *kind.encode()])
    p, stiff = 1 if kind == "control" else PLAYERS, random.random() < 0.25
    some = lambda *shape, share=0.6: (
        random.choice([-2, -1, 1, 3], shape) * (random.random(shape) < share)
    )
    weights = lambda share: (
        np.eye(N) * random.choice([0.1, 1, 10], (p, 1, N)) * (random.random((p, 1, N)) < share)
    )
    A, turn = _plant(random, stiff)
    B = np.eye(N)[[-1, random.integers(N)]][:p, :, None]
    B[0] *= -A[-1, -1] if stiff and random.random() < 0.5 else 1
    data = dict(A=A, B=B, Q=weights(0.6), QT=weights(0.3), x0=some(N) + np.eye(N)[0] / 2)
    data["R"] = random.choice([0.01, 1, 1, 10], (p, 1, 1))
    if kind == "zero_sum":
        data["R"][1] *= 1000
    if "tracking" in features:
        data |= dict(c=some(N, share=0.3), q=some(p, N, share=0.2) * data["Q"].sum(1))
        if kind != "zero_sum":
            data |= dict(x_ref=some(p, N), u_ref=some(p, 1, share=0.2))
            data["N"] = (
                some(p, N, 1, share=0.2) * np.sqrt(data["Q"].sum(2)[..., None] * data["R"]) / 6
            )
        if kind not in ("control", "zero_sum"):
            data["R_cross"] = random.choice([0, 0.5], (p, p, 1, 1))
    if "noise" in features:
        data |= dict(noise=some(N, 1) + np.eye(N)[:, -1:] / 2, cov0=np.diag(some(N) ** 2))
    if "target" in features:
        # An empty row asks for nothing, so that all counts of rows share one shape.
        rows = np.eye(N)[random.permutation(N)] * (random.random((N, 1)) < 0.7)
        data["CT"] = rows[None] if p == 1 else rows[:PLAYERS, None]
        data["xT"] = data["CT"] @ some(N)
    if "waypoints" in features:
        data["CW"] = np.eye(N)[random.integers(N, size=(3, 1))]
        data["xW"] = some(3, 1)
    change = lambda name, a: _changed(a, AXES[name], dict(x=turn, X=turn))
    data = {name: change(name, a.astype(float)) for name, a in data.items()}
    discount = random.choice([0, 0.1, 1, 5]) if "discount" in features else None
    T, swing = random.choice([0.5, 2.0, 5.0, 10.0]), random.choice([0.1, 0.5]) * varying
    statement = Statement(kind, data, T, discount, moving, swing, random.choice([1.0, 7.0]))
    return _in_steps(statement) if "discrete" in features else statement


def _in_steps(statement):
    """A stiff mode leaves A singular."""
    dt, data = statement.T / 32, statement.data
    exact = expm(dt * np.block([[data["A"], np.eye(N)], [np.zeros((N, 2 * N))]]))
    data = {name: a * dt ** PER_TIME.get(name, 0) for name, a in data.items()}
    data |= dict(A=exact[:N, :N], B=exact[:N, N:] @ statement.data["B"])
    return replace(statement, data=data, discrete=True)


def _changed(array, axes, matrices):
    """`array` with a matrix applied along each of its last `axes` that has one."""
    for back, letter in enumerate(reversed(axes), 1):
        if letter in matrices:
            array = np.moveaxis(np.moveaxis(array, -back, -1) @ matrices[letter].T, -1, -back)
    return array


class Units(NamedTuple):
    """How many of the original's units each new one holds."""

    time: float
    x: np.ndarray
    u: np.ndarray
    cost: np.ndarray
    rows: np.ndarray

    @classmethod
    def draw(cls, statement, random, decades=6):
        unit = lambda *shape: 10 ** random.uniform(-decades, decades, shape)
        p, shared = len(statement.data["R"]), statement.kind in ("zero_sum", "cooperative")
        cost = unit(1).repeat(p) if shared else unit(p)
        rows = unit(*np.shape(statement.data.get("xT", 0)))
        # A horizon of few digits keeps its length exactly when it is shifted.
        time = statement.T / float(np.float32(statement.T / unit()))
        return cls(time, unit(len(statement.data["A"])), unit(p), cost, rows)


def in_units(statement, units):
    def convert(name, a):
        a = _changed(a, AXES[name], dict(x=np.diag(1 / units.x), X=np.diag(units.x)))
        each = lambda factors: factors.reshape(-1, *[1] * (a.ndim - 1))
        if name not in (*SHARED, "CT", "xT"):
            count = AXES[name].count
            a = a * each(units.u ** (count("U") - count("u")))
            a = a * units.u[:, None, None] ** 2 if name == "R_cross" else a
            a = a / each(units.cost) if name in COSTS else a
        if name in ("CT", "xT"):
            a = (a.T / units.rows.T).T
        return a if statement.discrete else a * units.time ** PER_TIME.get(name, 0)

    return replace(
        statement,
        data={name: convert(name, a) for name, a in statement.data.items()},
        T=float(np.float32(statement.T / units.time)),
        discount=None if statement.discount is None else statement.discount * units.time,
        frequency=statement.frequency * units.time,
    )


def shifted(statement, horizons):
    start = horizons * statement.T
    return replace(statement, t0=start, T=start + statement.T)


def with_zero_drift(statement):
    return replace(statement, data={"c": 0 * statement.data["x0"]} | statement.data)


def with_idle_state(statement):
    """One more state, which stays at 1, and which nothing reads or weighs."""
    grown = lambda name, a: _changed(a, AXES[name], dict.fromkeys("xX", np.eye(N + 1, N)))
    data = {name: grown(name, a) for name, a in statement.data.items()}
    data["x0"][-1] = 1
    return replace(statement, data=data)


def with_idle_player(statement, equilibrium):
    """One more player, who has an input but no aim. The others' costs stay as they are."""
    if statement.kind in ("zero_sum", "stackelberg"):
        return statement
    # A team would put any input to use.
    kept = ("R",) if statement.kind == "cooperative" else ("R", "B")
    data = {
        name: a if name in (*SHARED, "CT", "xT") else np.concatenate([a, a[:1] * (name in kept)])
        for name, a in statement.data.items()
    }
    if "R_cross" in data:
        data["R_cross"] = np.pad(statement.data["R_cross"], [(0, 1), (0, 1), (0, 0), (0, 0)])
    kind = equilibrium if statement.kind == "control" else statement.kind
    return replace(statement, kind=kind, data=data)
