"""The watchdog of Chamberlain, Powell, Lemaréchal and Pedersen (Math. Program. Study 16, 1982).

Where the line search keeps cutting steps short, a few are taken whole. If none of them beats the
iterate at which that began, the iteration goes back to it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from lqjax.interior.ipm.line import Line, Trial
from lqjax.interior.ipm.line_search import Merit
from lqjax.interior.scheme.conditions import Iterate
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.trees import select


class Watch(NamedTuple):
    #: The steps in a row that were cut short, and then those that were taken whole on trust.
    steps: Count
    #: The iterate to go back to, its merit, and what the slope of its longest step promised.
    reference: Iterate
    merit: Merit
    promise: Scalar

    @classmethod
    def none(cls, now: Iterate, zero: Scalar) -> "Watch":
        return cls(jnp.int32(0), now, Merit(zero, zero), zero)


@dataclass(frozen=True)
class Watchdog:
    #: IPOPT's `watchdog_shortened_iter_trigger` and `watchdog_trial_iter_max`.
    trigger: int = 10
    tries: int = 3

    def watched(self, watch: Watch, line: Line, forgets: Flag) -> Line:
        """A `line` that has one trial during a watch, which is judged against the reference."""
        count = jnp.where(forgets, 0, watch.steps)
        reference = watch.merit, watch.promise / line.longest
        merit, slope = select(count > self.trigger, reference, (line.merit, line.slope))
        return line._replace(merit=merit, slope=slope, watched=count >= self.trigger)

    def after(
        self, watch: Watch, line: Line, trial: Trial, now: Iterate, forgets: Flag
    ) -> tuple[Watch, Flag, Flag]:
        """After the last `trial` from `now`; whether that is taken on trust; and whether the
        iteration goes back instead."""
        count = jnp.where(forgets, 0, watch.steps)
        own = Watch(count, now, line.merit, line.slope * line.longest)
        watch, fails = select(count == self.trigger, own, watch), line.watched & ~trial.accepted
        trusts = fails & trial.defined & (count < self.trigger + self.tries)
        counts = jnp.where(line.watched, trusts, trial.length < line.longest)
        return watch._replace(steps=jnp.where(counts, count + 1, 0)), trusts, fails & ~trusts
