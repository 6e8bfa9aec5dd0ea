"""Overheads and memory: `python -m benchmarks.costs`."""

import functools
import multiprocessing
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np

import lqjax as lq
from benchmarks.measure import Compiled, best_times, once, seconds, setup, table, times
from benchmarks.workloads import constant, emission_costs, pollution, random_params, varying


def gradient_against_value():
    params = jax.device_put(random_params(4, 3, 2))
    for label, options in (
        ("no options", {"ts": np.linspace(0, 3, 11)}),
        ("10 steps", {"steps": 10}),
    ):

        def loss(weights, options=options):
            solution = lq.solve(varying(params | weights).problem(), **options)
            return jnp.sum(solution.x**2) + jnp.sum(solution.u**2)

        weights = {name: params[name] for name in "QR"}
        time = best_times(
            {"value": Compiled(loss, weights), "both": Compiled(jax.value_and_grad(loss), weights)}
        )
        yield (
            f"value and gradient over value, workload (d), {label}",
            times(time["both"] / time["value"]),
        )


def call_outside_jit():
    problem = varying(jax.device_put(random_params(4, 3, 2))).problem()
    lq.solve(problem)
    time = best_times({"plain": lambda: lq.solve(problem), "jitted": Compiled(lq.solve, problem)})
    yield (
        "a repeated call outside `jit`, and jitted",
        f"{seconds(time['plain'])}, {seconds(time['jitted'])}",
    )


def stiffness_and_horizon():
    params = jax.device_put(random_params(12, 1, 3))
    cheap = params | {"R": params["R"] / 1e6}
    problems = {
        "plain": constant(params),
        "T": constant(params, 3000.0),
        "the fastest rate": constant(cheap),
    }
    solve = jax.jit(lambda problem: lq.solve(problem).x)
    calls = {name: functools.partial(solve, model.problem()) for name, model in problems.items()}
    time = best_times(calls)
    for name in ("T", "the fastest rate"):
        yield (
            f"time after multiplying {name} by 1000, constant coefficients, n = 12",
            times(time[name] / time["plain"]),
        )


def share_of_the_product_rate(n=256):
    problem = constant(jax.device_put(random_params(n, 1, n // 4))).problem()
    a = np.random.default_rng(0).normal(size=(1024, 1024))
    solve = Compiled(lambda problem: lq.solve(problem).u, problem)
    time = best_times({"solve": solve, "product": Compiled(jnp.matmul, a, a)}, 4)
    # The least that the outputs need. At each: three products, and a solve with n right sides.
    rate, peak = 100 * (6 + 8 / 3) * n**3 / time["solve"], 2 * 1024**3 / time["product"]
    yield (
        f"n = {n}, constant coefficients: share of the matrix-product rate",
        f"{rate / peak:.0%} of {peak / 1e9:.0f} GFLOP/s",
    )


def batch_of_starts(n=16, count=500):
    model = varying(jax.device_put(random_params(n, 1, n // 4)))
    x = lambda x0: lq.solve(model._replace(x0=x0).problem(), ts=np.linspace(0, 3, 11)).x
    starts = np.random.default_rng(0).normal(size=(count, n))
    time = best_times({"one": Compiled(x, starts[0]), "all": Compiled(jax.vmap(x), starts)})
    yield (
        f"`vmap` over {count} initial states, n = {n}, over one solve",
        times(time["all"] / time["one"]),
    )


def million_games():
    scales = np.random.default_rng(0).uniform(0.5, 2, 1_000_000)
    make = lambda scale: pollution(scale * jnp.asarray(emission_costs(10))).problem()
    time, costs = once(
        lambda: lq.sweep(make, scales, select=lambda s: s.cost, ts=[1.0], progress=False)
    )
    assert np.isfinite(costs).all()
    return f"{len(scales) / time:,.0f} games/s with compilation"


def long_gradient(method):
    params = jax.device_put(random_params(8, 1, 2))
    loss = lambda Q: jnp.sum(
        lq.solve(varying(params | {"Q": Q}).problem(), method, steps=100_000).x ** 2
    )
    time, gradient = once(lambda: jax.jit(jax.grad(loss))(params["Q"]))
    assert np.isfinite(gradient).all()
    return f"{seconds(time)} with compilation"


def _with_peak(task):
    jax.config.update("jax_enable_x64", True)
    note = task()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return f"{peak / 1e9:.2f} GB; {note}"


def peak_memory():
    """Each in a process of its own, whose whole resident memory counts."""
    gradient = "gradient of a 100,000-step solve, n = 8"
    tasks = {
        "a million 10-player pollution games, keeping costs": million_games,
        f"{gradient}, `Transition`": functools.partial(long_gradient, None),
        f"{gradient}, SP4": functools.partial(long_gradient, lq.SP4(exponential="taylor")),
    }
    for title, task in tasks.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            yield title, pool.apply(_with_peak, (task,))


def main():
    setup()
    # Memory comes first, because a child process inherits its parent's peak.
    parts = (
        peak_memory,
        gradient_against_value,
        call_outside_jit,
        stiffness_and_horizon,
        batch_of_starts,
        share_of_the_product_rate,
    )
    table(["measure", "result"], (row for part in parts for row in part()))


if __name__ == "__main__":
    main()
