"""A branch under `vmap` that only the members who need it take, a bounded number at a time.

JAX would run it for the whole batch, and reserve memory for that even if no member needs it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lqjax.shapes import Count, Flag, Tree
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.memory import device_memory, peak_bytes
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.trees import lenient, pick, put, take

# The share of a device's memory that a chunk may take.
_SHARE = 1 / 10


class Call(NamedTuple):
    """What a branch is given. Where it is not `needed`, it returns `otherwise`."""

    needed: Flag
    args: Tree
    otherwise: Tree


Branch = Callable[[Call], Tree]


def in_chunks(branch: Branch) -> Branch:
    """`branch`, which must not close over a traced value. It has no derivative."""
    each = lambda call: max(peak_bytes(jax.make_jaxpr(branch)(call)), 1)
    return lambda call: _with_room(branch, _SHARE * device_memory() / each(call))(call)


def _with_room(branch: Branch, room: float) -> Branch:
    """`branch`, where there is `room` for so many members."""
    single = jax.custom_batching.custom_vmap(lenient(branch))

    @single.def_vmap
    @lenient
    def batched(size: int, flags: list[Call], call: Call) -> tuple[Tree, Tree]:
        call, own = _spread(size, call, *flags)
        chunk = int(max(min(room, size), 1))
        at_once = jax.vmap(branch, (jax.tree.map(lambda flag: 0 if flag else None, own),))
        run = at_once if size <= chunk else partial(_in_turns, at_once, jax.tree.leaves(own), chunk)
        # To an outer `vmap`, this batch is one member.
        results = _with_room(run, room / chunk)(call)
        return results, jax.tree.map(lambda _: True, results)

    return single


def _spread(size: int, call: Call, batched: Call) -> tuple[Call, Call]:
    """`call` with all but its `args` batched, and which of its leaves then are."""
    rest, flags = call._replace(args=None), batched._replace(args=None)
    spread = lambda a, flag: a if flag else jnp.broadcast_to(a, (size, *a.shape))
    rest, flags = jax.tree.map(spread, rest, flags), jax.tree.map(lambda _: True, flags)
    return rest._replace(args=call.args), flags._replace(args=batched.args)


def _in_turns(at_once: Branch, mask: list[bool], chunk: int, call: Call) -> Tree:
    needed = call.needed.reshape(len(call.needed), -1).any(axis=1)
    (queue,), count = jnp.nonzero(needed, size=len(needed)), needed.sum(dtype=jnp.int32)

    def turn(k: Count, results: Tree) -> Tree:
        # The last chunk repeats its last member.
        members = queue[jnp.clip(k * chunk + np.arange(chunk, dtype=np.int32), 0, count - 1)]
        found = at_once(put(call, take(pick(call, mask), members), mask))
        return jax.tree.map(lambda a, b: a.at[members].set(b), results, found)

    return fori_loop(batch_max(-(-count // chunk)), turn, call.otherwise)
