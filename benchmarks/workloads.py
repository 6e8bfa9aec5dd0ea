"""The problems that are timed, in a form that belongs to no solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lqjax as lq


class Model(NamedTuple):
    """A game with stacked players. A, Q and R are arrays or functions of t."""

    A: Any
    B: Any
    Q: Any
    R: Any
    QT: Any
    x0: Any
    T: float
    feedback: bool = False

    def problem(self):
        kind = "feedback" if self.feedback else "open_loop"
        return lq.Game(*self[:4], QT=self.QT, x0=self.x0, T=self.T, equilibrium=kind)

    def at(self, t):
        return tuple(value(t) if callable(value) else value for value in self[:4])


class Workload(NamedTuple):
    title: str
    model: Callable[[Any], Model]
    params: Any
    batched: bool = False
    gradient: bool = False
    outputs: int = 11
    #: Whether lqjax is told the output times. If not, they must be those that it chooses.
    names_times: bool = True
    #: The members on which errors are measured, if that is not all of them.
    judged: Any = None

    def times(self):
        return np.linspace(0, self.model(self.first()).T, self.outputs)

    def ts(self):
        return self.times() if self.names_times else None

    def first(self):
        return jax.tree.map(lambda a: a[0], self.params) if self.batched else self.params

    def sample(self):
        """The workload of the members that are judged."""
        if self.judged is None:
            return self
        return self._replace(
            params=jax.tree.map(lambda a: a[self.judged], self.params), judged=None
        )

    def wrap(self, run, in_turn=False):
        """From `run(model, *settings) -> (x, u, …)`, the function of the parameters to time.

        A batch is run by `vmap`, or `in_turn` by `lax.map`.
        """

        def single(params, *settings):
            if not self.gradient:
                return run(self.model(params), *settings)

            def loss(weights):
                x, u, *rest = run(self.model(params | weights), *settings)
                return jnp.sum(x**2) + jnp.sum(u**2), rest

            gradient, rest = jax.grad(loss, has_aux=True)({name: params[name] for name in "QR"})
            return gradient["Q"], gradient["R"], *rest

        if not self.batched:
            return single
        batch = jax.lax.map if in_turn else lambda function, params: jax.vmap(function)(params)
        return lambda params, *settings: batch(lambda p: single(p, *settings), params)

    def error(self, result, reference):
        """The worst error of any member, relative to the largest entry of each result."""
        worst = 0.0
        for got, wanted in zip(result[:2], reference[:2], strict=True):
            if self.judged is not None:
                got = got[self.judged] if jnp.isfinite(got).all() else np.nan * wanted
            shape = (len(wanted) if self.batched else 1, -1)
            got, wanted = np.reshape(got, shape), np.reshape(wanted, shape)
            worst = np.maximum(worst, np.max(abs(got - wanted).max(1) / abs(wanted).max(1)))
        return float(np.nan_to_num(worst, nan=np.inf))


def _namespace(array):
    """NumPy parameters make a NumPy model, for SciPy."""
    return np if isinstance(array, np.ndarray) else jnp


def pollution(c):
    xp, c = _namespace(c), c[:, None, None]
    A = lambda t: -(2 + xp.tanh(5 * (t - 0.5))).reshape(1, 1)
    Q, R = lambda t: xp.exp(-0.1 * t) / c, lambda t: xp.exp(-0.1 * t) * c
    return Model(A, xp.ones(c.shape), Q, R, xp.zeros(c.shape), xp.array([10.0]), 1.0)


def emission_costs(players):
    return (10 + np.arange(1, players + 1)) / 2


def random_params(n, players, controls, seed=0):
    random = np.random.default_rng(seed)
    draw = lambda *shape: random.normal(size=shape) / np.sqrt(n)
    square = lambda L: L @ L.swapaxes(-1, -2)
    return {
        "A0": draw(n, n),
        "A1": draw(n, n) / 2,
        "B": draw(players, n, controls),
        "Q": square(draw(players, n, n)) / 2 + np.eye(n) / 2,
        "R": square(draw(players, controls, controls)) + np.eye(controls),
        "x0": random.normal(size=n),
    }


def varying(p, T=3.0, feedback=False):
    Q, R = ((p[name] + p[name].mT) / 2 for name in "QR")
    xp = _namespace(p["A0"])
    A = lambda t: p["A0"] + xp.sin(2 * t) * p["A1"]
    return Model(A, p["B"], lambda t: (1 + xp.cos(t) / 2) * Q, R, Q / 2, p["x0"], T, feedback)


def constant(p, T=3.0):
    return Model(p["A0"], p["B"], p["Q"], p["R"], 0 * p["Q"], p["x0"], T)


def reweighted(params, count):
    """A batch in which each member has its own weights."""
    random = np.random.default_rng(1)
    batch = {name: np.repeat(value[None], count, axis=0) for name, value in params.items()}
    for name in "QR":
        batch[name] = batch[name] * random.uniform(0.5, 2, (*batch[name].shape[:2], 1, 1))
    return batch


def workloads():
    costs, game = emission_costs(10), random_params(4, 3, 2)
    many = costs * np.random.default_rng(1).uniform(0.5, 2, (1024, 10))
    feedback = lambda p: varying(p, feedback=True)
    listed = {
        "a": Workload("pollution game, 10 players", pollution, costs),
        "b": Workload("1,024 of (a)", pollution, many, batched=True),
        "c": Workload("pollution game, 1,000 players", pollution, emission_costs(1000)),
        "d": Workload("varying game, n = 4, 3 players", varying, game),
        "e": Workload("256 of (d)", varying, reweighted(game, 256), batched=True),
        "f": Workload("gradient of (d)", varying, game, gradient=True),
        "g": Workload("varying control, n = 32", varying, random_params(32, 1, 8)),
        "h": Workload("(d) at 1,001 times", varying, game, outputs=1001),
        "i": Workload("feedback game, n = 6, 5 players", feedback, random_params(6, 5, 1)),
        "k": Workload(
            "1,024 constant problems, n = 12",
            constant,
            reweighted(random_params(12, 1, 3), 1024),
            batched=True,
        ),
        "l": Workload("(d) with no `ts`", varying, game, outputs=101, names_times=False),
    }
    return {
        key: w._replace(params=jax.tree.map(jnp.asarray, w.params)) for key, w in listed.items()
    }
