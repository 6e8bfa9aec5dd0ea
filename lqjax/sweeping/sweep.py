"""`sweep`: many problems, in chunks, on all devices."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from lqjax.problems.base import Model
from lqjax.problems.limits import require_memory
from lqjax.shapes import Tree
from lqjax.solving import options
from lqjax.solving.solution import Solution
from lqjax.solving.solver import read_request, solve
from lqjax.sweeping.runner import Failures, Runner, keyed, members_from, unkeyed
from lqjax.sweeping.sizes import FOR_A_GRADIENT, Workers, fitting
from lqjax.tracing.memory import bytes_of, device_memory, peak_bytes
from lqjax.tracing.trees import is_key, is_staging, is_traced, take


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
            memory. By default a chunk fits a CPU's cache, and at most half of a device's memory.
        devices: The devices to share the work, or how many. By default, those of the mesh
            that is set, or all.
        progress: Show a progress bar.
        **solve_options: The options of `solve`, such as `rtol`, `ts` and `guess`.

    Returns:
        The stacked `Solution`, or the stacked results of `select`.
    """
    params, count = read_batch(params, "params")
    throw, keep = solve_options.pop("throw", False), select or (lambda solution: solution)
    build = lambda entry: options.read_model(make_problem(entry))
    batch_size = None if batch_size is None else options.read_count(batch_size, "batch_size")
    mesh, first = _read_mesh(devices), jax.tree.map(_member_type, params)
    traced, sample = jax.make_jaxpr(build, return_shape=True)(first)
    if is_staging() or is_traced((params, traced.consts, solve_options)):
        return _traced_sweep(build, keep, params, batch_size, solve_options)

    # Members may have different horizons, so ts is checked against each during its solve.
    request = read_request(sample._with(T=None), **solve_options).uniform()
    ordinary = lambda problem: request.attempt(problem, False)[0]
    program, shapes = jax.make_jaxpr(ordinary, return_shape=True)(sample)
    kept, workers = jax.eval_shape(keep, shapes), Workers.of(mesh, sample)
    what = f"The results of {count:,} solves"
    require_memory(2 * count * bytes_of(kept), what, "Keep less, with select or ts.")
    params, failures = jax.tree.map(np.asarray, unkeyed(params)), Failures(count) if throw else None
    make = lambda entry: build(keyed(entry, first))
    runner = Runner(make, keep, request, shapes, workers, failures)
    foreign = not jax.sharding.get_mesh().empty and mesh != jax.sharding.get_mesh()
    with jax.set_mesh(mesh) if foreign else contextlib.nullcontext():
        size = workers.chunk(batch_size, count, program)
        if batch_size is None:
            size = workers.within_memory(size, runner.reserved(params, size))
        results = runner.collect(params, jax.eval_shape(unkeyed, kept), size, progress)
    if failures is not None:
        failures.raise_first()
    return keyed(jax.tree.map(jnp.asarray, results), kept)


def _member_type(stack: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(stack.shape[1:], jax.typeof(stack).dtype)


def _traced_sweep(
    build: Callable, keep: Callable, params: Tree, batch_size: int | None, solve_options: dict
) -> Tree:
    """A trace does not say where it will run, so by default only memory limits its chunks."""
    count = len(jax.tree.leaves(params)[0])
    batch_size = batch_size or _traced_chunk(build, params, count, solve_options)
    solve_chunk = jax.vmap(lambda entry: keep(solve(build(entry), throw=False, **solve_options)))
    if batch_size >= count:
        return solve_chunk(params)
    chunks = -(-count // batch_size)
    members = members_from(0, chunks * -(-count // chunks), count).reshape(chunks, -1)
    # A gradient solves each chunk again, rather than keep the tapes of all.
    results = lax.map(jax.checkpoint(solve_chunk, prevent_cse=False), take(params, members))
    return jax.tree.map(lambda a: a.reshape(members.size, *a.shape[2:])[:count], results)


def _traced_chunk(build: Callable, params: Tree, count: int, solve_options: dict) -> int:
    """A trace does not say whether it will be differentiated, so there is room for that."""

    def most(complete: bool) -> int:
        def member(entry: Tree) -> Solution:
            problem = build(entry)
            return read_request(problem, **solve_options).uniform().attempt(problem, complete)[0]

        program = jax.make_jaxpr(member)(jax.tree.map(_member_type, params))
        return fitting(FOR_A_GRADIENT * peak_bytes(program), device_memory())

    # The rare passes bound their own memory, but to leave them out takes another trace.
    return count if most(True) >= count else most(False)


def read_batch(params: Any, name: str) -> tuple[Tree, int]:
    """Arrays with a common leading axis, and its length."""
    is_numbers = lambda node: isinstance(node, list | range) and all(np.isscalar(a) for a in node)
    as_array = lambda leaf: leaf if is_traced(leaf) or is_key(leaf) else np.asarray(leaf)
    params = jax.tree.map(as_array, params, is_leaf=is_numbers)
    shapes = [a.shape for a in jax.tree.leaves(params)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"{name} must be arrays with one common leading axis that is not empty; "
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
