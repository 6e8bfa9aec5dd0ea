"""Loops whose count is known only at run time, and their reversal.

Reverse mode replays a loop from a tape with logarithmically many slots: the state after k
iterations is filed under the lowest non-zero digit of k, so going back one step recomputes at
most the block of steps that this digit spans.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.shapes import Count, Tree
from lqjax.tracing.flow import cond, fori_loop, given_any
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rules import Evaluated, with_rules
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import T, entry, filled, pick, put, select, zeros_like

#: (iteration, state, arguments) -> state. It must not close over a traced value.
Body = Callable[[Count, T, Any], T]
#: The same, which also returns the function that takes an adjoint back over that iteration.
Reversible = Callable[[Count, Any, Any], tuple[Any, Callable[[T], T]]]


class Tape(NamedTuple):
    """A tape of base × digits slots, which can reverse base ** digits iterations."""

    base: int
    digits: int

    @property
    def reach(self) -> int:
        return int(self.base**self.digits)

    def _spans(self) -> np.ndarray:
        return self.base ** np.arange(self.digits, dtype=np.int32)

    def block(self, k: Count) -> Count:
        """The iterations that the lowest non-zero digit of k stands for."""
        divides = (jnp.where(lax.rem(k, span) == 0, span, 1) for span in self._spans()[1:])
        return reduce(jnp.maximum, divides).astype(k.dtype)

    def slot(self, k: Count) -> Count:
        block = self.block(k)
        level = sum((block >= span).astype(k.dtype) for span in self._spans()[1:])
        return level * self.base + lax.rem(lax.div(k, block), jnp.int32(self.base))

    def blank(self, state: T) -> T:
        """Slots that hold the first state only. Each leaf has its own, so that XLA can drop those
        that no derivative needs."""
        count = self.base * self.digits
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), state)

    def write(self, slots: T, k: Count, state: T) -> T:
        write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
        return jax.tree.map(partial(write, index=self.slot(k)), slots, state)

    def read(self, slots: T, k: Count) -> T:
        return jax.tree.map(partial(entry, index=self.slot(k)), slots)

    def replays(self, last: Count) -> Count:
        """The iterations repeated in going back from `last`, with the tape written up to it."""
        spans = self._spans()
        return reduce(jnp.add, (lax.div(last, b) * (b - a) for a, b in pairwise(spans)))


SHORT = Tape(12, 2)
LONG = Tape(32, 4)
# Reversing a loop on LONG takes up to four times its iterations.
_LONGEST = Tape(22, 5)


class _Counted(NamedTuple):
    times: Count
    state: Tree
    args: Tree


def repeat(body: Body[T], count: Count, state: T, args: Tree, tape: Tape = SHORT) -> T:
    """Apply `body` `count` times, where `count` may differ between the members of a batch."""

    def masked(k: Count, state: T, shared: tuple[Count, Tree]) -> T:
        count, args = shared
        return select(given_any(k < count), body(k, state, args), state)

    return loop(masked, count, state, (count, args), tape)


def loop(body: Body[T], count: Count, state: T, args: Tree, tape: Tape) -> T:
    """Apply `body` as often as the largest `count` in the batch."""

    def value(inputs: _Counted, *_: object) -> Evaluated:
        count, state, args = inputs
        return Evaluated(fori_loop(batch_max(count), lambda k, s: body(k, s, args), state))

    def on_floats(k: Count, state: T, args: Tree, moving: Sequence[bool]) -> Callable:
        def step(floats: list[Array], active: list[Array]) -> tuple[list[Array], T]:
            new = varying(body(k, put(state, floats), put(args, active, moving)))
            return pick(new), new

        return step

    def push(inputs: _Counted, _: None, mask: Sequence[bool], tangents: list[Array]) -> list[Array]:
        count, state, args = inputs
        moving = mask[len(mask) - len(jax.tree.leaves(args)) :]
        d_inputs = put(zeros_like(inputs), tangents, mask)

        def both(k: Count, pair: tuple[T, list[Array]], shared: Tree) -> tuple[T, list[Array]]:
            (state, d_state), (args, d_args) = pair, shared
            step, primals = on_floats(k, state, args, moving), (pick(state), pick(args, moving))
            floats, d_floats, new = jax.jvp(step, primals, (d_state, d_args), has_aux=True)
            return put(new, floats), d_floats

        shared = (args, pick(d_inputs.args, moving))
        return loop(both, count, (state, pick(d_inputs.state)), shared, tape)[1]

    def pull(inputs: _Counted, _: None, mask: Sequence[bool], adjoint: list) -> list[Array]:
        count, state, args = inputs
        moving = mask[len(mask) - len(jax.tree.leaves(args)) :]

        def reversible(k: Count, state: T, args: Tree) -> tuple[T, Callable]:
            step = on_floats(k, state, args, moving)
            floats, back, new = jax.vjp(step, pick(state), pick(args, moving), has_aux=True)

            def retreat(adjoint: tuple[list[Array], list[Array]]) -> Tree:
                d_state, d_args = back(adjoint[0])
                return d_state, jax.tree.map(jnp.add, adjoint[1], d_args)

            return put(new, floats), retreat

        start = (filled(adjoint, pick(state)), zeros_like(pick(args, moving)))
        d_state, d_args = unwind(reversible, count, state, start, args, tape)
        return pick((count, put(state, d_state), put(args, d_args, moving)), mask)

    return with_rules(value, push, pull)(_Counted(count.astype(jnp.int32), state, args)).result


class _Unwinding(NamedTuple):
    slots: Tree
    adjoint: Tree
    #: The iteration to run now, and the one to reverse next.
    now: Count
    goal: Count
    #: The state before `now`. Were it read in its own turn, XLA would copy the tape.
    before: Tree


def unwind(
    step: Reversible[T],
    count: Count,
    first: Tree,
    adjoint: T,
    args: Tree,
    tape: Tape,
    slots: Tree = None,
) -> T:
    """Take `adjoint` back over `count` iterations from the state `first`.

    `slots` is the tape, if the loop wrote one. One compiled `step` both replays and reverses.
    """
    count = batch_max(count)
    last = jnp.maximum(count - 1, 0)

    def turn(_: Count, state: _Unwinding, args: Tree) -> _Unwinding:
        now, goal = batch_max(state.now), batch_max(jnp.maximum(state.goal, 0))
        after, retreat = step(now, state.before, args)
        adjoint = cond(now == goal, lambda: retreat(state.adjoint), lambda: state.adjoint)
        next_now = jnp.where(now == goal, jnp.maximum(goal - tape.block(goal), 0), now + 1)
        slots = tape.write(state.slots, now + 1, after)
        return _Unwinding(
            slots, adjoint, next_now, goal - (now == goal), tape.read(slots, next_now)
        )

    turns = count + tape.replays(last)
    if slots is None:
        start, turns = _Unwinding(tape.blank(first), adjoint, 0 * last, last, first), turns + last
    else:
        start = _Unwinding(slots, adjoint, last, last, tape.read(slots, last))
    longer = _LONGEST if tape.reach >= LONG.reach // 32 else tape._replace(digits=tape.digits + 1)
    return loop(turn, turns, start, args, longer).adjoint
