"""Users' own sharding, and what a GPU is given to run."""

import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import lqjax as lq
from benchmarks.workloads import random_params, varying
from lqjax import batch


@pytest.mark.parametrize("kind", ["manual", "explicit", "automatic"])
@pytest.mark.slow
@pytest.mark.newest
def test_sharded_batches(kind):
    subprocess.run([sys.executable, "-m", "tests.device_worker", kind], check=True, timeout=600)


@pytest.mark.parametrize("swept", [False, True], ids=["vmap", "sweep"])
@pytest.mark.slow
def test_every_loop_for_cuda_holds_the_whole_batch(swept):
    params, size = jax.device_put(random_params(2, 2, 1)), 65_536
    make = lambda scale: varying(params | {"Q": scale * params["Q"]}).problem()
    costs = jax.vmap(lambda scale: lq.solve(make(scale), ts=[3.0]).cost)
    if swept:
        costs = lambda scales: lq.sweep(make, scales, select=lambda s: s.cost, ts=[3.0])
    module = jax.export.export(jax.jit(costs), platforms=["cuda"])(np.ones(size)).mlir_module()
    loops = [line for line in module.splitlines() if "stablehlo.while" in line]
    assert len(loops) > 8
    assert all(re.search(rf"[<x]{size}x", line) for line in loops)
    assert not re.search(rf"dynamic_slice.*\(tensor<{size}x.*-> tensor<1x", module)


def test_the_default_chunk_follows_the_memory_of_a_gpu():
    def chunk(gigabytes):
        stats = lambda: {"bytes_limit": gigabytes * 1e9}
        gpu = type("Device", (), {"platform": "gpu", "memory_stats": staticmethod(stats)})()
        return batch._chunk_size(None, 10**8, 10_000, SimpleNamespace(local_devices=[gpu], size=1))

    assert chunk(80) == 5 * chunk(16) > 65_536
