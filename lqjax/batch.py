"""`sweep`: many problems, in chunks, on all devices."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from lqjax.passes.shared.report import Report
from lqjax.passes.stiff.state import TABLE_BYTES
from lqjax.problems.base import Model
from lqjax.problems.functions import TimeFunction
from lqjax.problems.limits import device_memory, require_memory
from lqjax.shapes import Flag, Tree
from lqjax.solving import options
from lqjax.solving.failures import among, failure
from lqjax.solving.interface import Solver
from lqjax.solving.solution import Solution
from lqjax.solving.solver import read_request, solve
from lqjax.tracing import compilation
from lqjax.tracing.jaxprs import largest_array, leaves_read
from lqjax.tracing.rare import Retry
from lqjax.tracing.threads import cores, on_threads
from lqjax.tracing.trees import is_key, is_staging, is_traced, pick, put, take, zeros_like

# On a CPU, the default chunk has as many members as fill this with their solutions.
_CPU_CHUNK_BYTES = 2**25
_LARGEST_CPU_CHUNK = 1024
# Each thread gets at least this many chunks, so that none waits long for another.
_CHUNKS_EACH = 8
# Elsewhere it fills this share of the memory. A member's work takes a multiple of its solution.
_SHARE, _WORK = 0.5, 8
# The stiff pass holds a table, which may be far larger than the solution, and is copied in loops.
_TABLE_COPIES = 4


def sweep(
    make_problem: Callable[[Any], Model],
    params: Any,
    *,
    select: Callable[[Solution], Any] | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | int | None = None,
    progress: bool = True,
    **solve_options: Any,
) -> Any:
    """Solve `make_problem(entry)` for each entry along the leading axis of `params`.

    It uses all cores of a CPU. A member that fails has its own `status` and NaN results, and costs
    no other member anything. Under `jax.distributed`, call it with the same arguments in every
    process; each gets the whole result. Under a JAX transformation it runs in chunks on one device,
    with no progress bar.

    Args:
        make_problem: Builds one problem from one entry. JAX traces it.
        params: A pytree of arrays with a common leading axis.
        select: Keep only this function of each `Solution`. Include `status` to learn causes.
        batch_size: Members solved at once, over all devices or cores. It bounds the working
            memory. By default a chunk fits a CPU's cache, or half of any other device's memory.
        devices: The devices to share the work, or how many. By default, those of the mesh
            that is set, or all.
        progress: Show a progress bar.
        **solve_options: `method`, `steps`, `rtol`, `ts` and `guess`, as for `solve`.

    Returns:
        The stacked `Solution`, or the stacked results of `select`.
    """
    params, count = _read_params(params)
    throw, keep = solve_options.pop("throw", False), select or (lambda solution: solution)
    build = lambda entry: options.read_model(make_problem(entry))
    batch_size = None if batch_size is None else options.read_count(batch_size, "batch_size")
    mesh, first = _read_mesh(devices), jax.tree.map(_member_type, params)
    traced, sample = jax.make_jaxpr(build, return_shape=True)(first)
    if is_staging() or is_traced((params, traced.consts, solve_options)):
        return _traced_sweep(build, keep, params, batch_size, solve_options)

    # Members may have different horizons, so ts is checked against each during its solve.
    request = read_request(sample._with(T=None), **solve_options).uniform()
    shapes = jax.eval_shape(lambda problem: request.attempt(problem, False)[0], sample)
    threads = _threads(mesh, sample)
    size = _chunk_size(batch_size, count, _bytes(shapes), mesh, threads)
    kept = jax.eval_shape(keep, shapes)
    what = f"The results of {count:,} solves"
    require_memory(2 * count * _bytes(kept), what, "Keep less, with select or ts.")
    failures = _Failures(count) if throw else None
    run = _chunk_runner(
        lambda entry: build(_keyed(entry, first)), keep, request, shapes, mesh, threads, failures
    )
    params = jax.tree.map(np.asarray, _unkeyed(params))
    foreign = not jax.sharding.get_mesh().empty and mesh != jax.sharding.get_mesh()
    with jax.set_mesh(mesh) if foreign else contextlib.nullcontext():
        results = _collect(run, params, jax.eval_shape(_unkeyed, kept), size, progress)
    if failures is not None:
        failures.raise_first()
    return _keyed(jax.tree.map(jnp.asarray, results), kept)


@dataclass
class _Failures:
    """Counts the failed members of a sweep, and keeps the first."""

    count: int
    failed: int = 0
    first: tuple[int, tuple[Model, Report]] | None = None

    @staticmethod
    def evidence(solution: Solution) -> tuple[Model, Report]:
        return solution._problem, solution._record.report

    def add(self, evidence: tuple[Model, Report], members: range) -> None:
        _, reports = evidence
        failed = np.flatnonzero(np.asarray(reports.cause)[: len(members)])
        self.failed += len(failed)
        if len(failed) and self.first is None:
            self.first = members[failed[0]], take(evidence, int(failed[0]))

    def raise_first(self) -> None:
        if self.first is not None:
            member, evidence = self.first
            raise failure(*evidence, among(self.failed, self.count, member))


def _member_type(stack: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(stack.shape[1:], jax.typeof(stack).dtype)


def _unkeyed(tree: Tree) -> Tree:
    """NumPy cannot hold random keys, so they travel as their data."""
    return jax.tree.map(lambda a: jax.random.key_data(a) if is_key(a) else a, tree)


def _keyed(tree: Tree, like: Tree) -> Tree:
    wrap = lambda a, b: jax.random.wrap_key_data(a, dtype=b.dtype) if is_key(b) else a
    return jax.tree.map(wrap, tree, like)


def _traced_sweep(
    build: Callable, keep: Callable, params: Tree, batch_size: int | None, solve_options: dict
) -> Tree:
    """A trace does not say where it will run, so by default only memory limits its chunks."""
    member = lambda entry: solve(build(entry), throw=False, **solve_options)
    count = len(jax.tree.leaves(params)[0])
    if batch_size is None:
        traced, shapes = jax.make_jaxpr(member, return_shape=True)(
            jax.tree.map(_member_type, params)
        )
        batch_size = _fitting(_bytes(shapes), device_memory(), largest_array(traced))
    solve_chunk = jax.vmap(lambda entry: keep(member(entry)))
    if batch_size >= count:
        return solve_chunk(params)
    chunks = -(-count // batch_size)
    members = _padded(0, chunks * -(-count // chunks), count).reshape(chunks, -1)
    results = lax.map(solve_chunk, take(params, members))
    return jax.tree.map(lambda a: a.reshape(members.size, *a.shape[2:])[:count], results)


def _padded(first: int, size: int, count: int) -> np.ndarray:
    """The last chunk repeats its last member, so that it has the shape already compiled."""
    return np.minimum(np.arange(first, first + size), count - 1)


def _fitting(solution_bytes: float, memory: float, table_bytes: float = 0) -> int:
    work = _WORK * solution_bytes + _TABLE_COPIES * table_bytes
    return int(np.clip(_SHARE * memory / work, 1, 2**31))


def _threads(mesh: Mesh, problem: Model) -> int:
    """Several devices share each chunk; the cores of one CPU take a chunk each."""
    alone = mesh.size == 1 and jax.sharding.get_mesh().empty
    # A function is read at many times at once, and two batched LAPACK calls can deadlock.
    functions = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, TimeFunction))
    safe = not any(isinstance(f, TimeFunction) and f.program.calls_lapack for f in functions)
    return cores() if alone and safe and mesh.local_devices[0].platform == "cpu" else 1


def _chunk_size(
    asked: int | None, count: int, solution_bytes: int, mesh: Mesh, threads: int = 1
) -> int:
    """Rounded up, so that every device gets as many members."""
    device = mesh.local_devices[0]
    if device.platform == "cpu":
        each = int(np.clip(_CPU_CHUNK_BYTES // solution_bytes, 1, _LARGEST_CPU_CHUNK))
    else:
        each = _fitting(solution_bytes, device_memory(device))
    if threads > 1:
        # A power of two, so that sweeps of like size share a program.
        share = 1 << max(count // (_CHUNKS_EACH * threads), 1).bit_length() - 1
        return min(max(asked // threads, 1) if asked else each, share)
    return -(-min(asked or mesh.size * each, count) // mesh.size) * mesh.size


def _collect(run: Callable, params: Tree, shapes: Tree, size: int, progress: bool) -> Tree:
    """The results of all chunks, on the host."""
    count = len(jax.tree.leaves(params)[0])
    results = jax.tree.map(lambda a: np.empty((count, *a.shape), a.dtype), shapes)
    parts = [range(first, min(first + size, count)) for first in range(0, count, size)]
    chunks = (take(params, _padded(members.start, size, count)) for members in parts)
    with (
        tqdm(total=count, disable=not progress or jax.process_index() > 0, desc="sweep") as bar,
        contextlib.closing(run(chunks, parts)) as finished,
    ):
        for members, kept in zip(parts, finished, strict=True):
            for total, part in zip(jax.tree.leaves(results), jax.tree.leaves(kept), strict=True):
                total[members.start : members.stop] = np.asarray(part)[: len(members)]
            bar.update(len(members))
    return results


def _chunk_runner(
    build: Callable,
    keep: Callable,
    request: Solver,
    shapes: Solution,
    mesh: Mesh,
    threads: int,
    failures: _Failures | None,
) -> Callable[[Iterator, list[range]], Iterator]:
    """The user's functions are traced anew for each sweep. The solve between them is cached, and
    computes only what they read of a solution."""
    whole = NamedSharding(mesh, PartitionSpec())
    shared = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    outputs = lambda solution: (_unkeyed(keep(solution)), failures and failures.evidence(solution))
    read = leaves_read(outputs, shapes)
    make = jax.jit(jax.vmap(build), out_shardings=shared)
    member = lambda leaves, _: outputs(put(zeros_like(shapes), leaves, read))
    finish = jax.jit(jax.vmap(member), out_shardings=whole)
    place = lambda a: jax.make_array_from_callback(a.shape, shared, a.__getitem__)

    def solved(problems: Model) -> tuple[list[Array], Array]:
        attempt = lambda complete: _solve_shards(problems, request, mesh, complete, read)
        # The times say how many members there are, even if nothing is read.
        return Retry()(attempt), problems.t0

    def run(chunks: Iterator, parts: list[range]) -> Iterator:
        problems = (make(jax.tree.map(place, chunk)) for chunk in chunks)
        with contextlib.closing(on_threads(solved, problems, threads)) as solutions:
            for members, solution in zip(parts, solutions, strict=True):
                kept, evidence = finish(*solution)
                if failures is not None:
                    failures.add(evidence, members)
                yield kept

    return run


def _bytes(tree: Tree) -> int:
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(tree))


def _read_params(params: Any) -> tuple[Tree, int]:
    is_numbers = lambda node: isinstance(node, list | range) and all(np.isscalar(a) for a in node)
    as_array = lambda leaf: leaf if is_traced(leaf) or is_key(leaf) else np.asarray(leaf)
    params = jax.tree.map(as_array, params, is_leaf=is_numbers)
    shapes = [a.shape for a in jax.tree.leaves(params)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            "params must be arrays with one common leading axis that is not empty; "
            f"got shapes {shapes}."
        )
    return params, shapes[0][0]


def _read_mesh(devices: Sequence[Any] | int | None) -> Mesh:
    """By default the mesh that the caller has set, or else all devices."""
    available = jax.devices()
    if devices is None and not (jax.sharding.get_abstract_mesh().empty or is_staging()):
        return jax.sharding.get_mesh()
    if devices is None or (isinstance(devices, int) and 0 < devices <= len(available)):
        devices = available[:devices]
    if isinstance(devices, int) or not len(devices):
        raise ValueError(
            f"devices must be a list of devices, or a number from 1 to {len(available)}; "
            f"got {devices!r}."
        )
    return Mesh(np.array(devices), ("members",))


@compilation.jit(2, 3, 4, shards=True)
def _solve_shards(
    problems: Model, request: Solver, mesh: Mesh, complete: bool, read: tuple[bool, ...]
) -> tuple[list[Array], Flag]:
    """The leaves that are `read` of each solution, and whether any deferred a rare pass.

    Each device runs its own loops, and waits for no other's slowest member.
    """

    def local(problems: Model, request: Solver) -> tuple[list[Array], Flag]:
        def member(problem: Model) -> tuple[list[Array], Flag]:
            solution, deferred = request.attempt(problem, complete)
            return pick(solution, read), deferred

        # Off the CPU, all members of a chunk that needs the stiff pass hold its table at once.
        room = _fitting(0, device_memory(mesh.local_devices[0]), TABLE_BYTES)
        if complete and mesh.local_devices[0].platform != "cpu" and len(problems.t0) > room:
            leaves, deferred = lax.map(member, problems, batch_size=room)
        else:
            leaves, deferred = jax.vmap(member)(problems)
        return leaves, jnp.any(deferred)

    def together(problems: Model, request: Solver) -> tuple[list[Array], Flag]:
        leaves, deferred = local(problems, request)
        return leaves, lax.pmax(deferred.astype(jnp.int32), mesh.axis_names)

    if mesh.size == 1:
        # JAX would make calls that hold a collective wait for each other.
        return local(problems, request)
    specs = (PartitionSpec(mesh.axis_names), PartitionSpec())
    return jax.shard_map(together, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)(
        problems, request
    )
