"""A branch under `vmap` that only the members who need it take, a bounded number at a time.

JAX would run it for the whole batch, and reserve memory for that even if no member needs it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lqjax.shapes import Count, Flag, Tree
from lqjax.tracing.flow import cond, fori_loop, given_any, while_loop
from lqjax.tracing.memory import device_memory, peak_bytes
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import LITERAL, entry, lenient, pick, put, select, shaped_as, take
from lqjax.tracing.turns import in_turn

# The share of a device's memory that a chunk may take.
_SHARE = 1 / 10


class Call(NamedTuple):
    """What a branch is given. Where it is not `needed`, it returns `otherwise`."""

    needed: Flag
    args: Tree
    otherwise: Tree


Branch = Callable[[Call], Tree]


def where_needed(function: Callable[[Any], Tree], rare: bool) -> Branch:
    """The branch to `function`, which must not close over a traced value. It has no derivative.

    On a CPU only the members that need it take it. Elsewhere that is so if it is `rare`. If it is
    not, some member must need it.
    """
    taken = lambda call: varying(function(call.args))
    member = lambda call: select(given_any(call.needed), taken(call), call.otherwise)
    if not rare:
        return in_turn(member, apart=_needy_in_turn)
    alone = lambda call: cond(call.needed, lambda: taken(call), lambda: call.otherwise)
    return in_turn(member, alone=lambda _: alone, together=in_chunks, apart=_needy_in_turn)


def _needy_in_turn(branch: Branch) -> Branch:
    single = jax.custom_batching.custom_vmap(lenient(branch))

    @single.def_vmap
    @lenient
    def batched(size: int, flags: list[Call], call: Call) -> tuple[Tree, Tree]:
        call, own = _spread(size, call, *flags)
        # To an outer `vmap`, this batch is one member.
        run = partial(_one_by_one, branch, jax.tree.leaves(own))
        results = _needy_in_turn(run)(call) if size else call.otherwise
        return results, jax.tree.map(lambda _: True, results)

    return single


def _tied_to(turn: Count, call: Call) -> Call:
    """On a CPU, XLA would lift a pass that no turn changes out of the loop, and always run it."""
    tie = lambda a: lax.optimization_barrier((turn, a))[1]
    tied = lambda args: varying(jax.tree.map(tie, args))
    return call._replace(args=lax.platform_dependent(call.args, cpu=tied, default=varying))


def _one_by_one(branch: Branch, mask: list[bool], call: Call) -> Tree:
    needed, size = call.needed.reshape(len(call.needed), -1).any(axis=1), len(call.needed)
    members = (np if size <= LITERAL else jnp).arange(size, dtype=np.int32)
    first_of = lambda flags: jnp.where(flags, members, size).min()
    # Elsewhere the turns differ already, and a tie would cost kernels.
    alike = size == 1 or not any(jax.tree.leaves(shaped_as(call, mask).args))

    def turn(state: tuple[Count, Tree]) -> tuple[Count, Tree]:
        k, results = state
        now = (_tied_to(k, call) if alike else call)._replace(otherwise=results)
        found = branch(put(now, [entry(a, k) for a in pick(now, mask)], mask))
        write = partial(
            lax.dynamic_update_index_in_dim, index=k, axis=0, allow_negative_indices=False
        )
        return first_of(needed & (members > k)), jax.tree.map(write, results, found)

    first = first_of(needed), call.otherwise
    return while_loop(lambda state: state[0] < size, turn, first)[1]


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
        in_turns = partial(_in_turns, at_once, jax.tree.leaves(own), chunk)
        run = partial(_if_any, at_once) if size <= chunk else in_turns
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


def _if_any(at_once: Branch, call: Call) -> Tree:
    # A loop, since XLA would keep the results of a branch that only the next round reads.
    once = lambda k, results: at_once(_tied_to(k, call)._replace(otherwise=results))
    return fori_loop(batch_max(call.needed.any().astype(jnp.int32)), once, call.otherwise)


def _in_turns(at_once: Branch, mask: list[bool], chunk: int, call: Call) -> Tree:
    needed = call.needed.reshape(len(call.needed), -1).any(axis=1)
    (queue,), count = jnp.nonzero(needed, size=len(needed)), needed.sum(dtype=jnp.int32)

    def turn(k: Count, results: Tree) -> Tree:
        # The last chunk repeats its last member.
        members = queue[jnp.clip(k * chunk + np.arange(chunk, dtype=np.int32), 0, count - 1)]
        found = at_once(_tied_to(k, put(call, take(pick(call, mask), members), mask)))
        return jax.tree.map(lambda a, b: a.at[members].set(b), results, found)

    return fori_loop(batch_max(-(-count // chunk)), turn, call.otherwise)
