"""The driver of every adaptive pass: try steps until done, review, and start over if need be."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.shapes import Count, Flag, Tree
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rules import with_rules
from lqjax.tracing.tape import LONG, loop, packed_while, unwind
from lqjax.tracing.trees import pick, put, select, zeros_like

#: The most steps, accepted or not, in one pass.
MAX_STEPS = LONG.reach - 1


class Move(NamedTuple):
    """One attempted step.

    `rows` are written from `first_row` even if the step is rejected or the walk has ended, so it
    must then point at rows that are overwritten later or never read.
    """

    carry: Tree
    control: Tree
    accepted: Flag
    first_row: Count
    rows: Tree


class Walk(eqx.Module):
    """An adaptive pass. Its leaves, `carry` and `rows` are differentiated; `control` is not."""

    @abc.abstractmethod
    def start(self, settings: Tree) -> tuple[Tree, Tree, Tree]:
        """The first carry and control, and the empty table of rows."""

    @abc.abstractmethod
    def running(self, control: Tree) -> Flag:
        """Whether to try another step."""

    @abc.abstractmethod
    def step(self, carry: Tree, control: Tree) -> Move:
        """Try one step."""

    def review(self, settings: Tree, carry: Tree, control: Tree, rows: Tree) -> tuple[Flag, Tree]:
        """Whether to start over, and the new settings: if not, `start` must not see a change."""
        return jnp.asarray(False), settings


class Outcome(NamedTuple):
    carry: Tree
    rows: Tree
    control: Tree
    settings: Tree


def march(walk: Walk, settings: Tree = None) -> Outcome:
    """Run `walk`. Derivatives are those of the last pass, with its step sizes held fixed."""
    (carry, rows), (control, settings, _) = _march((walk, lax.stop_gradient(settings)))
    return Outcome(carry, rows, control, settings)


@jax.jit
def _move(walk: Walk, carry: Tree, control: Tree) -> Move:
    move, running = walk.step(carry, control), walk.running(control)
    accepted = move.accepted & running
    return move._replace(
        carry=select(accepted, move.carry, carry),
        control=lax.stop_gradient(select(running, move.control, control)),
        accepted=accepted,
    )


def _write(table: Tree, rows: Tree, index: Count) -> Tree:
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, index, 0), table, rows)


def _advance(_: Count, state: Tree, walk: Walk) -> Tree:
    carry, control, table = state
    move = _move(walk, carry, control)
    return move.carry, move.control, _write(table, move.rows, move.first_row)


def _value(inputs: tuple[Walk, Tree]) -> Tree:
    walk, settings = inputs

    def attempt(previous: Tree) -> Tree:
        settings = previous[1]
        count, state = packed_while(
            lambda s: batch_max(walk.running(s[1][1])) & (s[0] < MAX_STEPS),
            lambda s: (s[0] + 1, _advance(s[0], s[1], walk)),
            (jnp.int32(0), walk.start(settings)),
        )
        return *walk.review(settings, *state), count, state

    first = (jnp.asarray(True), settings, jnp.int32(0), zeros_like(walk.start(settings)))
    if type(walk).review is Walk.review:
        last = attempt(first)
    else:
        last = lax.while_loop(lambda s: batch_max(s[0]), attempt, first)
    _, settings, count, (carry, control, rows) = last
    return (carry, rows), (control, settings, count)


def _push(inputs: Tree, aux: Tree, mask: Sequence[bool], tangents: list[Array]) -> list[Array]:
    _, settings, count = aux

    def replay(active: list[Array]) -> list[Array]:
        walk = put(inputs, active, mask)[0]
        carry, control, rows = walk.start(settings)
        state = (carry, lax.stop_gradient(control), rows)
        carry, _, rows = loop(_advance, count, state, walk, LONG)
        return pick((carry, rows))

    return jax.jvp(replay, (pick(inputs, mask),), (tangents,))[1]


def _pull(inputs: Tree, aux: Tree, mask: Sequence[bool], cotangents: list[Array]) -> list[Array]:
    _, settings, count = aux

    def begin(active: list[Array]) -> Tree:
        carry, control, table = put(inputs, active, mask)[0].start(settings)
        return (carry, table), lax.stop_gradient(control)

    def advance(_: Count, state: Tree, inputs: Tree) -> Tree:
        return tuple(_move(inputs[0], *state)[:2])

    def retreat(_: Count, state: Tree, adjoint: Tree, inputs: Tree) -> Tree:
        def step(carry: Tree, active: list[Array]) -> Tree:
            move = _move(put(inputs, active, mask)[0], carry, state[1])
            return (move.carry, move.rows), move

        d_carry, d_table, d_active = adjoint
        _, back, move = jax.vjp(step, state[0], pick(inputs, mask), has_aux=True)
        read = lambda a, b: lax.dynamic_slice_in_dim(a, move.first_row, len(b), 0)
        d_rows = jax.tree.map(read, d_table, move.rows)
        before, extra = back((d_carry, d_rows))
        # A rejected step may hold NaN, which a zero cotangent would not cancel.
        new = (before, jax.tree.map(jnp.add, d_active, extra), zeros_like(d_rows))
        d_carry, d_active, d_rows = select(move.accepted, new, (d_carry, d_active, d_rows))
        return d_carry, _write(d_table, d_rows, move.first_row), d_active

    active = pick(inputs, mask)
    (carry, table), back, control = jax.vjp(begin, active, has_aux=True)
    adjoint = (*put((carry, table), cotangents), zeros_like(active))
    *d_start, d_active = unwind(advance, retreat, count, (carry, control), adjoint, inputs, LONG)
    return jax.tree.map(jnp.add, d_active, back(tuple(d_start))[0])


_march = with_rules(_value, _push, _pull)
