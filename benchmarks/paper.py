"""The paper's three figures, against evaluations and against time: `python -m benchmarks.paper`."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import lqjax as lq
from benchmarks.measure import Compiled, best_times, save, setup

STEPS = (1, 2, 4, 8, 16, 32)
NEGATIVE = -1e-8


class Example(NamedTuple):
    title: str
    c: np.ndarray
    a: float | None
    methods: dict

    def rate(self, t, xp):
        return 2 + xp.tanh(5 * (t - 0.5)) if self.a is None else self.a

    @property
    def rho(self):
        return 0.1 if self.a is None else 0.0

    def game(self):
        a = (lambda t: self.rate(t, jnp)) if self.a is None else self.a
        return lq.examples.pollution_game(len(self.c), a=a, c=self.c, rho=self.rho)

    def field(self, t, y, xp=np):
        """The paper's forward system for (u, v₁, …, x), which the standard methods integrate."""
        u, v, x, a = y[0], y[1:-1], y[-1], self.rate(t, xp)
        pull = xp.exp(self.rho * t) * xp.sum(v / self.c)
        return xp.hstack(
            [-a * u - pull, a * v - xp.exp(-self.rho * t) / self.c * u, -(a + pull / u) * x]
        )


def examples():
    printed = {"restart_every": None}
    splittings = {kind.__name__: kind(**printed) for kind in (lq.SP2, lq.SP4, lq.SP6)}
    near = {str(order): lq.NearIntegrable(order, **printed) for order in ((4, 2), (8, 4))}
    regions = np.arange(1, 11)
    return [
        Example("Figure 1: a = 1, cᵢ = (10 + i)/2", (10 + regions) / 2, 1.0, splittings),
        Example(
            "Figure 2: a = 2, cᵢ = (100 + i)/2",
            (100 + regions) / 2,
            2.0,
            {"SP2": splittings["SP2"]} | near,
        ),
        Example("Figure 3, left: c = 11/2", np.array([5.5]), None, splittings),
        Example("Figure 3, right: c = 101/2", np.array([50.5]), None, splittings),
    ]


class Run(NamedTuple):
    evaluations: int
    seconds: float
    error: float
    lowest_P: float


def _lqjax_runs(example, method, exact, counts):
    game = example.game()
    for steps in counts:
        with warnings.catch_warnings(action="ignore"):
            call = lambda steps=steps: lq.solve(game, method, steps=steps)
            solution, time = call(), best_times({"": call}, 2)[""]
        yield Run(
            int(solution.stats.evaluations),
            time,
            abs(solution.x[-1, 0] - exact),
            solution.P[-1].min(),
        )


def _finished(evaluations, call, exact):
    y = np.asarray(call())
    return Run(
        evaluations, best_times({"": call}, 2)[""], abs(y[-1] - exact), (y[1:-1] / y[0]).min()
    )


def _rk4_runs(example, start, exact):
    def integrate(y, steps):
        def step(k, y):
            h, t = 1 / steps, k / steps
            k1 = example.field(t, y, jnp)
            k2 = example.field(t + h / 2, y + h / 2 * k1, jnp)
            k3 = example.field(t + h / 2, y + h / 2 * k2, jnp)
            return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + example.field(t + h, y + h * k3, jnp))

        return jax.lax.fori_loop(0, steps, step, y)

    compiled = Compiled(integrate, start, 1).function
    return [_finished(4 * k, lambda k=k: compiled(start, k), exact) for k in (*STEPS, 64)]


def _scipy_runs(example, method, start, exact):
    for i in range(2, 12):
        solve = lambda i=i: solve_ivp(
            example.field, (0, 1), start, method, atol=10.0**-i, rtol=10.0 ** (1 - i)
        )
        yield _finished(solve().nfev, lambda solve=solve: solve().y[:, -1], exact)


def runs(example, counts=STEPS):
    """Each method's runs. As in the paper, all start from an accurate P(0)."""
    accurate = lq.solve(example.game(), rtol=1e-13)
    exact, start = accurate.x[-1, 0], np.hstack([1, accurate.P[0].ravel(), 10])
    found = {
        name: list(_lqjax_runs(example, m, exact, counts)) for name, m in example.methods.items()
    }
    found["RK4"] = _rk4_runs(example, start, exact)
    return found | {
        name: list(_scipy_runs(example, name, start, exact)) for name in ("RK45", "LSODA")
    }


def draw(ax, example, found, cost="evaluations"):
    for name, series in found.items():
        x, y = np.array([(getattr(run, cost), max(run.error, 1e-16)) for run in series]).T
        ax.loglog(x, y, ".-" if name in example.methods else ".--", label=name)
        # Only with one player must P stay non-negative.
        negative = [run.lowest_P < NEGATIVE and len(example.c) == 1 for run in series]
        ax.loglog(x[negative], y[negative], "o", ms=9, mfc="none", color="black")
    ax.set(title=example.title, xlabel=cost, ylabel="error in x(T)")
    ax.legend(fontsize="small", frameon=False, ncols=2)


def main():
    setup()
    results = [(example, runs(example)) for example in examples()]
    for cost in ("evaluations", "seconds"):
        figure, axes = pyplot.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
        for ax, (example, found) in zip(axes.flat, results, strict=True):
            draw(ax, example, found, cost)
        save(figure, f"paper_{cost}.png")


if __name__ == "__main__":
    main()
