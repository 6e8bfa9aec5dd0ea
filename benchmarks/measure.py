"""Timing, and printing results as Markdown tables."""

import itertools
import math
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

import jax

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def setup():
    jax.config.update("jax_enable_x64", True)
    cpu = platform.processor() or platform.machine()
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "diffrax", "scipy"))
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores ({cpu}); {versions}\n", flush=True
    )


def once(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


class Compiled:
    """A function jitted for given arguments. `first` is its first call, compilation included."""

    def __init__(self, function, *args):
        self.function, self.args = jax.jit(function), jax.device_put(args)
        self.first, self.result = once(self)

    def __call__(self):
        return self.function(*self.args)


def at_loosest(function, model, tolerances, on_target):
    """`function(model, rtol)`, compiled, at the first tolerance that is on target; or None."""
    call = Compiled(function, model, tolerances[0])
    for rtol in tolerances:
        call.args = call.args[0], jax.device_put(rtol)
        if on_target(call()):
            return call
    return None


def best_times(calls, rounds=9, slow=1.0):
    """The least time of each call. They take turns, so that a busy machine slows all alike.

    A call that takes more than `slow` seconds is not repeated in every round.
    """
    best = {name: once(call)[0] for name, call in calls.items()}
    for turn in range(rounds):
        for name, call in calls.items():
            if best[name] < slow or (turn == 0 and best[name] < 5 * slow):
                repeats = max(1, min(100, int(0.02 / best[name])))
                mean = sum(once(call)[0] for _ in range(repeats)) / repeats
                best[name] = min(best[name], mean)
    return best


def seconds(value):
    if value is None:
        return "–"
    unit, scale = ("s", 1) if value >= 1 else ("ms", 1e3) if value >= 1e-3 else ("µs", 1e6)
    return f"{float(f'{value * scale:.3g}'):g} {unit}"


def times(ratio):
    return "–" if ratio is None else f"{float(f'{ratio:.2g}'):g}×"


def geometric_mean(values):
    return math.exp(sum(map(math.log, values)) / len(values))


def table(header, rows):
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(flush=True)


def save(figure, name):
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name, dpi=90)
    print(f"saved docs/figures/{name}", flush=True)
