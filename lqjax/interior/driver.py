"""One set of steps, driven by Python where values are concrete and by `lax` in a trace.

The solver is written as *steps*, which compute, and the code between them, which only passes on
their results. Python compiles each step by itself when it is first reached. A step that does not
take the model is then shared by all models of one layout.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from tqdm import tqdm

from lqjax.shapes import Flag, Tree
from lqjax.tracing import compilation
from lqjax.tracing.flow import cond, while_loop
from lqjax.tracing.trees import F, T, present, zeros_like
from lqjax.tracing.turns import in_turn

C = TypeVar("C")

# A solve shows that it is working once it has taken so many seconds.
_PATIENCE = 1.0
#: Where Python drives, its progress bar; else None.
_bar: ContextVar[tqdm | None] = ContextVar("bar", default=None)


@contextlib.contextmanager
def by_python(quiet: bool) -> Iterator[None]:
    """Unless it is `quiet`, a long solve shows its progress in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown: Any = dict(bar_format="solving: iteration {n}, {elapsed}", delay=_PATIENCE, miniters=0)
    # A step may hand NaN or infinity to the next, as the sign of a trial that has failed.
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        tqdm(**shown, leave=False, disable=quiet or not watched) as bar,
        _driving(bar),
    ):
        yield


@contextlib.contextmanager
def _driving(bar: tqdm | None) -> Iterator[None]:
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)


def python_drives() -> bool:
    return _bar.get() is not None


def show_progress(iterations: int = 0) -> None:
    present(_bar.get()).update(iterations)


def step(*static: int, overwrites: tuple[int, ...] = (), cold: bool = False) -> Callable[[F], F]:
    """Marks a step. It reuses the memory of the arguments that it `overwrites`. A `cold` one
    does little work, and only once in a round."""

    def decorate(function: F) -> F:
        alone = compilation.outermost(_driving(None)(function), static, overwrites, cold)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            if not python_drives():
                return function(*args)
            show_progress()
            return alone(*args)

        return cast(F, call)

    return decorate


def repeat(body: Callable[[C], tuple[Flag, C, T]], carry: C) -> tuple[C, T]:
    """Runs `body` at least once. It returns whether to go on, the next carry, and its results."""
    if not python_drives():
        traced = jax.jit(body)
        first = jnp.asarray(True), carry, zeros_like(traced.eval_shape(carry)[2])
        return while_loop(lambda last: last[0], lambda last: traced(last[1]), first)[1:]
    while True:
        goes_on, carry, results = body(carry)
        if not goes_on:
            return carry, results


def branch(condition: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if not python_drives():
        return cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def without_derivative(function: Callable[..., T], *args: Tree) -> T:
    """`function(*args)`. On a CPU the members of a batch take turns at it."""
    return function(*args) if python_drives() else in_turn(function)(*lax.stop_gradient(args))
