"""`jit` for lqjax's large functions, with a bound on the compiled code that they keep."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast
from weakref import WeakSet

import jax

from lqjax.tracing.sharding import on_users_mesh
from lqjax.tracing.trees import F, is_staging, is_traced, lenient

# A call that takes this many seconds may have compiled something.
_SLOW = 0.1


def _mappings() -> tuple[float, float]:
    """The memory mappings that this process uses, and may use."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n"), limit
    except (OSError, ValueError):
        return 0, math.inf


class _Cache:
    """lqjax's own jitted functions.

    XLA maps each CPU kernel apart, a solve has hundreds, and at Linux's limit the process aborts.
    So their code is dropped once half of the mappings that were free after the last drop are gone.
    """

    def __init__(self) -> None:
        self.functions: WeakSet[Any] = WeakSet()
        self._baseline = math.inf

    def jit(self, function: Callable, **options: Any) -> Callable:
        self.functions.add(jitted := jax.jit(function, **options))
        return jitted

    def bound(self) -> None:
        used, limit = _mappings()
        self._baseline = min(self._baseline, used)
        if used - self._baseline > (limit - self._baseline) / 2:
            for function in list(self.functions):
                function.clear_cache()
            self._baseline = math.inf


_cache = _Cache()
_outermost: dict[Callable, Callable] = {}


@functools.cache
def _options() -> dict[str, Any] | None:
    """JAX 0.10 has a second CPU code generator, which takes 40% less time and fewer mappings."""
    if jax.default_backend() != "cpu" or not jax.__version__.startswith("0.10."):
        return None
    return {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}


def _on_mesh(function: Callable, static: Sequence[int], shards: bool = False) -> Callable:
    @functools.wraps(function)
    @lenient
    def traced(*args: Any) -> Any:
        if shards:
            return function(*args)
        merged = lambda arrays: (arrays.get(i, a) for i, a in enumerate(args))
        arrays = {i: a for i, a in enumerate(args) if i not in static}
        return on_users_mesh(lambda arrays: function(*merged(arrays)), arrays)

    return traced


def _with_options(
    traced: Callable, own: dict[str, Any] | None = None, **options: Any
) -> Callable[[], Any]:
    """Compiler options apply only to an outermost call, and need a backend to have started."""
    both = lambda: (_options() or {}) | (own or {}) or None
    return functools.cache(lambda: _cache.jit(traced, **options, compiler_options=both()))


def _bounded(jitted: Callable, args: Sequence) -> Any:
    start = time.monotonic()
    result = jitted(*args)
    if time.monotonic() - start > _SLOW:
        _cache.bound()
    return result


def jit(*static_argnums: int, shards: bool = False) -> Callable[[F], F]:
    """`jax.jit` for a large function. One that `shards` its own work sees the mesh as it is."""

    def decorate(function: F) -> F:
        traced = _on_mesh(function, static_argnums, shards)
        nested = _cache.jit(traced, static_argnums=static_argnums)
        alone = _with_options(traced, static_argnums=static_argnums)
        call = lambda *args: _bounded(nested if is_staging() or is_traced(args) else alone(), args)
        _outermost[call] = alone
        return cast(F, call)

    return decorate


def outermost(function: F, static: Sequence[int], donated: Sequence[int], cold: bool) -> F:
    """`jit`, for a function that is called only with concrete values and outside any trace.

    A `cold` one runs so seldom that it is not optimised, which halves the time to compile it.
    """
    options = dict(static_argnums=static, donate_argnums=donated)
    alone = _with_options(
        _on_mesh(function, static),
        {"xla_backend_optimization_level": 0} if cold else None,
        **options,
    )
    return cast(F, lambda *args: _bounded(alone(), args))


def compiled(function: Callable, *args: Any) -> jax.stages.Compiled:
    """The code that a function from `jit` runs for these arguments."""
    return _outermost[function]().lower(*args).compile()
