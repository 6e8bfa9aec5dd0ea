"""A loop that repeats an attempt until a review is content, differentiated in its last round."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.shapes import Flag, Tree
from lqjax.tracing.chunks import Call, where_needed
from lqjax.tracing.flow import given_any, pack, unpack, while_loop
from lqjax.tracing.jaxprs import leaves_read, traced_once
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rare import has_rare_passes, on_demand
from lqjax.tracing.rules import Watch, arrays, moving, no_tangent
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import lenient, pick, present, put, select, shaped_as, zeros_like


class Verdict(NamedTuple):
    """Whether to start over, the settings for that, and the review with its findings.

    In a batch, a member that is content has its last round reviewed again, and must stay content.
    """

    again: Flag
    settings: Any
    review: Any


class Detour(NamedTuple):
    """A rare attempt. Where the settings call for it, its result replaces the ordinary one's."""

    called_for: Callable[[Any], Flag]
    #: Takes the pair of the inputs and the settings.
    attempt: Callable[[tuple[Any, Any]], Tree]


def in_rounds(
    attempt: Callable[[Any, Any], Tree],
    inputs: Tree,
    settings: Tree,
    review: Any,
    detour: Detour | None = None,
) -> tuple[Any, Verdict]:
    """The last `attempt(inputs, settings)`, and the `review(inputs, settings, result)` of it.

    `review` is a pytree. Only `inputs` are differentiated.
    """
    first = Verdict(jnp.asarray(True), *lax.stop_gradient((settings, review)))
    inputs, first = varying((inputs, first))
    program, result = traced_once(attempt, inputs, first.settings)
    plan = _Plan(program, result, [], detour if has_rare_passes() else None)
    leaves, verdict = _rounds(plan, inputs, first)
    return plan.split(leaves)[0], verdict


class _Plan(NamedTuple):
    #: Gives the leaves of a round's result, and then those that are kept for a derivative.
    program: Callable[[Tree, Tree], list[Array]]
    #: The shapes of those two parts.
    result: Tree
    kept: list
    detour: Detour | None

    def split(self, leaves: list[Array]) -> tuple[Tree, list[Array]]:
        count = len(jax.tree.leaves(self.result))
        return shaped_as(self.result, leaves[:count]), leaves[count:]


class _State(NamedTuple):
    """Between rounds. The scalars of the settings and of the result are packed."""

    verdict: Verdict
    result: Tree
    kept: list[Array]


class _Loop:
    """Takes the rounds, with no derivative. In a batch, all ordinary attempts of a round come
    before its detours, and only members that are not yet content take either."""

    def __init__(self, plan: _Plan, inputs: Tree, first: Verdict) -> None:
        self.plan, self.inputs = plan, inputs
        self.settings_of = partial(unpack, like=first.settings)
        blank = zeros_like((jax.eval_shape(pack, plan.result), plan.kept))
        self.start = start = varying(_State(first._replace(settings=pack(first.settings)), *blank))
        review, verdict = traced_once(self._review, inputs, start.verdict, start.result)
        self.review = lambda *args: shaped_as(verdict, review(*args))
        self.reviewed = leaves_read(partial(self.review, inputs, start.verdict), start.result)

    def _review(self, inputs: Tree, last: Verdict, result: Tree) -> Verdict:
        settings, result = self.settings_of(last.settings), unpack(result, self.plan.result)
        verdict = last.review(inputs, settings, result)
        return verdict._replace(settings=pack(verdict.settings))

    def _ordinary(self, args: tuple[Tree, Tree]) -> tuple[Tree, list[Array]]:
        result, kept = self.plan.split(self.plan.program(args[0], self.settings_of(args[1])))
        return pack(result), kept

    def _rare(self, args: tuple[Tree, Tree]) -> Tree:
        return pack(present(self.plan.detour).attempt((args[0], self.settings_of(args[1]))))

    def _another(self, last: _State) -> _State:
        args = self.inputs, last.verdict.settings
        reviewed, detour = self.reviewed, self.plan.detour
        if self.plan.kept:
            # For a derivative all repeat their last round, which costs less than a second tape.
            again, (result, kept) = jnp.asarray(True), self._ordinary(args)
        else:
            # What no review reads starts blank, so that XLA can drop it if nothing else does.
            start = put(self.start.result, pick(last.result, reviewed), reviewed)
            attempt = where_needed(lambda args: self._ordinary(args)[0], rare=False)
            again, kept = given_any(last.verdict.again), []
            result = attempt(Call(again, args, start))
        if detour is not None:
            needed = again & detour.called_for(self.settings_of(args[1]))
            result = where_needed(jax.jit(self._rare), rare=True)(Call(needed, args, result))
        result = put(select(again, result, last.result), pick(result, reviewed), reviewed)
        return _State(self.review(self.inputs, last.verdict, result), result, kept)

    def run(self) -> tuple[list[Array], Verdict]:
        going = lambda last: batch_max(last.verdict.again)
        verdict, result, kept = while_loop(going, self._another, self.start)
        leaves = jax.tree.leaves(unpack(result, self.plan.result))
        return leaves + kept, verdict._replace(settings=self.settings_of(verdict.settings))


def _rounds(plan: _Plan, inputs: Tree, first: Verdict) -> tuple[list[Array], Verdict]:
    run = jax.custom_jvp(lenient(lambda *args: _Loop(plan, *arrays(args)).run()))

    @partial(run.defjvp, symbolic_zeros=True)
    @lenient
    def _(primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
        (inputs, first), mask, watch = arrays(primals), moving(tangents[0]), Watch()

        def linearised(inputs: Tree, settings: Tree) -> tuple[list[Array], Callable]:
            """Each round keeps what its derivative would need, so that none is repeated for it."""
            both = lambda leaves: (pick(leaves, watch.moved(leaves)), leaves)
            moved = lambda active: both(watch(plan.program(put(inputs, active, mask), settings)))
            _, push, leaves = jax.linearize(moved, pick(inputs, mask), has_aux=True)
            return leaves, push

        keeping, kept = traced_once(linearised, inputs, first.settings)
        longer = plan._replace(program=keeping, kept=plan.split(jax.tree.leaves(kept))[1])
        found, verdict = _rounds(longer, inputs, first)
        (leaves, push), changes = shaped_as(kept, found), pick(tangents[0], mask)
        moves, after = watch.moved(leaves), Watch()

        def last_round(active: list[Array], own: list[Array]) -> list[Array]:
            """Only its derivative is read."""
            result, rest = plan.split(put(leaves, own, moves))
            if plan.detour is not None:
                args = put(inputs, active, mask), verdict.settings
                call = Call(plan.detour.called_for(verdict.settings), args, result)
                result = on_demand(plan.detour.attempt, call)
            return after([*jax.tree.leaves(result), *rest])

        at = pick(inputs, mask), pick(leaves, moves)
        changes = jax.jvp(last_round, at, (changes, push(changes)))[1]
        still, no_verdict = jax.tree.map(no_tangent, (leaves, verdict))
        moves = after.moved(leaves)
        return (leaves, verdict), (put(still, pick(changes, moves), moves), no_verdict)

    return run(inputs, first)
