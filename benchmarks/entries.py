"""Each solver, compiled with the setting at which it reaches an error of 1e-8."""

import functools
import itertools
import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import lqjax as lq
from benchmarks.diffrax_peer import broadcast_product, runner
from benchmarks.measure import Compiled, best_times, once

TARGET = 1e-8
TOLERANCES = 10 ** -np.arange(4, 13, 0.25)
STEPS = np.unique(np.round(4 * 1.06 ** np.arange(78))).astype(float)
ROOM = 400
# Members that are not judged may take this many times the steps of those that are.
_SPARE = 1.1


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


def _side_by_side(function, items):
    """For work that is not timed."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return dict(zip(items, pool.map(function, items), strict=True))


class _Way(NamedTuple):
    """One way to drive diffrax."""

    solver: Any
    adaptive: bool
    setting: float = TARGET
    max_steps: int = ROOM
    in_turn: bool = False
    product: Any = jnp.matmul


class DiffraxSearch:
    """Finds the fastest way to drive diffrax on a workload, and holds the `reference` solution."""

    def __init__(self, workload, room=ROOM):
        self.workload, self.on_cpu = workload, jax.default_backend() == "cpu"
        self.sample = workload.sample()
        kinds = itertools.product((diffrax.Dopri8, diffrax.Tsit5), (True, False))
        self.ways = [_Way(*kind, max_steps=room, in_turn=self.on_cpu) for kind in kinds]
        self.tightest = self._roomy(self.ways[0])
        self.reference = self.tightest(1e-13)

    @functools.cached_property
    def roomy(self):
        return {self.ways[0]: self.tightest} | _side_by_side(self._roomy, self.ways[1:])

    def with_steps(self, solver, steps):
        """With no search, and a batch's members in turn."""
        return self._final(_Way(solver, False, float(steps), steps, True, broadcast_product))

    def tuned(self):
        """At the loosest setting that reaches the target."""
        found = _side_by_side(self._loosest, list(self.roomy))
        return self._fastest({way: s for way, s in found.items() if s is not None})

    def plain(self):
        """With adaptive steps at rtol = 1e-8."""
        return self._fastest({way: TARGET for way in self.roomy if way.adaptive})

    def _function(self, way):
        workload, options = self.workload, (way.solver(), way.adaptive, way.max_steps)
        run = runner(*options, workload.times(), way.product, workload.gradient)
        return workload.wrap(run, way.in_turn)

    def _roomy(self, way):
        function, params = self._function(way), self.sample.params
        run = jax.jit(lambda *args: function(*args)[:3]).lower(params, np.float64(1)).compile()
        return lambda setting: jax.block_until_ready(run(params, np.float64(setting)))

    def _loosest(self, way):
        # A tolerance too tight for the room fails too, so those are left out.
        tolerances = TOLERANCES[(1e-11 if way.solver is diffrax.Tsit5 else 0) < TOLERANCES]
        error_at = lambda setting: self.sample.error(self.roomy[way](setting), self.reference)
        return loosest(tolerances if way.adaptive else STEPS[way.max_steps > STEPS], error_at)

    def _compiled(self, way):
        function = self._function(way)
        return Compiled(lambda *args: function(*args)[:2], self.workload.params, way.setting)

    def _fastest(self, settings):
        """With a tight `max_steps`, and the better way to batch and to multiply."""
        small = len(self.sample.model(self.sample.first()).x0) <= 6
        spare = 1 if self.workload.judged is None else _SPARE
        ways = [
            way._replace(
                setting=setting,
                max_steps=math.ceil(self.roomy[way](setting)[2].max() * spare**way.adaptive),
                product=broadcast_product if small else jnp.matmul,
            )
            for way, setting in settings.items()
        ]
        turns = (False, True) if self.workload.batched and self.on_cpu else (False,)
        ways = [way._replace(in_turn=in_turn) for way in ways for in_turn in turns]
        calls = _side_by_side(self._compiled, ways)
        trial = {way: once(call)[0] for way, call in calls.items()}
        # A long run shows at once whether it can win.
        limit = max(2 * min(trial.values()), 0.1)
        time = best_times({way: call for way, call in calls.items() if trial[way] <= limit}, 3)
        return self._final(min(time, key=time.get))

    def _final(self, best):
        """With the better way to multiply. Each compiles alone, so that its first call counts."""
        finalists = {way: self._compiled(way) for way in {best, best._replace(product=jnp.matmul)}}
        time = best_times(finalists, 3)
        best = min(time, key=time.get)
        return Entry(self._label(best), finalists[best])

    def _label(self, way):
        setting = f"rtol {way.setting:.0e}" if way.adaptive else f"{way.setting:.0f} steps"
        batching = (", `lax.map`" if way.in_turn else ", `vmap`") * self.workload.batched
        return f"{way.solver.__name__}, {setting}{batching}"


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


def fixed_entry(workload, reference, method, name, multiples=(1, 2, 3, 4, 6)):
    """With the fewest steps that end at the output times and reach the target."""
    for multiple in multiples:
        steps = multiple * (workload.outputs - 1)
        call = lqjax_call(workload, method, steps)
        if workload.error(call.result, reference) <= TARGET:
            return Entry(f"{name}, {steps} steps", call)
    return None
