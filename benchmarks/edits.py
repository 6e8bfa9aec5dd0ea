"""What an edit of a nonlinear model costs, beside CasADi: `python -m benchmarks.edits [names]`.

Times are the processor's. lqjax gets a new process for each model, so that nothing is compiled yet.
"""

import argparse
import json
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import lqjax as lq
from benchmarks import crossing_models as cars
from benchmarks.casadi_peer import Peer
from benchmarks.control import coarsest
from benchmarks.control_problems import PROBLEMS, Posed
from benchmarks.measure import geometric_mean, seconds, setup, table, times

EDITS = {"first call": None, "edit of the dynamics": "dynamics", "edit of the cost": "cost"}
REPEATS = ("naming rtol", "repeated plain call", "repeated call under jit")
# It imports lqjax from a given checkout, and the benchmarks from this one.
WORKER = (
    "import sys; sys.path.insert(0, sys.argv[1]); import lqjax; del sys.path[0]; "
    "from benchmarks.edits import work; work(*sys.argv[2:])"
)


def edited(xp, part, function):
    """With a drag on the last state, or a small cost on it."""
    if part == "cost":
        return lambda t, x, u: function(t, x, u) + xp.tanh(x[-1]) ** 2 / 100

    def rates(t, x, u):
        *others, last = function(t, x, u)
        return [*others, last - xp.tanh(x[-1]) / 100]

    return rates


def posed(xp, name, part=None):
    """The four cars are here the problem of their potential."""
    if name == "four_cars":
        given = dict(T=cars.T, x0=cars.STARTS.ravel(), controls=8, cost=partial(cars.potential, xp))
        given |= dict(dynamics=lambda t, x, u: cars.rates(xp, x, u))
        own = Posed(np.nan, given | dict(u_min=-cars.LIMITS, u_max=cars.LIMITS), cars.staggered)
    else:
        own = PROBLEMS[name](xp)
    changed = {part: edited(xp, part, own.arguments[part])} if part else {}
    return own._replace(arguments=own.arguments | changed)


def model(name, part):
    own = posed(jnp, name, part)
    if name != "four_cars":
        return own.model()
    game, given = cars.crossing(), dict(own.arguments)
    costs = [*game.costs[:-1], edited(jnp, part, game.costs[-1])] if part == "cost" else game.costs
    rates, _ = given.pop("dynamics"), given.pop("cost")
    given["controls"] = [2] * 4
    return lq.NonlinearGame(lambda *args: jnp.array(rates(*args)), list(costs), **given)


def processor_time(call):
    start = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - start


def least_time(call):
    call()
    return min(processor_time(call) for _ in range(max(2, int(1 / processor_time(call)))))


def work(name, edits):
    jax.config.update("jax_enable_x64", True)
    guess, found = posed(jnp, name).guess, {}
    solve = lambda own, **options: lq.solve(own, guess=guess, **options).u
    for title, part in EDITS.items() if edits == "True" else ():
        found[title] = processor_time(lambda part=part: solve(model(name, part)))
    own = model(name, None)
    found[REPEATS[1]] = least_time(partial(solve, own))
    if edits == "True":
        found[REPEATS[0]] = processor_time(partial(solve, own, rtol=1e-3))
    found[REPEATS[2]] = least_time(partial(jax.jit(solve), own))
    print(json.dumps(found))


def measured(checkout, name, edits=True):
    command = [sys.executable, "-c", WORKER, str(checkout), name, str(edits)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def of_casadi(name):
    """IPOPT builds and solves each version on the coarsest mesh that gives the cost to 1e-5."""
    own = posed(casadi, name)
    if np.isnan(own.least_cost):
        own = own._replace(least_cost=Peer(own, "ipopt", 300, 4, 1e-10).cost())
    peer = coarsest(own, "ipopt", 4)
    solve = lambda part: Peer(posed(casadi, name, part), "ipopt", *peer.setting, peer.tolerance)()
    return {title: processor_time(partial(solve, part)) for title, part in EDITS.items()}


def report(name, other):
    ours, peer = measured(Path(lq.__file__).parents[1], name), of_casadi(name)
    theirs = measured(other, name) if other else {}
    header = [name.replace("_", " "), "lqjax", "over its first call", "CasADi"]

    def row(title):
        share = ours[title] / ours["first call"] if EDITS.get(title) else None
        beside = [times(ours[title] / theirs[title])] if other else []
        return title, seconds(ours[title]), times(share), seconds(peer.get(title)), *beside

    table(header + ["over the other checkout"] * bool(other), map(row, (*EDITS, *REPEATS)))


def repeats(other):
    """Those of all control problems, over the `other` checkout's."""
    both = [
        [measured(at, name, False) for at in (Path(lq.__file__).parents[1], other)]
        for name in PROBLEMS
    ]
    for title in REPEATS[1:]:
        ratios = [ours[title] / theirs[title] for ours, theirs in both]
        print(f"{title}: mean {geometric_mean(ratios):.2f}, most {max(ratios):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["cart_pole", "four_cars"])
    parser.add_argument("--beside", help="another checkout of lqjax, to compare with")
    parser.add_argument(
        "--repeats", action="store_true", help="compare repeated calls on all problems"
    )
    given = parser.parse_args()
    if unknown := set(given.names) - {*PROBLEMS, "four_cars"}:
        parser.error(f"no problem {sorted(unknown)}; there are four_cars and {list(PROBLEMS)}")
    if given.repeats and not given.beside:
        parser.error("--repeats needs --beside")
    setup()
    if given.repeats:
        return repeats(given.beside)
    for name in given.names:
        report(name, given.beside)


if __name__ == "__main__":
    main()
