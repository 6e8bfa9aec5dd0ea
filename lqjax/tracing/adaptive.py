"""The one adaptive loop: attempt steps until done.

Its derivatives are those of the accepted steps, with their sizes held fixed.
"""

import abc
from collections.abc import Callable, Sequence
from itertools import compress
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
from lqjax.tracing.trees import filled, given, pick, put, select, shaped_as, zeros_like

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

    @property
    def checks_costs(self) -> bool:
        """Whether the steps depend on those costs."""
        return False

    def estimates(self, control: Control) -> Tree:
        """The part of `control` that steers no step. A gradient neither stores nor repeats it."""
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


def _marked(part: Callable[[Tree], Tree], tree: Tree) -> list[bool]:
    """For each leaf of `tree`, whether it is in that `part`."""
    places = range(len(jax.tree.leaves(tree)))
    chosen = jax.tree.leaves(part(shaped_as(tree, places)))
    return [place in chosen for place in places]


def _steering(pass_: AdaptivePass, control: Tree) -> list[bool]:
    return [not estimate for estimate in _marked(pass_.estimates, control)]


def _slot(pass_: AdaptivePass, state: State | Attempt) -> Tree:
    """What the tape holds of a state."""
    return state.carry, pack(pick(state.control, _steering(pass_, state.control)))


def _from_slot(pass_: AdaptivePass, slot: Tree, like: State) -> tuple[Tree, Tree]:
    steering = _steering(pass_, like.control)
    control = unpack(slot[1], pick(like.control, steering))
    return slot[0], put(varying(zeros_like(like.control)), control, steering)


class _Run(NamedTuple):
    """The state, packed, after so many attempts; and their tape, if one is kept."""

    attempts: Count
    state: State
    slots: Tree


def _value(pass_: AdaptivePass, settings: Tree, taped: bool) -> Evaluated:
    like = pass_.start(settings)
    start = _packed(like)

    def attempt(now: _Run) -> _Run:
        state = _unpacked(now.state, like)
        slots = LONG.write(now.slots, now.attempts, _slot(pass_, state)) if taped else None
        return _Run(now.attempts + 1, _packed(_advance(pass_, settings, state)), slots)

    running = lambda now: batch_max(pass_.running(_unpacked(now.state, like).control))
    first = _Run(jnp.int32(0), start, LONG.blank(_slot(pass_, like)) if taped else None)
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
        return State(attempt.carry, attempt.control, None), LONG.write(
            slots, k, _slot(pass_, state)
        )

    start = pass_.start(settings)._replace(table=None)
    return loop(record, count, (start, LONG.blank(_slot(pass_, start))), (pass_, settings), LONG)[1]


class _Adjoint(NamedTuple):
    """The cotangents of those leaves that have any."""

    carry: list[Array]
    table: list[Array]
    inputs: list[Array]


def _reached(pass_: AdaptivePass, carry: Tree, read: list[bool]) -> list[bool]:
    """The leaves of `carry` that a cotangent gets to, from those that are `read` at the end."""
    costs = _marked(pass_.costs, carry)
    return [not cost or any(compress(read, costs)) for cost in costs]


def _pull(pass_: AdaptivePass, notes: Tree, mask: Sequence[bool], adjoint: list) -> Tree:
    (settings, count, slots), active = notes, pick(pass_, mask)
    like = jax.eval_shape(pass_.start, settings)
    ends = jax.tree.leaves(like.carry)
    d_carry, d_table = adjoint[: len(ends)], adjoint[len(ends) :]
    carried, saved = _reached(pass_, like.carry, given(d_carry)), given(d_table)

    repeated = [reached or pass_.checks_costs for reached in carried]
    short = lambda slot: (pick(slot[0], repeated), slot[1])

    def begin(active: list[Array]) -> tuple[Tree, State]:
        state = varying(put(pass_, active, mask).start(settings))
        return (pick(state.carry, carried), pick(state.table, saved)), state

    def reversible(k: Count, slot: Tree, args: Tree) -> tuple[Tree, Callable]:
        pass_, settings, count = args
        carry, control = _from_slot(pass_, slot, like)
        carry = put(varying(zeros_like(like.carry)), carry, repeated)

        def step(own: list[Array], active: list[Array]) -> tuple[Tree, Attempt]:
            before = put(carry, own, carried), control
            attempt = _attempt(put(pass_, active, mask), settings, *before)
            attempt = attempt._replace(rows=pick(attempt.rows, saved))
            return (pick(attempt.carry, carried), attempt.rows), attempt

        _, back, attempt = jax.vjp(step, pick(carry, carried), pick(pass_, mask), has_aux=True)
        # Members that took turns have tapes of their own lengths, with stale states beyond.
        attempt = attempt._replace(accepted=attempt.accepted & given_any(k < count))
        return short(_slot(pass_, attempt)), lambda later: _retreat(attempt, back, later)

    _, back, first = jax.vjp(begin, active, has_aux=True)
    last = _Adjoint(
        pick(filled(d_carry, ends), carried), jax.tree.leaves(d_table), zeros_like(active)
    )
    slots = known_as(slots, _tape, args := (pass_, settings, count))
    early = unwind(reversible, count, short(_slot(pass_, first)), last, args, LONG, short(slots))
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
