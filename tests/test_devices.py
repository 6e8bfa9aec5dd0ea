"""Users' own sharding, and what a GPU is given to run."""

import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq
from benchmarks.workloads import random_params, varying
from lqjax.passes.stiff import state
from lqjax.sweeping import sizes, sweep
from lqjax.tracing import chunks


@pytest.mark.parametrize("kind", ["manual", "explicit", "automatic", "chunked"])
@pytest.mark.slow
@pytest.mark.newest
def test_sharded_batches(kind):
    subprocess.run([sys.executable, "-m", "tests.device_worker", kind], check=True, timeout=600)


SIZE = 65_536


def for_cuda(swept):
    params = jax.device_put(random_params(2, 2, 1))
    make = lambda scale: varying(params | {"Q": scale * params["Q"]}).problem()
    costs = jax.vmap(lambda scale: lq.solve(make(scale), ts=[3.0]).cost)
    if swept:
        costs = lambda scales: lq.sweep(make, scales, select=lambda s: s.cost, ts=[3.0])
    module = jax.export.export(jax.jit(costs), platforms=["cuda"])(np.ones(SIZE)).mlir_module()
    return module, [line for line in module.splitlines() if "stablehlo.while" in line]


@pytest.mark.slow
@pytest.mark.newest
def test_every_loop_for_cuda_holds_the_whole_batch_if_it_fits(monkeypatch):
    monkeypatch.setattr(chunks, "device_memory", lambda: math.inf)
    jax.clear_caches()
    module, loops = for_cuda(swept=False)
    assert len(loops) > 8
    assert all(re.search(rf"[<x]{SIZE}x", line) for line in loops)
    assert not re.search(rf"dynamic_slice.*\(tensor<{SIZE}x.*-> tensor<1x", module)
    assert "optimization_barrier" not in module


@pytest.mark.parametrize("swept", [False, True])
@pytest.mark.slow
def test_a_batch_for_cuda_holds_stiff_tables_only_for_a_chunk(monkeypatch, swept):
    for module in (sweep, chunks):
        monkeypatch.setattr(module, "device_memory", lambda: 80e9)
    jax.clear_caches()
    module, loops = for_cuda(swept)
    shapes = [tuple(map(int, s.split("x"))) for s in set(re.findall(r"<([\dx]+)xf64>", module))]
    assert 8 * max(map(math.prod, shapes)) < 80e9 / 16
    assert any(f"<{SIZE}x" in line for line in loops)


@pytest.mark.slow
def test_a_stiff_table_that_does_not_fit_gives_way_to_explicit_steps(monkeypatch):
    problem = lq.Problem(lambda t: -2000 - t, 1, 1, 1, T=1, x0=1)
    roomy = lq.solve(problem, ts=[0.0])
    monkeypatch.setattr(state, "device_memory", lambda: 2000)
    jax.clear_caches()
    cramped = lq.solve(problem, ts=[0.0])
    jax.clear_caches()
    assert cramped.stats.steps > 3 * roomy.stats.steps
    np.testing.assert_allclose(cramped.cost, roomy.cost, rtol=1e-8)


def test_the_default_chunk_follows_the_memory_of_a_gpu():
    def chunk(gigabytes):
        stats = lambda: {"bytes_limit": gigabytes * 1e9}
        gpu = type("Device", (), {"platform": "gpu", "memory_stats": staticmethod(stats)})()
        mesh = type("Mesh", (), {"local_devices": [gpu], "size": 1})
        return sizes.Workers(mesh, 1).chunk(None, 10**8, jax.make_jaxpr(jnp.sin)(np.ones(1250)))

    assert chunk(80) == 5 * chunk(16) > 65_536
