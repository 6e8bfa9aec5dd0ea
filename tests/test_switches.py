"""Switches that lqjax reads from a function's own operations, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lqjax.problems.functions import record


@pytest.mark.newest
def test_signals_vanish_at_the_kinks_in_the_vectors_and_are_differentiable():
    def signals(wall):
        cost = lambda t, x, u: jax.nn.relu(x[0] - wall) ** 2 + jnp.clip(u[0], -1, t)
        return record(cost, float, arguments=(2, 1)).signals(0.5, jnp.array([3.0, 7]), jnp.ones(1))

    assert np.abs(signals(1.0)) == pytest.approx([2, 2, 0.5])
    assert jax.jacrev(signals)(1.0) == pytest.approx([-1, 0, 0])
    assert record(lambda t: jnp.tanh(t) + t**2, float).signals(1.0).shape == (0,)
