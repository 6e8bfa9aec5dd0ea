"""How many members a sweep solves at once."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from lqjax.problems.base import Model
from lqjax.problems.functions import TimeFunction
from lqjax.tracing.allowance import cores
from lqjax.tracing.memory import bytes_of, device_memory, peak_bytes

# On a CPU, the default chunk has as many members as fill this with their solutions.
_CPU_CHUNK_BYTES = 2**25
_LARGEST_CPU_CHUNK = 1024
# Each thread gets at least this many chunks, so that none waits long for another.
_CHUNKS_EACH = 8
# A chunk is meant to fill the first share of the memory. Only past the second is it compiled again,
# smaller. The rest is for the rare passes, and for the results of the chunk before.
_SHARE, _MOST = 0.4, 0.5
#: A gradient takes about this many times the memory of its solve.
FOR_A_GRADIENT = 6


def fitting(member_bytes: float, memory: float) -> int:
    return int(np.clip(_SHARE * memory / member_bytes, 1, 2**31))


class Workers(NamedTuple):
    """Several devices share each chunk; the threads of one CPU take a chunk each."""

    mesh: Mesh
    threads: int

    @classmethod
    def of(cls, mesh: Mesh, problem: Model) -> "Workers":
        alone = mesh.size == 1 and jax.sharding.get_mesh().empty
        # A function is read at many times at once, and two batched LAPACK calls can deadlock.
        functions = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, TimeFunction))
        safe = not any(isinstance(f, TimeFunction) and f.program.calls_lapack for f in functions)
        on_cpu = mesh.local_devices[0].platform == "cpu"
        return cls(mesh, cores() if alone and safe and on_cpu else 1)

    @property
    def memory(self) -> float:
        """What one chunk may have of one device's."""
        return device_memory(self.mesh.local_devices[0]) / self.threads

    def chunk(self, asked: int | None, count: int, program: Any) -> int:
        """For members that each run this recorded `program`. Every device gets as many."""
        devices, threads = self.mesh.size, self.threads
        if self.mesh.local_devices[0].platform == "cpu":
            cached = _CPU_CHUNK_BYTES // bytes_of(program.out_avals)
            each = int(np.clip(cached, 1, _LARGEST_CPU_CHUNK))
        else:
            each = fitting(peak_bytes(program), self.memory)
        if threads > 1:
            # A power of two, so that sweeps of like size share a program.
            share = 1 << max(count // (_CHUNKS_EACH * threads), 1).bit_length() - 1
            return min(max(asked // threads, 1) if asked else each, share)
        return -(-min(asked or devices * each, count) // devices) * devices

    def within_memory(self, chunk: int, reserved: int) -> int:
        """The `chunk`, unless XLA has `reserved` too much for it on each device."""
        if reserved <= _MOST * self.memory:
            return chunk
        return self.mesh.size * fitting(reserved * self.mesh.size / chunk, self.memory)
