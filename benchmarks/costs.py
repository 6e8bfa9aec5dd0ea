"""Overheads and memory: `python -m benchmarks.costs`."""

import functools
import multiprocessing
import resource
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import lqjax as lq
from benchmarks.entries import lqjax_call
from benchmarks.measure import Compiled, best_times, once, seconds, setup, table, times
from benchmarks.workloads import (
    constant,
    emission_costs,
    pollution,
    random_params,
    reweighted,
    varying,
    workloads,
)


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


def batch_against_explicit():
    for key in "be":
        workload = workloads()[key]
        calls = {
            "default": lqjax_call(workload),
            "explicit": lqjax_call(workload, lq.DormandPrince()),
        }
        time = best_times(calls)
        yield (
            f"workload ({key}) with no options, over `DormandPrince()`",
            times(time["default"] / time["explicit"]),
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


def by_hand(model, steps=100):
    """x and u for constant coefficients, as a user of `expm` would find them, with no checks."""
    A, B, Q, R, n = model.A, model.B[0], model.Q[0], model.R[0], len(model.A)
    G = jnp.linalg.solve(R, B.T)
    flow = jax.scipy.linalg.expm(-model.T / steps * jnp.block([[A, -B @ G], [-Q, -A.T]]))

    def retreat(P, _):
        Y = flow[:, :n] + flow[:, n:] @ P
        transition = jnp.linalg.inv(Y[:n])
        P = Y[n:] @ transition
        return P, (P, transition)

    P, transitions = jax.lax.scan(retreat, model.QT[0], length=steps, reverse=True)[1]
    later = jax.lax.scan(lambda x, transition: (transition @ x,) * 2, model.x0, transitions)[1]
    x, P = jnp.concatenate([model.x0[None], later]), jnp.concatenate([P, model.QT])
    return x, -jnp.einsum("tij,tj->ti", P, x) @ G.T


def constant_against_hand():
    def own(params):
        solution = lq.solve(constant(params).problem())
        return solution.x, solution.u

    for n in (12, 256):
        params = random_params(n, 1, n // 4)
        calls = {
            "own": Compiled(own, params),
            "hand": Compiled(lambda params: by_hand(constant(params)), params),
        }
        np.testing.assert_allclose(calls["own"].result[1], calls["hand"].result[1], atol=1e-8)
        time = best_times(calls, slow=5)
        yield (
            f"constant coefficients, n = {n}, over `expm` and a `scan` written by hand",
            times(time["own"] / time["hand"]),
        )


def sweep_against_map(count=65_536):
    params, ts = reweighted(random_params(4, 3, 2), count), np.linspace(0, 3, 11)
    make, keep = lambda p: varying(p).problem(), lambda solution: (solution.x, solution.u)
    one = lambda p: keep(lq.solve(make(p), ts=ts))
    mapped = jax.jit(lambda params: jax.lax.map(one, params))
    halves = jax.device_put([{name: a[i::2] for name, a in params.items()} for i in range(2)])
    run = lambda half: jax.block_until_ready(mapped(half))
    with ThreadPoolExecutor(2) as pool:
        calls = {
            "sweep": lambda: lq.sweep(make, params, select=keep, ts=ts, progress=False),
            "map": lambda: list(map(run, halves)),
            "threads": lambda: list(pool.map(run, halves)),
        }
        calls["sweep"](), calls["map"]()
        time = best_times(calls, 4, slow=10)
    yield (
        f"a repeated `sweep` of {count:,} of (d) on all cores, over `lax.map` on one",
        times(time["sweep"] / time["map"]),
    )
    yield "that `lax.map` on two threads, over one", times(time["threads"] / time["map"])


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
        batch_against_explicit,
        call_outside_jit,
        stiffness_and_horizon,
        batch_of_starts,
        share_of_the_product_rate,
        constant_against_hand,
        sweep_against_map,
    )
    table(["measure", "result"], (row for part in parts for row in part()))


if __name__ == "__main__":
    main()
