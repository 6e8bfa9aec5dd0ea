"""A weight that stays valid while it is trained."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.entries import symmetric_part
from lqjax.linalg.products import matmul
from lqjax.problems.arrays import as_real, concrete, default_dtype, note_precision, on_device
from lqjax.problems.checks import require_definite, require_finite, warn_if_asymmetric
from lqjax.tracing.trees import is_float, lenient


class PositiveDefinite(eqx.Module):
    """A trainable weight that is positive definite whatever its leaves hold.

    It is accepted wherever a weight is. It stores M = D L Lᵀ D, with L unit lower triangular
    and the logarithms of the diagonal D, so a step in its leaves is free of the units of M.

    Args:
        M: The starting value: a positive number, a positive definite matrix, or one of either
            for each player along a leading axis.
    """

    log_scale: Array
    lower: Array | None

    @lenient
    def __init__(self, M: Any) -> None:
        note_precision(M)
        given = as_real(M, "M")
        if given.ndim > 1 and given.shape[-1] != given.shape[-2]:
            raise ValueError(f"M must be a square matrix; got shape {given.shape}.")
        dtype = jnp.result_type(given) if is_float(given) else default_dtype()
        if (values := concrete(given)) is not None:
            size = given.shape[-1] if given.ndim > 1 else 1
            stack = values.reshape(-1, size, size)
            require_finite(stack, lambda _: "M")
            warn_if_asymmetric(stack, lambda _: "M", dtype)
            require_definite(stack, lambda _: "M", dtype)
        matrix = on_device(given, dtype)
        if matrix.ndim < 2:
            self.log_scale, self.lower = jnp.log(matrix) / 2, None
        else:
            factor = jnp.linalg.cholesky(symmetric_part(matrix))
            scale = jnp.diagonal(factor, axis1=-2, axis2=-1)
            rows, columns = np.tril_indices(matrix.shape[-1], -1)
            self.log_scale = jnp.log(scale)
            self.lower = (factor / scale[..., None])[..., rows, columns]

    @property
    @lenient
    def value(self) -> Array:
        """The weight, in the shape it was given."""
        scale = jnp.exp(self.log_scale)
        if self.lower is None:
            return scale**2
        size = scale.shape[-1]
        unit = jnp.broadcast_to(jnp.eye(size, dtype=scale.dtype), (*scale.shape, size))
        factor = scale[..., None] * unit.at[..., *np.tril_indices(size, -1)].set(self.lower)
        return symmetric_part(matmul(factor, factor.mT))
