"""A rare branch in a batch that does not take turns, as on a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import lqjax as lq
from lqjax.tracing import chunks
from lqjax.tracing.chunks import Call, in_chunks
from lqjax.tracing.memory import peak_bytes, reserved_bytes

TABLE = 10_000


def branch(call):
    x, power = call.args
    table = lambda: jnp.sort(x * jnp.linspace(1, 0, TABLE) ** power)[-2:]
    return lax.cond(call.needed, table, lambda: call.otherwise)


def expected(needed, x, power, otherwise):
    x, power = np.broadcast_arrays(x, power)
    found = np.stack([x * (1 - 1 / (TABLE - 1)) ** power, x], axis=-1)
    return np.where(np.expand_dims(needed, -1), found, otherwise)


def chunked(needed, x, power, otherwise):
    return in_chunks(branch)(Call(needed, (x, power), otherwise))


@pytest.fixture
def room_for(monkeypatch):
    member = peak_bytes(jax.make_jaxpr(branch)(Call(True, (1.0, 2.0), np.zeros(2))))
    bytes_for = lambda members: (members + 0.5) * member / chunks._SHARE
    return lambda members: monkeypatch.setattr(chunks, "device_memory", lambda: bytes_for(members))


@pytest.mark.parametrize("share", [0, 0.3, 1])
@pytest.mark.parametrize("room", [1, 4, 30, 100])
@pytest.mark.newest
def test_each_member_of_a_grid_gets_its_own_result(room_for, room, share):
    room_for(room)
    random = np.random.default_rng(room)
    needed, x, power = random.random((7, 11)) < share, 1 + random.random(11), 1.0 + np.arange(7)
    grid = jax.vmap(jax.vmap(chunked, (0, 0, None, None)), (0, None, 0, None))
    found = jax.jit(grid)(needed, x, power, np.array([-1.0, -2]))
    np.testing.assert_allclose(found, expected(needed, x, power[:, None], [-1, -2]))


def test_the_memory_of_a_batch_is_that_of_a_chunk(room_for):
    room_for(8)

    def reserved(*shape):
        function = chunked
        for _ in shape:
            function = jax.vmap(function)
        args = np.ones(shape, bool), np.ones(shape), np.ones(shape), np.ones((*shape, 2))
        return reserved_bytes(jax.jit(function).lower(*args).compile())

    assert max(reserved(1000), reserved(250, 4), reserved(4, 250)) < 2 * reserved(8)


@pytest.mark.slow
@pytest.mark.newest
def test_a_few_stiff_members_and_their_gradients(monkeypatch, as_on_a_gpu):
    monkeypatch.setattr(chunks, "device_memory", lambda: 4e8)
    rates = np.array([0.5, 3e4, 2, 1e4, 1e5, 5, 2e4, np.nan, 5e4, 7, 4e4])
    # With no control and A = −(rate + 1) / (1 + t), the cost is a power of 1 + T.
    exact = lambda rate: (1 - 3 ** (-2 * rate - 1)) / (2 * rate + 1)
    problem = lambda rate: lq.Problem(lambda t: -(rate + 1) / (1 + t), 0, 1, 1, T=2, x0=1)
    cost = lambda rate: lq.solve(problem(rate), ts=[0.37, 2.0]).cost
    batch = jax.jit(jax.vmap(jax.value_and_grad(cost))).trace(rates)
    assert "scatter" in str(batch.jaxpr)
    wanted = jax.vmap(jax.value_and_grad(exact))(rates)
    np.testing.assert_allclose(batch.lower().compile()(rates), wanted, rtol=1e-6)
