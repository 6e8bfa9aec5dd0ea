"""The memory that a device has, and that a program needs."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

from lqjax.shapes import Tree
from lqjax.tracing.allowance import host_memory
from lqjax.tracing.jaxprs import needed, opened


@functools.cache
def device_memory(device: Any = None) -> float:
    """Bytes available on a device, or infinity if the platform does not say."""
    stats = (device or jax.local_devices()[0]).memory_stats()
    return stats["bytes_limit"] if stats and "bytes_limit" in stats else host_memory()


def bytes_of(tree: Tree) -> int:
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(tree))


def reserved_bytes(compiled: Any) -> int:
    """What XLA reserves on each device for a call."""
    memory = compiled.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def peak_bytes(program: Any) -> int:
    """The most that a recorded program's values hold at any one time, its arguments aside.

    It stands for `reserved_bytes` where nothing can be compiled. For solves on a GPU it is from
    0.9 to 2.5 times that.
    """
    return _peak(opened(program), {})


def _peak(jaxpr: Any, known: dict[int, int]) -> int:
    if id(jaxpr) in known:
        return known[id(jaxpr)]
    live, arguments = set(_variables(jaxpr.outvars)), {*jaxpr.invars, *jaxpr.constvars}
    peak = held = _bytes(live - arguments)
    for eqn in reversed(needed(jaxpr)):
        made, read = live.intersection(eqn.outvars), set(_variables(eqn.invars)) - live - arguments
        inside = [_peak(opened(inner), known) for inner in jaxprs_in_params(eqn.params)]
        held += _bytes(read) - _bytes(made)
        peak = max(peak, held + max([_bytes(made), *inside]))
        live |= read
    known[id(jaxpr)] = peak
    return peak


def _variables(atoms: Iterable) -> Iterable:
    return (atom for atom in atoms if not isinstance(atom, Literal))


def _bytes(variables: Iterable) -> int:
    return bytes_of([variable.aval for variable in variables])
