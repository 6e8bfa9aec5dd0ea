"""lqjax beside its peers at an achieved error of 1e-8: `python -m benchmarks.compare [letters]`."""

import argparse
import functools
import itertools
import sys
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import lqjax as lq
from benchmarks import other_peers
from benchmarks.diffrax_peer import broadcast_product, runner
from benchmarks.measure import (
    Compiled,
    best_times,
    geometric_mean,
    once,
    seconds,
    setup,
    table,
    times,
)
from benchmarks.workloads import workloads

TARGET = 1e-8
TOLERANCES = 10 ** -np.arange(4, 13, 0.25)
STEPS = np.unique(np.round(4 * 1.06 ** np.arange(78))).astype(float)
ROOM = 400


class Entry(NamedTuple):
    """A solver with the setting that it needs."""

    setting: str
    call: Compiled


def loosest(settings, error_at):
    """The first of `settings` that reaches the target, by bisection; or None."""
    low, high = -1, len(settings)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if error_at(settings[middle]) <= TARGET else (middle, high)
    return settings[high] if high < len(settings) else None


def diffrax_entries(workload):
    """The reference solution, diffrax at its best, and adaptive diffrax at rtol = 1e-8."""
    make = functools.partial(runner, ts=workload.times(), differentiated=workload.gradient)
    reference, tuned, plain = None, {}, {}
    for solver in (diffrax.Dopri8(), diffrax.Tsit5()):
        name = type(solver).__name__
        for adaptive in (True, False):
            roomy = jax.jit(workload.wrap(make(solver, adaptive, ROOM), in_turn=True))
            run = functools.cache(
                lambda setting, roomy=roomy: jax.block_until_ready(roomy(workload.params, setting))
            )
            reference = reference or run(np.float64(1e-13))
            error_at = lambda setting, run=run, wanted=reference: workload.error(
                run(setting), wanted
            )
            # A tolerance too tight for the room fails too, so those are left out.
            usable = (
                [s for s in TOLERANCES if s > (1e-11 if name == "Tsit5" else 0)]
                if adaptive
                else STEPS[STEPS < ROOM]
            )
            if (setting := loosest(usable, error_at)) is not None:
                label = (
                    f"{name}, rtol {setting:.0e}" if adaptive else f"{name}, {setting:.0f} steps"
                )
                tuned[label] = (solver, adaptive, int(run(setting)[2].max()), setting)
            if adaptive:
                plain[name] = (solver, True, int(run(np.float64(TARGET))[2].max()), TARGET)

    return reference, fastest(workload, make, tuned), fastest(workload, make, plain)


def fastest(workload, make, candidates):
    """The fastest of diffrax's `candidates`, with its better way to batch and to multiply."""

    def compiled(label, in_turn, product):
        *options, setting = candidates[label]
        function = workload.wrap(make(*options, product=product), in_turn)
        batching = (", `lax.map`" if in_turn else ", `vmap`") * workload.batched
        call = Compiled(lambda *args: function(*args)[:2], workload.params, setting)
        return Entry(label + batching, call)

    def pick(entries):
        time = best_times({key: entry.call for key, entry in entries.items()}, 3)
        return min(time, key=time.get)

    small = len(workload.model(workload.first()).x0) <= 6
    products = (broadcast_product, jnp.matmul) if small else (jnp.matmul,)
    ways = itertools.product(candidates, (False, True) if workload.batched else (False,))
    entries = {way: compiled(*way, products[0]) for way in ways}
    best = pick(entries)
    finalists = dict(enumerate([entries[best], *(compiled(*best, p) for p in products[1:])]))
    return finalists[pick(finalists)]


def lqjax_call(workload, method=None, steps=None, rtol=()):
    def run(model, *rtol):
        if steps is None:
            solution = lq.solve(
                model.problem(), method, rtol=rtol[0] if rtol else None, ts=workload.ts()
            )
            return solution.x, solution.u
        solution, every = (
            lq.solve(model.problem(), method, steps=steps),
            steps // (workload.outputs - 1),
        )
        return solution.x[::every], solution.u[::every]

    return Compiled(workload.wrap(run), workload.params, *rtol)


def fixed_entry(workload, reference, method, name):
    """With the fewest steps that end at the output times and reach the target."""
    for multiple in (1, 2, 3, 4, 6):
        steps = multiple * (workload.outputs - 1)
        call = lqjax_call(workload, method, steps)
        if workload.error(call.result, reference) <= TARGET:
            return Entry(f"{name}, {steps} steps", call)
    return None


def lqjax_entries(key, workload, reference, splittings):
    entries = {"default": Entry("no options", lqjax_call(workload))}
    if key in "abcdefgi":
        entries["fixed"] = fixed_entry(workload, reference, lq.DormandPrince(), "DormandPrince")
    if key in "ehil":
        call = lqjax_call(workload, lq.DormandPrince(), rtol=(np.float64(TARGET),))
        error_at = lambda rtol: workload.error(call.function(workload.params, rtol), reference)
        rtol = loosest(TOLERANCES, error_at)
        call.args = jax.device_put((workload.params, rtol))
        entries["adaptive"] = Entry(f"DormandPrince, rtol {rtol:.0e}", call)
    if splittings and key in "abcdefgk":
        backward = None if key == "k" else lq.DormandPrince()
        for exponential in ("taylor", "expm"):
            entries[exponential] = fixed_entry(
                workload, reference, lq.SP6(exponential=exponential, backward=backward), "SP6"
            )
    return {name: entry for name, entry in entries.items() if entry is not None}


def other_entries(key, workload, reference):
    """Seconds and achieved error. A batch costs these peers one solve for each member."""
    if workload.gradient:
        return {}
    members = len(reference[0]) if workload.batched else 1
    first = [part[0] if workload.batched else part for part in reference[:2]]
    error = lambda result: workload._replace(batched=False).error(result, first)
    model, ts = workload.model(jax.tree.map(np.asarray, workload.first())), workload.times()
    tolerance = loosest(
        TOLERANCES, lambda tolerance: error(other_peers.scipy_solve(model, ts, tolerance))
    )
    calls = {"SciPy": lambda: other_peers.scipy_solve(model, ts, tolerance)}
    if key == "k" and other_peers.has("PyDiffGame"):
        calls["PyDiffGame"] = lambda: other_peers.pydiffgame_solve(model, ts, 10_000)
    if key == "k" and other_peers.has("lqrax"):
        calls["lqrax"] = other_peers.lqrax_solver(model, ts, 10_000)
    errors = {name: error(once(call)[1]) for name, call in calls.items()}
    return {name: (members * time, errors[name]) for name, time in best_times(calls, 2).items()}


class Result(NamedTuple):
    entries: dict
    time: dict
    error: dict
    others: dict

    def speed(self, name):
        return self.time["diffrax"] / self.time[name] if name in self.time else None


def measure(key, workload, everything):
    reference, tuned, plain = diffrax_entries(workload)
    own = lqjax_entries(key, workload, reference, everything)
    entries = own | {"diffrax": tuned, "plain": plain}
    time = best_times({name: entry.call for name, entry in entries.items()})
    error = {name: workload.error(entry.call(), reference) for name, entry in entries.items()}
    for title, names in (("best", own), ("diffrax", ("diffrax", "plain"))):
        best = min((name for name in names if error[name] <= TARGET), key=time.get)
        entries[title], time[title], error[title] = entries[best], time[best], error[best]
    firsts = {name: (entry.setting, entry.call.first) for name, entry in entries.items()}
    return Result(
        firsts, time, error, other_entries(key, workload, reference) if everything else {}
    )


def report(results, titles):
    rows = lambda cells: [[f"({key})", *cells(key, r)] for key, r in results.items()]
    with_setting = lambda r, name: (
        f"{seconds(r.time[name])} ({r.entries[name][0]})" if name in r.time else "–"
    )
    table(
        ["", "workload", "diffrax's best", "lqjax's best", "speed"],
        rows(
            lambda key, r: [
                titles[key],
                with_setting(r, "diffrax"),
                with_setting(r, "best"),
                times(r.speed("best")),
            ]
        ),
    )
    with_error = lambda time, error: f"{seconds(time)} ({error:.0e})"
    firsts = lambda r: [seconds(r.entries[name][1]) for name in ("plain", "default")]
    default = lambda r: [
        with_error(r.time["default"], r.error["default"]),
        times(r.speed("default")),
    ]
    table(
        ["", "`solve(problem)` (error)", "speed", "diffrax's first call", "lqjax's"],
        rows(lambda _, r: [*default(r), *firsts(r)]),
    )
    splitting = lambda r, name: [with_setting(r, name).replace("SP6, ", ""), times(r.speed(name))]
    table(
        ["", "SP6, Taylor", "speed", "SP6, `expm`", "speed"],
        rows(lambda _, r: splitting(r, "taylor") + splitting(r, "expm")),
    )
    names = ("SciPy", "PyDiffGame", "lqrax")
    table(
        ["time (error)", *names],
        rows(lambda _, r: [with_error(*r.others[n]) if n in r.others else "–" for n in names]),
    )
    for title, name in (("best against best", "best"), ("no options", "default")):
        speeds = [r.speed(name) for r in results.values()]
        print(
            f"{title}: geometric mean {times(geometric_mean(speeds))}, least {times(min(speeds))}"
        )
    waits = [r.entries["default"][1] / r.entries["plain"][1] for r in results.values()]
    print(
        f"first call over diffrax's: mean {times(geometric_mean(waits))}, most {times(max(waits))}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("letters", nargs="?", default="abcdefghikl", help="the workloads to run")
    parser.add_argument("--all", action="store_true", help="add SP6 and the other solvers")
    args = parser.parse_args()
    letters = args.letters
    setup()
    known, results = workloads(), {}
    if unknown := set(letters) - set(known):
        parser.error(f"no workload {sorted(unknown)}; (j) is run by benchmarks.reference")
    for key in letters:
        results[key] = measure(key, known[key], args.all)
        print(
            f"({key})",
            {name: seconds(t) for name, t in results[key].time.items()},
            file=sys.stderr,
            flush=True,
        )
        jax.clear_caches()
    report(results, {key: workload.title for key, workload in known.items()})


if __name__ == "__main__":
    main()
