"""Keeps the cost of compiling for the CPU in check."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from lqjax.tracing.trees import is_staging, is_traced

_CHECK_EVERY = 1.0
_last_check = -_CHECK_EVERY


def make_room() -> None:
    """Drop JAX's compiled code if the process is running out of memory mappings.

    XLA maps each CPU kernel apart, a solve has hundreds, and at Linux's limit the process aborts.
    That takes some eighty different solves. Dropped code is compiled again when it is next needed.
    """
    global _last_check
    if time.monotonic() - _last_check < _CHECK_EVERY:
        return
    _last_check = time.monotonic()
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return
    if used > 0.7 * limit:
        jax.clear_caches()


@functools.cache
def _options() -> dict[str, Any] | None:
    """JAX 0.10 has a second CPU code generator, which takes 40% less time and fewer mappings."""
    if jax.default_backend() != "cpu" or not jax.__version__.startswith("0.10."):
        return None
    return {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}


def jit(*static_argnums: int) -> Callable[[Callable], Callable]:
    """`jax.jit` for a large function. Compiler options apply only to an outermost call."""

    def decorate(function: Callable) -> Callable:
        @functools.wraps(function)
        def traced(*args: Any) -> Any:
            make_room()
            return function(*args)

        nested = jax.jit(traced, static_argnums=static_argnums)
        outermost = functools.cache(
            lambda: jax.jit(traced, static_argnums=static_argnums, compiler_options=_options())
        )

        def call(*args: Any) -> Any:
            if is_staging() or is_traced(args):
                make_room()
                return nested(*args)
            return outermost()(*args)

        return call

    return decorate
