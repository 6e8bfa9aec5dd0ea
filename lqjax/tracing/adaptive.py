"""The one adaptive loop: attempt steps until done.

Its derivatives are those of the accepted steps, with their sizes held fixed.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.shapes import Count, Flag, Tree
from lqjax.tracing.flow import given_any, pack, unpack, while_loop
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rules import Evaluated, known_as, with_rules
from lqjax.tracing.sharding import varying
from lqjax.tracing.tape import LONG, loop, unwind
from lqjax.tracing.trees import filled, given, pick, put, select, zeros_like

Carry = TypeVar("Carry")
Control = TypeVar("Control")
Table = TypeVar("Table")


class Attempt(NamedTuple, Generic[Carry, Control, Table]):
    """One attempted step. Even if it is rejected, its `rows` are written from `first_row`."""

    carry: Carry
    control: Control
    accepted: Flag
    first_row: Count
    rows: Table


class State(NamedTuple, Generic[Carry, Control, Table]):
    #: What is being integrated.
    carry: Carry
    #: What steers the steps and estimates their error. It is not differentiated.
    control: Control
    #: What has been saved. Writes that do not count go to its row 0.
    table: Table


class AdaptivePass(eqx.Module, Generic[Carry, Control, Table]):
    """A pass for `integrate`. Its `settings` are those of the current round."""

    @abc.abstractmethod
    def start(self, settings: Any) -> State[Carry, Control, Table]:
        """The state before the first step."""

    @abc.abstractmethod
    def running(self, control: Control) -> Flag:
        """Whether to attempt another step."""

    @abc.abstractmethod
    def step(self, settings: Any, carry: Carry, control: Control) -> Attempt[Carry, Control, Table]:
        """Attempt one step."""

    def costs(self, carry: Carry) -> Tree:
        """The part of `carry` that no other depends on. A gradient skips it unless it is read."""
        return None


def integrate(pass_: AdaptivePass[Carry, Control, Table], settings: Tree = None) -> State:
    """The state after the last step."""
    out = _integrate(pass_, lax.stop_gradient(settings))
    carry, table = out.result
    return State(carry, out.findings, table)


@jax.jit
def _attempt(pass_: AdaptivePass, settings: Tree, carry: Tree, control: Tree) -> Attempt:
    """A step, which changes nothing if the pass has ended, as it may have in a batch."""
    control = lax.stop_gradient(control)
    attempt, running = pass_.step(settings, carry, control), given_any(pass_.running(control))
    accepted = attempt.accepted & running
    control = lax.stop_gradient(select(running, attempt.control, control))
    first_row = jnp.where(running, attempt.first_row, 0)
    carry = select(accepted, attempt.carry, carry)
    return varying(Attempt(carry, control, accepted, first_row, attempt.rows))


def _write(table: Table, rows: Table, index: Count) -> Table:
    write = lambda a, b: lax.dynamic_update_slice_in_dim(
        a, b, index, 0, allow_negative_indices=False
    )
    return jax.tree.map(write, table, rows)


def _advance(pass_: AdaptivePass, settings: Tree, state: State) -> State:
    attempt = _attempt(pass_, settings, state.carry, state.control)
    table = _write(state.table, attempt.rows, attempt.first_row)
    return State(attempt.carry, attempt.control, table)


def _packed(state: State) -> State:
    return state._replace(control=pack(state.control))


def _unpacked(state: State, like: State) -> State:
    return state._replace(control=unpack(state.control, like.control))


class _Run(NamedTuple):
    """The state, packed, after so many attempts; and their tape, if one is kept."""

    attempts: Count
    state: State
    slots: Tree


def _value(pass_: AdaptivePass, settings: Tree, taped: bool) -> Evaluated:
    like = pass_.start(settings)
    start = _packed(like)

    def attempt(now: _Run) -> _Run:
        slots = None if now.slots is None else LONG.write(now.slots, now.attempts, now.state[:2])
        state = _advance(pass_, settings, _unpacked(now.state, like))
        return _Run(now.attempts + 1, _packed(state), slots)

    running = lambda now: batch_max(pass_.running(_unpacked(now.state, like).control))
    first = _Run(jnp.int32(0), start, LONG.blank(start[:2]) if taped else None)
    count, state, slots = while_loop(running, attempt, first)
    control = _unpacked(state, like).control
    return Evaluated((state.carry, state.table), control, (settings, count, slots))


def _push(pass_: AdaptivePass, notes: Tree, mask: Sequence[bool], tangents: list[Array]) -> Tree:
    settings, count, _ = notes

    def advance(_: Count, state: State, args: tuple[AdaptivePass, Tree]) -> State:
        return _advance(*args, state)

    def replay(active: list[Array]) -> list[Array]:
        moved = put(pass_, active, mask)
        state = loop(advance, count, moved.start(settings), (moved, settings), LONG)
        return pick((state.carry, state.table))

    return jax.jvp(replay, (pick(pass_, mask),), (tangents,))[1]


def _tape(args: tuple[AdaptivePass, Tree, Count]) -> Tree:
    """The tape, made again so that a second derivative can pass through it."""
    pass_, settings, count = args

    def record(k: Count, now: tuple[State, Tree], args: Tree) -> tuple[State, Tree]:
        state, slots = now
        attempt = _attempt(*args, state.carry, state.control)
        return State(attempt.carry, attempt.control, None), LONG.write(slots, k, _packed(state)[:2])

    start = pass_.start(settings)._replace(table=None)
    return loop(record, count, (start, LONG.blank(_packed(start)[:2])), (pass_, settings), LONG)[1]


class _Adjoint(NamedTuple):
    """The cotangents of those leaves that have any."""

    carry: list[Array]
    table: list[Array]
    inputs: list[Array]


def _reached(pass_: AdaptivePass, carry: Tree, read: list[bool]) -> list[bool]:
    """The leaves of `carry` that a cotangent gets to, from those that are `read` at the end."""
    costs = jax.tree.leaves(
        pass_.costs(jax.tree.unflatten(jax.tree.structure(carry), range(len(read))))
    )
    return [i not in costs or any(read[j] for j in costs) for i in range(len(read))]


def _pull(pass_: AdaptivePass, notes: Tree, mask: Sequence[bool], adjoint: list) -> Tree:
    (settings, count, slots), active = notes, pick(pass_, mask)
    like = jax.eval_shape(pass_.start, settings)
    ends = jax.tree.leaves(like.carry)
    d_carry, d_table = adjoint[: len(ends)], adjoint[len(ends) :]
    carried, saved = _reached(pass_, like.carry, given(d_carry)), given(d_table)

    def begin(active: list[Array]) -> tuple[Tree, State]:
        state = varying(put(pass_, active, mask).start(settings))
        return (pick(state.carry, carried), pick(state.table, saved)), state

    def reversible(k: Count, packed: Tree, args: Tree) -> tuple[Tree, Callable]:
        (carry, control), (pass_, settings, count) = packed, args

        def step(own: list[Array], active: list[Array]) -> tuple[Tree, Attempt]:
            before = put(carry, own, carried), unpack(control, like.control)
            attempt = _attempt(put(pass_, active, mask), settings, *before)
            attempt = attempt._replace(rows=pick(attempt.rows, saved))
            return (pick(attempt.carry, carried), attempt.rows), attempt

        _, back, attempt = jax.vjp(step, pick(carry, carried), pick(pass_, mask), has_aux=True)
        # Members that took turns have tapes of their own lengths, with stale states beyond.
        attempt = attempt._replace(accepted=attempt.accepted & given_any(k < count))
        return (attempt.carry, pack(attempt.control)), lambda later: _retreat(attempt, back, later)

    _, back, first = jax.vjp(begin, active, has_aux=True)
    last = _Adjoint(
        pick(filled(d_carry, ends), carried), jax.tree.leaves(d_table), zeros_like(active)
    )
    slots = known_as(slots, _tape, args := (pass_, settings, count))
    early = unwind(reversible, count, _packed(first)[:2], last, args, LONG, slots)
    return jax.tree.map(jnp.add, early.inputs, back((early.carry, early.table))[0])


def _retreat(attempt: Attempt, back: Callable, later: _Adjoint) -> _Adjoint:
    index = attempt.first_row
    read = lambda a, b: lax.dynamic_slice_in_dim(a, index, len(b), 0, allow_negative_indices=False)
    rows = jax.tree.map(read, later.table, attempt.rows)
    carry, inputs = back((later.carry, rows))
    # A rejected step may hold NaN, which a zero cotangent would not cancel.
    moved = (carry, zeros_like(rows), jax.tree.map(jnp.add, later.inputs, inputs))
    carry, rows, inputs = select(attempt.accepted, moved, (later.carry, rows, later.inputs))
    return _Adjoint(carry, _write(later.table, rows, index), inputs)


_integrate = with_rules(_value, _push, _pull, turns=True)
