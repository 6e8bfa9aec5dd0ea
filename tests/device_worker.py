"""Run by test_devices.py, on four CPU devices: each way in which users shard a batch."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

import lqjax as lq  # noqa: E402
from lqjax.tracing import chunks  # noqa: E402

RATES = np.array([0.5, 1, 2, 3, 4, 5, 1e4, 7])
# With no control and A = −rate / (1 + t), the cost is a power of 1 + T.
exact = lambda k: 3 * (1 - 3 ** (-2 * k - 1)) / (2 * k + 1)


def problem(rate):
    A = lambda t: jnp.where(t > -1, -(rate + 1) / (1 + t), 0) * jnp.eye(3)
    return lq.Problem(A, np.zeros(3), np.eye(3), 1, T=2, x0=np.ones(3))


cost = lambda rate: lq.solve(problem(rate), ts=[2.0]).cost
constant = lambda q: lq.solve(lq.Problem(0, 1, q, 1, T=2, x0=1), ts=[2.0]).cost
tanh = lambda q: jnp.sqrt(q) * jnp.tanh(2 * jnp.sqrt(q))
# Over two steps with no final weight, the first control does all that can be done.
stepped = lambda q: lq.solve(lq.Problem(1, 1, q, 1, T=2, dt=1, x0=1)).cost
two_steps = lambda q: q + q / (1 + q)
close = lambda got, wanted: np.testing.assert_allclose(got, wanted, rtol=1e-7)
spread = lambda mesh: jax.device_put(RATES, NamedSharding(mesh, jax.P("batch")))


def manual():
    mesh = jax.make_mesh((2, 2), ("batch", "other"))
    each = lambda f: jax.jit(
        jax.shard_map(jax.vmap(f), mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"))
    )
    close(each(cost)(spread(mesh)), exact(RATES))
    close(each(jax.grad(constant))(spread(mesh)), jax.vmap(jax.grad(tanh))(RATES))
    close(each(stepped)(spread(mesh)), two_steps(RATES))
    close(each(jax.grad(stepped))(spread(mesh)), jax.vmap(jax.grad(two_steps))(RATES))
    built_outside = jax.device_put(
        jax.vmap(problem)(RATES[:4]), NamedSharding(mesh, jax.P("batch"))
    )
    named = lambda problem: lq.solve(problem, lq.DormandPrince())
    close(each(named)(built_outside).cost, exact(RATES[:4]))


def explicit():
    mesh = jax.make_mesh((4,), ("batch",))
    close(jax.jit(jax.vmap(cost))(spread(mesh)), exact(RATES))
    close(jax.jit(jax.vmap(stepped))(spread(mesh)), two_steps(RATES))
    with jax.set_mesh(mesh):
        close(jax.vmap(constant)(spread(mesh)), tanh(RATES))
        close(jax.jit(jax.vmap(jax.grad(constant)))(spread(mesh)), jax.vmap(jax.grad(tanh))(RATES))
        close(lq.sweep(problem, RATES[:5], ts=[2.0], progress=False).cost, exact(RATES[:5]))


def automatic():
    mesh = jax.make_mesh((4,), ("batch",), (AxisType.Auto,))
    compiled = jax.jit(jax.vmap(cost)).lower(spread(mesh)).compile()
    costs = compiled(spread(mesh))
    close(costs, exact(RATES))
    assert costs.sharding.spec == jax.P("batch")
    assert "all-gather" not in compiled.as_text()


def chunked():
    """With room for the stiff pass of few members, which are then gathered from all devices."""
    chunks.device_memory = lambda: 2e8
    rates = np.where(np.arange(32) % 5, 1, 1e4) * np.linspace(1, 2, 32)
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((4,), ("batch",), (kind,))
        sharded = jax.device_put(rates, NamedSharding(mesh, jax.P("batch")))
        lowered = jax.jit(jax.vmap(cost)).lower(sharded)
        assert "scatter" in lowered.as_text()
        close(lowered.compile()(sharded), exact(rates))


globals()[sys.argv[1]]()
