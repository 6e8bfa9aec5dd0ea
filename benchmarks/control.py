"""Nonlinear control beside CasADi's IPOPT and fatrop: `python -m benchmarks.control [names]`."""

import argparse
import functools

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import lqjax as lq
from benchmarks.casadi_peer import Peer
from benchmarks.control_problems import PROBLEMS
from benchmarks.measure import (
    Compiled,
    at_loosest,
    best_times,
    geometric_mean,
    once,
    seconds,
    setup,
    table,
    times,
)

TARGET, PEERS = 1e-5, ("ipopt", "fatrop")
STEPS = np.unique(np.round(2 * 1.15 ** np.arange(34)).astype(int)).tolist()
TOLERANCES = 10.0 ** -np.arange(2, 11)


def on_target(posed, cost):
    return abs(cost / posed.least_cost - 1) <= TARGET


def own_solve(posed, steps=None):
    def run(model, rtol=None):
        solution = lq.solve(model, steps=steps, rtol=rtol, guess=posed.guess)
        return solution.cost, solution.x, solution.u, solution.stats.iterations

    return run


def loosest(posed):
    """lqjax on its coarsest mesh, at the loosest tolerance that reaches the target."""
    tolerances, reaches = 10.0 ** -np.arange(1, 5, 0.5), lambda result: on_target(posed, result[0])
    for steps in (8, 16, 32):
        if call := at_loosest(own_solve(posed, steps), posed.model(), tolerances, reaches):
            return call
    raise ArithmeticError("no mesh was fine enough")


def coarsest(posed, name, stages):
    """A peer on its coarsest mesh, and then at its loosest tolerance; or None."""
    make = functools.partial(Peer, posed, name, stages=stages)
    reaches = lambda peer: on_target(posed, peer.cost())
    steps = next((k for k in STEPS if reaches(make(k, tolerance=TOLERANCES[-1]))), None)
    return steps and next(filter(reaches, (make(steps, tolerance=tol) for tol in TOLERANCES)))


def fastest(posed, name):
    """With the better of three and four stages; or None."""
    peers = {k: peer for k in (3, 4) if (peer := coarsest(posed, name, k))}
    time = best_times(peers, 2)
    return peers[min(time, key=time.get)] if peers else None


def measure(title):
    """A row of the table, and the speeds in it."""
    posed, symbolic = PROBLEMS[title](jnp), PROBLEMS[title](casadi)
    ours, plain = loosest(posed), Compiled(own_solve(posed), posed.model())
    assert on_target(posed, plain()[0])
    peers = {name: peer for name in PEERS if (peer := fastest(symbolic, name))}
    time = best_times(peers | {"lqjax": ours, "plain": plain})
    cell = lambda name, count, first: f"{seconds(time[name])}, {count}, {seconds(first)}"
    row = [title.replace("_", " "), cell("lqjax", ours()[-1], ours.first)]
    speeds = {name: time[name] / time["lqjax"] for name in peers}
    for name in PEERS:
        if peer := peers.get(name):
            first = once(lambda n=name, p=peer: Peer(symbolic, n, *p.setting, p.tolerance)())[0]
        row += [cell(name, peer.iterations(), first) if peer else "fails", times(speeds.get(name))]
    if "ipopt" in peers:
        speeds["no options"] = time["ipopt"] / time["plain"]
    jax.clear_caches()
    return [*row, times(speeds.get("no options"))], speeds


def growth(title="mixed_constraint", meshes=(64, 640)):
    """The time and the working memory, with the room of the default mesh and ten times that."""
    posed = PROBLEMS[title](jnp)
    calls = {steps: Compiled(own_solve(posed, steps), posed.model()) for steps in meshes}
    time = best_times(calls, 3)
    for steps, call in calls.items():
        memory = call.function.lower(*call.args).compile().memory_analysis().temp_size_in_bytes
        yield steps, seconds(time[steps]), int(call()[-1]), f"{memory / 1e6:.1f} MB"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS), help="the problems to run")
    names = parser.parse_args().names
    if unknown := set(names) - set(PROBLEMS):
        parser.error(f"no problem {sorted(unknown)}; there are {list(PROBLEMS)}")
    setup()
    found = []

    def rows():
        for name in names:
            row, speeds = measure(name)
            found.append(speeds)
            yield row

    table(["", "lqjax", "IPOPT", "speed", "fatrop", "speed", "no options"], rows())
    for peer in (*PEERS, "no options"):
        if speeds := [row[peer] for row in found if peer in row]:
            print(f"{peer}: mean {times(geometric_mean(speeds))}, least {times(min(speeds))}\n")
    if len(names) == len(PROBLEMS):
        table(["steps", "time", "iterations", "working memory"], growth())


if __name__ == "__main__":
    main()
