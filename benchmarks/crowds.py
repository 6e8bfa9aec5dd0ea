"""Games of many players with states of their own: `python -m benchmarks.crowds`."""

import argparse
import resource
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import lqjax as lq
from benchmarks.entries import DiffraxSearch
from benchmarks.measure import Compiled, best_times, once, save, seconds, setup, table, times
from benchmarks.workloads import Model, Workload

T = 5.0
TS = np.linspace(0, T, 11)


def flock(players, axes=2):
    """Point masses, each of which follows three others: A, B, Q, R, graph, W and x0."""
    random, own, d = np.random.default_rng(0), np.eye(players), 2 * axes
    graph = sum(np.roll(own, k, 1) * random.uniform(0.2, 1, (players, 1)) for k in (1, 2, -1))
    A, B, W = np.eye(d, k=axes), np.eye(d, axes, k=-axes), np.diag(np.repeat([1, 0.3], axes))
    return A, B, 0.1 * np.eye(d), np.eye(axes), graph, W, random.normal(size=(players, d))


def network(data, T=T, **options):
    return lq.NetworkGame(*data[:6], x0=data[6], T=T, **options)


def path_and_costs(game):
    solution = lq.solve(game, ts=TS)
    return solution.x, solution.u, solution.cost


def stacked(data):
    """The reduced equation, as one player whose Q is not symmetric."""
    A, B, Q, R, graph, W, x0 = data
    each = lambda block: jnp.kron(jnp.eye(len(x0)), block)
    Q = each(Q) + jnp.kron(jnp.diag(graph.sum(1)) - graph, W)
    return Model(each(A), each(B)[None], Q[None], each(R)[None], 0 * Q[None], x0.ravel(), T)


def unchecked(data, nodes=12, degree=24):
    """The least that the structure needs: one exponential, and a series along the path for the
    costs. It has no error estimate, and no search for poles."""
    (_, _, Q, R, graph, W, x0), model, h = data, stacked(data), TS[1]
    n, G = x0.size, jnp.linalg.solve(model.R[0], model.B[0].T)
    H = jnp.block([[model.A, -model.B[0] @ G], [-model.Q[0], -model.A.T]])
    flow = jax.scipy.linalg.expm(-h * H)

    def back(P, _):
        U, V = jnp.split(flow[:, :n] + flow[:, n:] @ P, 2)
        transition = jnp.linalg.inv(U)
        return (P := V @ transition), (P, transition)

    P, transitions = lax.scan(back, model.QT[0], length=len(TS) - 1, reverse=True)[1]
    end, x = lax.scan(lambda x, transition: (transition @ x, x), model.x0, transitions)
    pairs = jnp.hstack([x, jnp.einsum("kij,kj->ki", P, x)])
    series = lax.scan(lambda z, k: (h / k * z @ H.T, z), pairs, 1.0 + np.arange(degree))[1]
    points, weights = np.polynomial.legendre.leggauss(nodes)
    z = jnp.tensordot(np.vander((1 + points) / 2, degree, increasing=True), series, 1)
    own, u = (a.reshape(nodes, len(x), len(x0), -1) for a in (z[..., :n], z[..., n:] @ G.T))
    form = lambda a, M, b: jnp.sum(a @ M * b, -1)
    apart = form(own, W, own) @ (graph + jnp.diag(graph.sum(1))).T - 2 * form(own, W, graph @ own)
    rates = form(own, Q, own) + form(u, R, u) + apart
    return jnp.vstack([x, end]), h / 2 * jnp.einsum("j,jki->i", weights, rates)


def hundred_agents():
    data = flock(100)
    calls = {
        "lqjax": Compiled(lambda data: path_and_costs(network(data)), data),
        "one exponential, unchecked": Compiled(unchecked, data),
    }
    wanted = calls["one exponential, unchecked"].result
    for found, exact in zip(calls["lqjax"].result[::2], wanted, strict=True):
        np.testing.assert_allclose(found, exact, rtol=0, atol=1e-8 * abs(exact).max())
    setting, call = DiffraxSearch(Workload("", stacked, jax.device_put(data)), room=64).tuned()
    calls[f"diffrax, without costs ({setting})"] = call
    time = best_times(calls, 5, slow=3)
    row = lambda name: [name, seconds(time[name]), times(time[name] / time["lqjax"])]
    rows = ([*row(name), seconds(call.first)] for name, call in calls.items())
    table(["100 agents with 4 states", "time", "over lqjax's", "first call"], rows)


def thousand_agents():
    """In a process of its own, so that the peak of memory is its own."""
    jax.config.update("jax_enable_x64", True)
    time, solution = once(lambda: lq.solve(network(flock(1000, axes=1)), ts=TS))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    row = [seconds(time), f"{peak:.2f} GB", f"{solution.error:.0e}"]
    table(["1,000 agents with 2 states: time", "memory", "estimated error"], [row])


def banks(players):
    solution = lq.solve(lq.examples.lending_population(players), ts=np.linspace(0, 1, 11))
    return solution.K, solution.cost


def times_of_banks(counts):
    """One compiled program serves them all."""
    call = Compiled(banks, 2.0)
    return best_times({k: partial(call.function, jax.device_put(float(k))) for k in counts}, 15)


def populations():
    time = times_of_banks((10, 1e6, np.inf))
    table(["banks", *(f"{k:,.0f}" for k in time)], [["time", *map(seconds, time.values())]])


def stationary():
    """The horizon is the first of 20, 25, … whose gain at the start is within 1e-8."""
    game = lambda data, T: network(data, T, equilibrium="feedback")
    steady = Compiled(lambda data: lq.steady_state(game(data, None)).K, data := flock(25))
    finite = Compiled(lambda data, T: lq.solve(game(data, T), ts=[0.0]).K[0], data, 20.0)
    while abs(finite() - steady.result).max() > 1e-8 * abs(steady.result).max():
        finite.args = finite.args[0], finite.args[1] + 5
    time = best_times({"steady": steady, "finite": finite}, 3, slow=5)
    header = ["25 agents in feedback: `steady_state`", f"T = {finite.args[1]:g}", "ratio"]
    table(header, [[*map(seconds, time.values()), times(time["steady"] / time["finite"])]])


def against_players():
    from matplotlib import pyplot

    def timed(function, argument):
        return best_times({0: Compiled(function, argument)}, 3)[0]

    dense_banks = lambda k: lambda a: lq.solve(lq.examples.lending_game(k, a=a), ts=TS / T).K
    agents, dense = (
        lambda data: path_and_costs(network(data)),
        lambda data: path_and_costs(network(data).as_game()),
    )
    panels = {
        "banks, in feedback": {
            "Game": {k: timed(dense_banks(k), 1.0) for k in (3, 10, 30, 100)},
            "PopulationGame": times_of_banks((3, 10, 30, 100, 1000)),
        },
        "agents with 4 states, in open loop": {
            "Game": {k: timed(dense, flock(k)) for k in (3, 10, 30)},
            "NetworkGame": {k: timed(agents, flock(k)) for k in (3, 10, 30, 100, 250)},
        },
    }
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    for ax, (title, lines) in zip(axes, panels.items(), strict=True):
        for name, line in lines.items():
            ax.loglog(list(line), list(line.values()), marker="o", label=name)
            print(title, name, {k: seconds(time) for k, time in line.items()})
        ax.set(xlabel=title, ylabel="seconds")
        ax.legend(frameon=False)
    save(figure, "crowds.png")


PARTS = {
    # This comes first, because a child process inherits its parent's peak of memory.
    "thousand": lambda: subprocess.run(
        [sys.executable, "-c", "import benchmarks.crowds as c; c.thousand_agents()"], check=True
    ),
    "hundred": hundred_agents,
    "population": populations,
    "stationary": stationary,
    "plot": against_players,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS)
    names = parser.parse_args().only or PARTS
    setup()
    for name in names:
        PARTS[name]()


if __name__ == "__main__":
    main()
