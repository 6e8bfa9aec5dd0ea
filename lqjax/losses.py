"""What `tune` minimises: the loss of one solve, or the mean over a batch of data."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lqjax.shapes import Flag, Scalar, Tree
from lqjax.solving.options import read_model
from lqjax.solving.solver import read_request, solve
from lqjax.sweeping.sizes import FOR_A_GRADIENT, fitting
from lqjax.tracing.memory import device_memory, peak_bytes


class Loss(NamedTuple):
    """With `data`, `make` and `loss` take an entry of it as their second argument."""

    make: Callable
    loss: Callable
    solve_options: dict[str, Any]
    data: Tree

    def __call__(self, params: Tree, complete: bool) -> tuple[Scalar, Flag]:
        """Infinite if a solve fails; and whether one needs a rare pass, unless `complete`."""
        if self.data is None:
            return self._of(params, complete)
        member, count = partial(self._of, params, complete), len(jax.tree.leaves(self.data)[0])
        # The rare passes bound their own memory.
        program = jax.make_jaxpr(jax.vmap(partial(self._of, params, False)))(self.data)
        chunk = fitting(FOR_A_GRADIENT * peak_bytes(program) / count, device_memory())
        if chunk >= count:
            losses, deferred = jax.vmap(member)(self.data)
        else:
            losses, deferred = lax.map(jax.checkpoint(member), self.data, batch_size=chunk)
        return losses.mean(), deferred.any()

    def _of(self, params: Tree, complete: bool, *entry: Tree) -> tuple[Scalar, Flag]:
        problem = read_model(self.make(params, *entry))
        solution, deferred = read_request(problem, **self.solve_options).attempt(problem, complete)
        value = jnp.asarray(self.loss(solution, *entry))
        if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(
                f"loss must return one real number; got {value.dtype} of shape {value.shape}."
            )
        value = value.reshape(())
        return jnp.where(solution.ok & ~jnp.isnan(value), value, jnp.inf), deferred

    def explain(self, params: Tree) -> NoReturn:
        """Raise the cause of a loss or gradient that is not finite at the start."""
        solved = lambda *entry: solve(self.make(params, *entry), **self.solve_options)
        if self.data is None:
            got = f"{self.loss(solved())}"
        else:
            solutions = jax.vmap(solved)(self.data)
            solutions.raise_for_status()
            losses = np.ravel(jax.vmap(self.loss)(solutions, self.data))
            bad = np.flatnonzero(~np.isfinite(losses))
            got = (
                f"{losses[bad[0]]} for member {bad[0]} of data" if len(bad) else f"{losses.mean()}"
            )
        raise ValueError(f"loss and its gradient must be finite at the start; got a loss of {got}.")
