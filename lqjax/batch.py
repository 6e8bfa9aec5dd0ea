"""`sweep`: many problems, in chunks, on all devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from lqjax.problems.base import LinearQuadratic
from lqjax.problems.limits import require_memory
from lqjax.shapes import Tree
from lqjax.solving import options
from lqjax.solving.solution import Solution
from lqjax.solving.solver import Request, solve
from lqjax.tracing import compilation
from lqjax.tracing.trees import is_staging, is_traced, take

_AXIS = "members"
# The default chunk on each device: as many members as fill this with their solutions.
_CHUNK_BYTES = 2**25
_LARGEST_CHUNK = 1024


def sweep(
    make_problem: Callable[[Any], LinearQuadratic],
    params: Any,
    *,
    select: Callable[[Solution], Any] | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | int | None = None,
    progress: bool = True,
    **solve_options: Any,
) -> Any:
    """Solve `make_problem(entry)` for each entry along the leading axis of `params`.

    A member that fails has its own `status` and NaN results, and costs no other member anything.
    Under `jax.distributed`, call it with the same arguments in every process; each gets the whole
    result. Under a JAX transformation it runs in chunks on one device, with no progress bar.

    Args:
        make_problem: Builds one problem from one entry. JAX traces it.
        params: A pytree of arrays with a common leading axis.
        select: Keep only this function of each `Solution`. Include `status` to learn causes.
        batch_size: Members solved at once, over all devices. It bounds the working memory.
        devices: The devices to share the work, or how many. By default, all.
        progress: Show a progress bar.
        **solve_options: `method`, `steps`, `rtol` and `ts`, as for `solve`.

    Returns:
        The stacked `Solution`, or the stacked results of `select`.
    """
    params, count = _read_params(params)
    throw, keep = solve_options.pop("throw", False), select or (lambda solution: solution)
    build = lambda entry: options.read_problem(make_problem(entry))
    batch_size = None if batch_size is None else options.read_count(batch_size, "batch_size")
    mesh = Mesh(np.array(_read_devices(devices)), (_AXIS,))
    sample = build(take(params, 0)) if is_traced(params) else jax.jit(build)(take(params, 0))
    if is_staging() or is_traced((params, sample, solve_options)):
        one = lambda entry: keep(solve(build(entry), throw=False, **solve_options))
        return lax.map(one, params, batch_size=min(batch_size or _LARGEST_CHUNK, count))

    # Members may have different horizons, so ts is checked against each during its solve.
    request = Request.read(sample._with(T=None), **solve_options)
    shapes = jax.eval_shape(lambda problem: request.attempt(problem, False)[0], sample)
    size = _chunk_size(batch_size, count, _bytes(shapes), mesh.size)
    results = _allocate(jax.eval_shape(keep, shapes), count)
    run = _chunk_runner(build, keep, request, mesh, throw)
    with tqdm(total=count, disable=not progress or jax.process_index() > 0, desc="sweep") as bar:
        for first in range(0, count, size):
            # The last chunk repeats its last member, so that it has the shape already compiled.
            kept = run(take(params, np.minimum(np.arange(first, first + size), count - 1)))
            real = min(size, count - first)
            for total, part in zip(jax.tree.leaves(results), jax.tree.leaves(kept), strict=True):
                total[first : first + real] = np.asarray(part)[:real]
            bar.update(real)
    return jax.tree.map(jnp.asarray, results)


def _chunk_size(asked: int | None, count: int, solution_bytes: int, devices: int) -> int:
    """Rounded up, so that every device gets as many members."""
    default = devices * int(np.clip(_CHUNK_BYTES // solution_bytes, 1, _LARGEST_CHUNK))
    return -(-min(asked or default, count) // devices) * devices


def _allocate(shapes: Tree, count: int) -> Tree:
    what = f"The results of {count:,} solves"
    require_memory(2 * count * _bytes(shapes), what, "Keep less, with select or ts.")
    return jax.tree.map(lambda a: np.empty((count, *a.shape), a.dtype), shapes)


def _chunk_runner(
    build: Callable, keep: Callable, request: Request, mesh: Mesh, throw: bool
) -> Callable[[Tree], Tree]:
    """The user's functions are traced anew for each sweep; the solve between them is cached."""
    whole, shared = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(_AXIS))
    make = jax.jit(jax.vmap(build), out_shardings=shared)
    finish = jax.jit(jax.vmap(keep), out_shardings=whole)
    gather = jax.jit(lambda solutions: solutions, out_shardings=whole)

    def run(chunk: Tree) -> Tree:
        place = lambda a: jax.make_array_from_callback(a.shape, shared, a.__getitem__)
        problems = make(jax.tree.map(place, chunk))
        solutions, deferred = _solve_shards(problems, request, mesh, False)
        if deferred:
            solutions, _ = _solve_shards(problems, request, mesh, True)
        if throw:
            gather(solutions).raise_for_status()
        return finish(solutions)

    return run


def _bytes(tree: Tree) -> int:
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(tree))


def _read_params(params: Any) -> tuple[Tree, int]:
    is_numbers = lambda node: isinstance(node, list | range) and all(np.isscalar(a) for a in node)
    as_array = lambda leaf: leaf if is_traced(leaf) or _is_key(leaf) else np.asarray(leaf)
    params = jax.tree.map(as_array, params, is_leaf=is_numbers)
    shapes = [a.shape for a in jax.tree.leaves(params)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            "params must be arrays with one common leading axis that is not empty; "
            f"got shapes {shapes}."
        )
    return params, shapes[0][0]


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _read_devices(devices: Sequence[Any] | int | None) -> list[Any]:
    available = jax.devices()
    if devices is None:
        return available
    if isinstance(devices, int) and 0 < devices <= len(available):
        return available[:devices]
    if isinstance(devices, int) or not len(devices):
        raise ValueError(
            f"devices must be a list of devices, or a number from 1 to {len(available)}; "
            f"got {devices!r}."
        )
    return list(devices)


@compilation.jit(2, 3)
def _solve_shards(problems: LinearQuadratic, request: Request, mesh: Mesh, careful: bool) -> Tree:
    """Each device runs its own loops, and waits for no other's slowest member."""

    def local(problems: LinearQuadratic, request: Request) -> Tree:
        solutions, deferred = jax.vmap(lambda problem: request.attempt(problem, careful))(problems)
        return solutions, lax.pmax(jnp.any(deferred).astype(jnp.int32), _AXIS)

    specs = (PartitionSpec(_AXIS), PartitionSpec())
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)(
        problems, request
    )
