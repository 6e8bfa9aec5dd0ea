"""lqjax beside its peers at an achieved error of 1e-8: `python -m benchmarks.compare [letters]`."""

import argparse
import sys
from typing import NamedTuple

import jax
import numpy as np

import lqjax as lq
from benchmarks import other_peers
from benchmarks.entries import (
    TARGET,
    TOLERANCES,
    DiffraxSearch,
    Entry,
    fixed_entry,
    loosest,
    lqjax_call,
)
from benchmarks.measure import (
    best_times,
    geometric_mean,
    once,
    seconds,
    setup,
    table,
    times,
)
from benchmarks.workloads import workloads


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
    search = DiffraxSearch(workload)
    reference, tuned, plain = search.reference, search.tuned(), search.plain()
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
