"""Batches beside diffrax, on the device that JAX finds: `python -m benchmarks.sweeps`."""

import argparse

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import lqjax as lq
from benchmarks.entries import DiffraxSearch, Entry, fixed_entry, lqjax_call
from benchmarks.measure import best_times, seconds, setup, table, times
from benchmarks.workloads import (
    Workload,
    emission_costs,
    pollution,
    random_params,
    reweighted,
    varying,
)

PLAYERS, MEMBERS = 1000, 2048
# A gradient costs about as much as this many solves.
_GRADIENT = 4
# The search for diffrax's settings would take too long on more members than these.
_JUDGED = 16
# What that search finds on a CPU. It takes longer than all the rest.
_BEST_ON_A_CPU = {
    "players": (diffrax.Tsit5, 24),
    "games": (diffrax.Tsit5, 46),
    "gradients": (diffrax.Dopri8, 23),
}


def regions(count):
    """The paper's game, in which only the first `count` regions emit or pay."""
    game = pollution(jnp.asarray(emission_costs(PLAYERS)))
    active = (jnp.arange(PLAYERS) < count)[:, None, None]
    return game._replace(B=active * game.B, Q=lambda t: active * game.Q(t))


def batch(title, model, params, **options):
    judged = np.linspace(0, len(jax.tree.leaves(params)[0]) - 1, _JUDGED).astype(int)
    return Workload(title, model, jax.device_put(params), batched=True, judged=judged, **options)


def workloads(members):
    games, fewer = lambda count: reweighted(random_params(4, 3, 2), count), members // _GRADIENT
    return {
        "players": batch(f"2 to {PLAYERS:,} players", regions, np.arange(2, PLAYERS + 1)),
        "games": batch(f"{members:,} varying games", varying, games(members)),
        "gradients": batch(f"gradients of {fewer:,}", varying, games(fewer), gradient=True),
    }


def rows(workload, best):
    search = DiffraxSearch(workload)
    splitting = lq.SP6(exponential="taylor", backward=lq.DormandPrince())
    # Each try compiles, and one step between outputs is enough only for the paper's game.
    multiples = range(1 if workload.model is regions else 2, 7)
    entries = {
        "diffrax": search.with_steps(*best) if best and search.on_cpu else search.tuned(),
        "default": Entry("no options", lqjax_call(workload)),
        "splitting": fixed_entry(workload, search.reference, splitting, "SP6", multiples),
    }
    time = best_times({name: entry.call for name, entry in entries.items()}, rounds=5)
    for name, (setting, call) in entries.items():
        yield [
            workload.title if name == "diffrax" else "",
            f"{'diffrax' if name == 'diffrax' else 'lqjax'}: {setting}",
            seconds(time[name]),
            times(time["diffrax"] / time[name]),
            f"{workload.error(call(), search.reference):.0e}",
            seconds(call.first),
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=MEMBERS, help="the games in a batch")
    parser.add_argument("--only", nargs="+", choices=("players", "games", "gradients"))
    parser.add_argument("--search", action="store_true", help="tune diffrax on a CPU too")
    args = parser.parse_args()
    setup()
    known = workloads(args.members)
    best = {} if args.search or args.members != MEMBERS else _BEST_ON_A_CPU
    measured = (row for name in args.only or known for row in rows(known[name], best.get(name)))
    table(["workload", "solver", "time", "speed", "error", "first call"], measured)


if __name__ == "__main__":
    main()
