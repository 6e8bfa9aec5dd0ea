"""Runs the chunks of a sweep on its devices or threads, and collects their results."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from lqjax.passes.shared.report import Report
from lqjax.problems.base import Model
from lqjax.shapes import Flag, Tree
from lqjax.solving.failures import among, failure
from lqjax.solving.interface import Solver
from lqjax.solving.solution import Solution
from lqjax.sweeping.sizes import Workers
from lqjax.tracing import compilation
from lqjax.tracing.jaxprs import leaves_read
from lqjax.tracing.memory import reserved_bytes
from lqjax.tracing.rare import Retry
from lqjax.tracing.threads import on_threads
from lqjax.tracing.trees import is_key, pick, put, take, zeros_like


@dataclass
class Failures:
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


def unkeyed(tree: Tree) -> Tree:
    """NumPy cannot hold random keys, so they travel as their data."""
    return jax.tree.map(lambda a: jax.random.key_data(a) if is_key(a) else a, tree)


def keyed(tree: Tree, like: Tree) -> Tree:
    wrap = lambda a, b: jax.random.wrap_key_data(a, dtype=b.dtype) if is_key(b) else a
    return jax.tree.map(wrap, tree, like)


def members_from(first: int, size: int, count: int) -> np.ndarray:
    """The last chunk repeats its last member, so that it has the shape already compiled."""
    return np.minimum(np.arange(first, first + size), count - 1)


class Runner:
    """The user's functions are traced anew for each sweep. The solve between them is cached, and
    computes only what they read of a solution."""

    def __init__(
        self,
        build: Callable,
        keep: Callable,
        request: Solver,
        shapes: Solution,
        workers: Workers,
        failures: Failures | None,
    ) -> None:
        self.request, self.workers, self.failures = request, workers, failures
        self.shared = NamedSharding(workers.mesh, PartitionSpec(workers.mesh.axis_names))
        outputs = lambda own: (unkeyed(keep(own)), failures and failures.evidence(own))
        self.read = leaves_read(outputs, shapes)
        member = lambda leaves, _: outputs(put(zeros_like(shapes), leaves, self.read))
        self.make = jax.jit(jax.vmap(build), out_shardings=self.shared)
        self.finish = jax.jit(jax.vmap(member), out_shardings=NamedSharding(workers.mesh, jax.P()))

    def _problems(self, params: Tree, first: int, size: int) -> Model:
        chunk = take(params, members_from(first, size, len(jax.tree.leaves(params)[0])))
        place = lambda a: jax.make_array_from_callback(a.shape, self.shared, a.__getitem__)
        return self.make(jax.tree.map(place, chunk))

    def _arguments(self, problems: Model, complete: bool) -> tuple:
        return problems, self.request, self.workers.mesh, complete, self.read

    def _solved(self, problems: Model) -> tuple[list[Array], Array]:
        attempt = lambda complete: _solve_shards(*self._arguments(problems, complete))
        # The times say how many members there are, even if nothing is read.
        return Retry()(attempt), problems.t0

    def reserved(self, params: Tree, size: int) -> int:
        """The bytes that XLA reserves on each device for a chunk. `collect` reuses its code."""
        arguments = self._arguments(self._problems(params, 0, size), False)
        return reserved_bytes(compilation.compiled(_solve_shards, *arguments))

    def collect(self, params: Tree, shapes: Tree, size: int, progress: bool) -> Tree:
        """The results of all chunks, on the host."""
        count = len(jax.tree.leaves(params)[0])
        results = jax.tree.map(lambda a: np.empty((count, *a.shape), a.dtype), shapes)
        parts = [range(first, min(first + size, count)) for first in range(0, count, size)]
        problems = (self._problems(params, members.start, size) for members in parts)
        with (
            tqdm(total=count, disable=not progress or jax.process_index() > 0, desc="sweep") as bar,
            contextlib.closing(on_threads(self._solved, problems, self.workers.threads)) as solved,
        ):
            for members, solution in zip(parts, solved, strict=True):
                kept, evidence = self.finish(*solution)
                if self.failures is not None:
                    self.failures.add(evidence, members)
                for total, part in zip(*map(jax.tree.leaves, (results, kept)), strict=True):
                    total[members.start : members.stop] = np.asarray(part)[: len(members)]
                bar.update(len(members))
        return results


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
