"""The times that no step may cross: those declared, the knots of samples, and the switches."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lqjax.problems.functions import TimeFunction
from lqjax.problems.switches import USUAL, Unlisted, fenced, find_switches, with_declared
from lqjax.problems.watch import Plan, Watch
from lqjax.shapes import Scalar, Times, Tree
from lqjax.tracing.rules import is_perturbed

#: For error-controlled steps, to which spare room costs next to nothing.
VARIABLE_STEPS = Plan(switches=8192, marks=4096, tails=False, persistent=True)


def fixed_steps(steps: int) -> Plan:
    """No error control resolves a ramp, so its marks must, and more steps bring more marks."""
    gentle = max(steps, VARIABLE_STEPS.gentle)
    return Plan(2048 + steps, 1024 + steps, gentle // VARIABLE_STEPS.gentle, gentle)


def functions_in(tree: Tree) -> list[TimeFunction]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, TimeFunction))
    return [leaf for leaf in leaves if isinstance(leaf, TimeFunction)]


def room_for(watch: Watch, listed: int) -> int:
    """Each of the times that the user has `listed` makes room for one more switch."""
    if not watch.parts:
        return 0
    return watch.room() + (listed if watch.unlimited else 0)


class Breaks(NamedTuple):
    #: Sorted; they may repeat, and lie outside the horizon.
    times: Times
    #: None if no switches were sought.
    unlisted: Unlisted | None = None
    #: How many of the last are seldom inside the horizon.
    spare: int = 0


def find_breaks(
    functions: Sequence[TimeFunction],
    listed: Times,
    knots: Sequence[Times],
    horizon: tuple[Scalar, Scalar],
    plan: Plan,
) -> Breaks:
    declared = jnp.concatenate([listed, *knots]).astype(horizon[0].dtype)
    watch = Watch.of(functions, plan)
    if not (room := room_for(watch, len(listed))):
        return Breaks(jnp.sort(declared))
    if any(function.program.calls_back for function in functions):
        watch = watch.moving_with_jumps()
    found = find_switches(watch, *horizon, room)
    usual = watch.with_plan(plan._replace(switches=USUAL)).room(ramps=False)
    times = with_declared(found, declared, *horizon)
    # Error control finds a jump that has no break, but not how it moves against the steps.
    moves = jnp.stack([is_perturbed(t) for t in (times, *horizon)]).any()
    lost = moves & found.unlisted.jumps
    unlisted = found.unlisted._replace(gap=jnp.where(lost, 0, found.unlisted.gap))
    if plan.fenced:
        return Breaks(fenced(times, found, *horizon), unlisted, 3 * (room - usual))
    return Breaks(times, unlisted, room - usual)
