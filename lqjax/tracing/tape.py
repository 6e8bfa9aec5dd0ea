"""Counted loops whose count is known only at run time.

Reverse mode replays the loop from a tape with logarithmically many slots: the state after k
iterations is filed under the lowest non-zero digit of k, so going back one step recomputes at
most the block of steps that this digit spans.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.shapes import Count, Tree
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rules import with_rules
from lqjax.tracing.trees import pick, put, select

#: (iteration, state, arguments) -> state. It must not close over a traced value.
Body = Callable[[Count, Tree, Tree], Tree]


class Tape(NamedTuple):
    """A tape of base × digits slots, which can reverse base ** digits iterations."""

    base: int
    digits: int

    @property
    def reach(self) -> int:
        return int(self.base**self.digits)

    def level(self, k: Count) -> Count:
        """The number of trailing zero digits of k."""
        spans = [self.base**level for level in range(1, self.digits)]
        return jnp.sum(k % jnp.array(spans, jnp.int32) == 0, dtype=jnp.int32)

    def slot(self, k: Count) -> Count:
        level = self.level(k)
        return level * self.base + k // self.base**level % self.base


LONG = Tape(16, 5)
SHORT = Tape(12, 2)
_STORED_STEPS = 128


def repeat(body: Body, count: Count, state: Tree, args: Tree, tape: Tape = SHORT) -> Tree:
    """Apply `body` `count` times, where `count` may differ between the members of a batch."""

    def masked(k: Count, state: Tree, shared: Tree) -> Tree:
        count, args = shared
        return select(k < count, body(k, state, args), state)

    return loop(masked, count, state, (count, args), tape)


def loop(body: Body, count: Count, state: Tree, args: Tree, tape: Tape) -> Tree:
    """Apply `body` as often as the largest `count` in the batch."""

    def value(inputs: Tree) -> tuple[Tree, None]:
        count, state, args = inputs
        stop = batch_max(count).astype(jnp.int32)
        return lax.fori_loop(jnp.int32(0), stop, lambda k, s: body(k, s, args), state), None

    def push(inputs: Tree, _: None, mask: Sequence[bool], tangents: list[Array]) -> list[Array]:
        count, state, args = inputs
        moving = mask[len(mask) - len(jax.tree.leaves(args)) :]
        d_inputs = put(jax.tree.map(jnp.zeros_like, inputs), tangents, mask)

        def both(k: Count, pair: Tree, shared: Tree) -> Tree:
            args, d_args = shared
            step = _on_floats(body, k, pair[0], args, moving)
            primals = (pick(pair[0]), pick(args, moving))
            floats, d_floats, new = jax.jvp(step, primals, (pair[1], d_args), has_aux=True)
            return put(new, floats), d_floats

        shared = (args, pick(d_inputs[2], moving))
        return loop(both, count, (state, pick(d_inputs[1])), shared, tape)[1]

    def pull(inputs: Tree, _: None, mask: Sequence[bool], cotangents: list[Array]) -> list[Array]:
        count, state, args = inputs
        moving = mask[len(mask) - len(jax.tree.leaves(args)) :]

        def retreat(k: Count, state: Tree, adjoint: Tree, args: Tree) -> Tree:
            step = _on_floats(body, k, state, args, moving)
            _, back, _ = jax.vjp(step, pick(state), pick(args, moving), has_aux=True)
            d_state, d_args = back(adjoint[0])
            return d_state, jax.tree.map(jnp.add, adjoint[1], d_args)

        adjoint = (cotangents, [jnp.zeros_like(a) for a in pick(args, moving)])
        d_state, d_args = unwind(body, retreat, count, state, adjoint, args, tape)
        return pick((count, put(state, d_state), put(args, d_args, moving)), mask)

    return with_rules(value, push, pull)((count, state, args))[0]


def _on_floats(body: Body, k: Count, state: Tree, args: Tree, moving: Sequence[bool]) -> Callable:
    def step(floats: list[Array], active: list[Array]) -> tuple[list[Array], Tree]:
        new = body(k, put(state, floats), put(args, active, moving))
        return pick(new), new

    return step


def unwind(
    advance: Body,
    retreat: Callable[[Count, Tree, Tree, Tree], Tree],
    count: Count,
    state: Tree,
    adjoint: Tree,
    args: Tree,
    tape: Tape,
) -> Tree:
    """Call `retreat(k, state_k, adjoint, args)` for k = count − 1, …, 0 and return the adjoint."""
    count = batch_max(count).astype(jnp.int32)

    def read(slots: Tree, k: Count) -> Tree:
        index = tape.slot(k)
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 0, False), slots)

    def record(i: Count, pair: Tree, shared: Tree) -> Tree:
        first, args = shared
        k = batch_max(first) + i
        new = advance(k, pair[1], args)
        index = tape.slot(k + 1)
        write = lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0)
        return jax.tree.map(write, pair[0], new), new

    def back(i: Count, pair: Tree, shared: Tree) -> Tree:
        (slots, adjoint), (count, args) = pair, shared
        k = batch_max(count) - 1 - i
        first = jnp.where(i == 0, 0, k + 1 - tape.base ** tape.level(k + 1))
        slots, state = loop(record, k - first, (slots, read(slots, first)), (first, args), tape)
        return slots, retreat(k, state, adjoint, args)

    size = tape.base * tape.digits
    slots = jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *jnp.shape(a))), state)
    return loop(back, count, (slots, adjoint), (count, args), tape)[1]


def packed_while(
    running: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop`, with the state's scalars carried in one array: one kernel, not one each."""
    # The first leaf stays apart, so that a count or flag shared by a batch remains so.
    scalar = [i > 0 and jnp.ndim(a) == 0 for i, a in enumerate(jax.tree.leaves(state))]
    types = [jnp.result_type(a) for a in pick(state, scalar)]
    dtype, other = jnp.result_type(*types), [not s for s in scalar]

    def pack(state: Tree) -> Tree:
        return jnp.stack([a.astype(dtype) for a in pick(state, scalar)]), pick(state, other)

    def unpack(packed: Tree) -> Tree:
        scalars = [packed[0][i].astype(kind) for i, kind in enumerate(types)]
        return put(put(state, scalars, scalar), packed[1], other)

    return unpack(
        lax.while_loop(lambda s: running(unpack(s)), lambda s: pack(body(unpack(s))), pack(state))
    )


def scan_steps(step: Callable, state: Tree, inputs: Tree, reverse: bool = False) -> Tree:
    """`lax.scan`. Reverse mode recomputes the inside of each step if there are many."""
    if len(jax.tree.leaves(inputs)[0]) > _STORED_STEPS:
        step = jax.checkpoint(step, prevent_cse=False)
    return lax.scan(step, state, inputs, reverse=reverse)
